"""The values of the terms at which an effect is evaluated: the user's own, or a plot's grid."""

import itertools
import math
import numbers
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from dynrd.core import validate
from dynrd.core.arrays import Array, Floats, Ints
from dynrd.core.diagnostic import Diagnostic, collect
from dynrd.core.exceptions import DataError
from dynrd.core.wording import listed, nearest, quote, some
from dynrd.data.formula.effect_terms import Factor, Input, TermDesign, agree, is_single
from dynrd.diagnostics.postestimation.heterogeneity import (
    Coordinate,
    check_extrapolation,
    check_held_terms,
    check_polynomial_terms,
)

GRID_POINTS = 101

_CHECKED_QUANTILES = (0.1, 0.9)
"""A plot checks the terms that it holds fixed between these quantiles of its axis. Its very ends
rest on single votes, so they lie outside the convex hull even if the terms are independent."""


class TermPoint(NamedTuple):
    """A value for each column of the terms, the same in words, and any diagnostics about it."""

    columns: Floats
    description: str
    diagnostics: tuple[Diagnostic, ...]


class TermGrid(NamedTuple):
    """The values of the columns as one input runs over its `positions`, or over its `levels`.

    `votes` has the position of each vote near the cutoff that has an outcome.
    """

    name: str
    positions: Floats
    levels: tuple[Any, ...] | None
    columns: Floats
    votes: Floats
    diagnostics: tuple[Diagnostic, ...]


@dataclass(frozen=True)
class TermSample:
    """The terms among the votes near the cutoff, with their weights and the outcome's name.

    All these votes give the means. Only the `observed` ones, which have the data for an estimate,
    say where an effect is an extrapolation. None stands for all of them.
    """

    design: TermDesign
    weights: Floats | None
    outcome: str
    observed: Ints | None = None

    @property
    def means(self) -> Floats:
        """The value of each column where every factor is at its mean."""
        return self.design.columns(self._factor_means())[:, 0]

    @property
    def average(self) -> TermPoint:
        """The mean of each column, at which a linear effect equals its average over the votes."""
        columns = np.average(self.design.columns(), axis=1, weights=self.weights)
        return TermPoint(columns, "the average over the votes near the cutoff", ())

    def point(self, values: Any) -> TermPoint:
        """Set some factors or their variables, and hold the rest at their means.

        Alternatively, `values` can set every column.
        """
        if not isinstance(values, Mapping | pd.Series):
            raise DataError(
                f"at takes a dict from terms to their values, such as "
                f"{{{self._default_axis()!r}: 1}}, not {quote(values)}."
            )
        given = {self._find(key, self.design.names): value for key, value in values.items()}
        if len(given) < len(values) or self._has_nested_variables(given):
            raise DataError("The values name one term twice. Give each term once.")
        if given.keys() <= self._inputs().keys():
            return self._point_of_inputs(given)
        return self._point_of_columns(given)

    def grid(self, term: Any) -> TermGrid:
        """Run one input over its range, or its levels, with unrelated factors at their means.

        A factor that is a function of the same variable, such as its square, moves with it.
        """
        axis = self._axis(term)
        if axis.levels is None:
            votes = axis.values
            shown = self._observed(votes)
            positions = np.unique(shown)
            if len(positions) > 2:
                positions = np.linspace(shown.min(), shown.max(), GRID_POINTS)
            values = positions
            checked = np.quantile(shown, _CHECKED_QUANTILES, method="nearest")
        else:
            votes = _rows(axis, axis.values).argmax(axis=0).astype(float)
            positions = np.arange(len(axis.levels), dtype=float)
            values = np.array(axis.levels, dtype=object)
            checked = values
        chosen = self._factor_means()
        for name, factor in self.design.factors.items():
            if name == axis.name:
                chosen[name] = _rows(axis, values)
            elif factor.variables & axis.variables:
                rows = factor.at([(axis, values)])
                if rows is None or not np.isfinite(rows).all():
                    rows = _interpolated(factor, axis, votes, positions)
                chosen[name] = rows
        found = (self._check_held([(axis, np.array([value], values.dtype))]) for value in checked)
        diagnostics = collect(next(filter(None, found), None))
        columns = self.design.columns(chosen)
        return TermGrid(
            axis.name, positions, axis.levels, columns, self._observed(votes), diagnostics
        )

    def _observed(self, values: Floats) -> Floats:
        """Keep the `observed` votes, which run along the last axis of `values`."""
        return values if self.observed is None else values[..., self.observed]

    def _inputs(self) -> dict[str, Input]:
        """Return all that can be set: the factors with one value, and the variables in factors."""
        factors = [each.as_input() for each in self.design.factors.values() if not each.is_basis]
        return {each.name: each for each in (*factors, *self.design.inputs)}

    def _find(self, key: Any, columns: Sequence[str] = ()) -> str:
        """Match `key` with a factor or one of `columns`, or failing that with a variable."""
        terms = [*self.design.factors, *columns]
        try:
            return find_term(key, terms, self.outcome)
        except DataError:
            variables = [each.name for each in self.design.inputs]
        return find_term(key, [*terms, *variables], self.outcome)

    def _has_nested_variables(self, given: Mapping[str, Any]) -> bool:
        """Return whether both ``z`` and ``np.log(z)`` are given for ``bs(np.log(z))``, say."""
        variables = [each for each in self.design.inputs if each.name in given]
        return any(
            inner.name in outer.variables for inner, outer in itertools.permutations(variables, 2)
        )

    def _default_axis(self, factor: Factor | None = None) -> str:
        """Return the name of `factor`, by default the first, or of a spline's variable."""
        factor = factor or next(iter(self.design.factors.values()))
        if factor.is_basis:
            for each in self._inputs().values():
                if each.variables and each.variables <= factor.variables:
                    return each.name
        return factor.name

    def _axis(self, term: Any) -> Input:
        name = self._default_axis() if term is None else self._find(term)
        if name in self.design.factors:
            name = self._default_axis(self.design.factors[name])
        inputs = self._inputs()
        if name not in inputs:
            raise DataError(
                f"{name} has several columns, and its variable was not kept, so it gives the plot "
                "no axis. Call heterogeneity() again, with a spline of one column of the data."
            )
        return inputs[name]

    def _factor_means(self) -> dict[str, Floats]:
        return {
            name: np.average(factor.values, axis=1, weights=self.weights)[:, None]
            for name, factor in self.design.factors.items()
        }

    def _settings(self, given: Mapping[str, Any]) -> list[tuple[Input, Array]]:
        """Pair each input that is `given` with its value, in an array of one."""
        inputs = self._inputs()
        return [
            (inputs[name], _read_value(inputs[name], value))
            for name, value in given.items()
            if name in inputs
        ]

    def _factors_at(self, settings: Sequence[tuple[Input, Array]]) -> dict[str, Floats]:
        """Evaluate the factors that `settings` determine, and refuse any contradiction."""
        found = {}
        for each, value in settings:
            if each.name in self.design.factors:
                found[each.name] = _rows(each, value)
        given = {each.name: value for each, value in settings}
        for name, factor in self.design.factors.items():
            rows = factor.at([each for each in settings if each[0].name != name])
            if rows is None:
                continue
            if name not in given:
                found[name] = rows
            elif np.isfinite(rows).all() and not agree(found[name], rows):
                raise _contradiction(name, given[name][0], _shown(factor, rows))
        return found

    def _held(self, settings: Sequence[tuple[Input, Array]]) -> list[Factor]:
        """Return the factors that have nothing to do with the inputs that are set."""
        names = {each.name for each, _ in settings}
        variables = {variable for each, _ in settings for variable in each.variables}
        return [
            factor
            for name, factor in self.design.factors.items()
            if name not in names and not factor.variables & variables
        ]

    def _check_held(self, settings: Sequence[tuple[Input, Array]]) -> Diagnostic | None:
        """Check that the means of the other factors go together with the values that are set."""
        means = self._factor_means()
        held = [
            Coordinate(each.name, self._observed(each.values), means[each.name])
            for each in self._held(settings)
        ]
        given = {}
        described = []
        for each, value in settings:
            votes = self._observed(_rows(each, each.values))
            point = _rows(each, value)
            if each.levels is None:
                point = np.array([[_as_stored(value[0], votes[0])]])
            given[each.name] = Coordinate(each.name, votes, point)
            described.append(Coordinate(_described(each, value), votes, point))
        for name, point in self._factors_at(settings).items():
            if name not in given and np.isfinite(point).all():
                votes = self._observed(self.design.factors[name].values)
                given[name] = Coordinate(name, votes, point)
        outside = check_held_terms(described, held)
        return outside or check_polynomial_terms(list(given.values()), held)

    def _check_range(self, name: str, value: float, votes: Floats) -> Diagnostic | None:
        votes = self._observed(votes)
        return check_extrapolation(name, _as_stored(value, votes), votes)

    def _point_of_inputs(self, given: Mapping[str, Any]) -> TermPoint:
        factors = self.design.factors
        settings = self._settings(given)
        chosen = self._factor_means()
        evaluated = self._factors_at(settings)
        held = {factor.name for factor in self._held(settings)}
        described = {each.name: _described(each, value) for each, value in settings}
        words = [text for name, text in described.items() if name not in factors]
        for name, factor in factors.items():
            if name in held:
                words.append(self._described_mean(factor, chosen[name]))
                continue
            if name not in evaluated:
                raise _undetermined(factor, given)
            if not np.isfinite(evaluated[name]).all():
                raise DataError(
                    f"{name} is not defined where {', '.join(described.values())}. Choose values "
                    "within the range of the votes."
                )
            chosen[name] = evaluated[name]
            if name in described:
                words.append(described[name])
            elif not factor.is_basis:
                words.append(f"{name} = {_shown(factor, chosen[name])}")
        found = [
            self._check_range(each.name, value[0], each.values)
            for each, value in settings
            if each.levels is None
        ]
        diagnostics = collect(*found, self._check_held(settings))
        return TermPoint(self.design.columns(chosen)[:, 0], ", ".join(words), diagnostics)

    def _described_mean(self, factor: Factor, mean: Floats) -> str:
        # The mean of a square is not the square of the mean, so the two are not one point.
        others = (each for each in self.design.factors.values() if each is not factor)
        if len(mean) > 1 or any(each.variables & factor.variables for each in others):
            return f"{factor.name} averaged"
        return f"{factor.name} = {mean.item():.4g} (its mean)"

    def _point_of_columns(self, given: Mapping[str, Any]) -> TermPoint:
        names = self.design.names
        if given.keys() != set(names):
            raise DataError(
                "To set a single column of a term, give a number for each of "
                f"{', '.join(map(repr, names))}, and for nothing else. To set a spline, give the "
                "value of its variable."
            )
        values = [_number(name, given[name]) for name in names]
        self._factors_at(self._settings(given))
        self._require_products(dict(zip(names, values, strict=True)))
        words = (f"{name} = {value:.6g}" for name, value in zip(names, values, strict=True))
        found = map(self._check_range, names, values, self.design.columns())
        return TermPoint(np.array(values), ", ".join(words), collect(*found))

    def _require_products(self, values: Mapping[str, float]) -> None:
        """Refuse a value of an interaction that is not the product of the values of its parts."""
        loadings = self.design.loadings
        alone = {
            (factor, loading.tobytes()): values[name]
            for name, own in loadings.items()
            for factor, loading in own.items()
            if len(own) == 1
        }
        for name, own in loadings.items():
            parts = [(factor, loading.tobytes()) for factor, loading in own.items()]
            if len(parts) > 1 and all(part in alone for part in parts):
                product = math.prod(alone[part] for part in parts)
                if not agree(values[name], product):
                    raise _contradiction(name, values[name], f"{product:.8g}")


def find_term(key: Any, names: Iterable[str], outcome: str) -> str:
    """Match a name whatever its spaces and quotes.

    The name ``x`` also finds ``C(x)``, and ``own_lag()`` finds the lag of the `outcome`.
    """
    names = list(dict.fromkeys(names))
    if key in names:
        return str(key)
    lag = f"lag({_squeezed(outcome)}"
    wanted = _squeezed(key).replace("own_lag()", f"{lag})").replace("own_lag(", f"{lag},")
    patterns = re.escape(wanted), rf"C\({re.escape(wanted)}(,.*)?\)"
    for pattern in patterns:
        if len(found := [name for name in names if re.fullmatch(pattern, _squeezed(name))]) == 1:
            return found[0]
    raise DataError(
        f"{quote(key)} is not one of the terms, which are {', '.join(map(repr, names))}."
        + nearest(key, names)
    )


def _shown(factor: Factor, column: Floats) -> str:
    """Write the number, or the level, that one `column` of a factor's values stands for."""
    return f"{column.item():.8g}" if factor.levels is None else str(factor.levels[column.argmax()])


def _described(setting: Input, value: Array) -> str:
    shown = f"{value[0]:.6g}" if setting.levels is None else value[0]
    return f"{setting.name} = {shown}"


def _as_stored(value: float, votes: Floats) -> float:
    """Return the vote's value that `value` stands for in single precision, or else `value`."""
    closest = float(votes[np.abs(votes - value).argmin()])
    return closest if is_single(votes) and agree(value, closest) else value


def _undetermined(factor: Factor, given: Iterable[str]) -> DataError:
    """Say why the inputs that are `given` do not tell the value of `factor`."""
    lacking = sorted(factor.variables.difference(given))
    remedy = f"Give its value too, under the name {factor.name!r}."
    if factor.is_basis:
        remedy = "Give a number for every slope, or call heterogeneity() again."
    if not lacking:
        return DataError(
            f"{factor.name} depends on other rows, as a mean or a quantile does, or calls a "
            "function that a pickle did not keep. So dynrd cannot work out its value from "
            f"{listed(sorted(factor.variables))}. {remedy} To center or scale a variable x, write "
            "center(x) or standardize(x)."
        )
    if len(lacking) < len(factor.variables):
        remedy = f"Give a value for {listed(lacking)} too."
    return DataError(
        f"{factor.name} is made from the same variable as the values that you gave, so it cannot "
        f"stay at its mean, but dynrd cannot work out its value from them alone. {remedy}"
    )


def _contradiction(name: str, value: Any, implied: str) -> DataError:
    return DataError(
        f"The values contradict each other: you gave {quote(value)} for {name}, but the other "
        f"values make it {implied}. Leave it out, or correct it."
    )


def _squeezed(name: Any) -> str:
    text = re.sub(r"\s", "", str(name)).replace('"', "'")
    return re.sub(r"\bQ\('([^']*)'\)", r"\1", text)


def _number(name: str, value: Any) -> float:
    if isinstance(value, bool | np.bool_):
        return float(value)
    return validate.number(f"The value of {name}", value)


def _read_value(setting: Input, value: Any) -> Array:
    """Read the user's `value` as a number or as one of the levels, in an array of one."""
    if setting.levels is None:
        return np.array([_number(setting.name, value)])
    for level in setting.levels:
        if str(level) == str(value) or (isinstance(value, numbers.Real) and level == value):
            return np.array([level], dtype=object)
    raise DataError(
        f"{quote(value)} is not a level of {setting.name} among the fit's votes. The levels are "
        f"{some(list(map(quote, setting.levels)))}."
    )


def _rows(setting: Input, values: Array) -> Floats:
    """Return numbers as one row, and labels as a row of indicators for each level."""
    if setting.levels is None:
        return values[None]
    return np.array([values == level for level in setting.levels], dtype=float)


def _interpolated(other: Factor, factor: Input, votes: Floats, positions: Floats) -> Floats:
    """Interpolate `other` between the votes, where it cannot be evaluated along a plot's axis."""
    axis, first, which = np.unique(votes, return_index=True, return_inverse=True)
    is_function = np.allclose(other.values, other.values[:, first[which]])
    if not (is_function and other.variables <= factor.variables):
        raise DataError(
            f"{other.name} shares a variable with {factor.name} but is not a function of it, so "
            "the plot can neither hold it fixed nor move it. Plot against the plain variable, and "
            "write products as a:b."
        )
    return np.array([np.interp(positions, axis, row) for row in other.values[:, first]])

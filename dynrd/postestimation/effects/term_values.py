"""The values of the terms at which an effect is evaluated: the user's own, or a plot's grid."""

import math
import numbers
import re
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from dynrd.core import validate
from dynrd.core.arrays import Floats
from dynrd.core.diagnostic import Diagnostic, collect
from dynrd.core.exceptions import DataError
from dynrd.core.wording import nearest, quote, some
from dynrd.data.formula.effect_terms import Factor, TermDesign
from dynrd.diagnostics.postestimation.heterogeneity import check_extrapolation
from dynrd.postestimation.effects.derived_terms import agree, derive

GRID_POINTS = 101


class TermPoint(NamedTuple):
    """A value for each column of the terms, the same in words, and any diagnostics about it."""

    columns: Floats
    description: str
    diagnostics: tuple[Diagnostic, ...]


class TermGrid(NamedTuple):
    """The values of the columns as one factor runs over its `positions`, or over its `levels`.

    `votes` has the position of each vote near the cutoff.
    """

    name: str
    positions: Floats
    levels: tuple[Any, ...] | None
    columns: Floats
    votes: Floats


@dataclass(frozen=True)
class TermSample:
    """The terms among the votes near the cutoff, with their weights and the outcome's name."""

    design: TermDesign
    weights: Floats | None
    outcome: str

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
        """Set some factors, and hold the others at their means. Or set every column."""
        if not isinstance(values, Mapping | pd.Series):
            raise DataError(
                f"at takes a dict from terms to their values, such as "
                f"{{{next(iter(self.design.factors))!r}: 1}}, not {quote(values)}."
            )
        choices = [*self.design.factors, *self.design.names]
        given = {find_term(key, choices, self.outcome): value for key, value in values.items()}
        if len(given) < len(values):
            raise DataError("The values name one term twice. Give each term once.")
        if given.keys() <= self.design.factors.keys():
            return self._point_of_factors(given)
        return self._point_of_columns(given)

    def grid(self, term: Any) -> TermGrid:
        """Run one factor over its range, or its levels, with unrelated factors at their means.

        A factor that is a function of the same variable, such as its square, moves with it.
        """
        factors = self.design.factors
        name = next(iter(factors)) if term is None else find_term(term, factors, self.outcome)
        factor = factors[name]
        levels, related = factor.levels, self._related([factor.name])
        if levels is not None:
            votes, values = factor.values.argmax(axis=0).astype(float), np.eye(len(levels))
            positions = np.arange(len(levels), dtype=float)
        elif len(factor.values) > 1:
            raise DataError(
                f"{factor.name} has several columns, so it gives the plot no axis. Write a curve "
                "with powers instead, as in x + I(x**2)."
            )
        else:
            votes = factor.values[0]
            if len(positions := np.unique(votes)) > 2:
                positions = np.linspace(votes.min(), votes.max(), GRID_POINTS)
            values = positions[None]
        chosen = self._factor_means() | {factor.name: values}
        for other in related:
            chosen[other.name] = _along(other, factor, votes, positions)
        return TermGrid(factor.name, positions, levels, self.design.columns(chosen), votes)

    def _factor_means(self) -> dict[str, Floats]:
        return {
            name: np.average(factor.values, axis=1, weights=self.weights)[:, None]
            for name, factor in self.design.factors.items()
        }

    def _related(self, names: Collection[str]) -> list[Factor]:
        """Find the other factors that read a variable which one of the named factors reads."""
        factors = self.design.factors
        read = {variable for name in names for variable in factors[name].variables}
        return [f for f in factors.values() if f.name not in names and f.variables & read]

    def _derived(self, given: Mapping[str, Any]) -> dict[str, Floats]:
        """Work out the factors that the `given` ones determine, and refuse any contradiction."""
        factors = self.design.factors
        amounts = {
            name: _number(name, value)
            for name, value in given.items()
            if name in factors and len(factors[name].values) == 1
        }
        derived = {}
        for name, factor in factors.items():
            if (column := derive(factor, self.design, amounts)) is None:
                continue
            derived[name] = column
            if name in amounts and not agree(amounts[name], column):
                raise _contradiction(name, given[name], _shown(factor, column))
            if name in given and factor.levels and not column[_position(factor, given[name])]:
                raise _contradiction(name, given[name], _shown(factor, column))
        return derived

    def _point_of_factors(self, given: Mapping[str, Any]) -> TermPoint:
        derived = self._derived(given)
        if related := [each for each in self._related(given) if each.name not in derived]:
            raise DataError(
                f"{related[0].name} is made from the same variable as a term that you set, so it "
                "cannot stay at its mean, and dynrd cannot work out its value. Give its value too."
            )
        chosen, words, found = self._factor_means() | derived, [], []
        for name, factor in self.design.factors.items():
            if name in derived:
                words.append(f"{name} = {_shown(factor, derived[name])}")
            elif name not in given:
                # The mean of a square is not the square of the mean, so the two are not one point.
                is_number = len(factor.values) == 1 and not self._related([name])
                where = f"= {chosen[name].item():.4g} (its mean)" if is_number else "averaged"
                words.append(f"{name} {where}")
            elif factor.levels is not None:
                position = _position(factor, given[name])
                chosen[name] = np.eye(len(factor.levels))[:, [position]]
                words.append(f"{name} = {factor.levels[position]}")
            elif len(factor.values) > 1:
                raise self._needs_every_column()
            else:
                value = _number(name, given[name])
                chosen[name] = np.array([[value]])
                words.append(f"{name} = {value:.6g}")
                found.append(check_extrapolation(name, value, factor.values[0]))
        columns = self.design.columns(chosen)[:, 0]
        return TermPoint(columns, ", ".join(words), collect(*found))

    def _point_of_columns(self, given: Mapping[str, Any]) -> TermPoint:
        names = self.design.names
        if given.keys() != set(names):
            raise self._needs_every_column()
        values = [_number(name, given[name]) for name in names]
        self._derived(given)
        self._require_products(dict(zip(names, values, strict=True)))
        words = (f"{name} = {value:.6g}" for name, value in zip(names, values, strict=True))
        found = map(check_extrapolation, names, values, self.design.columns())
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

    def _needs_every_column(self) -> DataError:
        return DataError(
            "To set a spline, or a single column of a term, give a number for each of "
            f"{', '.join(map(repr, self.design.names))}, and for nothing else."
        )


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


def _position(factor: Factor, value: Any) -> int:
    """Find `value` among the levels of a categorical factor."""
    for position, level in enumerate(factor.levels or ()):
        if str(level) == str(value) or (isinstance(value, numbers.Real) and level == value):
            return position
    raise DataError(
        f"{quote(value)} is not a level of {factor.name} among the fit's votes. The levels are "
        f"{some(list(map(quote, factor.levels or ())))}."
    )


def _along(other: Factor, factor: Factor, votes: Floats, positions: Floats) -> Floats:
    """Return the values that `other` takes along a plot's axis, by interpolating between votes."""
    axis, first, which = np.unique(votes, return_index=True, return_inverse=True)
    is_function = np.allclose(other.values, other.values[:, first[which]])
    if not (is_function and other.variables <= factor.variables):
        raise DataError(
            f"{other.name} shares a variable with {factor.name} but is not a function of it, so "
            "the plot can neither hold it fixed nor move it. Plot against the plain variable, and "
            "write products as a:b."
        )
    return np.array([np.interp(positions, axis, row) for row in other.values[:, first]])

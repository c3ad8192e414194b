"""Read the terms that an effect may vary with, and keep what is needed to set them to new values.

A factor is one expression, such as ``income`` or ``C(region)``. patsy combines the factors into
columns, such as ``income:C(region)[T.2]``, and each column gets a slope. Unlike a covariate's, a
factor's contrast is kept here, because it decides what each slope means.
"""

import ast
import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from patsy import INTERCEPT, DesignInfo, LookupFactor, ModelDesc, PatsyError, dmatrix
from patsy import Term as PatsyTerm
from patsy.builtins import C

from dynrd.core.arrays import Bools, Floats, Ints
from dynrd.core.exceptions import DataError, FormulaError
from dynrd.core.panel import Labels
from dynrd.core.wording import quote
from dynrd.data.columns.labels import read_labels
from dynrd.data.formula.covariates import read_factor, require_observed
from dynrd.data.formula.evaluator import Evaluator
from dynrd.data.formula.parser import Term, quoted_column

MAX_SLOPES = 50
"""Each slope adds several regressors on each side, so more are a mistake, such as ``C(unit)``."""


@dataclass(frozen=True)
class Factor:
    """One expression, with a column of `values` for each vote.

    A categorical factor has a row of indicators for each of its `levels`. A numeric one has no
    levels and one row, or several if it is a basis such as a spline. `variables` are the data's
    columns that it reads, with a lag counted as a variable of its own.
    """

    name: str
    values: Floats
    levels: tuple[Any, ...] | None
    variables: frozenset[str]


@dataclass(frozen=True)
class TermDesign:
    """The factors at some votes, and how each named column is made from them.

    A column is the product, over some factors, of the factor's rows combined with the loadings.
    """

    factors: dict[str, Factor]
    loadings: dict[str, dict[str, Floats]]

    @property
    def names(self) -> tuple[str, ...]:
        """The names of the columns."""
        return tuple(self.loadings)

    def columns(self, values: Mapping[str, Floats] | None = None) -> Floats:
        """Return a row for each column, at the votes or where the factors have other `values`."""
        if values is None:
            values = {name: factor.values for name, factor in self.factors.items()}
        rows = [
            math.prod(loading @ values[name] for name, loading in own.items())
            for own in self.loadings.values()
        ]
        return np.array(np.broadcast_arrays(*rows))

    def of(self, votes: Ints) -> "TermDesign":
        """Keep the values of some votes."""
        factors = self.factors.items()
        return replace(self, factors={k: replace(f, values=f.values[:, votes]) for k, f in factors})


class _RawFactor(NamedTuple):
    """A factor as it was read, with the arguments of ``C(x, contrast, levels)``."""

    values: Labels | Floats
    contrast: Any = None
    levels: Any = None


def read_design(
    products: Sequence[Sequence[Term]], evaluator: Evaluator, positions: Ints, wanted: Bools
) -> TermDesign:
    """Read the terms in the frame's rows at `positions`.

    Only the `wanted` votes that have every term get values and decide the levels. Others get NaN.
    """
    terms = {term.name: term for product in products for term in product}
    readings = {name: _read(term, evaluator, positions) for name, term in terms.items()}
    complete = wanted.copy()
    for name, reading in readings.items():
        complete &= require_observed(name, reading.values)
    if not complete.any():
        raise DataError(f"None of the fit's votes has a value for all of {', '.join(terms)}.")
    factors = {
        name: _factor(terms[name], reading, complete, evaluator)
        for name, reading in readings.items()
    }
    _require_few_slopes(products, factors)
    return TermDesign(factors, _loadings(_design_info(products, factors, readings)))


def _read(term: Term, evaluator: Evaluator, positions: Ints) -> _RawFactor:
    values = evaluator.evaluate(term, positions)
    if not hasattr(values, "contrast"):
        return _RawFactor(read_factor(term, evaluator, positions))
    labels = read_labels(evaluator.as_series(term, values).iloc[positions])
    return _RawFactor(labels, values.contrast, values.levels)


def _factor(term: Term, reading: _RawFactor, complete: Bools, evaluator: Evaluator) -> Factor:
    levels = None
    if isinstance(labels := reading.values, Labels):
        codes = np.unique(labels.codes[complete])
        present = labels.values[codes]
        if present.dtype == np.float32:  # Otherwise 66.7 would become 66.69999694824219.
            present = present.astype(str).astype(float)
        code_of = dict(zip(present.tolist(), codes, strict=True))
        levels = tuple(code_of) if reading.levels is None else _in_order(term, code_of, reading)
        if len(levels) > MAX_SLOPES:
            raise FormulaError(
                f"{term.name} has {len(levels):,} categories, and the limit is {MAX_SLOPES}. "
                "Combine them, or convert the column to numbers if it holds amounts."
            )
        values = np.array([labels.codes == code_of[level] for level in levels])
    else:
        values = labels.T
    if not np.ptp(values[:, complete].astype(float), axis=1).any():
        raise DataError(
            f"{term.name} takes only one value among the fit's votes, so the effect cannot vary "
            "with it. Leave it out."
        )
    variables = _variables(term, evaluator)
    return Factor(term.name, np.where(complete, values, np.nan), levels, variables)


def _in_order(term: Term, present: Mapping[Any, Any], reading: _RawFactor) -> tuple[Any, ...]:
    """Put the levels that are `present` into the order of the user's ``levels=``."""
    ordered = tuple(level for level in dict.fromkeys(reading.levels) if level in present)
    if lacking := [level for level in present if level not in ordered]:
        raise FormulaError(f"In {term.code}, levels= lacks {quote(lacking[0])}. Add it.")
    return ordered


def _variables(term: Term, evaluator: Evaluator) -> frozenset[str]:
    found, nodes = set(), [ast.parse(term.code, mode="eval").body]
    while nodes:
        match nodes.pop():
            case ast.Call(ast.Name(id="lag"), [inner, *_]) as lag if quoted_column(inner):
                found.add(ast.unparse(lag).replace(", 1)", ")"))
            case ast.Call(ast.Name(id="lag"), [inner, *_]):
                lagged = _variables(Term(ast.unparse(inner), None), evaluator)
                found |= {f"lag({name})" for name in lagged}
            case node if quoted_column(node) in evaluator.source.names:
                found.add(str(quoted_column(node)))
            case node:
                nodes += ast.iter_child_nodes(node)  # type: ignore[arg-type]
    return frozenset(found)


def _require_few_slopes(products: Sequence[Sequence[Term]], factors: Mapping[str, Factor]) -> None:
    n_slopes = 0
    for product in products:
        own = (factors[term.name] for term in product)
        n_slopes += math.prod(len(f.values) - (f.levels is not None) for f in own)
    if n_slopes > MAX_SLOPES:
        raise FormulaError(
            f"The terms need {n_slopes:,} slopes, and the limit is {MAX_SLOPES}. Use fewer terms "
            "or fewer categories."
        )


def _design_info(
    products: Sequence[Sequence[Term]],
    factors: Mapping[str, Factor],
    readings: Mapping[str, _RawFactor],
) -> DesignInfo:
    """Let patsy choose the columns and name them, from one made-up row of each factor."""
    row: dict[str, Any] = {}
    for name, factor in factors.items():
        if factor.levels is None:
            row[name] = np.zeros((1, len(factor.values)))
        else:
            levels = list(factor.levels)
            row[name] = C(pd.Series(levels[:1], dtype=object), readings[name].contrast, levels)
    terms = [PatsyTerm([LookupFactor(term.name) for term in product]) for product in products]
    try:
        return dmatrix(ModelDesc([], [INTERCEPT, *terms]), row).design_info
    except (PatsyError, ValueError, TypeError, AttributeError, IndexError) as error:
        raise FormulaError(
            f"The contrast of a categorical term cannot be used with the fit's votes: {error}"
        ) from error


def _loadings(design: DesignInfo) -> dict[str, dict[str, Floats]]:
    columns = []
    for subterm in itertools.chain(*design.term_codings.values()):
        choices = {}
        # patsy lets the leftmost factor vary fastest, and itertools the rightmost.
        for factor in reversed(subterm.factors):
            if factor in subterm.contrast_matrices:
                choices[factor.name()] = subterm.contrast_matrices[factor].matrix.T
            else:
                choices[factor.name()] = np.eye(design.factor_infos[factor].num_columns)
        for chosen in itertools.product(*choices.values()):
            columns.append(dict(zip(choices, chosen, strict=True)))
    return dict(zip(design.column_names[1:], columns[1:], strict=True))

"""Expand the covariates of a formula into a matrix, at the votes only."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from patsy import INTERCEPT, LookupFactor, ModelDesc, NAAction, dmatrix
from patsy import Term as PatsyTerm

from dynrd.core.arrays import Bools, Floats, Ints
from dynrd.core.exceptions import DataError, FormulaError
from dynrd.core.panel import Labels
from dynrd.inputs.flags import flags_as_numbers, is_flags
from dynrd.inputs.formula.evaluator import Evaluator
from dynrd.inputs.formula.parser import MAX_COLUMNS, Term
from dynrd.inputs.labels import read_labels
from dynrd.inputs.numbers import is_numeric, mostly_numbers, read_numbers, refuse_infinite


@dataclass(frozen=True)
class Covariates:
    """One row of `values` for each of `names`, and one column for each vote."""

    names: tuple[str, ...]
    values: Floats


def read_covariates(
    products: Sequence[Sequence[Term]], evaluator: Evaluator, positions: Ints
) -> Covariates:
    """Read the covariates in the frame's rows at `positions`. A vote that lacks any gets NaN."""
    if not products:
        return Covariates((), np.empty((0, len(positions))))
    factors: dict[str, Labels | Floats] = {}
    n_columns = 0
    for product in products:
        for term in product:
            if term.name not in factors:
                factors[term.name] = _read_factor(term, evaluator, positions)
        # Alone, a categorical gives up one level to the intercept.
        widths = [_width(factors[term.name]) for term in product]
        alone = len(product) == 1 and isinstance(factors[product[0].name], Labels)
        n_columns += math.prod(widths) - alone
        if n_columns > MAX_COLUMNS:
            raise FormulaError(
                f"With {':'.join(term.name for term in product)}, the covariates expand to "
                f"{n_columns:,} columns. The limit is {MAX_COLUMNS:,}. Use fewer categories, or "
                "time_effects=True for period effects."
            )
    complete = np.all([_is_known(name, factor) for name, factor in factors.items()], axis=0)
    if not complete.any():
        raise DataError(f"No vote has all of the covariates {', '.join(factors)}. Drop some.")
    terms = [PatsyTerm([LookupFactor(term.name) for term in product]) for product in products]
    data = {name: _for_patsy(factor, complete) for name, factor in factors.items()}
    matrix = dmatrix(ModelDesc([], [INTERCEPT, *terms]), data, NA_action=NAAction(NA_types=[]))
    values = np.full((matrix.shape[1] - 1, len(positions)), np.nan)
    values[:, complete] = np.asarray(matrix)[:, 1:].T
    return Covariates(tuple(matrix.design_info.column_names[1:]), values)


def _read_factor(term: Term, evaluator: Evaluator, positions: Ints) -> Labels | Floats:
    """Read a term as labels, or as numbers with one row for each vote."""
    values = evaluator.evaluate(term)
    if getattr(values, "ndim", 1) == 2 and values.shape[1] > 1:  # A spline basis, say.
        parts = values.items() if isinstance(values, pd.DataFrame) else enumerate(values.T)
        columns = [evaluator.as_series(term, part) for _, part in parts]
    else:
        column = evaluator.as_series(term, values)
        is_category = isinstance(column.dtype, pd.CategoricalDtype)
        if is_category or not (is_numeric(column) or mostly_numbers(column)):
            if is_category or not is_flags(column):
                return read_labels(column.iloc[positions])
            column = pd.Series(flags_as_numbers(column), name=column.name)
        columns = [column]
    numbers = np.column_stack([read_numbers(column)[positions] for column in columns]).astype(float)
    for column, at_votes in zip(columns, numbers.T, strict=True):
        refuse_infinite(column, at_votes, positions)
    return numbers


def _width(factor: Labels | Floats) -> int:
    return max(len(factor.values), 2) if isinstance(factor, Labels) else factor.shape[1]


def _is_known(name: str, factor: Labels | Floats) -> Bools:
    known = factor.codes >= 0 if isinstance(factor, Labels) else ~np.isnan(factor).any(axis=1)
    if not known.any():
        raise DataError(
            f"The covariate {name!r} is missing in every vote's row. Fill it in or drop it. "
            "(center and standardize give only NaN when any value is missing.)"
        )
    return np.asarray(known)


def _for_patsy(factor: Labels | Floats, complete: Bools) -> pd.Series | Floats:
    if not isinstance(factor, Labels):
        return factor[complete]
    present, codes = np.unique(factor.codes[complete], return_inverse=True)
    return pd.Series(pd.Categorical.from_codes(codes, factor.values[present].tolist()))

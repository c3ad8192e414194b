"""Expand a formula's covariates into a design matrix, with one observation for each vote.

A "product" is a sequence of terms that are interacted. A main effect is a product of one term.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from patsy import INTERCEPT, LookupFactor, ModelDesc, NAAction, PatsyError, dmatrix
from patsy import Term as PatsyTerm

# patsy's top level has no function that turns every accepted form of a contrast into a matrix.
from patsy.contrasts import Treatment, code_contrast_matrix

from dynrd.core.arrays import Bools, Floats, Ints
from dynrd.core.exceptions import DataError, FormulaError
from dynrd.core.panel import Labels
from dynrd.data.columns.flags import flags_as_numbers, is_flags
from dynrd.data.columns.labels import read_labels
from dynrd.data.columns.numbers import (
    as_text,
    distinct,
    is_numeric,
    is_words,
    mostly_numbers,
    read_numbers,
    refuse_infinite,
)
from dynrd.data.formula.evaluator import Evaluator
from dynrd.data.formula.events import ContrastFailed, ReadAsCategories, ReadAsMissing, ReadAtVotes
from dynrd.data.formula.parser import MAX_COLUMNS, Term, product_name

SURELY_MISSING = ("", ".", "nan", "<na>", "#n/a")
_PYTHON_FLAGS = ("true", "false", "t", "f", "yes", "no", "y", "n", "none")


@dataclass(frozen=True)
class Covariates:
    """A design matrix whose `values` have a row for each of `names` and a column for each vote."""

    names: tuple[str, ...]
    values: Floats


def read_covariates(
    products: Sequence[Sequence[Term]], evaluator: Evaluator, positions: Ints, every: bool = False
) -> Covariates:
    """Return the design matrix of the terms `products`, in the frame's rows at `positions`.

    The matrix has no intercept column. A vote that is missing any covariate gets NaN in all of
    them. A categorical term omits its reference category, unless `every` is true.
    """
    if not products:
        return Covariates((), np.empty((0, len(positions))))
    factors: dict[str, Labels | Floats] = {}
    n_columns = 0
    for product in products:
        for term in product:
            if term.name not in factors:
                factors[term.name] = read_factor(term, evaluator, positions)
        # A categorical term outside an interaction has no column for its reference category.
        widths = [_n_columns(factors[term.name]) for term in product]
        drops_reference = len(product) == 1 and isinstance(factors[product[0].name], Labels)
        n_columns += math.prod(widths) - drops_reference
        if n_columns > MAX_COLUMNS:
            raise FormulaError(
                f"With {product_name(product)}, the covariates expand to "
                f"{n_columns:,} columns. The limit is {MAX_COLUMNS:,}. Use fewer categories. For "
                "period effects, DynamicRD has time_effects=True, and the regressions need nothing."
            )
    complete = np.all([require_observed(name, factor) for name, factor in factors.items()], axis=0)
    if not complete.any():
        raise DataError(f"No vote has all of the covariates {', '.join(factors)}. Drop some.")
    terms = [PatsyTerm([LookupFactor(term.name) for term in product]) for product in products]
    data = {name: _for_patsy(factor, complete) for name, factor in factors.items()}
    intercept = [] if every else [INTERCEPT]
    with np.errstate(all="ignore"):
        matrix = dmatrix(ModelDesc([], [*intercept, *terms]), data, NA_action=NAAction(NA_types=[]))
    if not (finite := np.isfinite(matrix).all(axis=0)).all():
        name = matrix.design_info.column_names[finite.argmin()]
        raise DataError(f"The product {name!r} is too large to compute. Rescale its terms.")
    names = matrix.design_info.column_names[len(intercept) :]
    if every and isinstance(factors[name := products[0][0].name], Labels) and len(factors) == 1:
        # Name the indicators as patsy does in a model with an intercept, such as "x[T.a]".
        names = [label.replace(f"{name}[", f"{name}[T.", 1) for label in names]
    values = np.full((len(names), len(positions)), np.nan)
    values[:, complete] = np.asarray(matrix)[:, len(intercept) :].T
    return Covariates(tuple(names), values)


def read_factor(term: Term, evaluator: Evaluator, positions: Ints) -> Labels | Floats:
    """Evaluate a term at the votes, as categories or as a matrix with a row for each vote."""
    values = evaluator.evaluate(term, positions)
    if hasattr(values, "contrast"):
        column = evaluator.as_series(term, values)
        try:
            values = _reduced_contrast(column, values.contrast, values.levels)
        except (PatsyError, ValueError, TypeError, AttributeError, IndexError) as error:
            values = None
            evaluator.events.append(ContrastFailed(term, str(error)))
        if values is None:
            return read_labels(column.iloc[positions])
    if getattr(values, "ndim", 1) == 2 and values.shape[1] > 1:  # A spline basis, say.
        parts = values.items() if isinstance(values, pd.DataFrame) else enumerate(values.T)
        columns = [evaluator.as_series(term, part) for _, part in parts]
    else:
        column = evaluator.as_series(term, values)
        evaluator.events.append(ReadAtVotes(term, column, positions))
        if not is_numeric(column):
            column = _blank_text_outside_votes(column, positions)
            if _is_categorical(column):
                labels = read_labels(column.iloc[positions])
                evaluator.events.append(ReadAsCategories(term, column, labels))
                return labels
            stored, flags = column, not mostly_numbers(column)
            column = pd.Series(flags_as_numbers(column), name=column.name) if flags else column
            read_as_missing = stored.iloc[positions[np.isnan(read_numbers(column)[positions])]]
            evaluator.events.append(ReadAsMissing(term, read_as_missing, flags))
        columns = [column]
    numbers = np.column_stack([read_numbers(column)[positions] for column in columns]).astype(float)
    for column, at_votes in zip(columns, numbers.T, strict=True):
        refuse_infinite(column, at_votes, positions)
    return numbers


def _reduced_contrast(column: pd.Series, contrast: Any, levels: Any) -> Floats | None:
    """Return the coded columns of ``C(x, contrast, levels)``, or None if indicators will do.

    A contrast of full rank spans the same space as indicators for the categories, and so gives the
    same estimates. Only one of reduced rank, such as a linear trend alone, needs its own columns.
    """
    if contrast is None and levels is None:
        return None
    codes, found = distinct(column)
    if levels is None:
        levels = [level for level in column.cat.categories if level in found]
    positions = pd.Index(list(dict.fromkeys(levels))).get_indexer(found)
    if (positions < 0).any():
        raise ValueError(f"levels= lacks {found[positions < 0].tolist()[0]!r}")
    if contrast is None:
        return None
    matrix = code_contrast_matrix(False, list(levels), contrast, default=Treatment).matrix
    if len(matrix) != len(levels):
        raise ValueError(f"it has {len(matrix)} rows for {len(levels)} levels")
    if np.linalg.matrix_rank(np.column_stack((np.ones(len(levels)), matrix))) == len(levels):
        return None
    return np.vstack((matrix[positions], np.full(matrix.shape[1], np.nan)))[codes]


def _blank_text_outside_votes(column: pd.Series, positions: Ints) -> pd.Series:
    """Make text in rows without a vote missing, if that leaves a mostly numeric column."""
    unused = is_words(column) & (column.dtype != "category")
    unused[positions] = False
    return cleared if unused.any() and mostly_numbers(cleared := column.mask(unused)) else column


def _is_categorical(column: pd.Series) -> bool:
    """Return whether a column of a non-numeric dtype holds categories, not numbers or yes/no."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return True
    if mostly_numbers(column):
        return False
    values = distinct(column)[1]
    words = as_text(values)
    # Among "passed" and "failed", "none" is a third category. Among "True" and "False", "None" is
    # Python's missing value.
    none_is_missing = "None" in values and words.isin((*_PYTHON_FLAGS, *SURELY_MISSING)).all()
    return not is_flags(column) or ((words == "none").any() and not none_is_missing)


def _n_columns(factor: Labels | Floats) -> int:
    """Return the number of columns that a factor counts for toward `MAX_COLUMNS`."""
    return max(len(factor.values), 2) if isinstance(factor, Labels) else factor.shape[1]


def require_observed(name: str, factor: Labels | Floats) -> Bools:
    """Return a mask of the votes at which a covariate is observed, and raise if there is none."""
    known = factor.codes >= 0 if isinstance(factor, Labels) else ~np.isnan(factor).any(axis=1)
    if not known.any():
        raise DataError(
            f"The covariate {name!r} is missing in every vote's row. Fill it in or drop it."
        )
    return np.asarray(known)


def _for_patsy(factor: Labels | Floats, complete: Bools) -> pd.Series | Floats:
    """Return a factor at the `complete` votes, without the categories that do not occur there."""
    if not isinstance(factor, Labels):
        return factor[complete]
    present, codes = np.unique(factor.codes[complete], return_inverse=True)
    return pd.Series(pd.Categorical.from_codes(codes, factor.values[present].tolist()))

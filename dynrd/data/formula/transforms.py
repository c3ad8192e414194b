"""Adapt patsy's stateful transforms and contrasts to panels with missing values.

A stateful transform, such as ``center`` or ``bs``, estimates parameters (a mean, or knots) from the
data. patsy would estimate them from every row, including those with missing values or no vote.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

# patsy's top level has no function that turns every accepted form of a contrast into a matrix.
from patsy.contrasts import Treatment, code_contrast_matrix

from dynrd.core.arrays import Bools, Floats, Ints
from dynrd.core.exceptions import DataError
from dynrd.data.columns.flags import flags_as_numbers, is_flags
from dynrd.data.columns.numbers import distinct, is_numeric, read_numbers, refuse_infinite


def is_stateful(function: object) -> bool:
    """Return whether `function` is a stateful transform of patsy, such as ``center`` or ``bs``."""
    return hasattr(function, "__patsy_stateful_transform__")


def fit_on_observed(function: Any, index: pd.Index, votes: Ints | None) -> Callable[..., Any]:
    """Wrap the stateful transform `function`, so that it is fitted to observed values only.

    `index` is the frame's index. If `votes` is given, only the rows at those positions are used for
    fitting. The wrapper returns a value for every row, which is NaN where an input is missing or
    the transform cannot be applied.
    """

    def transform(*arguments: Any, **options: Any) -> Any:
        given = dict(enumerate(arguments)) | options
        columns = {key: _floats(value) for key, value in given.items() if _is_column(value, index)}
        known = np.ones(len(index), dtype=bool)
        for values in columns.values():
            known &= ~np.isnan(values).reshape(len(index), -1).any(axis=1)
        training = known if votes is None else known & np.isin(np.arange(len(index)), votes)
        if not training.any():
            raise DataError(f"{function.__name__} has no known value to learn from. Fill some in.")

        def call(method: Callable[..., Any], rows: Bools) -> Any:
            cut = given | {key: values[rows] for key, values in columns.items()}
            return method(*(cut[i] for i in range(len(arguments))), **{k: cut[k] for k in options})

        usable = known.copy()
        for key, values in columns.items():
            usable &= np.isfinite(values).reshape(len(index), -1).all(axis=1)
            if values.ndim == 1:
                name = getattr(given[key], "name", None) or f"the x of {function.__name__}(x)"
                refuse_infinite(
                    pd.Series(values, index, name=name), values[training], training.nonzero()[0]
                )
        state = function.__patsy_stateful_transform__()
        call(state.memorize_chunk, training)
        state.memorize_finish()
        try:
            found = call(state.transform, usable)
        except NotImplementedError:  # bs cannot extrapolate beyond its outer knots.
            found = call(state.transform, usable := training)
        found = np.asarray(found, dtype=float)
        result = np.full((len(index), *found.shape[1:]), np.nan)
        result[usable] = found
        return pd.Series(result, index) if result.ndim == 1 else result

    return transform


def _is_column(value: object, index: pd.Index) -> bool:
    """Return whether `value` has one entry for each row of the frame."""
    return getattr(value, "shape", ())[:1] == (len(index),)


def _floats(values: Any) -> Floats:
    if not isinstance(values, pd.Series):
        return np.asarray(values, dtype=float)
    if not is_numeric(values) and is_flags(values):
        return flags_as_numbers(values)
    return read_numbers(values).astype(float)


def reduced_contrast(column: pd.Series, contrast: Any, levels: Any) -> Floats | None:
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

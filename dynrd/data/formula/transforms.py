"""Patsy's stateful transforms and contrasts, made to work on the votes' known values."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from patsy.contrasts import Treatment, code_contrast_matrix

from dynrd.core.arrays import Bools, Floats, Ints
from dynrd.core.exceptions import DataError
from dynrd.data.columns.flags import flags_as_numbers, is_flags
from dynrd.data.columns.numbers import distinct, is_numeric, read_numbers, refuse_infinite


def is_stateful(function: object) -> bool:
    """Whether `function` is like ``center`` or ``bs``, which learn from the data."""
    return hasattr(function, "__patsy_stateful_transform__")


def learning(function: Any, index: pd.Index, votes: Ints | None) -> Callable[..., Any]:
    """Make a stateful transform learn from the known values, at `votes` if they are given.

    It gives NaN where a value is missing.
    """

    def transform(*arguments: Any, **options: Any) -> Any:
        given = dict(enumerate(arguments)) | options
        columns = {key: _numbers(value) for key, value in given.items() if _is_column(value, index)}
        known = np.ones(len(index), dtype=bool)
        for values in columns.values():
            known &= ~np.isnan(values).reshape(len(index), -1).any(axis=1)
        learnt = known if votes is None else known & np.isin(np.arange(len(index)), votes)
        if not learnt.any():
            raise DataError(f"{function.__name__} has no known value to learn from. Fill some in.")

        def call(method: Callable[..., Any], rows: Bools) -> Any:
            cut = given | {key: values[rows] for key, values in columns.items()}
            return method(*(cut[i] for i in range(len(arguments))), **{k: cut[k] for k in options})

        wanted = known.copy()
        for key, values in columns.items():
            wanted &= np.isfinite(values).reshape(len(index), -1).all(axis=1)
            if values.ndim == 1:
                name = getattr(given[key], "name", None) or f"the x of {function.__name__}(x)"
                refuse_infinite(
                    pd.Series(values, index, name=name), values[learnt], learnt.nonzero()[0]
                )
        state = function.__patsy_stateful_transform__()
        call(state.memorize_chunk, learnt)
        state.memorize_finish()
        try:
            found = call(state.transform, wanted)
        except NotImplementedError:  # bs does not reach beyond the values that it learnt from.
            found = call(state.transform, wanted := learnt)
        found = np.asarray(found, dtype=float)
        result = np.full((len(index), *found.shape[1:]), np.nan)
        result[wanted] = found
        return pd.Series(result, index) if result.ndim == 1 else result

    return transform


def _is_column(value: object, index: pd.Index) -> bool:
    return getattr(value, "shape", ())[:1] == (len(index),)


def _numbers(values: Any) -> Floats:
    if not isinstance(values, pd.Series):
        return np.asarray(values, dtype=float)
    if not is_numeric(values) and is_flags(values):
        return flags_as_numbers(values)
    return read_numbers(values).astype(float)


def reduced_contrast(column: pd.Series, contrast: Any, levels: Any) -> Floats | None:
    """Code each row by the contrast of ``C(x, contrast, levels)``, if that can change an estimate.

    One that tells every level apart spans what dummies do, and gives None.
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

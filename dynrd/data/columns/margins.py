"""Compute each vote's margin, which is its running variable minus its cutoff."""

from typing import Any

import numpy as np

from dynrd.core import validate
from dynrd.core.arrays import Array, Floats, Ints
from dynrd.data.columns.numbers import read_numbers, refuse_infinite
from dynrd.data.columns.source import Source


def read_cutoff(source: Source, cutoff: Any, positions: Ints) -> tuple[Array, str | float]:
    """Return the cutoff of the frame's rows at `positions`, and its name or constant value."""
    if isinstance(cutoff, str) or hasattr(cutoff, "__len__"):
        column = source.argument(cutoff, "cutoff")
        values = read_numbers(column)[positions]
        refuse_infinite(column, values, positions)
        return values, str(column.name)
    validate.number("cutoff", cutoff)
    dtype = cutoff.dtype if isinstance(cutoff, np.floating) else float
    # Going through text reports a float32 cutoff of 0.55 as 0.55, and not as 0.550000012.
    return np.asarray(cutoff, dtype=dtype), float(str(cutoff))


def subtract_cutoff(running: Array, cutoff: Array) -> Floats:
    """Return ``running - cutoff`` in float64, with exactly 0 for the votes at the cutoff.

    The two are compared at the lower of their precisions, so that rounding in a float32 column
    cannot move a tied vote to one side.
    """
    margin = running.astype(float) - cutoff.astype(float)
    coarser = min(running.dtype, cutoff.dtype, key=lambda dtype: dtype.itemsize)
    with np.errstate(over="ignore"):
        tied = running.astype(coarser) == cutoff.astype(coarser)
    # A computed share, such as 100 * yes / total, may be off in its last digit or two.
    tied |= np.abs(margin) <= 2 * np.finfo(float).eps * np.abs(cutoff.astype(float))
    margin[tied] = 0
    return margin

"""A quick test for a jump at the cutoff, which several checks of the data share."""

import numpy as np

from dynrd.core.arrays import Array, Bools, Floats
from dynrd.data.cutoff_sides import MOST_MISRECORDED, best_split, compare_sides

DECISIVE = 4.0
"""A jump needs this ``|t|``, so that checks that run on every fit are quiet on clean data."""


def jump_statistics(columns: Array, margin: Floats, sides: Bools) -> Floats:
    """Return the t statistic of each column's jump at the cutoff, from a line on each side.

    `columns` has a row for each variable, and `sides` is true for the treated side. The lines use
    only the nearest votes, whose share shrinks fast enough that curvature is not mistaken for a
    jump. Votes with equal margins may be copies of one vote, so the variance is the larger of those
    with and without clustering by margin. A jump of under a tenth of the column's standard
    deviation never reaches `DECISIVE`.
    """
    jump, variance, spread = np.zeros((3, len(columns)))
    for sign, side in ((-1, ~sides), (1, sides)):
        distance = np.abs(margin[side])
        near = nearest_votes(distance)
        values, codes = np.unique(distance[near], return_inverse=True)
        if len(values) < 3 or len(codes) < 15:
            return np.zeros(len(columns))
        x, y = distance[near] / values[-1], columns[:, side][:, near].astype(float)
        x0, y0 = x - x.mean(), y - y.mean(axis=1, keepdims=True)
        weights = 1 / len(x) - x.mean() * x0 / (x0 @ x0)
        free = np.maximum(1 - 1 / len(x) - x0**2 / (x0 @ x0), 1e-8)
        influence = weights * (y0 - np.outer(y0 @ x0 / (x0 @ x0), x0)) / free
        sum_by_cluster = np.array([np.bincount(codes, row) for row in influence])
        spread += y0.std(axis=1) / 2
        jump += sign * (y @ weights)
        variance += np.maximum((influence**2).sum(axis=1), (sum_by_cluster**2).sum(axis=1))
    rounding = 1e-9 * np.abs(columns).max(axis=1) + np.finfo(float).tiny
    return jump / np.maximum(np.sqrt(variance), rounding + 0.1 / DECISIVE * spread)


def nearest_votes(distance: Floats) -> Bools:
    """Return a mask of the votes at the ``3 n ** (2 / 3)`` smallest of `n` distinct distances."""
    values = np.unique(distance)
    return distance <= values[: int(3 * len(values) ** (2 / 3))].max(initial=0)


def centered_margin(margin: Floats, sides: Bools) -> Floats | None:
    """Return the margins measured from the cutoff that separates `sides`, or None if none does.

    A regression estimator need not be given its cutoff, so the margins may have to be shifted.
    """
    if sides.all() or not sides.any():
        return None
    if compare_sides(margin, sides).contradicts.mean() <= MOST_MISRECORDED / 5:
        return margin
    split = best_split(margin, sides)
    return (
        margin - (split.low + split.high) / 2
        if split.n_wrong <= MOST_MISRECORDED / 5 * len(margin)
        else None
    )

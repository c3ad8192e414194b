"""A quick test for a jump at the cutoff, which several checks of the data share."""

import numpy as np

from dynrd.core.arrays import Array, Bools, Floats
from dynrd.data.cutoff_sides import MOST_MISRECORDED, best_split, compare_sides

DECISIVE = 4.0
"""A jump needs this ``|t|``, so that checks that run on every fit are quiet on clean data."""


def jump_statistics(columns: Array, margin: Floats, sides: Bools) -> Floats:
    """Give the t of each column's jump, from straight lines through the nearest votes.

    The window shrinks fast enough that a curve does not pass for a jump, and one of under a tenth
    of the column's spread is never decisive. Votes with one margin may be copies of one vote, so
    the error is the larger of those with and without such clusters.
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
    """Mark about ``3 n ** (2 / 3)`` of the nearest, with n the number of distinct distances."""
    values = np.unique(distance)
    return distance <= values[: int(3 * len(values) ** (2 / 3))].max(initial=0)


def centered_margin(margin: Floats, sides: Bools) -> Floats | None:
    """Measure from the cutoff, which a regression need not be given. None if there is no one."""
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

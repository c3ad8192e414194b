"""Pick a fixed subsample of a long array, for checks that look for a common pattern."""

import numpy as np

from dynrd.core.arrays import Ints

SIZE = 4096
"""This many values are enough to see a pattern that a good share of all values follow."""


def subsample(n: int) -> Ints:
    """Return up to `SIZE` of `n` positions."""
    if n <= SIZE:
        return np.arange(n)
    # Steps of the golden ratio never fall in with a cycle in the data, such as a unit's periods.
    return (np.arange(SIZE) * 0.6180339887498949 % 1 * n).astype(np.int64)

"""Draw a deterministic subsample, so that checks for a common pattern are fast on large data."""

import numpy as np

from dynrd.core.arrays import Ints

SIZE = 4096
"""This many values are enough to see a pattern that a good share of all values follow."""


def subsample(n: int) -> Ints:
    """Return at most `SIZE` positions, spread evenly over an array of length `n`."""
    if n <= SIZE:
        return np.arange(n)
    # Steps of the golden ratio never fall in with a cycle in the data, such as a unit's periods.
    return (np.arange(SIZE) * 0.6180339887498949 % 1 * n).astype(np.int64)

"""Each vote's nearest neighbours in the running variable, ties included."""

import numpy as np

from dynrd.arrays import Ints
from dynrd.localpoly import TOLERANCE, Side


class Neighbours:
    """For each vote of a side, the run ``first:stop`` that holds it and its neighbours.

    A run starts as the votes that share a distance. It grows by whole groups of equal
    distance, the nearer group first and both when they are equally far, until the vote has
    `matches` neighbours.
    """

    def __init__(self, side: Side, matches: int) -> None:
        edges = side.edges
        values = side.distance[edges[:-1]]
        padded = np.concatenate(([-np.inf], values, [np.inf]))
        low = np.arange(len(values))
        high = low + 1
        self._wanted = min(matches + 1, len(side.distance))
        self._edges = edges
        while (short := edges[high] - edges[low] < self._wanted).any():
            below, above = values - padded[low], padded[high + 1] - values
            low -= short & (below * (1 - TOLERANCE) <= above)
            high += short & (above * (1 - TOLERANCE) <= below)
        sizes = edges[1:] - edges[:-1]
        self.first = edges[low].repeat(sizes)
        self.stop = edges[high].repeat(sizes)

    def within(self, n: int) -> tuple[Ints, Ints]:
        """Give the runs when only the nearest `n` votes can be neighbours.

        A run that would pass the window's edge ends there and grows inward instead, so the
        search is made once for every bandwidth.
        """
        last_group = self._edges.searchsorted(max(n - self._wanted, 0), "right") - 1
        return np.minimum(self.first[:n], self._edges[last_group]), np.minimum(self.stop[:n], n)

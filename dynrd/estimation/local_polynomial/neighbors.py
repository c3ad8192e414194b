"""Each vote's nearest neighbors in the running variable, ties included."""

import numpy as np

from dynrd.estimation.local_polynomial.local_fit import TOLERANCE, SideSample


class Neighbors:
    """For each vote of a side, the run ``first:stop`` that holds it and its neighbors.

    A run starts as the votes that share a distance. It grows by whole groups of equal
    distance, the nearer group first and both when they are equally far, until the vote has
    `matches` neighbors.
    """

    def __init__(self, side: SideSample, matches: int) -> None:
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
        self.size = (self.stop - self.first).astype(float)
        self.inflation = np.sqrt(self.size / np.maximum(self.size - 1, 1))

    def edge(self, n: int) -> tuple[int, int]:
        """Say what changes when only the nearest `n` votes can be neighbors.

        The runs that would pass the window's edge end there and grow inward instead, so they all
        become one run. Returns the first vote that has it, and where it starts.
        """
        last_group = self._edges.searchsorted(max(n - self._wanted, 0), "right") - 1
        return int(self.stop.searchsorted(n, "right")), int(self._edges[last_group])

"""Find each vote's nearest neighbors in the running variable, for ``cov_type="nn"``."""

import numpy as np

from dynrd.estimation.local_polynomial.local_fit import TOLERANCE, SideSample


class Neighbors:
    """The nearest neighbors of every vote on one side of the cutoff.

    The votes are sorted, so a vote and its neighbors form a slice. The slice starts as the votes
    that are tied with it. It grows by whole groups of tied votes, the nearer group first and both
    when they are equally far, until the vote has at least `matches` neighbors.

    Attributes
    ----------
    first, stop
        The ends of each vote's slice ``first:stop``.
    size
        The length of the slice, which is ``J + 1`` for ``J`` neighbors.
    inflation
        The factor ``sqrt((J + 1) / J)`` of `NeighborResiduals`.
    """

    def __init__(self, side: SideSample, matches: int) -> None:
        edges = side.edges
        values = side.distance[edges[:-1]]
        padded = np.concatenate(([-np.inf], values, [np.inf]))
        low = np.arange(len(values))
        high = low + 1
        self._min_size = min(matches + 1, len(side.distance))
        self._edges = edges
        while (too_small := edges[high] - edges[low] < self._min_size).any():
            below, above = values - padded[low], padded[high + 1] - values
            low -= too_small & (below * (1 - TOLERANCE) <= above)
            high += too_small & (above * (1 - TOLERANCE) <= below)
        sizes = edges[1:] - edges[:-1]
        self.first = edges[low].repeat(sizes)
        self.stop = edges[high].repeat(sizes)
        self.size = (self.stop - self.first).astype(float)
        self.inflation = np.sqrt(self.size / np.maximum(self.size - 1, 1))

    def edge(self, n: int) -> tuple[int, int]:
        """Find the slices that change when only the first `n` votes can be neighbors.

        A slice that would pass the bandwidth's edge ends there and grows inward instead, so all
        such slices become the same one. Return the first vote that is affected, and the start of
        that slice.
        """
        last_group = self._edges.searchsorted(max(n - self._min_size, 0), "right") - 1
        return int(self.stop.searchsorted(n, "right")), int(self._edges[last_group])

"""The residuals from which standard errors are computed, for each ``cov_type``.

The nearest-neighbor estimator is the one in the paper's subsection "Standard Errors". The HC0 to
HC3 estimators use the residuals of the local polynomial fit, and the cluster-robust one uses HC2's.
"""

import math
from collections.abc import Callable
from typing import Protocol

import numpy as np

from dynrd.core.arrays import Floats
from dynrd.core.exceptions import NotEstimable
from dynrd.core.skip_reasons import SkipReason
from dynrd.estimation.local_polynomial.local_fit import TOLERANCE, LocalFit, SideSample


class Residuals(Protocol):
    """An outcome ``z`` on one side of the cutoff, with a method of estimating its residuals."""

    z: Floats

    def of(self, fit: LocalFit, n: int) -> Floats:
        """Return the residuals for the variance of `fit`, for the `n` votes nearest the cutoff."""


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


class NeighborResiduals:
    """Nearest-neighbor residuals: ``e = sqrt(J / (J + 1)) * (z - mean of the J neighbors)``.

    The code uses the equivalent ``sqrt((J + 1) / J) * (z - mean)``, with the vote itself in the
    mean, which is a difference of cumulative sums. `whole` holds the residuals when every vote on
    the side can be a neighbor. A bandwidth changes only those of the votes near its edge.
    """

    def __init__(self, z: Floats, neighbors: Neighbors) -> None:
        self.z, self._neighbors = z, neighbors
        # Centering keeps the cumulative sums accurate when the outcome has a large mean.
        self._centered, self._cumulative = z - z[0], np.zeros(len(z) + 1)
        self._centered.cumsum(out=self._cumulative[1:])
        mean = (
            self._cumulative[neighbors.stop] - self._cumulative[neighbors.first]
        ) / neighbors.size
        self.whole: Floats = neighbors.inflation * (self._centered - mean)
        self._by_size = {len(z): self.whole}

    def of(self, fit: LocalFit, n: int) -> Floats:
        """Return the residuals of the first `n` votes, with neighbors among them, for any fit."""
        if n < 2:
            raise NotEstimable(SkipReason.NO_VARIANCE)
        if n not in self._by_size:
            changed, first = self._neighbors.edge(n)
            mean = (self._cumulative[n] - self._cumulative[first]) / (n - first)
            inflation = math.sqrt((n - first) / (n - first - 1))
            self._by_size[n] = residuals = self.whole[:n].copy()
            residuals[changed:] = inflation * (self._centered[changed:n] - mean)
        return self._by_size[n]


class FitResiduals:
    """Regression residuals ``z - fitted``, scaled for the estimator `kind`, "HC0" to "HC3"."""

    def __init__(self, z: Floats, side: SideSample, kind: str) -> None:
        self.z, self._centered = z, z - z[0]
        self._side = side
        self._kind = kind

    def of(self, fit: LocalFit, n: int) -> Floats:
        """Return the residuals of the first `n` votes, extrapolating `fit` beyond its bandwidth."""
        if fit.n <= fit.order + 1:
            raise NotEstimable(SkipReason.NO_VARIANCE)
        if n == fit.n:
            fitted = fit.coefficients(self._centered).dot(fit.powers)
        else:
            fitted = fit.predict(self._centered, self._side.distance[:n])
        residuals = self._centered[:n] - fitted
        return inflate(residuals, self._kind, lambda: fit.residual_scale, n, fit.order + 1)


def inflate(residuals: Floats, kind: str, scale: Callable[[], Floats], n: int, k: int) -> Floats:
    """Scale `residuals`, in place, to make up for fitting `k` coefficients to `n` votes.

    The factor is 1 for HC0, ``sqrt(n / (n - k))`` for HC1, ``(1 - leverage) ** -0.5`` for HC2 and
    ``(1 - leverage) ** -1`` for HC3. Votes beyond the fit's bandwidth have no leverage. `scale`
    returns ``sqrt(1 - leverage)``, and is called only when that is needed.
    """
    if kind == "HC1":
        residuals *= np.sqrt(n / (n - k))
    elif kind != "HC0":
        root = scale()
        residuals[: len(root)] /= root if kind == "HC2" else root * root
    return residuals

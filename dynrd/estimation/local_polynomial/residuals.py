"""The residuals behind a variance: by nearest neighbors, or from a local fit."""

import math
from collections.abc import Callable
from typing import Protocol

import numpy as np

from dynrd.core import skip_reasons
from dynrd.core.arrays import Floats
from dynrd.core.exceptions import NotEstimable
from dynrd.estimation.local_polynomial.local_fit import LocalFit, SideSample
from dynrd.estimation.local_polynomial.neighbors import Neighbors


class Residuals(Protocol):
    """One outcome ``z`` on one side, with a way to estimate its residuals."""

    z: Floats

    def of(self, fit: LocalFit, n: int) -> Floats:
        """Give the residuals that go with `fit`, for the nearest `n` votes."""


class NeighborResiduals:
    """``e = sqrt(J / (J + 1)) * (z - mean of z over the vote's J neighbors)``.

    That is ``sqrt((J + 1) / J) * (z - mean)`` with the vote itself in the mean. They are computed
    once for the whole side, as a window changes only those at its edge.
    """

    def __init__(self, z: Floats, neighbors: Neighbors) -> None:
        self.z, self._neighbors = z, neighbors
        self._centered, self._total = z - z[0], np.zeros(len(z) + 1)
        self._centered.cumsum(out=self._total[1:])
        mean = (self._total[neighbors.stop] - self._total[neighbors.first]) / neighbors.size
        self.whole: Floats = neighbors.inflation * (self._centered - mean)
        self._windows = {len(z): self.whole}

    def of(self, fit: LocalFit, n: int) -> Floats:
        """Give the residuals of the nearest `n` votes, which need no fit."""
        if n < 2:
            raise NotEstimable(skip_reasons.NO_VARIANCE)
        if n not in self._windows:
            changed, first = self._neighbors.edge(n)
            mean = (self._total[n] - self._total[first]) / (n - first)
            inflation = math.sqrt((n - first) / (n - first - 1))
            self._windows[n] = residuals = self.whole[:n].copy()
            residuals[changed:] = inflation * (self._centered[changed:n] - mean)
        return self._windows[n]


class FitResiduals:
    """``e = z - fitted``, inflated as `inflate` says."""

    def __init__(self, z: Floats, side: SideSample, kind: str) -> None:
        self.z, self._centered = z, z - z[0]
        self._side = side
        self._kind = kind

    def of(self, fit: LocalFit, n: int) -> Floats:
        """Give the residuals of `fit`, extended to the nearest `n` votes."""
        if fit.n <= fit.order + 1:
            raise NotEstimable(skip_reasons.NO_VARIANCE)
        if n == fit.n:
            fitted = fit.coefficients(self._centered) @ fit.powers
        else:
            fitted = fit.predict(self._centered, self._side.distance[:n])
        residuals = self._centered[:n] - fitted
        return inflate(residuals, self._kind, lambda: fit.leverage, n, fit.order + 1)


def inflate(residuals: Floats, kind: str, leverage: Callable[[], Floats], n: int, k: int) -> Floats:
    """Make up, in place, for fitting `k` coefficients to `n` votes.

    The factor is 1 for HC0, ``sqrt(n / (n - k))`` for HC1, ``(1 - leverage) ** -0.5`` for HC2 and
    ``(1 - leverage) ** -1`` for HC3. Votes beyond the fit's window have no leverage.
    """
    if kind == "HC1":
        residuals *= np.sqrt(n / (n - k))
    elif kind != "HC0":
        free = 1 - leverage()
        free[free < 1e-8] = np.inf  # A vote that is fitted exactly has only rounding error left.
        residuals[: len(free)] /= np.sqrt(free) if kind == "HC2" else free
    return residuals

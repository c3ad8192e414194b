"""The residuals from which standard errors are computed, for each ``cov_type``.

The nearest-neighbor estimator is the one in the paper's subsection "Standard Errors". The HC0 to
HC3 estimators use the residuals of the local polynomial fit, and the cluster-robust one uses HC2's.
"""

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
    """An outcome ``z`` on one side of the cutoff, with a method of estimating its residuals."""

    z: Floats

    def of(self, fit: LocalFit, n: int) -> Floats:
        """Return the residuals for the variance of `fit`, for the `n` votes nearest the cutoff."""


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
            raise NotEstimable(skip_reasons.NO_VARIANCE)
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
            raise NotEstimable(skip_reasons.NO_VARIANCE)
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

"""The linearized delta method, on plain arrays.

Every estimand is a smooth function ``g`` of the means ``m`` of a few columns ``A`` at the
cutoff. To first order, its estimate on one side behaves like the local polynomial mean of
one outcome, ``z = gradient(m) @ A``. So, with ``l`` the weights of the order-``p`` intercept
at bandwidth ``h``, ``c`` those of the coefficient of ``x ** (p + 1)`` in the order-``q`` fit
at bandwidth ``b``, and ``e`` the residuals of ``z``::

    m            = A @ l
    conventional = g(m)
    l_bc         = l - (l @ x ** (p + 1)) * c
    corrected    = g(m) + (l_bc - l) @ z
    score        = l_bc * e
    variance     = score @ score

Multiplied out, the last line is the variance of the bias-corrected estimator in the appendix
of Ruggieri, *Dynamic Regression Discontinuity: An Event-Study Approach*.
"""

import math
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy import sparse, stats

from dynrd.arrays import Floats, Ints
from dynrd.exceptions import NotEstimable
from dynrd.localpoly import LocalFit, Side
from dynrd.neighbours import Neighbours


class Smooth(Protocol):
    """A function ``g`` of one side's means, with its gradient."""

    def value(self, means: Floats) -> float:
        """Evaluate ``g``."""

    def gradient(self, means: Floats) -> Floats:
        """Differentiate ``g``."""


class Residuals(Protocol):
    """One outcome ``z`` on one side, with a way to estimate its residuals."""

    z: Floats

    def of(self, fit: LocalFit, n: int) -> Floats:
        """Give the residuals that go with `fit`, for the nearest `n` votes."""


class NeighbourResiduals:
    """``e = sqrt(J / (J + 1)) * (z - mean of z over the vote's J neighbours)``.

    That is ``sqrt((J + 1) / J) * (z - mean)`` with the vote itself in the mean. They are computed
    once for the whole side, as a window changes only those at its edge.
    """

    def __init__(self, z: Floats, neighbours: Neighbours) -> None:
        self.z, self._neighbours = z, neighbours
        self._centred, self._total = z - z[0], np.zeros(len(z) + 1)
        self._centred.cumsum(out=self._total[1:])
        mean = (self._total[neighbours.stop] - self._total[neighbours.first]) / neighbours.size
        self._windows = {len(z): neighbours.inflation * (self._centred - mean)}

    def of(self, fit: LocalFit, n: int) -> Floats:
        """Give the residuals of the nearest `n` votes, which need no fit."""
        if n < 2:
            raise NotEstimable("too few votes to estimate a variance")
        if n not in self._windows:
            changed, first = self._neighbours.edge(n)
            mean = (self._total[n] - self._total[first]) / (n - first)
            inflation = math.sqrt((n - first) / (n - first - 1))
            self._windows[n] = residuals = self._windows[len(self.z)][:n].copy()
            residuals[changed:] = inflation * (self._centred[changed:n] - mean)
        return self._windows[n]


class FitResiduals:
    """``e = (z - fitted) * inflation``.

    The inflation is 1 for HC0, ``sqrt(n / (n - k))`` with ``k`` coefficients for HC1,
    ``(1 - leverage) ** -0.5`` for HC2 and ``(1 - leverage) ** -1`` for HC3.
    """

    def __init__(self, z: Floats, side: Side, kind: str) -> None:
        self.z, self._centred = z, z - z[0]
        self._side = side
        self._kind = kind

    def of(self, fit: LocalFit, n: int) -> Floats:
        """Give the residuals of `fit`, extended to the nearest `n` votes."""
        if fit.n <= fit.order + 1:
            raise NotEstimable("too few votes to estimate a variance")
        residuals = self._centred[:n] - fit.predict(self._centred, self._side.distance[:n])
        if self._kind == "HC1":
            residuals *= np.sqrt(n / (n - fit.order - 1))
        elif self._kind != "HC0":
            free = np.maximum(1 - fit.leverage(), 1e-8)
            residuals[: fit.n] /= np.sqrt(free) if self._kind == "HC2" else free
        return residuals


@dataclass(frozen=True)
class Linearization:
    """One side's value ``g(m)`` and its linearized outcome ``z``."""

    value: float
    z: Floats


@dataclass(frozen=True)
class SideEstimate:
    """One side's estimates, and the scores of its votes from the cutoff outward."""

    conventional: float
    corrected: float
    conventional_scores: Floats
    scores: Floats


def means(columns: Floats, main: LocalFit) -> Floats:
    """Estimate the mean of each of `columns` (one a row) at the cutoff."""
    return columns[..., : main.n] @ main.weights(0)


def linearize(g: Smooth, columns: Floats, m: Floats) -> Linearization:
    """Expand `g` around the means `m` of `columns`."""
    return Linearization(g.value(m), g.gradient(m) @ columns)


def estimate_side(
    value: float, residuals: Residuals, main: LocalFit, bias: LocalFit
) -> SideEstimate:
    """Correct the conventional `value` for its leading bias, and score each vote."""
    n, power = max(main.n, bias.n), main.order + 1
    intercept = main.weights(0)
    # Each fit is in units of its own bandwidth, hence the ratio of the two.
    leading_bias = (intercept @ (main.powers[-1] * main.u)) * (main.width / bias.width) ** power
    correction = -leading_bias * bias.weights(power)
    robust = np.zeros(n)
    robust[: main.n] = intercept
    robust[: bias.n] += correction
    return SideEstimate(
        conventional=value,
        corrected=value + float(correction @ residuals.z[: bias.n]),
        conventional_scores=intercept * residuals.of(main, n)[: main.n],
        scores=robust * residuals.of(bias, n),
    )


def count_clusters(scores: Floats, clusters: Ints) -> int:
    """Count the clusters that have a score in any row of `scores`."""
    return len(np.unique(clusters[np.atleast_2d(scores).any(axis=0)]))


def covariance(
    scores: Floats | sparse.spmatrix, clusters: Ints | None = None, n_clusters: int = 0
) -> Floats:
    """Give ``S S'`` for scores ``S`` with one row an estimate and one column a vote.

    With `clusters`, each cluster's scores are summed first, and the product is scaled by
    ``G / (G - 1)`` for ``G = n_clusters``.
    """
    scale = 1.0
    if clusters is not None:
        votes = np.arange(len(clusters))
        scores = scores @ sparse.csr_matrix((np.ones(len(votes)), (votes, clusters)))
        scale = n_clusters / (n_clusters - 1)
    product = scores @ scores.T
    return scale * (product if isinstance(product, np.ndarray) else product.toarray())


def floored(cov: Floats, resolution: float) -> Floats:
    """Raise each standard error to `resolution`, so that rounding error is never significant."""
    return cov + np.diag((resolution**2 - cov.diagonal()).clip(0))


def group_variances(
    scores: Floats, groups: Ints, clusters: Ints | None = None, n_clusters: int = 0
) -> Floats:
    """Give the diagonal of `covariance` for each group of votes alone, one column a group.

    `groups` is sorted and has no holes.
    """
    scale = 1.0
    if clusters is not None:
        width = int(clusters.max()) + 1
        pairs, pair = np.unique(groups.astype(np.int64) * width + clusters, return_inverse=True)
        scores = np.array([np.bincount(pair, row) for row in scores])
        groups, scale = pairs // width, n_clusters / (n_clusters - 1)
    starts = groups.searchsorted(np.arange(groups[-1] + 1))
    return scale * np.array([np.add.reduceat(row * row, starts) for row in scores])


def wald(estimates: Floats, cov: Floats) -> tuple[float, int, float]:
    """Test that all `estimates` are zero: the statistic, its degrees of freedom, the p-value."""
    se = np.sqrt(cov.diagonal())
    varies = se > 0
    correlation = cov[np.ix_(varies, varies)] / np.outer(se[varies], se[varies])
    variances, directions = np.linalg.eigh(correlation)
    kept = variances > 1e-10
    components = (estimates[varies] / se[varies]) @ directions[:, kept]
    statistic, df = float(components @ (components / variances[kept])), int(kept.sum())
    return statistic, df, float(stats.chi2.sf(statistic, df))


def sup_t_quantile(cov: Floats, alpha: float) -> float:
    """Give the ``1 - alpha`` quantile of the largest ``|t|`` among normal estimates.

    It is simulated from a fixed seed, and held between its two exact bounds: the pointwise
    quantile and Sidak's.
    """
    se = np.sqrt(cov.diagonal())
    variances, directions = np.linalg.eigh(cov / np.outer(se, se))
    root = (directions * np.sqrt(variances.clip(0))) @ directions.T
    rng = np.random.default_rng(0)
    largest = [np.abs(root @ rng.standard_normal((len(se), 10_000))).max(axis=0) for _ in range(20)]
    pointwise = stats.norm.isf(alpha / 2)
    sidak = stats.norm.isf(-np.expm1(np.log1p(-alpha) / len(se)) / 2)
    if alpha < 1e-3:  # Too far out for the draws to resolve.
        return float(sidak)
    return float(np.clip(np.quantile(np.concatenate(largest), 1 - alpha), pointwise, sidak))

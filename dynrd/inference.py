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

from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy import sparse, stats

from dynrd.core.arrays import Array, Floats, Ints
from dynrd.core.checks import level


class Smooth(Protocol):
    """A function ``g`` of one side's means, with its gradient."""

    def value(self, means: Floats) -> float:
        """Evaluate ``g``."""

    def gradient(self, means: Floats) -> Floats:
        """Differentiate ``g``."""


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


def linearize(g: Smooth, columns: Floats, m: Floats) -> Linearization:
    """Expand `g` around the means `m` of `columns`."""
    return Linearization(g.value(m), g.gradient(m) @ columns)


def estimate_side(
    linear: Linearization, plain: Floats, correction: Floats, residuals: tuple[Floats, Floats]
) -> SideEstimate:
    """Correct one side's value for its leading bias, and score each vote.

    `plain` is ``l`` and `correction` is ``l_bc - l``; either may reach further from the cutoff.
    The `residuals` are those for ``l`` and for ``l_bc``, and reach as far as both.
    """
    corrected = np.zeros(len(residuals[1]))
    corrected[: len(plain)] = plain
    corrected[: len(correction)] += correction
    return SideEstimate(
        conventional=linear.value,
        corrected=linear.value + float(correction @ linear.z[: len(correction)]),
        conventional_scores=plain * residuals[0][: len(plain)],
        scores=corrected * residuals[1],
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


def estimate_columns(estimate: Floats, se: Floats, alpha: float) -> dict[str, Array]:
    """Give estimates with their normal tests and intervals, as the columns of a frame."""
    margin = stats.norm.isf(level(alpha) / 2) * se
    z = estimate / np.where(se > 0, se, np.nan)
    return {
        "estimate": estimate,
        "se": se,
        "z": z,
        "pvalue": 2 * stats.norm.sf(np.abs(z)),
        "ci_lower": estimate - margin,
        "ci_upper": estimate + margin,
    }

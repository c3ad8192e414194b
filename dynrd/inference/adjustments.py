"""The sampling error of an adjustment whose coefficients are estimated from the same outcomes.

Covariates and time effects both replace the outcomes ``y`` by ``y - Z G y``, where the columns of
``Z`` are regressors and ``G y`` are their estimated coefficients. Treating those as known makes a
standard error too small, in two ways.

First, an estimate ``l' (y - Z G y)`` does not have the weights ``l`` on the outcomes, but::

    w = l - G' Z' l

Second, the coefficients have fitted part of the noise, which shrinks the residuals. If ``M`` turns
outcomes into residuals, the share of a residual's variance that the adjustment leaves is::

    left = diag(M (I - Z G) (I - Z G)' M') / diag(M M')

In an unweighted regression, this is ``(1 - h_M - h_Z) / (1 - h_M)``, where ``h_M`` and ``h_Z`` are
the leverages of the other regressors and of ``Z``. With the residuals ``e``, the influence function
is therefore not ``l * e``, but::

    influence = w * e / sqrt(left)

With clusters, what matters is the variance of each cluster's sum of ``w * e``, so ``left`` is the
share of that. A dummy for the cluster shrinks each of its residuals, but not their weighted sum.

As elsewhere, an array here has a row for each estimate or regressor, and a column for each vote.
"""

import numpy as np

from dynrd.core.arrays import Floats, Ints

_ROUNDING = 1e-8
"""A smaller share of a variance is only rounding error."""


def variance_left(
    regressors: Floats, coefficient_weights: Floats, cov: Floats, variance: Floats | float
) -> Floats:
    """Return ``left``, the share of each residual's variance that an adjustment leaves.

    `regressors` and `coefficient_weights` are the residuals of the rows of ``Z'`` and of ``G``.
    `cov` is ``G G'``, and `variance` is ``diag(M M')``. The share exceeds 1 for a vote with little
    weight in ``G``, whose residual gains the coefficients' noise and loses none of its own.
    """
    change = np.einsum("ij,ij->j", regressors, cov @ regressors - 2 * coefficient_weights)
    return 1 + change / np.where(variance > 0, variance, np.inf)


def cluster_variance_left(
    regressors: Floats,
    coefficient_weights: Floats,
    cov: Floats,
    variance: Floats,
    true_weights: Floats,
    clusters: Ints,
) -> Floats:
    """Return, for each vote, the `variance_left` of its cluster's weighted sum of residuals."""

    def sums(rows: Floats) -> Floats:
        return np.array([np.bincount(clusters, row) for row in rows * true_weights], dtype=float)

    of_sums = np.bincount(clusters, variance * true_weights**2).astype(float, copy=False)
    return variance_left(sums(regressors), sums(coefficient_weights), cov, of_sums)[clusters]


def added_influence(
    weights: Floats, true_weights: Floats, residuals: Floats, left: Floats | None
) -> Floats:
    """Return what must be added to ``l * e`` to make it ``w * e / sqrt(left)``.

    ``l`` are the `weights` and ``w`` the `true_weights`. If `left` is None, the residuals are not
    scaled. A vote that the adjustment fits exactly has no residual, and gets no influence.
    """
    if left is not None:
        true_weights = true_weights / np.sqrt(np.where(left > _ROUNDING, left, np.inf))
    return (true_weights - weights) * residuals


def understatement(weights: Floats, true_weights: Floats, left: Floats) -> float:
    """Return the true variance of an estimate, over the mean of the one that ``l * e`` gives.

    This assumes that all votes have the same variance, so it does not depend on the outcomes.
    """
    reported = weights @ (weights * left)
    return float(true_weights @ true_weights / reported) if reported > 0 else 1.0

"""Romano and Wolf's step-down adjustment of p-values, for estimates that are jointly normal."""

import numpy as np
from scipy import special

from dynrd.core.arrays import Floats

N_DRAWS = 50_000
"""With this many draws, the simulation error of an adjusted p-value is under 0.5% of its size."""


def romano_wolf(pvalues: Floats, cov: Floats) -> Floats:
    """Adjust two-sided `pvalues` so that they control the family-wise error rate.

    Each p-value is turned into a normal quantile ``z``, which lets each test keep its own degrees
    of freedom. With the tests sorted from the smallest p-value up, the ``j``-th is compared with
    the largest of those that are not yet rejected::

        step[j]     = P(max(|Z[j]|, ..., |Z[k]|) >= z[j])
        adjusted[j] = max(step[1], ..., step[j])

    Here ``Z`` is standard normal, with the correlation that `cov` implies. The draws come from a
    fixed seed, and the result always lies between the unadjusted p-value and Holm's.

    References
    ----------
    Joseph Romano and Michael Wolf (2005), "Stepwise Multiple Testing as Formalized Data Snooping",
    *Econometrica* 73(4).
    """
    order = np.argsort(pvalues, kind="stable")
    correlation = _correlation(cov)[np.ix_(order, order)]
    variances, directions = np.linalg.eigh(correlation)
    root = (directions * np.sqrt(variances.clip(0))) @ directions.T
    rng = np.random.default_rng(0)
    uniforms = 1 - rng.random(N_DRAWS)
    normals = root @ rng.standard_normal((len(order), N_DRAWS))
    steps = [
        _probability_of_any(pvalue, correlation[j:, j:], normals[j:], uniforms)
        for j, pvalue in enumerate(pvalues[order])
    ]
    adjusted = np.empty(len(order))
    adjusted[order] = np.maximum.accumulate(steps)
    return adjusted


def _correlation(cov: Floats) -> Floats:
    """Return the correlation matrix. An estimate with no variance is uncorrelated with the rest."""
    se = np.sqrt(cov.diagonal())
    se = np.where(se > 0, se, 1)
    correlation = cov / se / se[:, None]
    np.fill_diagonal(correlation, 1)
    return correlation


def _probability_of_any(
    pvalue: float, correlation: Floats, normals: Floats, uniforms: Floats
) -> float:
    """Return the probability that at least one of ``m`` tests of level `pvalue` rejects.

    Counting plain draws would say nothing about a small p-value. So each draw is made conditional
    on one test rejecting, with the tests taking turns. If ``S`` tests reject in a draw, the
    probability is ``m * pvalue * mean(1 / S)``. This is exact for identical tests, where ``S`` is
    always ``m``, and it is as precise for small p-values as for large ones.
    """
    if pvalue < 1e-290:  # The tail cannot be simulated, as it is too thin for floating point.
        return pvalue
    n_tests, draws = len(correlation), np.arange(len(uniforms))
    rejecting = draws % n_tests
    in_the_tail = -special.ndtri(uniforms * pvalue / 2)
    conditional = normals + correlation[:, rejecting] * (in_the_tail - normals[rejecting, draws])
    rejects = np.abs(conditional) >= -special.ndtri(pvalue / 2)
    rejects[rejecting, draws] = True  # Rounding must not undo the condition.
    return float(np.clip(n_tests * pvalue * np.mean(1 / rejects.sum(axis=0)), pvalue, 1))

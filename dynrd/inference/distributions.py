"""Reference distributions: normal and chi-squared, or t and F with degrees read off the scores.

A variance that rests on a few large scores is itself uncertain. Matching its first two moments
to a chi-squared, or to a Wishart, gives the degrees of freedom. Infinite ones give the normal.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import optimize, sparse, special, stats

from dynrd.core.arrays import Array, Floats, Ints
from dynrd.core.validate import level

_RANK_TOLERANCE = 1e-10


def upper_tail(t: ArrayLike, df: ArrayLike = np.inf) -> Any:
    """Give the probability above `t`."""
    t = np.negative(t)
    return np.where(np.isinf(df), special.ndtr(t), special.stdtr(np.minimum(df, 1e12), t))


def critical_value(tail: ArrayLike, df: ArrayLike = np.inf) -> Any:
    """Give the value with probability `tail` above it."""
    return -np.where(np.isinf(df), special.ndtri(tail), special.stdtrit(np.minimum(df, 1e12), tail))


def estimate_columns(
    estimate: Floats, se: Floats, alpha: float, df: Floats | None = None
) -> dict[str, Array]:
    """Give estimates with their tests and intervals, as the columns of a frame."""
    degrees = np.inf if df is None else df
    margin = critical_value(level(alpha) / 2, degrees) * se
    z = estimate / np.where(se > 0, se, np.nan)
    return {
        "estimate": estimate,
        "se": se,
        "z": z,
        "pvalue": 2 * upper_tail(np.abs(z), degrees),
        "ci_lower": estimate - margin,
        "ci_upper": estimate + margin,
    } | ({} if df is None else {"df": df})


def satterthwaite_df(influence: Floats, starts: Ints | None = None) -> Floats:
    """Give each row's ``max(3 sum(s^2)^2 / sum(s^4) - 2, 1)``.

    With `starts`, give it for each run of columns that begins at one of them.
    """
    found = []
    for row in influence:
        squares = np.square(row / (np.abs(row).max(initial=0) or 1))
        if starts is None:
            found.append(_degrees(squares.sum(), squares @ squares))
        else:
            found.append(_degrees(*(np.add.reduceat(s, starts) for s in (squares, squares**2))))
    return np.array(found)


def _degrees(second: Any, fourth: Any) -> Any:
    return np.maximum(3 * second**2 / np.where(fourth > 0, fourth, 1) - 2, 1)


def joint_df(influence: Floats) -> float:
    """Give ``max(q (q + 2) / sum(h^2) - q + 1, 1)``, for the leverages ``h`` of ``q`` rows.

    One row gets its `satterthwaite_df`, two fewer, so that its F test and its t test agree.
    """
    whitened = _whitener(influence @ influence.T) @ influence
    if not (q := len(whitened)):
        return 1.0
    if q == 1:
        return float(satterthwaite_df(whitened)[0])
    leverage = np.square(whitened).sum(axis=0)
    return max(q * (q + 2) / float(leverage @ leverage) - q + 1, 1.0)


def joint_df_of_independent(df: Floats) -> float:
    """Give `joint_df` for estimates that share no score, from the `satterthwaite_df` of each."""
    q = len(df)
    return max(q * (q + 2) / float((3 / (df + 2)).sum()) - q + 1, 1.0)


def _whitener(cov: Floats) -> Floats:
    """Give the matrix that makes estimates uncorrelated and of unit variance, less repeats."""
    se = np.sqrt(cov.diagonal().clip(0))
    scale = np.where(se > 0, 1, 0) / np.where(se > 0, se, 1)
    variances, directions = np.linalg.eigh(cov * scale * scale[:, None])
    kept = variances > _RANK_TOLERANCE
    return (directions[:, kept] / np.sqrt(variances[kept])).T * scale


class Wald(NamedTuple):
    """A Wald statistic for `df` constraints, whose covariance has `df_denom` degrees."""

    statistic: float
    df: float
    df_denom: float = np.inf

    @property
    def f(self) -> float:
        """Hotelling's ``Q d / (q (d + q - 1))``, which is referred to ``F(q, d)``."""
        return self.statistic / (self.df * (1 + (self.df - 1) / self.df_denom))

    @property
    def pvalue(self) -> float:
        """The probability of a larger statistic under the null."""
        if np.isinf(self.df_denom):
            return float(special.chdtrc(self.df, self.statistic))
        return float(special.fdtrc(self.df, self.df_denom, self.f))

    def noncentrality(self, power: float, alpha: float) -> float:
        """Give the ``effect' cov^-1 effect`` that this test finds with probability `power`."""
        q, d = self.df, min(self.df_denom, 1e6)
        critical, most = stats.f.isf(alpha, q, d), 8.0

        def excess(noncentrality: float) -> float:
            return float(stats.ncf.sf(critical, q, d, noncentrality)) - power

        while excess(most) < 0:
            most *= 2
        return float(optimize.brentq(excess, 1e-6, most, rtol=1e-6))


def wald(estimates: Floats, cov: Floats, df_denom: float = np.inf) -> Wald:
    """Test that all `estimates` are zero."""
    components = _whitener(cov) @ estimates
    return Wald(float(components @ components), len(components), df_denom)


def deviation_df(influence: sparse.csr_matrix, groups: Ints) -> Floats:
    """Give `satterthwaite_df` for each row less the mean of its group's rows, without filling them in."""
    found = np.empty(len(groups))
    influence = influence / (abs(influence).max() or 1)
    for group in np.unique(groups):
        own = influence[np.flatnonzero(groups == group)].tocoo()
        mean = np.asarray(own.mean(axis=0)).ravel()
        away, usual = own.data - mean[own.col], mean[own.col]
        moments = [
            (mean**power).sum() + np.bincount(own.row, away**power - usual**power, own.shape[0])
            for power in (2, 4)
        ]
        found[groups == group] = _degrees(*moments)
    return found


def homogeneity_test(estimates: Floats, cov: Floats, groups: Ints, df: Floats) -> Wald:
    """Test that the estimates of each group agree, without inverting their covariance.

    Each of the ``q`` deviations from its group's mean becomes a normal score ``z`` through its
    `df`. With ``R`` their correlation and ``k = tr(R^2)``, ``sum(z^2) q / k`` is referred to
    chi-squared with ``q^2 / k`` degrees of freedom.
    """
    same = groups[:, None] == groups
    contrasts = sparse.csr_matrix(np.eye(len(groups)) - same / same.sum(axis=1))
    cov = contrasts @ (contrasts @ cov).T
    se = np.sqrt(cov.diagonal())
    t = np.abs(contrasts @ estimates) / se
    z = np.minimum(critical_value(upper_tail(t, df)), t)
    q, k = len(z), float(np.square(cov / se / se[:, None]).sum())
    return Wald(float(z @ z) * q / k, q * q / k)


def imbens_manski_critical_value(width: float, df: float, alpha: float) -> float:
    """Give Imbens and Manski's critical value, for bounds that are `width` errors apart.

    It falls from the two-sided value at no width toward the one-sided value.
    """
    low, high = critical_value([alpha, alpha / 2], df)

    def excess(c: float) -> float:
        return float(upper_tail([c + width, c], df).sum()) - alpha

    if width <= 0 or excess(high) >= 0:
        return float(high)
    return float(low if excess(low) <= 0 else optimize.brentq(excess, low, high, xtol=1e-13))


def sup_t_quantile(cov: Floats, alpha: float) -> float:
    """Give the ``1 - alpha`` quantile of the largest ``|t|`` among normal estimates.

    It is simulated from a fixed seed, and held between its two exact bounds: the pointwise
    quantile and Sidak's.
    """
    varies = cov.diagonal() > 0
    cov = cov[np.ix_(varies, varies)] if varies.any() else np.ones((1, 1))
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

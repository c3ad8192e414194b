"""P-values, critical values, degrees of freedom and Wald tests.

A variance estimate that is dominated by a few observations is itself imprecise, and normal
intervals then cover too rarely. With ``use_t``, tests use the t and F distributions instead. Their
degrees of freedom come from Satterthwaite's approximation: the first two moments of the variance
estimate are matched to those of a chi-squared distribution, or of a Wishart for a joint test. The
moments are estimated from the realized influence functions, and not from a working model of the
errors as in Bell and McCaffrey. Infinite degrees of freedom give the normal and chi-squared.

The columns of every ``influence`` here must be independent, so sum them by cluster first.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import optimize, sparse, special, stats

from dynrd.core.arrays import Array, Floats, Ints
from dynrd.core.validate import level

_RANK_TOLERANCE = 1e-10
"""An eigenvalue of a correlation matrix that is smaller than this counts as zero."""


def upper_tail(t: ArrayLike, df: ArrayLike = np.inf) -> Any:
    """Return ``P(T > t)`` for Student's ``T`` with `df` degrees of freedom, by default normal."""
    t = np.negative(t)
    # np.where evaluates both branches, so the t distribution needs a finite df in any case.
    return np.where(np.isinf(df), special.ndtr(t), special.stdtr(np.minimum(df, 1e12), t))


def critical_value(tail: ArrayLike, df: ArrayLike = np.inf) -> Any:
    """Return the ``c`` with ``P(T > c) = tail``, for ``T`` as in `upper_tail`."""
    return -np.where(np.isinf(df), special.ndtri(tail), special.stdtrit(np.minimum(df, 1e12), tail))


def estimate_columns(
    estimate: Floats, se: Floats, alpha: float, df: Floats | None = None
) -> dict[str, Array]:
    """Return a table's columns: estimates, standard errors, tests of zero and intervals.

    The two-sided tests and the ``1 - alpha`` intervals use the normal distribution, or the t
    distribution if `df` is given. Where a standard error is zero, the test is NaN.
    """
    t_df = np.inf if df is None else df
    half_width = critical_value(level(alpha) / 2, t_df) * se
    z = estimate / np.where(se > 0, se, np.nan)
    return {
        "estimate": estimate,
        "se": se,
        "z": z,
        "pvalue": 2 * upper_tail(np.abs(z), t_df),
        "ci_lower": estimate - half_width,
        "ci_upper": estimate + half_width,
    } | ({} if df is None else {"df": df})


def satterthwaite_df(influence: Floats, starts: Ints | None = None) -> Floats:
    """Return the Satterthwaite degrees of freedom of each row ``s`` of `influence`.

    They are ``max(3 sum(s^2)^2 / sum(s^4) - 2, 1)``. This is ``2 E[V]^2 / var(V)`` for the variance
    estimate ``V = sum(s^2)``, with both moments estimated as if each ``s`` were normal, so that
    ``E[s^4] = 3 E[s^2]^2``.

    With `starts`, the columns are split into blocks that begin at those positions, and the result
    has a column for each block.
    """
    df = []
    for row in influence:
        # The formula does not depend on the scale, and rescaling keeps s^4 from overflowing.
        squares = np.square(row / (np.abs(row).max(initial=0) or 1))
        if starts is None:
            df.append(_df_from_power_sums(squares.sum(), squares @ squares))
        else:
            df.append(
                _df_from_power_sums(*(np.add.reduceat(s, starts) for s in (squares, squares**2)))
            )
    return np.array(df)


def _df_from_power_sums(sum_squares: Any, sum_fourth_powers: Any) -> Any:
    """Evaluate the formula of `satterthwaite_df` from ``sum(s^2)`` and ``sum(s^4)``."""
    return np.maximum(
        3 * sum_squares**2 / np.where(sum_fourth_powers > 0, sum_fourth_powers, 1) - 2, 1
    )


def joint_df(influence: Floats) -> float:
    """Return the denominator degrees of freedom of the F test that several estimates are zero.

    They are ``max(q (q + 2) / sum(h^2) - q + 1, 1)``, where ``q`` is the rank of `influence` and
    ``h`` is the leverage of each of its columns. This extends Satterthwaite's approximation to
    Hotelling's T-squared. For ``q = 1`` the result is `satterthwaite_df`, which is smaller by 2, so
    that the F test and the t test of one estimate agree.
    """
    whitened = _whitener(influence @ influence.T) @ influence
    if not (q := len(whitened)):
        return 1.0
    if q == 1:
        return float(satterthwaite_df(whitened)[0])
    leverage = np.square(whitened).sum(axis=0)
    return max(q * (q + 2) / float(leverage @ leverage) - q + 1, 1.0)


def joint_df_of_independent(df: Floats) -> float:
    """Return `joint_df` for independent estimates, from the `satterthwaite_df` of each."""
    q = len(df)
    # Solving Satterthwaite's formula for one estimate's sum(h^2) gives 3 / (df + 2).
    return max(q * (q + 2) / float((3 / (df + 2)).sum()) - q + 1, 1.0)


def _whitener(cov: Floats) -> Floats:
    """Return a matrix ``W`` with ``W cov W' = I``, which has as many rows as `cov` has rank."""
    se = np.sqrt(cov.diagonal().clip(0))
    scale = np.where(se > 0, 1, 0) / np.where(se > 0, se, 1)
    # The rank is judged on the correlations, so that the estimates' units do not affect it.
    variances, directions = np.linalg.eigh(cov * scale * scale[:, None])
    kept = variances > _RANK_TOLERANCE
    return (directions[:, kept] / np.sqrt(variances[kept])).T * scale


class Wald(NamedTuple):
    """A Wald test of ``q`` linear restrictions.

    Attributes
    ----------
    statistic
        The statistic ``Q``, in its chi-squared form.
    df
        The numerator degrees of freedom ``q``.
    df_denom
        The denominator degrees of freedom ``d`` of an F test, or infinity for a chi-squared test.
    """

    statistic: float
    df: float
    df_denom: float = np.inf

    @property
    def f(self) -> float:
        """Hotelling's statistic ``Q d / (q (d + q - 1))``, which is compared with ``F(q, d)``."""
        return self.statistic / (self.df * (1 + (self.df - 1) / self.df_denom))

    @property
    def pvalue(self) -> float:
        """The probability of a larger statistic under the null."""
        if np.isinf(self.df_denom):
            return float(special.chdtrc(self.df, self.statistic))
        return float(special.fdtrc(self.df, self.df_denom, self.f))

    def noncentrality(self, power: float, alpha: float) -> float:
        """Return the noncentrality at which this test, at level `alpha`, has the given `power`.

        The noncentrality of a true effect is ``effect' cov^-1 effect``.
        """
        # The noncentral F needs a finite d, and a million is as good as the chi-squared limit.
        q, d = self.df, min(self.df_denom, 1e6)
        critical, upper = stats.f.isf(alpha, q, d), 8.0

        def excess_power(noncentrality: float) -> float:
            return float(stats.ncf.sf(critical, q, d, noncentrality)) - power

        # Double the first guess until it brackets the root.
        while excess_power(upper) < 0:
            upper *= 2
        return float(optimize.brentq(excess_power, 1e-6, upper, rtol=1e-6))


def wald(estimates: Floats, cov: Floats, df_denom: float = np.inf) -> Wald:
    """Return the Wald test that all `estimates` are zero, dropping redundant restrictions."""
    components = _whitener(cov) @ estimates
    return Wald(float(components @ components), len(components), df_denom)


def deviation_df(influence: sparse.csr_matrix, groups: Ints) -> Floats:
    """Return the `satterthwaite_df` of each estimate's deviation from the mean of its group.

    `groups` has a code for each row of `influence`. These are the degrees of freedom that
    `homogeneity_test` needs.
    """
    df = np.empty(len(groups))
    influence = influence / (abs(influence).max() or 1)
    for group in np.unique(groups):
        rows = influence[np.flatnonzero(groups == group)].tocoo()
        mean = np.asarray(rows.mean(axis=0)).ravel()
        deviation, column_mean = rows.data - mean[rows.col], mean[rows.col]
        # Subtracting the mean would make the matrix dense. So start from the sums of an all-zero
        # row, and correct them at the stored entries.
        power_sums = [
            (mean**power).sum()
            + np.bincount(rows.row, deviation**power - column_mean**power, rows.shape[0])
            for power in (2, 4)
        ]
        df[groups == group] = _df_from_power_sums(*power_sums)
    return df


def homogeneity_test(estimates: Floats, cov: Floats, groups: Ints, df: Floats) -> Wald:
    """Test that the estimates within each group are equal, such as the cohorts at an event time.

    A Wald test would invert `cov`, which is imprecise when there are many small cohorts. Instead,
    the t statistic of each of the ``q`` deviations from the group means is converted, through its
    degrees of freedom `df`, to the normal quantile ``z`` with the same p-value. With ``R`` the
    correlation matrix of the deviations and ``k = tr(R^2)``, the statistic ``sum(z^2) q / k`` is
    compared with a chi-squared with ``q^2 / k`` degrees of freedom, which has the same mean and
    variance.
    """
    same = groups[:, None] == groups
    contrasts = sparse.csr_matrix(np.eye(len(groups)) - same / same.sum(axis=1))
    cov = contrasts @ (contrasts @ cov).T
    se = np.sqrt(cov.diagonal())
    t = np.abs(contrasts @ estimates) / se
    # z never exceeds t, except where a tiny p-value underflows and makes it infinite.
    z = np.minimum(critical_value(upper_tail(t, df)), t)
    q, k = len(z), float(np.square(cov / se / se[:, None]).sum())
    return Wald(float(z @ z) * q / k, q * q / k)


def imbens_manski_critical_value(width: float, df: float, alpha: float) -> float:
    """Return Imbens and Manski's (2004) critical value for a partially identified parameter.

    `width` is the distance between the bounds, in standard errors. The result ``c`` solves
    ``P(T > c + width) + P(T > c) = alpha``, for Student's ``T`` with `df` degrees of freedom. It
    falls from the two-sided critical value at zero width toward the one-sided one.
    """
    one_sided, two_sided = critical_value([alpha, alpha / 2], df)

    def excess_size(c: float) -> float:
        return float(upper_tail([c + width, c], df).sum()) - alpha

    if width <= 0 or excess_size(two_sided) >= 0:
        return float(two_sided)
    return float(
        one_sided
        if excess_size(one_sided) <= 0
        else optimize.brentq(excess_size, one_sided, two_sided, xtol=1e-13)
    )


def sup_t_quantile(cov: Floats, alpha: float) -> float:
    """Return the critical value of a uniform (sup-t) confidence band.

    It is the ``1 - alpha`` quantile of the largest ``|t|`` among normal estimates with covariance
    `cov`. It is simulated with 200,000 draws from a fixed seed, so that it is reproducible, and is
    clipped to its two exact bounds: the pointwise critical value and Sidak's.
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
    if alpha < 1e-3:  # Too few draws lie this far in the tail, so use the conservative bound.
        return float(sidak)
    return float(np.clip(np.quantile(np.concatenate(largest), 1 - alpha), pointwise, sidak))

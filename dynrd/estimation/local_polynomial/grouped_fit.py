"""Local polynomial regression with an intercept for each group and slopes that all groups share.

The groups are cohorts in the joint method, and periods when period effects are removed. For
heterogeneity, the polynomial is also interacted with some terms.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dynrd.core.arrays import Array, Bools, Floats, Ints
from dynrd.core.exceptions import NotEstimable
from dynrd.core.skip_reasons import SkipReason
from dynrd.estimation.collinearity import orthonormalize
from dynrd.estimation.local_polynomial.local_fit import (
    Kernel,
    SideSample,
    factor,
    powers_of,
    residual_scale,
)
from dynrd.estimation.local_polynomial.residuals import NeighborResiduals, Neighbors, inflate


@dataclass(frozen=True)
class Groups:
    """The votes on one side of the cutoff, nearest first, divided into groups.

    Attributes
    ----------
    distance
        Each vote's distance from the cutoff.
    weights
        Sampling weights, if any. A vote with a weight of zero takes no part in a fit.
    codes
        Each vote's group, from 0 to ``size - 1``.
    size
        The number of groups.
    kernel
        The kernel of every fit.
    shares
        If given, a fit rescales the weights so that each group has this share of their total.
    """

    distance: Floats
    weights: Floats | None
    codes: Ints
    size: int
    kernel: Kernel
    shares: Floats | None = None

    def totals(self, values: Floats) -> Floats:
        """Sum `values`, which belong to the first ``len(values)`` votes, within each group."""
        if self.size == 1:
            return values.sum(keepdims=True)
        return np.bincount(self.codes[: len(values)], values, self.size).astype(float, copy=False)

    def counts(self, indicator: Floats | None, n: int) -> Floats:
        """Count each group's votes among the first `n`, or only those whose `indicator` is 1."""
        if indicator is None:
            return np.bincount(self.codes[:n], minlength=self.size).astype(float)
        return self.totals(indicator[:n])

    def shares_of(self, selected: Bools) -> Floats:
        """Return the shares of the `selected` groups, and 0 for the others."""
        return np.asarray(self.shares) * selected

    def centered(self, values: Floats, among: Floats | None = None) -> Floats:
        """Subtract each group's unweighted mean, over all votes or those where `among` is 1."""
        sums = self.totals(values if among is None else values * among)
        means = sums / np.maximum(self.counts(among, len(values)), 1)
        return values - self.expand(means, len(values))

    def expand(self, values: Array, n: int) -> Array:
        """Expand `values`, whose last axis runs over groups, to each of the first `n` votes."""
        return values if self.size == 1 else values.take(self.codes[:n], axis=-1, mode="wrap")

    def kernel_weights(self, width: float) -> Floats:
        """Return the kernel weight times the sampling weight of each vote inside `width`."""
        n = self.kernel.inside(self.distance, width)
        weights = self.kernel.shape(self.distance[:n] / width)
        return weights if self.weights is None else weights * self.weights[:n]

    def neighbor_residuals(self, z: Floats, matches: int) -> Floats:
        """Return nearest-neighbor residuals of `z`, with neighbors from each vote's own group.

        `z` is one outcome, or has a row for each of several.
        """
        rows = np.atleast_2d(z)
        residuals = np.zeros(rows.shape)
        for members in self._members:
            if len(members) > 1:
                side = SideSample(self.distance[members], None, self.kernel)
                neighbors = Neighbors(side, matches)
                for found, row in zip(residuals, rows, strict=True):
                    found[members] = NeighborResiduals(row[members], neighbors).whole
        return residuals.reshape(z.shape)

    @cached_property
    def _members(self) -> list[Ints]:
        """The positions of each group's votes that have a positive weight."""
        order = self.codes.argsort(kind="stable")
        order = order if self.weights is None else order[self.weights[order] > 0]
        return np.split(order, np.flatnonzero(np.diff(self.codes[order])) + 1)


def own_slopes(rows: Floats, codes: Ints, shares: Floats) -> Floats:
    """Return interactions that let the slopes on the regressors `rows` differ by group.

    Each group with a positive share gets its own slopes. The interactions are coded so that the
    coefficients on `rows` themselves are the mean of those slopes, weighted by `shares`. The groups
    with no share get that mean.
    """
    if len(groups := np.flatnonzero(shares)) < 2:
        return rows[:0]
    members, ratios = codes == groups[:, None], shares[groups] / shares[groups[0]]
    contrasts = (members - np.outer(ratios, members[0]))[1:]
    return (rows[:, None] * contrasts).reshape(-1, len(codes))


class GroupEffects:
    """Removes group fixed effects from an outcome, controlling for a polynomial in the distance.

    The polynomial has the given `order`, and `width` is a bandwidth beyond all votes. Subtracting
    plain group means would also remove part of the regression function, because groups may lie
    at different distances from the cutoff.
    """

    def __init__(self, groups: Groups, width: float, order: int) -> None:
        self._groups, self._weights = groups, groups.kernel_weights(width)
        self._width, self._order = width, order
        powers = self._powers()
        weighted, totals = powers * self._weights, groups.totals(self._weights)
        self._totals = np.where(totals > 0, totals, 1)
        self._sums = np.array(list(map(groups.totals, weighted)))
        gram = np.array([powers.dot(row) for row in weighted])
        self._inverse = np.linalg.pinv(gram - self._sums / self._totals @ self._sums.T, 1e-12)

    def remove(self, z: Floats) -> Floats:
        """Return `z` minus the estimated intercept of each vote's group."""
        weighted = self._weights * z
        means = self._groups.totals(weighted) / self._totals
        slopes = self._inverse.dot(self._powers().dot(weighted) - self._sums.dot(means))
        return z - self._groups.expand(means - slopes.dot(self._sums) / self._totals, len(z))

    def _powers(self) -> Floats:
        """Compute the regressors, which is quick, while keeping them would take much memory."""
        return powers_of(self._groups.distance / self._width, self._order)[1:]


class GroupedFit:
    """A kernel-weighted regression on group intercepts and powers of ``u = distance / width``.

    Like `LocalFit`, it serves for any outcome. The intercepts are absorbed by subtracting each
    group's weighted mean from every regressor. Any `covariates` must be standardized. They follow
    the powers, and `kept` indicates those that are not collinear. The first `n` votes are inside
    the bandwidth, and `rank` counts the coefficients, including the intercepts.
    """

    def __init__(
        self, groups: Groups, width: float, order: int, covariates: Floats | None = None
    ) -> None:
        self.groups, self.width, self.order = groups, width, order
        weights = groups.kernel_weights(width)
        self.n = n = len(weights)
        totals = groups.totals(weights)
        self._present = totals > 0
        self._totals = np.where(self._present, totals, 1)
        if groups.shares is not None and groups.size > 1:
            rescaled = np.where(self._present, groups.shares * totals.sum(), 1)
            weights *= groups.expand(rescaled / self._totals, n)
            self._totals = rescaled
        self.kernel_weights = weights
        self._regressors = powers_of(groups.distance / width, order)[1:]
        self.kept: Bools = np.zeros(0, dtype=bool)
        self._solve()
        if covariates is not None:
            self.kept = orthonormalize(self.within(covariates) / np.sqrt(weights.sum()), 1e-7)[0]
            self._regressors = np.vstack([self._regressors, covariates[self.kept]])
            self._solve()

    def _solve(self) -> None:
        """Compute the weights of the slopes, or raise `NotEstimable` if there are too few votes."""
        raw, weights = self._regressors[:, : self.n], self.kernel_weights
        self.rank = len(raw) + int(self._present.sum())
        if np.count_nonzero(weights) <= self.rank:
            raise NotEstimable(SkipReason.NO_VARIANCE)
        self._means = self._group_means(raw)
        self._centered = raw - self.groups.expand(self._means, self.n)
        self._slope_weights = self._centered
        if len(raw):
            # The slope is not identified if the distance varies only between groups.
            if not np.abs(self._centered[0]).dot(weights) > 1e-9 * np.abs(raw[0]).dot(weights):
                raise NotEstimable(SkipReason.FEW_VALUES)
            solver, basis = factor(self._centered, weights)
            self._slope_weights = solver.dot(basis)

    def _group_means(self, rows: Floats) -> Floats:
        sums = [self.groups.totals(row[: self.n] * self.kernel_weights) for row in rows]
        return np.array(sums).reshape(len(rows), self.groups.size) / self._totals

    def intercept_weights(self, shares: Floats) -> Floats:
        """Return the weights ``l`` for which ``l @ z`` is ``shares @ intercepts``."""
        own = self.kernel_weights * self.groups.expand(shares / self._totals, self.n)
        return own - self._means.dot(shares).dot(self._slope_weights)

    def power_weights(self, power: int) -> Floats:
        """Return the weights ``l`` for which ``l @ z`` is the coefficient of ``u ** power``."""
        return self._slope_weights[power - 1]

    @property
    def covariate_weights(self) -> Floats:
        """The weights of each kept covariate's coefficient."""
        return self._slope_weights[self.order :]

    def coefficients(self, z: Floats) -> tuple[Floats, Floats]:
        """Return each group's intercept and the shared slopes, for the outcome `z`."""
        z = z[: self.n]
        slopes = self._slope_weights.dot(z)
        means = self.groups.totals(z * self.kernel_weights) / self._totals
        return means - slopes.dot(self._means), slopes

    def change(self, z: Floats, distance: Floats) -> Floats:
        """Return the polynomial fitted to `z` at `distance`, minus its value at the cutoff."""
        return self.coefficients(z)[1] @ powers_of(distance / self.width, self.order)[1:]

    def raw_residuals(self, z: Floats) -> Floats:
        """Return `z` minus its fitted value for every vote, including those with no weight."""
        intercepts, slopes = self.coefficients(z)
        return z - self.groups.expand(intercepts, len(z)) - slopes.dot(self._regressors)

    def residuals_of_rows(self, rows: Floats) -> Floats:
        """Return the `raw_residuals` of each of `rows`."""
        slopes = rows[:, : self.n].dot(self._slope_weights.T)
        intercepts = self._group_means(rows) - slopes.dot(self._means)
        return rows - self.groups.expand(intercepts, rows.shape[1]) - slopes.dot(self._regressors)

    def residual_variance(self) -> Floats:
        """Return the variance of each of the `raw_residuals`, if every outcome has variance 1.

        It is 1, minus twice the leverage, plus the variance of the fitted value. Only in a fit with
        equal weights is that 1 minus the leverage.
        """
        groups = self.groups
        n = len(groups.distance)
        centered = self._regressors - groups.expand(self._means, n)
        of_means = groups.totals(self.kernel_weights**2) / self._totals**2
        with_means = groups.expand(self._group_means(self._slope_weights), n)
        of_slopes = self._slope_weights.dot(self._slope_weights.T).dot(centered)
        variance = np.einsum("ij,ij->j", centered, of_slopes + 2 * with_means)
        variance += 1 + groups.expand(of_means, n)
        variance[: self.n] -= 2 * self.leverage
        return variance

    def within(self, rows: Floats) -> Floats:
        """Partial the regressors out of `rows`, and scale by the square root of the weights."""
        rows = rows[:, : self.n]
        centered = rows - self.groups.expand(self._group_means(rows), self.n)
        residuals = centered - (centered @ self._slope_weights.T) @ self._centered
        return residuals * np.sqrt(self.kernel_weights)

    def residuals(self, z: Floats, kind: str) -> Floats:
        """Return every vote's residual, scaled for the estimator `kind`, "HC0" to "HC3"."""
        weights = self.groups.weights
        n = np.count_nonzero(weights) if kind == "HC1" and weights is not None else len(z)
        return inflate(self.raw_residuals(z), kind, lambda: self._residual_scale, int(n), self.rank)

    @cached_property
    def _residual_scale(self) -> Floats:
        return residual_scale(self.leverage)

    @cached_property
    def leverage(self) -> Floats:
        """The leverage of each vote inside the bandwidth: the diagonal of the hat matrix."""
        own = self.kernel_weights / self.groups.expand(self._totals, self.n)
        return own + np.einsum("ij,ij->j", self._slope_weights, self._centered)


class Terms(NamedTuple):
    """The terms that an effect may vary with. `values` has a row, of unit spread, for each name."""

    names: tuple[str, ...]
    values: Floats

    def of(self, votes: Ints | slice) -> "Terms":
        """Keep the values of some votes."""
        return Terms(self.names, self.values[:, votes])


class InteractedFit(GroupedFit):
    """A `GroupedFit` that adds the regressor ``w * u ** k`` for each term ``w`` and power ``k``.

    The powers run from 0 to `order`, so the coefficient on ``w`` alone is the outcome's slope on
    that term at the cutoff. As in the base class, `kept` and `covariate_weights` refer only to the
    `covariates`. They come last, so a covariate that is also a term is dropped as collinear.
    """

    def __init__(
        self,
        groups: Groups,
        width: float,
        order: int,
        terms: Terms,
        covariates: Floats | None = None,
    ) -> None:
        powers = powers_of(groups.distance / width, order)
        interactions = (terms.values[:, None] * powers).reshape(-1, len(groups.distance))
        self._terms, self._n_interactions = terms, len(interactions)
        regressors = interactions if covariates is None else np.vstack([interactions, covariates])
        super().__init__(groups, width, order, regressors)
        identified, self.kept = np.split(self.kept, [self._n_interactions])
        if not identified.all():
            name = terms.names[int(identified.argmin()) // (order + 1)]
            raise NotEstimable(SkipReason.CONSTANT_TERM.about(name))

    @property
    def covariate_weights(self) -> Floats:
        """The weights of each kept covariate's coefficient."""
        return super().covariate_weights[self._n_interactions :]

    def interaction_weights(self, power: int) -> Floats:
        """Give, for each term ``w``, the weights of the coefficient on ``w * u ** power``."""
        return super().covariate_weights[power : self._n_interactions : self.order + 1]

    def require_residuals(self) -> None:
        """Refuse a fit that passes exactly through a vote, whose noise it then cannot measure."""
        if (exact := self.leverage > 1 - 1e-8).any():
            squares = self.interaction_weights(0) ** 2
            name = self._terms.names[(squares[:, exact].sum(axis=1) / squares.sum(axis=1)).argmax()]
            raise NotEstimable(SkipReason.RARE_TERM.about(name))

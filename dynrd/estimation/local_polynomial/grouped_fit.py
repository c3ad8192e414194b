"""A local fit with an intercept for each group of votes, and one polynomial shared by all."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dynrd.core import skip_reasons
from dynrd.core.arrays import Array, Bools, Floats, Ints
from dynrd.core.exceptions import NotEstimable
from dynrd.estimation.collinearity import orthonormalize
from dynrd.estimation.local_polynomial.local_fit import (
    TOO_FEW_VALUES,
    Kernel,
    LocalFit,
    SideSample,
    factor,
    powers_of,
)
from dynrd.estimation.local_polynomial.neighbors import Neighbors
from dynrd.estimation.local_polynomial.residuals import NeighborResiduals, inflate


@dataclass(frozen=True)
class Groups:
    """Votes on one side of the cutoff, nearest first, each with the code of its group.

    A vote with a weight of zero takes no part in a fit. With `shares`, a fit rescales each
    group's weights to that share of their total.
    """

    distance: Floats
    weights: Floats | None
    codes: Ints
    size: int
    kernel: Kernel
    shares: Floats | None = None

    def totals(self, values: Floats) -> Floats:
        """Add up, by group, a value for each of the nearest votes."""
        if self.size == 1:
            return values.sum(keepdims=True)
        return np.bincount(self.codes[: len(values)], values, self.size).astype(float, copy=False)

    def counts(self, marked: Floats | None, n: int) -> Floats:
        """Count, by group, the nearest `n` votes, or those of them `marked` with a 1."""
        return self.totals(np.ones(n) if marked is None else marked[:n])

    def shares_of(self, some: Bools) -> Floats:
        """Give the shares of `some` groups, and 0 for the others."""
        return np.asarray(self.shares) * some

    def centered(self, values: Floats, among: Floats | None = None) -> Floats:
        """Subtract each group's mean, taken over all votes or those that `among` marks with a 1."""
        sums = self.totals(values if among is None else values * among)
        means = sums / np.maximum(self.counts(among, len(values)), 1)
        return values - self.spread(means, len(values))

    def spread(self, values: Array, n: int) -> Array:
        """Give each of the nearest `n` votes its group's value, along the last axis."""
        return values if self.size == 1 else values.take(self.codes[:n], axis=-1, mode="wrap")

    def kernel_weights(self, width: float) -> Floats:
        """Weigh the votes inside `width`."""
        n = self.kernel.inside(self.distance, width)
        weights = self.kernel.shape(self.distance[:n] / width)
        return weights if self.weights is None else weights * self.weights[:n]

    def neighbor_residuals(self, z: Floats, matches: int) -> Floats:
        """Give each vote's residual from its nearest neighbors in its own group."""
        residuals = np.zeros(len(z))
        for own in self._members:
            if len(own) > 1:
                side = SideSample(self.distance[own], None, self.kernel)
                residuals[own] = NeighborResiduals(z[own], Neighbors(side, matches)).whole
        return residuals

    @cached_property
    def _members(self) -> list[Ints]:
        order = self.codes.argsort(kind="stable")
        order = order if self.weights is None else order[self.weights[order] > 0]
        return np.split(order, np.flatnonzero(np.diff(self.codes[order])) + 1)


def own_slopes(rows: Floats, codes: Ints, shares: Floats) -> Floats:
    """Give regressors that, beside `rows`, give each group with a share its own slopes on them.

    The other groups get the mean of those slopes, weighted by `shares`.
    """
    if len(groups := np.flatnonzero(shares)) < 2:
        return rows[:0]
    members, ratios = codes == groups[:, None], shares[groups] / shares[groups[0]]
    contrasts = (members - np.outer(ratios, members[0]))[1:]
    return (rows[:, None] * contrasts).reshape(-1, len(codes))


class GroupEffects:
    """Removes the groups' intercepts around the polynomial of `fit`, and leaves that polynomial.

    Groups may lie at different distances, so their plain means would hold part of the curve.
    """

    def __init__(self, groups: Groups, fit: LocalFit, order: int) -> None:
        self._groups, self._weights = groups, fit.kernel_weights
        self._powers = fit.powers[1 : order + 1]
        weighted, totals = self._powers * self._weights, groups.totals(self._weights)
        self._totals = np.where(totals > 0, totals, 1)
        self._sums = np.array(list(map(groups.totals, weighted)))
        gram = np.array([self._powers @ row for row in weighted])
        self._inverse = np.linalg.pinv(gram - self._sums / self._totals @ self._sums.T, 1e-12)

    def remove(self, z: Floats) -> Floats:
        """Give `z` less its group's intercept."""
        weighted = self._weights * z
        means = self._groups.totals(weighted) / self._totals
        slopes = self._inverse @ (self._powers @ weighted - self._sums @ means)
        return z - self._groups.spread(means - slopes @ self._sums / self._totals, len(z))


class GroupedFit:
    """A kernel-weighted regression on powers of ``u = distance / width``, for any outcome.

    The intercepts are absorbed: every regressor is taken less its group's weighted mean. Any
    `covariates`, of unit spread, follow the powers, and `kept` marks those that are not collinear.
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
            weights *= groups.spread(rescaled / self._totals, n)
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
        raw, weights = self._regressors[:, : self.n], self.kernel_weights
        self.rank = len(raw) + int(self._present.sum())
        if np.count_nonzero(weights) <= self.rank:
            raise NotEstimable(skip_reasons.NO_VARIANCE)
        self._means = self._group_means(raw)
        self._centered = raw - self.groups.spread(self._means, self.n)
        self._slopes = self._centered
        if len(raw):
            if not np.abs(self._centered[0]) @ weights > 1e-9 * (np.abs(raw[0]) @ weights):
                raise NotEstimable(TOO_FEW_VALUES)
            solver, basis = factor(self._centered, weights)
            self._slopes = solver @ basis

    def _group_means(self, rows: Floats) -> Floats:
        sums = [self.groups.totals(row[: self.n] * self.kernel_weights) for row in rows]
        return np.array(sums).reshape(len(rows), self.groups.size) / self._totals

    def intercept_weights(self, shares: Floats) -> Floats:
        """Give the weights ``l`` for which ``l @ z`` is the sum of `shares` times intercepts."""
        own = self.kernel_weights * self.groups.spread(shares / self._totals, self.n)
        return own - (self._means @ shares) @ self._slopes

    def power_weights(self, power: int) -> Floats:
        """Give the weights of the coefficient of ``u ** power``."""
        return self._slopes[power - 1]

    @property
    def covariate_weights(self) -> Floats:
        """The weights of each kept covariate's coefficient."""
        return self._slopes[self.order :]

    def coefficients(self, z: Floats) -> tuple[Floats, Floats]:
        """Give each group's intercept, and the shared slopes."""
        z = z[: self.n]
        slopes, means = self._slopes @ z, self.groups.totals(z * self.kernel_weights) / self._totals
        return means - slopes @ self._means, slopes

    def change(self, z: Floats, distance: Floats) -> Floats:
        """Give the rise of the shared polynomial from the cutoff to `distance`."""
        return self.coefficients(z)[1] @ powers_of(distance / self.width, self.order)[1:]

    def unexplained(self, z: Floats) -> Floats:
        """Give `z` less its fitted value, for every vote, even one that takes no part."""
        intercepts, slopes = self.coefficients(z)
        return z - self.groups.spread(intercepts, len(z)) - slopes @ self._regressors

    def within(self, rows: Floats) -> Floats:
        """Give the residuals of each of `rows` inside the window, times the root of the weights."""
        residuals = np.array([self.unexplained(row)[: self.n] for row in rows])
        return residuals * np.sqrt(self.kernel_weights)

    def residuals(self, z: Floats, kind: str) -> Floats:
        """Give every vote's residual, inflated for the variance estimator `kind`."""
        weights = self.groups.weights
        n = np.count_nonzero(weights) if kind == "HC1" and weights is not None else len(z)
        return inflate(self.unexplained(z), kind, lambda: self.leverage, int(n), self.rank)

    @cached_property
    def leverage(self) -> Floats:
        """The diagonal of the hat matrix."""
        own = self.kernel_weights / self.groups.spread(self._totals, self.n)
        return own + np.einsum("ij,ij->j", self._slopes, self._centered)

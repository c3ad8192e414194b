"""Means at the cutoff for the joint method, on one side, with their influence functions.

Each mean comes from a local regression of ``y`` on an intercept for every cohort and one shared
polynomial in ``x``, the distance from the cutoff. The estimate is the average intercept. Let ``l``
be its weights in the fit of order ``p`` at bandwidth ``h``, let ``c`` be the weights of the
coefficient of ``x ** (p + 1)`` in the fit of order ``q`` at bandwidth ``b``, and let ``e`` be the
residuals. The robust bias correction of Calonico, Cattaneo and Titiunik (2014) is then::

    l_bc      = l - (l @ x ** (p + 1)) * c
    mean      = l_bc @ y
    influence = l_bc * e

Every `Estimates` here has two rows: row 0 is the conventional estimate, from ``l``, and row 1 is
the bias-corrected one. A mask is a 0/1 array with an entry for each vote.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple, cast

import numpy as np

from dynrd.core.arrays import Bools, Floats
from dynrd.core.options import FitOptions
from dynrd.estimation.local_polynomial.grouped_fit import GroupedFit, Groups, own_slopes
from dynrd.inference import Estimates

VOTES_PER_COEFFICIENT = 5
"""The fewest comparison votes for each coefficient that a regression on them should have."""

FEW_RESIDUALS = 5
"""With fewer residual degrees of freedom, a regression's residuals can all be tiny by chance."""

MAX_SHARE_EXTRAPOLATED = 0.25
"""The share of votes, beyond chance, that may lie outside the comparison group's range."""


class Conditions(NamedTuple):
    """The variables conditional on which the comparison group is assumed to be comparable.

    `covariates` has a row for each of the user's covariates in ``conditional_on``. `indicators` are
    the rows that dynrd adds itself: those of `Study.indicators`, and any interactions, which may
    come as blocks of rows. Every row has an entry for each vote.
    """

    covariates: Floats
    indicators: Sequence[Floats]


class LocalRegression:
    """The main fit, at bandwidth `h`, and the bias fit, at `b`, on the votes of `groups`.

    `main` is the main fit. `full` is the bias fit with the rows of `conditions` as further
    regressors. It supplies their slopes, called ``gamma``, and the bias-corrected residuals.
    """

    def __init__(
        self, groups: Groups, h: float, b: float, options: FitOptions, conditions: Floats | None
    ) -> None:
        self._groups, self._options = groups, options
        self.main = GroupedFit(groups, h, options.p)
        self._bias = self.full = GroupedFit(groups, b, options.q)
        if conditions is not None:
            self.full = GroupedFit(groups, b, options.q, conditions)

    @cached_property
    def average(self) -> Floats:
        """The weights ``l`` and ``l_bc`` of the average of the cohorts' intercepts."""
        return self.weights(cast(Floats, self._groups.shares))

    def weights(self, shares: Floats) -> Floats:
        """Return ``l`` and ``l_bc`` for the sum of the cohorts' intercepts weighted by `shares`."""
        main, bias, power = self.main, self._bias, self._options.p + 1
        weights = np.zeros((2, len(self._groups.distance)))
        weights[:, : main.n] = conventional = main.intercept_weights(shares)
        if bias.order >= power:
            leading = conventional @ (self._groups.distance[: main.n] / bias.width) ** power
            weights[1, : bias.n] -= leading * bias.power_weights(power)
        return weights

    def estimates(self, weights: Floats, z: Floats) -> Estimates:
        """Return the estimates ``weights @ z`` with their influence functions."""
        return Estimates(weights @ z, weights * self.residuals(z))

    def residuals(self, z: Floats) -> Floats:
        """Return two rows of residuals of `z`: those for ``l``, and those for ``l_bc``."""
        kind = self._options.residual_kind
        if kind == "nn":
            return np.tile(self._groups.neighbor_residuals(z, self._options.matches), (2, 1))
        return np.array([fit.residuals(z, kind) for fit in (self.main, self.full)])

    def unscaled_residuals(self, rows: Floats) -> list[tuple[Floats, Floats]]:
        """Return the residuals of `rows` before any scaling: those for ``l``, then for ``l_bc``.

        Each comes with the variance that a residual has if every outcome has variance 1.
        """
        if self._options.residual_kind == "nn":
            found = self._groups.neighbor_residuals(rows, self._options.matches)
            return 2 * [(found, np.ones(rows.shape[1]))]
        fits = self.main, self.full
        return [(fit.residuals_of_rows(rows), fit.residual_variance()) for fit in fits]


class CutoffMeans:
    """An estimator of means at the cutoff on one side, from the votes within `h` or `b`.

    `max_df` is the limit on the degrees of freedom that `contrast` sets. `flags` records, for the
    diagnostics, where the comparison group fell short:

    - "no-overlap": its covariates do not overlap with those of the votes that it predicts.
    - "enlarged-comparison": it was too small in some cohort, so other votes were added to it.
    - "local-constant": it was too small for a polynomial, so a local constant was fitted.
    - "few-residuals": its regression has under `FEW_RESIDUALS` residual degrees of freedom.
    """

    def __init__(
        self, groups: Groups, h: float, b: float, options: FitOptions, conditions: Conditions | None
    ) -> None:
        self.groups, self._widths, self._options = groups, (h, b), options
        self._covariates = np.empty((0, 0)) if conditions is None else conditions.covariates
        self._regressors = self._covariates if len(self._covariates) else None
        if conditions is not None and conditions.indicators:
            self._regressors = np.vstack([self._covariates, *conditions.indicators])
        self.flags: set[str] = set()
        self.max_df = np.inf
        self._comparisons: dict[bytes, LocalRegression] = {}

    @cached_property
    def everyone(self) -> LocalRegression:
        """The local regression on all of the side's votes."""
        return LocalRegression(self.groups, *self._widths, self._options, None)

    def with_cohort_slopes(self, mask: Floats | None) -> "CutoffMeans":
        """Return an estimator in which the covariates' slopes ``gamma`` differ by cohort.

        A cohort gets its own slopes if it has enough votes in the comparison group `mask`. If there
        is no covariate, or fewer than two cohorts qualify, this returns ``self``.
        """
        groups, covariates = self.groups, self._covariates
        if mask is None or not len(covariates) or groups.size == 1:
            return self
        counts = groups.counts(mask, groups.kernel.inside(groups.distance, self._widths[1]))
        shares = groups.shares_of(counts >= 2 * VOTES_PER_COEFFICIENT * len(covariates))
        if not len(interactions := own_slopes(covariates, groups.codes, shares)):
            return self
        # No row is passed as a covariate, because their overlap has been checked already.
        conditions = Conditions(covariates[:0], [cast(Floats, self._regressors), interactions])
        return CutoffMeans(groups, *self._widths, self._options, conditions)

    def among(self, mask: Floats) -> LocalRegression:
        """Return the local regression on the votes in `mask`, without the conditions."""
        return LocalRegression(self._within(mask), *self._widths, self._options, None)

    def comparison_regression(self, mask: Floats) -> LocalRegression:
        """Return the local regression on the votes in `mask`, with the conditions as regressors."""
        if (key := mask.tobytes()) not in self._comparisons:
            self._comparisons[key] = LocalRegression(
                self._within(mask), *self._widths, self._options, self._regressors
            )
        return self._comparisons[key]

    def sparse_comparison_regression(self, mask: Floats, needed: Floats) -> LocalRegression:
        """Return `comparison_regression` for a comparison group `mask` that may be very small.

        `needed` indicates the votes whose values are to be imputed. A cohort that has such votes
        but too few in `mask` uses all of its other votes as the comparison group. If the group is
        still too small for a polynomial, a local constant is fitted.
        """
        groups, options, n = self.groups, self._options, self.everyone.main.n
        few = groups.counts(mask, n) < options.joint_min_obs
        few &= groups.totals(needed) > 0
        if few.any():
            self.flags.add("enlarged-comparison")
        mask = np.where(groups.expand(few, len(mask)), 1 - needed, mask)
        if mask[:n].sum() < VOTES_PER_COEFFICIENT * (options.q + 1):
            options = replace(options, p=0, q=0)
            self.flags.add("local-constant")
        return LocalRegression(self._within(mask), *self._widths, options, self._regressors)

    def mean(self, values: Floats) -> Estimates:
        """Estimate the mean of `values` at the cutoff, averaged over cohorts."""
        return self.everyone.estimates(self.everyone.average, values)

    def imputed(
        self,
        base: Floats,
        values: Floats,
        comparison: LocalRegression,
        over: LocalRegression,
        factor: Floats | None = None,
    ) -> Estimates:
        """Estimate the mean at the cutoff of ``base + factor * prediction``.

        The mean is over the votes of the regression `over`, and `factor` is 1 by default. A vote's
        prediction is the mean of `values` at the cutoff in its own cohort's `comparison` group,
        plus ``gamma`` times the difference between its conditions and that group's.

        The influence function has three terms: the sampling error of the mean over the votes, that
        of the comparison group's intercepts, and that of ``gamma``.
        """
        l_over = over.average
        l_target, l_comparison, through_slopes = self._prediction(comparison, over, factor)
        fit = comparison.full
        if fit.kept.any():
            explained = self.explained_by_conditions(values, comparison)
            base = base + (explained if factor is None else factor * explained)
            values = values - explained
        completed = base  # Without a factor, the cohorts' intercepts absorb the prediction.
        if factor is not None:
            intercepts = comparison.main.coefficients(values)[0]
            completed = base + factor * self.groups.expand(intercepts, len(base))
        residuals = comparison.residuals(values)
        influence = l_over * over.residuals(completed) + l_comparison * residuals
        if through_slopes is not None:
            influence[:, : fit.n] += through_slopes * residuals[1, : fit.n]
        if np.count_nonzero(fit.kernel_weights) - fit.rank < FEW_RESIDUALS:
            self.flags.add("few-residuals")
        if len(self._covariates) and not _has_overlap(fit, self._covariates, l_target[0] != 0):
            self.flags.add("no-overlap")
        return Estimates(l_over @ base + l_comparison @ values, influence)

    def prediction_weights(
        self, comparison: LocalRegression, over: LocalRegression, factor: Floats | None = None
    ) -> Floats:
        """Return the weights that the estimate of `imputed` puts on its `values`."""
        _, weights, through_slopes = self._prediction(comparison, over, factor)
        if through_slopes is None:
            return weights
        weights = weights.copy()
        weights[:, : comparison.full.n] += through_slopes
        return weights

    def _prediction(
        self, comparison: LocalRegression, over: LocalRegression, factor: Floats | None
    ) -> tuple[Floats, Floats, Floats | None]:
        """Return three sets of weights for `imputed`.

        They are those of the predictions within the mean, those of the comparison group's
        intercepts, and those that run through ``gamma``, which are None without conditions.
        """
        if factor is None:
            l_target = over.average
            l_comparison = comparison.average
        else:
            l_target = over.average * factor
            shares = [self.groups.totals(row) for row in l_target]
            l_comparison = np.array([comparison.weights(shares[i])[i] for i in (0, 1)])
        fit = comparison.full
        if not fit.kept.any():
            return l_target, l_comparison, None
        differences = (l_target - l_comparison) @ cast(Floats, self._regressors)[fit.kept].T
        return l_target, l_comparison, differences @ fit.covariate_weights

    def explained_by_conditions(self, values: Floats, comparison: LocalRegression) -> Floats:
        """Return ``gamma @ conditions`` for each vote, with ``gamma`` from the `comparison` fit."""
        if not (fit := comparison.full).kept.any():
            return np.zeros(len(values))
        return (fit.covariate_weights @ values[: fit.n]) @ cast(Floats, self._regressors)[fit.kept]

    def contrast(self, values: Floats, mask: Floats) -> Estimates:
        """Estimate the others' mean of `values` as predicted from `mask`, minus their actual mean.

        The others are the votes outside `mask`. This also sets `max_df` to ``sum(w ** 2) ** 2 /
        sum(w ** 4)``, the Satterthwaite degrees of freedom of the contrast's weights ``w`` if all
        votes had the same variance.
        """
        comparison, others = self.comparison_regression(mask), self.among(1 - mask)
        squares = (comparison.average[1] - others.average[1]) ** 2
        self.max_df = float(squares.sum() ** 2 / (squares @ squares))
        return self.imputed(-values, values, comparison, others)

    def _within(self, mask: Floats) -> Groups:
        """Return the side's votes with zero weight on those outside `mask`."""
        weights = self.groups.weights
        return replace(self.groups, weights=mask if weights is None else weights * mask)


def _has_overlap(fit: GroupedFit, conditions: Floats, needed: Bools) -> bool:
    """Check that the comparison group of `fit` covers the `conditions` of the votes it predicts.

    Those are the votes that are `needed` and have no weight in `fit`.
    """
    comparison, kept = np.flatnonzero(fit.kernel_weights), fit.kept[: len(conditions)]
    others = needed & (cast(Floats, fit.groups.weights) == 0)
    if not others.any():
        return True
    # A covariate that is collinear in the comparison group has no slope. That is harmless only if
    # the same linear relation holds among the other votes.
    if any(np.abs(fit.raw_residuals(row)[others]).max() > 1e-4 for row in conditions[~kept]):
        return False
    seen, wanted = conditions[kept][:, comparison], conditions[kept][:, others]
    outside = (wanted < seen.min(axis=1, keepdims=True)) | (
        wanted > seen.max(axis=1, keepdims=True)
    )
    # By chance, a new draw is outside the range of n others with probability 2 / (n + 1). Two more
    # votes are allowed so that a small sample does not raise a false alarm.
    allowed = (MAX_SHARE_EXTRAPOLATED + 2 / (len(comparison) + 1)) * others.sum() + 2
    return bool((outside.sum(axis=1) <= allowed).all())

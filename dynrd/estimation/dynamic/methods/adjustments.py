"""Two adjustments that dynrd adds to the paper's estimator: period effects and covariates."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple, cast

import numpy as np

from dynrd.core.arrays import Bools, Floats, Ints
from dynrd.core.exceptions import NotEstimable
from dynrd.core.skip_reasons import SkipReason
from dynrd.estimation.collinearity import orthonormalize
from dynrd.estimation.dynamic.cohorts import renumber
from dynrd.estimation.local_polynomial.grouped_fit import GroupedFit
from dynrd.estimation.local_polynomial.local_fit import LocalFit


class PeriodDesign:
    """The regressions that remove calendar-period effects from the variables of one sample.

    Plain period means would absorb part of the treatment effect wherever a period has more votes on
    one side. So the effects come from a regression that also has the treated indicator and a slope
    in the running variable on each side. For the same reason, each of the `indicators` (see
    `Study.indicators`) enters with a coefficient on each side and an interaction with the running
    variable.

    Each cohort gets its own regression. In a pooled one, differences between the cohorts' treatment
    effects would leak into the period effects. So a period that two cohorts share counts as two:
    `period` numbers each vote's pair of cohort and period, and `cohort_of_period` gives its cohort.
    """

    def __init__(
        self,
        period: Ints,
        cohort: Ints,
        treated: Bools,
        distance: Floats,
        weights: Floats | None,
        indicators: Sequence[Floats],
    ) -> None:
        n_codes = period.max() + 1
        self.period, pairs = renumber(cohort * n_codes + period)
        self.cohort = cohort
        self.cohort_of_period = pairs // n_codes
        self.members = {int(cohort[0]): np.arange(len(cohort))}
        if self.cohort_of_period[0] != self.cohort_of_period[-1]:
            # The smallest integer type lets NumPy use a radix sort.
            order = cohort.astype(np.min_scalar_type(cohort.max())).argsort(kind="stable")
            by_cohort = np.split(order, np.bincount(cohort).cumsum()[:-1])
            self.members = {code: own for code, own in enumerate(by_cohort) if len(own)}
        slope = distance.copy()
        for own in self.members.values():
            slope[own] /= distance[own].max() or 1
        terms = treated, ~treated, np.where(treated, slope, -slope)
        of_indicators = [indicator * part for indicator in indicators for part in terms]
        self.controls = np.array([treated, slope * treated, slope * ~treated, *of_indicators])
        self._weights = np.ones(len(period)) if weights is None else weights
        self._fits: dict[bytes | None, PeriodFit] = {}

    def fit(self, among: Floats | None) -> "PeriodFit":
        """Return the regressions on the votes where `among` is 1, or on all votes if it is None."""
        key = None if among is None else among.tobytes()
        if key not in self._fits:
            weights = self._weights if among is None else self._weights * among
            self._fits[key] = PeriodFit(self, weights)
        return self._fits[key]

    def remove(self, values: Floats, among: Floats | None) -> Floats:
        """Return `PeriodFit.remove` of `values`, for a sample that consists of one cohort."""
        fit = self.fit(among)
        if fit.hidden:
            raise NotEstimable(SkipReason.HIDDEN_JUMP)
        return fit.remove(values)


class PeriodFit:
    """The regressions of `PeriodDesign` with given `weights`, which serve for any variable.

    The controls' coefficients come from the within-period regression (Frisch-Waugh-Lovell). A
    period's effect is its mean of the variable minus its mean of the controls' fitted part. The
    effects are centered, so that removing them leaves each cohort's mean as it is.

    `hidden` lists the cohorts in which the period effects would absorb the treatment effect. If
    no cohort has two periods, the fit `is_empty`, and offers only `remove`.
    """

    def __init__(self, design: PeriodDesign, weights: Floats) -> None:
        self._period = design.period
        self._cohort = design.cohort
        self._cohort_of_period = design.cohort_of_period
        self._controls = design.controls
        self.hidden: list[int] = []
        totals = np.bincount(design.period, weights)
        present = totals > 0
        has_effects = np.bincount(design.cohort_of_period, present) > 1
        self._has_effect = present & has_effects[design.cohort_of_period]
        self.is_empty = not has_effects.any()
        if self.is_empty:
            return
        cohort_totals = np.bincount(design.cohort_of_period, totals)
        cohort_totals[cohort_totals == 0] = 1
        self._period_shares = totals / cohort_totals[design.cohort_of_period]
        self._vote_shares = weights / np.where(present, totals, 1)[design.period]
        self._control_means = np.array(list(map(self._period_means, design.controls)))
        root_weights = np.sqrt(weights / cohort_totals[design.cohort])
        within = design.controls - self._control_means.take(design.period, axis=1)
        within *= root_weights
        self._solver = np.zeros_like(within)
        for cohort in has_effects.nonzero()[0].tolist():
            own = design.members[cohort]
            rows = within.take(own, axis=1)
            # The first control is the treated indicator. It may vary, but not within any period.
            if np.linalg.norm(rows[0]) < 1e-10 < np.ptp(design.controls[0, own[weights[own] > 0]]):
                self.hidden.append(cohort)
            else:
                for row, found in zip(self._solver, _pseudoinverse(rows), strict=True):
                    row[own] = found
        self._solver *= root_weights

    def remove(self, values: Floats) -> Floats:
        """Return `values`, which are one variable or a row for each, minus their period effects."""
        if self.is_empty or not len(values):
            return values
        if values.ndim > 1:
            return np.array(list(map(self.remove, values)))
        effects, _ = self._coefficients(values)
        effects -= self._cohort_sums(effects * self._period_shares)
        return values - (effects * self._has_effect)[self._period]

    def residuals(self, values: Floats) -> Floats:
        """Return the regression's residuals of `values`."""
        effects, slopes = self._coefficients(values)
        fitted = np.einsum("ij,ij->j", slopes.take(self._cohort, axis=1), self._controls)
        return values - effects[self._period] - fitted

    def true_weights(self, weights: Floats) -> Floats:
        """Return the weights ``w`` for which ``w @ y`` is ``weights @ remove(y)``.

        These are the steps of `remove`, transposed and in reverse.
        """
        sums = np.bincount(self._period, weights) * self._has_effect
        sums -= self._cohort_sums(sums) * self._period_shares
        found = weights - self._vote_shares * sums[self._period]
        for solver, means in zip(self._solver, self._control_means, strict=True):
            found += solver * np.bincount(self._cohort_of_period, means * sums)[self._cohort]
        return found

    @cached_property
    def variance_left(self) -> Floats:
        """One minus each vote's leverage on the centered effect of its period."""
        return 1 - self._vote_shares * (1 - self._period_shares[self._period])

    def _coefficients(self, values: Floats) -> tuple[Floats, Floats]:
        """Return the periods' intercepts, and each control's slope in each cohort."""
        means = self._period_means(values)
        centered = values - means[self._period]
        slopes = np.array([np.bincount(self._cohort, row * centered) for row in self._solver])
        fitted = slopes.take(self._cohort_of_period, axis=1) * self._control_means
        return means - fitted.sum(axis=0), slopes.astype(float, copy=False)

    def _period_means(self, values: Floats) -> Floats:
        return np.bincount(self._period, self._vote_shares * values).astype(float, copy=False)

    def _cohort_sums(self, by_period: Floats) -> Floats:
        """Return, for each period, the sum of `by_period` over the periods of its cohort."""
        sums = np.bincount(self._cohort_of_period, by_period).astype(float, copy=False)
        return sums[self._cohort_of_period]


def _pseudoinverse(rows: Floats) -> Floats:
    """Return the pseudoinverse of ``rows.T``, by the faster normal equations where that is safe."""
    variances, directions = np.linalg.eigh(rows @ rows.T)
    if variances[0] > 1e-5 * variances[-1]:
        return np.asarray((directions / variances) @ directions.T @ rows, dtype=np.float64)
    return cast(Floats, np.linalg.pinv(rows.T, 1e-10))


class CovariateFit(NamedTuple):
    """The covariates' `slopes`, with a mask of those that are `kept` for not being collinear.

    Net of the polynomials, and multiplied by `root_weights`, the roots of the regression's weights,
    the kept covariates are ``triangle @ basis``. The rows of `basis` are orthonormal, and have a
    column for each vote inside the bandwidth, with the untreated side first.
    """

    slopes: Floats
    kept: Bools
    triangle: Floats
    basis: Floats
    root_weights: Floats

    def orthonormalized(self, covariates: Floats) -> Floats:
        """Return the combinations of the `covariates` that correspond to `basis`.

        They give the same fit. The covariance of their slopes stays accurate when the covariates
        are nearly collinear, as the powers of one variable are.
        """
        return np.asarray(np.linalg.inv(self.triangle) @ covariates[self.kept], dtype=np.float64)

    @property
    def slope_weights(self) -> Floats:
        """The weights ``G`` for which ``G @ outcome`` are the `orthonormalized` slopes."""
        return self.basis * self.root_weights


def covariate_slopes(
    fits: Sequence[LocalFit | GroupedFit],
    outcomes: Sequence[Floats],
    covariates: Sequence[Floats],
    originals: Sequence[Floats] | None = None,
) -> CovariateFit:
    """Estimate the covariates' slopes.

    The outcome is regressed on the covariates, with slopes common to both sides, and on each side's
    polynomial, as in Calonico, Cattaneo, Farrell and Titiunik (2019). Each argument has an entry
    for each side. The covariates must be standardized, because the tolerance for collinearity is
    absolute. A collinear covariate gets a slope of 0.

    If period effects were removed, `originals` are the first covariates as they were before. One
    that is collinear there is dropped too. Otherwise a dummy with no vote inside the bandwidth
    would vary only by its tiny period effects, and get a huge slope.
    """
    terms = [
        fit.within(np.vstack([outcome, side]))
        for fit, outcome, side in zip(fits, outcomes, covariates, strict=True)
    ]
    weights = np.concatenate([fit.kernel_weights for fit in fits])
    total = weights.sum()
    within = np.hstack(terms) / np.sqrt(total)
    if originals is not None:
        before = np.hstack([fit.within(side) for fit, side in zip(fits, originals, strict=True)])
        varies = orthonormalize(before / np.sqrt(total), 1e-7)[0]
        within[1 : 1 + len(varies)][~varies] = 0
    kept, basis = orthonormalize(within[1:], 1e-7)
    explained = basis @ within[0]
    # With nothing left over, as when the outcome is itself a covariate, the estimate and its
    # standard error would both be rounding noise.
    if np.linalg.norm(within[0] - explained @ basis) < 1e-6 * np.linalg.norm(within[0]):
        raise NotEstimable(SkipReason.EXPLAINED)
    slopes = np.zeros(len(kept))
    triangle = within[1:][kept] @ basis.T
    slopes[kept] = np.linalg.solve(triangle.T, explained)
    return CovariateFit(slopes, kept, triangle, basis, np.sqrt(weights / total))

"""Two adjustments that dynrd adds to the paper's estimator: period effects and covariates."""

from collections.abc import Callable, Sequence

import numpy as np

from dynrd.core.arrays import Bools, Floats, Ints
from dynrd.core.exceptions import NotEstimable
from dynrd.estimation.collinearity import orthonormalize
from dynrd.estimation.local_polynomial.grouped_fit import GroupedFit
from dynrd.estimation.local_polynomial.local_fit import LocalFit

EXPLAINED = "the covariates explain the outcome exactly"
"""The reason for skipping a cell whose outcome is a linear function of the covariates."""


class PeriodEffects:
    """A callable that removes calendar-period effects from a variable, within one cell.

    Plain period means would absorb part of the treatment effect wherever a period has more votes on
    one side. So the effects come from a regression that also has the treated indicator and a slope
    in the running variable on each side. For the same reason, each of the `indicators` (see
    `Study.indicators`) enters with a coefficient on each side and an interaction with the running
    variable.
    """

    def __init__(
        self,
        period: Ints,
        treated: Bools,
        distance: Floats,
        weights: Floats | None,
        indicators: Sequence[Floats],
    ) -> None:
        periods, self._period = np.unique(period, return_inverse=True)
        self.n_periods = len(periods)
        self._weights = np.ones(len(period)) if weights is None else weights
        slope = distance / (distance.max(initial=0) or 1)
        terms = treated, ~treated, np.where(treated, slope, -slope)
        of_indicators = [indicator * part for indicator in indicators for part in terms]
        self._controls = np.array([treated, slope * treated, slope * ~treated, *of_indicators])
        self._fits: dict[bytes | None, Callable[[Floats], Floats]] = {}

    def __call__(self, values: Floats, among: Floats | None) -> Floats:
        """Return `values`, which are one variable or a row for each, minus their period effects.

        The effects are estimated on the votes where `among` is 1, or on all votes if it is None.
        """
        if (key := None if among is None else among.tobytes()) not in self._fits:
            self._fits[key] = self._fit(self._weights if among is None else self._weights * among)
        return self._fits[key](values)

    def _fit(self, weights: Floats) -> Callable[[Floats], Floats]:
        """Return a function that removes period effects, estimated with `weights`, from any values.

        The controls' coefficients come from the within-period regression (Frisch-Waugh-Lovell). A
        period's effect is its mean of the values minus its mean of the controls' fitted part.
        """
        period, totals = self._period, np.bincount(self._period, weights, self.n_periods)
        if np.count_nonzero(totals) < 2:
            return lambda values: values
        present, shares = totals > 0, totals / totals.sum()
        period_weights = weights / np.where(present, totals, 1)[period]
        root_weights = np.sqrt(weights / weights.sum())
        controls = np.array([np.bincount(period, period_weights * row) for row in self._controls])
        within = (self._controls - controls[:, period]) * root_weights
        # The first control is the treated indicator. If it varies, but not within any period, the
        # period effects would absorb the treatment effect.
        if np.linalg.norm(within[0]) < 1e-10 < np.ptp(self._controls[0, weights > 0]):
            raise NotEstimable("no period has votes on both sides, so time effects hide the jump")
        solver = np.linalg.pinv(within.T, 1e-10) * root_weights

        def remove(values: Floats) -> Floats:
            rows = np.atleast_2d(values)
            means = np.array([np.bincount(period, row) for row in period_weights * rows])
            effects = means - (rows - means[:, period]) @ solver.T @ controls
            # The effects are centered, so that removing them leaves the overall mean as it is.
            effects = (effects - effects @ shares[:, None]) * present
            return values - effects[:, period].reshape(values.shape)

        return remove


def covariate_slopes(
    fits: Sequence[LocalFit | GroupedFit], outcomes: Sequence[Floats], covariates: Sequence[Floats]
) -> tuple[Floats, Bools]:
    """Return the covariates' slopes, and a mask of the covariates that are not collinear.

    The outcome is regressed on the covariates, with slopes common to both sides, and on each side's
    polynomial, as in Calonico, Cattaneo, Farrell and Titiunik (2019). Each argument has an entry
    for each side. The covariates must be standardized, because the tolerance for collinearity is
    absolute. A collinear covariate gets a slope of 0.
    """
    terms, total = [], 0.0
    for fit, outcome, side in zip(fits, outcomes, covariates, strict=True):
        terms.append(fit.within(np.vstack([outcome, side])))
        total += fit.kernel_weights.sum()
    within = np.hstack(terms) / np.sqrt(total)
    kept, basis = orthonormalize(within[1:], 1e-7)
    explained = basis @ within[0]
    # With nothing left over, as when the outcome is itself a covariate, the estimate and its
    # standard error would both be rounding noise.
    if np.linalg.norm(within[0] - explained @ basis) < 1e-6 * np.linalg.norm(within[0]):
        raise NotEstimable(EXPLAINED)
    slopes = np.zeros(len(kept))
    slopes[kept] = np.linalg.solve(basis @ within[1:][kept].T, explained)
    return slopes, kept

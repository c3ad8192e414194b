"""Two adjustments that the paper does not make: period effects and covariates."""

from collections.abc import Sequence

import numpy as np

from dynrd.core.arrays import Bools, Floats, Ints
from dynrd.core.exceptions import NotEstimable
from dynrd.smoothing.collinearity import orthonormalize
from dynrd.smoothing.grouped import GroupedFit
from dynrd.smoothing.localpoly import LocalFit

EXPLAINED = "the covariates explain the outcome exactly"


class PeriodEffects:
    """Removes period effects within one cell.

    They come from a regression that also has the treated indicator and a slope on each side.
    Plain period means would hold part of the treatment effect.
    """

    def __init__(
        self, period: Ints, treated: Bools, distance: Floats, weights: Floats | None
    ) -> None:
        periods, self._period = np.unique(period, return_inverse=True)
        self.n_periods = len(periods)
        self._weights = np.ones(len(period)) if weights is None else weights
        slope = distance / (distance.max() or 1)
        self._controls = np.array([treated, slope * treated, slope * ~treated])

    def __call__(self, values: Floats, among: Floats | None) -> Floats:
        """Subtract the effects, fitted on all votes or on those that `among` marks with a 1."""
        weights = self._weights if among is None else self._weights * among
        totals = np.bincount(self._period, weights, self.n_periods)
        if np.count_nonzero(totals) < 2:
            return values
        stacked = np.vstack([values, self._controls])
        sums = np.array([np.bincount(self._period, weights * row) for row in stacked])
        means = sums / np.where(totals > 0, totals, 1)
        root = np.sqrt(weights / weights.sum())
        within = (stacked - means[:, self._period]) * root
        if np.linalg.norm(within[1]) < 1e-10 < np.ptp(self._controls[0, weights > 0]):
            raise NotEstimable("no period has votes on both sides, so time effects hide the jump")
        slopes = np.linalg.lstsq(within[1:].T, within[0], rcond=1e-10)[0]
        effects = means[0] - slopes @ means[1:]
        effects = np.where(totals > 0, effects - np.average(effects, weights=totals), 0)
        return values - effects[self._period]


def covariate_slopes(
    fits: Sequence[LocalFit | GroupedFit], outcomes: Sequence[Floats], covariates: Sequence[Floats]
) -> tuple[Floats, Bools]:
    """Regress the outcome on the covariates and on each side's polynomial, both sides together.

    This is the adjustment of Calonico, Cattaneo, Farrell and Titiunik (2019). The covariates
    must have unit spread. Returns their slopes, and which of them are not collinear.
    """
    parts, total = [], 0.0
    for fit, outcome, side in zip(fits, outcomes, covariates, strict=True):
        parts.append(fit.within(np.vstack([outcome, side])))
        total += fit.kernel_weights.sum()
    within = np.hstack(parts) / np.sqrt(total)
    kept, basis = orthonormalize(within[1:], 1e-7)
    explained = basis @ within[0]
    if np.linalg.norm(within[0] - explained @ basis) < 1e-6 * np.linalg.norm(within[0]):
        raise NotEstimable(EXPLAINED)
    slopes = np.zeros(len(kept))
    slopes[kept] = np.linalg.solve(basis @ within[1:][kept].T, explained)
    return slopes, kept

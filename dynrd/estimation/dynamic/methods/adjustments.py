"""Two adjustments that the paper does not make: period effects and covariates."""

from collections.abc import Callable, Sequence

import numpy as np

from dynrd.core.arrays import Bools, Floats, Ints
from dynrd.core.exceptions import NotEstimable
from dynrd.estimation.collinearity import orthonormalize
from dynrd.estimation.local_polynomial.grouped_fit import GroupedFit
from dynrd.estimation.local_polynomial.local_fit import LocalFit

EXPLAINED = "the covariates explain the outcome exactly"


class PeriodEffects:
    """Removes period effects within one cell.

    They come from a regression that also has the treated indicator and a slope on each side.
    Plain period means would hold part of the treatment effect. So too the effects of the `indicators`,
    take-up and another kind's pass, which get a level on each side and a drift.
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
        parts = treated, ~treated, np.where(treated, slope, -slope)
        of_indicators = [mark * part for mark in indicators for part in parts]
        self._controls = np.array([treated, slope * treated, slope * ~treated, *of_indicators])
        self._fits: dict[bytes | None, Callable[[Floats], Floats]] = {}

    def __call__(self, values: Floats, among: Floats | None) -> Floats:
        """Subtract the effects, fitted on all votes or on those that `among` marks with a 1."""
        if (key := None if among is None else among.tobytes()) not in self._fits:
            self._fits[key] = self._fit(self._weights if among is None else self._weights * among)
        return self._fits[key](values)

    def _fit(self, weights: Floats) -> Callable[[Floats], Floats]:
        """Solve the regression once, for any outcome."""
        period, totals = self._period, np.bincount(self._period, weights, self.n_periods)
        if np.count_nonzero(totals) < 2:
            return lambda values: values
        present, shares = totals > 0, totals / totals.sum()
        own, root = weights / np.where(present, totals, 1)[period], np.sqrt(weights / weights.sum())
        controls = np.array([np.bincount(period, own * row) for row in self._controls])
        within = (self._controls - controls[:, period]) * root
        if np.linalg.norm(within[0]) < 1e-10 < np.ptp(self._controls[0, weights > 0]):
            raise NotEstimable("no period has votes on both sides, so time effects hide the jump")
        solver = np.linalg.pinv(within.T, 1e-10) * root

        def remove(values: Floats) -> Floats:
            means = np.bincount(period, own * values)
            effects = means - solver @ (values - means[period]) @ controls
            return values - ((effects - shares @ effects) * present)[period]

        return remove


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

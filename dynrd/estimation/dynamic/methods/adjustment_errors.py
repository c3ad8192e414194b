"""Count the estimation of covariate slopes and period effects in the joint method's errors.

The algebra is in `dynrd.inference.adjustments`. Each of the two adjustments adds a term to the
influence function that treats its coefficients as known. Each term is exact by itself, and their
product is ignored. The terms reach beyond the bandwidths, as the period effects do.

An estimate's `windows` are those of its untreated and its treated side.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dynrd.core.arrays import Floats
from dynrd.estimation.dynamic.methods.pooled import PooledCell, SideWindow
from dynrd.inference import adjustments

Windows = Sequence[SideWindow]


class EstimatedSlopes(NamedTuple):
    """The regression behind the covariates' slopes, with a column for each vote of the cell.

    `covariates` are those that are not collinear, and `weights` are those of their slopes, ``G``.
    `outcome` is the regression's linearized outcome, minus the covariates' fitted part.
    """

    covariates: Floats
    weights: Floats
    outcome: Floats


def of_adjustments(
    cell: PooledCell, slopes: EstimatedSlopes | None, estimates: Sequence[Windows]
) -> Floats | None:
    """Return what the adjustments add to the influence functions, or None if there are none.

    `estimates` has the windows of the average over cohorts, or of each cohort by itself. The
    result has the rows of `CutoffMeans`' estimates, and a column for each vote of the cell.
    """
    terms = []
    if slopes is not None:
        terms += [_of_slopes(cell, slopes, windows) for windows in estimates]
    if cell.plan.study.design.time_effects and estimates:
        terms += _of_period_effects(cell, estimates)
    return np.sum(terms, axis=0) if terms else None


def _of_slopes(cell: PooledCell, slopes: EstimatedSlopes, windows: Windows) -> Floats:
    """Return the term for the covariates' slopes, which multiply the covariates' jumps."""
    weights = [
        sign * own.means.everyone.average for sign, own in zip((-1, 1), windows, strict=True)
    ]
    covariates = [window.take(slopes.covariates) for window in windows]
    slope_weights = [window.take(slopes.weights) for window in windows]
    jumps = weights[0] @ covariates[0].T + weights[1] @ covariates[1].T
    true_weights = [weights[side] - jumps @ slope_weights[side] for side in (0, 1)]
    cov = slopes.weights @ slopes.weights.T
    # One cohort's estimate also depends on the other cohorts' votes, through the slopes. A cohort
    # keeps its influence function to its own votes, so they stand in for those others.
    cov_outside = cov - sum(own @ own.T for own in slope_weights)
    outside = np.einsum("ij,ij->i", jumps @ cov_outside, jumps)
    inside = sum(np.einsum("ij,ij->i", own, own) for own in true_weights)
    scale = np.sqrt(1 + outside / inside)[:, None]
    added = np.zeros((len(jumps), len(slopes.outcome)))
    for side, (votes, means) in enumerate(windows):
        left = None
        if _scales_residuals(cell):
            left = means.everyone.variance_left(covariates[side], slope_weights[side], cov)
        residuals = means.everyone.residuals(slopes.outcome[votes])
        added[:, votes] = adjustments.added_influence(
            weights[side], scale * true_weights[side], residuals, left
        )
    return added


def _of_period_effects(cell: PooledCell, estimates: Sequence[Windows]) -> list[Floats]:
    """Return the term for each of the estimand's variables that has period effects.

    The cohorts have separate period effects, so all of the `estimates` can be handled at once.
    """
    variables = cell.estimand.outcomes(cell.columns)
    fits = [cell.sample.period_effects.fit(among) for _, among in variables]
    if all(fit.is_empty for fit in fits):
        return []
    n_rows = len(estimates[0][0].means.everyone.average)
    weights = np.zeros((len(variables), n_rows, len(cell.sample.members)))
    for windows in estimates:
        below, above = cell.estimand.outcome_weights(
            [window.means for window in windows], [window.take(cell.columns) for window in windows]
        )
        weights[:, :, windows[0].votes] = np.negative(below)
        weights[:, :, windows[1].votes] = above
    terms = []
    for (values, _), fit, own in zip(variables, fits, weights, strict=True):
        if fit.is_empty:
            continue
        true_weights = np.array(list(map(fit.true_weights, own)))
        left = fit.variance_left if _scales_residuals(cell) else None
        terms.append(adjustments.added_influence(own, true_weights, fit.residuals(values), left))
    return terms


def _scales_residuals(cell: PooledCell) -> bool:
    """Return whether the residuals make up for being fitted, which all but those of HC0 do."""
    return cell.plan.options.residual_kind != "HC0"

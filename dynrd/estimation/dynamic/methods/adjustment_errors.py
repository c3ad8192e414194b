"""Count the estimation of covariate slopes and period effects in the joint method's errors.

The algebra is in `dynrd.inference.adjustments`. Each of the two adjustments adds a term to the
influence function that treats its coefficients as known. Each term is exact by itself, and their
product is ignored. The terms reach beyond the bandwidths, as the period effects do.

An estimate's `windows` are those of its untreated and its treated side.
"""

from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np

from dynrd.core.arrays import Floats, Ints
from dynrd.estimation.dynamic.methods.pooled import PooledCell, SideWindow
from dynrd.inference import adjustments

Windows = Sequence[SideWindow]


class EstimatedSlopes(NamedTuple):
    """The regression behind the covariates' slopes, with a column for each vote of the cell.

    `covariates` are orthonormalized, and `weights` are those of their slopes, ``G``.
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
    if not terms:
        return None
    return reduce(np.add, terms)


def _of_slopes(cell: PooledCell, slopes: EstimatedSlopes, windows: Windows) -> Floats:
    """Return the term for the covariates' slopes, which multiply the covariates' jumps."""
    below, above = (window.means.everyone for window in windows)
    everyone = np.arange(len(slopes.outcome))
    votes = np.concatenate([everyone[window.votes] for window in windows])
    weights = np.hstack([-below.average, above.average])
    jumps = weights @ slopes.covariates.take(votes, axis=1).T
    through_slopes = jumps @ slopes.weights
    through_own = through_slopes.take(votes, axis=1)
    true_weights = weights - through_own
    # One cohort's estimate also depends on the other cohorts' votes, through the slopes. A cohort
    # keeps its influence function to its own votes, so they stand in for those others.
    outside = _sums_of_squares(through_slopes) - _sums_of_squares(through_own)
    true_weights *= np.sqrt(1 + outside / _sums_of_squares(true_weights))[:, None]
    left = None
    if _scales_residuals(cell):
        left = _variance_left(cell, slopes, windows, votes, true_weights)
    residuals = [means.everyone.residuals(slopes.outcome[own]) for own, means in windows]
    added = np.zeros_like(through_slopes)
    own_terms = adjustments.added_influence(weights, true_weights, np.hstack(residuals), left)
    for window, term in zip(windows, np.hsplit(own_terms, [below.average.shape[1]]), strict=True):
        added[:, window.votes] = term
    return added


def _sums_of_squares(rows: Floats) -> Floats:
    return np.einsum("ij,ij->i", rows, rows)


def _variance_left(
    cell: PooledCell, slopes: EstimatedSlopes, windows: Windows, votes: Ints, true_weights: Floats
) -> Floats:
    """Return the share of each residual's variance that the slopes leave, for each estimate.

    `votes` are those of both windows. The rows of `true_weights` belong in turn to a conventional
    and a bias-corrected estimate.
    """
    cov = slopes.weights @ slopes.weights.T
    rows = np.vstack([slopes.covariates, slopes.weights])
    below, above = (own.means.everyone.unscaled_residuals(own.take(rows)) for own in windows)
    clusters = cell.plan.cluster_codes
    if clusters is not None:
        clusters = clusters[cell.sample.members[votes]]
    left = np.empty_like(true_weights)
    for fit in (0, 1):
        residuals, variance = map(np.hstack, zip(below[fit], above[fit], strict=True))
        regressors = residuals[: len(cov)]
        weights = residuals[len(cov) :]
        if clusters is None:
            left[fit::2] = adjustments.variance_left(regressors, weights, cov, variance)
        else:
            left[fit::2] = [
                adjustments.cluster_variance_left(regressors, weights, cov, variance, own, clusters)
                for own in true_weights[fit::2]
            ]
    return left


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

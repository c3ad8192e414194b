"""The joint method, which estimates all cohorts of an event time in the same regressions.

Each cohort has its own intercept on each side, but the cohorts share their bandwidths and their
polynomials, so a cohort needs far fewer votes than in the cellwise method. This method is dynrd's
addition to the paper. `pooled` chooses each cell's bandwidths and cohorts, `prepare` sets up its
regressions, and `jump_of` estimates it. The formulas are in `estimands.cutoff_means`.

Pairs of values hold the untreated side (0) and then the treated side (1).
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from operator import is_, sub
from typing import NamedTuple

import numpy as np

from dynrd.core.arrays import Bools, Floats
from dynrd.core.exceptions import NotEstimable
from dynrd.estimation.dynamic.estimands import Estimand
from dynrd.estimation.dynamic.estimands.cutoff_means import CutoffMeans
from dynrd.estimation.dynamic.methods import indicator_controls
from dynrd.estimation.dynamic.methods.adjustment_errors import EstimatedSlopes, of_adjustments
from dynrd.estimation.dynamic.methods.adjustments import CovariateFit, covariate_slopes
from dynrd.estimation.dynamic.methods.cells import (
    CellEstimates,
    CellRecord,
    Jump,
    reason_of,
    skipped,
    with_estimate,
)
from dynrd.estimation.dynamic.methods.pooled import PooledCell, SideWindow, pooled_cells
from dynrd.estimation.dynamic.methods.run import EstimationPlan, EstimationRun, aggregate
from dynrd.estimation.local_polynomial.grouped_fit import own_slopes
from dynrd.inference import Estimates, SideEstimate

CRITICAL_T = 3.5
"""The critical ``|t|`` in `_slopes_differ`, set high because every event time is tested."""


class PreparedCell(NamedTuple):
    """A `cell` whose level is net of the covariates, with the `windows` of all kept cohorts.

    `kept_covariates` masks the covariates that are not collinear, and `slopes` describes their
    regression. `flags` are those of `CellDetails` that concern every cohort.
    """

    cell: PooledCell
    windows: Sequence[SideWindow]
    kept_covariates: Bools | None = None
    slopes: EstimatedSlopes | None = None
    flags: frozenset[str] = frozenset()


def estimate(plan: EstimationPlan, estimands: Sequence[Estimand], adjust: bool) -> EstimationRun:
    """Estimate each estimand as an average over cohorts."""
    cells = pooled_cells(plan, estimands, adjust)
    estimates = (_estimate_or_skip(average_of_cohorts, cell) for cell in cells)
    return aggregate(plan, estimands, estimate, adjust, estimates)


def estimate_each_cohort(
    plan: EstimationPlan, estimands: Sequence[Estimand], adjust: bool
) -> EstimationRun:
    """Estimate each cohort by its own regressions, at the shared bandwidths and covariate slopes.

    The cohorts' intercepts under the shared polynomial cannot serve as cohort estimates, because
    each is biased if the cohorts' slopes differ.
    """
    cells = pooled_cells(plan, estimands, adjust)
    estimates = (_estimate_or_skip(_each_cohort, cell) for cell in cells)
    return aggregate(plan, estimands, estimate_each_cohort, adjust, estimates, separately=True)


def _estimate_or_skip(
    estimator: Callable[[PreparedCell], CellEstimates], cell: PooledCell
) -> CellEstimates:
    """Prepare and estimate `cell`, or else skip all of its cohorts."""
    if not cell.kept:
        return CellEstimates(cell.source, cell.records)
    try:
        return estimator(prepare(cell))
    except NotEstimable as error:
        return skipped(cell.source, cell.records, error)


def prepare(cell: PooledCell) -> PreparedCell:
    """Set up the regressions of a cell that has some cohort left, and remove the covariates."""
    windows = cell.shared_windows()
    if not len(cell.covariates):
        return PreparedCell(cell, windows)
    z = np.concatenate(cell.linearized(cell.h))
    outcomes = [z[window.votes] for window in windows]
    if cell.sample.study.ballot_controls:
        for side, window in enumerate(windows):
            columns = window.take(cell.columns)
            segments = cell.estimand.growth_segments(columns)
            if segments:
                growth = indicator_controls.conditioned_growth(window.means, segments)
                outcomes[side] = columns[0] + growth
    return without_covariates(cell, windows, outcomes, cell.covariates[:0])


def without_covariates(
    cell: PooledCell, windows: Sequence[SideWindow], outcomes: Sequence[Floats], further: Floats
) -> PreparedCell:
    """Regress the windows' linearized `outcomes` on the covariates, and subtract the fitted part.

    It is subtracted from the first column, the level, which enters the estimate linearly. The rows
    `further` are added to the cell's covariates.
    """
    study = cell.sample.study
    means = [window.means for window in windows]
    covariates = np.vstack([cell.covariates, *_ballot_interactions(cell, windows), further])
    by_side = [window.take(covariates) for window in windows]
    originals = cell.sample.original_covariates([window.votes for window in windows])
    fit = covariate_slopes([side.everyone.main for side in means], outcomes, by_side, originals)
    flags: frozenset[str] = frozenset()
    if study.ballot_controls:
        controls = np.array([each.values[cell.sample.members] for each in study.ballot_controls])
        if indicator_controls.collinear_with_treatment(means, [w.take(controls) for w in windows]):
            flags = frozenset(["inseparable"])
    slopes = None
    if fit.kept.any():
        slopes = _estimated_slopes(fit, covariates, windows, outcomes)
    columns = np.vstack([cell.columns[0] - fit.slopes @ covariates, cell.columns[1:]])
    return PreparedCell(replace(cell, columns=columns), windows, fit.kept, slopes, flags)


def _estimated_slopes(
    fit: CovariateFit, covariates: Floats, windows: Sequence[SideWindow], outcomes: Sequence[Floats]
) -> EstimatedSlopes:
    """Spread the regression `fit` of the windows' `outcomes` over all of the cell's votes."""
    everyone = np.arange(covariates.shape[1])
    inside = [everyone[votes][: means.everyone.main.n] for votes, means in windows]
    weights = np.zeros((np.count_nonzero(fit.kept), len(everyone)))
    weights[:, np.concatenate(inside)] = fit.slope_weights
    outcome = -fit.slopes @ covariates
    for window, own in zip(windows, outcomes, strict=True):
        outcome[window.votes] += own
    return EstimatedSlopes(fit.orthonormalized(covariates), weights, outcome)


def _ballot_interactions(cell: PooledCell, windows: Sequence[SideWindow]) -> list[Floats]:
    """Return interactions of the controls for other kinds of question that passed on the ballot.

    Each control is interacted with the cohorts and, if it jumps, with the running variable.
    """
    sample = cell.sample
    controls = sample.study.ballot_controls
    means = [window.means for window in windows]
    n_kinds = indicator_controls.count_kinds(controls)
    standardized = cell.covariates[sample.study.other_pass_rows]
    rows = []
    for each, row in zip(controls, standardized, strict=True):
        if not each.is_treatment:
            continue
        control = each.values[sample.members]
        by_side = [control[window.votes] for window in windows]
        shares = indicator_controls.cohorts_with_variation(means, by_side, n_kinds)
        rows.append(own_slopes(row[None], sample.cohort, shares))
        # The jump in the control multiplies its slope, so the slope must be the one at the
        # cutoff, not the average over the bandwidth.
        if indicator_controls.jumps_at_cutoff(means, by_side):
            by_distance = control * sample.distance / max(cell.h)
            by_distance[sample.halves[0]] *= -1
            rows.append(by_distance)
    return rows


def average_of_cohorts(prepared: PreparedCell) -> CellEstimates:
    """Estimate the average over the kept cohorts, from the regressions that they share."""
    cell = prepared.cell
    sides = side_estimates(cell, prepared.windows)
    flags = ["shared slopes"] if _slopes_differ(prepared, sides) else []
    jump = jump_of(cell, prepared.windows, sides)
    records = recorded(prepared, prepared.windows, cell.records, jump, flags)
    added = of_adjustments(cell, prepared.slopes, [prepared.windows])
    return CellEstimates(cell.source, records, [jump], added)


def _each_cohort(prepared: PreparedCell) -> CellEstimates:
    """Estimate each kept cohort from the two windows of its own votes."""
    cell = prepared.cell
    everyone = np.arange(len(cell.sample.members))
    by_side = [cell.sample.cohorts_of(everyone[window.votes]) for window in prepared.windows]
    records = []
    jumps = []
    estimated = []
    for record in cell.records:
        if not record.skipped:
            windows = [
                cell.window(side, by_cohort[record.cohort], np.ones(1))
                for side, by_cohort in enumerate(by_side)
            ]
            try:
                jump = jump_of(cell, windows, side_estimates(cell, windows))
                (record,) = recorded(prepared, windows, [record], jump)
                jumps.append(jump)
                estimated.append(windows)
            except NotEstimable as error:
                record = record.skip(reason_of(error))
        records.append(record)
    added = of_adjustments(cell, prepared.slopes, estimated)
    return CellEstimates(cell.source, records, jumps, added)


def side_estimates(cell: PooledCell, windows: Sequence[SideWindow]) -> list[Estimates]:
    """Estimate each side's value from the votes in `windows`, as if the adjustments were known."""
    means = [window.means for window in windows]
    return cell.estimand.joint_estimates(means, [window.take(cell.columns) for window in windows])


def jump_of(cell: PooledCell, windows: Sequence[SideWindow], sides: Sequence[Estimates]) -> Jump:
    """Return the jump between `sides`, the estimates from the votes in `windows`."""
    below, above = (means.everyone.average[1] @ cell.columns[0][votes] for votes, means in windows)
    return Jump(
        [cell.sample.members[window.votes] for window in windows],
        [SideEstimate(*side.values[:2], *side.influence[:2]) for side in sides],
        float(above - below),
    )


def recorded(
    prepared: PreparedCell,
    windows: Sequence[SideWindow],
    records: Sequence[CellRecord],
    jump: Jump,
    flags: Iterable[str] = (),
) -> list[CellRecord]:
    """Return `records` with the estimate `jump`, and with what its regressions found out."""
    below, above = (window.means for window in windows)
    all_flags = prepared.flags.union(flags, below.flags, above.flags)
    found = []
    for record in records:
        if not record.skipped:
            details = record.details._replace(
                kept_covariates=prepared.kept_covariates,
                flags=all_flags,
                max_df=(below.max_df, above.max_df),
            )
            record = record._replace(details=details)
        found.append(record)
    plan = prepared.cell.plan
    return with_estimate(found, jump, plan.study, plan.cluster_codes)


def _slopes_differ(prepared: PreparedCell, sides: Sequence[Estimates]) -> bool:
    """Check whether the estimate changes when each cohort has its own slopes on the conditions.

    `sides` are the estimates with shared slopes. The change must be statistically significant, and
    also large enough to matter: more than half the estimate's standard error.
    """
    if prepared.cell.conditions is None:
        return False
    estimand = prepared.cell.estimand
    means = [window.means for window in prepared.windows]
    columns = [window.take(prepared.cell.columns) for window in prepared.windows]
    comparison = [estimand.comparison_mask(own) for own in columns]
    by_cohort = list(map(CutoffMeans.with_cohort_slopes, means, comparison))
    if all(map(is_, by_cohort, means)):
        return False
    try:
        below, above = map(sub, estimand.joint_estimates(by_cohort, columns), sides)
    except NotEstimable:
        return False
    shift = abs(above.values[1] - below.values[1])
    shift_se = np.hypot(below.se[1], above.se[1])
    return bool(shift > max(CRITICAL_T * shift_se, np.hypot(sides[0].se[1], sides[1].se[1]) / 2))

"""Prepare the cells of the joint method, each of which pools all cohorts at one event time.

`pooled_cells` removes period effects, chooses the bandwidths, and skips the cohorts that are too
small. `joint` does the rest. Pairs of values hold the untreated side (0), then the treated (1).
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from dynrd.core.arrays import Floats, Ints
from dynrd.core.exceptions import NotEstimable
from dynrd.core.skip_reasons import SkipReason
from dynrd.estimation.dynamic.estimands import Estimand
from dynrd.estimation.dynamic.estimands.cutoff_means import Conditions, CutoffMeans
from dynrd.estimation.dynamic.methods import indicator_controls
from dynrd.estimation.dynamic.methods.adjustments import PeriodFit, covariate_slopes
from dynrd.estimation.dynamic.methods.cells import CellRecord, reason_of, weighed
from dynrd.estimation.dynamic.methods.run import EstimationPlan
from dynrd.estimation.dynamic.methods.workspace import CellSample
from dynrd.estimation.dynamic.study import Cell
from dynrd.estimation.local_polynomial.bandwidth import Widths
from dynrd.estimation.local_polynomial.grouped_fit import Groups
from dynrd.estimation.local_polynomial.local_fit import KERNELS

RARE_SHARE = 0.1
"""The share of a cohort's votes on a side up to which they may lack their own comparison group."""


class SideWindow(NamedTuple):
    """One side's votes within the bandwidths, as positions in a sample, and their estimator."""

    votes: Ints | slice
    means: CutoffMeans

    def take(self, rows: Floats) -> Floats:
        """Return the window's columns of `rows`."""
        return _take(rows, self.votes)


@dataclass(frozen=True)
class PooledCell:
    """The variables of one estimand, for the votes of all cohorts that have its data.

    `columns`, `covariates` and `conditions` have an entry for each vote of `sample`, and `records`
    has one for each cohort. `h` and `b` are NaN until the bandwidths have been chosen.
    """

    plan: EstimationPlan
    source: Cell
    sample: CellSample
    estimand: Estimand
    records: Sequence[CellRecord]
    columns: Floats
    covariates: Floats
    conditions: Conditions | None
    h: Widths = (np.nan, np.nan)
    b: Widths = (np.nan, np.nan)

    @property
    def kept(self) -> list[CellRecord]:
        """The records of the cohorts that have not been skipped."""
        return [record for record in self.records if not record.skipped]

    @property
    def shares(self) -> Floats:
        """The weight of each of the study's cohorts in the average."""
        shares = np.zeros(len(self.plan.study.cohorts.labels))
        for record in self.records:
            shares[record.cohort] = record.weight
        return shares

    def linearized(self, widths: Widths) -> list[Floats]:
        """Return each side's linearized outcome ``z``, for choosing bandwidths and slopes.

        The gradient is taken at kernel-weighted means inside `widths`, which, unlike intercepts,
        keep a share between 0 and 1. If there are several columns, each cohort's outcomes are
        centered first, so that differences between cohorts do not pass for noise in a ratio.
        """
        columns = self.sample.split(self.columns)
        means = []
        for side, (groups, width) in enumerate(zip(self.sample.groups, widths, strict=True)):
            if groups.size > 1 and len(self.columns) > 1:
                columns[side] = self.estimand.detrended(columns[side], groups.centered)
            weights = groups.kernel_weights(width)
            mean = columns[side][:, : len(weights)] @ weights / weights.sum()
            means.append(self.estimand.clip_denominators(mean))
        return [side.z for side in self.estimand.linearize(columns, means)]

    def pilot_outcomes(self) -> list[Floats]:
        """Return the outcomes for bandwidth selection: ``z`` net of cohorts and covariates."""
        sample = self.sample
        pilot = sample.selector.pilot_fits
        outcomes = sample.less_cohort_effects(self.linearized([fit.width for fit in pilot]))
        if not len(self.covariates):
            return outcomes
        rows = [sample.less_cohort_effects(sample.split(row)) for row in self.covariates]
        covariates = [np.array(side) for side in zip(*rows, strict=True)]
        originals = sample.original_covariates(sample.halves)
        slopes = covariate_slopes(pilot, outcomes, covariates, originals).slopes
        return [z - slopes @ side for z, side in zip(outcomes, covariates, strict=True)]

    def shared_windows(self) -> list[SideWindow]:
        """Return each side's window of the kept cohorts' votes, within the wider bandwidth."""
        sample = self.sample
        shares = self.shares
        windows = []
        for side, half in enumerate(sample.halves):
            n_inside = sample.sides[side].inside(max(self.h[side], self.b[side]))
            votes: Ints | slice = slice(half.start, half.start + n_inside)
            wanted = (shares > 0)[sample.cohort[votes]]
            if not wanted.all():
                votes = half.start + wanted.nonzero()[0]
            windows.append(self.window(side, votes, shares))
        return windows

    def window(self, side: int, votes: Ints | slice, shares: Floats) -> SideWindow:
        """Return the window of `votes` on one side, averaging its cohorts with weights `shares`."""
        sample = self.sample
        codes = sample.cohort[votes]
        groups = Groups(
            sample.distance[votes],
            None if sample.weights is None else sample.weights[votes],
            codes if len(shares) > 1 else np.zeros_like(codes),
            len(shares),
            KERNELS[sample.options.kernel],
            shares,
        )
        conditions = self.conditions
        without_comparison: set[str] = set()
        if conditions is not None:
            rows = [row[votes] for row in conditions.indicators]
            conditions = Conditions(_take(conditions.covariates, votes), rows)
        if conditions is not None and conditions.indicators:
            members = sample.members[votes]
            indicators = [
                replace(each, values=each.values[members]) for each in sample.study.indicators
            ]
            comparison = self.estimand.comparison_mask(_take(self.columns, votes))
            conditions, without_comparison = indicator_controls.usable_conditions(
                conditions, indicators, comparison, groups, self.b[side]
            )
        means = CutoffMeans(groups, self.h[side], self.b[side], sample.options, conditions)
        means.flags |= without_comparison
        return SideWindow(votes, means)


BandwidthRule = Callable[[PooledCell], tuple[Widths, Widths]]
"""A function that returns a cell's main bandwidths ``h`` and bias bandwidths ``b``."""


def usual_bandwidths(cell: PooledCell) -> tuple[Widths, Widths]:
    """Return the bandwidths that the options give, or that their rule selects."""
    return cell.sample.bandwidths(cell.pilot_outcomes)


def pooled_cells(
    plan: EstimationPlan,
    estimands: Sequence[Estimand],
    adjust: bool,
    rule: BandwidthRule = usual_bandwidths,
) -> Iterator[PooledCell]:
    """Yield the cell of each estimand, with its bandwidths and with covariates if `adjust`.

    A cell may have no cohort left. Successive cells with the same votes share their sample.
    """
    study = plan.study
    sample = None
    for source in study.pooled_cells(estimands, plan.workspace.timeline):
        members = source.members
        if sample is None or not sample.holds(members):
            sample = plan.workspace.sample(study, members, plan.options)
        covariates = study.covariates if adjust else study.covariates[:0]
        conditions = study.conditions
        if conditions is not None:
            indicators = [row[members] for row in conditions.indicators]
            conditions = Conditions(conditions.covariates[:, members], indicators)
        cell = PooledCell(
            plan=plan,
            source=source,
            sample=sample,
            estimand=estimands[source.target],
            records=plan.blank_records(source),
            columns=source.columns,
            covariates=covariates.take(members, axis=1),
            conditions=conditions,
        )
        yield _with_bandwidths(cell, rule) if cell.kept else cell


def _with_bandwidths(cell: PooledCell, rule: BandwidthRule) -> PooledCell:
    """Remove the cell's period effects, and choose its bandwidths and its cohorts."""
    sample = cell.sample
    design = sample.study.design
    first = cell.kept[0]
    try:
        if min(len(side.distance) for side in sample.sides) < sample.options.joint_min_obs:
            raise NotEstimable(SkipReason.FEW_ON_A_SIDE)
        if design.time_effects:
            cell = _without_period_effects(cell)
        fixed = cell.plan.fixed_bandwidths
        h, b = rule(cell) if fixed is None else fixed[first.target, first.cohort]
    except NotEstimable as error:
        return replace(cell, records=[record.skip(reason_of(error)) for record in cell.records])
    if cell.estimand.horizon >= 0 and not design.balanced:
        sample.release_pilot_fits()  # The next event time will have other votes.
    return at_bandwidths(cell, h, b)


def _without_period_effects(cell: PooledCell) -> PooledCell:
    """Remove period effects from the columns, the covariates and the conditions.

    A cohort whose jump they would hide is skipped, and keeps its values.
    """
    sample = cell.sample
    fits: list[PeriodFit] = []

    def detrend(values: Floats, among: Floats | None) -> Floats:
        if not len(values):
            return values
        fits.append(sample.period_effects.fit(among))
        return fits[-1].remove(values)

    columns = cell.estimand.detrended(cell.columns, detrend)
    covariates = detrend(cell.covariates, None)
    conditions = cell.conditions
    if conditions is not None:
        among = cell.estimand.trend_sample(columns)
        indicators = [detrend(row, among) for row in conditions.indicators]
        conditions = Conditions(detrend(conditions.covariates, among), indicators)
    hidden = [cohort for fit in fits for cohort in fit.hidden]
    records = [
        record.skip(SkipReason.HIDDEN_JUMP) if record.cohort in hidden else record
        for record in cell.records
    ]
    if hidden:
        is_hidden = np.isin(sample.cohort, hidden)
        columns = np.where(is_hidden, cell.columns, columns)
        covariates = np.where(is_hidden, cell.covariates, covariates)
    return replace(
        cell, records=records, columns=columns, covariates=covariates, conditions=conditions
    )


def at_bandwidths(cell: PooledCell, h: Widths, b: Widths) -> PooledCell:
    """Skip the cohorts that are too small at `h` and `b`, and weight the rest."""
    sides = [_side_counts(cell, side, h[side], b[side]) for side in (0, 1)]
    records = []
    for record, below, above in zip(cell.records, *sides, strict=True):
        details = record.details._replace(
            h=h,
            b=b,
            n=(below.n, above.n),
            comparison_share=(below.comparison_share, above.comparison_share),
        )
        reason = record.skipped or below.shortfall or above.shortfall
        records.append(record._replace(details=details, skipped=reason, weight=0.0))
    return replace(cell, records=weighed(records, cell.plan.study, cell.plan.options), h=h, b=b)


class _SideCount(NamedTuple):
    """One cohort's votes inside the bandwidth on one side, and why they are too few, if so."""

    n: int
    comparison_share: float
    shortfall: str | None


def _side_counts(cell: PooledCell, side: int, h: float, b: float) -> Iterator[_SideCount]:
    """Yield the count on one side for each of the cell's cohorts."""
    sample = cell.sample
    options = sample.options
    groups = sample.groups[side]
    columns = cell.columns[:, sample.halves[side]]
    weights = groups.kernel_weights(h)
    n = len(weights)
    n_bias = sample.sides[side].inside(b)
    inside = groups.counts(None, n)
    means = np.array([groups.totals(row[:n] * weights) for row in columns]) / groups.totals(weights)
    shortfalls = []
    for reason, group, needed_by in cell.estimand.required_votes(columns):
        few = (inside if group is None else groups.counts(group, n)) < options.joint_min_obs
        if n_bias < n:  # The bias fit needs an intercept and a residual in each cohort too.
            few |= groups.counts(group, n_bias) < 2
        if needed_by is not None:
            few &= groups.counts(needed_by, n) > RARE_SHARE * inside
        shortfalls.append((few, reason))
    for record in cell.records:
        own = means[:, record.cohort]
        shortfall: str | None
        shortfall = next((reason for few, reason in shortfalls if few[record.cohort]), None)
        if shortfall is None and options.min_clean_share:
            try:
                cell.estimand.guard(own, options.min_clean_share)
            except NotEstimable as error:
                shortfall = reason_of(error)
        yield _SideCount(int(inside[record.cohort]), cell.estimand.comparison_share(own), shortfall)


def _take(rows: Floats, votes: Ints | slice) -> Floats:
    """Return the columns `votes` of `rows`. For an array, ``take`` is faster than indexing."""
    return rows[:, votes] if isinstance(votes, slice) else rows.take(votes, axis=1)

"""The joint method, which estimates all cohorts of an event time in the same regressions.

Each cohort has its own intercept on each side, but the cohorts share their bandwidths and their
polynomials, so a cohort needs far fewer votes than in the cellwise method. This method is dynrd's
addition to the paper. The formulas are in `estimands.cutoff_means`.

Pairs of values hold the untreated side (0) and then the treated side (1).
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from operator import is_, sub
from typing import Any, NamedTuple

import numpy as np

from dynrd.core import skip_reasons
from dynrd.core.arrays import Floats, Ints
from dynrd.core.exceptions import NotEstimable
from dynrd.estimation.dynamic.estimands import Estimand
from dynrd.estimation.dynamic.estimands.cutoff_means import Conditions, CutoffMeans
from dynrd.estimation.dynamic.methods import indicator_controls
from dynrd.estimation.dynamic.methods.adjustments import covariate_slopes
from dynrd.estimation.dynamic.methods.run import CellRecord, EstimationRun
from dynrd.estimation.dynamic.methods.sample import CellSample
from dynrd.estimation.dynamic.study import is_treatment
from dynrd.estimation.local_polynomial.bandwidth import Widths
from dynrd.estimation.local_polynomial.grouped_fit import Groups, own_slopes
from dynrd.estimation.local_polynomial.local_fit import KERNELS
from dynrd.inference import Estimates, SideEstimate

RARE_SHARE = 0.1
"""The share of a cohort's votes on a side up to which they may lack their own comparison group."""

CRITICAL_T = 3.5
"""The critical ``|t|`` in `_slopes_differ`, set high because every event time is tested."""


class SideWindow(NamedTuple):
    """One side's votes within the bandwidths, as positions in a sample, and their estimator."""

    votes: Ints | slice
    means: CutoffMeans


class JointEstimate(NamedTuple):
    """Each side's votes, as positions in the study, and each side's estimate.

    `level_jump` is the bias-corrected jump in the estimand's first column.
    """

    members: list[Ints]
    sides: list[SideEstimate]
    level_jump: float


def estimate(run: EstimationRun) -> None:
    """Estimate each estimand of `run` as an average over cohorts, and store it in `run`."""

    def all_cohorts(estimator: EventTimeEstimator) -> None:
        run.enter(estimator.kept, *estimator.estimate(estimator.kept, estimator.windows))

    for_each_event_time(all_cohorts, run)


def estimate_each_cohort(run: EstimationRun) -> None:
    """Estimate each cohort by its own regressions, at the shared bandwidths and covariate slopes.

    The cohorts' intercepts under the shared polynomial cannot serve as cohort estimates, because
    each is biased if the cohorts' slopes differ.
    """

    def by_cohort(estimator: EventTimeEstimator) -> None:
        for record, windows in estimator.cohort_windows():
            with _skipping([record]):
                run.enter([record], *estimator.estimate([record], windows))

    for_each_event_time(by_cohort, run)
    run.weigh_influence()


def for_each_event_time(
    use: Callable[[Any], None],
    run: EstimationRun,
    kind: Callable[..., "EventTimeEstimator"] | None = None,
) -> None:
    """Prepare an estimator for each estimand of `run`, and call `use` on it.

    `kind` builds the estimator, by default an `EventTimeEstimator`. An estimand whose cohorts are
    all skipped is passed over. The callback keeps only one estimator in memory at a time.
    """
    sample = None
    for cell in run.study.pooled_cells(run.estimands, run.plan.workspace.timeline):
        records = run.add(cell)
        if all(record.skipped for record in records):
            continue
        if sample is None or not sample.holds(cell.members):
            sample = run.plan.workspace.sample(run.study, cell.members, run.options)
        estimand = run.estimands[cell.target]
        estimator = (kind or EventTimeEstimator)(sample, estimand, cell.columns, records)
        with _skipping(records):
            estimator.prepare(run)
            if estimator.kept:
                use(estimator)


@contextmanager
def _skipping(records: Sequence[CellRecord]) -> Iterator[None]:
    """Catch `NotEstimable`, and record its reason in those `records` not yet skipped."""
    try:
        yield
    except NotEstimable as reason:
        for record in records:
            record.skipped = record.skipped or str(reason)


class EventTimeEstimator:
    """The joint estimator of one estimand, on the votes of all cohorts.

    `columns` are the estimand's variables for the votes of `sample`, and `records` has an entry for
    each cohort. Call `prepare` first, which adjusts `columns` and sets `windows`, then `estimate`.
    """

    def __init__(
        self, sample: CellSample, estimand: Estimand, columns: Floats, records: list[CellRecord]
    ) -> None:
        self.sample, self.estimand = sample, estimand
        self.columns, self._records = columns, records
        self.windows: list[SideWindow] = []
        # The controls for other kinds' passes, and the influence functions of their slopes.
        self._concurrent_controls: tuple[Floats, Floats] | None = None
        study, self._options = sample.study, sample.options
        self._covariates = study.covariates[:, sample.members]
        self._conditions = None
        if (conditions := study.conditions) is not None:
            indicators = [row[sample.members] for row in conditions.indicators]
            self._conditions = Conditions(conditions.covariates[:, sample.members], indicators)

    @property
    def kept(self) -> list[CellRecord]:
        """The records of the cohorts that have not been skipped so far."""
        return [record for record in self._records if not record.skipped]

    def prepare(self, run: EstimationRun) -> None:
        """Remove period effects, choose the bandwidths and the cohorts, and remove covariates."""
        sample, first = self.sample, self.kept[0]
        if min(len(side.distance) for side in sample.sides) < self._options.joint_min_obs:
            raise NotEstimable(skip_reasons.FEW_ON_A_SIDE)
        if not run.adjust:
            self._covariates = self._covariates[:0]
        if sample.study.design.time_effects:
            self._remove_period_effects()
        fixed = run.fixed_bandwidths
        h, b = self._bandwidths(run) if fixed is None else fixed[first.target, first.cohort]
        if self.estimand.horizon >= 0 and not sample.study.design.balanced:
            sample.release_pilot_fits()  # The next event time will have other votes.
        self._set_bandwidths(run, h, b)

    def _bandwidths(self, run: EstimationRun) -> tuple[Widths, Widths]:
        return self.sample.bandwidths(self._pilot_outcomes)

    def _set_bandwidths(self, run: EstimationRun, h: Widths, b: Widths) -> None:
        """Skip the cohorts that are too small at `h` and `b`, weight the rest, and adjust them."""
        self._h, self._b = h, b
        for side in (0, 1):
            self._skip_small_cohorts(side)
        if self.kept:
            run.weigh(self.kept)
            self.windows = [self._shared_window(side) for side in (0, 1)]
            if len(self._covariates):
                self._remove_covariates()

    def estimate(
        self, records: Sequence[CellRecord], windows: Sequence[SideWindow]
    ) -> JointEstimate:
        """Estimate both sides from the votes in `windows`, and note any flags in `records`."""
        means = [window.means for window in windows]
        columns = [_take(self.columns, window.votes) for window in windows]
        sides = self.estimand.joint_estimates(means, columns)
        if windows is self.windows and _slopes_differ(self.estimand, means, columns, sides):
            means[0].flags.add("shared slopes")
        if self._concurrent_controls is not None:
            indicators, influence = (
                [_take(each, w.votes) for w in windows] for each in self._concurrent_controls
            )
            from_slopes = indicator_controls.jump_influence(means, indicators, influence)
            sides = list(map(Estimates.plus_influence, sides, from_slopes))
        for record in records:
            record.details.flags |= means[0].flags | means[1].flags
            record.details.max_df = [side.max_df for side in means]
        levels = [m.everyone.average[1] @ own[0] for m, own in zip(means, columns, strict=True)]
        return JointEstimate(
            [self.sample.members[window.votes] for window in windows],
            [SideEstimate(*side.values, *side.influence) for side in sides],
            float(levels[1] - levels[0]),
        )

    def cohort_windows(self) -> Iterator[tuple[CellRecord, list[SideWindow]]]:
        """Yield each kept cohort's record, with the two windows of its own votes."""
        everyone, kept = np.arange(len(self.sample.members)), self.kept
        by_side = [self.sample.cohorts_of(everyone[window.votes]) for window in self.windows]
        for record in kept:
            votes = [by_cohort[record.cohort] for by_cohort in by_side]
            yield record, [self._window(i, own, np.ones(1)) for i, own in enumerate(votes)]

    def _remove_period_effects(self) -> None:
        """Remove period effects from the columns, the covariates and the conditions.

        Each cohort gets its own regression. In a pooled one, differences between the cohorts'
        treatment effects would leak into the period effects.
        """
        self.columns = self.columns.copy()
        for record in self._records:
            own, effects = self.sample.by_cohort[record.cohort]
            record.details.n_periods = effects.n_periods
            with _skipping([record]):
                columns = self.estimand.detrended(self.columns.take(own, axis=1), effects)
                self.columns[:, own] = columns
                if len(self._covariates):
                    self._covariates[:, own] = effects(self._covariates[:, own], None)
                if self._conditions is not None:
                    rows = (*self._conditions.covariates, *self._conditions.indicators)
                    values = np.array([row[own] for row in rows])
                    detrended = effects(values, self.estimand.trend_sample(columns))
                    for row, new in zip(rows, detrended, strict=True):
                        row[own] = new

    def _linearized(self, widths: Widths) -> list[Floats]:
        """Return each side's linearized outcome ``z``, for choosing bandwidths and slopes.

        The gradient is taken at kernel-weighted means inside `widths`, which, unlike intercepts,
        keep a share between 0 and 1. If there are several columns, each cohort's outcomes are
        centered first, so that differences between cohorts do not pass for noise in a ratio.
        """
        columns, means = self.sample.split(self.columns), []
        for side, (groups, width) in enumerate(zip(self.sample.groups, widths, strict=True)):
            if groups.size > 1 and len(self.columns) > 1:
                columns[side] = self.estimand.detrended(columns[side], groups.centered)
            weights = groups.kernel_weights(width)
            mean = columns[side][:, : len(weights)] @ weights / weights.sum()
            means.append(self.estimand.clip_denominators(mean))
        return [side.z for side in self.estimand.linearize(columns, means)]

    def _pilot_outcomes(self) -> list[Floats]:
        """Return the outcomes for bandwidth selection: ``z`` net of cohorts and covariates."""
        sample, pilot = self.sample, self.sample.selector.pilot_fits
        outcomes = sample.less_cohort_effects(self._linearized([fit.width for fit in pilot]))
        if not len(self._covariates):
            return outcomes
        rows = [sample.less_cohort_effects(sample.split(row)) for row in self._covariates]
        covariates = [np.array(side) for side in zip(*rows, strict=True)]
        slopes, _ = covariate_slopes(pilot, outcomes, covariates)
        return [z - slopes @ side for z, side in zip(outcomes, covariates, strict=True)]

    def _skip_small_cohorts(self, side: int) -> None:
        """Record each cohort's counts on one side, and skip those with too few required votes."""
        groups, options = self.sample.groups[side], self._options
        columns = self.columns[:, self.sample.halves[side]]
        weights = groups.kernel_weights(self._h[side])
        n, n_bias = len(weights), self.sample.sides[side].inside(self._b[side])
        inside, totals = groups.counts(None, n), groups.totals(weights)
        means = np.array([groups.totals(row[:n] * weights) for row in columns]) / totals
        shortfalls = []
        for reason, group, needed_by in self.estimand.required_votes(columns):
            few = (inside if group is None else groups.counts(group, n)) < options.joint_min_obs
            if n_bias < n:  # The bias fit needs an intercept and a residual in each cohort too.
                few |= groups.counts(group, n_bias) < 2
            if needed_by is not None:
                few &= groups.counts(needed_by, n) > RARE_SHARE * inside
            shortfalls.append((few, reason))
        for record in self._records:
            found, cohort = record.details, record.cohort
            found.h, found.b = self._h, self._b
            found.n = [*found.n[:side], int(inside[cohort])]
            found.comparison_share = [
                *found.comparison_share[:side],
                self.estimand.comparison_share(means[:, cohort]),
            ]
            reasons = (reason for few, reason in shortfalls if few[cohort])
            record.skipped = record.skipped or next(reasons, None)
            if options.min_clean_share:
                with _skipping([record]):
                    self.estimand.guard(means[:, cohort], options.min_clean_share)

    def _shared_window(self, side: int) -> SideWindow:
        """Return one side's window of the kept cohorts' votes, within the wider bandwidth."""
        sample = self.sample
        shares = np.zeros(sample.groups[side].size)
        shares[[record.cohort for record in self.kept]] = [record.weight for record in self.kept]
        start = sample.halves[side].start
        votes = slice(start, start + sample.sides[side].inside(max(self._h[side], self._b[side])))
        if (wanted := (shares > 0)[sample.cohort[votes]]).all():
            return self._window(side, votes, shares)
        return self._window(side, start + wanted.nonzero()[0], shares)

    def _window(self, side: int, votes: Ints | slice, shares: Floats) -> SideWindow:
        """Return the window of `votes` on one side, averaging its cohorts with weights `shares`."""
        sample = self.sample
        codes = sample.cohort[votes]
        groups = Groups(
            sample.distance[votes],
            None if sample.weights is None else sample.weights[votes],
            codes if len(shares) > 1 else np.zeros_like(codes),
            len(shares),
            KERNELS[self._options.kernel],
            shares,
        )
        conditions, without_comparison = self._conditions, set[str]()
        if conditions is not None:
            rows = [row[votes] for row in conditions.indicators]
            conditions = Conditions(_take(conditions.covariates, votes), rows)
        if conditions is not None and conditions.indicators:
            members = sample.members[votes]
            indicators = {name: row[members] for name, row in sample.study.indicators.items()}
            comparison = self.estimand.comparison_mask(_take(self.columns, votes))
            conditions, without_comparison = indicator_controls.usable_conditions(
                conditions, indicators, comparison, groups, self._b[side]
            )
        means = CutoffMeans(groups, self._h[side], self._b[side], self._options, conditions)
        means.flags |= without_comparison
        return SideWindow(votes, means)

    def _remove_covariates(self) -> None:
        """Regress the linearized outcome on the covariates, and subtract their fitted part.

        It is subtracted from the first column, the level, which enters the estimate linearly. The
        error in a slope matters only for a covariate that can jump at the cutoff, so influence
        functions are kept only for the slopes of the controls for other kinds' passes.
        """
        z = np.concatenate(self._linearized(self._h))
        fits = [window.means.everyone.main for window in self.windows]
        outcomes = [z[window.votes] for window in self.windows]
        concurrent = self.sample.study.other_pass_rows
        if with_other := bool(self.sample.study.ballot_controls):
            self._add_concurrent_controls(outcomes)
        covariates = [_take(self._covariates, window.votes) for window in self.windows]
        slopes, kept = covariate_slopes(fits, outcomes, covariates)
        if with_other and (n_indicators := kept[concurrent].sum()):
            means, everyone = [w.means for w in self.windows], np.arange(len(z))
            inside = [everyone[w.votes][: w.means.everyone.main.n] for w in self.windows]
            influence = np.zeros((n_indicators, len(z)))
            found = indicator_controls.slope_influence(means, outcomes, covariates, slopes, kept)
            influence[:, np.concatenate(inside)] = found[-n_indicators:]
            self._concurrent_controls = self._covariates[kept][-n_indicators:], influence
        self.columns = np.vstack([self.columns[0] - slopes @ self._covariates, self.columns[1:]])
        for record in self.kept:
            record.details.kept_covariates = kept
            record.details.n_for_slopes = sum(fit.n for fit in fits)

    def _add_concurrent_controls(self, outcomes: list[Floats]) -> None:
        """Add interactions of the controls for other kinds of question that passed on the ballot.

        Each control is interacted with the cohorts and, if it jumps, with the running variable.
        The linearized `outcomes` are replaced in place; see
        `indicator_controls.conditioned_growth`.
        """
        sample, means = self.sample, [window.means for window in self.windows]
        for own, (votes, side) in zip(outcomes, self.windows, strict=True):
            columns = _take(self.columns, votes)
            if segments := self.estimand.growth_segments(columns):
                own[:] = columns[0] + indicator_controls.conditioned_growth(side, segments)
        names, rows = sample.study.ballot_controls, [self._covariates]
        controls = np.array(list(names.values()))[:, sample.members]
        n_kinds = indicator_controls.count_kinds(names)
        standardized = self._covariates[sample.study.other_pass_rows]
        for name, control, row in zip(names, controls, standardized, strict=True):
            if not is_treatment(name):
                continue
            by_side = [control[window.votes] for window in self.windows]
            shares = indicator_controls.cohorts_with_variation(means, by_side, n_kinds)
            rows.append(own_slopes(row[None], sample.cohort, shares))
            # The jump in the control multiplies its slope, so the slope must be the one at the
            # cutoff, not the average over the bandwidth.
            if indicator_controls.jumps_at_cutoff(means, by_side):
                by_distance = control * sample.distance / max(self._h)
                by_distance[sample.halves[0]] *= -1
                rows.append(by_distance)
        self._covariates = np.vstack(rows)
        by_side = [_take(controls, window.votes) for window in self.windows]
        if indicator_controls.collinear_with_treatment(means, by_side):
            for record in self.kept:
                record.details.flags.add("inseparable")


def _slopes_differ(
    estimand: Estimand,
    means: Sequence[CutoffMeans],
    columns: Sequence[Floats],
    sides: Sequence[Estimates],
) -> bool:
    """Check whether the estimate changes when each cohort has its own slopes on the conditions.

    `sides` are the estimates with shared slopes. The change must be statistically significant, and
    also large enough to matter: more than half the estimate's standard error.
    """
    comparison = [estimand.comparison_mask(own) for own in columns]
    by_cohort = list(map(CutoffMeans.with_cohort_slopes, means, comparison))
    if all(map(is_, by_cohort, means)):
        return False
    try:
        below, above = map(sub, estimand.joint_estimates(by_cohort, columns), sides)
    except NotEstimable:
        return False
    shift, shift_se = abs(above.values[1] - below.values[1]), np.hypot(below.se[1], above.se[1])
    return bool(shift > max(CRITICAL_T * shift_se, np.hypot(sides[0].se[1], sides[1].se[1]) / 2))


def _take(rows: Floats, votes: Ints | slice) -> Floats:
    """Return the columns `votes` of `rows`. For an array, ``take`` is faster than indexing."""
    return rows[:, votes] if isinstance(votes, slice) else rows.take(votes, axis=1)

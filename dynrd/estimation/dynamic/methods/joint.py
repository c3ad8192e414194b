"""The joint method: all cohorts of a horizon share their bandwidths and their polynomials."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from operator import is_, sub
from typing import Any, NamedTuple

import numpy as np

from dynrd.core import skip_reasons
from dynrd.core.arrays import Floats, Ints
from dynrd.core.exceptions import NotEstimable
from dynrd.estimation.dynamic.estimands import Estimand
from dynrd.estimation.dynamic.estimands.cutoff_means import CutoffMeans
from dynrd.estimation.dynamic.methods import indicator_controls
from dynrd.estimation.dynamic.methods.adjustments import covariate_slopes
from dynrd.estimation.dynamic.methods.run import CellRecord, EstimationRun
from dynrd.estimation.dynamic.methods.sample import CellSample
from dynrd.estimation.dynamic.study import PASSED_OTHER
from dynrd.estimation.local_polynomial.bandwidth import Widths
from dynrd.estimation.local_polynomial.grouped_fit import Groups, own_slopes
from dynrd.estimation.local_polynomial.local_fit import KERNELS
from dynrd.inference import Estimates, SideEstimate

RARE = 0.1
"""The share of a side's votes that may go without their proper stand-ins."""

CLEAR = 3.5
"""The ``|t|`` of a shift that is no accident, at one of several horizons."""


class SideWindow(NamedTuple):
    """One side's votes within the bandwidths, as positions in a sample, and their means."""

    votes: Ints | slice
    means: CutoffMeans


def estimate(run: EstimationRun) -> None:
    """Estimate each estimand of `run` on all its cohorts together."""

    def together(horizon: EventTimeEstimator) -> None:
        run.enter(horizon.kept, *horizon.estimate(horizon.kept, horizon.windows))

    for_each_horizon(together, run)


def estimate_each_cohort(run: EstimationRun) -> None:
    """Give each cohort its own regressions, at the shared bandwidths and covariate slopes.

    A cohort's intercept under the shared polynomial is biased where slopes differ.
    """

    def apart(horizon: EventTimeEstimator) -> None:
        for record, windows in horizon.own_windows():
            with _skipping([record]):
                run.enter([record], *horizon.estimate([record], windows))

    for_each_horizon(apart, run)
    run.weigh_influence()


def for_each_horizon(
    use: Callable[[Any], None],
    run: EstimationRun,
    kind: Callable[..., "EventTimeEstimator"] | None = None,
) -> None:
    """Prepare and `use` each estimand that has cohorts to estimate. One is in memory at a time."""
    sample = None
    for cell in run.study.pooled_cells(run.estimands):
        records = run.add(cell)
        if all(record.skipped for record in records):
            continue
        if sample is None or not sample.holds(cell.members):
            sample = run.plan.sampler(run.study, cell.members, run.options)
        horizon = (kind or EventTimeEstimator)(
            sample, run.estimands[cell.target], cell.columns, records
        )
        with _skipping(records):
            horizon.prepare(run)
            if horizon.kept:
                use(horizon)


@contextmanager
def _skipping(records: Sequence[CellRecord]) -> Iterator[None]:
    """Skip those of `records` that are left, for the reason that stops their estimate."""
    try:
        yield
    except NotEstimable as reason:
        for record in records:
            record.skipped = record.skipped or str(reason)


class EventTimeEstimator:
    """One estimand on the votes of all cohorts. `prepare` adjusts its `columns`."""

    def __init__(
        self, sample: CellSample, estimand: Estimand, columns: Floats, records: list[CellRecord]
    ) -> None:
        self.sample, self.estimand, self.columns, self._records = sample, estimand, columns, records
        self.windows: list[SideWindow] = []
        self._ballot: tuple[Floats, Floats] | None = None
        study, self._options = sample.study, sample.options
        self._covariates = study.covariates[:, sample.members]
        self._conditions = None if study.conditions is None else study.conditions[:, sample.members]

    @property
    def kept(self) -> list[CellRecord]:
        """The cells that are not skipped so far."""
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
        h, b = (
            self._bandwidths(run)
            if run.fixed_bandwidths is None
            else run.fixed_bandwidths[first.target, first.cohort]
        )
        if self.estimand.horizon >= 0 and not sample.study.design.balanced:
            sample.release_pilot_fits()  # The next horizon will have other votes.
        self._settle(run, h, b)

    def _bandwidths(self, run: EstimationRun) -> tuple[Widths, Widths]:
        return self.sample.bandwidths(self._pilot_outcomes)

    def _settle(self, run: EstimationRun, h: Widths, b: Widths) -> None:
        """Choose the cohorts and remove the covariates, at these bandwidths."""
        self._h, self._b = h, b
        for side in (0, 1):
            self._guard(side)
        if self.kept:
            run.weigh(self.kept)
            self.windows = [self._shared_window(side) for side in (0, 1)]
            if len(self._covariates):
                self._remove_covariates()

    def estimate(
        self, records: Sequence[CellRecord], windows: Sequence[SideWindow]
    ) -> tuple[list[Ints], list[SideEstimate], float]:
        """Give each side's votes and estimate, and the jump in the level."""
        means = [window.means for window in windows]
        columns = [_take(self.columns, window.votes) for window in windows]
        sides = self.estimand.joint_estimates(means, columns)
        if windows is self.windows and _slopes_differ(self.estimand, means, columns, sides):
            means[0].flags.add("shared slopes")
        if self._ballot is not None:
            indicators, influence = (
                [_take(each, w.votes) for w in windows] for each in self._ballot
            )
            further = indicator_controls.jump_influence(means, indicators, influence)
            sides = list(map(Estimates.plus_influence, sides, further))
        for record in records:
            record.details.flags |= means[0].flags | means[1].flags
            record.details.max_df = [side.max_df for side in means]
        levels = [m.everyone.average[1] @ own[0] for m, own in zip(means, columns, strict=True)]
        return (
            [self.sample.members[window.votes] for window in windows],
            [SideEstimate(*side.values, *side.influence) for side in sides],
            float(levels[1] - levels[0]),
        )

    def own_windows(self) -> Iterator[tuple[CellRecord, list[SideWindow]]]:
        """Yield each cohort with its own votes."""
        everyone, kept = np.arange(len(self.sample.members)), self.kept
        by_side = [self.sample.cohorts_of(everyone[window.votes]) for window in self.windows]
        for record in kept:
            votes = [by_cohort[record.cohort] for by_cohort in by_side]
            yield record, [self._window(i, own, np.ones(1)) for i, own in enumerate(votes)]

    def _remove_period_effects(self) -> None:
        """Detrend each cohort by itself, as its effect may differ from the others'."""
        self.columns = self.columns.copy()
        for record in self._records:
            own, effects = self.sample.by_cohort[record.cohort]
            record.details.n_periods = effects.n_periods
            with _skipping([record]):
                columns = self.estimand.detrended(self.columns.take(own, axis=1), effects)
                self.columns[:, own] = columns
                for row in self._covariates:
                    row[own] = effects(row[own], None)
                for row in () if self._conditions is None else self._conditions:
                    row[own] = effects(row[own], self.estimand.trend_sample(columns))

    def _linearized(self, widths: Widths) -> list[Floats]:
        """Give each side's ``z``, from kernel-weighted means and with cohorts on one footing."""
        columns, means = self.sample.split(self.columns), []
        for side, (groups, width) in enumerate(zip(self.sample.groups, widths, strict=True)):
            if groups.size > 1 and len(self.columns) > 1:
                columns[side] = self.estimand.detrended(columns[side], groups.centered)
            weights = groups.kernel_weights(width)
            mean = columns[side][:, : len(weights)] @ weights / weights.sum()
            means.append(self.estimand.clip_denominators(mean))
        return [side.z for side in self.estimand.linearize(columns, means)]

    def _pilot_outcomes(self) -> list[Floats]:
        """Give ``z`` less its cohort effects, and less what the covariates explain."""
        sample, pilot = self.sample, self.sample.selector.pilot_fits
        outcomes = sample.less_cohort_effects(self._linearized([fit.width for fit in pilot]))
        if not len(self._covariates):
            return outcomes
        rows = [sample.less_cohort_effects(sample.split(row)) for row in self._covariates]
        covariates = [np.array(side) for side in zip(*rows, strict=True)]
        slopes, _ = covariate_slopes(pilot, outcomes, covariates)
        return [z - slopes @ side for z, side in zip(outcomes, covariates, strict=True)]

    def _guard(self, side: int) -> None:
        """Describe one side of each cell, and skip those that lack the votes that they need."""
        groups, options = self.sample.groups[side], self._options
        columns = self.columns[:, self.sample.halves[side]]
        weights = groups.kernel_weights(self._h[side])
        n, n_bias = len(weights), self.sample.sides[side].inside(self._b[side])
        inside, totals = groups.counts(None, n), groups.totals(weights)
        means = np.array([groups.totals(row[:n] * weights) for row in columns]) / totals
        lacking = []
        for marked, given, reason in self.estimand.required_votes(columns):
            few = (inside if marked is None else groups.counts(marked, n)) < options.joint_min_obs
            if n_bias < n:
                few |= groups.counts(marked, n_bias) < 2
            if given is not None:
                few &= groups.counts(given, n) > RARE * inside
            lacking.append((few, reason))
        for record in self._records:
            found, cohort = record.details, record.cohort
            found.h, found.b = self._h, self._b
            found.n = [*found.n[:side], int(inside[cohort])]
            found.clean = [*found.clean[:side], self.estimand.comparison_share(means[:, cohort])]
            reasons = (reason for few, reason in lacking if few[cohort])
            record.skipped = record.skipped or next(reasons, None)
            if options.min_clean_share:
                with _skipping([record]):
                    self.estimand.guard(means[:, cohort], options.min_clean_share)

    def _shared_window(self, side: int) -> SideWindow:
        sample = self.sample
        shares = np.zeros(sample.groups[side].size)
        shares[[record.cohort for record in self.kept]] = [record.weight for record in self.kept]
        start = sample.halves[side].start
        votes = slice(start, start + sample.sides[side].inside(max(self._h[side], self._b[side])))
        if (wanted := (shares > 0)[sample.cohort[votes]]).all():
            return self._window(side, votes, shares)
        return self._window(side, start + wanted.nonzero()[0], shares)

    def _window(self, side: int, votes: Ints | slice, shares: Floats) -> SideWindow:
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
        given = None if self._conditions is None else _take(self._conditions, votes)
        indicators = {
            name: own[sample.members[votes]] for name, own in sample.study.indicators.items()
        }
        comparison = (
            self.estimand.comparison_mask(_take(self.columns, votes)) if indicators else None
        )
        given, n_indicators, stranded = indicator_controls.usable_conditions(
            given, indicators, comparison, groups, self._b[side]
        )
        means = CutoffMeans(
            groups, self._h[side], self._b[side], self._options, given, n_indicators
        )
        means.flags |= stranded
        return SideWindow(votes, means)

    def _remove_covariates(self) -> None:
        """Take what the covariates explain of ``z`` out of the level."""
        z = np.concatenate(self._linearized(self._h))
        fits = [window.means.everyone.main for window in self.windows]
        outcomes = [z[window.votes] for window in self.windows]
        first_indicator = len(self._covariates) - 1
        if with_other := PASSED_OTHER in self.sample.study.indicators:
            self._add_concurrent_controls(outcomes)
        covariates = [_take(self._covariates, window.votes) for window in self.windows]
        slopes, kept = covariate_slopes(fits, outcomes, covariates)
        if with_other and (n_indicators := kept[first_indicator:].sum()):
            means, everyone = [w.means for w in self.windows], np.arange(len(z))
            inside = [everyone[w.votes][: w.means.everyone.main.n] for w in self.windows]
            influence = np.zeros((n_indicators, len(z)))
            found = indicator_controls.slope_influence(means, outcomes, covariates, slopes, kept)
            influence[:, np.concatenate(inside)] = found[-n_indicators:]
            self._ballot = self._covariates[kept][-n_indicators:], influence
        self.columns = np.vstack([self.columns[0] - slopes @ self._covariates, self.columns[1:]])
        for record in self.kept:
            record.details.kept_covariates = kept
            record.details.n_for_slopes = sum(fit.n for fit in fits)

    def _add_concurrent_controls(self, outcomes: list[Floats]) -> None:
        """Prepare `outcomes` and the covariates for the slopes of another kind's pass."""
        sample, means = self.sample, [window.means for window in self.windows]
        for own, (votes, side) in zip(outcomes, self.windows, strict=True):
            if growth_segments := self.estimand.growth_segments(
                columns := _take(self.columns, votes)
            ):
                own[:] = columns[0] + indicator_controls.conditioned_growth(side, growth_segments)
        mark = sample.study.indicators[PASSED_OTHER][sample.members]
        indicators = [mark[window.votes] for window in self.windows]
        apart = own_slopes(
            self._covariates[-1:],
            sample.cohort,
            indicator_controls.cohorts_with_variation(means, indicators),
        )
        self._covariates = np.vstack([self._covariates, apart])
        if indicator_controls.jumps(means, indicators):
            drift = mark * sample.distance / max(self._h)
            drift[sample.halves[0]] *= -1
            self._covariates = np.vstack([self._covariates, drift])
        if indicator_controls.confounded(means, indicators):
            for record in self.kept:
                record.details.flags.add("inseparable")


def _slopes_differ(
    estimand: Estimand,
    means: Sequence[CutoffMeans],
    columns: Sequence[Floats],
    sides: Sequence[Estimates],
) -> bool:
    """Whether the jump moves, clearly and by much, once each cohort has its own ``gamma``."""
    comparison = [estimand.comparison_mask(own) for own in columns]
    apart = list(map(CutoffMeans.with_own_slopes, means, comparison))
    if all(map(is_, apart, means)):
        return False
    try:
        below, above = map(sub, estimand.joint_estimates(apart, columns), sides)
    except NotEstimable:
        return False
    shift, error = abs(above.values[1] - below.values[1]), np.hypot(below.se[1], above.se[1])
    return bool(shift > max(CLEAR * error, np.hypot(sides[0].se[1], sides[1].se[1]) / 2))


def _take(rows: Floats, votes: Ints | slice) -> Floats:
    return rows[:, votes] if isinstance(votes, slice) else rows.take(votes, axis=1)

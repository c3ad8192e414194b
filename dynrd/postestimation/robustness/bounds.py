"""Bounds on the direct effect that allow for a violation of common trends.

The estimator imputes the growth of the units that are treated again from the comparison group, the
units that are not. Suppose that on one side of the cutoff a share ``u`` is treated again, and that
without the later treatment these units would have grown faster than the comparison group by ``gap``
per period. That side's true mean at event time ``tau`` is then its estimate plus ``gap * tau * u``.
So if ``|gap| <= M`` on each side, the effect lies within::

    estimate +/- M * exposure,    exposure = tau * (u_treated + u_untreated)

If a share ``u0`` passes another measure in the vote's own period, a side's ``tau * u`` becomes ``u0
+ tau * u``. Throughout this module, ``gap`` is the bound ``M``.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd
from scipy import optimize

from dynrd import inference
from dynrd.core import validate
from dynrd.core.arrays import Floats, Ints
from dynrd.core.diagnostic import Diagnostic
from dynrd.core.exceptions import DataError
from dynrd.core.legacy import HasDiagnostics
from dynrd.core.panel import SIDES
from dynrd.core.records import InfluenceFunctions
from dynrd.core.wording import event_times, percent, plain_number, tau_names
from dynrd.diagnostics.postestimation.validity import no_pretrend, pooled_pretrend
from dynrd.estimation.dynamic.estimands import AuxiliaryMean, DirectEffect, Estimand, PreTrend
from dynrd.estimation.dynamic.estimands.timeline import Timeline
from dynrd.estimation.dynamic.exclusions import reason_for_no_estimate
from dynrd.inference import Estimates
from dynrd.output.figures import range_plots
from dynrd.output.figures.canvas import Axes, Figure
from dynrd.output.figures.plots import AxisNames
from dynrd.output.tables.cells import Cell, EventTime, Name, phrase
from dynrd.output.tables.formats import Summarized, Summary, Table
from dynrd.output.tables.style import AVERAGE, Stars, TableStyle
from dynrd.postestimation.context import PostEstimationContext

# The default values of M, as multiples of the larger violation estimated before the vote.
MULTIPLES = (0, 0.5, 1, 1.5, 2)
_COLUMNS = ["lower", "upper", "ci_lower", "ci_upper"]


@dataclass(frozen=True, repr=False, eq=False)
class TrendBounds(Summarized, HasDiagnostics):
    """Bounds on the effects under violations of common trends.

    `DynamicRDResults.trend_bounds` returns this object. A violation is the amount per period by
    which the units that are treated again would have grown faster or slower than the comparison
    group, the units that are not. ``gap`` is the largest violation allowed, which the summary calls
    M.

    Attributes
    ----------
    breakdown : Series
        For each event time ``tau``, the smallest violation at which the confidence interval
        includes zero. It is 0 if the effect is not statistically significant. It is infinite if a
        significant effect does not depend on common trends, as is usual in the vote's own period.
    average : DataFrame
        The bounds on the average effect, indexed by ``gap``, with the columns of `summary_frame`.
    average_breakdown : float
        The breakdown value of the average effect.
    observed, observed_se : Series
        The violation estimated before the vote, and its standard error, on the ``untreated`` and
        the ``treated`` side of the cutoff. It is positive if the units that are treated again grew
        faster than the comparison group, and NaN if it cannot be estimated.
    diagnostics : tuple of Diagnostic
        The problems that this analysis found, followed by the fit's warnings.
    """

    _frame: pd.DataFrame
    breakdown: pd.Series
    average: pd.DataFrame
    average_breakdown: float
    observed: pd.Series
    observed_se: pd.Series
    diagnostics: tuple[Diagnostic, ...]
    _curves: dict[int | None, pd.DataFrame]
    _plain: pd.Series
    _alpha: float
    _names: AxisNames

    def summary_frame(self) -> pd.DataFrame:
        """Return the bounds for each size of violation and each event time from 0 on.

        Returns
        -------
        DataFrame
            Indexed by ``gap`` and ``tau``. ``lower`` and ``upper`` are the estimated bounds.
            ``ci_lower`` and ``ci_upper`` are the ends of Imbens and Manski's (2004) confidence
            interval for the effect.
        """
        return self._frame.copy()

    def summary(
        self,
        digits: int | None = None,
        stars: Stars = False,
        labels: Mapping[Any, str] | None = None,
    ) -> Summary:
        """Return a table of the breakdown values and intervals, with the conclusion in words.

        Parameters
        ----------
        digits, stars, labels
            As in `EventStudyResults.summary`. The table holds no tests, so it refuses stars.
        """
        style = TableStyle(digits, stars, labels)
        style.refuse_stars("it shows intervals for a range of effects, and no p-values")
        frame, gaps, level = self._frame, self.average.index, percent(1 - self._alpha)
        show = style.numbers(frame, [self._plain["se"]], least=0)

        def row(limits: pd.DataFrame, label: Cell, breakdown: float) -> list[Cell]:
            ends = zip(limits["ci_lower"], limits["ci_upper"], strict=True)
            intervals = [phrase(show(low), " to ", show(high)) for low, high in ends]
            return [label, "none" if np.isinf(breakdown) else show(breakdown), *intervals]

        outcome = Name(self._names.outcome)
        table = Table(
            ["", "breakdown", *(f"M = {plain_number(gap)}" for gap in gaps)],
            [row(frame.xs(t, level="tau"), EventTime(t), gap) for t, gap in self.breakdown.items()],
            phrase(f"{level} intervals for ", outcome, ", if common trends is violated"),
            [row(self.average, AVERAGE, self.average_breakdown)],
            self._names.period,
        )
        notes: list[Cell] = [
            "M is the largest violation of common trends allowed: how much faster or slower per "
            "period the units that are treated again would have grown than the comparison group. "
            "The breakdown value is the smallest M at which the interval includes zero."
        ]
        if self.observed.notna().all():
            seen = " and ".join(
                f"{show(self.observed[s])} (standard error {show(self.observed_se[s])}) on the "
                f"{s} side"
                for s in SIDES
            )
            notes.append(f"The violation estimated before the vote is {seen} of the cutoff.")
        notes.append(phrase("The effect on ", outcome, self._conclusion()))
        return style.summary([table], notes, self.diagnostics)

    def plot(self, ax: Axes | None = None, tau: int | None = None, **labels: str) -> Figure:
        """Plot the bounds and their confidence interval against the size of the violation.

        Parameters
        ----------
        tau : int, optional
            The event time whose effect is plotted. By default, the average effect is plotted.
        ax, **labels
            As in `EventStudyResults.plot`.
        """
        breakdown, name = self.average_breakdown, "Average effect"
        if tau is not None:
            (tau,) = validate.read_horizons([tau], self.breakdown.index)
            breakdown, name = self.breakdown[tau], f"Effect at event time {tau}"
        lines = {"Breakdown value": breakdown, "Pre-vote violation": self.observed.abs().max()}
        quantity = f"{name} on {self._names.outcome}"
        return range_plots.bounds_plot(ax, self._curves[tau], lines, self._alpha, quantity, labels)

    def _conclusion(self) -> str:
        """Finish the sentence "The effect on y" with its size and the violation it withstands."""
        plain, gap, seen = self._plain, self.average_breakdown, self.observed.abs().max()
        taus = self.breakdown.index
        span = f"{'at' if len(taus) == 1 else 'averaged over'} {event_times(taus)}"
        estimate, low, high = (plain_number(plain[name]) for name in ("estimate", *_COLUMNS[2:]))
        start = f", {span}, is {estimate} ({percent(1 - self._alpha)} interval {low} to {high})"
        if gap == 0:
            return f"{start}, which is not statistically significant even under common trends."
        if np.isinf(gap):
            return f"{start}, and does not depend on common trends."
        ratio = ""
        if seen > 0:
            ratio = f", which is {gap / seen:.2g} times the larger violation seen before the vote"
        return (
            f"{start}. It remains statistically significant unless common trends is violated by "
            f"more than {plain_number(gap)} per period{ratio}."
        )


class _BoundLimits(NamedTuple):
    """The bounds on an effect, and the ends of the confidence interval for it."""

    lower: float
    upper: float
    ci_lower: float
    ci_upper: float


@dataclass(frozen=True)
class _BoundedEffect:
    """One effect and its `imputed_periods`, which is how far a violation of 1 can move it.

    The influence functions of both are already summed by cluster.
    """

    effect: Estimates
    imputed_periods: Estimates
    alpha: float
    use_t: bool

    def limits(self, gap: float) -> _BoundLimits:
        """Return ``effect +/- gap * exposure``, and Imbens and Manski's (2004) interval."""
        ends = self.effect + self.imputed_periods.combined(np.array([[-gap], [gap]]))
        (lower, upper), se = ends.values, ends.se
        df = inference.satterthwaite_df(ends.influence).min() if self.use_t else np.inf
        width = (upper - lower) / (se.max() or np.inf)
        margin = inference.imbens_manski_critical_value(width, df, self.alpha)
        low, high = lower - margin * se[0], upper + margin * se[1]
        # The critical value falls as the bounds widen, which can shorten the interval at first. A
        # weaker assumption should not give a sharper conclusion, so keep the interval at M = 0.
        if gap > 0:
            low, high = min(low, self._at_zero.ci_lower), max(high, self._at_zero.ci_upper)
        return _BoundLimits(lower, upper, low, high)

    @cached_property
    def _at_zero(self) -> _BoundLimits:
        """The limits under common trends, which give the usual confidence interval."""
        return self.limits(0)

    def curve(self, gaps: Sequence[float]) -> pd.DataFrame:
        """Return the limits at the sorted `gaps`, and at the breakdown value if it is in range.

        Each interval is widened, if need be, to contain those at smaller violations.
        """
        gaps = sorted({*gaps, float(np.clip(self.breakdown, gaps[0], gaps[-1]))})
        frame = pd.DataFrame(list(map(self.limits, gaps)), pd.Index(gaps, name="gap"), _COLUMNS)
        lowest, highest = frame["ci_lower"].cummin(), frame["ci_upper"].cummax()
        return frame.assign(ci_lower=lowest, ci_upper=highest)

    @cached_property
    def breakdown(self) -> float:
        """The smallest violation at which the confidence interval includes zero."""

        def distance_from_zero(gap: float) -> float:
            limits = self.limits(gap)
            return max(limits.ci_lower, -limits.ci_upper)

        if distance_from_zero(0) <= 0:
            return 0.0
        # If no unit is treated again, up to rounding error, no violation can move the effect.
        if not (slope := self.imputed_periods.values[0] + self.imputed_periods.se[0]) > 1e-9:
            return np.inf
        upper_limit = abs(self.effect.values[0]) / slope
        while distance_from_zero(upper_limit) > 0:
            upper_limit *= 2
        return float(optimize.brentq(distance_from_zero, 0, upper_limit, xtol=1e-13 * upper_limit))


def trend_bounds(
    context: PostEstimationContext, gaps: Any, alpha: float, names: AxisNames, shown: Sequence[int]
) -> TrendBounds:
    """Bound the effects `shown` from event time 0 on, and their average, at each of `gaps`."""
    study, record, after = context.plan.study, context.record, context.record.horizons >= 0
    if not record.horizons[-1] > study.level_period:
        raise DataError(
            "No estimate of this fit depends on common trends. End window= after the vote."
        )
    horizons = record.horizons[after]
    kept = np.isin(horizons, shown).nonzero()[0]
    if not len(kept) or horizons[kept[-1]] <= study.level_period:
        raise DataError("None of those estimates depends on common trends. End horizons= later.")
    observed, errors, reason = _observed_violation(context, int(horizons[kept[-1]]))
    gaps = _read_gaps(gaps, observed, reason)
    if reason:
        context.add(no_pretrend(reason))
    effects, exposures = _effects_and_exposures(context, horizons)
    effects = effects[kept]
    exposures = exposures[kept]
    horizons = horizons[kept]
    bounded = partial(_BoundedEffect, alpha=validate.level(alpha), use_t=record.use_t)
    by_tau = {tau: bounded(effects[i], exposures[i]) for i, tau in enumerate(horizons.tolist())}
    average = bounded(effects.mean(), exposures.mean())
    curves = {None: average.curve(gaps)} | {tau: one.curve(gaps) for tau, one in by_tau.items()}
    frame = pd.concat({tau: curves[tau].loc[gaps] for tau in by_tau}, names=["tau"])
    breakdowns = {tau: one.breakdown for tau, one in by_tau.items()}
    plain = effects.mean().columns(alpha, record.use_t)
    return TrendBounds(
        frame.swaplevel().sort_index(),
        pd.Series(breakdowns, name="breakdown").rename_axis("tau"),
        curves[None].loc[gaps],
        average.breakdown,
        pd.Series(observed, SIDES, name="observed"),
        pd.Series(errors, SIDES, name="se"),
        context.with_inherited(restates=True),
        curves,
        pd.Series({name: values[0] for name, values in plain.items()}),
        alpha,
        names,
    )


def _effects_and_exposures(
    context: PostEstimationContext, horizons: Ints
) -> tuple[Estimates, Estimates]:
    """Return the effects at `horizons` and their exposures, as the module defines them.

    The exposures are estimated with the fit's cohorts and bandwidths. In a fuzzy design they are
    divided by the absolute jump in take-up. The two results have matching influence functions,
    summed by cluster, so that the bounds allow for their covariance.
    """
    study, record = context.plan.study, context.record
    fixed = context.fixed_bandwidths or {}
    fixed = {key: widths for key, widths in fixed.items() if study.estimands[key[0]].horizon >= 0}
    shares = [AuxiliaryMean(e.horizon, e, partial(_exposure, e)) for e in study.estimands]
    # The run needs no diagnostics: it has the fit's cohorts and bandwidths, already checked.
    run = context.run(shares, None, replace(context.plan, fixed_bandwidths=fixed))
    if len(run.estimated) < len(horizons):
        names = tau_names(horizons.tolist())
        raise DataError(f"The share treated again cannot be estimated at some of {names}.")
    periods = enumerate(horizons - study.level_period)
    # A local polynomial can leave the possible range, so clip each side before adding the two.
    exposures = inference.stack(
        [run.by_side(i).clipped(0, n).combined(np.ones(2)) for i, n in periods]
    )
    if study.is_ratio:
        take_up = context.rerun().divisor[record.horizons >= 0]
        exposures = exposures / take_up.times(np.sign(take_up.values))
    recorded, after = cast(InfluenceFunctions, record.influence), record.horizons >= 0
    by_vote = np.zeros((len(horizons), len(study.dataset.votes.rows)))
    by_vote[:, recorded.observations] = recorded.values[after]
    both = inference.stack([Estimates(record.params[after], by_vote[:, study.votes]), exposures])
    influence = inference.sum_by_cluster(both.influence, run.clusters, recorded.n_clusters)
    both = Estimates(both.values, influence[:, influence.any(axis=0)])
    return both[: len(horizons)], both[len(horizons) :]


def _exposure(estimand: Estimand, timeline: Timeline) -> Floats:
    """Return the number of periods for which each vote's growth is imputed."""
    if isinstance(estimand, DirectEffect):
        return estimand.imputed_periods(timeline)
    return np.zeros(len(timeline.rows))


def _observed_violation(context: PostEstimationContext, horizon: int) -> tuple[Floats, Floats, str]:
    """Estimate the violation of common trends per period before the vote, on each side.

    Return the estimates, their standard errors and an empty string, or NaNs and the reason why
    there is no estimate. The comparison group is not treated again up to event time `horizon`. If
    no cohort has an estimate of its own, the cohorts are pooled.
    """
    lookback, nothing = context.plan.study.design.lookback, np.full(2, np.nan)
    if lookback < 2:
        return nothing, nothing, f"that needs a lookback of 2 or more, not {lookback}"
    run = context.run([PreTrend(horizon, lookback, 1)], None)
    if not len(run.estimated):
        run = context.run(run.estimands, None, context.plan.pooled())
        if not len(run.estimated):
            return nothing, nothing, reason_for_no_estimate(run, 0)
        context.add(pooled_pretrend())
    context.check_run(run, ["the trends before the vote"])
    # PreTrend is the comparison group's change minus the others', over lookback - 1 periods.
    sides = run.by_side(0).times(-1 / (lookback - 1))
    return sides.values, np.sqrt(run.covariance(sides.influence).diagonal()), ""


def _read_gaps(gaps: Any, observed: Floats, reason: str) -> list[float]:
    """Validate and sort the user's `gaps`, or default to multiples of the `observed` violation."""
    if gaps is not None:
        given = [validate.number("Each of gaps", gap, 0) for gap in validate.as_list(gaps)]
        if not given:
            raise DataError("gaps is empty. Give some, or leave it out.")
        return sorted(set(given))
    if reason:
        raise DataError(
            "By default, gaps= holds multiples of the violation of common trends before the vote, "
            f"which cannot be estimated: {reason}. Pass gaps=, in units of the outcome per period."
        )
    return sorted({multiple * float(np.abs(observed).max()) for multiple in MULTIPLES})

"""Bounds on the direct effect, for when common trends is in doubt.

On a side, a share ``u`` of the units is treated again. If they would have grown faster than the
clean ones by ``gap`` a period, the side's true value is the estimate plus ``u * gap * periods``. So
with ``|gap| <= M`` on each side, the effect is within ``M * periods * (u_treated + u_untreated)``
of the estimate. Where a share ``u0`` passes again in the vote's own period, a side's ``periods *
u`` becomes ``u0 + tau * u``.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, cast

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
from dynrd.core.wording import percent, tau_name, tau_names
from dynrd.diagnostics.postestimation.validity import no_pretrend, pooled_pretrend
from dynrd.estimation.dynamic.estimands import AuxiliaryMean, DirectEffect, Estimand, PreTrend
from dynrd.estimation.dynamic.estimands.timeline import Timeline
from dynrd.estimation.dynamic.exclusions import reason_for_no_estimate
from dynrd.inference import Estimates
from dynrd.output.figures import range_plots
from dynrd.output.figures.canvas import Axes, Figure
from dynrd.output.figures.plots import AxisNames
from dynrd.output.tables.formats import Summarized, Summary, Table
from dynrd.output.tables.summary import AVERAGE, number_format
from dynrd.postestimation.context import PostEstimationContext

MULTIPLES = (0, 0.5, 1, 1.5, 2)
_COLUMNS = ["lower", "upper", "ci_lower", "ci_upper"]


@dataclass(frozen=True, repr=False, eq=False)
class TrendBounds(Summarized, HasDiagnostics):
    """What `DynamicRDResults.trend_bounds` returns.

    Attributes
    ----------
    breakdown : Series
        By ``tau``, the smallest gap at which the interval includes zero. It is infinite where no
        gap can matter, as in the vote's own period.
    average : DataFrame
        By ``gap``, the bounds on the average effect, with the columns of `summary_frame`.
    average_breakdown : float
        The breakdown value of the average effect.
    observed, observed_se : Series
        For the ``untreated`` and the ``treated`` side, how much faster the units that are treated
        again grew than the others, each period, before the vote. NaN if that cannot be estimated.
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
        """Give one row for each gap, and each horizon from 0 on.

        Returns
        -------
        DataFrame
            Indexed by ``gap`` and ``tau``. The effect lies from ``lower`` to ``upper``, and
            ``ci_lower`` to ``ci_upper`` is Imbens and Manski's interval for it.
        """
        return self._frame.copy()

    def summary(self) -> Summary:
        """Show the breakdown values, the intervals at each gap, and a sentence for a paper."""
        frame, gaps = self._frame, self.average.index
        show = number_format(frame, [self._plain["se"]], least=0)

        def row(limits: pd.DataFrame, label: str, breakdown: float) -> list[str]:
            ends = zip(limits["ci_lower"], limits["ci_upper"], strict=True)
            intervals = [f"{show(low)} to {show(high)}" for low, high in ends]
            return [label, "none" if np.isinf(breakdown) else show(breakdown), *intervals]

        table = Table(
            ["", "breakdown", *(f"gap {_rounded(gap)}" for gap in gaps)],
            [row(frame.xs(t, level="tau"), tau_name(t), gap) for t, gap in self.breakdown.items()],
            f"{percent(1 - self._alpha)} intervals for {self._names.outcome}, if trends differ",
            [row(self.average, AVERAGE, self.average_breakdown)],
            self._names.time,
        )
        notes = [
            "The gap is how much faster or slower, each period, the units that are treated again "
            "may have grown than the others. The breakdown value is the smallest gap at which the "
            "interval includes zero."
        ]
        if self.observed.notna().all():
            seen = (f"{show(self.observed[s])} ({show(self.observed_se[s])}) if {s}" for s in SIDES)
            notes.append(f"Before the vote the gap was {', and '.join(seen)}.")
        return Summary([table], [*notes, self._sentence()], self.diagnostics)

    def plot(self, ax: Axes | None = None, tau: int | None = None, **labels: str) -> Figure:
        """Draw the bounds and their interval as they widen with the gap.

        Parameters
        ----------
        tau : int, optional
            The horizon. By default, the average effect.
        ax, **labels
            As in `EventStudyResults.plot`.
        """
        breakdown, name = self.average_breakdown, "Average effect"
        if tau is not None:
            (tau,) = validate.read_horizons([tau], self.breakdown.index)
            breakdown, name = self.breakdown[tau], f"Effect at horizon {tau}"
        indicators = {
            "Breakdown value": breakdown,
            "Gap before the vote": self.observed.abs().max(),
        }
        quantity = f"{name} on {self._names.outcome}"
        return range_plots.widening(
            ax, self._curves[tau], indicators, self._alpha, quantity, labels
        )

    def _sentence(self) -> str:
        plain, gap, seen = self._plain, self.average_breakdown, self.observed.abs().max()
        first, last = self.breakdown.index[[0, -1]]
        span = (
            f"at horizon {last}" if first == last else f"averaged over horizons {first} to {last}"
        )
        estimate, low, high = (_rounded(plain[name]) for name in ("estimate", *_COLUMNS[2:]))
        start = (
            f"The effect on {self._names.outcome}, {span}, is {estimate} "
            f"({percent(1 - self._alpha)} interval {low} to {high})"
        )
        if gap == 0:
            return f"{start}, and cannot be told from zero even under common trends."
        if np.isinf(gap):
            return f"{start}, and does not rest on common trends."
        times = (
            f", which is {gap / seen:.2g} times the larger gap seen before the vote"
            if seen > 0
            else ""
        )
        return (
            f"{start}. It stays distinguishable from zero unless the units that are treated again "
            f"would have grown faster or slower than the others by more than {_rounded(gap)} a "
            f"period{times}."
        )


def _rounded(value: float) -> str:
    return f"{value:,.0f}" if 100 <= abs(value) < 1e9 else f"{value:.3g}"


@dataclass(frozen=True)
class _Bounded:
    """One effect, and how far each unit of gap can move it. Their scores are independent."""

    effect: Estimates
    reach: Estimates
    alpha: float
    use_t: bool

    def limits(self, gap: float) -> tuple[float, float, float, float]:
        """Give the bounds, and Imbens and Manski's (2004) interval."""
        ends = self.effect + self.reach.combined(np.array([[-gap], [gap]]))
        (lower, upper), se = ends.values, ends.se
        df = inference.satterthwaite_df(ends.influence).min() if self.use_t else np.inf
        margin = inference.imbens_manski_critical_value(
            (upper - lower) / (se.max() or np.inf), df, self.alpha
        )
        low, high = lower - margin * se[0], upper + margin * se[1]
        if gap > 0:  # Their margin shrinks at first, but a weaker assumption cannot say more.
            low, high = min(low, self._plain[2]), max(high, self._plain[3])
        return lower, upper, low, high

    @cached_property
    def _plain(self) -> tuple[float, float, float, float]:
        return self.limits(0)

    def curve(self, gaps: Sequence[float]) -> pd.DataFrame:
        """Give the limits at `gaps`, and at the breakdown value if it lies among them."""
        gaps = sorted({*gaps, float(np.clip(self.breakdown, gaps[0], gaps[-1]))})
        frame = pd.DataFrame(list(map(self.limits, gaps)), pd.Index(gaps, name="gap"), _COLUMNS)
        return frame.assign(
            ci_lower=frame["ci_lower"].cummin(), ci_upper=frame["ci_upper"].cummax()
        )

    @cached_property
    def breakdown(self) -> float:
        """The smallest gap at which the interval includes zero."""

        def clearance(gap: float) -> float:
            *_, low, high = self.limits(gap)
            return max(low, -high)

        if clearance(0) <= 0:
            return 0.0
        if not (speed := self.reach.values[0] + self.reach.se[0]) > 1e-9:
            return np.inf
        most = abs(self.effect.values[0]) / speed
        while clearance(most) > 0:
            most *= 2
        return float(optimize.brentq(clearance, 0, most, xtol=1e-13 * most))


def trend_bounds(
    context: PostEstimationContext, gaps: Any, alpha: float, names: AxisNames
) -> TrendBounds:
    """Bound the fit's effects."""
    study, record, after = context.plan.study, context.record, context.record.horizons >= 0
    if study.design.estimand != "adte":
        raise DataError(
            'trend_bounds is for the direct effect, estimand="adte", which rests on common trends. '
            f"This fit's estimand is {study.design.estimand!r}."
        )
    if not record.horizons[-1] > study.level_period:
        raise DataError(
            "No horizon of this fit rests on common trends. End window= after the vote."
        )
    horizons = record.horizons[after]
    observed, errors, reason = _observed(context, int(horizons[-1]))
    gaps = _read_gaps(gaps, observed, reason)
    if reason:
        context.add(no_pretrend(reason))
    effects, reaches = _with_reaches(context, horizons)
    bounded = partial(_Bounded, alpha=validate.level(alpha), use_t=record.use_t)
    each = {tau: bounded(effects[i], reaches[i]) for i, tau in enumerate(horizons.tolist())}
    average = bounded(effects.mean(), reaches.mean())
    curves = {None: average.curve(gaps)} | {tau: one.curve(gaps) for tau, one in each.items()}
    frame = pd.concat({tau: curves[tau].loc[gaps] for tau in each}, names=["tau"])
    plain = effects.mean().columns(alpha, record.use_t)
    return TrendBounds(
        frame.swaplevel().sort_index(),
        pd.Series({tau: one.breakdown for tau, one in each.items()}, name="breakdown").rename_axis(
            "tau"
        ),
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


def _with_reaches(context: PostEstimationContext, horizons: Ints) -> tuple[Estimates, Estimates]:
    """Give the effects and ``periods * (u_treated + u_untreated)``, on the fit's own cells."""
    study, record = context.plan.study, context.record
    fixed_bandwidths = {
        k: v
        for k, v in (context.fixed_bandwidths or {}).items()
        if study.estimands[k[0]].horizon >= 0
    }
    shares = [AuxiliaryMean(e.horizon, e, partial(_exposure, e)) for e in study.estimands]
    run = context.run(
        shares, None, replace(context.plan, fixed_bandwidths=fixed_bandwidths)
    )  # These are the fit's own cells.
    if len(run.estimated) < len(horizons):
        raise DataError(f"Re-passes cannot be estimated at all of {tau_names(horizons.tolist())}.")
    periods = enumerate(horizons - study.level_period)
    reaches = inference.stack(
        [run.by_side(i).clipped(0, n).combined(np.ones(2)) for i, n in periods]
    )
    if study.is_ratio:
        take_up = context.rerun().divisor[record.horizons >= 0]
        reaches = reaches / take_up.times(np.sign(take_up.values))
    recorded, after = cast(InfluenceFunctions, record.influence), record.horizons >= 0
    by_vote = np.zeros((len(horizons), len(study.dataset.votes.rows)))
    by_vote[:, recorded.observations] = recorded.values[after]
    both = inference.stack([Estimates(record.params[after], by_vote[:, study.votes]), reaches])
    influence = inference.sum_by_cluster(both.influence, run.clusters, recorded.n_clusters)
    both = Estimates(both.values, influence[:, influence.any(axis=0)])
    return both[: len(horizons)], both[len(horizons) :]


def _exposure(estimand: Estimand, timeline: Timeline) -> Floats:
    if isinstance(estimand, DirectEffect):
        return estimand.exposure(timeline)
    return np.zeros(len(timeline.rows))


def _observed(context: PostEstimationContext, horizon: int) -> tuple[Floats, Floats, str]:
    """Give each side's gap before the vote and its error, or the reason that there is none."""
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
    sides = run.by_side(0).times(-1 / (lookback - 1))
    return sides.values, np.sqrt(run.covariance(sides.influence).diagonal()), ""


def _read_gaps(gaps: Any, observed: Floats, reason: str) -> list[float]:
    if gaps is not None:
        if not (
            given := [validate.number("Each of gaps", gap, 0) for gap in validate.several(gaps)]
        ):
            raise DataError("gaps is empty. Give some, or leave it out.")
        return sorted(set(given))
    if reason:
        raise DataError(
            f"By default the gaps are multiples of the one seen before the vote, which cannot be "
            f"estimated: {reason}. Pass gaps=, in units of the outcome for each period."
        )
    return sorted({multiple * float(np.abs(observed).max()) for multiple in MULTIPLES})

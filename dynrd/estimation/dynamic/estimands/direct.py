"""The average direct treatment effect (ADTE), which is the paper's estimand and the default.

It is the effect, at the cutoff, of passing this vote and no later one. It equals the jump in the
outcome in the vote's period, plus the jump in later outcome growth among the units that are not
treated again. See the paper's proposition "Identification of the Cumulative ADTE", and its section
"Estimation and Statistical Inference" for the form as a ratio of means that is used here.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import pairwise
from operator import add
from typing import Any

import numpy as np

from dynrd.core.arrays import Floats
from dynrd.core.skip_reasons import SkipReason
from dynrd.estimation.dynamic.estimands.base import (
    MIN_DENOMINATOR,
    Detrend,
    Estimand,
    EstimandFamily,
    VoteRequirement,
)
from dynrd.estimation.dynamic.estimands.cutoff_means import CutoffMeans
from dynrd.estimation.dynamic.estimands.static import StaticRD
from dynrd.estimation.dynamic.estimands.timeline import Timeline
from dynrd.inference import Estimates


@dataclass(frozen=True)
class DirectEffect(Estimand):
    """The ADTE at one event time, whose value on one side is ``g = m[Y] + m[W] / m[D]``.

    ``Y`` is the outcome in the vote's period, called the level. ``D`` indicates the comparison
    group: the units that are not treated again up to event time `horizon`. ``W`` is the growth of
    the outcome over that time, multiplied by ``D``. So ``m[W] / m[D]`` is the comparison group's
    mean growth, which under common trends is the growth that all units would have had.

    If a unit can pass a second vote within the period of the first, that period's outcome already
    includes a later treatment. ``Y`` is then taken one period earlier, and growth is split into
    segments that begin at the event times `starts`. Each has its own ``W`` and ``D``: ``g = m[Y] +
    m[W0] / m[D0] + m[W] / m[D]``.
    """

    has_comparison_group = True
    starts: tuple[int, ...] = (0,)

    @property
    def offsets(self) -> tuple[int, ...]:
        """The event times at which the growth segments start, followed by `horizon`."""
        return *self.starts, self.horizon

    def columns(self, timeline: Timeline) -> Floats:
        """Return ``Y``, followed by ``W`` and ``D`` for each growth segment."""
        rows = [timeline.outcome(self.starts[0])]
        for start, end in pairwise(self.offsets):
            comparison = timeline.stays_untreated(end)
            rows += [(timeline.outcome(end) - timeline.outcome(start)) * comparison, comparison]  # type: ignore[list-item]
        return np.array(rows)

    def growth_segments(self, columns: Floats) -> list[tuple[Floats, Floats]]:
        """Return each segment's ``(W, D)``, from the columns or from their means."""
        return [(columns[i], columns[i + 1]) for i in range(1, len(columns), 2)]

    def imputed_periods(self, timeline: Timeline) -> Floats:
        """Count, for each vote, the periods of growth imputed from the comparison group."""
        segments = pairwise(self.offsets)
        periods = [(end - start) * ~timeline.stays_untreated(end) for start, end in segments]
        return np.sum(periods, axis=0, dtype=float)

    def detrended(self, columns: Floats, detrend: Detrend) -> Floats:
        """Remove period effects from the level, and from growth within its comparison group."""
        rows = [detrend(columns[0], None)]
        for growth, comparison in self.growth_segments(columns):
            rows += [detrend(growth, comparison) * comparison, comparison]
        return np.array(rows)

    def parts(self, means: Floats) -> dict[str, Floats]:
        """Return the level ``m[Y]``, and the growth ``m[W] / m[D]`` summed over segments."""
        return {"level": means[0], "growth": (means[1::2] / means[2::2]).sum(axis=0)}

    def gradient(self, means: Floats) -> Floats:
        """Return ``1``, followed by ``1 / m[D]`` and ``-m[W] / m[D] ** 2`` for each segment."""
        gradient: list[Any] = [1.0]
        for growth, share in self.growth_segments(means):
            gradient += [1 / share, -growth / share**2]
        return np.array(gradient)

    def joint_estimates(
        self, sides: Sequence[CutoffMeans], columns: Sequence[Floats]
    ) -> list[Estimates]:
        """Estimate each side's mean level plus the growth that its comparison group predicts."""
        estimates = []
        for side, own in zip(sides, columns, strict=True):
            level, terms = own[0], []
            for growth, comparison in self.growth_segments(own):
                regression = side.comparison_regression(comparison)
                terms.append(side.imputed(level, growth, regression, side.everyone))
                level = np.zeros_like(level)  # The level enters once, with the first segment.
            estimates.append(reduce(add, terms))
        return estimates

    def outcome_weights(
        self, sides: Sequence[CutoffMeans], columns: Sequence[Floats]
    ) -> list[list[Floats]]:
        """Return each side's weights on the level, and on each segment's growth."""
        found = []
        for side, own in zip(sides, columns, strict=True):
            weights = [side.everyone.average]
            for _, comparison in self.growth_segments(own):
                regression = side.comparison_regression(comparison)
                weights.append(side.prediction_weights(regression, side.everyone))
            found.append(weights)
        return found

    def comparison_mask(self, columns: Floats) -> Floats:
        """Return the last segment's ``D``: the units not treated again up to `horizon`."""
        return columns[-1]

    trend_sample = comparison_mask

    def required_votes(self, columns: Floats) -> list[VoteRequirement]:
        """Require enough votes in the comparison group."""
        return [VoteRequirement(SkipReason.FEW_UNTREATED, self.comparison_mask(columns))]

    def clip_denominators(self, means: Floats) -> Floats:
        """Return `means` with each ``m[D]`` raised to at least `MIN_DENOMINATOR`."""
        means = means.copy()
        means[2::2] = np.maximum(means[2::2], MIN_DENOMINATOR)
        return means

    def comparison_share(self, means: Floats) -> float:
        """Return the smallest ``m[D]`` of any segment."""
        return float(means[2::2].min())


def _direct_effect_at(horizon: int, starts: tuple[int, ...]) -> Estimand:
    """Return the ADTE at event time `horizon`, which is a static RD until a later vote can pass."""
    starts = tuple(start for start in starts if start < horizon)
    return DirectEffect(horizon, starts) if starts else StaticRD(horizon)


ADTE = EstimandFamily(
    "Dynamic RD: average direct treatment effects",
    "tau is event time, the number of periods since the vote. From tau = 0 on, each coefficient is "
    "the effect, at the cutoff, of passing this vote and no later one up to tau.",
    _direct_effect_at,
)

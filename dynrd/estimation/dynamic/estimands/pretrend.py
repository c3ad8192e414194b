"""The estimand of the test of common trends.

It compares outcome growth before the vote between the units that are not treated again and those
that are. See the paper's appendix "Assessing the Plausibility of the Common Trends Assumption".
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dynrd.core.arrays import Bools, Floats
from dynrd.core.skip_reasons import SkipReason
from dynrd.estimation.dynamic.estimands.base import (
    MIN_DENOMINATOR,
    Detrend,
    Estimand,
    VoteRequirement,
    guard_share,
)
from dynrd.estimation.dynamic.estimands.cutoff_means import CutoffMeans
from dynrd.estimation.dynamic.estimands.timeline import Timeline
from dynrd.inference import Estimates


@dataclass(frozen=True)
class PreTrend(Estimand):
    """The difference in pre-trends on one side: ``g = m[J] / m[D] - m[K] / (1 - m[D])``.

    ``D`` indicates the comparison group: the units that are not treated again up to event time
    `horizon`. ``J`` is the outcome's change from `u` to `v` periods before the vote, multiplied by
    ``D``, and ``K`` is the same change multiplied by ``1 - D``.
    """

    has_comparison_group = True
    u: int
    v: int

    @property
    def offsets(self) -> tuple[int, ...]:
        """The two event times before the vote between which the change is taken."""
        return -self.u, -self.v

    def unknown(self, timeline: Timeline) -> tuple[Bools, Bools]:
        """Return the masks of votes with a missing outcome, and with an unknown later treatment.

        No outcome after the vote is required here, so nothing else shows that the unit is still
        observed. The later periods must therefore be on record; see `Timeline.on_record`.
        """
        no_outcome = super().unknown(timeline)[0]
        return no_outcome, ~(no_outcome | timeline.on_record(1, self.horizon))

    def comparison_mask(self, columns: Floats) -> Floats:
        """Return ``D``, the indicator of the units that are not treated again."""
        return columns[2]

    def columns(self, timeline: Timeline) -> Floats:
        """Return ``J``, ``K`` and ``D``."""
        change = timeline.outcome(-self.v) - timeline.outcome(-self.u)
        return self._split(change, timeline.stays_untreated(self.horizon))

    def detrended(self, columns: Floats, detrend: Detrend) -> Floats:
        """Remove period effects, estimated on both groups together, from the outcome's change."""
        of_comparison, of_others, comparison = columns
        return self._split(detrend(of_comparison + of_others, None), comparison)

    @staticmethod
    def _split(change: Floats, comparison: Floats | Bools) -> Floats:
        return np.array([change * comparison, change - change * comparison, comparison])

    def parts(self, means: Floats) -> dict[str, Floats]:
        """Return the comparison group's mean change, and the negative of the other units'."""
        of_comparison, of_others, share = means
        return {"comparison": of_comparison / share, "treated_again": -of_others / (1 - share)}

    def gradient(self, means: Floats) -> Floats:
        """Return the derivatives of ``g`` with respect to ``m[J]``, ``m[K]`` and ``m[D]``."""
        of_comparison, of_others, share = means
        in_share = -of_comparison / share**2 - of_others / (1 - share) ** 2
        return np.array([1 / share, -1 / (1 - share), in_share])

    def joint_estimates(
        self, sides: Sequence[CutoffMeans], columns: Sequence[Floats]
    ) -> list[Estimates]:
        """Estimate the change that the comparison group predicts for the others, minus theirs."""
        return [
            side.contrast(of_comparison + of_others, comparison)
            for side, (of_comparison, of_others, comparison) in zip(sides, columns, strict=True)
        ]

    def outcome_weights(
        self, sides: Sequence[CutoffMeans], columns: Sequence[Floats]
    ) -> list[list[Floats]]:
        """Return each side's weights on the outcome's change."""
        found = []
        for side, (_, _, comparison) in zip(sides, columns, strict=True):
            others = side.among(1 - comparison)
            predicted = side.prediction_weights(side.comparison_regression(comparison), others)
            found.append([predicted - others.average])
        return found

    def required_votes(self, columns: Floats) -> list[VoteRequirement]:
        """Require enough units that are not treated again, and enough that are."""
        comparison = self.comparison_mask(columns)
        return [
            VoteRequirement(SkipReason.FEW_UNTREATED, comparison),
            VoteRequirement(SkipReason.FEW_TREATED_AGAIN, 1 - comparison),
        ]

    def clip_denominators(self, means: Floats) -> Floats:
        """Return `means` with ``m[D]`` kept at least `MIN_DENOMINATOR` away from 0 and 1."""
        return np.array([*means[:2], np.clip(means[2], MIN_DENOMINATOR, 1 - MIN_DENOMINATOR)])

    def comparison_share(self, means: Floats) -> float:
        """Return ``m[D]``, the share of units that are not treated again."""
        return float(means[2])

    def guard(self, means: Floats, minimum: float) -> None:
        """Raise `NotEstimable` if ``m[D]`` or ``1 - m[D]`` is zero or below `minimum`."""
        super().guard(means, minimum)
        guard_share(1 - means[2], minimum, SkipReason.SMALL_TREATED_SHARE)

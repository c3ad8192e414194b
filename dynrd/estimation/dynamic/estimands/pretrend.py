"""The gap in growth before the vote, between the clean votes and the others."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dynrd.core import skip_reasons
from dynrd.core.arrays import Bools, Floats
from dynrd.estimation.dynamic.estimands.base import (
    LEAST_SHARE,
    Detrend,
    Estimand,
    Need,
    guard_share,
)
from dynrd.estimation.dynamic.estimands.cutoff_means import CutoffMeans
from dynrd.estimation.dynamic.estimands.timeline import Timeline
from dynrd.inference import Estimates


@dataclass(frozen=True)
class PreTrend(Estimand):
    """The common-trends check: ``g = m[J] / m[D] - m[K] / (1 - m[D])``.

    With the outcome's change from `u` to `v` periods before the vote, ``J`` is that change
    times ``D``, and ``K`` is that change times ``1 - D``.
    """

    has_comparison_group = True
    u: int
    v: int

    @property
    def offsets(self) -> tuple[int, ...]:
        """The two earlier periods."""
        return -self.u, -self.v

    def unknown(self, timeline: Timeline) -> tuple[Bools, Bools]:
        """No later outcome shows that the follow-up is on record, so ask for that too."""
        no_outcome = super().unknown(timeline)[0]
        return no_outcome, ~(no_outcome | timeline.on_record(1, self.horizon))

    def comparison_mask(self, columns: Floats) -> Floats:
        """Mark the clean votes."""
        return columns[2]

    def columns(self, timeline: Timeline) -> Floats:
        """Give ``J, K, D``."""
        change = timeline.outcome(-self.v) - timeline.outcome(-self.u)
        return self._split(change, timeline.stays_untreated(self.horizon))

    def detrended(self, columns: Floats, detrend: Detrend) -> Floats:
        """Detrend the change over all votes."""
        return self._split(detrend(columns[0] + columns[1], None), columns[2])

    @staticmethod
    def _split(change: Floats, clean: Floats | Bools) -> Floats:
        return np.array([change * clean, change - change * clean, clean])

    def parts(self, means: Floats) -> dict[str, Floats]:
        """Give the mean change among clean votes, and minus that among the others."""
        of_clean, of_others, clean = means
        return {"clean": of_clean / clean, "others": -of_others / (1 - clean)}

    def gradient(self, means: Floats) -> Floats:
        """Differentiate in ``m[J], m[K], m[D]``."""
        of_clean, of_others, clean = means
        in_share = -of_clean / clean**2 - of_others / (1 - clean) ** 2
        return np.array([1 / clean, -1 / (1 - clean), in_share])

    def joint_estimates(
        self, sides: Sequence[CutoffMeans], columns: Sequence[Floats]
    ) -> list[Estimates]:
        """Give the change that the clean votes predict for the others, less their own."""
        return [
            side.contrast(of_clean + of_others, clean)
            for side, (of_clean, of_others, clean) in zip(sides, columns, strict=True)
        ]

    def required_votes(self, columns: Floats) -> list[Need]:
        """Need votes of both kinds."""
        return [
            (columns[2], None, skip_reasons.FEW_UNTREATED),
            (1 - columns[2], None, skip_reasons.FEW_TREATED_AGAIN),
        ]

    def clip_denominators(self, means: Floats) -> Floats:
        """Keep ``m[D]`` from both 0 and 1."""
        return np.array([*means[:2], np.clip(means[2], LEAST_SHARE, 1 - LEAST_SHARE)])

    def comparison_share(self, means: Floats) -> float:
        """Give ``m[D]``."""
        return float(means[2])

    def guard(self, means: Floats, minimum: float) -> None:
        """Require enough votes of both kinds."""
        super().guard(means, minimum)
        guard_share(1 - means[2], minimum, skip_reasons.SMALL_TREATED_SHARE)

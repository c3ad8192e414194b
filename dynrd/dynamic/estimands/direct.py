"""The paper's direct effect."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dynrd.core.arrays import Floats
from dynrd.dynamic.estimands.base import FEW_CLEAN, LEAST_SHARE, Detrend, Estimand, Family, Need
from dynrd.dynamic.estimands.cutoff_means import CutoffMeans
from dynrd.dynamic.estimands.static import Static
from dynrd.dynamic.estimands.timeline import Timeline
from dynrd.inference import Estimates


@dataclass(frozen=True)
class DirectEffect(Estimand):
    """The paper's ADTE: ``g = m[Y] + m[W] / m[D]``.

    ``Y`` is the outcome at the vote. ``D`` is 1 for a clean vote, whose unit is untreated
    from then to the horizon. ``W`` is the growth of the outcome over that time, times ``D``.

    A later pass in the vote's own period is part of that period's outcome. An `anchor` of -1 then
    takes ``Y``, and the start of the growth, from the period before.
    """

    anchor: int = 0

    @property
    def offsets(self) -> tuple[int, ...]:
        """The anchor, and the horizon."""
        return self.anchor, self.horizon

    def columns(self, timeline: Timeline) -> Floats:
        """Give ``Y, W, D``."""
        level, clean = timeline.outcome(self.anchor), timeline.clean(self.horizon)
        return np.array([level, (timeline.outcome(self.horizon) - level) * clean, clean])

    def detrended(self, columns: Floats, detrend: Detrend) -> Floats:
        """Detrend the level over all votes, and the growth over the clean ones."""
        level, growth, clean = columns
        return np.array([detrend(level, None), detrend(growth, clean) * clean, clean])

    def parts(self, means: Floats) -> dict[str, Floats]:
        """Give the level, and the growth among clean votes."""
        level, growth, clean = means
        return {"level": level, "growth": growth / clean}

    def gradient(self, means: Floats) -> Floats:
        """Give ``1, 1 / m[D], -m[W] / m[D] ** 2``."""
        _, growth, clean = means
        return np.array([1, 1 / clean, -growth / clean**2])

    def jointly(self, sides: Sequence[CutoffMeans], columns: Sequence[Floats]) -> list[Estimates]:
        """Give the mean level of all votes, plus the growth that the clean ones predict."""
        return [
            side.imputed(level, growth, side.stand_ins(clean), side.everyone)
            for side, (level, growth, clean) in zip(sides, columns, strict=True)
        ]

    def trend_sample(self, columns: Floats) -> Floats:
        """Mark the clean votes."""
        return columns[2]

    def needs(self, columns: Floats) -> list[Need]:
        """Need clean votes."""
        return [(columns[2], None, FEW_CLEAN)]

    def steady(self, means: Floats) -> Floats:
        """Raise ``m[D]``."""
        return np.array([*means[:2], max(means[2], LEAST_SHARE)])

    def clean_share(self, means: Floats) -> float:
        """Give ``m[D]``."""
        return float(means[2])


ADTE = Family(
    "Dynamic RD: average direct treatment effects",
    "An effect is that of this vote alone, with no later treatment up to tau.",
    lambda tau, anchor: DirectEffect(tau, anchor) if tau > anchor else Static(tau),
)

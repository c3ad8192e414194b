"""The paper's direct effect."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import pairwise
from operator import add

import numpy as np

from dynrd.core import skip_reasons
from dynrd.core.arrays import Floats
from dynrd.estimation.dynamic.estimands.base import (
    LEAST_SHARE,
    Detrend,
    Estimand,
    EstimandFamily,
    Need,
)
from dynrd.estimation.dynamic.estimands.cutoff_means import CutoffMeans
from dynrd.estimation.dynamic.estimands.static import StaticRD
from dynrd.estimation.dynamic.estimands.timeline import Timeline
from dynrd.inference import Estimates


@dataclass(frozen=True)
class DirectEffect(Estimand):
    """The paper's ADTE: ``g = m[Y] + m[W] / m[D]``.

    ``Y`` is the outcome at the vote. ``D`` is 1 for a clean vote, whose unit is untreated
    from then to the horizon. ``W`` is the growth of the outcome over that time, times ``D``.

    A later pass in the vote's own period is part of that period's outcome. ``Y`` is then taken a
    period earlier, and growth has a leg for each of `starts`, with a ``W`` and a ``D`` of its own:
    ``g = m[Y] + m[W0] / m[D0] + m[W] / m[D]``.
    """

    has_comparison_group = True
    starts: tuple[int, ...] = (0,)

    @property
    def offsets(self) -> tuple[int, ...]:
        """The start of each leg, and the horizon."""
        return *self.starts, self.horizon

    def columns(self, timeline: Timeline) -> Floats:
        """Give ``Y``, then each leg's ``W, D``."""
        rows = [timeline.outcome(self.starts[0])]
        for start, end in pairwise(self.offsets):
            clean = timeline.stays_untreated(end)
            rows += [(timeline.outcome(end) - timeline.outcome(start)) * clean, clean]  # type: ignore[list-item]
        return np.array(rows)

    def growth_segments(self, columns: Floats) -> list[tuple[Floats, Floats]]:
        """Give each leg's ``W, D``, or their means."""
        return list(zip(columns[1::2], columns[2::2], strict=True))

    def exposure(self, timeline: Timeline) -> Floats:
        """Count the periods of growth that each vote takes from others."""
        growth_segments = pairwise(self.offsets)
        return np.sum(
            [(end - start) * ~timeline.stays_untreated(end) for start, end in growth_segments],
            0,
            float,
        )

    def detrended(self, columns: Floats, detrend: Detrend) -> Floats:
        """Detrend the level over all votes, and each growth over its clean ones."""
        rows = [detrend(columns[0], None)]
        for growth, clean in self.growth_segments(columns):
            rows += [detrend(growth, clean) * clean, clean]
        return np.array(rows)

    def parts(self, means: Floats) -> dict[str, Floats]:
        """Give the level, and the growth among clean votes."""
        return {"level": means[0], "growth": (means[1::2] / means[2::2]).sum(axis=0)}

    def gradient(self, means: Floats) -> Floats:
        """Give ``1``, then each leg's ``1 / m[D], -m[W] / m[D] ** 2``."""
        return np.append(
            1, [(1 / clean, -growth / clean**2) for growth, clean in self.growth_segments(means)]
        )

    def joint_estimates(
        self, sides: Sequence[CutoffMeans], columns: Sequence[Floats]
    ) -> list[Estimates]:
        """Give the mean level of all votes, plus the growth that the clean ones predict."""
        return [
            reduce(
                add,
                (
                    side.imputed(
                        own[0] * (i == 0), growth, side.comparison_regression(clean), side.everyone
                    )
                    for i, (growth, clean) in enumerate(self.growth_segments(own))
                ),
            )
            for side, own in zip(sides, columns, strict=True)
        ]

    def comparison_mask(self, columns: Floats) -> Floats:
        """Mark the clean votes."""
        return columns[-1]

    trend_sample = comparison_mask

    def required_votes(self, columns: Floats) -> list[Need]:
        """Need clean votes."""
        return [(columns[-1], None, skip_reasons.FEW_UNTREATED)]

    def clip_denominators(self, means: Floats) -> Floats:
        """Raise each ``m[D]``."""
        means = means.copy()
        means[2::2] = np.maximum(means[2::2], LEAST_SHARE)
        return means

    def comparison_share(self, means: Floats) -> float:
        """Give the smallest ``m[D]``."""
        return float(means[2::2].min())


def _at(horizon: int, starts: tuple[int, ...]) -> Estimand:
    """Until a later vote can pass, the direct effect is the ordinary RD."""
    starts = tuple(start for start in starts if start < horizon)
    return DirectEffect(horizon, starts) if starts else StaticRD(horizon)


ADTE = EstimandFamily(
    "Dynamic RD: average direct treatment effects",
    "An effect is that of this vote alone, with no later treatment up to tau.",
    _at,
)

"""Plain means at the cutoff: of the outcome, of later votes, or of anything else."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from dynrd.core.arrays import Bools, Floats
from dynrd.estimation.dynamic.estimands.base import Detrend, Estimand, EstimandFamily
from dynrd.estimation.dynamic.estimands.cutoff_means import CutoffMeans
from dynrd.estimation.dynamic.estimands.timeline import Timeline
from dynrd.inference import Estimates


class StaticRD(Estimand):
    """The ordinary RD: ``g = m[Y]``, with ``Y`` the outcome at the horizon."""

    @property
    def follow_up(self) -> int:
        """Later treatment plays no part."""
        return 0

    def columns(self, timeline: Timeline) -> Floats:
        """Give ``Y``."""
        return timeline.outcome(self.horizon)[None]

    def detrended(self, columns: Floats, detrend: Detrend) -> Floats:
        """Detrend ``Y`` over all votes."""
        return detrend(columns[0], None)[None]

    def parts(self, means: Floats) -> dict[str, Floats]:
        """Give the level."""
        return {"level": means[0]}

    def gradient(self, means: Floats) -> Floats:
        """Give 1."""
        return np.ones(1)

    def joint_estimates(
        self, sides: Sequence[CutoffMeans], columns: Sequence[Floats]
    ) -> list[Estimates]:
        """Give the mean of ``Y``."""
        return [side.mean(own[0]) for side, own in zip(sides, columns, strict=True)]


@dataclass(frozen=True)
class LaterVote(StaticRD):
    """A first stage: whether a vote is "passed" or "held" at the horizon, or "any_passed" by it."""

    event: str

    def unknown(self, timeline: Timeline) -> tuple[Bools, Bools]:
        """Need no outcome, but a record of the votes."""
        first = 1 if self.event == "any_passed" else self.horizon
        unknown = ~timeline.on_record(first, self.horizon)
        return np.zeros_like(unknown), unknown

    def columns(self, timeline: Timeline) -> Floats:
        """Give the indicator, measured from the origin like any outcome."""
        read = {"passed": timeline.passed, "held": timeline.held}.get(self.event)
        indicators = read(self.horizon) if read else ~timeline.stays_untreated(self.horizon)
        return indicators[None].astype(float) - timeline.dataset.origin


@dataclass(frozen=True)
class AuxiliaryMean(StaticRD):
    """The plain mean of what `read` gives, among the votes that are usable for `of`."""

    of: Estimand
    read: Callable[[Timeline], Floats]

    @property
    def offsets(self) -> tuple[int, ...]:
        """Those of `of`."""
        return self.of.offsets

    def unknown(self, timeline: Timeline) -> tuple[Bools, Bools]:
        """Lack what `of` lacks, and the value itself."""
        no_outcome, no_follow_up = self.of.unknown(timeline)
        return no_outcome | (np.isnan(self.read(timeline)) & ~no_follow_up), no_follow_up

    def columns(self, timeline: Timeline) -> Floats:
        """Give the values."""
        return self.read(timeline)[None]

    def detrended(self, columns: Floats, detrend: Detrend) -> Floats:
        """Leave them as they are."""
        return columns


class TakeUp(AuxiliaryMean):
    """The actual treatment in the vote's period, or its dose, adjusted like an outcome."""

    detrended = StaticRD.detrended

    @classmethod
    def beside(cls, estimand: Estimand) -> "TakeUp":
        """Take it among the votes that are usable for `estimand`."""
        return cls(estimand.horizon, estimand, lambda t: t.dataset.treated[t.rows].astype(float))


ITT = EstimandFamily(
    "Dynamic RD: intent-to-treat effects",
    "An effect includes those of the later treatments that the vote brings or prevents.",
    lambda tau, _: StaticRD(tau),
)


def _stage(event: str, title: str, chance: str) -> EstimandFamily:
    meaning = f"An effect is on the chance that another vote {chance} tau."
    return EstimandFamily(f"First stage: {title}", meaning, lambda tau, _: LaterVote(tau, event))


FIRST_STAGES = {
    "passed": _stage("passed", "later passes", "passes at"),
    "held": _stage("held", "later votes", "is held at"),
    "any_passed": _stage("any_passed", "any later pass", "has passed by"),
}

"""Estimands that are a single mean at the cutoff, as in a static RD.

The variable may be the outcome, which gives the intent-to-treat effect; an indicator of a later
vote, which gives a first stage; or any other variable that an analysis needs.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from dynrd.core.arrays import Bools, Floats
from dynrd.estimation.dynamic.estimands.base import Detrend, Estimand, EstimandFamily
from dynrd.estimation.dynamic.estimands.cutoff_means import CutoffMeans
from dynrd.estimation.dynamic.estimands.timeline import Timeline
from dynrd.inference import Estimates


class StaticRD(Estimand):
    """The static RD, ``g = m[Y]``, where ``Y`` is the outcome at event time `horizon`."""

    @property
    def follow_up(self) -> int:
        """Zero, because a static RD does not use later treatments."""
        return 0

    def columns(self, timeline: Timeline) -> Floats:
        """Return ``Y`` as the only column."""
        return timeline.outcome(self.horizon)[None]

    def detrended(self, columns: Floats, detrend: Detrend) -> Floats:
        """Remove period effects, estimated on all votes, from ``Y``."""
        return detrend(columns[0], None)[None]

    def parts(self, means: Floats) -> dict[str, Floats]:
        """Return ``m[Y]`` as the level, which is the only term."""
        return {"level": means[0]}

    def gradient(self, means: Floats) -> Floats:
        """Return 1, since ``g`` is the mean itself."""
        return np.ones(1)

    def joint_estimates(
        self, sides: Sequence[CutoffMeans], columns: Sequence[Floats]
    ) -> list[Estimates]:
        """Estimate each side's mean of ``Y`` at the cutoff."""
        return [side.mean(own[0]) for side, own in zip(sides, columns, strict=True)]

    def outcome_weights(
        self, sides: Sequence[CutoffMeans], columns: Sequence[Floats]
    ) -> list[list[Floats]]:
        """Return each side's weights on ``Y``."""
        return [[side.everyone.average] for side in sides]


@dataclass(frozen=True)
class LaterVote(StaticRD):
    """A first stage: the static RD of an indicator of the unit's later votes.

    `event` is "passed" for a vote that passes at event time `horizon`, "held" for any vote held
    then, or "any_passed" for a later vote that has passed by then.
    """

    event: str

    def unknown(self, timeline: Timeline) -> tuple[Bools, Bools]:
        """Return no vote as missing an outcome, and mask those whose later votes are unknown."""
        first = 1 if self.event == "any_passed" else self.horizon
        unknown = ~timeline.on_record(first, self.horizon)
        return np.zeros_like(unknown), unknown

    def columns(self, timeline: Timeline) -> Floats:
        """Return the indicator minus the dataset's `origin`, as `Timeline` does for outcomes."""
        read = {"passed": timeline.passed, "held": timeline.any_vote}.get(self.event)
        indicators = read(self.horizon) if read else ~timeline.stays_untreated(self.horizon)
        return indicators[None].astype(float) - timeline.dataset.origin


@dataclass(frozen=True)
class AuxiliaryMean(StaticRD):
    """The static RD of any variable, on the sample of another estimand.

    `read` computes the variable from a `Timeline`, and `of` is the estimand whose sample is used.
    """

    of: Estimand
    read: Callable[[Timeline], Floats]

    @property
    def offsets(self) -> tuple[int, ...]:
        """The event times at which `of` needs the outcome."""
        return self.of.offsets

    def unknown(self, timeline: Timeline) -> tuple[Bools, Bools]:
        """Return the masks of `of`, counting a missing variable as a missing outcome."""
        no_outcome, no_follow_up = self.of.unknown(timeline)
        return no_outcome | (np.isnan(self.read(timeline)) & ~no_follow_up), no_follow_up

    def columns(self, timeline: Timeline) -> Floats:
        """Return the variable as the only column."""
        return self.read(timeline)[None]

    def detrended(self, columns: Floats, detrend: Detrend) -> Floats:
        """Return `columns` unchanged, because period effects apply only to outcomes."""
        return columns


class TakeUp(AuxiliaryMean):
    """The static RD of the treatment actually received, or of its intensity.

    Unlike other auxiliary variables, it has its period effects removed as an outcome does.
    """

    detrended = StaticRD.detrended

    @classmethod
    def beside(cls, estimand: Estimand) -> "TakeUp":
        """Return the take-up in the vote's period, on the sample of `estimand`."""
        return cls(estimand.horizon, estimand, lambda t: t.dataset.treated[t.rows].astype(float))


ITT = EstimandFamily(
    "Dynamic RD: intent-to-treat effects",
    "tau is event time, the number of periods since the vote. Each effect includes the effects of "
    "the later treatments that passing the vote brings about or prevents.",
    lambda tau, _: StaticRD(tau),
)


def _first_stage(event: str, title: str, verb: str) -> EstimandFamily:
    meaning = f"Each effect is on the probability that another vote {verb} event time tau."
    return EstimandFamily(f"First stage: {title}", meaning, lambda tau, _: LaterVote(tau, event))


FIRST_STAGES = {
    "passed": _first_stage("passed", "later passes", "passes at"),
    "held": _first_stage("held", "later votes", "is held at"),
    "any_passed": _first_stage("any_passed", "any later pass", "has passed by"),
}

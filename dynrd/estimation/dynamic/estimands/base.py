"""What an estimand must give: its columns, its ``g`` and the gradient.

An estimand's value on one side is ``g(m)``, where ``m`` are the means of its columns at the
cutoff. An effect is the treated side less the untreated side. The paper's method evaluates
``g``; the joint method takes each ratio in it as a mean among some votes, and divides by nothing.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from dynrd import inference
from dynrd.core import skip_reasons
from dynrd.core.arrays import Bools, Floats
from dynrd.core.exceptions import NotEstimable
from dynrd.estimation.dynamic.estimands.cutoff_means import CutoffMeans
from dynrd.estimation.dynamic.estimands.timeline import Timeline
from dynrd.inference import Estimates

Detrend = Callable[[Floats, Floats | None], Floats]
"""Removes period effects from values, fitting them on all votes or on those marked by a 1."""

Need = tuple[Floats | None, Floats | None, str]
"""The votes (None for all) that a cohort must have unless the second kind is rare, and why."""

LEAST_SHARE = 0.05
"""What a share counts as, at the least, while the joint method chooses its bandwidths."""


@dataclass(frozen=True)
class Estimand(ABC):
    """A function of one-sided means, at one horizon. One that `has_comparison_group` has `comparison_mask`."""

    has_comparison_group: ClassVar[bool] = False
    horizon: int

    @property
    def offsets(self) -> tuple[int, ...]:
        """The periods, counted from the vote, at which the outcome must be known."""
        return (self.horizon,)

    @property
    def follow_up(self) -> int:
        """For how many periods after the vote the treatment must be known."""
        return self.horizon

    def unknown(self, timeline: Timeline) -> tuple[Bools, Bools]:
        """Mark the votes that lack an outcome, and those others that lack a later treatment."""
        first, *others = self.offsets
        no_outcome = np.isnan(timeline.outcome(first))
        for offset in others:
            no_outcome |= np.isnan(timeline.outcome(offset))
        return no_outcome, ~(no_outcome | timeline.observed(self.follow_up))

    @abstractmethod
    def columns(self, timeline: Timeline) -> Floats:
        """Give the columns, one a row, for the votes of `timeline`."""

    @abstractmethod
    def detrended(self, columns: Floats, detrend: Detrend) -> Floats:
        """Give the columns again, with period effects removed from the outcomes in them."""

    @abstractmethod
    def parts(self, means: Floats) -> dict[str, Floats]:
        """Give the named terms that add up to ``g``. The means may be curves."""

    @abstractmethod
    def gradient(self, means: Floats) -> Floats:
        """Differentiate ``g``."""

    @abstractmethod
    def joint_estimates(
        self, sides: Sequence[CutoffMeans], columns: Sequence[Floats]
    ) -> list[Estimates]:
        """Give each side's value under the joint method."""

    def linearize(
        self, columns: Sequence[Floats], means: Sequence[Floats]
    ) -> list[inference.Linearization]:
        """Expand each side's value around its means."""
        return [inference.linearize(self, *side) for side in zip(columns, means, strict=True)]

    def growth_segments(self, columns: Floats) -> list[tuple[Floats, Floats]]:
        """Give each growth term that is taken from some votes, with the marks of those votes."""
        return []

    def comparison_mask(self, columns: Floats) -> Floats | None:
        """Mark the votes that predict the others' values, given their conditions, if any do."""
        return None

    def trend_sample(self, columns: Floats) -> Floats | None:
        """Mark the votes on which the period effects of a predicted column are fitted."""
        return None

    def required_votes(self, columns: Floats) -> list[Need]:
        """Say which votes each cohort must have on each side, under the joint method."""
        return [(None, None, skip_reasons.FEW_INSIDE)]

    def clip_denominators(self, means: Floats) -> Floats:
        """Move the shares that ``g`` divides by away from zero."""
        return means

    def value(self, means: Floats) -> float:
        """Evaluate ``g``."""
        return float(sum(self.parts(means).values()))

    def comparison_share(self, means: Floats) -> float:
        """Give the share of votes at the cutoff from which ``g`` learns."""
        return 1.0

    def guard(self, means: Floats, minimum: float) -> None:
        """Refuse means at which ``g`` would divide by under `minimum`, or by nothing."""
        guard_share(self.comparison_share(means), minimum, skip_reasons.SMALL_UNTREATED_SHARE)


def guard_share(share: float, minimum: float, reason: str) -> None:
    """Refuse, for `reason`, a share that is under `minimum` or is nothing."""
    if not abs(share) > 1e-9 or (minimum > 0 and share < minimum):
        raise NotEstimable(reason)


class EstimandFamily(NamedTuple):
    """What a name in ``estimand=`` stands for. `at` takes a horizon and the study's `starts`."""

    title: str
    meaning: str
    at: Callable[[int, tuple[int, ...]], Estimand]

"""The interface between an estimand and the methods that estimate it.

An estimand builds a few variables for each vote, which are called its columns and are stored as the
rows of an array. Its value on one side of the cutoff is a function ``g(m)`` of the means ``m`` of
those columns at the cutoff. The effect is the treated side's value minus the untreated side's.

The cellwise method, which is the paper's, evaluates ``g`` and applies the delta method with its
gradient. The joint method instead estimates each ratio in ``g`` as a mean in a subsample, so it
never divides by an estimated share.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from dynrd import inference
from dynrd.core.arrays import Bools, Floats
from dynrd.core.exceptions import NotEstimable
from dynrd.core.skip_reasons import SkipReason
from dynrd.estimation.dynamic.estimands.cutoff_means import CutoffMeans
from dynrd.estimation.dynamic.estimands.timeline import Timeline
from dynrd.inference import Estimates

Detrend = Callable[[Floats, Floats | None], Floats]
"""A function ``(values, mask)`` that removes period effects from the values.

It estimates the effects on the votes whose mask is 1, or on all votes if the mask is None.
"""

MIN_DENOMINATOR = 0.05
"""The floor on a share that ``g`` divides by, where the joint method linearizes ``g``.

That linearization serves only to choose bandwidths and covariate slopes, and a share near zero
would let a few votes dominate it.
"""


class VoteRequirement(NamedTuple):
    """A group of votes that a cohort needs enough of, on each side and inside the bandwidth.

    `group` is the 0/1 indicator of those votes, or None for all votes. If they serve only as the
    comparison group of certain other votes, `needed_by` indicates those, and the requirement is
    waived where they are rare. A cohort that fails the requirement is skipped for `skip_reason`.
    """

    skip_reason: SkipReason
    group: Floats | None = None
    needed_by: Floats | None = None


@dataclass(frozen=True)
class Estimand(ABC):
    """A function ``g`` of one side's means at the cutoff, at event time `horizon`.

    Event time counts periods since the vote. If `has_comparison_group` is true, the estimand uses
    the units that are not treated again as a comparison group; see `comparison_mask`.
    """

    has_comparison_group: ClassVar[bool] = False
    horizon: int

    @property
    def offsets(self) -> tuple[int, ...]:
        """The event times at which the outcome must be observed."""
        return (self.horizon,)

    @property
    def follow_up(self) -> int:
        """The number of periods after the vote in which the treatment must be observed."""
        return self.horizon

    def unknown(self, timeline: Timeline) -> tuple[Bools, Bools]:
        """Return two masks of the votes that cannot be used because of missing data.

        The first is true where a required outcome is missing. The second is true where the outcomes
        are observed but the treatment in a later period is not.
        """
        first, *others = self.offsets
        no_outcome = np.isnan(timeline.outcome(first))
        for offset in others:
            no_outcome |= np.isnan(timeline.outcome(offset))
        return no_outcome, ~(no_outcome | timeline.observed(self.follow_up))

    @abstractmethod
    def columns(self, timeline: Timeline) -> Floats:
        """Return the variables whose means enter ``g``, with shape (variables, votes)."""

    @abstractmethod
    def detrended(self, columns: Floats, detrend: Detrend) -> Floats:
        """Return `columns` with period effects removed from the outcomes in them."""

    @abstractmethod
    def parts(self, means: Floats) -> dict[str, Floats]:
        """Return the named terms that add up to ``g(means)``.

        Each mean may be a number or, for an RD plot, a curve in the running variable.
        """

    @abstractmethod
    def gradient(self, means: Floats) -> Floats:
        """Return the gradient of ``g`` at `means`."""

    @abstractmethod
    def joint_estimates(
        self, sides: Sequence[CutoffMeans], columns: Sequence[Floats]
    ) -> list[Estimates]:
        """Estimate each side's value and its influence function by the joint method.

        `sides` and `columns` each hold the untreated side and then the treated side.
        """

    @abstractmethod
    def outcome_weights(
        self, sides: Sequence[CutoffMeans], columns: Sequence[Floats]
    ) -> list[list[Floats]]:
        """Return, for each side, the weights that `joint_estimates` puts on each of `outcomes`."""

    def outcomes(self, columns: Floats) -> list[tuple[Floats, Floats | None]]:
        """Return each variable whose period effects `detrended` removes, with its mask."""
        found = []

        def note(values: Floats, among: Floats | None) -> Floats:
            found.append((values, among))
            return values

        self.detrended(columns, note)
        return found

    def linearize(
        self, columns: Sequence[Floats], means: Sequence[Floats]
    ) -> list[inference.Linearization]:
        """Return each side's value ``g(m)`` and its linearized outcome ``z``.

        The linearized outcome is ``z = gradient(m) @ columns``; see `dynrd.inference.delta`.
        """
        return [inference.linearize(self, *side) for side in zip(columns, means, strict=True)]

    def growth_segments(self, columns: Floats) -> list[tuple[Floats, Floats]]:
        """Return a pair ``(W, D)`` for each term of ``g`` that is a comparison group's growth.

        ``D`` is the indicator of the comparison group, and ``W`` is outcome growth times ``D``.
        """
        return []

    def comparison_mask(self, columns: Floats) -> Floats | None:
        """Return the 0/1 indicator of the comparison group, or None if there is none."""
        return None

    def trend_sample(self, columns: Floats) -> Floats | None:
        """Return the indicator of the votes on which to fit the conditions' period effects.

        They are the votes on which `detrended` fits the period effects of the variable that the
        conditions predict, so that both are detrended alike. None means all votes.
        """
        return None

    def required_votes(self, columns: Floats) -> list[VoteRequirement]:
        """Return the groups of votes that each cohort needs on each side of the cutoff."""
        return [VoteRequirement(SkipReason.FEW_INSIDE)]

    def clip_denominators(self, means: Floats) -> Floats:
        """Return `means` with the shares that ``g`` divides by kept away from zero."""
        return means

    def value(self, means: Floats) -> float:
        """Return ``g(means)``."""
        return float(sum(self.parts(means).values()))

    def comparison_share(self, means: Floats) -> float:
        """Return the comparison group's share of the votes at the cutoff, or 1 without one."""
        return 1.0

    def guard(self, means: Floats, minimum: float) -> None:
        """Raise `NotEstimable` if a share that ``g`` divides by is zero or below `minimum`."""
        guard_share(self.comparison_share(means), minimum, SkipReason.SMALL_UNTREATED_SHARE)


def guard_share(share: float, minimum: float, reason: SkipReason) -> None:
    """Raise `NotEstimable` with `reason` if `share` is zero or below `minimum`.

    A local polynomial can estimate a share to be negative. A `minimum` of 0 lets that through, as
    the paper's estimator does, and refuses only a share that is NaN or zero up to rounding.
    """
    if not abs(share) > 1e-9 or (minimum > 0 and share < minimum):
        raise NotEstimable(reason)


class EstimandFamily(NamedTuple):
    """The estimands, one for each event time, that a value of ``estimand=`` selects.

    `title` heads the summary, and `meaning` is its note on how to read the coefficients. `at`
    builds the estimand from an event time and `Study.starts`.
    """

    title: str
    meaning: str
    at: Callable[[int, tuple[int, ...]], Estimand]

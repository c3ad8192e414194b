"""What can be estimated at the cutoff: each estimand's columns, its ``g`` and the gradient.

An estimand's value on one side is ``g(m)``, where ``m`` are the means of its columns at the
cutoff. An effect is the treated side less the untreated side. The paper's method evaluates
``g``; the joint method takes each ratio in it as a mean among some votes, and divides by nothing.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from dynrd import inference
from dynrd.core.arrays import Bools, Floats
from dynrd.core.exceptions import NotEstimable
from dynrd.dynamic.cutoff_means import CutoffMeans
from dynrd.dynamic.timeline import Timeline
from dynrd.inference import Estimates

Detrend = Callable[[Floats, Floats | None], Floats]
"""Removes period effects from values, fitting them on all votes or on those marked by a 1."""

Need = tuple[Floats | None, Floats | None, str]
"""The votes (None for all) that a cohort must have unless the second kind is rare, and why."""

LEAST_SHARE = 0.05
"""What a share counts as, at the least, while the joint method chooses its bandwidths."""

_NONE_CLEAN = "too few votes stay untreated afterwards (min_clean_share)"
_FEW_CLEAN = "too few votes inside the bandwidth stay untreated afterwards (min_obs)"


@dataclass(frozen=True)
class Estimand(ABC):
    """A function of one-sided means, at one horizon."""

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
    def jointly(self, sides: Sequence[CutoffMeans], columns: Sequence[Floats]) -> list[Estimates]:
        """Give each side's value under the joint method."""

    def linearize(
        self, columns: Sequence[Floats], means: Sequence[Floats]
    ) -> list[inference.Linearization]:
        """Expand each side's value around its means."""
        return [inference.linearize(self, *side) for side in zip(columns, means, strict=True)]

    def trend_sample(self, columns: Floats) -> Floats | None:
        """Mark the votes on which the period effects of a predicted column are fitted."""
        return None

    def needs(self, columns: Floats) -> list[Need]:
        """Say which votes each cohort must have on each side, under the joint method."""
        return [(None, None, "too few votes inside the bandwidth (min_obs)")]

    def steady(self, means: Floats) -> Floats:
        """Move the shares that ``g`` divides by away from zero."""
        return means

    def value(self, means: Floats) -> float:
        """Evaluate ``g``."""
        return float(sum(self.parts(means).values()))

    def clean_share(self, means: Floats) -> float:
        """Give the share of votes at the cutoff from which ``g`` learns."""
        return 1.0

    def guard(self, means: Floats, minimum: float) -> None:
        """Refuse means at which ``g`` would divide by under `minimum`, or by nothing."""
        guard_share(self.clean_share(means), minimum, _NONE_CLEAN)


def guard_share(share: float, minimum: float, reason: str) -> None:
    """Refuse, for `reason`, a share that is under `minimum` or is nothing."""
    if not abs(share) > 1e-9 or (minimum > 0 and share < minimum):
        raise NotEstimable(reason)


class Static(Estimand):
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

    def jointly(self, sides: Sequence[CutoffMeans], columns: Sequence[Floats]) -> list[Estimates]:
        """Give the mean of ``Y``."""
        return [side.mean(own[0]) for side, own in zip(sides, columns, strict=True)]


@dataclass(frozen=True)
class LaterVote(Static):
    """A first stage: whether a vote is "passed" or "held" at the horizon, or "any_passed" by it."""

    event: str

    def unknown(self, timeline: Timeline) -> tuple[Bools, Bools]:
        """Need no outcome. Even where absent periods are untreated, the future is not known."""
        known = timeline.observed if self.event == "any_passed" else timeline.known
        unknown = ~(known(self.horizon) & timeline.in_panel(self.horizon))
        return np.zeros_like(unknown), unknown

    def columns(self, timeline: Timeline) -> Floats:
        """Give the indicator, measured from the origin like any outcome."""
        read = {"passed": timeline.passed, "held": timeline.held}.get(self.event)
        marks = read(self.horizon) if read else ~timeline.clean(self.horizon)
        return marks[None].astype(float) - timeline.dataset.origin


@dataclass(frozen=True)
class Companion(Static):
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
        return [(columns[2], None, _FEW_CLEAN)]

    def steady(self, means: Floats) -> Floats:
        """Raise ``m[D]``."""
        return np.array([*means[:2], max(means[2], LEAST_SHARE)])

    def clean_share(self, means: Floats) -> float:
        """Give ``m[D]``."""
        return float(means[2])


@dataclass(frozen=True)
class PreTrend(Estimand):
    """The common-trends check: ``g = m[J] / m[D] - m[K] / (1 - m[D])``.

    With the outcome's change from `u` to `v` periods before the vote, ``J`` is that change
    times ``D``, and ``K`` is that change times ``1 - D``.
    """

    u: int
    v: int

    @property
    def offsets(self) -> tuple[int, ...]:
        """The two earlier periods."""
        return -self.u, -self.v

    def columns(self, timeline: Timeline) -> Floats:
        """Give ``J, K, D``."""
        change = timeline.outcome(-self.v) - timeline.outcome(-self.u)
        return self._split(change, timeline.clean(self.horizon))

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

    def jointly(self, sides: Sequence[CutoffMeans], columns: Sequence[Floats]) -> list[Estimates]:
        """Give the change that the clean votes predict for the others, less their own."""
        return [
            side.contrast(of_clean + of_others, clean)
            for side, (of_clean, of_others, clean) in zip(sides, columns, strict=True)
        ]

    def needs(self, columns: Floats) -> list[Need]:
        """Need votes of both kinds."""
        few = "too few votes inside the bandwidth are treated afterwards (min_obs)"
        return [(columns[2], None, _FEW_CLEAN), (1 - columns[2], None, few)]

    def steady(self, means: Floats) -> Floats:
        """Keep ``m[D]`` from both 0 and 1."""
        return np.array([*means[:2], np.clip(means[2], LEAST_SHARE, 1 - LEAST_SHARE)])

    def clean_share(self, means: Floats) -> float:
        """Give ``m[D]``."""
        return float(means[2])

    def guard(self, means: Floats, minimum: float) -> None:
        """Require enough votes of both kinds."""
        super().guard(means, minimum)
        guard_share(1 - means[2], minimum, "too few votes are treated afterwards (min_clean_share)")

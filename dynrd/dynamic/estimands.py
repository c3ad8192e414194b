"""What can be estimated at the cutoff: each estimand's columns, its ``g`` and the gradient.

An estimand's value on one side is ``g(m)``, where ``m`` are the means of its columns at the
cutoff. The engine reports the treated side less the untreated side.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from dynrd.core.arrays import Bools, Floats
from dynrd.core.exceptions import NotEstimable
from dynrd.dynamic.timeline import Timeline

Detrend = Callable[[Floats, Floats | None], Floats]
"""Removes period effects from values, fitting them on all votes or on those marked by a 1."""

_NONE_CLEAN = "too few votes stay untreated afterwards (min_clean_share)"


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

    def value(self, means: Floats) -> float:
        """Evaluate ``g``."""
        return float(sum(self.parts(means).values()))

    def clean_share(self, means: Floats) -> float:
        """Give the share of votes at the cutoff from which ``g`` learns."""
        return 1.0

    def guard(self, means: Floats, minimum: float) -> None:
        """Refuse means at which ``g`` would divide by under `minimum`, or by nothing."""
        _guard(self.clean_share(means), minimum, _NONE_CLEAN)


def _guard(share: float, minimum: float, reason: str) -> None:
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


class DirectEffect(Estimand):
    """The paper's ADTE: ``g = m[Y] + m[W] / m[D]``.

    ``Y`` is the outcome at the vote. ``D`` is 1 for a clean vote, whose unit is untreated
    from then to the horizon. ``W`` is the growth of the outcome over that time, times ``D``.
    """

    @property
    def offsets(self) -> tuple[int, ...]:
        """The vote's own period, and the horizon."""
        return 0, self.horizon

    def columns(self, timeline: Timeline) -> Floats:
        """Give ``Y, W, D``."""
        level, clean = timeline.outcome(0), timeline.clean(self.horizon)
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

    def clean_share(self, means: Floats) -> float:
        """Give ``m[D]``."""
        return float(means[2])

    def guard(self, means: Floats, minimum: float) -> None:
        """Require enough votes of both kinds."""
        super().guard(means, minimum)
        _guard(1 - means[2], minimum, "too few votes are treated afterwards (min_clean_share)")


class HsuShen(Estimand):
    """Hsu and Shen, one period ahead: ``g = m[Y (1 - P)] + m[P] m[Y F] / m[F]``.

    ``Y`` is the next period's outcome. ``P`` marks a vote that passes then and ``F`` one that
    fails, so the failures stand in for the passes. With ``Q = P + F`` this is
    ``m[Y (1 - Q)] + m[Q] m[Y F] / m[F]``, in a form that holds when no unit passes again.
    """

    def columns(self, timeline: Timeline) -> Floats:
        """Give ``Y (1 - P), P, Y F, F``."""
        untreated = timeline.clean(1)
        return self._stack(
            timeline.outcome(1), (~untreated).astype(float), untreated * timeline.held(1)
        )

    def detrended(self, columns: Floats, detrend: Detrend) -> Floats:
        """Detrend the outcome over the votes that are not followed by a pass."""
        return self._stack(detrend(columns[0], 1 - columns[1]), columns[1], columns[3])

    @staticmethod
    def _stack(outcome: Floats, passes: Floats, fails: Floats | Bools) -> Floats:
        return np.array([outcome * (1 - passes), passes, outcome * fails, fails])

    def parts(self, means: Floats) -> dict[str, Floats]:
        """Give the level that the next outcome would have without a further pass."""
        untreated, passes, failed, fails = means
        return {"level": untreated + passes * failed / np.where(passes == 0, 1, fails)}

    def gradient(self, means: Floats) -> Floats:
        """Differentiate in the four means."""
        untreated, passes, failed, fails = means
        if passes == 0:  # A pass beyond h still needs a stand-in, for the bias correction.
            return np.array([1, failed / fails if fails > 0 else untreated, 0, 0])
        return np.array([1, failed / fails, passes / fails, -passes * failed / fails**2])

    def clean_share(self, means: Floats) -> float:
        """Give the share of the next period's votes that fail."""
        _, passes, _, fails = means
        return 1.0 if passes == 0 else float(fails / (abs(fails) + abs(passes)))

    def guard(self, means: Floats, minimum: float) -> None:
        """Require enough failures to stand in for the passes."""
        _guard(self.clean_share(means), minimum, "too few repeat votes fail (min_clean_share)")


def estimand_at(name: str, horizon: int) -> Estimand:
    """Give the estimand called `name`. Up to the vote's own period, all are the ordinary RD."""
    kinds: dict[str, Callable[[int], Estimand]] = {
        "adte": DirectEffect,
        "itt": Static,
        "hsu-shen": HsuShen,
    }
    return kinds[name if horizon > 0 else "itt"](horizon)

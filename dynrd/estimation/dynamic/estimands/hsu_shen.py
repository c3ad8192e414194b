"""The direct effect after Hsu and Shen, in which failed repeat votes stand in for passed ones.

``P`` and ``F`` mark a vote in the next period that passes, and one that fails. For any later
variable ``A``, a side's value with that pass undone is::

    v(A) = m[A (1 - P)] + m[P] * (the mean of A where F)

``J(A)`` is the treated side's ``v(A)`` less the untreated side's. With ``Y[t]`` the outcome and
``D[t]`` a pass at horizon ``t``, the untreated side alone gives a pass's total effects::

    mu[s]     = (m[Y[1 + s]] - v(Y[1 + s])) / m[P]
    nu[s]     = (m[D[1 + s]] - v(D[1 + s])) / m[P]
    eta[j]    = J(D[j]) - sum(nu[j - i] * eta[i] for i in 2..j-1)
    effect[t] = J(Y[t]) - sum(mu[t - j] * eta[j] for j in 2..t)
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dynrd import inference
from dynrd.core import skip_reasons
from dynrd.core.arrays import Floats
from dynrd.core.exceptions import NotEstimable
from dynrd.estimation.dynamic.estimands.base import (
    LEAST_SHARE,
    Detrend,
    Estimand,
    EstimandFamily,
    Need,
    guard_share,
)
from dynrd.estimation.dynamic.estimands.cutoff_means import CutoffMeans
from dynrd.estimation.dynamic.estimands.static import StaticRD
from dynrd.estimation.dynamic.estimands.timeline import Timeline
from dynrd.estimation.local_polynomial.local_fit import TOLERANCE
from dynrd.inference import Estimates

_NO_PASSES = "too few narrow losers pass a vote in the next period to learn its effects"


class _SideMeans(NamedTuple):
    """One side's ``v(A)`` and ``m[A]`` for each variable, and its ``m[P]``."""

    undone: list[Estimates]
    observed: list[Estimates]
    passes: Estimates


class HsuShen(Estimand):
    """Its columns are ``P`` and ``F``, then ``A (1 - P)``, ``A F`` and ``A`` for each variable.

    The variables are ``Y[1]`` to ``Y[t]``, then ``D[2]`` to ``D[t]``. At one period ahead the
    value is ``v(Y[1])``; beyond, the two sides have no separate values.
    """

    @property
    def offsets(self) -> tuple[int, ...]:
        """Every period up to the horizon."""
        return tuple(range(1, self.horizon + 1))

    def columns(self, timeline: Timeline) -> Floats:
        """Give the columns."""
        passes = timeline.passed(1)
        variables = [*map(timeline.outcome, self.offsets), *map(timeline.passed, self.offsets[1:])]
        fails = timeline.held(1) & ~passes
        return _stack(np.array(variables), passes.astype(float), fails.astype(float))

    def detrended(self, columns: Floats, detrend: Detrend) -> Floats:
        """Detrend each variable over the votes that are not followed by a pass."""
        among = self.trend_sample(columns)
        return _stack(np.array([detrend(row, among) for row in columns[4::3]]), *columns[:2])

    def trend_sample(self, columns: Floats) -> Floats:
        """Mark the votes that are not followed by a pass."""
        return 1 - columns[0]

    def parts(self, means: Floats) -> dict[str, Floats]:
        """Give the level that the next outcome would have without a further pass."""
        passes, fails, untreated, failed = means[:4]
        return {"level": untreated + passes * failed / np.where(passes == 0, 1, fails)}

    def gradient(self, means: Floats) -> Floats:
        """Differentiate ``v(Y[1])``."""
        return _undone(means, 0).influence[0]

    def linearize(
        self, columns: Sequence[Floats], means: Sequence[Floats]
    ) -> list[inference.Linearization]:
        """Expand the effect in both sides' means. The algebra of scores gives its gradient."""
        if self.horizon == 1:
            return super().linearize(columns, means)
        sides = []
        for m in means:
            own, variables = Estimates(m, np.eye(len(m))), range(len(m) // 3)
            undone = [_undone(m, i) for i in variables]
            sides.append(_SideMeans(undone, [own[4 + 3 * i] for i in variables], own[0]))
        return [
            inference.Linearization(float(side.values[0]), side.influence[0] @ own_columns)
            for side, own_columns in zip(self._unwind(*sides), columns, strict=True)
        ]

    def joint_estimates(
        self, sides: Sequence[CutoffMeans], columns: Sequence[Floats]
    ) -> list[Estimates]:
        """Predict each variable from the failures, and unwind the later passes."""
        found = []
        for side, own, is_untreated in zip(sides, columns, (True, False), strict=True):
            passes, fails, variables = own[0], own[1], own[4::3]
            if passes.any():
                comparison = side.sparse_comparison_regression(fails, passes)
                undone = [
                    side.imputed(a * (1 - passes), a, comparison, side.everyone, passes)
                    for a in variables
                ]
            else:
                undone = list(map(side.mean, variables))
            observed = list(map(side.mean, variables)) if is_untreated else []
            found.append(_SideMeans(undone, observed, side.mean(passes)))
        return self._unwind(*found)

    def _unwind(self, untreated: _SideMeans, treated: _SideMeans) -> list[Estimates]:
        """Give two values, each with one side's scores, whose difference is the effect."""
        t, own = self.horizon, untreated.undone[self.horizon - 1]
        if t == 1:
            return [own, treated.undone[0]]
        if not (untreated.passes.values > TOLERANCE).all():
            raise NotEstimable(_NO_PASSES)
        n, rest = own.influence.shape[1], treated.passes.influence.shape[1]

        def widened(part: Estimates, padding: tuple[int, int]) -> Estimates:
            return Estimates(part.values, np.pad(part.influence, ((0, 0), padding)))

        jumps = [
            widened(one, (n, 0)) - widened(other, (0, rest))
            for one, other in zip(treated.undone, untreated.undone, strict=True)
        ]
        totals = [
            widened((seen - undone) / untreated.passes, (0, rest))
            for seen, undone in zip(untreated.observed, untreated.undone, strict=True)
        ]
        mu, nu = totals[:t], dict(enumerate(totals[t:], 1))
        effect, eta = jumps[t - 1], dict(enumerate(jumps[t:], 2))
        for j in range(2, t + 1):
            for i in range(2, j):
                eta[j] -= nu[j - i] * eta[i]
            effect -= mu[t - j] * eta[j]
        return [
            Estimates(own.values, -effect.influence[:, :n]),
            Estimates(own.values + effect.values, effect.influence[:, n:]),
        ]

    def required_votes(self, columns: Floats) -> list[Need]:
        """Need failures, unless passes are rare."""
        return [
            *super().required_votes(columns),
            (columns[1], columns[0], skip_reasons.FEW_FAILURES),
        ]

    def clip_denominators(self, means: Floats) -> Floats:
        """Raise ``m[P]`` and ``m[F]``."""
        return np.concatenate([np.maximum(means[:2], LEAST_SHARE), means[2:]])

    def comparison_share(self, means: Floats) -> float:
        """Give the share of the next period's votes that fail."""
        passes, fails = means[:2]
        return 1.0 if passes == 0 else float(fails / (abs(fails) + abs(passes)))

    def guard(self, means: Floats, minimum: float) -> None:
        """Require enough failures to stand in for the passes."""
        guard_share(self.comparison_share(means), minimum, skip_reasons.SMALL_FAILURE_SHARE)


def _stack(variables: Floats, passes: Floats, fails: Floats) -> Floats:
    triples = np.stack([variables * (1 - passes), variables * fails, variables], axis=1)
    return np.vstack([passes, fails, *triples])


def _undone(means: Floats, variable: int) -> Estimates:
    """Give one variable's ``v``, with its gradient in the means in place of scores."""
    own = Estimates(means, np.eye(len(means)))
    passes, fails, untreated, failed = (own[i] for i in (0, 1, 2 + 3 * variable, 3 + 3 * variable))
    # With no pass inside h, one beyond it still needs a stand-in, for the bias correction.
    stand_in = untreated if means[0] == 0 and means[1] <= 0 else failed / fails
    return untreated + passes * stand_in


HSU_SHEN = EstimandFamily(
    "Dynamic RD: direct effects after Hsu and Shen",
    "Repeat votes that fail in the next period stand in for those that pass. Beyond tau[1], "
    "a later pass's effect is assumed to depend only on the time since it.",
    lambda tau, _: HsuShen(tau) if tau > 0 else StaticRD(tau),
)

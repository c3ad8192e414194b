"""The direct effect of Hsu and Shen (2024), whose comparison group is failed repeat votes.

The paper's section on its relation to Hsu and Shen compares the two identifying assumptions.
Let ``m[.]`` be a mean at the cutoff on one side, and let ``P`` and ``F`` indicate that the unit
holds a vote in the next period that passes, or that fails. The counterfactual mean of any later
variable ``A``, had no vote passed in the next period, is::

    v(A) = m[A (1 - P)] + m[P] * (the mean of A where F)

Let ``J(A)`` be the treated side's ``v(A)`` minus the untreated side's, ``Y[t]`` the outcome at
event time ``t``, and ``D[t]`` the indicator of a pass then. The untreated side alone identifies a
pass's total effects ``s`` periods later, ``mu`` on the outcome and ``nu`` on passing again. A
recursion then removes the effects of the passes after the next period::

    mu[s]     = (m[Y[1 + s]] - v(Y[1 + s])) / m[P]
    nu[s]     = (m[D[1 + s]] - v(D[1 + s])) / m[P]
    eta[j]    = J(D[j]) - sum(nu[j - i] * eta[i] for i in 2..j-1)
    effect[t] = J(Y[t]) - sum(mu[t - j] * eta[j] for j in 2..t)
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dynrd import inference
from dynrd.core.arrays import Floats
from dynrd.core.exceptions import NotEstimable
from dynrd.core.skip_reasons import SkipReason
from dynrd.estimation.dynamic.estimands.base import (
    MIN_DENOMINATOR,
    Detrend,
    Estimand,
    EstimandFamily,
    VoteRequirement,
    guard_share,
)
from dynrd.estimation.dynamic.estimands.cutoff_means import CutoffMeans
from dynrd.estimation.dynamic.estimands.static import StaticRD
from dynrd.estimation.dynamic.estimands.timeline import Timeline
from dynrd.estimation.local_polynomial.local_fit import TOLERANCE
from dynrd.inference import Estimates


class _SideMeans(NamedTuple):
    """One side's ``v(A)`` and ``m[A]`` for each variable ``A``, and its ``m[P]``."""

    counterfactual: list[Estimates]
    observed: list[Estimates]
    passes: Estimates


class HsuShen(Estimand):
    """Hsu and Shen's direct effect at event time ``t = horizon``, in the module's notation.

    The variables are ``Y[1]`` to ``Y[t]``, followed by ``D[2]`` to ``D[t]``. At event time 1, a
    side's value is ``v(Y[1])``. Later effects mix the means of both sides, so only the difference
    between the sides' values has a meaning.
    """

    @property
    def offsets(self) -> tuple[int, ...]:
        """Every event time from 1 to `horizon`."""
        return tuple(range(1, self.horizon + 1))

    def columns(self, timeline: Timeline) -> Floats:
        """Return ``P`` and ``F``, then ``A (1 - P)``, ``A F`` and ``A`` for each variable ``A``."""
        passes = timeline.passed(1)
        variables = [*map(timeline.outcome, self.offsets), *map(timeline.passed, self.offsets[1:])]
        fails = timeline.held(1) & ~passes
        return _stack_columns(np.array(variables), passes.astype(float), fails.astype(float))

    def detrended(self, columns: Floats, detrend: Detrend) -> Floats:
        """Remove period effects, estimated on `trend_sample`, from each variable."""
        among = self.trend_sample(columns)
        variables = np.array([detrend(row, among) for row in columns[4::3]])
        return _stack_columns(variables, *columns[:2])

    def trend_sample(self, columns: Floats) -> Floats:
        """Return ``1 - P``, the indicator of the units with no pass in the next period."""
        return 1 - columns[0]

    def parts(self, means: Floats) -> dict[str, Floats]:
        """Return ``v(Y[1])``, the next period's mean outcome had no further vote passed."""
        passes, fails, untreated, failed = means[:4]
        return {"level": untreated + passes * failed / np.where(passes == 0, 1, fails)}

    def gradient(self, means: Floats) -> Floats:
        """Return the gradient of next period's mean outcome, had no further vote passed.

        The means are given the identity matrix as their influence functions, so the influence
        function of the result is its gradient with respect to them.
        """
        return _counterfactual_mean(means, 0).influence[0]

    def linearize(
        self, columns: Sequence[Floats], means: Sequence[Floats]
    ) -> list[inference.Linearization]:
        """Linearize the effect in the means of both sides.

        Arithmetic on `Estimates` applies the delta method. So if the means are given the identity
        matrix as their influence functions, the result of the recursion carries its gradient.
        """
        if self.horizon == 1:
            return super().linearize(columns, means)
        sides = []
        for m in means:
            own, variables = Estimates(m, np.eye(len(m))), range(len(m) // 3)
            counterfactual = [_counterfactual_mean(m, i) for i in variables]
            sides.append(_SideMeans(counterfactual, [own[4 + 3 * i] for i in variables], own[0]))
        return [
            inference.Linearization(float(side.values[0]), side.influence[0] @ own_columns)
            for side, own_columns in zip(self._remove_later_passes(*sides), columns, strict=True)
        ]

    def joint_estimates(
        self, sides: Sequence[CutoffMeans], columns: Sequence[Floats]
    ) -> list[Estimates]:
        """Impute each ``v(A)`` from the failed repeat votes, and run the recursion."""
        return self._remove_later_passes(*map(_side_means, sides, columns, (True, False)))

    def outcome_weights(
        self, sides: Sequence[CutoffMeans], columns: Sequence[Floats]
    ) -> list[list[Floats]]:
        """Return each side's weights on each variable ``A``.

        The recursion is run with each mean's weights in place of its influence function, so that
        the delta method combines them. Each variable has its own block of columns.
        """
        means = map(_side_means, sides, columns, (True, False))
        results = self._remove_later_passes(*map(_with_weights, means, sides, columns))
        return [np.split(side.influence, len(columns[0][4::3]), axis=1) for side in results]

    def _remove_later_passes(self, untreated: _SideMeans, treated: _SideMeans) -> list[Estimates]:
        """Run the recursion, and return two values whose difference is ``effect[t]``.

        Each value carries one side's part of the effect's influence function.
        """
        t, own = self.horizon, untreated.counterfactual[self.horizon - 1]
        if t == 1:
            return [own, treated.counterfactual[0]]
        if not (untreated.passes.values > TOLERANCE).all():
            raise NotEstimable(SkipReason.NO_PASSES)
        n_untreated, n_treated = own.influence.shape[1], treated.passes.influence.shape[1]

        # The recursion mixes the sides, so each influence function must cover both of them.
        def padded(part: Estimates, padding: tuple[int, int]) -> Estimates:
            return Estimates(part.values, np.pad(part.influence, ((0, 0), padding)))

        jumps = [
            padded(one, (n_untreated, 0)) - padded(other, (0, n_treated))
            for one, other in zip(treated.counterfactual, untreated.counterfactual, strict=True)
        ]
        totals = [
            padded((m - v) / untreated.passes, (0, n_treated))
            for m, v in zip(untreated.observed, untreated.counterfactual, strict=True)
        ]
        mu, nu = totals[:t], dict(enumerate(totals[t:], 1))
        effect, eta = jumps[t - 1], dict(enumerate(jumps[t:], 2))
        for j in range(2, t + 1):
            for i in range(2, j):
                eta[j] -= nu[j - i] * eta[i]
            effect -= mu[t - j] * eta[j]
        return [
            Estimates(own.values, -effect.influence[:, :n_untreated]),
            Estimates(own.values + effect.values, effect.influence[:, n_untreated:]),
        ]

    def required_votes(self, columns: Floats) -> list[VoteRequirement]:
        """Require enough votes, and enough failed repeat votes unless passing ones are rare."""
        passes, fails = columns[:2]
        failures = VoteRequirement(SkipReason.FEW_FAILURES, fails, needed_by=passes)
        return [*super().required_votes(columns), failures]

    def clip_denominators(self, means: Floats) -> Floats:
        """Return `means` with ``m[P]`` and ``m[F]`` raised to at least `MIN_DENOMINATOR`."""
        return np.concatenate([np.maximum(means[:2], MIN_DENOMINATOR), means[2:]])

    def comparison_share(self, means: Floats) -> float:
        """Return the share of the next period's votes that fail, or 1 if none passes."""
        passes, fails = means[:2]
        return 1.0 if passes == 0 else float(fails / (abs(fails) + abs(passes)))

    def guard(self, means: Floats, minimum: float) -> None:
        """Raise `NotEstimable` if `comparison_share` is zero or below `minimum`."""
        guard_share(self.comparison_share(means), minimum, SkipReason.SMALL_FAILURE_SHARE)


def _side_means(side: CutoffMeans, columns: Floats, is_untreated: bool) -> _SideMeans:
    """Estimate one side's means by the joint method. Only the untreated side needs ``m[A]``."""
    passes, fails = columns[:2]
    variables = columns[4::3]
    if passes.any():
        comparison = side.sparse_comparison_regression(fails, passes)
        counterfactual = [
            side.imputed(a * (1 - passes), a, comparison, side.everyone, passes) for a in variables
        ]
    else:
        counterfactual = list(map(side.mean, variables))
    observed = list(map(side.mean, variables)) if is_untreated else []
    return _SideMeans(counterfactual, observed, side.mean(passes))


def _with_weights(means: _SideMeans, side: CutoffMeans, columns: Floats) -> _SideMeans:
    """Return `means` with their weights on the variables in place of their influence functions."""
    passes, fails = columns[:2]
    observed = side.everyone.average
    counterfactual = observed * (1 - passes)
    if passes.any():
        comparison = side.sparse_comparison_regression(fails, passes)
        counterfactual += side.prediction_weights(comparison, side.everyone, passes)
    blocks = np.eye(len(means.counterfactual))

    def in_blocks(estimates: list[Estimates], weights: Floats) -> list[Estimates]:
        return [
            Estimates(each.values, np.kron(blocks[i], weights)) for i, each in enumerate(estimates)
        ]

    return _SideMeans(
        in_blocks(means.counterfactual, counterfactual),
        in_blocks(means.observed, observed),
        Estimates(means.passes.values, np.zeros((len(observed), len(blocks) * len(passes)))),
    )


def _stack_columns(variables: Floats, passes: Floats, fails: Floats) -> Floats:
    """Arrange the variables and the two indicators as `HsuShen.columns` describes."""
    triples = np.stack([variables * (1 - passes), variables * fails, variables], axis=1)
    return np.vstack([passes, fails, *triples])


def _counterfactual_mean(means: Floats, variable: int) -> Estimates:
    """Return ``v(A)`` for the variable at that position, with its gradient as the `influence`."""
    own = Estimates(means, np.eye(len(means)))
    passes, fails, untreated, failed = (own[i] for i in (0, 1, 2 + 3 * variable, 3 + 3 * variable))
    # With no pass inside h, one beyond it still needs an imputed value, for bias correction.
    imputed = untreated if means[0] == 0 and means[1] <= 0 else failed / fails
    return untreated + passes * imputed


HSU_SHEN = EstimandFamily(
    "Dynamic RD: direct effects after Hsu and Shen",
    "tau is event time, the number of periods since the vote. Units whose repeat vote fails in the "
    "next period are the comparison group for those whose repeat vote passes. Beyond event time 1, "
    "the effect of a later pass is assumed to depend only on the time since that pass.",
    lambda tau, _: HsuShen(tau) if tau > 0 else StaticRD(tau),
)

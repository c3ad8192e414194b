"""Ghosh and Wager's marginal policy effect: that of moving the threshold a little in every period.

With the discount ``g``, the outcome ``Y`` and the number of passes ``A``, it is::

    effect = d/dc E[sum_t g^t Y_t]  /  d/dc E[sum_t g^t A_t]

Moving the threshold ``c`` changes only the results of the votes at the cutoff, and what follows
from them. Each derivative is therefore proportional to a jump at the cutoff among all votes, with
the weight ``g^t`` on a vote at time ``t``. The two variables that jump are the vote's sums::

    sum_{s >= t} g^(s - t) Y_s        sum_{s >= t} g^(s - t) A_s

The joint method estimates both jumps as static RDs, with one cohort and with time effects. Cohorts
would weight the periods by all of their votes, where the effect needs those at the cutoff.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dynrd.core.arrays import Bools, Floats, Ints
from dynrd.core.exceptions import NotEstimable
from dynrd.core.options import Design
from dynrd.core.panel import Dataset, Sides
from dynrd.core.skip_reasons import SkipReason
from dynrd.estimation.collinearity import standardize
from dynrd.estimation.dynamic.estimands import StaticRD, TakeUp
from dynrd.estimation.dynamic.methods import joint
from dynrd.estimation.dynamic.methods.pooled import pooled_cells
from dynrd.estimation.dynamic.methods.run import EstimationPlan, EstimationRun
from dynrd.estimation.dynamic.study import Study
from dynrd.inference import Estimates

NEGLIGIBLE = 1e-8
"""A vote whose ``g^t`` is below this share of the first votes' is left out, lest it underflow."""

_SUM = StaticRD(0)


@dataclass(frozen=True)
class PolicySample:
    """All the votes of a model, whatever their histories and cohorts, with what follows each.

    Of the model's `design`, only the donut matters here.
    """

    dataset: Dataset
    design: Design
    sides: Sides

    @cached_property
    def _is_known(self) -> Bools:
        """Whether each row has its outcome, and all of its votes on record."""
        known = ~np.isnan(self.dataset.outcome)
        if self.dataset.coverage is not None:
            known &= (self.dataset.coverage >= 0).all(axis=0)
        return known

    @cached_property
    def _rows_by_period(self) -> list[Ints]:
        codes = self.dataset.panel.period.codes
        return np.split(codes.argsort(kind="stable"), np.bincount(codes).cumsum()[:-1])

    @cached_property
    def last_period(self) -> int:
        """The code of the period at which the sums end: the last with any known row."""
        return int(self.dataset.panel.period.codes[self._is_known].max(initial=-1))

    @cached_property
    def periods(self) -> Ints:
        """The code of the period of each of the dataset's votes."""
        return self.dataset.panel.period.codes[self.dataset.votes.rows].astype(int)

    @cached_property
    def is_in_span(self) -> Bools:
        """Whether each of the dataset's votes lies between the first and the last known period."""
        known = self.dataset.panel.period.codes[self._is_known]
        first = known.min(initial=self.last_period + 1)
        return (first <= self.periods) & (self.periods <= self.last_period)

    @cached_property
    def study(self) -> Study:
        """The study of the votes in that span, with no outcome where their sums have a gap."""
        dataset = replace(
            self.dataset,
            outcome=self.sums(self.dataset.outcome - self.dataset.origin, 1),
            passed_later=None,  # The sums have taken over this field and the next.
            coverage=None,
        )
        dataset = dataset.with_votes(cohort=None, chosen=dataset.votes.chosen & self.is_in_span)
        design = Design(
            window=(0, 0),
            lookback=0,
            histories="all",
            estimand="itt",
            time_effects=True,
            donut=self.design.donut,
        )
        return Study(dataset, design, self.sides)

    @cached_property
    def has_gap(self) -> Bools:
        """Whether the sums of each of the dataset's votes have a gap."""
        return np.isnan(self.study.dataset.outcome[self.dataset.votes.rows])

    @cached_property
    def usable(self) -> Ints:
        """The positions, among the dataset's votes, of those that have all that they need."""
        return self.study.votes[~self.has_gap[self.study.votes]]

    @cached_property
    def first_period(self) -> int:
        """The code of the first period with a usable vote, from which the threshold is moved."""
        return int(self.periods[self.usable].min())

    def sums(self, values: Floats, discount: float) -> Floats:
        """Return each row's discounted sum of `values` up to `last_period`, or NaN if it has a gap.

        The sums are built backward, as ``sum_t = value_t + g sum_(t+1)``.
        """
        own = np.where(self._is_known, values, np.nan)
        continues = np.append(np.diff(self.dataset.panel.clock) == 1, False)
        sums = np.full(len(own), np.nan)
        for code in range(self.last_period, -1, -1):
            rows = self._rows_by_period[code]
            if code == self.last_period:
                sums[rows] = own[rows]
            else:
                rows = rows[continues[rows]]
                sums[rows] = own[rows] + discount * sums[rows + 1]
        return sums

    def passes(self, discount: float) -> Floats:
        """Return each row's discounted sum of passes, with those later in the same period."""
        counts = self.dataset.treated.astype(float)
        later = self.dataset.studied_kind_passed_later
        if later is not None:
            counts += later
        return self.sums(counts, discount)

    def discounted(self, discount: float) -> Study:
        """Return the study of the usable votes, with the sums and the weights of a `discount`."""
        dataset = self.dataset
        votes = dataset.votes
        # No period is skipped between usable votes, so their codes measure time.
        weights = np.zeros(len(votes.rows))
        weights[self.usable] = discount ** (self.periods[self.usable] - self.first_period)
        weights[weights < NEGLIGIBLE] = 0
        if votes.weights is not None:
            weights[self.usable] *= votes.weights[self.usable]
        # A covariate that predicts each outcome predicts their sum in proportion to its length.
        # Centering it, like the outcome, changes only the time effects.
        lengths = self.sums(np.ones(len(dataset.outcome)), discount)[votes.rows[self.usable]]
        covariates = votes.covariates.copy()
        covariates[:, self.usable] = standardize(covariates[:, self.usable]) * lengths
        outcome = self.sums(dataset.outcome - dataset.origin, discount)
        dataset = replace(self.study.dataset, outcome=outcome)
        return self.study.redesigned(dataset.with_votes(weights=weights, covariates=covariates))


@dataclass(frozen=True)
class PolicyRun:
    """The runs of the jumps in the sums of the `outcome` and of the `passes`, on the same votes."""

    discount: float
    outcome: EstimationRun
    passes: EstimationRun

    @cached_property
    def effect(self) -> Estimates:
        """The conventional and the bias-corrected ratio, with a column for each study vote."""
        return jumps(self.outcome) / jumps(self.passes)


def estimate(sample: PolicySample, plan: EstimationPlan, discount: float) -> PolicyRun:
    """Estimate the policy effect with the options and clusters of `plan`, or raise `NotEstimable`.

    To first order, the error of the ratio ``r`` is that of the jump in ``outcome - r * passes``.
    A rule therefore chooses the bandwidths for that variable, with ``r`` from a first estimate.
    """
    plan = replace(plan, study=sample.discounted(discount))
    passes = sample.passes(discount)
    run = _estimate_jumps(plan, passes, discount)
    is_exact = run.effect.se[0] <= plan.study.dataset.resolution
    if is_exact or not isinstance(plan.options.bandwidth, str):
        return run
    linearized = plan.study.dataset.outcome - run.effect.values[0] * passes
    of_ratio = replace(plan, study=plan.study.of_outcome(linearized, [_SUM]))
    (cell,) = pooled_cells(of_ratio, [_SUM], adjust=True)
    if not cell.kept:
        return run
    widths = dict.fromkeys(run.outcome.widths, (cell.h, cell.b))
    return _estimate_jumps(replace(plan, fixed_bandwidths=widths), passes, discount)


def jumps(run: EstimationRun) -> Estimates:
    """Return the conventional and the bias-corrected jump of a run that has one cell."""
    (cell,) = run.cells
    if cell.skipped:
        raise NotEstimable(cell.skipped)
    values = np.array([cell.conventional, run.effects.values[0]])
    return Estimates(values, np.vstack([run.conventional_influence, run.influence]))


def _estimate_jumps(plan: EstimationPlan, passes: Floats, discount: float) -> PolicyRun:
    """Estimate the jump in the plan's outcome, and that in `passes` at the same bandwidths."""
    of_outcome = joint.estimate(plan, [_SUM], adjust=True)
    jumps(of_outcome)  # This raises the reason if there is no estimate.
    variable = TakeUp(0, _SUM, lambda timeline: passes[timeline.rows])
    of_passes = of_outcome.in_same_cells([variable], adjust=True)
    if not (np.abs(jumps(of_passes).values) > 1e-9).all():
        raise NotEstimable(SkipReason.NO_TAKE_UP)
    return PolicyRun(discount, of_outcome, of_passes)

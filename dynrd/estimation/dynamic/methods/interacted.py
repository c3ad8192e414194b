"""The joint method with effects that are linear in some terms, at the bandwidths of a fit."""

from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from dynrd.core.arrays import Floats, Ints
from dynrd.core.exceptions import NotEstimable
from dynrd.core.options import FitOptions
from dynrd.estimation.dynamic.estimands import Estimand
from dynrd.estimation.dynamic.estimands.interacted_means import InteractedMeans
from dynrd.estimation.dynamic.methods import indicator_controls
from dynrd.estimation.dynamic.methods.adjustments import EXPLAINED
from dynrd.estimation.dynamic.methods.joint import (
    EventTimeEstimator,
    SideWindow,
    _take,
    for_each_event_time,
)
from dynrd.estimation.dynamic.methods.run import CellRecord, EstimationPlan, EstimationRun
from dynrd.estimation.dynamic.methods.sample import CellSample
from dynrd.estimation.dynamic.methods.workspace import Workspace
from dynrd.estimation.dynamic.study import Study
from dynrd.estimation.local_polynomial.bandwidth import Widths
from dynrd.estimation.local_polynomial.interacted_fit import Terms
from dynrd.inference import Estimates, SideEstimate


class InteractedRun(NamedTuple):
    """The `run` estimates the effects where every term is zero.

    `slopes` has an entry for each term, with a row for every event time that the run estimated.
    """

    run: EstimationRun
    slopes: list[Estimates]


def estimate_interacted(plan: EstimationPlan, terms: Terms) -> InteractedRun:
    """Estimate each effect of `plan` as a linear function of `terms`.

    The plan must fix the bandwidths. The terms have a value for each of the study's votes, and a
    vote whose values are all NaN is left out.
    """
    study = plan.study.restricted_to(~np.isnan(terms.values[0]))
    shape = len(terms.names), len(study.estimands)
    values, influence = np.zeros(shape), np.zeros((*shape, len(study.votes)))

    def enter(run: EstimationRun, estimator: InteractedEstimator) -> None:
        members = [estimator.sample.members[window.votes] for window in estimator.windows]
        sides, target = estimator.coefficients(), estimator.kept[0].target
        intercepts = [SideEstimate(*side.values[:2], *side.influence[:2]) for side in sides]
        run.enter(estimator.kept, members, intercepts, np.nan)
        for sign, side, votes in zip((-1, 1), sides, members, strict=True):
            corrected_slopes = side[3::2]
            values[:, target] += sign * corrected_slopes.values
            influence[:, target, votes] = sign * corrected_slopes.influence

    def method(run: EstimationRun) -> None:
        for_each_event_time(partial(enter, run), run, partial(InteractedEstimator, terms))

    plan = replace(plan, study=study, workspace=InteractedWorkspace(terms))
    run = EstimationRun(plan, study.estimands, method)
    return InteractedRun(
        run, [Estimates(*term)[run.estimated] for term in zip(values, influence, strict=True)]
    )


class InteractedSample(CellSample):
    """A sample whose period effects are estimated with the terms held fixed.

    Otherwise a term that drifts over time would lose part of its slope to the period effects.
    """

    def __init__(self, terms: Terms, study: Study, members: Ints, options: FitOptions) -> None:
        super().__init__(study, members, options)
        self._terms = terms

    @property
    def period_controls(self) -> list[Floats]:
        """The design's own controls, and the terms."""
        return [*super().period_controls, *self._terms.values]


class InteractedWorkspace(Workspace):
    """A workspace that makes an `InteractedSample` for the `terms`."""

    def __init__(self, terms: Terms) -> None:
        self._terms = terms

    def sample(self, study: Study, members: Ints, options: FitOptions) -> CellSample:
        """Return the sample of the study's votes at the positions `members`."""
        return InteractedSample(self._terms, study, members, options)


class InteractedEstimator(EventTimeEstimator):
    """One event time of the joint method, with every regression interacted with the terms.

    The effect of another question on the ballot may vary with the terms too, and its pass may jump
    at the cutoff. So each control for the rest of the ballot is interacted with the terms, both as
    a covariate and as a condition. The user's own covariates and conditions are not interacted.
    """

    def __init__(
        self,
        terms: Terms,
        sample: CellSample,
        estimand: Estimand,
        columns: Floats,
        records: list[CellRecord],
    ) -> None:
        super().__init__(sample, estimand, columns, records)
        self._terms = terms.of(sample.members)
        self._other_questions = [row[sample.members] for row in sample.study.indicators.values()]

    def coefficients(self) -> list[Estimates]:
        """Return each side's intercept and slopes, laid out as `InteractedMeans` describes."""
        means = [window.means for window in self.windows]
        columns = [_take(self.columns, window.votes) for window in self.windows]
        if self.estimand.horizon < 0 and all(map(_is_explained, self.windows, columns)):
            raise NotEstimable(EXPLAINED)
        sides = self.estimand.joint_estimates(means, columns)
        if self._concurrent_controls is not None:
            controls, influence = (
                [_take(each, w.votes) for w in self.windows] for each in self._concurrent_controls
            )
            from_slopes = indicator_controls.jump_influence(means, controls, influence)
            sides = list(map(Estimates.plus_influence, sides, from_slopes))
        for record in self.kept:
            record.details.flags |= means[0].flags | means[1].flags
        return sides

    def _window(self, side: int, votes: Ints | slice, shares: Floats) -> SideWindow:
        plain = super()._window(side, votes, shares).means
        comparison = np.zeros(0, dtype=np.intp)
        if (mask := self.estimand.comparison_mask(self.columns)) is not None:
            inside = self._nearest(votes, self._b[side])
            comparison = inside[mask[inside] == 1]
        conditions = self._questions_by_terms([comparison])[:, votes]
        return SideWindow(votes, InteractedMeans(plain, self._terms.of(votes), conditions))

    def _linearized(self, widths: Widths) -> list[Floats]:
        """Return each side's outcome for the slopes of the covariates.

        It is the level, plus the growth that the conditions predict, plus the comparison group's
        residual growth scaled up to all votes. The growth that the cohorts and terms predict is
        left out, because the regression on the covariates absorbs it.
        """
        outcome = self.columns[0].copy()
        for votes, means in self.windows:
            weights = means.everyone.main.kernel_weights
            for growth, mask in self.estimand.growth_segments(_take(self.columns, votes)):
                comparison = means.comparison_regression(mask)
                predicted = means.explained_by_conditions(growth, comparison)
                share = weights @ mask[: len(weights)] / weights.sum()
                residual = comparison.main.raw_residuals(growth - predicted)
                outcome[votes] += predicted + residual * mask / share
        return self.sample.split(outcome)

    def _add_concurrent_controls(self, outcomes: list[Floats]) -> None:
        # The base class rewrites the outcomes to allow for the conditions. Ours already do.
        super()._add_concurrent_controls([outcome.copy() for outcome in outcomes])
        inside = map(self._nearest, (window.votes for window in self.windows), self._h)
        self._covariates = np.vstack([self._covariates, self._questions_by_terms(inside)])

    def _nearest(self, votes: Ints | slice, width: float) -> Ints:
        """Return the positions in the sample of those of one side's `votes` that are in `width`."""
        positions = np.arange(len(self.sample.members))[votes]
        return positions[: self.sample.sides[0].kernel.inside(self.sample.distance[votes], width)]

    def _questions_by_terms(self, sides: Iterable[Ints]) -> Floats:
        """Interact the terms with each control for the ballot that varies enough on the `sides`.

        A control needs two votes for each of its coefficients. With fewer, the fit would go through
        those votes, and the standard errors would miss their noise.
        """
        rows, sides = [self._terms.values[:0]], list(sides)
        needed = 2 * (1 + len(self._terms.names))
        for control in self._other_questions:
            if sum(_count_off_mode(control[votes]) for votes in sides) >= needed:
                rows.append(control * self._terms.values)
        return np.vstack(rows)


def _count_off_mode(values: Floats) -> int:
    """Count the values that differ from the commonest one."""
    return len(values) - int(np.unique(values, return_counts=True)[1].max(initial=0))


def _is_explained(window: SideWindow, columns: Floats) -> bool:
    """Return whether the outcome is one of the terms, as a lag is in its own placebo."""
    fit, outcome = window.means.everyone.main, columns[0]
    return bool(fit.raw_residuals(outcome)[: fit.n].std() < 1e-6 * outcome[: fit.n].std())

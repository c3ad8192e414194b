"""The joint method with effects that are linear in some terms, at the bandwidths of a fit.

Each regression gains every term ``w_j``, and ``w_j`` times each power of the running variable
``x``. The fit of order ``p`` then omits ``x ** (p + 1)`` and each ``w_j * x ** (p + 1)``, so robust
bias correction has a part for each. For the weights ``l`` of the intercept or of a slope::

    l_bc = l - (l @ x ** (p + 1)) * c_0 - sum over j of (l @ (w_j * x ** (p + 1))) * c_j

Here ``c_0`` and ``c_j`` are the weights of the omitted regressors' coefficients in the interacted
fit of order ``q``.

Every `Estimates` here has a pair of rows, conventional and bias-corrected, for the intercept, and
then a pair for each slope. All that `CutoffMeans` does with one pair is linear in the weights, so
it applies to each pair unchanged.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dynrd.core.arrays import Floats, Ints
from dynrd.core.exceptions import NotEstimable
from dynrd.core.options import FitOptions
from dynrd.core.skip_reasons import SkipReason
from dynrd.estimation.dynamic.estimands.cutoff_means import CutoffMeans, LocalRegression
from dynrd.estimation.dynamic.methods import joint
from dynrd.estimation.dynamic.methods.adjustment_errors import of_adjustments
from dynrd.estimation.dynamic.methods.cells import CellEstimates, skipped
from dynrd.estimation.dynamic.methods.pooled import PooledCell, SideWindow, pooled_cells
from dynrd.estimation.dynamic.methods.run import EstimationPlan, EstimationRun, aggregate
from dynrd.estimation.dynamic.methods.workspace import CellSample, Workspace
from dynrd.estimation.dynamic.study import Study
from dynrd.estimation.local_polynomial.grouped_fit import Groups, InteractedFit, Terms
from dynrd.inference import Estimates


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
    plan = replace(plan, study=study, workspace=InteractedWorkspace(terms))
    shape = len(terms.names), len(study.estimands)
    values = np.zeros(shape)
    influence = np.zeros((*shape, len(study.votes)))
    estimates = []
    with np.errstate(all="ignore"):
        for cell in pooled_cells(plan, study.estimands, adjust=True):
            if not cell.kept:
                estimates.append(CellEstimates(cell.source, cell.records))
                continue
            try:
                intercepts, slopes = _estimate(_prepare(cell, terms.of(cell.sample.members)))
            except NotEstimable as error:
                estimates.append(skipped(cell.source, cell.records, error))
                continue
            estimates.append(intercepts)
            values[:, cell.source.target] = slopes.values
            influence[:, cell.source.target, cell.sample.members] = slopes.influence
    run = aggregate(plan, study.estimands, joint.estimate, True, estimates)
    return InteractedRun(
        run, [Estimates(*term)[run.estimated] for term in zip(values, influence, strict=True)]
    )


class InteractedRegression(LocalRegression):
    """The main fit and the bias fit on some of a side's votes, both interacted with `terms`."""

    main: InteractedFit
    _bias: InteractedFit

    def __init__(
        self,
        groups: Groups,
        h: float,
        b: float,
        options: FitOptions,
        terms: Terms,
        conditions: Floats | None,
    ) -> None:
        self._groups, self._options, self._terms = groups, options, terms
        self.main = InteractedFit(groups, h, options.p, terms)
        self._bias = self.full = InteractedFit(groups, b, options.q, terms)
        self.main.require_residuals()
        self._bias.require_residuals()
        if conditions is not None:
            self.full = InteractedFit(groups, b, options.q, terms, conditions)

    def weights(self, shares: Floats) -> Floats:
        """Return ``l`` and ``l_bc`` for the cohorts' average intercept, and then for each slope."""
        main, bias, power = self.main, self._bias, self._options.p + 1
        plain = np.vstack([main.intercept_weights(shares), main.interaction_weights(0)])
        next_power = (self._groups.distance[: main.n] / bias.width) ** power
        omitted = np.vstack([next_power, self._terms.values[:, : main.n] * next_power])
        of_omitted = np.vstack([bias.power_weights(power), bias.interaction_weights(power)])
        weights = np.zeros((2 * len(plain), len(self._groups.distance)))
        weights[:, : main.n] = plain.repeat(2, axis=0)
        weights[1::2, : bias.n] -= plain @ omitted.T @ of_omitted
        return weights

    def residuals(self, z: Floats) -> Floats:
        """Return the residuals that go with each row of `weights`."""
        return np.tile(super().residuals(z), (1 + len(self._terms.names), 1))


class InteractedMeans(CutoffMeans):
    """Estimates, on one side, each mean where all `terms` are zero, and its slope on each term.

    It has the votes, bandwidths and conditions of the `plain` means, and some `further_conditions`.
    """

    def __init__(self, plain: CutoffMeans, terms: Terms, further_conditions: Floats) -> None:
        super().__init__(plain.groups, *plain._widths, plain._options, None)
        self._terms, self._covariates, self.flags = terms, plain._covariates, plain.flags
        if plain._regressors is not None:
            self._regressors = np.vstack([plain._regressors, further_conditions])

    @cached_property
    def everyone(self) -> LocalRegression:
        """The regression on all votes."""
        return InteractedRegression(self.groups, *self._widths, self._options, self._terms, None)

    def comparison_regression(self, mask: Floats) -> LocalRegression:
        """Return the regression on the votes in `mask`, with the conditions as regressors."""
        key = mask.tobytes()
        if key not in self._comparisons:
            self._comparisons[key] = InteractedRegression(
                self._within(mask), *self._widths, self._options, self._terms, self._regressors
            )
        return self._comparisons[key]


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


def _prepare(cell: PooledCell, terms: Terms) -> joint.PreparedCell:
    """Set up the cell's regressions, each interacted with the terms, and remove the covariates.

    The effect of another question on the ballot may vary with the terms too, and its pass may jump
    at the cutoff. So each control for the rest of the ballot is interacted with the terms, both as
    a covariate and as a condition. The user's own covariates and conditions are not interacted.
    """
    mask = cell.estimand.comparison_mask(cell.columns)
    windows = []
    for (votes, plain), b in zip(cell.shared_windows(), cell.b, strict=True):
        comparison = np.zeros(0, dtype=np.intp)
        if mask is not None:
            inside = _nearest(cell.sample, votes, b)
            comparison = inside[mask[inside] == 1]
        conditions = _questions_by_terms(cell.sample, terms, [comparison])[:, votes]
        windows.append(SideWindow(votes, InteractedMeans(plain, terms.of(votes), conditions)))
    if not len(cell.covariates):
        return joint.PreparedCell(cell, windows)
    outcomes = [_outcome_for_slopes(cell, window) for window in windows]
    sides = [_nearest(cell.sample, own.votes, h) for own, h in zip(windows, cell.h, strict=True)]
    further = _questions_by_terms(cell.sample, terms, sides)
    return joint.without_covariates(cell, windows, outcomes, further)


def _estimate(prepared: joint.PreparedCell) -> tuple[CellEstimates, Estimates]:
    """Return the effect where every term is zero, and its bias-corrected slope on each term.

    The slopes' influence functions have a column for each vote of the cell.
    """
    cell = prepared.cell
    windows = prepared.windows
    if cell.estimand.horizon < 0 and all(_is_explained(cell, window) for window in windows):
        raise NotEstimable(SkipReason.EXPLAINED)
    sides = joint.side_estimates(cell, windows)
    jump = joint.jump_of(cell, windows, sides)
    records = joint.recorded(prepared, windows, cell.records, jump)
    below, above = (side[3::2] for side in sides)
    added = of_adjustments(cell, prepared.slopes, [windows])
    influence = np.zeros((len(below.values), len(cell.sample.members)))
    if added is not None:
        influence += added[3::2]
    influence[:, windows[0].votes] -= below.influence
    influence[:, windows[1].votes] += above.influence
    slopes = Estimates(above.values - below.values, influence)
    return CellEstimates(cell.source, records, [jump], added), slopes


def _outcome_for_slopes(cell: PooledCell, window: SideWindow) -> Floats:
    """Return one side's outcome for the slopes of the covariates.

    It is the level, plus the growth that the conditions predict, plus the comparison group's
    residual growth scaled up to all votes. The growth that the cohorts and terms predict is
    left out, because the regression on the covariates absorbs it.
    """
    means = window.means
    columns = window.take(cell.columns)
    weights = means.everyone.main.kernel_weights
    outcome = columns[0].copy()
    for growth, mask in cell.estimand.growth_segments(columns):
        comparison = means.comparison_regression(mask)
        predicted = means.explained_by_conditions(growth, comparison)
        share = weights @ mask[: len(weights)] / weights.sum()
        residual = comparison.main.raw_residuals(growth - predicted)
        outcome += predicted + residual * mask / share
    return outcome


def _nearest(sample: CellSample, votes: Ints | slice, width: float) -> Ints:
    """Return the positions in the sample of those of one side's `votes` that are in `width`."""
    positions = np.arange(len(sample.members))[votes]
    return positions[: sample.sides[0].kernel.inside(sample.distance[votes], width)]


def _questions_by_terms(sample: CellSample, terms: Terms, sides: Sequence[Ints]) -> Floats:
    """Interact the terms with each control for the ballot that varies enough on the `sides`.

    A control needs two votes for each of its coefficients. With fewer, the fit would go through
    those votes, and the standard errors would miss their noise.
    """
    rows = [terms.values[:0]]
    needed = 2 * (1 + len(terms.names))
    for indicator in sample.study.indicators:
        control = indicator.values[sample.members]
        if sum(_count_off_mode(control[votes]) for votes in sides) >= needed:
            rows.append(control * terms.values)
    return np.vstack(rows)


def _count_off_mode(values: Floats) -> int:
    """Count the values that differ from the commonest one."""
    return len(values) - int(np.unique(values, return_counts=True)[1].max(initial=0))


def _is_explained(cell: PooledCell, window: SideWindow) -> bool:
    """Return whether the outcome is one of the terms, as a lag is in its own placebo."""
    fit = window.means.everyone.main
    outcome = cell.columns[0][window.votes]
    return bool(fit.raw_residuals(outcome)[: fit.n].std() < 1e-6 * outcome[: fit.n].std())

"""The cellwise method, which is the paper's: estimate each cohort at each event time separately.

For each such cell, it removes period effects, chooses bandwidths, estimates the means of the
estimand's columns by local polynomials, and applies the delta method in `dynrd.inference.delta`.
See the paper's section "Estimation and Statistical Inference".
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dynrd import inference
from dynrd.core.arrays import Bools, Floats
from dynrd.core.exceptions import NotEstimable
from dynrd.core.skip_reasons import SkipReason
from dynrd.estimation.dynamic.estimands import Estimand
from dynrd.estimation.dynamic.methods.adjustments import CovariateFit, covariate_slopes
from dynrd.estimation.dynamic.methods.cells import (
    CellDetails,
    CellEstimates,
    CellRecord,
    Jump,
    skipped,
    with_estimate,
)
from dynrd.estimation.dynamic.methods.run import EstimationPlan, EstimationRun, aggregate
from dynrd.estimation.dynamic.methods.workspace import CellSample
from dynrd.estimation.dynamic.study import Cell
from dynrd.estimation.local_polynomial.bandwidth import Widths
from dynrd.estimation.local_polynomial.local_fit import LocalFit, SideSample
from dynrd.estimation.local_polynomial.residuals import Residuals
from dynrd.inference import adjustments

FEW_COMPARISON_UNITS = 3
"""With fewer comparison votes than this inside ``h``, imputing from them sets a flag."""


class Linearized(NamedTuple):
    """Each side's linearization, net of the covariates.

    `explained` is the covariates' part of each vote's outcome, and `fit` is their
    regression. Without covariates, they are 0 and None.
    """

    sides: list[inference.Linearization]
    explained: Floats | float = 0.0
    fit: CovariateFit | None = None


class CohortCell(NamedTuple):
    """One cohort's `columns` for an estimand, net of any period effects.

    `adjust` says whether the sample has covariates that are to be used.
    """

    sample: CellSample
    estimand: Estimand
    columns: Floats
    adjust: bool

    def fits(self, widths: Widths, order: int) -> list[LocalFit]:
        """Return each side's local polynomial fit."""
        return [side.fit(h, order) for side, h in zip(self.sample.sides, widths, strict=True)]

    def means(self, fits: Sequence[LocalFit]) -> list[Floats]:
        """Return each side's estimated means of the columns at the cutoff."""
        return list(map(LocalFit.means, fits, self.sample.split(self.columns)))

    def linearized(
        self, fits: Sequence[LocalFit], means: Sequence[Floats], min_share: float = 0
    ) -> Linearized:
        """Linearize each side around `means`, after checking its shares against `min_share`."""
        sample = self.sample
        for own in means:
            self.estimand.guard(own, min_share)
        sides = self.estimand.linearize(sample.split(self.columns), means)
        if not self.adjust:
            return Linearized(sides)
        outcomes = [side.z for side in sides]
        originals = sample.original_covariates(sample.halves)
        found = covariate_slopes(fits, outcomes, sample.split(sample.covariates), originals)
        explained = found.slopes @ sample.covariates
        adjusted = [
            replace(side, value=side.value - float(fit.means(own)), z=side.z - own)
            for side, own, fit in zip(sides, sample.split(explained), fits, strict=True)
        ]
        return Linearized(adjusted, explained, found)

    def pilot_outcomes(self) -> list[Floats]:
        """Return the outcomes for bandwidth selection: ``z`` linearized at the pilot means."""
        pilot = self.sample.selector.pilot_fits
        return [side.z for side in self.linearized(pilot, self.means(pilot)).sides]


def estimate(plan: EstimationPlan, estimands: Sequence[Estimand], adjust: bool) -> EstimationRun:
    """Estimate every cell separately, and average the cohorts of each estimand."""
    estimates = _each_cell(plan, estimands, adjust)
    return aggregate(plan, estimands, estimate, adjust, estimates, separately=True)


def _each_cell(
    plan: EstimationPlan, estimands: Sequence[Estimand], adjust: bool
) -> Iterator[CellEstimates]:
    """Yield the estimate of each cell. Successive cells with the same votes share their sample."""
    sample = None
    for cell in plan.study.cells(estimands, plan.workspace.timeline):
        records = plan.blank_records(cell)
        if not records or records[0].skipped:
            yield CellEstimates(cell, records)
            continue
        if sample is None or not sample.holds(cell.members):
            sample = plan.workspace.sample(plan.study, cell.members, plan.options)
        yield _estimate_cell(plan, cell, records[0], sample, estimands[cell.target], adjust)


def prepare(sample: CellSample, estimand: Estimand, columns: Floats, adjust: bool) -> CohortCell:
    """Return the cell of `sample`, with period effects removed if the design asks for that."""
    if min(len(side.distance) for side in sample.sides) < max(sample.options.min_obs, 1):
        raise NotEstimable(SkipReason.FEW_ON_A_SIDE)
    if sample.study.design.time_effects:
        columns = estimand.detrended(columns, sample.period_effects.remove)
    return CohortCell(sample, estimand, columns, adjust and len(sample.study.covariates) > 0)


def _estimate_cell(
    plan: EstimationPlan,
    cell: Cell,
    record: CellRecord,
    sample: CellSample,
    estimand: Estimand,
    adjust: bool,
) -> CellEstimates:
    """Estimate one cell. If it has to be skipped, its record keeps the details found until then."""
    options = plan.options
    details = record.details
    try:
        prepared = prepare(sample, estimand, cell.columns, adjust)
        if plan.fixed_bandwidths is None:
            h, b = sample.bandwidths(prepared.pilot_outcomes)
        else:
            h, b = plan.fixed_bandwidths[cell.target, record.cohort]
        details = CellDetails(h, b, list(map(SideSample.inside, sample.sides, h)))
        if min(details.n) < options.min_obs:
            raise NotEstimable(SkipReason.FEW_INSIDE)
        bias = prepared.fits(b, options.q)
        main = prepared.fits(h, options.p)
        means = prepared.means(main)
        details = details._replace(comparison_share=list(map(estimand.comparison_share, means)))
        linear = prepared.linearized(main, means, options.min_clean_share)
        jump = _jump(prepared, linear, main, bias)
        details = details._replace(
            kept_covariates=None if linear.fit is None else linear.fit.kept,
            understatement=_understatement(prepared, linear.fit, main, bias),
            flags=_flags(prepared, main),
        )
        records = [record._replace(details=details)]
        records = with_estimate(records, jump, plan.study, plan.cluster_codes)
    except NotEstimable as error:
        return skipped(cell, [record._replace(details=details)], error)
    return CellEstimates(cell, records, [jump])


def _flags(cell: CohortCell, main: Sequence[LocalFit]) -> frozenset[str]:
    """Flag a cell that imputes from fewer than `FEW_COMPARISON_UNITS` votes on a side."""
    for _, group, needed_by in cell.estimand.required_votes(cell.columns):
        if group is None or needed_by is None:
            continue
        for half, fit in zip(cell.sample.halves, main, strict=True):
            if needed_by[half][: fit.n].any() and group[half][: fit.n].sum() < FEW_COMPARISON_UNITS:
                return frozenset(["enlarged-comparison"])
    return frozenset()


def _understatement(
    cell: CohortCell, fit: CovariateFit | None, main: Sequence[LocalFit], bias: Sequence[LocalFit]
) -> tuple[float, float]:
    """Return the factors by which the variance is too small for the covariates and period effects.

    Like rdrobust, this method treats their coefficients as known.
    """
    sample = cell.sample
    time_effects = sample.study.design.time_effects and not sample.period_effects.fit(None).is_empty
    if fit is None and not time_effects:
        return 1.0, 1.0
    weights = np.zeros(len(sample.members))
    inside = np.zeros(len(weights), dtype=bool)
    for half, own, of_bias in zip(sample.halves, main, bias, strict=True):
        inside[half][: own.n] = True
        weights[half][: own.n] = own.weights(0)
        weights[half][: of_bias.n] += own.correction(of_bias)
    weights[sample.halves[0]] *= -1
    return (
        1.0 if fit is None else _for_slopes(fit, sample.covariates, weights, inside),
        _for_period_effects(cell, weights) if time_effects else 1.0,
    )


def _for_slopes(fit: CovariateFit, covariates: Floats, weights: Floats, inside: Bools) -> float:
    """Return the covariates' factor, for the jump's `weights`. `inside` masks the fit's votes."""
    slope_weights = fit.slope_weights
    true_weights = weights.copy()
    true_weights[inside] -= fit.orthonormalized(covariates) @ weights @ slope_weights
    left = np.ones(len(weights))
    left[inside] = adjustments.variance_left(
        fit.basis / fit.root_weights, slope_weights, slope_weights @ slope_weights.T, 1.0
    )
    return adjustments.understatement(weights, true_weights, left)


def _for_period_effects(cell: CohortCell, weights: Floats) -> float:
    """Return the period effects' factor: its mean over the estimand's outcomes, by variance."""
    excess = 0.0
    total = 0.0
    for values, among in cell.estimand.outcomes(cell.columns):
        fit = cell.sample.period_effects.fit(among)
        if fit.is_empty:
            continue
        own = weights if among is None else weights * among / among.mean()
        variance = np.sum((own * fit.residuals(values)) ** 2)
        factor = adjustments.understatement(own, fit.true_weights(own), fit.variance_left)
        excess += (factor - 1) * variance
        total += variance
    return 1 + excess / total if total else 1.0


def _jump(
    cell: CohortCell, linear: Linearized, main: Sequence[LocalFit], bias: Sequence[LocalFit]
) -> Jump:
    """Return each side's estimate, and the bias-corrected jump in the first column."""
    sample = cell.sample
    residuals = sample.residuals([side.z for side in linear.sides])
    levels = sample.split(cell.columns[0] - linear.explained)
    sides, (below, above) = zip(
        *map(_estimate_side, linear.sides, levels, residuals, main, bias), strict=True
    )
    return Jump(sample.split(sample.members), sides, above - below)


def _estimate_side(
    linear: inference.Linearization,
    level: Floats,
    residuals: Residuals,
    main: LocalFit,
    bias: LocalFit,
) -> tuple[inference.SideEstimate, float]:
    """Return one side's estimate, and its bias-corrected mean of `level`."""
    n, conventional, correction = max(main.n, bias.n), main.weights(0), main.correction(bias)
    side_residuals = residuals.of(main, n), residuals.of(bias, n)
    mean = float(conventional @ level[: main.n] + correction @ level[: bias.n])
    return inference.estimate_side(linear, conventional, correction, side_residuals), mean

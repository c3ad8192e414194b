"""The cellwise method, which is the paper's: estimate each cohort at each event time separately.

For each such cell, it removes period effects, chooses bandwidths, estimates the means of the
estimand's columns by local polynomials, and applies the delta method in `dynrd.inference.delta`.
See the paper's section "Estimation and Statistical Inference".
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dynrd import inference
from dynrd.core import skip_reasons
from dynrd.core.arrays import Floats
from dynrd.core.exceptions import NotEstimable
from dynrd.estimation.dynamic.estimands import Estimand
from dynrd.estimation.dynamic.methods.adjustments import covariate_slopes
from dynrd.estimation.dynamic.methods.run import CellDetails, EstimationRun
from dynrd.estimation.dynamic.methods.sample import CellSample
from dynrd.estimation.local_polynomial.bandwidth import Widths
from dynrd.estimation.local_polynomial.local_fit import LocalFit, SideSample
from dynrd.estimation.local_polynomial.residuals import Residuals

FEW_COMPARISON_UNITS = 3
"""With fewer comparison votes than this inside ``h``, imputing from them sets a flag."""


def estimate(run: EstimationRun) -> None:
    """Estimate every cell of `run` separately, and then weight the cells' influence functions."""
    sample = None
    for cell in run.study.cells(run.estimands, run.plan.workspace.timeline):
        for record in run.add(cell):
            if record.skipped:
                continue
            if sample is None or not sample.holds(cell.members):
                sample = run.plan.workspace.sample(run.study, cell.members, run.options)
            estimator = CellEstimator(sample, run.estimands[cell.target], run.adjust)
            record.details = estimator.details
            fixed = run.fixed_bandwidths
            widths = None if fixed is None else fixed[cell.target, record.cohort]
            try:
                found = estimator.estimate(cell.columns, widths)
                run.enter([record], sample.split(cell.members), *found)
            except NotEstimable as reason:
                record.skipped = str(reason)
    run.weigh_influence()


class CellEstimator:
    """The estimator of one estimand on one cohort's votes, with covariates if `adjust` is true.

    `details` is filled in step by step, so it describes a cell that ends up skipped too.
    """

    def __init__(self, sample: CellSample, estimand: Estimand, adjust: bool) -> None:
        self._sample, self._estimand, self._options = sample, estimand, sample.options
        self._adjust = adjust and len(sample.study.covariates) > 0
        self.details = CellDetails()

    def estimate(
        self, columns: Floats, widths: tuple[Widths, Widths] | None
    ) -> tuple[list[inference.SideEstimate], float]:
        """Return each side's estimate, and the bias-corrected jump in the first column.

        `widths` are the bandwidths ``h`` and ``b``, or None to choose them by the options. This
        raises `NotEstimable` if the cell has too few votes or too small a comparison group.
        """
        sample, options, details = self._sample, self._options, self.details
        if min(len(side.distance) for side in sample.sides) < max(options.min_obs, 1):
            raise NotEstimable(skip_reasons.FEW_ON_A_SIDE)
        columns = self.prepare(columns)
        details.h, details.b = widths or sample.bandwidths(lambda: self._pilot_outcomes(columns))
        details.n = list(map(SideSample.inside, sample.sides, details.h))
        if min(details.n) < options.min_obs:
            raise NotEstimable(skip_reasons.FEW_INSIDE)
        bias = [side.fit(b, options.q) for side, b in zip(sample.sides, details.b, strict=True)]
        main = [side.fit(h, options.p) for side, h in zip(sample.sides, details.h, strict=True)]
        means = self._means(columns, main)
        details.comparison_share = [self._estimand.comparison_share(m) for m in means]
        if any(
            needed_by[half][: fit.n].any() and group[half][: fit.n].sum() < FEW_COMPARISON_UNITS
            for _, group, needed_by in self._estimand.required_votes(columns)
            if group is not None and needed_by is not None
            for half, fit in zip(sample.halves, main, strict=True)
        ):
            details.flags.add("enlarged-comparison")
        linear, explained = self._linearize(columns, main, means, options.min_clean_share)
        residuals = sample.residuals([side.z for side in linear])
        levels = sample.split(columns[0] if explained is None else columns[0] - explained)
        sides, (below, above) = zip(
            *map(_estimate_side, linear, levels, residuals, main, bias), strict=True
        )
        return list(sides), above - below

    def prepare(self, columns: Floats) -> Floats:
        """Return `columns` with period effects removed, if the design has ``time_effects``."""
        if self._sample.study.design.time_effects:
            self.details.n_periods = self._sample.period_effects.n_periods
            return self._estimand.detrended(columns, self._sample.period_effects)
        return columns

    def covariate_part(self, columns: Floats, main: Sequence[LocalFit]) -> Floats:
        """Return the part of each vote's linearized outcome that the covariates explain."""
        if not self._adjust:
            return np.zeros(columns.shape[1])
        linear = self._checked_linearization(columns, self._means(columns, main), 0)
        return self._explained(linear, main)

    def _pilot_outcomes(self, columns: Floats) -> list[Floats]:
        """Return the outcomes for bandwidth selection: ``z`` linearized at the pilot means."""
        pilot = self._sample.selector.pilot_fits
        linear, _ = self._linearize(columns, pilot, self._means(columns, pilot), 0)
        return [side.z for side in linear]

    def _means(self, columns: Floats, fits: Sequence[LocalFit]) -> list[Floats]:
        """Return each side's estimated means of `columns` at the cutoff."""
        halves = self._sample.halves
        return [fit.means(columns[:, half]) for half, fit in zip(halves, fits, strict=True)]

    def _checked_linearization(
        self, columns: Floats, means: Sequence[Floats], min_share: float
    ) -> list[inference.Linearization]:
        """Linearize each side around `means`, after checking its shares against `min_share`."""
        for m in means:
            self._estimand.guard(m, min_share)
        return self._estimand.linearize(self._sample.split(columns), means)

    def _linearize(
        self, columns: Floats, fits: Sequence[LocalFit], means: Sequence[Floats], min_share: float
    ) -> tuple[list[inference.Linearization], Floats | None]:
        """Return each side's linearization net of the covariates, and the covariates' part."""
        linear = self._checked_linearization(columns, means, min_share)
        if not self._adjust:
            return linear, None
        explained = self._explained(linear, fits)
        return [
            replace(
                side,
                value=side.value - float(fit.means(explained[half])),
                z=side.z - explained[half],
            )
            for side, half, fit in zip(linear, self._sample.halves, fits, strict=True)
        ], explained

    def _explained(
        self, linear: Sequence[inference.Linearization], fits: Sequence[LocalFit]
    ) -> Floats:
        """Regress the linearized outcome on the covariates, and return ``slopes @ covariates``."""
        covariates = self._sample.covariates
        slopes, self.details.kept_covariates = covariate_slopes(
            fits, [side.z for side in linear], [covariates[:, half] for half in self._sample.halves]
        )
        self.details.n_for_slopes = sum(fit.n for fit in fits)
        return slopes @ covariates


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

"""The paper's method: each cell alone is adjusted, given bandwidths, guarded and linearized."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dynrd import inference
from dynrd.core.arrays import Floats
from dynrd.core.exceptions import NotEstimable
from dynrd.dynamic.adjustments import covariate_slopes
from dynrd.dynamic.averaging import CellRecord, Diagnostics, Run
from dynrd.dynamic.estimands import Estimand
from dynrd.dynamic.sample import Sample
from dynrd.dynamic.study import Cell
from dynrd.smoothing.bandwidth import Widths
from dynrd.smoothing.localpoly import LocalFit, Side
from dynrd.smoothing.residuals import Residuals


def estimate(run: Run) -> None:
    """Estimate every cell of `run` alone, then scale its scores by its weight."""
    sample = None
    for cell in run.study.cells(run.estimands):
        if (record := run.add(cell)) is None:
            continue
        if sample is None or not sample.holds(cell.members):
            sample = Sample(run.study, cell.members, run.options)
        try:
            _estimate_cell(run, cell, sample, record)
        except NotEstimable as reason:
            record.skipped = str(reason)
    for records in run.by_target:
        run.weigh(records)
        for record in records:
            run.scores[record.target, run.span(record)] *= record.weight
            run.conventional_scores[record.target, run.span(record)] *= record.weight


def _estimate_cell(run: Run, cell: Cell, sample: Sample, record: CellRecord) -> None:
    estimator = CellEstimator(sample, run.estimands[cell.target], run.adjust)
    record.diagnostics = estimator.diagnostics
    run.enter([record], sample, estimator.estimate(cell.columns))


class CellEstimator:
    """Estimates one estimand on one sample."""

    def __init__(self, sample: Sample, estimand: Estimand, adjust: bool) -> None:
        self._sample, self._estimand, self._options = sample, estimand, sample.options
        self._adjust = adjust and len(sample.study.covariates) > 0
        self.diagnostics = Diagnostics()

    def estimate(self, columns: Floats) -> list[inference.SideEstimate]:
        """Estimate each side, or raise `NotEstimable` with the reason."""
        sample, options, found = self._sample, self._options, self.diagnostics
        if min(len(side.distance) for side in sample.sides) < max(options.min_obs, 1):
            raise NotEstimable("too few votes on one side of the cutoff (min_obs)")
        columns = self.prepare(columns)
        found.h, found.b = self._bandwidths(columns)
        found.n = list(map(Side.inside, sample.sides, found.h))
        if min(found.n) < options.min_obs:
            raise NotEstimable("too few votes inside the bandwidth (min_obs)")
        bias = [side.fit(b, options.q) for side, b in zip(sample.sides, found.b, strict=True)]
        main = [side.fit(h, options.p) for side, h in zip(sample.sides, found.h, strict=True)]
        means = self._means(columns, main)
        found.clean = [self._estimand.clean_share(m) for m in means]
        linear = self._linearize(columns, main, means, options.min_clean_share)
        residuals = sample.residuals([side.z for side in linear])
        return list(map(_estimate_side, linear, residuals, main, bias))

    def prepare(self, columns: Floats) -> Floats:
        """Remove period effects, if the design asks for that."""
        if self._sample.study.design.time_effects:
            return self._estimand.detrended(columns, self._sample.period_effects)
        return columns

    def covariate_part(self, columns: Floats, main: Sequence[LocalFit]) -> Floats:
        """Give what the covariates explain of each vote's linearized outcome."""
        if not self._adjust:
            return np.zeros(columns.shape[1])
        return self._explained(self._expand(columns, self._means(columns, main), 0), main)

    def _bandwidths(self, columns: Floats) -> tuple[Widths, Widths]:
        sample, options = self._sample, self._options
        if isinstance(options.bandwidth, str):
            pilot = sample.selector.pilot_fits
            linear = self._linearize(columns, pilot, self._means(columns, pilot), 0)
            h, b = sample.selector.select(sample.residuals([side.z for side in linear]))
        else:
            h = b = sample.by_treatment(options.bandwidth)
        if options.bias_bandwidth is not None:
            b = sample.by_treatment(options.bias_bandwidth)
        return [options.scale * width for width in h], [options.scale * width for width in b]

    def _means(self, columns: Floats, fits: Sequence[LocalFit]) -> list[Floats]:
        halves = self._sample.halves
        return [fit.means(columns[:, half]) for half, fit in zip(halves, fits, strict=True)]

    def _expand(
        self, columns: Floats, means: Sequence[Floats], min_share: float
    ) -> list[inference.Linearization]:
        for m in means:
            self._estimand.guard(m, min_share)
        return [
            inference.linearize(self._estimand, columns[:, half], m)
            for half, m in zip(self._sample.halves, means, strict=True)
        ]

    def _linearize(
        self, columns: Floats, fits: Sequence[LocalFit], means: Sequence[Floats], min_share: float
    ) -> list[inference.Linearization]:
        """Linearize each side, and take out what the covariates explain."""
        linear = self._expand(columns, means, min_share)
        if not self._adjust:
            return linear
        explained = self._explained(linear, fits)
        return [
            replace(
                side,
                value=side.value - float(fit.means(explained[half])),
                z=side.z - explained[half],
            )
            for side, half, fit in zip(linear, self._sample.halves, fits, strict=True)
        ]

    def _explained(
        self, linear: Sequence[inference.Linearization], fits: Sequence[LocalFit]
    ) -> Floats:
        covariates = self._sample.covariates
        slopes, self.diagnostics.kept_covariates = covariate_slopes(
            fits, [side.z for side in linear], [covariates[:, half] for half in self._sample.halves]
        )
        return slopes @ covariates


def _estimate_side(
    linear: inference.Linearization, residuals: Residuals, main: LocalFit, bias: LocalFit
) -> inference.SideEstimate:
    n = max(main.n, bias.n)
    errors = residuals.of(main, n), residuals.of(bias, n)
    return inference.estimate_side(linear, main.weights(0), main.correction(bias), errors)

"""Estimate one cell: adjust it, choose its bandwidths, guard it and linearize it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dynrd import inference
from dynrd.adjustments import PeriodEffects, covariate_slopes
from dynrd.arrays import Bools, Floats, Ints
from dynrd.bandwidth import Selector, Widths
from dynrd.estimands import Estimand
from dynrd.events import Study
from dynrd.exceptions import NotEstimable
from dynrd.localpoly import KERNELS, LocalFit, Side
from dynrd.neighbours import Neighbours
from dynrd.options import FitOptions

SIDES = ("untreated", "treated")


class Sample:
    """What depends only on a cell's votes, so that horizons with the same votes share it."""

    def __init__(self, study: Study, members: Ints, options: FitOptions) -> None:
        self.study, self.members, self.options = study, members, options
        self.treated = study.treated[members]
        self.distance = study.distance[members]
        self.weights = None if study.weights is None else study.weights[members]
        split = len(members) - int(np.count_nonzero(self.treated))
        self.halves = slice(0, split), slice(split, len(members))
        kernel = KERNELS[options.kernel]
        self.sides = [
            Side(self.distance[half], None if self.weights is None else self.weights[half], kernel)
            for half in self.halves
        ]

    @cached_property
    def selector(self) -> Selector:
        """The bandwidth rule, with its pilot fits."""
        options, resolution = self.options, self.study.dataset.resolution
        return Selector(self.sides, str(options.bandwidth), options.p, options.q, resolution)

    @cached_property
    def neighbours(self) -> list[Neighbours]:
        """Each side's nearest neighbours."""
        return [Neighbours(side, self.options.matches) for side in self.sides]

    @cached_property
    def period_effects(self) -> PeriodEffects:
        """The regression that removes period effects."""
        period = self.study.dataset.panel.period.codes[self.study.rows[self.members]]
        return PeriodEffects(period, self.treated, self.distance, self.weights)

    @cached_property
    def covariates(self) -> Floats:
        """The covariates, without period effects if the design removes them."""
        covariates = self.study.covariates[:, self.members]
        if self.study.design.time_effects and len(covariates):
            return np.array([self.period_effects(row, None) for row in covariates])
        return covariates

    def residuals(self, outcomes: Sequence[Floats]) -> list[inference.Residuals]:
        """Pair each side's outcome with the fit's way of estimating residuals."""
        kind = self.options.cov_type
        if kind == "nn":
            return list(map(inference.NeighbourResiduals, outcomes, self.neighbours))
        kind = "HC2" if kind == "cluster" else kind
        return [
            inference.FitResiduals(z, side, kind)
            for z, side in zip(outcomes, self.sides, strict=True)
        ]

    def by_treatment(self, below_above: tuple[float, float]) -> Widths:
        """Reorder a user's (below, above) widths as (untreated, treated)."""
        return below_above if self.study.sides.treated_above else below_above[::-1]


@dataclass
class Diagnostics:
    """What is known of a cell so far, for each side. It outlives a cell that is skipped."""

    h: Sequence[float] = (np.nan, np.nan)
    b: Sequence[float] = (np.nan, np.nan)
    n: Sequence[int] = (0, 0)
    clean: Sequence[float] = (np.nan, np.nan)
    kept_covariates: Bools | None = None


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
        values = [side.value for side in linear]
        return list(map(inference.estimate_side, values, residuals, main, bias))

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
        return [
            inference.means(columns[:, half], fit) for half, fit in zip(halves, fits, strict=True)
        ]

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
                value=side.value - float(inference.means(explained[half], fit)),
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

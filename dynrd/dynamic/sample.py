"""Some of a study's votes, ready for local fits on each side of the cutoff."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from dynrd.core.arrays import Floats, Ints
from dynrd.core.options import FitOptions
from dynrd.dynamic.adjustments import PeriodEffects
from dynrd.dynamic.study import Study
from dynrd.smoothing.bandwidth import Selector, Widths
from dynrd.smoothing.localpoly import KERNELS, Side
from dynrd.smoothing.neighbours import Neighbours
from dynrd.smoothing.residuals import FitResiduals, NeighbourResiduals, Residuals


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

    def holds(self, members: Ints) -> bool:
        """Whether these are the sample's votes."""
        return self.members is members or np.array_equal(self.members, members)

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

    def residuals(self, outcomes: Sequence[Floats]) -> list[Residuals]:
        """Pair each side's outcome with the fit's way of estimating residuals."""
        kind = self.options.cov_type
        if kind == "nn":
            return list(map(NeighbourResiduals, outcomes, self.neighbours))
        kind = "HC2" if kind == "cluster" else kind
        return [FitResiduals(z, side, kind) for z, side in zip(outcomes, self.sides, strict=True)]

    def by_treatment(self, below_above: tuple[float, float]) -> Widths:
        """Reorder a user's (below, above) widths as (untreated, treated)."""
        return below_above if self.study.sides.treated_above else below_above[::-1]

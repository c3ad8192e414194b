"""Some of a study's votes, ready for local fits on each side of the cutoff."""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from dynrd.core.arrays import Array, Floats, Ints
from dynrd.core.options import FitOptions
from dynrd.estimation.dynamic.methods.adjustments import PeriodEffects
from dynrd.estimation.dynamic.study import Study
from dynrd.estimation.local_polynomial.bandwidth import BandwidthSelector, Widths
from dynrd.estimation.local_polynomial.grouped_fit import GroupEffects, Groups
from dynrd.estimation.local_polynomial.local_fit import KERNELS, SideSample
from dynrd.estimation.local_polynomial.neighbors import Neighbors
from dynrd.estimation.local_polynomial.residuals import FitResiduals, NeighborResiduals, Residuals


class CellSample:
    """What depends only on a cell's votes, so that horizons with the same votes share it."""

    def __init__(self, study: Study, members: Ints, options: FitOptions) -> None:
        self.study, self.members, self.options = study, members, options
        self.is_kept = False
        self.treated = study.treated[members]
        self.distance = study.distance[members]
        self.weights = None if study.weights is None else study.weights[members]
        split = len(members) - int(np.count_nonzero(self.treated))
        self.halves = slice(0, split), slice(split, len(members))
        kernel = KERNELS[options.kernel]
        self.sides = [
            SideSample(
                self.distance[half], None if self.weights is None else self.weights[half], kernel
            )
            for half in self.halves
        ]

    def holds(self, members: Ints) -> bool:
        """Whether these are the sample's votes."""
        return self.members is members or np.array_equal(self.members, members)

    @cached_property
    def selector(self) -> BandwidthSelector:
        """The bandwidth rule, with its pilot fits."""
        options, resolution = self.options, self.study.dataset.resolution
        return BandwidthSelector(
            self.sides, str(options.bandwidth), options.p, options.q, resolution
        )

    @cached_property
    def neighbors(self) -> list[Neighbors]:
        """Each side's nearest neighbors."""
        return [Neighbors(side, self.options.matches) for side in self.sides]

    @cached_property
    def period_effects(self) -> PeriodEffects:
        """The regression that removes period effects."""
        return self._period_effects(slice(None))

    def _period_effects(self, own: Ints | slice) -> PeriodEffects:
        period = self.study.dataset.panel.period.codes[self.study.rows[self.members[own]]]
        weights = None if self.weights is None else self.weights[own]
        indicators = [mark[self.members[own]] for mark in self.study.indicators.values()]
        return PeriodEffects(period, self.treated[own], self.distance[own], weights, indicators)

    @cached_property
    def covariates(self) -> Floats:
        """The covariates, without period effects if the design removes them."""
        covariates = self.study.covariates[:, self.members]
        if self.study.design.time_effects and len(covariates):
            return np.array([self.period_effects(row, None) for row in covariates])
        return covariates

    @cached_property
    def cohort(self) -> Ints:
        """Each vote's cohort."""
        return self.study.cohort[self.members].astype(np.intp)

    @cached_property
    def by_cohort(self) -> list[tuple[Ints, PeriodEffects]]:
        """Each cohort's positions in the sample, and its own period effects."""
        return [
            (own, self._period_effects(own))
            for own in self.cohorts_of(np.arange(len(self.members)))
        ]

    def cohorts_of(self, votes: Ints) -> list[Ints]:
        """Split some positions in the sample by cohort."""
        cohort = self.cohort[votes]
        ends = np.bincount(cohort, minlength=len(self.study.cohorts.labels)).cumsum()
        return np.split(votes[cohort.argsort(kind="stable")], ends[:-1])

    @cached_property
    def groups(self) -> list[Groups]:
        """Each side's votes, grouped by cohort."""
        size = len(self.study.cohorts.labels)
        return [
            Groups(side.distance, side.weights, codes, size, side.kernel)
            for side, codes in zip(self.sides, self.split(self.cohort), strict=True)
        ]

    def less_cohort_effects(self, outcomes: Sequence[Floats]) -> list[Floats]:
        """Subtract from each side's outcome its cohorts' intercepts around one global curve."""
        if self.groups[0].size == 1:
            return list(outcomes)
        return list(map(GroupEffects.remove, self._cohort_effects, outcomes))

    @cached_property
    def _cohort_effects(self) -> list[GroupEffects]:
        fits = zip(self.groups, self.selector.whole_range, strict=True)
        return [GroupEffects(groups, fit, self.options.q + 1) for groups, fit in fits]

    def residuals(self, outcomes: Sequence[Floats]) -> list[Residuals]:
        """Pair each side's outcome with the fit's way of estimating residuals."""
        kind = self.options.residual_kind
        if kind == "nn":
            return list(map(NeighborResiduals, outcomes, self.neighbors))
        return [FitResiduals(z, side, kind) for z, side in zip(outcomes, self.sides, strict=True)]

    def bandwidths(self, pilot_outcomes: Callable[[], Sequence[Floats]]) -> tuple[Widths, Widths]:
        """Give ``h`` and ``b``: the user's, or the rule's for each side's linearized outcome."""
        options = self.options
        if isinstance(options.bandwidth, str):
            h, b = self.selector.select(self.residuals(pilot_outcomes()))
        else:
            h = b = self._by_treatment(options.bandwidth)
        if options.bias_bandwidth is not None:
            b = self._by_treatment(options.bias_bandwidth)
        return [options.scale * width for width in h], [options.scale * width for width in b]

    def release_pilot_fits(self) -> None:
        """Free the fits behind the bandwidth rule, which take more memory than the estimate's."""
        for name in () if self.is_kept else ("selector", "_cohort_effects"):
            vars(self).pop(name, None)

    def split(self, values: Array) -> list[Array]:
        """Cut something with an entry for each vote into the two sides."""
        return [values[..., half] for half in self.halves]

    def _by_treatment(self, below_above: tuple[float, float]) -> Widths:
        """Reorder a user's (below, above) widths as (untreated, treated)."""
        return below_above if self.study.sides.treated_above else below_above[::-1]


class CellSampleCache:
    """Keeps each sample with its pilot fits, for studies that differ only in their values.

    They must have the same votes, weights and options.
    """

    def __init__(self) -> None:
        self._kept: dict[bytes, CellSample] = {}

    def __call__(self, study: Study, members: Ints, options: FitOptions) -> CellSample:
        """Give the sample of `members`, with the covariates of `study`."""
        if (key := members.tobytes()) not in self._kept:
            self._kept[key] = CellSample(study, members, options)
        sample = self._kept[key]
        sample.study, sample.is_kept = study, True
        vars(sample).pop("covariates", None)
        return sample

"""The votes of one cell, with the local fits and other intermediate results that they share."""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from dynrd.core.arrays import Array, Floats, Ints
from dynrd.core.options import FitOptions
from dynrd.estimation.dynamic.methods.adjustments import PeriodEffects
from dynrd.estimation.dynamic.study import Study, is_treatment
from dynrd.estimation.local_polynomial.bandwidth import BandwidthSelector, Widths
from dynrd.estimation.local_polynomial.grouped_fit import GroupEffects, Groups
from dynrd.estimation.local_polynomial.local_fit import KERNELS, SideSample
from dynrd.estimation.local_polynomial.neighbors import Neighbors
from dynrd.estimation.local_polynomial.residuals import FitResiduals, NeighborResiduals, Residuals


class CellSample:
    """The votes `members` of a study, split by side, with what can be computed from them alone.

    Neighbors, pilot fits and period-effect regressions do not depend on the outcome, so they are
    cached here, and event times with the same votes share them. `halves` are the slices of the
    untreated and the treated side, and every list by side has that order.
    """

    def __init__(self, study: Study, members: Ints, options: FitOptions) -> None:
        self.study, self.members, self.options = study, members, options
        self.is_cached = False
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
        """Return whether the sample consists of exactly the votes `members`."""
        return self.members is members or np.array_equal(self.members, members)

    @cached_property
    def selector(self) -> BandwidthSelector:
        """The bandwidth selector, which holds the pilot fits."""
        options = self.options
        return BandwidthSelector(self.sides, str(options.bandwidth), options.p, options.q)

    @cached_property
    def neighbors(self) -> list[Neighbors]:
        """Each side's nearest neighbors in the running variable, for the "nn" variance."""
        return [Neighbors(side, self.options.matches) for side in self.sides]

    @cached_property
    def period_effects(self) -> PeriodEffects:
        """The regression that removes period effects."""
        return self._period_effects(slice(None))

    def _period_effects(self, own: Ints | slice) -> PeriodEffects:
        """Return the period-effect regression on the sample's votes at the positions `own`."""
        period = self.study.dataset.panel.period.codes[self.study.rows[self.members[own]]]
        weights = None if self.weights is None else self.weights[own]
        controls = [row[self.members[own]] for row in self.period_controls]
        return PeriodEffects(period, self.treated[own], self.distance[own], weights, controls)

    @property
    def period_controls(self) -> list[Floats]:
        """What is held fixed while period effects are estimated, at each of the study's votes."""
        return [row for name, row in self.study.indicators.items() if is_treatment(name)]

    @cached_property
    def covariates(self) -> Floats:
        """The covariates, without period effects if the design removes them."""
        covariates = self.study.covariates[:, self.members]
        if self.study.design.time_effects and len(covariates):
            return np.array([self.period_effects(row, None) for row in covariates])
        return covariates

    @cached_property
    def cohort(self) -> Ints:
        """Each vote's cohort, as a position in the study's cohort labels."""
        return self.study.cohort[self.members].astype(np.intp)

    @cached_property
    def by_cohort(self) -> list[tuple[Ints, PeriodEffects]]:
        """Each cohort's positions in the sample, with its own period-effect regression."""
        return [
            (own, self._period_effects(own))
            for own in self.cohorts_of(np.arange(len(self.members)))
        ]

    def cohorts_of(self, votes: Ints) -> list[Ints]:
        """Split `votes`, which are positions in the sample, into one array for each cohort."""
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
        """Return each side's outcome minus its cohort effects.

        The effects are the cohorts' intercepts in a global polynomial regression on that side.
        """
        if self.groups[0].size == 1:
            return list(outcomes)
        return list(map(GroupEffects.remove, self._cohort_effects, outcomes))

    @cached_property
    def _cohort_effects(self) -> list[GroupEffects]:
        sides = zip(self.groups, self.selector.whole_widths, strict=True)
        return [GroupEffects(groups, width, self.options.q + 1) for groups, width in sides]

    def residuals(self, outcomes: Sequence[Floats]) -> list[Residuals]:
        """Return, for each side's outcome, the residual estimator that the options ask for."""
        kind = self.options.residual_kind
        if kind == "nn":
            return list(map(NeighborResiduals, outcomes, self.neighbors))
        return [FitResiduals(z, side, kind) for z, side in zip(outcomes, self.sides, strict=True)]

    def bandwidths(self, pilot_outcomes: Callable[[], Sequence[Floats]]) -> tuple[Widths, Widths]:
        """Return each side's main bandwidth ``h`` and bias bandwidth ``b``.

        `pilot_outcomes` returns each side's linearized outcome. It is called only if the bandwidths
        must be selected from the data. See the paper's section "Bandwidth Selection".
        """
        options = self.options
        if isinstance(options.bandwidth, str):
            residuals = self.residuals(pilot_outcomes())
            h, b = self.selector.select(residuals, self.study.dataset.resolution)
        else:
            h = b = self._by_treatment(options.bandwidth)
        if options.bias_bandwidth is not None:
            b = self._by_treatment(options.bias_bandwidth)
        return [options.scale * width for width in h], [options.scale * width for width in b]

    def release_pilot_fits(self) -> None:
        """Free the memory of the bandwidth selector's fits, unless the sample is cached."""
        for name in () if self.is_cached else ("selector", "_cohort_effects"):
            vars(self).pop(name, None)

    def split(self, values: Array) -> list[Array]:
        """Split an array whose last axis runs over the votes into its two sides."""
        return [values[..., half] for half in self.halves]

    def _by_treatment(self, below_above: tuple[float, float]) -> Widths:
        """Reorder a user's (below, above) widths as (untreated, treated)."""
        return below_above if self.study.sides.treated_above else below_above[::-1]

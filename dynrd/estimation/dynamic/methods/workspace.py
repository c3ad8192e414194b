"""The votes of a cell, with the work on them that does not depend on the outcome.

The event times of a fit, the outcomes of one formula, and the permutations of one outcome are
often estimated on the same votes. They can then share the treatment histories, the nearest
neighbors, the regressions for time effects and the pilot fits of the bandwidth rule. Sharing
changes no number.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property

import numpy as np

from dynrd.core.arrays import Array, Floats, Ints
from dynrd.core.options import FitOptions
from dynrd.estimation.dynamic.estimands import Estimand
from dynrd.estimation.dynamic.estimands.timeline import Timeline
from dynrd.estimation.dynamic.methods.adjustments import PeriodDesign
from dynrd.estimation.dynamic.study import Study
from dynrd.estimation.local_polynomial.bandwidth import BandwidthSelector, Widths
from dynrd.estimation.local_polynomial.grouped_fit import GroupEffects, Groups
from dynrd.estimation.local_polynomial.local_fit import KERNELS, SideSample
from dynrd.estimation.local_polynomial.residuals import (
    FitResiduals,
    NeighborResiduals,
    Neighbors,
    Residuals,
)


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
    def period_effects(self) -> PeriodDesign:
        """The regressions that remove period effects."""
        period = self.study.dataset.panel.period.codes[self.study.rows[self.members]]
        controls = [row[self.members] for row in self.period_controls]
        return PeriodDesign(
            period, self.cohort, self.treated, self.distance, self.weights, controls
        )

    @property
    def period_controls(self) -> list[Floats]:
        """What is held fixed while period effects are estimated, at each of the study's votes."""
        return [each.values for each in self.study.indicators if each.is_treatment]

    @cached_property
    def covariates(self) -> Floats:
        """The covariates, without period effects if the design removes them."""
        covariates = self.study.covariates[:, self.members]
        if self.study.design.time_effects and len(covariates):
            return self.period_effects.remove(covariates, None)
        return covariates

    def original_covariates(self, sides: Sequence[Ints | slice]) -> list[Floats] | None:
        """Return the covariates at each side's votes with their period effects, or None if none."""
        if not self.study.design.time_effects or self.period_effects.fit(None).is_empty:
            return None
        return [self.study.covariates.take(self.members[votes], axis=1) for votes in sides]

    @cached_property
    def cohort(self) -> Ints:
        """Each vote's cohort, as a position in the study's cohort labels."""
        return self.study.cohort[self.members].astype(np.intp)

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


class Workspace:
    """Makes the timelines and samples of a single fit, and keeps none of them."""

    def timeline(self, study: Study, rows: Ints, estimands: Sequence[Estimand]) -> Timeline:
        """Return the periods around the votes in `rows`, as far as `estimands` look."""
        return study.timeline(rows, estimands)

    def sample(self, study: Study, members: Ints, options: FitOptions) -> CellSample:
        """Return the sample of the study's votes at the positions `members`."""
        return CellSample(study, members, options)


class SharedWorkspace(Workspace):
    """Keeps timelines and samples for fits with the same votes, cohorts, weights and options."""

    def __init__(self) -> None:
        self._timelines: dict[tuple[bytes, frozenset[int]], Timeline] = {}
        self._samples_by_size: dict[int, list[CellSample]] = {}

    def timeline(self, study: Study, rows: Ints, estimands: Sequence[Estimand]) -> Timeline:
        """Return the treatment histories that were already looked up, with the study's outcome."""
        periods = frozenset(offset for e in estimands for offset in (*e.offsets, e.horizon))
        key = rows.tobytes(), periods
        if key in self._timelines:
            self._timelines[key] = self._timelines[key].with_outcome(study.dataset)
        else:
            self._timelines[key] = super().timeline(study, rows, estimands)
        return self._timelines[key]

    def sample(self, study: Study, members: Ints, options: FitOptions) -> CellSample:
        """Return the sample that was already prepared, with the study's covariates."""
        candidates = self._samples_by_size.setdefault(len(members), [])
        sample = next((each for each in candidates if each.holds(members)), None)
        if sample is None:
            sample = super().sample(study, members, options)
            candidates.append(sample)
        sample.study = study
        sample.is_cached = True
        vars(sample).pop("covariates", None)
        return sample


def workspaces_for(studies: Mapping[str, Study]) -> Iterator[tuple[str, Workspace]]:
    """Yield each outcome's name with a workspace, which outcomes on the same votes share.

    Such outcomes come one after another, so that only one workspace is in memory at a time.
    """
    for outcomes in _outcomes_by_votes(studies):
        workspace = SharedWorkspace() if len(outcomes) > 1 else Workspace()
        yield from ((outcome, workspace) for outcome in outcomes)


def _outcomes_by_votes(studies: Mapping[str, Study]) -> list[list[str]]:
    """Group the outcomes that have the same eligible votes, cohorts, weights and missing values."""
    groups: dict[tuple[bytes, ...], list[str]] = {}
    for outcome, study in studies.items():
        is_missing = np.packbits(np.isnan(study.dataset.outcome))
        arrays = study.votes, study.cohort, study.weights, is_missing
        key = tuple(array.tobytes() for array in arrays if array is not None)
        groups.setdefault(key, []).append(outcome)
    return list(groups.values())

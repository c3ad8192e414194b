"""What a method finds in a study's cells, and each estimand's average over cohorts."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, cast

import numpy as np

from dynrd import inference
from dynrd.core.arrays import Array, Bools, Floats, Ints
from dynrd.core.exceptions import DataError, NotEstimable
from dynrd.core.options import FitOptions
from dynrd.core.panel import Dataset, Labels
from dynrd.core.records import Denominator
from dynrd.estimation.dynamic.estimands import Estimand
from dynrd.estimation.dynamic.methods.sample import CellSample
from dynrd.estimation.dynamic.study import Cell, ExclusionRule, Study
from dynrd.estimation.local_polynomial.bandwidth import Widths

FixedBandwidths = Mapping[tuple[int, int], tuple[Widths, Widths]]
"""The cells to estimate, by estimand and cohort, with their bandwidths ``h`` and ``b``."""

NOT_IN_FIT = "the fit has no estimate here"


@dataclass
class CellDetails:
    """What is known of a cell so far, for each side. It outlives a cell that is skipped.

    `n_for_slopes` counts the votes behind the slopes of the `kept_covariates`. `n_periods` counts
    the period effects removed. `flags` are those of `CutoffMeans`, and others like them.
    `max_df` limits the degrees of freedom of each side's value.
    """

    h: Sequence[float] = (np.nan, np.nan)
    b: Sequence[float] = (np.nan, np.nan)
    n: Sequence[int] = (0, 0)
    clean: Sequence[float] = (np.nan, np.nan)
    kept_covariates: Bools | None = None
    n_for_slopes: int = 0
    n_periods: int = 1
    flags: set[str] = field(default_factory=set)
    max_df: Sequence[float] = (np.inf, np.inf)


@dataclass
class CellRecord:
    """What came of one cell. `values` are corrected estimates, untreated side first.

    `level` is the part of their difference that the estimand's first column makes. Where cells
    are estimated together, each has the values of their average. `fewest_clusters` is the count
    on the poorer side, if it is small enough to matter.
    """

    cohort: int
    target: int
    nobs: int
    size: float
    details: CellDetails = field(default_factory=CellDetails)
    skipped: str | None = None
    values: tuple[float, float] = (np.nan, np.nan)
    conventional: float = np.nan
    level: float = np.nan
    weight: float = 0.0
    fewest_clusters: float = np.inf


@dataclass(frozen=True)
class EstimationPlan:
    """A study and how to estimate it. `clusters` has a code for each vote of the dataset.

    Clusters that are the units need no values.
    """

    study: Study
    options: FitOptions
    clusters: Labels | None
    fixed_bandwidths: FixedBandwidths | None = None
    sampler: Callable[[Study, Ints, FitOptions], CellSample] = CellSample

    def pooled(self) -> "EstimationPlan":
        """Put all votes in one cohort."""
        dataset = self.study.dataset.with_votes(cohort=None)
        return replace(self, study=self.study.redesigned(dataset, cohorts=None))


def unit_clusters(dataset: Dataset) -> Labels:
    """Make each unit a cluster."""
    return Labels(dataset.panel.unit_name, dataset.panel.unit[dataset.votes.rows], np.empty(0))


class EstimationRun:
    """The estimates of several estimands on one study, as a method fills them in.

    `influence` and `conventional_influence` have a row for each estimand and a column for each of
    the study's votes. They are scaled by their cell's weight, and negated on the untreated
    side. `used`, of the same shape, marks the votes of estimated cells. `sample` counts each
    estimand's votes under each `ExclusionRule`, and `estimated` lists the estimands that have a cell.
    In a fuzzy design, `take_up` is the run that the estimates were divided by.
    """

    def __init__(
        self,
        plan: EstimationPlan,
        estimands: Sequence[Estimand],
        method: Callable[["EstimationRun"], None],
        adjust: bool = True,
        finish: Callable[["EstimationRun"], None] | None = None,
    ) -> None:
        self.study = study = plan.study
        self._method = method
        self.options, self.estimands, self.adjust = plan.options, estimands, adjust
        shape = len(estimands), len(study.votes)
        self.influence, self.conventional_influence = np.zeros(shape), np.zeros(shape)
        self.used: Bools = np.zeros(shape, dtype=bool)
        self.sample: Ints = np.tile(study.excluded, (len(estimands), 1))
        self.by_target: list[list[CellRecord]] = [[] for _ in estimands]
        self.clusters = None if plan.clusters is None else plan.clusters.codes[study.votes]
        self.plan, self.fixed_bandwidths = plan, plan.fixed_bandwidths
        self.take_up: EstimationRun | None = None
        with np.errstate(all="ignore"):  # A cell whose numbers overflow is skipped instead.
            method(self)
            if finish is not None:
                finish(self)
        records = [record for records in self.by_target for record in records]
        self.cells = sorted(records, key=lambda record: record.cohort)
        for record in self.cells:
            rule = ExclusionRule.SKIPPED_CELL if record.skipped else ExclusionRule.USED
            self.sample[record.target, rule] += record.nobs
            if record.skipped:
                record.weight = 0.0
                self.used[record.target, self.span(record)] = False
        self.estimated: Ints = self.sample[:, ExclusionRule.USED].nonzero()[0]
        self.n_clusters = 0
        if self.clusters is not None:
            self.n_clusters = max(inference.count_clusters(self.influence, self.clusters), 2)

    @cached_property
    def sides(self) -> tuple[Floats, Floats]:
        """The untreated and the treated side's average, for each estimated estimand."""
        untreated, treated = np.reshape([record.values for record in self.cells], (-1, 2)).T
        return self.average(untreated), self.average(treated)

    @cached_property
    def effects(self) -> inference.Estimates:
        """The estimated estimands, with a score for each of the study's votes."""
        untreated, treated = self.sides
        whole = len(self.estimated) == len(self.influence)
        return inference.Estimates(
            treated - untreated, self.influence[slice(None) if whole else self.estimated]
        )

    @cached_property
    def divisor(self) -> inference.Estimates:
        """The jump in take-up behind each of `effects`, in a fuzzy design."""
        take_up = cast(EstimationRun, self.take_up)
        return take_up.effects[take_up.estimated.searchsorted(self.estimated)]

    @cached_property
    def denominator(self) -> Denominator | None:
        """The `divisor`, with its error and its covariance with `effects`, if there is one."""
        if self.take_up is None:
            return None
        influence = (self.sum_by_cluster(each.influence) for each in (self.effects, self.divisor))
        return inference.denominator(self.divisor.values, *influence)

    @cached_property
    def cov(self) -> Floats:
        """The covariance of `effects`."""
        return self.covariance(self.effects.influence)

    @property
    def widths(self) -> FixedBandwidths:
        """The cells that were estimated, with their bandwidths."""
        kept = [cell for cells in self.by_target for cell in cells if cell.skipped is None]
        return {(c.target, c.cohort): (c.details.h, c.details.b) for c in kept}

    def in_same_cells(self, estimands: Sequence[Estimand], adjust: bool = False) -> "EstimationRun":
        """Estimate something else for each estimand, in the same cells and bandwidths."""
        return EstimationRun(
            replace(self.plan, fixed_bandwidths=self.widths), estimands, self._method, adjust
        )

    def by_side(self, i: int) -> inference.Estimates:
        """Give the untreated and the treated value of the `i`-th estimated estimand."""
        influence, treated = self.influence[self.estimated[i]], self.study.treated
        values = np.array([side[i] for side in self.sides])
        return inference.Estimates(values, np.array([-influence * ~treated, influence * treated]))

    def sum_by_cluster(self, influence: Any) -> Any:
        """Sum some rows of scores by cluster, if there are clusters."""
        return inference.sum_by_cluster(influence, self.clusters, self.n_clusters)

    def covariance(self, influence: Floats) -> Floats:
        """Give the covariance of the estimates behind some rows of scores."""
        cov = inference.covariance(self.sum_by_cluster(influence))
        return inference.floor_variances(cov, self.study.dataset.resolution)

    def average(self, values: Array | Sequence[float]) -> Floats:
        """Average a value of each cell by the cells' weights."""
        return self.total(np.multiply(values, [record.weight for record in self.cells]))

    def total(self, values: Array | Sequence[float]) -> Floats:
        """Add up a value of each cell that is not skipped, for each estimated estimand."""
        kept = [record.skipped is None for record in self.cells]
        targets = np.array([record.target for record in self.cells], dtype=int)
        totals = np.bincount(targets, np.where(kept, values, 0), len(self.estimands))
        return totals[self.estimated].astype(float)

    def span(self, record: CellRecord) -> slice:
        """Give the study's votes that belong to a cell's cohort."""
        return slice(*self.study.bounds[record.cohort : record.cohort + 2])

    def add(self, cell: Cell) -> list[CellRecord]:
        """Count a cell's votes, and open a record for each cohort that has any."""
        study, target = self.study, cell.target
        self.sample[target, ExclusionRule.MISSING_OUTCOME] += cell.n_missing_outcome
        self.sample[target, ExclusionRule.UNKNOWN_FOLLOW_UP] += cell.n_unknown_follow_up
        used = self.used[target]
        used[cell.members] = True
        records = []
        for cohort in range(len(study.bounds) - 1) if cell.cohort is None else [cell.cohort]:
            span = slice(*study.bounds[cohort : cohort + 2])
            if nobs := int(np.count_nonzero(used[span])):
                size = nobs if study.weights is None else study.weights[span][used[span]].sum()
                records.append(record := CellRecord(cohort, target, nobs, float(size)))
                if (
                    self.fixed_bandwidths is not None
                    and (target, cohort) not in self.fixed_bandwidths
                ):
                    record.skipped = NOT_IN_FIT
        self.by_target[target] += records
        return records

    def enter(
        self,
        records: Sequence[CellRecord],
        members: Sequence[Ints],
        sides: Sequence[inference.SideEstimate],
        level: float,
    ) -> None:
        """Keep the estimate that one or several cells have from each side's `members`."""
        if not np.isfinite(sum(side.corrected + side.influence @ side.influence for side in sides)):
            raise NotEstimable("the numbers overflow; rescale the outcome")
        (untreated, treated), target = sides, records[0].target
        scored = [votes[: len(side.influence)] for side, votes in zip(sides, members, strict=True)]
        for record in records:
            record.values, record.level = (untreated.corrected, treated.corrected), level
            record.conventional = treated.conventional - untreated.conventional
        if self.clusters is not None:
            self._count_clusters(records, scored, self.clusters)
        for side, votes, sign in zip(sides, scored, (-1, 1), strict=True):
            self.influence[target][votes] = sign * side.influence
            influence = side.conventional_influence
            self.conventional_influence[target][votes[: len(influence)]] = sign * influence

    def _count_clusters(
        self, records: Sequence[CellRecord], scored: Sequence[Ints], clusters: Ints
    ) -> None:
        """Count each cell's clusters. The scores of a whole cell add up to about 0."""
        ordered = [np.sort(votes) for votes in scored]
        sides = [
            (clusters[votes].tolist(), votes.searchsorted(self.study.bounds).tolist())
            for votes in ordered
        ]
        for record in records:
            by_side = [
                codes[ends[record.cohort] : ends[record.cohort + 1]] for codes, ends in sides
            ]
            counts = [(len(set(own)), len(own)) for own in by_side]
            if max(counts)[0] == 1 == len(set().union(*by_side)):
                raise DataError(
                    "The votes inside a cell's bandwidth are all in one cluster, so no clustered "
                    "error exists. Name clusters that are finer than the cohorts in "
                    'cov_kwds={"groups": ...}, or pool the cohorts.'
                )
            # Where each vote is nearly its own cluster, HC2 allows for the cell's intercept.
            record.fewest_clusters = min(
                n if len(records) == 1 or 2 * n <= n_votes else np.inf for n, n_votes in counts
            )

    def weigh(self, records: Sequence[CellRecord]) -> None:
        """Spread the weights of one estimand over those of its cells that are not skipped."""
        kept = [record for record in records if record.skipped is None]
        sizes = np.array([record.size for record in kept], dtype=float)
        if self.options.aggregate == "equal" and kept:
            parents = self.study.cohorts.parents[[record.cohort for record in kept]]
            sizes /= np.bincount(parents, sizes)[parents]
        for record, weight in zip(kept, sizes / sizes.sum(), strict=True):
            record.weight = float(weight)

    def weigh_influence(self) -> None:
        """Weigh cells that were each estimated alone, and scale their scores to match."""
        for records in self.by_target:
            self.weigh(records)
            for record in records:
                self.influence[record.target, self.span(record)] *= record.weight
                self.conventional_influence[record.target, self.span(record)] *= record.weight

"""The records of one estimation: its plan, its cohort estimates, and their averages.

A method returns `CellEstimates` for each cell, and `aggregate` averages them over cohorts into an
`EstimationRun`. An influence function here has an entry for each vote, scaled so that the sum of
squares is the variance. The paper discusses the averages in its section "Aggregation of
Time-Specific Parameters".
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, cast

import numpy as np

from dynrd import inference
from dynrd.core.arrays import Array, Bools, Floats, Ints
from dynrd.core.options import FitOptions
from dynrd.core.panel import Dataset, Labels
from dynrd.core.records import Denominator
from dynrd.core.skip_reasons import SkipReason
from dynrd.estimation.dynamic.estimands import Estimand
from dynrd.estimation.dynamic.methods.cells import CellEstimates, CellRecord, weighed
from dynrd.estimation.dynamic.methods.workspace import Workspace
from dynrd.estimation.dynamic.study import Cell, ExclusionRule, Study
from dynrd.estimation.local_polynomial.bandwidth import Widths

FixedBandwidths = Mapping[tuple[int, int], tuple[Widths, Widths]]
"""The cells to estimate, keyed by (estimand position, cohort), with their bandwidths ``(h, b)``."""


@dataclass(frozen=True)
class EstimationPlan:
    """A study, with everything that determines how it is estimated.

    `clusters` has a code for each vote of the dataset, and has no labels if the clusters are the
    units. `fixed_bandwidths` restricts a refit to the cells and bandwidths of an earlier fit.
    `workspace` builds the timelines and the cells' samples, and may share them with other fits.
    """

    study: Study
    options: FitOptions
    clusters: Labels | None
    fixed_bandwidths: FixedBandwidths | None = None
    workspace: Workspace = field(default_factory=Workspace)

    def pooled(self) -> "EstimationPlan":
        """Return the same plan with all votes in a single cohort."""
        dataset = self.study.dataset.with_votes(cohort=None)
        return replace(self, study=self.study.redesigned(dataset, cohorts=None))

    @cached_property
    def cluster_codes(self) -> Ints | None:
        """The cluster of each of the study's votes, or None without clusters."""
        if self.clusters is None:
            return None
        return self.clusters.codes[self.study.votes]

    def blank_records(self, cell: Cell) -> list[CellRecord]:
        """Return a record, as yet without an estimate, for each cohort with votes in `cell`."""
        study = self.study
        cohorts = study.cohort[cell.members]
        counts = np.bincount(cohorts)
        sizes: Array = counts
        if study.weights is not None:
            sizes = np.bincount(cohorts, study.weights[cell.members])
        fixed = self.fixed_bandwidths
        records = []
        for cohort in counts.nonzero()[0].tolist():
            record = CellRecord(cohort, cell.target, int(counts[cohort]), float(sizes[cohort]))
            if fixed is not None and (cell.target, cohort) not in fixed:
                record = record.skip(SkipReason.NOT_IN_FIT)
            records.append(record)
        return records


def unit_clusters(dataset: Dataset) -> Labels:
    """Return cluster codes for the dataset's votes that make each unit a cluster."""
    return Labels(dataset.panel.unit_name, dataset.panel.unit[dataset.votes.rows], np.empty(0))


Method = Callable[[EstimationPlan, Sequence[Estimand], bool], "EstimationRun"]
"""A function that estimates some estimands under a plan, with its covariates or without."""


@dataclass(frozen=True, eq=False)
class EstimationRun:
    """The estimates of several `estimands` by one `method`, with covariates if `adjust` is true.

    - `by_target` has the cells' records for each estimand.
    - `influence` and `conventional_influence` are the influence functions of the bias-corrected
      and the conventional effects, with shape (estimands, the study's votes). They are already
      multiplied by the cell's weight, and negated on the untreated side.
    - `usable`, of the same shape, masks the votes that have each estimand's data.
    - `inside` masks those within the bandwidths. Time effects give the others some influence too.
    - `left_out` counts each estimand's other votes under each `ExclusionRule`.
    - `take_up`, in a fuzzy design, is the run whose estimates these were divided by.
    """

    plan: EstimationPlan
    estimands: Sequence[Estimand]
    method: Method
    adjust: bool
    by_target: Sequence[Sequence[CellRecord]]
    influence: Floats
    conventional_influence: Floats
    usable: Bools
    inside: Bools
    left_out: Ints
    take_up: "EstimationRun | None" = None

    @property
    def study(self) -> Study:
        """The study of the plan."""
        return self.plan.study

    @property
    def options(self) -> FitOptions:
        """The options of the plan."""
        return self.plan.options

    @property
    def clusters(self) -> Ints | None:
        """The cluster of each of the study's votes, or None without clusters."""
        return self.plan.cluster_codes

    @cached_property
    def cells(self) -> list[CellRecord]:
        """The records of all cells, by cohort and then by estimand."""
        records = [record for records in self.by_target for record in records]
        return sorted(records, key=lambda record: record.cohort)

    @cached_property
    def used(self) -> Bools:
        """For each estimand, a mask of the votes in the cells that were estimated."""
        used = self.usable.copy()
        for record in self.cells:
            if record.skipped:
                used[record.target, self.span(record)] = False
        return used

    @cached_property
    def sample(self) -> Ints:
        """The number of each estimand's votes under each `ExclusionRule`."""
        counts = self.left_out.copy()
        for record in self.cells:
            rule = ExclusionRule.SKIPPED_CELL if record.skipped else ExclusionRule.USED
            counts[record.target, rule] += record.nobs
        return counts

    @cached_property
    def estimated(self) -> Ints:
        """The positions of the estimands with at least one estimated cell."""
        return self.sample[:, ExclusionRule.USED].nonzero()[0]

    @cached_property
    def n_clusters(self) -> int:
        """The number of clusters inside the bandwidths, or 0 without clusters."""
        if self.clusters is None:
            return 0
        return max(inference.count_clusters(self.influence * self.inside, self.clusters), 2)

    @cached_property
    def sides(self) -> tuple[Floats, Floats]:
        """The untreated and the treated side's values, averaged over cohorts, by estimand."""
        untreated, treated = np.reshape([record.values for record in self.cells], (-1, 2)).T
        return self.average(untreated), self.average(treated)

    @cached_property
    def effects(self) -> inference.Estimates:
        """The bias-corrected effects of the `estimated` estimands, with influence functions."""
        untreated, treated = self.sides
        all_estimated = len(self.estimated) == len(self.influence)
        return inference.Estimates(
            treated - untreated, self.influence[slice(None) if all_estimated else self.estimated]
        )

    @cached_property
    def divisor(self) -> inference.Estimates:
        """The jump in take-up that each of `effects` was divided by, in a fuzzy design."""
        take_up = cast(EstimationRun, self.take_up)
        return take_up.effects[take_up.estimated.searchsorted(self.estimated)]

    @cached_property
    def denominator(self) -> Denominator | None:
        """The `divisor` with its standard error and its covariance with `effects`, or None."""
        if self.take_up is None:
            return None
        influence = (self.sum_by_cluster(each.influence) for each in (self.effects, self.divisor))
        return inference.denominator(self.divisor.values, *influence)

    @cached_property
    def cov(self) -> Floats:
        """The covariance matrix of `effects`, from which the reported standard errors come."""
        return self.covariance(self.effects.influence)

    @property
    def widths(self) -> FixedBandwidths:
        """The cells that were estimated, with their bandwidths."""
        kept = [cell for cells in self.by_target for cell in cells if cell.skipped is None]
        return {(c.target, c.cohort): (c.details.h, c.details.b) for c in kept}

    def in_same_cells(self, estimands: Sequence[Estimand], adjust: bool = False) -> "EstimationRun":
        """Estimate other `estimands`, one for each of this run's, in its cells and bandwidths."""
        return self.method(replace(self.plan, fixed_bandwidths=self.widths), estimands, adjust)

    def by_side(self, i: int) -> inference.Estimates:
        """Return the untreated and the treated side's value of the `i`-th estimated estimand.

        Adjustments link the sides, and each side is given the influence of its own votes.
        """
        influence, treated = self.influence[self.estimated[i]], self.study.treated
        values = np.array([side[i] for side in self.sides])
        return inference.Estimates(values, np.array([-influence * ~treated, influence * treated]))

    def sum_by_cluster(self, influence: Any) -> Any:
        """Sum each row of `influence` within clusters, if the standard errors are clustered."""
        return inference.sum_by_cluster(influence, self.clusters, self.n_clusters)

    def covariance(self, influence: Floats) -> Floats:
        """Return the covariance matrix of the estimates whose influence functions are the rows."""
        cov = inference.covariance(self.sum_by_cluster(influence))
        return inference.floor_variances(cov, self.study.dataset.resolution)

    def average(self, values: Array | Sequence[float]) -> Floats:
        """Average `values`, one for each of `cells`, over the cohorts of each estimand."""
        return self.total(np.multiply(values, [record.weight for record in self.cells]))

    def total(self, values: Array | Sequence[float]) -> Floats:
        """Sum `values`, one for each of `cells`, over the kept cohorts of each estimand."""
        kept = [record.skipped is None for record in self.cells]
        targets = np.array([record.target for record in self.cells], dtype=int)
        totals = np.bincount(targets, np.where(kept, values, 0), len(self.estimands))
        return totals[self.estimated].astype(float)

    def span(self, record: CellRecord) -> slice:
        """Return the slice of the study's votes that belong to the cohort of `record`."""
        return self.study.span(record.cohort)


def aggregate(
    plan: EstimationPlan,
    estimands: Sequence[Estimand],
    method: Method,
    adjust: bool,
    estimates: Iterable[CellEstimates],
    separately: bool = False,
) -> EstimationRun:
    """Gather the `estimates` that `method` made of each cell into a run.

    If the cohorts were estimated `separately`, their influence functions are weighted here. An
    estimate of all cohorts together is already their average.
    """
    study = plan.study
    shape = len(estimands), len(study.votes)
    influence = np.zeros(shape)
    conventional = np.zeros(shape)
    usable = np.zeros(shape, dtype=bool)
    inside = np.zeros(shape, dtype=bool)
    left_out = np.tile(study.excluded, (len(estimands), 1))
    by_target: list[list[CellRecord]] = [[] for _ in estimands]
    with np.errstate(all="ignore"):  # A cell whose numbers overflow is skipped instead.
        for cell, records, jumps, added in estimates:
            target = cell.target
            by_target[target] += records
            usable[target][cell.members] = True
            left_out[target, ExclusionRule.MISSING_OUTCOME] += cell.n_missing_outcome
            left_out[target, ExclusionRule.UNKNOWN_FOLLOW_UP] += cell.n_unknown_follow_up
            for jump in jumps:
                for sign, side, votes in zip((-1, 1), jump.sides, jump.members, strict=True):
                    nearest = votes[: len(side.influence)]
                    inside[target][nearest] = True
                    influence[target][nearest] = sign * side.influence
                    own = side.conventional_influence
                    conventional[target][votes[: len(own)]] = sign * own
            if added is not None:
                conventional[target][cell.members] += added[0]
                influence[target][cell.members] += added[1]
    by_target = [weighed(records, study, plan.options) for records in by_target]
    if separately:
        for record in (record for records in by_target for record in records):
            span = study.span(record.cohort)
            influence[record.target, span] *= record.weight
            conventional[record.target, span] *= record.weight
    return EstimationRun(
        plan,
        estimands,
        method,
        adjust,
        by_target,
        influence,
        conventional,
        usable,
        inside,
        left_out,
    )

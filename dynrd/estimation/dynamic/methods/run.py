"""The state of one estimation: its plan, its cohort estimates, and their averages.

A method records an estimate and an influence function for each cell, which is one cohort at one
event time. `EstimationRun` averages them over cohorts and computes the covariance matrix. An
influence function here has an entry for each vote, scaled so that the sum of squares is the
variance. The paper discusses the averages in its section "Aggregation of Time-Specific Parameters".
"""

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
from dynrd.estimation.dynamic.methods.workspace import Workspace
from dynrd.estimation.dynamic.study import Cell, ExclusionRule, Study
from dynrd.estimation.local_polynomial.bandwidth import Widths

FixedBandwidths = Mapping[tuple[int, int], tuple[Widths, Widths]]
"""The cells to estimate, keyed by (estimand position, cohort), with their bandwidths ``(h, b)``."""

NOT_IN_FIT = "the fit has no estimate here"
"""The reason for skipping a cell that is not among the `FixedBandwidths`."""


@dataclass
class CellDetails:
    """Facts about a cell's estimation, which remain available if the cell is skipped.

    Each pair holds the untreated side and then the treated side.

    - `h` and `b` are the main and bias bandwidths, and `n` the effective observations inside `h`.
    - `comparison_share` is the comparison group's share at the cutoff; see
      `Estimand.comparison_share`.
    - `kept_covariates` masks the covariates that are not collinear, and `n_for_slopes` counts the
      votes that their slopes were estimated on.
    - `n_periods` counts the period effects that were removed.
    - `max_df` is an upper limit on each side's degrees of freedom.

    `flags` name the problems that `dynrd.diagnostics.fits` reports:

    - `CutoffMeans` describes the flags that it sets. The cellwise method sets "enlarged-comparison"
      if it imputes from fewer than `cellwise.FEW_COMPARISON_UNITS` votes.
    - "shared slopes": the estimate changes if each cohort has its own slopes on the conditions.
    - "inseparable": another kind of question passes almost exactly when this one does (or fails).
    - `PASSED_OTHER` or `TAKE_UP`: a common value of that indicator has almost no comparison votes.
    """

    h: Sequence[float] = (np.nan, np.nan)
    b: Sequence[float] = (np.nan, np.nan)
    n: Sequence[int] = (0, 0)
    comparison_share: Sequence[float] = (np.nan, np.nan)
    kept_covariates: Bools | None = None
    n_for_slopes: int = 0
    n_periods: int = 1
    flags: set[str] = field(default_factory=set)
    max_df: Sequence[float] = (np.inf, np.inf)


@dataclass
class CellRecord:
    """The estimate of one `cohort` for the estimand at position `target`, or why it was `skipped`.

    `nobs` counts the usable votes, `size` is their total sampling weight, and `weight` is the
    cell's share in the average over cohorts. `values` are the bias-corrected values of the
    untreated and the treated side, and `level` is the part of their difference that is due to the
    estimand's first column. `conventional` is the difference without bias correction. Cells that
    are estimated jointly all hold the values of their average. `fewest_clusters` is the number of
    clusters on the side that has fewer, or infinity where that does not matter.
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


def unit_clusters(dataset: Dataset) -> Labels:
    """Return cluster codes for the dataset's votes that make each unit a cluster."""
    return Labels(dataset.panel.unit_name, dataset.panel.unit[dataset.votes.rows], np.empty(0))


class EstimationRun:
    """The estimates of several estimands on one study.

    The constructor calls `method`, which fills in the run through `add`, `enter` and `weigh`, and
    then `finish`, if given. Covariates are used only if `adjust` is true.

    - `influence` and `conventional_influence` are the influence functions of the bias-corrected
      and the conventional effects, with shape (estimands, the study's votes). They are already
      multiplied by the cell's weight, and negated on the untreated side.
    - `used`, of the same shape, masks the votes of the cells that were estimated.
    - `sample` counts each estimand's votes under each `ExclusionRule`.
    - `estimated` has the positions of the estimands with at least one estimated cell.
    - `cells` lists the cells' records by cohort, and `by_target` groups them by estimand.
    - `take_up`, in a fuzzy design, is the run whose estimates these were divided by.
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
        return EstimationRun(
            replace(self.plan, fixed_bandwidths=self.widths), estimands, self._method, adjust
        )

    def by_side(self, i: int) -> inference.Estimates:
        """Return the untreated and the treated side's value of the `i`-th estimated estimand."""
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
        return slice(*self.study.bounds[record.cohort : record.cohort + 2])

    def add(self, cell: Cell) -> list[CellRecord]:
        """Count the votes of `cell`, and return a new record for each cohort that has any."""
        study, target = self.study, cell.target
        self.sample[target, ExclusionRule.MISSING_OUTCOME] += cell.n_missing_outcome
        self.sample[target, ExclusionRule.UNKNOWN_FOLLOW_UP] += cell.n_unknown_follow_up
        used, fixed = self.used[target], self.fixed_bandwidths
        used[cell.members] = True
        records = []
        for cohort in range(len(study.bounds) - 1) if cell.cohort is None else [cell.cohort]:
            span = slice(*study.bounds[cohort : cohort + 2])
            if nobs := int(np.count_nonzero(used[span])):
                size = nobs if study.weights is None else study.weights[span][used[span]].sum()
                records.append(record := CellRecord(cohort, target, nobs, float(size)))
                if fixed is not None and (target, cohort) not in fixed:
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
        """Store an estimate in `records`, and its influence functions in the run.

        `records` are one cell, or all the cells that were estimated jointly. `members` and `sides`
        hold each side's votes and estimate, and `level` is the jump in the first column.
        """
        if not np.isfinite(sum(side.corrected + side.influence @ side.influence for side in sides)):
            raise NotEstimable("the numbers overflow; rescale the outcome")
        (untreated, treated), target = sides, records[0].target
        nearest = [votes[: len(side.influence)] for side, votes in zip(sides, members, strict=True)]
        for record in records:
            record.values, record.level = (untreated.corrected, treated.corrected), level
            record.conventional = treated.conventional - untreated.conventional
        if self.clusters is not None:
            self._count_clusters(records, nearest, self.clusters)
        for side, votes, sign in zip(sides, nearest, (-1, 1), strict=True):
            self.influence[target][votes] = sign * side.influence
            influence = side.conventional_influence
            self.conventional_influence[target][votes[: len(influence)]] = sign * influence

    def _count_clusters(
        self, records: Sequence[CellRecord], nearest: Sequence[Ints], clusters: Ints
    ) -> None:
        """Set each record's `fewest_clusters`, from the votes that contribute to the estimate.

        A cell's influence function sums to about zero. A cell inside a single cluster would
        therefore get a standard error of about zero, so it raises `DataError`.
        """
        ordered = [np.sort(votes) for votes in nearest]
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
                    "The votes inside a cohort's bandwidth are all in one cluster, so no clustered "
                    "standard error exists. Name clusters that are finer than the cohorts in "
                    'cov_kwds={"groups": ...}, or pool the cohorts.'
                )
            # In a joint fit with under two votes per cluster, the HC2 residuals already allow for
            # the cohort's intercept, so a small number of clusters does no harm.
            record.fewest_clusters = min(
                n if len(records) == 1 or 2 * n <= n_votes else np.inf for n, n_votes in counts
            )

    def weigh(self, records: Sequence[CellRecord]) -> None:
        """Set the weights, which sum to 1, of one estimand's cells that are not skipped.

        Weights are proportional to size. With ``aggregate="equal"``, every cohort gets the same
        weight, which is divided by size among its treatment histories if it is split by them.
        """
        kept = [record for record in records if record.skipped is None]
        sizes = np.array([record.size for record in kept], dtype=float)
        if self.options.aggregate == "equal" and kept:
            parents = self.study.cohorts.parents[[record.cohort for record in kept]]
            sizes /= np.bincount(parents, sizes)[parents]
        for record, weight in zip(kept, sizes / sizes.sum(), strict=True):
            record.weight = float(weight)

    def weigh_influence(self) -> None:
        """Weight cells that were estimated separately, and scale their influence functions."""
        for records in self.by_target:
            self.weigh(records)
            for record in records:
                self.influence[record.target, self.span(record)] *= record.weight
                self.conventional_influence[record.target, self.span(record)] *= record.weight

"""What a method finds in a study's cells, and each estimand's average over cohorts."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from dynrd import inference
from dynrd.core.arrays import Array, Bools, Floats, Ints
from dynrd.core.exceptions import DataError, NotEstimable
from dynrd.core.options import FitOptions
from dynrd.dynamic.estimands import Estimand
from dynrd.dynamic.sample import Sample
from dynrd.dynamic.study import Cell, Rule, Study


@dataclass
class Diagnostics:
    """What is known of a cell so far, for each side. It outlives a cell that is skipped."""

    h: Sequence[float] = (np.nan, np.nan)
    b: Sequence[float] = (np.nan, np.nan)
    n: Sequence[int] = (0, 0)
    clean: Sequence[float] = (np.nan, np.nan)
    kept_covariates: Bools | None = None


@dataclass
class CellRecord:
    """What came of one cell. `values` are corrected estimates, untreated side first.

    `n_periods` counts the period effects removed, and `fewest_clusters` those of the poorer side.
    """

    cohort: int
    target: int
    nobs: int
    size: float
    heavily_tied: bool = False
    diagnostics: Diagnostics = field(default_factory=Diagnostics)
    skipped: str | None = None
    values: tuple[float, float] = (np.nan, np.nan)
    conventional: float = np.nan
    weight: float = 0.0
    n_periods: int = 1
    fewest_clusters: float = np.inf


@dataclass(frozen=True)
class Plan:
    """A study and how to estimate it. `clusters` has a code for each vote of the dataset."""

    study: Study
    options: FitOptions
    clusters: Ints | None


class Run:
    """The estimates of several estimands on one study, as a method fills them in.

    `scores` and `conventional_scores` have a row for each estimand and a column for each of
    the study's votes. They are scaled by their cell's weight, and negated on the untreated
    side. `used`, of the same shape, marks the votes of estimated cells. `sample` counts each
    estimand's votes under each `Rule`, and `estimated` lists the estimands that have a cell.
    """

    def __init__(
        self,
        plan: Plan,
        estimands: Sequence[Estimand],
        method: Callable[["Run"], None],
        adjust: bool = True,
    ) -> None:
        self.study = study = plan.study
        self.options, self.estimands, self.adjust = plan.options, estimands, adjust
        shape = len(estimands), len(study.votes)
        self.scores, self.conventional_scores = np.zeros(shape), np.zeros(shape)
        self.used: Bools = np.zeros(shape, dtype=bool)
        self.sample: Ints = np.tile(study.excluded, (len(estimands), 1))
        self.by_target: list[list[CellRecord]] = [[] for _ in estimands]
        self.clusters = None if plan.clusters is None else plan.clusters[study.votes]
        with np.errstate(all="ignore"):  # A cell whose numbers overflow is skipped instead.
            method(self)
        records = [record for records in self.by_target for record in records]
        self.cells = sorted(records, key=lambda record: record.cohort)
        for record in self.cells:
            rule = Rule.SKIPPED_CELL if record.skipped else Rule.USED
            self.sample[record.target, rule] += record.nobs
            if record.skipped:
                self.used[record.target, self.span(record)] = False
        self.estimated: Ints = self.sample[:, Rule.USED].nonzero()[0]
        self.n_clusters = 0
        if self.clusters is not None:
            self.n_clusters = max(inference.count_clusters(self.scores, self.clusters), 2)

    @property
    def sides(self) -> tuple[Floats, Floats]:
        """The untreated and the treated side's average, for each estimated estimand."""
        untreated, treated = np.reshape([record.values for record in self.cells], (-1, 2)).T
        return self.average(untreated), self.average(treated)

    def covariance(self, scores: Floats) -> Floats:
        """Give the covariance of the estimates behind some rows of scores."""
        cov = inference.covariance(scores, self.clusters, self.n_clusters)
        return inference.floored(cov, self.study.dataset.resolution)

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

    def add(self, cell: Cell) -> CellRecord | None:
        """Count a cell's votes, and open its record if it has any."""
        self.sample[cell.target, Rule.MISSING_OUTCOME] += cell.n_missing_outcome
        self.sample[cell.target, Rule.UNKNOWN_FOLLOW_UP] += cell.n_unknown_follow_up
        if not (nobs := len(cell.members)):
            return None
        weights = self.study.weights
        size = nobs if weights is None else float(weights[cell.members].sum())
        self.by_target[cell.target].append(
            record := CellRecord(cell.cohort, cell.target, nobs, size)
        )
        self.used[cell.target][cell.members] = True
        return record

    def enter(
        self, records: Sequence[CellRecord], sample: Sample, sides: Sequence[inference.SideEstimate]
    ) -> None:
        """Keep the estimate that one or several cells of an estimand have from `sample`."""
        if not np.isfinite(sum(side.corrected + side.scores @ side.scores for side in sides)):
            raise NotEstimable("the numbers overflow; rescale the outcome")
        (untreated, treated), target = sides, records[0].target
        members = [sample.members[half] for half in sample.halves]
        fewest = np.inf
        if self.clusters is not None:
            scored = [votes[: len(side.scores)] for side, votes in zip(sides, members, strict=True)]
            fewest = _fewest_clusters([self.clusters[votes] for votes in scored])
        for record in records:
            record.values = untreated.corrected, treated.corrected
            record.conventional = treated.conventional - untreated.conventional
            record.heavily_tied = any(side.heavily_tied for side in sample.sides)
            record.fewest_clusters = fewest
            if self.study.design.time_effects:
                record.n_periods = sample.period_effects.n_periods
        for side, votes, sign in zip(sides, members, (-1, 1), strict=True):
            self.scores[target][votes[: len(side.scores)]] = sign * side.scores
            scores = side.conventional_scores
            self.conventional_scores[target][votes[: len(scores)]] = sign * scores

    def weigh(self, records: Sequence[CellRecord]) -> None:
        """Spread the weights of one estimand over those of its cells that are not skipped."""
        kept = [record for record in records if record.skipped is None]
        sizes = np.array([record.size for record in kept], dtype=float)
        if self.options.aggregate == "equal" and kept:
            parents = self.study.cohorts.parents[[record.cohort for record in kept]]
            sizes /= np.bincount(parents, sizes)[parents]
        for record, weight in zip(kept, sizes / sizes.sum(), strict=True):
            record.weight = float(weight)


def _fewest_clusters(by_side: Sequence[Ints]) -> int:
    """Count the clusters on a cell's poorer side. The scores of a whole cell add up to about 0."""
    if np.ptp(np.concatenate(by_side)) == 0:
        raise DataError(
            "The votes inside a cell's bandwidth are all in one cluster, so no clustered error "
            'exists. Name clusters that are finer than the cohorts in cov_kwds={"groups": ...}, or '
            "pool the cohorts."
        )
    return min(len(np.unique(clusters)) for clusters in by_side)

"""Estimate every cell of a study, and average the cells of each estimand over cohorts."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dynrd import inference
from dynrd.arrays import Array, Bools, Floats, Ints
from dynrd.cell import CellEstimator, Diagnostics, Sample
from dynrd.estimands import Estimand
from dynrd.events import Cell, Rule, Study
from dynrd.exceptions import DataError, NotEstimable
from dynrd.options import FitOptions


@dataclass
class CellRecord:
    """What came of one cell. `values` are corrected estimates, untreated side first.

    `n_periods` counts the period effects removed, and `fewest_clusters` those of the poorer side.
    """

    cohort: int
    target: int
    nobs: int
    size: float
    heavily_tied: bool
    diagnostics: Diagnostics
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
    """The estimates of several estimands on one study.

    `scores` and `conventional_scores` have a row for each estimand and a column for each of
    the study's votes. They are scaled by their cell's weight, and negated on the untreated
    side. `used`, of the same shape, marks the votes of estimated cells. `sample` counts each
    estimand's votes under each `Rule`, and `estimated` lists the estimands that have a cell.
    """

    def __init__(self, plan: Plan, estimands: Sequence[Estimand], adjust: bool = True) -> None:
        self.study = study = plan.study
        self.options, self._estimands, self._adjust = plan.options, estimands, adjust
        shape = len(estimands), len(study.votes)
        self.scores, self.conventional_scores = np.zeros(shape), np.zeros(shape)
        self.used: Bools = np.zeros(shape, dtype=bool)
        self.sample: Ints = np.tile(study.excluded, (len(estimands), 1))
        self.cells: list[CellRecord] = []
        self.clusters = None if plan.clusters is None else plan.clusters[study.votes]
        with np.errstate(all="ignore"):  # A cell whose numbers overflow is skipped instead.
            self._estimate_cells()
            by_target: list[list[CellRecord]] = [[] for _ in estimands]
            for record in self.cells:
                by_target[record.target].append(record)
            for target, records in enumerate(by_target):
                self._average(target, records)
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
        totals = np.bincount(targets, np.where(kept, values, 0), len(self._estimands))
        return totals[self.estimated].astype(float)

    def span(self, record: CellRecord) -> slice:
        """Give the study's votes that belong to a cell's cohort."""
        return slice(*self.study.bounds[record.cohort : record.cohort + 2])

    def _estimate_cells(self) -> None:
        sample = None
        for cell in self.study.cells(self._estimands):
            self.sample[cell.target, Rule.MISSING_OUTCOME] += cell.n_missing_outcome
            self.sample[cell.target, Rule.UNKNOWN_FOLLOW_UP] += cell.n_unknown_follow_up
            if not len(cell.members):
                continue
            if sample is None or not _same(sample.members, cell.members):
                sample = Sample(self.study, cell.members, self.options)
            self.cells.append(self._estimate(cell, sample))

    def _estimate(self, cell: Cell, sample: Sample) -> CellRecord:
        estimator = CellEstimator(sample, self._estimands[cell.target], self._adjust)
        nobs = len(cell.members)
        size = nobs if sample.weights is None else float(sample.weights.sum())
        record = CellRecord(cell.cohort, cell.target, nobs, size, False, estimator.diagnostics)
        self.used[cell.target][cell.members] = True
        try:
            untreated, treated = sides = estimator.estimate(cell.columns)
            if not np.isfinite(sum(side.corrected + side.scores @ side.scores for side in sides)):
                raise NotEstimable("the numbers overflow; rescale the outcome")
        except NotEstimable as reason:
            record.skipped = str(reason)
            return record
        record.values = untreated.corrected, treated.corrected
        record.conventional = treated.conventional - untreated.conventional
        record.heavily_tied = any(side.heavily_tied for side in sample.sides)
        if self.study.design.time_effects:
            record.n_periods = sample.period_effects.n_periods
        if self.clusters is not None:
            scored = [
                cell.members[half][: len(side.scores)]
                for side, half in zip(sides, sample.halves, strict=True)
            ]
            record.fewest_clusters = _fewest_clusters([self.clusters[votes] for votes in scored])
        for side, half, sign in zip(sides, sample.halves, (-1, 1), strict=True):
            members = cell.members[half]
            self.scores[cell.target][members[: len(side.scores)]] = sign * side.scores
            scores = side.conventional_scores
            self.conventional_scores[cell.target][members[: len(scores)]] = sign * scores
        return record

    def _average(self, target: int, records: Sequence[CellRecord]) -> None:
        """Spread the weights of one estimand over its cells that could be estimated."""
        kept = [record for record in records if record.skipped is None]
        sizes = np.array([record.size for record in kept], dtype=float)
        if self.options.aggregate == "equal" and kept:
            parents = self.study.cohorts.parents[[record.cohort for record in kept]]
            sizes /= np.bincount(parents, sizes)[parents]
        for record, weight in zip(kept, sizes / sizes.sum(), strict=True):
            record.weight = float(weight)
            self.scores[target, self.span(record)] *= weight
            self.conventional_scores[target, self.span(record)] *= weight
        for record in records:
            self.sample[target, Rule.SKIPPED_CELL if record.skipped else Rule.USED] += record.nobs
            if record.skipped:
                self.used[target, self.span(record)] = False


def _fewest_clusters(by_side: Sequence[Ints]) -> int:
    """Count the clusters on a cell's poorer side. The scores of a whole cell add up to about 0."""
    if np.ptp(np.concatenate(by_side)) == 0:
        raise DataError(
            "The votes inside a cell's bandwidth are all in one cluster, so no clustered error "
            'exists. Name clusters that are finer than the cohorts in cov_kwds={"groups": ...}, or '
            "pool the cohorts."
        )
    return min(len(np.unique(clusters)) for clusters in by_side)


def _same(one: Ints, other: Ints) -> bool:
    return one is other or np.array_equal(one, other)

"""What a method finds out about a cell, which is one cohort at one event time."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from dynrd.core.arrays import Bools, Floats, Ints
from dynrd.core.exceptions import DataError, NotEstimable
from dynrd.core.options import FitOptions
from dynrd.core.skip_reasons import SkipReason
from dynrd.estimation.dynamic.study import Cell, Study
from dynrd.inference import SideEstimate


class CellDetails(NamedTuple):
    """Facts about a cell's estimation, which remain available if the cell is skipped.

    Each pair holds the untreated side and then the treated side.

    - `h` and `b` are the main and bias bandwidths, and `n` the effective observations inside `h`.
    - `comparison_share` is the comparison group's share at the cutoff; see
      `Estimand.comparison_share`.
    - `kept_covariates` masks the covariates that are not collinear.
    - `understatement` is not by side. It has the factors by which the variance is too small for
      treating the covariates' slopes, and the period effects, as known.
    - `max_df` is an upper limit on each side's degrees of freedom.

    `flags` name the problems that `dynrd.diagnostics.fits` reports:

    - `CutoffMeans` describes the flags that it sets. The cellwise method sets "enlarged-comparison"
      if it imputes from fewer than `cellwise.FEW_COMPARISON_UNITS` votes.
    - "shared slopes": the estimate changes if each cohort has its own slopes on the conditions.
    - "inseparable": another kind of question passes almost exactly when this one does (or fails).
    - "other passes" or "take-up": a common value of that indicator has almost no comparison votes.
    """

    h: Sequence[float] = (np.nan, np.nan)
    b: Sequence[float] = (np.nan, np.nan)
    n: Sequence[int] = (0, 0)
    comparison_share: Sequence[float] = (np.nan, np.nan)
    kept_covariates: Bools | None = None
    understatement: tuple[float, float] = (1.0, 1.0)
    flags: frozenset[str] = frozenset()
    max_df: Sequence[float] = (np.inf, np.inf)


class CellRecord(NamedTuple):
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
    details: CellDetails = CellDetails()
    skipped: str | None = None
    values: tuple[float, float] = (np.nan, np.nan)
    conventional: float = np.nan
    level: float = np.nan
    weight: float = 0.0
    fewest_clusters: float = np.inf

    def skip(self, reason: str) -> "CellRecord":
        """Return the record as skipped for a `SkipReason`, unless it has been skipped already."""
        return self._replace(skipped=self.skipped or reason, weight=0.0)


class Jump(NamedTuple):
    """The estimate of one cohort, or of the average of several, with its influence function.

    `members` and `sides` hold each side's votes, as positions in the study, and its estimate.
    `level` is the bias-corrected jump in the estimand's first column.
    """

    members: Sequence[Ints]
    sides: Sequence[SideEstimate]
    level: float


class CellEstimates(NamedTuple):
    """A record for each cohort in a `cell`, and the `jumps` of those that were estimated.

    `added_influence` is what estimated adjustments add to the jumps' influence functions. Its first
    two rows are the conventional and the bias-corrected one, with a column for each of the cell's
    members.
    """

    cell: Cell
    records: Sequence[CellRecord]
    jumps: Sequence[Jump] = ()
    added_influence: Floats | None = None


def reason_of(error: NotEstimable) -> str:
    """Return the `SkipReason` that `error` was raised with."""
    reason: str = error.args[0]
    return reason


def skipped(cell: Cell, records: Iterable[CellRecord], error: NotEstimable) -> CellEstimates:
    """Return the result of a `cell` in which `error` prevents any estimate."""
    return CellEstimates(cell, [record.skip(reason_of(error)) for record in records])


def with_estimate(
    records: Sequence[CellRecord], jump: Jump, study: Study, clusters: Ints | None
) -> list[CellRecord]:
    """Return `records` with the values of `jump`, which is their estimate or that of their average.

    A record that has been skipped stays as it is.
    """
    untreated, treated = jump.sides
    if not np.isfinite(sum(own.corrected + own.influence @ own.influence for own in jump.sides)):
        raise NotEstimable(SkipReason.OVERFLOW)
    cohorts = [record.cohort for record in records if not record.skipped]
    fewest = dict.fromkeys(cohorts, np.inf)
    if clusters is not None:
        fewest = _fewest_clusters(cohorts, jump, study, clusters)
    found = []
    for record in records:
        if not record.skipped:
            record = record._replace(
                values=(untreated.corrected, treated.corrected),
                conventional=treated.conventional - untreated.conventional,
                level=jump.level,
                fewest_clusters=fewest[record.cohort],
            )
        found.append(record)
    return found


def _fewest_clusters(
    cohorts: Sequence[int], jump: Jump, study: Study, clusters: Ints
) -> dict[int, float]:
    """Return each cohort's `CellRecord.fewest_clusters`, from the votes inside the bandwidths.

    A cell's influence function sums to about zero. A cell inside a single cluster would
    therefore get a standard error of about zero, so it raises `DataError`.
    """
    n_cohorts = len(study.cohorts.labels)
    pairs = []
    sides = []
    for side, members in zip(jump.sides, jump.members, strict=True):
        votes = members[: len(side.influence)]
        # Each pair of a cluster and a cohort has its own code.
        codes = np.sort(clusters[votes].astype(np.int64) * n_cohorts + study.cohort[votes])
        pairs.append(np.append(codes[:1], codes[1:][codes[1:] != codes[:-1]]))
        n_clusters = np.bincount(pairs[-1] % n_cohorts, minlength=n_cohorts)
        n_votes = np.bincount(study.cohort[votes], minlength=n_cohorts)
        sides.append((n_clusters.tolist(), n_votes.tolist()))
    both = np.concatenate(pairs)
    fewest = {}
    for cohort in cohorts:
        counts = [(of_clusters[cohort], of_votes[cohort]) for of_clusters, of_votes in sides]
        if max(counts)[0] == 1 and np.ptp(both[both % n_cohorts == cohort]) == 0:
            raise DataError(
                "The votes inside a cohort's bandwidth are all in one cluster, so no clustered "
                "standard error exists. Name clusters that are finer than the cohorts in "
                'cov_kwds={"groups": ...}, or pool the cohorts.'
            )
        # In a joint fit with under two votes per cluster, the HC2 residuals already allow for
        # the cohort's intercept, so a small number of clusters does no harm.
        fewest[cohort] = min(
            n if len(cohorts) == 1 or 2 * n <= size else np.inf for n, size in counts
        )
    return fewest


def weighed(records: Sequence[CellRecord], study: Study, options: FitOptions) -> list[CellRecord]:
    """Return one estimand's `records` with weights that sum to 1 over those not skipped.

    Weights are proportional to size. With ``aggregate="equal"``, every cohort gets the same
    weight, which is divided by size among its treatment histories if it is split by them.
    """
    kept = [i for i, record in enumerate(records) if not record.skipped]
    sizes = np.array([records[i].size for i in kept], dtype=float)
    if options.aggregate == "equal" and kept:
        parents = study.cohorts.parents[[records[i].cohort for i in kept]]
        sizes /= np.bincount(parents, sizes)[parents]
    found = list(records)
    for i, weight in zip(kept, (sizes / sizes.sum()).tolist(), strict=True):
        found[i] = found[i]._replace(weight=weight)
    return found

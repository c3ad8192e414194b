"""The stacked estimator: a one-step regression for each cohort, averaged by cohort size.

A cohort consists of the votes of one period that passed, and a comparison group: the votes of that
period that failed, in units that are not treated in the next few periods.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain

import numpy as np
from scipy import sparse

from dynrd import inference
from dynrd.core.arrays import Array, Bools, Floats, Ints
from dynrd.core.exceptions import NotEstimable
from dynrd.core.options import RegressionDesign
from dynrd.core.panel import Dataset
from dynrd.core.records import FrameData
from dynrd.core.skip_reasons import tally
from dynrd.estimation.regressions.estimators import (
    NOT_IDENTIFIED,
    CohortSize,
    RegressionEstimate,
    RegressionOutput,
    one_step,
)
from dynrd.estimation.regressions.regressors import VoteTerms


@dataclass(frozen=True)
class _CohortFit:
    """The one-step regression of one cohort.

    Attributes
    ----------
    period
        The code of the period in which the cohort voted.
    passes, failures
        The numbers of passed votes and of comparison votes.
    observed
        Whether any of the cohort's units has an outcome, at each event time.
    params
        The effect at each event time, or NaN.
    influence
        A row for each effect that is not NaN, and a column for each unit of the panel.
    rows, n_unknown
        As in `RegressionEstimate`.
    reason
        The explanation to show for any effect that is NaN.
    """

    period: int
    passes: int
    failures: int
    observed: Bools
    params: Floats
    influence: sparse.csr_matrix
    rows: Ints
    n_unknown: int
    reason: str

    @property
    def size(self) -> int:
        return self.passes + self.failures


def stack(
    dataset: Dataset, terms: VoteTerms, horizons: Ints, follow_up: int, clusters: Ints
) -> RegressionOutput:
    """Estimate each cohort's effects at the event times `horizons`, and average them by size.

    A comparison unit must stay untreated for `follow_up` periods after its vote. A unit can be in
    several cohorts, and its influence is summed over them, so standard errors allow for the
    overlap.
    """
    n = len(horizons)
    cohorts = [
        _fit_cohort(dataset, terms, horizons, clusters, *votes)
        for votes in _cohort_votes(dataset, terms, follow_up)
    ]
    estimate = np.concatenate([cohort.params for cohort in cohorts])
    size = np.repeat([cohort.size for cohort in cohorts], n)
    time_index = np.tile(range(n), len(cohorts))
    kept, listed = ~np.isnan(estimate), np.concatenate([cohort.observed for cohort in cohorts])
    skipped = np.array([cohort.reason for cohort in cohorts], dtype=object).repeat(n)
    skipped[kept] = None
    if not kept.any():
        raise NotEstimable(tally(skipped[listed] if listed.any() else skipped))
    used = np.bincount(time_index, size * kept)
    weight = np.where(kept, size / used[time_index], 0)
    average = sparse.csr_matrix(
        (weight[kept], (time_index[kept], np.arange(kept.sum()))), (n, kept.sum())
    )
    influence = sparse.vstack([cohort.influence for cohort in cohorts], format="csr")
    by_cluster = inference.sum_by_cluster(influence, clusters)
    cell_cov = inference.floor_variances(inference.covariance(by_cluster), dataset.resolution)
    se = np.full(len(kept), np.nan)
    se[kept] = np.sqrt(cell_cov.diagonal())
    periods = dataset.panel.period.values[[cohort.period for cohort in cohorts]]
    df = np.full(len(kept), np.nan)
    # Each row's stored entries are one block of the sparse matrix's data.
    df[kept] = inference.satterthwaite_df(
        by_cluster.data[None], by_cluster.indptr[:-1].clip(max=by_cluster.nnz - 1)
    )[0]
    columns: dict[str, Array] = {"estimate": estimate, "se": se, "df": df, "nobs": size}
    columns |= {"weight": weight, "skipped": skipped}
    cells = FrameData(
        {"cohort": periods.repeat(n)[listed], "tau": horizons[time_index[listed]]},
        {name: values[listed] for name, values in columns.items()},
    )
    averaged = RegressionEstimate(
        params=np.where(used > 0, average @ estimate[kept], np.nan),
        influence=(average @ influence).toarray(),
        n_votes=used.astype(int),
        rows=np.concatenate([cohort.rows for cohort in cohorts]),
        n_unknown=sum(cohort.n_unknown for cohort in cohorts),
    )
    estimated = [cohort for cohort in cohorts if cohort.influence.shape[0]]
    sizes = [CohortSize(each.passes, each.failures) for each in estimated]
    fewest_clusters = min(
        len(np.unique(clusters[dataset.panel.unit[each.rows]])) for each in estimated
    )
    cell_df = inference.deviation_df(by_cluster, time_index[kept])
    return RegressionOutput(
        horizons, averaged, (), sizes, cells, cell_cov, cell_df, fewest_clusters
    )


def studied(dataset: Dataset, terms: VoteTerms, design: RegressionDesign) -> Ints:
    """Return the panel rows of the votes in cohorts with both a pass and a comparison vote."""
    cohorts = [
        votes for _, *votes in _cohort_votes(dataset, terms, design.reach) if all(map(len, votes))
    ]
    return np.concatenate([terms.rows[:0], *chain(*cohorts)])


def _fit_cohort(
    dataset: Dataset,
    terms: VoteTerms,
    horizons: Ints,
    clusters: Ints,
    period: int,
    passes: Ints,
    failures: Ints,
) -> _CohortFit:
    """Fit the one-step regression to the units whose votes are in rows `passes` and `failures`."""
    panel, members = dataset.panel, np.append(passes, failures)
    later = panel.shift(members, horizons)
    observed = ((later >= 0) & ~np.isnan(dataset.outcome[later])).sum(axis=1) > 0
    facts = period, len(passes), len(failures), observed
    units = np.zeros(panel.n_units, dtype=bool)
    units[panel.unit[members]] = True
    try:
        if not (len(passes) and len(failures)):
            raise NotEstimable("the cohort has no pass, or no failure that stays untreated")
        own = np.isin(terms.rows, members)
        own_terms = terms.among(units[panel.unit[terms.rows]], own)
        fit = one_step(dataset, own_terms, horizons, units, clusters)
    except NotEstimable as reason:
        params, influence = np.full(len(horizons), np.nan), sparse.csr_matrix((0, panel.n_units))
        return _CohortFit(*facts, params, influence, passes[:0], 0, str(reason))
    influence = sparse.csr_matrix(fit.influence[~np.isnan(fit.params)])
    return _CohortFit(*facts, fit.params, influence, fit.rows, fit.n_unknown, NOT_IDENTIFIED)


def _cohort_votes(
    dataset: Dataset, terms: VoteTerms, follow_up: int
) -> Iterator[tuple[int, Ints, Ints]]:
    """Yield each cohort's period code, and the panel rows of its passes and comparison votes."""
    panel = dataset.panel
    rows, passed = terms.rows[terms.chosen], terms.passed[terms.chosen]
    passes, now = panel.clock[dataset.any_pass], panel.clock[rows]
    comparison = passes.searchsorted(now, "right") == passes.searchsorted(now + follow_up, "right")
    # A pass of another kind in the vote's own period is allowed, since it is a control variable.
    comparison &= ~dataset.studied_kind_passed[rows]
    period = panel.period.codes[rows]
    for code in np.unique(period[passed | comparison]):
        yield int(code), rows[(period == code) & passed], rows[(period == code) & comparison]

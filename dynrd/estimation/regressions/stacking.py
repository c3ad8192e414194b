"""Estimate the effect of each period's votes among that cohort's units, and average the cohorts."""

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
class _Cohort:
    """One period's fit. `influence` has a row for each identified horizon.

    A horizon is `observed` if any of the cohort's units has an outcome then.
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


def stack(dataset: Dataset, terms: VoteTerms, horizons: Ints, clean: int) -> RegressionOutput:
    """Estimate every cohort. A unit's scores add up over the cohorts that it is in."""
    n = len(horizons)
    cohorts = [_fit(dataset, terms, horizons, *votes) for votes in _members(dataset, terms, clean)]
    estimate = np.concatenate([cohort.params for cohort in cohorts])
    size = np.repeat([cohort.size for cohort in cohorts], n)
    slot = np.tile(range(n), len(cohorts))
    kept, listed = ~np.isnan(estimate), np.concatenate([cohort.observed for cohort in cohorts])
    skipped = np.array([cohort.reason for cohort in cohorts], dtype=object).repeat(n)
    skipped[kept] = None
    if not kept.any():
        raise NotEstimable(tally(skipped[listed] if listed.any() else skipped))
    used = np.bincount(slot, size * kept)
    weight = np.where(kept, size / used[slot], 0)
    average = sparse.csr_matrix(
        (weight[kept], (slot[kept], np.arange(kept.sum()))), (n, kept.sum())
    )
    influence = sparse.vstack([cohort.influence for cohort in cohorts], format="csr")
    cell_cov = inference.floor_variances(inference.covariance(influence), dataset.resolution)
    se = np.full(len(kept), np.nan)
    se[kept] = np.sqrt(cell_cov.diagonal())
    periods = dataset.panel.period.values[[cohort.period for cohort in cohorts]]
    df = np.full(len(kept), np.nan)
    df[kept] = inference.satterthwaite_df(
        influence.data[None], influence.indptr[:-1].clip(max=influence.nnz - 1)
    )[0]
    columns: dict[str, Array] = {"estimate": estimate, "se": se, "df": df, "nobs": size}
    columns |= {"weight": weight, "skipped": skipped}
    cells = FrameData(
        {"cohort": periods.repeat(n)[listed], "tau": horizons[slot[listed]]},
        {name: values[listed] for name, values in columns.items()},
    )
    averaged = RegressionEstimate(
        params=np.where(used > 0, average @ estimate[kept], np.nan),
        influence=(average @ influence).toarray(),
        n_votes=used.astype(int),
        rows=np.concatenate([cohort.rows for cohort in cohorts]),
        n_unknown=sum(cohort.n_unknown for cohort in cohorts),
    )
    sizes = [CohortSize(each.passes, each.failures) for each in cohorts if each.influence.shape[0]]
    cell_df = inference.deviation_df(influence, slot[kept])
    return RegressionOutput(horizons, averaged, (), sizes, cells, cell_cov, cell_df)


def studied(dataset: Dataset, terms: VoteTerms, design: RegressionDesign) -> Ints:
    """Give the rows of the votes in the cohorts that have both a pass and a comparison."""
    cohorts = [
        votes for _, *votes in _members(dataset, terms, design.reach) if all(map(len, votes))
    ]
    return np.concatenate([terms.rows[:0], *chain(*cohorts)])


def _fit(
    dataset: Dataset, terms: VoteTerms, horizons: Ints, period: int, passes: Ints, failures: Ints
) -> _Cohort:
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
        fit = one_step(dataset, terms.among(units[panel.unit[terms.rows]], own), horizons, units)
    except NotEstimable as reason:
        params, influence = np.full(len(horizons), np.nan), sparse.csr_matrix((0, panel.n_units))
        return _Cohort(*facts, params, influence, passes[:0], 0, str(reason))
    influence = sparse.csr_matrix(fit.influence[~np.isnan(fit.params)])
    return _Cohort(*facts, fit.params, influence, fit.rows, fit.n_unknown, NOT_IDENTIFIED)


def _members(dataset: Dataset, terms: VoteTerms, clean: int) -> Iterator[tuple[int, Ints, Ints]]:
    """Yield each period's code, its passes, and its failures that no pass soon follows."""
    panel = dataset.panel
    rows, passed = terms.rows[terms.chosen], terms.passed[terms.chosen]
    passes, now = panel.clock[dataset.any_pass], panel.clock[rows]
    stays_clean = passes.searchsorted(now, "right") == passes.searchsorted(now + clean, "right")
    stays_clean &= ~dataset.studied_kind_passed[
        rows
    ]  # The rest of its own ballot is controlled for.
    period = panel.period.codes[rows]
    for code in np.unique(period[passed | stays_clean]):
        yield int(code), rows[(period == code) & passed], rows[(period == code) & stays_clean]

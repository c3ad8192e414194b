"""The regressors that a vote adds to the rows around it."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from dynrd.core.arrays import Bools, Floats, Ints
from dynrd.core.exceptions import DataError
from dynrd.core.panel import Dataset, Panel
from dynrd.estimation.collinearity import orthonormalize, standardize
from dynrd.estimation.local_polynomial.local_fit import powers_of

MAX_REGRESSORS = 6_000


@dataclass(frozen=True)
class VoteTerms:
    """The votes whose values are all known, and those values.

    `values` are "a vote was held", the polynomial, the covariates and any later pass. The effect
    of interest is that of the `chosen` votes. `unknown` are the rows of the other votes.
    """

    rows: Ints
    chosen: Bools
    passed: Bools
    values: Floats
    unknown: Ints

    def among(self, votes: Bools, chosen: Bools) -> "VoteTerms":
        """Keep some `votes`, and choose anew."""
        return VoteTerms(
            self.rows[votes], chosen[votes], self.passed[votes], self.values[:, votes], self.unknown
        )

    @cached_property
    def basis(self) -> tuple[Bools, Floats]:
        """Which of `values` add something, and the controls that they span.

        Votes that are not chosen have controls of their own, with their treatment.
        """
        blocks = [self.values * self.chosen]
        if not self.chosen.all():
            blocks += [self.values * ~self.chosen, (self.passed & ~self.chosen).astype(float)]
        return orthonormalize(np.vstack(blocks) / np.sqrt(len(self.rows)), 1e-9)


def on_record(dataset: Dataset) -> Dataset:
    """Take away the outcomes and votes of the periods in which treatment is unknown.

    So too the outcomes that have no weight.
    """
    if dataset.row_weights is not None:
        dataset = replace(
            dataset, outcome=np.where(dataset.row_weights > 0, dataset.outcome, np.nan)
        )
    if np.isnan(dataset.outcome).all():
        raise DataError(f"No row with an outcome has a positive weight {dataset.names.weights!r}.")
    if dataset.coverage is None:
        return dataset
    inside, votes = dataset.coverage.min(axis=0) >= 0, dataset.votes
    kept = inside[votes.rows]
    return replace(
        dataset,
        outcome=np.where(inside, dataset.outcome, np.nan),
        treated=dataset.treated & inside,
        held=dataset.held & inside,
        passed_later=None if dataset.passed_later is None else dataset.passed_later & inside,
        passed_other=None if dataset.passed_other is None else dataset.passed_other & inside,
        votes=replace(
            votes,
            rows=votes.rows[kept],
            margin=votes.margin[kept],
            chosen=votes.chosen[kept],
            covariates=votes.covariates[:, kept],
        ),
    )


def vote_terms(dataset: Dataset, degree: int, is_recursive: bool) -> VoteTerms:
    """Build each vote's regressors. Where each vote is taken alone, no other vote is a control."""
    votes = dataset.votes
    known = ~(np.isnan(votes.margin) | np.isnan(votes.covariates).any(axis=0))
    unknown = np.setdiff1d(dataset.held.nonzero()[0], votes.rows[known], assume_unique=True)
    known &= votes.chosen | (not is_recursive)
    rows, chosen = votes.rows[known], votes.chosen[known]
    passed = dataset.treated[rows]
    if len(np.unique(passed[chosen])) < 2:
        raise DataError(
            f"The treatment {dataset.names.treatment!r} does not vary among the chosen votes that "
            "have a running variable and every covariate. Check the treatment and the votes."
        )
    values = [
        powers_of(standardize(votes.margin[None, known])[0], degree),
        standardize(votes.covariates[:, known]),
    ]
    if dataset.passed_later is not None and not is_recursive:
        values.append(dataset.passed_later[None, rows].astype(float))
    return VoteTerms(rows, chosen, passed, np.vstack(values), unknown)


def interact(
    terms: VoteTerms, votes: Ints, slots: Ints, rows: Ints, shape: tuple[int, int]
) -> sparse.csr_matrix:
    """Put the terms of each of `votes` into its entry of `rows`, in the columns of its slot.

    `shape` counts rows and slots. The treatment columns come first, one for each slot.
    """
    n_rows, n_slots = shape
    columns = [(terms.passed & terms.chosen).astype(float), *terms.basis[1]]
    if (n_columns := n_slots * len(columns)) > MAX_REGRESSORS:
        raise DataError(
            f"The regression would have {n_columns:,} regressors, one for each horizon and term. "
            f"The limit is {MAX_REGRESSORS:,}. Shorten window=, or use fewer covariates."
        )
    blocks = [
        sparse.csr_matrix((values[votes], (rows, slots)), (n_rows, n_slots)) for values in columns
    ]
    return sparse.hstack(blocks, format="csr")


def lagged(panel: Panel, indicators: Bools, rows: Ints, lags: Ints) -> sparse.csr_matrix:
    """Give a column for each of `lags`: 1 in the `rows` that lie so long after a marked one."""
    later = panel.shift(indicators.nonzero()[0], lags)
    columns, _ = (found := later >= 0).nonzero()
    entries = np.ones(len(columns)), (later[found], columns)
    return sparse.csr_matrix(entries, (len(indicators), len(lags)))[rows]


def with_other_kinds(
    design: sparse.csr_matrix, dataset: Dataset, rows: Ints, lags: Ints
) -> sparse.csr_matrix:
    """Add the lags of other kinds' passes to the `design` of some `rows`."""
    if dataset.passed_other is None:
        return design
    return sparse.hstack(
        [design, lagged(dataset.panel, dataset.passed_other, rows, lags)], format="csr"
    )

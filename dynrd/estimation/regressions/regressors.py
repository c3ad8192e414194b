"""Build the regressors of the one-step, recursive and stacked estimators.

Each vote has a treatment indicator and some controls. They enter the unit's rows before and after
the vote, with a separate coefficient at each event time.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from dynrd.core.arrays import Array, Bools, Floats, Ints
from dynrd.core.exceptions import DataError
from dynrd.core.options import MAX_PERIODS
from dynrd.core.panel import Dataset, Panel
from dynrd.estimation.collinearity import orthonormalize, standardize
from dynrd.estimation.local_polynomial.local_fit import powers_of

MAX_REGRESSORS = 6_000
"""The regression decomposes a dense square matrix of this order, which limits time and memory."""


@dataclass(frozen=True)
class VoteTerms:
    """The regressors of the votes that have a running variable and every covariate.

    Attributes
    ----------
    rows
        Each vote's row of the panel.
    chosen
        Whether the vote is among those whose effect is estimated. The others are only controls.
    passed
        Whether the vote passed.
    values
        A row for each control: the indicator that a vote was held, the powers of the running
        variable, the covariates, any indicator of a later pass of the studied kind in the same
        period, and any counts of the other questions held.
    unknown
        The panel rows of the votes that are left out because a value is missing.
    """

    rows: Ints
    chosen: Bools
    passed: Bools
    values: Floats
    unknown: Ints

    def among(self, votes: Bools, chosen: Bools) -> "VoteTerms":
        """Keep the votes where `votes` is true, with a new indicator of the `chosen` ones."""
        return VoteTerms(
            self.rows[votes], chosen[votes], self.passed[votes], self.values[:, votes], self.unknown
        )

    @cached_property
    def basis(self) -> tuple[Bools, Floats]:
        """An indicator of the controls that are not collinear, and an orthonormal basis of them.

        The votes that are not chosen get separate controls, which include their treatment.
        """
        blocks = [self.values * self.chosen]
        if not self.chosen.all():
            blocks += [self.values * ~self.chosen, (self.passed & ~self.chosen).astype(float)]
        return orthonormalize(np.vstack(blocks) / np.sqrt(len(self.rows)), 1e-9)


def usable_rows(dataset: Dataset) -> Dataset:
    """Return the dataset without the outcomes and votes that a regression cannot use.

    These are the outcomes and votes outside the ``covered`` periods, where treatment is unknown,
    and the outcomes of rows that have no positive weight.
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
    kept, kinds = inside[votes.rows], dataset.kinds
    if kinds is not None:
        kinds = replace(
            kinds, passed=kinds.passed * inside, passed_later=kinds.passed_later * inside
        )

    def masked(indicator: Bools | None) -> Bools | None:
        return None if indicator is None else indicator & inside

    return replace(
        dataset,
        outcome=np.where(inside, dataset.outcome, np.nan),
        treated=dataset.treated & inside,
        held=dataset.held & inside,
        passed_later=masked(dataset.passed_later),
        passed_other=masked(dataset.passed_other),
        passed_later_own=masked(dataset.passed_later_own),
        passed_later_other=masked(dataset.passed_later_other),
        kinds=kinds,
        votes=replace(
            votes,
            rows=votes.rows[kept],
            margin=votes.margin[kept],
            chosen=votes.chosen[kept],
            covariates=votes.covariates[:, kept],
        ),
    )


def vote_terms(dataset: Dataset, degree: int, is_recursive: bool) -> VoteTerms:
    """Build each vote's regressors, with a polynomial of `degree` in the running variable.

    The recursive estimator follows each vote separately, so it does not control for other votes.
    """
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
    if (later := dataset.studied_kind_passed_later) is not None and not is_recursive:
        values.append(later[None, rows].astype(float))
    if dataset.kinds is not None:
        values.append(standardize(dataset.kinds.held[:, rows].astype(float)))
    return VoteTerms(rows, chosen, passed, np.vstack(values), unknown)


def interact(
    terms: VoteTerms, votes: Ints, time_index: Ints, rows: Ints, shape: tuple[int, int]
) -> sparse.csr_matrix:
    """Return the design matrix that interacts the votes' regressors with event time.

    Entry ``i`` puts the regressors of ``votes[i]`` in row ``rows[i]``, in the columns of the event
    time at position ``time_index[i]``. `shape` is the number of rows and of event times. The
    treatment columns come first, one for each event time, as `FixedEffectsRegression` requires.
    """
    n_rows, n_times = shape
    columns = [(terms.passed & terms.chosen).astype(float), *terms.basis[1]]
    if (n_columns := n_times * len(columns)) > MAX_REGRESSORS:
        raise DataError(
            f"The regression would have {n_columns:,} regressors, one for each event time and "
            f"term. The limit is {MAX_REGRESSORS:,}. Shorten window=, or use fewer covariates."
        )
    blocks = [
        sparse.csr_matrix((values[votes], (rows, time_index)), (n_rows, n_times))
        for values in columns
    ]
    return sparse.hstack(blocks, format="csr")


def lagged(panel: Panel, values: Array, lags: Ints) -> sparse.csr_matrix:
    """Return the `lags` of an indicator or a count in the panel, as columns. Missing lags are 0."""
    nonzero = values.nonzero()[0]
    later = panel.shift(nonzero, lags)
    found = later >= 0
    columns, sources = found.nonzero()
    entries = values[nonzero[sources]].astype(float), (later[found], columns)
    return sparse.csr_matrix(entries, (len(values), len(lags)))


def other_passes(dataset: Dataset) -> list[Array]:
    """Return the passes of other kinds in each row of the panel, as separate treatments."""
    if dataset.kinds is not None:
        return list(dataset.kinds.passed + dataset.kinds.passed_later)
    return [each for each in (dataset.passed_other, dataset.passed_later_other) if each is not None]


def every_lag(panel: Panel) -> Ints:
    """Return the lags from 0 to the length of the longest unit's record."""
    starts = np.flatnonzero(np.diff(panel.unit, prepend=-1))
    lengths = np.maximum.reduceat(panel.clock, starts) - panel.clock[starts]
    return np.arange(min(int(lengths.max()), MAX_PERIODS) + 1)


def other_kinds(dataset: Dataset, rows: Ints, lags: Ints) -> sparse.csr_matrix:
    """Return the `lags` of other kinds' passes, with a row for each row of the panel.

    A column is left out if it is zero in all of `rows`, which are those of the regression.
    """
    panel = dataset.panel
    used = np.bincount(rows, minlength=len(panel.unit)) > 0
    in_sample = (np.bincount(panel.unit[used], minlength=panel.n_units) > 0)[panel.unit]
    columns = []
    for passes in other_passes(dataset):
        every = lagged(panel, passes * in_sample, lags)
        columns.append(every[:, every.T @ used > 0])
    controls = sparse.hstack(columns, format="csr")
    if controls.shape[1] > MAX_REGRESSORS:
        raise DataError(
            f"The lags of the other kinds' passes would add {controls.shape[1]:,} regressors, and "
            f"the limit is {MAX_REGRESSORS:,}. Use fewer kinds or longer periods, or DynamicRD."
        )
    return controls

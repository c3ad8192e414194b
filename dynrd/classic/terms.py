"""The regressors that a vote adds to the rows around it."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from dynrd.core.arrays import Bools, Floats, Ints
from dynrd.core.exceptions import DataError
from dynrd.core.panel import Dataset
from dynrd.smoothing.collinearity import orthonormalize, standardize
from dynrd.smoothing.localpoly import powers_of

MAX_REGRESSORS = 6_000


@dataclass(frozen=True)
class VoteTerms:
    """The votes whose values are all known, and those values.

    `treated` is the regressor of interest, so it is 0 outside the subset. `controls` span "a
    vote was held", the polynomial and the covariates; votes outside the subset have their own,
    with their treatment. `unknown` are the rows of the other votes. `dropped` names the
    covariates that add nothing.
    """

    rows: Ints
    chosen: Bools
    treated: Floats
    controls: Floats
    unknown: Ints
    dropped: tuple[str, ...]


def vote_terms(dataset: Dataset, degree: int, chosen_only: bool = False) -> VoteTerms:
    """Build each vote's regressors."""
    votes = dataset.votes
    known = ~(np.isnan(votes.margin) | np.isnan(votes.covariates).any(axis=0))
    unknown = np.setdiff1d(dataset.held.nonzero()[0], votes.rows[known], assume_unique=True)
    known &= votes.chosen | (not chosen_only)
    rows, chosen = votes.rows[known], votes.chosen[known]
    treated = dataset.treated[rows].astype(float)
    if len(np.unique(treated[chosen])) < 2:
        raise DataError(
            f"The treatment {dataset.names.treatment!r} does not vary among the votes that have a "
            "running variable and every covariate. Check the treatment, held= and subset=."
        )
    polynomial = powers_of(standardize(votes.margin[None, known])[0], degree)
    values = np.vstack([polynomial, standardize(votes.covariates[:, known])])
    blocks = (
        [values * chosen]
        if chosen.all()
        else [values * chosen, values * ~chosen, treated * ~chosen]
    )
    kept, controls = orthonormalize(np.vstack(blocks) / np.sqrt(len(rows)), 1e-9)
    is_kept = kept[degree + 1 : len(values)]
    dropped = tuple(
        name for name, ok in zip(dataset.names.covariates, is_kept, strict=True) if not ok
    )
    return VoteTerms(rows, chosen, treated * chosen, controls, unknown, dropped)


def interact(
    terms: VoteTerms, votes: Ints, slots: Ints, rows: Ints, shape: tuple[int, int]
) -> sparse.csr_matrix:
    """Put the terms of each of `votes` into its entry of `rows`, in the columns of its slot.

    `shape` counts rows and slots. The treatment columns come first, one for each slot.
    """
    n_rows, n_slots = shape
    if (n_columns := n_slots * (1 + len(terms.controls))) > MAX_REGRESSORS:
        raise DataError(
            f"The regression would have {n_columns:,} regressors, one for each horizon and term. "
            f"The limit is {MAX_REGRESSORS:,}. Shorten window=, or use fewer covariates."
        )
    blocks = [
        sparse.csr_matrix((values[votes], (rows, slots)), (n_rows, n_slots))
        for values in (terms.treated, *terms.controls)
    ]
    return sparse.hstack(blocks, format="csr")

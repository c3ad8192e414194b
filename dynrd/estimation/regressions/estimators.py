"""The one-step estimator of Cellini, Ferreira and Rothstein (2010), and what the others share.

Each estimator returns an effect at each event time, with an influence function for each unit. Its
argument `clusters` has the code of each unit's cluster, and changes no estimate.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from dynrd.core.arrays import Bools, Floats, Ints
from dynrd.core.exceptions import NotEstimable
from dynrd.core.panel import Dataset
from dynrd.core.records import FrameData
from dynrd.estimation.regressions.fixed_effects import (
    Block,
    FixedEffectsRegression,
    indicators,
    small_sample_factor,
)
from dynrd.estimation.regressions.regressors import (
    VoteTerms,
    every_lag,
    interact,
    other_kinds,
    other_passes,
)

NOT_IDENTIFIED = "the treatment is collinear with the controls, or no outcome is observed then"
NO_OUTCOME = "no vote has a known outcome inside the window"


@dataclass(frozen=True)
class RegressionEstimate:
    """The effects that a regression estimates, with their influence functions.

    Attributes
    ----------
    params
        The effect at each event time, or NaN where it is not identified.
    influence
        A row for each event time and a column for each unit of the panel. It includes the
        small-sample correction.
    n_votes
        The number of votes that contribute to each effect.
    rows
        The panel rows in the regression, which repeat if several votes or cohorts use them.
    n_unknown
        The number of rows that were dropped because a vote in their window has a missing value.
    """

    params: Floats
    influence: Floats
    n_votes: Ints
    rows: Ints
    n_unknown: int = 0


class CohortSize(NamedTuple):
    """The numbers of passed and failed votes in one cohort of the stacked estimator."""

    passes: int
    failures: int


@dataclass(frozen=True)
class RegressionOutput:
    """All that one of the three estimators returns. The last five fields are the stacked one's.

    Attributes
    ----------
    horizons
        The event times.
    estimate
        The effects at those event times.
    notes
        Sentences for the summary.
    cohort_sizes
        The size of each cohort that has an estimate.
    cells, cell_cov, cell_df
        The cohort estimates, their covariance and their degrees of freedom, as in `Record`.
    fewest_clusters
        The smallest number of clusters in any cohort that has an estimate.
    """

    horizons: Ints
    estimate: RegressionEstimate
    notes: Sequence[str]
    cohort_sizes: Sequence[CohortSize] = ()
    cells: FrameData | None = None
    cell_cov: Floats | None = None
    cell_df: Floats | None = None
    fewest_clusters: int | None = None


class RegressionSize(NamedTuple):
    """The arguments of `small_sample_factor`."""

    n_clusters: int
    nobs: int
    rank: int


class PanelRegression:
    """A regression on the panel `rows` of some `blocks`, with influence functions by unit.

    Its results belong to the first `n_effects` regressors. An outcome has an entry for each of
    `rows`, and `clusters` has one for each unit of the panel.
    """

    def __init__(self, blocks: Sequence[Block], n_effects: int, clusters: Ints) -> None:
        self._regression = FixedEffectsRegression(blocks, n_effects)
        self.rows = np.concatenate([block.rows for block in blocks])
        units = np.concatenate([block.units for block in blocks])
        self._units = indicators(units, len(clusters))
        n_clusters = len(np.unique(clusters[units]))
        # Several units in one cluster do give estimates. The fit then refuses those clusters.
        if units.min() < units.max():
            n_clusters = max(n_clusters, 2)
        self.size = RegressionSize(n_clusters, len(self.rows), self._regression.rank)

    def effects(self, outcome: Floats) -> Floats:
        """Return the effects on `outcome`, or NaN where they are not identified."""
        return np.where(self._regression.identified, self._regression.effects(outcome), np.nan)

    def fit(self, outcome: Floats) -> tuple[Floats, Floats]:
        """Return the `effects`, and their influence functions before any small-sample factor."""
        params, influence = self._regression.fit(outcome)
        return np.where(self._regression.identified, params, np.nan), influence @ self._units


def one_step(
    dataset: Dataset, terms: VoteTerms, horizons: Ints, units: Bools, clusters: Ints
) -> RegressionEstimate:
    """Estimate the one-step regression at the event times `horizons`, on the indicated `units`.

    The model is that of the paper's section "Background", with any covariates added::

        Y[i, t] = a[i] + b[t] + sum(theta[s] D[i, t-s] + gamma[s] Q[i, t-s] + P_s(R[i, t-s])) + U

    The sum runs over the event times ``s``. ``D`` is the treatment, ``Q`` indicates that a vote was
    held, and ``P_s`` is a polynomial in the running variable ``R``. The effects are ``theta``.

    ``passed_other`` alone is a further treatment, with the same event times. Counts by kind and
    other kinds' later passes enter with every lag that the panel has.
    """
    panel = dataset.panel
    usable = ~np.isnan(dataset.outcome) & units[panel.unit]
    n_complete = int(usable.sum())
    # A vote with a missing value leaves the regressors unknown in every row of its window.
    near_unknown = panel.shift(terms.unknown, horizons)
    usable[near_unknown[near_unknown >= 0]] = False
    rows = usable.nonzero()[0]
    sample_votes = units[panel.unit[terms.rows]].nonzero()[0]
    shifted = panel.shift(terms.rows[sample_votes], horizons)
    time_index, which = ((shifted >= 0) & usable[shifted]).nonzero()
    if not len(votes := sample_votes[which]):
        raise NotEstimable(NO_OUTCOME)
    shape = len(rows), len(horizons)
    design = interact(
        terms, votes, time_index, rows.searchsorted(shifted[time_index, which]), shape
    )
    if other_passes(dataset):
        lags = horizons
        if dataset.kinds is not None or dataset.passed_later_other is not None:
            lags = np.union1d(horizons, every_lag(panel))
        design = sparse.hstack([design, other_kinds(dataset, rows, lags)[rows]], format="csr")
    block = Block(dataset, rows, panel.unit[rows], design)
    regression = PanelRegression([block], len(horizons), clusters)
    params, influence = regression.fit(dataset.outcome[rows])
    influence *= np.sqrt(small_sample_factor(*regression.size))
    n_votes = np.bincount(time_index[terms.chosen[votes]], minlength=len(horizons))
    return RegressionEstimate(params, influence, n_votes, rows, n_complete - len(rows))

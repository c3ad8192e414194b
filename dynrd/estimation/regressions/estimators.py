"""The one-step and recursive estimators of Cellini, Ferreira and Rothstein (2010).

Both return an effect at each event time, with influence functions that are clustered by unit.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from dynrd.core.arrays import Bools, Floats, Ints
from dynrd.core.exceptions import NotEstimable
from dynrd.core.options import RegressionDesign
from dynrd.core.panel import Dataset
from dynrd.core.records import FrameData
from dynrd.estimation.regressions.fixed_effects import (
    FixedEffectsRegression,
    TwoWayEffects,
    indicators,
    small_sample_factor,
)
from dynrd.estimation.regressions.regressors import (
    VoteTerms,
    every_lag,
    interact,
    lagged,
    other_passes,
    with_other_kinds,
)

NOT_IDENTIFIED = "the treatment is collinear with the controls, or no outcome is observed then"
_NO_OUTCOME = "no vote has a known outcome inside the window"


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
    """All that one of the three estimators returns. The last four fields are the stacked one's.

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
    """

    horizons: Ints
    estimate: RegressionEstimate
    notes: Sequence[str]
    cohort_sizes: Sequence[CohortSize] = ()
    cells: FrameData | None = None
    cell_cov: Floats | None = None
    cell_df: Floats | None = None


class _PanelRegression:
    """A regression on some `rows` of the panel, with group and period effects, clustered by unit.

    `groups` and `outcome` have an entry for each of `rows`. `params` and `influence` belong to the
    first `n_effects` columns of `design`. The small-sample correction `factor` is not yet applied.
    """

    def __init__(
        self,
        dataset: Dataset,
        rows: Ints,
        groups: Ints,
        design: sparse.csr_matrix,
        n_effects: int,
        outcome: Floats,
    ) -> None:
        panel, weights = dataset.panel, dataset.row_weights
        effects = TwoWayEffects(
            groups, panel.period.codes[rows], None if weights is None else weights[rows]
        )
        self._regression = regression = FixedEffectsRegression(design, n_effects, effects)
        self._clusters = panel.unit[rows], panel.n_units
        self.params, self.influence = self.refit(outcome)
        self.rows, self.rank = rows, regression.rank
        self.n_units = int(np.count_nonzero(np.bincount(panel.unit[rows])))
        self.factor = small_sample_factor(self.n_units, len(rows), self.rank)

    def refit(self, outcome: Floats) -> tuple[Floats, Floats]:
        """Return the effects on `outcome`, NaN if not identified, and their influence functions."""
        params, influence = self._regression.fit(outcome, *self._clusters)
        return np.where(self._regression.identified, params, np.nan), influence


def one_step(
    dataset: Dataset, terms: VoteTerms, horizons: Ints, units: Bools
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
        raise NotEstimable(_NO_OUTCOME)
    shape = len(rows), len(horizons)
    design = interact(
        terms, votes, time_index, rows.searchsorted(shifted[time_index, which]), shape
    )
    lags = horizons
    if dataset.kinds is not None or dataset.passed_later_other is not None:
        lags = np.union1d(horizons, every_lag(panel))
    design = with_other_kinds(design, dataset, rows, lags)
    fit = _PanelRegression(
        dataset, rows, panel.unit[rows], design, len(horizons), dataset.outcome[rows]
    )
    n_votes = np.bincount(time_index[terms.chosen[votes]], minlength=len(horizons))
    influence = np.sqrt(fit.factor) * fit.influence
    return RegressionEstimate(fit.params, influence, n_votes, rows, n_complete - len(rows))


def recursive(dataset: Dataset, terms: VoteTerms, design: RegressionDesign) -> RegressionEstimate:
    """Estimate direct effects by taking later treatments out of the intent-to-treat effects.

    Each vote contributes its unit's rows around the vote, with a fixed effect for the vote. One
    regression estimates the intent-to-treat effects ``b`` on the outcome, and another the effects
    ``pi`` on later treatment. The direct effects then follow in order of event time::

        beta[tau] = (b[tau] - sum(pi[h] * beta[tau - h] for h in 1..tau)) / (1 + pi[0])

    Here ``pi[0]`` is the effect on a later pass in the vote's own period. The influence functions
    follow by the delta method. The two regressions form one system, whose rows and coefficients
    together give the small-sample correction.

    With other kinds of vote, estimates are shifted by the change that controlling for those passes
    makes to `_direct_effects`. A few such passes therefore change the estimates only a
    little.
    """
    (first, last), before = design.window, design.reach
    times = np.arange(first - before, last + 1)
    history = dataset.panel.shift(terms.rows, times)
    present, lags = history >= 0, np.arange(max(first, 0), last + 1)
    if dataset.row_weights is not None:
        present &= dataset.row_weights[history] > 0
    if dataset.coverage is not None:
        present &= dataset.coverage.min(axis=0)[history] >= 0

    def regress(
        outcome: Floats, usable: Bools, start: int, control_others: bool = False
    ) -> _PanelRegression:
        """Regress `outcome` on the votes' terms from event time `start`, where it is `usable`."""
        time, votes = usable.nonzero()
        baseline = start - times[0]
        if not len(inside := (time >= baseline).nonzero()[0]):
            raise NotEstimable(_NO_OUTCOME)
        shape = len(time), last + 1 - start
        window = interact(terms, votes[inside], time[inside] - baseline, inside, shape)
        # The baseline periods before `start` get only event-time dummies: their effect is zero.
        matrix = sparse.hstack([window, indicators(time, len(times))[:, :baseline]], format="csr")
        if control_others:  # An earlier pass may still have an effect, however short the window.
            matrix = with_other_kinds(matrix, dataset, history[usable], every_lag(dataset.panel))
        return _PanelRegression(dataset, history[usable], votes, matrix, shape[1], outcome[usable])

    outcome = dataset.outcome[history]
    observed = present & ~np.isnan(outcome)
    itt = regress(outcome, observed, first)
    beta, influence, factor = itt.params.copy(), itt.influence.copy(), itt.factor
    other_times = (times != 0)[:, None]
    passes, has_later_pass = (dataset.treated[history] & other_times).astype(float), False
    if (passed_later := dataset.studied_kind_passed_later) is not None:
        passes += passed_later[history]
        has_later_pass = last >= 0 and bool(passed_later[terms.rows].any())
    if has_later_pass or last > max(first, 0):
        start = min(first, 0) if has_later_pass else first
        # Using a row that exists only because of a vote would select the units that voted.
        followed = np.where(other_times, ~dataset.vote_only_rows[history], has_later_pass)
        first_stage = regress(passes, present & followed, start)
        # Position i holds event time first + i. The placebos before the vote need no correction.
        for i in range(max(-first, 0), len(beta)):
            for h in range(1, min(i + first, i) + 1):
                pi, pi_influence = first_stage.params[h - start], first_stage.influence[h - start]
                beta[i] -= pi * beta[i - h]
                influence[i] -= pi * influence[i - h] + beta[i - h] * pi_influence
            if has_later_pass:
                net = 1 + first_stage.params[-start]
                beta[i] /= net
                influence[i] = (influence[i] - beta[i] * first_stage.influence[-start]) / net
        nobs, rank = len(itt.rows) + len(first_stage.rows), itt.rank + first_stage.rank
        factor = small_sample_factor(max(itt.n_units, first_stage.n_units), nobs, rank)
    if any(each.any() for each in other_passes(dataset)) and len(lags):
        controlled = regress(outcome, observed, first, control_others=True)
        for sign, fit in ((1, controlled), (-1, itt)):
            direct, direct_influence = _direct_effects(fit, dataset, lags)
            beta, influence = beta + sign * direct, influence + sign * direct_influence
    return RegressionEstimate(
        beta, np.sqrt(factor) * influence, observed[before:].sum(axis=1), itt.rows
    )


def _direct_effects(itt: _PanelRegression, dataset: Dataset, lags: Ints) -> tuple[Floats, Floats]:
    """Convert `itt`'s effects from event time 0 on to direct effects, by solving ``b = Pi beta``.

    Return the effects and their influence functions. Controls for other kinds of vote differ from
    row to row, so a single sequence ``pi`` cannot serve every event time. Instead, column ``k`` of
    ``Pi`` holds the same regression's effects on the indicator of a pass ``k`` periods earlier.
    """
    params, influence = itt.params.copy(), itt.influence.copy()
    start = len(params) - len(lags)
    # Each direct effect needs all earlier ones, so stop at the first that is not identified.
    n = int(np.isfinite(params[start:]).cumprod().sum())
    params[start + n :], after = np.nan, slice(start, start + n)
    if not n:
        return params, influence
    passes = lagged(dataset.panel, dataset.treated, itt.rows, lags[:n])
    if (passed_later := dataset.studied_kind_passed_later) is not None:
        passes += lagged(dataset.panel, passed_later, itt.rows, lags[:n])
    columns = passes.T.toarray()
    inverse = np.linalg.pinv(np.transpose([itt.refit(column)[0][after] for column in columns]))
    params[after] = beta = inverse @ params[after]
    influence[after] = inverse @ itt.refit(dataset.outcome[itt.rows] - beta @ columns)[1][after]
    return params, influence

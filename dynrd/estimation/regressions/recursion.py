"""The recursive estimator of Cellini, Ferreira and Rothstein (2010)."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from dynrd.core.arrays import Bools, Floats, Ints
from dynrd.core.exceptions import NotEstimable
from dynrd.core.options import RegressionDesign
from dynrd.core.panel import Dataset
from dynrd.estimation.regressions.estimators import (
    NO_OUTCOME,
    PanelRegression,
    RegressionEstimate,
    RegressionSize,
)
from dynrd.estimation.regressions.fixed_effects import Block, indicators, small_sample_factor
from dynrd.estimation.regressions.regressors import (
    VoteTerms,
    every_lag,
    interact,
    lagged,
    other_kinds,
    other_passes,
)
from dynrd.inference import Estimates

BLOCK_ROWS = 50_000
"""The regressions are built and summed in blocks of about this many rows, which limits memory."""


def recursive(
    dataset: Dataset, terms: VoteTerms, design: RegressionDesign, clusters: Ints
) -> RegressionEstimate:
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
    first, last = design.window
    histories = _Histories(dataset, terms, design, clusters)
    lags = np.arange(max(first, 0), last + 1)
    has_other_passes = len(lags) > 0 and any(each.any() for each in other_passes(dataset))

    # Each regression is released before the next is built, as the regressors take most memory.
    regression = histories.regression(histories.observed, first)
    beta, influence = regression.fit(dataset.outcome[regression.rows])
    rows = regression.rows
    size = regression.size
    factor = small_sample_factor(*size)
    if has_other_passes:
        uncontrolled = _direct_effects(regression, dataset, lags)
    del regression

    first_stage = _first_stage(histories, first, last)
    if first_stage is not None:
        _remove_later_treatments(beta, influence, first, first_stage)
        factor = small_sample_factor(
            max(size.n_clusters, first_stage.size.n_clusters),
            size.nobs + first_stage.size.nobs,
            size.rank + first_stage.size.rank,
        )

    if has_other_passes:
        # An earlier pass may still have an effect, however short the window.
        controls = other_kinds(dataset, rows, every_lag(dataset.panel))
        regression = histories.regression(histories.observed, first, controls)
        controlled = _direct_effects(regression, dataset, lags)
        beta += controlled.values - uncontrolled.values
        influence += controlled.influence - uncontrolled.influence
    n_votes = histories.observed[:, design.reach :].sum(axis=0)
    return RegressionEstimate(beta, np.sqrt(factor) * influence, n_votes, rows)


class _Histories:
    """The rows of each vote's unit around the vote. Arrays have a row for each vote.

    Attributes
    ----------
    times
        The event time of each column: those of the baseline, and then those of the window.
    rows
        The row of the panel, or -1 if there is none.
    present
        Whether that row exists, has a weight and is covered by the record of votes.
    observed
        Whether it also has an outcome.
    """

    def __init__(
        self, dataset: Dataset, terms: VoteTerms, design: RegressionDesign, clusters: Ints
    ) -> None:
        self.dataset = dataset
        self.terms = terms
        self._clusters = clusters
        first, last = design.window
        self.times = np.arange(first - design.reach, last + 1)
        self.rows = dataset.panel.shift(terms.rows, self.times).T
        self.present = self.rows >= 0
        if dataset.row_weights is not None:
            self.present &= (dataset.row_weights > 0)[self.rows]
        if dataset.coverage is not None:
            self.present &= (dataset.coverage.min(axis=0) >= 0)[self.rows]
        self.observed = self.present & ~np.isnan(dataset.outcome)[self.rows]

    def regression(
        self, usable: Bools, start: int, controls: sparse.csr_matrix | None = None
    ) -> PanelRegression:
        """Set up the regression of the `usable` rows on the votes' terms from event time `start`.

        Any `controls` are further regressors, with a row for each row of the panel.
        """
        n_baseline = start - self.times[0]
        n_effects = len(self.times) - n_baseline
        if not usable[:, n_baseline:].any():
            raise NotEstimable(NO_OUTCOME)
        followed = np.flatnonzero(usable.any(axis=1))
        n_blocks = min(1 + int(usable.sum()) // BLOCK_ROWS, len(followed))
        blocks = []
        for some_votes in np.array_split(followed, n_blocks):
            which, time = usable[some_votes].nonzero()
            votes = some_votes[which]
            rows = self.rows[votes, time]
            inside = np.flatnonzero(time >= n_baseline)
            shape = (len(rows), n_effects)
            columns = [
                interact(self.terms, votes[inside], time[inside] - n_baseline, inside, shape),
                # The periods before `start` get only event-time dummies: their effect is zero.
                indicators(time, len(self.times))[:, :n_baseline],
            ]
            if controls is not None:
                columns.append(controls[rows])
            blocks.append(Block(self.dataset, rows, votes, sparse.hstack(columns, format="csr")))
        regression = PanelRegression(blocks, n_effects, self._clusters)
        small_sample_factor(*regression.size)  # This raises if there are too few rows.
        return regression


class _FirstStage(NamedTuple):
    """The effects ``pi`` on later treatment, at the event times from `start` on.

    `has_later_pass` says whether any vote is followed by a pass in its own period.
    """

    params: Floats
    influence: Floats
    start: int
    has_later_pass: bool
    size: RegressionSize


def _first_stage(histories: _Histories, first: int, last: int) -> _FirstStage | None:
    """Estimate the effects on later treatment, or return None if the window needs none."""
    dataset = histories.dataset
    passed_later = dataset.studied_kind_passed_later
    has_later_pass = False
    if passed_later is not None and last >= 0:
        has_later_pass = bool(passed_later[histories.terms.rows].any())
    if not has_later_pass and last <= max(first, 0):
        return None
    start = min(first, 0) if has_later_pass else first
    other_times = histories.times != 0
    # Using a row that exists only because of a vote would select the units that voted.
    followed = np.where(other_times, ~dataset.vote_only_rows[histories.rows], has_later_pass)
    usable = histories.present & followed
    regression = histories.regression(usable, start)
    passes = (dataset.treated[histories.rows] & other_times)[usable].astype(float)
    if passed_later is not None:
        passes += passed_later[regression.rows]
    return _FirstStage(*regression.fit(passes), start, has_later_pass, regression.size)


def _remove_later_treatments(
    beta: Floats, influence: Floats, first: int, first_stage: _FirstStage
) -> None:
    """Turn the intent-to-treat effects `beta` and their `influence` into direct ones, in place."""
    start = first_stage.start
    # Position i holds event time first + i. The placebos before the vote need no correction.
    for i in range(max(-first, 0), len(beta)):
        for h in range(1, min(i + first, i) + 1):
            pi = first_stage.params[h - start]
            pi_influence = first_stage.influence[h - start]
            beta[i] -= pi * beta[i - h]
            influence[i] -= pi * influence[i - h] + beta[i - h] * pi_influence
        if first_stage.has_later_pass:
            net = 1 + first_stage.params[-start]
            beta[i] /= net
            influence[i] = (influence[i] - beta[i] * first_stage.influence[-start]) / net


def _direct_effects(itt: PanelRegression, dataset: Dataset, lags: Ints) -> Estimates:
    """Convert `itt`'s effects from event time 0 on to direct effects, by solving ``b = Pi beta``.

    Controls for other kinds of vote differ from row to row, so a single sequence ``pi`` cannot
    serve every event time. Instead, column ``k`` of ``Pi`` holds the same regression's effects on
    the indicator of a pass ``k`` periods earlier.
    """
    params, influence = itt.fit(dataset.outcome[itt.rows])
    start = len(params) - len(lags)
    # Each direct effect needs all earlier ones, so stop at the first that is not identified.
    n = int(np.isfinite(params[start:]).cumprod().sum())
    params[start + n :] = np.nan
    if not n:
        return Estimates(params, influence)
    after = slice(start, start + n)
    passes = lagged(dataset.panel, dataset.treated, lags[:n])
    if dataset.studied_kind_passed_later is not None:
        passes += lagged(dataset.panel, dataset.studied_kind_passed_later, lags[:n])
    columns = [itt.effects(passes[:, [k]].toarray()[itt.rows, 0])[after] for k in range(n)]
    inverse = np.linalg.pinv(np.transpose(columns))
    params[after] = inverse @ params[after]
    untreated = dataset.outcome - passes @ params[after]
    influence[after] = inverse @ itt.fit(untreated[itt.rows])[1][after]
    return Estimates(params, influence)

"""The one-step and recursive estimators, from a dataset to scores."""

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
from dynrd.estimation.regressions.regressors import VoteTerms, interact, lagged, with_other_kinds

NOT_IDENTIFIED = "the treatment is collinear with the controls, or no outcome is observed then"
_NO_OUTCOME = "no vote has a known outcome inside the window"


@dataclass(frozen=True)
class RegressionEstimate:
    """An effect for each horizon, NaN where it is not identified, with a score for each unit.

    `n_votes` counts the votes behind each effect. `rows` are the regression's rows of the
    panel, and `n_unknown` counts the rows left out for a vote with a missing value.
    """

    params: Floats
    influence: Floats
    n_votes: Ints
    rows: Ints
    n_unknown: int = 0


class CohortSize(NamedTuple):
    """The votes of one stacked cohort that has an estimate."""

    passes: int
    failures: int


@dataclass(frozen=True)
class RegressionOutput:
    """An estimator's result at `horizons`, with what it has to say about it."""

    horizons: Ints
    estimate: RegressionEstimate
    notes: Sequence[str]
    cohort_sizes: Sequence[CohortSize] = ()
    cells: FrameData | None = None
    cell_cov: Floats | None = None
    cell_df: Floats | None = None


class _PanelRegression:
    """One regression on `rows` of the panel, whose `outcome` is given, with two sets of effects."""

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
        self.params, self.influence = self.of(outcome)
        self.rows, self.rank = rows, regression.rank
        self.n_units = int(np.count_nonzero(np.bincount(panel.unit[rows])))
        self.factor = small_sample_factor(self.n_units, len(rows), self.rank)

    def of(self, outcome: Floats) -> tuple[Floats, Floats]:
        """Give the effects on any outcome, NaN where they are not identified, and their scores."""
        params, influence = self._regression.fit(outcome, *self._clusters)
        return np.where(self._regression.identified, params, np.nan), influence


def one_step(
    dataset: Dataset, terms: VoteTerms, horizons: Ints, units: Bools
) -> RegressionEstimate:
    """Regress the outcome of `units` on unit effects, period effects and the lags of each term."""
    panel = dataset.panel
    usable = ~np.isnan(dataset.outcome) & units[panel.unit]
    n_complete = int(usable.sum())
    touched = panel.shift(terms.unknown, horizons)
    usable[touched[touched >= 0]] = False
    rows = usable.nonzero()[0]
    own = units[panel.unit[terms.rows]].nonzero()[0]
    later = panel.shift(terms.rows[own], horizons)
    slots, which = ((later >= 0) & usable[later]).nonzero()
    if not len(votes := own[which]):
        raise NotEstimable(_NO_OUTCOME)
    shape = len(rows), len(horizons)
    design = interact(terms, votes, slots, rows.searchsorted(later[slots, which]), shape)
    design = with_other_kinds(design, dataset, rows, horizons)
    fit = _PanelRegression(
        dataset, rows, panel.unit[rows], design, len(horizons), dataset.outcome[rows]
    )
    n_votes = np.bincount(slots[terms.chosen[votes]], minlength=len(horizons))
    influence = np.sqrt(fit.factor) * fit.influence
    return RegressionEstimate(fit.params, influence, n_votes, rows, n_complete - len(rows))


def recursive(dataset: Dataset, terms: VoteTerms, design: RegressionDesign) -> RegressionEstimate:
    """Unwind the intent-to-treat effects ``b`` by the effects ``pi`` on later treatment.

    ``beta[tau] = (b[tau] - sum(pi[h] * beta[tau - h] for h in 1..tau)) / (1 + pi[0])``, where
    ``pi[0]`` is the effect on a later pass in the vote's own period. The two regressions form one
    system, whose rows and coefficients together give the small-sample factor.

    Other kinds' passes add the change that controlling for them makes to `_unwound_at_once`. So
    a few of them change the recursion's estimates only a little.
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
        outcome: Floats, usable: Bools, start: int, others: bool = False
    ) -> _PanelRegression:
        time, votes = usable.nonzero()
        baseline = start - times[0]
        if not len(inside := (time >= baseline).nonzero()[0]):
            raise NotEstimable(_NO_OUTCOME)
        shape = len(time), last + 1 - start
        window = interact(terms, votes[inside], time[inside] - baseline, inside, shape)
        matrix = sparse.hstack([window, indicators(time, len(times))[:, :baseline]], format="csr")
        if others:
            matrix = with_other_kinds(matrix, dataset, history[usable], lags)
        return _PanelRegression(dataset, history[usable], votes, matrix, shape[1], outcome[usable])

    outcome = dataset.outcome[history]
    observed = present & ~np.isnan(outcome)
    itt = regress(outcome, observed, first)
    beta, influence, factor = itt.params.copy(), itt.influence.copy(), itt.factor
    other_times = (times != 0)[:, None]
    passes, rerun = (dataset.treated[history] & other_times).astype(float), False
    if dataset.passed_later is not None:
        passes += dataset.passed_later[history]
        rerun = last >= 0 and bool(dataset.passed_later[terms.rows].any())
    if rerun or last > max(first, 0):
        start = min(first, 0) if rerun else first
        later = regress(passes, present & (other_times | rerun), start)
        for at in range(max(-first, 0), len(beta)):
            for h in range(1, min(at + first, at) + 1):
                pi, pi_influence = later.params[h - start], later.influence[h - start]
                beta[at] -= pi * beta[at - h]
                influence[at] -= pi * influence[at - h] + beta[at - h] * pi_influence
            if rerun:
                net = 1 + later.params[-start]
                beta[at] /= net
                influence[at] = (influence[at] - beta[at] * later.influence[-start]) / net
        nobs, rank = len(itt.rows) + len(later.rows), itt.rank + later.rank
        factor = small_sample_factor(max(itt.n_units, later.n_units), nobs, rank)
    if dataset.passed_other is not None and dataset.passed_other.any() and len(lags):
        controlled = regress(outcome, observed, first, others=True)
        for sign, fit in ((1, controlled), (-1, itt)):
            direct, direct_influence = _unwound_at_once(fit, dataset, lags)
            beta, influence = beta + sign * direct, influence + sign * direct_influence
    return RegressionEstimate(
        beta, np.sqrt(factor) * influence, observed[before:].sum(axis=1), itt.rows
    )


def _unwound_at_once(itt: _PanelRegression, dataset: Dataset, lags: Ints) -> tuple[Floats, Floats]:
    """Give `itt`'s effects and scores, made direct from the vote on by solving ``b = Pi beta``.

    Controls for other kinds' later passes differ from row to row, so one ``pi`` cannot serve every
    horizon. Column ``k`` of ``Pi`` is the same regression's effects on a pass ``k`` periods before.
    """
    params, influence, start = itt.params.copy(), itt.influence.copy(), len(itt.params) - len(lags)
    n = int(np.isfinite(params[start:]).cumprod().sum())
    params[start + n :], after = np.nan, slice(start, start + n)
    if not n:
        return params, influence
    passes = lagged(dataset.panel, dataset.treated, itt.rows, lags[:n])
    if dataset.passed_later is not None:
        passes += lagged(dataset.panel, dataset.passed_later, itt.rows, lags[:n])
    columns = passes.T.toarray()
    inverse = np.linalg.pinv(np.transpose([itt.of(column)[0][after] for column in columns]))
    params[after] = beta = inverse @ params[after]
    influence[after] = inverse @ itt.of(dataset.outcome[itt.rows] - beta @ columns)[1][after]
    return params, influence

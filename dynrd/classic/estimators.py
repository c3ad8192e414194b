"""The one-step and recursive estimators, from a dataset to scores."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from dynrd.classic.regression import Regression, TwoWayEffects, indicators, small_sample_factor
from dynrd.classic.terms import VoteTerms, interact
from dynrd.core.arrays import Bools, Floats, Ints
from dynrd.core.exceptions import NotEstimable
from dynrd.core.options import RegressionDesign
from dynrd.core.panel import Dataset, Panel
from dynrd.core.records import Columns

NOT_IDENTIFIED = "the treatment is collinear with the controls, or no outcome is observed then"
_NO_OUTCOME = "no vote has a known outcome inside the window"


@dataclass(frozen=True)
class Estimate:
    """An effect for each horizon, NaN where it is not identified, with a score for each unit.

    `n_votes` counts the votes behind each effect. `rows` are the regression's rows of the
    panel, and `n_unknown` counts the rows left out for a vote with a missing value.
    """

    params: Floats
    scores: Floats
    n_votes: Ints
    rows: Ints
    n_unknown: int = 0


@dataclass(frozen=True)
class Finding:
    """An estimator's result at `horizons`, with what it has to say about it."""

    horizons: Ints
    estimate: Estimate
    notes: Sequence[str]
    cautions: Sequence[str] = ()
    cells: Columns | None = None
    cell_cov: Floats | None = None


class _Fit:
    """One regression on some `rows` of the panel, with effects for `groups` and for periods."""

    def __init__(
        self,
        panel: Panel,
        rows: Ints,
        groups: Ints,
        design: sparse.csr_matrix,
        n_effects: int,
        outcome: Floats,
    ) -> None:
        regression = Regression(design, n_effects, TwoWayEffects(groups, panel.period.codes[rows]))
        params, self.scores = regression.fit(outcome[rows], panel.unit[rows], panel.n_units)
        self.params = np.where(regression.identified, params, np.nan)
        self.rows, self.rank = rows, regression.rank
        self.n_units = int(np.count_nonzero(np.bincount(panel.unit[rows])))
        self.factor = small_sample_factor(self.n_units, len(rows), self.rank)


def one_step(dataset: Dataset, terms: VoteTerms, horizons: Ints, units: Bools) -> Estimate:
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
    fit = _Fit(panel, rows, panel.unit[rows], design, len(horizons), dataset.outcome)
    n_votes = np.bincount(slots[terms.chosen[votes]], minlength=len(horizons))
    scores = np.sqrt(fit.factor) * fit.scores
    return Estimate(fit.params, scores, n_votes, rows, n_complete - len(rows))


def recursive(dataset: Dataset, terms: VoteTerms, design: RegressionDesign) -> Estimate:
    """Unwind the intent-to-treat effects ``b`` by the effects ``pi`` on later treatment.

    ``beta[tau] = b[tau] - sum(pi[h] * beta[tau - h] for h in 1..tau)``. The two regressions
    form one system, whose rows and coefficients together give the small-sample factor.
    """
    (first, last), before = design.window, design.reach
    times = np.arange(first - before, last + 1)
    history = dataset.panel.shift(terms.rows, times)

    def regress(outcome: Floats, usable: Bools) -> _Fit:
        time, votes = usable.nonzero()
        if not len(inside := (time >= before).nonzero()[0]):
            raise NotEstimable(_NO_OUTCOME)
        shape = len(time), len(design.horizons)
        window = interact(terms, votes[inside], time[inside] - before, inside, shape)
        matrix = sparse.hstack([window, indicators(time, len(times))[:, :before]], format="csr")
        return _Fit(dataset.panel, history[time, votes], votes, matrix, shape[1], outcome)

    observed = (history >= 0) & ~np.isnan(dataset.outcome[history])
    itt = regress(dataset.outcome, observed)
    beta, scores, factor = itt.params, itt.scores, itt.factor
    if last > max(first, 0):
        later = regress(dataset.treated.astype(float), (history >= 0) & (times != 0)[:, None])
        for at in range(1 - first, len(beta)):
            for h in range(1, min(at + first, at) + 1):
                pi, pi_scores = later.params[h - first], later.scores[h - first]
                beta[at] -= pi * beta[at - h]
                scores[at] -= pi * scores[at - h] + beta[at - h] * pi_scores
        nobs, rank = len(itt.rows) + len(later.rows), itt.rank + later.rank
        factor = small_sample_factor(max(itt.n_units, later.n_units), nobs, rank)
    return Estimate(beta, np.sqrt(factor) * scores, observed[before:].sum(axis=1), itt.rows)

"""The paper's test of common trends, on the same engine as the estimator."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from dynrd import inference
from dynrd.core import checks, options
from dynrd.core.exceptions import DataError
from dynrd.core.wording import count, quote
from dynrd.display.summary import number_format, warnings_as_notes, with_errors
from dynrd.display.tables import Summary, Table
from dynrd.dynamic import methods
from dynrd.dynamic.averaging import Plan, Run
from dynrd.dynamic.estimands import PreTrend
from dynrd.dynamic.notes import cell_cautions, why_not
from dynrd.dynamic.study import Study

MAX_PAIRS = 500

_COLUMNS = ["treated", "treated_se", "untreated", "untreated_se", "statistic", "pvalue"]


class CommonTrendsTest:
    """What `DynamicRDResults.test_common_trends` returns.

    Attributes
    ----------
    horizon : int
        Up to which horizon a unit must stay untreated to count as clean.
    cautions : tuple of str
        Any reservations, as they were warned.
    """

    def __init__(
        self, frames: dict[str, pd.DataFrame], horizon: int, cautions: Sequence[str]
    ) -> None:
        self._frames, self.horizon, self.cautions = frames, horizon, tuple(cautions)

    def __repr__(self) -> str:
        return self.summary().as_text()

    def summary_frame(self, pooled: bool = False) -> pd.DataFrame:
        """Give one row for each pair of periods.

        Parameters
        ----------
        pooled : bool
            Pool all votes. By default, average over the cohorts of the fit.

        Returns
        -------
        DataFrame
            Indexed by ``u`` and ``v``. ``treated`` and ``untreated`` are each side's difference
            in trends, with ``treated_se`` and ``untreated_se``. ``statistic`` and ``pvalue`` test
            that both are zero, by chi-squared with 2 degrees of freedom.
        """
        return list(self._frames.values())[-1 if checks.switch("pooled", pooled) else 0].copy()

    def summary(self) -> Summary:
        """Show the test by cohort and pooled.

        Returns
        -------
        statsmodels.iolib.summary.Summary
            Print it, or call ``as_html``, ``as_latex`` or ``as_csv``.
        """
        tables = [
            _table(frame, f"Common trends up to tau = {self.horizon}: {name}")
            for name, frame in self._frames.items()
        ]
        note = (
            "Each side's figure is the outcome's change from u to v periods before the vote among "
            f"units that stay untreated for {count(self.horizon, 'period')}, less that among the "
            "others. Under common trends both are zero. Standard errors are in parentheses."
        )
        return Summary(tables, [note, *warnings_as_notes(self.cautions)])


def common_trends(plan: Plan, pairs: Any, horizon: int | None) -> CommonTrendsTest:
    """Run the test on the cohorts of `plan`, and pooled."""
    design, dataset = plan.study.design, plan.study.dataset
    last = design.window[1] if horizon is None else horizon
    horizon = checks.whole(
        "horizon, by default the last of the window,", last, 1, options.MAX_PERIODS
    )
    estimands = [PreTrend(horizon, u, v) for u, v in _read_pairs(pairs, design.lookback)]
    plans = {"pooled": plan}
    if dataset.votes.cohort is not None or design.cohorts is not None:
        pooled = replace(dataset, votes=replace(dataset.votes, cohort=None))
        study = Study(pooled, replace(design, cohorts=None), plan.study.sides)
        plans = {"by cohort": plan, "pooled": replace(plan, study=study)}
    runs = {name: methods.estimate(each, estimands, adjust=False) for name, each in plans.items()}
    if not any(len(run.estimated) for run in runs.values()):
        raise DataError(
            f"Common trends cannot be tested up to horizon {horizon}: "
            f"{why_not(runs['pooled'], 0)}. The test compares units that are treated again with "
            "units that are not, on both sides of the cutoff. "
            "Try another horizon=, or a wider bandwidth."
        )
    names = [f"({estimand.u}, {estimand.v})" for estimand in estimands]
    cautions = [
        f"{name.capitalize()}: {caution}"
        for name, run in runs.items()
        for caution in cell_cautions(run, names)
    ]
    return CommonTrendsTest(
        {name: _frame(run, estimands) for name, run in runs.items()}, horizon, cautions
    )


def _read_pairs(pairs: Any, lookback: int) -> list[tuple[int, int]]:
    if pairs is None:
        if lookback < 2:
            raise DataError(
                f"The test needs two untreated periods before the vote, but lookback={lookback}. "
                "Make the model with a lookback of 2 or more."
            )
        pairs = [(u, u - gap) for gap in range(1, lookback) for u in range(lookback, gap, -1)]
    elif checks.is_pair(pairs) and checks.is_number(pairs[0]):
        pairs = [pairs]
    pairs = checks.several(pairs)
    if not 0 < len(pairs) <= MAX_PAIRS:
        raise DataError(
            f"The test takes 1 to {MAX_PAIRS} pairs, not {len(pairs):,}. Choose pairs=."
        )
    for pair in pairs:
        is_whole = checks.is_pair(pair) and all(checks.is_number(n) and n % 1 == 0 for n in pair)
        if not (is_whole and lookback >= pair[0] > pair[1] >= 0):
            raise DataError(
                "Each of pairs must be (u, v), counted in periods before the vote, with "
                f"lookback = {lookback} >= u > v >= 0. {quote(pair)} is not."
            )
    return list(dict.fromkeys((int(u), int(v)) for u, v in pairs))


def _frame(run: Run, estimands: Sequence[PreTrend]) -> pd.DataFrame:
    values = np.full((len(estimands), len(_COLUMNS)), np.nan)
    on_treated = run.study.treated
    for target, untreated, treated in zip(run.estimated, *run.sides, strict=True):
        scores = run.scores[target]
        cov = run.covariance(np.array([scores * on_treated, -scores * ~on_treated]))
        statistic, _, pvalue = inference.wald(np.array([treated, untreated]), cov)
        treated_se, untreated_se = np.sqrt(cov.diagonal())
        values[target] = treated, treated_se, untreated, untreated_se, statistic, pvalue
    index = pd.MultiIndex.from_tuples([(e.u, e.v) for e in estimands], names=["u", "v"])
    return pd.DataFrame(values, index, _COLUMNS)


def _table(frame: pd.DataFrame, title: str) -> Table:
    estimates, errors = frame[["treated", "untreated"]], frame[["treated_se", "untreated_se"]]
    show = number_format(estimates, errors)
    rows = []
    for (u, v), row in frame.iterrows():
        first, second = with_errors(
            f"({u}, {v})", row[estimates.columns], row[errors.columns], show
        )
        test = ["" if np.isnan(value) else f"{value:.3f}" for value in row[["statistic", "pvalue"]]]
        rows += [[*first, *test], [*second, "", ""]]
    return Table(["(u, v)", "treated", "untreated", "chi2(2)", "p-value"], rows, title)

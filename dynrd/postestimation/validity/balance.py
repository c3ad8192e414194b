"""Covariate balance: tests that predetermined variables do not jump at the cutoff."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from dynrd import inference
from dynrd.core.arrays import Floats
from dynrd.core.diagnostic import Diagnostic, as_sentences
from dynrd.core.exceptions import DataError
from dynrd.core.legacy import HasDiagnostics
from dynrd.core.panel import SIDES
from dynrd.diagnostics.postestimation.validity import exact_jump, untestable_term
from dynrd.estimation.dynamic.estimands import StaticRD
from dynrd.estimation.dynamic.methods.run import EstimationRun
from dynrd.estimation.dynamic.study import ExclusionRule
from dynrd.fitting.dynamic import side_means
from dynrd.output.tables.cells import Cell, Name, whole
from dynrd.output.tables.formats import Summarized, Summary, Table
from dynrd.output.tables.style import Stars, TableStyle, probability
from dynrd.postestimation.context import PostEstimationContext
from dynrd.postestimation.hypotheses import TestResult

_COLUMNS = [*SIDES, "estimate", "se", "pvalue", "nobs"]


@dataclass(frozen=True, repr=False, eq=False)
class Balance(Summarized, HasDiagnostics):
    """The jump in each term at the cutoff, and a joint test that none jumps.

    `EventStudyResults.balance` returns this object.

    Attributes
    ----------
    test : TestResult
        The F test that no term jumps.
    diagnostics : tuple of Diagnostic
        The problems that this analysis found, followed by those in the fit's data.
    """

    _frame: pd.DataFrame
    test: TestResult
    diagnostics: tuple[Diagnostic, ...]
    _notes: tuple[str, ...]

    def summary_frame(self) -> pd.DataFrame:
        """Return the balance test of each term, or of each column of a term that has several.

        Returns
        -------
        DataFrame
            Indexed by ``term``. ``untreated`` and ``treated`` are the means on the two sides of the
            cutoff. ``estimate`` is their difference, with its standard error ``se`` and its
            ``pvalue``. ``nobs`` counts the votes used.
        """
        return self._frame.copy()

    def summary(
        self,
        labels: Mapping[Any, str] | None = None,
        digits: int | None = None,
        stars: Stars = False,
    ) -> Summary:
        """Return the balance table.

        Parameters
        ----------
        digits, stars, labels
            As in `EventStudyResults.summary`.
        """
        style = TableStyle(digits, stars, labels)
        rows: list[list[Cell]] = []
        for term, row in self._frame.iterrows():
            numbers = row[_COLUMNS[:4]]
            cells = list(map(style.numbers(numbers, [row["se"]], least=0), numbers))
            cells[2] = style.starred(cells[2], row["pvalue"])  # The difference between the sides.
            rows.append([Name(str(term)), *cells, probability(row["pvalue"]), whole(row["nobs"])])
        header = ["", *SIDES, "difference", "std err", "p-value", "votes"]
        notes = [
            "The table compares each term's bias-corrected means on the two sides of the cutoff, "
            "among the eligible votes. Standard errors are robust.",
            *self._notes,
            f"Joint test that no term jumps: {self.test.outcome}.",
        ]
        table = Table(header, rows, "Balance at the cutoff")
        return style.summary([table], notes, self.diagnostics)


def balance(context: PostEstimationContext, text: str) -> Balance:
    """Test the balance of the terms in `text`, which is written like a formula's right side."""
    return balance_of(context, context.terms.columns(text, "terms"))


def balance_of(context: PostEstimationContext, terms: Mapping[str, Floats]) -> Balance:
    """Estimate a static RD with each of `terms` as the outcome, and test the jumps jointly.

    Each term has one value for each vote. The joint Wald test takes the covariance between the
    jumps from their influence functions.
    """
    plan, jumps = context.plan, []
    frame = pd.DataFrame(np.nan, pd.Index(terms, name="term"), _COLUMNS)
    has_exact_jump = False
    for name, values in terms.items():
        if (run := _static_rd(context, name, values)) is None:
            continue
        effect = run.effects
        effect = replace(effect, influence=run.sum_by_cluster(effect.influence))
        se = np.sqrt(run.cov.diagonal())
        df = inference.satterthwaite_df(effect.influence) if plan.options.use_t else None
        pvalue = inference.estimate_columns(effect.values, se, 0.05, df)["pvalue"]
        sides = side_means(run).ravel() + run.study.dataset.origin
        frame.loc[name] = [*sides, *effect.values, *se, *pvalue, run.sample[0, ExclusionRule.USED]]
        # A standard error at the level of rounding error means an exact fit. The term then either
        # jumps with certainty, which rejects balance, or has no variation to test.
        if se[0] > 2 * run.study.dataset.resolution:
            jumps.append(effect)
        elif abs(effect.values[0]) > 1e4 * se[0]:
            context.add(exact_jump(name))
            has_exact_jump = True
        else:
            context.add(untestable_term(name, within_period=plan.study.design.time_effects))
    if not (jumps or has_exact_jump):
        raise DataError(
            f"No term can be tested for balance. {' '.join(as_sentences(context.diagnostics))}"
        )
    frame["nobs"] = frame["nobs"].fillna(0).astype(int)
    wald = (
        inference.Wald(np.inf, len(jumps) + 1) if has_exact_jump else inference.stack(jumps).test()
    )
    test = TestResult.of("no term jumps at the cutoff", wald)
    return Balance(frame, test, context.with_inherited(restates=False), tuple(context.notes))


def _static_rd(context: PostEstimationContext, name: str, values: Floats) -> EstimationRun | None:
    """Estimate the jump in one term, or return None if it is constant or has no estimate."""
    study = context.plan.study
    outcome = np.full(len(study.dataset.outcome), np.nan)
    outcome[study.rows] = values[study.votes]
    if not np.fmin.reduce(outcome) < np.fmax.reduce(outcome):
        context.add(untestable_term(name))
        return None
    study = study.of_outcome(outcome, [StaticRD(0)])
    run = context.run(study.estimands, [name], replace(context.plan, study=study))
    return run if len(run.estimated) else None


LAGS = 3
"""How many lags of the outcome the report tests for balance by default."""


def lagged_balance(context: PostEstimationContext) -> Balance:
    """Test the balance of the outcome in each of the `LAGS` periods before the vote.

    The lags come from the stored outcome, so this also works for loaded results.
    """
    dataset, outcome, terms = context.dataset, context.dataset.names.outcome, {}
    earlier = dataset.panel.shift(dataset.votes.rows, -np.arange(1, LAGS + 1))
    for lag, rows in enumerate(earlier, 1):
        values = np.where(rows >= 0, dataset.outcome[rows], np.nan)
        if not np.isnan(values[context.votes]).all():
            terms[f"lag({outcome}, {lag})" if lag > 1 else f"lag({outcome})"] = values
    if not terms:
        raise DataError("No vote has an outcome before it. Name what to test, with terms=.")
    return balance_of(context, terms)

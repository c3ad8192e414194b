"""Whether covariates jump at the cutoff."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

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
from dynrd.output.tables.formats import Summarized, Summary, Table
from dynrd.output.tables.summary import number_format, probability, renamed
from dynrd.postestimation.context import PostEstimationContext
from dynrd.postestimation.hypotheses import TestResult

_COLUMNS = [*SIDES, "estimate", "se", "pvalue", "nobs"]


@dataclass(frozen=True, repr=False, eq=False)
class Balance(Summarized, HasDiagnostics):
    """What `EventStudyResults.balance` returns.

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
        """Give one row for each term, or each of its columns.

        Returns
        -------
        DataFrame
            Indexed by ``term``: the ``untreated`` and the ``treated`` mean at the cutoff; their
            difference ``estimate``, with ``se`` and ``pvalue``; and the votes behind it, ``nobs``.
        """
        return self._frame.copy()

    def summary(self, labels: Mapping[str, str] | None = None) -> Summary:
        """Show the balance table.

        Parameters
        ----------
        labels : dict, optional
            New names for some terms.
        """
        rows, names = [], renamed(labels, self._frame.index)
        for term, row in self._frame.iterrows():
            numbers = row[_COLUMNS[:4]]
            cells = map(number_format(numbers, [row["se"]], least=0), numbers)
            rows.append([names[term], *cells, probability(row["pvalue"]), f"{row['nobs']:.0f}"])
        header = ["", *SIDES, "difference", "std err", "p-value", "votes"]
        notes = [
            "Means at the cutoff among the eligible votes, bias-corrected, with robust errors.",
            *self._notes,
            f"Joint test that no term jumps: {self.test.outcome}.",
        ]
        table = Table(header, rows, "Balance at the cutoff")
        return Summary([table], notes, self.diagnostics)


def balance(context: PostEstimationContext, text: str) -> Balance:
    """Read the user's terms, and test them."""
    return balance_of(context, context.terms.columns(text, "terms"))


def balance_of(context: PostEstimationContext, terms: Mapping[str, Floats]) -> Balance:
    """Take each term, which has a value for each vote, as the outcome of an ordinary RD."""
    plan, found = context.plan, []
    frame = pd.DataFrame(np.nan, pd.Index(terms, name="term"), _COLUMNS)
    exact = False
    for name, values in terms.items():
        if (run := _static(context, name, values)) is None:
            continue
        effect = run.effects
        effect = replace(effect, influence=run.sum_by_cluster(effect.influence))
        se = np.sqrt(run.cov.diagonal())
        df = inference.satterthwaite_df(effect.influence) if plan.options.use_t else None
        pvalue = inference.estimate_columns(effect.values, se, 0.05, df)["pvalue"]
        sides = side_means(run).ravel() + run.study.dataset.origin
        frame.loc[name] = [*sides, *effect.values, *se, *pvalue, run.sample[0, ExclusionRule.USED]]
        if se[0] > 2 * run.study.dataset.resolution:
            found.append(effect)
        elif abs(effect.values[0]) > 1e4 * se[0]:
            context.add(exact_jump(name))
            exact = True
        else:
            context.add(untestable_term(name, within_period=plan.study.design.time_effects))
    if not (found or exact):
        raise DataError(
            f"No term can be tested for balance. {' '.join(as_sentences(context.diagnostics))}"
        )
    frame["nobs"] = frame["nobs"].fillna(0).astype(int)
    wald = inference.Wald(np.inf, len(found) + 1) if exact else inference.stack(found).test()
    test = TestResult.of("no term jumps at the cutoff", wald)
    return Balance(frame, test, context.with_inherited(restates=False), tuple(context.notes))


def _static(context: PostEstimationContext, name: str, values: Floats) -> EstimationRun | None:
    study = context.plan.study
    outcome = np.full(len(study.dataset.outcome), np.nan)
    outcome[study.rows] = values[study.votes]
    if not np.fmin.reduce(outcome) < np.fmax.reduce(outcome):
        context.add(untestable_term(name))
        return None
    study = study.of_outcome(outcome, [StaticRD(0)])
    run = context.run(study.estimands, [name], replace(context.plan, study=study))
    return run if len(run.estimated) else None

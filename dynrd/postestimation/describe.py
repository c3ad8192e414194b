"""Summary statistics of the votes."""

import contextlib
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from dynrd.core.arrays import Bools, Floats
from dynrd.core.diagnostic import Diagnostic
from dynrd.core.exceptions import DataError, FormulaError
from dynrd.core.legacy import HasDiagnostics
from dynrd.core.panel import SIDES
from dynrd.core.wording import tau_name
from dynrd.estimation.dynamic.estimands import FIRST_STAGES
from dynrd.fitting.dynamic import first_horizon, inside_bandwidth
from dynrd.output.tables.formats import Summarized, Summary, Table
from dynrd.output.tables.summary import number_format, renamed, with_errors
from dynrd.postestimation.context import PostEstimationContext

_HEADINGS = {"all": "All", "eligible": "Eligible", "bandwidth": "Near"}


@dataclass(frozen=True, repr=False, eq=False)
class Description(Summarized, HasDiagnostics):
    """What `EventStudyResults.describe` returns.

    Attributes
    ----------
    diagnostics : tuple of Diagnostic
        The problems that this analysis found, followed by those in the fit's data.
    """

    _frame: pd.DataFrame
    _sizes: dict[tuple[str, str], int]
    _note: str
    diagnostics: tuple[Diagnostic, ...]

    def summary_frame(self) -> pd.DataFrame:
        """Give one row for each term, sample and side.

        Returns
        -------
        DataFrame
            Indexed by ``term``, ``sample`` ("all", "eligible" or "bandwidth") and ``side``, with
            ``mean``, ``sd``, ``min``, ``max`` and the number of known values, ``nobs``.
        """
        return self._frame.copy()

    def summary(self, labels: Mapping[str, str] | None = None) -> Summary:
        """Show means and standard deviations.

        Parameters
        ----------
        labels : dict, optional
            New names for some terms.
        """
        rows, names = [], renamed(labels, self._frame.index.unique("term"))
        for term, own in self._frame.groupby(level="term", sort=False):
            show = number_format(own["mean"], own["sd"], least=0)
            rows += with_errors(names[term], own["mean"], own["sd"], show)
        header = ["", *(f"{_HEADINGS[sample]}\n{side}" for sample, side in self._sizes)]
        footer = [["Votes", *map(str, self._sizes.values())]]
        note = "Unweighted means in the vote's period, with standard deviations in parentheses."
        return Summary(
            [Table(header, rows, "Summary statistics", footer)],
            [note + self._note],
            self.diagnostics,
        )


def describe(context: PostEstimationContext, text: str | None) -> Description:
    """Describe some terms on each side: for all votes, the fit's, and those near the cutoff."""
    terms = (
        _own_terms(context) if text is None else context.terms.columns(text, "terms", every=True)
    )
    samples, note = _samples(context)
    treated = context.sides
    parts = {
        (sample, side): marked & (treated == i)
        for sample, marked in samples.items()
        for i, side in enumerate(SIDES)
    }
    rows = {
        (term, *key): _statistics(values[marked])
        for term, values in terms.items()
        for key, marked in parts.items()
    }
    index = pd.MultiIndex.from_tuples(rows, names=["term", "sample", "side"])
    frame = pd.DataFrame(list(rows.values()), index, ["mean", "sd", "min", "max", "nobs"])
    sizes = {key: int(marked.sum()) for key, marked in parts.items()}
    return Description(frame, sizes, note, context.with_inherited(restates=False))


def _own_terms(context: PostEstimationContext) -> dict[str, Floats]:
    names, votes = context.dataset.names, context.dataset.votes
    terms = {names.outcome: context.dataset.outcome[votes.rows], names.margin: votes.margin}
    if getattr(context.fit.design, "estimand", None) in FIRST_STAGES:
        del terms[names.outcome]  # It has no value in the vote's own period.
    covariates = dict(zip(names.covariates, votes.covariates, strict=True))
    for name, values in covariates.items():
        term = name.partition("[T.")[0]
        own = [each for each in covariates if each.startswith(f"{term}[T.") and "]:" not in each]
        if term in names.covariate_terms and own[:1] == [name]:
            rest = 1 - np.sum([covariates[each] for each in own], axis=0)
            terms[_first_category(context, term, rest)] = rest
        terms[name] = values
    return terms


def _first_category(context: PostEstimationContext, term: str, dummy: Floats) -> str:
    """Name the category that has no dummy in the fit. Only the user's frame has its label."""
    known = ~np.isnan(dummy)
    for text in (term, f"Q({term!r})"):
        with contextlib.suppress(DataError, FormulaError):
            for name, values in context.terms.columns(text, "terms", every=True).items():
                if np.array_equal(values[known], dummy[known]):
                    return name
    return f"{term}[the rest]"


def _samples(context: PostEstimationContext) -> tuple[dict[str, Bools], str]:
    eligible = context.votes
    found = {"all": np.ones_like(eligible), "eligible": eligible}
    if context.fixed_bandwidths is None:
        return found, " Eligible votes are those whose effect the regression estimates."
    study, tau, near = context.plan.study, first_horizon(context.record), np.zeros_like(eligible)
    near[study.votes] = inside_bandwidth(study, context.record, tau, usable=True)
    note = " Eligible votes meet the design's rules. Near ones are inside the bandwidth at"
    return found | {"bandwidth": near}, f"{note} {tau_name(tau)}."


def _statistics(values: Floats) -> tuple[float, float, float, float, int]:
    known = pd.Series(values[~np.isnan(values)])
    return known.mean(), known.std(), known.min(), known.max(), len(known)

"""Summary statistics of the votes on each side of the cutoff."""

import contextlib
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from dynrd.core.arrays import Bools, Floats
from dynrd.core.diagnostic import Diagnostic
from dynrd.core.exceptions import DataError, FormulaError
from dynrd.core.legacy import HasDiagnostics
from dynrd.core.panel import SIDES
from dynrd.core.requirements import specification_of
from dynrd.core.wording import event_times
from dynrd.fitting.dynamic import inside_bandwidth, reported_event_time
from dynrd.output.tables.cells import Name, Rows, whole
from dynrd.output.tables.formats import Summarized, Summary, Table
from dynrd.output.tables.style import Stars, TableStyle, with_errors
from dynrd.postestimation.context import PostEstimationContext

_HEADINGS = {"all": "All", "eligible": "Eligible", "bandwidth": "Near"}


@dataclass(frozen=True, repr=False, eq=False)
class Description(Summarized, HasDiagnostics):
    """Summary statistics of some terms, by sample and side of the cutoff.

    `EventStudyResults.describe` returns this object.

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
        """Return the statistics of each term, for each sample and side of the cutoff.

        Returns
        -------
        DataFrame
            Indexed by ``term``, ``sample`` ("all", "eligible" or "bandwidth") and ``side``. The
            columns are ``mean``, ``sd``, ``min``, ``max`` and ``nobs``, the number of values that
            are not missing.
        """
        return self._frame.copy()

    def summary(
        self,
        labels: Mapping[Any, str] | None = None,
        digits: int | None = None,
        stars: Stars = False,
    ) -> Summary:
        """Return a table of the means and standard deviations.

        Parameters
        ----------
        digits, stars, labels
            As in `EventStudyResults.summary`. The table holds no tests, so it refuses stars.
        """
        style = TableStyle(digits, stars, labels)
        style.refuse_stars("it only describes the sample. balance() tests the differences")
        rows = []
        for term, statistics in self._frame.groupby(level="term", sort=False):
            show = style.numbers(statistics["mean"], statistics["sd"], least=0)
            rows += with_errors(Name(str(term)), statistics["mean"], statistics["sd"], show)
        header = ["", *(f"{_HEADINGS[sample]}\n{side}" for sample, side in self._sizes)]
        footer: Rows = [["Votes", *map(whole, self._sizes.values())]]
        note = "Unweighted means in the vote's period, with standard deviations in parentheses."
        return style.summary(
            [Table(header, rows, "Summary statistics", footer)],
            [note + self._note],
            self.diagnostics,
        )


def describe(context: PostEstimationContext, text: str | None) -> Description:
    """Summarize the terms in `text`, or by default the model's, in each sample and side."""
    terms = (
        _model_terms(context) if text is None else context.terms.columns(text, "terms", every=True)
    )
    samples, note = _samples(context)
    treated = context.sides
    parts = {
        (sample, side): in_sample & (treated == i)
        for sample, in_sample in samples.items()
        for i, side in enumerate(SIDES)
    }
    rows = {
        (term, *key): _statistics(values[in_sample])
        for term, values in terms.items()
        for key, in_sample in parts.items()
    }
    index = pd.MultiIndex.from_tuples(rows, names=["term", "sample", "side"])
    frame = pd.DataFrame(list(rows.values()), index, ["mean", "sd", "min", "max", "nobs"])
    sizes = {key: int(in_sample.sum()) for key, in_sample in parts.items()}
    return Description(frame, sizes, note, context.with_inherited(restates=False))


def _model_terms(context: PostEstimationContext) -> dict[str, Floats]:
    """Return the outcome, the running variable and the covariates at each vote.

    A categorical covariate also gets a dummy for its reference category, which the fit omits.
    """
    names, votes = context.dataset.names, context.dataset.votes
    terms = {names.outcome: context.dataset.outcome[votes.rows], names.margin: votes.margin}
    if specification_of(context.fit).estimand.is_first_stage:
        del terms[names.outcome]  # It has no value in the vote's own period.
    covariates = dict(zip(names.covariates, votes.covariates, strict=True))
    for name, values in covariates.items():
        term = name.partition("[T.")[0]
        dummies = [
            each for each in covariates if each.startswith(f"{term}[T.") and "]:" not in each
        ]
        if term in names.covariate_terms and dummies[:1] == [name]:
            reference = 1 - np.sum([covariates[each] for each in dummies], axis=0)
            terms[_reference_category(context, term, reference)] = reference
        terms[name] = values
    return terms


def _reference_category(context: PostEstimationContext, term: str, dummy: Floats) -> str:
    """Return the name of the category of `term` that `dummy` indicates.

    Only the user's data frame holds that label, so loaded results get a generic name.
    """
    known = ~np.isnan(dummy)
    for text in (term, f"Q({term!r})"):
        with contextlib.suppress(DataError, FormulaError):
            for name, values in context.terms.columns(text, "terms", every=True).items():
                if np.array_equal(values[known], dummy[known]):
                    return name
    return f"{term}[the rest]"


def _samples(context: PostEstimationContext) -> tuple[dict[str, Bools], str]:
    """Return an indicator of each sample's votes, and the note that defines the samples.

    The samples are all votes, the eligible votes and, for a dynamic RD, those inside the bandwidth.
    """
    eligible = context.votes
    found = {"all": np.ones_like(eligible), "eligible": eligible}
    if context.fixed_bandwidths is None:
        return found, " Eligible votes are those whose effect the regression estimates."
    study, tau, near = (
        context.plan.study,
        reported_event_time(context.record),
        np.zeros_like(eligible),
    )
    near[study.votes] = inside_bandwidth(study, context.record, tau, usable=True)
    note = " Eligible votes meet the design's rules. Near votes are inside the bandwidth at"
    return found | {"bandwidth": near}, f"{note} {event_times([tau])}."


def _statistics(values: Floats) -> tuple[float, float, float, float, int]:
    """Return the mean, standard deviation, minimum, maximum and count, ignoring NaNs."""
    known = pd.Series(values[~np.isnan(values)])
    return known.mean(), known.std(), known.min(), known.max(), len(known)

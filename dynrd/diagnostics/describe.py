"""Summary statistics of the votes."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from dynrd.core.arrays import Bools, Floats
from dynrd.core.panel import SIDES, Dataset
from dynrd.display.summary import number_format, renamed, with_errors
from dynrd.display.tables import Summary, Table

_HEADINGS = {"all": "All", "eligible": "Eligible", "bandwidth": "Near"}


@dataclass(frozen=True, repr=False, eq=False)
class Description:
    """What `EventStudyResults.describe` returns."""

    _frame: pd.DataFrame
    _sizes: dict[tuple[str, str], int]
    _note: str

    def __repr__(self) -> str:
        return self.summary().as_text()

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

        Returns
        -------
        statsmodels.iolib.summary.Summary
            Print it, or call ``as_html``, ``as_latex`` or ``as_csv``.
        """
        rows, names = [], renamed(labels, self._frame.index.unique("term"))
        for term, own in self._frame.groupby(level="term", sort=False):
            show = number_format(own["mean"], own["sd"], least=0)
            rows += with_errors(names[term], own["mean"], own["sd"], show)
        header = ["", *(f"{_HEADINGS[sample]}\n{side}" for sample, side in self._sizes)]
        footer = [["Votes", *map(str, self._sizes.values())]]
        note = "Unweighted means in the vote's period, with standard deviations in parentheses."
        return Summary([Table(header, rows, "Summary statistics", footer)], [note + self._note])


def own_terms(dataset: Dataset) -> dict[str, Floats]:
    """Give the outcome, the margin and the covariates at each vote."""
    names, votes = dataset.names, dataset.votes
    terms = {names.outcome: dataset.outcome[votes.rows], names.margin: votes.margin}
    return terms | dict(zip(names.covariates, votes.covariates, strict=True))


def describe(
    dataset: Dataset, terms: Mapping[str, Floats], samples: Mapping[str, Bools], note: str
) -> Description:
    """Describe `terms` on each side of each of `samples`. All have an entry for each vote."""
    treated = dataset.treated[dataset.votes.rows]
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
    return Description(frame, {key: int(marked.sum()) for key, marked in parts.items()}, note)


def _statistics(values: Floats) -> tuple[float, float, float, float, int]:
    known = pd.Series(values[~np.isnan(values)])
    return known.mean(), known.std(), known.min(), known.max(), len(known)

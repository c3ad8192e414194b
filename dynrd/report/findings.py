"""The input and the output of each of the report's checks, and the phrases that they share."""

import io
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import pandas as pd

from dynrd.core.diagnostic import Diagnostic
from dynrd.core.exceptions import DataError
from dynrd.core.legacy import from_sentences
from dynrd.core.lock import locked
from dynrd.core.options import Specification
from dynrd.core.records import Fit
from dynrd.core.wording import event_times, plain_number
from dynrd.diagnostics.raising import internal_calls
from dynrd.output.tables.formats import Facts, Summary, Table
from dynrd.postestimation.validity.balance import Balance

LEVEL = 0.05
"""A test raises a concern when its p-value is under this."""

STATIC_RD = "Static RD"
NO_COVARIATES = "No covariates"

DETECTABLE = 2.8
"""The effect, in standard errors, that a 5% test detects with 80% power."""

_FIGURE_WIDTH = 4.9
"""In inches. The text is then legible both on a phone and at the width of an article."""

_STYLE: dict[Any, Any] = {
    "axes.spines.top": False,
    "axes.spines.right": False,
    "pdf.fonttype": 42,  # Journals refuse Type 3 fonts, the default.
    "svg.fonttype": "none",
}
_NO_METADATA = {"svg": ("Creator", "Date", "Format", "Type"), "pdf": ("CreationDate",)}


@dataclass(frozen=True)
class Subject:
    """The results that a report is about. They are typed `Any`, as they belong to a higher layer.

    `balance` runs the balance test on the user's `terms`, or else on the outcome's lags.
    `static_rd` returns a comparison of the fit with its static RD, which is labeled `STATIC_RD`.
    `horizons` are the event times that the user chose, if any.
    """

    results: Any
    specification: Specification
    terms: str | None
    balance: Callable[[], Balance]
    static_rd: Callable[[], Any]
    horizons: Sequence[int] | None = None

    @cached_property
    def frame(self) -> pd.DataFrame:
        """The chosen estimates from the vote on, or all of them if they are only placebos."""
        frame = self.results.summary_frame()
        if self.horizons is not None:
            frame = frame[frame.index.isin(self.horizons)]
        return frame.loc[0:] if frame.index[-1] >= 0 else frame

    @cached_property
    def average(self) -> pd.Series:
        """The average effect over the event times of `frame`."""
        return self.results.average(self.frame.index)

    @property
    def fit(self) -> Fit:
        """What the results hold: their names, their description and their diagnostics."""
        return self.results._fit

    @property
    def period(self) -> str:
        """What one period is called, such as "year"."""
        return self.fit.record.text.description.period

    @property
    def headline(self) -> str:
        """A sentence that states the average effect and its confidence interval."""
        where = "at" if len(self.frame) == 1 else "averaged over"
        return (
            f"The effect on {self.fit.outcome}, {where} {event_times(self.frame.index)}, "
            f"is {with_interval(self.average)}."
        )


@dataclass(frozen=True)
class Concern:
    """A problem that a check found: what was seen, what it means, and what to try."""

    title: str
    seen: str
    meaning: str
    remedy: str


@dataclass(frozen=True)
class Plot:
    """A figure that is yet to be drawn, by ``draw(ax=...)``. Its `height` is in inches."""

    name: str
    caption: str
    draw: Callable[..., Any]
    height: float = 3.2

    @locked
    def render(self, kind: str) -> bytes:
        """Return the bytes of an "svg" or "pdf" file, whatever the user's matplotlib settings."""
        from matplotlib import style
        from matplotlib.figure import Figure

        file = io.BytesIO()
        settings = _STYLE | {"svg.hashsalt": self.name}
        # matplotlib takes these settings only from rcParams, and cannot turn off font warnings.
        with style.context(["default", settings]), warnings.catch_warnings(), internal_calls():
            if kind == "svg":  # The browser sets the text, in fonts of its own.
                warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not")
            figure = Figure((_FIGURE_WIDTH, self.height), layout="constrained")
            self.draw(ax=figure.add_subplot())
            figure.savefig(file, format=kind, metadata=dict.fromkeys(_NO_METADATA[kind]))
        return file.getvalue()


@dataclass(frozen=True)
class Finding:
    """The outcome of one check.

    `result` states it in words. `blind_spot` says what the check could miss, and `weak` is true if
    that is large relative to the effect. A check that is not `judged` only describes the data.
    """

    result: str
    concerns: Sequence[Concern] = ()
    summaries: Sequence[Summary] = ()
    plots: Sequence[Plot] = ()
    blind_spot: str = ""
    weak: bool = False
    judged: bool = True
    ran: bool = True
    diagnostics: Sequence[Diagnostic] = ()

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Restore a pickle, in which version 0.3 kept the diagnostics as sentences."""
        vars(self).update(state)
        if sentences := vars(self).pop("warnings", ()):
            vars(self)["diagnostics"] = from_sentences(sentences)

    @classmethod
    def not_run(cls, reason: Exception | str, **shown: Any) -> "Finding":
        """Return the finding of a check that could not run, with anything that is still `shown`."""
        return cls(f"Not run. {reason}", ran=False, **shown)

    @property
    def status(self) -> str:
        """The verdict. It is never "passed", because no test can show that a design is valid."""
        if not self.ran:
            return "Not run"
        if self.concerns:
            return "Concern"
        return "Little power" if self.weak else "No concern" if self.judged else "Described"

    @property
    def in_words(self) -> str:
        """The result, followed by what the check could miss if it had little power."""
        if self.status == "Little power":
            return f"{self.result} This check has little power. {self.blind_spot}"
        return self.result


def tables_of(summary: Summary) -> list[Table]:
    """Return a summary's tables, each with a title, without the header that all of them repeat."""
    tables = [table for table in summary.tables if not isinstance(table, Facts)]
    for table in tables:
        table.title = table.title or "Estimates by event time"
    return tables


def with_interval(row: pd.Series) -> str:
    """Format an estimate with its 95% confidence interval."""
    estimate, low, high = (plain_number(row[name]) for name in ("estimate", "ci_lower", "ci_upper"))
    return f"{estimate} (95% interval {low} to {high})"


def p_value(value: float) -> str:
    """Format a p-value for a sentence. A missing one means that the test could not run."""
    if pd.isna(value):
        raise DataError("The test has no p-value on these data.")
    return "p < 0.001" if value < 0.001 else f"p = {value:.3f}"

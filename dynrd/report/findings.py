"""What a check starts from, and what it finds."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import pandas as pd

from dynrd.core.diagnostic import Diagnostic
from dynrd.core.exceptions import DataError
from dynrd.core.legacy import from_sentences
from dynrd.output.tables.formats import Facts, Summary, Table
from dynrd.postestimation.report_inputs import Specification
from dynrd.postestimation.validity.balance import Balance

LEVEL = 0.05
"""A test raises a concern when its p-value is under this."""

STATIC_RD = "Ordinary RD"

DETECTABLE = 2.8
"""How many standard errors a 5% test finds four times in five."""


@dataclass(frozen=True)
class Subject:
    """The results to report on, which stand above this folder and so have no type here.

    `balance` tests the user's `terms`, or else the outcome's lags. `static_rd` compares the fit
    with its ordinary RD, which it labels `STATIC_RD`.
    """

    results: Any
    specification: Specification
    terms: str | None
    balance: Callable[[], Balance]
    static_rd: Callable[[], Any]

    @cached_property
    def frame(self) -> pd.DataFrame:
        """The estimates from the vote on, or all if there are only placebos."""
        frame = self.results.summary_frame()
        return frame.loc[0:] if frame.index[-1] >= 0 else frame

    @cached_property
    def average(self) -> pd.Series:
        """Their mean."""
        return self.results.average(self.frame.index)

    @property
    def headline(self) -> str:
        """That mean, in a sentence."""
        where = "at" if len(self.frame) == 1 else "averaged over"
        return (
            f"The effect on {self.specification.outcome}, {where} {horizons(self.frame.index)}, "
            f"is {with_interval(self.average)}."
        )

    def analysis(self, name: str) -> Any:
        """Give a member that only some results have, or the reason that these lack it."""
        if hasattr(type(self.results), name):
            return getattr(self.results, name)
        if self.specification.is_combination:
            raise DataError(
                "A difference or a ratio has no sample of its own. Ask one of its two fits."
            )
        raise DataError(f"{self.specification.kind} has no {name}. Fit DynamicRD for this check.")


@dataclass(frozen=True)
class Concern:
    """What was seen, what it means for the estimate, and what to try."""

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


@dataclass(frozen=True)
class Finding:
    """The outcome of one check. `blind_spot` says what it could miss, and `weak` that it is much.

    A check that is not `judged` only describes.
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
        """Give the `reason`, with anything that can be `shown` all the same."""
        return cls(f"Not run. {reason}", ran=False, **shown)

    @property
    def status(self) -> str:
        """The verdict, which is never a pass."""
        if not self.ran:
            return "Not run"
        if self.concerns:
            return "Concern"
        return "Little power" if self.weak else "No concern" if self.judged else "Described"

    @property
    def in_words(self) -> str:
        """The result, and where a test that found nothing had little power, what it could miss."""
        if self.status == "Little power":
            return f"{self.result} The test has little power. {self.blind_spot}"
        return self.result


def tables_of(summary: Summary) -> list[Table]:
    """Give a summary's tables without its design, which a report shows once. Each has a title."""
    tables = [table for table in summary.tables if not isinstance(table, Facts)]
    for table in tables:
        table.title = table.title or "Estimates by horizon"
    return tables


def number(value: float) -> str:
    """Write about three digits."""
    return f"{value:,.0f}" if 100 <= abs(value) < 1e12 else f"{value:.3g}"


def with_interval(row: pd.Series) -> str:
    """Write an estimate with its interval."""
    estimate, low, high = (number(row[name]) for name in ("estimate", "ci_lower", "ci_upper"))
    return f"{estimate} (95% interval {low} to {high})"


def p_value(value: float) -> str:
    """Write a p-value for a sentence. A test that lacks one did not run."""
    if pd.isna(value):
        raise DataError("The test has no p-value on these data.")
    return "p < 0.001" if value < 0.001 else f"p = {value:.3f}"


def horizons(taus: Sequence[int]) -> str:
    """Name some horizons."""
    if len(taus) > 2 and taus[-1] - taus[0] == len(taus) - 1:
        return f"horizons {taus[0]} to {taus[-1]}"
    *others, last = map(str, taus)
    return f"horizons {', '.join(others)} and {last}" if others else f"horizon {last}"

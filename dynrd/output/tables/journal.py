"""The table of several fits side by side, as in a journal."""

import numbers
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from dynrd.core import validate
from dynrd.core.diagnostic import Diagnostic, merge_by_code
from dynrd.core.exceptions import DataError
from dynrd.core.records import SummaryText
from dynrd.core.wording import event_times, quote
from dynrd.output.tables.cells import (
    Cell,
    EventTime,
    EventTimes,
    Name,
    joined,
    phrase,
    range_of,
    significant,
    whole,
)
from dynrd.output.tables.formats import Summary, Table
from dynrd.output.tables.style import NumberFormat, Renaming, TableStyle, for_each_column, two_rows

_BLANK = ("", "")


@dataclass(frozen=True)
class Column:
    """One fit, limited to the event times that the table shows.

    `average` is its average effect over the event times `averaged`. `inside` and `widths` hold its
    effective observations and its bandwidths at each event time. `footer` holds the cells of any
    further rows, by their labels.
    """

    heading: Name
    outcome: str
    frame: pd.DataFrame
    average: pd.Series | None
    averaged: tuple[int, ...]
    votes: int
    inside: Sequence[float]
    widths: Sequence[float]
    untreated_mean: float | None
    text: SummaryText
    footer: Mapping[str, Cell] = field(default_factory=dict)

    @property
    def references(self) -> tuple[int, ...]:
        """The event times whose effect is zero by construction."""
        return self.text.description.references


@dataclass(frozen=True)
class Options:
    """The user's options for a side-by-side table, as `Comparison.summary` describes them."""

    digits: Any = None
    stars: Any = False
    labels: Any = None
    statistic: Any = "se"
    rows: Any = None


def table(
    columns: Sequence[Column],
    horizons: Sequence[int],
    options: Options,
    diagnostics: Sequence[Diagnostic],
) -> Summary:
    """Return the table of `columns`, with a pair of rows for each of `horizons`.

    `diagnostics` concern the table as a whole, and come before those of its columns.
    """
    names = [column.heading for column in columns]
    styles = [
        TableStyle(digits, options.stars, statistic=options.statistic)
        for digits in for_each_column("digits", options.digits, names)
    ]
    styled = list(zip(columns, styles, strict=True))
    rows: list[list[Cell]] = []
    for tau in horizons:
        rows += two_rows(EventTime(tau), [_estimate_at(tau, *each) for each in styled])
    footer = _footer(styled)
    outcomes: list[Cell] = ["Outcome", *(Name(column.outcome) for column in columns)]
    by_column = _notes_by_column(columns)

    known = [*names, *outcomes, *(row[0] for row in (*rows, *footer)), *by_column]
    if isinstance(options.labels, list | tuple):
        labels = Renaming(None, known)
        headings: list[Cell] = [
            Name(str(label)) for label in for_each_column("labels", options.labels, names)
        ]
    else:
        labels = Renaming(options.labels, known)
        headings = list(map(labels.apply, names))

    if any(
        column.heading.text != column.outcome and str(heading) != str(labels.apply(outcome))
        for column, heading, outcome in zip(columns, headings, outcomes[1:], strict=True)
    ):
        footer.append(outcomes)
    rows = [list(map(labels.apply, row)) for row in rows]
    footer = [list(map(labels.apply, row)) for row in footer if any(map(str, row[1:]))]
    footer += user_rows(options.rows, names)
    periods = {column.text.description.period for column in columns}
    period = periods.pop() if len(periods) == 1 else "period"
    laid_out = Table(["", *headings], rows, "Effects by event time", footer, period)

    notes: list[Cell] = [_general_note(columns, styles[0])]
    for note, positions in by_column.items():
        note = labels.apply(note)
        if len(positions) < len(columns):
            note = phrase(joined(headings[i] for i in positions), ": ", note)
        notes.append(note)
    by_heading: dict[str, list[Diagnostic]] = {}
    for heading, column in zip(headings, columns, strict=True):
        by_heading.setdefault(str(heading), []).extend(
            each for each in column.text.diagnostics if each not in diagnostics
        )
    return Summary([laid_out], notes, [*diagnostics, *merge_by_code(by_heading, "every column")])


def user_rows(rows: Any, columns: Sequence[Name]) -> list[list[Cell]]:
    """Return the user's own `rows`, such as ``{"State effects": ["No", "Yes"]}``, as cells."""
    if not isinstance(rows, Mapping | None):
        raise DataError(
            f'rows must be a dict such as {{"State effects": ["No", "Yes"]}}, not {quote(rows)}.'
        )
    found: list[list[Cell]] = []
    for label, given in (rows or {}).items():
        if isinstance(given, pd.Series):
            given = given.to_dict()
        values = for_each_column(f"rows[{quote(label)}]", given, columns)
        found.append([Name(str(label)), *map(_user_cell, values)])
    return found


def _user_cell(value: Any) -> Cell:
    """Return a whole number in full, another to four digits, and anything else as text."""
    if not pd.api.types.is_scalar(value):
        raise DataError(f"Each of rows must be a list of text or numbers, not {quote(value)}.")
    if pd.isna(value):
        return ""
    if not validate.is_number(value):
        return Name(str(value))
    if isinstance(value, numbers.Integral):
        return whole(int(value))
    return significant(float(value), 4)


def _number_format(column: Column, style: TableStyle) -> NumberFormat:
    return style.numbers(column.frame["estimate"], column.frame["se"])


def _estimate_at(tau: int, column: Column, style: TableStyle) -> tuple[Cell, Cell]:
    if tau in column.frame.index:
        return style.estimate(column.frame.loc[tau], _number_format(column, style))
    return ("ref.", "") if tau in column.references else _BLANK


def _footer(styled: Sequence[tuple[Column, TableStyle]]) -> list[list[Cell]]:
    """Return the rows under the event times, including any that are empty."""
    averages = []
    counts: dict[str, list[Cell]] = {}
    for column, style in styled:
        show = _number_format(column, style)
        averages.append(_BLANK if column.average is None else style.estimate(column.average, show))
        cells: dict[str, Cell] = {
            **column.footer,
            "Votes": whole(column.votes),
            "Effective observations": range_of(list(map(whole, column.inside))),
            "Bandwidth": range_of(list(map(significant, column.widths))),
            "Untreated mean": "" if column.untreated_mean is None else show(column.untreated_mean),
        }
        for label, cell in cells.items():
            counts.setdefault(label, [label]).append(cell)
    return [*two_rows("Average effect", averages), *counts.values()]


def _general_note(columns: Sequence[Column], style: TableStyle) -> str:
    """Return the note that explains the table's cells and rows."""
    sentences = [style.statistic_note, *style.legend]
    longest = max(len(column.frame) for column in columns)
    if any(len(column.frame) + len(column.references) < longest for column in columns):
        sentences.append("A blank cell is an event time that the fit does not estimate.")
    has_bandwidths = any(column.widths for column in columns)
    if has_bandwidths:
        sentences.append(
            "Votes are those used at any event time. Bandwidths and effective observations (the "
            "votes inside the bandwidth) are ranges over the event times."
        )
    if any(column.untreated_mean is not None for column in columns):
        near = ", near the cutoff," if has_bandwidths else ""
        sentences.append(
            f"The untreated mean is the outcome on the untreated side{near} in the vote's period."
        )
    return " ".join(sentences)


def _notes_by_column(columns: Sequence[Column]) -> dict[Cell, list[int]]:
    """Return each note about a fit once, with the positions of the columns that it is true of."""
    writers: list[Callable[[Column], Sequence[Cell]]]
    writers = [_averaged, _references, _method, _adjustments, _inference]
    positions: dict[Cell, list[int]] = {}
    for write in writers:
        for i, column in enumerate(columns):
            for note in write(column):
                positions.setdefault(note, []).append(i)
    return positions


def notes_on_fit(column: Column) -> list[Cell]:
    """Return the notes that name a fit's estimator, its controls and its standard errors."""
    return [*_method(column), *_adjustments(column), *_inference(column)]


def _averaged(column: Column) -> list[Cell]:
    n_after = int((column.frame.index >= 0).sum())
    if not n_after:
        return []
    if not column.averaged:
        return ["There is no average, because the fits have no event time from 0 on in common."]
    return [phrase("The average is over ", EventTimes(column.averaged), ".")]


def _references(column: Column) -> list[Cell]:
    if not column.references:
        return []
    return [f"The estimate at {event_times(column.references)} is zero by construction."]


def _method(column: Column) -> list[Cell]:
    return [f"{column.text.title}{', with robust bias correction' if column.widths else ''}."]


def _adjustments(column: Column) -> list[Cell]:
    """Return the notes that name a fit's covariates, time effects and weights."""
    fit = column.text.description
    # Outcomes that each have their own lag as a covariate then share one note.
    own_lags = (f"lag({column.outcome})", "own_lag()")
    controls: list[Cell] = [
        "the lagged outcome" if term in own_lags else Name(term) for term in fit.covariates
    ]
    if fit.time_effects:
        controls.append("time effects")
    if fit.other_passes:
        controls.append("the other questions on the ballot")
    notes: list[Cell] = []
    if controls:
        notes.append(phrase("The estimates control for ", joined(controls, last=" and "), "."))
    if fit.weights:
        notes.append(phrase("The weights are ", Name(fit.weights), "."))
    return notes


def _inference(column: Column) -> list[Cell]:
    """Return the note that names a fit's kind of standard errors, and its tests' distribution."""
    cov_type = column.text.cov_type
    kind = {"nn": "from nearest neighbors", "cluster": "clustered"}.get(cov_type, cov_type)
    parts: list[Cell] = [f"Standard errors are {kind}"]
    if column.text.description.clusters:
        parts += [" by ", Name(column.text.description.clusters)]
    if "df" in column.frame:
        parts.append(", and tests use Student's t with Satterthwaite degrees of freedom")
    return [phrase(*parts, ".")]

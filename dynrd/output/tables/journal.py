"""The table of several fits side by side, with standard errors in parentheses, as in a journal."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from dynrd.core import validate
from dynrd.core.diagnostic import Diagnostic, merge_by_code
from dynrd.core.exceptions import DataError
from dynrd.core.records import SummaryText
from dynrd.core.wording import (
    count,
    event_times,
    listed,
    nearest,
    quote,
    some,
    span,
    tau_name,
    tau_names,
)
from dynrd.output.figures.plots import AxisNames
from dynrd.output.tables.formats import Summary, Table
from dynrd.output.tables.style import NumberFormat, TableStyle, renamed

_AVERAGE, _OUTCOME = "Average effect", "Outcome"
_COUNTS = ("Votes", "Effective observations", "Bandwidth", "Untreated mean")
_FORMER_NAMES = {"Votes in bandwidth": "Effective observations"}  # Still valid keys of `labels`.


@dataclass(frozen=True)
class Column:
    """One fit, limited to the event times that the table shows.

    `label` is the fit's key in the comparison, and `heading` its default column heading. `inside`
    and `widths` hold its effective observations and its bandwidths at those event times.
    `footer` holds the cells of any further rows, by their labels.
    """

    label: Any
    heading: str
    names: AxisNames
    frame: pd.DataFrame
    average: pd.Series | None
    votes: int
    inside: Sequence[float]
    widths: Sequence[float]
    untreated_mean: float | None
    text: SummaryText
    footer: Mapping[str, str] = field(default_factory=dict)


def table(
    columns: Sequence[Column],
    horizons: Sequence[int],
    digits: Any,
    stars: Any,
    labels: Any,
    diagnostics: Sequence[Diagnostic],
) -> Summary:
    """Return the table of `columns`, formatted with the user's `digits`, `stars` and `labels`.

    `diagnostics` concern the table as a whole, and come before those of its columns.
    """
    styles = [TableStyle(own, stars) for own in _read_digits(digits, columns)]
    headings, names = _read_labels(labels, columns, horizons)
    rows: list[Sequence[str]] = []
    for tau in horizons:
        estimates = [_estimate_at(c, tau, style) for c, style in zip(columns, styles, strict=True)]
        rows += zip((names[tau_name(tau)], ""), *estimates, strict=True)
    footer = _footer(columns, headings, names, styles)
    times = {column.names.time for column in columns}
    laid_out = Table(
        ["", *headings],
        rows,
        "Effects by event time",
        footer,
        times.pop() if len(times) == 1 else "",
    )
    by_heading: dict[str, list[Diagnostic]] = {}
    for heading, column in zip(headings, columns, strict=True):
        by_heading.setdefault(heading, []).extend(column.text.diagnostics)
    notes = _notes(columns, headings, styles[0].legend)
    return Summary([laid_out], notes, [*diagnostics, *merge_by_code(by_heading, "every column")])


def _number_format(column: Column, style: TableStyle) -> NumberFormat:
    return style.numbers(column.frame["estimate"], column.frame["se"])


def _estimate(column: Column, row: pd.Series | None, style: TableStyle) -> list[str]:
    """Return two cells: an estimate with its stars, and its standard error."""
    if row is None:
        return ["", ""]
    show = _number_format(column, style)
    return [show(row["estimate"]) + style.stars(row["pvalue"]), f"({show(row['se'])})"]


def _estimate_at(column: Column, tau: int, style: TableStyle) -> list[str]:
    if tau in column.names.references:
        return ["ref.", ""]
    return _estimate(column, column.frame.loc[tau] if tau in column.frame.index else None, style)


def _footer(
    columns: Sequence[Column],
    headings: Sequence[str],
    names: Mapping[Any, str],
    styles: Sequence[TableStyle],
) -> list[Sequence[str]]:
    """Return the rows under the event times, leaving out any that would be empty or redundant."""
    styled = list(zip(columns, styles, strict=True))
    averages = [_estimate(column, column.average, style) for column, style in styled]
    rows: list[Sequence[str]] = list(zip((names[_AVERAGE], ""), *averages, strict=True))
    rows += [[names[row], *(column.footer[row] for column in columns)] for row in columns[0].footer]
    counts = [
        [
            str(column.votes),
            span(column.inside, str),
            span(column.widths),
            _number_format(column, style)(
                np.nan if column.untreated_mean is None else column.untreated_mean
            ),
        ]
        for column, style in styled
    ]
    rows += zip([names[name] for name in _COUNTS], *counts, strict=True)
    outcomes = [names[column.names.outcome] for column in columns]
    if any(
        heading != outcome and column.heading != column.names.outcome
        for column, heading, outcome in zip(columns, headings, outcomes, strict=True)
    ):
        rows.append([names[_OUTCOME], *outcomes])
    return [row for row in rows if any(row[1:])]


def _read_digits(digits: Any, columns: Sequence[Column]) -> list[Any]:
    """Return each column's number of decimals, from one for all, a list, or a dict by fit."""
    fits = [column.label for column in columns]
    if isinstance(digits, Mapping):
        if unknown := [key for key in digits if key not in fits]:
            raise DataError(
                f"digits names {quote(unknown[0])}, which is not a column of the table."
                f"{nearest(unknown[0], fits)}"
            )
        return [digits.get(fit) for fit in fits]
    if isinstance(digits, list | tuple):
        _require_one_for_each("digits", digits, columns)
        return list(digits)
    return [digits] * len(columns)


def _require_one_for_each(option: str, values: Sequence[Any], columns: Sequence[Column]) -> None:
    if len(values) != len(columns):
        raise DataError(
            f"{option} has {len(values)} entries for {count(len(columns), 'column')} "
            f"({some([quote(column.label) for column in columns])}). Give one for each, or a dict."
        )


def _read_labels(
    labels: Any, columns: Sequence[Column], horizons: Sequence[int]
) -> tuple[list[str], dict[Any, str]]:
    """Return the column headings, and a mapping from every other name to its printed label."""
    fits = [column.label for column in columns]
    if isinstance(labels, list | tuple):
        _require_one_for_each("labels", labels, columns)
        return list(map(str, labels)), _read_labels(None, columns, horizons)[1]
    if isinstance(labels, Mapping):
        labels = {_FORMER_NAMES.get(key, key): label for key, label in labels.items()}
        taus = _event_time_keys(labels, fits, horizons)
        labels = {tau_name(int(k)) if k in taus else k: v for k, v in labels.items()}
    outcomes = [column.names.outcome for column in columns]
    names = renamed(
        labels,
        [
            *fits,
            *outcomes,
            *map(tau_name, horizons),
            _AVERAGE,
            *_COUNTS,
            _OUTCOME,
            *columns[0].footer,
        ],
    )
    return [names[c.label] if c.label in (labels or ()) else c.heading for c in columns], names


def _event_time_keys(
    labels: Mapping[Any, str], fits: Sequence[Any], horizons: Sequence[int]
) -> set[Any]:
    """Return the keys of `labels` that are event times, and not the numeric names of fits.

    If all the numeric keys can be event times, and some cannot name a fit, all are event times.
    """
    numbers = {key for key in labels if validate.is_number(key) and key == int(key)}
    others = numbers - set(filter(validate.is_number, fits))
    return numbers if others and numbers <= set(horizons) else others


def _notes(columns: Sequence[Column], headings: Sequence[str], legend: Sequence[str]) -> list[str]:
    """Return the notes under the table."""

    def once(texts: Callable[[Column], Sequence[str]]) -> list[str]:
        """Return each text once, after the headings of its columns unless all have it."""
        headings_of: dict[str, list[str]] = {}
        for heading, column in zip(headings, columns, strict=True):
            for text in texts(column):
                headings_of.setdefault(text, []).append(heading)
        return [
            text if len(own) == len(columns) else f"{', '.join(own)}: {text}"
            for text, own in headings_of.items()
        ]

    def averaged(column: Column) -> list[str]:
        horizons = [tau for tau in column.frame.index if tau >= 0]
        return [f"The average is over {tau_names(horizons)}."] if horizons else []

    def references(column: Column) -> list[str]:
        zeros = column.names.references
        return [f"The estimate at {event_times(zeros)} is zero by construction."] if zeros else []

    first = ["Standard errors are in parentheses.", *legend]
    if any(
        len(column.frame) + len(column.names.references) < max(len(c.frame) for c in columns)
        for column in columns
    ):
        first.append("A blank cell is an event time that the fit does not estimate.")
    if any(column.widths for column in columns):
        first.append(
            "Votes are those used at any event time. Bandwidths and effective observations (the "
            "votes inside the bandwidth) are ranges over the event times."
        )
    if any(column.untreated_mean is not None for column in columns):
        near = ", near the cutoff," if any(column.widths for column in columns) else ""
        first.append(
            f"The untreated mean is the outcome on the untreated side{near} in the vote's period."
        )
    return [
        " ".join(first),
        *once(averaged),
        *once(references),
        *once(_method),
        *once(_adjustments),
        *once(_inference),
    ]


def _method(column: Column) -> list[str]:
    return [f"{column.text.title}{', with robust bias correction' if column.widths else ''}."]


def _adjustments(column: Column) -> list[str]:
    """Return the notes that name a fit's covariates, time effects and weights."""
    fit = column.text.description
    # Outcomes that each have their own lag as a covariate then share one note.
    own_lags = (f"lag({column.names.outcome})", "own_lag()")
    controls = ["the lagged outcome" if term in own_lags else term for term in fit.covariates]
    if fit.time_effects:
        controls.append("time effects")
    if fit.other_passes:
        controls.append("the other questions on the ballot")
    notes = [f"The estimates control for {listed(controls, len(controls))}."] if controls else []
    if fit.weights:
        notes.append(f"The weights are {fit.weights}.")
    return notes


def _inference(column: Column) -> list[str]:
    """Return the note that names a fit's kind of standard errors, and its tests' distribution."""
    clusters = column.text.description.clusters
    kind = {"nn": "from nearest neighbors", "cluster": "clustered"}.get(
        column.text.cov_type, column.text.cov_type
    )
    note = f"Standard errors are {kind}" + (f" by {clusters}" if clusters else "")
    if "df" in column.frame:
        note += ", and tests use Student's t with Satterthwaite degrees of freedom"
    return [f"{note}."]

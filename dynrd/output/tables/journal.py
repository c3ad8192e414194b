"""The table of several fits side by side, with standard errors in parentheses, as in a journal."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from dynrd.core import validate
from dynrd.core.diagnostic import Diagnostic, merge_by_code
from dynrd.core.exceptions import DataError
from dynrd.core.records import SummaryText
from dynrd.core.wording import span, tau_name, tau_names
from dynrd.output.figures.plots import AxisNames
from dynrd.output.tables.formats import Summary, Table
from dynrd.output.tables.summary import number_format, renamed

_LEVELS = (0.1, 0.05, 0.01)
_AVERAGE, _OUTCOME = "Average effect", "Outcome"
_COUNTS = ("Votes", "Effective observations", "Bandwidth", "Untreated mean")
_FORMER_NAMES = {"Votes in bandwidth": "Effective observations"}  # Still valid keys of `labels`.


@dataclass(frozen=True)
class Column:
    """One fit, limited to the event times that the table shows.

    `label` is the fit's key in the comparison, and `heading` its default column heading. `inside`
    and `widths` hold its effective observations and its bandwidths at those event times.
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
    levels, (headings, names) = _read_stars(stars), _read_labels(labels, columns, horizons)
    stubs = [text for tau in horizons for text in (names[tau_name(tau)], "")]
    stubs += [names[_AVERAGE], "", *(names[row] for row in (*_COUNTS, _OUTCOME))]
    cells = [_cells(column, horizons, _format(column, digits), levels, names) for column in columns]
    rows = list(zip(stubs, *cells, strict=True))
    body, average, counts = rows[: 2 * len(horizons)], rows[-7:-5], rows[-5:]
    footer = [*(average if any(average[0][1:]) else ()), *(row for row in counts if any(row[1:]))]
    times = {column.names.time for column in columns}
    laid_out = Table(
        ["", *headings],
        body,
        "Effects by event time",
        footer,
        times.pop() if len(times) == 1 else "",
    )
    by_heading: dict[str, list[Diagnostic]] = {}
    for heading, column in zip(headings, columns, strict=True):
        by_heading.setdefault(heading, []).extend(column.text.diagnostics)
    notes = _notes(columns, headings, levels)
    return Summary([laid_out], notes, [*diagnostics, *merge_by_code(by_heading)])


def _cells(
    column: Column,
    horizons: Sequence[int],
    show: Callable[[float], str],
    levels: Sequence[float],
    names: Mapping[Any, str],
) -> list[str]:
    """Return the text of one column, from the first event time down to the outcome's name."""

    def pair(row: pd.Series | None) -> list[str]:
        if row is None:
            return ["", ""]
        stars = "*" * sum(row["pvalue"] < level for level in levels)
        return [show(row["estimate"]) + stars, f"({show(row['se'])})"]

    cells = []
    for tau in horizons:
        row = column.frame.loc[tau] if tau in column.frame.index else None
        cells += ["ref.", ""] if tau == column.names.reference else pair(row)
    return [
        *cells,
        *pair(column.average),
        str(column.votes),
        span(column.inside, "d"),
        span(column.widths),
        "" if column.untreated_mean is None else show(column.untreated_mean),
        names[column.names.outcome],
    ]


def _format(column: Column, digits: Any) -> Callable[[float], str]:
    if digits is None:
        return number_format(column.frame["estimate"], column.frame["se"])
    spec = f".{validate.whole('digits', digits, 0, 15)}f"
    return lambda value: format(value, spec)


def _read_stars(stars: Any) -> list[float]:
    """Return the significance levels that `stars` asks for, from the one for a single star on."""
    if stars is None or isinstance(stars, bool | np.bool_):
        return list(_LEVELS) if stars else []
    return sorted(
        {validate.number("Each of stars", level, 0, 1) for level in validate.several(stars)},
        reverse=True,
    )


def _read_labels(
    labels: Any, columns: Sequence[Column], horizons: Sequence[int]
) -> tuple[list[str], dict[Any, str]]:
    """Return the column headings, and a mapping from every other name to its printed label."""
    fits = [column.label for column in columns]
    if isinstance(labels, list | tuple):
        if len(labels) != len(fits):
            raise DataError(
                f"labels has {len(labels)} names for {len(fits)} columns. Give one for each."
            )
        return list(map(str, labels)), _read_labels(None, columns, horizons)[1]
    if isinstance(labels, Mapping):
        labels = {_FORMER_NAMES.get(key, key): label for key, label in labels.items()}
        taus = _event_time_keys(labels, fits, horizons)
        labels = {tau_name(int(k)) if k in taus else k: v for k, v in labels.items()}
    outcomes = [column.names.outcome for column in columns]
    names = renamed(
        labels, [*fits, *outcomes, *map(tau_name, horizons), _AVERAGE, *_COUNTS, _OUTCOME]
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


def _notes(
    columns: Sequence[Column], headings: Sequence[str], levels: Sequence[float]
) -> list[str]:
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

    legend = ", ".join(f"{'*' * (i + 1)} p < {level:g}" for i, level in enumerate(levels))
    first = ["Standard errors are in parentheses.", f"{legend}." if legend else ""]
    if any(
        len(column.frame) + (column.names.reference is not None)
        < max(len(c.frame) for c in columns)
        for column in columns
    ):
        first.append("A blank cell is an event time that the fit does not estimate.")
    if any(column.widths for column in columns):
        first.append("Bandwidths and effective observations are ranges over the event times.")
    if any(column.untreated_mean is not None for column in columns):
        first.append(
            "The untreated mean is the outcome in the period of the vote, within any bandwidth."
        )
    return [
        " ".join(filter(None, first)),
        *once(averaged),
        *once(lambda column: [f"{column.text.title}; {column.text.cov_type} standard errors."]),
    ]

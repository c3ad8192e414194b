"""The summary of an effect that varies with some terms."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import pandas as pd

from dynrd.core.records import SummaryText
from dynrd.output.tables.formats import Facts, Summary
from dynrd.output.tables.style import TableStyle
from dynrd.output.tables.summary import estimates_table


class SlopeTable(NamedTuple):
    """The slope on one `term` by event time, or without a term, the effect at the terms' means."""

    term: str | None
    frame: pd.DataFrame
    average: pd.Series | None


class TableOptions(NamedTuple):
    """The arguments of the user's call to ``summary``."""

    alpha: float
    digits: Any
    stars: Any
    labels: Any


def of_slopes(
    text: SummaryText, parts: Sequence[SlopeTable], outcome: str, time: str, options: TableOptions
) -> Summary:
    """Return a summary with one table for each of `parts`."""
    names, labels = {part.term: part.term for part in parts if part.term}, options.labels
    if isinstance(labels, Mapping):  # Terms stand in the titles, which a style does not rename.
        names |= {term: labels[term] for term in names if term in labels}
        labels = {key: label for key, label in labels.items() if key not in names}
    style = TableStyle(options.digits, options.stars, labels)
    tables = [estimates_table(p.frame, p.average, options.alpha, time, style) for p in parts]
    summary = style.summary(
        [Facts(text.facts, text.title), *tables], text.notes, text.diagnostics, outcome
    )
    for table, part in zip(summary.tables[1:], parts, strict=True):
        table.title = f"Slope on {names[part.term]}" if part.term else "Effect at the terms' means"
    return summary

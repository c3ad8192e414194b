"""The summary of a bias-aware fit, and the plot of its intervals against the smoothness bound."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from dynrd.core.records import SummaryText
from dynrd.core.wording import percent, plain_number, tau_name, tau_names
from dynrd.output.figures import canvas
from dynrd.output.figures.canvas import BLUE, RED, Axes, AxisLabels, Figure
from dynrd.output.tables.formats import Facts, Summary, Table
from dynrd.output.tables.style import AVERAGE, TableStyle
from dynrd.output.tables.summary import header_facts

_NUMBERS = ["estimate", "se", "max_bias", "ci_lower", "ci_upper"]


def summary(
    report: SummaryText,
    frame: pd.DataFrame,
    average: pd.Series | None,
    alpha: float,
    time: str,
    style: TableStyle,
    stars: Mapping[str, str],
) -> Summary:
    """Return the summary of a bias-aware fit: its design, intervals and smoothness bounds.

    `stars` has the stars of each row, by its label.
    """
    show = style.numbers(frame[["ci_lower", "ci_upper"]], frame["se"])
    header = ["", "coef", "std err", "max bias", f"[{alpha / 2:.6g}", f"{1 - alpha / 2:.6g}]"]

    def numbers(label: str, row: pd.Series) -> list[str]:
        coef, *others = map(show, row[_NUMBERS])
        return [label, coef + stars[label], *others]

    rows = [
        [
            *numbers(tau_name(tau), row),
            plain_number(row["h"]),
            f"{row['n_untreated'] + row['n_treated']:.0f}",
        ]
        for tau, row in frame.iterrows()
    ]
    footer, notes = [], list(report.notes)
    if average is not None:
        footer = [[*numbers(AVERAGE, average), "", ""]]
        notes.append(f"The average is over {tau_names(frame.index[frame.index >= 0].tolist())}.")
    tables = [
        Facts(header_facts(report), report.title),
        Table([*header, "h", "eff. obs."], rows, footer=footer, time=time),
        _smoothness_table(frame, time),
    ]
    return style.summary(tables, notes, report.diagnostics)


def _smoothness_table(frame: pd.DataFrame, time: str) -> Table:
    """Return the table of smoothness bounds. Event times with the same bounds share a row."""
    bounds = frame[["smoothness_level", "smoothness_growth"]].dropna(axis=1, how="all")
    horizons: dict[tuple[str, ...], list[int]] = {}
    for tau, *row in bounds.itertuples():
        horizons.setdefault(
            tuple("" if np.isnan(m) else plain_number(m, 4) for m in row), []
        ).append(tau)
    header = ["", "of the outcome", "of comparison growth"][: 1 + bounds.shape[1]]
    rows = [[tau_names(own), *texts] for texts, own in horizons.items()]
    return Table(
        header, rows, "Smoothness bounds: the largest second derivative assumed", time=time
    )


def smoothness_plot(
    given: Axes | None, frame: pd.DataFrame, alpha: float, quantity: str, labels: AxisLabels
) -> Figure:
    """Plot one estimate's confidence interval against multiples of the smoothness bound."""
    figure, (ax,) = canvas.panels(given)
    band = ax.fill_between(
        frame.index, frame["ci_lower"], frame["ci_upper"], color=BLUE, alpha=0.25, lw=0
    )
    entries = [
        (ax.plot(frame.index, frame["estimate"], color=BLUE)[0], "Estimate"),
        (band, f"{percent(1 - alpha)} interval"),
        (ax.axvline(1, color=RED, linestyle="--", lw=1.4), "As assumed"),
    ]
    ax.axhline(0, color=canvas.ink(), lw=0.7)
    ax.margins(x=0.01)
    canvas.legend(ax, entries)
    canvas.label(ax, "Multiple of the smoothness bound", quantity)
    canvas.relabel([ax], labels)
    return figure

"""The summary of one fit."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from dynrd.core.records import SummaryText
from dynrd.core.wording import SHOWN, percent
from dynrd.output.tables.cells import (
    Cell,
    EventTime,
    EventTimes,
    Name,
    Number,
    Rows,
    joined,
    phrase,
    significant,
    whole,
)
from dynrd.output.tables.formats import Facts, Summary, Table
from dynrd.output.tables.style import AVERAGE, TableStyle, probability, with_decimals, with_errors


def of_fit(
    text: SummaryText,
    frame: pd.DataFrame,
    average: pd.Series | None,
    alpha: float,
    by_cohort: Sequence[pd.DataFrame],
    sets: pd.DataFrame | None,
    style: TableStyle,
    outcome: str,
) -> Summary:
    """Return the summary of a fit, whose `summary_frame` is `frame`.

    `by_cohort` is empty, or holds the cohort estimates, after their averages over treatment
    histories if the fit has those. `sets` are the Anderson-Rubin confidence sets of a ratio whose
    denominator is weak.
    """
    period = text.description.period
    tables = [
        Facts(header_facts(text), text.title),
        _estimates_table(frame, average, alpha, period, style),
    ]
    notes: list[Cell] = list(text.notes)
    if average is not None:
        notes.append(_note_on_average(frame))
    if "untreated" in frame:
        rates = frame[["untreated", "treated"]]
        rows: Rows = [
            [EventTime(tau), *map(with_decimals(4), row)] for tau, row in rates.iterrows()
        ]
        title = "The rate on each side of the cutoff"
        tables.append(Table(["", *rates], rows, title, period=period))
    if "take_up" in frame:
        tables.append(_take_up_table(frame, period))
    if sets is not None:
        tables.append(_anderson_rubin_table(sets, frame, alpha, period, style))
    titles = ["Each cohort's average over its histories", "Estimates by cohort"]
    for cells, title in zip(by_cohort, titles[len(titles) - len(by_cohort) :], strict=True):
        tables.append(_cohort_table(frame, cells, title, style))
    if by_cohort:
        notes.append("Standard errors are in parentheses. A blank cell could not be estimated.")
    return style.summary(tables, notes, text.diagnostics, outcome)


def of_bias_aware_fit(
    text: SummaryText,
    frame: pd.DataFrame,
    average: pd.Series | None,
    alpha: float,
    style: TableStyle,
    stars: Mapping[int | None, int],
) -> Summary:
    """Return the summary of a bias-aware fit: its design, intervals and smoothness bounds.

    `stars` has the number of stars of each event time, and under None that of the average.
    """
    show = style.numbers(frame[["ci_lower", "ci_upper"]], frame["se"])

    def numbers(row: pd.Series, n_stars: int) -> list[Cell]:
        others = row[["se", "max_bias", "ci_lower", "ci_upper"]]
        return [replace(show(row["estimate"]), stars=n_stars), *map(show, others)]

    rows = []
    for tau, row in frame.iterrows():
        inside = whole(row["n_untreated"] + row["n_treated"])
        rows.append([EventTime(tau), *numbers(row, stars[tau]), significant(row["h"]), inside])
    footer = []
    notes: list[Cell] = list(text.notes)
    if average is not None:
        footer.append([AVERAGE, *numbers(average, stars[None]), "", ""])
        notes.append(_note_on_average(frame))
    header = ["", "coef", "std err", "max bias", *limit_headings(alpha), "h", "eff. obs."]
    tables = [
        Facts(header_facts(text), text.title),
        Table(header, rows, footer=footer, period=text.description.period),
        _smoothness_table(frame, text.description.period),
    ]
    return style.summary(tables, notes, text.diagnostics)


def header_facts(text: SummaryText) -> list[tuple[str, Cell]]:
    """Return the (label, value) lines of a summary's header, without the roles that are unused."""
    fit = text.description
    step = f", step {fit.step}" if fit.step else ""
    facts: list[tuple[str, Cell | None]] = [
        ("Outcome", Name(fit.outcome or "")),
        ("Treatment", Name(fit.treatment or "")),
        ("Running", Name(fit.running or "")),
        ("Unit", fit.unit and _with_count(fit.unit, fit.n_units)),
        ("Time", phrase(Name(fit.time), step)),
        ("Covariates", _first_few(fit.covariates)),
        ("Weights", Name(fit.weights or "")),
        ("On record", fit.covered),
        ("Later passes", fit.later_passes and _with_count(*fit.later_passes)),
        ("Other passes", fit.other_passes and _with_count(*fit.other_passes)),
        ("Other kinds", _first_few(fit.other_kinds)),
        *text.facts,
        ("Group", Name(fit.group or "")),
    ]
    return [(label, value) for label, value in facts if value is not None and str(value)]


class ConfidenceSets(pd.DataFrame):
    """Anderson-Rubin sets, which print in words if any of them is two rays.

    ``lower`` and ``upper`` are then the ends of the range that is ruled out. Printed as they are,
    they would be read as a confidence interval.
    """

    @property
    def _constructor(self) -> type[pd.DataFrame]:
        return ConfidenceSets

    def __reduce__(self) -> tuple[Any, ...]:
        return pd.DataFrame, (pd.DataFrame(self),)

    def __repr__(self) -> str:
        return repr(self._printed())

    def _repr_html_(self) -> str | None:
        return self._printed()._repr_html_()

    def _printed(self) -> pd.DataFrame:
        plain = pd.DataFrame(self)
        if not {"lower", "upper", "shape"} <= set(plain) or "rays" not in set(plain["shape"]):
            return plain
        words = [
            str(set_in_words(shape, significant(lower, 4), significant(upper, 4)))
            for lower, upper, shape in plain[["lower", "upper", "shape"]].to_numpy()
        ]
        return plain.drop(columns=["lower", "upper"]).assign(**{"the effect is": words})


def set_in_words(shape: str, lower: Number, upper: Number) -> Cell:
    """Describe an Anderson-Rubin set in words, so that two rays are not read as an interval."""
    if shape == "interval":
        return phrase(lower, " to ", upper)
    if shape == "rays":
        return phrase("below ", lower, " or above ", upper)
    return "any value"


def _with_count(name: str, n: int) -> Cell:
    return phrase(Name(name), f" ({n:,})")


def _first_few(names: Sequence[str]) -> Cell:
    shown = joined(map(Name, names[:SHOWN]))
    if len(names) > SHOWN:
        return phrase(shown, f" and {len(names) - SHOWN:,} more")
    return shown


def _note_on_average(frame: pd.DataFrame) -> Cell:
    return phrase("The average is over ", EventTimes(tuple(frame.index[frame.index >= 0])), ".")


def limit_headings(alpha: float) -> tuple[str, str]:
    """Return the headings of an interval's limits, such as ``[0.025`` and ``0.975]``."""
    return f"[{alpha / 2:.6g}", f"{1 - alpha / 2:.6g}]"


def _estimates_table(
    frame: pd.DataFrame, average: pd.Series | None, alpha: float, period: str, style: TableStyle
) -> Table:
    """Return the main table, with a row for each event time and the average effect below."""
    show = style.numbers(frame[["ci_lower", "ci_upper"]], frame["se"])
    letter = "t" if "df" in frame else "z"
    lower, upper = limit_headings(alpha)
    columns: dict[str, tuple[str, Callable[[float], Cell]]] = {
        "std err": ("se", show),
        letter: ("z", statistic),
        f"P>|{letter}|": ("pvalue", probability),
        lower: ("ci_lower", show),
        upper: ("ci_upper", show),
        "df": ("df", whole),
        "votes": ("nobs", whole),
        "eff. obs.": ("inside", whole),
    }
    if "n_treated" in frame:
        frame = frame.assign(inside=frame["n_untreated"] + frame["n_treated"])
    columns = {heading: column for heading, column in columns.items() if column[0] in frame}

    def cells(row: pd.Series) -> list[Cell]:
        others = [write(row.get(name, np.nan)) for name, write in columns.values()]
        return [style.starred(show(row["estimate"]), row["pvalue"]), *others]

    rows = [[EventTime(tau), *cells(row)] for tau, row in frame.iterrows()]
    footer = [] if average is None else [[AVERAGE, *cells(average)]]
    return Table(["", "coef", *columns], rows, footer=footer, period=period)


def statistic(value: float) -> Cell:
    """Format a z or t statistic. A huge one comes from a standard error of almost zero."""
    if abs(value) >= 1e4:
        return ">9999" if value > 0 else "<-9999"
    return Number(value, ".2f")


def _take_up_table(frame: pd.DataFrame, period: str) -> Table:
    """Return the first stage of a fuzzy design: take-up on each side, and its jump."""
    rates = frame[["take_up_untreated", "take_up_treated", "take_up", "take_up_se"]]
    rows = []
    for tau, row in rates.iterrows():
        t: Cell = "exact"
        if row["take_up_se"] > 1e-9:
            t = Number(row["take_up"] / row["take_up_se"], ".1f")
        rows.append([EventTime(tau), *map(with_decimals(3), row), t])
    header = ["", "untreated side", "treated side", "jump", "std err", "t"]
    return Table(header, rows, "Take-up at the cutoff", period=period)


def _anderson_rubin_table(
    sets: pd.DataFrame, frame: pd.DataFrame, alpha: float, period: str, style: TableStyle
) -> Table:
    show = style.numbers(frame[["ci_lower", "ci_upper"]], frame["se"])
    rows = [
        [EventTime(row.Index), set_in_words(row.shape, show(row.lower), show(row.upper))]
        for row in sets.itertuples()
    ]
    title = f"{percent(1 - alpha)} Anderson-Rubin sets, which allow for the weak denominator"
    return Table(["", "the effect is"], rows, title, period=period)


def _cohort_table(frame: pd.DataFrame, cells: pd.DataFrame, title: str, style: TableStyle) -> Table:
    """Return a table with a row for each cohort and a column for each event time."""
    show = style.numbers(cells["estimate"], cells["se"])
    rows = []
    for cohort, own in cells.groupby(level="cohort", sort=False):
        own = own.droplevel("cohort").reindex(frame.index)
        rows += with_errors(Name(str(cohort)), own["estimate"], own["se"], show)
    rows += with_errors(AVERAGE, frame["estimate"], frame["se"], show)
    return Table(["cohort", *map(EventTime, frame.index)], rows, f"{title}, at each event time")


def _smoothness_table(frame: pd.DataFrame, period: str) -> Table:
    """Return the table of smoothness bounds. Event times whose bounds print alike share a row."""
    bounds = frame[["smoothness_level", "smoothness_growth"]].dropna(axis=1, how="all")
    horizons: dict[tuple[str, ...], list[int]] = {}
    for tau, *row in bounds.itertuples():
        horizons.setdefault(tuple(f"{bound:.4g}" for bound in row), []).append(tau)
    rows = []
    for taus in horizons.values():
        label: Cell = EventTimes(tuple(taus)) if len(taus) > 1 else EventTime(taus[0])
        rows.append([label, *(significant(bound, 4) for bound in bounds.loc[taus[0]])])
    header = ["", "of the outcome", "of comparison growth"][: 1 + bounds.shape[1]]
    title = "Smoothness bounds: the largest second derivative assumed"
    return Table(header, rows, title, period=period)

"""The summary of one fit."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from dynrd.core.records import SummaryText
from dynrd.core.wording import percent, some, tau_name, tau_names
from dynrd.output.tables.formats import Facts, Summary, Table
from dynrd.output.tables.style import (
    AVERAGE,
    NumberFormat,
    TableStyle,
    probability,
    with_decimals,
    with_errors,
)


def of_fit(
    report: SummaryText,
    frame: pd.DataFrame,
    average: pd.Series | None,
    alpha: float,
    by_cohort: Sequence[pd.DataFrame],
    time: str,
    sets: pd.DataFrame | None,
    style: TableStyle,
    outcome: str,
) -> Summary:
    """Return the summary of a fit, whose `summary_frame` is `frame`.

    `by_cohort` is empty, or holds the cohort estimates, after their averages over treatment
    histories if the fit has those. `sets` are the Anderson-Rubin confidence sets of a ratio whose
    denominator is weak.
    """
    tables = [
        Facts(header_facts(report), report.title),
        estimates_table(frame, average, alpha, time, style),
    ]
    notes = list(report.notes)
    if average is not None:
        notes.append(f"The average is over {tau_names(frame.index[frame.index >= 0].tolist())}.")
    if "untreated" in frame:
        rates = frame[["untreated", "treated"]]
        rows = [[tau_name(tau), *map(with_decimals(4), row)] for tau, row in rates.iterrows()]
        tables.append(Table(["", *rates], rows, "The rate on each side of the cutoff", time=time))
    if "take_up" in frame:
        tables.append(_take_up_table(frame, time))
    if sets is not None:
        tables.append(_anderson_rubin_table(sets, frame, alpha, time, style))
    titles = ["Each cohort's average over its histories", "Estimates by cohort"]
    for cells, title in zip(by_cohort, titles[len(titles) - len(by_cohort) :], strict=True):
        tables.append(_cohort_table(frame, cells, title, style))
    if by_cohort:
        notes.append("Standard errors are in parentheses. A blank cell could not be estimated.")
    return style.summary(tables, notes, report.diagnostics, outcome)


def header_facts(text: SummaryText) -> list[tuple[str, str]]:
    """Return the (label, value) lines of a summary's header, without the roles that are unused."""
    fit = text.description
    facts = [
        ("Outcome", fit.outcome),
        ("Treatment", fit.treatment),
        ("Running", fit.running),
        ("Unit", fit.unit and _with_count(fit.unit, fit.n_units)),
        ("Time", f"{fit.time}, step {fit.step}" if fit.step else fit.time),
        ("Covariates", some(fit.covariates)),
        ("Weights", fit.weights),
        ("On record", fit.covered),
        ("Later passes", fit.later_passes and _with_count(*fit.later_passes)),
        ("Other passes", fit.other_passes and _with_count(*fit.other_passes)),
        ("Other kinds", some(fit.other_kinds)),
        *text.facts,
        ("Group", fit.group),
    ]
    return [(label, value) for label, value in facts if value]


def _with_count(name: str, n: int) -> str:
    return f"{name} ({n:,})"


def estimates_table(
    frame: pd.DataFrame, average: pd.Series | None, alpha: float, time: str, style: TableStyle
) -> Table:
    """Return the main table, with a row for each event time and the average effect below."""
    show = style.numbers(frame[["ci_lower", "ci_upper"]], frame["se"])
    letter = "t" if "df" in frame else "z"
    columns: dict[str, tuple[str, NumberFormat]] = {
        "coef": ("estimate", show),
        "std err": ("se", show),
        letter: ("z", _statistic),
        f"P>|{letter}|": ("pvalue", probability),
        f"[{alpha / 2:.6g}": ("ci_lower", show),
        f"{1 - alpha / 2:.6g}]": ("ci_upper", show),
        "df": ("df", with_decimals(0)),
        "votes": ("nobs", with_decimals(0)),
        "eff. obs.": ("inside", with_decimals(0)),
    }
    if "n_treated" in frame:
        frame = frame.assign(inside=frame["n_untreated"] + frame["n_treated"])
    columns = {heading: column for heading, column in columns.items() if column[0] in frame}

    def cells(row: pd.Series) -> list[str]:
        coef, *others = (write(row.get(name, np.nan)) for name, write in columns.values())
        return [coef + style.stars(row["pvalue"]), *others]

    rows = [[tau_name(tau), *cells(row)] for tau, row in frame.iterrows()]
    footer = [] if average is None else [[AVERAGE, *cells(average)]]
    return Table(["", *columns], rows, footer=footer, time=time)


def _statistic(value: float) -> str:
    """Format a z or t statistic. A huge one comes from a standard error of almost zero."""
    if abs(value) >= 1e4:
        return ">9999" if value > 0 else "<-9999"
    return with_decimals(2)(value)


def _take_up_table(frame: pd.DataFrame, time: str) -> Table:
    """Return the first stage of a fuzzy design: take-up on each side, and its jump."""
    rates = frame[["take_up_untreated", "take_up_treated", "take_up", "take_up_se"]]
    rows = [
        [
            tau_name(tau),
            *map(with_decimals(3), row),
            with_decimals(1)(jump / se) if se > 1e-9 else "exact",
        ]
        for (tau, row), (jump, se) in zip(rates.iterrows(), rates.to_numpy()[:, 2:], strict=True)
    ]
    header = ["", "untreated side", "treated side", "jump", "std err", "t"]
    return Table(header, rows, "Take-up at the cutoff", time=time)


def _anderson_rubin_table(
    sets: pd.DataFrame, frame: pd.DataFrame, alpha: float, time: str, style: TableStyle
) -> Table:
    show = style.numbers(frame[["ci_lower", "ci_upper"]], frame["se"])
    words = {"interval": "{} to {}", "rays": "not {} to {}", "everything": "any value"}
    rows = [
        [tau_name(tau), words[shape].format(show(lower), show(upper))]
        for tau, lower, upper, shape in sets.itertuples()
    ]
    title = f"{percent(1 - alpha)} Anderson-Rubin sets, which allow for the weak denominator"
    return Table(["", "the effect is"], rows, title, time=time)


def _cohort_table(frame: pd.DataFrame, cells: pd.DataFrame, title: str, style: TableStyle) -> Table:
    """Return a table with a row for each cohort and a column for each event time."""
    show = style.numbers(cells["estimate"], cells["se"])
    rows = []
    for cohort, own in cells.groupby(level="cohort", sort=False):
        own = own.droplevel("cohort").reindex(frame.index)
        rows += with_errors(str(cohort), own["estimate"], own["se"], show)
    rows += with_errors(AVERAGE, frame["estimate"], frame["se"], show)
    return Table(["cohort", *map(tau_name, frame.index)], rows, f"{title}, at each event time")

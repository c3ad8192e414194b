"""The summary of one fit, and the number formats that all summaries share."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from dynrd.core.exceptions import DataError
from dynrd.core.records import SummaryText
from dynrd.core.wording import nearest, percent, quote, tau_name, tau_names
from dynrd.output.tables.formats import Facts, Summary, Table

AVERAGE = "Average"


def number_format(
    estimates: ArrayLike, errors: ArrayLike, least: int | None = None
) -> Callable[[float], str]:
    """Return a function that formats all the numbers of a table with the same decimals.

    There are enough decimals to give the median standard error three significant digits, and no
    fewer than `least`. Very large or very small numbers are written with an exponent.
    """
    errors = np.asarray(errors, dtype=float)
    typical = np.median(errors[errors > 0]) if (errors > 0).any() else 1.0
    largest = np.fmax.reduce(np.abs(np.append(estimates, errors)), initial=0)
    least = (2 if typical >= 10 else 4) if least is None else least
    decimals = max(2 - math.floor(math.log10(typical)), least)
    spec = ".2e" if decimals > 6 or largest >= 10.0 ** (8 - decimals) else f".{decimals}f"
    return lambda value: "" if np.isnan(value) else format(value, spec)


def with_errors(
    label: str, estimates: Iterable[float], errors: Iterable[float], show: Callable[[float], str]
) -> list[list[str]]:
    """Return a row of estimates, and a second row with their standard errors in parentheses."""
    return [
        [label, *map(show, estimates)],
        ["", *(f"({text})" if text else "" for text in map(show, errors))],
    ]


def probability(pvalue: float) -> str:
    """Format a p-value with three decimals."""
    return "" if np.isnan(pvalue) else f"{pvalue:.3f}"


def renamed(labels: Mapping[Any, str] | None, names: Iterable[Any]) -> dict[Any, str]:
    """Map each of `names` to the label that the user gave it in `labels`, or else to itself."""
    found = {name: str(name) for name in names}
    if not isinstance(labels, Mapping | None):
        raise DataError(f"labels must be a dict of new names, not {quote(labels)}.")
    for name, label in (labels or {}).items():
        if name not in found:
            raise DataError(
                f"labels renames {quote(name)}, which is not in the table.{nearest(name, found)}"
            )
        found[name] = str(label)
    return found


def of_fit(
    report: SummaryText,
    frame: pd.DataFrame,
    average: pd.Series | None,
    alpha: float,
    by_cohort: Sequence[pd.DataFrame],
    time: str,
    sets: pd.DataFrame | None,
) -> Summary:
    """Return the summary of a fit, whose `summary_frame` is `frame`.

    `by_cohort` is empty, or holds the cohort estimates, after their averages over treatment
    histories if the fit has those. `sets` are the Anderson-Rubin confidence sets of a ratio whose
    denominator is weak.
    """
    tables = [Facts(report.facts, report.title), _estimates_table(frame, average, alpha, time)]
    notes = list(report.notes)
    if average is not None:
        notes.append(f"The average is over {tau_names(frame.index[frame.index >= 0].tolist())}.")
    if "untreated" in frame:
        rates = frame[["untreated", "treated"]]
        rows = [[tau_name(tau), *map("{:.4f}".format, row)] for tau, row in rates.iterrows()]
        tables.append(Table(["", *rates], rows, "The rate on each side of the cutoff", time=time))
    if "take_up" in frame:
        tables.append(_take_up_table(frame, time))
    if sets is not None:
        tables.append(_anderson_rubin_table(sets, frame, alpha, time))
    titles = ["Each cohort's average over its histories", "Estimates by cohort"]
    for cells, title in zip(by_cohort, titles[len(titles) - len(by_cohort) :], strict=True):
        tables.append(_cohort_table(frame, cells, title))
    if by_cohort:
        notes.append("Standard errors are in parentheses. A blank cell could not be estimated.")
    return Summary(tables, notes, report.diagnostics)


def _estimates_table(
    frame: pd.DataFrame, average: pd.Series | None, alpha: float, time: str
) -> Table:
    """Return the main table, with a row for each event time and the average effect below."""
    show = number_format(frame[["ci_lower", "ci_upper"]], frame["se"])
    letter = "t" if "df" in frame else "z"
    columns: dict[str, tuple[str, Callable[[float], str]]] = {
        "coef": ("estimate", show),
        "std err": ("se", show),
        letter: ("z", lambda z: "" if np.isnan(z) else f"{z:.2f}" if abs(z) < 1e4 else f"{z:.0e}"),
        f"P>|{letter}|": ("pvalue", probability),
        f"[{alpha / 2:.6g}": ("ci_lower", show),
        f"{1 - alpha / 2:.6g}]": ("ci_upper", show),
        "df": ("df", "{:.0f}".format),
        "votes": ("nobs", "{:.0f}".format),
        "eff. obs.": ("inside", "{:.0f}".format),
    }
    if "n_treated" in frame:
        frame = frame.assign(inside=frame["n_untreated"] + frame["n_treated"])
    columns = {heading: column for heading, column in columns.items() if column[0] in frame}

    def cells(row: pd.Series) -> list[str]:
        return [write(row[name]) if name in row else "" for name, write in columns.values()]

    rows = [[tau_name(tau), *cells(row)] for tau, row in frame.iterrows()]
    footer = [] if average is None else [[AVERAGE, *cells(average)]]
    return Table(["", *columns], rows, footer=footer, time=time)


def _take_up_table(frame: pd.DataFrame, time: str) -> Table:
    """Return the first stage of a fuzzy design: take-up on each side, and its jump."""
    rates = frame[["take_up_untreated", "take_up_treated", "take_up", "take_up_se"]]
    rows = [
        [
            tau_name(tau),
            *(f"{round(value, 3) + 0:.3f}" for value in row),
            f"{jump / se:.1f}" if se > 1e-9 else "exact",
        ]
        for (tau, row), (jump, se) in zip(rates.iterrows(), rates.to_numpy()[:, 2:], strict=True)
    ]
    header = ["", "untreated side", "treated side", "jump", "std err", "t"]
    return Table(header, rows, "Take-up at the cutoff", time=time)


def _anderson_rubin_table(
    sets: pd.DataFrame, frame: pd.DataFrame, alpha: float, time: str
) -> Table:
    show = number_format(frame[["ci_lower", "ci_upper"]], frame["se"])
    words = {"interval": "{} to {}", "rays": "not {} to {}", "everything": "any value"}
    rows = [
        [tau_name(tau), words[shape].format(show(lower), show(upper))]
        for tau, lower, upper, shape in sets.itertuples()
    ]
    title = f"{percent(1 - alpha)} Anderson-Rubin sets, which allow for the weak denominator"
    return Table(["", "the effect is"], rows, title, time=time)


def _cohort_table(frame: pd.DataFrame, cells: pd.DataFrame, title: str) -> Table:
    """Return a table with a row for each cohort and a column for each event time."""
    show = number_format(cells["estimate"], cells["se"])
    rows = []
    for cohort, own in cells.groupby(level="cohort", sort=False):
        own = own.droplevel("cohort").reindex(frame.index)
        rows += with_errors(str(cohort), own["estimate"], own["se"], show)
    rows += with_errors(AVERAGE, frame["estimate"], frame["se"], show)
    return Table(["cohort", *map(tau_name, frame.index)], rows, f"{title}, at each event time")

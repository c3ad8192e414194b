"""Lay estimates out as the tables of a summary."""

import math
from collections.abc import Callable, Iterable, Sequence

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from dynrd.core.records import Report
from dynrd.core.wording import tau_name
from dynrd.display.tables import Facts, Summary, Table


def number_format(estimates: ArrayLike, errors: ArrayLike) -> Callable[[float], str]:
    """Choose one format, which gives a typical standard error at least three digits."""
    errors = np.asarray(errors, dtype=float)
    typical = np.median(errors[errors > 0]) if (errors > 0).any() else 1.0
    largest = np.fmax.reduce(np.abs(np.append(estimates, errors)), initial=0)
    decimals = max(2 - math.floor(math.log10(typical)), 2 if typical >= 10 else 4)
    spec = ".2e" if decimals > 6 or largest >= 10.0 ** (8 - decimals) else f".{decimals}f"
    return lambda value: "" if np.isnan(value) else format(value, spec)


def with_errors(
    label: str, estimates: Iterable[float], errors: Iterable[float], show: Callable[[float], str]
) -> list[list[str]]:
    """Give a row of estimates, and beneath it their standard errors in parentheses."""
    return [
        [label, *map(show, estimates)],
        ["", *(f"({text})" if text else "" for text in map(show, errors))],
    ]


def warnings_as_notes(cautions: Sequence[str]) -> list[str]:
    """Mark the sentences of a warning, for the foot of a summary."""
    return [f"Warning: {caution}" for caution in cautions]


def of_fit(
    report: Report, frame: pd.DataFrame, alpha: float, cells: pd.DataFrame | None
) -> Summary:
    """Summarize a fit from its summary frame, and from its cells if they are wanted."""
    tables = [Facts(report.facts, report.title), _estimates(frame, alpha)]
    notes = list(report.notes)
    if cells is not None:
        tables.append(_cohorts(frame, cells))
        notes.append("Standard errors are in parentheses. A blank cell could not be estimated.")
    return Summary(tables, [*notes, *warnings_as_notes(report.cautions)])


def _estimates(frame: pd.DataFrame, alpha: float) -> Table:
    show = number_format(frame[["ci_lower", "ci_upper"]], frame["se"])
    columns = {
        "coef": map(show, frame["estimate"]),
        "std err": map(show, frame["se"]),
        "z": (f"{z:.2f}" if abs(z) < 1e4 else f"{z:.0e}" for z in frame["z"]),
        "P>|z|": map("{:.3f}".format, frame["pvalue"]),
        f"[{alpha / 2:.6g}": map(show, frame["ci_lower"]),
        f"{1 - alpha / 2:.6g}]": map(show, frame["ci_upper"]),
        "votes": map(str, frame["nobs"]),
    }
    if "n_treated" in frame:
        columns["in h"] = map(str, frame["n_untreated"] + frame["n_treated"])
    return Table(
        ["", *columns], list(zip(map(tau_name, frame.index), *columns.values(), strict=True))
    )


def _cohorts(frame: pd.DataFrame, cells: pd.DataFrame) -> Table:
    show = number_format(cells["estimate"], cells["se"])
    rows = []
    for cohort, own in cells.groupby(level="cohort", sort=False):
        own = own.droplevel("cohort").reindex(frame.index)
        rows += with_errors(str(cohort), own["estimate"], own["se"], show)
    rows += with_errors("Average", frame["estimate"], frame["se"], show)
    return Table(["cohort", *map(tau_name, frame.index)], rows, "Estimates by cohort")

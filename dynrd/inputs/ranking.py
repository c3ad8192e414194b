"""Read a list of votes, and choose the one that stands for each unit and period."""

import calendar
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from dynrd.core import checks
from dynrd.core.arrays import Bools, Floats, Ints
from dynrd.core.exceptions import DataError
from dynrd.core.wording import count
from dynrd.inputs.flags import UNKNOWN, read_flags
from dynrd.inputs.margins import FUZZY, best_split, compare_sides, read_cutoff, subtract_cutoff
from dynrd.inputs.numbers import (
    as_text,
    distinct,
    is_numeric,
    read_numbers,
    refuse_infinite,
    spread,
)
from dynrd.inputs.periods import read_times
from dynrd.inputs.source import Source, offenders

_RULES = {">=": np.greater_equal, ">": np.greater, "<=": np.less_equal, "<": np.less}
_MONTHS = {
    name.lower(): number
    for names in (calendar.month_name, calendar.month_abbr)
    for number, name in enumerate(names)
    if name
} | {"sept": 9}


class Ballots:
    """The list of votes, read far enough to rank them.

    `doubt` says why the ranking of a period's votes may be wrong, if it may.
    """

    def __init__(
        self,
        votes: Source,
        keys: Sequence[Hashable],
        running: Hashable,
        cutoff: Any,
        treatment: Hashable | None,
        passes: str | None,
    ) -> None:
        self._votes, self.cautions, self.doubt = votes, list[str](), ""
        self._columns = {name: votes.column(name) for name in votes.names if name not in keys}
        column = votes.column(running, "running=")
        values = read_numbers(column)
        refuse_infinite(column, values)
        thresholds, _ = read_cutoff(votes, cutoff, np.arange(len(votes)))
        self._columns[running] = pd.Series(values)
        self._treatment = "treated" if treatment is None else treatment
        self._roles = [running, self._treatment]
        if isinstance(cutoff, str):
            self._columns[cutoff] = pd.Series(thresholds)
            self._roles.append(cutoff)
        margin = subtract_cutoff(values, thresholds)
        if treatment is None:
            self.passed, above = self._apply_rule(margin, passes)
        elif passes is not None:
            raise DataError("treatment= already says which votes passed. Leave out passes=.")
        else:
            self.passed = read_flags(votes.column(treatment, "treatment="))
            above = self._passes_above(margin)
        self._lead = margin if above else -margin

    def _apply_rule(self, margin: Floats, passes: str | None) -> tuple[Ints, bool]:
        rule = ">=" if passes is None else checks.choice("passes", passes, _RULES)
        if "treated" in self._columns:
            raise DataError(
                'votes has a column "treated". Rename it, or pass treatment="treated"'
                f"{'' if passes is None else ' in place of passes='}."
            )
        passed, unknown = _RULES[rule](margin, 0), np.isnan(margin)
        if len(np.unique(passed[~unknown])) < 2:
            raise DataError(
                "Every vote is on one side of the cutoff, so all would pass or all would fail. "
                "Pass cutoff= on the scale of the running variable."
            )
        if passes is None and (ties := int((margin == 0).sum())):
            self.cautions.append(
                f"Counted {count(ties, 'vote')} exactly at the cutoff as passed. Pass passes='>=' "
                "to confirm that, passes='>' if ties fail, or a treatment= column."
            )
        self._columns["treated"] = pd.Series(np.where(unknown, np.nan, passed))
        return np.where(unknown, UNKNOWN, passed), rule.startswith(">")

    def _passes_above(self, margin: Floats) -> bool:
        """Find the passing side from the results alone, so that a wrong cutoff cannot turn it."""
        known = (self.passed != UNKNOWN) & ~np.isnan(margin)
        margin, passed = margin[known], self.passed[known] == 1
        if passed.all() or not passed.any():
            self.doubt = "every vote has the same result, so only cutoff= shows which side passes"
            return compare_sides(margin, passed).treated_above
        if (n_wrong := best_split(margin, passed).n_wrong) > FUZZY * len(margin):
            self.doubt = (
                f"no one cutoff separates passes from failures ({n_wrong:,} would be on the wrong "
                "side). If thresholds differ by vote, name their column in cutoff="
            )
        ranks = pd.Series(margin).rank().to_numpy()
        return bool(ranks[passed].mean() >= ranks[~passed].mean())

    def refuse_collisions(self, outcomes: Source, added: Sequence[str]) -> None:
        """Refuse a name that would stand for two different columns that the model needs."""
        for source, names in ((outcomes, [*self._roles, *added]), (self._votes, added)):
            if taken := [name for name in names if name in source.names]:
                raise DataError(
                    f"{source.title} already has columns that build_panel would fill from the "
                    f"votes. Rename them, or pass {source.title}.drop(columns={taken})."
                )

    def best_first(self) -> Ints:
        """Order votes by passed, unknown, failed; then by lead; then by content, never by row."""
        rank = np.select([self.passed == 1, self.passed == UNKNOWN], [0, 1], 2)
        text = pd.DataFrame(
            {i: c.astype(object).map(repr).array for i, c in enumerate(self._columns.values())}
        )
        content = pd.util.hash_pandas_object(text, index=False).to_numpy()
        return np.lexsort((content, -self._lead, rank))

    def add_up(self, name: Hashable, cell: Ints, together: Bools) -> None:
        """Replace a column by its sum over each cell's passes, among the votes `together`."""
        column = self._votes.column(name, "total=")
        if name in self._roles or name not in self._columns:
            raise DataError(f"total= names {name!r}, which is not an amount to add up. Remove it.")
        amounts = np.where(together & (self.passed == 1), read_numbers(column).astype(float), 0)
        sums = pd.Series(amounts).sort_values()  # So that row order cannot change the rounding.
        totals = np.bincount(cell[sums.index], sums)[cell]
        self._columns[name] = pd.Series(np.where(self.passed == UNKNOWN, np.nan, totals))

    def columns(self, rows: Ints) -> dict[Hashable, Any]:
        """Give each column at `rows`, where -1 is no vote: untreated, and otherwise missing."""
        columns = {name: take(column, rows) for name, column in self._columns.items()}
        if is_numeric(self._columns[self._treatment]):
            passed = np.where(rows < 0, 0, self.passed[rows]).astype(np.int64)
            unknown: Bools = passed == UNKNOWN
            columns[self._treatment] = (
                np.where(unknown, np.nan, passed) if unknown.any() else passed
            )
        return columns


def take(column: pd.Series, rows: Ints) -> Any:
    """Give `column` at `rows`, where -1 is missing."""
    values = column.to_numpy() if isinstance(column.dtype, np.dtype) else column.array
    return pd.api.extensions.take(values, rows, allow_fill=True)


@dataclass(frozen=True)
class Rounds:
    """Each vote's place in its cell, which is one unit and period.

    `opening` marks the votes of the cell's first date, and `unordered` those of a cell with
    several votes whose order is not known.
    """

    opening: Bools
    unordered: Bools

    @classmethod
    def of(cls, cell: Ints, when: Floats, keyed: Bools) -> "Rounds":
        """Compare the votes of each cell by `when`, which is NaN if it is not known."""
        first = np.full(cell.max() + 1, np.inf)
        np.fmin.at(first, cell, when)
        undated = np.bincount(cell, np.isnan(when))[cell] > 0
        return cls(undated | (when == first[cell]), undated & (np.bincount(cell)[cell] > 1) & keyed)


def read_order(column: pd.Series, days: Floats) -> Floats:
    """Read the column that orders votes: numbers, dates, months' names or ordered categories.

    Months that are those of the votes' `days` keep their year, as a fiscal year needs.
    """
    codes, values = distinct(column)
    months = as_text(values).str.rstrip(".").map(_MONTHS).to_numpy(dtype=float)
    if isinstance(column.dtype, pd.CategoricalDtype) and column.dtype.ordered:
        return np.where(codes < 0, np.nan, column.cat.codes.to_numpy())
    if is_numeric(column):
        order = read_numbers(column).astype(float)
    elif len(months) and not np.isnan(months[(as_text(values) != "").to_numpy()]).any():
        order = spread(months, codes, np.nan)
    else:
        try:
            times = read_times(column)
        except DataError as error:
            raise DataError(
                f"order={column.name!r} must hold numbers, dates, names of months or ordered "
                f"categories. {error}"
            ) from None
        order = spread(times.ticks.astype(float), times.codes, np.nan)
    if not (dated := ~np.isnan(days) & ~np.isnan(order)).any():
        return order
    own = np.nan_to_num(days).astype("M8[D]").astype("M8[M]").astype(float)
    return np.where(dated, own, np.nan) if (own % 12 + 1 == order)[dated].all() else order


def refuse_unordered(rounds: Rounds, units: pd.Series, order: Hashable | None) -> None:
    """Refuse to keep the first of several votes whose order is not known."""
    if rounds.unordered.any():
        remedy = (
            "Pass order= with a column such as the date or the month. For questions on one "
            "ballot, give it equal values."
            if order is None
            else f"Fill in {order!r} for them."
        )
        raise DataError(
            f'keep="first" needs the order of {count(int(rounds.unordered.sum()), "vote")} that '
            f"share a unit and period: {offenders(units, rounds.unordered)}. {remedy}"
        )


def replaced_losses(rounds: Rounds, cell: Ints, passed: Ints) -> str:
    """Caution against keeping a pass that followed a loss, or may have."""

    def cells_with(votes: Bools) -> Bools:
        return np.bincount(cell, votes) > 0

    mixed = cells_with(passed == 1) & cells_with(rounds.opening & (passed == 0))
    sure = int((mixed & ~cells_with(rounds.opening & (passed == 1))).sum())
    if not sure + (unsure := int((mixed & cells_with(rounds.unordered)).sum())):
        return ""
    found = (
        "a unit both lost and passed a vote, and the pass was kept. If it was a re-run, that"
        if unsure
        else "a unit's loss was replaced by its later pass. That"
    )
    order = ", with order= naming the date or month of each vote" if unsure else ""
    return (
        f"In {count(sure + unsure, 'period')}, {found} moves losers who try again across the "
        f'cutoff, and biases the estimates. Pass keep="first"{order}.'
    )

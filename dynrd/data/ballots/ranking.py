"""Read the results of a list of votes, and choose the best vote of each unit and period."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from dynrd.core import validate
from dynrd.core.arrays import Bools, Floats, Ints
from dynrd.core.exceptions import DataError
from dynrd.data.columns.flags import UNKNOWN, read_flags
from dynrd.data.columns.margins import read_cutoff, subtract_cutoff
from dynrd.data.columns.numbers import is_numeric, read_numbers, refuse_infinite
from dynrd.data.columns.source import Source, row_hashes, take
from dynrd.data.cutoff_sides import best_split, compare_sides

_RULES = {">=": np.greater_equal, ">": np.greater, "<=": np.less_equal, "<": np.less}


class Ballots:
    """The list of votes, with each vote's result and its margin toward passing.

    `passed` is 1, 0 or `UNKNOWN`. It comes from the column `treatment`, or else from the rule
    `passes`. Only the `studied` votes are used to find the passing side of the cutoff, since other
    kinds of vote may follow other rules.

    The other attributes serve the diagnostics. `n_assumed_ties` counts the votes at the cutoff that
    the default rule decided. Of the `n_decided` votes with a result and a margin, `n_misplaced` are
    on the wrong side of even the best cutoff; it is None if all have the same result. `duplicates`
    flags, for each totaled column, the rows that are copies of an earlier one.
    `n_mixed_tallies` counts the periods that `shown` took out of the study. `cutoff` is the name of
    the thresholds' column, or the one threshold.
    """

    def __init__(
        self,
        votes: Source,
        keys: Sequence[Hashable],
        running: Hashable,
        cutoff: Any,
        treatment: Hashable | None,
        passes: str | None,
        studied: Bools,
    ) -> None:
        self._votes = votes
        self.n_assumed_ties = self.n_decided = self.n_mixed_tallies = 0
        self.n_misplaced: int | None = 0
        self.duplicates: dict[Hashable, Bools] = {}
        self._columns = {name: votes.column(name) for name in votes.names if name not in keys}
        column = votes.column(running, "running=")
        values = read_numbers(column)
        refuse_infinite(column, values)
        thresholds, self.cutoff = read_cutoff(votes, cutoff, np.arange(len(votes)))
        self._columns[running] = pd.Series(values)
        self._treatment = "treated" if treatment is None else treatment
        self._model_columns = [running, self._treatment]
        if isinstance(cutoff, str):
            self._columns[cutoff] = pd.Series(thresholds)
            self._model_columns.append(cutoff)
        margin = subtract_cutoff(values, thresholds)
        if treatment is None:
            self.passed, above = self._apply_rule(margin, passes)
        elif passes is not None:
            raise DataError("treatment= already says which votes passed. Leave out passes=.")
        else:
            self.passed = read_flags(votes.column(treatment, "treatment="))
            above = self._passes_above(np.where(studied, margin, np.nan))
        self._passing_margin = margin if above else -margin
        self._results = [self._treatment]

    def _apply_rule(self, margin: Floats, passes: str | None) -> tuple[Ints, bool]:
        """Add the column "treated". Return the results, and whether the upper side passes."""
        rule = ">=" if passes is None else validate.choice("passes", passes, _RULES)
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
        if passes is None:
            self.n_assumed_ties = int((margin == 0).sum())
        self._columns["treated"] = pd.Series(np.where(unknown, np.nan, passed))
        return np.where(unknown, UNKNOWN, passed), rule.startswith(">")

    def _passes_above(self, margin: Floats) -> bool:
        """Return whether the votes that passed tend to have the higher margins.

        Mean ranks are compared, rather than signs, so that a wrong cutoff cannot reverse the
        answer.
        """
        known = (self.passed != UNKNOWN) & ~np.isnan(margin)
        margin, passed = margin[known], self.passed[known] == 1
        if passed.all() or not passed.any():
            self.n_misplaced = None
            return compare_sides(margin, passed).treated_above
        self.n_decided, self.n_misplaced = len(margin), best_split(margin, passed).n_wrong
        ranks = pd.Series(margin).rank().to_numpy()
        return bool(ranks[passed].mean() >= ranks[~passed].mean())

    def refuse_collisions(self, outcomes: Source, added: Sequence[str]) -> None:
        """Raise a `DataError` if a table already has a column that the join must fill."""
        for source, names in ((outcomes, [*self._model_columns, *added]), (self._votes, added)):
            if taken := [name for name in names if name in source.names]:
                raise DataError(
                    f"{source.title} already has columns that build_panel would fill from the "
                    f"votes. Rename them, or pass {source.title}.drop(columns={taken})."
                )

    def best(self, cell: Ints, candidates: Bools, n_cells: int) -> Ints:
        """Return the row of the best of the `candidates` in each cell, or -1 if it has none.

        A pass ranks above an unknown result, and that above a failure. Next comes the margin toward
        passing. Remaining ties are broken by a hash of the row's contents, so that the order of the
        rows cannot matter.
        """
        rank = np.select([self.passed == 1, self.passed == UNKNOWN], [0, 1], 2)
        rows = np.flatnonzero(candidates)
        content = np.zeros(len(rows), dtype=np.uint64)
        if (contested := np.bincount(cell[rows])[cell[rows]] > 1).any():
            content[contested] = row_hashes(c.iloc[rows[contested]] for c in self._columns.values())
        ranked = rows[np.lexsort((content, -self._passing_margin[rows], rank[rows]))]
        voted, top = np.unique(cell[ranked], return_index=True)
        rows = np.full(n_cells, -1)
        rows[voted] = ranked[top]
        return rows

    def shown(self, cell: Ints, candidates: Bools, best: Ints) -> Ints:
        """Return the vote whose columns each cell shows, which is usually the `best`.

        A pass without a tally outranks a tallied loss but not a tallied win, so the win would be
        studied and the loss would not. If that happens in any cell, then every cell that has a vote
        without a tally shows that vote, and none of them is studied.
        """
        untallied = candidates & np.isnan(self._passing_margin)
        mixed = np.intersect1d(cell[untallied], cell[candidates & ~untallied])
        if not untallied[best[mixed]].any():
            return best
        self.n_mixed_tallies = len(mixed)
        rows = self.best(cell, untallied, len(best))
        return np.where(rows < 0, best, rows)

    def add_up(self, name: Hashable, cell: Ints, together: Bools) -> None:
        """Replace the column `name` by each cell's sum over the passes flagged in `together`."""
        column = self._votes.column(name, "total=")
        if name in self._model_columns or name not in self._columns:
            raise DataError(f"total= names {name!r}, which is not an amount to add up. Remove it.")
        amounts = np.where(together & (self.passed == 1), read_numbers(column).astype(float), 0)
        self.duplicates[name] = self._votes.copies(np.abs(amounts) > 0)
        sums = pd.Series(amounts).sort_values()  # So that row order cannot change the rounding.
        totals = np.bincount(cell[sums.index], sums)[cell]
        self._columns[name] = pd.Series(np.where(self.passed == UNKNOWN, np.nan, totals))
        self._results.append(name)

    def columns(self, rows: Ints, shown: Ints) -> dict[Hashable, Any]:
        """Return the treatment and totals at the best `rows`, and the other columns at `shown`.

        A row of -1 stands for a period without a vote. It gets 0 in a numeric treatment column, and
        a missing value in every other column.
        """
        columns = {
            name: take(column, rows if name in self._results else shown)
            for name, column in self._columns.items()
        }
        if is_numeric(self._columns[self._treatment]):
            passed = np.where(rows < 0, 0, self.passed[rows]).astype(np.int64)
            unknown: Bools = passed == UNKNOWN
            columns[self._treatment] = (
                np.where(unknown, np.nan, passed) if unknown.any() else passed
            )
        return columns

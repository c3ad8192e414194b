"""The table that a model reads under ``ballots=``, which has the columns of both tables."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from dynrd.core import validate
from dynrd.core.arrays import Bools, Floats, Ints
from dynrd.core.diagnostic import Diagnostic
from dynrd.core.exceptions import DataError
from dynrd.core.options import Layout
from dynrd.core.panel import Names, Votes
from dynrd.core.wording import count, quote
from dynrd.data.ballot_record import BallotRecord, is_turned_off
from dynrd.data.columns.numbers import distinct
from dynrd.data.columns.source import Source, take
from dynrd.data.cutoff_sides import threshold_advice
from dynrd.data.formula.parser import Formula
from dynrd.data.panel.grid import Grid
from dynrd.data.panel.keys import Keys

_COVERED_BY_OUTCOMES = (
    "Name a column of data that is 1 where every vote is on record, or pass covered=(first, last)."
)


class JoinedTable(Source):
    """The rows of `outcomes` in their own order, and then the rows that the join has added.

    That order lets a mask or an array with a value for each row of the user's data be used as it
    is. `keys` names the unit columns and then the time column.
    """

    def __init__(
        self, columns: Mapping[Hashable, Any], outcomes: Source, votes: Source, keys: list[Hashable]
    ) -> None:
        index = _extended(outcomes.frame.index, len(columns[keys[0]]))
        super().__init__(pd.DataFrame(columns, index, copy=False), "data or the ballots")
        self._checksums = {}  # Nobody else holds these columns.
        self.outcomes = outcomes
        self._votes = votes
        self._keys = keys

    def argument(self, value: Any, role: str) -> pd.Series:
        """Return the column for a name, or for values that follow the rows of the user's data."""
        if pd.api.types.is_list_like(value) and hasattr(value, "__len__"):
            self._refuse_other_rows(value, role)
        elif role == "covered" and value in self.names and value not in self.outcomes.names:
            raise DataError(
                f"covered={value!r} names a column of the ballots, which says nothing about the "
                f"periods without a vote. {_COVERED_BY_OUTCOMES}"
            )
        return super().argument(value, role)

    def align(self, values: Any, name: str) -> pd.Series:
        """Return `values` as a column. If they follow the user's data, added rows are missing."""
        n_rows = len(self.outcomes)
        if n_rows == len(self) or not hasattr(values, "__len__") or len(values) != n_rows:
            return super().align(values, name)
        rows = np.where(self._is_added, -1, np.arange(len(self)))
        return pd.Series(take(self.outcomes.align(values, name), rows), self.frame.index, name=name)

    def trait(self, value: Any, role: str) -> tuple[pd.Series, Bools]:
        """Return an `argument`, and a mask of the rows for which the user could give no value.

        A column of the outcomes has no value in the added rows. If it is the same in all rows of a
        unit, as a state is, or in all rows of a period, those rows take that value.
        """
        column, out_of_reach = super().trait(value, role)
        is_of_votes = not pd.api.types.is_list_like(value) and value not in self.outcomes.names
        if is_of_votes or len(self) == len(self.outcomes):
            return column, out_of_reach
        codes = distinct(column)[0]
        rows = np.where(codes < 0, -1, np.arange(len(self)))
        for keys in (self._keys[:-1], self._keys[-1:]):
            groups = self.frame.groupby(keys, dropna=False, sort=False).ngroup().to_numpy()
            example = _example_rows(codes, groups)
            if example is not None:
                rows = np.where(self._is_added & (rows < 0), example, rows)
                break
        filled = pd.Series(take(column, rows), column.index, name=column.name)
        return filled, self._is_added & (rows < 0)

    @property
    def _is_added(self) -> Bools:
        return np.arange(len(self)) >= len(self.outcomes)

    def _refuse_other_rows(self, values: Any, role: str) -> None:
        """Raise a `DataError` unless `values` can be meant for the rows of the user's data."""
        name = getattr(values, "name", None)
        is_of_votes = name in self._votes.names and name not in self.outcomes.names
        if len(values) == len(self._votes) and (is_of_votes or len(values) != len(self.outcomes)):
            advice = "Put them in a column of the votes, and pass its name."
            if role == "covered":
                advice = _COVERED_BY_OUTCOMES
            if role == "subset":
                advice += " To study one kind of question, pass ballots.select(mask) as ballots=."
            raise DataError(
                f"{role}= has a value for each question, but it follows the rows of data. {advice}"
            )
        if len(values) != len(self.outcomes):
            raise DataError(
                f"{role}= has {count(len(values), 'value')}, but data has "
                f"{count(len(self.outcomes), 'row')}. Give one value for each row of data, or the "
                "name of a column of either table."
            )


def _example_rows(codes: Ints, groups: Ints) -> Ints | None:
    """Return, for each row, a row of its group that has a code, or -1 if none has.

    The result is None if the `codes` differ within some group.
    """
    known = np.flatnonzero(codes >= 0)
    example = np.full(groups.max() + 1, -1)
    example[groups[known]] = known
    if (codes[example[groups[known]]] != codes[known]).any():
        return None
    return example[groups]


def _extended(index: pd.Index, n_rows: int) -> pd.Index:
    """Return an index of `n_rows` that starts with the labels of `index`, if possible."""
    n_added = n_rows - len(index)
    if n_added == 0:
        return index.set_names([None] * index.nlevels)
    if index.dtype != np.int64 or index.equals(pd.RangeIndex(len(index))):
        return pd.RangeIndex(n_rows)
    return pd.Index(np.append(index, index.max() + 1 + np.arange(n_added)))


@dataclass(frozen=True)
class Margins:
    """How the questions in the list of votes compare with their thresholds.

    `shown` gives the question of each row of the panel. The other attributes are those of
    `Questions`, whose arrays have an entry for each question.
    """

    shown: Ints
    margin: Floats
    tied: Bools
    shares: Floats | None
    ties_above: bool | None

    def agreement(self, margin: Floats, rows: Ints) -> Floats:
        """Return 1 at the votes in `rows` where `margin` has their sign, and -1 where opposite."""
        agreement: Floats = np.sign(margin) * np.sign(self.margin[self.shown[rows]])
        return agreement


@dataclass(frozen=True)
class Join:
    """A table of outcomes joined to a list of votes, as a model reads it.

    `record` follows the rows of the grid's panel. `running`, `treatment` and `cutoff` are
    those of the ballots, and `diagnostics` those of the join. `ballots` is the user's object.
    """

    table: JoinedTable
    keys: Keys
    grid: Grid
    record: BallotRecord
    running: Hashable
    treatment: Hashable
    cutoff: Any
    margins: Margins
    diagnostics: tuple[Diagnostic, ...] = ()
    ballots: Any = None

    def is_added(self, rows: Ints) -> Bools:
        """Return which of the panel's `rows` the user's data does not have."""
        return self.grid.positions(rows) >= len(self.table.outcomes)

    def add_to(
        self, names: Names, votes: Votes, treated: Bools, formula: Formula, layout: Layout
    ) -> Names:
        """Return `names` with the facts that only the ballots know. `treated` follows the rows."""
        own = self.margins
        if own.ties_above is not None:
            # The formula's running variable may be a term that reverses the ballots' own.
            is_reversed = np.nansum(own.agreement(votes.margin, votes.rows)) < 0
            names = replace(names, ties_above=bool(own.ties_above != is_reversed))
        if own.shares is not None and formula.running.column == self.running:
            rows = votes.rows[votes.chosen]
            at = own.shown[rows]
            advice = threshold_advice(own.margin[at], treated[rows], own.shares[at], own.tied[at])
            names = replace(names, threshold_advice=advice)
        if not (layout.covered is None or validate.is_pair(layout.covered)):
            names = replace(names, n_added_off_record=len(self.table) - len(self.table.outcomes))
        return names

    def record_for(self, layout: Layout) -> BallotRecord:
        """Return the record without the passes that the model's options turn off."""
        record = self.record
        if is_turned_off(layout.passed_later):
            record = record.with_later(None)
        if is_turned_off(layout.passed_other):
            record = record.with_other(None)
        return record

    def refuse_contradictions(self, formula: Formula, layout: Layout) -> None:
        """Raise a `DataError` if the model describes the votes differently from the ballots."""
        if layout.held is not None:
            raise DataError("The ballots already say when a vote was held. Leave out held=.")
        for name in ("passed_later", "passed_other"):
            if not isinstance(getattr(layout, name), bool | np.bool_ | None):
                raise DataError(
                    f"The ballots already say which other questions passed. Leave out {name}=, or "
                    f"pass {name}=False to ignore those passes."
                )
        running = formula.running.column
        if running is None:
            return  # An expression has a cutoff of its own, which `require_same_sides` checks.
        if running != self.running:
            raise DataError(
                f"The formula's running variable is {running!r}, but the ballots chose each "
                f"period's vote by {self.running!r}. Write {self.running} after the '|', or make "
                f"the ballots with running={running!r}."
            )
        cutoff = layout.cutoff
        if not (pd.api.types.is_scalar(cutoff) and cutoff in (0, self.cutoff)):
            raise DataError(
                f"The ballots already have the cutoff of {self.running!r}, which is "
                f"{quote(self.cutoff)}. Leave out cutoff=, or change it in Ballots."
            )

    def require_same_sides(self, name: str, margin: Floats, rows: Ints) -> None:
        """Raise a `DataError` unless the term `name` divides the votes as the ballots' cutoff does.

        `margin` is that term, less the model's cutoff, at the votes in `rows`.
        """
        agreement = self.margins.agreement(margin, rows)
        n_moved = min(np.count_nonzero(agreement < 0), np.count_nonzero(agreement > 0))
        if n_moved:
            raise DataError(
                f"The running variable {name} puts {count(int(n_moved), 'vote')} on the other "
                f"side of the cutoff than the ballots' {self.running!r} does. Write {self.running} "
                "after the '|', or pass cutoff= on the scale of your term."
            )

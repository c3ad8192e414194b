"""Join a list of votes to a table of outcomes. `join_votes` directs the package's other modules."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from dynrd.core.arrays import Floats, Ints
from dynrd.core.exceptions import DataError
from dynrd.core.options import Layout
from dynrd.core.wording import count, quote
from dynrd.data.ballot_record import BallotRecord
from dynrd.data.ballots.calendars import Order, read_order, read_year_end
from dynrd.data.ballots.choosing import Choice
from dynrd.data.ballots.joining import MatchedKeys, match, read_keys, year_ends
from dynrd.data.ballots.questions import Questions
from dynrd.data.columns.source import Source, bad_rows, take
from dynrd.data.joined_table import Join, JoinedTable, Margins
from dynrd.data.panel.grid import combine_units, duplicates_advice, read_grid
from dynrd.data.panel.keys import Keys, find_keys, one_name, unit_names

MIN_VOTE_RATIO = 0.25
"""With under this share of the usual number of votes, a period's record is taken to be partial."""


@dataclass(frozen=True)
class JoinedVotes:
    """The outcomes and the kept votes, on the sorted cells that occur in either table.

    `keys` names the unit columns and then the time column. `cells` and `outcome_row` are those of
    `_number_cells`.
    """

    outcomes: Source
    keys: list[Hashable]
    matched: MatchedKeys
    choice: Choice
    cells: Ints
    outcome_row: Ints
    has_one_year_end: bool

    def panel(self) -> pd.DataFrame:
        """Return the sorted frame of `build_panel`, whose last columns hold the ballots' record."""
        cells = np.flatnonzero(self.cells >= 0)
        added = self._record(cells).columns()
        questions = self.choice.questions
        _refuse_collisions(self.outcomes, [*questions.model_columns, *added])
        _refuse_collisions(questions.votes, list(added))
        columns = self._key_columns(cells) | self._columns(self.outcome_row[cells], cells)
        return pd.DataFrame(columns | added)

    def for_model(self, step: int | str | None) -> Join:
        """Return the join as a model reads it, whose option `step` is given.

        A formula can name the columns of the record too, unless a table uses the name itself.
        """
        questions = self.choice.questions
        _refuse_collisions(self.outcomes, questions.model_columns)
        cells = np.flatnonzero(self.cells >= 0)
        key_source = Source(pd.DataFrame(self._key_columns(cells)))
        key_columns = [key_source.column(name) for name in self.keys]
        keys = Keys(key_columns[:-1], key_columns[-1])
        grid = read_grid(key_source, keys, step)

        # The table has the outcomes' rows in their own order, and then the other cells.
        n_outcomes = len(self.outcomes)
        positions = self.outcome_row[cells]
        is_added = positions < 0
        positions[is_added] = n_outcomes + np.arange(is_added.sum())
        rows = np.full(n_outcomes + is_added.sum(), -1)
        rows[positions] = np.arange(len(cells))
        outcome_rows = np.arange(len(rows))
        outcome_rows[n_outcomes:] = -1
        columns = {name: take(key_source.column(name), rows) for name in self.keys}
        columns |= self._columns(outcome_rows, np.where(rows < 0, -1, cells[rows]))
        record = self._record(cells)
        for name, values in record.columns().items():
            columns.setdefault(name, values[rows])

        if grid.order is not None:
            record = record.take(grid.order)
        shown = grid.arrange(self.choice.shown[cells])
        margins = Margins(
            shown, questions.margin, questions.tied, questions.shares, questions.ties_above
        )
        order = grid.arrange(positions)
        is_sorted = np.array_equal(order, np.arange(len(rows)))
        grid = replace(grid, order=None if is_sorted else order)
        table = JoinedTable(columns, self.outcomes, questions.votes, self.keys)
        keys = Keys([table.column(name) for name in self.keys[:-1]], table.column(self.keys[-1]))
        return Join(
            table,
            keys,
            grid,
            record,
            questions.running,
            questions.treatment,
            questions.options.cutoff,
            margins,
        )

    def _record(self, cells: Ints) -> BallotRecord:
        record = self.choice.record()
        return record if len(cells) == len(self.cells) else record.take(cells)

    def _key_columns(self, cells: Ints) -> dict[Hashable, Any]:
        """Return the unit and time columns of the given `cells`."""
        period = self.matched.period
        units, periods = np.divmod(self.cells[cells], len(period.values))
        values = [key.values[key.codes[units]] for key in self.matched.unit_keys]
        return dict(zip(self.keys, [*values, period.values[periods]], strict=True))

    def _columns(self, outcome_rows: Ints, cells: Ints) -> dict[Hashable, Any]:
        """Return the other columns of the outcomes at some rows, and of the votes at some cells."""
        columns = {}
        for name in self.outcomes.names:
            if name not in self.keys:
                columns[name] = take(self.outcomes.column(name), outcome_rows)
        for name, values in self.choice.columns(cells).items():
            while name in columns or name in self.keys:
                name = f"{name}_vote"
            columns[name] = values
        return columns


def join_votes(
    outcomes: Source, time: Hashable, questions: Questions, keeps_first: bool = True
) -> JoinedVotes:
    """Keep one vote for each unit and period, and join it to the outcomes' column `time`."""
    options = questions.options
    step = questions.step
    is_dated = options.date is not None
    year_end = read_year_end(outcomes, options.year_end)
    outcome_keys = read_keys(outcomes, questions.units, outcomes.column(time, "time="))
    matched = match(outcome_keys, questions.keys, year_end, options.order is not None, step)
    keys = [*questions.units, time]
    cells, outcome_row, cell = _number_cells(matched, outcomes, keys, is_dated, step)
    order = _order(questions, matched.vote_days(len(cell), is_dated), matched.endings)
    if step > 1:
        order = order.after_ticks(matched.ticks[len(outcomes) :], matched.unit[len(outcomes) :])
    choice = Choice(questions, cell, len(cells), order, keeps_first)
    return JoinedVotes(
        outcomes, keys, matched, choice, cells, outcome_row, isinstance(year_end, int)
    )


def join_for_model(outcomes: Source, questions: Questions, layout: Layout) -> JoinedVotes:
    """Join the votes to the `outcomes` of a model, whose `layout` must not name other keys."""
    if layout.unit is not None and set(unit_names(layout.unit)) != set(questions.units):
        raise DataError(
            f"unit={quote(layout.unit)} contradicts the ballots, whose unit is "
            f"{quote(questions.options.unit)}. Leave it out. If the outcomes are measured within "
            "the units that vote, average them to one row for each unit and period."
        )
    if not isinstance(layout.step, str | None) and layout.step != questions.step:
        raise DataError(
            f"step={quote(layout.step)} contradicts the ballots, whose step is {questions.step}. "
            "Pass step= to Ballots alone, which places the votes with it."
        )
    return join_votes(outcomes, time_column(outcomes, questions, layout.time), questions)


def time_column(outcomes: Source, questions: Questions, given: Any) -> Hashable:
    """Return the name of the outcomes' column of periods: `given`, the ballots' or a usual one."""
    own = questions.options.time
    if one_name(given) is None and own is None:
        found = find_keys(outcomes, questions.units, None).time.name
        if found not in outcomes.names:
            raise DataError("The index's level of periods has no name. Give it one.")
        return found
    if given is not None and own is not None and given != own:
        raise DataError(
            f"time={given!r} contradicts the ballots, which are joined on {own!r}. Leave it out, "
            "or give both tables' periods one name."
        )
    return own if given is None else given


def choose_without_outcomes(questions: Questions) -> tuple[Choice, bool]:
    """Keep one vote for each unit and period, as far as the list of votes shows the periods.

    The second result says whether it does. If not, each date or year stands for a period.
    """
    keys = questions.keys
    times = keys.times
    year_end = questions.options.year_end
    endings = year_ends(times, keys.time.dtype, times.kind)
    periods = times.codes
    knows_periods = not keys.is_dated
    if year_end is not None and not isinstance(year_end, str):
        endings = (int(year_end),)
        if keys.is_dated:
            periods = ((times.counted_in("month") + 12 - endings[0]) // 12)[times.codes]
            knows_periods = True
    units = combine_units(keys.units, keys.keyed)[0]
    cells, cell = np.unique([units, periods], axis=1, return_inverse=True)
    order = _order(questions, keys.days, endings)
    choice = Choice(questions, cell.ravel(), cells.shape[1], order, keeps_first=True)
    return choice, knows_periods and questions.step == 1


def _order(questions: Questions, days: Floats, endings: tuple[int, ...]) -> Order:
    """Return the order of the questions in time, by ``order=`` or else by their dates `days`."""
    if questions.options.order is None:
        return Order(days)
    return read_order(questions.votes.column(questions.options.order), days, endings)


def _refuse_collisions(source: Source, added: Sequence[Hashable]) -> None:
    """Raise a `DataError` if a table already has a column that the join must fill."""
    taken = [name for name in added if name in source.names]
    if taken:
        raise DataError(
            f"{source.title} already has columns that the join would fill from the votes. Rename "
            f"them, or pass {source.title}.drop(columns={taken})."
        )


def _number_cells(
    matched: MatchedKeys, outcomes: Source, keys: Sequence[Hashable], fill: bool, step: int
) -> tuple[Ints, Ints, Ints]:
    """Number the cells (pairs of a unit and a period) that occur in either table.

    Returns each cell's key, each cell's row of the outcomes (-1 if it has none), and each vote's
    cell. A key is ``unit * n_periods + period``, or -1 for the cell that collects empty rows. With
    `fill`, every unit that votes also gets a cell in each period that the list of votes covers.
    """
    units = outcomes.column(keys[0])
    key = matched.unit.astype(np.int64) * len(matched.period.values) + matched.period.codes
    filled = _covered_cells(matched, len(units), step) if fill else key[:0]
    cells, cell = np.unique(
        np.append(np.where(matched.keyed, key, -1), filled), return_inverse=True
    )
    outcome_cell, vote_cell, _ = np.split(cell, [len(units), len(key)])
    repeated = pd.Series(outcome_cell).duplicated().to_numpy() & matched.keyed[: len(units)]
    if n_repeated := int(repeated.sum()):
        advice = (
            duplicates_advice(outcomes, keys, n_repeated) or "Keep one of each, or average them."
        )
        raise DataError(
            f"{outcomes.title} has {count(n_repeated, 'duplicate row')} for one unit and period: "
            f"{bad_rows(units, repeated, named=True)}. {advice}"
        )
    outcome_row = np.full(len(cells), -1)
    outcome_row[outcome_cell] = np.arange(len(units))
    return cells, outcome_row, vote_cell


def _covered_cells(matched: MatchedKeys, n_outcomes: int, step: int) -> Ints:
    """Return the cell keys of every voting unit in every period that the list of votes covers.

    Those periods are the outcomes' span, extended at each end for as long as the next period has at
    least `MIN_VOTE_RATIO` times the median number of votes per period within that span. With a
    `step`, a unit gets only the periods of its own cycle, such as the odd years.
    """
    is_vote = np.arange(len(matched.keyed)) >= n_outcomes
    measured, voted = (matched.period.codes[matched.keyed & rows] for rows in (~is_vote, is_vote))
    n_votes = np.bincount(voted, minlength=len(matched.ordinals))
    first, last = measured.min(), measured.max()
    listed = n_votes >= MIN_VOTE_RATIO * np.median(n_votes[first : last + 1])
    adjacent = np.diff(matched.ordinals) == np.gcd.reduce(np.diff(matched.ordinals))
    while first > 0 and listed[first - 1] and adjacent[first - 1]:
        first -= 1
    while last < len(adjacent) and listed[last + 1] and adjacent[last]:
        last += 1
    units, a_vote = np.unique(matched.unit[matched.keyed & is_vote], return_index=True)
    periods, cycle = np.arange(first, last + 1), matched.ordinals % step
    in_cycle = cycle[voted[a_vote], None] == cycle[periods]
    return np.add.outer(units.astype(np.int64) * len(n_votes), periods)[in_cycle]

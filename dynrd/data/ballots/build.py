"""Join a list of votes to a panel of outcomes. `join_votes` directs the package's other modules."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from dynrd.core import validate
from dynrd.core.arrays import Bools, Ints
from dynrd.core.exceptions import DataError
from dynrd.core.wording import count
from dynrd.data.ballots.calendars import read_year_end
from dynrd.data.ballots.joining import MatchedKeys, match
from dynrd.data.ballots.kinds import (
    OtherQuestions,
    classify_other_questions,
    read_kinds,
    read_subset,
)
from dynrd.data.ballots.ordering import Order, read_order
from dynrd.data.ballots.ranking import Ballots
from dynrd.data.ballots.rounds import Rounds, refuse_unordered
from dynrd.data.columns.source import Source, bad_rows, take
from dynrd.data.panel.duplicates import duplicates_advice
from dynrd.data.panel.keys import one_name, unit_names

MIN_VOTE_RATIO = 0.25
"""With under this share of the usual number of votes, a period's record is taken to be partial."""


@dataclass(frozen=True)
class JoinOptions:
    """The options of `build_panel`, as the user gave them."""

    unit: Hashable | Sequence[Hashable]
    time: Hashable
    running: Hashable
    cutoff: Any
    treatment: Hashable | None
    passes: str | None
    keep: str
    order: Hashable | None
    total: Hashable | Sequence[Hashable] | None
    year_end: int | str | None
    date: Hashable | None
    subset: Any
    kind: Hashable | None
    step: int


@dataclass(frozen=True)
class JoinedVotes:
    """The joined panel, with the intermediate results that the diagnostics of the join use.

    Each array has an entry for each row of `votes`. `cell` numbers the vote's unit and period, and
    `outcome_row` is the row of the outcomes that it joined, or -1. `studied` flags the votes in the
    subset. `candidates` flags those among which the kept vote was chosen: all studied votes, or
    with ``keep="first"`` those of the period's first date.
    """

    panel: pd.DataFrame
    votes: Source
    units: pd.Series
    matched: MatchedKeys
    ballots: Ballots
    order: Order
    rounds: Rounds
    others: OtherQuestions
    cell: Ints
    outcome_row: Ints
    studied: Bools
    candidates: Bools
    keeps_first: bool
    is_dated: bool
    has_one_year_end: bool


def join_votes(outcomes: Any, votes: Any, options: JoinOptions) -> JoinedVotes:
    """Keep one vote for each unit and period, and join it to the outcomes."""
    first = validate.choice("keep", options.keep, ("best", "first")) == "first"
    date, order, subset, kind = options.date, options.order, options.subset, options.kind
    step = validate.integer("step", options.step, 1, 2**31)
    if kind is not None and subset is None:
        raise DataError(
            "kind= counts the questions that are not studied, so it needs subset= to say which "
            f"are. Pass a mask such as subset=votes[{kind!r}] == ..., or leave kind= out."
        )
    outcomes, votes = Source(outcomes, "outcomes"), Source(votes, "votes")
    keys = [*unit_names(options.unit), one_name(options.time)]
    year_end = read_year_end(outcomes, options.year_end)
    matched = match(
        outcomes, votes, keys[:-1], options.time, date, year_end, order is not None, step
    )
    keyed = matched.keyed[len(outcomes) :]
    days = matched.vote_days(len(votes), date is not None)
    studied = keyed if subset is None else read_subset(votes, subset, keyed)
    ballots = Ballots(
        votes,
        keys if date is None else keys[:-1],
        options.running,
        options.cutoff,
        options.treatment,
        options.passes,
        studied,
    )
    outside = keyed & ~studied
    kinds = None if kind is None else read_kinds(votes, kind, outside)
    cells, outcome_row, cell = _number_cells(matched, outcomes, keys, date is not None, step)

    timing = Order(days)
    if order is not None:
        timing = read_order(votes.column(order, "order="), days, matched.endings)
    if step > 1:
        timing = timing.after_ticks(matched.ticks[len(outcomes) :], matched.unit[len(outcomes) :])
    rounds = Rounds.of(cell, timing.when, studied)
    candidates = rounds.on_first_date if first else studied
    for name in [] if options.total is None else dict.fromkeys(validate.as_list(options.total)):
        ballots.add_up(name, cell, candidates)
    vote_row = ballots.best(cell, candidates, len(cells))
    others = classify_other_questions(
        keyed & ~candidates, ballots.passed, cell, timing.when, vote_row[cell], kinds
    )
    indicators = {"passed_later": others.later} if first else {}
    if subset is not None:
        indicators = others.indicators(outside)
    counts = others.counts(outside, kinds)
    ballots.refuse_collisions(outcomes, ["held", "n_votes", *indicators, *counts])
    if first:
        refuse_unordered(rounds.unordered | others.unordered, votes.column(keys[0]), order)

    def count_by_cell(chosen: Bools) -> Ints:
        return np.bincount(cell[chosen], minlength=len(cells))[cells >= 0]

    added = {"held": count_by_cell(studied).clip(0, 1), "n_votes": count_by_cell(studied)}
    added |= {name: count_by_cell(mask).clip(0, 1) for name, mask in indicators.items()}
    added |= {name: count_by_cell(mask) for name, mask in counts.items()}
    columns = _key_columns(matched, keys, cells[cells >= 0])
    for name in outcomes.names:
        if name not in keys:
            columns[name] = take(outcomes.column(name), outcome_row[cells >= 0])
    shown_row = ballots.shown(cell, candidates, vote_row)
    for name, values in ballots.columns(vote_row[cells >= 0], shown_row[cells >= 0]).items():
        while name in columns:
            name = f"{name}_vote"
        columns[name] = values
    return JoinedVotes(
        panel=pd.DataFrame(columns | added),
        votes=votes,
        units=votes.column(keys[0]),
        matched=matched,
        ballots=ballots,
        order=timing,
        rounds=rounds,
        others=others,
        cell=cell,
        outcome_row=outcome_row[cell],
        studied=studied,
        candidates=candidates,
        keeps_first=first,
        is_dated=date is not None,
        has_one_year_end=isinstance(year_end, int),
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
            f"outcomes has {count(n_repeated, 'duplicate row')} for one unit and period: "
            f"{bad_rows(units, repeated)}. {advice}"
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


def _key_columns(
    matched: MatchedKeys, keys: Sequence[Hashable], cells: Ints
) -> dict[Hashable, Any]:
    """Return the panel's unit and time columns, decoded from the keys `cells`."""
    units, periods = np.divmod(cells, len(matched.period.values))
    values = [key.values[key.codes[units]] for key in matched.unit_keys]
    return dict(zip(keys, [*values, matched.period.values[periods]], strict=True))

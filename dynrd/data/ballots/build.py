"""Join a list of votes to a panel of outcomes."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from dynrd.core import validate
from dynrd.core.arrays import Bools, Ints
from dynrd.core.exceptions import DataError
from dynrd.core.wording import count
from dynrd.data.ballots.joining import MatchedKeys, match
from dynrd.data.ballots.kinds import OtherQuestions, classify_other_questions, read_subset
from dynrd.data.ballots.ordering import Order, read_order
from dynrd.data.ballots.ranking import Ballots, take
from dynrd.data.ballots.rounds import Rounds, refuse_unordered
from dynrd.data.columns.source import Source, offenders
from dynrd.data.panel.duplicates import duplicates_advice
from dynrd.data.panel.keys import one_name, unit_names

THIN = 0.25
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
    year_end: int | None
    date: Hashable | None
    subset: Any


@dataclass(frozen=True)
class JoinedVotes:
    """The panel, with the steps behind it, which the checks of the join read.

    Each array has an entry for each row of `votes`. `cell` numbers its unit and period, and
    `outcome_row` is the row of the outcomes that it joined, or -1. The `studied` votes are those
    of the subset, and the `candidates` are those of them that could be kept.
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


def join_votes(outcomes: Any, votes: Any, options: JoinOptions) -> JoinedVotes:
    """Keep one vote for each unit and period, and join it to the outcomes."""
    first = validate.choice("keep", options.keep, ("best", "first")) == "first"
    year_end, date, order, subset = options.year_end, options.date, options.order, options.subset
    year_end = None if year_end is None else validate.whole("The month year_end", year_end, 1, 12)
    outcomes, votes = Source(outcomes, "outcomes"), Source(votes, "votes")
    keys = [*unit_names(options.unit), one_name(options.time)]
    matched = match(outcomes, votes, keys[:-1], options.time, date, year_end, order is not None)
    keyed, days = matched.keyed[len(outcomes) :], matched.vote_days(len(votes), date is not None)
    studied = keyed if subset is None else read_subset(votes, subset, keyed)
    own_keys = keys if date is None else keys[:-1]
    ballots = Ballots(
        votes, own_keys, options.running, options.cutoff, options.treatment, options.passes, studied
    )
    indicators = ["passed_later", "passed_other", "held_other"][
        : 3 if subset is not None else first
    ]
    ballots.refuse_collisions(outcomes, ["held", "n_votes", *indicators])
    cells, own_row, cell = _cells(matched, outcomes, keys, date is not None)

    timing = Order(days)
    if order is not None:
        timing = read_order(votes.column(order, "order="), days, matched.endings)
    rounds = Rounds.of(cell, timing.when, studied)
    candidates = rounds.opening if first else studied
    for name in [] if options.total is None else dict.fromkeys(validate.several(options.total)):
        ballots.add_up(name, cell, candidates)
    vote_row = ballots.best(cell, candidates, len(cells))
    others = classify_other_questions(
        keyed & ~candidates, ballots.passed, cell, timing.when, vote_row[cell]
    )
    if first:
        refuse_unordered(rounds.unordered | others.unordered, votes.column(keys[0]), order)

    def number(chosen: Bools) -> Ints:
        return np.bincount(cell[chosen], minlength=len(cells))[cells >= 0]

    added = {"held": number(studied).clip(0, 1), "n_votes": number(studied)}
    for name, marked in zip(
        indicators, (others.later, others.earlier, others.beside), strict=False
    ):
        added[name] = number(marked).clip(0, 1)
    columns = _key_columns(matched, keys, cells[cells >= 0])
    for name in outcomes.names:
        if name not in keys:
            columns[name] = take(outcomes.column(name), own_row[cells >= 0])
    for name, values in ballots.columns(vote_row[cells >= 0]).items():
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
        outcome_row=own_row[cell],
        studied=studied,
        candidates=candidates,
        keeps_first=first,
        is_dated=date is not None,
    )


def _cells(
    matched: MatchedKeys, outcomes: Source, keys: Sequence[Hashable], fill: bool
) -> tuple[Ints, Ints, Ints]:
    """Give each unit and period's key and its row of the outcomes, and each vote's cell.

    The key of empty rows is -1, as is the row of a cell without an outcome.
    """
    units = outcomes.column(keys[0])
    key = matched.unit.astype(np.int64) * len(matched.period.values) + matched.period.codes
    blanks = _on_record(matched, len(units)) if fill else key[:0]
    cells, cell = np.unique(
        np.append(np.where(matched.keyed, key, -1), blanks), return_inverse=True
    )
    own_cell, vote_cell, _ = np.split(cell, [len(units), len(key)])
    repeated = pd.Series(own_cell).duplicated().to_numpy() & matched.keyed[: len(units)]
    if n_repeated := int(repeated.sum()):
        advice = (
            duplicates_advice(outcomes, keys, n_repeated) or "Keep one of each, or average them."
        )
        raise DataError(
            f"outcomes has {count(n_repeated, 'duplicate row')} for one unit and period: "
            f"{offenders(units, repeated)}. {advice}"
        )
    own_row = np.full(len(cells), -1)
    own_row[own_cell] = np.arange(len(units))
    return cells, own_row, vote_cell


def _on_record(matched: MatchedKeys, n_outcomes: int) -> Ints:
    """Give the keys of each voting unit in each period whose votes seem all to be listed."""
    is_vote = np.arange(len(matched.keyed)) >= n_outcomes
    own, voted = (matched.period.codes[matched.keyed & rows] for rows in (~is_vote, is_vote))
    n_votes = np.bincount(voted, minlength=len(matched.ordinals))
    first, last = own.min(), own.max()
    listed = n_votes >= THIN * np.median(n_votes[first : last + 1])
    adjacent = np.diff(matched.ordinals) == np.gcd.reduce(np.diff(matched.ordinals))
    while first > 0 and listed[first - 1] and adjacent[first - 1]:
        first -= 1
    while last < len(adjacent) and listed[last + 1] and adjacent[last]:
        last += 1
    units = np.unique(matched.unit[matched.keyed & is_vote]).astype(np.int64)
    return np.add.outer(units * len(n_votes), np.arange(first, last + 1)).ravel()


def _key_columns(
    matched: MatchedKeys, keys: Sequence[Hashable], cells: Ints
) -> dict[Hashable, Any]:
    units, periods = np.divmod(cells, len(matched.period.values))
    values = [key.values[key.codes[units]] for key in matched.unit_keys]
    return dict(zip(keys, [*values, matched.period.values[periods]], strict=True))

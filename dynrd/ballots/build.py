"""Join a list of votes to a panel of outcomes."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from dynrd.ballots.joining import Matched, match
from dynrd.ballots.kinds import beside_the_kept, read_subset
from dynrd.ballots.ordering import Order, read_order
from dynrd.ballots.overlap import overlap_cautions
from dynrd.ballots.ranking import Ballots, take
from dynrd.ballots.rounds import Rounds, refuse_unordered, replaced_losses
from dynrd.core import checks
from dynrd.core.arrays import Bools, Ints
from dynrd.core.exceptions import DataError, warn_once
from dynrd.core.wording import count
from dynrd.inputs.columns.flags import UNKNOWN
from dynrd.inputs.columns.source import Source, offenders
from dynrd.inputs.layout.duplicates import duplicates_advice
from dynrd.inputs.layout.keys import one_name, unit_names

THIN = 0.25
"""With under this share of the usual number of votes, a period's record is taken to be partial."""


def build_panel(
    outcomes: Any,
    votes: Any,
    *,
    unit: Hashable | Sequence[Hashable],
    time: Hashable,
    running: Hashable,
    cutoff: Any = 0,
    treatment: Hashable | None = None,
    passes: str | None = None,
    keep: str = "best",
    order: Hashable | None = None,
    total: Hashable | Sequence[Hashable] | None = None,
    year_end: int | None = None,
    date: Hashable | None = None,
    subset: Any = None,
) -> pd.DataFrame:
    """Join a list of votes to a panel of outcomes, giving the frame that the models take.

    Of several votes in one unit and period, one is kept. Where losers can try again within a
    period, pass ``keep="first"``. Neither table is changed.

    Parameters
    ----------
    outcomes : DataFrame
        One row for each unit and period.
    votes : DataFrame
        One row for each vote.
    unit, time : str
        The columns, in both tables, that name the unit and the period. `unit` may be a list.
        A vote's date counts in the calendar year, quarter, month, week or day that holds it,
        whichever the outcomes use.
    running : str
        The running variable, in `votes`.
    cutoff : float or str
        A number, or a column of `votes`.
    treatment : str, optional
        The column of `votes` that says whether each passed. Without it, a column ``treated`` is
        added, from the running variable.
    passes : {">=", ">", "<=", "<"}, optional
        Without `treatment`: how a passing vote compares with its cutoff. By default ">=".
    keep : {"best", "first"}
        "best" keeps the vote furthest toward passing, so that "treated" means "any passed". A
        loss is then replaced by its successful re-run, which is sorting at the cutoff. "first"
        keeps the best vote of the period's first date, and adds a column ``passed_later``, which
        the models read.
    order : str, optional
        The column of `votes` that orders them within a period: numbers, dates, names of months or
        ordered categories. Votes with equal values are questions on one ballot. By default
        `date`, or `time` if it holds dates.
    total : str or list of str, optional
        Columns of `votes`, such as amounts, to add up over the votes that passed with the kept
        one: on its date for "first", and in its period for "best". The sum is 0 if none passed.
    year_end : int, optional
        The month, 1 to 12, in which the outcomes' year ends, for dated votes against fiscal or
        school years. A year given as a number is the calendar year in which it ends. Where the
        votes already have their school year, it says how the months in `order` run.
    date : str, optional
        The column of `votes` that dates them. It places each vote in a period and orders it, so
        `votes` needs no `time` column. A dated list is taken to hold every vote: see the notes.
    subset : str or array of bool, optional
        The kind of vote to study: a 0/1 column of `votes`, or a mask of its rows. Only these may be
        kept, counted or totalled. A pass of another kind is marked in ``passed_later`` if it came
        after the kept vote, and otherwise in ``passed_other``. The models read both.
        ``held_other``, a covariate for the formula, is like ``passed_other`` but marks failures
        too. The rows of the panel are the same for every subset.

    Returns
    -------
    DataFrame
        A sorted row for each unit and period of either table, with the columns of both, ``held``
        (0 or 1) and ``n_votes``. A column of `votes` whose name `outcomes` also uses gets the
        suffix ``_vote``. Dates other than ``Period`` become the first day of their period.

    Warns
    -----
    EstimationWarning
        If a loss may have been replaced by its re-run; if votes meet no outcome, or one with an
        earlier date; if the default rule had to decide ties; if the order of votes is in doubt; if
        a vote that is not kept lacks its result; or if identical rows add to a total.

    Notes
    -----
    With `date`, each unit that ever votes gets a row in every period on record, so that the model
    knows that it was untreated there. Those are the outcomes' periods, and the periods next to them
    for as long as each has a quarter of the usual number of votes. Without `date`, a period in
    neither table has no row; if `votes` lists every vote, pass ``absent="untreated"`` to the model.

    Examples
    --------
    >>> import pandas as pd
    >>> from dynrd import build_panel
    >>> outcomes = pd.DataFrame({"town": "Ayr", "year": [2001, 2002], "price": [7.0, 8.0]})
    >>> votes = pd.DataFrame({"town": "Ayr", "year": 2002, "share": [48.0, 53.0]})
    >>> votes["month"] = [4, 11]
    >>> build_panel(outcomes, votes, unit="town", time="year", running="share", cutoff=50,
    ...             keep="first", order="month")
      town  year  price  share  month  treated  held  n_votes  passed_later
    0  Ayr  2001    7.0    NaN    NaN        0     0        0             0
    1  Ayr  2002    8.0   48.0    4.0        0     1        2             1
    """
    first = checks.choice("keep", keep, ("best", "first")) == "first"
    year_end = None if year_end is None else checks.whole("The month year_end", year_end, 1, 12)
    outcomes, votes = Source(outcomes, "outcomes"), Source(votes, "votes")
    keys = [*unit_names(unit), one_name(time)]
    matched = match(outcomes, votes, keys[:-1], time, date, year_end, order is not None)
    keyed, days = matched.keyed[len(outcomes) :], matched.vote_days(len(votes), date is not None)
    studied = keyed if subset is None else read_subset(votes, subset, keyed)
    own_keys = keys if date is None else keys[:-1]
    ballots = Ballots(votes, own_keys, running, cutoff, treatment, passes, studied)
    marks = ["passed_later", "passed_other", "held_other"][: 3 if subset is not None else first]
    ballots.refuse_collisions(outcomes, ["held", "n_votes", *marks])
    cells, own_row, cell = _cells(matched, outcomes, keys, date is not None)

    timing = Order(days)
    if order is not None:
        timing = read_order(votes.column(order, "order="), days, matched.endings)
    rounds = Rounds.of(cell, timing.when, studied)
    candidates = rounds.opening if first else studied
    for name in [] if total is None else dict.fromkeys(checks.several(total)):
        ballots.add_up(name, cell, candidates)
    vote_row = ballots.best(cell, candidates, len(cells))
    others = beside_the_kept(keyed & ~candidates, ballots.passed, cell, timing.when, vote_row[cell])
    if first:
        refuse_unordered(rounds.unordered | others.unordered, votes.column(keys[0]), order)

    def number(chosen: Bools) -> Ints:
        return np.bincount(cell[chosen], minlength=len(cells))[cells >= 0]

    added = {"held": number(studied).clip(0, 1), "n_votes": number(studied)}
    for name, marked in zip(marks, (others.later, others.earlier, others.beside), strict=False):
        added[name] = number(marked).clip(0, 1)
    cautions = [
        *ballots.cautions,
        *overlap_cautions(matched, own_row[cell], date is not None),
        "" if first else replaced_losses(rounds, cell, np.where(studied, ballots.passed, UNKNOWN)),
        timing.caution(cell),
        *others.cautions(votes.column(keys[0])),
    ]
    if ballots.doubt and (n_choices := int((number(candidates) > 1).sum())):
        cautions.append(
            f"In {count(n_choices, 'period')} with several votes, the wrong one may have been "
            f"kept: {ballots.doubt}."
        )
    warn_once(list(filter(None, cautions)))

    columns = _key_columns(matched, keys, cells[cells >= 0])
    for name in outcomes.names:
        if name not in keys:
            columns[name] = take(outcomes.column(name), own_row[cells >= 0])
    for name, values in ballots.columns(vote_row[cells >= 0]).items():
        while name in columns:
            name = f"{name}_vote"
        columns[name] = values
    return pd.DataFrame(columns | added)


def _cells(
    matched: Matched, outcomes: Source, keys: Sequence[Hashable], fill: bool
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


def _on_record(matched: Matched, n_outcomes: int) -> Ints:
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


def _key_columns(matched: Matched, keys: Sequence[Hashable], cells: Ints) -> dict[Hashable, Any]:
    units, periods = np.divmod(cells, len(matched.period.values))
    values = [key.values[key.codes[units]] for key in matched.unit_keys]
    return dict(zip(keys, [*values, matched.period.values[periods]], strict=True))

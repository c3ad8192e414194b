"""`build_panel`, which joins a list of votes to a panel of outcomes and checks the join."""

from collections.abc import Hashable, Sequence
from typing import Any

import pandas as pd

from dynrd.core.lock import locked
from dynrd.core.options import gather
from dynrd.data.ballots.build import JoinOptions, join_votes
from dynrd.diagnostics.data.ballots import check_join
from dynrd.diagnostics.raising import raise_warnings


@locked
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
        One for each diagnostic, such as ``replaced-votes`` or ``unmatched-periods``.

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
    joined = join_votes(outcomes, votes, gather(JoinOptions, locals()))
    raise_warnings(check_join(joined))
    return joined.panel

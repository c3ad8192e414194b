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
    year_end: int | str | None = None,
    date: Hashable | None = None,
    subset: Any = None,
    kind: Hashable | None = None,
    step: int = 1,
) -> pd.DataFrame:
    """Join a list of votes to a panel of outcomes, giving the frame that the models take.

    The models take one vote for each unit and period, so where there are several, one is kept. If a
    measure that fails can be put to another vote within the same period, pass ``keep="first"``.
    Neither table is changed.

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
        The column of `votes` that holds the running variable, such as the vote share.
    cutoff : float or str
        The threshold for passing: a number, or a column of `votes` if it differs by vote.
    treatment : str, optional
        The column of `votes` that says whether each passed. Without it, a column ``treated`` is
        added, from the running variable.
    passes : {">=", ">", "<=", "<"}, optional
        How the running variable of a passing vote compares with its cutoff. The default is ">=".
        It cannot be combined with `treatment`.
    keep : {"best", "first"}
        Which of a period's votes to keep. "best" keeps the vote furthest toward passing, so that a
        unit is treated if any of its measures passed. A later vote can then replace a narrow loss
        or a narrow win, which causes sorting at the cutoff. "first" keeps the best vote of the
        period's first date, and adds the indicator ``passed_later`` for a pass later in the same
        period. The models use that column automatically.
    order : str, optional
        The column of `votes` that orders them within a period: numbers, dates, names of months or
        ordered categories. Votes with equal values are questions on one ballot. By default
        `date`, or `time` if it holds dates.
    total : str or list of str, optional
        Columns of `votes`, such as amounts, to add up over the votes that passed with the kept
        one: on its date for "first", and in its period for "best". The sum is 0 if none passed.
    year_end : int or str, optional
        The month, 1 to 12, in which the outcomes' year ends, for dated votes against fiscal or
        school years. A year given as a number is the calendar year in which it ends. Where the
        votes already have their school year, it sets the order of the months in `order`. Where
        units' years end in different months, name a column of `outcomes` that holds each row's
        month. The votes then need dates, and dated outcomes are labeled by the year that ends.
    date : str, optional
        The column of `votes` that dates them. It places each vote in a period and orders it, so
        `votes` needs no `time` column. A dated list is taken to hold every vote: see the notes.
    subset : str or array of bool, optional
        The kind of vote to study: a 0/1 column of `votes`, or a mask of its rows. Only these may be
        kept, counted or totaled. A pass of another kind sets the indicator ``passed_later`` if it
        came after the kept vote, and otherwise ``passed_other``. The models use both automatically.
        The indicator ``held_other`` is like ``passed_other``, but counts measures that failed too.
        Add it to the formula to use it as a covariate. The rows of the panel are the same for every
        subset. For the models' own use, ``n_other_votes`` counts the questions behind
        ``held_other``, and ``passed_later_own`` and ``passed_later_other`` say whether a later pass
        was in the subset or outside it.
    kind : str, optional
        The column of `votes` that names each question's kind. It needs `subset`, and is needed
        wherever a studied vote shares its ballot with two or more other questions. Each kind
        outside the subset gets three counts: ``n_held_<kind>`` and ``n_passed_<kind>`` for the
        questions on or before the kept vote's date, and ``n_later_<kind>`` for the passes after
        it. Every model's ``from_formula`` finds and uses them. Keep a rare kind apart, unless its
        effect is like that of the kind that you would merge it with.
    step : int
        The length of a period, for outcomes that are measured only every few years. It counts
        years, or the quarters, months, weeks or days in which the outcomes are dated. A vote joins
        its unit's first period that ends on or after its date, so with ``step=2`` and outcomes in
        odd years, the votes of 2002 and 2003 both join 2003.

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
    With `date`, each unit that ever votes gets a row in every period that the list of votes
    covers, so that the model knows that the unit was untreated when it held no vote. The list is
    taken to cover the outcomes' periods, and the adjacent periods for as long as each has at least
    a quarter of the median number of votes per period.

    Without `date`, a period in neither table has no row; if `votes` lists every vote, pass
    ``absent="untreated"`` to the model.

    If a vote without a tally ever passes beside a tallied one that fails, the tallies do not say
    whether anything passed. No period with both sorts of vote then has a running variable, so
    that the wins among them are left out along with the losses.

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

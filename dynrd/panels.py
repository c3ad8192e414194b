"""`Ballots` and `build_panel`, which join a list of votes to a table of outcomes."""

import copy
from collections.abc import Hashable, Sequence
from dataclasses import fields, replace
from typing import Any

import numpy as np
import pandas as pd

from dynrd.core import validate
from dynrd.core.diagnostic import Diagnostic
from dynrd.core.exceptions import DataError
from dynrd.core.lock import locked
from dynrd.core.options import Layout
from dynrd.core.wording import count
from dynrd.data.ballots.build import (
    choose_without_outcomes,
    join_for_model,
    join_votes,
    time_column,
)
from dynrd.data.ballots.questions import Questions, VoteOptions
from dynrd.data.columns.source import Source
from dynrd.data.formula.parser import Formula
from dynrd.data.joined_table import Join
from dynrd.data.reader import Reader
from dynrd.diagnostics.data.ballots import check_choice, check_join
from dynrd.diagnostics.raising import raise_warnings
from dynrd.output.tables.formats import Summary, Table


class Ballots:
    """A list of votes, which every model's ``from_formula`` takes as ``ballots=``.

    The model joins the list to its table of outcomes. For each unit and period, it studies the
    question that did best on the period's first ballot, and counts any later pass as a further
    treatment. The object holds its own copy of the list, never changes, and can be pickled.

    Parameters
    ----------
    votes : DataFrame
        One row for each question that was put to a vote.
    unit : str or list of str
        The column or columns that name the unit, here and in the outcomes.
    time : str, optional
        The column that names the period, here and in the outcomes. With `date`, only the outcomes
        need it, and it is found by its usual name, such as ``year``, if it is not given.
    date : str, optional
        The column that dates the votes. Either `date` or `time` is needed. See also the notes.
    order : str, optional
        The column that orders the votes within a period: numbers, dates, names of months or
        ordered categories. Votes with equal values are questions on one ballot. By default
        `date`, or `time` if it holds dates.
    year_end : int or str, optional
        The month, 1 to 12, in which the outcomes' year ends. With ``year_end=6``, a vote in
        November 2001 joins the year 2002. If the votes already have their school year, it only
        sets the order of the months in `order`. If the month differs by unit, name a column of
        the outcomes that holds it. The votes then need dates, and dated outcomes are labeled by
        the year that ends.
    step : int
        The length of a period, in years or in the quarters, months, weeks or days in which the
        outcomes are dated. A vote joins the first period that ends on or after its date. With
        ``step=2`` and outcomes in odd years, the votes of 2002 and 2003 both join 2003.
    yes, no : str, optional
        The columns that count the votes for and against. They give the running variable
        ``margin``, whose cutoff is 0. A question has no margin if a count is missing or both are
        0, but its result still counts as a treatment.
    threshold : float or str
        The share of yes votes that decides a question, such as 0.55 or ``2 / 3``, or a column of
        shares. It goes with `yes` and `no`.
    running, cutoff : optional
        In place of the tallies, a running variable and its threshold (a number or a column).
    treatment : str, optional
        The column that says whether each question passed. Without it, the results follow from
        `passes`, and are called ``passed`` with tallies and ``treated`` with `running`.
    passes : {">", ">=", "<=", "<"}, optional
        How a passing question compares with its threshold. With tallies it is ">" by default, or
        ">=" if reaching the threshold is enough. With `running` it is ">=" by default. If it is
        given, a fuzzy design places ties by it, whereas a built panel's count as above the cutoff.
    kind : str, optional
        The column that names each question's kind. After `select`, the models control for how many
        questions of each other kind were on the ballot, and for how many passed.
    total : str or list of str, optional
        Columns, such as amounts, to add up over the questions that passed with the studied one.

    Notes
    -----
    With ``n`` votes cast, of which ``k`` are needed to pass, the margin is
    ``(yes - k + 1/2) / n``, in exact arithmetic. The cutoff then lies halfway between the best loss
    and the worst win. The plain share would put ties on the cutoff. Ties occur mostly in small
    units, so that biases the estimates of any outcome that is related to a unit's size.

    With `date`, each unit that ever votes gets a row in every period that the list of votes
    covers, so that the model knows that the unit was untreated when it held no vote. The list is
    taken to cover all the outcomes' periods. It may also cover earlier and later periods. Going
    outward from the outcomes, coverage stops at the first period that has under a quarter of the
    median number of votes. For example, suppose that outcomes start in 2009 and a typical year has
    100 votes. If the list has 90 votes in 2008 and 10 in 2007, then it covers 2008 but not 2007.

    Without `date`, a period in neither table has no row; if `votes` lists every vote, pass
    ``absent="untreated"`` to the model.

    Some questions have a result but no tally. Suppose that one of them passes in a period in which
    the unit's tallied question fails. The unit is then treated although its running variable says
    that it lost, so the period cannot be studied. Leaving out only such losses would bias the
    estimates. So if this happens anywhere in the list, a unit's period has no running variable
    whenever it has questions both with and without a tally, even if the tallied question won.

    Formulas, ``subset=``, ``weights=``, clusters and analyses can name the columns of both tables.
    A column of the votes whose name the outcomes also use gets the suffix ``_vote``. The columns
    that `build_panel` adds, such as ``held_other``, can be named too, unless a table has its own.
    As in `build_panel`, outcomes' dates become the first day of their period.

    A mask or an array that you give to a model has one value for each row of the outcomes. A vote
    may fall in a period for which its unit has no such row, and then needs a value from elsewhere.
    If the values never differ within a unit, as with a state, the vote takes its unit's value. If
    they never differ within a period, it takes its period's value. Otherwise it is left out of
    ``subset=``. The same two rules give the vote its cluster. They do not extend a ``covered=``
    column: to put such a period on record, add its row to the outcomes, or give a pair of periods.

    Examples
    --------
    >>> import pandas as pd
    >>> from dynrd import Ballots
    >>> outcomes = pd.DataFrame({"town": "Ayr", "year": [2001, 2002], "price": [7.0, 8.0]})
    >>> votes = pd.DataFrame({"town": "Ayr", "date": ["2002-04-02", "2002-11-05"]})
    >>> votes[["yes", "no"]] = [[50, 50], [70, 30]]
    >>> ballots = Ballots(votes, unit="town", date="date", year_end=12, yes="yes", no="no")
    >>> ballots.panel(outcomes)[["year", "margin", "passed", "passed_later"]]
       year  margin  passed  passed_later
    0  2001     NaN       0             0
    1  2002  -0.005       0             1
    """

    _questions: Questions

    @locked
    def __init__(
        self,
        votes: Any,
        *,
        unit: Hashable | Sequence[Hashable],
        time: Hashable | None = None,
        date: Hashable | None = None,
        order: Hashable | None = None,
        year_end: int | str | None = None,
        step: int = 1,
        yes: Hashable | None = None,
        no: Hashable | None = None,
        threshold: Any = 0.5,
        running: Hashable | None = None,
        cutoff: Any = 0,
        treatment: Hashable | None = None,
        passes: str | None = None,
        kind: Hashable | None = None,
        total: Hashable | Sequence[Hashable] | None = None,
    ) -> None:
        if pd.api.types.is_list_like(cutoff):
            raise DataError("cutoff= takes a number or a column's name. Add the values to votes.")
        options = VoteOptions(
            unit=unit,
            time=time,
            date=date,
            order=order,
            year_end=year_end,
            step=step,
            yes=yes,
            no=no,
            threshold=threshold,
            running=running,
            cutoff=cutoff,
            treatment=treatment,
            passes=passes,
            kind=kind,
            total=total,
        )
        own_copy = Source(Source(votes, "votes").frame.copy(), "votes")
        vars(self)["_questions"] = Questions(own_copy, options)

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError("Ballots cannot be changed. Make new ones, or call select().")

    def __repr__(self) -> str:
        questions = self._questions
        text = count(int(questions.keys.keyed.sum()), "question")
        if questions.is_selected:
            text += f", of which {questions.studied.sum():,} are studied"
        return f"<Ballots with {text}. Call .summary() for details.>"

    @locked
    def select(self, mask: Any = None, *, kind: Any = None) -> "Ballots":
        """Return the same list of votes, in which only some questions are studied.

        The others still count as treatments, and the models hold their results fixed. A second
        selection narrows the first.

        Parameters
        ----------
        mask : str or array_like of bool, optional
            A 0/1 column of the votes, or a mask of their rows.
        kind : label or list of labels, optional
            The kind to study, from the column that ``Ballots(kind=)`` names.

        Returns
        -------
        Ballots
        """
        if mask is None and kind is None:
            raise DataError("select() needs a mask of the questions to study, or kind=.")
        questions = self._questions
        chosen = questions.studied
        if mask is not None:
            chosen = questions.read_mask(mask, "mask")
        if kind is not None:
            chosen = chosen & questions.of_kind(kind)
        other = copy.copy(self)
        vars(other)["_questions"] = questions.selected(chosen)
        return other

    @property
    @locked
    def diagnostics(self) -> tuple[Diagnostic, ...]:
        """The problems that the list shows by itself. A fit adds those of the join."""
        return check_choice(choose_without_outcomes(self._questions)[0], for_model=True)

    @locked
    def summary(self) -> Summary:
        """Count the questions, votes, passes and ties of each kind, and list the diagnostics.

        A unit has one vote in a period, however many questions it decides. A tie is a question
        exactly at its threshold.

        Returns
        -------
        statsmodels Summary
        """
        choice, knows_periods = choose_without_outcomes(self._questions)
        counts = choice.counts_by_kind()
        rows = [[label, *(f"{n:,}" for n in numbers)] for label, numbers in counts]
        header = ["", "questions", "votes", "passes", "ties", "no margin"]
        note = "A unit has one vote in a period, however many questions it decides."
        if not knows_periods:
            note += " The periods depend on the outcomes, so each date counts as one here."
        diagnostics = check_choice(choice, for_model=True)
        return Summary([Table(header, rows, "Ballots")], [note], diagnostics)

    @locked
    def panel(self, outcomes: Any, *, time: Hashable | None = None) -> pd.DataFrame:
        """Join the votes to a table of outcomes, to look at the result or to export it.

        Parameters
        ----------
        outcomes : DataFrame
            One row for each unit and period.
        time : str, optional
            Its column of periods, if the ballots do not name it and it has no usual name.

        Returns
        -------
        DataFrame
            The frame of `build_panel`, with ``keep="first"``.

        Warns
        -----
        EstimationWarning
            One for each diagnostic of the join.
        """
        source = Source(outcomes, "outcomes")
        joined = join_votes(source, time_column(source, self._questions, time), self._questions)
        panel = joined.panel()
        raise_warnings(check_join(joined))
        return panel

    def _join(self, outcomes: Source, layout: Layout) -> Join:
        """Join the votes to the `outcomes` of a model whose options are `layout`."""
        joined = join_for_model(outcomes, self._questions, layout)
        diagnostics = check_join(joined, for_model=True)
        return replace(joined.for_model(layout.step), diagnostics=diagnostics, ballots=self)


@locked
def open_reader(
    data: Any, formula: Formula, layout: Layout, ballots: Ballots | None = None
) -> Reader:
    """Return the reader of a model's data, which is joined to any `ballots`.

    `data` is the user's table, a `Source`, or the reader of an earlier model. In the last case, the
    new reader has the same snapshot of the data, and shares the join and the sorted panel if the
    ballots, the unit, the time and the step are unchanged. Every model opens its data here.
    """
    if not isinstance(ballots, Ballots | None):
        raise DataError(
            f"ballots= must be a Ballots object, not a {type(ballots).__name__}. Make one with "
            "Ballots(votes, unit=..., date=..., yes=..., no=...)."
        )
    if isinstance(data, Ballots):
        raise DataError("data must be the table of outcomes. Pass the Ballots as ballots=.")
    layout = _with_own_arrays(layout)
    if isinstance(data, Reader):
        reader = data.reopened(formula, layout) if ballots is data.ballots else None
        if reader is not None:
            return reader
        data = data.data
    source = data if isinstance(data, Source) else Source(data)
    if ballots is None:
        return Reader(source, formula, layout)
    return Reader(ballots._join(source.snapshot(), layout), formula, layout)


def _with_own_arrays(layout: Layout) -> Layout:
    """Copy the masks and arrays among the options, so that a refit sees no later edit of them."""
    copies: dict[str, Any] = {}
    for field in fields(layout):
        value = getattr(layout, field.name)
        if isinstance(value, list | np.ndarray | pd.Series | pd.DataFrame):
            copies[field.name] = value.copy()
    return replace(layout, **copies)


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
    """Join a list of votes to a panel of outcomes, giving a frame that the models take.

    Prefer `Ballots` unless you need the frame, because a model finds the added columns by their
    names. The models take one vote for each unit and period, so where there are several, one is
    kept. If a measure that fails can be put to another vote within the same period, pass
    ``keep="first"``. Neither table is changed.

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
    total : str or list of str, optional
        Columns of `votes`, such as amounts, to add up over the votes that passed with the kept
        one: on its date for "first", and in its period for "best". The sum is 0 if none passed.
    date, order, year_end, step : optional
        As in `Ballots`, whose notes also explain the periods covered and missing tallies.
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
    keeps_first = validate.choice("keep", keep, ("best", "first")) == "first"
    if kind is not None and subset is None:
        raise DataError(
            "kind= counts the questions that are not studied, so it needs subset= to say which "
            f"are. Pass a mask such as subset=votes[{kind!r}] == ..., or leave kind= out."
        )
    options = VoteOptions(
        unit=unit,
        time=time,
        date=date,
        order=order,
        year_end=year_end,
        step=step,
        running=running,
        cutoff=cutoff,
        treatment=treatment,
        passes=passes,
        kind=kind,
        total=total,
    )
    source = Source(outcomes, "outcomes")
    questions = Questions(Source(votes, "votes"), options)
    if subset is not None:
        questions = questions.selected(questions.read_mask(subset, "subset"))
    joined = join_votes(source, time, questions, keeps_first)
    panel = joined.panel()
    raise_warnings(check_join(joined))
    return panel

"""Join a list of votes to a panel of outcomes."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from dynrd.core import checks
from dynrd.core.arrays import Bools, Floats, Ints
from dynrd.core.exceptions import DataError, warn_once
from dynrd.core.wording import count, quote, some
from dynrd.inputs.flags import UNKNOWN, read_flags
from dynrd.inputs.keys import one_name, unit_names
from dynrd.inputs.margins import compare_sides, read_cutoff, subtract_cutoff
from dynrd.inputs.matching import Matched, match
from dynrd.inputs.numbers import is_numeric, read_numbers, refuse_infinite
from dynrd.inputs.source import Source, offenders

_RULES = {">=": np.greater_equal, ">": np.greater, "<=": np.less_equal, "<": np.less}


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
) -> pd.DataFrame:
    """Join a list of votes to a panel of outcomes, giving the frame that the models take.

    Of several votes in one unit and period, the one furthest toward passing is kept, so that
    "treated" means "any passed". Neither table is changed.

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

    Returns
    -------
    DataFrame
        A sorted row for each unit and period of either table, with the columns of both, ``held``
        (0 or 1) and ``n_votes``. A column of `votes` whose name `outcomes` also uses gets the
        suffix ``_vote``. Dates other than ``Period`` become the first day of their period.

    Warns
    -----
    EstimationWarning
        If some units have votes but no outcomes, if few votes meet an outcome row, or if the
        default rule had to decide ties.

    Notes
    -----
    A period in neither table has no row. If `votes` lists every vote, pass
    ``absent="untreated"`` to the model.

    Examples
    --------
    >>> import pandas as pd
    >>> from dynrd import build_panel
    >>> outcomes = pd.DataFrame({"town": "Ayr", "year": [2001, 2002], "price": [7.0, 8.0]})
    >>> votes = pd.DataFrame({"town": "Ayr", "year": 2002, "share": [48.0, 53.0]})
    >>> build_panel(outcomes, votes, unit="town", time="year", running="share", cutoff=50)
      town  year  price  share  treated  held  n_votes
    0  Ayr  2001    7.0    NaN        0     0        0
    1  Ayr  2002    8.0   53.0        1     1        2
    """
    outcomes, votes = Source(outcomes, "outcomes"), Source(votes, "votes")
    keys = [*unit_names(unit), one_name(time)]
    matched = match(outcomes, votes, keys[:-1], time)
    ballots = _Ballots(votes, keys, running, cutoff, treatment, passes)
    ballots.refuse_collisions(outcomes)

    key = matched.unit.astype(np.int64) * len(matched.period.values) + matched.period.codes
    cells, cell = np.unique(np.where(matched.keyed, key, -1), return_inverse=True)
    own_cell, vote_cell = cell[: len(outcomes)], cell[len(outcomes) :]
    repeated = pd.Series(own_cell).duplicated().to_numpy() & matched.keyed[: len(outcomes)]
    if repeated.any():
        raise DataError(
            f"outcomes has {count(int(repeated.sum()), 'duplicate row')} for one unit and period: "
            f"{offenders(outcomes.column(keys[0]), repeated)}. Keep one of each, or average them."
        )
    own_row, vote_row = np.full((2, len(cells)), -1)
    own_row[own_cell] = np.arange(len(outcomes))
    best = ballots.best_first()
    voted, first = np.unique(vote_cell[best], return_index=True)
    vote_row[voted] = best[first]

    real = cells >= 0
    units, periods = np.divmod(cells[real], len(matched.period.values))
    columns = {
        name: key.values[key.codes[units]]
        for name, key in zip(keys, matched.unit_keys, strict=False)
    }
    columns[time] = matched.period.values[periods]
    for name in outcomes.names:
        if name not in keys:
            columns[name] = _take(outcomes.column(name), own_row[real])
    for name, values in ballots.columns(vote_row[real]).items():
        while name in columns:
            name = f"{name}_vote"
        columns[name] = values
    n_votes = np.bincount(vote_cell, minlength=len(cells))[real]
    cautions = [*ballots.cautions, *_units_without_outcomes(matched, len(outcomes))]
    if (joined := (own_row[real][n_votes > 0] >= 0)).mean() < 0.1:
        cautions.append(
            f"Only {joined.sum():,} of {count(len(joined), 'vote')} fall in a period for which the "
            f"unit has an outcome row. Check that both tables count {time!r} in the same way."
        )
    warn_once(cautions)
    return pd.DataFrame(columns | {"held": (n_votes > 0).astype(np.int64), "n_votes": n_votes})


class _Ballots:
    """The list of votes, read far enough to rank them."""

    def __init__(
        self,
        votes: Source,
        keys: Sequence[Hashable],
        running: Hashable,
        cutoff: Any,
        treatment: Hashable | None,
        passes: str | None,
    ) -> None:
        self._votes, self.cautions = votes, list[str]()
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
            self._passed, above = self._apply_rule(margin, passes)
        elif passes is not None:
            raise DataError("treatment= already says which votes passed. Leave out passes=.")
        else:
            self._passed = read_flags(votes.column(treatment, "treatment="))
            known = self._passed != UNKNOWN
            above = compare_sides(margin[known], self._passed[known] == 1).treated_above
        self._lead = margin if above else -margin

    def _apply_rule(self, margin: Floats, passes: str | None) -> tuple[Ints, bool]:
        rule = ">=" if passes is None else checks.choice("passes", passes, _RULES)
        if "treated" in self._columns:
            raise DataError('votes has a column "treated". Pass treatment="treated", or rename it.')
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

    def refuse_collisions(self, outcomes: Source) -> None:
        """Refuse a name that would stand for two different columns that the model needs."""
        added = ["held", "n_votes"]
        for source, names in ((outcomes, [*self._roles, *added]), (self._votes, added)):
            if taken := [name for name in names if name in source.names]:
                raise DataError(
                    f"{source.title} already has columns that build_panel would fill from the "
                    f"votes. Rename them, or pass {source.title}.drop(columns={taken})."
                )

    def best_first(self) -> Ints:
        """Order votes by passed, unknown, failed; then by lead; then by content, never by row."""
        rank = np.select([self._passed == 1, self._passed == UNKNOWN], [0, 1], 2)
        text = pd.DataFrame(
            {i: c.astype(object).map(repr).array for i, c in enumerate(self._columns.values())}
        )
        content = pd.util.hash_pandas_object(text, index=False).to_numpy()
        return np.lexsort((content, -self._lead, rank))

    def columns(self, rows: Ints) -> dict[Hashable, Any]:
        """Give each column at `rows`, where -1 is no vote: untreated, and otherwise missing."""
        columns = {name: _take(column, rows) for name, column in self._columns.items()}
        if is_numeric(self._columns[self._treatment]):
            passed = np.where(rows < 0, 0, self._passed[rows]).astype(np.int64)
            unknown: Bools = passed == UNKNOWN
            columns[self._treatment] = (
                np.where(unknown, np.nan, passed) if unknown.any() else passed
            )
        return columns


def _take(column: pd.Series, rows: Ints) -> Any:
    values = column.to_numpy() if isinstance(column.dtype, np.dtype) else column.array
    return pd.api.extensions.take(values, rows, allow_fill=True)


def _units_without_outcomes(matched: Matched, n_outcomes: int) -> list[str]:
    unit = np.where(matched.keyed, matched.unit, -1)
    alone = np.setdiff1d(unit[n_outcomes:], np.append(unit[:n_outcomes], -1))
    if not len(alone):
        return []
    shown = [
        " ".join(quote(key.values[key.codes[i]]) for key in matched.unit_keys) for i in alone[:5]
    ]
    return [
        f"There are votes but no outcomes for {count(len(alone), 'unit')}: "
        f"{some(shown, len(alone))}. Their rows are kept. If they should have outcomes, check how "
        "the tables spell them."
    ]

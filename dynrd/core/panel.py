"""The validated data that every model works on, as numpy arrays.

`dynrd.data` builds a `Dataset` from the user's input. A "row" is a position in the sorted `Panel`,
and a "vote" is a unit and period in which the running variable is compared with the cutoff.
"""

from dataclasses import dataclass, replace
from enum import Enum, auto
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from dynrd.core.arrays import Array, Bools, Floats, Ints
from dynrd.core.diagnostic import Diagnostic
from dynrd.core.exceptions import DataError
from dynrd.core.legacy import from_sentences
from dynrd.core.wording import SHOWN, quote, some

SIDES = ("untreated", "treated")
"""The order in which every pair of sides is kept."""

CHANCE = 1e-6
"""A pattern of rows that is less likely than this to arise by chance is taken to be systematic."""

FAR = 2048
"""A jump in `Panel.clock` that is longer than any lead or lag that the options allow."""


@dataclass(frozen=True)
class Labels:
    """A categorical variable, stored as integer codes.

    `values` are the sorted distinct labels. `codes` has the position in `values` of each entry, or
    -1 where it is missing.
    """

    name: str
    codes: Ints
    values: Array


@dataclass(frozen=True)
class Panel:
    """The unit and period of every row, sorted by unit and then by period.

    Attributes
    ----------
    unit
        The code of each row's unit, from 0 to ``n_units - 1``.
    unit_keys
        The columns that identify a unit, each with one code for each unit.
    period
        Each row's period.
    clock
        A counter that rises by one for each period within a unit, and by `FAR` between units. A
        lead or lag is then a search in one sorted array, and an unbalanced panel needs no padding.
    step
        The length of a period, as the summary shows it.
    gapless
        Whether every unit's periods are consecutive, in which case `shift` needs no search.
    """

    unit: Ints
    unit_keys: tuple[Labels, ...]
    period: Labels
    clock: Ints
    step: str
    gapless: bool

    @property
    def n_units(self) -> int:
        """The number of units."""
        return len(self.unit_keys[0].codes)

    @property
    def unit_name(self) -> str:
        """The names of the columns that identify a unit, joined by " + "."""
        return " + ".join(key.name for key in self.unit_keys)

    def shift(self, rows: Ints, offsets: Ints) -> Ints:
        """Return the row of the same unit that is `offsets` periods after each of `rows`.

        The result has a row for each offset and a column for each of `rows`. It is -1 where the
        panel has no such row. A negative offset is a lag.
        """
        wanted = self.clock[rows] + offsets[:, None]
        found = (rows + offsets[:, None]).clip(0, len(self.clock) - 1)
        missed = self.clock[found] != wanted
        if self.gapless:
            found[missed] = -1
        else:
            wanted = wanted[missed]
            searched = self.clock.searchsorted(wanted)
            found[missed] = np.where(self.clock.take(searched, mode="clip") == wanted, searched, -1)
        return found

    def unit_index(self, units: Ints) -> pd.Index:
        """Return a pandas index with the labels of the unit codes `units`."""
        levels = self._unit_levels(units)
        return levels[0] if len(levels) == 1 else pd.MultiIndex.from_arrays(levels)

    def index(self, rows: Ints) -> pd.MultiIndex:
        """Return a pandas index with the unit and the period of each of `rows`."""
        periods = pd.Index(self.period.values[self.period.codes[rows]], name=self.period.name)
        return pd.MultiIndex.from_arrays([*self._unit_levels(self.unit[rows]), periods])

    def _unit_levels(self, units: Ints) -> list[pd.Index]:
        return [pd.Index(key.values[key.codes[units]], name=key.name) for key in self.unit_keys]

    def describe(self, rows: Ints, **shown: Array) -> str:
        """List the first few `rows` for a message, by unit, period and the values in `shown`."""
        index = self.index(rows[:SHOWN])
        described = [
            ", ".join(
                f"{name}={quote(value)}"
                for name, value in (
                    *zip(index.names, labels, strict=True),
                    *((name, values[i]) for name, values in shown.items()),
                )
            )
            for i, labels in enumerate(index)
        ]
        return some([f"({row})" for row in described], len(rows))


@dataclass(frozen=True)
class Votes:
    """The votes that have a running variable, in the panel's order.

    Attributes
    ----------
    rows
        Each vote's row of the panel.
    margin
        The running variable minus its cutoff, which is exactly 0 at a tie.
    chosen
        Whether the vote is in the user's ``subset``.
    weights
        Any sampling weights, with NaN where one is missing.
    cohort
        Each vote's cohort, if the model has a cohort term.
    covariates
        A row for each column of the covariates' design matrix, with NaN where a value is missing.
    conditions
        The terms of ``conditional_on``, if any, laid out like `covariates`.
    """

    rows: Ints
    margin: Floats
    chosen: Bools
    weights: Floats | None
    cohort: Labels | None
    covariates: Floats
    conditions: Floats | None = None


@dataclass(frozen=True)
class Names:
    """The user's names for the variables, for summaries and messages. None means not given.

    Attributes
    ----------
    cutoff
        The name of the cutoff's column, or the cutoff itself if it is one number.
    covariates, covariate_terms
        The name of each row of `Votes.covariates`, and the terms as written, which may be fewer.
    weights, passed_later, conditional_on, passed_other
        The columns or terms that were given for the options of those names.
    covered
        The span of periods whose votes are on record, as the summary shows it.
    ties_above, threshold_advice, n_added_off_record
        With ``ballots=``: the side on which their rule puts ties, what to do about tallies that
        contradict the results, and how many added rows a ``covered=`` column does not reach.
    """

    outcome: str
    treatment: str
    running: str
    cutoff: str | float
    covariates: tuple[str, ...]
    covariate_terms: tuple[str, ...]
    weights: str | None
    passed_later: str | None = None
    covered: str | None = None
    conditional_on: str | None = None
    passed_other: str | None = None
    ties_above: bool | None = None
    threshold_advice: str | None = None
    n_added_off_record: int = 0

    @property
    def cutoff_text(self) -> str:
        """The cutoff as a summary shows it."""
        return self.cutoff if isinstance(self.cutoff, str) else f"{self.cutoff:.12g}"

    @property
    def margin(self) -> str:
        """The running variable minus its cutoff, as the label of a plot's axis."""
        return self.running if self.cutoff == 0 else f"{self.running} - {self.cutoff_text}"


@dataclass(frozen=True)
class KindCounts:
    """Counts of the votes that are not of the studied kind.

    Each array has a row for each kind in `labels`, and a column for each row of the panel. `held`
    and `passed` count the questions on or before the date of the period's studied vote, or all of
    them if it has none. `passed_later` counts the passes after that date.
    """

    labels: tuple[str, ...]
    held: Ints
    passed: Ints
    passed_later: Ints


class Role(Enum):
    """Why a design must control for a variable."""

    OTHER_PASSED = auto()
    """It indicates that a question of any other kind passed."""
    KIND_HELD = auto()
    """It counts the questions of one other kind that were on the ballot."""
    KIND_PASSED = auto()
    """It counts the questions of one other kind that passed."""
    TAKE_UP = auto()
    """It indicates, in a fuzzy design, that the treatment was received."""


@dataclass(frozen=True)
class Control:
    """A variable that a design must control for, with its value at each of some votes.

    `kind` is the kind of question that it counts, if it counts one.
    """

    role: Role
    values: Floats
    kind: str | None = None

    @property
    def is_treatment(self) -> bool:
        """Whether it can jump at the cutoff, which a count of the questions held cannot."""
        return self.role is not Role.KIND_HELD


@dataclass(frozen=True)
class Dataset:
    """A user's data after validation. Unless stated, an array has an entry for each panel row.

    Attributes
    ----------
    names
        The names of the variables.
    panel
        The unit and period of each row.
    outcome
        The outcome, with NaN where it is missing.
    treated
        Whether the row's vote passed.
    held
        Whether a vote was held, even one that has no running variable.
    votes
        The votes that have a running variable.
    diagnostics
        The problems that were found while the data was read.
    passed_later
        Whether another vote passed later in the period than the one that the row holds.
    coverage
        With ``covered``, two rows: the number of periods since the start of the unit's stretch of
        periods on record, and the number until its end. One is negative outside such a stretch.
    passed_other
        Whether a vote of another kind passed in the period, and not after the studied one.
    row_weights
        The weights of the one-step, recursive and stacked estimators.
    listed_votes
        Whether the list of votes has a question of any kind, with or without a tally.
    passed_later_own, passed_later_other
        Whether `passed_later` stands for a pass of the studied kind, and for one of another kind.
        Both are None unless another kind ever passed later in a period.
    kinds
        The other questions, counted by kind.
    """

    names: Names
    panel: Panel
    outcome: Floats
    treated: Bools
    held: Bools
    votes: Votes
    diagnostics: tuple[Diagnostic, ...] = ()
    passed_later: Bools | None = None
    coverage: Ints | None = None
    passed_other: Bools | None = None
    row_weights: Floats | None = None
    listed_votes: Bools | None = None
    passed_later_own: Bools | None = None
    passed_later_other: Bools | None = None
    kinds: KindCounts | None = None

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Restore a pickle, in which versions 0.1 to 0.3 kept the diagnostics as sentences."""
        vars(self).update(state)
        if sentences := vars(self).pop("cautions", ()):
            vars(self)["diagnostics"] = from_sentences(sentences, about_data=sentences)

    @cached_property
    def studied_kind_passed(self) -> Bools:
        """Whether each row's own vote passed, or a later one in the same period."""
        return self.treated if self.passed_later is None else self.treated | self.passed_later

    @cached_property
    def any_pass(self) -> Bools:
        """Whether any vote, of whatever kind, passed in each row."""
        return (
            self.studied_kind_passed
            if self.passed_other is None
            else self.studied_kind_passed | self.passed_other
        )

    @property
    def studied_kind_passed_later(self) -> Bools | None:
        """Whether, in each row, a vote of the studied kind passed after the kept one."""
        return self.passed_later if self.passed_later_own is None else self.passed_later_own

    @cached_property
    def any_vote(self) -> Bools:
        """Whether, in each row, any vote was held, of whatever kind."""
        voted = self.held | self.any_pass
        return voted if self.listed_votes is None else voted | self.listed_votes

    @cached_property
    def vote_only_rows(self) -> Bools:
        """Whether each row seems to exist only because a vote was held.

        Those are the rows in `vote_only_periods`. Where units have gaps, they are
        also the rows without an outcome, if every one of those has a vote and that is no accident.
        """
        panel, unmeasured = self.panel, np.isnan(self.outcome)
        if not unmeasured.any() or len(unmeasured) == panel.n_units * len(panel.period.values):
            return np.broadcast_to(False, unmeasured.shape)  # This takes no memory.
        found = self.vote_only_periods[panel.period.codes]
        voted = self.any_vote[unmeasured & ~found]
        if voted.all() and self.any_vote.mean() ** len(voted) < CHANCE:
            return unmeasured
        return found

    @cached_property
    def vote_only_periods(self) -> Bools:
        """Whether each period seems to have rows only for the units that voted in it.

        Such a period has no outcomes, votes in most of its rows, and under 90% of the median number
        of rows of the periods with outcomes. An outer join of votes to outcomes produces it.
        """
        codes, size = self.panel.period.codes, len(self.panel.period.values)
        rows, with_outcome, voted = (
            np.bincount(codes, indicators, size)
            for indicators in (None, ~np.isnan(self.outcome), self.any_vote)
        )
        return (
            (with_outcome == 0)
            & (2 * voted > rows)
            & (rows < 0.9 * np.median(rows[with_outcome > 0]))
        )

    def ballot_controls(self, rows: Ints) -> list[Control]:
        """Return the controls for the rest of the ballot, at the votes in `rows`.

        They are the counts of questions held and then of those passed, by kind. If the kinds are
        not known, one control indicates that a question of any other kind passed. There are none if
        no other question passed beside these votes.
        """
        if self.passed_other is None or not self.passed_other[rows].any():
            return []
        if self.kinds is None:
            return [Control(Role.OTHER_PASSED, self.passed_other[rows].astype(float))]
        counts_by_role = {Role.KIND_HELD: self.kinds.held, Role.KIND_PASSED: self.kinds.passed}
        controls = []
        for role, counts in counts_by_role.items():
            for kind, values in zip(self.kinds.labels, counts[:, rows], strict=True):
                if values.any():
                    controls.append(Control(role, values.astype(float), kind))
        return controls

    def with_votes(self, **changes: Any) -> "Dataset":
        """Return a copy in which some fields of `votes` are replaced."""
        return replace(self, votes=replace(self.votes, **changes))

    def within_measured_periods(self, rows: Ints, offset: int) -> Bools:
        """Return whether `offset` periods after each of `rows` is in the span that has outcomes."""
        (first, last), reached = self._measured, self.panel.period.codes[rows] + offset
        return (first <= reached) & (reached <= last)

    def mean_outcome(self, rows: Ints, weights: Floats | None) -> float | None:
        """Return the weighted mean of the outcomes in `rows`, or None if all are missing."""
        if not (known := ~np.isnan(self.outcome[rows])).any():
            return None
        weights = None if weights is None else weights[known]
        return float(np.average(self.outcome[rows[known]], weights=weights))

    @cached_property
    def _measured(self) -> tuple[int, int]:
        """The codes of the first and the last period in which any outcome is observed."""
        periods = self.panel.period.codes[~np.isnan(self.outcome)]
        return int(periods.min()), int(periods.max())

    @cached_property
    def origin(self) -> float:
        """An observed outcome near the median, which is subtracted to limit rounding error."""
        return float(self._some_outcomes[len(self._some_outcomes) // 2])

    @cached_property
    def resolution(self) -> float:
        """The size below which an estimate or a standard error is only rounding error."""
        distances = np.abs(self._some_outcomes - self.origin)
        return 1e-10 * float(np.median(distances[distances > 0]))

    @cached_property
    def _some_outcomes(self) -> Floats:
        """A sorted sample of about a thousand outcomes, with the minimum and the maximum."""
        spaced = self.outcome[:: max(len(self.outcome) // 1000, 1)]
        extremes = np.fmin.reduce(self.outcome), np.fmax.reduce(self.outcome)
        return np.sort(np.append(spaced[~np.isnan(spaced)], extremes))


@dataclass(frozen=True)
class Sides:
    """How treatment relates to the cutoff.

    `treated_above` says whether the treated side is the one above the cutoff. `treated` flags each
    vote that is treated or, in a fuzzy design, is on the treated side. `contradicts` flags each
    vote whose treatment contradicts its side of the cutoff.
    """

    treated_above: bool
    treated: Bools
    contradicts: Bools


def require_data(dataset: Dataset | None) -> Dataset:
    """Return `dataset`, or raise a `DataError` if ``remove_data()`` has removed it."""
    if dataset is None:
        raise DataError(
            "This needs the data, which remove_data() has removed. Fit the model again, or "
            "load results that were saved with their data."
        )
    return dataset

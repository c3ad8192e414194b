"""Read a list of votes by itself: each question's unit, time, result, margin and kind."""

import copy
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from dynrd.core import validate
from dynrd.core.arrays import Bools, Floats, Ints
from dynrd.core.exceptions import DataError
from dynrd.core.panel import Labels
from dynrd.core.wording import count, nearest, quote, some
from dynrd.data.ballots.joining import read_vote_keys
from dynrd.data.ballots.tallies import read_tallies
from dynrd.data.columns.flags import UNKNOWN, read_flags
from dynrd.data.columns.labels import read_labels
from dynrd.data.columns.numbers import read_numbers, refuse_infinite
from dynrd.data.columns.source import Source, bad_rows
from dynrd.data.cutoff_sides import best_split, compare_sides, read_cutoff, subtract_cutoff
from dynrd.data.panel.keys import one_name, unit_names

MAX_KINDS = 50
"""Each kind adds regressors, and a column with more values than this is probably free text."""

_RULES = {">=": np.greater_equal, ">": np.greater, "<=": np.less_equal, "<": np.less}


@dataclass(frozen=True, kw_only=True)
class VoteOptions:
    """The arguments of `Ballots` and `build_panel` that say how to read the list of votes."""

    unit: Hashable | Sequence[Hashable]
    time: Hashable | None
    date: Hashable | None
    order: Hashable | None
    year_end: int | str | None
    step: int
    running: Hashable | None
    cutoff: Any
    treatment: Hashable | None
    passes: str | None
    kind: Hashable | None
    total: Hashable | Sequence[Hashable] | None
    yes: Hashable | None = None
    no: Hashable | None = None
    threshold: Any = 0.5


class PassingSide(NamedTuple):
    """Whether the votes above the cutoff pass, and how clearly the recorded results show it.

    Of the `n_decided` votes with a result and a margin, `n_misplaced` are on the wrong side of even
    the best cutoff. It is None if all have the same result.
    """

    above: bool
    n_decided: int = 0
    n_misplaced: int | None = 0


class Questions:
    """A list of votes, which is not changed after it has been read.

    Each array has an entry for each row of `votes`. `passed` is 1, 0 or `UNKNOWN`. It comes from
    the recorded results, or else from the rule ``passes``. `tied` flags the questions exactly at
    their threshold, and `studied` those that may be kept as a period's vote. `kinds` has the kind
    of each question that is not studied.

    `columns` are those that a joined panel shows, among them `running` and `treatment`. `cutoff` is
    the name of the thresholds' column, or the one threshold. `n_assumed_ties` counts the ties that
    the default rule decided. With tallies, `shares` are the shares of yes votes.
    """

    def __init__(self, votes: Source, options: VoteOptions) -> None:
        self.votes = votes
        self.options = options
        self.units = unit_names(options.unit)
        self.step = validate.integer("step", options.step, 1, 2**31)
        if not isinstance(options.year_end, str | None):
            validate.integer("The month year_end", options.year_end, 1, 12)
        time = one_name(options.time)
        self.keys = read_vote_keys(votes, self.units, time, options.date)
        self.studied = self.keys.keyed
        self.is_selected = False
        self.kinds: Labels | None = None
        for role, name in (("order=", options.order), ("kind=", options.kind)):
            if name is not None:
                votes.column(name, role)

        hidden = [*self.units, time] if options.date is None else self.units
        self.columns = {name: votes.column(name) for name in votes.names if name not in hidden}
        self.n_assumed_ties = 0
        self.shares: Floats | None = None
        self._rule: str | None = None
        if options.yes is None and options.no is None:
            self._read_running()
        else:
            self._read_tallies()
        self.model_columns = [self.running, self.treatment]
        if isinstance(options.cutoff, str):
            self.model_columns.append(options.cutoff)
        totals = [] if options.total is None else validate.as_list(options.total)
        self.amounts = {name: self._read_amounts(name) for name in totals}

    def _read_running(self) -> None:
        """Read the margins from a running variable, and the results."""
        votes = self.votes
        options = self.options
        if options.running is None:
            raise DataError(
                "Name the columns of tallies in yes= and no=, or the vote share in running=."
            )
        if not (validate.is_number(options.threshold) and options.threshold == 0.5):
            raise DataError("threshold= goes with yes= and no=. With running=, pass cutoff=.")
        self.running: Hashable = options.running
        column = votes.column(options.running, "running=")
        values = read_numbers(column)
        refuse_infinite(column, values)
        thresholds, self.cutoff = read_cutoff(votes, options.cutoff, np.arange(len(votes)))
        self.columns[options.running] = pd.Series(values)
        if isinstance(options.cutoff, str):
            self.columns[options.cutoff] = pd.Series(thresholds)
        self.margin: Floats = subtract_cutoff(values, thresholds)
        self.tied: Bools = self.margin == 0
        if options.treatment is None:
            self._apply_rule("treated", ">=" if options.passes is None else options.passes)
            if options.passes is None:
                self.n_assumed_ties = int(self.tied.sum())
        elif options.passes is not None:
            raise DataError("treatment= already says which votes passed. Leave out passes=.")
        else:
            self._read_results()

    def _read_tallies(self) -> None:
        """Compute the margins from the tallies, and read the results."""
        options = self.options
        if options.running is not None:
            raise DataError("Pass either running=, or yes= and no=, but not both.")
        if options.yes is None or options.no is None:
            raise DataError("Tallies need both yes= and no=, which name two columns of counts.")
        if not (validate.is_number(options.cutoff) and options.cutoff == 0):
            raise DataError("cutoff= goes with running=. With yes= and no=, pass threshold=.")
        if "margin" in self.votes.names:
            raise DataError(
                'votes has a column "margin", but the margin that is computed from the tallies '
                "needs that name. Rename it, or pass votes.drop(columns='margin')."
            )
        self.margin, self.tied, self.shares = read_tallies(
            self.votes, options.yes, options.no, options.threshold, options.passes
        )
        self.running = "margin"
        self.cutoff = 0.0
        self.columns[self.running] = pd.Series(self.margin)
        if options.treatment is None:
            self._apply_rule("passed", ">")
        else:
            self._read_results()

    def _read_results(self) -> None:
        self.treatment: Hashable = self.options.treatment
        self.passed: Ints = read_flags(self.votes.column(self.treatment, "treatment="))

    def _apply_rule(self, name: str, rule: str) -> None:
        """Find the results by comparing each margin with 0, and add them as the column `name`."""
        self._rule = validate.choice("passes", rule, _RULES)
        has_tallies = self.options.yes is not None
        if name in self.votes.names:
            replaces = not has_tallies and self.options.passes is not None
            raise DataError(
                f'votes has a column "{name}". Rename it, or pass treatment="{name}"'
                f"{' in place of passes=' if replaces else ''}."
            )
        passed = _RULES[self._rule](self.margin, 0)
        unknown = np.isnan(self.margin)
        if len(np.unique(passed[~unknown])) < 2 and not has_tallies:
            raise DataError(
                "Every vote is on one side of the cutoff, so all would pass or all would fail. "
                "Pass cutoff= on the scale of the running variable."
            )
        self.treatment = name
        self.passed = np.where(unknown, UNKNOWN, passed)
        self.columns[name] = pd.Series(np.where(unknown, np.nan, passed))

    def _read_amounts(self, name: Hashable) -> Floats:
        column = self.votes.column(name, "total=")
        if name in self.model_columns or name not in self.columns:
            raise DataError(f"total= names {name!r}, which is not an amount to add up. Remove it.")
        return read_numbers(column).astype(float)

    @property
    def outside(self) -> Bools:
        """A mask of the questions that are not studied."""
        return self.keys.keyed & ~self.studied

    @property
    def ties_above(self) -> bool | None:
        """Whether a tie has the result of the votes above the cutoff, or None if no rule says."""
        if self.options.passes is None:
            return None if self.options.yes is None else False
        return self.options.passes in (">=", "<")

    @cached_property
    def passing_side(self) -> PassingSide:
        """The side of the cutoff on which the studied questions pass. Other kinds may differ.

        Mean ranks are compared, rather than signs, so that a wrong cutoff cannot reverse the
        answer.
        """
        if self._rule is not None:
            return PassingSide(self._rule.startswith(">"))
        known = self.studied & (self.passed != UNKNOWN) & ~np.isnan(self.margin)
        margin = self.margin[known]
        passed = self.passed[known] == 1
        if passed.all() or not passed.any():
            return PassingSide(compare_sides(margin, passed).treated_above, n_misplaced=None)
        ranks = pd.Series(margin).rank().to_numpy()
        above = bool(ranks[passed].mean() >= ranks[~passed].mean())
        return PassingSide(above, len(margin), best_split(margin, passed).n_wrong)

    def read_mask(self, mask: Any, role: str) -> Bools:
        """Read the argument `role`, a 0/1 column of the votes or a mask that selects some."""
        column = self.votes.argument(mask, role)
        try:
            flags = read_flags(column)
        except DataError as error:
            raise DataError(
                f"{role}= must be a 0/1 column of votes, or a mask such as "
                f"votes[{column.name!r}] == .... {error}"
            ) from None
        unknown = self.keys.keyed & (flags == UNKNOWN)
        if unknown.any():
            raise DataError(
                f"{role}={column.name!r} is missing for {count(int(unknown.sum()), 'vote')}: "
                f"{bad_rows(column, unknown)}. Fill it in, with False for the other kinds."
            )
        if not (flags[self.keys.keyed] == 1).any():
            raise DataError(f"{role}={column.name!r} is false for every vote. Choose some.")
        return flags == 1

    def of_kind(self, kind: Any) -> Bools:
        """Return a mask of the questions of one `kind`, or of any in a list of kinds."""
        if self.options.kind is None:
            raise DataError(
                "select(kind=) needs the column of kinds. Name it in Ballots(..., kind=)."
            )
        column = self.votes.column(self.options.kind)
        labels = read_labels(column)
        known = labels.values.tolist()
        codes = []
        for wanted in validate.as_list(kind):
            if not pd.api.types.is_scalar(wanted) or pd.isna(wanted) or wanted not in known:
                raise DataError(
                    f"No question has the kind {quote(wanted)}.{nearest(wanted, known)} The kinds "
                    f"in {column.name!r} are {some(list(map(quote, known)))}."
                )
            codes.append(known.index(wanted))
        return np.isin(labels.codes, codes)

    def selected(self, mask: Bools) -> "Questions":
        """Return the same list, in which only the studied questions in `mask` remain studied."""
        other = copy.copy(self)
        vars(other).pop("passing_side", None)
        other.studied = self.studied & mask
        other.is_selected = True
        if not other.studied.any():
            raise DataError(
                "No question is left to study, because a selection keeps only the questions that "
                "are studied already. Select from the original ballots."
            )
        if self.options.kind is not None and other.outside.any():
            other.kinds = _read_kinds(self.votes, self.options.kind, other.outside)
        return other


def _read_kinds(votes: Source, kind: Hashable, outside: Bools) -> Labels:
    """Read the kind of each question that is `outside` the study. The others get the code -1."""
    column = votes.column(kind, "kind=")
    kinds = read_labels(column)
    missing = outside & (kinds.codes < 0)
    if missing.any():
        raise DataError(
            f"kind={kind!r} is missing for {count(int(missing.sum()), 'vote')} outside the subset: "
            f"{bad_rows(column, missing)}. Fill it in, with a label such as 'unknown' if need be."
        )
    n_kinds = len(np.unique(kinds.codes[outside]))
    if n_kinds > MAX_KINDS:
        raise DataError(
            f"kind={kind!r} has {n_kinds:,} different values, and the limit is {MAX_KINDS}. Name a "
            "column that sorts the questions into a few kinds with similar effects."
        )
    return replace(kinds, codes=np.where(outside, kinds.codes, -1))

"""The record of each period's other questions, and the columns in which a built panel holds it.

With ``ballots=``, the record goes from the join to the model as it is. Only this module knows the
names of its columns: it writes them for `build_panel`, reads them back, and checks them.
"""

import re
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from dynrd.core.arrays import Array, Bools, Ints
from dynrd.core.exceptions import DataError
from dynrd.core.options import Layout
from dynrd.core.panel import Dataset, KindCounts
from dynrd.core.wording import count, quote, some
from dynrd.data.columns.flags import UNKNOWN, read_flags
from dynrd.data.columns.labels import plain_spelling, respellings
from dynrd.data.columns.numbers import read_numbers
from dynrd.data.columns.source import Source, bad_rows
from dynrd.data.panel.grid import Grid

HELD = "held"
N_VOTES = "n_votes"
PASSED_LATER = "passed_later"
PASSED_OTHER = "passed_other"
HELD_OTHER = "held_other"
LATER_OWN = "passed_later_own"
LATER_OTHER = "passed_later_other"
N_OTHER_VOTES = "n_other_votes"
KIND_PREFIXES = ("n_held_", "n_passed_", "n_later_")

USE_BALLOTS = (
    "Give the model the table of outcomes and ballots=Ballots(votes, ...), or call build_panel "
    "again and leave its columns as they are."
)

_DETAIL = (LATER_OWN, LATER_OTHER, N_OTHER_VOTES)
"""The columns that a panel has if some question was left out of the study."""
_STATA_NAME_LENGTH = 32
_BUILT = (PASSED_LATER, PASSED_OTHER, HELD_OTHER, *_DETAIL, HELD, N_VOTES)
_DETAIL_OF = {PASSED_LATER: (LATER_OWN, LATER_OTHER), PASSED_OTHER: (HELD_OTHER, N_OTHER_VOTES)}


@dataclass(frozen=True)
class BallotRecord:
    """What is known about the questions of each row of the panel. None means not known.

    Attributes
    ----------
    n_votes
        The number of studied questions, with or without a tally.
    listed
        Whether there was a question of any kind.
    passed_later
        Whether a question passed after the kept vote.
    passed_other
        Whether a question that is not studied passed, and not after the kept vote.
    held_other, n_others
        Whether there was such a question, whatever its result, and how many there were.
    later_own, later_other
        Whether a later pass was of a studied question, and whether it was of another.
    kinds
        The questions that are not studied, counted by kind.
    later_name, other_name
        What summaries call `passed_later` and `passed_other`.
    faults
        A sentence for each sign that the columns of a built panel were altered.
    """

    n_votes: Ints | None = None
    listed: Bools | None = None
    passed_later: Bools | None = None
    passed_other: Bools | None = None
    held_other: Bools | None = None
    n_others: Ints | None = None
    later_own: Bools | None = None
    later_other: Bools | None = None
    kinds: KindCounts | None = None
    later_name: str = PASSED_LATER
    other_name: str = PASSED_OTHER
    faults: tuple[str, ...] = ()

    @property
    def held(self) -> Bools | None:
        """Whether each row has a studied question."""
        return None if self.n_votes is None else self.n_votes > 0

    def columns(self) -> dict[str, Ints]:
        """Return the columns that `build_panel` adds, by name."""
        found: dict[str, Array | None] = {
            HELD: self.held,
            N_VOTES: self.n_votes,
            PASSED_LATER: self.passed_later,
            PASSED_OTHER: self.passed_other,
            HELD_OTHER: self.held_other,
            LATER_OWN: self.later_own,
            LATER_OTHER: self.later_other,
            N_OTHER_VOTES: self.n_others,
        }
        if self.kinds is not None:
            counts = self.kinds.held, self.kinds.passed, self.kinds.passed_later
            for i, label in enumerate(self.kinds.labels):
                for prefix, values in zip(KIND_PREFIXES, counts, strict=True):
                    found[prefix + label] = values[i]
        return {
            name: values.astype(np.int64) for name, values in found.items() if values is not None
        }

    def take(self, rows: Ints) -> "BallotRecord":
        """Return the record of the given `rows`."""
        changes: dict[str, Any] = {}
        for field in fields(self):
            values = getattr(self, field.name)
            if isinstance(values, np.ndarray):
                changes[field.name] = values[rows]
        if self.kinds is not None:
            counts = self.kinds.held, self.kinds.passed, self.kinds.passed_later
            changes["kinds"] = KindCounts(self.kinds.labels, *(each[:, rows] for each in counts))
        return replace(self, **changes)

    def with_later(self, values: Bools | None, name: str = PASSED_LATER) -> "BallotRecord":
        """Return the record with another indicator of later passes, or none, and no detail."""
        return replace(self, passed_later=values, later_name=name, later_own=None, later_other=None)

    def with_other(self, values: Bools | None, name: str = PASSED_OTHER) -> "BallotRecord":
        """Return the record with another indicator of other passes, or none, and no detail."""
        return replace(
            self, passed_other=values, other_name=name, listed=self.held, n_others=None, kinds=None
        )

    def add_to(self, dataset: Dataset) -> Dataset:
        """Return `dataset` with the later passes and the other questions of this record."""
        names = replace(
            dataset.names,
            passed_later=None if self.passed_later is None else self.later_name,
            passed_other=None if self.passed_other is None else self.other_name,
        )
        dataset = replace(
            dataset,
            names=names,
            passed_later=self.passed_later,
            passed_other=self.passed_other,
            listed_votes=self.listed,
        )
        other = np.zeros_like(dataset.held)
        if not (self.passed_later is None or self.later_own is None or self.later_other is None):
            other = self.passed_later & self.later_other
            if other.any():
                own = self.passed_later & (self.later_own | ~other)
                dataset = replace(dataset, passed_later_own=own, passed_later_other=other)
        if self.kinds is None:
            return dataset
        order = sorted(range(len(self.kinds.labels)), key=self.kinds.labels.__getitem__)
        kinds = KindCounts(
            tuple(sorted(self.kinds.labels)),
            self.kinds.held[order],
            self.kinds.passed[order],
            self.kinds.passed_later[order] * other,
        )
        return replace(dataset, kinds=kinds)


def is_turned_off(option: object) -> bool:
    """Return whether ``passed_later=`` or ``passed_other=`` is False."""
    return isinstance(option, bool | np.bool_) and not option


def read_record(source: Source, grid: Grid, layout: Layout) -> BallotRecord:
    """Read the record from the columns of a frame, whether or not `build_panel` made it.

    The other columns give the detail of ``passed_later`` and ``passed_other``, so they are ignored
    if the model's `layout` ignores one of those indicators, or reads a different one.
    """
    return _RecordReader(source, grid, layout).read()


class _RecordReader:
    """Reads the columns of one frame. Those of a built panel must be readable."""

    def __init__(self, source: Source, grid: Grid, layout: Layout) -> None:
        self._source = source
        self._grid = grid
        self._options = {PASSED_LATER: layout.passed_later, PASSED_OTHER: layout.passed_other}
        self._is_held_given = layout.held is not None
        self._names = {name for name in source.names if isinstance(name, str)}
        self._faults: list[str] = []
        self._n_votes = self._read_n_votes()

    def read(self) -> BallotRecord:
        """Return the record, with every fault that its columns show by themselves."""
        record = BallotRecord(self._n_votes, held_other=self._flags(HELD_OTHER))
        record = self._with_other(self._with_later(record))
        self._check_respelled(record)
        self._check_complete(record)
        self._check_merged(record)
        return replace(record, faults=tuple(self._faults))

    def _read_n_votes(self) -> Ints | None:
        """Return the number of studied questions, or None if the frame is not a built panel."""
        names = self._names
        has_both = {HELD, N_VOTES} <= names
        self._is_built = (
            not names.isdisjoint(_DETAIL) and len(names & {*_DETAIL, HELD, N_VOTES}) > 1
        )
        self._is_built |= has_both and HELD_OTHER in names
        if not (self._is_built or has_both):
            return None
        held = self._flags(HELD)
        n_votes = self._counts(N_VOTES)
        if held is None or n_votes is None:
            if not self._is_built:
                return None
            return n_votes if held is None else held.astype(np.int32)
        differs = held != (n_votes > 0)
        if not self._is_built and differs.any() and PASSED_LATER not in names:
            return None  # The user's own columns, which only share the names.
        self._is_built |= not differs.any()
        if self._is_built:
            self._disagree(differs, HELD, N_VOTES)
        return np.where(held, n_votes.clip(1), 0)

    def _with_later(self, record: BallotRecord) -> BallotRecord:
        later, name = self._indicator(PASSED_LATER)
        record = record.with_later(later, name)
        if later is None or not self._is_built:
            return record
        own = self._flags(LATER_OWN)
        other = self._flags(LATER_OTHER)
        if own is None or other is None:
            return record
        differs = later != (own | other)
        if name != PASSED_LATER and differs.any():
            return record  # It is the user's own indicator, and not a renamed one.
        self._disagree(differs, name, LATER_OWN, LATER_OTHER)
        return replace(record, later_own=own, later_other=other)

    def _with_other(self, record: BallotRecord) -> BallotRecord:
        passed, name = self._indicator(PASSED_OTHER)
        record = record.with_other(passed, name)
        if passed is None or not self._is_built:
            return record
        kinds = self._kinds()
        outside = np.zeros_like(passed)
        if record.held_other is not None:
            outside = passed & ~record.held_other
        if name != PASSED_OTHER and not self._is_renamed(passed, outside, kinds):
            return record
        n_others = self._counts(N_OTHER_VOTES)
        if kinds is None:
            self._disagree(outside, name, HELD_OTHER)
        else:
            self._require_agreement(kinds, passed, n_others)
        listed = record.listed
        if listed is not None and record.held_other is not None:
            listed = listed | record.held_other
        return replace(record, listed=listed, n_others=n_others, kinds=kinds)

    def _is_renamed(self, passed: Bools, outside: Bools, kinds: KindCounts | None) -> bool:
        """Return whether the column that ``passed_other=`` names is the one that was built."""
        built = self._flags(PASSED_OTHER) if kinds is None else kinds.passed.any(axis=0)
        if built is None:
            return not outside.any()
        return np.array_equal(passed, built)

    def _indicator(self, option: str) -> tuple[Bools | None, str]:
        """Return the 0/1 column for `option`, by default its namesake, and that column's name."""
        given = self._options[option]
        if is_turned_off(given):
            return None, option
        if given is None:
            return self._flags(option), option
        column = self._source.argument(
            option if isinstance(given, bool | np.bool_) else given, option
        )
        return self._grid.arrange(read_flags(column)) == 1, str(column.name)

    def _flags(self, name: str) -> Bools | None:
        """Read a 0/1 column, if there is one. It is missing in rows that the user added."""
        if name not in self._names:
            return None
        try:
            flags = self._grid.arrange(read_flags(self._source.column(name)))
        except DataError as error:
            self._unreadable(name, error)
            return None
        if name != HELD and self._is_built and self._n_votes is not None:
            self._fault((flags == UNKNOWN) & (self._n_votes > 0), f"{name!r} is missing")
        return flags == 1

    def _counts(self, name: str) -> Ints | None:
        """Read a column of counts, if there is one. It is missing in rows that the user added."""
        if name not in self._names:
            return None
        try:
            column = self._source.column(name)
            values = np.nan_to_num(read_numbers(column), nan=0, posinf=-1)
            invalid = (values < 0) | (values >= 2**15) | (values != np.round(values))
            if invalid.any():
                raise DataError(f"{name!r} must count votes, but has {bad_rows(column, invalid)}.")
        except DataError as error:
            self._unreadable(name, error)
            return None
        return self._grid.arrange(values.astype(np.int16))

    def _unreadable(self, name: str, error: DataError) -> None:
        """Refuse a built panel's column. Another frame's column may only share the name."""
        if self._is_built:
            raise DataError(
                f"The column {name!r}, which build_panel made, has been edited. {error} "
                + USE_BALLOTS
            ) from None
        if name in self._options and list(self._source.frame.columns).count(name) == 1:
            is_flag = self._source.column(name).astype(str).isin(["0", "1", "0.0", "1.0"])
            if is_flag.mean() > 0.5:
                self._faults.append(
                    f"The column {name!r} is ignored, because not all its values are 0 or 1 (pass "
                    f"{name}=False to confirm that)."
                )

    def _kinds(self) -> KindCounts | None:
        """Read the counts by kind, whose names Stata may have shortened."""
        complete = {}
        for first in sorted(name for name in self._names if name.startswith(KIND_PREFIXES[0])):
            label = first.removeprefix(KIND_PREFIXES[0])
            names = [prefix + label for prefix in KIND_PREFIXES]
            names = [name if name in self._names else name[:_STATA_NAME_LENGTH] for name in names]
            if self._names.issuperset(names):
                complete[label] = names
        if not complete:
            return None
        by_prefix = zip(*complete.values(), strict=True)
        counts = [np.array([self._counts(name) for name in names]) for names in by_prefix]
        return KindCounts(tuple(complete), *counts)

    def _require_agreement(self, kinds: KindCounts, passed: Bools, n_others: Ints | None) -> None:
        """Refuse counts that do not add up, since a dropped kind would go uncontrolled."""
        wrong = kinds.passed.any(axis=0) != passed
        if n_others is not None:
            wrong |= kinds.held.sum(axis=0) != n_others
        if not wrong.any():
            return
        # When two columns get one name in a Stata file, pandas puts a number before the second.
        pattern = re.compile(rf"_\d+({'|'.join(KIND_PREFIXES)})")
        numbered = sorted(filter(pattern.match, self._names))
        if numbered:
            raise DataError(
                f"The column {numbered[0]!r} shows that two kinds got the same name in a Stata "
                "file, which turns spaces and punctuation into '_' and shortens long names. Spell "
                "them alike in the votes if they are one kind, or else give them short, distinct "
                "names. Then build the panel again."
            )
        raise DataError(
            f"The counts by kind disagree with {N_OTHER_VOTES!r} or {PASSED_OTHER!r} in "
            f"{self._rows(wrong)}. Some columns seem to have been dropped, renamed or edited, or "
            f"merged in from another panel. {USE_BALLOTS}"
        )

    def _check_respelled(self, record: BallotRecord) -> None:
        """Note the columns that would be read, but for a merge's suffix or another spelling."""
        found = respellings(self._names, _BUILT)
        if sum(map(len, found.values())) < 2:
            return  # One such name does not show that the frame is a built panel.
        wanted: list[str] = []
        for option, given in self._options.items():
            if given is None and option in found:
                wanted += [option, *_DETAIL_OF[option]]
        has_passes = record.passed_later is not None or record.passed_other is not None
        if has_passes and self._n_votes is None and not self._is_held_given:
            wanted += [HELD, N_VOTES] if found.keys() >= {HELD, N_VOTES} else []
        unread = [(found[name][0], name) for name in wanted if name in found.keys() - self._names]
        if PASSED_OTHER in wanted and self._is_built and record.kinds is None:
            unread += self._respelled_kinds()
        for spelling, name in unread:
            self._faults.append(f"The column {spelling!r} is not read unless it is named {name!r}.")

    def _respelled_kinds(self) -> list[tuple[str, str]]:
        """Return each count by kind whose set is whole only if respelled, with its proper name."""
        first = plain_spelling(KIND_PREFIXES[0])
        unread = []
        for spelling in sorted(map(plain_spelling, self._names)):
            names = [prefix + spelling.removeprefix(first) for prefix in KIND_PREFIXES]
            found = respellings(self._names, names)
            if spelling.startswith(first) and len(found) == len(names):
                for prefix, name in zip(KIND_PREFIXES, names, strict=True):
                    other = found[name][0]
                    if not other.startswith(prefix) or len(found[name]) > 1:
                        unread.append((other, f"{prefix}<kind>"))
        return unread

    def _check_complete(self, record: BallotRecord) -> None:
        """Note the columns that are missing, although the remaining ones show that they existed."""
        has_others = record.held_other is not None and record.held_other.any()
        if not self._is_built or (self._names.isdisjoint(_DETAIL) and not has_others):
            return
        wanted = []
        for option, given in self._options.items():
            if given is None:
                wanted += [option, *_DETAIL_OF[option]]
        if self._n_votes is None:
            wanted.append(HELD)
        missing = [quote(name) for name in wanted if name not in self._names]
        if missing:
            self._faults.append(f"The panel lacks {some(missing)}, which build_panel made.")

    def _check_merged(self, record: BallotRecord) -> None:
        """Note a second set of the columns, under the names that a merge or a renaming gave it."""
        for name in sorted(self._names - {N_VOTES}):
            match = re.fullmatch(f"(.*)({N_VOTES})(.*)", name, re.IGNORECASE)
            if match is None:
                continue
            spell = str.upper if match[2].isupper() else str.lower
            held, later = (match[1] + spell(each) + match[3] for each in (HELD, PASSED_LATER))
            if held not in self._names:
                continue
            is_unread = record.passed_later is None and self._options[PASSED_LATER] is None
            if later in self._names and is_unread:
                self._faults.append(f"The column {later!r} is not read under that name.")
                return
            if record.passed_other is not None and not self._is_copy(name, N_VOTES):
                self._faults.append(
                    f"The columns {held!r} and {name!r} show that two panels were merged, and "
                    f"{record.other_name!r} may belong to either."
                )
                return

    def _is_copy(self, name: str, original: str) -> bool:
        column = self._source.column(name)
        return original in self._names and column.equals(self._source.column(original))

    def _disagree(self, rows: Bools, name: str, *others: str) -> None:
        self._fault(rows, f"{name!r} disagrees with {' and '.join(map(quote, others))}")

    def _fault(self, rows: Bools, problem: str) -> None:
        if rows.any():
            self._faults.append(f"The column {problem} in {self._rows(rows)}.")

    def _rows(self, rows: Bools) -> str:
        first = self._grid.panel.describe(rows.nonzero()[0][:1])
        return f"{count(int(rows.sum()), 'row')}, such as {first}"

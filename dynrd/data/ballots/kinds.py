"""Select the kind of vote that is studied, and classify the period's other votes."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dynrd.core.arrays import Bools, Floats, Ints
from dynrd.core.exceptions import DataError
from dynrd.core.panel import (
    HELD_PREFIX,
    LATER_OTHER,
    LATER_OWN,
    LATER_PREFIX,
    N_OTHER_VOTES,
    PASSED_PREFIX,
    Labels,
)
from dynrd.core.wording import count
from dynrd.data.columns.flags import UNKNOWN, read_flags
from dynrd.data.columns.labels import read_labels
from dynrd.data.columns.source import Source, bad_rows

MAX_KINDS = 50
"""Each kind adds regressors, and a column with more values than this is probably free text."""


def read_subset(votes: Source, subset: Any, keyed: Bools) -> Bools:
    """Return a mask of the votes in `subset`. Empty rows, which are not `keyed`, are left out."""
    column = votes.argument(subset, "subset")
    try:
        flags = read_flags(column)
    except DataError as error:
        raise DataError(
            "subset= must be a 0/1 column of votes, or a mask such as "
            f"votes[{column.name!r}] == .... {error}"
        ) from None
    if (unknown := keyed & (flags == UNKNOWN)).any():
        raise DataError(
            f"subset={column.name!r} is missing for {count(int(unknown.sum()), 'vote')}: "
            f"{bad_rows(column, unknown)}. Fill it in, with False for the other kinds."
        )
    if not (studied := keyed & (flags == 1)).any():
        raise DataError(f"subset={column.name!r} is false for every vote. Choose some.")
    return studied


def read_kinds(votes: Source, kind: Hashable, outside: Bools) -> Labels:
    """Read the kind of each vote `outside` the subset. The other votes get the code -1."""
    column = votes.column(kind, "kind=")
    kinds = read_labels(column)
    if (missing := outside & (kinds.codes < 0)).any():
        raise DataError(
            f"kind={kind!r} is missing for {count(int(missing.sum()), 'vote')} outside the subset: "
            f"{bad_rows(column, missing)}. Fill it in, with a label such as 'unknown' if need be."
        )
    if (n_kinds := len(np.unique(kinds.codes[outside]))) > MAX_KINDS:
        raise DataError(
            f"kind={kind!r} has {n_kinds:,} different values, and the limit is {MAX_KINDS}. Name a "
            "column that sorts the questions into a few kinds with similar effects."
        )
    return replace(kinds, codes=np.where(outside, kinds.codes, -1))


@dataclass(frozen=True)
class OtherQuestions:
    """Masks of the votes that were not candidates to be their period's kept vote.

    `later` flags the passes after the kept vote. `earlier` flags the other passes: before it, on
    its ballot, or in a period with no kept vote. `not_later` is like `earlier`, but includes the
    votes that did not pass. `unordered` flags the passes whose order relative to the kept vote is
    unknown, and those kept votes. `unknown` flags the votes whose missing result could change an
    indicator.
    """

    later: Bools
    earlier: Bools
    not_later: Bools
    unordered: Bools
    unknown: Bools

    def indicators(self, outside: Bools) -> dict[str, Bools]:
        """Name the 0/1 columns that a subset adds, each with the votes that set it to 1."""
        found = {
            "passed_later": self.later,
            "passed_other": self.earlier,
            "held_other": self.not_later,
        }
        if outside.any():
            found |= {LATER_OWN: self.later & ~outside, LATER_OTHER: self.later & outside}
        return found

    def counts(self, outside: Bools, kinds: Labels | None) -> dict[str, Bools]:
        """Name the columns that count votes `outside` the subset, each with the votes it counts."""
        found = {N_OTHER_VOTES: self.not_later & outside} if outside.any() else {}
        if kinds is not None:
            for code in np.unique(kinds.codes[outside]):
                label, own = kinds.values[code], kinds.codes == code
                found[f"{HELD_PREFIX}{label}"] = self.not_later & own
                found[f"{PASSED_PREFIX}{label}"] = self.earlier & own
                found[f"{LATER_PREFIX}{label}"] = self.later & own
        return found


def classify_other_questions(
    others: Bools, passed: Ints, cell: Ints, when: Floats, kept: Ints, kinds: Labels | None
) -> OtherQuestions:
    """Classify the votes flagged in `others` by their result and their timing.

    Every array has an entry for each vote. `cell` numbers its unit and period, `when` is its order
    in time, and `kept` is the row of the vote kept in its cell, or -1 if there is none.
    """
    delay = np.where(kept < 0, 0, when - when[kept])
    passes, after = others & (passed == 1), delay > 0
    unordered = passes & np.isnan(delay)
    unordered[kept[unordered]] = True
    # Each cell has one indicator for later passes and one for the rest. A missing result matters
    # only if no known pass has already set its indicator to 1.
    group = 2 * cell + after
    unknown = others & (passed == UNKNOWN) & (np.bincount(group, passes)[group] == 0)
    if kinds is not None:  # Every missing result leaves a count in doubt.
        unknown |= (kinds.codes >= 0) & (passed == UNKNOWN)
    return OtherQuestions(passes & after, passes & ~after, others & ~after, unordered, unknown)

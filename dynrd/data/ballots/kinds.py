"""Select the kind of vote that is studied, and classify the period's other votes."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from dynrd.core.arrays import Bools, Floats, Ints
from dynrd.core.exceptions import DataError
from dynrd.core.wording import count
from dynrd.data.columns.flags import UNKNOWN, read_flags
from dynrd.data.columns.source import Source, offenders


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
            f"{offenders(column, unknown)}. Fill it in, with False for the other kinds."
        )
    if not (studied := keyed & (flags == 1)).any():
        raise DataError(f"subset={column.name!r} is false for every vote. Choose some.")
    return studied


@dataclass(frozen=True)
class OtherQuestions:
    """Masks of the votes that were not candidates to be their period's kept vote.

    `later` flags the passes after the kept vote. `earlier` flags the other passes: before it, on
    its ballot, or in a period with no kept vote. `beside` is like `earlier`, but includes the votes
    that did not pass. `unordered` flags the passes whose order relative to the kept vote is
    unknown, and those kept votes. `unknown` flags the votes whose missing result could change an
    indicator.
    """

    later: Bools
    earlier: Bools
    beside: Bools
    unordered: Bools
    unknown: Bools


def classify_other_questions(
    others: Bools, passed: Ints, cell: Ints, when: Floats, kept: Ints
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
    return OtherQuestions(passes & after, passes & ~after, others & ~after, unordered, unknown)

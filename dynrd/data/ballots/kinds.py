"""The kind of vote that is studied, and the passes that stand beside the kept vote."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from dynrd.core.arrays import Bools, Floats, Ints
from dynrd.core.exceptions import DataError
from dynrd.core.wording import count
from dynrd.data.columns.flags import UNKNOWN, read_flags
from dynrd.data.columns.source import Source, offenders


def read_subset(votes: Source, subset: Any, keyed: Bools) -> Bools:
    """Mark the votes that may be kept. Empty rows, which are not `keyed`, need no answer."""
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
    """The votes that could not be kept.

    Those that passed are `later` than their period's kept vote, or else `earlier`: before it, on
    its ballot, or in a period without one. `beside` marks all that are not later, passed or not.
    `unordered` marks the passes that could be either, with their kept votes. `unknown` marks the
    votes whose missing result leaves a mark in doubt.
    """

    later: Bools
    earlier: Bools
    beside: Bools
    unordered: Bools
    unknown: Bools


def classify_other_questions(
    others: Bools, passed: Ints, cell: Ints, when: Floats, kept: Ints
) -> OtherQuestions:
    """Place the `others` against the `kept` vote of each one's cell, which is -1 if it has none."""
    gap = np.where(kept < 0, 0, when - when[kept])
    passes, after = others & (passed == 1), gap > 0
    unordered = passes & np.isnan(gap)
    unordered[kept[unordered]] = True
    mark = 2 * cell + after
    unknown = others & (passed == UNKNOWN) & (np.bincount(mark, passes)[mark] == 0)
    return OtherQuestions(passes & after, passes & ~after, others & ~after, unordered, unknown)

"""What happened to each vote's unit in the periods around the vote."""

from itertools import pairwise

import numpy as np

from dynrd.core.arrays import Bools, Floats, Ints
from dynrd.core.panel import Dataset


class Timeline:
    """The periods `first` to `last` around the votes in `rows`, with one entry for each vote.

    Outcomes are measured from the dataset's `origin`, so that a large constant costs no precision.
    A period with no row is untreated if `absent` says so, and otherwise unknown.
    """

    def __init__(self, dataset: Dataset, rows: Ints, first: int, last: int, absent: str) -> None:
        self.dataset, self.rows, self._first = dataset, rows, min(first, 0)
        self._rows = dataset.panel.shift(rows, np.arange(self._first, max(last, 0) + 1))
        self._present = self._rows >= 0
        self._outcome = dataset.outcome[self._rows]
        self._outcome -= dataset.origin
        self._outcome[~self._present] = np.nan
        onward = slice(-self._first, None)
        self._passed = dataset.any_pass[self._rows[onward]] & self._present[onward]
        self._passed[0] = False if dataset.passed_later is None else dataset.passed_later[rows]
        self._known = self._present[onward] | (absent == "untreated")
        if dataset.coverage is not None:
            self._known &= np.arange(len(self._known))[:, None] <= dataset.coverage[1, rows]
        self._clean, self._observed = _so_far(~self._passed), _so_far(self._known.copy())

    def outcome(self, offset: int) -> Floats:
        """Give the outcome `offset` periods after the vote, NaN where it is unknown."""
        return self._outcome[offset - self._first]

    def held(self, offset: int) -> Bools:
        """Mark the votes whose unit votes again `offset` periods later."""
        at = offset - self._first
        return self.dataset.held[self._rows[at]] & self._present[at]

    def passed(self, offset: int) -> Bools:
        """Mark the votes whose unit passes another vote `offset` periods later."""
        return self._passed[offset]

    def known(self, offset: int) -> Bools:
        """Mark the votes whose unit's treatment is known `offset` periods later."""
        return self._known[offset]

    def clean(self, horizon: int) -> Bools:
        """Mark the votes after which the unit passes no other, up to `horizon` periods later."""
        return self._clean[horizon]

    def observed(self, horizon: int) -> Bools:
        """Mark the votes whose unit's treatment is known in each of the next `horizon` periods."""
        return self._observed[horizon]

    def in_panel(self, offset: int) -> Bools:
        """Mark the votes from which `offset` stays within the periods of the whole panel."""
        period = self.dataset.panel.period
        reached = period.codes[self.rows] + offset
        return (reached >= 0) & (reached < len(period.values))


def _so_far(marks: Bools) -> Bools:
    """Keep, in place, the marks that all earlier rows have too."""
    for earlier, row in pairwise(marks):
        row &= earlier
    return marks

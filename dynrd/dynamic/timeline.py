"""What happened to each vote's unit in the periods around the vote."""

import numpy as np

from dynrd.core.arrays import Bools, Floats, Ints
from dynrd.core.panel import Dataset


class Timeline:
    """The periods `first` to `last` around some votes, with one entry for each vote.

    Outcomes are measured from the dataset's `origin`, so that a large constant costs no precision.
    """

    def __init__(self, dataset: Dataset, rows: Ints, first: int, last: int) -> None:
        self._dataset, self._first = dataset, min(first, 0)
        self._rows = dataset.panel.shift(rows, np.arange(self._first, max(last, 0) + 1))
        self._present = self._rows >= 0
        self._outcome = dataset.outcome[self._rows]
        self._outcome -= dataset.origin
        self._outcome[~self._present] = np.nan
        after = slice(1 - self._first, None)
        treated = dataset.treated[self._rows[after]] & self._present[after]
        self._clean = np.logical_and.accumulate(~treated)
        self._observed = np.logical_and.accumulate(self._present[after])

    def outcome(self, offset: int) -> Floats:
        """Give the outcome `offset` periods after the vote, NaN where it is unknown."""
        return self._outcome[offset - self._first]

    def held(self, offset: int) -> Bools:
        """Mark the votes whose unit votes again `offset` periods later."""
        at = offset - self._first
        return self._dataset.held[self._rows[at]] & self._present[at]

    def clean(self, horizon: int) -> Bools:
        """Mark the votes whose unit has no treated row in the next `horizon` periods."""
        return self._clean[horizon - 1]

    def observed(self, horizon: int) -> Bools:
        """Mark the votes whose unit has a row in each of the next `horizon` periods."""
        return self._observed[horizon - 1]

"""What happened to each vote's unit in the periods around the vote."""

from itertools import pairwise

import numpy as np

from dynrd.core.arrays import Bools, Floats, Ints
from dynrd.core.panel import Dataset

_BLOCK = 2048
"""How many votes are looked up at a time, so that their rows stay in the processor's cache."""


class Timeline:
    """The periods `first` to `last` around the votes in `rows`, with one entry for each vote.

    Outcomes are measured from the dataset's `origin`, so that a large constant costs no precision.
    A period with no row is untreated if `absent` says so, and otherwise unknown.
    """

    def __init__(self, dataset: Dataset, rows: Ints, first: int, last: int, absent: str) -> None:
        self.dataset, self.rows, self._first = dataset, rows, min(first, 0)
        self._absent = absent
        offsets, onward = np.arange(self._first, max(last, 0) + 1), slice(-self._first, None)
        self._outcome = np.empty((len(offsets), len(rows)))
        self._passed, self._known = np.empty((2, len(offsets[onward]), len(rows)), dtype=bool)
        for start in range(0, len(rows), _BLOCK):
            block = slice(start, start + _BLOCK)
            found = dataset.panel.shift(rows[block], offsets)
            present = found >= 0
            outcome = dataset.outcome.take(found)
            outcome[~present] = np.nan
            np.subtract(outcome, dataset.origin, out=self._outcome[:, block])
            self._passed[:, block] = dataset.any_pass.take(found[onward]) & present[onward]
            self._known[:, block] = present[onward] | (absent == "untreated")
        self._passed[0] = False if dataset.passed_later is None else dataset.passed_later[rows]
        if dataset.coverage is not None:
            self._known &= np.arange(len(self._known))[:, None] <= dataset.coverage[1, rows]
        self._clean, self._observed = _so_far(~self._passed), _so_far(self._known.copy())

    def outcome(self, offset: int) -> Floats:
        """Give the outcome `offset` periods after the vote, NaN where it is unknown."""
        return self._outcome[offset - self._first]

    def held(self, offset: int) -> Bools:
        """Mark the votes whose unit votes again `offset` periods later."""
        (found,) = self.dataset.panel.shift(self.rows, np.array([offset]))
        return self.dataset.held[found] & (found >= 0)

    def passed(self, offset: int) -> Bools:
        """Mark the votes whose unit passes another vote `offset` periods later."""
        return self._passed[offset]

    def stays_untreated(self, horizon: int) -> Bools:
        """Mark the votes after which the unit passes no other, up to `horizon` periods later."""
        return self._clean[horizon]

    def observed(self, horizon: int) -> Bools:
        """Mark the votes whose unit's treatment is known in each of the next `horizon` periods."""
        return self._observed[horizon]

    def on_record(self, first: int, last: int) -> Bools:
        """Mark the votes whose unit's treatment is known from `first` to `last` periods later.

        It is not known past the panel's end, whatever `absent` says. Nor is it where only the
        units that voted have a row, as following those rows would select them.
        """
        panel, period = self.dataset.panel, self.dataset.panel.period
        known = self._known[min(first, last) : last + 1].all(axis=0)
        known &= period.codes[self.rows] + last < len(period.values)
        if self._absent == "unknown" and self.dataset.vote_only_periods.any():
            found = panel.shift(self.rows, np.arange(max(first, 1), last + 1))
            known &= ~self.dataset.vote_only_periods[period.codes[found]].any(axis=0)
        return known


def _so_far(indicators: Bools) -> Bools:
    """Keep, in place, the marks that all earlier rows have too."""
    for earlier, row in pairwise(indicators):
        row &= earlier
    return indicators

"""Look up each unit's outcomes and treatments in event time, around each of its votes."""

import copy
from functools import cached_property
from itertools import pairwise

import numpy as np

from dynrd.core.arrays import Bools, Floats, Ints
from dynrd.core.panel import Dataset

_BLOCK = 2048
"""The number of votes looked up at a time, so that their rows stay in the processor's cache."""


class Timeline:
    """The outcomes and treatments from event time `first` to `last`, for the votes in `rows`.

    `rows` are rows of the panel, and every method returns an array with one entry for each. The
    dataset's `origin` is subtracted from the outcomes, so that a large constant costs no precision.
    A period with no row counts as untreated if `absent` is "untreated", and otherwise as unknown.
    So does a later period whose row exists only because of a vote, since using that row would
    select the units that voted again.
    """

    def __init__(self, dataset: Dataset, rows: Ints, first: int, last: int, absent: str) -> None:
        self.dataset, self.rows, self._first = dataset, rows, min(first, 0)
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
            recorded = present[onward] & ~dataset.vote_only_rows[found[onward]]
            self._known[:, block] = recorded | (absent == "untreated")
        self._known[0] = True
        # At event time 0, only a later pass in the same period counts, not the vote itself.
        self._passed[0] = False if dataset.passed_later is None else dataset.passed_later[rows]
        if dataset.coverage is not None:
            self._known &= np.arange(len(self._known))[:, None] <= dataset.coverage[1, rows]
        self._untreated_so_far = _cumulative_all(~self._passed)
        self._observed = _cumulative_all(self._known.copy())

    def with_outcome(self, dataset: Dataset) -> "Timeline":
        """Return the same treatment histories with the outcome of `dataset`, on the same panel."""
        outcome = dataset.outcome.take(self._rows_around)
        outcome[self._rows_around < 0] = np.nan
        outcome -= dataset.origin
        other = copy.copy(self)
        other.dataset, other._outcome = dataset, outcome
        return other

    @cached_property
    def _rows_around(self) -> Ints:
        """The row of each event time around each vote, or -1 where the panel has none."""
        return self.dataset.panel.shift(self.rows, self._first + np.arange(len(self._outcome)))

    def outcome(self, offset: int) -> Floats:
        """Return the outcome at event time `offset`, with NaN where it is not observed."""
        return self._outcome[offset - self._first]

    def held(self, offset: int) -> Bools:
        """Return whether the unit holds a vote of the studied kind at event time `offset`."""
        (found,) = self.dataset.panel.shift(self.rows, np.array([offset]))
        return self.dataset.held[found] & (found >= 0)

    def any_vote(self, offset: int) -> Bools:
        """Return whether the unit holds a vote of any kind at event time `offset`."""
        (found,) = self.dataset.panel.shift(self.rows, np.array([offset]))
        return self.dataset.any_vote[found] & (found >= 0)

    def passed(self, offset: int) -> Bools:
        """Return whether the unit passes another vote at event time `offset`."""
        return self._passed[offset]

    def stays_untreated(self, horizon: int) -> Bools:
        """Return whether the unit passes no other vote up to event time `horizon`."""
        return self._untreated_so_far[horizon]

    def observed(self, horizon: int) -> Bools:
        """Return whether the unit's treatment is known in every period up to `horizon`."""
        return self._observed[horizon]

    def on_record(self, first: int, last: int) -> Bools:
        """Return whether the unit's treatment is known from event time `first` to `last`.

        This is stricter than `observed`, for estimands that need no later outcome. Treatment is
        unknown past the end of the panel, whatever `absent` says.
        """
        period = self.dataset.panel.period
        known = self._known[min(first, last) : last + 1].all(axis=0)
        known &= period.codes[self.rows] + last < len(period.values)
        return known


def _cumulative_all(indicators: Bools) -> Bools:
    """Set each row, in place, to the logical AND of itself and all earlier rows."""
    for earlier, row in pairwise(indicators):
        row &= earlier
    return indicators

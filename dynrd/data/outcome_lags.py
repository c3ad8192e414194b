"""Tell from its values alone that a column was made from the outcome's lags."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dynrd.core.arrays import Bools, Floats, Ints
from dynrd.core.panel import Dataset

OFFSETS = np.array([*range(-1, -25, -1), *range(6)])
"""The periods, counted from a row, in which the outcome is looked for."""

LONGEST_SUM = 10
_ENOUGH = 10


@dataclass(frozen=True)
class LagSum:
    """A constant plus multiples of the outcome in some `rows`, wherever a column is `known`."""

    known: Bools
    rows: Ints
    slopes: Floats
    constant: float

    def __call__(self, outcome: Floats) -> Floats:
        """Compute the column from another `outcome`. What rounding keeps from zero is zero."""
        values = self.constant + self.slopes @ outcome[self.rows]
        return np.where(np.abs(values) < 1e-13 * np.abs(values).max(), 0, values)


class Lags:
    """The outcome around some `rows` of the panel. A column is judged in the `wanted` ones."""

    def __init__(self, dataset: Dataset, rows: Ints, wanted: Bools) -> None:
        self._dataset, self.rows, self.wanted = dataset, rows, wanted

    def sum_in(self, column: Floats) -> LagSum | None:
        """Write `column` as one lag, or as a sum of the latest ones, if it is that in every row."""
        known = self.wanted & ~np.isnan(column)
        values, complete = column[known], ~np.isnan(self._outcomes[:, known]).any(axis=1)
        if len(values) < _ENOUGH or not np.ptp(values):
            return None
        latest = (OFFSETS <= 0) & (OFFSETS >= -LONGEST_SUM)
        trials = [*np.flatnonzero(complete)[:, None], np.flatnonzero(complete & latest)]
        for lags in trials:
            if not 0 < len(lags) <= len(values) / 3:
                continue
            outcomes = self._outcomes[lags][:, known]
            means, centered = outcomes.mean(axis=1), values - values.mean()
            slopes = np.linalg.lstsq(outcomes.T - means, centered, rcond=None)[0]
            if np.abs(centered - (outcomes.T - means) @ slopes).max() < 1e-7 * np.ptp(values):
                known = ~np.isnan(column + self._outcomes[lags].sum(axis=0))
                rows = self._dataset.panel.shift(self.rows[known], OFFSETS[lags])
                return LagSum(known, rows, slopes, values.mean() - slopes @ means)
        return None

    def show_in(self, column: Floats) -> bool:
        """Whether `column` rises, or falls, with one lag: always, or in nearly every step.

        So does its logarithm, a rounded or a capped copy, and a lag that runs across gaps. A dummy
        has too few steps to tell, as one region may have all the largest outcomes.
        """
        wanted = self.wanted & ~np.isnan(column)
        for order in self._orders:
            values = column[order[wanted[order]]]
            steps = np.diff(values)
            against, along = sorted([int((steps < 0).sum()), int((steps > 0).sum())])
            if along >= (max(2 * _ENOUGH, 5 * against) if against else _ENOUGH / 2):
                return True
        return False

    @cached_property
    def _outcomes(self) -> Floats:
        rows = self._dataset.panel.shift(self.rows, OFFSETS)
        return np.where(rows < 0, np.nan, self._dataset.outcome[rows])

    @cached_property
    def _orders(self) -> list[Ints]:
        """For each lag, the rows that have it, from its least value up. Ties are in no order."""
        mixed = np.random.default_rng(0).permutation(len(self.rows))
        return [
            mixed[row[mixed].argsort()[: np.count_nonzero(~np.isnan(row))]]
            for row in self._outcomes
        ]

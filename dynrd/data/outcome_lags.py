"""Detect from its values that a column was computed from lags of the outcome.

A user may compute a lagged outcome in pandas and pass it as an ordinary covariate, so that the
formula does not reveal its origin. `dynrd.data.outcome_terms` needs to know about such columns.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dynrd.core.arrays import Bools, Floats, Ints
from dynrd.core.panel import Dataset

OFFSETS = np.array([*range(-1, -25, -1), *range(6)])
"""The periods searched, relative to a row: 24 lags, the row's own period and 5 leads."""

MAX_LAG_IN_SUM = 10
_MIN_VALUES = 10


@dataclass(frozen=True)
class LagSum:
    """A column expressed as ``constant + slopes @ outcome[rows]``.

    `known` flags the entries of the column that follow the outcome, missing or not. `rows` holds
    rows of the panel, with one row for each lag and one column for each known entry.
    """

    known: Bools
    rows: Ints
    slopes: Floats
    constant: float

    def __call__(self, outcome: Floats) -> Floats:
        """Return the known entries of the column, recomputed from another `outcome`."""
        values = self.constant + self.slopes @ outcome[self.rows]
        # Restore the exact zeros that rounding error in the fitted slopes has disturbed.
        return np.where(np.abs(values) < 1e-13 * np.fmax.reduce(np.abs(values)), 0, values)


class Lags:
    """The lags and leads of the outcome at some `rows` of the panel, to compare columns with.

    A column has one entry for each of `rows`. Only the entries flagged in `wanted` are compared.
    """

    def __init__(self, dataset: Dataset, rows: Ints, wanted: Bools) -> None:
        self._dataset, self.rows, self.wanted = dataset, rows, wanted

    def linear_fit(self, column: Floats) -> LagSum | None:
        """Return `column` as an exact linear function of the outcome's lags, or None.

        The column is regressed on each lag or lead alone, and then on the current outcome and its
        recent lags together. The first regression with no residual, up to rounding, is returned.
        """
        known = self.wanted & ~np.isnan(column)
        values, complete = column[known], ~np.isnan(self._outcomes[:, known]).any(axis=1)
        if len(values) < _MIN_VALUES or not np.ptp(values):
            return None
        latest = (OFFSETS <= 0) & (OFFSETS >= -MAX_LAG_IN_SUM)
        lag_sets = [*np.flatnonzero(complete)[:, None], np.flatnonzero(complete & latest)]
        for lags in lag_sets:
            # With fewer than three values for each slope, an exact fit could be an accident.
            if not 0 < len(lags) <= len(values) / 3:
                continue
            outcomes = self._outcomes[lags][:, known]
            means, centered = outcomes.mean(axis=1), values - values.mean()
            slopes = np.linalg.lstsq(outcomes.T - means, centered, rcond=None)[0]
            if np.abs(centered - (outcomes.T - means) @ slopes).max() < 1e-7 * np.ptp(values):
                rows = self._dataset.panel.shift(self.rows, OFFSETS[lags])
                lacks_lag = np.isnan(self._outcomes[lags]).any(axis=0)
                known = (rows >= 0).all(axis=0) & (np.isnan(column) == lacks_lag)
                return LagSum(known, rows[:, known], slopes, values.mean() - slopes @ means)
        return None

    def is_monotone(self, column: Floats) -> bool:
        """Return whether `column` is monotone, or nearly so, in one lag or lead of the outcome.

        This detects a logarithm, a rounded or capped copy, and a lag taken across missing periods.
        With the rows sorted by the lag, the column must change at least 5 times, always in one
        direction, or at least 20 times in one direction and five times as often as in the other. An
        indicator changes too rarely to qualify, since one region may have all the largest outcomes.
        """
        wanted = self.wanted & ~np.isnan(column)
        for order in self._rows_sorted_by_lag:
            values = column[order[wanted[order]]]
            steps = np.diff(values)
            n_against, n_along = sorted([int((steps < 0).sum()), int((steps > 0).sum())])
            if n_along >= (max(2 * _MIN_VALUES, 5 * n_against) if n_against else _MIN_VALUES / 2):
                return True
        return False

    @cached_property
    def _outcomes(self) -> Floats:
        """The outcome at each of `OFFSETS` (rows) from each of `rows` (columns), or NaN."""
        rows = self._dataset.panel.shift(self.rows, OFFSETS)
        return np.where(rows < 0, np.nan, self._dataset.outcome[rows])

    @cached_property
    def _rows_sorted_by_lag(self) -> list[Ints]:
        """For each lag, the entries at which it is observed, sorted by its value.

        Ties are broken at random, so that the order of the panel cannot make a column look
        monotone.
        """
        random_order = np.random.default_rng(0).permutation(len(self.rows))
        return [
            random_order[row[random_order].argsort()[: np.count_nonzero(~np.isnan(row))]]
            for row in self._outcomes
        ]

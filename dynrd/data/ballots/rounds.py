"""Find the first ballot of each unit and period, which ``keep="first"`` chooses its vote from."""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from dynrd.core.arrays import Bools, Floats, Ints
from dynrd.core.exceptions import DataError
from dynrd.core.wording import count
from dynrd.data.columns.source import bad_rows


@dataclass(frozen=True)
class Rounds:
    """The timing of the studied votes within their cell, which is one unit and period.

    `on_first_date` flags the votes of the cell's first date, or all its votes if any is undated.
    `unordered` flags the votes of a cell that has several, in an unknown order.
    """

    on_first_date: Bools
    unordered: Bools

    @classmethod
    def of(cls, cell: Ints, when: Floats, studied: Bools) -> "Rounds":
        """Find each cell's first `studied` votes by their time `when`, which is NaN if unknown."""
        first = np.full(cell.max() + 1, np.inf)
        np.fmin.at(first, cell[studied], when[studied])
        undated = studied & (np.bincount(cell, np.isnan(when) & studied)[cell] > 0)
        several = np.bincount(cell, studied)[cell] > 1
        return cls(undated | (studied & (when == first[cell])), undated & several)


def refuse_unordered(unordered: Bools, units: pd.Series, order: Hashable | None) -> None:
    """Raise a `DataError` if ``keep="first"`` needs the order of votes that are `unordered`."""
    if unordered.any():
        remedy = (
            "Pass order= with a column such as the date or the month. For questions on one "
            "ballot, give it equal values."
            if order is None
            else f"Fill in {order!r} for them."
        )
        raise DataError(
            f'keep="first" needs the order of {count(int(unordered.sum()), "vote")} that '
            f"share a unit and period: {bad_rows(units, unordered)}. {remedy}"
        )

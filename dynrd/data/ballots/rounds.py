"""The first ballot of each period, and the re-runs after it."""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from dynrd.core.arrays import Bools, Floats, Ints
from dynrd.core.exceptions import DataError
from dynrd.core.wording import count
from dynrd.data.columns.source import offenders


@dataclass(frozen=True)
class Rounds:
    """Each studied vote's place in its cell, which is one unit and period.

    `opening` marks the votes of the cell's first date, and `unordered` those of a cell with
    several votes whose order is not known.
    """

    opening: Bools
    unordered: Bools

    @classmethod
    def of(cls, cell: Ints, when: Floats, studied: Bools) -> "Rounds":
        """Compare the `studied` votes of each cell by `when`, which is NaN if it is not known."""
        first = np.full(cell.max() + 1, np.inf)
        np.fmin.at(first, cell[studied], when[studied])
        undated = studied & (np.bincount(cell, np.isnan(when) & studied)[cell] > 0)
        several = np.bincount(cell, studied)[cell] > 1
        return cls(undated | (studied & (when == first[cell])), undated & several)


def refuse_unordered(unordered: Bools, units: pd.Series, order: Hashable | None) -> None:
    """Refuse to keep the first of several votes whose order is not known."""
    if unordered.any():
        remedy = (
            "Pass order= with a column such as the date or the month. For questions on one "
            "ballot, give it equal values."
            if order is None
            else f"Fill in {order!r} for them."
        )
        raise DataError(
            f'keep="first" needs the order of {count(int(unordered.sum()), "vote")} that '
            f"share a unit and period: {offenders(units, unordered)}. {remedy}"
        )

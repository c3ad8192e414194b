"""Calendars that differ by unit: the month in which a year ends, and periods of several years."""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from dynrd.core import validate
from dynrd.core.arrays import Bools, Floats, Ints
from dynrd.core.exceptions import DataError
from dynrd.core.wording import count
from dynrd.data.ballots.ordering import read_numbers_or_months
from dynrd.data.columns.source import Source, bad_rows


def read_year_end(outcomes: Source, year_end: Hashable | None) -> int | pd.Series | None:
    """Return the month in which every year ends, or a month for each row of the outcomes.

    A column that holds only one month is the same as that month.
    """
    if year_end is None:
        return None
    if not isinstance(year_end, str):
        return validate.integer("The month year_end", year_end, 1, 12)
    column = outcomes.column(year_end, "year_end=")
    expected = f"year_end={year_end!r} must hold months, as numbers from 1 to 12 or as names"
    try:
        months, _ = read_numbers_or_months(column.astype(object))
    except DataError:
        raise DataError(f"{expected}, but has {bad_rows(column, column.notna())}.") from None
    known = ~np.isnan(months)
    invalid = known & ~np.isin(months, range(1, 13))
    if invalid.any() or not known.any():
        found = bad_rows(column, invalid if invalid.any() else ~known)
        raise DataError(f"{expected}, but has {found}. For dates, use their .dt.month.")
    if np.ptp(months[known]) == 0 and known.all():
        return int(months[0])
    return pd.Series(months, column.index, name=year_end)


def year_end_of_rows(months: pd.Series, unit: Ints, year: Ints, keyed: Bools) -> Ints:
    """Return the month in which the year ends, for the outcomes' rows and then the votes' rows.

    `months` belong to the outcomes, and `year` is the calendar year of every row. A row without a
    month of its own takes that of its unit's nearest year, so a unit may change its fiscal year.
    A unit that has votes but no outcomes takes the most common month.
    """
    n_outcomes = len(months)
    # Before pandas 2.2, merge_asof accepts no narrower integers.
    rows = pd.DataFrame({"unit": unit, "year": year}, dtype=np.int64).assign(month=np.nan)
    rows.loc[: n_outcomes - 1, "month"] = months.to_numpy()
    ordered = rows.sort_values(["year", "month"])
    nearest = pd.merge_asof(
        ordered[["unit", "year"]], ordered.dropna(), on="year", by="unit", direction="nearest"
    )
    filled: Floats = rows["month"].fillna(nearest["month"].set_axis(ordered.index)).to_numpy()
    lacking = (np.isnan(filled) & keyed)[:n_outcomes]
    if lacking.any():
        n_units = len(np.unique(unit[:n_outcomes][lacking]))
        raise DataError(
            f"year_end={months.name!r} is missing in every row of {count(n_units, 'unit')}: "
            f"{bad_rows(months, lacking)}. Fill in the month in which each unit's year ends."
        )
    return np.nan_to_num(filled, nan=months.mode()[0]).astype(np.int64)


def period_ends(
    ticks: Ints, unit: Ints, keyed: Bools, step: int, times: pd.Series, frequency: str
) -> Ints:
    """Move each row to the end of its period, where outcomes are measured every `step` ticks.

    The rows are the outcomes, whose time column is `times`, and then the votes. Each unit keeps
    its own cycle, so some may be measured in odd years and others in even ones. A unit that has
    votes but no outcomes takes the most common cycle.
    """
    own = np.flatnonzero(keyed[: len(times)])
    remainders = ticks[own] % step
    cycle = np.full(unit.max() + 1, pd.Series(remainders).mode()[0])
    np.put(cycle, unit[own], remainders)
    ends = ticks + (cycle[unit] - ticks) % step
    off_cycle = ((ends != ticks) & keyed)[: len(times)]
    if off_cycle.any():
        noun = "period" if frequency == "number" else frequency
        raise DataError(
            f"step={step} says that a unit's outcomes are a multiple of {count(step, noun)} apart, "
            f"but some in {times.name!r} are not: {bad_rows(times, off_cycle)}. Correct step=, "
            "or drop the outcomes that lie in between."
        )
    return ends

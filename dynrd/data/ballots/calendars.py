"""Place the votes in time: in fiscal years, in periods of several years, and within a period."""

import calendar
import re
from collections.abc import Hashable
from dataclasses import dataclass, replace
from enum import Enum, auto

import numpy as np
import pandas as pd

from dynrd.core import validate
from dynrd.core.arrays import Bools, Floats, Ints
from dynrd.core.exceptions import DataError
from dynrd.core.wording import MONTHS, count
from dynrd.data.columns.numbers import MISSING, as_text, distinct, expand_codes, read_numbers
from dynrd.data.columns.periods import FISCAL, read_times
from dynrd.data.columns.source import Source, bad_rows

_MONTHS = {
    name.lower(): number
    # The locale's own names are accepted too, but never in place of the English ones.
    for names in (calendar.month_name[1:], calendar.month_abbr[1:], MONTHS, [m[:3] for m in MONTHS])
    for number, name in enumerate(names, 1)
} | {"sept": 9}
_MONTH_COLUMN = re.compile(r"month|(\b|_)(mon?|mn?th|mm)(\b|_)", re.IGNORECASE)
_WORDS_WITH_TIME_ORDER = "spring|summer|fall|autumn|winter|primary|general"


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


class OrderReading(Enum):
    """How the column that orders the votes was understood, where it could mean something else."""

    MONTHS = auto()
    NUMBERS = auto()
    ALPHABETICAL = auto()


@dataclass(frozen=True)
class Order:
    """The order of the votes in time.

    `when` is larger for a later vote, and NaN if the order is unknown. `alternatives` holds the
    values of `when` under other plausible readings of the column `name`, so that a diagnostic can
    check whether the reading matters. Months were ordered within a year that ends in the month
    `year_end`.
    """

    when: Floats
    alternatives: tuple[Floats, ...] = ()
    reading: OrderReading | None = None
    name: str = ""
    year_end: int = 12

    def after_ticks(self, ticks: Ints, unit: Ints) -> "Order":
        """Order the votes by `ticks` first, for periods that span several years.

        A vote that is its unit's only one in a year needs no place within that year.
        """
        alone = ~pd.DataFrame({"unit": unit, "tick": ticks}).duplicated(keep=False).to_numpy()
        years = np.unique(ticks, return_inverse=True)[1].astype(float)

        def combined(when: Floats) -> Floats:
            within = pd.Series(when).rank(method="dense").to_numpy()
            return years * (len(when) + 1) + np.where(alone, 0.0, within)

        return replace(
            self, when=combined(self.when), alternatives=tuple(map(combined, self.alternatives))
        )


def read_order(column: pd.Series, days: Floats, endings: tuple[int, ...]) -> Order:
    """Return the order of the votes, from numbers, dates, months or ordered categories.

    Months that agree with the votes' dates, `days`, take their year from those dates. Other months
    are ordered within a year that ends in the month ``endings[0]``, so that November precedes April
    in a year that ends in June. The remaining `endings` give the alternative readings.
    """
    if isinstance(column.dtype, pd.CategoricalDtype) and column.dtype.ordered:
        return _read_categories(column, days, endings)
    values, are_month_names = read_numbers_or_months(column)
    if not np.isin(values[~np.isnan(values)], range(1, 13)).all():
        return Order(values)
    if (dated := ~np.isnan(days) & ~np.isnan(values)).any():
        month_of_date = np.nan_to_num(days).astype("M8[D]").astype("M8[M]").astype(float)
        if (month_of_date % 12 + 1 == values)[dated].all():
            return Order(np.where(dated, month_of_date, np.nan))
    name, (when, *alternatives) = str(column.name), [(values - last - 1) % 12 for last in endings]
    if are_month_names or (_MONTH_COLUMN.search(name) and not FISCAL.search(name)):
        return Order(when, tuple(alternatives), OrderReading.MONTHS, name, endings[0])
    return Order(values, () if dated.any() else (when, *alternatives), OrderReading.NUMBERS, name)


def read_numbers_or_months(column: pd.Series) -> tuple[Floats, bool]:
    """Return a sortable number for each vote, and whether the column holds names of months."""
    if column.dtype.kind in "biuf":
        return read_numbers(column).astype(float), False
    codes, values = distinct(column)
    text = as_text(values)
    months = text.str.rstrip(".").map(_MONTHS).to_numpy(dtype=float)
    if len(months) and not np.isnan(months[~text.isin(MISSING).to_numpy()]).any():
        return expand_codes(months, codes, np.nan), True
    try:
        times = read_times(column)
    except DataError as error:
        raise DataError(
            f"order={column.name!r} must hold numbers, dates, names of months or ordered "
            f"categories. {error}"
        ) from None
    return expand_codes(times.ticks.astype(float), times.codes, np.nan), False


def _read_categories(column: pd.Series, days: Floats, endings: tuple[int, ...]) -> Order:
    """Return the order of an ordered categorical, unless that order looks accidental.

    pandas marks every labeled column of a Stata file as ordered. Dates, numbers and names of months
    that are in alphabetical order, and months in calendar order, are therefore read by their
    meaning.
    """
    levels = column.cat.categories
    given = np.where(column.isna(), np.nan, column.cat.codes.to_numpy())
    if levels.inferred_type != "string":
        return Order(given)
    alphabetical = levels.is_monotonic_increasing or as_text(levels).is_monotonic_increasing
    try:
        values, are_month_names = read_numbers_or_months(pd.Series(levels, name=column.name))
    except DataError:
        if not (alphabetical and as_text(levels).str.contains(_WORDS_WITH_TIME_ORDER).any()):
            return Order(given)
        return Order(given, (-given,), OrderReading.ALPHABETICAL, str(column.name))
    falls = np.diff(values, append=values[0]) < 0
    is_rotated = falls.sum() == 1 and not falls[-1]  # Such as July to June.
    if not alphabetical and (is_rotated or not are_month_names):
        return Order(given)
    if is_rotated and are_month_names and endings == (12,):  # Two or three names may be both.
        endings = (12, int(values[-1]))
    return read_order(column.astype(object), days, endings)

"""Read the column that orders the votes within a period."""

import calendar
import re
from dataclasses import dataclass, replace
from enum import Enum, auto

import numpy as np
import pandas as pd

from dynrd.core.arrays import Floats, Ints
from dynrd.core.exceptions import DataError
from dynrd.core.wording import MONTHS
from dynrd.data.columns.numbers import MISSING, as_text, distinct, expand_codes, read_numbers
from dynrd.data.columns.periods import FISCAL, read_times

_MONTHS = {
    name.lower(): number
    # The locale's own names are accepted too, but never in place of the English ones.
    for names in (calendar.month_name[1:], calendar.month_abbr[1:], MONTHS, [m[:3] for m in MONTHS])
    for number, name in enumerate(names, 1)
} | {"sept": 9}
_MONTH_COLUMN = re.compile(r"month|(\b|_)(mon?|mn?th|mm)(\b|_)", re.IGNORECASE)
_WORDS_WITH_TIME_ORDER = "spring|summer|fall|autumn|winter|primary|general"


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

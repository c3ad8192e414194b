"""Columns of periods: whole numbers, school years and dates."""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from dynrd.core.arrays import Array, Bools, Ints
from dynrd.core.exceptions import DataError
from dynrd.data.columns.numbers import MISSING, as_text, distinct, read_numbers, spread
from dynrd.data.columns.source import offenders

FREQUENCIES = ("year", "quarter", "month", "week", "day")

FISCAL = re.compile(r"fisc|school|academic|(\b|_)s?[fs]y(ear|r)?(\b|_)", re.IGNORECASE)
"""Finds the names of columns that do not count by the calendar year."""

_MONTHS = {"month": 1, "quarter": 3, "year": 12}
_NUMBER = r"[+-]?[0-9]+(?:[.,][0-9]*)?"
_SCHOOL_YEAR = r"^([0-9]{4}) ?[-/\u2013] ?([0-9]{2}|[0-9]{4})$"
_CLOCK = r"(?:[t ][0-9]{1,2}:[0-9]{2}.*)?$"
_YEAR_FIRST = r"^([0-9]{4})[-/.]([0-9]{1,2})[-/.]([0-9]{1,2})" + _CLOCK
_YEAR_LAST = r"^([0-9]{1,2})[-/.]([0-9]{1,2})[-/.]([0-9]{4})" + _CLOCK
_MONTH = r"^([0-9]{4})[-/m]([0-9]{1,2})$"
_QUARTER = r"^([0-9]{4})[- ]?q([1-4])$"
_NAMED_MONTH = r"(?=.*\b[0-9]{4}\b).*\b(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)"


@dataclass(frozen=True)
class Times:
    """A column of periods, as positions in the sorted distinct `ticks`; -1 is missing.

    `kind` is "number", "school year" (a tick is its first year) or "date" (a tick is a day
    since 1970).
    """

    name: str
    codes: Ints
    ticks: Ints
    kind: str

    def counted_in(self, frequency: str) -> Ints:
        """Number the period of the given frequency that holds each tick of a date."""
        if frequency in ("day", "week"):
            return self.ticks if frequency == "day" else (self.ticks + 3) // 7
        months = self.ticks.astype("datetime64[D]").astype("datetime64[M]").astype(np.int64)
        return months // _MONTHS[frequency]

    def fiscal_month(self) -> int | None:
        """Give the month, if all dates are its first day or all its last, as a fiscal year's are.

        1 January and 31 December name calendar years, and give None.
        """
        months = np.unique(self.counted_in("month") % 12 + 1)
        for shift, calendar_month in ((0, 1), (1, 12)):
            days = (self.ticks + shift).astype("M8[D]")
            if len(months) == 1 and (days == days.astype("M8[M]")).all():
                return None if months[0] == calendar_month else int(months[0])
        return None


def period_labels(ordinals: Ints, kind: str) -> Array:
    """Name periods of `kind`: "number", "school year" or one of `FREQUENCIES`."""
    if kind in ("number", "year"):
        return ordinals + (1970 if kind == "year" else 0)
    if kind == "school year":
        return np.array([f"{year}-{(year + 1) % 100:02d}" for year in ordinals], dtype=object)
    if kind == "quarter":
        return np.array([f"{1970 + q // 4}Q{q % 4 + 1}" for q in ordinals], dtype=object)
    dates = first_days(ordinals, kind).astype(
        "datetime64[M]" if kind == "month" else "datetime64[D]"
    )
    return dates.astype(str).astype(object)


def first_days(ordinals: Ints, frequency: str) -> Array:
    """Give the date on which each period of `frequency` starts."""
    if frequency in _MONTHS:
        return (ordinals * _MONTHS[frequency]).astype("datetime64[M]").astype("datetime64[s]")
    days = ordinals * 7 - 3 if frequency == "week" else ordinals
    return days.astype("datetime64[D]").astype("datetime64[s]")


def conversion(ticks: Array, column: str, expected: bool = False) -> str:
    """Say how to make dates of numbers that look like coded dates, if they do.

    Unless dates are `expected`, consecutive numbers only count periods.
    """
    low, high = ticks.min(), ticks.max()
    numbers, others = f"pd.to_numeric({column})", ""
    if low >= 10_000 and high < 60_000 and (expected or (np.diff(np.unique(ticks)) != 1).any()):
        kind, call = "Excel's date serials", f"{numbers}, unit='D', origin='1899-12-30'"
        others = " Stata and SAS count from '1960-01-01', and R from '1970-01-01'." * int(
            high < 30_000
        )
    elif low >= 18_000_101 and high < 22_000_000:
        kind, call = "dates", f"{numbers}.astype('Int64').astype('string'), format='%Y%m%d'"
    else:
        return ""
    return f" If numbers like {low} are {kind}, convert them with pd.to_datetime({call}).{others}"


def read_times(column: pd.Series) -> Times:
    """Read `column` as periods."""
    codes, values = distinct(column)
    ticks, known, kind = _Calendar(column, codes).read(values)
    ticks, ranks = np.unique(ticks[known], return_inverse=True)
    positions = np.full(len(values), -1, dtype=np.int32)
    positions[known] = ranks
    return Times(str(column.name), spread(positions, codes, -1), ticks, kind)


class _Calendar:
    """Works out what the distinct values of a time column are."""

    def __init__(self, column: pd.Series, codes: Ints) -> None:
        self._column, self._codes = column, codes

    def read(self, values: pd.Index) -> tuple[Ints, Bools, str]:
        """Give each value's tick, whether it has one, and the kind of the ticks."""
        known = np.ones(len(values), dtype=bool)
        values = values.infer_objects() if values.dtype == object else values
        if isinstance(values, pd.PeriodIndex):
            return values.asfreq("D", how="end").asi8, known, "date"
        if isinstance(values, pd.DatetimeIndex):
            return _days(values.tz_localize(None)), known, "date"
        if values.dtype.kind in "iu":
            return values.to_numpy(dtype=np.int64), known, "number"
        if values.dtype.kind not in "bf":
            text = as_text(values)
            known = ~text.isin((*MISSING, "nat")).to_numpy()
            if not text[known].str.fullmatch(_NUMBER).all():
                ticks, kind = self._from_text(text, known)
                return ticks, known, kind
        return *self._whole_numbers(len(values)), "number"

    def _refuse(self, problem: str, bad: Bools, remedy: str) -> DataError:
        shown = offenders(self._column, spread(bad, self._codes, False))
        return DataError(f"The time column {self._column.name!r} {problem}: {shown}. {remedy}")

    def _whole_numbers(self, n_values: int) -> tuple[Ints, Bools]:
        numbers = np.full(n_values + 1, np.nan)  # The last place takes the code for missing.
        numbers[self._codes] = read_numbers(self._column)
        numbers = numbers[:-1]
        known = ~np.isnan(numbers)
        bad = known & ~((np.abs(numbers) <= 2**53) & (numbers == np.round(numbers)))
        if bad.any():
            raise self._refuse(
                "has periods that are not whole numbers",
                bad,
                "Convert them to dates, or number them 1, 2, 3 (for quarters, 4 * year + quarter)."
                + conversion(numbers[known], f"data[{self._column.name!r}]"),
            )
        return np.where(known, numbers, 0).astype(np.int64), known

    def _from_text(self, text: pd.Series, known: Bools) -> tuple[Ints, str]:
        start, end = _fields(text, _SCHOOL_YEAR)
        school = (end == start + 1) | (end == (start + 1) % 100)
        if school[known].all():
            return np.nan_to_num(start).astype(np.int64), "school year"
        days = self._dates(text, known)
        if (known & np.isnan(days)).any():
            # Show what differs from the commonest kind of entry.
            kinds = school, ~np.isnan(days), text.str.fullmatch(_NUMBER).to_numpy(dtype=bool)
            serials = text.str.fullmatch(r"[1-5][0-9]{4}(?:\.[0-9]*)?").any()
            raise self._refuse(
                "must hold whole numbers, school years or dates, all of one kind, but has",
                known & ~max(kinds, key=lambda kind: spread(kind, self._codes, False).sum()),
                "Numbers of five digits may be Excel's date serials. Format those cells as dates, "
                "or convert them alone with pd.to_datetime(..., unit='D', origin='1899-12-30')."
                if serials
                else "Correct those, or convert the column with pd.to_datetime(..., format=...).",
            )
        return np.nan_to_num(days).astype(np.int64), "date"

    def _dates(self, text: pd.Series, known: Bools) -> Array:
        """Give each entry's day, or NaN where no spelling fits."""
        year, quarter = _fields(text, _QUARTER)
        named = text.where(text.str.match(_NAMED_MONTH).to_numpy(dtype=bool))
        readings = (
            _day_of(*_fields(text, _YEAR_FIRST)),
            _day_of(*_fields(text, _MONTH)),
            _day_of(year, 3 * quarter),
            self._year_last(text, known),
            _or_nan(
                pd.to_datetime(named, format="mixed", errors="coerce", utc=True).dt.tz_localize(
                    None
                )
            ),
        )
        return np.fmax.reduce(readings)

    def _year_last(self, text: pd.Series, known: Bools) -> Array:
        one, two, year = _fields(text, _YEAR_LAST)
        written = known & ~np.isnan(year)
        readings = [_day_of(year, one, two), _day_of(year, two, one)]
        possible = [days for days in readings if not np.isnan(days[written]).any()]
        if len(possible) == 2 and (differs := written & (one != two)).any():
            raise self._refuse(
                "has dates that could be day first or month first",
                differs,
                "Convert them with pd.to_datetime(..., format='%d/%m/%Y') or format='%m/%d/%Y'.",
            )
        return possible[0] if possible else readings[0]


def _fields(text: pd.Series, pattern: str) -> Array:
    """Give one row of numbers for each group of `pattern`, NaN where it does not match."""
    return text.str.extract(pattern).astype(float).to_numpy().T


def _day_of(year: Array, month: Array, day: Array | int = 1) -> Array:
    stamps = pd.Series(year * 10_000 + month * 100 + day).fillna(0).astype(np.int64).astype(str)
    return _or_nan(pd.to_datetime(stamps, format="%Y%m%d", errors="coerce"))


def _days(dates: pd.Index | pd.Series) -> Ints:
    return dates.to_numpy().astype("datetime64[D]").astype(np.int64)


def _or_nan(dates: pd.Series) -> Array:
    return np.where(dates.isna(), np.nan, _days(dates))

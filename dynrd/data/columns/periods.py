"""Read a time column of whole numbers, school years or dates, and number its periods."""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from dynrd.core.arrays import Array, Bools, Ints
from dynrd.core.exceptions import DataError
from dynrd.data.columns.numbers import (
    MISSING,
    as_text,
    distinct_keys,
    expand_codes,
    read_numbers,
)
from dynrd.data.columns.source import bad_rows

FREQUENCIES = ("year", "quarter", "month", "week", "day")

FISCAL = re.compile(r"fisc|school|academic|(\b|_)s?[fs]y(ear|r)?(\b|_)", re.IGNORECASE)
"""Matches column names that suggest a fiscal or school year, rather than a calendar year."""

_MONTHS_PER_PERIOD = {"month": 1, "quarter": 3, "year": 12}
_NUMBER = r"[+-]?[0-9]+(?:[.,][0-9]*)?"
_SCHOOL_YEAR = r"^([0-9]{4}) ?[-/\u2013] ?([0-9]{2}|[0-9]{4})$"
_TIME_OF_DAY = r"(?:[t ][0-9]{1,2}:[0-9]{2}.*)?$"
_YEAR_FIRST = r"^([0-9]{4})[-/.]([0-9]{1,2})[-/.]([0-9]{1,2})" + _TIME_OF_DAY
_YEAR_LAST = r"^([0-9]{1,2})[-/.]([0-9]{1,2})[-/.]([0-9]{4})" + _TIME_OF_DAY
_MONTH = r"^([0-9]{4})[-/m]([0-9]{1,2})$"
_QUARTER = r"^([0-9]{4})[- ]?q([1-4])$"
_MONTH_NAME = "(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)"
_NAMED_MONTH = r"(?=.*\b[0-9]{4}\b).*\b" + _MONTH_NAME
_SHORT_YEAR = (
    r"(?:[0-9]{1,2}[-/.][0-9]{1,2}[-/.]"
    rf"|(?:[0-9]{{1,2}}[-/. ]*)?{_MONTH_NAME}[a-z]*[-/. ]*(?:[0-9]{{1,2}},? )?)"
    r"[0-9]{2}" + _TIME_OF_DAY
)


@dataclass(frozen=True)
class Times:
    """A time column, coded as integers.

    `ticks` holds the sorted distinct times, and `codes` each row's position among them, or -1 if
    its time is missing. `kind` says what a tick is: the value itself for "number", the starting
    year for "school year", and days since 1970 for "date".
    """

    name: str
    codes: Ints
    ticks: Ints
    kind: str

    def counted_in(self, frequency: str) -> Ints:
        """Return the period of `frequency`, counted from 1970, that contains each distinct date."""
        if frequency in ("day", "week"):
            # January 1, 1970 was a Thursday, so adding 3 makes weeks start on Monday.
            return self.ticks if frequency == "day" else (self.ticks + 3) // 7
        months = self.ticks.astype("datetime64[D]").astype("datetime64[M]").astype(np.int64)
        return months // _MONTHS_PER_PERIOD[frequency]

    def fiscal_month(self) -> int | None:
        """Return the month (1 to 12) by which the dates seem to label fiscal years, or None.

        All dates must be the first day of that month, or all its last day. January 1 and December
        31 label calendar years, and give None.
        """
        months = np.unique(self.counted_in("month") % 12 + 1)
        for shift, calendar_month in ((0, 1), (1, 12)):
            days = (self.ticks + shift).astype("M8[D]")
            if len(months) == 1 and (days == days.astype("M8[M]")).all():
                return None if months[0] == calendar_month else int(months[0])
        return None


def period_labels(ordinals: Ints, kind: str) -> Array:
    """Return printable labels, such as "2001-02" or "2001Q3", for the periods `ordinals`.

    `kind` is "number", "school year" or one of `FREQUENCIES`.
    """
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


def period_ordinals(labels: Array, kind: str) -> Ints:
    """Return the ordinals of the periods to which `period_labels` gave these `labels`."""
    if kind in ("number", "year"):
        return labels.astype(np.int64) - (1970 if kind == "year" else 0)
    if kind == "school year":
        return np.array([int(label[:-3]) for label in labels])
    if kind == "quarter":
        return np.array([4 * (int(label[:-2]) - 1970) + int(label[-1]) - 1 for label in labels])
    ticks = labels.astype("datetime64[M]" if kind == "month" else "datetime64[D]").astype(np.int64)
    return (ticks + 3) // 7 if kind == "week" else ticks


def first_days(ordinals: Ints, frequency: str) -> Array:
    """Return the date on which each period starts, for `ordinals` counted in `frequency`."""
    if frequency in _MONTHS_PER_PERIOD:
        return (
            (ordinals * _MONTHS_PER_PERIOD[frequency])
            .astype("datetime64[M]")
            .astype("datetime64[s]")
        )
    days = ordinals * 7 - 3 if frequency == "week" else ordinals
    return days.astype("datetime64[D]").astype("datetime64[s]")


def date_advice(ticks: Array, column: str, expected: bool = False) -> str:
    """Return advice on converting numbers that look like coded dates, or "" if they do not.

    Excel's date serials and numbers such as 20011106 are recognized. `column` is the code for the
    column to show in the advice. Unless dates are `expected`, consecutive numbers are not taken for
    serials.
    """
    low, high = ticks.min(), ticks.max()
    numbers, others = f"pd.to_numeric({column})", ""
    # Excel counts days, and these bounds are dates in 1927 and 2064.
    if low >= 10_000 and high < 60_000 and (expected or (np.diff(np.unique(ticks)) != 1).any()):
        kind, call = "Excel's date serials", f"{numbers}, unit='D', origin='1899-12-30'"
        if high < 30_000:
            others = " Stata and SAS count from '1960-01-01', and R from '1970-01-01'."
    elif low >= 18_000_101 and high < 22_000_000:
        kind, call = "dates", f"{numbers}.astype('Int64').astype('string'), format='%Y%m%d'"
    else:
        return ""
    return f" If numbers like {low} are {kind}, convert them with pd.to_datetime({call}).{others}"


def read_times(column: pd.Series, wants_dates: bool = False) -> Times:
    """Parse `column` as whole numbers, school years or dates, which may be written as text.

    If the caller `wants_dates` alone, the errors advise no other kind.
    """
    codes, values = distinct_keys(column)
    parser = _TimeParser(column, codes, wants_dates)
    ticks, known, kind = parser.read(values)
    if kind == "date":
        parser.refuse_converted_numbers(values, known & (ticks == 0), known)
    ticks, ranks = np.unique(ticks[known], return_inverse=True)
    positions = np.full(len(values), -1, dtype=np.int32)
    positions[known] = ranks
    return Times(str(column.name), expand_codes(positions, codes, -1), ticks, kind)


class _TimeParser:
    """Parses the distinct values of a time column, which must all be of one kind."""

    def __init__(self, column: pd.Series, codes: Ints, wants_dates: bool) -> None:
        self._column = column
        self._codes = codes
        self._wants_dates = wants_dates

    def read(self, values: pd.Index) -> tuple[Ints, Bools, str]:
        """Return each value's tick (see `Times`), a mask of those present, and their kind."""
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

    def refuse_converted_numbers(self, values: pd.Index, at_origin: Bools, known: Bools) -> None:
        """Raise if the dates are numbers that pandas took for nanoseconds since 1970.

        `at_origin` flags the `values` that fall on January 1, 1970.
        """
        if np.count_nonzero(at_origin) < 2:
            return
        has_fraction = as_text(values[at_origin]).str.contains(r":[0-9]{2}\.0*[1-9]").any()
        if has_fraction or at_origin[known].all():
            raise self._error(
                "has dates on January 1, 1970, which is what pd.to_datetime makes of numbers",
                at_origin,
                "Convert the original numbers again: those like 20051108 with format='%Y%m%d', "
                "years with format='%Y', and Excel's serials with unit='D', origin='1899-12-30'.",
            )

    def _error(self, problem: str, bad: Bools, remedy: str) -> DataError:
        shown = bad_rows(self._column, expand_codes(bad, self._codes, False))
        return DataError(f"The time column {self._column.name!r} {problem}: {shown}. {remedy}")

    def _whole_numbers(self, n_values: int) -> tuple[Ints, Bools]:
        """Return the distinct values as integers, and a mask of those that are not missing."""
        numbers = np.full(n_values + 1, np.nan)  # The last place takes the code for missing.
        numbers[self._codes] = read_numbers(self._column)
        numbers = numbers[:-1]
        known = ~np.isnan(numbers)
        bad = known & ~((np.abs(numbers) <= 2**53) & (numbers == np.round(numbers)))
        if bad.any() and self._wants_dates:
            advice = date_advice(numbers[known], f"votes[{self._column.name!r}]", expected=True)
            remedy = advice.strip() or "Convert them to dates."
            raise self._error("must hold dates, but has numbers", known, remedy)
        if bad.any():
            raise self._error(
                "has periods that are not whole numbers",
                bad,
                "Convert them to dates, or number them 1, 2, 3 (for quarters, 4 * year + quarter)."
                + date_advice(numbers[known], f"data[{self._column.name!r}]"),
            )
        return np.where(known, numbers, 0).astype(np.int64), known

    def _from_text(self, text: pd.Series, known: Bools) -> tuple[Ints, str]:
        """Return the ticks and their kind, for text that holds school years or dates."""
        start, end = _extract_numbers(text, _SCHOOL_YEAR)
        school = (end == start + 1) | (end == (start + 1) % 100)
        if school[known].all():
            return np.nan_to_num(start).astype(np.int64), "school year"
        days = self._dates(text, known)
        if (known & np.isnan(days)).any():
            raise self._unreadable(text, known, school, ~np.isnan(days))
        return np.nan_to_num(days).astype(np.int64), "date"

    def _unreadable(self, text: pd.Series, known: Bools, school: Bools, dated: Bools) -> DataError:
        """Say what is wrong with text that is neither all `school` years nor all `dated`."""
        short = text.str.match(_SHORT_YEAR).to_numpy(dtype=bool)
        if short.any():
            return self._error(
                "has dates with a two-digit year, which could be read in several ways",
                short,
                "Write the years in full, or convert the column with its own format, as in "
                "pd.to_datetime(..., format='%m/%d/%y'), which puts the years in 1969 to 2068.",
            )
        hidden = text.str.fullmatch("##+").to_numpy(dtype=bool)
        if hidden.any():
            return self._error(
                "has the signs that a spreadsheet shows when a column is too narrow",
                hidden,
                "Widen that column in the original spreadsheet, and export it again.",
            )
        remedy = "Correct those, or convert the column with pd.to_datetime(..., format=...)."
        if text.str.fullmatch(r"[1-5][0-9]{4}(?:\.[0-9]*)?").any():
            remedy = (
                "Numbers of five digits may be Excel's date serials. Format those cells as dates, "
                "or convert them alone with pd.to_datetime(..., unit='D', origin='1899-12-30')."
            )
        if self._wants_dates:
            return self._error("must hold dates, but has", known & ~dated, remedy)
        # Show what differs from the commonest kind of entry.
        kinds = school, dated, text.str.fullmatch(_NUMBER).to_numpy(dtype=bool)
        commonest = max(kinds, key=lambda kind: expand_codes(kind, self._codes, False).sum())
        problem = "must hold whole numbers, school years or dates, all of one kind, but has"
        return self._error(problem, known & ~commonest, remedy)

    def _dates(self, text: pd.Series, known: Bools) -> Array:
        """Return each entry's date in days since 1970, or NaN if no known format fits."""
        year, quarter = _extract_numbers(text, _QUARTER)
        named = text.where(text.str.match(_NAMED_MONTH).to_numpy(dtype=bool))
        self._refuse_half_converted(text)
        readings = (
            _day_of(*_extract_numbers(text, _YEAR_FIRST)),
            _day_of(*_extract_numbers(text, _MONTH)),
            _day_of(year, 3 * quarter),
            self._year_last(text, known),
            _days_or_nan(
                pd.to_datetime(named, format="mixed", errors="coerce", utc=True).dt.tz_localize(
                    None
                )
            ),
        )
        return np.fmax.reduce(readings)

    def _refuse_half_converted(self, text: pd.Series) -> None:
        """Raise if a spreadsheet seems to have swapped the day and the month of some dates.

        One that expects the other order converts exactly the dates whose day could be a month, and
        leaves the others as text.
        """
        _, month, day = _extract_numbers(text, _YEAR_FIRST)
        one, two, _ = _extract_numbers(text, _YEAR_LAST)
        left_as_text = np.maximum(one, two)[~np.isnan(one)]
        if not len(left_as_text) or (left_as_text <= 12).any() or (day > 12).any():
            return
        swapped = ~np.isnan(day) & (day != month)
        if swapped.any():
            raise self._error(
                "has dates as text where the day is over 12, and converted dates elsewhere. A "
                "spreadsheet does that when it swaps the day and the month, as it may have in",
                swapped,
                "Import the original column as text, and convert it with pd.to_datetime(..., "
                "format=...). If these dates are right, convert the column with format='mixed'.",
            )

    def _year_last(self, text: pd.Series, known: Bools) -> Array:
        """Parse dates such as "3/4/2001", and raise if both day first and month first would fit."""
        one, two, year = _extract_numbers(text, _YEAR_LAST)
        written = known & ~np.isnan(year)
        readings = [_day_of(year, one, two), _day_of(year, two, one)]
        possible = [days for days in readings if not np.isnan(days[written]).any()]
        if len(possible) == 2 and (differs := written & (one != two)).any():
            raise self._error(
                "has dates that could be day first or month first",
                differs,
                "Convert them with pd.to_datetime(..., format='%d/%m/%Y') or format='%m/%d/%Y'.",
            )
        return possible[0] if possible else readings[0]


def _extract_numbers(text: pd.Series, pattern: str) -> Array:
    """Return a row of numbers for each group of `pattern`, with NaN where `text` does not match."""
    return text.str.extract(pattern).astype(float).to_numpy().T


def _day_of(year: Array, month: Array, day: Array | int = 1) -> Array:
    """Return the given dates in days since 1970, with NaN for a date that does not exist."""
    stamps = pd.Series(year * 10_000 + month * 100 + day).fillna(0).astype(np.int64).astype(str)
    return _days_or_nan(pd.to_datetime(stamps, format="%Y%m%d", errors="coerce"))


def _days(dates: pd.Index | pd.Series) -> Ints:
    return dates.to_numpy().astype("datetime64[D]").astype(np.int64)


def _days_or_nan(dates: pd.Series) -> Array:
    return np.where(dates.isna(), np.nan, _days(dates))

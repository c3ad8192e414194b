"""Give the units and periods of the outcomes and of the votes common codes, for the join.

Keys that differ only in spelling, type or calendar raise an error, because a silent failure to
match would make treated units look untreated.
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from dynrd.core.arrays import Array, Bools, Floats, Ints
from dynrd.core.exceptions import DataError
from dynrd.core.panel import Labels
from dynrd.core.wording import SHOWN, quote, some
from dynrd.data.ballots.calendars import period_ends, year_end_of_rows
from dynrd.data.columns.labels import normalize_id, read_labels
from dynrd.data.columns.numbers import expand_codes
from dynrd.data.columns.periods import (
    FISCAL,
    Times,
    date_advice,
    first_days,
    period_labels,
    read_times,
)
from dynrd.data.columns.source import Source
from dynrd.data.panel.grid import combine_units, count_periods, keyed_rows
from dynrd.data.panel.keys import Keys


@dataclass(frozen=True)
class TableKeys:
    """The unit columns and the time column of one table. `keyed` is false for an empty row."""

    units: list[Labels]
    time: pd.Series
    times: Times
    keyed: Bools

    @property
    def is_dated(self) -> bool:
        """Whether the time column holds dates, and not periods."""
        return self.times.kind == "date" and not isinstance(self.time.dtype, pd.PeriodDtype)

    @property
    def days(self) -> Floats:
        """Each row's date in days since 1970, or NaN if the time column does not hold dates."""
        days = np.where(self.is_dated, self.times.ticks, np.nan)
        return expand_codes(days, self.times.codes, np.nan)


@dataclass(frozen=True)
class MatchedKeys:
    """The unit and period of each row of the outcomes, followed by those of each vote.

    `keyed` is false for an empty row. `unit_keys` holds the label of every unit in each unit
    column, and `ordinals` numbers the distinct periods. `days` is each row's date in days since
    1970, or NaN. `assumed` is the calendar frequency in which the outcomes' dates were counted, and
    is None if no assumption was needed. `endings` lists the months in which the outcomes' year may
    end, with the most likely first. `ticks` numbers each row's own year, or other unit of time,
    before ``step=`` joins several into one period.
    """

    keyed: Bools
    unit: Ints
    unit_keys: tuple[Labels, ...]
    period: Labels
    ordinals: Ints
    days: Floats
    assumed: str | None
    endings: tuple[int, ...]
    ticks: Ints

    def vote_days(self, n_votes: int, declared: bool) -> Floats:
        """Return the votes' dates, or all NaN if those dates are only labels for periods.

        Dates count as labels if there is one per period and each is the first or last day of a
        month. If the user `declared` them with ``date=``, only January 1 counts as a label.
        """
        days, periods = self.days[-n_votes:], self.ticks[-n_votes:]
        dated = ~np.isnan(days)
        dates = np.unique(days[dated]).astype("M8[D]")
        day = np.timedelta64(1, "D")
        at_edge = (dates - day).astype("M8[M]") != (dates + day).astype("M8[M]")
        if declared:
            at_edge = dates == dates.astype("M8[Y]")
        labels = at_edge.all() and len(dates) == len(np.unique(periods[dated]))
        return np.full(n_votes, np.nan) if labels else days


def read_keys(
    source: Source, units: Sequence[Hashable], time: pd.Series, wants_dates: bool = False
) -> TableKeys:
    """Read the columns named `units` and the column `time` of one table."""
    keys = Keys([source.column(name, "unit=") for name in units], time)
    labels = list(map(read_labels, keys.units))
    times = read_times(time, wants_dates)
    return TableKeys(labels, time, times, keyed_rows(source, keys, labels, times))


def match(
    outcomes: TableKeys,
    votes: TableKeys,
    year_end: int | pd.Series | None,
    ordered: bool,
    step: int,
) -> MatchedKeys:
    """Return the units and periods of both tables on common codes.

    `year_end` is the month in which the outcomes' year ends, or a month for each of their rows. If
    the votes are `ordered` by another column, one `year_end` may be given only to put that column's
    months in order. A period is `step` of the outcomes' units of time.
    """
    panel_times = outcomes.times
    vote_times = votes.times
    panel_type = outcomes.time.dtype
    vote_type = votes.time.dtype
    keyed = np.concatenate((outcomes.keyed, votes.keyed))
    unit, unit_keys = combine_units(list(map(_common_labels, outcomes.units, votes.units)), keyed)
    if panel_times.kind != vote_times.kind and (year_end is None or vote_times.kind != "date"):
        raise _calendar_error(panel_times, vote_times, panel_type)
    if isinstance(vote_type, pd.PeriodDtype) and vote_type != panel_type:
        raise DataError(
            f"The keys in {panel_times.name!r} cannot match: outcomes have {panel_type} and "
            f"votes have {vote_type}. Give both the same periods, or give the votes their dates."
        )
    kind = _frequency(panel_times, unit[: len(outcomes.keyed)], outcomes.keyed)
    both, in_periods = (panel_times, vote_times), isinstance(panel_type, pd.PeriodDtype)
    months: Ints | int | None
    if isinstance(year_end, pd.Series):
        endings = tuple(map(int, year_end.value_counts().index))
        years = np.concatenate([_calendar_years(times) for times in both])
        months = year_end_of_rows(year_end, unit, years, keyed)
    else:
        endings = year_ends(panel_times, panel_type, kind) if year_end is None else (year_end,)
        months = year_end
    for month in () if year_end is None else endings:
        _check_year_end(*both, panel_type, kind, month, ordered and len(endings) == 1)
    if in_periods:
        ticks = np.concatenate([_in_periods(times, panel_type)[times.codes] for times in both])
    else:
        ticks = _period_numbers(both, kind, months)
    ends = ticks if step == 1 else period_ends(ticks, unit, keyed, step, outcomes.time, kind)
    ordinals, codes = np.unique(np.where(keyed, ends, ends[keyed][0]), return_inverse=True)
    period = Labels(
        panel_times.name, codes, _time_column(ordinals, panel_times, panel_type, kind, year_end)
    )
    days = np.concatenate((outcomes.days, votes.days))
    assumed = kind if panel_times.kind == "date" and not in_periods and year_end is None else None
    return MatchedKeys(keyed, unit, unit_keys, period, ordinals, days, assumed, endings, ticks)


def year_ends(panel: Times, dtype: object, kind: str) -> tuple[int, ...]:
    """Return the months in which the outcomes' year may end, with the most likely first."""
    if kind == "school year":
        return 6, 3, 4, 5, 7, 8, 9
    if kind == "year" and isinstance(dtype, pd.PeriodDtype):
        return (pd.Period("2000", dtype.freq).month,)
    if (kind == "number" and FISCAL.search(panel.name)) or (
        kind == "year" and panel.fiscal_month()
    ):
        return tuple(range(12, 0, -1))
    return (12,)


def read_vote_keys(
    votes: Source, units: Sequence[Hashable], time: Hashable | None, date: Hashable | None
) -> TableKeys:
    """Read the keys of the votes, which `date` places in time if it is given, or else `time`."""
    if date is not None:
        keys = read_keys(votes, units, votes.column(date, "date="), wants_dates=True)
        _require_dates(keys.times, date, time)
        return keys
    if time is None:
        raise DataError(
            "Say when each vote was held: name its date in date=, or its period in time=."
        )
    if time not in votes.names:
        raise DataError(
            f"{votes.unknown(time, 'time=')} If a column dates the votes, name it in date=."
        )
    return read_keys(votes, units, votes.column(time))


def _require_dates(times: Times, date: Hashable, time: Hashable | None) -> None:
    if times.kind != "date":
        hint = date_advice(times.ticks, f"votes[{date!r}]", True) if len(times.ticks) else ""
        naming = "name it in time=" if time is None else f"call that column {time!r}"
        raise DataError(
            f"date={date!r} must hold dates, but holds {times.kind}s.{hint} For votes that have "
            f"only a period, {naming} and leave date= out."
        )


def _common_labels(panel: Labels, votes: Labels) -> Labels:
    """Return one unit column of both tables on common codes, with the outcomes' rows first.

    An error is raised if the tables share no label, or if they spell one label in two ways.
    """
    known = pd.Index(panel.values.astype(object), dtype=object)
    unmatched = votes.values[known.get_indexer(votes.values.astype(object)) < 0]
    vote_bare, panel_bare = normalize_id(unmatched), normalize_id(panel.values)
    if len(respelled := vote_bare.isin(panel_bare).to_numpy().nonzero()[0]):
        pairs = [
            f"{quote(panel.values[(panel_bare == vote_bare[i]).argmax()])} and "
            f"{quote(unmatched[i])}"
            for i in respelled[:SHOWN]
        ]
        raise _unit_error(panel, f"are spelled differently: {some(pairs, len(respelled), '; ')}")
    if len(unmatched) == len(votes.values):
        examples = f"{quote(panel.values[0])} and {quote(votes.values[0])}"
        raise _unit_error(panel, f"have no label in common, as with {examples}")
    values = read_labels(pd.Series(np.concatenate((panel.values, votes.values)), name=panel.name))
    codes = [
        np.where(table.codes < 0, -1, values.codes[start + table.codes])
        for table, start in ((panel, 0), (votes, len(panel.values)))
    ]
    return replace(values, codes=np.concatenate(codes))


def _unit_error(panel: Labels, problem: str) -> DataError:
    name, lengths = (panel.name, {len(text) for text in map(str, panel.values) if text.isdigit()})
    padding = f".str.zfill({lengths.pop()})" if len(lengths) == 1 else ""
    return DataError(
        f"The keys in {name!r} cannot match: outcomes and votes {problem}. Give both one type and "
        f"spelling. Read each file with dtype={{{name!r}: str}} and keep_default_na=False, or "
        f"clean each with [{name!r}].astype(str).str.strip().str.upper()"
        f".str.removesuffix('.0'){padding}."
    )


def _calendar_error(panel: Times, votes: Times, panel_type: object) -> DataError:
    """Return the error for tables with different kinds of period, with advice on converting."""
    name = panel.name
    title, numbers = ("outcomes", panel) if panel.kind == "number" else ("votes", votes)
    if numbers.kind == "number" and (
        hint := date_advice(numbers.ticks, f"{title}[{numbers.name!r}]", True)
    ):
        remedy = hint
    elif votes.kind == "date":
        usual = "6 for June" if panel.kind == "school year" else "12 for calendar years"
        remedy = f" Pass the month in which the outcomes' year ends, such as year_end={usual}."
    elif panel.kind == "date" and votes.kind == "number":
        column = f"outcomes[{name!r}]"
        if not isinstance(panel_type, pd.PeriodDtype):
            column = f"pd.to_datetime({column}, format='mixed')"
        remedy = f" If the votes count the years that hold those dates, use {column}.dt.year."
    else:
        title = "outcomes" if panel.kind == "school year" else "votes"
        remedy = (
            f" {title}[{name!r}].str.strip().str[:4].astype(int) + 1 is the year in which a school "
            "year ends. Check that the other table counts years in that way."
        )
    return DataError(
        f"The keys in {name!r} cannot match: outcomes have {panel.kind}s and votes have "
        f"{votes.kind}s.{remedy}"
    )


def _check_year_end(
    panel: Times, votes: Times, panel_type: object, kind: str, year_end: int, ordered: bool
) -> None:
    """Raise a `DataError` if ``year_end=`` cannot apply to the periods of these two tables."""
    fiscal = votes.kind == "school year" or FISCAL.search(votes.name)
    if votes.kind == "number" and (
        hint := date_advice(votes.ticks, f"votes[{votes.name!r}]", True)
    ):
        raise DataError(f"year_end= needs dates, but the votes have numbers.{hint}")
    if votes.kind != "date" and not (ordered and fiscal):
        months = (
            "If those are calendar years with months, make dates of them, as pd.to_datetime("
            "dict(year=..., month=..., day=15)) does. If they are fiscal years already, call the "
            "column 'fiscal_year' in both tables. Otherwise name"
        )
        problem = (
            f"the votes' {panel.name!r} holds {votes.kind}s. "
            f"{months if ordered else 'Name'} their dates in date=, or leave"
        )
    elif kind == "number" and not (panel.ticks[0] >= 1000 and panel.ticks[-1] < 3000):
        hint = date_advice(panel.ticks, f"outcomes[{panel.name!r}]", True)
        raise DataError(f"year_end= needs years, but the outcomes have {panel.ticks[0]}.{hint}")
    elif kind not in ("number", "school year", "year"):
        problem = f"the outcomes come by {kind}. Leave"
    elif kind == "school year" and year_end == 12:
        raise DataError("A school year cannot end in December. For June, pass year_end=6.")
    elif (
        isinstance(panel_type, pd.PeriodDtype)
        and pd.Period("2000", panel_type.freq).month != year_end
    ):
        problem = f"the outcomes' {panel_type} has its own. Convert them to whole years, or leave"
    else:
        return
    raise DataError(f"year_end= puts dated votes into years, but {problem} it out.")


def _frequency(panel: Times, unit: Ints, keyed: Bools) -> str:
    """Return the kind of the outcomes' periods: "number", "school year" or a calendar frequency."""
    order = np.lexsort((panel.codes[keyed], unit[keyed]))
    same_unit = np.diff(unit[keyed][order]) == 0
    return count_periods(replace(panel, codes=panel.codes[keyed][order]), same_unit, None)[2]


def _in_periods(times: Times, dtype: pd.PeriodDtype) -> Ints:
    """Return the number of the pandas period, possibly a fiscal year, that contains each date."""
    return pd.DatetimeIndex(first_days(times.ticks, "day")).to_period(dtype.freq).asi8


def _calendar_years(times: Times) -> Ints:
    """Return the calendar year of each row's date, or the one in which its year ends."""
    if times.kind == "date":
        return times.counted_in("year")[times.codes] + 1970
    return times.ticks[times.codes] + int(times.kind == "school year")


def _period_numbers(tables: Sequence[Times], kind: str, year_end: Ints | int | None) -> Ints:
    """Number the period of each row of both `tables`, in the outcomes' `kind`."""
    frequency = kind if year_end is None else "month"
    ticks = np.concatenate(
        [(t.counted_in(frequency) if t.kind == "date" else t.ticks)[t.codes] for t in tables]
    )
    if year_end is None:
        return ticks
    dated = np.concatenate([np.full(len(t.codes), t.kind == "date") for t in tables])
    # Dates count years from 1970, numbers are calendar years, and a school year is numbered by the
    # year in which it starts.
    origin = {"year": 0, "number": 1970, "school year": 1969}[kind]
    return np.where(dated, (ticks + 12 - year_end) // 12 + origin, ticks)


def _time_column(
    ordinals: Ints, panel: Times, dtype: object, kind: str, year_end: int | pd.Series | None
) -> Array:
    """Return the values of the joined panel's time column, for the periods numbered `ordinals`."""
    if isinstance(dtype, pd.PeriodDtype):
        return pd.arrays.PeriodArray(ordinals, dtype=dtype).to_numpy()
    # Years that end in different months have no first day in common, so they get their number.
    if panel.kind != "date" or isinstance(year_end, pd.Series):
        return period_labels(ordinals, kind)
    if year_end is None:
        return first_days(ordinals, kind)
    return first_days(12 * (ordinals - 1) + year_end, "month")

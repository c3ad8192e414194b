"""Put the keys of two tables on common codes, and refuse keys that are spelled differently."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from dynrd.core.arrays import Array, Bools, Floats, Ints
from dynrd.core.exceptions import DataError
from dynrd.core.panel import Labels
from dynrd.core.wording import SHOWN, quote, some
from dynrd.data.columns.labels import bare, read_labels
from dynrd.data.columns.numbers import spread
from dynrd.data.columns.periods import (
    FISCAL,
    Times,
    conversion,
    first_days,
    period_labels,
    read_times,
)
from dynrd.data.columns.source import Source
from dynrd.data.panel.grid import combine_units, count_periods, keyed_rows
from dynrd.data.panel.keys import Keys


@dataclass(frozen=True)
class MatchedKeys:
    """The rows of the outcomes followed by those of the votes, on shared codes.

    `keyed` is false for an empty row. `unit_keys` have a code for each unit, and `ordinals` number
    the periods. `days` is each row's date, NaN if it has none. `assumed` is the calendar period
    in which the outcomes' dates were counted, unless the user settled that. `endings` are the
    months in which a year may end, the likeliest first.
    """

    keyed: Bools
    unit: Ints
    unit_keys: tuple[Labels, ...]
    period: Labels
    ordinals: Ints
    days: Floats
    assumed: str | None
    endings: tuple[int, ...]

    def vote_days(self, n_votes: int, declared: bool) -> Floats:
        """Give the votes' dates, or NaN if they only name periods, as 1 January does.

        Where they were `declared` to be the votes' dates, no other day does.
        """
        days, periods = self.days[-n_votes:], self.period.codes[-n_votes:]
        dated = ~np.isnan(days)
        dates = np.unique(days[dated]).astype("M8[D]")
        at_edge = (dates - 1).astype("M8[M]") != (dates + 1).astype("M8[M]")
        if declared:
            at_edge = dates == dates.astype("M8[Y]")
        labels = at_edge.all() and len(dates) == len(np.unique(periods[dated]))
        return np.full(n_votes, np.nan) if labels else days


def match(
    outcomes: Source,
    votes: Source,
    units: Sequence[Hashable],
    time: Hashable,
    date: Hashable | None,
    year_end: int | None,
    ordered: bool,
) -> MatchedKeys:
    """Read the unit and period of both tables. The votes' periods are in `date`, if it is given.

    Votes that are `ordered` by another column may need `year_end` for that alone.
    """
    tables, columns = [], (outcomes.column(time, "time="), _vote_times(votes, time, date))
    for source, column in zip((outcomes, votes), columns, strict=True):
        keys = Keys([source.column(name, "unit=") for name in units], column)
        labels, times = list(map(read_labels, keys.units)), read_times(keys.time)
        tables.append((labels, times, keyed_rows(source, keys, labels, times)))
    (own_labels, own_times, own_keyed), (vote_labels, vote_times, vote_keyed) = tables
    keyed = np.concatenate((own_keyed, vote_keyed))
    unit, unit_keys = combine_units(list(map(_share_labels, own_labels, vote_labels)), keyed)
    own_type, vote_type = (column.dtype for column in columns)
    if own_times.kind != vote_times.kind and (year_end is None or vote_times.kind != "date"):
        raise _other_calendar(own_times, vote_times, own_type)
    if isinstance(vote_type, pd.PeriodDtype) and vote_type != own_type:
        raise DataError(
            f"The keys in {time!r} cannot match: outcomes have {own_type} and votes have "
            f"{vote_type}. Give both the same periods, or give the votes their dates."
        )
    kind = _frequency(own_times, unit[: len(outcomes)], own_keyed)
    if year_end is not None:
        _check_year_end(own_times, vote_times, own_type, kind, year_end, ordered)
    in_periods = isinstance(own_type, pd.PeriodDtype)
    if in_periods:
        ticks = [_in_periods(times, own_type) for times in (own_times, vote_times)]
    else:
        ticks = [_counted(times, kind, year_end) for times in (own_times, vote_times)]
    ordinals, codes = np.unique(
        np.concatenate((ticks[0][own_times.codes], ticks[1][vote_times.codes])), return_inverse=True
    )
    period = Labels(own_times.name, codes, _labels(ordinals, own_times, own_type, kind, year_end))
    days = np.concatenate((_days(own_times, own_type), _days(vote_times, vote_type)))
    assumed = kind if own_times.kind == "date" and not in_periods and year_end is None else None
    endings = _endings(own_times, own_type, kind) if year_end is None else (year_end,)
    return MatchedKeys(keyed, unit, unit_keys, period, ordinals, days, assumed, endings)


def _endings(own: Times, dtype: object, kind: str) -> tuple[int, ...]:
    """Give the months in which the outcomes' year may end, when the user has not said."""
    if kind == "school year":
        return 6, 3, 4, 5, 7, 8, 9
    if kind == "year" and isinstance(dtype, pd.PeriodDtype):
        return (pd.Period("2000", dtype.freq).month,)
    if (kind == "number" and FISCAL.search(own.name)) or (kind == "year" and own.fiscal_month()):
        return tuple(range(12, 0, -1))
    return (12,)


def _vote_times(votes: Source, time: Hashable, date: Hashable | None) -> pd.Series:
    if date is None:
        if time not in votes.names:
            raise DataError(
                f"{votes.unknown(time, 'time=')} If a column dates the votes, name it in date=."
            )
        return votes.column(time)
    column = votes.column(date, "date=")
    if (times := read_times(column)).kind != "date":
        hint = conversion(times.ticks, f"votes[{date!r}]", True) if len(times.ticks) else ""
        raise DataError(
            f"date={date!r} must hold dates, but holds {times.kind}s.{hint} For votes that have "
            f"only a period, call that column {time!r} and leave date= out."
        )
    return column


def _share_labels(own: Labels, votes: Labels) -> Labels:
    known = pd.Index(own.values.astype(object), dtype=object)
    unmatched = votes.values[known.get_indexer(votes.values.astype(object)) < 0]
    loose, own_loose = bare(unmatched), bare(own.values)
    if len(twins := loose.isin(own_loose).to_numpy().nonzero()[0]):
        pairs = [
            f"{quote(own.values[(own_loose == loose[i]).argmax()])} and {quote(unmatched[i])}"
            for i in twins[:SHOWN]
        ]
        raise _mismatch(own, f"are spelled differently: {some(pairs, len(twins), '; ')}")
    if len(unmatched) == len(votes.values):
        examples = f"{quote(own.values[0])} and {quote(votes.values[0])}"
        raise _mismatch(own, f"have no label in common, as with {examples}")
    values = read_labels(pd.Series(np.concatenate((own.values, votes.values)), name=own.name))
    codes = [
        np.where(table.codes < 0, -1, values.codes[start + table.codes])
        for table, start in ((own, 0), (votes, len(own.values)))
    ]
    return replace(values, codes=np.concatenate(codes))


def _mismatch(own: Labels, problem: str) -> DataError:
    name, lengths = own.name, {len(text) for text in map(str, own.values) if text.isdigit()}
    padding = f".str.zfill({lengths.pop()})" if len(lengths) == 1 else ""
    return DataError(
        f"The keys in {name!r} cannot match: outcomes and votes {problem}. Give both one type and "
        f"spelling. Read each file with dtype={{{name!r}: str}} and keep_default_na=False, or "
        f"clean each with [{name!r}].astype(str).str.strip().str.upper()"
        f".str.removesuffix('.0'){padding}."
    )


def _other_calendar(own: Times, votes: Times, own_type: object) -> DataError:
    """Say how to put two kinds of period on one calendar, without moving any vote."""
    name = own.name
    title, numbers = ("outcomes", own) if own.kind == "number" else ("votes", votes)
    if numbers.kind == "number" and (
        hint := conversion(numbers.ticks, f"{title}[{numbers.name!r}]", True)
    ):
        remedy = hint
    elif votes.kind == "date":
        usual = "6 for June" if own.kind == "school year" else "12 for calendar years"
        remedy = f" Pass the month in which the outcomes' year ends, such as year_end={usual}."
    elif own.kind == "date" and votes.kind == "number":
        column = f"outcomes[{name!r}]"
        if not isinstance(own_type, pd.PeriodDtype):
            column = f"pd.to_datetime({column}, format='mixed')"
        remedy = f" If the votes count the years that hold those dates, use {column}.dt.year."
    else:
        title = "outcomes" if own.kind == "school year" else "votes"
        remedy = (
            f" {title}[{name!r}].str.strip().str[:4].astype(int) + 1 is the year in which a school "
            "year ends. Check that the other table counts years in that way."
        )
    return DataError(
        f"The keys in {name!r} cannot match: outcomes have {own.kind}s and votes have "
        f"{votes.kind}s.{remedy}"
    )


def _check_year_end(
    own: Times, votes: Times, own_type: object, kind: str, year_end: int, ordered: bool
) -> None:
    fiscal = votes.kind == "school year" or FISCAL.search(votes.name)
    if votes.kind == "number" and (hint := conversion(votes.ticks, f"votes[{votes.name!r}]", True)):
        raise DataError(f"year_end= needs dates, but the votes have numbers.{hint}")
    if votes.kind != "date" and not (ordered and fiscal):
        months = (
            "If those are calendar years with months, make dates of them, as pd.to_datetime("
            "dict(year=..., month=..., day=15)) does. If they are fiscal years already, call the "
            "column 'fiscal_year' in both tables. Otherwise name"
        )
        problem = (
            f"the votes' {own.name!r} holds {votes.kind}s. {months if ordered else 'Name'} their "
            "dates in date=, or leave"
        )
    elif kind == "number" and not (own.ticks[0] >= 1000 and own.ticks[-1] < 3000):
        hint = conversion(own.ticks, f"outcomes[{own.name!r}]", True)
        raise DataError(f"year_end= needs years, but the outcomes have {own.ticks[0]}.{hint}")
    elif kind not in ("number", "school year", "year"):
        problem = f"the outcomes come by {kind}. Leave"
    elif kind == "school year" and year_end == 12:
        raise DataError("A school year cannot end in December. For June, pass year_end=6.")
    elif (
        isinstance(own_type, pd.PeriodDtype) and pd.Period("2000", own_type.freq).month != year_end
    ):
        problem = f"the outcomes' {own_type} has its own. Convert them to whole years, or leave"
    else:
        return
    raise DataError(f"year_end= puts dated votes into years, but {problem} it out.")


def _frequency(own: Times, unit: Ints, keyed: Bools) -> str:
    """Say what the outcomes' periods count."""
    order = np.lexsort((own.codes[keyed], unit[keyed]))
    same_unit = np.diff(unit[keyed][order]) == 0
    return count_periods(replace(own, codes=own.codes[keyed][order]), same_unit, None)[2]


def _in_periods(times: Times, dtype: pd.PeriodDtype) -> Ints:
    """Count dates in the outcomes' own periods, which may be fiscal years."""
    return pd.DatetimeIndex(first_days(times.ticks, "day")).to_period(dtype.freq).asi8


def _counted(times: Times, kind: str, year_end: int | None) -> Ints:
    """Number each tick's period, in the outcomes' `kind`."""
    if times.kind != "date":
        return times.ticks
    if year_end is None:
        return times.counted_in(kind)
    origin = {"year": 0, "number": 1970, "school year": 1969}[kind]
    return (times.counted_in("month") + 12 - year_end) // 12 + origin


def _labels(ordinals: Ints, own: Times, dtype: object, kind: str, year_end: int | None) -> Array:
    if isinstance(dtype, pd.PeriodDtype):
        return pd.arrays.PeriodArray(ordinals, dtype=dtype).to_numpy()
    if own.kind != "date":
        return period_labels(ordinals, kind)
    if year_end is None:
        return first_days(ordinals, kind)
    return first_days(12 * (ordinals - 1) + year_end, "month")


def _days(times: Times, dtype: object) -> Floats:
    dated = times.kind == "date" and not isinstance(dtype, pd.PeriodDtype)
    return spread(np.where(dated, times.ticks, np.nan), times.codes, np.nan)

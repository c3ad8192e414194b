"""Find the columns that identify each row's unit and period, which are the panel's keys."""

import itertools
import re
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from dynrd.core.exceptions import DataError
from dynrd.data.columns.periods import read_times
from dynrd.data.columns.source import Source, is_blank

_UNIT = re.compile(
    r"(.*[_ ])?(id|fips)|(unit|entity|district|county|state|firm|town|city|municipality|school"
    r"|country|region|constituency|individual|person|lea)(id|[_ ]code|[_ ]name)?",
    re.IGNORECASE,
)
_TIME = re.compile(r"(.*[_ ])?(time|year|period|date)|yr|fy|quarter|month|week|wave", re.IGNORECASE)

SWAP_INDEX = (
    "If the first level is the period, use data.rename_axis(['period', 'unit']) with unit='unit' "
    "and time='period'. If not, give those names in the other order."
)


@dataclass(frozen=True)
class Keys:
    """The columns that identify the unit, and the time column.

    `guessed_unit` is true if the user did not name the unit. `by_position` is true if only the
    order of the levels of the index says which is the unit and which the period.
    """

    units: list[pd.Series]
    time: pd.Series
    guessed_unit: bool = False
    by_position: bool = False


def find_keys(source: Source, unit: Any, time: Any, cohort: Hashable | None = None) -> Keys:
    """Return the unit and time columns, inferring those that the user did not name.

    Candidates come from a two-level index, or else from conventional names such as "district" and
    "year". The `cohort` column is the last resort for the time. Among several candidate pairs,
    exactly one must identify the rows uniquely.
    """
    levels = _index_keys(source)
    if unit is not None:
        units = [[source.column(name, "unit=") for name in unit_names(unit)]]
    else:
        units = [[levels[0]]] if levels else [[column] for column in _named_like(source, _UNIT)]
    if time is not None:
        times = [source.column(one_name(time), "time=")]
    else:
        in_index = levels and all(levels[1].name != column.name for column in units[0])
        times = [levels[1]] if in_index else _named_like(source, _TIME)
        if not times and cohort is not None:
            times = [source.column(cohort)]
    by_position = bool(levels) and unit is None and time is None
    by_position &= not any(
        _matches(name, pattern) for name in source.frame.index.names for pattern in (_UNIT, _TIME)
    )
    pairs = [
        Keys(columns, periods, unit is None, by_position)
        for columns, periods in itertools.product(units, times)
        if periods.name not in [column.name for column in columns]
    ]
    if len(pairs) == 1:
        return pairs[0]
    if unit is not None and time is not None:
        raise DataError(f"{time!r} cannot be both the time and a unit column. Name two columns.")
    identifying = [keys for keys in pairs if _identifies_rows(source, keys)]
    if len(identifying) == 1:
        return identifying[0]
    raise DataError(_ambiguous_keys_message(source, units, times, identifying))


def index_seems_reversed(keys: Keys, more_periods_than_units: bool) -> bool:
    """Return whether an index that was read as (unit, period) looks like (period, unit)."""
    if not keys.by_position or _looks_like_time(keys.time):
        return False
    return _looks_like_time(keys.units[0]) or more_periods_than_units


def _looks_like_time(column: pd.Series) -> bool:
    """Return whether `column` holds dates, school years, or numbers that could be years."""
    try:
        times = read_times(column)
    except DataError:
        return False
    return times.kind != "number" or bool(((times.ticks >= 1800) & (times.ticks < 2200)).all())


def unit_names(unit: Any) -> list[Hashable]:
    """Return the argument ``unit=`` as a list of distinct column names."""
    names = list(unit) if isinstance(unit, list | tuple) else [unit]
    if not names or not all(isinstance(name, Hashable) for name in names):
        raise DataError("unit= must be a column's name or a list of names, not the values.")
    return list(dict.fromkeys(names))


def one_name(time: Any) -> Hashable:
    """Return the argument ``time=``, after checking that it can be the name of one column."""
    if not isinstance(time, Hashable):
        raise DataError("time= must be one column's name, not a list or the values.")
    return time


def _matches(name: object, pattern: re.Pattern[str]) -> bool:
    return isinstance(name, str) and pattern.fullmatch(name.strip()) is not None


def _named_like(source: Source, pattern: re.Pattern[str]) -> list[pd.Series]:
    return [source.column(name) for name in source.names if _matches(name, pattern)]


def _index_keys(source: Source) -> list[pd.Series]:
    """Return the levels of a two-level index as [unit, time], or [] if it is no panel index."""
    names = list(source.frame.index.names)
    if len(names) != 2:
        return []
    unit, time = 0, 1
    if not _matches(names[1], _TIME):
        unit_is_second = _matches(names[1], _UNIT) and not _matches(names[0], _UNIT)
        has_time = any(_matches(name, _TIME) for name in source.frame.columns)
        if _matches(names[0], _TIME) or (unit_is_second and not has_time):
            unit, time = 1, 0
        elif has_time and (names[1] is None or _matches(names[1], _UNIT)):
            return []
    return [
        source.level(unit, "unit" if names[unit] is None else str(names[unit])),
        source.level(time, "time" if names[time] is None else str(names[time])),
    ]


def _identifies_rows(source: Source, keys: Keys) -> bool:
    """Return whether `keys` are present and unique in every row that is not empty."""
    columns = [*keys.units, keys.time]
    blank = np.any([is_blank(column) for column in columns], axis=0)
    if not source.is_empty(blank.nonzero()[0]).all():
        return False
    try:
        return (
            not pd.DataFrame(dict(enumerate(c.array for c in columns)))[~blank].duplicated().any()
        )
    except TypeError:  # A column of lists is no key.
        return False


def _ambiguous_keys_message(
    source: Source, units: list[list[pd.Series]], times: list[pd.Series], identifying: list[Keys]
) -> str:
    def listed(names: list[Any]) -> str:
        return ", ".join(map(repr, names)) or "none"

    if identifying:
        problem = "More than one pair of columns identifies the rows."
    elif units and times:
        problem = (
            "No pair of the likely columns identifies the rows. A unit may need several columns, "
            'as in unit=["state", "district"]; several votes in one period need ballots= or '
            "build_panel; rows of pupils or sales need averaging, or an identifier and clustered "
            "standard errors."
        )
    else:
        problem = f"No column has a usual name for the {'period' if units else 'unit'}."
    return (
        f"Pass unit= and time= to say which columns hold the unit and the period. {problem} "
        f"Candidates for unit: {listed([column.name for columns in units for column in columns])}. "
        f"Candidates for time: {listed([column.name for column in times])}. "
        f"All columns: {listed(source.names[:20])}{', ...' if len(source.names) > 20 else ''}."
        + source.misreading()
    )

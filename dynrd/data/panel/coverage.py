"""The span of periods whose votes are on record, as the user gives it."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from dynrd.core import validate
from dynrd.core.arrays import Bools, Ints
from dynrd.core.exceptions import DataError
from dynrd.core.panel import Panel
from dynrd.core.wording import quote
from dynrd.data.columns.numbers import distinct
from dynrd.data.columns.periods import FREQUENCIES, Times, first_days, period_labels, read_times
from dynrd.data.panel.grid import Grid


class FiscalReadings(NamedTuple):
    """The ``covered=`` that whole years mean, if fiscal years are named for their start or end."""

    by_start: tuple[str, ...]
    by_end: tuple[str, ...]


class Coverage(NamedTuple):
    """Each row's distances from both ends of ``covered=``, and the span as a summary shows it."""

    distances: Ints
    text: str
    fiscal_readings: FiscalReadings | None


def read_coverage(covered: Any, grid: Grid, time: pd.Series, held: Bools) -> Coverage:
    """Read the first and last period whose votes are on record."""
    panel = grid.panel
    whole = span_option(panel, 0, -1)
    if not validate.is_pair(covered):
        raise DataError(
            "covered must be the first and last period whose votes are on record, as in "
            f"{whole}, not {quote(covered)}."
        )
    first, last = (_ordinal(end, i == 1, grid, time) for i, end in enumerate(covered))
    if first is None or last is None:
        raise DataError(
            f"{quote(covered[int(first is not None)])} in covered= is not a period like those in "
            f"{panel.period.name!r}. Spell both ends as in {whole}."
        )
    shown = " to ".join(map(str, period_labels(np.array([first, last]), grid.kind)))
    if first > last:
        raise DataError(f"covered= runs from {shown}, so it ends before it starts. Swap the two.")
    readings = None
    if grid.kind == "year" and all(map(validate.is_number, covered)):
        readings = _fiscal_readings(
            grid.ordinals[panel.period.codes[held]], first, last, read_times(time)
        )
    distances = np.array([grid.ordinals - first, last - grid.ordinals]) // grid.length
    if not (distances.min(axis=0) >= 0)[panel.period.codes[held]].any():
        raise DataError(
            f"covered= runs from {shown}, which holds no vote. All of {panel.period.name!r} "
            f"would be {whole}."
        )
    return Coverage(
        distances.clip(-(2**30), 2**30).astype(np.int32).take(panel.period.codes, axis=1),
        shown,
        readings,
    )


def _ordinal(end: Any, is_last: bool, grid: Grid, time: pd.Series) -> int | None:
    """Number the period that `end` names. A year stands for its first or last period."""
    if not pd.api.types.is_scalar(end) or (times := _read_like(end, time)) is None:
        return None
    tick = int(times.ticks[times.codes[-1]])
    if grid.kind not in FREQUENCIES:
        return tick if times.kind == grid.kind else None
    if times.kind == "number" and 1000 <= tick < 3000:
        tick = int(first_days(np.array(tick - 1970 + is_last), "year").astype("M8[D]").view("i8"))
        tick -= is_last
    elif times.kind != "date":
        return None
    elif isinstance(time.dtype, pd.PeriodDtype):  # Fiscal periods count by their last day.
        period = pd.Timestamp(tick, unit="D").to_period(time.dtype.freq)
        tick = period.asfreq("D", how="end").ordinal
    elif grid.kind == "year":
        return _year(np.datetime64(tick, "D"), is_last, read_times(time))
    return int(Times(times.name, times.codes, np.array([tick]), "date").counted_in(grid.kind)[0])


def _year(day: np.datetime64, is_last: bool, own: Times) -> int:
    """Number the year that holds `day`, among years whose dates may start or end fiscal ones."""
    month, label = int(day.astype("M8[M]").astype(int)), own.fiscal_month()
    edge = day + int(is_last)
    if label is None or edge == edge.astype("M8[Y]"):  # Whole calendar years are meant.
        return month // 12
    # The 1st starts a year, unless the span's edge shows that it names the year's last month.
    names_last = edge == edge.astype("M8[M]") and (month + is_last - label) % 12 == 0
    return (month + (1 if _on_the_first(own) and not names_last else 12) - label) // 12


def _on_the_first(own: Times) -> bool:
    day = np.datetime64(int(own.ticks[0]), "D")
    return bool(day == day.astype("M8[M]"))


def _fiscal_readings(voted: Ints, first: int, last: int, own: Times) -> FiscalReadings | None:
    """Give both readings of whole years, if the panel dates fiscal years by their first day."""
    if not (own.fiscal_month() and _on_the_first(own)):
        return None
    by_start, by_end = (
        tuple(f"{year + origin}-{own.fiscal_month():02d}-01" for year in (first, last))
        for origin in (1970, 1969)
    )
    if first - 1 in voted and last not in voted:
        raise DataError(
            f"covered= counts years as {own.name!r} does, by the date on which each starts, but "
            "the votes lie a year earlier. For fiscal years that are named for their ends, pass "
            f"covered={by_end}."
        )
    return FiscalReadings(by_start, by_end)


def _read_like(end: Any, time: pd.Series) -> Times | None:
    """Read `end` after the column's own values, which settle what "2001-02" or "3/4/2001" is."""
    for others in (distinct(time)[1].tolist(), ["1970-01-01"], []):
        try:
            times = read_times(pd.Series([*others, end], dtype=object, name=time.name))
        except DataError:
            continue
        return times if times.codes[-1] >= 0 else None
    return None


def span_option(panel: Panel, first: int, last: int) -> str:
    """Spell the ``covered=`` that runs between two of the panel's periods."""
    return f"covered=({quote(panel.period.values[first])}, {quote(panel.period.values[last])})"

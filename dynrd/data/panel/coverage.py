"""Read ``covered=``, the span of periods or the rows for which the data lists every vote.

Elsewhere, a row without a vote does not show that the unit was untreated.
"""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from dynrd.core import validate
from dynrd.core.arrays import Bools, Ints
from dynrd.core.exceptions import DataError
from dynrd.core.panel import Names, Panel
from dynrd.core.wording import count, nearest, quote
from dynrd.data.columns.flags import read_flags
from dynrd.data.columns.numbers import distinct
from dynrd.data.columns.periods import FREQUENCIES, Times, first_days, period_labels, read_times
from dynrd.data.columns.source import Source
from dynrd.data.panel.grid import Grid


class FiscalReadings(NamedTuple):
    """Two ways to write a ``covered=`` of whole years as dates, in a panel of fiscal years.

    `by_start` applies if a fiscal year is named for the calendar year in which it starts, and
    `by_end` if it is named for the one in which it ends.
    """

    by_start: tuple[str, ...]
    by_end: tuple[str, ...]


class Coverage(NamedTuple):
    """The periods that ``covered=`` puts on record.

    For each row of the panel, ``distances[0]`` counts the periods since the start of its stretch on
    record, and ``distances[1]`` those until its end. One is negative in a row that is not on
    record. `text` is what summaries print. `fiscal_readings` is set if whole years are ambiguous.
    """

    distances: Ints
    text: str
    fiscal_readings: FiscalReadings | None


def read_coverage(
    covered: Any, source: Source, grid: Grid, time: pd.Series, held: Bools, one_stretch: bool
) -> Coverage:
    """Read `covered`, which is a pair of periods, or a 0/1 column by its name or its values.

    `time` is the user's time column, and `held` flags the panel's rows that have a vote. With
    `one_stretch`, only each unit's longest stretch on record counts.
    """
    if validate.is_pair(covered):
        return _read_span(covered, grid, time, held)
    is_name = isinstance(covered, str) and covered in source.names
    if not (is_name or (hasattr(covered, "shape") and np.size(covered) > 2)):
        suggestion = nearest(covered, source.names) if isinstance(covered, str) else ""
        raise DataError(
            "covered must be the first and last period whose votes are on record, as in "
            f"{covered_arg(grid.panel, 0, -1)}, or the name of a 0/1 column, not "
            f"{quote(covered)}.{suggestion}"
        )
    column = source.argument(covered, "covered")
    marked = grid.arrange(read_flags(column)) == 1
    on_record = _longest_stretches(marked, grid.panel) if one_stretch else marked
    if not on_record[held].any():
        raise DataError(
            f"covered={column.name!r} puts no vote on record. It must be 1 in the rows for which "
            "you know of every vote, whether or not one was held."
        )
    text = f"{column.name}, {count(int(on_record.sum()), 'row')}"
    if (on_record != marked).any():
        text += " in each unit's longest stretch"
    return Coverage(_distances_within_stretches(on_record, grid), text, None)


def note_on_added_rows(names: Names) -> list[str]:
    """Return the summary's note on the rows that a ``covered=`` column cannot mark, if any."""
    if not names.n_added_off_record:
        return []
    return [
        f"The ballots add {count(names.n_added_off_record, 'row')} that the outcomes lack. The "
        "column in covered= has no value there, so those rows are not on record, and any votes "
        "that need them are lost. If the list of votes is complete there, add those rows to the "
        "outcomes with a 1 in that column, or pass covered=(first, last)."
    ]


def _stretches(on_record: Bools, panel: Panel) -> tuple[Ints, Ints]:
    """Return the first and the last row of each run of a unit's rows that are `on_record`."""
    continues = on_record[1:] & on_record[:-1] & (panel.unit[1:] == panel.unit[:-1])
    first = np.flatnonzero(on_record & ~np.append(False, continues))
    last = np.flatnonzero(on_record & ~np.append(continues, False))
    return first, last


def _longest_stretches(on_record: Bools, panel: Panel) -> Bools:
    """Keep the longest run of each unit's rows that are `on_record`, and the earliest of equals.

    A regression cannot use the rows on both sides of a gap, because a pass within the gap would
    shift the later outcomes against the earlier ones.
    """
    first, last = _stretches(on_record, panel)
    lengths = last - first + 1
    ranked = np.argsort(-lengths, kind="stable")
    longest = ranked[np.unique(panel.unit[first[ranked]], return_index=True)[1]]
    kept = on_record.copy()
    kept[on_record] = np.isin(np.arange(len(first)), longest).repeat(lengths)
    return kept


def _distances_within_stretches(on_record: Bools, grid: Grid) -> Ints:
    """Return `Coverage.distances` for the rows that are `on_record`.

    A stretch that reaches a unit's first or last row goes on to the first or last period in which
    any unit is on record. Whether the periods without a row count is then left to ``absent=``.
    """
    panel = grid.panel
    first, last = _stretches(on_record, panel)
    times = grid.ordinals[panel.period.codes]
    changes_unit = panel.unit[1:] != panel.unit[:-1]
    recorded = times[on_record]
    start = np.where(np.append(True, changes_unit)[first], recorded.min(), times[first])
    end = np.where(np.append(changes_unit, True)[last], recorded.max(), times[last])
    lengths = last - first + 1
    within = np.array([recorded - start.repeat(lengths), end.repeat(lengths) - recorded])
    distances = np.full((2, len(times)), -1, dtype=np.int32)
    distances[:, on_record] = (within // grid.length).clip(max=2**30)
    return distances


def _read_span(covered: Any, grid: Grid, time: pd.Series, held: Bools) -> Coverage:
    """Validate the pair `covered`, and locate each row of the panel relative to that span."""
    panel = grid.panel
    full_span = covered_arg(panel, 0, -1)
    first, last = (_period_number(end, i == 1, grid, time) for i, end in enumerate(covered))
    if first is None or last is None:
        raise DataError(
            f"{quote(covered[int(first is not None)])} in covered= is not a period like those in "
            f"{panel.period.name!r}. Spell both ends as in {full_span}."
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
            f"would be {full_span}."
        )
    return Coverage(
        # Clipping keeps a very distant end within 32 bits.
        distances.clip(-(2**30), 2**30).astype(np.int32).take(panel.period.codes, axis=1),
        shown,
        readings,
    )


def _period_number(end: Any, is_last: bool, grid: Grid, time: pd.Series) -> int | None:
    """Return one `end` of the span on the scale of ``grid.ordinals``, or None if unreadable.

    In a panel of quarters, months, weeks or days, a whole year stands for its first period, or for
    its last if `is_last` is true.
    """
    if not pd.api.types.is_scalar(end) or (times := _read_with_column(end, time)) is None:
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
        return _year_number(np.datetime64(tick, "D"), is_last, read_times(time))
    return int(Times(times.name, times.codes, np.array([tick]), "date").counted_in(grid.kind)[0])


def _year_number(day: np.datetime64, is_last: bool, panel_times: Times) -> int:
    """Return the panel's year that contains `day`, counted from 1970.

    The panel may date its years by the first or the last day of a fiscal year. `is_last` says
    whether `day` ends the span or starts it.
    """
    month, label = int(day.astype("M8[M]").astype(int)), panel_times.fiscal_month()
    edge = day + np.timedelta64(int(is_last), "D")
    if label is None or edge == edge.astype("M8[Y]"):  # Whole calendar years are meant.
        return month // 12
    # The 1st starts a year, unless the span's edge shows that it names the year's last month.
    names_last = edge == edge.astype("M8[M]") and (month + is_last - label) % 12 == 0
    return (month + (1 if _on_first_day(panel_times) and not names_last else 12) - label) // 12


def _on_first_day(panel_times: Times) -> bool:
    """Return whether the panel's earliest date is the first day of a month."""
    day = np.datetime64(int(panel_times.ticks[0]), "D")
    return bool(day == day.astype("M8[M]"))


def _fiscal_readings(
    voted: Ints, first: int, last: int, panel_times: Times
) -> FiscalReadings | None:
    """Return both meanings of the years `first` to `last`, or None if they are unambiguous.

    They are ambiguous if the panel dates fiscal years by their first day. An error is raised if the
    years with votes, `voted`, show that the user named the fiscal years for their ends.
    """
    if not (panel_times.fiscal_month() and _on_first_day(panel_times)):
        return None
    by_start, by_end = (
        tuple(f"{year + origin}-{panel_times.fiscal_month():02d}-01" for year in (first, last))
        for origin in (1970, 1969)
    )
    if first - 1 in voted and last not in voted:
        raise DataError(
            f"covered= counts years as {panel_times.name!r} does, by the date on which each "
            "starts, but the votes lie a year earlier. For fiscal years that are named for their "
            f"ends, pass covered={by_end}."
        )
    return FiscalReadings(by_start, by_end)


def _read_with_column(end: Any, time: pd.Series) -> Times | None:
    """Parse `end` as a period, which is the last entry of the result, or return None.

    It is parsed together with the column `time`, whose values settle what "2001-02" or "3/4/2001"
    means.
    """
    for others in (distinct(time)[1].tolist(), ["1970-01-01"], []):
        try:
            times = read_times(pd.Series([*others, end], dtype=object, name=time.name))
        except DataError:
            continue
        return times if times.codes[-1] >= 0 else None
    return None


def covered_arg(panel: Panel, first: int, last: int) -> str:
    """Return the text ``covered=(a, b)`` for the periods at positions `first` and `last`."""
    return f"covered=({quote(panel.period.values[first])}, {quote(panel.period.values[last])})"

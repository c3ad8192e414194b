"""Sort the rows by unit and period, and find the length of a period.

The result lets the estimators find a unit's row any number of periods before or after a vote, even
in an unbalanced panel.
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from dynrd.core import validate
from dynrd.core.arrays import Array, Bools, Ints
from dynrd.core.exceptions import DataError
from dynrd.core.panel import FAR, Labels, Panel
from dynrd.core.wording import count
from dynrd.data.columns.labels import read_labels
from dynrd.data.columns.periods import (
    FREQUENCIES,
    Times,
    period_labels,
    period_ordinals,
    read_times,
)
from dynrd.data.columns.source import Source, bad_rows
from dynrd.data.panel.keys import SWAP_INDEX, Keys, index_seems_reversed

MIN_REPEATED_SHARE = 0.2
"""The share of distinct rows that must repeat a unit and period to suggest individual data."""


@dataclass(frozen=True)
class Grid:
    """The sorted panel, and the mapping between its rows and those of the user's frame.

    `order` holds the position in the frame of each row of the panel, and is None if the two agree.
    `consecutive` is the share of a unit's neighboring rows that are one period apart. `ordinals`
    numbers the distinct periods in units of `kind`, such as "month", and one period is `length` of
    those units.
    """

    panel: Panel
    order: Ints | None
    consecutive: float
    ordinals: Ints
    length: int
    kind: str

    def arrange(self, values: Array) -> Array:
        """Return `values`, which follow the rows of the frame, in the order of the panel."""
        return values if self.order is None else values[self.order]

    def positions(self, rows: Ints) -> Ints:
        """Return the positions in the frame of the panel's `rows`."""
        return rows if self.order is None else self.order[rows]


def read_grid(source: Source, keys: Keys, step: int | str | None) -> Grid:
    """Build the sorted panel from the unit and time columns in `keys`.

    `step` is the length of a period, as a number or a frequency such as "year". If it is None, it
    is inferred from the data. Duplicate rows for a unit and period raise a `DataError`.
    """
    labels = [read_labels(column) for column in keys.units]
    try:
        times = read_times(keys.time)
    except DataError as error:
        if not index_seems_reversed(keys, more_periods_than_units=True):
            raise
        raise DataError(f"{error} The index was read as (unit, period). {SWAP_INDEX}") from None
    keyed = keyed_rows(source, keys, labels, times)
    unit, unit_keys = combine_units(labels, keyed)
    order = _sort_order(unit, times, keyed)
    if order is not None:
        unit, times = unit[order], replace(times, codes=times.codes[order])
    same_unit = unit[1:] == unit[:-1]
    ordinals, codes, kind = count_periods(times, same_unit, step)
    gaps = np.diff(ordinals[codes])
    gaps *= same_unit
    irregular = (same_unit & (gaps != 1)).nonzero()[0]
    draft = Panel(
        unit, unit_keys, Labels(times.name, codes, period_labels(ordinals, kind)), gaps, "", False
    )
    _refuse_duplicates(source, keys, draft, irregular[gaps[irregular] == 0])
    n_pairs = int(same_unit.sum())
    length = _period_length(draft, gaps, irregular, len(irregular) < n_pairs, step)
    if length > 1:
        gaps //= length
    n_gaps = int((gaps[irregular] > 1).sum())
    consecutive = 1 - n_gaps / n_pairs if n_pairs else 0.0
    panel = replace(
        draft,
        clock=_running_period_count(gaps, same_unit),
        step=str(length) if kind == "number" else count(length, kind),
        gapless=n_gaps == 0,
    )
    return Grid(panel, order, consecutive, ordinals, length, kind)


def keyed_rows(source: Source, keys: Keys, labels: Sequence[Labels], times: Times) -> Bools:
    """Return a mask of the rows with a unit and a period. Any other row must be entirely empty."""
    keyed = np.ones(len(source), dtype=bool)
    all_codes = [*(key.codes for key in labels), times.codes]
    for column, codes in zip([*keys.units, keys.time], all_codes, strict=True):
        missing = codes < 0
        if not missing.any():
            continue
        keyed &= ~missing
        missing[missing] = ~source.is_empty(missing.nonzero()[0])
        if missing.any():
            raise _no_key_error(source, column, missing, column is keys.time)
    if not keyed.any():
        raise DataError(f"Every row of {source.title} is empty.")
    return keyed


def _no_key_error(source: Source, column: pd.Series, missing: Bools, is_time: bool) -> DataError:
    hint = (
        ' If a unit is really called "NA", pandas has read it as missing: read the file with '
        f"keep_default_na=False and dtype={{{column.name!r}: str}}, which also keeps leading zeros."
    )
    return DataError(
        f"{source.title} has {count(int(missing.sum()), 'row')} with data but no "
        f"{'period' if is_time else 'unit'} in {column.name!r}: {bad_rows(column, missing)}. "
        f"Fill in {column.name!r} or drop those rows.{'' if is_time else hint}"
    )


def combine_units(labels: Sequence[Labels], keyed: Bools) -> tuple[Ints, tuple[Labels, ...]]:
    """Return a code for each row's unit, where several columns may identify a unit together.

    The second result has, for each column in `labels`, the label of every unit. Rows that are not
    `keyed` are empty, and have no unit.
    """
    first, *others = labels
    if not others:
        return first.codes, (replace(first, codes=np.arange(len(first.values), dtype=np.int32)),)
    codes = first.codes[keyed]
    for key in others:
        codes = pd.factorize(
            codes.astype(np.int64) * len(key.values) + key.codes[keyed], sort=True
        )[0]
    unit = np.full(len(keyed), -1, dtype=np.int32)
    unit[keyed] = codes
    row_of_unit = np.empty(codes.max() + 1, dtype=np.int64)
    row_of_unit[codes] = keyed.nonzero()[0]
    return unit, tuple(replace(key, codes=key.codes[row_of_unit]) for key in labels)


def _sort_order(unit: Ints, times: Times, keyed: Bools) -> Ints | None:
    """Return the positions that sort the `keyed` rows by unit and period, or None if sorted."""
    rank = unit.astype(np.int64)
    rank *= len(times.ticks)
    rank += times.codes
    if keyed.all():
        return None if (rank[1:] > rank[:-1]).all() else rank.argsort()
    return keyed.nonzero()[0][rank[keyed].argsort()]


def count_periods(times: Times, same_unit: Bools, step: object) -> tuple[Ints, Ints, str]:
    """Return the numbers of the distinct periods, each row's position among them, and their kind.

    The rows must be sorted, and `same_unit` flags each pair of neighboring rows of one unit. Unless
    `step` names a frequency, dates are counted in the coarsest one (year, quarter, month, week or
    day) that puts a unit's different dates in different periods.
    """
    if times.kind != "date":
        if isinstance(step, str):
            raise DataError(
                f"step={step!r} needs dates, but {times.name!r} holds none. Give a number."
            )
        return times.ticks, times.codes, times.kind
    for frequency in (
        [validate.choice("step", step, FREQUENCIES)] if isinstance(step, str) else FREQUENCIES
    ):
        ordinals, ranks = np.unique(times.counted_in(frequency), return_inverse=True)
        codes = ranks.astype(np.int32)[times.codes]
        if not (
            same_unit & (codes[1:] == codes[:-1]) & (times.codes[1:] != times.codes[:-1])
        ).any():
            break
    return ordinals, codes, frequency


def _refuse_duplicates(source: Source, keys: Keys, panel: Panel, repeated: Ints) -> None:
    """Raise a `DataError` if there are `repeated` rows for a unit and period."""
    if len(repeated):
        names = [column.name for column in (*keys.units, keys.time)]
        advice = f"{duplicates_advice(source, names, len(repeated))} ".lstrip()
        if keys.guessed_unit:
            advice = (
                f"{panel.unit_name!r} was only guessed: if it is not the unit, pass unit=. {advice}"
            )
        raise DataError(
            f"The data has {count(len(repeated), 'duplicate row')} for one unit and period: "
            f"{panel.describe(repeated)}. {advice}If these are several votes in one period, "
            f"pass them as ballots=, or keep one of each with build_panel. If "
            f"{panel.unit_name!r} and {panel.period.name!r} are the wrong columns, pass unit= and "
            "time=."
        )


def duplicates_advice(source: Source, keys: Sequence[Hashable], n_repeated: int) -> str:
    """Return advice on the `n_repeated` rows that repeat a unit and period, or "" if none fits.

    The rows may be exact copies, or observations within a unit, such as pupils or house sales.
    `keys` names the unit columns and then the time column.
    """
    n_copies = int(source.copies(np.ones(len(source), dtype=bool)).sum())
    if n_copies == n_repeated:
        return f"They are identical in every column: use {source.title}.drop_duplicates()."
    if n_repeated - n_copies < MIN_REPEATED_SHARE * (len(source) - n_copies):
        return ""
    groups = repr(keys[0]) if len(keys) == 2 else "..."
    is_outcomes = source.title == "outcomes"
    merge = "merge the panel of those averages back onto them, " if is_outcomes else ""
    return (
        "They look like pupils or sales within a unit. Either collapse them, as with "
        f"{source.title}.groupby({list(keys)}, as_index=False).mean(numeric_only=True). Or, if "
        f"each is followed over time, keep them as sub-units: {merge}add their identifier to the "
        "model's unit=, and fit DynamicRD with cov_type='cluster' and "
        f"cov_kwds={{'groups': {groups}}}. Without those clusters, the standard errors are "
        "too small."
    )


def _period_length(
    panel: Panel, gaps: Ints, irregular: Ints, has_adjacent_rows: bool, step: object
) -> int:
    """Return the length of a period: `step`, or the greatest common divisor of the `gaps`.

    `gaps` are the differences in time between a unit's neighboring rows, and `irregular` holds the
    positions of those other than 1. If `step` names a frequency, the length is 1.
    """
    if step is None or isinstance(step, str):
        unit_step = has_adjacent_rows or isinstance(step, str)
        return 1 if unit_step else max(int(np.gcd.reduce(gaps[irregular])), 1)
    length = validate.integer("step", step, 1, 2**62)
    if len(off_grid := (gaps % length).nonzero()[0]):
        raise DataError(
            f"step={length} does not divide the gap in {panel.period.name!r} before "
            f"{panel.describe(off_grid + 1)}. Leave step out to have it found, or drop those rows."
        )
    return length


def _running_period_count(gaps: Ints, same_unit: Bools) -> Ints:
    """Return a count of periods that increases down the sorted panel, overwriting `gaps`.

    It jumps by `FAR` between units, so that a lag or lead never lands in another unit's rows.
    """
    np.minimum(gaps, FAR, out=gaps)
    gaps[~same_unit] = FAR
    clock = np.zeros(len(gaps) + 1, dtype=np.int64)
    gaps.cumsum(out=clock[1:])
    return clock


class TimeAxis:
    """`positions` has the place of each of the panel's distinct periods, counted from the first.

    The axis needs only the panel, because a saved fit may lack the user's frame.
    """

    def __init__(self, panel: Panel) -> None:
        length, _, kind = panel.step.partition(" ")
        self._kind = kind.removesuffix("s") or "number"
        ordinals = period_ordinals(panel.period.values, self._kind)
        self._first = ordinals[0]
        # Units may be measured in alternate periods, so a place can be shorter than a step.
        self._spacing = np.gcd.reduce(np.append(np.diff(ordinals), int(length.replace(",", ""))))
        self.positions: Ints = (ordinals - self._first) // self._spacing

    def labels(self, positions: Ints) -> Array:
        """Return the names of the periods at `positions`, whether or not they have a row."""
        return period_labels(self._first + self._spacing * positions, self._kind)

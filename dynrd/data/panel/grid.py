"""Sort the rows by unit and period, and find the length of a period."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from dynrd.core import validate
from dynrd.core.arrays import Array, Bools, Ints
from dynrd.core.exceptions import DataError
from dynrd.core.panel import FAR, Labels, Panel
from dynrd.core.wording import count
from dynrd.data.columns.labels import read_labels
from dynrd.data.columns.periods import FREQUENCIES, Times, period_labels, read_times
from dynrd.data.columns.source import Source, offenders
from dynrd.data.panel.duplicates import duplicates_advice
from dynrd.data.panel.keys import SWAP_INDEX, Keys, index_seems_reversed


@dataclass(frozen=True)
class Grid:
    """A panel, with the position in the user's frame of each of its rows.

    `order` is None when the frame is already the panel, row for row. `consecutive` is the
    share of a unit's neighboring rows that are one period apart. `ordinals` number the distinct
    periods in units of `kind`, and one period is `length` of those.
    """

    panel: Panel
    order: Ints | None
    consecutive: float
    ordinals: Ints
    length: int
    kind: str

    def arrange(self, values: Array) -> Array:
        """Put values from the frame's order into the panel's."""
        return values if self.order is None else values[self.order]

    def positions(self, rows: Ints) -> Ints:
        """Find rows of the panel in the frame."""
        return rows if self.order is None else self.order[rows]


def read_grid(source: Source, keys: Keys, step: int | str | None) -> Grid:
    """Build the panel that `keys` describe."""
    labels = [read_labels(column) for column in keys.units]
    try:
        times = read_times(keys.time)
    except DataError as error:
        if not index_seems_reversed(keys, more_periods_than_units=True):
            raise
        raise DataError(f"{error} The index was read as (unit, period). {SWAP_INDEX}") from None
    keyed = keyed_rows(source, keys, labels, times)
    unit, unit_keys = combine_units(labels, keyed)
    order = _sort(unit, times, keyed)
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
    length = _step(draft, gaps, irregular, len(irregular) < n_pairs, step)
    if length > 1:
        gaps //= length
    n_gaps = int((gaps[irregular] > 1).sum())
    consecutive = 1 - n_gaps / n_pairs if n_pairs else 0.0
    panel = replace(
        draft,
        clock=_clock(gaps, same_unit),
        step=str(length) if kind == "number" else count(length, kind),
        gapless=n_gaps == 0,
    )
    return Grid(panel, order, consecutive, ordinals, length, kind)


def keyed_rows(source: Source, keys: Keys, labels: Sequence[Labels], times: Times) -> Bools:
    """Mark the rows that have a unit and a period. Only empty rows may lack one."""
    keyed = np.ones(len(source), dtype=bool)
    all_codes = [*(key.codes for key in labels), times.codes]
    for column, codes in zip([*keys.units, keys.time], all_codes, strict=True):
        missing = codes < 0
        if not missing.any():
            continue
        keyed &= ~missing
        missing[missing] = ~source.is_empty(missing.nonzero()[0])
        if missing.any():
            raise _keyless(source, column, missing, column is keys.time)
    if not keyed.any():
        raise DataError(f"Every row of {source.title} is empty.")
    return keyed


def _keyless(source: Source, column: pd.Series, missing: Bools, is_time: bool) -> DataError:
    hint = (
        ' If a unit is really called "NA", pandas has read it as missing: read the file with '
        f"keep_default_na=False and dtype={{{column.name!r}: str}}, which also keeps leading zeros."
    )
    return DataError(
        f"{source.title} has {count(int(missing.sum()), 'row')} with data but no "
        f"{'period' if is_time else 'unit'} in {column.name!r}: {offenders(column, missing)}. "
        f"Fill in {column.name!r} or drop those rows.{'' if is_time else hint}"
    )


def combine_units(labels: Sequence[Labels], keyed: Bools) -> tuple[Ints, tuple[Labels, ...]]:
    """Number the units, and give each unit its code in every key column."""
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
    example = np.empty(codes.max() + 1, dtype=np.int64)
    example[codes] = keyed.nonzero()[0]
    return unit, tuple(replace(key, codes=key.codes[example]) for key in labels)


def _sort(unit: Ints, times: Times, keyed: Bools) -> Ints | None:
    rank = unit.astype(np.int64)
    rank *= len(times.ticks)
    rank += times.codes
    if keyed.all():
        return None if (rank[1:] > rank[:-1]).all() else rank.argsort()
    return keyed.nonzero()[0][rank[keyed].argsort()]


def count_periods(times: Times, same_unit: Bools, step: object) -> tuple[Ints, Ints, str]:
    """Give the distinct periods' numbers, each row's position among them, and what they count.

    Dates count in the coarsest frequency that keeps each unit's sorted rows apart.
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
            f"build_panel keeps one of each. If {panel.unit_name!r} and {panel.period.name!r} are "
            "the wrong columns, pass unit= and time=."
        )


def _step(panel: Panel, gaps: Ints, irregular: Ints, any_of_one: bool, step: object) -> int:
    """Give the user's step, or the largest that divides every gap within a unit."""
    if step is None or isinstance(step, str):
        unit_step = any_of_one or isinstance(step, str)
        return 1 if unit_step else max(int(np.gcd.reduce(gaps[irregular])), 1)
    length = validate.whole("step", step, 1, 2**62)
    if len(off_grid := (gaps % length).nonzero()[0]):
        raise DataError(
            f"step={length} does not divide the gap in {panel.period.name!r} before "
            f"{panel.describe(off_grid + 1)}. Leave step out to have it found, or drop those rows."
        )
    return length


def _clock(gaps: Ints, same_unit: Bools) -> Ints:
    np.minimum(gaps, FAR, out=gaps)
    gaps[~same_unit] = FAR
    clock = np.zeros(len(gaps) + 1, dtype=np.int64)
    gaps.cumsum(out=clock[1:])
    return clock

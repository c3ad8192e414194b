"""Checks that the unit and period columns are the right ones, and that periods measure time."""

import re

import numpy as np
import pandas as pd

from dynrd.core.arrays import Ints
from dynrd.core.diagnostic import Diagnostic
from dynrd.core.panel import Dataset, Labels
from dynrd.core.wording import SHOWN, count, quote, some
from dynrd.data.columns.periods import date_advice
from dynrd.data.panel.grid import Grid
from dynrd.data.panel.keys import SWAP_INDEX, Keys, index_seems_reversed
from dynrd.diagnostics.catalog import diagnose

LEAST_CONSECUTIVE = 0.5
"""In a real panel, at least this share of a unit's adjacent rows are one period apart."""
_LONGEST_CYCLE = 60
_SPELLING = re.compile(r"^0+(?=.)|\.0+$|(?<![0-9])[\W_]+|[\W_]+(?![0-9])")
"""Leading zeros, a trailing ".0", and punctuation or spaces that do not separate two digits."""


def check_row_number(keys: Keys, grid: Grid) -> Diagnostic | None:
    """Check for a guessed unit column that is really a row number."""
    panel = grid.panel
    if not keys.guessed_unit or panel.n_units < len(panel.unit) or len(grid.ordinals) == 1:
        return None
    return diagnose(
        "unit-is-row-number",
        f"The column {keys.units[0].name!r} was guessed to name the unit, but it differs in every "
        "row, so no unit has an earlier or a later period.",
        "Pass unit= with the column that names the unit.",
    )


def check_index_order(keys: Keys, grid: Grid) -> Diagnostic | None:
    """Check for an unnamed two-level index whose first level is the period."""
    if not index_seems_reversed(keys, len(grid.ordinals) > grid.panel.n_units):
        return None
    return diagnose(
        "reversed-index",
        "The index was read as (unit, period), but its first level looks more like the period.",
        SWAP_INDEX,
    )


def check_respelled_units(dataset: Dataset) -> Diagnostic | None:
    """Check for units with nearly the same name that never have an outcome in the same period."""
    panel = dataset.panel
    if all(key.values.dtype != object for key in panel.unit_keys):
        return None
    names = pd.DataFrame(dict(enumerate(map(_bare_names, panel.unit_keys))))
    if not names.duplicated().any():
        return None
    name_of_unit = names.groupby(list(names)).ngroup().to_numpy()
    rows = pd.DataFrame(
        {"name": name_of_unit[panel.unit], "unit": panel.unit, "period": panel.period.codes}
    )[~np.isnan(dataset.outcome)]
    coexisting = rows.loc[rows.duplicated(["name", "period"]), "name"]
    units = rows[~rows["name"].isin(coexisting)].drop_duplicates("unit")
    twins = units[units.duplicated("name", keep=False)].groupby("name")["unit"].agg(list)
    if twins.empty:
        return None
    shown = [
        " and ".join(map(quote, panel.unit_index(np.array(codes)))) for codes in twins.iloc[:SHOWN]
    ]
    return diagnose(
        "respelled-units",
        f"{panel.unit_name!r} seems to spell {count(len(twins), 'unit')} differently in different "
        f"periods: {some(shown, len(twins), '; ')}. Each spelling counts as a unit of its own, "
        "which parts votes from their outcomes.",
        "Give each unit one spelling in all periods. If they are different units, rename one.",
    )


def _bare_names(key: Labels) -> Ints:
    """Number each unit's label in `key`, so that labels which differ only in spelling agree."""
    if key.values.dtype != object:
        return key.codes
    bare = [_SPELLING.sub("", label).casefold() for label in key.values.tolist()]
    return pd.factorize(np.array(bare, dtype=object))[0][key.codes]


def check_period_codes(grid: Grid) -> Diagnostic | None:
    """Check for period codes whose differences do not measure the time between them."""
    if grid.panel.gapless:
        return None
    return _check_regular_skips(grid) or _check_restart(grid)


def check_sparse_periods(grid: Grid) -> Diagnostic | None:
    """Check for a panel in which few rows have a row in the next period."""
    panel = grid.panel
    if panel.gapless or grid.consecutive >= LEAST_CONSECUTIVE:
        return None
    remedy = "Check the time column, and add rows for the periods without a vote."
    if grid.kind == "number":
        remedy += date_advice(grid.ordinals, f"data[{panel.period.name!r}]")
    return diagnose(
        "sparse-periods",
        f"With a step of {panel.step} in {panel.period.name!r}, {grid.consecutive:.0%} of a "
        "unit's adjacent rows are one period apart, so most votes lack later outcomes.",
        remedy,
    )


def _check_regular_skips(grid: Grid) -> Diagnostic | None:
    """Check for codes like 20011 to 20014 for quarters, or three terms a year read as quarters."""
    panel, ordinals, length, kind = grid.panel, grid.ordinals, grid.length, grid.kind
    gaps = np.diff(ordinals)
    if not len(holes := (gaps > length).nonzero()[0]):
        return None
    spacing = np.diff(ordinals[holes])
    regular = len(holes) > 2 and gaps[holes].min() > 2 * length and (spacing == spacing[0]).all()
    # A year that is skipped now and then, as after each census, is a true gap.
    if not (kind in ("year", "school year") or (kind == "number" and _are_years(ordinals))):
        cycles = range(2, min((len(gaps) + 1) // 2, _LONGEST_CYCLE) + 1)
        regular |= any(
            (gaps[k:] == gaps[:-k]).all() and (len(holes) > 1 or kind != "number") for k in cycles
        )
    for base in (10, 100, 1000, 10_000) if kind == "number" else ():
        new_year = np.diff(ordinals // base) > 0
        is_year = _are_years(ordinals // base)
        regular |= is_year and new_year.any() and (gaps[new_year] > length).all()
    if not regular:
        return None
    before, after = panel.period.values[holes[0] : holes[0] + 2]
    name = panel.period.name
    return diagnose(
        "irregular-periods",
        f"The periods in {name!r} skip values at regular intervals ({before} is followed by "
        f"{after}). Each skip counts as a gap in time.",
        f"If the periods are consecutive, number them with data[{name!r}].rank(method='dense').",
    )


def _are_years(numbers: Ints) -> bool:
    return bool(numbers[0] >= 1000 and numbers[-1] < 3000)


def _check_restart(grid: Grid) -> Diagnostic | None:
    """Check for codes that start again, like 99 and 00, or change their form, like 99 and 2000."""
    panel, ordinals, length, kind = grid.panel, grid.ordinals, grid.length, grid.kind
    gaps = np.diff(ordinals)
    at = int(gaps.argmax())
    century = any(
        0.99 * base - length < ordinals[-1] < base and 0 <= ordinals[0] <= length + base // 100
        for base in (100, 10_000)
    )
    if kind != "number" or gaps[at] <= length * (10 if century else max(len(ordinals), 20)):
        return None
    return diagnose(
        "irregular-periods",
        f"The periods in {panel.period.name!r} jump from {ordinals[at]} to {ordinals[at + 1]}. If "
        "they are codes that start again, such as 99 and 00, they are in the wrong order.",
        "Write every year with its four digits.",
    )

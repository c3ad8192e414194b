"""Cautions about periods whose numbers do not count the time between them."""

import numpy as np

from dynrd.core.arrays import Ints
from dynrd.core.panel import Panel
from dynrd.inputs.columns.periods import conversion

_LONGEST_CYCLE = 60


def period_cautions(
    panel: Panel, ordinals: Ints, length: int, kind: str, consecutive: float
) -> list[str]:
    """Check the distinct periods, which are `ordinals` of `kind` in steps of `length`."""
    if panel.gapless:
        return []
    hint = conversion(ordinals, f"data[{panel.period.name!r}]") if kind == "number" else ""
    return [
        _regular_holes(panel, ordinals, length, kind) or _wrap(panel, ordinals, length, kind),
        _sparse(panel, consecutive) + hint if consecutive < 0.5 else "",
    ]


def _regular_holes(panel: Panel, ordinals: Ints, length: int, kind: str) -> str:
    """Notice codes like 20011 to 20014 for quarters, or three terms a year read as quarters."""
    gaps = np.diff(ordinals)
    if not len(holes := (gaps > length).nonzero()[0]):
        return ""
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
        return ""
    before, after = panel.period.values[holes[0] : holes[0] + 2]
    name = panel.period.name
    return (
        f"The periods in {name!r} have regular holes ({before} is followed by {after}), which "
        "count as gaps. If they are consecutive periods, number them 1, 2, 3, as "
        f"data[{name!r}].rank(method='dense') does for numbers and dates."
    )


def _are_years(numbers: Ints) -> bool:
    return bool(numbers[0] >= 1000 and numbers[-1] < 3000)


def _wrap(panel: Panel, ordinals: Ints, length: int, kind: str) -> str:
    """Notice codes that start again, like 99 and 00, or change their form, like 99 and 2000."""
    gaps = np.diff(ordinals)
    at = int(gaps.argmax())
    century = any(
        0.99 * base - length < ordinals[-1] < base and 0 <= ordinals[0] <= length + base // 100
        for base in (100, 10_000)
    )
    if kind != "number" or gaps[at] <= length * (10 if century else max(len(ordinals), 20)):
        return ""
    return (
        f"The periods in {panel.period.name!r} jump from {ordinals[at]} to {ordinals[at + 1]}, "
        "and are taken in the order of their numbers. If they are codes that start again, such as "
        "99 and 00 for years, write every year with its four digits."
    )


def _sparse(panel: Panel, consecutive: float) -> str:
    return (
        f"With a step of {panel.step} in {panel.period.name!r}, only {consecutive:.0%} of a unit's "
        "neighbouring rows are one period apart. Check the time column, and that the periods "
        "without a vote have rows too."
    )

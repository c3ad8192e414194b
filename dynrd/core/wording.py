"""Format the counts, lists, values and event times that messages and summaries share."""

import difflib
from collections.abc import Callable, Iterable, Sequence

import numpy as np

SHOWN = 4
"""How many offending values a message lists."""
MONTHS = (
    *("January", "February", "March", "April", "May", "June", "July"),
    *("August", "September", "October", "November", "December"),
)
"""The English names. Those of the `calendar` module change with the process's locale."""


def count(number: int, noun: str) -> str:
    """Write a number with its noun, such as ``1 vote`` or ``1,200 votes``."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def quote(value: object) -> str:
    """Show a value as a user would type it, shortened if it is long."""
    if isinstance(value, np.floating):
        return str(value)
    text = repr(value.item() if isinstance(value, np.generic) else value)
    return text if len(text) <= 70 else text[:67] + "..."


def some(items: Sequence[str], total: int | None = None, separator: str = ", ") -> str:
    """List the first few `items`, followed by the number out of `total` that are not shown."""
    hidden = (len(items) if total is None else total) - SHOWN
    return separator.join(items[:SHOWN]) + (f" and {hidden:,} more" if hidden > 0 else "")


def listed(items: Sequence[str], most: int = SHOWN) -> str:
    """Write ``a, b and c``, naming at most `most` of the items."""
    shown = list(items[:most])
    if len(items) > most:
        shown.append(f"{len(items) - most:,} more")
    *others, last = shown
    return f"{', '.join(others)} and {last}" if others else last


def event_times(taus: Iterable[int]) -> str:
    """Write ``event time 3``, ``event times 1 and 3`` or ``event times 0 to 5``."""
    ordered = sorted(map(int, taus))
    if len(ordered) > 2 and ordered[-1] - ordered[0] == len(ordered) - 1:
        return f"event times {ordered[0]} to {ordered[-1]}"
    noun = "event time" if len(ordered) == 1 else "event times"
    return f"{noun} {listed(list(map(str, ordered)), 2 * SHOWN)}"


def plain_number(value: float, digits: int = 3) -> str:
    """Write `digits` significant digits, or all those before the point, without an exponent."""
    if not 1e-15 < abs(value) < 1e15:  # Zero, NaN, or units that no paper has.
        return f"{value + 0.0:.{digits}g}"
    if abs(value) >= 10 ** (digits - 1):
        return f"{value:,.0f}"
    return np.format_float_positional(value, digits, fractional=False, trim="-")


def span(values: Sequence[float], write: Callable[[float], str] = plain_number) -> str:
    """Write the range of `values`, such as ``0.1 to 0.3``, or one number if both ends agree."""
    ends = (min(values), max(values)) if values else ()
    return " to ".join(dict.fromkeys(map(write, ends)))


def nearest(word: object, choices: Iterable[object]) -> str:
    """Return " Did you mean ...?" with the choice closest to `word`, or "" if none is close."""
    folded = {str(choice).strip().casefold(): choice for choice in choices}
    matches = difflib.get_close_matches(str(word).strip().casefold(), list(folded), n=1)
    return f" Did you mean {folded[matches[0]]!r}?" if matches else ""


def tau_name(horizon: int) -> str:
    """Return the name of the parameter at an event time, such as ``tau[2]``."""
    return f"tau[{horizon}]"


def tau_names(horizons: Sequence[int]) -> str:
    """List the parameters at some event times, writing three or more in a row as a range."""
    runs = np.split(np.asarray(horizons), np.flatnonzero(np.diff(horizons) != 1) + 1)
    return ", ".join(
        f"{tau_name(run[0])} to {tau_name(run[-1])}"
        if len(run) > 2
        else ", ".join(map(tau_name, run))
        for run in runs
    )


def percent(share: float) -> str:
    """Write a confidence level as a percentage, such as ``95%`` for 0.95."""
    return f"{100 * share:.6g}%"

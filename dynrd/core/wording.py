"""Small phrases shared by messages and summaries."""

import difflib
from collections.abc import Iterable, Sequence

import numpy as np

SHOWN = 4
"""How many offending values a message lists."""


def count(number: int, noun: str) -> str:
    """Write ``1 vote`` or ``1,200 votes``."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def quote(value: object) -> str:
    """Show a value as a user would type it, shortened if it is long."""
    if isinstance(value, np.floating):
        return str(value)
    text = repr(value.item() if isinstance(value, np.generic) else value)
    return text if len(text) <= 70 else text[:67] + "..."


def some(items: Sequence[str], total: int | None = None, separator: str = ", ") -> str:
    """List the first few `items`, and say how many of `total` are not shown."""
    hidden = (len(items) if total is None else total) - SHOWN
    return separator.join(items[:SHOWN]) + (f" and {hidden:,} more" if hidden > 0 else "")


def span(values: Sequence[float], spec: str = ".3g") -> str:
    """Write the range of some values, or the one value that they share."""
    ends = (min(values), max(values)) if values else ()
    return " to ".join(dict.fromkeys(format(end, spec) for end in ends))


def nearest(word: object, choices: Iterable[object]) -> str:
    """Suggest the choice that `word` was most likely meant to be, if any is close."""
    folded = {str(choice).strip().casefold(): choice for choice in choices}
    matches = difflib.get_close_matches(str(word).strip().casefold(), list(folded), n=1)
    return f" Did you mean {folded[matches[0]]!r}?" if matches else ""


def tau_name(horizon: int) -> str:
    """Name the parameter of a horizon."""
    return f"tau[{horizon}]"


def tau_names(horizons: Sequence[int]) -> str:
    """Name some horizons, writing a run of three or more as a range."""
    runs = np.split(np.asarray(horizons), np.flatnonzero(np.diff(horizons) != 1) + 1)
    return ", ".join(
        f"{tau_name(run[0])} to {tau_name(run[-1])}"
        if len(run) > 2
        else ", ".join(map(tau_name, run))
        for run in runs
    )


def percent(share: float) -> str:
    """Write a level of confidence."""
    return f"{100 * share:.6g}%"

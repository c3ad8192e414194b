"""Check the values of arguments, and raise a `DataError` that names any that is invalid.

In each function, ``name`` is what the message calls the argument.
"""

import math
import numbers
import sys
from collections.abc import Collection, Iterable
from typing import Any

import numpy as np

from dynrd.core.exceptions import DataError
from dynrd.core.wording import nearest, quote, tau_names


def choice(name: str, value: object, choices: Collection[str]) -> str:
    """Return the one of `choices` that equals `value`, ignoring letter case."""
    for candidate in choices:
        if isinstance(value, str) and value.casefold() == candidate.casefold():
            return candidate
    raise DataError(
        f"{name}={quote(value)} is not one of {', '.join(map(repr, choices))}."
        + nearest(value, choices)
    )


def is_number(value: Any) -> bool:
    """Return whether `value` is a finite real number, and not a boolean."""
    is_real = isinstance(value, numbers.Real) and not isinstance(value, bool)
    return is_real and (
        abs(value) <= sys.float_info.max if isinstance(value, int) else math.isfinite(value)
    )


def integer(name: str, value: Any, low: int, high: int | None = None) -> int:
    """Return `value` as an int, if it is a whole number from `low` to `high` inclusive."""
    if (
        is_number(value)
        and value == int(value)
        and low <= value
        and (high is None or value <= high)
    ):
        return int(value)
    span = f"of at least {low}" if high is None else f"from {low} to {high}"
    raise DataError(f"{name} must be a whole number {span}, not {quote(value)}.")


def number(name: str, value: Any, low: float = -math.inf, high: float = math.inf) -> float:
    """Return `value` as a float, if it is a finite number from `low` to `high` inclusive."""
    if is_number(value) and low <= value <= high:
        return float(value)
    span = f" from {low} to {high}" if high < math.inf else f" of at least {low}"
    raise DataError(
        f"{name} must be a finite number{span if low > -math.inf else ''}, not {quote(value)}."
    )


def boolean(name: str, value: object) -> bool:
    """Return `value` as a bool, if it is True, False, 1 or 0."""
    if isinstance(value, numbers.Integral | np.bool_) and value in (0, 1):
        return bool(value)
    raise DataError(f"{name} must be True or False, not {quote(value)}.")


def level(alpha: Any) -> float:
    """Return the significance level `alpha` as a float, if it lies strictly between 0 and 1."""
    if is_number(alpha) and 0 < alpha < 1:
        return float(alpha)
    raise DataError(f"alpha must lie between 0 and 1 (0.05 gives 95%), not {quote(alpha)}.")


def is_pair(value: object) -> bool:
    """Return whether `value` is a tuple, list or array of two items."""
    if isinstance(value, np.ndarray):
        return value.shape == (2,)
    return isinstance(value, tuple | list) and len(value) == 2


def as_list(value: Any) -> list[Any]:
    """Return `value` as a list. A string or a single value becomes a list of one item."""
    return list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value]


def read_horizons(value: Any, estimated: Iterable[int]) -> list[int]:
    """Return one or several event times as a list, if each is among the `estimated` ones."""
    known = sorted(set(estimated))
    for horizon in (horizons := as_list(value)):
        if not is_number(horizon) or horizon not in known:
            raise DataError(
                f"{quote(horizon)} is not one of the event times, which are whole numbers: "
                f"{tau_names(known)}."
            )
    return list(map(int, horizons))

"""Checks of single values that a user gives, with messages that name the fault."""

import math
import numbers
import sys
from collections.abc import Collection, Iterable
from typing import Any

import numpy as np

from dynrd.core.exceptions import DataError
from dynrd.core.wording import nearest, quote, tau_names


def choice(name: str, value: object, choices: Collection[str]) -> str:
    """Match an option string, in any letter case, to one of `choices`."""
    for candidate in choices:
        if isinstance(value, str) and value.casefold() == candidate.casefold():
            return candidate
    raise DataError(
        f"{name}={quote(value)} is not one of {', '.join(map(repr, choices))}."
        + nearest(value, choices)
    )


def is_number(value: Any) -> bool:
    """Whether `value` is a finite real number, and not a boolean."""
    is_real = isinstance(value, numbers.Real) and not isinstance(value, bool)
    return is_real and (
        abs(value) <= sys.float_info.max if isinstance(value, int) else math.isfinite(value)
    )


def whole(name: str, value: Any, low: int, high: int | None = None) -> int:
    """Check a whole number from `low` to `high`."""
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
    """Check a finite number from `low` to `high`."""
    if is_number(value) and low <= value <= high:
        return float(value)
    span = f" from {low} to {high}" if high < math.inf else f" of at least {low}"
    raise DataError(
        f"{name} must be a finite number{span if low > -math.inf else ''}, not {quote(value)}."
    )


def switch(name: str, value: object) -> bool:
    """Check a True or False."""
    if value in (0, 1) if isinstance(value, numbers.Integral | np.bool_) else False:
        return bool(value)
    raise DataError(f"{name} must be True or False, not {quote(value)}.")


def level(alpha: Any) -> float:
    """Check a significance level."""
    if is_number(alpha) and 0 < alpha < 1:
        return float(alpha)
    raise DataError(f"alpha must lie between 0 and 1 (0.05 gives 95%), not {quote(alpha)}.")


def is_pair(value: object) -> bool:
    """Whether `value` is a sequence of two items."""
    if isinstance(value, np.ndarray):
        return value.shape == (2,)
    return isinstance(value, tuple | list) and len(value) == 2


def several(value: Any) -> list[Any]:
    """Read one value, or a sequence of them, as a list."""
    return list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value]


def read_horizons(value: Any, estimated: Iterable[int]) -> list[int]:
    """Check one horizon or several against those of a fit."""
    known = sorted(set(estimated))
    for horizon in (horizons := several(value)):
        if not is_number(horizon) or horizon not in known:
            raise DataError(
                f"{quote(horizon)} is not one of the horizons, which are whole numbers: "
                f"{tau_names(known)}."
            )
    return list(map(int, horizons))

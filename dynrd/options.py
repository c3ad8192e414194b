"""The options of the models, checked once and then passed around frozen."""

import math
import numbers
import sys
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from dynrd.bandwidth import RULES
from dynrd.exceptions import DataError
from dynrd.wording import nearest, quote, tau_names

MAX_PERIODS = 500
MAX_ORDER = 8
COV_TYPES = ("nn", "HC0", "HC1", "HC2", "HC3", "cluster")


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


def read_window(window: Any) -> tuple[int, int]:
    """Check a (first, last) pair of horizons."""
    if not is_pair(window):
        raise DataError(
            f"window must be the first and last horizon, like (-3, 5), not {quote(window)}."
        )
    first, last = (whole("Each end of window", end, -MAX_PERIODS, MAX_PERIODS) for end in window)
    if first > last:
        raise DataError(f"window=({first}, {last}) ends before it starts. Swap the two.")
    if last - first > MAX_PERIODS:
        raise DataError(f"window=({first}, {last}) spans over {MAX_PERIODS} periods, the limit.")
    return first, last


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


@dataclass(frozen=True)
class _Window:
    window: tuple[int, int]

    @property
    def horizons(self) -> range:
        """Every horizon of the window."""
        return range(self.window[0], self.window[1] + 1)


@dataclass(frozen=True)
class Design(_Window):
    """Which votes a dynamic RD studies, and what it estimates from them."""

    lookback: int
    estimand: str
    cohorts: int | None
    histories: str
    balanced: bool
    time_effects: bool
    donut: float
    absent: str
    mismatch: str

    def checked(self) -> "Design":
        """Check what a user gave, and return it in canonical form."""
        design = Design(
            window=read_window(self.window),
            lookback=whole("lookback", self.lookback, 0, MAX_PERIODS),
            estimand=choice("estimand", self.estimand, ("adte", "itt", "hsu-shen")),
            cohorts=None if self.cohorts is None else whole("cohorts", self.cohorts, 1),
            histories=choice("histories", self.histories, ("untreated", "all")),
            balanced=switch("balanced", self.balanced),
            time_effects=switch("time_effects", self.time_effects),
            donut=number("donut", self.donut, 0),
            absent=choice("absent", self.absent, ("unknown", "untreated")),
            mismatch=choice("mismatch", self.mismatch, ("raise", "drop")),
        )
        if design.estimand == "hsu-shen" and design.window[1] > 1:
            raise DataError(
                f'estimand="hsu-shen" looks only one period ahead, but window={design.window} goes '
                f"further. Pass window=({min(design.window[0], 1)}, 1)."
            )
        return design


@dataclass(frozen=True)
class FitOptions:
    """How each cell is estimated, and how cells are averaged.

    A fixed bandwidth is a (below, above) pair. `scale` multiplies both bandwidths once they
    are chosen.
    """

    bandwidth: str | tuple[float, float]
    bias_bandwidth: tuple[float, float] | None
    p: int
    q: int
    kernel: str
    cov_type: str
    matches: int
    aggregate: str
    min_clean_share: float
    min_obs: int
    scale: float = 1.0


def read_orders(p: Any, q: Any) -> tuple[int, int]:
    """Check the polynomial orders of the estimate and of its bias."""
    p = whole("The polynomial order p", p, 0, MAX_ORDER)
    if q is None:
        return p, p + 1
    return p, whole(f"With p={p}, the polynomial order q", q, p + 1, max(MAX_ORDER, p + 1))


def read_bandwidth(bandwidth: Any) -> str | tuple[float, float]:
    """Check the name of a rule, or fixed widths."""
    if isinstance(bandwidth, str):
        return choice("bandwidth", bandwidth, RULES)
    return read_widths("bandwidth", bandwidth)


def read_widths(name: str, value: Any) -> tuple[float, float]:
    """Check one width for both sides, or a (below, above) pair."""
    below, above = value if is_pair(value) else (value, value)
    if all(is_number(width) and width > 0 for width in (below, above)):
        return float(below), float(above)
    raise DataError(
        f"{name} must be a positive number or a (below, above) pair of them, not {quote(value)}."
    )


def read_cov_kwds(cov_type: str, cov_kwds: object) -> Mapping[str, Any]:
    """Refuse any key that `cov_type` would not use."""
    if cov_kwds is None:
        return {}
    if not isinstance(cov_kwds, Mapping):
        raise DataError(f"cov_kwds must be a dict, not {quote(cov_kwds)}.")
    allowed = {"nn": "matches", "cluster": "groups"}.get(cov_type)
    for key in cov_kwds:
        if key != allowed:
            raise DataError(
                f"cov_type={cov_type!r} has no use for the key {quote(key)} in cov_kwds. "
                '"nn" takes "matches", and "cluster" takes "groups".'
            )
    return cov_kwds


@dataclass(frozen=True)
class RegressionDesign(_Window):
    """What a one-step, recursive or stacked regression estimates.

    `reach` is the recursive estimator's ``before``, or the stacked estimator's ``clean``.
    """

    degree: int
    reach: int

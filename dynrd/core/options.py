"""The options of the models, checked once and then passed around frozen."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, fields, replace
from typing import Any, TypeVar

from dynrd.core.exceptions import DataError
from dynrd.core.validate import choice, is_number, is_pair, number, switch, whole
from dynrd.core.wording import quote

MAX_PERIODS = 500
MAX_ORDER = 8
RULES = ("mserd", "msetwo", "cerrd")
COV_TYPES = ("nn", "HC0", "HC1", "HC2", "HC3", "cluster")
METHOD_DEFAULTS: dict[str, dict[str, Any]] = {
    "cellwise": {"cov_type": "nn", "min_obs": 5, "min_clean_share": 0.1, "use_t": False},
    "joint": {"cov_type": "HC2", "min_obs": 3, "min_clean_share": 0.0, "use_t": True},
}

OptionsT = TypeVar("OptionsT")


def gather(cls: type[OptionsT], arguments: Mapping[str, Any]) -> OptionsT:
    """Fill a dataclass from those of a call's `arguments` that are named like its fields."""
    names = [field.name for field in fields(cls)]  # type: ignore[arg-type]
    return cls(**{name: arguments[name] for name in names if name in arguments})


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


@dataclass(frozen=True)
class _Window:
    window: tuple[int, int]

    @property
    def horizons(self) -> range:
        """Every horizon of the window."""
        return range(self.window[0], self.window[1] + 1)


@dataclass(frozen=True)
class Design(_Window):
    """Which votes a dynamic RD studies, and what it estimates from them.

    `legacy_growth` marks a fit that version 0.2 saved, whose growth all runs from the period before
    the vote. It is never set on a new fit.
    """

    lookback: int
    estimand: str
    cohorts: int | None = None
    histories: str = "untreated"
    balanced: bool = False
    time_effects: bool = False
    donut: float = 0
    absent: str = "unknown"
    mismatch: str = "raise"
    fuzzy: bool = False
    legacy_growth: bool = False

    def checked(self, estimands: Collection[str]) -> "Design":
        """Check what a user gave, and return it in canonical form."""
        return Design(
            window=read_window(self.window),
            lookback=whole("lookback", self.lookback, 0, MAX_PERIODS),
            estimand=choice("estimand", self.estimand, estimands),
            cohorts=None if self.cohorts is None else whole("cohorts", self.cohorts, 1),
            histories=choice("histories", self.histories, ("untreated", "all")),
            balanced=switch("balanced", self.balanced),
            time_effects=switch("time_effects", self.time_effects),
            donut=number("donut", self.donut, 0),
            absent=choice("absent", self.absent, ("unknown", "untreated")),
            mismatch=choice("mismatch", self.mismatch, ("raise", "drop")),
            fuzzy=switch("fuzzy", self.fuzzy),
        )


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
    method: str = "cellwise"
    use_t: bool = False

    @property
    def residual_kind(self) -> str:
        """How residuals are estimated. Clustered errors add up HC2 scores."""
        return "HC2" if self.cov_type == "cluster" else self.cov_type

    @property
    def joint_min_obs(self) -> int:
        """`min_obs` as the joint method applies it: one vote would leave no residual."""
        return max(self.min_obs, 2)

    def with_method(self, method: str) -> "FitOptions":
        """Change the method, and with it the options that are at the old method's defaults."""
        old, new = METHOD_DEFAULTS[self.method], METHOD_DEFAULTS[method]
        following = {name: new[name] for name in old if getattr(self, name) == old[name]}
        return replace(self, method=method, **following)


def read_fit_options(given: Mapping[str, Any], kernels: Collection[str]) -> FitOptions:
    """Check the arguments of a fit. Those that are None take their method's default."""
    method = choice("method", given["method"], METHOD_DEFAULTS)
    own = {k: v if given[k] is None else given[k] for k, v in METHOD_DEFAULTS[method].items()}
    cov_type = choice("cov_type", own["cov_type"], COV_TYPES)
    cov_kwds, bias = _read_cov_kwds(cov_type, given["cov_kwds"]), given["bias_bandwidth"]
    p, q = _read_orders(given["p"], given["q"])
    return FitOptions(
        bandwidth=_read_bandwidth(given["bandwidth"]),
        bias_bandwidth=None if bias is None else read_widths("bias_bandwidth", bias),
        p=p,
        q=q,
        kernel=choice("kernel", given["kernel"], kernels),
        cov_type=cov_type,
        matches=whole("matches", cov_kwds.get("matches", 3), 1),
        aggregate=choice("aggregate", given["aggregate"], ("size", "equal")),
        min_clean_share=number("min_clean_share", own["min_clean_share"], 0, 1),
        min_obs=whole("min_obs", own["min_obs"], 0),
        method=method,
        use_t=switch("use_t", own["use_t"]),
    )


def _read_orders(p: Any, q: Any) -> tuple[int, int]:
    """Check the polynomial orders of the estimate and of its bias."""
    p = whole("The polynomial order p", p, 0, MAX_ORDER)
    if q is None:
        return p, p + 1
    return p, whole(f"With p={p}, the polynomial order q", q, p + 1, max(MAX_ORDER, p + 1))


def _read_bandwidth(bandwidth: Any) -> str | tuple[float, float]:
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


def _read_cov_kwds(cov_type: str, cov_kwds: object) -> Mapping[str, Any]:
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

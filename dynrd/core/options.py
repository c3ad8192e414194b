"""The options of the models and of their fits, validated once and kept in frozen records.

The docstrings of `DynamicRD.from_formula` and `DynamicRD.fit` describe each option in full.
"""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, fields, replace
from typing import Any, TypeVar

from dynrd.core.exceptions import DataError
from dynrd.core.traits import ESTIMANDS, METHODS, EstimandTraits, MethodTraits
from dynrd.core.validate import boolean, choice, integer, is_number, is_pair, number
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
    """Build the dataclass `cls` from those `arguments` that are named like its fields."""
    names = [field.name for field in fields(cls)]  # type: ignore[arg-type]
    return cls(**{name: arguments[name] for name in names if name in arguments})


def read_window(window: Any) -> tuple[int, int]:
    """Check that `window` is a first and a last event time, and return them as integers."""
    if not is_pair(window):
        raise DataError(
            f"window must be the first and last event time, like (-3, 5), not {quote(window)}."
        )
    first, last = (integer("Each end of window", end, -MAX_PERIODS, MAX_PERIODS) for end in window)
    if first > last:
        raise DataError(f"window=({first}, {last}) ends before it starts. Swap the two.")
    if last - first > MAX_PERIODS:
        raise DataError(f"window=({first}, {last}) spans over {MAX_PERIODS} periods, the limit.")
    return first, last


@dataclass(frozen=True)
class _Window:
    """The base of the designs, whose `window` is the first and the last event time."""

    window: tuple[int, int]

    @property
    def horizons(self) -> range:
        """All the event times in the window."""
        return range(self.window[0], self.window[1] + 1)


@dataclass(frozen=True)
class Design(_Window):
    """The options of `DynamicRD`: which votes it studies, and what it estimates from them.

    Attributes
    ----------
    window
        The first and the last event time.
    lookback
        The number of periods before a vote that make up its treatment history.
    estimand
        The name of the quantity to estimate, such as "adte", the average direct treatment effect.
    cohorts
        The number of cohorts to form from adjacent periods, if any.
    histories
        "untreated" keeps only the votes with no treatment in their history. "all" keeps every vote,
        and splits the cohorts by history.
    balanced
        Whether to keep only the votes that are usable at every event time.
    time_effects
        Whether to remove period effects.
    donut
        The distance from the cutoff within which votes are left out.
    absent
        Whether the treatment in a period with no row is "unknown" or "untreated".
    mismatch
        Whether to "raise" an error for, or to "drop", a vote whose treatment contradicts its side.
    fuzzy
        Whether the design is fuzzy, so that effects are divided by the jump in take-up.
    legacy_growth
        True only for a fit that version 0.2 saved, which measured all growth from the period before
        the vote.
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

    @property
    def traits(self) -> EstimandTraits:
        """The traits of the estimand."""
        return ESTIMANDS[self.estimand]

    def checked(self, estimands: Collection[str]) -> "Design":
        """Validate every option, and return a copy with canonical types and spellings."""
        return Design(
            window=read_window(self.window),
            lookback=integer("lookback", self.lookback, 0, MAX_PERIODS),
            estimand=choice("estimand", self.estimand, estimands),
            cohorts=None if self.cohorts is None else integer("cohorts", self.cohorts, 1),
            histories=choice("histories", self.histories, ("untreated", "all")),
            balanced=boolean("balanced", self.balanced),
            time_effects=boolean("time_effects", self.time_effects),
            donut=number("donut", self.donut, 0),
            absent=choice("absent", self.absent, ("unknown", "untreated")),
            mismatch=choice("mismatch", self.mismatch, ("raise", "drop")),
            fuzzy=boolean("fuzzy", self.fuzzy),
        )


@dataclass(frozen=True)
class FitOptions:
    """The options of `DynamicRD.fit`: how cohorts are estimated, and how they are averaged.

    Attributes
    ----------
    bandwidth
        One of the selection `RULES`, or fixed bandwidths (below, above) the cutoff.
    bias_bandwidth
        Fixed bandwidths (below, above) for the bias correction, or None for the default.
    p, q
        The polynomial orders of the estimate and of its bias correction.
    kernel
        The name of the kernel.
    cov_type
        The variance estimator, one of `COV_TYPES`.
    matches
        The number of nearest neighbors, for ``cov_type="nn"``.
    aggregate
        Whether cohorts are weighted by their "size", or are "equal".
    min_clean_share
        A cohort estimate is skipped if a smaller share of either side is not treated again.
    min_obs
        A cohort estimate is skipped if either side has fewer effective observations.
    scale
        A factor that multiplies both bandwidths after they are chosen.
    method
        "cellwise" fits each cohort separately, and "joint" fits all cohorts in one regression.
    use_t
        Whether tests use the t and F distributions, with Satterthwaite degrees of freedom.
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
    def traits(self) -> MethodTraits:
        """The traits of the method."""
        return METHODS[self.method]

    @property
    def residual_kind(self) -> str:
        """The type of residuals to use. Clustered standard errors use HC2 residuals."""
        return "HC2" if self.cov_type == "cluster" else self.cov_type

    @property
    def joint_min_obs(self) -> int:
        """The joint method's `min_obs`, at least 2 because a single vote has no residual."""
        return max(self.min_obs, 2)

    def with_method(self, method: str) -> "FitOptions":
        """Return a copy with another `method`, whose defaults replace those of the old one."""
        old, new = METHOD_DEFAULTS[self.method], METHOD_DEFAULTS[method]
        following = {name: new[name] for name in old if getattr(self, name) == old[name]}
        return replace(self, method=method, **following)


def read_fit_options(given: Mapping[str, Any], kernels: Collection[str]) -> FitOptions:
    """Validate the arguments `given` to a fit. Those that are None take the method's default."""
    method = choice("method", given["method"], METHOD_DEFAULTS)
    by_method = {k: v if given[k] is None else given[k] for k, v in METHOD_DEFAULTS[method].items()}
    cov_type = choice("cov_type", by_method["cov_type"], COV_TYPES)
    cov_kwds, bias = _read_cov_kwds(cov_type, given["cov_kwds"]), given["bias_bandwidth"]
    p, q = _read_orders(given["p"], given["q"])
    return FitOptions(
        bandwidth=_read_bandwidth(given["bandwidth"]),
        bias_bandwidth=None if bias is None else read_widths("bias_bandwidth", bias),
        p=p,
        q=q,
        kernel=choice("kernel", given["kernel"], kernels),
        cov_type=cov_type,
        matches=integer("matches", cov_kwds.get("matches", 3), 1),
        aggregate=choice("aggregate", given["aggregate"], ("size", "equal")),
        min_clean_share=number("min_clean_share", by_method["min_clean_share"], 0, 1),
        min_obs=integer("min_obs", by_method["min_obs"], 0),
        method=method,
        use_t=boolean("use_t", by_method["use_t"]),
    )


def _read_orders(p: Any, q: Any) -> tuple[int, int]:
    """Check the polynomial orders of the estimate and of its bias."""
    p = integer("The polynomial order p", p, 0, MAX_ORDER)
    if q is None:
        return p, p + 1
    return p, integer(f"With p={p}, the polynomial order q", q, p + 1, max(MAX_ORDER, p + 1))


def _read_bandwidth(bandwidth: Any) -> str | tuple[float, float]:
    """Check that `bandwidth` is the name of a selection rule, or fixed bandwidths."""
    if isinstance(bandwidth, str):
        return choice("bandwidth", bandwidth, RULES)
    return read_widths("bandwidth", bandwidth)


def read_widths(name: str, value: Any) -> tuple[float, float]:
    """Return the bandwidths (below, above) the cutoff, from such a pair or from one number."""
    below, above = value if is_pair(value) else (value, value)
    if all(is_number(width) and width > 0 for width in (below, above)):
        return float(below), float(above)
    raise DataError(
        f"{name} must be a positive number or a (below, above) pair of them, not {quote(value)}."
    )


def _read_cov_kwds(cov_type: str, cov_kwds: object) -> Mapping[str, Any]:
    """Return `cov_kwds` as a mapping, and reject any key that `cov_type` would not use."""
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
    """The options of the one-step, recursive and stacked estimators.

    Attributes
    ----------
    window
        The first and the last event time.
    degree
        The degree of the global polynomial in the running variable.
    reach
        The recursive estimator's ``before``, which is its number of baseline periods, or the
        stacked estimator's ``clean``, the number of periods that a comparison unit must stay
        untreated. The one-step estimator does not use it.
    """

    degree: int
    reach: int

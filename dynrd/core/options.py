"""Every option of the models and of their fits, and the `Specification` that they resolve to.

An option is declared once, as a field made by `option`. That gives it its place in the public
signatures, its default, its validation and its place in a saved file. The docstrings of
`DynamicRD.from_formula` and `DynamicRD.fit` describe each option in full.
"""

import copy
from collections.abc import Callable, Mapping
from dataclasses import Field, dataclass, field, fields, replace
from functools import partial
from typing import Any, TypeVar

from dynrd.core.exceptions import DataError
from dynrd.core.traits import ESTIMANDS, METHODS, EstimandTraits, MethodTraits, ModelTraits
from dynrd.core.validate import boolean, choice, integer, is_number, is_pair, number
from dynrd.core.wording import quote

MAX_PERIODS = 500
MAX_ORDER = 8
RULES = ("mserd", "msetwo", "cerrd")
COV_TYPES = ("nn", "HC0", "HC1", "HC2", "HC3", "cluster")
AUTO = "auto"

_OFFERED = [name for name, traits in ESTIMANDS.items() if not traits.is_first_stage]
_Record = TypeVar("_Record")


def option(
    default: Any,
    read: Callable[[str, Any], Any] | None = None,
    *,
    recommended: Any = None,
    implied: bool = False,
    stored: bool = True,
) -> Any:
    """Declare a field that users set by its name.

    `read` takes the name and the user's value, and returns the value in its canonical form or
    raises a `DataError`. `recommended` is the default under ``defaults="recommended"``, if that
    differs. If the default is `implied` by other options, users see None for it. An option that is
    not `stored` is left out of saved files. `default` is also the value that a file gets if it was
    saved before the option existed.
    """
    metadata = {"read": read, "recommended": recommended, "implied": implied, "stored": stored}
    return field(default=default, metadata=metadata)


def options_of(record: Any) -> list[Field[Any]]:
    """Return the fields of a record, or of its class, that were declared with `option`."""
    return [each for each in fields(record) if "read" in each.metadata]


def resolve(cls: type[_Record], given: Mapping[str, Any], defaults: Mapping[str, Any]) -> _Record:
    """Validate the options of `cls` that are `given`. `defaults` replace the declared ones."""
    values = {}
    for declared in options_of(cls):
        name = declared.name
        value = given.get(name, defaults.get(name, declared.default))
        read = declared.metadata["read"]
        values[name] = value if read is None else read(name, value)
    return cls(**values)


def _defaults_of(cls: type, defaults: str) -> dict[str, Any]:
    """Return those defaults of `cls` that the value of ``defaults=`` changes."""
    if defaults == "paper":
        return {}
    recommended = {each.name: each.metadata["recommended"] for each in options_of(cls)}
    return {name: value for name, value in recommended.items() if value is not None}


def _one_of(*choices: str) -> Callable[[str, Any], str]:
    return partial(choice, choices=choices)


def _optional(read: Callable[[str, Any], Any]) -> Callable[[str, Any], Any]:
    return lambda name, value: None if value is None else read(name, value)


def _read_window(name: str, window: Any) -> tuple[int, int]:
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


def _read_cohorts(name: str, cohorts: Any) -> int | str:
    if isinstance(cohorts, str):
        if cohorts.casefold() != AUTO:
            raise DataError(
                f'cohorts must be a whole number or "auto", not {quote(cohorts)}. A column of '
                "cohorts goes in the formula, after the running variable."
            )
        return AUTO
    return integer(name, cohorts, 1)


def _read_order(name: str, order: Any) -> int:
    return integer(f"The polynomial order {name}", order, 0, MAX_ORDER)


def _read_bandwidth(name: str, bandwidth: Any) -> str | tuple[float, float]:
    """Check that `bandwidth` is the name of a selection rule, or fixed bandwidths."""
    if isinstance(bandwidth, str):
        return choice(name, bandwidth, RULES)
    return read_widths(name, bandwidth)


def read_widths(name: str, value: Any) -> tuple[float, float]:
    """Return the bandwidths (below, above) the cutoff, from such a pair or from one number."""
    below, above = value if is_pair(value) else (value, value)
    if all(is_number(width) and width > 0 for width in (below, above)):
        return float(below), float(above)
    raise DataError(
        f"{name} must be a positive number or a (below, above) pair of them, not {quote(value)}."
    )


@dataclass(frozen=True)
class Layout:
    """The options that say where each part of the data is. `dynrd.data` reads and checks them.

    Apart from the options, `python_names` keeps the user's variables that the terms name.
    """

    ballots: Any = option(None)
    unit: Any = option(None)
    time: Any = option(None)
    step: int | str | None = option(None)
    cutoff: Any = option(0)
    held: Any = option(None)
    subset: Any = option(None)
    weights: Any = option(None)
    covered: Any = option(None)
    passed_later: Any = option(None)
    passed_other: Any = option(None)
    conditional_on: Any = option(None)
    python_names: Any = None


@dataclass(frozen=True)
class _Window:
    """The base of the designs, whose `window` is the first and the last event time."""

    window: tuple[int, int] = option((-3, 5), _read_window)

    @property
    def horizons(self) -> range:
        """All the event times in the window."""
        return range(self.window[0], self.window[1] + 1)


@dataclass(frozen=True)
class Design(_Window):
    """The options of `DynamicRD`: which votes it studies, and what it estimates from them.

    Apart from the options, `auto_cohorts` stands for ``cohorts="auto"``. The groups that were
    chosen are then the dataset's cohorts, and `cohorts` is None. `legacy_growth` is true only for a
    fit that version 0.2 saved, which measured all growth from the period before the vote. `given`
    names the options that the user passed, which a refit keeps. It is None in files before 0.5.
    """

    lookback: int = option(3, partial(integer, low=0, high=MAX_PERIODS))
    estimand: str = option("adte", _one_of(*_OFFERED))
    cohorts: int | None = option(None, _optional(_read_cohorts), recommended=AUTO)
    histories: str = option("untreated", _one_of("untreated", "all"))
    balanced: bool = option(False, boolean)
    time_effects: bool = option(False, boolean, recommended=True)
    donut: float = option(0, partial(number, low=0))
    absent: str = option("unknown", _one_of("unknown", "untreated"))
    mismatch: str = option("raise", _one_of("raise", "drop"))
    fuzzy: bool = option(False, boolean)
    legacy_growth: bool = False
    defaults: str = option("paper", _one_of("paper", "recommended"))
    auto_cohorts: bool = False
    given: tuple[str, ...] | None = field(default=None, compare=False)

    @property
    def traits(self) -> EstimandTraits:
        """The traits of the estimand."""
        return ESTIMANDS[self.estimand]


@dataclass(frozen=True)
class RegressionDesign(_Window):
    """The options of the one-step, recursive and stacked estimators.

    `reach` is the recursive estimator's ``before`` or the stacked estimator's ``clean``, as
    `ModelTraits.reach` says. The one-step estimator does not use it.
    """

    degree: int = option(3, _read_order)
    reach: int = 0


@dataclass(frozen=True)
class FitOptions:
    """The options of `DynamicRD.fit`: how cohorts are estimated, and how they are averaged.

    Fixed bandwidths are pairs, (below, above) the cutoff. Apart from the options, `matches` is the
    number of nearest neighbors, which users give in `cov_kwds`, and `scale` multiplies both
    bandwidths after they are chosen. `given` is as in `Design`.
    """

    bandwidth: str | tuple[float, float] = option("mserd", _read_bandwidth)
    bias_bandwidth: tuple[float, float] | None = option(None, _optional(read_widths))
    p: int = option(1, _read_order)
    q: int = option(2, implied=True)
    kernel: str = option("triangular", _one_of("triangular", "epanechnikov", "uniform"))
    cov_type: str = option("nn", _one_of(*COV_TYPES), recommended="cluster", implied=True)
    matches: int = 3
    aggregate: str = option("size", _one_of("size", "equal"))
    min_clean_share: float = option(0.1, partial(number, low=0, high=1), implied=True)
    min_obs: int = option(5, partial(integer, low=0), implied=True)
    scale: float = 1.0
    method: str = option("cellwise", _one_of(*METHODS), recommended="joint", implied=True)
    use_t: bool = option(False, boolean, implied=True)
    cov_kwds: Mapping[str, Any] | None = option(None, stored=False)
    given: tuple[str, ...] | None = field(default=None, compare=False)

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

    @property
    def groups(self) -> Any:
        """The column or the array that holds the clusters, or None for the units."""
        return (self.cov_kwds or {}).get("groups")


def read_fit_options(given: Mapping[str, Any], design: Design) -> FitOptions:
    """Validate the options `given` to a fit of `design`, and fill in those that others imply."""
    implied = {each.name for each in options_of(FitOptions) if each.metadata["implied"]}
    given = {k: v for k, v in given.items() if v is not None or k not in implied}
    defaults = _defaults_of(FitOptions, design.defaults)
    if design.fuzzy:
        defaults["method"] = "joint"
    method = resolve(FitOptions, given, defaults).traits
    options = resolve(FitOptions, given, {**method.defaults, **defaults})
    p = options.p
    q = given.get("q", p + 1)
    cov_kwds = _read_cov_kwds(options.cov_type, options.cov_kwds)
    return replace(
        options,
        q=integer(f"With p={p}, the polynomial order q", q, p + 1, max(MAX_ORDER, p + 1)),
        matches=integer("matches", cov_kwds.get("matches", options.matches), 1),
        cov_kwds=own_copy(cov_kwds) or None,
        given=tuple(given),
    )


def own_copy(cov_kwds: Mapping[str, Any]) -> dict[str, Any]:
    """Copy `cov_kwds` with any array in it, so that a refit sees no later edit of the array."""
    return {key: copy.copy(value) for key, value in cov_kwds.items()}


def given_to_fit(options: FitOptions, design: Design) -> dict[str, Any]:
    """Return the arguments, other than `cov_kwds`, from which `read_fit_options` gives `options`.

    They are those that the user passed, and any other that is not at its default. That covers the
    files that do not say what was passed.
    """
    names = [each.name for each in options_of(FitOptions) if each.metadata["stored"]]
    given = {name: getattr(options, name) for name in names if name in (options.given or ())}
    implied = read_fit_options(given, design)
    for name in ("method", "p", *names):  # The first two set the defaults of others.
        if getattr(options, name) != getattr(implied, name):
            given[name] = getattr(options, name)
            implied = read_fit_options(given, design)
    return given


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
class Specification:
    """Everything that the user chose, resolved once. Every later stage reads it from here.

    Attributes
    ----------
    model
        The traits of the model, or of the kind of result.
    design
        Which votes are studied, and what is estimated from them.
    layout
        Where each part of the data is. Saved results do not keep it.
    options
        The options of a dynamic RD's fit, once there is one.
    has_covariates, has_conditions
        Whether the formula has covariates, and whether ``conditional_on`` has terms.
    other_passes
        The name of the indicator of other kinds' passes, if there are any such passes. This field
        and the two before it are filled in once the formula and the data have been read.
    """

    model: ModelTraits
    design: Design | RegressionDesign
    layout: Layout = Layout()
    options: FitOptions | None = None
    has_covariates: bool = False
    has_conditions: bool = False
    other_passes: str | None = None

    @property
    def estimand(self) -> EstimandTraits:
        """The traits of the estimand. A regression has none of them."""
        return self.design.traits if isinstance(self.design, Design) else EstimandTraits()

    @property
    def arguments(self) -> dict[str, Any]:
        """The design's and the fit's options, under the names by which users pass them."""
        records = [self.design] if self.options is None else [self.design, self.options]
        found = {
            each.name: getattr(record, each.name)
            for record in records
            for each in options_of(record)
            if each.metadata["stored"]
        }
        if isinstance(self.design, Design) and self.design.auto_cohorts:
            found["cohorts"] = AUTO
        if self.model.reach is not None and isinstance(self.design, RegressionDesign):
            found[self.model.reach.name] = self.design.reach
        if self.options is not None and self.options.cov_type == "nn":
            found["cov_kwds"] = {"matches": self.options.matches}
        return found


def specify(model: ModelTraits, given: Mapping[str, Any]) -> Specification:
    """Validate the options that were `given` to the constructor of `model`."""
    layout = resolve(Layout, given, {})
    if not model.is_regression:
        return Specification(model, _read_design(given), layout)
    design = resolve(RegressionDesign, given, {})
    if model.reach is not None:
        name, default, minimum = model.reach
        reach = integer(name, given.get(name, default), minimum, MAX_PERIODS)
        design = replace(design, reach=reach)
    return Specification(model, design, layout)


def redesigned(old: Specification, changes: Mapping[str, Any]) -> Design | RegressionDesign:
    """Return the design that the arguments of `old` give with `changes`, as from scratch.

    A default that other options imply follows them, unless the user passed it. As in
    `given_to_fit`, an option that is not at its default counts as passed.
    """
    arguments = old.arguments
    if not isinstance(old.design, Design):
        return specify(old.model, {**arguments, **changes}).design
    defaults = {each.name: each.default for each in options_of(Design)}
    defaults |= _defaults_of(Design, old.design.defaults)
    given = {
        name: arguments[name]
        for name, default in defaults.items()
        if name in (old.design.given or ()) or arguments[name] not in (default, None)
    }
    if not old.estimand.is_first_stage:
        return _read_design({**given, **changes})
    estimand = given.pop("estimand")  # Users cannot ask for it by name.
    return replace(_read_design({**given, **changes}), estimand=estimand)


def _read_design(given: Mapping[str, Any]) -> Design:
    """Validate the options of a dynamic RD, and fill in the defaults that ``defaults=`` selects."""
    defaults = _defaults_of(Design, resolve(Design, given, {}).defaults)
    design = resolve(Design, given, defaults)
    names = tuple(each.name for each in options_of(Design) if each.name in given)
    if design.cohorts == AUTO:
        design = replace(design, cohorts=None, auto_cohorts=True)
    return replace(design, given=names)

"""The rows of a sensitivity analysis: the built-in kinds, their default values, and the user's."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from dynrd.core import options, traits, validate
from dynrd.core.arrays import Bools
from dynrd.core.exceptions import DataError
from dynrd.core.options import FitOptions
from dynrd.core.panel import Labels, Sides
from dynrd.core.wording import quote
from dynrd.estimation.dynamic.auto_cohorts import with_auto_cohorts
from dynrd.estimation.dynamic.methods.run import EstimationPlan
from dynrd.estimation.dynamic.study import Study
from dynrd.estimation.local_polynomial.local_fit import KERNELS
from dynrd.output.tables.cells import Cell, Name, phrase
from dynrd.postestimation.context import PostEstimationContext
from dynrd.postestimation.effects.subgroups import group_name

BASELINE = "baseline"
SPECIFICATION = "specification"
LEAVE_OUT = "leave_out"
MAX_LEFT_OUT = 200


@dataclass(frozen=True)
class Variant:
    """One row: its `check` and `value` in the results' index, and its `label` in a table.

    The row is the refit with `changes`, on the votes that are `chosen`. Where no argument can
    express the row, `adjust` then changes that refit's plan.
    """

    check: str
    value: Any
    label: Cell
    changes: Mapping[str, Any] = field(default_factory=dict)
    chosen: Bools | None = None
    adjust: Callable[[EstimationPlan], EstimationPlan] | None = None


class Variation(NamedTuple):
    """One built-in kind of row.

    `label` names it in tables, and `read` validates a value from the user. `changes` returns the
    refit's changes, given that value and the fit's options. `adjust` is as in `Variant`.
    """

    label: str
    read: Callable[[Any], float | str]
    changes: Callable[[Any, FitOptions], Mapping[str, Any]] = lambda value, fit: {}
    adjust: Callable[[Any, EstimationPlan], EstimationPlan] | None = None


def built_in(plan: EstimationPlan, given: Mapping[str, Any]) -> list[Variant]:
    """Return the rows for the values `given` to each of `VARIATIONS`, or else for the defaults."""
    rows = []
    for check, values in (given or _defaults(plan)).items():
        variation = VARIATIONS[check]
        for value in dict.fromkeys(map(variation.read, validate.as_list(values))):
            changes = variation.changes(value, plan.options)
            adjust = None if variation.adjust is None else partial(variation.adjust, value)
            key = value if isinstance(value, str) else float(value)
            rows.append(Variant(check, key, label_of(check, value), changes, adjust=adjust))
    return rows


def specified(specifications: Any) -> list[Variant]:
    """Return a row for each of the user's `specifications`."""
    example = '{"No covariates": {"covariates": ""}}'
    if not isinstance(specifications, Mapping):
        raise DataError(
            f"specifications must be a dict such as {example}, not {quote(specifications)}."
        )
    if len(set(map(str, specifications))) < len(specifications):
        raise DataError("Two of the specifications' labels read the same. Give each its own.")
    rows = []
    for label, changes in specifications.items():
        if not isinstance(changes, Mapping):
            raise DataError(
                f"specifications maps each row's label to a dict of changes, as in {example}. "
                f"{quote(label)} has {quote(changes)} instead."
            )
        if "eval_env" in changes:
            raise DataError("Pass eval_env= to sensitivity() itself, and not in a specification.")
        rows.append(Variant(SPECIFICATION, str(label), Name(str(label), (label,)), changes))
    return rows


def left_out(contexts: Sequence[PostEstimationContext], term: Any) -> list[Variant]:
    """Return a row for each value that `term` takes among the votes that any of the fits used."""
    first, *others = contexts
    labels: Labels = first.terms.labels(term, LEAVE_OUT)
    for other in others:
        if other.terms.labels(term, LEAVE_OUT).name != labels.name:
            raise DataError(
                "leave_out must be the same for all outcomes, so it takes no own_lag()."
            )
    used = np.any([context.used for context in contexts], axis=0)
    known = labels.codes >= 0
    codes = np.unique(labels.codes[used & known])
    if not 1 < len(codes) <= MAX_LEFT_OUT:
        raise DataError(
            f"leave_out needs a term with 2 to {MAX_LEFT_OUT} values among the votes, but "
            f"{labels.name!r} has {len(codes):,}. Name a column of groups, such as states."
        )
    for context in contexts:
        context.check_predetermined("subgroup", term, labels.codes == codes[:, None], known)
    rows = []
    for code, value in zip(codes, labels.values[codes].tolist(), strict=True):
        # In the index, False would be taken for the baseline's 0.
        key = str(value) if isinstance(value, bool) else value
        label = phrase("Without ", Name(group_name(labels.name, value or key)))
        rows.append(Variant(LEAVE_OUT, key, label, chosen=labels.codes != code))
    return rows


def value_text(value: Any) -> str:
    """Return the value of a row as its label shows it."""
    return f"{value:g}" if validate.is_number(value) else str(value)


def label_of(check: str, value: float | str) -> str:
    """Return the label of the baseline or of a built-in row, such as "Donut 0.5"."""
    return "Baseline" if check == BASELINE else f"{VARIATIONS[check].label} {value_text(value)}"


def _defaults(plan: EstimationPlan) -> dict[str, Sequence[float | str]]:
    """Return the values to try for each kind of change when the user gives none.

    The donuts drop about the closest 1%, 2.5% and 5% of the votes. The placebo cutoffs are the
    median of the running variable on each side, which leaves as many votes above as below them.
    """
    study, fit_options = plan.study, plan.options

    def rounded(values: Sequence[float] | np.ndarray) -> list[float]:
        return [float(f"{value:.2g}") for value in values if value]

    margin, lookback = study.dataset.votes.margin[study.votes], study.design.lookback
    sides = [side for side in (margin[margin < 0], margin[margin > 0]) if len(side)]
    n_cohorts = len(study.cohorts.parent_labels)
    n_periods = len(np.unique(study.dataset.panel.period.codes[study.rows]))
    cohorts = {1, n_cohorts // 2, 2 * n_cohorts} if n_cohorts > 1 else {3, 6}
    return {
        "bandwidth": (0.5, 0.75, 1.5, 2),
        "donut": rounded(np.quantile(study.distance, [0.01, 0.025, 0.05])),
        "lookback": [k for k in (lookback - 1, lookback + 1) if 0 <= k <= options.MAX_PERIODS],
        "cutoff": rounded(list(map(np.median, sides))),
        "order": [2 if fit_options.p == 1 else 1],
        "kernel": [kernel for kernel in KERNELS if kernel != fit_options.kernel],
        "cohorts": [n for n in sorted(cohorts) if n <= n_periods],
        "method": [
            name
            for name in traits.METHODS
            if name != fit_options.method and study.conditions is None
        ],
    }


def _read_multiple(value: Any) -> float:
    if not (validate.is_number(value) and value > 0):
        raise DataError(f"Each of bandwidth_multiples must be a positive number, not {value!r}.")
    return float(value)


def _read_shift(value: Any) -> float:
    if not (shift := validate.number("Each of cutoff_shifts", value)):
        raise DataError("cutoff_shifts are distances from the true cutoff, so 0 is no placebo.")
    return shift


def _scale_bandwidths(multiple: float, plan: EstimationPlan) -> EstimationPlan:
    return replace(plan, options=replace(plan.options, scale=multiple))


def _shift_cutoff(shift: float, plan: EstimationPlan) -> EstimationPlan:
    """Return a plan with a placebo cutoff at the distance `shift` from the true one.

    Only the votes on that side of the true cutoff are kept, so that the real jump cannot affect the
    estimate. Take-up does not jump at a placebo cutoff, so a fuzzy design is estimated as a sharp
    one.
    """
    study = plan.study
    votes = study.dataset.votes
    above = study.sides.treated_above
    margin = votes.margin - shift
    chosen = votes.chosen & (np.sign(shift) * votes.margin > 0)
    dataset = study.dataset.with_votes(margin=margin, chosen=chosen)
    sides = Sides(above, (margin >= 0) == above, study.sides.contradicts)
    design = replace(study.design, donut=0, fuzzy=False)
    if design.auto_cohorts:
        pooled = Study(dataset.with_votes(cohort=None), design, sides)
        return replace(plan, study=with_auto_cohorts(pooled))
    return replace(plan, study=Study(dataset, design, sides))


def _other_method(method: str, fit: FitOptions) -> dict[str, Any]:
    """Change the method, and the options at its defaults even if the user spelled those out."""
    new = traits.METHODS[method].defaults
    old = fit.traits.defaults
    return {"method": method} | {name: new[name] for name in old if getattr(fit, name) == old[name]}


VARIATIONS = {
    "bandwidth": Variation("Bandwidths times", _read_multiple, adjust=_scale_bandwidths),
    "donut": Variation(
        "Donut",
        lambda value: validate.number("Each of donuts", value, 0),
        lambda donut, fit: {"donut": donut},
    ),
    "lookback": Variation(
        "Lookback",
        lambda value: validate.integer("Each of lookbacks", value, 0, options.MAX_PERIODS),
        lambda lookback, fit: {"lookback": lookback},
    ),
    "cutoff": Variation("Placebo cutoff", _read_shift, adjust=_shift_cutoff),
    "order": Variation(
        "Polynomial order",
        lambda value: validate.integer("Each of orders", value, 0, options.MAX_ORDER),
        lambda p, fit: {"p": p, "q": p + 1},
    ),
    "kernel": Variation(
        "Kernel",
        lambda value: validate.choice("kernels", value, KERNELS),
        lambda kernel, fit: {"kernel": kernel},
    ),
    "cohorts": Variation(
        "Cohorts",
        lambda value: validate.integer("Each of cohorts", value, 1),
        lambda cohorts, fit: {"cohorts": cohorts},
    ),
    "method": Variation(
        "Method", lambda value: validate.choice("methods", value, traits.METHODS), _other_method
    ),
}

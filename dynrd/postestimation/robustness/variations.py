"""The changes that a sensitivity analysis can make to a specification, and their default values."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from dynrd.core import options, traits, validate
from dynrd.core.exceptions import DataError
from dynrd.core.panel import Sides
from dynrd.estimation.dynamic.methods.run import EstimationPlan
from dynrd.estimation.dynamic.study import Study
from dynrd.estimation.local_polynomial.local_fit import KERNELS


class Variation(NamedTuple):
    """One kind of change to a specification.

    `label` names it in tables, `read` validates a value from the user, and `change` returns the
    estimation plan with that value applied.
    """

    label: str
    read: Callable[[Any], float | str]
    change: Callable[[EstimationPlan, Any], EstimationPlan]


def defaults(plan: EstimationPlan) -> dict[str, Sequence[float | str]]:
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


def _with_design(plan: EstimationPlan, **changes: Any) -> EstimationPlan:
    return replace(plan, study=plan.study.redesigned(**changes))


def _shift_cutoff(plan: EstimationPlan, shift: float) -> EstimationPlan:
    """Return a plan with a placebo cutoff at the distance `shift` from the true one.

    Only the votes on that side of the true cutoff are kept, so that the real jump cannot affect the
    estimate. Take-up does not jump at a placebo cutoff, so a fuzzy design is estimated as a sharp
    one.
    """
    study = plan.study
    votes, above = study.dataset.votes, study.sides.treated_above
    margin = votes.margin - shift
    chosen = votes.chosen & (np.sign(shift) * votes.margin > 0)
    dataset = study.dataset.with_votes(margin=margin, chosen=chosen)
    sides = Sides(above, (margin >= 0) == above, study.sides.contradicts)
    return replace(plan, study=Study(dataset, replace(study.design, donut=0, fuzzy=False), sides))


def _with_cohorts(plan: EstimationPlan, n_cohorts: int) -> EstimationPlan:
    """Return a plan whose cohorts are replaced by `n_cohorts` groups of periods."""
    return _with_design(plan.pooled(), cohorts=n_cohorts)


def _with_options(plan: EstimationPlan, **changes: Any) -> EstimationPlan:
    return replace(plan, options=replace(plan.options, **changes))


VARIATIONS = {
    "bandwidth": Variation(
        "Bandwidths times",
        _read_multiple,
        lambda plan, multiple: _with_options(plan, scale=multiple),
    ),
    "donut": Variation(
        "Donut",
        lambda value: validate.number("Each of donuts", value, 0),
        lambda plan, donut: _with_design(plan, donut=donut),
    ),
    "lookback": Variation(
        "Lookback",
        lambda value: validate.integer("Each of lookbacks", value, 0, options.MAX_PERIODS),
        lambda plan, lookback: _with_design(plan, lookback=lookback),
    ),
    "cutoff": Variation("Placebo cutoff", _read_shift, _shift_cutoff),
    "order": Variation(
        "Polynomial order",
        lambda value: validate.integer("Each of orders", value, 0, options.MAX_ORDER),
        lambda plan, p: _with_options(plan, p=p, q=p + 1),
    ),
    "kernel": Variation(
        "Kernel",
        lambda value: validate.choice("kernels", value, KERNELS),
        lambda plan, kernel: _with_options(plan, kernel=kernel),
    ),
    "cohorts": Variation(
        "Cohorts", lambda value: validate.integer("Each of cohorts", value, 1), _with_cohorts
    ),
    "method": Variation(
        "Method",
        lambda value: validate.choice("methods", value, traits.METHODS),
        lambda plan, method: replace(plan, options=plan.options.with_method(method)),
    ),
}

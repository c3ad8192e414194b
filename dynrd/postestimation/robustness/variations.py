"""The changes that a sensitivity analysis can make to a plan, and their default values."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from dynrd.core import options, validate
from dynrd.core.exceptions import DataError
from dynrd.core.panel import Sides
from dynrd.estimation.dynamic.methods.run import EstimationPlan
from dynrd.estimation.dynamic.study import Study
from dynrd.estimation.local_polynomial.local_fit import KERNELS


class Variation(NamedTuple):
    """One kind of change: how a value is labeled and checked, and the changed plan."""

    label: str
    read: Callable[[Any], float | str]
    change: Callable[[EstimationPlan, Any], EstimationPlan]


def defaults(plan: EstimationPlan) -> dict[str, Sequence[float | str]]:
    """Give the values to try for each kind of change."""
    study, fit = plan.study, plan.options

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
        "order": [2 if fit.p == 1 else 1],
        "kernel": [kernel for kernel in KERNELS if kernel != fit.kernel],
        "cohorts": [n for n in sorted(cohorts) if n <= n_periods],
        "method": [
            name
            for name in options.METHOD_DEFAULTS
            if name != fit.method and study.conditions is None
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


def _redesign(plan: EstimationPlan, **changes: Any) -> EstimationPlan:
    return replace(plan, study=plan.study.redesigned(**changes))


def _shift_cutoff(plan: EstimationPlan, shift: float) -> EstimationPlan:
    """Keep the votes on the side of `shift`, and pretend that treatment starts there.

    Take-up does not jump there, so a fuzzy design gives the jump in the outcome alone.
    """
    study = plan.study
    votes, above = study.dataset.votes, study.sides.treated_above
    margin = votes.margin - shift
    chosen = votes.chosen & (np.sign(shift) * votes.margin > 0)
    dataset = study.dataset.with_votes(margin=margin, chosen=chosen)
    sides = Sides(above, (margin >= 0) == above, study.sides.contradicts)
    return replace(plan, study=Study(dataset, replace(study.design, donut=0, fuzzy=False), sides))


def _regroup(plan: EstimationPlan, n_cohorts: int) -> EstimationPlan:
    return _redesign(plan.pooled(), cohorts=n_cohorts)


def _refit(plan: EstimationPlan, **changes: Any) -> EstimationPlan:
    return replace(plan, options=replace(plan.options, **changes))


VARIATIONS = {
    "bandwidth": Variation(
        "Bandwidths times", _read_multiple, lambda plan, multiple: _refit(plan, scale=multiple)
    ),
    "donut": Variation(
        "Donut",
        lambda value: validate.number("Each of donuts", value, 0),
        lambda plan, donut: _redesign(plan, donut=donut),
    ),
    "lookback": Variation(
        "Lookback",
        lambda value: validate.whole("Each of lookbacks", value, 0, options.MAX_PERIODS),
        lambda plan, lookback: _redesign(plan, lookback=lookback),
    ),
    "cutoff": Variation("Placebo cutoff", _read_shift, _shift_cutoff),
    "order": Variation(
        "Polynomial order",
        lambda value: validate.whole("Each of orders", value, 0, options.MAX_ORDER),
        lambda plan, p: _refit(plan, p=p, q=p + 1),
    ),
    "kernel": Variation(
        "Kernel",
        lambda value: validate.choice("kernels", value, KERNELS),
        lambda plan, kernel: _refit(plan, kernel=kernel),
    ),
    "cohorts": Variation(
        "Cohorts", lambda value: validate.whole("Each of cohorts", value, 1), _regroup
    ),
    "method": Variation(
        "Method",
        lambda value: validate.choice("methods", value, options.METHOD_DEFAULTS),
        lambda plan, method: replace(plan, options=plan.options.with_method(method)),
    ),
}

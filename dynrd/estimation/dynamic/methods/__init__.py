"""The ways of estimating a study's cells. Each is a function that fills in a `Run`."""

from collections.abc import Sequence
from functools import partial

from dynrd.core.exceptions import DataError
from dynrd.estimation.dynamic.estimands import Estimand
from dynrd.estimation.dynamic.methods import cellwise, fuzzy, joint
from dynrd.estimation.dynamic.methods.run import Plan, Run
from dynrd.estimation.dynamic.study import OTHER

METHODS = {"cellwise": cellwise.estimate, "joint": joint.estimate}

APART = {"joint": joint.estimate_apart}
"""For a method that estimates only the average over cohorts, what estimates each cohort."""


def estimate(plan: Plan, estimands: Sequence[Estimand], adjust: bool = True) -> Run:
    """Estimate the jumps in `estimands` as `plan` says; without its covariates, unless `adjust`."""
    _require_joint(plan, estimands)
    return Run(plan, estimands, METHODS[plan.options.method], adjust)


def effects(plan: Plan, apart: bool = False) -> Run:
    """Estimate the study's own effects: averaged over cohorts, or in each pinned cell `apart`."""
    study, method = plan.study, (METHODS | APART if apart else METHODS)[plan.options.method]
    _require_joint(plan, study.estimands)
    finish = partial(fuzzy.divide, by_cell=apart) if study.is_ratio else None
    return Run(plan, study.estimands, method, finish=finish)


def has_cells(plan: Plan) -> bool:
    """Whether `effects` leaves each cell with an estimate of its own, without fitting `apart`."""
    return plan.options.method not in APART and not plan.study.is_ratio


def _require_joint(plan: Plan, estimands: Sequence[Estimand]) -> None:
    study, names = plan.study, plan.study.dataset.names
    if plan.options.method == "joint":
        return
    if names.conditional_on is not None:
        cause = "conditional_on="
    elif OTHER in study.marks:
        cause = f"Holding the rest of the ballot fixed ({names.passed_other!r})"
    elif study.design.fuzzy and any(estimand.imputes for estimand in estimands):
        cause = "With fuzzy=True, comparing clean votes given their actual treatment"
    else:
        return
    raise DataError(
        f'{cause} needs fit(method="joint"): single cells have too few clean votes for a '
        "regression on covariates."
    )

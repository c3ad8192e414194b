"""The ways of estimating a study's cells. Each is a function that fills in a `Run`."""

from collections.abc import Sequence

from dynrd.core.exceptions import DataError
from dynrd.dynamic.estimands import Estimand
from dynrd.dynamic.methods import cellwise, joint
from dynrd.dynamic.methods.run import Plan, Run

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
    return Run(plan, study.estimands, method)


def _require_joint(plan: Plan, estimands: Sequence[Estimand]) -> None:
    if plan.options.method != "joint" and plan.study.conditions is not None:
        raise DataError(
            'conditional_on= needs fit(method="joint"): single cells have too few clean votes '
            "for a regression on covariates."
        )

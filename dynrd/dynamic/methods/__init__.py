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
    """Estimate `estimands` as `plan` says; without its covariates, unless `adjust`."""
    if plan.options.method != "joint" and plan.study.conditions is not None:
        raise DataError(
            'conditional_on= needs fit(method="joint"): single cells have too few clean votes '
            "for a regression on covariates."
        )
    return Run(plan, estimands, METHODS[plan.options.method], adjust)


def estimate_apart(plan: Plan) -> Run:
    """Estimate each pinned cell alone."""
    return Run(plan, plan.study.estimands, (METHODS | APART)[plan.options.method])

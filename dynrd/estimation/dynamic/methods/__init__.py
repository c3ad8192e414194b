"""The ways of estimating a study's cells. Each is a function that fills in a `EstimationRun`."""

from collections.abc import Sequence
from functools import partial

from dynrd.core.exceptions import DataError
from dynrd.estimation.dynamic.estimands import Estimand
from dynrd.estimation.dynamic.methods import cellwise, fuzzy, joint
from dynrd.estimation.dynamic.methods.run import EstimationPlan, EstimationRun
from dynrd.estimation.dynamic.study import PASSED_OTHER

METHODS = {"cellwise": cellwise.estimate, "joint": joint.estimate}

BY_COHORT_METHODS = {"joint": joint.estimate_each_cohort}
"""For a method that estimates only the average over cohorts, what estimates each cohort."""


def estimate(
    plan: EstimationPlan, estimands: Sequence[Estimand], adjust: bool = True
) -> EstimationRun:
    """Estimate the jumps in `estimands` as `plan` says; without its covariates, unless `adjust`."""
    _require_joint(plan, estimands)
    return EstimationRun(plan, estimands, METHODS[plan.options.method], adjust)


def effects(plan: EstimationPlan, apart: bool = False) -> EstimationRun:
    """Estimate the study's own effects: averaged over cohorts, or in each pinned cell `apart`."""
    study, method = (
        plan.study,
        (METHODS | BY_COHORT_METHODS if apart else METHODS)[plan.options.method],
    )
    _require_joint(plan, study.estimands)
    finish = partial(fuzzy.divide, by_cell=apart) if study.is_ratio else None
    return EstimationRun(plan, study.estimands, method, finish=finish)


def has_cells(plan: EstimationPlan) -> bool:
    """Whether `effects` leaves each cell with an estimate of its own, without fitting `apart`."""
    return plan.options.method not in BY_COHORT_METHODS and not plan.study.is_ratio


def _require_joint(plan: EstimationPlan, estimands: Sequence[Estimand]) -> None:
    study, names = plan.study, plan.study.dataset.names
    if plan.options.method == "joint":
        return
    if names.conditional_on is not None:
        cause = "conditional_on="
    elif PASSED_OTHER in study.indicators:
        cause = f"Holding the rest of the ballot fixed ({names.passed_other!r})"
    elif study.design.fuzzy and any(estimand.has_comparison_group for estimand in estimands):
        cause = "With fuzzy=True, comparing clean votes given their actual treatment"
    else:
        return
    raise DataError(
        f'{cause} needs fit(method="joint"): single cells have too few clean votes for a '
        "regression on covariates."
    )

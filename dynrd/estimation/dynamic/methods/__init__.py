"""The methods that estimate a study. Each is a function that returns an `EstimationRun`.

`cellwise` is the paper's method, and `joint` shares bandwidths and polynomials among the cohorts.
The rest of the package calls them through `effects` and `estimate`.
"""

from collections.abc import Sequence

import numpy as np

from dynrd.core import requirements, traits
from dynrd.core.options import Specification
from dynrd.estimation.dynamic.estimands import Estimand
from dynrd.estimation.dynamic.methods import cellwise, fuzzy, joint
from dynrd.estimation.dynamic.methods.run import EstimationPlan, EstimationRun, Method

METHODS: dict[str, Method] = {"cellwise": cellwise.estimate, "joint": joint.estimate}

BY_COHORT_METHODS: dict[str, Method] = {"joint": joint.estimate_each_cohort}
"""For a method that estimates only the average over cohorts, the variant for cohort estimates."""


def estimate(
    plan: EstimationPlan, estimands: Sequence[Estimand], adjust: bool = True
) -> EstimationRun:
    """Estimate the jumps in any `estimands` under `plan`, with its covariates if `adjust`.

    Unlike `effects`, this never divides by the jump in take-up.
    """
    _require_joint(plan, estimands)
    return METHODS[plan.options.method](plan, estimands, adjust)


def effects(plan: EstimationPlan, by_cohort: bool = False) -> EstimationRun:
    """Estimate the study's own estimands, divided by the jump in take-up in a fuzzy design.

    If `by_cohort` is true, every cohort gets its own estimate, whatever the method.
    """
    study = plan.study
    method = (METHODS | BY_COHORT_METHODS if by_cohort else METHODS)[plan.options.method]
    _require_joint(plan, study.estimands)
    run = method(plan, study.estimands, True)
    if not study.is_ratio:
        return run
    with np.errstate(all="ignore"):
        return fuzzy.divide(run, by_cell=by_cohort)


def has_cells(plan: EstimationPlan) -> bool:
    """Return whether `effects` yields cohort estimates even without ``by_cohort=True``."""
    return not plan.options.traits.pools_cohorts and not plan.study.is_ratio


def _require_joint(plan: EstimationPlan, estimands: Sequence[Estimand]) -> None:
    """Raise `DataError` if the design conditions on variables but the method is not joint."""
    if plan.options.traits.pools_cohorts:
        return
    study = plan.study
    names = study.dataset.names
    if names.conditional_on is not None:
        case = requirements.CONDITIONS
    elif study.ballot_controls:
        case = requirements.OTHER_PASSES
    elif study.design.fuzzy and any(estimand.has_comparison_group for estimand in estimands):
        case = requirements.FUZZY
    else:
        return
    specification = Specification(traits.DYNAMIC, study.design, other_passes=names.passed_other)
    raise requirements.refusal_of(requirements.CELLWISE.label, case, specification)

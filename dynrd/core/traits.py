"""What each estimand, method and kind of result is like.

Other code asks for a trait, such as ``design.traits.assumes_common_trends``, and never compares a
name. A new estimand or method therefore only has to declare its traits here.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple


@dataclass(frozen=True)
class EstimandTraits:
    """The traits of one value of ``estimand=``, or of a first stage.

    Attributes
    ----------
    is_direct
        It leaves out the effects of later treatments, by means of a comparison group.
    assumes_common_trends
        The comparison group's growth stands for that of the units that are treated again. The
        estimate is then the sum of a jump in the level and a jump in growth.
    uses_repeat_votes
        Failed repeat votes give the counterfactual for passed ones. The estimate then multiplies
        and divides several means, so it is not linear in the outcome.
    is_first_stage
        Its outcome is the unit's later votes, and not the user's outcome.
    """

    is_direct: bool = False
    assumes_common_trends: bool = False
    uses_repeat_votes: bool = False
    is_first_stage: bool = False


ESTIMANDS = {
    "adte": EstimandTraits(is_direct=True, assumes_common_trends=True),
    "itt": EstimandTraits(),
    "hsu-shen": EstimandTraits(is_direct=True, uses_repeat_votes=True),
    "passed": EstimandTraits(is_first_stage=True),
    "held": EstimandTraits(is_first_stage=True),
    "any_passed": EstimandTraits(is_first_stage=True),
}


@dataclass(frozen=True)
class MethodTraits:
    """The traits of one value of ``method=``.

    Attributes
    ----------
    pools_cohorts
        All cohorts enter one regression, with one bandwidth and one polynomial.
    defaults
        The defaults of the options of ``fit`` that depend on the method.
    """

    pools_cohorts: bool
    defaults: Mapping[str, Any]


METHODS = {
    "cellwise": MethodTraits(
        pools_cohorts=False,
        defaults={"cov_type": "nn", "min_obs": 5, "min_clean_share": 0.1, "use_t": False},
    ),
    "joint": MethodTraits(
        pools_cohorts=True,
        defaults={"cov_type": "HC2", "min_obs": 3, "min_clean_share": 0.0, "use_t": True},
    ),
}


class Reach(NamedTuple):
    """The option, a number of periods, that only one of the regression estimators takes."""

    name: str
    default: int
    minimum: int


@dataclass(frozen=True)
class ModelTraits:
    """The traits of one model, or of another kind of result.

    Attributes
    ----------
    kind
        The name by which saved files identify it.
    is_regression
        It fits a global polynomial with fixed effects, and has no bandwidth.
    has_cohorts
        Its estimates are averages of cohort estimates.
    omits_reference
        Event time -1 is the omitted reference period.
    drops_later_winners
        It leaves out the failed votes whose units pass a later one.
    is_bias_aware
        Its intervals allow for the worst-case bias, which p-values would ignore.
    is_policy_effect
        It has an estimate for each discount, and none by event time.
    is_combination
        It is computed from the estimates of other fits, and has no sample of its own.
    reach
        The option through which the model takes `RegressionDesign.reach` from the user, if it does.
    """

    kind: str
    is_regression: bool = False
    has_cohorts: bool = False
    omits_reference: bool = False
    drops_later_winners: bool = False
    is_bias_aware: bool = False
    is_policy_effect: bool = False
    is_combination: bool = False
    reach: Reach | None = None


DYNAMIC = ModelTraits("DynamicRD", has_cohorts=True)
ONE_STEP = ModelTraits("OneStepRD", is_regression=True, omits_reference=True)
RECURSIVE = ModelTraits("RecursiveRD", is_regression=True, reach=Reach("before", 3, 1))
STACKED = ModelTraits(
    "StackedRD",
    is_regression=True,
    has_cohorts=True,
    omits_reference=True,
    drops_later_winners=True,
    reach=Reach("clean", 10, 0),
)
BIAS_AWARE = ModelTraits("DynamicRD, bias-aware", is_bias_aware=True)
POLICY = ModelTraits("DynamicRD, policy effect", is_policy_effect=True)
COMBINATION = ModelTraits("Combination", is_combination=True)

MODELS = {
    each.kind: each
    for each in (DYNAMIC, ONE_STEP, RECURSIVE, STACKED, BIAS_AWARE, POLICY, COMBINATION)
}

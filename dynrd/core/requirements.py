"""What works with what: the one table of the cases that each analysis or option refuses.

The refusals, the report's skipped checks and the table in the manual all come from `REFUSALS`. It
holds what the specification alone decides. An analysis itself says when the data are too few.
"""

from collections.abc import Callable
from typing import NamedTuple

from dynrd.core.exceptions import DataError, FormulaError
from dynrd.core.options import Design, Specification
from dynrd.core.records import Fit
from dynrd.core.traits import MODELS


class Case(NamedTuple):
    """A kind of specification, with its `label` in the manual and the class of its refusal."""

    label: str
    applies: Callable[[Specification], bool]
    error: type[ValueError] = DataError


def _is_fuzzy(specification: Specification) -> bool:
    return isinstance(specification.design, Design) and specification.design.fuzzy


def _drops_mismatches(specification: Specification) -> bool:
    return isinstance(specification.design, Design) and specification.design.mismatch == "drop"


def _is_cellwise(specification: Specification) -> bool:
    return specification.options is not None and not specification.options.traits.pools_cohorts


def _uses_neighbors(specification: Specification) -> bool:
    return specification.options is not None and specification.options.cov_type == "nn"


def _is_unclustered(specification: Specification) -> bool:
    return specification.options is not None and specification.options.cov_type != "cluster"


REGRESSION = Case("the regression estimators", lambda s: s.model.is_regression)
POOLED_REGRESSION = Case(
    "``OneStepRD``, ``RecursiveRD``", lambda s: s.model.is_regression and not s.model.has_cohorts
)
BIAS_AWARE = Case("bias-aware fits", lambda s: s.model.is_bias_aware)
POLICY = Case("policy effects", lambda s: s.model.is_policy_effect)
COMBINATION = Case("differences and ratios", lambda s: s.model.is_combination)
FIRST_STAGE = Case("first stages", lambda s: s.estimand.is_first_stage)
STATIC = Case('``estimand="itt"``', lambda s: not s.estimand.is_direct)
HSU_SHEN = Case('``estimand="hsu-shen"``', lambda s: s.estimand.uses_repeat_votes)
FUZZY = Case("``fuzzy=True``", _is_fuzzy)
CELLWISE = Case('``method="cellwise"``', _is_cellwise)
NEIGHBORS = Case('``cov_type="nn"``', _uses_neighbors)
UNCLUSTERED = Case("standard errors without clusters", _is_unclustered)
DROPPED_MISMATCHES = Case('``mismatch="drop"``', _drops_mismatches)
COVARIATES = Case("covariates", lambda s: s.has_covariates, FormulaError)
CONDITIONS = Case("``conditional_on``", lambda s: s.has_conditions)
OTHER_PASSES = Case("passes of other kinds", lambda s: s.other_passes is not None)

_UNBIASED = {
    BIAS_AWARE: (
        "{name} would ignore the bias that the intervals of fit_bias_aware allow for. Read the "
        "fit's summary_frame() or average(), or use the results of fit()."
    ),
}
_BY_EVENT_TIME = {
    POLICY: (
        "{name} cannot use a policy effect, which has no event times and keeps no data. Its "
        "summary_frame() has the estimates, tests and counts. For anything else, use fit()."
    ),
}
_ANY_RESULT = _UNBIASED | _BY_EVENT_TIME
_OWN_SAMPLE = _ANY_RESULT | {
    COMBINATION: (
        "A difference, a ratio or a result of heterogeneity() has no sample of its own, which "
        "{name} needs. Ask a fit that it came from."
    ),
}
_COHORTS = _OWN_SAMPLE | {
    POOLED_REGRESSION: (
        "{model} has no {name}, because it estimates one effect for all cohorts. Fit DynamicRD or "
        "StackedRD for cohort estimates."
    ),
}
_LOCAL_FIT = _OWN_SAMPLE | {
    REGRESSION: (
        "{model} has no {name}, because it fits a global polynomial and not a local one at the "
        "cutoff. Fit DynamicRD for it."
    ),
}
_NOT_FOR_SLOPES = "heterogeneity cannot use this fit: "
_NOT_BOUNDED = (
    "fit_bias_aware does not support {}. The smoothness of the outcome does not bound the bias of "
    'such an estimate. Use fit(method="joint").'
)
_NEEDS_JOINT = (
    '{} needs fit(method="joint"): the comparison group of a single cohort is too small for a '
    "regression on covariates."
)
_NO_COMMON_TRENDS = (
    'trend_bounds is for the direct effect, estimand="adte". This fit does not rest on common '
    "trends, so no violation of them would move it."
)

DEFAULT_ROWS = "``sensitivity`` without ``specifications`` or ``leave_out``"

REFUSALS: dict[str, dict[Case, str]] = {
    "bse": _UNBIASED,
    **dict.fromkeys(["average", "nobs"], _BY_EVENT_TIME),
    **dict.fromkeys(
        ["tvalues", "pvalues", "cov_params", "t_test", "f_test", "wald_test"], _ANY_RESULT
    ),
    **dict.fromkeys(["test_placebo", "minus", "per", "report"], _ANY_RESULT),
    **dict.fromkeys(["compare", "adjusted_pvalues"], _ANY_RESULT),
    **dict.fromkeys(["balance", "describe", "by", "first_stage"], _OWN_SAMPLE),
    **dict.fromkeys(["cells", "test_cohorts", "plot_cohorts"], _COHORTS),
    **dict.fromkeys(["sample", "cohort_averages"], _LOCAL_FIT),
    **dict.fromkeys(["test_density", "plot_density", "plot_rd"], _LOCAL_FIT),
    "sensitivity": _OWN_SAMPLE,
    DEFAULT_ROWS: {
        REGRESSION: (
            "{model} fits a global polynomial, so the built-in rows of sensitivity, such as other "
            "bandwidths, do not apply. Pass only specifications= or leave_out=."
        ),
    },
    "refit": _OWN_SAMPLE
    | {FIRST_STAGE: "A first stage has no formula of its own. Refit the fit that it came from."},
    "calibrate": _OWN_SAMPLE
    | {
        FIRST_STAGE: (
            "A first stage cannot be calibrated: its outcome is the later votes, which a "
            "permutation does not move. Calibrate the fit that it came from."
        ),
    },
    "test_common_trends": _LOCAL_FIT
    | {FIRST_STAGE: "A first stage assumes no common trends. Test the fit that it came from."},
    "trend_bounds": _LOCAL_FIT | dict.fromkeys([FIRST_STAGE, STATIC, HSU_SHEN], _NO_COMMON_TRENDS),
    "heterogeneity": _OWN_SAMPLE
    | {
        REGRESSION: _NOT_FOR_SLOPES
        + "{model} has no local fit at the cutoff to interact with the terms. Use DynamicRD with "
        'fit(method="joint"), or compare subgroups with by().',
        FUZZY: _NOT_FOR_SLOPES
        + "in a fuzzy design the effect is a ratio of two jumps that both vary with the terms, so "
        "it is not linear in them. Compare subgroups with by().",
        HSU_SHEN: _NOT_FOR_SLOPES
        + 'estimand="hsu-shen" multiplies and divides means that each vary with the terms, so its '
        'effect is not linear in them. Use estimand="adte", or compare subgroups with by().',
        CELLWISE: _NOT_FOR_SLOPES
        + "the slopes are shared by all cohorts, which the cellwise method fits one at a time. Fit "
        'the model again with fit(method="joint").',
        NEIGHBORS: _NOT_FOR_SLOPES
        + 'with cov_type="nn", a vote\'s neighbors differ from it in the terms, which would make '
        'the standard errors of the slopes wrong. Fit the model again with cov_type="HC2".',
    },
    "fit_bias_aware": {
        FUZZY: _NOT_BOUNDED.format(
            "fuzzy=True: the estimate divides by the jump in take-up, which has its own bias"
        ),
        HSU_SHEN: _NOT_BOUNDED.format(
            'estimand="hsu-shen": the estimate multiplies and divides several means'
        ),
        CONDITIONS: _NOT_BOUNDED.format(
            "conditional_on=: the estimate adds fitted slopes times the difference between the "
            "comparison group and the other units, and those slopes have their own bias"
        ),
        OTHER_PASSES: _NOT_BOUNDED.format(
            "the passes of another kind ({other!r}): they can jump at the cutoff, so the bias of "
            "their fitted slope enters the estimate"
        ),
    },
    "fit_policy_effect": {
        FIRST_STAGE: (
            "A first stage has no policy effect, because its outcome is the later votes. Use the "
            "model that it came from."
        ),
        CONDITIONS: (
            "fit_policy_effect makes no assumption that conditional_on= could weaken. For "
            "precision, move those terms into the formula, after the treatment."
        ),
        OTHER_PASSES: (
            "fit_policy_effect cannot hold the passes of another kind ({other!r}) fixed: a new "
            "threshold would change them too, and their effects would be credited to this kind. "
            "Study the whole ballot, without selecting a kind of question."
        ),
        CELLWISE: (
            "fit_policy_effect pools all votes in one regression, so it has no cohorts to fit one "
            "at a time. Leave out method=."
        ),
        UNCLUSTERED: (
            "fit_policy_effect needs clustered standard errors, because the sums of a unit's votes "
            "share its later outcomes. Leave out cov_type=."
        ),
    },
    CELLWISE.label: {
        CONDITIONS: _NEEDS_JOINT.format("conditional_on="),
        OTHER_PASSES: _NEEDS_JOINT.format("Holding the rest of the ballot fixed ({other!r})"),
        FUZZY: _NEEDS_JOINT.format(
            "With fuzzy=True, conditioning the comparison group on its actual treatment"
        ),
    },
    HSU_SHEN.label: {
        COVARIATES: (
            'estimand="hsu-shen" takes no covariates in the formula, where they would only add '
            "precision. Move them to conditional_on=, which is what Hsu and Shen's assumption "
            'needs, and fit with method="joint".'
        ),
        FUZZY: (
            'estimand="hsu-shen" takes the results of repeat votes as chance, which their take-up '
            'in a fuzzy design is not. Use estimand="adte".'
        ),
        OTHER_PASSES: (
            'estimand="hsu-shen" has no failed votes to stand in for the other kinds that '
            '{other!r} marks. Use estimand="adte".'
        ),
    },
    STATIC.label: {
        CONDITIONS._replace(error=FormulaError): (
            'estimand="itt" makes no assumption that conditional_on= could weaken. For precision, '
            "move those terms into the formula, after the treatment."
        ),
    },
    FUZZY.label: {
        DROPPED_MISMATCHES: (
            "fuzzy=True keeps the votes whose treatment differs from their side, which "
            'mismatch="drop" would leave out. Pass one of the two.'
        ),
    },
}
"""For each analysis or option, the cases that it refuses, each with the reason."""


class NotAvailable(DataError, AttributeError):
    """The error for an analysis that a class of results lacks. ``hasattr`` is false for it."""


def specification_of(fit: Fit) -> Specification:
    """Return the specification of `fit`, as far as a saved file keeps it."""
    return Specification(MODELS[fit.kind], fit.design, options=fit.record.options)


def refusal(name: str, specification: Specification) -> ValueError | None:
    """Return the error by which the analysis `name` refuses `specification`, if it does."""
    for case in REFUSALS.get(name, {}):
        if case.applies(specification):
            return refusal_of(name, case, specification)
    return None


def refusal_of(name: str, case: Case, specification: Specification) -> ValueError:
    """Return the error by which the analysis `name` refuses `specification`, which is a `case`."""
    names = {"name": name, "model": specification.model.kind, "other": specification.other_passes}
    return case.error(REFUSALS[name][case].format(**names))


def require(name: str, specification: Specification) -> None:
    """Raise an error with the reason if the analysis `name` cannot use `specification`."""
    error = refusal(name, specification)
    if error is not None:
        raise error


def require_compatible(specification: Specification) -> None:
    """Raise an error with the reason if a dynamic RD's options cannot be used together."""
    for case in (HSU_SHEN, STATIC, FUZZY):
        if case.applies(specification):
            require(case.label, specification)


def missing_member(results: object, name: str, fit: Fit | None) -> object:
    """Serve ``__getattr__`` for `results` of `fit`, with the reason for a missing analysis."""
    error = None if fit is None else refusal(name, specification_of(fit))
    if error is not None:
        raise NotAvailable(str(error))
    return object.__getattribute__(results, name)  # This raises Python's usual error.

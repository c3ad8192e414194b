"""Put a bias-aware fit into words: what it refuses and what it assumes."""

from collections.abc import Sequence
from dataclasses import replace

from dynrd.core.exceptions import DataError
from dynrd.core.records import SummaryText
from dynrd.diagnostics.fits.bias_aware import check_bandwidths
from dynrd.estimation.dynamic.methods.bias_aware import BiasBound, Smoothness
from dynrd.estimation.dynamic.methods.run import EstimationRun
from dynrd.estimation.dynamic.study import PASSED_OTHER, Study
from dynrd.fitting import dynamic_notes


def refuse_idle(study: Study, smoothness: Smoothness | None) -> None:
    """Refuse a smoothness of growth where no estimate has a regression of growth."""
    if len(set(smoothness or ())) > 1 and not any(
        each.has_comparison_group for each in study.estimands
    ):
        raise DataError(
            "smoothness= has a number for growth, but these are ordinary RDs of the outcome at "
            "each horizon. Give one number, for the level."
        )


def refuse_unbounded(study: Study) -> None:
    """Refuse a design whose bias the smoothness of the level and of growth does not bound."""
    names = study.dataset.names
    if study.design.fuzzy:
        cause = "fuzzy=True: the estimate divides by the jump in take-up, which has its own bias"
    elif study.design.estimand == "hsu-shen":
        cause = 'estimand="hsu-shen": the estimate multiplies and divides several means'
    elif names.conditional_on is not None:
        cause = (
            "conditional_on=: the estimate adds fitted slopes times the gap between clean votes "
            "and the others, and those slopes have their own bias"
        )
    elif PASSED_OTHER in study.indicators:
        cause = (
            f"the passes of another kind ({names.passed_other!r}): they can jump at the cutoff, so "
            "the bias of their fitted slope enters the estimate"
        )
    else:
        return
    raise DataError(
        f"fit_bias_aware cannot serve {cause}. The smoothness of the outcome does not bound the "
        'bias of such an estimate. Use fit(method="joint").'
    )


def summary_text(
    run: EstimationRun, bounds: Sequence[BiasBound], smoothness: Smoothness | None
) -> SummaryText:
    """Reword the report that any run has."""
    usual = dynamic_notes.summary_text(run, run.plan.clusters, None)
    facts = {label: text for label, text in usual.facts if label != "b"}
    facts["Local fit"] = f"p=1, {run.options.kernel}"
    facts["Smoothness"] = "rule of thumb" if smoothness is None else "given"
    # These intervals hold for a discrete running variable too.
    diagnostics = [each for each in usual.diagnostics if each.code != "mass-points"]
    return replace(
        usual,
        title=f"{usual.title}, with bias-aware intervals",
        facts=tuple(facts.items()),
        notes=(*_assumed(run, smoothness), *usual.notes),
        diagnostics=(*diagnostics, *check_bandwidths(run, bounds)),
    )


def _assumed(run: EstimationRun, smoothness: Smoothness | None) -> list[str]:
    study = run.study
    parts = {"the covariates": len(study.covariates), "the time effects": study.design.time_effects}
    removed = " and ".join(name for name, used in parts.items() if used)
    found = [
        "The estimates are not bias-corrected. Each interval allows for the worst bias.",
        "The smoothness is an assumption, which the data cannot confirm. The intervals hold if, on "
        f"each side, no second derivative in {study.dataset.names.running!r} is larger.",
        "The rule of thumb reads it off a quartic, and misses any sharper bend near the cutoff. "
        "Give smoothness=, and see by_smoothness()." * (smoothness is None),
        f"The smoothness is that of the outcome less the fitted part of {removed}, taken as known."
        * bool(removed),
        "The cohorts' curves are assumed to differ only by their intercepts."
        * (len(study.cohorts.labels) > 1),
    ]
    return list(filter(None, found))

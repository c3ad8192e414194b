"""Write the summary text of a bias-aware fit, and refuse the designs that it cannot handle."""

from collections.abc import Sequence
from dataclasses import replace

from dynrd.core.exceptions import DataError
from dynrd.core.records import SummaryText
from dynrd.diagnostics.fits.bias_aware import check_bandwidths
from dynrd.estimation.dynamic.methods.bias_aware import BiasBound, Smoothness
from dynrd.estimation.dynamic.methods.run import EstimationRun
from dynrd.estimation.dynamic.study import Study
from dynrd.fitting import dynamic_notes


def refuse_unused_smoothness(study: Study, smoothness: Smoothness | None) -> None:
    """Raise `DataError` if growth has its own smoothness bound but no estimate involves growth."""
    if len(set(smoothness or ())) > 1 and not any(
        each.has_comparison_group for each in study.estimands
    ):
        raise DataError(
            "smoothness= has a number for growth, but these are static RDs of the outcome at "
            "each event time. Give one number, for the level."
        )


def refuse_unbounded(study: Study) -> None:
    """Raise `DataError` for a design whose bias the smoothness bounds do not limit."""
    names = study.dataset.names
    if study.design.fuzzy:
        cause = "fuzzy=True: the estimate divides by the jump in take-up, which has its own bias"
    elif study.design.estimand == "hsu-shen":
        cause = 'estimand="hsu-shen": the estimate multiplies and divides several means'
    elif names.conditional_on is not None:
        cause = (
            "conditional_on=: the estimate adds fitted slopes times the difference between the "
            "comparison group and the other units, and those slopes have their own bias"
        )
    elif study.ballot_controls:
        cause = (
            f"the passes of another kind ({names.passed_other!r}): they can jump at the cutoff, so "
            "the bias of their fitted slope enters the estimate"
        )
    else:
        return
    raise DataError(
        f"fit_bias_aware does not support {cause}. The smoothness of the outcome does not bound "
        'the bias of such an estimate. Use fit(method="joint").'
    )


def summary_text(
    run: EstimationRun, bounds: Sequence[BiasBound], smoothness: Smoothness | None
) -> SummaryText:
    """Return the usual summary text of a dynamic RD, adapted to bias-aware intervals."""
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
        notes=(*_assumption_notes(run, smoothness), *usual.notes),
        diagnostics=(*diagnostics, *check_bandwidths(run, bounds)),
    )


def _assumption_notes(run: EstimationRun, smoothness: Smoothness | None) -> list[str]:
    """Return the notes that say what the bias-aware intervals assume."""
    study = run.study
    parts = {"the covariates": len(study.covariates), "the time effects": study.design.time_effects}
    removed = " and ".join(name for name, used in parts.items() if used)
    notes = [
        "The estimates are not bias-corrected. Each interval allows for the worst-case bias.",
        "The smoothness is an assumption, which the data cannot confirm. The intervals are valid "
        "if it bounds the second derivative of the mean outcome with respect to "
        f"{study.dataset.names.running!r} on each side of the cutoff.",
    ]
    if smoothness is None:
        notes.append(
            "The rule of thumb takes the smoothness from a global quartic fit, which misses any "
            "sharper curvature near the cutoff. A bound from knowledge of the setting is safer."
        )
    if removed:
        notes.append(
            f"The smoothness applies to the outcome minus the fitted part of {removed}, which is "
            "treated as known."
        )
    if len(study.cohorts.labels) > 1:
        notes.append("The cohorts' mean outcomes are assumed to differ only by their intercepts.")
    return notes

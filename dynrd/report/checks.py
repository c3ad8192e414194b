"""The list of the report's checks, and the code that runs them.

A diagnostic becomes a concern by its code and severity alone, and never by its words.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

from dynrd.core.diagnostic import Diagnostic, collect, topic_of, without_notes
from dynrd.core.exceptions import DataError
from dynrd.core.requirements import DEFAULT_ROWS, require
from dynrd.core.wording import count
from dynrd.diagnostics.raising import internal_calls
from dynrd.report import design, estimates, robustness
from dynrd.report.findings import Concern, Finding, Subject

OWN = "warnings"
"""The name of the report's check that holds the fit's own warnings."""


class Check(NamedTuple):
    """One check. It is skipped if the table of requirements refuses an analysis in `needs`."""

    title: str
    run: Callable[[Subject], Finding]
    needs: tuple[str, ...] = ()


CHECKS = {
    "sample": Check("Sample", design.sample, ("describe",)),
    "density": Check("Density", design.density, ("describe",)),
    "balance": Check("Balance", design.balance, ("balance",)),
    "first_stage": Check("First stage", design.first_stage, ("first_stage",)),
    "effect": Check("Effect and static RD", estimates.effect),
    "placebo": Check("Placebos", estimates.placebo, ("test_placebo",)),
    "cohorts": Check("Cohorts", estimates.cohorts, ("test_cohorts",)),
    # The test runs for any estimand, but only matters where a violation could move the estimate.
    "trends": Check("Common trends", robustness.trends, ("test_common_trends", "trend_bounds")),
    "bounds": Check("Bounds", robustness.bounds, ("trend_bounds",)),
    "sensitivity": Check("Sensitivity", robustness.sensitivity, ("sensitivity", DEFAULT_ROWS)),
}

TITLES = {OWN: "The fit's warnings"} | {name: check.title for name, check in CHECKS.items()}


def run_all(subject: Subject) -> dict[str, Finding]:
    """Run every check, and return the findings under the names in `TITLES`."""
    found = {name: _run(check, subject) for name, check in CHECKS.items()}
    return with_warnings(found, subject.fit.diagnostics)


def _run(check: Check, subject: Subject) -> Finding:
    """Run one check. If the fit or its data do not allow it, the finding gives the reason.

    The finding keeps only the warnings that the fit itself did not give.
    """
    try:
        for analysis in check.needs:
            require(analysis, subject.specification)
        with internal_calls():
            finding = check.run(subject)
    except DataError as reason:
        return Finding.not_run(reason)
    own = subject.fit.diagnostics
    new = (each for each in without_notes(finding.diagnostics) if each not in own)
    return replace(finding, diagnostics=collect(*new))


class _ConcernKind(NamedTuple):
    """The `check` under which a diagnostic is a concern, with that concern's title and meaning."""

    check: str
    title: str
    meaning: str


_SMALL_ERRORS = _ConcernKind(
    OWN,
    "The standard errors may be too small",
    "The intervals may be too narrow, and every test here may reject too often.",
)
_OTHER = _ConcernKind(
    OWN,
    "The fit gave a serious warning",
    "Until its cause is resolved, the estimates or their intervals may be wrong.",
)
_MISREAD = _ConcernKind(
    OWN,
    "The data may not have been read as intended",
    "If so, the estimates describe other votes, periods or values than the ones that were meant.",
)
_COMPARISON = _ConcernKind(
    OWN,
    "Some units that pass again lack a good comparison group",
    "Their growth without the later pass is inferred from few or dissimilar units, so the later "
    "effects may be biased, and their intervals too narrow.",
)
_CUTOFF = _ConcernKind(
    OWN,
    "Some votes may be on the wrong side of the cutoff",
    "The design needs the cutoff to decide the treatment. Where it does not, the estimates may be "
    "biased.",
)
_OTHER_VOTES = _ConcernKind(
    OWN,
    "Other votes in the same period may distort the estimates",
    "Part of the estimate may be the effect of another vote, or come from which votes are studied.",
)
_RECORD = _ConcernKind(
    OWN,
    "The record of votes may be incomplete",
    "A unit whose pass is missed counts as untreated, which biases the estimates.",
)
_WINDOW = _ConcernKind(
    OWN,
    "The window may leave out part of the effect",
    "The regression takes effects outside its window to be zero. If they are not, every estimate "
    "is biased.",
)
_FEW_VALUES = _ConcernKind(
    OWN,
    "Few distinct votes lie near the cutoff",
    "The estimate depends on the shape that is fitted between them, so its interval may be too "
    "narrow.",
)
_WEAK_DENOMINATOR = _ConcernKind(
    OWN,
    "The ratio's denominator is weak",
    "The estimate divides by an effect that may be near zero, so its usual interval is unsafe.",
)
_OF_THE_FIT = {
    "post-treatment": _ConcernKind(
        OWN,
        "A term of the model may be post-treatment",
        "Adjusting for what the vote changes, or choosing votes by it, biases the effect.",
    ),
    "shared-ballots-differ": _ConcernKind(
        OWN,
        "Units with shared ballots differ from the rest",
        "The other kind's effect is misjudged, and with it the effect of this one.",
    ),
    "weak-first-stage": _ConcernKind(
        "first_stage",
        "The cutoff hardly changes take-up",
        "The estimate divides by a jump that may be near zero, so its usual interval is unsafe.",
    ),
    "missing-values": _ConcernKind(
        "sample",
        "Many votes are lost to missing values",
        "The estimates describe only the votes that remain, which the vote may have selected.",
    ),
    "few-clusters": _SMALL_ERRORS,
    "few-votes-per-coefficient": _SMALL_ERRORS,
    "small-cohorts": _SMALL_ERRORS,
    "unclustered-copies": _SMALL_ERRORS,
    "exact-fit": _SMALL_ERRORS,
    "weak-denominator": _WEAK_DENOMINATOR,
    "rare-repeat-passes": _WEAK_DENOMINATOR,
    "few-comparison-units": _COMPARISON,
    "extrapolation": _COMPARISON,
    "slopes-differ": _COMPARISON,
    "cutoff-mismatch": _CUTOFF,
    "fuzzy-ties": _CUTOFF,
    "crowded-ballots": _OTHER_VOTES,
    "hidden-questions": _OTHER_VOTES,
    "inseparable-questions": _OTHER_VOTES,
    "later-passes-included": _OTHER_VOTES,
    "take-up-counted-twice": _OTHER_VOTES,
    "votes-end-early": _RECORD,
    "gap-in-votes": _RECORD,
    "ambiguous-coverage": _RECORD,
    "unrecorded-history": _RECORD,
    "altered-panel": _RECORD,
    "window-omits-vote": _WINDOW,
    "window-too-short": _WINDOW,
    "mass-points": _FEW_VALUES,
    "narrow-bandwidth": _FEW_VALUES,
    "unit-is-row-number": _MISREAD,
    "respelled-units": _MISREAD,
    "reversed-index": _MISREAD,
    "irregular-periods": _MISREAD,
    "sparse-periods": _MISREAD,
    "placeholder-value": _MISREAD,
    "carried-forward": _MISREAD,
    "treated-without-vote": _MISREAD,
    "thousands-separator": _MISREAD,
    "outcome-only-at-votes": _MISREAD,
    "undefined-term": _MISREAD,
    "blank-text": _MISREAD,
    "shift-across-units": _MISREAD,
    "unusable-contrast": _MISREAD,
    "numbers-as-categories": _MISREAD,
    "category-as-missing": _MISREAD,
    "formula-division": _MISREAD,
}
# An analysis's warning qualifies only that analysis, unless it is one of these about the votes.
_OF_ANALYSES = {
    "cutoff-mismatch": _ConcernKind(
        "sample",
        "Many votes contradict the cutoff",
        "The checks at the cutoff leave them out, so they do not describe the votes of the fit.",
    ),
    "differential-attrition": _ConcernKind(
        "sample",
        "Attrition differs across the cutoff",
        "Part of the estimate may come from which units remain. A subset= would not undo that.",
    ),
    "ties-at-cutoff": _ConcernKind(
        "density",
        "Many votes are exactly at the cutoff",
        "The closest votes weigh the most, so if they were manipulated, the estimate is biased.",
    ),
}


def with_warnings(
    findings: Mapping[str, Finding], diagnostics: Sequence[Diagnostic]
) -> dict[str, Finding]:
    """Add a finding for the fit's `diagnostics`, and make each serious one a concern."""
    warned = without_notes(diagnostics)
    concerns = [
        (each, _OF_THE_FIT.get(topic_of(each), _OTHER))
        for each in warned
        if each.severity == "serious"
    ]
    overview = _overview(len(warned), [_place(heading, findings) for _, heading in concerns])
    found = {OWN: Finding(overview, diagnostics=warned), **findings}
    of_analyses = [each for finding in findings.values() for each in finding.diagnostics]
    for code, heading in _OF_ANALYSES.items():
        concerns += [(each, heading) for each in of_analyses if each.code == code][:1]
    for diagnostic, heading in concerns:
        check = _place(heading, findings)
        result = found[check].result
        if check == OWN and diagnostic not in warned:
            result += " An analysis of the fit gave a serious warning."
        remedy = diagnostic.remedy or "Follow the warning's advice, fit again, and compare."
        concern = Concern(heading.title, diagnostic.message, heading.meaning, remedy)
        found[check] = replace(
            found[check],
            result=f"{result} {diagnostic.message}",
            concerns=[*found[check].concerns, concern],
        )
    return found


def _place(heading: _ConcernKind, findings: Mapping[str, Finding]) -> str:
    """Return the name of the check that shows a concern, or `OWN` if that check did not run."""
    return heading.check if heading.check != OWN and findings[heading.check].ran else OWN


def _overview(n_warnings: int, serious: Sequence[str]) -> str:
    """Count the fit's warnings. `serious` names the check that shows each serious one."""
    if not n_warnings:
        return "The fit gave no warning."
    if not serious:
        return f"The fit gave {count(n_warnings, 'warning')} about its sample or precision."
    text = f"The fit gave {count(n_warnings, 'warning')} ({len(serious)} serious)."
    if elsewhere := [check.replace("_", " ") for check in serious if check != OWN]:
        text += f" See also the check of the {' and the '.join(dict.fromkeys(elsewhere))}."
    return text

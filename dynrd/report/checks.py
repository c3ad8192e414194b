"""The list of the report's checks, and the code that runs them."""

from collections.abc import Callable
from dataclasses import replace

from dynrd.core.diagnostic import collect, without_notes
from dynrd.core.exceptions import DataError
from dynrd.diagnostics.raising import internal_calls
from dynrd.report import design, estimates, robustness, triage
from dynrd.report.findings import Finding, Subject

CHECKS: dict[str, tuple[str, Callable[[Subject], Finding]]] = {
    "sample": ("Sample", design.sample),
    "density": ("Density", design.density),
    "balance": ("Balance", design.balance),
    "first_stage": ("First stage", design.first_stage),
    "effect": ("Effect and static RD", estimates.effect),
    "placebo": ("Placebos", estimates.placebo),
    "cohorts": ("Cohorts", estimates.cohorts),
    "trends": ("Common trends", robustness.trends),
    "bounds": ("Bounds", robustness.bounds),
    "sensitivity": ("Sensitivity", robustness.sensitivity),
}

TITLES = {triage.OWN: "The fit's warnings"} | {name: title for name, (title, _) in CHECKS.items()}


def run_all(subject: Subject) -> dict[str, Finding]:
    """Run every check, and return the findings under the names in `TITLES`."""
    found = {name: _run(check, subject) for name, (_, check) in CHECKS.items()}
    return triage.with_warnings(found, subject.specification.diagnostics)


def _run(check: Callable[[Subject], Finding], subject: Subject) -> Finding:
    """Run one check. If the data do not allow it, the finding gives the reason.

    The finding keeps only the warnings that the fit itself did not give.
    """
    try:
        with internal_calls():
            finding = check(subject)
    except DataError as reason:
        return Finding.not_run(reason)
    own = subject.specification.diagnostics
    new = (each for each in without_notes(finding.diagnostics) if each not in own)
    return replace(finding, diagnostics=collect(*new))

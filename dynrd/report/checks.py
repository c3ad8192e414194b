"""The list of the report's checks, and the code that runs them."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

from dynrd.core.diagnostic import collect, without_notes
from dynrd.core.exceptions import DataError
from dynrd.core.requirements import require
from dynrd.diagnostics.raising import internal_calls
from dynrd.report import design, estimates, robustness, triage
from dynrd.report.findings import Finding, Subject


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
    "sensitivity": Check("Sensitivity", robustness.sensitivity, ("sensitivity",)),
}

TITLES = {triage.OWN: "The fit's warnings"} | {name: check.title for name, check in CHECKS.items()}


def run_all(subject: Subject) -> dict[str, Finding]:
    """Run every check, and return the findings under the names in `TITLES`."""
    found = {name: _run(check, subject) for name, check in CHECKS.items()}
    return triage.with_warnings(found, subject.fit.diagnostics)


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

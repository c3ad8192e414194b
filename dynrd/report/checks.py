"""The list of checks, and running them so that each one's warnings and refusal are kept."""

import warnings
from collections.abc import Callable
from dataclasses import replace

from dynrd.core.exceptions import DataError, EstimationWarning
from dynrd.report import design, estimates, robustness, triage
from dynrd.report.findings import Finding, Subject

CHECKS: dict[str, tuple[str, Callable[[Subject], Finding]]] = {
    "sample": ("Sample", design.sample),
    "density": ("Density", design.density),
    "balance": ("Balance", design.balance),
    "first_stage": ("First stage", design.first_stage),
    "effect": ("Effect and ordinary RD", estimates.effect),
    "placebo": ("Placebos", estimates.placebo),
    "cohorts": ("Cohorts", estimates.cohorts),
    "trends": ("Common trends", robustness.trends),
    "bounds": ("Bounds", robustness.bounds),
    "sensitivity": ("Sensitivity", robustness.sensitivity),
}

TITLES = {triage.OWN: "The fit's warnings"} | {name: title for name, (title, _) in CHECKS.items()}


def run_all(subject: Subject) -> dict[str, Finding]:
    """Give a finding for each of `TITLES`."""
    found = {name: _run(check, subject) for name, (_, check) in CHECKS.items()}
    return triage.with_warnings(found, subject.specification.cautions)


def _run(check: Callable[[Subject], Finding], subject: Subject) -> Finding:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", EstimationWarning)
        try:
            finding = check(subject)
        except DataError as reason:
            finding = Finding.not_run(reason)
    said = []
    for warning in caught:
        if issubclass(warning.category, EstimationWarning):
            said += str(warning.message).splitlines()
        else:
            warnings.warn_explicit(
                warning.message, warning.category, warning.filename, warning.lineno
            )
    return replace(finding, warnings=tuple(dict.fromkeys(said)))

"""Warnings about results that an earlier release saved with less, or with a fault."""

from collections.abc import Iterable

from dynrd.core.diagnostic import Diagnostic, topic_of
from dynrd.diagnostics.catalog import diagnose

_FIT_AGAIN = "Fit the model again."


def outdated(diagnostics: Iterable[Diagnostic]) -> list[Diagnostic]:
    """Return the warning that a fit used version 0.2's estimator, which analyses repeat."""
    return [each for each in diagnostics if topic_of(each) == "outdated-file"]


def no_influence_functions() -> Diagnostic:
    """Report a placebo test on a file of version 0.1 that was saved without its data."""
    message = (
        "This file has no influence functions, so the p-value comes from the chi-squared "
        "distribution and may be too small."
    )
    return diagnose("outdated-file", message, _FIT_AGAIN)


def mixed_cohort_estimates() -> Diagnostic:
    """Report a test on the cohorts of a stacked fit that version 0.1 saved."""
    message = "Version 0.1 saved these cohort estimates, which mix the cohorts' effects."
    return diagnose("outdated-file", message, _FIT_AGAIN)

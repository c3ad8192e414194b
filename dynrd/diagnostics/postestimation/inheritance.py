"""Which of a fit's diagnostics bear on its analyses, and what an earlier release's file lacks."""

from collections.abc import Iterable

from dynrd.core.diagnostic import Diagnostic, is_about_data, topic_of
from dynrd.diagnostics.catalog import diagnose
from dynrd.diagnostics.fits.denominators import WEAK_RATIO_CODES


def inherited_by_tests(diagnostics: Iterable[Diagnostic]) -> tuple[Diagnostic, ...]:
    """Keep the problems with the data or the estimator as a whole, and not with some cohorts."""
    general = *WEAK_RATIO_CODES, "outdated-file"
    return tuple(each for each in diagnostics if is_about_data(each) or topic_of(each) in general)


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

"""Which of a fit's diagnostics also bear on the tests that start from it."""

from collections.abc import Iterable

from dynrd.core.diagnostic import Diagnostic, is_about_data, topic_of
from dynrd.diagnostics.fits.denominators import WEAK_RATIO_CODES


def inherited_by_tests(diagnostics: Iterable[Diagnostic]) -> tuple[Diagnostic, ...]:
    """Keep the problems with the data or the estimator as a whole, and not with some cohorts."""
    general = *WEAK_RATIO_CODES, "outdated-file"
    return tuple(each for each in diagnostics if is_about_data(each) or topic_of(each) in general)

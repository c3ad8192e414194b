"""Why a cohort has no estimate at an event time."""

from collections import Counter
from collections.abc import Iterable
from enum import Enum


class SkipReason(str, Enum):
    """A reason for skipping a cohort of a dynamic RD.

    The values are the released texts of ``cells.skipped``, which scripts may compare with, so they
    keep their wording. A reason equals its text, so ``text == SkipReason.EXPLAINED`` also works for
    a table or a saved file. Diagnostics use the plainer clauses of `explain`.
    """

    FEW_ON_A_SIDE = "too few votes on one side of the cutoff (min_obs)"
    FEW_INSIDE = "too few votes inside the bandwidth (min_obs)"
    FEW_UNTREATED = "too few votes inside the bandwidth stay untreated afterwards (min_obs)"
    SMALL_UNTREATED_SHARE = "too few votes stay untreated afterwards (min_clean_share)"
    FEW_TREATED_AGAIN = "too few votes inside the bandwidth are treated afterwards (min_obs)"
    SMALL_TREATED_SHARE = "too few votes are treated afterwards (min_clean_share)"
    FEW_FAILURES = "too few repeat votes inside the bandwidth fail (min_obs)"
    SMALL_FAILURE_SHARE = "too few repeat votes fail (min_clean_share)"
    NO_PASSES = "too few narrow losers pass a vote in the next period to learn its effects"
    NO_VARIANCE = "too few votes to estimate a variance"
    FEW_VALUES = "too few distinct values of the running variable"
    NO_QUARTIC = (
        "the rule of thumb fits a quartic, which needs more votes or five distinct values of the "
        "running variable on each side; give smoothness="
    )
    HIDDEN_JUMP = "no period has votes on both sides, so time effects hide the jump"
    EXPLAINED = "the covariates explain the outcome exactly"
    NO_TAKE_UP = "the treatment does not jump at the cutoff"
    OVERFLOW = "the numbers overflow; rescale the outcome"
    NOT_IN_FIT = "the fit has no estimate here"

    # These are completed by `about`.
    FOR_TAKE_UP = "for take-up, {}"
    CONSTANT_TERM = (
        "on one side of the cutoff, {} hardly varies inside the bandwidth, apart from the cohorts, "
        "the running variable and the other terms"
    )
    RARE_TERM = (
        "on one side of the cutoff, too few votes inside the bandwidth differ in {} to estimate a "
        "standard error"
    )

    def __str__(self) -> str:
        return str(self.value)

    def about(self, subject: str) -> str:
        """Return the text of a reason that names a `subject`, such as a term."""
        return str(self).format(subject)


_CLAUSES: dict[str, str] = {
    SkipReason.FEW_ON_A_SIDE: "one side of the cutoff has too few votes",
    SkipReason.FEW_INSIDE: "too few votes lie inside the bandwidth",
    SkipReason.FEW_UNTREATED: "nearly all units on one side of the cutoff are treated again",
    SkipReason.SMALL_UNTREATED_SHARE: (
        "nearly all units on one side of the cutoff are treated again"
    ),
    SkipReason.FEW_TREATED_AGAIN: "hardly any units on one side of the cutoff are treated again",
    SkipReason.SMALL_TREATED_SHARE: "hardly any units on one side of the cutoff are treated again",
    SkipReason.FEW_FAILURES: "hardly any repeat votes fail on one side of the cutoff",
    SkipReason.SMALL_FAILURE_SHARE: "hardly any repeat votes fail on one side of the cutoff",
    SkipReason.NO_VARIANCE: "there are too few votes to estimate a variance",
}


def tally(reasons: Iterable[object]) -> str:
    """List the distinct `reasons` with their counts, most common first, or the only reason."""
    counted = Counter(map(str, reasons)).most_common()
    if len(counted) == 1:
        return counted[0][0]
    return "; ".join(f"{reason} in {number:,}" for reason, number in counted)


def explain(reasons: Iterable[object]) -> str:
    """Write the most common of the `reasons` as a clause such as "because there are ..."."""
    counted = Counter(_CLAUSES.get(str(reason), str(reason)) for reason in reasons).most_common()
    return f"{'because' if len(counted) == 1 else 'mostly because'} {counted[0][0]}"

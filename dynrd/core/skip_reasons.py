"""Why a cohort has no estimate at an event time.

The constants are the released texts of ``cells.skipped``, which scripts may compare with, so they
keep their wording. Diagnostics use the plainer clauses of `explain`.
"""

from collections import Counter
from collections.abc import Iterable

FEW_ON_A_SIDE = "too few votes on one side of the cutoff (min_obs)"
FEW_INSIDE = "too few votes inside the bandwidth (min_obs)"
FEW_UNTREATED = "too few votes inside the bandwidth stay untreated afterwards (min_obs)"
SMALL_UNTREATED_SHARE = "too few votes stay untreated afterwards (min_clean_share)"
FEW_TREATED_AGAIN = "too few votes inside the bandwidth are treated afterwards (min_obs)"
SMALL_TREATED_SHARE = "too few votes are treated afterwards (min_clean_share)"
FEW_FAILURES = "too few repeat votes inside the bandwidth fail (min_obs)"
SMALL_FAILURE_SHARE = "too few repeat votes fail (min_clean_share)"
NO_VARIANCE = "too few votes to estimate a variance"

_CLAUSES = {
    FEW_ON_A_SIDE: "one side of the cutoff has too few votes",
    FEW_INSIDE: "too few votes lie inside the bandwidth",
    FEW_UNTREATED: "nearly all units on one side of the cutoff are treated again",
    SMALL_UNTREATED_SHARE: "nearly all units on one side of the cutoff are treated again",
    FEW_TREATED_AGAIN: "hardly any units on one side of the cutoff are treated again",
    SMALL_TREATED_SHARE: "hardly any units on one side of the cutoff are treated again",
    FEW_FAILURES: "hardly any repeat votes fail on one side of the cutoff",
    SMALL_FAILURE_SHARE: "hardly any repeat votes fail on one side of the cutoff",
    NO_VARIANCE: "there are too few votes to estimate a variance",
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

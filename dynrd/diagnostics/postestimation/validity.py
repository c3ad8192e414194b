"""Checks that the tests of a design's validity can be run and trusted."""

import math
from collections.abc import Callable

import numpy as np
import pandas as pd

from dynrd.core.arrays import Bools, Floats
from dynrd.core.diagnostic import Diagnostic
from dynrd.core.panel import SIDES
from dynrd.core.wording import count
from dynrd.diagnostics.catalog import diagnose
from dynrd.diagnostics.fits.advice import fewest_comparison_units
from dynrd.estimation.dynamic.methods.run import EstimationRun

LEVEL = 0.05
"""The conventional level, at which the placebo and density tests are read."""
FEW_TO_COMPARE = 8
"""With fewer comparison units on a side, a cohort's residuals overstate its degrees of freedom."""
FEW_OF_A_KIND = 10
"""With fewer units of either kind on a side, the paper's ratio has no reliable standard error."""


def check_placebo(pvalue: float) -> Diagnostic | None:
    """Tell the reader of a summary if the placebo test rejects."""
    if not pvalue < LEVEL:
        return None
    shown = "p < 0.001" if pvalue < 0.001 else f"p = {pvalue:.3f}"
    return diagnose(
        "placebo-rejects",
        f"The placebo test rejects ({shown}): winners and losers differed before the vote, so "
        "the later differences may not be the vote's effect alone.",
        "Report test_placebo() beside the estimates.",
    )


def check_cohort_test(cells: pd.DataFrame) -> Diagnostic | None:
    """Check that the cohorts are large enough to be tested against each other."""
    compared = np.min([cells[f"n_{side}"] * cells[f"clean_{side}"] for side in SIDES], axis=0)
    if (n_small := int((compared < FEW_TO_COMPARE).sum())) <= len(cells) / 5:
        return None
    return diagnose(
        "small-cohorts",
        f"In {n_small:,} of the {len(cells):,} cohort estimates, one side has under "
        f"{FEW_TO_COMPARE} comparison units inside the bandwidth, so this test rejects too often.",
        "Use fewer cohorts.",
    )


def check_trends_test(run: EstimationRun) -> Diagnostic | None:
    """Check that the paper's method has enough units of both kinds to test common trends."""
    if (
        run.options.traits.pools_cohorts
        or not fewest_comparison_units(run, both_kinds=True) < FEW_OF_A_KIND
    ):
        return None
    return diagnose(
        "small-cohorts",
        f"On one side of the cutoff, some cohort has under {FEW_OF_A_KIND} units that are treated "
        f"again, or under {FEW_OF_A_KIND} that are not. The paper's method then rejects common "
        "trends too often.",
        'Use fit(method="joint").',
    )


def untestable_term(name: str, within_period: bool = False) -> Diagnostic:
    """Report a term of a balance test that does not vary."""
    where = "within a period " if within_period else ""
    return diagnose(
        "untestable-term",
        f"The term {name!r} does not vary {where}among the votes near the cutoff, so the joint "
        "test leaves it out.",
        "Remove it from the terms that you test.",
    )


def exact_jump(name: str) -> Diagnostic:
    """Report a term of a balance test that the side of the cutoff determines."""
    return diagnose(
        "post-treatment",
        f"The term {name!r} jumps at the cutoff without any noise, so the vote itself decides it.",
        "Test only terms that were determined before the vote.",
    )


def no_pretrend(reason: str) -> Diagnostic:
    """Report that the bounds have no violation of common trends to be compared with."""
    return diagnose(
        "no-pretrend",
        f"The difference in trends before the vote cannot be estimated ({reason}), so the bounds "
        "have no benchmark.",
        "Use a lookback= of 2 or more, with outcomes for those periods. If few units are treated "
        "again, use a wider bandwidth= or a longer window=.",
    )


def pooled_pretrend() -> Diagnostic:
    """Report that the trends before the vote could not be estimated by cohort."""
    return diagnose(
        "no-pretrend",
        "No single cohort has enough units that are treated again, and enough that are not, so the "
        "difference in their trends before the vote is estimated from all votes pooled.",
        "Use fewer cohorts.",
    )


def check_ties_at_cutoff(
    margin: Floats, tied: Bools, pvalue: float, retest: Callable[[Floats], float | None]
) -> Diagnostic | None:
    """Check whether a heap of ties decides the density test, or escapes it.

    `retest` gives the p-value for other margins, if it can. It is given as many ties as the
    nearest values have votes, since a discrete running variable should have some.
    """
    values, counts = np.unique(margin[~tied], return_counts=True)
    usual = counts[np.abs(values).argsort()[:4]].mean()
    if (n_tied := int(tied.sum())) <= usual + 2 * math.sqrt(usual):
        return None
    kept = np.sort(margin[tied])[np.linspace(0, n_tied - 1, round(usual)).astype(int)]
    if (without := retest(np.append(margin[~tied], kept))) is None:
        return None
    if (pvalue < LEVEL) != (without < LEVEL):
        consequence = f"They decide the density test, whose p-value is {without:.3f} without them."
    elif pvalue >= LEVEL and n_tied >= max(20, 3 * usual, 0.005 * len(margin)):
        consequence = "The density test overlooks such a heap."
    else:
        return None
    return diagnose(
        "ties-at-cutoff",
        f"There are {count(n_tied, 'vote')} exactly at the cutoff, against about {usual:,.0f} at "
        f"each nearby value. {consequence}",
        "If the ties come from rounding or small electorates, leave them out with subset=. If "
        "not, report them as a sign of sorting.",
    )

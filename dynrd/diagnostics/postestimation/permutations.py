"""Checks that permutations, and Monte Carlo draws, say what they seem to about a fit."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np
import pandas as pd

from dynrd.core.arrays import Floats
from dynrd.core.diagnostic import Diagnostic
from dynrd.core.wording import count, event_times, listed
from dynrd.diagnostics.catalog import diagnose

OFTEN = 0.1
"""A problem in up to this share of the permutations or the outcomes hardly moves the figures."""
UNLIKE = 1.5
"""The permutations' standard errors may differ from the fit's by this factor."""
OFF_CENTER, NARROW = 0.25, 0.8
"""A mean, and a spread, of the permutations' t statistics that would visibly distort a 5% test."""
SIGNIFICANT, ENOUGH = 3, 19
"""They must be off by this many of their own standard errors, in at least this many draws."""

_USE_SCALED = "Report detectable_scaled instead."


def check_failed_draws(n_failed: int, draws: int, noun: str, first: str) -> Diagnostic | None:
    """Report the draws, called `noun`, that could not be fitted, with the `first` error."""
    if not n_failed:
        return None
    return diagnose(
        "failed-draws",
        f"The results leave out {n_failed:,} of {count(draws, noun)} that could not be fitted. "
        f"The first error was: {first}",
        "Use fewer cohorts, or more units.",
    )


def check_missing_tests(n_missing: Mapping[str, int]) -> Diagnostic | None:
    """Report the tests that some of the fitted permutations could not run."""
    if not (tests := [f"{name} in {n:,}" for name, n in n_missing.items() if n]):
        return None
    return diagnose(
        "failed-draws",
        f"Some permutations had no estimate for a test, and do not count there: {listed(tests)}.",
        "Use fewer cohorts, or a shorter window=.",
    )


def summarize_permutations(example: Diagnostic, n_raised: int, draws: int) -> Diagnostic:
    """Report a diagnostic that some permutations raised, although the fit did not."""
    return diagnose(
        "permutation-warnings" if n_raised > OFTEN * draws else "permutation-note",
        f"In {n_raised:,} of {count(draws, 'permutation')}, the fit raised {example.code}. For "
        f"example: {example.message}",
        example.remedy,
    )


def split_clusters(name: str | None) -> Diagnostic:
    """Report clusters that do not hold whole units."""
    return diagnose(
        "split-clusters",
        f"Some units have votes in several clusters of {name!r}, so units were permuted one by "
        "one. The permutations then cannot check the clustered standard errors, and the "
        "detectable effects may be too small.",
        "Use clusters that each hold whole units.",
    )


def check_precision(
    ratios: Floats,
    share_lost: float,
    fixed_terms: Sequence[str],
    gain_of_fixed_terms: Callable[[], float],
) -> Diagnostic | None:
    """Check the permutations' standard errors, given as `ratios` to the fit's.

    Larger ones are usual, because the true effects act as noise once outcomes are permuted. They
    mislead if the permutations lose a large share of the outcomes, `share_lost`, or if the
    `fixed_terms`, which stay with the vote, made the fit itself precise. `gain_of_fixed_terms`
    gives the factor by which its standard errors would grow without them.
    """
    ratios = ratios[np.isfinite(ratios)]
    if not len(ratios):
        return None
    low, ratio, high = np.quantile(ratios, [0.01, 0.5, 0.99])
    if high < 1 and ratio < 1 / UNLIKE:
        cause = "too small. The outcome is noisier near the cutoff than elsewhere."
        remedy = _USE_SCALED
    elif low > 1 and ratio > UNLIKE and fixed_terms and gain_of_fixed_terms() > UNLIKE**0.5:
        cause = (
            f"too large. The terms that stay with the vote ({listed(fixed_terms)}) help to "
            "predict only their own unit's outcome."
        )
        remedy = (
            f"{_USE_SCALED} Write any column that is made from the outcome as a term, like lag(y)."
        )
    elif ratio > UNLIKE and share_lost > OFTEN:
        cause = (
            f"too large. A permutation loses {share_lost:.0%} of the outcomes, because the units "
            "or clusters that exchange them differ in their periods or their size."
        )
        remedy = _USE_SCALED
    else:
        return None
    return diagnose(
        "permutation-precision",
        f"The permutations' standard errors are {ratio:.2g} times the fit's, so the detectable "
        f"effects are {cause}",
        remedy,
    )


def check_period_shocks(estimates: pd.DataFrame, errors: pd.DataFrame) -> Diagnostic | None:
    """Check for estimates that are off center, or too alike, with a column for each event time."""
    typical, noise = np.sqrt((errors**2).mean()), SIGNIFICANT / np.sqrt(estimates.count())
    is_off = estimates.mean().abs() > OFF_CENTER * typical + noise * estimates.std()
    is_narrow = estimates.std() * np.exp(noise) < NARROW * typical
    if not len(taus := estimates.columns[(is_off | is_narrow) & (estimates.count() >= ENOUGH)]):
        return None
    return diagnose(
        "period-shocks",
        f"At {event_times(taus)}, the permutations' estimates are off center, or vary far less "
        "than their standard errors imply. Shocks common to a period cause this, because no "
        "permutation moves them. The rejection rates and detectable effects then mislead.",
        "Fit with time_effects=True.",
        taus,
    )

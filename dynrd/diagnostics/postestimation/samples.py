"""Checks that an analysis and its fit, or two fits, use the same votes, weighted alike."""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from dynrd.core.arrays import Bools, Floats
from dynrd.core.diagnostic import Diagnostic
from dynrd.core.records import Record
from dynrd.core.wording import count, event_times, listed, plain_number
from dynrd.diagnostics.catalog import diagnose
from dynrd.diagnostics.data.jump_test import DECISIVE, jump_statistics
from dynrd.diagnostics.fits.sample import MOST_MISSING

MOST_UNSHARED = 0.05
"""Two fits on one panel often differ in a few votes. A larger share can move a comparison."""
MOST_EXTRA_LOSS = 0.1
"""A refit may drop this much more of the votes than the main fit before its sample matters."""


class SharedVotes(NamedTuple):
    """How many votes each of two fits uses at one event time, and how many both use."""

    first: int
    second: int
    both: int


def check_attrition(
    unused: Bools, in_dropped_cohort: Bools, margin: Floats, sides: Bools
) -> Iterator[Diagnostic]:
    """Check the votes behind an analysis, of which the fit itself could not use the `unused`."""
    if not unused.any():
        return
    if in_dropped_cohort[unused].mean() > 0.5:
        remedy = attrition_remedy = (
            "Most are in dropped cohorts. Use fewer cohorts, or a wider bandwidth=."
        )
    else:
        remedy = "Give the model a subset= of the votes that have outcomes."
        attrition_remedy = "Find out why their outcomes are missing, and fill them in if you can."
    if unused.mean() > MOST_MISSING:
        yield diagnose(
            "different-samples",
            f"The fit could not use {unused.mean():.0%} of the eligible votes behind this "
            "analysis, so the two describe different votes.",
            remedy,
        )
    if abs(jump_statistics(unused[None], margin, sides)[0]) > DECISIVE:
        yield diagnose(
            "differential-attrition",
            f"The fit could not use {count(int(unused.sum()), 'eligible vote')}, and their share "
            "jumps at the cutoff. If the vote decides which units stay in the data, the remaining "
            "winners and losers are not comparable.",
            attrition_remedy,
        )


def check_shared_votes(by_event_time: Mapping[int, SharedVotes]) -> Diagnostic | None:
    """Check for two fits that share some votes but not all. Subgroups and kinds share none."""
    unshared = {
        tau: 1 - votes.both / (votes.first + votes.second - votes.both)
        for tau, votes in by_event_time.items()
        if votes.both
    }
    if not (taus := [tau for tau, share in unshared.items() if share > MOST_UNSHARED]):
        return None
    worst = max(taus, key=unshared.__getitem__)
    votes = by_event_time[worst]
    where = f"At event time {worst}, they" if len(taus) > 1 else "They"
    return diagnose(
        "different-samples",
        f"The fits rest on different votes at {event_times(taus)}. {where} use {votes.first:,} and "
        f"{votes.second:,} votes, with {votes.both:,} in common. That alone can make their "
        "estimates differ.",
        "Give both fits the same subset=, covariates and cohorts. A dynamic RD's .sample counts "
        "the votes that it leaves out.",
        taus,
    )


def check_refit_losses(extra_losses: Mapping[str, float]) -> Diagnostic | None:
    """Check how much larger a share of the votes each specification drops than the main one."""
    if not (worse := [name for name, loss in extra_losses.items() if loss > MOST_EXTRA_LOSS]):
        return None
    return diagnose(
        "different-samples",
        f"With {listed(worse)}, the share of votes in dropped cohorts is over "
        f"{100 * MOST_EXTRA_LOSS:.0f} percentage points larger than in the main fit at some event "
        "times, so part of the difference may come from the sample.",
        "Use fewer cohorts, or compare only the specifications that keep the same votes.",
    )


def check_missing_term(names: Sequence[str], n_votes: int, consequence: str) -> Diagnostic | None:
    """Report the votes that lack the value of any of an analysis's terms."""
    if not n_votes:
        return None
    subject = "The term" if len(names) == 1 else "At least one of the terms"
    quoted = listed(list(map(repr, names)))
    return diagnose(
        "missing-term-values",
        f"{subject} {quoted} is missing for {count(n_votes, 'vote')}. {consequence}",
        "Fill in the values, or leave those votes out with subset=.",
    )


def dropped_groups(names: Sequence[str]) -> Diagnostic:
    """Report the subgroups that cannot be fitted."""
    return diagnose(
        "dropped-group",
        f"The model cannot be fitted for {listed(names)}, so the comparison leaves "
        f"{'that group' if len(names) == 1 else 'those groups'} out.",
        "Merge small groups into larger ones. To see the reason, fit one alone with subset=.",
    )


SIGNIFICANT = 3.5
"""The difference needs this ``|t|``, because it is tested at several event times."""
SIZEABLE = 0.05
"""A smaller share of the intensity hardly changes the ratio."""


def check_intensity_weights(name: str, intensity: float, difference: Record) -> Diagnostic | None:
    """Judge the `difference` between the intensity by the regression's weights and `intensity`."""
    least = np.maximum(SIGNIFICANT * np.sqrt(difference.cov.diagonal()), SIZEABLE * abs(intensity))
    if not (differs := (np.abs(difference.params) > least) & (difference.horizons >= 0)).any():
        return None
    worst, taus = np.abs(difference.params * differs).argmax(), difference.horizons[differs]
    return diagnose(
        "unequal-intensity",
        f"At {event_times(taus)}, the regression weights the votes differently from the mean of "
        f"{name!r} that divides it, which biases the ratio. That mean is "
        f"{plain_number(intensity)}, but would be "
        f"{plain_number(intensity + difference.params[worst])} with the regression's weights.",
        "Use DynamicRD, which estimates the effect and that mean from the same votes.",
        taus,
    )

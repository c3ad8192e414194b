"""Checks of a policy effect: its sums, its weights and its denominator."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from dynrd.core.arrays import Floats, Ints
from dynrd.core.diagnostic import Diagnostic, collect
from dynrd.core.records import Denominator
from dynrd.core.wording import count, listed
from dynrd.diagnostics.catalog import diagnose
from dynrd.diagnostics.data.cutoff import check_sides
from dynrd.diagnostics.fits import identification, precision
from dynrd.diagnostics.fits.denominators import WEAK, is_weak
from dynrd.diagnostics.fits.dynamic import check_run
from dynrd.diagnostics.fits.sample import MOST_MISSING
from dynrd.estimation.dynamic.methods.policy import PolicyRun, PolicySample

# The usual remedies name options and methods that a policy effect lacks.
_REMEDIES = {
    "mass-points": (
        "Use unrounded values, or report the estimates at several values of bandwidth=. If a "
        "value means 'no vote', make it missing."
    ),
    "exact-fit": "Check that the outcome varies near the cutoff, apart from the passes.",
    "few-votes-per-coefficient": "Use a wider bandwidth= and bias_bandwidth=.",
}


def check_policy_fit(
    sample: PolicySample, runs: Sequence[PolicyRun], denominator: Denominator, se: Floats
) -> tuple[Diagnostic, ...]:
    """Return the data's diagnostics, and those of the `runs`, whose effects have errors `se`."""
    dataset = sample.dataset
    widest = max(runs, key=lambda run: run.discount).outcome
    discounts = np.array([run.discount for run in runs])
    found = collect(
        *check_sides(dataset, sample.sides, sample.design.fuzzy),
        *_check_lost_votes(sample, discounts),
        *(each for run in runs for each in check_run(run.outcome, ["the policy effect"])),
        _check_weighted_votes(sample, runs),
        _check_denominator(denominator, discounts),
        precision.check_exact_fit(se, widest.study.dataset),
        *(identification.check_mass_points(run.outcome) for run in runs),
        precision.check_unclustered_copies(dataset, widest.study.votes, widest.clusters),
    )
    by_code: dict[str, Diagnostic] = {}
    for each in found:  # Several discounts often share a problem.
        by_code.setdefault(each.code, replace(each, remedy=_REMEDIES.get(each.code, each.remedy)))
    return collect(*dataset.diagnostics, *by_code.values())


def remedy_for_gaps(sample: PolicySample) -> str:
    """Say what a vote's sums need, and how to supply it."""
    last = sample.dataset.panel.period.values[sample.last_period]
    return (
        f"Fill in the rows up to {last}, or end the data at an earlier period. A subset= that is "
        "defined before the vote can also leave those units out."
    )


def _check_lost_votes(sample: PolicySample, discounts: Floats) -> Iterator[Diagnostic]:
    """Report the votes whose sums have a gap, and a large loss to gaps and missing covariates."""
    study = sample.study
    with_gap = study.votes[sample.has_gap[study.votes]]
    # A lag is missing for all of the first votes. That delays the move, and selects nothing.
    incomplete = (study.missing_covariate & (sample.periods >= sample.first_period)).nonzero()[0]
    if len(with_gap):
        dataset = sample.dataset
        lacks = "an outcome" if dataset.coverage is None else "an outcome or a record of votes"
        yield diagnose(
            "incomplete-votes",
            f"The estimates leave out {count(len(with_gap), 'vote')}, such as "
            f"{dataset.panel.describe(dataset.votes.rows[with_gap[:1]])}, whose sums have a gap: "
            f"a period from the vote on lacks {lacks}.",
            remedy_for_gaps(sample),
        )
    lost = np.concatenate([with_gap, incomplete])
    share = max(_share_of_weight(sample, lost, discount) for discount in discounts)
    if share > MOST_MISSING:
        yield diagnose(
            "missing-values",
            f"Missing values remove {count(len(lost), 'vote')}, which have up to {share:.0%} of "
            f"the discounted weight ({len(with_gap):,} with a gap in their sums, "
            f"{len(incomplete):,} with a missing covariate). If the vote affects what is missing, "
            "the estimates are biased.",
            "Fill in the values, or use a subset= that is defined before the vote.",
        )


def _share_of_weight(sample: PolicySample, lost: Ints, discount: float) -> float:
    """Return the share that the `lost` votes would have had of all the discount factors."""
    periods = sample.periods[np.concatenate([lost, sample.usable])]
    factors = discount ** (periods - periods.min())
    return float(factors[: len(lost)].sum() / factors.sum())


def _check_weighted_votes(sample: PolicySample, runs: Sequence[PolicyRun]) -> Diagnostic | None:
    """Check for a discount that leaves nearly all the weight on a few early votes.

    Votes with the discount factors ``w`` are worth ``sum(w)^2 / sum(w^2)`` equally weighted ones.
    """
    sizes = {}
    for run in runs:
        study = run.outcome.study
        inside = study.distance <= np.take(run.outcome.cells[0].details.h, study.treated)
        periods = sample.periods[study.votes[inside]]
        factors = run.discount ** (periods - periods.min())
        size = factors.sum() ** 2 / (factors @ factors)
        if size < precision.FEW_CLUSTERS <= len(factors):
            sizes[run.discount] = size
    if not sizes:
        return None
    return diagnose(
        "few-clusters",
        f"{_with(list(sizes))}, the first periods have most of the weight, and the votes inside "
        f"the bandwidth are worth as few as {min(sizes.values()):.0f} equally weighted ones. With "
        f"fewer than {precision.FEW_CLUSTERS}, the intervals are unreliable.",
        "Use a discount nearer to 1. If the first periods have few votes, leave them out through "
        "subset=.",
    )


def _check_denominator(denominator: Denominator, discounts: Floats) -> Diagnostic | None:
    """Check the jump in discounted passes, which is small if narrow losers soon pass anyway."""
    weak = is_weak(denominator.values, denominator.se)
    if not weak.any():
        return None
    return diagnose(
        "weak-denominator",
        f"{_with(discounts[weak].tolist())}, the policy effect divides by a net number of passes "
        f"that is weak, with |t| under {WEAK}. The estimates may be far off, and their intervals "
        "too narrow.",
        "Report the confidence sets of anderson_rubin(), which allow for this.",
    )


def _with(discounts: Sequence[float]) -> str:
    noun = "a discount" if len(discounts) == 1 else "discounts"
    return f"With {noun} of {listed([f'{each:g}' for each in discounts])}"

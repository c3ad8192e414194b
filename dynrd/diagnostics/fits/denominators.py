"""Checks for estimates that divide by something that may be zero."""

from collections.abc import Iterable

import numpy as np
from numpy.typing import ArrayLike

from dynrd.core.arrays import Bools, Floats, Ints
from dynrd.core.diagnostic import Diagnostic, topic_of
from dynrd.core.records import Denominator
from dynrd.core.wording import event_times
from dynrd.diagnostics.catalog import diagnose
from dynrd.diagnostics.fits.places import Places, larger_cohorts
from dynrd.estimation.dynamic.estimands import AuxiliaryMean, HsuShen
from dynrd.estimation.dynamic.estimands.timeline import Timeline
from dynrd.estimation.dynamic.methods.run import EstimationRun

WEAK = 3
"""A denominator with a smaller ``|t|`` is weak. This is about the usual first-stage F of 10."""
WEAK_RATIO_CODES = ("weak-first-stage", "weak-denominator")

_CONSEQUENCE = "The estimates may be far off, and their intervals too narrow."


def is_weak(values: ArrayLike, se: ArrayLike) -> Bools:
    """Mark the denominators that are too close to zero for the delta method."""
    return np.abs(values) < np.multiply(WEAK, se)


def has_weak_ratio(diagnostics: Iterable[Diagnostic]) -> bool:
    """Return whether a fit is, or is made from, a ratio whose distribution is far from normal."""
    return any(topic_of(each) in WEAK_RATIO_CODES for each in diagnostics)


def check_first_stage(places: Places) -> Diagnostic | None:
    """Check the jump in take-up of a fuzzy design."""
    run = places.run
    if not len(run.estimated) or (take_up := run.denominator) is None:
        return None
    if not (weak := is_weak(take_up.values, take_up.se)).any():
        return None
    return places.diagnose(
        "weak-first-stage",
        run.estimated[weak].tolist(),
        f"the jump in take-up is weak, with |t| under {WEAK}. {_CONSEQUENCE}",
        "Report the confidence sets of anderson_rubin(), which allow for this. If the jump should "
        "be large, check cutoff=.",
    )


def check_first_stage_by_cohort(take_up: EstimationRun, tested: Bools) -> Diagnostic | None:
    """Check the cohorts' own jumps in take-up, before their effects are compared."""
    cells = [cell for cell, wanted in zip(take_up.cells, tested, strict=True) if wanted]
    jumps = [(cell.values[1] - cell.values[0]) * cell.weight for cell in cells]
    errors = [np.linalg.norm(take_up.influence[cell.target, take_up.span(cell)]) for cell in cells]
    if not (n_weak := int(is_weak(jumps, errors).sum())):
        return None
    return diagnose(
        "weak-first-stage",
        f"In {n_weak:,} of the {len(cells):,} cohort estimates, the jump in take-up is weak, with "
        f"|t| under {WEAK}, so this test can hardly tell the cohorts apart.",
        f"{larger_cohorts(take_up)}.",
    )


def check_ratio(
    denominator: Denominator, taus: Ints, name: str, has_confidence_sets: bool
) -> Diagnostic | None:
    """Check the denominator of ``per``, which is the effect on `name` at the event times `taus`."""
    if not (weak := is_weak(denominator.values, denominator.se)).any():
        return None
    remedy = "Report the two effects separately."
    if has_confidence_sets:
        remedy = "Report the confidence sets of the ratio's anderson_rubin(), which allow for this."
    return diagnose(
        "weak-denominator",
        f"At {event_times(taus[weak])}, the ratio divides by an effect on {name} that is weak, "
        f"with |t| under {WEAK}. {_CONSEQUENCE}",
        remedy,
        taus[weak],
    )


def check_repeat_passes(places: Places) -> Diagnostic | None:
    """Check the share of losers who pass next period, which Hsu and Shen's estimand divides by."""
    run = places.run
    divides = [isinstance(each, HsuShen) and each.horizon > 1 for each in run.estimands]
    if not any(divides):
        return None
    rates = run.in_same_cells(
        [AuxiliaryMean(each.horizon, each, _passes_next) for each in run.estimands]
    )
    losers, weak = np.flatnonzero(~run.study.treated), set()
    for cell in rates.cells:
        if not divides[cell.target] or cell.skipped:
            continue
        influence = rates.influence[cell.target, losers]
        if not run.options.traits.pools_cohorts:  # Each cohort then divides by its own share.
            influence = influence[run.study.cohort[losers] == cell.cohort] / cell.weight
        if cell.values[0] <= 0 or is_weak(cell.values[0], np.linalg.norm(influence)):
            weak.add(cell.target)
    if not weak:
        return None
    return places.diagnose(
        "rare-repeat-passes",
        weak,
        "this estimand divides by the share of narrow losers that pass a vote in the next period, "
        f"and that share's t statistic is under {WEAK}. {_CONSEQUENCE}",
        'End window= at 1, or use estimand="adte".',
    )


def _passes_next(timeline: Timeline) -> Floats:
    return timeline.passed(1).astype(float)

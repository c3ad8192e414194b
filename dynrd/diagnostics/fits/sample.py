"""Checks of which votes, cohorts, event times, covariates and outcomes a fit leaves out."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from dynrd.core.arrays import Array, Bools, Ints
from dynrd.core.diagnostic import Diagnostic
from dynrd.core.skip_reasons import SkipReason, explain
from dynrd.core.wording import count, event_times, listed, quote
from dynrd.diagnostics.catalog import diagnose
from dynrd.diagnostics.fits.places import Places, larger_cohorts
from dynrd.estimation.dynamic.estimands import Estimand
from dynrd.estimation.dynamic.exclusions import describe_exclusions
from dynrd.estimation.dynamic.methods.cells import CellRecord
from dynrd.estimation.dynamic.methods.run import EstimationRun
from dynrd.estimation.dynamic.study import ExclusionRule, Study

MOST_MISSING = 1 / 3
"""Real panels often lack a fifth of their outcomes. Above this share, selection is a real risk."""


def check_dropped_estimands(places: Places, expected: Collection[int]) -> Iterator[Diagnostic]:
    """Report the event times, or the tested terms, at which no cohort has an estimate."""
    run = places.run
    dropped = sorted(set(range(len(run.estimands))) - {*run.estimated, *expected})
    if unusable := [target for target in dropped if not run.by_target[target]]:
        remedy = "Shorten window=, or add rows for the missing periods."
        yield places.diagnose(
            "dropped-event-time",
            unusable,
            "there is no estimate, because no vote can be used "
            f"({describe_exclusions(run.sample[unusable[0]])}).",
            remedy if places.names is None else "Fill in the missing values, or leave that out.",
        )
    if skipped := [target for target in dropped if run.by_target[target]]:
        reasons = _causes(run, [cell for target in skipped for cell in run.by_target[target]])
        remedy = f"{_keep_more_cohorts(run)} Otherwise, shorten window=."
        if SkipReason.EXPLAINED in reasons:
            remedy = (
                "Leave out any covariate that is the outcome itself. Otherwise, use fewer "
                "covariates or a wider bandwidth=."
            )
        finding = f"there is no estimate, {explain(reasons)}."
        yield places.diagnose("dropped-event-time", skipped, finding, remedy)


def check_dropped_cohorts(places: Places) -> Diagnostic | None:
    """Report the cohorts that are missing from an average that other cohorts still supply."""
    run = places.run
    estimated = set(run.estimated.tolist())
    cells = [cell for cell in run.cells if cell.skipped and cell.target in estimated]
    if not cells:
        return None
    targets = sorted({cell.target for cell in cells})
    lost, used = (
        run.sample[targets, ExclusionRule.SKIPPED_CELL],
        run.sample[targets, ExclusionRule.USED],
    )
    finding = describe_dropped_cohorts(_causes(run, cells), lost / (lost + used))
    return places.diagnose("dropped-cohort", targets, finding, _keep_more_cohorts(run))


def describe_dropped_cohorts(reasons: Collection[object], lost_shares: Array) -> str:
    """Say how many cohort estimates were dropped, why, and what share of the votes they hold."""
    share = "under 1%" if lost_shares.max() < 0.01 else f"{lost_shares.max():.0%}"
    if len(lost_shares) > 1 and lost_shares.max() >= 0.01:
        share = f"up to {share}"
    subject = "one cohort was" if len(reasons) == 1 else f"{len(reasons):,} cohort estimates were"
    return f"{subject} dropped {explain(reasons)}. That leaves out {share} of the usable votes."


def _causes(run: EstimationRun, cells: Sequence[CellRecord]) -> list[str | None]:
    """Return why each of `cells` was skipped, without blaming later treatments unduly.

    A cohort with too few votes also has too few comparison votes, which is what its record says.
    """
    too_few = (SkipReason.FEW_INSIDE, SkipReason.FEW_ON_A_SIDE)
    small = {cell.cohort for cell in run.cells if cell.skipped in too_few}
    causes = []
    for cell in cells:
        cause = cell.skipped
        if cause == SkipReason.FEW_UNTREATED:
            is_small = cell.cohort in small or min(cell.details.n) < run.options.joint_min_obs
            if is_small or min(cell.details.comparison_share) >= 0.5:
                cause = SkipReason.FEW_INSIDE
        causes.append(cause)
    return causes


def _keep_more_cohorts(run: EstimationRun) -> str:
    advice = larger_cohorts(run)
    if advice is None:
        return "Use a wider bandwidth=."
    if run.options.traits.pools_cohorts:
        return f"{advice}. Sometimes a wider bandwidth= is enough."
    return f'{advice}, or fit(method="joint").'


def check_dropped_covariates(run: EstimationRun) -> Diagnostic | None:
    """Name the covariates that are constant or collinear inside some bandwidth."""
    names = run.study.dataset.names.covariates
    masks = [cell.details.kept_covariates for cell in run.cells if cell.skipped is None]
    kept = np.array([mask[: len(names)] for mask in masks if mask is not None], dtype=bool)
    if kept.all():
        return None
    return dropped_covariates(np.array(names)[~kept.all(axis=0)].tolist())


def dropped_covariates(names: Sequence[str]) -> Diagnostic:
    """Report covariates that add nothing to the others."""
    return diagnose(
        "dropped-covariates",
        f"Among the votes behind some estimates, {listed(names)} "
        f"{'is' if len(names) == 1 else 'are'} constant or collinear with other covariates, and "
        "cannot be adjusted for there.",
        "Leave redundant terms out of the formula, and merge rare categories.",
    )


def check_missing_values(run: EstimationRun) -> Diagnostic | None:
    """Check the share of a dynamic RD's votes that missing values remove at each event time."""
    study, sample = run.study, run.sample
    if study.design.traits.is_first_stage:
        return None
    rules = [
        ExclusionRule.MISSING_COVARIATE,
        ExclusionRule.MISSING_OUTCOME,
        ExclusionRule.UNKNOWN_FOLLOW_UP,
    ]
    lost = sample[:, rules].astype(float)
    kept = sample[:, ExclusionRule.SKIPPED_CELL] + sample[:, ExclusionRule.USED]
    # Votes near the panel's ends cannot have every outcome, so they do not count as lost.
    for target in np.flatnonzero(lost.sum(axis=1) > MOST_MISSING * (lost.sum(axis=1) + kept)):
        estimand = run.estimands[int(target)]
        timeline = study.timeline(study.rows, [estimand])
        possible = _possible(study, study.rows, estimand)
        lost[target, 0] = _possible(
            study, study.dataset.votes.rows[study.missing_covariate], estimand
        ).sum()
        lost[target, 1:] = [(mask & possible).sum() for mask in estimand.unknown(timeline)]
    shares = lost.sum(axis=1) / np.maximum(lost.sum(axis=1) + kept, 1)
    counts = np.zeros_like(sample)
    counts[:, rules] = lost
    causes = describe_exclusions(counts[shares.argmax()])
    return check_missing_share(np.array(study.design.horizons), shares, causes)


def check_missing_share(taus: Array, shares: Array, causes: str) -> Diagnostic | None:
    """Judge the `shares` of votes lost at each event time. `causes` explain the largest."""
    if not (many := shares > MOST_MISSING).any():
        return None
    return diagnose(
        "missing-values",
        f"Missing values remove over a third of the eligible votes at {event_times(taus[many])}. "
        f"The largest loss is {shares.max():.0%} ({causes}). If the vote affects what is missing, "
        "the estimates are biased.",
        "Fill in the values, or use a subset= that is defined before the vote.",
        taus[many],
    )


def check_empty_cohorts(run: EstimationRun) -> Diagnostic | None:
    """Check for cohorts, formed by ``cohorts=``, that consist mostly of votes with no outcome."""
    study, period = run.study, run.study.dataset.panel.period
    if (study.design.cohorts or 1) < 2 or study.design.traits.is_first_stage:
        return None
    usable = np.array(run.used.any(axis=0))
    usable[~usable] = study.usable(study.rows[~usable]).any(axis=0)
    parent = study.cohorts.parents[study.cohort]
    if not (empty := int((2 * np.bincount(parent, usable) < np.bincount(parent)).sum())):
        return None
    codes = period.codes[study.rows[usable]]
    return diagnose(
        "empty-cohorts",
        f"In {empty} of the {study.design.cohorts} cohorts, most votes cannot be used at any event "
        "time, so the estimates rest on fewer and wider cohorts than you asked for.",
        f"Use subset= to keep the votes in periods {period.values[codes.min()]} to "
        f"{period.values[codes.max()]}.",
    )


def check_unrecorded_history(run: EstimationRun) -> Diagnostic | None:
    """Check for treatment histories that ``absent="untreated"`` supplies from before the panel."""
    study, period = run.study, run.study.dataset.panel.period
    if study.design.absent != "untreated" or study.dataset.coverage is not None:
        return None
    codes = period.codes[study.rows[run.used.any(axis=0)]]
    if not (early := int((codes < study.design.lookback).sum())):
        return None
    return diagnose(
        "unrecorded-history",
        f"For {count(early, 'vote')}, the lookback starts before the panel does, and "
        'absent="untreated" assumes that nothing passed in those periods.',
        f"If their votes are not on record, pass covered=({quote(period.values[0])}, "
        f"{quote(period.values[-1])}). If there really were none, give covered= an earlier start.",
    )


def _possible(study: Study, rows: Ints, estimand: Estimand) -> Bools:
    """Mark the votes for which `estimand` looks at no period beyond the panel's ends."""
    dataset = study.dataset
    possible = np.all(
        [dataset.within_measured_periods(rows, offset) for offset in estimand.offsets], axis=0
    )
    if dataset.coverage is not None:
        possible &= dataset.coverage[1, rows] >= estimand.follow_up
    return possible


def check_repeated_outcomes(repeated: Sequence[str]) -> Diagnostic | None:
    """Report the outcomes that the formula names more than once."""
    if not repeated:
        return None
    found = diagnose(
        "repeated-outcome",
        f"The formula names {', '.join(map(quote, repeated))} more than once. Each outcome was "
        "fitted only once.",
        "Remove the repeat, or replace it by the outcome that you meant.",
    )
    return replace(found, sources=tuple(repeated))


def check_dropped_outcomes(failures: Mapping[str, str]) -> Diagnostic | None:
    """Report the outcomes that could not be estimated. `failures` gives the error for each."""
    if not failures:
        return None
    outcome, reason = next(iter(failures.items()))
    remedy = f"For {quote(outcome)}: {reason}"
    if len(failures) > 1:
        remedy += " To see why another one fails, fit it alone."
    found = diagnose(
        "dropped-outcome",
        f"No effect on {', '.join(map(quote, failures))} can be estimated, so the results and any "
        "adjusted p-values cover only the other outcomes.",
        remedy,
    )
    return replace(found, sources=tuple(failures))

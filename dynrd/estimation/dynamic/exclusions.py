"""Write the notes and error messages that explain which votes a dynamic RD left out, and why."""

from collections.abc import Sequence

import numpy as np

from dynrd.core.arrays import Array
from dynrd.core.exceptions import DataError
from dynrd.core.skip_reasons import SkipReason, tally
from dynrd.core.wording import count, tau_name, tau_names
from dynrd.estimation.dynamic.methods.run import EstimationRun
from dynrd.estimation.dynamic.study import ExclusionRule

# For each rule, the phrase that describes its votes, and the remedy  if it excludes too many.
_RULES = {
    ExclusionRule.NOT_IN_SUBSET: ("outside the subset", "widen subset="),
    ExclusionRule.MISMATCH: ("on the wrong side of the cutoff", "check cutoff="),
    ExclusionRule.DONUT: ("inside the donut", "narrow donut="),
    ExclusionRule.ZERO_WEIGHT: ("with zero weight", "check weights="),
    ExclusionRule.RECENTLY_TREATED: (
        "treated within the lookback",
        'shorten lookback=, or pass histories="all"',
    ),
    ExclusionRule.UNKNOWN_HISTORY: (
        "with an unknown history",
        "add rows for the periods before each vote, or shorten lookback=",
    ),
    ExclusionRule.MISSING_COVARIATE: (
        "with a missing covariate",
        "drop the covariate or the weights",
    ),
    ExclusionRule.UNBALANCED: (
        "not usable at every event time",
        "shorten window=, or drop balanced=True",
    ),
    ExclusionRule.MISSING_OUTCOME: (
        "with a missing outcome",
        "shorten window=, or add rows for the periods without a vote",
    ),
    ExclusionRule.UNKNOWN_FOLLOW_UP: ("with an unknown later treatment", "shorten window="),
    ExclusionRule.SKIPPED_CELL: ("in skipped cohorts", "widen bandwidth="),
}


def reason_for_no_estimate(run: EstimationRun, target: int) -> str:
    """Return a phrase that explains why the estimand at position `target` has no estimate."""
    if reasons := [cell.skipped for cell in run.by_target[target]]:
        return tally(reasons)
    return f"no vote is usable ({describe_exclusions(run.sample[target])})"


def no_estimate_error(run: EstimationRun, hints: Sequence[str]) -> DataError:
    """Return the error for a run with no estimates, ending with the sentences in `hints`.

    The message describes the event time at which the most votes had all the necessary data, and
    gives remedies for the two rules that excluded the most votes there.
    """
    horizons, panel = run.study.design.horizons, run.study.dataset.panel
    cohort, n_cohorts = run.study.dataset.votes.cohort, len(run.study.cohorts.labels)
    target = int(run.sample[:, ExclusionRule.SKIPPED_CELL].argmax())
    counts = run.sample[target]
    rules = sorted((rule for rule in _RULES if counts[rule]), key=lambda rule: -counts[rule])
    reasons = [cell.skipped for cell in run.by_target[target]]
    split = ""
    if cohort and n_cohorts > 1 and not run.study.design.auto_cohorts:
        split = f"The cohort term {cohort.name!r} splits them {n_cohorts:,} ways. "
    steps = (step for rule in rules[:2] for step in _remedy(run, rule).split(", or "))
    remedies = ", or ".join(dict.fromkeys(steps))  # Two rules may share a remedy.
    return DataError(
        f"No cohort can be estimated at {tau_names(horizons)}. "
        f"At {tau_name(horizons[target])}, the "
        f"{count(int(counts.sum()), 'vote')} are: {describe_exclusions(counts)}. "
        + split
        + (f"Cohorts were skipped for: {tally(reasons)}. " if reasons else "")
        + f"To keep more votes: {remedies}. "
        + " ".join([f"One period is a step of {panel.step} in {panel.period.name!r}.", *hints])
    )


def _remedy(run: EstimationRun, rule: ExclusionRule) -> str:
    """Return the remedy for `rule`, with any further options that the user has not yet tried."""
    study, remedy = run.study, _RULES[rule][1]
    if rule in (ExclusionRule.UNKNOWN_HISTORY, ExclusionRule.UNKNOWN_FOLLOW_UP):
        remedy += ", or check covered=" if study.dataset.coverage is not None else ""
        if study.design.absent == "unknown":
            remedy += ', or pass absent="untreated" if no vote passed in the periods with no row'
    if rule == ExclusionRule.MISSING_OUTCOME and study.level_period:
        remedy += (
            ", or pass passed_later=False, since removing the effects of "
            f"{study.dataset.names.passed_later!r} also needs the outcome before the vote"
        )
    is_explained = any(cell.skipped == SkipReason.EXPLAINED for cell in run.cells)
    if rule == ExclusionRule.SKIPPED_CELL and is_explained:
        remedy += ", or use fewer covariates"
    if rule == ExclusionRule.SKIPPED_CELL and len(study.cohorts.labels) > 1:
        if len(study.cohorts.parent_labels) > 1:
            remedy += ", or pool the cohorts"
        if not run.options.traits.pools_cohorts:
            remedy += ', or fit with method="joint"'
    return remedy


def unused_votes(run: EstimationRun) -> str:
    """Return the note that counts the votes used at no event time, or "" if there are none.

    A vote can fail different rules at different event times. It is counted under the last of them
    in the order of `ExclusionRule`, which is where it came closest to being used.
    """
    study, counts = run.study, run.study.excluded.copy()
    timeline = study.timeline(study.rows[~run.used.any(axis=0)], run.estimands)
    furthest = np.full(len(timeline.rows), ExclusionRule.MISSING_OUTCOME)
    for estimand in run.estimands:
        no_outcome, no_follow_up = estimand.unknown(timeline)
        reached = np.where(
            no_follow_up, ExclusionRule.UNKNOWN_FOLLOW_UP, ExclusionRule.SKIPPED_CELL
        )
        furthest = np.where(no_outcome, furthest, np.maximum(furthest, reached))
    counts += np.bincount(furthest, minlength=len(ExclusionRule))
    return f"Votes not studied: {describe_exclusions(counts)}." if counts.any() else ""


def describe_exclusions(counts: Array) -> str:
    """Return a phrase such as "3 inside the donut", from `counts` indexed by `ExclusionRule`."""
    return ", ".join(
        f"{counts[rule]:,} {text}" for rule, (text, _) in _RULES.items() if counts[rule]
    )

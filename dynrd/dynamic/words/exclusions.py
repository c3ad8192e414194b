"""Say which votes a dynamic RD left out, and why."""

import numpy as np

from dynrd.core.arrays import Array, Bools, Ints
from dynrd.core.cautions import MOST_MISSING, shrunken, tally
from dynrd.core.exceptions import DataError
from dynrd.core.wording import count, quote, tau_name, tau_names
from dynrd.dynamic.estimands import FIRST_STAGES, Estimand
from dynrd.dynamic.methods.run import Run
from dynrd.dynamic.votes.study import Rule, Study

# How each rule reads, and the remedy when it leaves nothing to estimate.
_RULES = {
    Rule.NOT_IN_SUBSET: ("outside the subset", "widen subset="),
    Rule.MISMATCH: ("on the wrong side of the cutoff", "check cutoff="),
    Rule.DONUT: ("inside the donut", "narrow donut="),
    Rule.ZERO_WEIGHT: ("with zero weight", "check weights="),
    Rule.RECENTLY_TREATED: (
        "treated within the lookback",
        'shorten lookback=, or pass histories="all"',
    ),
    Rule.UNKNOWN_HISTORY: (
        "with an unknown history",
        "add rows for the periods before each vote, or shorten lookback=",
    ),
    Rule.MISSING_COVARIATE: ("with a missing covariate", "drop the covariate or the weights"),
    Rule.UNBALANCED: ("not usable at every horizon", "shorten window=, or drop balanced=True"),
    Rule.MISSING_OUTCOME: (
        "with a missing outcome",
        "shorten window=, or add rows for the periods without a vote",
    ),
    Rule.UNKNOWN_FOLLOW_UP: ("with an unknown later treatment", "shorten window="),
    Rule.SKIPPED_CELL: ("in skipped cells", "widen bandwidth="),
}


def why_not(run: Run, target: int) -> str:
    """Say why an estimand has no estimate."""
    if reasons := [cell.skipped for cell in run.by_target[target]]:
        return tally(reasons)
    return f"no vote is usable ({_exclusions(run.sample[target])})"


def no_cell(run: Run) -> DataError:
    """Explain a run without estimates by its most promising horizon."""
    horizons, dataset, panel = run.study.design.horizons, run.study.dataset, run.study.dataset.panel
    cohort, n_cohorts = dataset.votes.cohort, len(run.study.cohorts.labels)
    target = int(run.sample[:, Rule.SKIPPED_CELL].argmax())
    counts = run.sample[target]
    rules = sorted((rule for rule in _RULES if counts[rule]), key=lambda rule: -counts[rule])
    reasons = [cell.skipped for cell in run.by_target[target]]
    return DataError(
        "".join(f"{caution} " for caution in run.study.sides.cautions)
        + f"No cell can be estimated at {tau_names(horizons)}. "
        f"At {tau_name(horizons[target])}, the "
        f"{count(int(counts.sum()), 'vote')} are: {_exclusions(counts)}. "
        + (f"The cohort term {cohort.name!r} splits them {n_cohorts:,} ways. " if cohort else "")
        + (f"Cells were skipped for: {tally(reasons)}. " if reasons else "")
        + f"To keep more votes: {'; '.join(_remedy(run, rule) for rule in rules[:2])}. "
        + " ".join(
            [f"One period is a step of {panel.step} in {panel.period.name!r}.", *dataset.cautions]
        )
    )


def _remedy(run: Run, rule: Rule) -> str:
    """Give a rule's remedy, with the further ones that the user has not yet applied."""
    study, remedy = run.study, _RULES[rule][1]
    if rule in (Rule.UNKNOWN_HISTORY, Rule.UNKNOWN_FOLLOW_UP):
        remedy += ", or check covered=" if study.dataset.coverage is not None else ""
        if study.design.absent == "unknown":
            remedy += ', or pass absent="untreated" if no vote passed in the periods with no row'
    if rule == Rule.MISSING_OUTCOME and study.anchor:
        remedy += (
            f", or, as undoing {study.dataset.names.passed_later!r} needs the outcome of the "
            "period before the vote too, pass passed_later=False to leave those passes' effects in"
        )
    if rule == Rule.SKIPPED_CELL and len(study.cohorts.labels) > 1:
        remedy += ", or pool the cohorts"
        remedy += ', or fit with method="joint"' if run.options.method != "joint" else ""
    return remedy


def unused_votes(run: Run) -> str:
    """Account for the votes that are used at no horizon, each under the rule that it got to."""
    study, counts = run.study, run.study.excluded.copy()
    timeline = study.timeline(study.rows[~run.used.any(axis=0)], run.estimands)
    furthest = np.full(len(timeline.rows), Rule.MISSING_OUTCOME)
    for estimand in run.estimands:
        no_outcome, no_follow_up = estimand.unknown(timeline)
        reached = np.where(no_follow_up, Rule.UNKNOWN_FOLLOW_UP, Rule.SKIPPED_CELL)
        furthest = np.where(no_outcome, furthest, np.maximum(furthest, reached))
    counts += np.bincount(furthest, minlength=len(Rule))
    return f"Votes not studied: {_exclusions(counts)}." if counts.any() else ""


def shrunken_sample(run: Run) -> str:
    """Caution against missing values that take many votes, other than at the panel's ends."""
    study, sample = run.study, run.sample
    if study.design.estimand in FIRST_STAGES:
        return ""
    rules = [Rule.MISSING_COVARIATE, Rule.MISSING_OUTCOME, Rule.UNKNOWN_FOLLOW_UP]
    lost = sample[:, rules].astype(float)
    kept = sample[:, Rule.SKIPPED_CELL] + sample[:, Rule.USED]
    for target in np.flatnonzero(lost.sum(axis=1) > MOST_MISSING * (lost.sum(axis=1) + kept)):
        estimand = run.estimands[int(target)]
        timeline = study.timeline(study.rows, [estimand])
        possible = _possible(study, study.rows, estimand)
        lost[target, 0] = _possible(study, study.dataset.votes.rows[study.lacking], estimand).sum()
        lost[target, 1:] = [(mask & possible).sum() for mask in estimand.unknown(timeline)]
    shares = lost.sum(axis=1) / np.maximum(lost.sum(axis=1) + kept, 1)
    counts = np.zeros_like(sample)
    counts[:, rules] = lost
    return shrunken(np.array(study.design.horizons), shares, lambda i: _exclusions(counts[i]))


def empty_cohorts(run: Run) -> str:
    """Caution against ``cohorts=`` that went mostly to votes with no outcome."""
    study, period = run.study, run.study.dataset.panel.period
    if (study.design.cohorts or 1) < 2 or study.design.estimand in FIRST_STAGES:
        return ""
    usable = np.array(run.used.any(axis=0))
    usable[~usable] = study.usable(study.rows[~usable]).any(axis=0)
    parent = study.cohorts.parents[study.cohort]
    if not (empty := int((2 * np.bincount(parent, usable) < np.bincount(parent)).sum())):
        return ""
    codes = period.codes[study.rows[usable]]
    return (
        f"In {empty} of the {study.design.cohorts} cohorts, most votes are usable at no horizon, "
        "so the estimates rest on fewer and wider cohorts than were asked for. Use subset= to keep "
        f"the usable votes, whose own periods run from {period.values[codes.min()]} to "
        f"{period.values[codes.max()]}."
    )


def unrecorded_histories(run: Run) -> str:
    """Caution against histories that ``absent="untreated"`` supplies from before the panel."""
    study, period = run.study, run.study.dataset.panel.period
    if study.design.absent != "untreated" or study.dataset.coverage is not None:
        return ""
    codes = period.codes[study.rows[run.used.any(axis=0)]]
    if not (early := int((codes < study.design.lookback).sum())):
        return ""
    return (
        f"For {count(early, 'vote')}, the lookback starts before the panel does, and "
        'absent="untreated" takes those periods to have had no pass. If their votes are not on '
        "record, pass "
        f"covered=({quote(period.values[0])}, {quote(period.values[-1])}). If there really were "
        "none, say so with an earlier start in covered=."
    )


def _possible(study: Study, rows: Ints, estimand: Estimand) -> Bools:
    """Mark the votes for which `estimand` looks at no period beyond the panel's ends."""
    dataset = study.dataset
    possible = np.all([dataset.measures(rows, offset) for offset in estimand.offsets], axis=0)
    if dataset.coverage is not None:
        possible &= dataset.coverage[1, rows] >= estimand.follow_up
    return possible


def _exclusions(counts: Array) -> str:
    return ", ".join(
        f"{counts[rule]:,} {text}" for rule, (text, _) in _RULES.items() if counts[rule]
    )

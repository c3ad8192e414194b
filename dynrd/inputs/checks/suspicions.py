"""Cautions about data that can be read, but probably not as the user meant."""

import numpy as np
from scipy.special import expit

from dynrd.core.arrays import Array, Bools, Floats, Ints
from dynrd.core.exceptions import DataError
from dynrd.core.panel import Dataset
from dynrd.core.wording import count, quote
from dynrd.inputs.checks.sides import FUZZY, best_split, compare_sides, decides, undecided

SAMPLE = 4096
"""How many values are enough to see a pattern that a good share of all values follow."""

FEW = 10
"""Fewer repeats than this may be chance, whatever their share."""

LOST_TALLIES = 0.02
"""The share of passes that may simply lack a running variable."""

SITTING_OUT = 0.1
"""Up to this share of votes with none in the next period, voting again selects hardly anyone."""

_UNANIMOUS = 0.5, 1, 50, 100


def suspicions(dataset: Dataset, running: Array, marked: bool, listed: Bools) -> list[str]:
    """Check the votes, whose values are `running`. They are `marked` if the user gave held=.

    The rows that are `listed` have a vote by `build_panel`, but no running variable.
    """
    return [
        _filler(dataset, running, marked),
        _carried_forward(dataset, running, marked),
        _treated_without_a_vote(dataset, marked, listed),
        _thousands_as_decimals(dataset),
    ]


def _spread_out(n: int) -> Ints:
    """Pick up to `SAMPLE` of `n` positions, in steps that fall in with no period of the data."""
    if n <= SAMPLE:
        return np.arange(n)
    return (np.arange(SAMPLE) * 0.6180339887498949 % 1 * n).astype(np.int64)


def _no_vote_remedy(marked: bool) -> str:
    if marked:
        return "Make the running variable missing there, and mark only true votes as held."
    return (
        "Pass held= with a 0/1 column that marks the rows with a vote, or make the other rows "
        "missing."
    )


def refuse_filler(name: str, running: Array) -> None:
    """Refuse a running variable that mostly holds one value, which must mean "no vote"."""
    if len(running) < 2:
        return
    values, counts = np.unique(running[_spread_out(len(running))], return_counts=True)
    value = values[counts.argmax()]
    if 2 * (repeats := np.count_nonzero(running == value)) > len(running):
        raise DataError(
            f"The running variable {name!r} is {quote(value)} in {repeats:,} of its "
            f"{len(running):,} rows, so that value seems to stand for 'no vote'. "
            + _no_vote_remedy(False)
        )


def _filler(dataset: Dataset, running: Array, marked: bool) -> str:
    """Notice one value that is far commoner than rounding makes any other."""
    sample = _spread_out(len(running))
    values, counts = np.unique(running[sample], return_counts=True)
    next_most, most = np.sort(np.append(counts, 0))[-2:]
    if most < max(FEW, 0.02 * len(sample), 5 * next_most):
        return ""
    value = values[counts.argmax()]
    rows = dataset.votes.rows[running == value]
    if value == values[-1] and value in _UNANIMOUS and dataset.treated[rows].all():
        return ""
    if value % 0.5 and np.ptp(dataset.panel.period.codes[rows]) == 0:
        return ""  # One vote, shared by the many schools of a large district.
    return (
        f"The running variable {dataset.names.running!r} is exactly {quote(value)} in "
        f"{len(rows):,} of {count(len(running), 'vote')}. If that stands for 'no vote' or "
        f"'unknown', the estimates are wrong. {_no_vote_remedy(marked)}"
    )


def _carried_forward(dataset: Dataset, running: Array, marked: bool) -> str:
    """Notice a unit's votes that repeat the value before, far more often than chance allows."""
    at, rows = _spread_out(len(running) - 1), dataset.votes.rows
    at = at[dataset.panel.unit[rows[at]] == dataset.panel.unit[rows[at + 1]]]
    if len(at) < FEW:
        return ""
    values, counts = np.unique(running[at], return_counts=True)
    # Seats that are never contested repeat an extreme value, as do rows that stand for no vote.
    at = at[~np.isin(running[at], [values[0], values[-1], values[counts.argmax()]])]
    repeats = at[running[at] == running[at + 1]]
    chance = (counts * (counts - 1)).sum() / (counts.sum() * (counts.sum() - 1))
    if len(repeats) < max(FEW, (0.15 + 4 * chance) * len(at)):
        return ""
    shown = dataset.panel.describe(rows[np.sort(repeats)[:1] + 1])
    return (
        f"The running variable {dataset.names.running!r} repeats the unit's previous value in "
        f"about {len(repeats) / len(at):.0%} of votes, such as {shown}. If a result is carried "
        "through a term of office, each of those rows wrongly counts as a new vote, and the "
        f"treatment should be 1 only in the period of the vote. {_no_vote_remedy(marked)}"
    )


def _treated_without_a_vote(dataset: Dataset, marked: bool, listed: Bools) -> str:
    """Notice more such rows than a few passes with a lost tally would explain."""
    n_treated = np.count_nonzero(dataset.treated)
    voteless = dataset.treated > dataset.held
    if (n_voteless := int(np.count_nonzero(voteless))) <= LOST_TALLIES * n_treated:
        return ""
    if listed[voteless].all():
        return (
            f"{count(n_voteless, 'vote')} passed with no running variable. This estimator treats "
            "them, and the failures that have none, as votes only if you pass held='held'."
        )
    confirm = "mark them as held" if marked else "pass held= with a column that marks them too"
    return (
        f"The treatment {dataset.names.treatment!r} is 1 in {count(n_voteless, 'row')} with no "
        f"vote: {dataset.panel.describe(voteless.nonzero()[0])}. Each counts as a new treatment. "
        "Make it 0 there if it only stays on after a pass, or came from comparing a missing value "
        f"with the cutoff. If they are real, such as passes with no running variable, {confirm}."
    )


def _thousands_as_decimals(dataset: Dataset) -> str:
    """Notice whole hundreds beside small numbers with three decimals, as 750 and "1.383" give."""
    sizes = np.abs(dataset.outcome[_spread_out(len(dataset.outcome))])
    large, small = sizes[sizes >= 100], sizes[(sizes > 0) & (sizes < 100) & (sizes % 1 > 0)]
    if min(len(large), len(small)) < FEW or large.max() >= 1000 or (large % 1 > 0).mean() > 0.1:
        return ""
    digits = (1000 * small).round(2)
    if small.min() < 1 or (digits % 1).any() or (digits % 10 > 0).mean() < 0.5:
        return ""
    return (
        f"The outcome {dataset.names.outcome!r} has whole numbers such as {large[0]:g} beside "
        f"numbers such as {small[0]:g}, which may be {digits[0]:,.0f} with a point for its "
        "thousands. If so, read the file with thousands='.' and decimal=','."
    )


def outcome_only_at_votes(dataset: Dataset) -> str:
    """Caution a window beyond the vote's own period, if only vote rows have an outcome."""
    rows = _spread_out(len(dataset.held))
    held, known = dataset.held[rows], ~np.isnan(dataset.outcome[rows])
    if (~held).sum() < FEW or not held.any() or known[~held].mean() >= 0.1 * known[held].mean():
        return ""
    following = dataset.panel.shift(dataset.votes.rows, np.array([1]))[0]
    following = following[following >= 0]
    if len(following) and (~dataset.held[following]).mean() <= SITTING_OUT:
        return ""
    return (
        f"The outcome {dataset.names.outcome!r} is missing in "
        f"{'nearly all' if known[~held].any() else 'the'} rows with no vote. After the vote's own "
        "period, only the units that vote again are left, which biases the estimates. If no vote "
        "means 0, fill that in."
    )


def contradictions(dataset: Dataset) -> str:
    """Caution a regression, which needs no cutoff, if no cutoff at all decides the treatment."""
    names, votes = dataset.names, dataset.votes
    used = votes.chosen & ~np.isnan(votes.covariates).any(axis=0)
    margin, treated = votes.margin[used], dataset.treated[votes.rows[used]]
    if treated.all() or not treated.any() or not compare_sides(margin, treated).contradicts.any():
        return ""
    if not (split := best_split(margin, treated)).n_wrong:
        return ""
    if len(votes.covariates):
        at = _spread_out(len(margin))
        left = _misplaced(np.vstack((margin[at], votes.covariates[:, used][:, at])), treated[at])
        if left < min(FUZZY, split.n_wrong / len(margin) / 4):
            return ""  # The thresholds are among the covariates.
    if not decides(split, treated):
        return undecided(names, split)
    return (
        f"The running variable {names.running!r} does not fully decide the treatment: any one "
        f"cutoff leaves {split.n_wrong:,} of {count(len(margin), 'vote')} on the wrong side, and "
        "the regression takes their results as chance. Where thresholds differ, cutoff= must name "
        "their column. Leave recording errors out with subset=. A fuzzy design is not "
        "identified here, but is by DynamicRD with fuzzy=True."
    )


def _misplaced(columns: Floats, treated: Bools) -> float:
    """Give the share of votes on the wrong side of a logistic fit, which can move the cutoff."""
    columns = columns - columns.mean(axis=1, keepdims=True)
    spread = columns.std(axis=1, keepdims=True)
    design = np.vstack((np.ones(len(treated)), columns / np.where(spread > 0, spread, 1)))
    index, ridge = np.zeros(len(treated)), 1e-6 * np.eye(len(design))
    best = 1.0
    for _ in range(15):
        chance = expit(index)
        curvature = (design * chance * (1 - chance)) @ design.T + ridge
        index += np.linalg.solve(curvature, design @ (treated - chance)) @ design
        best = min(best, float(((index > 0) != treated).mean()))
    return best

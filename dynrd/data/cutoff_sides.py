"""Compute each vote's margin, find the treated side, and check that the design is sharp.

A vote's margin is its running variable minus the cutoff. A vote contradicts the cutoff if it is
treated on the untreated side, or untreated on the treated side.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from dynrd.core import validate
from dynrd.core.arrays import Array, Bools, Floats, Ints
from dynrd.core.exceptions import DataError
from dynrd.core.panel import Dataset, Names, Sides
from dynrd.core.wording import count
from dynrd.data.columns.numbers import read_numbers, refuse_infinite
from dynrd.data.columns.source import Source

MOST_MISRECORDED = 0.05
"""The largest share of votes contradicting the cutoff that recording errors plausibly explain."""

MANY = 30
"""The number of contradicting votes that suggests a fuzzy design, however small their share."""

SIGNIFICANT_JUMP = 2
"""The ``|t|`` from which the jump in take-up at the cutoff decides which side is treated."""

_FUZZY_DESIGN = (
    "If the cutoff is right and only raises the chance of treatment, this is a fuzzy design, "
    "which the sharp method does not identify: pass fuzzy=True to DynamicRD."
)


def compare_sides(margin: Floats, treated: Bools) -> Sides:
    """Return which side of the cutoff is treated, and which votes contradict that.

    The treated side is the one that leaves fewer contradictions. A vote exactly at the cutoff
    contradicts neither side.
    """
    wrong_if_above = np.where(treated, margin < 0, margin > 0)
    wrong_if_below = np.where(treated, margin > 0, margin < 0)
    above = bool(wrong_if_above.sum() <= wrong_if_below.sum())
    return Sides(above, treated, wrong_if_above if above else wrong_if_below)


@dataclass(frozen=True)
class Split:
    """The cutoff that best separates treated from untreated votes.

    It lies between the adjacent margins `low` and `high`, and leaves `n_wrong` votes on the wrong
    side.
    """

    low: float
    high: float
    n_wrong: int


def best_split(margin: Floats, treated: Bools) -> Split:
    """Return the cutoff that leaves the fewest votes on the wrong side.

    Every position between two sorted votes is tried, with either side as the treated one. Votes
    with equal margins may fall on different sides. There must be at least two votes.
    """
    splits = []
    for above in (treated, ~treated):
        order = np.lexsort((above, margin))
        # For a cutoff after each sorted vote, count the votes up to it that belong above it, and
        # the votes after it that belong below it.
        n_misclassified = (above[order].cumsum() + (~above).sum() - (~above[order]).cumsum())[:-1]
        at = int(n_misclassified.argmin())
        splits.append(Split(margin[order[at]], margin[order[at + 1]], int(n_misclassified[at])))
    return min(splits, key=lambda split: split.n_wrong)


def read_sides(dataset: Dataset, mismatch: str, fuzzy: bool = False) -> Sides:
    """Return the treated side, after checking that the cutoff determines treatment.

    Only the votes in the model's subset are checked. Votes that contradict the cutoff raise a
    `DataError`, unless the design is `fuzzy` or `mismatch` is "drop". With "drop", they are flagged
    in the result so that the estimators can leave them out.
    """
    names, votes = dataset.names, dataset.votes
    rows, margin = votes.rows[votes.chosen], votes.margin[votes.chosen]
    treated = dataset.treated[rows]
    if treated.all() or not treated.any():
        raise DataError(
            f"Every vote is on one side: the treatment {names.treatment!r} is {int(treated[0])} in "
            f"all {count(len(rows), 'vote')}. An RD needs votes on both sides of the cutoff. Check "
            "the treatment column, cutoff= and any subset."
        )
    if not ((margin < 0).any() and (margin > 0).any()):
        raise DataError(
            f"Every vote is on one side of {the_cutoff(names)}, or at it. "
            + cutoff_advice(names, margin, treated)
        )
    sides = compare_sides(margin, treated)
    contradicts = np.zeros(len(votes.rows), dtype=bool)
    contradicts[votes.chosen] = sides.contradicts
    found = Sides(sides.treated_above, dataset.treated[votes.rows], contradicts)
    n_contradicting = int(contradicts.sum())
    if fuzzy and (n_contradicting or names.ties_above is not None):
        above = sides.treated_above
        if n_contradicting:
            above = _take_up_rises(margin, treated, _is_above(names, margin))
        assigned = _is_above(names, votes.margin) == above
        return Sides(above, assigned, np.zeros_like(assigned))
    if mismatch == "drop" or not n_contradicting:
        return found
    problem = (
        f"The treatment {names.treatment!r} contradicts the side of {the_cutoff(names)} "
        f"in {n_contradicting:,} of {count(len(rows), 'vote')}"
    )
    advice = cutoff_advice(names, margin, treated)
    if not predicts_treatment(split := best_split(margin, treated), treated):
        raise DataError(f"{problem}. {advice} {_FUZZY_DESIGN}")
    # A cutoff that would not remove over half of the contradictions is not worth suggesting.
    if 2 * split.n_wrong >= n_contradicting:
        if names.threshold_advice is None:
            advice = "Check cutoff=, which may name a column where thresholds differ by vote."
        if n_contradicting > MOST_MISRECORDED * len(rows) or n_contradicting >= MANY:
            advice += f" {_FUZZY_DESIGN}"
    bad = sides.contradicts
    shown = dataset.panel.describe(
        rows[bad], margin=margin[bad].astype(np.float32), treated=treated[bad]
    )
    raise DataError(
        f'{problem}: {shown}. {advice} For recording errors, mismatch="drop" leaves those votes '
        "out of the study but keeps them in other votes' histories."
    )


def _is_above(names: Names, margin: Floats) -> Bools:
    """Return which votes count as above the cutoff in a fuzzy design.

    Each vote is assigned by its running variable alone. A tie counts as above the cutoff, unless
    the ballots' rule puts it below.
    """
    return margin > 0 if names.ties_above is False else margin >= 0


def the_cutoff(names: Names) -> str:
    """Return "the cutoff 0.5", or for a column of cutoffs "the cutoff in 'threshold'"."""
    if isinstance(names.cutoff, str):
        return f"the cutoff in {names.cutoff!r}"
    return f"the cutoff {names.cutoff_text}"


def threshold_advice(margin: Floats, treated: Bools, shares: Floats, tied: Bools) -> str:
    """Return advice for results that contradict a `margin` that was computed from tallies.

    `shares` are the shares of yes votes, and `tied` flags those that equal their threshold.
    """
    wrong = treated != (margin > 0)
    if wrong.any() and tied[wrong].all():
        if wrong.sum() <= (tied & ~wrong).sum():
            return "All of them are ties, but other ties have the opposite result. Check them."
        if treated[wrong].all():
            return 'All of them are ties that passed. Give Ballots passes=">=".'
        if not treated[wrong].any():
            return 'All of them are ties that failed. Give Ballots passes=">".'
    advice = "Check threshold= in Ballots, which may name a column where thresholds differ by vote."
    if not wrong.any() or len(wrong) < 2:
        return advice
    split = best_split(shares, treated)
    if 2 * split.n_wrong >= wrong.sum() or not predicts_treatment(split, treated):
        return advice
    value = _roundest_between(split.low, split.high)
    return f"The results change where the share of yes votes is about {value:.12g}. {advice}"


def cutoff_advice(names: Names, margin: Floats, treated: Bools) -> str:
    """Return advice for an error message, with the cutoff that best predicts treatment."""
    if names.threshold_advice is not None:
        return names.threshold_advice
    split = best_split(margin, treated)
    if not predicts_treatment(split, treated):
        return _unrelated_running_message(names, split)
    shift = 0.0 if isinstance(names.cutoff, str) else names.cutoff
    value = _roundest_between(split.low + shift, split.high + shift)
    if isinstance(names.cutoff, str):
        return (
            f"The treatment changes where {names.margin} is {value:.12g}. Check that the column "
            f"in cutoff= is on the scale of {names.running!r}."
        )
    if split.n_wrong > MOST_MISRECORDED * len(margin):
        return (
            f"No one cutoff on {names.running!r} fits: the best leaves "
            f"{count(split.n_wrong, 'vote')} "
            "on the wrong side. If thresholds differ by vote, pass their column in cutoff=. "
            f"Only if they do not, pass cutoff={value:.12g}."
        )
    return (
        f"The treatment changes where {names.running!r} is about {value:.12g}: pass "
        f"cutoff={value:.12g}, or a column where thresholds differ by vote."
    )


def predicts_treatment(split: Split, treated: Bools) -> bool:
    """Return whether the running variable predicts treatment much better than a constant.

    Always predicting the more common result misclassifies every vote with the rarer one. The best
    cutoff, `split`, must make fewer than three quarters as many mistakes.
    """
    return bool(split.n_wrong < 0.75 * min(treated.sum(), (~treated).sum()))


def _unrelated_running_message(names: Names, split: Split) -> str:
    """Return the message for a running variable that hardly predicts treatment."""
    return (
        f"The running variable {names.running!r} does not decide the treatment: any cutoff leaves "
        f"{count(split.n_wrong, 'vote')} or more on the wrong side. The first term after '|' must "
        "be the vote's share or margin, not a fixed effect. If it is, check cutoff=."
    )


def _roundest_between(low: float, high: float) -> float:
    """Return the number with the fewest digits from `low` to `high`, up to float32 error."""
    slack = 1e-7 * max(abs(low), abs(high))
    middle = float(low + high) / 2
    candidates = (round(middle, digits) + 0.0 for digits in range(-15, 16))
    return next((value for value in candidates if low - slack <= value <= high + slack), middle)


def _take_up_rises(margin: Floats, treated: Bools, is_above: Bools) -> bool:
    """Return whether take-up jumps up, and not down, as the running variable reaches the cutoff.

    A line is fitted to each side's nearest ``n ** (2 / 3)`` votes, and then to three times as many.
    If neither jump is significant, the side with more take-up among all votes is the treated one.
    """
    sides = [np.flatnonzero(~is_above), np.flatnonzero(is_above)]
    for multiple in (1, 3):
        size = int(multiple * len(margin) ** (2 / 3))
        means, variance = [], 0.0
        for side in sides:
            distance = np.abs(margin[side])
            near = distance <= np.sort(distance)[:size][-1]
            x, y = distance[near] - distance[near].mean(), treated[side[near]]
            weights = 1 / len(x) - distance[near].mean() * x / ((x @ x) or 1)
            share = (y.sum() + 1) / (len(y) + 2)  # Never 0 or 1, so that the variance is positive.
            means.append(weights @ y)
            variance += share * (1 - share) * (weights @ weights)
        if abs(means[1] - means[0]) > SIGNIFICANT_JUMP * np.sqrt(variance):
            return bool(means[1] > means[0])
    return bool(treated[sides[1]].mean() >= treated[sides[0]].mean())


def read_cutoff(source: Source, cutoff: Any, positions: Ints) -> tuple[Array, str | float]:
    """Return the cutoff of the frame's rows at `positions`, and its name or constant value."""
    if isinstance(cutoff, str) or hasattr(cutoff, "__len__"):
        column = source.argument(cutoff, "cutoff")
        values = read_numbers(column)[positions]
        refuse_infinite(column, values, positions)
        return values, str(column.name)
    validate.number("cutoff", cutoff)
    dtype = cutoff.dtype if isinstance(cutoff, np.floating) else float
    # Going through text reports a float32 cutoff of 0.55 as 0.55, and not as 0.550000012.
    return np.asarray(cutoff, dtype=dtype), float(str(cutoff))


def subtract_cutoff(running: Array, cutoff: Array) -> Floats:
    """Return ``running - cutoff`` in float64, with exactly 0 for the votes at the cutoff.

    The two are compared at the lower of their precisions, so that rounding in a float32 column
    cannot move a tied vote to one side.
    """
    margin = running.astype(float) - cutoff.astype(float)
    coarser = min(running.dtype, cutoff.dtype, key=lambda dtype: dtype.itemsize)
    with np.errstate(over="ignore"):
        tied = running.astype(coarser) == cutoff.astype(coarser)
    # A computed share, such as 100 * yes / total, may be off in its last digit or two.
    tied |= np.abs(margin) <= 2 * np.finfo(float).eps * np.abs(cutoff.astype(float))
    margin[tied] = 0
    return margin

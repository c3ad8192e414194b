"""Work out which side of the cutoff is treated, and whether the cutoff decides that."""

from dataclasses import dataclass

import numpy as np

from dynrd.core.arrays import Bools, Floats
from dynrd.core.exceptions import DataError
from dynrd.core.panel import Dataset, Names, Sides
from dynrd.core.wording import count

MOST_MISRECORDED = 0.05
"""The share of contradicting votes beyond which they are not a few recording errors."""

MANY = 30
"""So many contradicting votes may be a fuzzy design too, however small their share."""

_FUZZY_DESIGN = (
    "If the cutoff is right and only raises the chance of treatment, this is a fuzzy design, "
    "which the sharp method does not identify: pass fuzzy=True to DynamicRD."
)


def compare_sides(margin: Floats, treated: Bools) -> Sides:
    """Take as treated the side that agrees with more of the votes. Ties agree with both."""
    if_above = np.where(treated, margin < 0, margin > 0)
    if_below = np.where(treated, margin > 0, margin < 0)
    above = bool(if_above.sum() <= if_below.sum())
    return Sides(above, treated, if_above if above else if_below)


@dataclass(frozen=True)
class Split:
    """The margins on each side of the best cutoff, and how many votes are still at odds."""

    low: float
    high: float
    n_wrong: int


def best_split(margin: Floats, treated: Bools) -> Split:
    """Try a cutoff after each of two or more votes, with either side treated. Ties agree."""
    splits = []
    for above in (treated, ~treated):
        order = np.lexsort((above, margin))
        errors = (above[order].cumsum() + (~above).sum() - (~above[order]).cumsum())[:-1]
        at = int(errors.argmin())
        splits.append(Split(margin[order[at]], margin[order[at + 1]], int(errors[at])))
    return min(splits, key=lambda split: split.n_wrong)


def read_sides(dataset: Dataset, mismatch: str, fuzzy: bool = False) -> Sides:
    """Check that the treatment of the chosen votes changes at the cutoff, unless it is `fuzzy`."""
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
            f"Every vote is on one side of the cutoff {names.cutoff_text}, or at it. "
            + cutoff_advice(names, margin, treated)
        )
    sides = compare_sides(margin, treated)
    contradicts = np.zeros(len(votes.rows), dtype=bool)
    contradicts[votes.chosen] = sides.contradicts
    found = Sides(sides.treated_above, dataset.treated[votes.rows], contradicts)
    if not (n_bad := int(contradicts.sum())):
        return found
    if fuzzy:
        return _fuzzy_sides(dataset, margin, treated)
    if mismatch == "drop":
        return found
    problem = (
        f"The treatment {names.treatment!r} contradicts the side of the cutoff "
        f"{names.cutoff_text} in {n_bad:,} of {count(len(rows), 'vote')}"
    )
    advice = cutoff_advice(names, margin, treated)
    if not decides(split := best_split(margin, treated), treated):
        raise DataError(f"{problem}. {advice} {_FUZZY_DESIGN}")
    if 2 * split.n_wrong >= n_bad:
        advice = "Check cutoff=, which may name a column where thresholds differ by vote."
        if n_bad > MOST_MISRECORDED * len(rows) or n_bad >= MANY:
            advice += f" {_FUZZY_DESIGN}"
    bad = sides.contradicts
    shown = dataset.panel.describe(
        rows[bad], margin=margin[bad].astype(np.float32), treated=treated[bad]
    )
    raise DataError(
        f'{problem}: {shown}. {advice} For recording errors, mismatch="drop" leaves those votes '
        "out of the study but keeps them in other votes' histories."
    )


def _fuzzy_sides(dataset: Dataset, margin: Floats, treated: Bools) -> Sides:
    """Take sides by the running variable, with ties above. The treated one has more take-up."""
    is_above = margin >= 0
    above = bool(treated[is_above].mean() >= treated[~is_above].mean())
    sides = (dataset.votes.margin >= 0) == above
    return Sides(above, sides, np.zeros_like(sides))


def cutoff_advice(names: Names, margin: Floats, treated: Bools) -> str:
    """Suggest the cutoff that best separates the treated."""
    split = best_split(margin, treated)
    if not decides(split, treated):
        return _undecided(names, split)
    shift = 0.0 if isinstance(names.cutoff, str) else names.cutoff
    value = _roundest(split.low + shift, split.high + shift)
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


def decides(split: Split, treated: Bools) -> bool:
    """Whether the best cutoff does much better than calling every vote the commoner result."""
    return bool(split.n_wrong < 0.75 * min(treated.sum(), (~treated).sum()))


def _undecided(names: Names, split: Split) -> str:
    """Say that the running variable has little to do with the treatment."""
    return (
        f"The running variable {names.running!r} does not decide the treatment: any cutoff leaves "
        f"{count(split.n_wrong, 'vote')} or more on the wrong side. The first term after '|' must "
        "be the vote's share or margin, not a fixed effect. If it is, check cutoff=."
    )


def _roundest(low: float, high: float) -> float:
    """Give the number with the fewest digits from `low` to `high`, allowing for float32."""
    slack = 1e-7 * max(abs(low), abs(high))
    middle = float(low + high) / 2
    candidates = (round(middle, digits) + 0.0 for digits in range(-15, 16))
    return next((value for value in candidates if low - slack <= value <= high + slack), middle)

"""Checks of how a list of votes meets a panel of outcomes."""

import numpy as np

from dynrd.core.arrays import Bools, Floats, Ints
from dynrd.core.diagnostic import Diagnostic, collect
from dynrd.core.wording import MONTHS, count, quote, some
from dynrd.data.ballots.joining import MatchedKeys
from dynrd.data.columns.periods import date_advice
from dynrd.diagnostics.catalog import diagnose

MOST_JOIN = 0.75
"""This share of votes should have an outcome. A few years of earlier votes are usual."""


def check_overlap(
    matched: MatchedKeys, joined: Ints, dated: bool, one_year_end: bool
) -> tuple[Diagnostic, ...]:
    """Check how many votes found an outcome. `joined` is each vote's row of outcomes, or -1.

    If the votes are `dated`, the tables cannot count periods differently, so votes before or after
    the outcomes are no problem. `one_year_end` says that the user gave all years one last month.
    """
    n_outcomes = len(matched.keyed) - len(joined)
    unit = np.where(matched.keyed, matched.unit, -1)
    alone = np.setdiff1d(unit[n_outcomes:], np.append(unit[:n_outcomes], -1))
    judged = matched.keyed[n_outcomes:] & ~np.isin(unit[n_outcomes:], alone)
    return collect(
        _units_without_outcomes(matched, alone),
        _periods_without_outcomes(matched, joined, judged, dated),
        _after_the_outcome(matched, joined, judged & (joined >= 0)),
        _different_year_ends(matched, joined, judged & (joined >= 0)) if one_year_end else None,
    )


def _units_without_outcomes(matched: MatchedKeys, alone: Ints) -> Diagnostic | None:
    if not len(alone):
        return None
    shown = [
        " ".join(quote(key.values[key.codes[i]]) for key in matched.unit_keys) for i in alone[:5]
    ]
    return diagnose(
        "unmatched-units",
        f"There are votes but no outcomes for {count(len(alone), 'unit')}: "
        f"{some(shown, len(alone))}. Their rows are kept, but add nothing to the estimates.",
        "If they should have outcomes, check how the tables spell them. If not, drop their votes.",
    )


def _periods_without_outcomes(
    matched: MatchedKeys, joined: Ints, judged: Bools, dated: bool
) -> Diagnostic | None:
    """Check for many votes that meet no outcome, or any that lie far from all other periods."""
    period, ordinals, n = matched.period, matched.ordinals, len(matched.keyed) - len(joined)
    own, codes = period.codes[:n][matched.keyed[:n]], period.codes[n:][judged]
    if not len(codes):
        return None
    low, high = own.min(), own.max()
    stretch = np.append(0, np.diff(ordinals) > max(ordinals[high] - ordinals[low], 20)).cumsum()
    far = (stretch[codes] < stretch[low]) | (stretch[codes] > stretch[high])
    expected = ((low <= codes) & (codes <= high)).sum() if dated else len(codes)
    if (n_joined := int((joined[judged] >= 0).sum())) < max(MOST_JOIN * expected, dated):
        problem = (
            f"The unit has no outcome row in the vote's period for {len(codes) - n_joined:,} of "
            f"{count(len(codes), 'vote')}, so those count only as treatments."
        )
    elif far.any():
        problem = f"The period of {count(int(far.sum()), 'vote')} is far from every outcome's."
    else:
        return None
    first, last, start, end = period.values[[low, high, codes.min(), codes.max()]]
    hints = [
        date_advice(ordinals[rows], f"{title}[{period.name!r}]")
        for title, rows in (("outcomes", own), ("votes", codes))
        if period.values.dtype.kind == "i"
    ]
    step = np.gcd.reduce(np.diff(ordinals[np.unique(own)]))
    if step > 1 and ((ordinals[codes] - ordinals[low]) % step).any():
        hints.append(f" If outcomes are measured only every {step} periods, pass step={step}.")
    return diagnose(
        "unmatched-periods",
        f"{problem} Outcomes run from {first} to {last}, and votes from {start} to {end}.",
        f"Check that both tables count {period.name!r} in the same way.{''.join(hints)}",
    )


def _different_year_ends(matched: MatchedKeys, joined: Ints, judged: Bools) -> Diagnostic | None:
    """Check for votes that one year end misplaces, where outcomes are dated in different months."""
    measured, voted = matched.days[joined[judged]], matched.days[-len(joined) :][judged]
    if not len(measured) or np.isnan(measured).any():
        return None
    dates = measured.astype("M8[D]")
    months = dates.astype("M8[M]")
    # The first day of a month may start the outcome's year, which the vote must then not precede.
    misplaced = voted < measured if (dates == months).all() else voted > measured
    if len(np.unique(months.astype(int) % 12)) == 1 or not misplaced.any():
        return None
    return diagnose(
        "vote-after-outcome",
        "The outcomes are dated in different months, so no single fiscal year fits them, and "
        f"{count(int(misplaced.sum()), 'vote')} joined an outcome of the wrong year.",
        "Add a column to the outcomes with the month in which each unit's year ends, and name it "
        "in year_end=.",
    )


def _after_the_outcome(matched: MatchedKeys, joined: Ints, judged: Bools) -> Diagnostic | None:
    """Check for votes that join an outcome with an earlier date, or may lie before its year."""
    if matched.assumed is None or not judged.any():
        return None
    name, voted = matched.period.name, matched.days[-len(joined) :][judged]
    measured: Floats = matched.days[joined[judged]]
    dates = measured.astype("M8[D]")
    months, starts = dates.astype("M8[M]").astype(int) % 12 + 1, dates == dates.astype("M8[M]")
    labels = starts & (months == 1) if matched.assumed == "year" else starts
    if matched.assumed == "week":
        labels = (measured + 3) % 7 == 0
    # The first day of a period only names it.
    doubtful = ~labels & ((voted > measured) | (starts & (voted < measured)))
    if not doubtful.any():
        return None
    month, n_votes = int(np.bincount(months[doubtful]).argmax()), count(int(doubtful.sum()), "vote")
    if matched.assumed != "year":
        return diagnose(
            "vote-after-outcome",
            f"The date of {n_votes} is after that of the outcome in the same {matched.assumed}, "
            "which the vote cannot have affected.",
            "Date such votes in the next period. If the outcomes' dates only name their periods, "
            f"use pd.to_datetime(outcomes[{name!r}]).dt.to_period({matched.assumed[0].upper()!r}).",
        )
    if starts[doubtful].all():
        return diagnose(
            "vote-after-outcome",
            f"The outcomes are dated 1 {MONTHS[month - 1]}, but {n_votes} joined them by calendar "
            "year, and may be in the wrong period.",
            f"Pass year_end={month - 1} if that day starts the outcomes' year, year_end={month} if "
            "that month ends it, or year_end=12 for calendar years.",
        )
    return diagnose(
        "vote-after-outcome",
        f"The date of {n_votes} is after that of the outcome in the same calendar year, so "
        "the effects would appear a period late.",
        f"If the outcomes' year ends in {MONTHS[month - 1]}, pass year_end={month}. For calendar "
        "years, pass year_end=12.",
    )

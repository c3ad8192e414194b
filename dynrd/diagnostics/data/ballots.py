"""Checks of how one vote was chosen for each unit and period, and of how it met the outcomes."""

from collections.abc import Iterator

import numpy as np

from dynrd.core.arrays import Bools, Floats, Ints
from dynrd.core.diagnostic import Diagnostic, collect
from dynrd.core.wording import MONTHS, count, quote, some
from dynrd.data.ballots.build import JoinedVotes
from dynrd.data.ballots.calendars import OrderReading
from dynrd.data.ballots.choosing import Choice
from dynrd.data.ballots.joining import MatchedKeys
from dynrd.data.columns.flags import UNKNOWN
from dynrd.data.columns.periods import date_advice
from dynrd.data.columns.source import bad_rows
from dynrd.data.cutoff_sides import MOST_MISRECORDED
from dynrd.diagnostics.catalog import diagnose

MOST_JOIN = 0.75
"""This share of votes should have an outcome. A few years of earlier votes are usual."""

_LONGER_LIST = "If the list simply spans more periods than the outcomes, and has every vote,"


def check_join(joined: JoinedVotes, for_model: bool = False) -> tuple[Diagnostic, ...]:
    """Run every check of a join, which is `for_model` if it serves ``ballots=``."""
    choice = joined.choice
    overlap = _check_overlap(
        joined.matched,
        joined.outcome_row[choice.cell],
        choice.questions.options.date is not None,
        joined.has_one_year_end,
    )
    return collect(*overlap, *check_choice(choice, for_model))


def unanswered(diagnostics: tuple[Diagnostic, ...], has_coverage: bool) -> list[Diagnostic]:
    """Return the `diagnostics` of a join, without one that the model's ``covered=`` answers."""
    return [
        each for each in diagnostics if not (has_coverage and each.remedy.startswith(_LONGER_LIST))
    ]


def check_choice(choice: Choice, for_model: bool) -> tuple[Diagnostic, ...]:
    """Run the checks that need only the list of votes."""
    return collect(
        _check_assumed_ties(choice),
        *_check_duplicates(choice),
        _check_replaced_losses(choice) or _check_competing_dates(choice),
        _check_mixed_tallies(choice),
        _check_order_reading(choice),
        _check_order_of_other_kinds(choice),
        _check_missing_results(choice, for_model),
        _check_ranking(choice),
    )


def _check_assumed_ties(choice: Choice) -> Diagnostic | None:
    if not (n_ties := choice.questions.n_assumed_ties):
        return None
    return diagnose(
        "ties-assumed-passed",
        f"Ties at the cutoff were counted as passes, which decides {count(n_ties, 'vote')}.",
        "Pass passes='>=' to confirm that, passes='>' if ties fail, or a treatment= column.",
    )


def _check_duplicates(choice: Choice) -> Iterator[Diagnostic]:
    for name, totaled in choice.totaled.items():
        copies = choice.questions.votes.copies(totaled)
        if copies.any():
            yield diagnose(
                "duplicate-ballots",
                f"The total of {name!r} includes {count(int(copies.sum()), 'duplicate row')} of "
                f"votes: {bad_rows(choice.questions.votes.column(name), copies)}.",
                "If a vote is listed twice, pass votes.drop_duplicates(). If they are separate "
                "questions, add a column that tells them apart.",
            )


def _check_replaced_losses(choice: Choice) -> Diagnostic | None:
    """Check whether ``keep="best"`` kept a pass that followed a loss, or may have."""
    if choice.keeps_first:
        return None

    def periods_with(votes: Bools) -> Bools:
        return np.bincount(choice.cell, votes & choice.questions.studied) > 0

    rounds, passed = choice.rounds, choice.questions.passed
    mixed = periods_with(passed == 1) & periods_with(rounds.on_first_date & (passed == 0))
    n_sure = int((mixed & ~periods_with(rounds.on_first_date & (passed == 1))).sum())
    n_unsure = int((mixed & periods_with(rounds.unordered)).sum())
    if n_unsure:
        return diagnose(
            "replaced-votes",
            f"In {count(n_sure + n_unsure, 'period')}, a unit both lost and passed a vote, and the "
            "pass was kept. If it was a second attempt, that moves losers across the cutoff and "
            "biases the estimates.",
            'Pass keep="first", with order= naming the date or month of each vote.',
        )
    if n_sure:
        return diagnose(
            "replaced-votes",
            f"In {count(n_sure, 'period')}, a unit's loss was replaced by its later pass. That "
            "moves losers who try again across the cutoff, and biases the estimates.",
            'Pass keep="first".',
        )
    return None


def _check_competing_dates(choice: Choice) -> Diagnostic | None:
    """Check whether ``keep="best"`` chose among votes of different dates, or may have."""
    rounds = choice.rounds
    competing = rounds.unordered | (choice.questions.studied & ~rounds.on_first_date)
    if choice.keeps_first or not competing.any():
        return None
    verb, remedy = "were", 'Pass keep="first".'
    if rounds.unordered.any():
        verb = "may have been"
        remedy = 'Pass keep="first", with order= naming the date or month of each vote.'
    return diagnose(
        "replaced-votes",
        f"In {count(len(np.unique(choice.cell[competing])), 'period')}, votes {verb} held on "
        "different dates, and the best was kept. A later vote can then replace a narrow win or "
        "loss, which biases the estimates.",
        remedy,
    )


def _check_mixed_tallies(choice: Choice) -> Diagnostic | None:
    if not (n_periods := choice.n_mixed_tallies):
        return None
    return diagnose(
        "mixed-tallies",
        f"In {count(n_periods, 'period')}, a vote without a tally stands beside a tallied one, and "
        "sometimes decides whether anything passed. These periods are not studied, whether the "
        "tallied vote won or lost. Their passes still count as treatments.",
        "Fill in the tallies, or make those votes other questions by leaving them out of "
        "ballots.select() or of build_panel's subset=.",
    )


def _check_order_reading(choice: Choice) -> Diagnostic | None:
    """Check whether another reading of ``order=`` would change the order within a period."""
    order, cell = choice.order, choice.cell
    rows = np.lexsort((order.when, cell))
    reversed_pairs = np.zeros(len(rows) - 1, dtype=bool)
    for rival in order.alternatives:
        reversed_pairs |= (np.diff(rival[rows]) < 0) & (np.diff(cell[rows]) == 0)
    if not (n_periods := len(np.unique(cell[rows[1:][reversed_pairs]]))):
        return None
    if order.reading is OrderReading.MONTHS:
        cause = (
            f"The months in {order.name!r} were put in a year that ends in "
            f"{MONTHS[order.year_end - 1]}."
        )
        remedy = (
            f"Pass the month in which the year ends, such as year_end={order.year_end}, or order "
            "the votes by their dates."
        )
    elif order.reading is OrderReading.NUMBERS:
        cause = (
            f"The numbers in {order.name!r} were taken in rising order, which is wrong for "
            "calendar months in a fiscal or school year."
        )
        remedy = "If they are months, call the column 'month'. If not, make it an ordered category."
    else:
        cause = f"The categories of {order.name!r} are in alphabetical order."
        remedy = "Number them in the order of time with .map, or give dates."
    return diagnose(
        "uncertain-order",
        f"The order of the votes is uncertain in {count(n_periods, 'period')}. {cause}",
        remedy,
    )


def _check_order_of_other_kinds(choice: Choice) -> Diagnostic | None:
    if not (unplaced := choice.others.unordered & choice.others.earlier).any():
        return None
    return diagnose(
        "uncertain-order",
        f"The timing of {count(int(unplaced.sum()), 'passed vote')} outside the subset is unknown. "
        "Such a vote is taken to share the studied vote's ballot. If it came later, the studied "
        "vote may have caused it, which biases the estimates.",
        "Pass order= with every vote's date or month, equal for questions on one ballot.",
    )


def _check_missing_results(choice: Choice, for_model: bool) -> Diagnostic | None:
    """Check for missing results that count as failures.

    The result of a kept vote stays missing in a built panel, where a model then refuses it.
    """
    questions = choice.questions
    unknown = choice.others.unknown.copy()
    if for_model:
        voted = choice.kept >= 0
        kept = choice.kept[voted]
        lacks_margin = np.isnan(questions.margin[choice.shown[voted]])
        unknown[kept] = (questions.passed[kept] == UNKNOWN) & lacks_margin
    if not unknown.any():
        return None
    units = questions.votes.column(questions.units[0])
    return diagnose(
        "missing-results",
        f"The result is missing for {count(int(unknown.sum()), 'vote')} other than the studied "
        f"ones: {bad_rows(units, unknown, named=True)}. A missing result counts as a failure.",
        "Give every vote its result, in a treatment= column.",
    )


def _check_ranking(choice: Choice) -> Diagnostic | None:
    """Check that the results show which side passes, where a period has votes to choose from."""
    side = choice.questions.passing_side
    cutoff = choice.questions.cutoff
    n_choices = int((np.bincount(choice.cell[choice.candidates]) > 1).sum())
    if side.n_misplaced is None:
        cause = "every vote has the same result, so only cutoff= shows which side passes"
        remedy = "Check cutoff=, and include the votes with the other result."
    elif side.n_misplaced > MOST_MISRECORDED * side.n_decided:
        cause = f"any one cutoff leaves {count(side.n_misplaced, 'vote')} on the wrong side"
        thresholds = "If thresholds differ by vote, name their column in cutoff=."
        if choice.questions.options.yes is not None:
            thresholds = "If thresholds differ by vote, name their column in threshold=."
        elif isinstance(cutoff, str):
            thresholds = f"Check those votes' thresholds in {cutoff!r}."
        remedy = f"{thresholds} In a fuzzy design, pass the vote's own result as treatment=."
    else:
        return None
    if not n_choices:
        return None
    return diagnose(
        "uncertain-best-vote",
        f"In {count(n_choices, 'period')} with several votes, the wrong one may have been kept, "
        f"because {cause}.",
        remedy,
    )


def _check_overlap(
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
    n_within = int(((low <= codes) & (codes <= high)).sum())
    expected = n_within if dated else len(codes)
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
    remedy = f"Check that both tables count {period.name!r} in the same way.{''.join(hints)}"
    if n_joined >= max(MOST_JOIN * n_within, 1) and not (far.any() or any(hints)):
        remedy = f"{_LONGER_LIST} pass covered=({quote(start)}, {quote(end)}) to the model, and "
        remedy += 'absent="untreated" if it is DynamicRD. Otherwise, check how both count periods.'
    return diagnose(
        "unmatched-periods",
        f"{problem} Outcomes run from {first} to {last}, and votes from {start} to {end}.",
        remedy,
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

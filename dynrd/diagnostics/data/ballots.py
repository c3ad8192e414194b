"""Checks of how one vote was chosen for each unit and period."""

from collections.abc import Iterator

import numpy as np

from dynrd.core.arrays import Bools
from dynrd.core.diagnostic import Diagnostic, collect
from dynrd.core.wording import MONTHS, count
from dynrd.data.ballots.build import JoinedVotes
from dynrd.data.ballots.choosing import Choice
from dynrd.data.ballots.ordering import OrderReading
from dynrd.data.columns.flags import UNKNOWN
from dynrd.data.columns.source import bad_rows
from dynrd.data.cutoff_sides import MOST_MISRECORDED
from dynrd.diagnostics.catalog import diagnose
from dynrd.diagnostics.data.ballot_join import check_overlap


def check_join(joined: JoinedVotes, for_model: bool = False) -> tuple[Diagnostic, ...]:
    """Run every check of a join, which is `for_model` if it serves ``ballots=``."""
    choice = joined.choice
    overlap = check_overlap(
        joined.matched,
        joined.outcome_row[choice.cell],
        choice.questions.options.date is not None,
        joined.has_one_year_end,
    )
    return collect(*overlap, *check_choice(choice, for_model))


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
        f"ones: {bad_rows(units, unknown)}. A missing result counts as a failure.",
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

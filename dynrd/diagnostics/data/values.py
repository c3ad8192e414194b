"""Checks of values that can be read, but probably not as the user meant them."""

from typing import NamedTuple

import numpy as np

from dynrd.core.arrays import Array, Bools, Ints
from dynrd.core.diagnostic import Diagnostic
from dynrd.core.panel import Dataset
from dynrd.core.wording import count, quote
from dynrd.data.columns.numbers import subsample
from dynrd.data.reader import Reader
from dynrd.diagnostics.catalog import diagnose

FEW = 10
"""Fewer cases than this may be chance, whatever their share."""
LOST_TALLIES = 0.02
"""Real records lack the tally of a few passes, so this share may have no running variable."""

SITTING_OUT = 0.1
"""If at most this share of units skips the next vote, requiring a vote hardly selects them."""

_UNANIMOUS = 0.5, 1, 50, 100


class Remedies(NamedTuple):
    """How to say that some rows have no vote, and that some passes are real votes."""

    no_vote: str
    real_passes: str


def remedies_for(reader: Reader) -> Remedies:
    """Return the remedies that suit the way in which the model was told of the votes."""
    if reader.join is not None:
        return Remedies(
            "List only true votes in the ballots, and leave an unknown margin missing.",
            "add them to the ballots",
        )
    if reader.layout.held is not None:
        return Remedies(
            "Make the running variable missing there, and mark only true votes as held.",
            "mark them as held",
        )
    return Remedies(
        "Pass held= with a 0/1 column that marks the rows with a vote, or make the other rows "
        "missing.",
        "mark them in a column passed as held=",
    )


def check_placeholder(dataset: Dataset, running: Array, remedies: Remedies) -> Diagnostic | None:
    """Check for one value of the running variable that is far commoner than any other.

    `running` has the value at each vote.
    """
    sample = subsample(len(running))
    values, counts = np.unique(running[sample], return_counts=True)
    next_most, most = np.sort(np.append(counts, 0))[-2:]
    if most < max(FEW, 0.02 * len(sample), 5 * next_most):
        return None
    value = values[counts.argmax()]
    rows = dataset.votes.rows[running == value]
    if value == values[-1] and value in _UNANIMOUS and dataset.treated[rows].all():
        return None
    if value % 0.5 and np.ptp(dataset.panel.period.codes[rows]) == 0:
        return None  # One vote, shared by the many schools of a large district.
    return diagnose(
        "placeholder-value",
        f"The running variable {dataset.names.running!r} is exactly {quote(value)} in "
        f"{len(rows):,} of {count(len(running), 'vote')}. If that value stands for 'no vote' or "
        "'unknown', the estimates are wrong.",
        remedies.no_vote,
    )


def check_carried_forward(
    dataset: Dataset, running: Array, remedies: Remedies
) -> Diagnostic | None:
    """Check for a unit's votes that repeat the value before, far more often than chance allows."""
    at, rows = subsample(len(running) - 1), dataset.votes.rows
    at = at[dataset.panel.unit[rows[at]] == dataset.panel.unit[rows[at + 1]]]
    if len(at) < FEW:
        return None
    values, counts = np.unique(running[at], return_counts=True)
    # Seats that are never contested repeat an extreme value, as do rows that stand for no vote.
    at = at[~np.isin(running[at], [values[0], values[-1], values[counts.argmax()]])]
    repeats = at[running[at] == running[at + 1]]
    chance = (counts * (counts - 1)).sum() / (counts.sum() * (counts.sum() - 1))
    if len(repeats) < max(FEW, (0.15 + 4 * chance) * len(at)):
        return None
    shown = dataset.panel.describe(rows[np.sort(repeats)[:1] + 1])
    return diagnose(
        "carried-forward",
        f"The running variable {dataset.names.running!r} repeats the unit's previous value in "
        f"about {len(repeats) / len(at):.0%} of votes, such as {shown}. Each repeat counts as a "
        "new vote.",
        f"Set the treatment to 1 only in the period of the vote. {remedies.no_vote}",
    )


def check_treated_without_vote(
    dataset: Dataset, untallied: Bools, remedies: Remedies
) -> Diagnostic | None:
    """Check for more treated rows without a vote than a few lost tallies would explain.

    The `untallied` rows have a vote according to `build_panel`, but no running variable.
    """
    voteless = dataset.treated & ~dataset.held
    n_voteless = int(np.count_nonzero(voteless))
    if n_voteless <= LOST_TALLIES * np.count_nonzero(dataset.treated):
        return None
    if untallied[voteless].all():
        return _untallied_passes(n_voteless)
    return diagnose(
        "treated-without-vote",
        f"The treatment {dataset.names.treatment!r} is 1 in {count(n_voteless, 'row')} with no "
        f"vote, such as {dataset.panel.describe(voteless.nonzero()[0][:1])}. Each counts as a new "
        "treatment.",
        "Set it to 0 there if it only stays on after a pass, or came from a missing running "
        f"variable. If they are real passes, {remedies.real_passes}.",
    )


def check_untallied_passes(dataset: Dataset, untallied: Bools) -> Diagnostic | None:
    """Report even one `untallied` pass to a regression, unless many have been reported already."""
    voteless = dataset.studied_kind_passed & ~dataset.held
    if any(each.code == "treated-without-vote" for each in dataset.diagnostics):
        return None
    if not (voteless.any() and untallied[voteless].all()):
        return None
    return _untallied_passes(int(voteless.sum()))


def _untallied_passes(n_passes: int) -> Diagnostic:
    return diagnose(
        "treated-without-vote",
        f"The running variable is missing for {count(n_passes, 'vote')} that passed. This "
        "estimator reads such a period as having no vote, which can bias the estimates.",
        'Pass held="held" to the model, so that it counts them as votes.',
    )


def check_thousands_separator(dataset: Dataset) -> Diagnostic | None:
    """Check for whole hundreds beside numbers with three decimals, as 750 and "1.383" give."""
    sizes = np.abs(dataset.outcome[subsample(len(dataset.outcome))])
    large, small = sizes[sizes >= 100], sizes[(sizes > 0) & (sizes < 100) & (sizes % 1 > 0)]
    if min(len(large), len(small)) < FEW or large.max() >= 1000 or (large % 1 > 0).mean() > 0.1:
        return None
    digits = (1000 * small).round(2)
    if small.min() < 1 or (digits % 1).any() or (digits % 10 > 0).mean() < 0.5:
        return None
    return diagnose(
        "thousands-separator",
        f"The outcome {dataset.names.outcome!r} has whole numbers such as {large[0]:g} beside "
        f"numbers such as {small[0]:g}, which may be {digits[0]:,.0f} written with a point as its "
        "thousands separator.",
        "If so, read the file with thousands='.' and decimal=','.",
    )


def check_outcome_only_at_votes(dataset: Dataset, window: tuple[int, int]) -> Diagnostic | None:
    """Check for an outcome that only rows with a vote have, if other periods are needed."""
    if window == (0, 0):
        return None
    rows = subsample(len(dataset.held))
    held, known = dataset.held[rows], ~np.isnan(dataset.outcome[rows])
    if (~held).sum() < FEW or not held.any() or known[~held].mean() >= 0.1 * known[held].mean():
        return None
    following = dataset.panel.shift(dataset.votes.rows, np.array([1]))[0]
    following = following[following >= 0]
    if len(following) and (~dataset.held[following]).mean() <= SITTING_OUT:
        return None
    return diagnose(
        "outcome-only-at-votes",
        f"The outcome {dataset.names.outcome!r} is missing in "
        f"{'nearly all' if known[~held].any() else 'the'} rows with no vote. After event time 0, "
        "only the units that vote again remain, which biases the estimates.",
        "Add the outcomes of the other periods. If no vote means an outcome of 0, fill that in.",
    )


def check_missing_weights(dataset: Dataset, rows: Ints, noun: str) -> Diagnostic | None:
    """Report the `rows` that are left out for lack of a weight. `noun` is "vote" or "row"."""
    if not len(rows):
        return None
    return diagnose(
        "missing-weights",
        f"The weight {dataset.names.weights!r} is missing for {count(len(rows), noun)}, such as "
        f"{dataset.panel.describe(rows[:1])}. The estimates leave them out.",
        "Fill in the weights, or set them to 0 to confirm.",
    )

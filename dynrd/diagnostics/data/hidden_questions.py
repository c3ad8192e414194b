"""Check for votes that are chosen by kind after only one question was kept in each period."""

import numpy as np
import pandas as pd

from dynrd.core.arrays import Array, Bools
from dynrd.core.diagnostic import Diagnostic
from dynrd.core.panel import Dataset
from dynrd.core.wording import count
from dynrd.data.reader import Reader
from dynrd.diagnostics.catalog import diagnose
from dynrd.diagnostics.data.values import FEW

CHANCE = 1e-6
"""A run of excluded votes must be less likely than this, since many columns are searched."""


def check_subset_of_questions(reader: Reader, dataset: Dataset) -> Diagnostic | None:
    """Check a model's ``subset=``."""
    if reader.layout.subset is None:
        return None
    choice = reader.source.argument(reader.layout.subset, "subset")
    return _check_choice(reader, dataset, choice, is_subset=True)


def check_groups_of_questions(
    reader: Reader, dataset: Dataset, groups: pd.Series
) -> Diagnostic | None:
    """Check the term of ``by``."""
    return _check_choice(reader, dataset, groups, is_subset=False)


def _check_choice(
    reader: Reader, dataset: Dataset, choice: pd.Series, is_subset: bool
) -> Diagnostic | None:
    """Check whether `choice` follows a column of the ballots in periods with several votes."""
    source, grid = reader.source, reader.grid
    n_votes = reader.record.n_votes
    if n_votes is None:
        return None
    votes = dataset.votes
    several = n_votes[votes.rows] > 1
    if several.sum() < FEW:
        return None
    positions = grid.positions(votes.rows)
    no_vote = grid.positions(np.flatnonzero(n_votes == 0))
    if not len(no_vote) or choice.iloc[no_vote].nunique() > 1:
        return None
    chosen = votes.chosen if is_subset else _commonest(choice.iloc[positions])
    if _ignores_the_question(dataset, chosen, several):
        return None
    ballots = {
        name: _systematically_excluded(column.iloc[positions], chosen)
        for name, column in source.frame.items()
        if column.iloc[no_vote].isna().all()
    }
    # Where several columns explain the choice equally well, name the one that the user gave.
    name = max(ballots, key=lambda name: (ballots[name].sum(), name == choice.name), default=None)
    if name is None or not ballots[name].any():
        return None
    if (n_periods := int((several & ballots[name] if is_subset else several).sum())) < FEW:
        return None
    selection = "build_panel(subset=)" if reader.join is None else "ballots.select()"
    return diagnose(
        "hidden-questions",
        f"{'subset=' if is_subset else 'by()'} chooses votes by {name!r}, but only the best "
        f"question of each period was kept. In up to {count(n_periods, 'period')}, a vote of "
        "the wanted kind may be hidden behind another, so the remaining ones are selected.",
        f"Choose the kind with {selection} instead.",
    )


def _ignores_the_question(dataset: Dataset, chosen: Bools, several: Bools) -> bool:
    """Return whether the number of votes, the period, the unit or the margin explains `chosen`."""
    panel, votes = dataset.panel, dataset.votes
    return len(np.unique(chosen == several)) == 1 or any(
        _systematically_excluded(values, chosen).sum() >= 0.8 * (~chosen).sum()
        for values in (panel.period.codes[votes.rows], panel.unit[votes.rows], votes.margin)
    )


def _commonest(groups: pd.Series) -> Bools:
    """Return a mask of the largest of the `groups`."""
    codes = pd.factorize(groups)[0] + 1
    return codes == np.bincount(codes).argmax()


def _systematically_excluded(values: Array | pd.Series, chosen: Bools) -> Bools:
    """Return a mask of the votes that the choice systematically excludes, given their `values`.

    Those are the votes in a run of adjacent values that is never `chosen`, and that holds too many
    votes for this to be chance.
    """
    try:
        codes = pd.factorize(values, sort=True)[0]
    except (TypeError, NotImplementedError):  # Lists, say.
        return np.zeros_like(chosen)
    known = codes >= 0
    taken = np.bincount(codes[known], chosen[known], minlength=1) > 0
    run, out = taken.cumsum()[codes], known & ~taken[codes]
    sizes = np.bincount(run, out)[run]
    return out & ((1 - chosen.mean()) ** sizes < CHANCE)

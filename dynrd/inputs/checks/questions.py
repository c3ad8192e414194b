"""Notice votes chosen by a column of the ballots, after `build_panel` kept one question of each."""

from typing import Any

import numpy as np
import pandas as pd

from dynrd.core.arrays import Array, Bools
from dynrd.core.panel import Dataset
from dynrd.core.wording import count
from dynrd.inputs.checks.suspicions import FEW
from dynrd.inputs.columns.source import Source
from dynrd.inputs.layout.grid import Grid

CHANCE = 1e-6
"""A run of votes that are all left out is no accident if it is less likely than this."""


def unseen_by_subset(source: Source, grid: Grid, dataset: Dataset, subset: Any) -> str:
    """Check a model's ``subset=``."""
    if subset is None:
        return ""
    return unseen_questions(source, grid, dataset, source.argument(subset, "subset"), True)


def unseen_questions(
    source: Source, grid: Grid, dataset: Dataset, choice: pd.Series, is_subset: bool = False
) -> str:
    """Caution if `choice`, a subset or a term of groups, sorts periods that had several votes."""
    if not {"held", "n_votes"} <= set(source.names):
        return ""
    n_votes = pd.to_numeric(source.column("n_votes"), errors="coerce").to_numpy(float, na_value=1)
    votes, idle = dataset.votes, n_votes == 0
    positions = grid.positions(votes.rows)
    several = n_votes[positions] > 1
    if several.sum() < FEW or not idle.any() or choice[idle].nunique(dropna=False) > 1:
        return ""
    chosen = votes.chosen if is_subset else _commonest(choice.iloc[positions])
    if _ignores_the_question(dataset, chosen, several):
        return ""
    ballots = {
        name: _barred(column.iloc[positions], chosen)
        for name, column in source.frame.items()
        if column[idle].isna().all()
    }
    name = max(ballots, key=lambda name: ballots[name].sum(), default=None)
    if name is None or not ballots[name].any():
        return ""
    if (n_periods := int((several & ballots[name] if is_subset else several).sum())) < FEW:
        return ""
    return (
        f"{'subset=' if is_subset else 'by()'} chooses votes by {name!r}, a column of "
        "the ballots. But build_panel kept one question a period, so if a period's questions "
        "differ in it, a vote of the kind wanted may "
        f"be hidden behind another in {count(n_periods, 'period')} at most, and those left are the "
        "ones that did best. Choose the kind in build_panel(subset=) instead."
    )


def _ignores_the_question(dataset: Dataset, chosen: Bools, several: Bools) -> bool:
    """Whether the number of votes, the period, the unit or the margin explains the choice."""
    panel, votes = dataset.panel, dataset.votes
    return len(np.unique(chosen == several)) == 1 or any(
        _barred(values, chosen).sum() >= 0.8 * (~chosen).sum()
        for values in (panel.period.codes[votes.rows], panel.unit[votes.rows], votes.margin)
    )


def _commonest(groups: pd.Series) -> Bools:
    codes = pd.factorize(groups)[0] + 1
    return codes == np.bincount(codes).argmax()


def _barred(values: Array | pd.Series, chosen: Bools) -> Bools:
    """Mark the votes in runs of `values` that are never `chosen`, and too long to be chance."""
    try:
        codes = pd.factorize(values, sort=True)[0]
    except (TypeError, NotImplementedError):  # Lists, say.
        return np.zeros_like(chosen)
    known = codes >= 0
    taken = np.bincount(codes[known], chosen[known], minlength=1) > 0
    run, out = taken.cumsum()[codes], known & ~taken[codes]
    sizes = np.bincount(run, out)[run]
    return out & ((1 - chosen.mean()) ** sizes < CHANCE)

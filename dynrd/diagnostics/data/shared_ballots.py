"""Checks of how a model deals with the questions that a period did not keep.

If two questions get nearly the same vote share, the other one passes only on the treated side. Its
effect is then estimated from the difference between shared and single ballots, so any other
difference between them is mistaken for that effect.
"""

from typing import cast

import numpy as np
import pandas as pd

from dynrd.core.arrays import Array, Bools, Floats, Ints
from dynrd.core.diagnostic import Diagnostic, collect
from dynrd.core.panel import Dataset
from dynrd.core.wording import count
from dynrd.data.ballot_record import HELD_OTHER, USE_BALLOTS, BallotRecord
from dynrd.data.columns.numbers import is_numeric, read_numbers
from dynrd.data.columns.source import Source
from dynrd.data.panel.grid import Grid
from dynrd.data.reader import Reader, Reading
from dynrd.diagnostics.catalog import diagnose
from dynrd.diagnostics.data.jump_test import centered_margin, jump_statistics
from dynrd.diagnostics.data.predetermined import outcomes_at
from dynrd.diagnostics.data.values import FEW
from dynrd.estimation.collinearity import orthonormalize, standardize

SIGNIFICANT = 3.5
"""A difference needs this ``|t|``, because four tests are made on every such fit."""

HISTORY = 8
"""Passes in this many earlier periods are controlled for, because the models allow for them."""

_FEW = 15
_MANY_UNTALLIED = 10

_RUN_BY_CHANCE = 1e-6
"""A run of excluded votes must be less likely than this, since many columns are searched."""


def check_built_panel(reader: Reader, reading: Reading) -> Diagnostic | None:
    """Check that the columns of a built panel are whole, and describe the formula's votes."""
    if reader.join is not None:
        return None
    record = reader.record
    foreign = _foreign_votes(record, reading.dataset, reading.running, reader.source, reader.grid)
    faults = [fault for fault in (foreign, *record.faults) if fault is not None]
    if not faults:
        return None
    return diagnose(
        "altered-panel",
        f"{faults[0]} The fit may then control for the wrong passes, which biases the estimates.",
        USE_BALLOTS,
    )


def _foreign_votes(
    record: BallotRecord, dataset: Dataset, running: Array, source: Source, grid: Grid
) -> str | None:
    """Return a sentence if the formula's votes are not those that a built panel describes.

    `running` is the running variable at each of the dataset's votes.
    """
    held = record.held
    if held is None or (record.passed_later is None and record.passed_other is None):
        return None
    rows = dataset.votes.rows
    name = dataset.names.running
    unlisted = rows[~held[rows]]
    if len(unlisted):
        return (
            f"{name!r} has {count(len(unlisted), 'vote')} where build_panel recorded none, such as "
            f"{dataset.panel.describe(unlisted[:1])}."
        )
    # The votes of one kind, merged into the panel of all kinds, look like many untallied losses.
    untallied = held.copy()
    untallied[rows] = False
    if untallied.sum() < _MANY_UNTALLIED or dataset.treated[untallied].any():
        return None
    for other, column in source.frame.items():
        if is_numeric(column):
            values = grid.arrange(read_numbers(column))
            if not np.isnan(values[untallied]).all() and np.mean(values[rows] == running) > 0.1:
                return (
                    f"{name!r} lacks {count(int(untallied.sum()), 'vote')} that build_panel "
                    f"recorded and {other!r} has, and all of them count as failures."
                )
    return None


def check_other_questions(
    reader: Reader, dataset: Dataset, votes: Bools, sides: Bools, groups: Ints, levels: bool
) -> tuple[Diagnostic, ...]:
    """Check that one indicator suffices for the other questions, if the fit has only that.

    The arguments are those of `_check_shared_ballots`.
    """
    shared = reader.record.held_other
    if dataset.passed_other is None or dataset.kinds is not None:
        return ()
    found = [_check_crowded(reader, dataset, votes)]
    if shared is not None:
        found.append(_check_shared_ballots(shared, dataset, votes, sides, groups, levels))
    return collect(*found)


def _check_crowded(reader: Reader, dataset: Dataset, votes: Bools) -> Diagnostic | None:
    """Check whether one indicator stands for several other questions, among the studied `votes`."""
    n_others = reader.record.n_others
    if n_others is None:
        return None
    n_crowded = int(np.count_nonzero(n_others[dataset.votes.rows[votes]] > 1))
    if not n_crowded:
        return None
    maker = "build_panel" if reader.join is None else "Ballots"
    return diagnose(
        "crowded-ballots",
        f"Two or more other questions share the ballot of {count(n_crowded, 'studied vote')}. One "
        "indicator of whether any passed cannot separate their effects from the studied one, so "
        "the estimates may be biased.",
        f"Pass kind= to {maker}, naming the column that gives each question's kind.",
    )


def _check_shared_ballots(
    shared: Bools, dataset: Dataset, votes: Bools, sides: Bools, groups: Ints, levels: bool
) -> Diagnostic | None:
    """Test whether `shared` ballots predict the outcome, given the other kind's result.

    `shared` indicates the rows with a question of another kind. The test uses the studied `votes`,
    and compares them within the same `groups` as the model does. It examines growth over the last
    one, two and three periods, and also the outcome's level if the model compares `levels`.
    """
    rows, sides = dataset.votes.rows[votes], sides[votes]
    passed = cast(Bools, dataset.passed_other)[rows]
    margin = centered_margin(dataset.votes.margin[votes], sides)
    if margin is None or abs(jump_statistics(passed[None], margin, sides)[0]) < 2:
        return None
    curves = [side * margin**power for side in (sides, ~sides) for power in (1, 2)]
    before = dataset.panel.shift(rows, -np.arange(1, HISTORY + 1))
    passes = [dataset.treated[rows], *((before >= 0) & dataset.any_pass[before])]
    if dataset.passed_later is not None:
        passes.append(dataset.passed_later[rows])
    terms = np.vstack([*curves, *passes, dataset.votes.covariates[:, votes], shared[rows]])
    cells = 4 * groups[votes].astype(int) + 2 * sides + passed  # Effects may differ by group.
    now, *earlier = outcomes_at(dataset, rows, range(0, -4, -1))
    t = max(
        _last_t_statistic(np.vstack([outcome, terms]), cells, dataset.panel.unit[rows])
        for outcome in [now] * levels + [now - before for before in earlier]
    )
    if not t > SIGNIFICANT:
        return None
    return diagnose(
        "shared-ballots-differ",
        f"Votes that share a ballot with another kind differ from the rest in "
        f"{dataset.names.outcome!r}, even where that kind fails (|t| = {min(t, 999):.1f}). The fit "
        f"mistakes this for the effect of {dataset.names.passed_other!r}, so the estimates may be "
        "biased.",
        f"Add {HELD_OTHER} to the covariates.",
    )


def _last_t_statistic(rows: Floats, groups: Ints, units: Ints) -> float:
    """Regress the first of `rows` on the others within `groups`, and return the last one's |t|.

    The standard error is clustered by `units`.
    """
    if (known := ~np.isnan(rows[0])).sum() < 2 * _FEW:
        return 0.0
    _, codes, sizes = np.unique(groups[known], return_inverse=True, return_counts=True)
    rows = standardize(rows[:, known])
    rows -= np.array([np.bincount(codes, row) / sizes for row in rows])[:, codes]
    kept, basis = orthonormalize(rows[1:], 1e-6)
    if not kept[-1] or (basis[-1] ** 4).sum() > 1 / _FEW:  # Too few votes carry the estimate.
        return 0.0
    free = np.maximum(1 - 1 / sizes[codes] - (basis**2).sum(axis=0), 1e-8)
    influence = basis[-1] * (rows[0] - basis @ rows[0] @ basis) / free
    error = np.linalg.norm(np.bincount(units[known], influence))
    return float(abs(basis[-1] @ rows[0]) / max(error, 1e-6))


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
    return out & ((1 - chosen.mean()) ** sizes < _RUN_BY_CHANCE)

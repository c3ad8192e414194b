"""Checks of the controls for the other questions on a ballot.

If two questions get nearly the same vote share, the other one passes only on the treated side. Its
effect is then estimated from the difference between shared and single ballots, so any other
difference between them is mistaken for that effect.
"""

from typing import cast

import numpy as np

from dynrd.core.arrays import Bools, Floats, Ints
from dynrd.core.diagnostic import Diagnostic, collect
from dynrd.core.panel import Dataset
from dynrd.core.wording import count
from dynrd.data.ballot_record import HELD_OTHER, USE_BALLOTS, foreign_votes
from dynrd.data.reader import Reader, Reading
from dynrd.diagnostics.catalog import diagnose
from dynrd.diagnostics.data.jump_test import centered_margin, jump_statistics
from dynrd.diagnostics.data.predetermined import outcomes_at
from dynrd.estimation.collinearity import orthonormalize, standardize

SIGNIFICANT = 3.5
"""A difference needs this ``|t|``, because four tests are made on every such fit."""

HISTORY = 8
"""Passes in this many earlier periods are controlled for, because the models allow for them."""

_FEW = 15


def check_built_panel(reader: Reader, reading: Reading) -> Diagnostic | None:
    """Check that the columns of a built panel are whole, and describe the formula's votes."""
    if reader.join is not None:
        return None
    record = reader.record
    foreign = foreign_votes(record, reading.dataset, reading.running, reader.source, reader.grid)
    faults = [fault for fault in (foreign, *record.faults) if fault is not None]
    if not faults:
        return None
    return diagnose(
        "altered-panel",
        f"{faults[0]} The fit may then control for the wrong passes, which biases the estimates.",
        USE_BALLOTS,
    )


def check_other_questions(
    reader: Reader, dataset: Dataset, votes: Bools, sides: Bools, groups: Ints, levels: bool
) -> tuple[Diagnostic, ...]:
    """Check that one indicator suffices for the other questions, if the fit has only that.

    The arguments are those of `check_shared_ballots`.
    """
    shared = reader.record.held_other
    if dataset.passed_other is None or dataset.kinds is not None:
        return ()
    found = [_check_crowded(reader, dataset, votes)]
    if shared is not None:
        found.append(check_shared_ballots(shared, dataset, votes, sides, groups, levels))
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


def check_shared_ballots(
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

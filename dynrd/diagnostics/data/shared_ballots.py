"""Check for units that share their ballot with another kind of vote, and differ for other reasons.

Where the two shares are close, the other kind passes on the treated side alone. Its effect is then
read off the gap between shared and single ballots there, so any other gap is taken for that effect.
"""

from typing import cast

import numpy as np

from dynrd.core.arrays import Bools, Floats, Ints
from dynrd.core.diagnostic import Diagnostic
from dynrd.core.panel import Dataset
from dynrd.diagnostics.catalog import diagnose
from dynrd.diagnostics.data.jump_test import centered_margin, jump_statistics
from dynrd.diagnostics.data.predetermined import outcomes_at
from dynrd.estimation.collinearity import orthonormalize, standardize

HELD = "held_other"

CLEAR = 3.5
"""The ``|t|`` of a gap that is no accident, in one of four tests."""

HISTORY = 8
"""For how many periods an earlier pass may explain a gap, as the models allow for such passes."""

_FEW = 15


def check_shared_ballots(
    shared: Bools, dataset: Dataset, votes: Bools, sides: Bools, groups: Ints, levels: bool
) -> Diagnostic | None:
    """Test the outcome's growth up to some `votes`, and its level if the model compares `levels`.

    `shared` marks the rows of `HELD`. The model compares votes within `groups`.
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
        _gap(np.vstack([outcome, terms]), cells, dataset.panel.unit[rows])
        for outcome in [now] * levels + [now - before for before in earlier]
    )
    if not t > CLEAR:
        return None
    return diagnose(
        "shared-ballots-differ",
        f"Votes that share a ballot with another kind differ from the rest in "
        f"{dataset.names.outcome!r}, even where that kind fails (|t| = {min(t, 999):.1f}). The fit "
        f"mistakes this for the effect of {dataset.names.passed_other!r}, so the estimates may be "
        "biased.",
        f"Add {HELD} to the covariates.",
    )


def _gap(rows: Floats, groups: Ints, units: Ints) -> float:
    """Regress the first of `rows` on the rest, within `groups`. Give the last one's ``|t|``."""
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

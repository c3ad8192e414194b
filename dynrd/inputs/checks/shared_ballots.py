"""Notice units that share their ballot with another kind of vote, and differ for other reasons.

Where the two shares are close, the other kind passes on the treated side alone. Its effect is then
read off the gap between shared and single ballots there, so any other gap is taken for that effect.
"""

import numpy as np

from dynrd.core.arrays import Bools, Floats, Ints
from dynrd.core.panel import Dataset
from dynrd.inputs.checks.settled import centred_margin, jumps, outcomes_at
from dynrd.inputs.columns.source import Source
from dynrd.inputs.layout.grid import Grid
from dynrd.smoothing.collinearity import orthonormalize, standardize

HELD = "held_other"

CLEAR = 3.5
"""The ``|t|`` of a gap that is no accident, in one of four tests."""

_FEW = 15


def unlike_shared_ballots(
    source: Source,
    grid: Grid,
    dataset: Dataset,
    votes: Bools,
    sides: Bools,
    *,
    periods: bool,
    levels: bool,
) -> str:
    """Test the outcome's growth up to some `votes`, and its level if the model compares `levels`.

    `periods` says whether the model has period effects.
    """
    if dataset.passed_other is None or HELD not in source.names:
        return ""
    rows, sides = dataset.votes.rows[votes], sides[votes]
    margin, passed = centred_margin(dataset.votes.margin[votes], sides), dataset.passed_other[rows]
    if margin is None or abs(jumps(passed[None], margin, sides)[0]) < 2:
        return ""
    curves = [side * margin**power for side in (sides, ~sides) for power in range(3)]
    controls = standardize(np.vstack([*curves, passed, dataset.votes.covariates[:, votes]]))
    if periods:
        codes = dataset.panel.period.codes[rows]
        controls = np.vstack([controls, np.unique(codes)[:, None] == codes])
    shared = grid.arrange(source.column(HELD).isin([1]).to_numpy())[rows]
    now, *earlier = outcomes_at(dataset, rows, range(0, -4, -1))
    t = max(
        _gap(outcome, shared, controls, dataset.panel.unit[rows])
        for outcome in [now] * levels + [now - before for before in earlier]
    )
    return (
        f"Votes that share their period with another kind differ from the rest in "
        f"{dataset.names.outcome!r}, even where that kind fails (|t| = {min(t, 999):.1f}). The fit "
        f"takes this for the effect of {dataset.names.passed_other!r}, which jumps at the cutoff, "
        f"so the estimates are biased. Add {HELD} to the covariates."
    ) * (t > CLEAR)


def _gap(outcome: Floats, shared: Bools, controls: Floats, units: Ints) -> float:
    """Give the ``|t|`` of `shared` in a regression with `controls`, with errors by unit."""
    known = ~np.isnan(outcome)
    outcome, shared = standardize(outcome[None, known])[0], shared[known]
    if min(shared.sum(), (~shared).sum()) < _FEW:
        return 0.0
    kept, basis = orthonormalize(
        np.vstack([np.ones(len(shared)), controls[:, known], shared]), 1e-6
    )
    if not kept[-1] or basis[-1] @ basis[-1] ** 3 > 1 / _FEW:  # Too few votes carry the estimate.
        return 0.0
    residuals = (outcome - basis @ outcome @ basis) / np.maximum(1 - (basis**2).sum(axis=0), 1e-8)
    error = np.linalg.norm(np.bincount(units[known], basis[-1] * residuals))
    return float(abs(basis[-1] @ outcome) / max(error, 1e-6))

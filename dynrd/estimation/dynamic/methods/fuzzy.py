"""Fuzzy designs: divide each jump by the jump in take-up, estimated on the same votes.

Take-up is the treatment actually received. Let ``a`` be the jump in the estimand and ``c`` the jump
in take-up, with influence functions ``s_a`` and ``s_c``. By the delta method, the effect ``a / c``
has the influence function ``(s_a - a / c * s_c) / c``. This is applied separately to the
conventional and the bias-corrected estimates.
"""

from collections.abc import Sequence

import numpy as np

from dynrd.estimation.dynamic.estimands import TakeUp
from dynrd.estimation.dynamic.methods.run import CellRecord, EstimationRun

NO_JUMP = "the treatment does not jump at the cutoff"

_Pairs = Sequence[tuple[CellRecord, CellRecord]]
"""Cells of the outcome's run, each with the matching cell of the take-up's run."""


def divide(run: EstimationRun, by_cell: bool) -> None:
    """Divide the estimates of `run`, in place, by the jump in take-up.

    If `by_cell` is true, each cohort is divided by its own jump. Otherwise the average over cohorts
    is divided by the average jump. Cells that cannot be divided are skipped.
    """
    run.take_up = take_up = run.in_same_cells(list(map(TakeUp.beside, run.estimands)), adjust=True)
    for cells in zip(run.by_target, take_up.by_target, strict=True):
        if not (pairs := [pair for pair in zip(*cells, strict=True) if not pair[0].skipped]):
            continue
        for group in [[pair] for pair in pairs] if by_cell else [pairs]:
            if reason := _divide(run, take_up, group):
                for cell, _ in group:
                    cell.skipped = reason
                    run.influence[cell.target, run.span(cell)] = 0


def _divide(run: EstimationRun, take_up: EstimationRun, pairs: _Pairs) -> str | None:
    """Divide the cells by their average jump in take-up. Return the reason if that fails."""
    if reasons := [other.skipped for _, other in pairs if other.skipped]:
        return f"for take-up, {reasons[0]}"
    jumps = [[(c.values[1] - c.values[0], c.conventional) for c in pair] for pair in pairs]
    # Each holds the bias-corrected jump and then the conventional one.
    itt, first_stage = np.average(jumps, axis=0, weights=[cell.weight for cell, _ in pairs])
    if not (np.abs(first_stage) > 1e-9).all():
        return NO_JUMP
    for cell, other in pairs:
        at = cell.target, run.span(cell)
        for name, a, c in zip(
            ("influence", "conventional_influence"), itt, first_stage, strict=True
        ):
            influence, of_take_up = getattr(run, name), getattr(take_up, name)
            # The two runs may weight the cohort differently, so rescale to the outcome's weight.
            from_take_up = a / c * of_take_up[at] * cell.weight / other.weight
            influence[at] = (influence[at] - from_take_up) / c
        cell.values = cell.values[0] / first_stage[0], cell.values[1] / first_stage[0]
        cell.level /= first_stage[0]
        cell.conventional /= first_stage[1]
    return None

"""Fuzzy designs: divide each jump by the jump in the actual treatment, on the same votes.

With ``a`` the jump and ``c`` that in take-up, the effect ``a / c`` has the scores
``(s_a - a / c * s_c) / c``, for the conventional estimates and for the corrected ones.
"""

from collections.abc import Sequence

import numpy as np

from dynrd.estimation.dynamic.estimands import TakeUp
from dynrd.estimation.dynamic.methods.run import CellRecord, EstimationRun

NO_JUMP = "the treatment does not jump at the cutoff"

_Pairs = Sequence[tuple[CellRecord, CellRecord]]


def divide(run: EstimationRun, by_cell: bool) -> None:
    """Divide each estimand's average over cohorts, or each cell, by its own take-up."""
    run.take_up = take_up = run.in_same_cells(list(map(TakeUp.beside, run.estimands)), adjust=True)
    for cells in zip(run.by_target, take_up.by_target, strict=True):
        pairs = [pair for pair in zip(*cells, strict=True) if not pair[0].skipped]
        for group in [[pair] for pair in pairs] if by_cell else [pairs] * bool(pairs):
            if reason := _divide(run, take_up, group):
                for cell, _ in group:
                    cell.skipped = reason
                    run.influence[cell.target, run.span(cell)] = 0


def _divide(run: EstimationRun, take_up: EstimationRun, pairs: _Pairs) -> str | None:
    """Divide some cells by their average take-up, or say why that cannot be done."""
    if reasons := [other.skipped for _, other in pairs if other.skipped]:
        return f"for take-up, {reasons[0]}"
    jumps = [[(c.values[1] - c.values[0], c.conventional) for c in pair] for pair in pairs]
    top, bottom = np.average(jumps, axis=0, weights=[cell.weight for cell, _ in pairs])
    if not (np.abs(bottom) > 1e-9).all():
        return NO_JUMP
    for cell, other in pairs:
        at = cell.target, run.span(cell)
        for name, a, c in zip(("influence", "conventional_influence"), top, bottom, strict=True):
            influence, of_take_up = getattr(run, name), getattr(take_up, name)
            influence[at] = (
                influence[at] - a / c * of_take_up[at] * cell.weight / other.weight
            ) / c
        cell.values = cell.values[0] / bottom[0], cell.values[1] / bottom[0]
        cell.level, cell.conventional = cell.level / bottom[0], cell.conventional / bottom[1]
    return None

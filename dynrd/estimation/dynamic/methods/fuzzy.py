"""Fuzzy designs: divide each jump by the jump in take-up, estimated on the same votes.

Take-up is the treatment actually received. The division is that of `inference.Estimates`, which
applies the delta method to the conventional and the bias-corrected estimates alike.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dynrd.core.arrays import Floats
from dynrd.core.exceptions import NotEstimable
from dynrd.core.skip_reasons import SkipReason
from dynrd.estimation.dynamic.estimands import TakeUp
from dynrd.estimation.dynamic.methods.cells import CellRecord, reason_of
from dynrd.estimation.dynamic.methods.run import EstimationRun
from dynrd.inference import Estimates


def divide(run: EstimationRun, by_cell: bool) -> EstimationRun:
    """Return the run of the jumps in `run` divided by the jumps in take-up.

    If `by_cell` is true, each cohort is divided by its own jump. Otherwise the average over cohorts
    is divided by the average jump. Cells that cannot be divided are skipped.
    """
    take_up = run.in_same_cells(list(map(TakeUp.beside, run.estimands)), adjust=True)
    conventional = np.zeros_like(run.influence)
    influence = np.zeros_like(run.influence)
    by_target = []
    for target, records in enumerate(run.by_target):
        divided = {record.cohort: record for record in records}
        for cells in _averaged_together(records, by_cell):
            votes = slice(run.span(cells[0]).start, run.span(cells[-1]).stop)
            try:
                first_stage = _jumps(take_up, cells, votes)
                if not (np.abs(first_stage.values) > 1e-9).all():
                    raise NotEstimable(SkipReason.NO_TAKE_UP)
            except NotEstimable as error:
                divided |= {cell.cohort: cell.skip(reason_of(error)) for cell in cells}
                continue
            effect = _jumps(run, cells, votes) / first_stage
            conventional[target, votes], influence[target, votes] = effect.influence
            divided |= {cell.cohort: _per_take_up(cell, first_stage.values) for cell in cells}
        by_target.append(list(divided.values()))
    return replace(
        run,
        by_target=by_target,
        influence=influence,
        conventional_influence=conventional,
        take_up=take_up,
    )


def _averaged_together(records: Sequence[CellRecord], by_cell: bool) -> list[list[CellRecord]]:
    """Split the estimated cells among `records` into the groups that share one denominator."""
    kept = [record for record in records if not record.skipped]
    if by_cell or not kept:
        return [[record] for record in kept]
    return [kept]


def _jumps(run: EstimationRun, cells: Sequence[CellRecord], votes: slice) -> Estimates:
    """Return the conventional and the bias-corrected jump of `run`, averaged over `cells`.

    The `cells` are those of the outcome, and supply the weights. The influence functions cover the
    slice `votes`, and are multiplied by those weights, as a run's are.
    """
    target = cells[0].target
    records = {record.cohort: record for record in run.by_target[target]}
    jumps = []
    rescaled = np.zeros(len(run.study.cohorts.labels))
    for cell in cells:
        own = records[cell.cohort]
        if own.skipped:
            raise NotEstimable(SkipReason.FOR_TAKE_UP.about(own.skipped))
        jumps.append((own.conventional, own.values[1] - own.values[0]))
        rescaled[cell.cohort] = cell.weight / own.weight
    influence = np.array([run.conventional_influence[target, votes], run.influence[target, votes]])
    return Estimates(
        np.average(jumps, axis=0, weights=[cell.weight for cell in cells]),
        influence * rescaled[run.study.cohort[votes]],
    )


def _per_take_up(cell: CellRecord, first_stage: Floats) -> CellRecord:
    """Return `cell` with its values divided by the conventional or the corrected `first_stage`."""
    conventional, corrected = first_stage
    return cell._replace(
        values=(cell.values[0] / corrected, cell.values[1] / corrected),
        level=cell.level / corrected,
        conventional=cell.conventional / conventional,
    )

"""Rebuild the local fits behind one horizon's estimate, and bin the votes around them."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from dynrd.core import checks
from dynrd.core.arrays import Floats
from dynrd.core.exceptions import DataError
from dynrd.core.wording import quote, some, tau_name
from dynrd.display.cutoff_plots import Picture, Trace
from dynrd.dynamic.averaging import Plan
from dynrd.dynamic.cellwise import CellEstimator
from dynrd.dynamic.estimands import DirectEffect, Estimand
from dynrd.dynamic.sample import Sample
from dynrd.dynamic.study import Cell, Study


@dataclass(frozen=True)
class EstimatedCell:
    """A cell with its bandwidths (untreated, treated) and its weight in the average."""

    cell: Cell
    estimand: Estimand
    h: tuple[float, float]
    weight: float


def estimated_cells(
    study: Study, cells: pd.DataFrame, tau: int, cohort: Hashable | None = None
) -> list[EstimatedCell]:
    """Find the votes behind the rows of `cells` at `tau`, for one cohort or for all."""
    cells = cells[cells["skipped"].isna()]
    (tau,) = checks.read_horizons([tau], cells.index.get_level_values("tau"))
    cells = cells.xs(tau, level="tau")
    if cohort is not None:
        # Labels that are not numbers are kept as text.
        chosen = [cohort == label or str(cohort) == label for label in cells.index]
        if not any(chosen):
            raise DataError(
                f"cohort={quote(cohort)} has no estimate at {tau_name(tau)}. Those that have one "
                f"are {some(list(map(quote, cells.index)))}."
            )
        cells = cells[chosen]
    estimand = study.estimands[study.design.horizons.index(tau)]
    found = cells.reindex(study.cohorts.labels)[["h_untreated", "h_treated", "weight"]].to_numpy()
    total = cells["weight"].sum()
    return [
        EstimatedCell(cell, estimand, (h_untreated, h_treated), weight / total)
        for cell, (h_untreated, h_treated, weight) in zip(
            study.cells([estimand]), found, strict=True
        )
        if weight > 0
    ]


def picture(plan: Plan, cells: Sequence[EstimatedCell], bins: int | None) -> Picture:
    """Average the cells' fitted curves, and bin their votes out to twice the mean bandwidth."""
    study, estimand = plan.study, cells[0].estimand
    grids = np.outer(np.min([cell.h for cell in cells], axis=0), np.linspace(0, 1, 50))
    curves = np.zeros((2, len(titles := _titles(estimand)), 50))
    votes: tuple[list[Floats], list[Floats]] = [], []
    for found in cells:
        sample = Sample(study, found.cell.members, plan.options)
        estimator = CellEstimator(sample, estimand, adjust=True)
        columns = estimator.prepare(found.cell.columns)
        main = [side.fit(h, plan.options.p) for side, h in zip(sample.sides, found.h, strict=True)]
        columns = np.vstack([columns[0] - estimator.covariate_part(columns, main), columns[1:]])
        weights = np.ones(len(sample.members)) if sample.weights is None else sample.weights
        rows = np.vstack([sample.distance, found.weight * weights / weights.sum(), columns])
        for i, half in enumerate(sample.halves):
            curves[i] += found.weight * _curves(
                estimand, main[i].predict(columns[:, half], grids[i])
            )
            votes[i].append(rows[:, half])
    curves[:, 0] += study.dataset.origin
    reach = 2 * sum(cell.weight * max(cell.h) for cell in cells)
    signs = (-1, 1) if study.sides.treated_above else (1, -1)
    binned = [_bin(np.hstack(side), reach, bins) for side in votes]
    return Picture(
        bins=[
            Trace(sign * means[0], _parts(estimand, means[1:], study.dataset.origin))
            for sign, means in zip(signs, binned, strict=True)
        ],
        curves=[
            Trace(sign * grid, dict(zip(titles, curve, strict=True)))
            for sign, grid, curve in zip(signs, grids, curves, strict=True)
        ],
        titles=titles,
        names=study.dataset.names,
    )


def _titles(estimand: Estimand) -> dict[str, str]:
    if isinstance(estimand, DirectEffect):
        return {
            "level": "Level at the vote",
            "growth": f"Growth to tau = {estimand.horizon}, among clean votes",
        }
    return {"level": f"Level at tau = {estimand.horizon}"}


def _curves(estimand: Estimand, fitted: Floats) -> Floats:
    """Give the fit of the linearized outcome, as a level and, for a direct effect, a growth.

    `fitted` starts at the cutoff. The ratio of two fits would have a pole where one crosses 0.
    """
    means = fitted[:, 0]
    total = estimand.value(means) + estimand.gradient(means) @ (fitted - means[:, None])
    return np.array(
        [fitted[0], total - fitted[0]] if isinstance(estimand, DirectEffect) else [total]
    )


def _parts(estimand: Estimand, means: Floats, origin: float) -> dict[str, Floats]:
    with np.errstate(all="ignore"):  # A bin with no clean vote has no growth.
        parts = estimand.parts(means)
    parts["level"] = parts["level"] + origin
    return {name: np.where(np.isfinite(part), part, np.nan) for name, part in parts.items()}


def _bin(votes: Floats, reach: float, bins: int | None) -> Floats:
    """Average the distance and the columns of `votes`, whose rows are distance, weight, columns."""
    distance, weights, *columns = votes[:, votes[0] <= reach]
    if bins is None:
        bins = int(np.clip(np.sqrt(len(distance)) / 1.5, 5, 25))
    bins = checks.whole("bins", bins, 1, 10_000)
    which = np.minimum(distance / (distance.max() or 1) * bins, bins - 1).astype(int)
    totals = np.bincount(which, weights)
    sums = np.array([np.bincount(which, weights * row) for row in (distance, *columns)])
    return sums[:, totals > 0] / totals[totals > 0]

"""Rebuild the local fits behind one horizon's estimate, and bin the votes around them."""

from collections.abc import Hashable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from dynrd.core import validate
from dynrd.core.arrays import Floats, Ints
from dynrd.core.exceptions import DataError
from dynrd.core.wording import quote, some, tau_name
from dynrd.estimation.dynamic.estimands import DirectEffect, Estimand, HsuShen, TakeUp
from dynrd.estimation.dynamic.exclusions import reason_for_no_estimate
from dynrd.estimation.dynamic.methods import joint
from dynrd.estimation.dynamic.methods.cellwise import CellEstimator
from dynrd.estimation.dynamic.methods.run import EstimationPlan, EstimationRun, FixedBandwidths
from dynrd.estimation.dynamic.methods.sample import CellSample
from dynrd.output.figures.cutoff_plots import RDPlotData, RDPlotSeries
from dynrd.postestimation.context import PostEstimationContext

_POINTS = 50


def _chosen_cells(
    context: PostEstimationContext, tau: Any, cohort: Hashable | None
) -> FixedBandwidths:
    """Find the estimated cells at `tau`, of one cohort or of all."""
    (tau,) = validate.read_horizons([tau], context.record.horizons.tolist())
    study = context.plan.study
    target, labels = study.design.horizons.index(tau), study.cohorts.labels
    fixed_bandwidths = {
        key: widths for key, widths in (context.fixed_bandwidths or {}).items() if key[0] == target
    }
    if cohort is None:
        return fixed_bandwidths
    # Labels that are not numbers are kept as text.
    own = {
        key: fixed_bandwidths[key]
        for key in fixed_bandwidths
        if labels[key[1]] in (cohort, str(cohort))
    }
    if not own:
        raise DataError(
            f"cohort={quote(cohort)} has no estimate at {tau_name(tau)}. Those that have one "
            f"are {some([quote(labels[code]) for _, code in fixed_bandwidths])}."
        )
    return own


def plot_data(
    context: PostEstimationContext,
    tau: Any,
    cohort: Hashable | None,
    bins: int | None,
    take_up: bool,
) -> RDPlotData:
    """Average the cells' fitted curves, and bin their votes out to twice the mean bandwidth."""
    plan, fixed_bandwidths = context.plan, _chosen_cells(context, tau, cohort)
    study, (target, _) = plan.study, next(iter(fixed_bandwidths))
    estimand, origin, names = study.estimands[target], study.dataset.origin, study.dataset.names
    if take_up:
        estimand, origin = TakeUp.beside(estimand), 0.0
        names = replace(names, outcome=f"Share with {names.treatment}")
    if isinstance(estimand, HsuShen) and estimand.horizon > 1:
        raise DataError(
            "Beyond tau[1], this estimand combines many jumps, so no one curve shows it. "
            'Plot tau=1, or the fit with estimand="itt".'
        )
    fixed_bandwidths = {(0, cohort): widths for (_, cohort), widths in fixed_bandwidths.items()}
    plan, widths = (
        replace(plan, fixed_bandwidths=fixed_bandwidths),
        np.array([h for h, _ in fixed_bandwidths.values()]),
    )
    run = context.run([estimand], None, plan, adjust=True)  # The fit has spoken of these cells.
    if not len(run.estimated):
        raise DataError(f"This cohort has no fit of its own: {reason_for_no_estimate(run, 0)}.")
    grids = np.outer(widths.min(axis=0), np.linspace(0, 1, _POINTS))
    fit = _joint_curves if plan.options.method == "joint" else _cell_curves
    members, columns, curves = fit(plan, run, grids)
    curves[:, 0] += origin
    shares = np.zeros(len(study.cohorts.labels))
    for record in run.cells:
        shares[record.cohort] = record.weight / record.size
    weights = shares[study.cohort[members]] * (
        1 if study.weights is None else study.weights[members]
    )
    votes = np.vstack([study.distance[members], weights, columns])
    reach = 2 * sum(r.weight * max(r.details.h) for r in run.cells if r.weight)
    binned = [
        _bin(votes[:, (study.treated[members] == i) & (weights > 0)], reach, bins) for i in (0, 1)
    ]
    signs, titles = (-1, 1) if study.sides.treated_above else (1, -1), _titles(estimand)
    return RDPlotData(
        bins=[
            RDPlotSeries(sign * means[0], _parts(estimand, means[1:], origin))
            for sign, means in zip(signs, binned, strict=True)
        ],
        curves=[
            RDPlotSeries(sign * grid, dict(zip(titles, curve, strict=True)))
            for sign, grid, curve in zip(signs, grids, curves, strict=True)
        ],
        titles=titles,
        names=names,
    )


def _cell_curves(
    plan: EstimationPlan, run: EstimationRun, grids: Floats
) -> tuple[Ints, Floats, Floats]:
    """Give the votes, their adjusted columns, and each side's curves, averaged over cells."""
    (estimand,), kept = (
        run.estimands,
        {record.cohort: record for record in run.cells if record.weight},
    )
    members, adjusted, curves = [], [], np.zeros((2, len(_titles(estimand)), _POINTS))
    for cell in plan.study.cells([estimand]):
        if cell.cohort not in kept:
            continue
        record, sample = kept[cell.cohort], CellSample(plan.study, cell.members, plan.options)
        estimator = CellEstimator(sample, estimand, adjust=True)
        columns, widths = estimator.prepare(cell.columns), record.details.h
        main = [side.fit(h, plan.options.p) for side, h in zip(sample.sides, widths, strict=True)]
        columns = np.vstack([columns[0] - estimator.covariate_part(columns, main), columns[1:]])
        for i, own in enumerate(sample.split(columns)):
            curves[i] += record.weight * _curves(estimand, main[i].predict(own, grids[i]))
        members.append(cell.members)
        adjusted.append(columns)
    return np.concatenate(members), np.hstack(adjusted), curves


def _joint_curves(
    plan: EstimationPlan, run: EstimationRun, grids: Floats
) -> tuple[Ints, Floats, Floats]:
    """Give the same for the joint method: the shared polynomials, from the average intercepts."""
    horizons: list[joint.EventTimeEstimator] = []
    EstimationRun(plan, run.estimands, partial(joint.for_each_horizon, horizons.append))
    (horizon,), (estimand,), curves = horizons, run.estimands, []
    sides = horizon.estimate(horizon.kept, horizon.windows)[1]
    for (votes, means), side, grid in zip(horizon.windows, sides, grids, strict=True):
        columns, everyone = horizon.columns[:, votes], means.everyone
        if isinstance(estimand, DirectEffect):
            level = everyone.average[0] @ columns[0]
            growth = sum(
                means.among(clean).main.change(own, grid)
                for own, clean in estimand.growth_segments(columns)
            )
            changes = everyone.main.change(columns[0], grid), growth
            curves.append([level + changes[0], side.conventional - level + changes[1]])
        else:
            z = estimand.gradient(columns @ everyone.average[0]) @ columns
            curves.append([side.conventional + everyone.main.change(z, grid)])
    return horizon.sample.members, horizon.columns, np.array(curves)


def _titles(estimand: Estimand) -> dict[str, str]:
    if isinstance(estimand, DirectEffect):
        return {
            "level": "Level before the vote" if estimand.starts[0] else "Level at the vote",
            "growth": f"Growth to horizon {estimand.horizon}, if clean",
        }
    if isinstance(estimand, TakeUp):
        return {"level": f"Take-up, among the votes behind horizon {estimand.horizon}"}
    return {"level": f"Level at horizon {estimand.horizon}"}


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
    bins = validate.whole("bins", bins, 1, 10_000)
    which = np.minimum(distance / (distance.max() or 1) * bins, bins - 1).astype(int)
    totals = np.bincount(which, weights)
    sums = np.array([np.bincount(which, weights * row) for row in (distance, *columns)])
    return sums[:, totals > 0] / totals[totals > 0]

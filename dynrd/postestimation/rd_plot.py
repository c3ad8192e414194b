"""The data of an RD plot: the local fits behind one event time's estimate, and binned means.

`dynrd.output.figures.cutoff_plots` draws them.
"""

from collections.abc import Hashable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from dynrd.core import validate
from dynrd.core.arrays import Floats, Ints
from dynrd.core.exceptions import DataError
from dynrd.core.wording import quote, some, tau_name
from dynrd.estimation.dynamic.estimands import DirectEffect, Estimand, HsuShen, TakeUp
from dynrd.estimation.dynamic.exclusions import reason_for_no_estimate
from dynrd.estimation.dynamic.methods import cellwise, joint
from dynrd.estimation.dynamic.methods.pooled import pooled_cells
from dynrd.estimation.dynamic.methods.run import EstimationPlan, EstimationRun, FixedBandwidths
from dynrd.estimation.dynamic.methods.workspace import CellSample
from dynrd.output.figures.cutoff_plots import RDPlotData, RDPlotSeries
from dynrd.postestimation.context import PostEstimationContext

_POINTS = 50  # The number of points at which each curve is evaluated.


class _FittedCurves(NamedTuple):
    """The positions of the votes, their adjusted columns, and curves by side, panel and point."""

    members: Ints
    columns: Floats
    curves: Floats


def _bandwidths_to_plot(
    context: PostEstimationContext, tau: Any, cohort: Hashable | None
) -> FixedBandwidths:
    """Return the bandwidths at event time `tau` of one `cohort`, or of all estimated cohorts."""
    (tau,) = validate.read_horizons([tau], context.record.horizons.tolist())
    study = context.plan.study
    target, labels = study.design.horizons.index(tau), study.cohorts.labels
    at_tau = {key: h for key, h in (context.fixed_bandwidths or {}).items() if key[0] == target}
    if cohort is None:
        return at_tau
    # Labels that are not numbers are kept as text.
    own = {key: h for key, h in at_tau.items() if labels[key[1]] in (cohort, str(cohort))}
    if not own:
        raise DataError(
            f"cohort={quote(cohort)} has no estimate at {tau_name(tau)}. Those that have one "
            f"are {some([quote(labels[code]) for _, code in at_tau])}."
        )
    return own


def plot_data(
    context: PostEstimationContext,
    tau: Any,
    cohort: Hashable | None,
    bins: int | None,
    take_up: bool,
) -> RDPlotData:
    """Return the fitted curves at event time `tau`, averaged over cohorts, and the binned means.

    The bins extend to twice the mean bandwidth. With `take_up`, the treatment is plotted in place
    of the outcome.
    """
    plan, fixed_bandwidths = context.plan, _bandwidths_to_plot(context, tau, cohort)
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
    plan = replace(plan, fixed_bandwidths=fixed_bandwidths)
    widths = np.array([h for h, _ in fixed_bandwidths.values()])
    run = context.run([estimand], None, plan, adjust=True)  # The fit has already checked this.
    if not len(run.estimated):
        raise DataError(f"This cohort has no fit of its own: {reason_for_no_estimate(run, 0)}.")
    # The curves end at the smallest bandwidth, beyond which some cohort's fit has no votes.
    grids = np.outer(widths.min(axis=0), np.linspace(0, 1, _POINTS))
    fit = _joint_curves if plan.options.traits.pools_cohorts else _cellwise_curves
    members, columns, curves = fit(plan, run, grids)
    curves[:, 0] += origin
    # Weight the votes so that each cohort counts as much in the bins as in the estimate.
    shares = np.zeros(len(study.cohorts.labels))
    for record in run.cells:
        shares[record.cohort] = record.weight / record.size
    own_weights = 1 if study.weights is None else study.weights[members]
    weights = shares[study.cohort[members]] * own_weights
    votes = np.vstack([study.distance[members], weights, columns])
    max_distance = 2 * sum(r.weight * max(r.details.h) for r in run.cells if r.weight)
    binned = [
        _bin(votes[:, (study.treated[members] == i) & (weights > 0)], max_distance, bins)
        for i in (0, 1)
    ]
    signs, titles = (-1, 1) if study.sides.treated_above else (1, -1), _titles(estimand)
    return RDPlotData(
        bins=[
            RDPlotSeries(sign * means[0], _bin_values(estimand, means[1:], origin))
            for sign, means in zip(signs, binned, strict=True)
        ],
        curves=[
            RDPlotSeries(sign * grid, dict(zip(titles, curve, strict=True)))
            for sign, grid, curve in zip(signs, grids, curves, strict=True)
        ],
        titles=titles,
        names=names,
    )


def _cellwise_curves(plan: EstimationPlan, run: EstimationRun, grids: Floats) -> _FittedCurves:
    """Fit each cohort's local polynomials, and average them with the cohort weights.

    `grids` holds, for each side, the distances from the cutoff at which to evaluate the curves.
    """
    (estimand,) = run.estimands
    kept = {record.cohort: record for record in run.cells if record.weight}
    members, adjusted, curves = [], [], np.zeros((2, len(_titles(estimand)), _POINTS))
    for cell in plan.study.cells([estimand], plan.workspace.timeline):
        if cell.cohort not in kept:
            continue
        record, sample = kept[cell.cohort], CellSample(plan.study, cell.members, plan.options)
        prepared = cellwise.prepare(sample, estimand, cell.columns, adjust=True)
        main = prepared.fits(record.details.h, plan.options.p)
        columns = prepared.columns.copy()
        columns[0] -= prepared.linearized(main, prepared.means(main)).explained
        for i, own in enumerate(sample.split(columns)):
            curves[i] += record.weight * _linearized_curves(
                estimand, main[i].predict(own, grids[i])
            )
        members.append(cell.members)
        adjusted.append(columns)
    return _FittedCurves(np.concatenate(members), np.hstack(adjusted), curves)


def _joint_curves(plan: EstimationPlan, run: EstimationRun, grids: Floats) -> _FittedCurves:
    """Evaluate the joint method's shared polynomials on `grids`, from the average intercepts."""
    (estimand,) = run.estimands
    with np.errstate(all="ignore"):  # A skipped cohort may have no votes to average.
        (prepared,) = map(joint.prepare, pooled_cells(plan, run.estimands, adjust=True))
        sides = joint.side_estimates(prepared.cell, prepared.windows)
    cell = prepared.cell
    curves = []
    for (votes, means), side, grid in zip(prepared.windows, sides, grids, strict=True):
        columns, everyone = cell.columns[:, votes], means.everyone
        if isinstance(estimand, DirectEffect):
            level = everyone.average[0] @ columns[0]
            growth = sum(
                means.among(comparison).main.change(own, grid)
                for own, comparison in estimand.growth_segments(columns)
            )
            changes = everyone.main.change(columns[0], grid), growth
            curves.append([level + changes[0], side.values[0] - level + changes[1]])
        else:
            z = estimand.gradient(columns @ everyone.average[0]) @ columns
            curves.append([side.values[0] + everyone.main.change(z, grid)])
    return _FittedCurves(cell.sample.members, cell.columns, np.array(curves))


def _titles(estimand: Estimand) -> dict[str, str]:
    """Return the title of each panel: the level and, for a direct effect, the growth."""
    if isinstance(estimand, DirectEffect):
        return {
            "level": "Level before the vote" if estimand.starts[0] else "Level at the vote",
            "growth": f"Growth to event time {estimand.horizon}\nin the comparison group",
        }
    if isinstance(estimand, TakeUp):
        return {"level": f"Take-up in the sample for event time {estimand.horizon}"}
    return {"level": f"Level at event time {estimand.horizon}"}


def _linearized_curves(estimand: Estimand, fitted: Floats) -> Floats:
    """Return one side's fitted level and, for a direct effect, its fitted growth.

    `fitted` has a curve for each of the estimand's columns, starting at the cutoff. The estimand is
    linearized there, because a ratio of two curves would have a pole where its denominator is zero.
    """
    means = fitted[:, 0]
    total = estimand.value(means) + estimand.gradient(means) @ (fitted - means[:, None])
    return np.array(
        [fitted[0], total - fitted[0]] if isinstance(estimand, DirectEffect) else [total]
    )


def _bin_values(estimand: Estimand, means: Floats, origin: float) -> dict[str, Floats]:
    """Return each panel's value in each bin, from the bins' `means` of the estimand's columns.

    `origin` is the constant that was subtracted from the outcome, and is added back to the level.
    """
    with np.errstate(all="ignore"):  # A bin with no comparison unit has no growth.
        parts = estimand.parts(means)
    parts["level"] = parts["level"] + origin
    return {name: np.where(np.isfinite(part), part, np.nan) for name, part in parts.items()}


def _bin(votes: Floats, max_distance: float, bins: int | None) -> Floats:
    """Return the weighted means of the distance and of each column, in bins of equal width.

    `votes` has a row of distances from the cutoff, a row of weights, and then the estimand's
    columns. Empty bins, and votes beyond `max_distance`, are left out.
    """
    distance, weights, *columns = votes[:, votes[0] <= max_distance]
    if bins is None:
        bins = int(np.clip(np.sqrt(len(distance)) / 1.5, 5, 25))
    bins = validate.integer("bins", bins, 1, 10_000)
    which = np.minimum(distance / (distance.max() or 1) * bins, bins - 1).astype(int)
    totals = np.bincount(which, weights)
    sums = np.array([np.bincount(which, weights * row) for row in (distance, *columns)])
    return sums[:, totals > 0] / totals[totals > 0]

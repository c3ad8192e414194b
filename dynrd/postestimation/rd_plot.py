"""The data of an RD plot: the local fits behind some event times' estimates, and binned means.

`dynrd.output.figures.cutoff_plots` draws them.
"""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from dynrd.core import validate
from dynrd.core.arrays import Floats, Ints
from dynrd.core.exceptions import DataError
from dynrd.core.wording import event_times, quote, some, tau_name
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


class _Layer(NamedTuple):
    """One event time's `curves` by side, panel and point, and each side's `votes` for `_bin`."""

    estimand: Estimand
    curves: Floats
    votes: list[Floats]
    max_distance: float


def _bandwidths_to_plot(
    context: PostEstimationContext, tau: int, cohort: Hashable | None
) -> FixedBandwidths:
    """Return the bandwidths at event time `tau` of one `cohort`, or of all estimated cohorts."""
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

    For several event times, both are the means of each one's own, so that the curves jump by the
    average of the conventional estimates. The bins extend to twice the mean bandwidth. With
    `take_up`, the treatment is plotted in place of the outcome.
    """
    taus = sorted(set(validate.read_horizons(tau, context.record.horizons.tolist())))
    if not taus or taus[0] < 0 <= taus[-1]:
        raise DataError(
            "tau must be an event time, or a list of them that are all before the vote or all from "
            f"0 on, not {quote(tau)}."
        )
    study = context.plan.study
    names = study.dataset.names
    origin = study.dataset.origin
    if take_up:
        names = replace(names, outcome=f"Share with {names.treatment}")
        origin = 0.0
    bandwidths = [_bandwidths_to_plot(context, each, cohort) for each in taus]
    # The curves end at the smallest bandwidth, beyond which some cohort's fit has no votes.
    widths = np.array([h for own in bandwidths for h, _ in own.values()])
    grids = np.outer(widths.min(axis=0), np.linspace(0, 1, _POINTS))
    layers = [_layer(context, own, grids, take_up) for own in bandwidths]
    titles = _titles(layers[-1].estimand, taus)
    signs = (-1, 1) if study.sides.treated_above else (1, -1)
    points = []
    curves = []
    for side, sign in enumerate(signs):
        distance, parts = _mean_bins(layers, side, bins, list(titles))
        points.append(RDPlotSeries(sign * distance, parts | {"level": parts["level"] + origin}))
        # The effect in the vote's own period is a jump in the level alone, so it has no growth.
        lines = np.zeros((len(titles), _POINTS))
        for layer in layers:
            lines[: layer.curves.shape[1]] += layer.curves[side] / len(layers)
        lines[0] += origin
        curves.append(RDPlotSeries(sign * grids[side], dict(zip(titles, lines, strict=True))))
    return RDPlotData(points, curves, titles, names)


def _layer(
    context: PostEstimationContext, fixed_bandwidths: FixedBandwidths, grids: Floats, take_up: bool
) -> _Layer:
    """Fit the curves of the event time that `fixed_bandwidths` belong to, on `grids`."""
    plan = context.plan
    study = plan.study
    target, _ = next(iter(fixed_bandwidths))
    estimand = study.estimands[target]
    if take_up:
        estimand = TakeUp.beside(estimand)
    if isinstance(estimand, HsuShen) and estimand.horizon > 1:
        raise DataError(
            "Beyond tau[1], this estimand combines many jumps, so no one curve shows it. "
            'Plot tau=1, or the fit with estimand="itt".'
        )
    fixed_bandwidths = {(0, cohort): widths for (_, cohort), widths in fixed_bandwidths.items()}
    plan = replace(plan, fixed_bandwidths=fixed_bandwidths)
    run = context.run([estimand], None, plan, adjust=True)  # The fit has already checked this.
    if not len(run.estimated):
        raise DataError(f"This cohort has no fit of its own: {reason_for_no_estimate(run, 0)}.")
    fit = _joint_curves if plan.options.traits.pools_cohorts else _cellwise_curves
    members, columns, curves = fit(plan, run, grids)
    # Weight the votes so that each cohort counts as much in the bins as in the estimate.
    shares = np.zeros(len(study.cohorts.labels))
    for record in run.cells:
        shares[record.cohort] = record.weight / record.size
    own_weights = 1 if study.weights is None else study.weights[members]
    weights = shares[study.cohort[members]] * own_weights
    votes = np.vstack([study.distance[members], weights, columns])
    max_distance = 2 * sum(r.weight * max(r.details.h) for r in run.cells if r.weight)
    by_side = [votes[:, (study.treated[members] == side) & (weights > 0)] for side in (0, 1)]
    return _Layer(estimand, curves, by_side, max_distance)


def _cellwise_curves(plan: EstimationPlan, run: EstimationRun, grids: Floats) -> _FittedCurves:
    """Fit each cohort's local polynomials, and average them with the cohort weights.

    `grids` holds, for each side, the distances from the cutoff at which to evaluate the curves.
    """
    (estimand,) = run.estimands
    kept = {record.cohort: record for record in run.cells if record.weight}
    members, adjusted, curves = (
        [],
        [],
        np.zeros((2, len(_titles(estimand, [estimand.horizon])), _POINTS)),
    )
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


def _titles(estimand: Estimand, taus: Sequence[int]) -> dict[str, str]:
    """Return the title of each panel: the level and, for a direct effect, the growth."""
    when = event_times(taus)
    level = "Level at " if len(taus) == 1 else "Mean level at "
    growth = "Growth to " if len(taus) == 1 else "Mean growth to\n"
    if isinstance(estimand, DirectEffect):
        return {
            "level": "Level before the vote" if estimand.starts[0] else "Level at the vote",
            "growth": f"{growth}{when}\nin the comparison group",
        }
    if isinstance(estimand, TakeUp):
        return {"level": f"Take-up in the sample for {when}"}
    return {"level": f"{level}{when}"}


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


def _mean_bins(
    layers: Sequence[_Layer], side: int, bins: int | None, panels: Sequence[str]
) -> tuple[Floats, dict[str, Floats]]:
    """Return the mean distance and each panel's value in one side's bins, averaged over `layers`.

    The bins have equal widths. One that is empty at any event time is left out.
    """
    max_distance = np.mean([layer.max_distance for layer in layers])
    near = [layer.votes[side][:, layer.votes[side][0] <= max_distance] for layer in layers]
    if bins is None:
        bins = int(np.clip(np.sqrt(min(votes.shape[1] for votes in near)) / 1.5, 5, 25))
    bins = validate.integer("bins", bins, 1, 10_000)
    end = max(votes[0].max() for votes in near) or 1
    means = [_bin(votes, end, bins) for votes in near]
    distance = np.mean([own[0] for own in means], axis=0)
    is_filled = ~np.isnan(distance)
    totals = {panel: np.zeros(is_filled.sum()) for panel in panels}
    for layer, own in zip(layers, means, strict=True):
        with np.errstate(all="ignore"):  # A bin with no comparison unit has no growth.
            parts = layer.estimand.parts(own[1:, is_filled])
        for panel in parts.keys() & totals.keys():
            totals[panel] += np.where(np.isfinite(parts[panel]), parts[panel], np.nan)
    return distance[is_filled], {panel: total / len(layers) for panel, total in totals.items()}


def _bin(votes: Floats, end: float, bins: int) -> Floats:
    """Return the weighted means of the distance and of each column, in `bins` from 0 to `end`.

    `votes` has a row of distances from the cutoff, a row of weights, and then the estimand's
    columns. An empty bin has NaN.
    """
    distance, weights, *columns = votes
    which = np.minimum(distance / end * bins, bins - 1).astype(int)
    totals = np.bincount(which, weights, bins)
    sums = np.array([np.bincount(which, weights * row, bins) for row in (distance, *columns)])
    return sums / np.where(totals > 0, totals, np.nan)

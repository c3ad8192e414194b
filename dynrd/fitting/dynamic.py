"""Gather a run's numbers into the record that results keep."""

from dataclasses import replace
from functools import partial
from typing import cast

import numpy as np

from dynrd import inference
from dynrd.core.arrays import Array, Bools, Floats, Ints
from dynrd.core.diagnostic import as_sentences
from dynrd.core.exceptions import DataError
from dynrd.core.options import FitOptions
from dynrd.core.panel import SIDES
from dynrd.core.records import FrameData, InfluenceFunctions, Record
from dynrd.diagnostics.data.cutoff import check_sides
from dynrd.estimation.dynamic import methods
from dynrd.estimation.dynamic.estimands import FIRST_STAGES, AuxiliaryMean, Estimand
from dynrd.estimation.dynamic.estimands.timeline import Timeline
from dynrd.estimation.dynamic.exclusions import no_estimate_error
from dynrd.estimation.dynamic.methods.run import EstimationPlan, EstimationRun, FixedBandwidths
from dynrd.estimation.dynamic.study import ExclusionRule, Study
from dynrd.estimation.local_polynomial.local_fit import KERNELS
from dynrd.fitting.dynamic_notes import summary_text


def record_of(plan: EstimationPlan) -> Record:
    """Estimate every horizon of `plan`. Cells that need further fits are left to `with_cells`."""
    study = plan.study
    run = methods.effects(plan)
    if not len(run.estimated):
        raise explain_no_estimates(run)
    effects, horizons = run.effects, np.array(study.design.horizons)
    used = run.used.any(axis=0)
    cells, averages = _described(run), None
    if methods.has_cells(plan):
        cells, averages = replace(cells, values=_estimates(run) | cells.values), _by_parent(run)
    record = Record(
        horizons=horizons[run.estimated],
        params=effects.values,
        cov=run.cov,
        nobs=int(used.sum()),
        extras=_extras(run),
        text=summary_text(run, plan.clusters, cells.values.get("se")),
        influence=influence_of(plan, run, effects.influence),
        cells=cells,
        sample=FrameData(
            {"tau": horizons}, {rule.name.lower(): run.sample[:, rule] for rule in ExclusionRule}
        ),
        options=plan.options,
        use_t=plan.options.use_t,
        cohort_averages=averages,
        denominator=run.denominator,
    )
    if study.design.estimand in FIRST_STAGES:
        return record
    losers = inside_bandwidth(study, record, first_horizon(record)) & used & ~study.treated
    weights = None if study.weights is None else study.weights[losers]
    return replace(record, untreated_mean=study.dataset.mean_outcome(study.rows[losers], weights))


def explain_no_estimates(run: EstimationRun) -> DataError:
    """Explain why a run has no estimates, with any problems in the data that may be the cause."""
    study = run.study
    found = *check_sides(study.dataset, study.sides, study.design.fuzzy), *study.dataset.diagnostics
    return no_estimate_error(run, as_sentences(found))


def influence_of(plan: EstimationPlan, run: EstimationRun, values: Floats) -> InfluenceFunctions:
    """Keep the used votes' columns of `values`, with their cohorts and clusters."""
    study, used = plan.study, run.used.any(axis=0)
    values = values if used.all() else values.compress(used, axis=1)
    influence = InfluenceFunctions(
        study.votes[used], values, study.cohort[used], None, run.n_clusters
    )
    if (clusters := plan.clusters) is None:
        return influence
    labels = clusters.values if len(clusters.values) else None
    return replace(
        influence, clusters=clusters.codes, cluster_name=clusters.name, cluster_labels=labels
    )


def with_cells(record: Record, apart: EstimationRun) -> Record:
    """Complete a record with the estimates that its cells have when they are fitted `apart`."""
    cells = cast(FrameData, record.cells)
    cells = replace(cells, values=_estimates(apart) | cells.values)
    return replace(record, cells=cells, cohort_averages=_by_parent(apart))


def fixed_bandwidths_of(study: Study, record: Record) -> FixedBandwidths:
    """Give the cells that a fit estimated, with their bandwidths."""
    cells = cast(FrameData, record.cells)
    code = {label: i for i, label in enumerate(study.cohorts.labels.tolist())}
    h, b = (np.transpose([cells.values[f"{name}_{side}"] for side in SIDES]) for name in "hb")
    keys = zip(cells.index["tau"].tolist(), cells.index["cohort"].tolist(), strict=True)
    return {
        (tau - study.design.window[0], code[cohort]): (h[i].tolist(), b[i].tolist())
        for i, (tau, cohort) in enumerate(keys)
        if cells.values["skipped"][i] is None
    }


def first_horizon(record: Record) -> int:
    """Give the horizon whose bandwidths stand for the fit's: the first from 0 on, or the last."""
    return int(record.horizons[min(int(record.horizons.searchsorted(0)), len(record.horizons) - 1)])


def inside_bandwidth(study: Study, record: Record, tau: int, usable: bool = False) -> Bools:
    """Mark the study's votes inside an estimated cell's bandwidth at `tau`, or the `usable`."""
    wanted = tau - study.design.window[0]
    widths = np.full((len(study.cohorts.labels), 2), -1.0)
    for (target, cohort), (h, _) in fixed_bandwidths_of(study, record).items():
        if target == wanted:
            widths[cohort] = h
    reach = widths.ravel()[2 * study.cohort + study.treated]
    kernel = KERNELS[cast(FitOptions, record.options).kernel]
    inside = study.distance <= reach if kernel.includes_edge else study.distance < reach
    if usable:
        inside &= study.usable(study.rows, [study.estimands[wanted]])[0]
    return inside


def side_means(run: EstimationRun) -> Floats:
    """Give each side's mean at the cutoff, for a run of ordinary RDs.

    Adjustments fix only the two sides' difference, so their midpoint is that of the plain means.
    """
    study, sides = run.study, np.array(run.sides)
    if study.design.time_effects or (run.adjust and len(study.covariates)):
        plain = [AuxiliaryMean(e.horizon, e, partial(_first_column, e)) for e in run.estimands]
        sides += np.mean(run.in_same_cells(plain).sides, axis=0) - sides.mean(axis=0)
    return sides


def _first_column(estimand: Estimand, timeline: Timeline) -> Floats:
    return estimand.columns(timeline)[0]


def _extras(run: EstimationRun) -> dict[str, Array]:
    cells, design, effects = run.cells, run.study.design, run.effects.values
    conventional = np.diagonal(run.covariance(run.conventional_influence))[run.estimated]
    inside = np.transpose([cell.details.n for cell in cells])
    counts = {
        "nobs": [cell.nobs for cell in cells],
        "n_untreated": inside[0],
        "n_treated": inside[1],
    }
    extras = {
        "conventional": run.average([cell.conventional for cell in cells]),
        "conventional_se": np.sqrt(conventional),
    } | {name: run.total(values).astype(int) for name, values in counts.items()}
    if design.estimand == "adte":
        grows = np.array(design.horizons)[run.estimated] > run.study.level_period
        level = np.where(grows, run.average([cell.level for cell in cells]), effects)
        extras |= {"level": level, "growth": effects - level}
    if run.take_up is not None and (bottom := run.denominator) is not None:
        rates = side_means(run.take_up)[:, run.take_up.estimated.searchsorted(run.estimated)]
        extras |= {
            "reduced_form": effects * bottom.values,
            "take_up": bottom.values,
            "take_up_se": bottom.se,
        }
        extras |= {f"take_up_{side}": rate for side, rate in zip(SIDES, rates, strict=True)}
    if design.estimand in FIRST_STAGES:
        extras |= dict(zip(SIDES, side_means(run) + run.study.dataset.origin, strict=True))
    return extras


def _keys(run: EstimationRun) -> tuple[Ints, Ints]:
    return np.array([c.cohort for c in run.cells]), np.array([c.target for c in run.cells])


def _described(run: EstimationRun) -> FrameData:
    """Give the columns of the cells that every method knows."""
    records, (cohorts, targets) = run.cells, _keys(run)

    def by_side(name: str) -> dict[str, Array]:
        values = np.transpose([getattr(record.details, name) for record in records])
        return {f"{name}_{side}": row for side, row in zip(SIDES, values, strict=True)}

    study = run.study
    return FrameData(
        {"cohort": study.cohorts.labels[cohorts], "tau": targets + study.design.window[0]},
        {
            "nobs": np.array([record.nobs for record in records]),
            **by_side("n"),
            "weight": np.array([record.weight for record in records]),
            "skipped": np.array([record.skipped for record in records], dtype=object),
            **by_side("h"),
            **by_side("b"),
            **by_side("clean"),
        },
    )


def _estimates(run: EstimationRun) -> dict[str, Array]:
    """Give the estimates of cells that were each fitted alone."""
    records, (cohorts, targets) = run.cells, _keys(run)
    weight = np.array([record.weight for record in records])
    keys = run.study.cohort, targets, cohorts
    se, df = _errors(run, run.influence, weight, *keys)
    estimate = np.array([record.values[1] - record.values[0] for record in records])
    return inference.estimate_columns(estimate, se, 0.05, df) | {
        "conventional": np.array([record.conventional for record in records]),
        "conventional_se": _errors(run, run.conventional_influence, weight, *keys)[0],
    }


def _by_parent(run: EstimationRun) -> FrameData | None:
    """Average each cohort's cells over its treatment histories, if it is split by them."""
    study, kept = run.study, [record for record in run.cells if record.skipped is None]
    if study.design.histories != "all" or not kept:
        return None
    parents = study.cohorts.parents
    pairs = [(parents[record.cohort], record.target) for record in kept]
    keys, which = np.unique(pairs, axis=0, return_inverse=True)
    parts = np.array([(r.weight, r.weight * (r.values[1] - r.values[0]), r.nobs) for r in kept])
    weight, total, nobs = (np.bincount(which.ravel(), part).astype(float) for part in parts.T)
    cohorts, targets = np.transpose(keys)
    se, df = _errors(run, run.influence, weight, parents[study.cohort], targets, cohorts)
    return FrameData(
        {"cohort": study.cohorts.parent_labels[cohorts], "tau": targets + study.design.window[0]},
        inference.estimate_columns(total / weight, se, 0.05, df) | {"nobs": nobs.astype(int)},
    )


def _errors(
    run: EstimationRun,
    influence: Floats,
    weight: Floats,
    of_votes: Ints,
    targets: Ints,
    groups: Ints,
) -> tuple[Floats, Floats | None]:
    """Give the errors, and under t the degrees of freedom, of some groups' parts of `influence`."""
    influence, starts = inference.by_group(influence, of_votes, run.clusters, run.n_clusters)
    variances = np.array([np.add.reduceat(row * row, starts) for row in influence])
    missing = np.where(weight > 0, 1, np.nan)
    se = np.sqrt(variances[targets, groups]) / (weight * missing)
    df = (
        inference.satterthwaite_df(influence, starts)[targets, groups] * missing
        if run.options.use_t
        else None
    )
    return np.maximum(se, run.study.dataset.resolution), df

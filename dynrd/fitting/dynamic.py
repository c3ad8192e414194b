"""Fit a dynamic RD, and collect its estimates and tables in the `Record` that results keep."""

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
from dynrd.estimation.dynamic.estimands import AuxiliaryMean, Estimand
from dynrd.estimation.dynamic.estimands.timeline import Timeline
from dynrd.estimation.dynamic.exclusions import no_estimate_error
from dynrd.estimation.dynamic.methods.run import EstimationPlan, EstimationRun, FixedBandwidths
from dynrd.estimation.dynamic.study import ExclusionRule, Study
from dynrd.estimation.local_polynomial.local_fit import KERNELS
from dynrd.fitting.dynamic_notes import summary_text


def record_of(plan: EstimationPlan) -> Record:
    """Estimate every event time of `plan`, and return the record of the fit.

    The joint method and fuzzy designs need a further run for the cohort estimates. That is left to
    `with_cells`, so that only users who ask for those estimates wait for them.
    """
    study = plan.study
    run = methods.effects(plan)
    if not len(run.estimated):
        raise explain_no_estimates(run)
    effects, horizons = run.effects, np.array(study.design.horizons)
    used = run.used.any(axis=0)
    cells, averages = _cell_table(run), None
    if methods.has_cells(plan):
        cells = replace(cells, values=_cell_estimates(run) | cells.values)
        averages = _averages_over_histories(run)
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
    if study.design.traits.is_first_stage:
        return record
    failed = inside_bandwidth(study, record, reported_event_time(record)) & used & ~study.treated
    weights = None if study.weights is None else study.weights[failed]
    return replace(record, untreated_mean=study.dataset.mean_outcome(study.rows[failed], weights))


def explain_no_estimates(run: EstimationRun) -> DataError:
    """Return the error for a run with no estimates, naming any problems found in the data."""
    study = run.study
    found = *check_sides(study.dataset, study.sides, study.design.fuzzy), *study.dataset.diagnostics
    return no_estimate_error(run, as_sentences(found))


def influence_of(plan: EstimationPlan, run: EstimationRun, values: Floats) -> InfluenceFunctions:
    """Return the influence functions `values` of the votes that `run` used, for storing.

    `values` has a column for each of the study's votes. The result also identifies each vote and
    its cohort and cluster, which is what allows a covariance between different fits.
    """
    study, used = plan.study, run.used.any(axis=0)
    votes, cohort = study.votes, study.cohort
    if not used.all():
        votes, values, cohort = votes[used], values.compress(used, axis=1), cohort[used]
    influence = InfluenceFunctions(votes, values, cohort, None, run.n_clusters)
    if (clusters := plan.clusters) is None:
        return influence
    labels = clusters.values if len(clusters.values) else None
    return replace(
        influence, clusters=clusters.codes, cluster_name=clusters.name, cluster_labels=labels
    )


def with_cells(record: Record, by_cohort: EstimationRun) -> Record:
    """Return `record` with the cohort estimates of the run `by_cohort` added to it."""
    cells = cast(FrameData, record.cells)
    cells = replace(cells, values=_cell_estimates(by_cohort) | cells.values)
    return replace(record, cells=cells, cohort_averages=_averages_over_histories(by_cohort))


def fixed_bandwidths_of(study: Study, record: Record) -> FixedBandwidths:
    """Return the cells that the fit in `record` estimated, with their bandwidths."""
    cells = cast(FrameData, record.cells)
    code = {label: i for i, label in enumerate(study.cohorts.labels.tolist())}
    h, b = (np.transpose([cells.values[f"{name}_{side}"] for side in SIDES]) for name in "hb")
    keys = zip(cells.index["tau"].tolist(), cells.index["cohort"].tolist(), strict=True)
    return {
        (tau - study.design.window[0], code[cohort]): (h[i].tolist(), b[i].tolist())
        for i, (tau, cohort) in enumerate(keys)
        if cells.values["skipped"][i] is None
    }


def reported_event_time(record: Record) -> int:
    """Return the event time whose bandwidths are reported: the first from 0 on, or the last."""
    return int(record.horizons[min(int(record.horizons.searchsorted(0)), len(record.horizons) - 1)])


def inside_bandwidth(study: Study, record: Record, tau: int, usable: bool = False) -> Bools:
    """Return whether each study vote is inside its cohort's bandwidth at event time `tau`.

    No vote of a skipped cohort is. If `usable` is true, a vote must also have the data for `tau`.
    """
    wanted = tau - study.design.window[0]
    widths = np.full((len(study.cohorts.labels), 2), -1.0)
    for (target, cohort), (h, _) in fixed_bandwidths_of(study, record).items():
        if target == wanted:
            widths[cohort] = h
    bandwidth = widths.ravel()[2 * study.cohort + study.treated]
    kernel = KERNELS[cast(FitOptions, record.options).kernel]
    inside = study.distance <= bandwidth if kernel.includes_edge else study.distance < bandwidth
    if usable:
        inside &= study.usable(study.rows, [study.estimands[wanted]])[0]
    return inside


def side_means(run: EstimationRun) -> Floats:
    """Return each side's mean at the cutoff, with shape (2, estimands), for a run of static RDs.

    Adjusting for covariates or period effects identifies only the difference between the sides. The
    adjusted means are therefore shifted to have the same midpoint as the unadjusted ones.
    """
    study, sides = run.study, np.array(run.sides)
    if study.design.time_effects or (run.adjust and len(study.covariates)):
        unadjusted = [AuxiliaryMean(e.horizon, e, partial(_first_column, e)) for e in run.estimands]
        sides += np.mean(run.in_same_cells(unadjusted).sides, axis=0) - sides.mean(axis=0)
    return sides


def _first_column(estimand: Estimand, timeline: Timeline) -> Floats:
    """Return the variable whose mean a static RD estimates."""
    return estimand.columns(timeline)[0]


def _extras(run: EstimationRun) -> dict[str, Array]:
    """Return the further columns of the table of estimates, with an entry for each event time.

    These are the conventional estimates and the counts of votes. Depending on the design, they also
    include the split into level and growth, the take-up, or each side's mean.
    """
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
    if design.traits.assumes_common_trends:
        has_growth = np.array(design.horizons)[run.estimated] > run.study.level_period
        level = np.where(has_growth, run.average([cell.level for cell in cells]), effects)
        extras |= {"level": level, "growth": effects - level}
    if run.take_up is not None and (denominator := run.denominator) is not None:
        rates = side_means(run.take_up)[:, run.take_up.estimated.searchsorted(run.estimated)]
        extras |= {
            "reduced_form": effects * denominator.values,
            "take_up": denominator.values,
            "take_up_se": denominator.se,
        }
        extras |= {f"take_up_{side}": rate for side, rate in zip(SIDES, rates, strict=True)}
    if design.traits.is_first_stage:
        extras |= dict(zip(SIDES, side_means(run) + run.study.dataset.origin, strict=True))
    return extras


def _cohorts_and_targets(run: EstimationRun) -> tuple[Ints, Ints]:
    """Return each cell's cohort, and the position of each cell's estimand."""
    return np.array([c.cohort for c in run.cells]), np.array([c.target for c in run.cells])


def _cell_table(run: EstimationRun) -> FrameData:
    """Return the table of cells without estimates: counts, weights, bandwidths and shares."""
    records, (cohorts, targets) = run.cells, _cohorts_and_targets(run)

    def by_side(name: str, column: str = "") -> dict[str, Array]:
        values = np.transpose([getattr(record.details, name) for record in records])
        return {f"{column or name}_{side}": row for side, row in zip(SIDES, values, strict=True)}

    study = run.study
    reasons = [record.skipped and str(record.skipped) for record in records]
    return FrameData(
        {"cohort": study.cohorts.labels[cohorts], "tau": targets + study.design.window[0]},
        {
            "nobs": np.array([record.nobs for record in records]),
            **by_side("n"),
            "weight": np.array([record.weight for record in records]),
            "skipped": np.array(reasons, dtype=object),
            **by_side("h"),
            **by_side("b"),
            **by_side("comparison_share", "clean"),
        },
    )


def _cell_estimates(run: EstimationRun) -> dict[str, Array]:
    """Return the cells' estimates, standard errors and tests, from a run by cohort."""
    records, (cohorts, targets) = run.cells, _cohorts_and_targets(run)
    weight = np.array([record.weight for record in records])
    keys = run.study.cohort, targets, cohorts
    se, df = _group_se(run, run.influence, weight, *keys)
    estimate = np.array([record.values[1] - record.values[0] for record in records])
    return inference.estimate_columns(estimate, se, 0.05, df) | {
        "conventional": np.array([record.conventional for record in records]),
        "conventional_se": _group_se(run, run.conventional_influence, weight, *keys)[0],
    }


def _averages_over_histories(run: EstimationRun) -> FrameData | None:
    """Return each cohort's average over its treatment histories, or None if not split."""
    study, kept = run.study, [record for record in run.cells if record.skipped is None]
    if study.design.histories != "all" or not kept:
        return None
    parents = study.cohorts.parents
    pairs = [(parents[record.cohort], record.target) for record in kept]
    keys, which = np.unique(pairs, axis=0, return_inverse=True)
    parts = np.array([(r.weight, r.weight * (r.values[1] - r.values[0]), r.nobs) for r in kept])
    weight, total, nobs = (np.bincount(which.ravel(), part).astype(float) for part in parts.T)
    cohorts, targets = np.transpose(keys)
    se, df = _group_se(run, run.influence, weight, parents[study.cohort], targets, cohorts)
    return FrameData(
        {"cohort": study.cohorts.parent_labels[cohorts], "tau": targets + study.design.window[0]},
        inference.estimate_columns(total / weight, se, 0.05, df) | {"nobs": nobs.astype(int)},
    )


def _group_se(
    run: EstimationRun,
    influence: Floats,
    weight: Floats,
    group_of_vote: Ints,
    targets: Ints,
    groups: Ints,
) -> tuple[Floats, Floats | None]:
    """Return the standard errors of group estimates, and their degrees of freedom if ``use_t``.

    Estimate ``i`` is that of group ``groups[i]`` for the estimand ``targets[i]``. Its influence
    function is that group's part of `influence`, divided by ``weight[i]`` to undo the weighting of
    the average. `group_of_vote` gives each vote's group. Estimates with no weight get NaN.
    """
    influence, starts = inference.sum_within_groups(
        influence, group_of_vote, run.clusters, run.n_clusters
    )
    variances = np.array([np.add.reduceat(row * row, starts) for row in influence])
    missing = np.where(weight > 0, 1, np.nan)
    se = np.sqrt(variances[targets, groups]) / (weight * missing)
    df = None
    if run.options.use_t:
        df = inference.satterthwaite_df(influence, starts)[targets, groups] * missing
    return np.maximum(se, run.study.dataset.resolution), df

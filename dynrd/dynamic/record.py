"""Gather a run's numbers into the record that results keep."""

from collections.abc import Sequence

import numpy as np

from dynrd import inference
from dynrd.core.arrays import Array, Floats
from dynrd.core.panel import SIDES
from dynrd.core.records import Columns, Record, Scores
from dynrd.dynamic import methods
from dynrd.dynamic.averaging import CellRecord, Plan, Run
from dynrd.dynamic.notes import no_cell, write_report
from dynrd.dynamic.study import Rule
from dynrd.inference import estimate_columns


def record_of(plan: Plan, clustered_by: str | None) -> Record:
    """Estimate every horizon of `plan`."""
    study = plan.study
    run = methods.estimate(plan, study.estimands)
    if not len(run.estimated):
        raise no_cell(run)
    kept = slice(None) if len(run.estimated) == len(study.estimands) else run.estimated
    horizons = np.array(study.design.horizons)
    untreated, treated = run.sides
    cells = _cells(run)
    used = run.used.any(axis=0)
    extras = {
        "conventional": run.average(cells["conventional"]),
        "conventional_se": np.sqrt(run.covariance(run.conventional_scores[kept]).diagonal()),
    } | {name: run.total(cells[name]).astype(int) for name in ("nobs", "n_untreated", "n_treated")}
    cohorts, targets = _keys(run.cells)
    scores = run.scores[kept] if used.all() else run.scores[kept].compress(used, axis=1)
    return Record(
        horizons=horizons[kept],
        params=treated - untreated,
        cov=run.covariance(run.scores[kept]),
        nobs=int(used.sum()),
        extras=extras,
        report=write_report(run, int(used.sum()), clustered_by, cells["se"]),
        scores=Scores(study.votes[used], scores, study.cohort[used], plan.clusters, run.n_clusters),
        cells=Columns({"cohort": study.cohorts.labels[cohorts], "tau": horizons[targets]}, cells),
        sample=Columns(
            {"tau": horizons}, {rule.name.lower(): run.sample[:, rule] for rule in Rule}
        ),
        options=plan.options,
    )


def _keys(records: Sequence[CellRecord]) -> tuple[list[int], list[int]]:
    return [record.cohort for record in records], [record.target for record in records]


def _cells(run: Run) -> dict[str, Array]:
    records = run.cells
    cohorts, targets = _keys(records)
    weight = np.array([record.weight for record in records])

    def errors(scores: Floats) -> Floats:
        variances = inference.group_variances(
            scores, run.study.cohort, run.clusters, run.n_clusters
        )
        se = np.sqrt(variances[targets, cohorts]) / np.where(weight > 0, weight, np.nan)
        return np.maximum(se, run.study.dataset.resolution)

    def by_side(name: str) -> dict[str, Array]:
        values = np.transpose([getattr(record.diagnostics, name) for record in records])
        return {f"{name}_{side}": row for side, row in zip(SIDES, values, strict=True)}

    estimate = np.array([record.values[1] - record.values[0] for record in records])
    return {
        **estimate_columns(estimate, errors(run.scores), 0.05),
        "conventional": np.array([record.conventional for record in records]),
        "conventional_se": errors(run.conventional_scores),
        "nobs": np.array([record.nobs for record in records]),
        **by_side("n"),
        "weight": weight,
        "skipped": np.array([record.skipped for record in records], dtype=object),
        **by_side("h"),
        **by_side("b"),
        **by_side("clean"),
    }

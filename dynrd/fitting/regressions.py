"""Run one of the regression estimators, and gather the record that results keep."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dynrd import inference
from dynrd.core.arrays import Ints
from dynrd.core.diagnostic import as_sentences, collect
from dynrd.core.exceptions import DataError, NotEstimable
from dynrd.core.options import RegressionDesign
from dynrd.core.panel import Dataset
from dynrd.core.records import FrameData, InfluenceFunctions, Record, SummaryText
from dynrd.core.wording import count
from dynrd.diagnostics.fits.regressions import check_regression, check_window_end
from dynrd.estimation.regressions import estimators, stacking
from dynrd.estimation.regressions.estimators import NOT_IDENTIFIED, RegressionOutput
from dynrd.estimation.regressions.regressors import VoteTerms, on_record, vote_terms
from dynrd.fitting.facts import data_facts


def _chosen(dataset: Dataset, terms: VoteTerms, design: RegressionDesign) -> Ints:
    return terms.rows[terms.chosen]


class _Estimator(NamedTuple):
    """An estimator's title, its function, and what its summary calls the design's `reach`.

    One that takes `is_recursive` follows each vote only through its own window. `studied`
    gives the rows of the votes whose effect it estimates.
    """

    title: str
    find: Callable[[Dataset, VoteTerms, RegressionDesign], RegressionOutput]
    reach: str | None = None
    is_recursive: bool = False
    studied: Callable[[Dataset, VoteTerms, RegressionDesign], Ints] = _chosen


def record_of(kind: str, dataset: Dataset, design: RegressionDesign, use_t: bool) -> Record:
    """Estimate every horizon by the estimator of the model class called `kind`."""
    estimator, dataset = _ESTIMATORS[kind], on_record(dataset)
    terms = vote_terms(dataset, design.degree, estimator.is_recursive)
    try:
        with np.errstate(all="ignore"):
            finding = estimator.find(dataset, terms, design)
        record = _record(estimator, dataset, design, finding, terms)
        return replace(record, use_t=use_t, cells=_cells(finding.cells, use_t))
    except NotEstimable as reason:
        remedy = ", or try a shorter window=" if len(design.horizons) > 1 else ""
        remedy += ", or a lower degree=" if design.degree else ""
        problem = f"{kind} cannot estimate any horizon: {reason}. Check the data{remedy}."
        raise DataError(" ".join([problem, *as_sentences(dataset.diagnostics)])) from None


def studied(kind: str, dataset: Dataset, design: RegressionDesign) -> Ints:
    """Give the rows of the votes whose effect the estimator called `kind` estimates."""
    dataset = on_record(dataset)
    return _ESTIMATORS[kind].studied(dataset, vote_terms(dataset, design.degree, True), design)


def _one_step(dataset: Dataset, terms: VoteTerms, design: RegressionDesign) -> RegressionOutput:
    horizons = _with_reference(design)
    everyone = np.ones(dataset.panel.n_units, dtype=bool)
    estimate = estimators.one_step(dataset, terms, horizons, everyone)
    return RegressionOutput(horizons, estimate, _one_step_notes(design))


def _recursive(dataset: Dataset, terms: VoteTerms, design: RegressionDesign) -> RegressionOutput:
    note = (
        "Intent-to-treat effects, less the effects of later treatments. This assumes that "
        f"effects are the same for every vote, and zero in the {count(design.reach, 'period')} "
        "before the window."
    )
    return RegressionOutput(
        np.array(design.horizons), estimators.recursive(dataset, terms, design), [note]
    )


def _stacked(dataset: Dataset, terms: VoteTerms, design: RegressionDesign) -> RegressionOutput:
    finding = stacking.stack(dataset, terms, _with_reference(design), design.reach)
    note = (
        "Each period's cohort is its passes, and its failures with no pass in the next "
        f"{count(design.reach, 'period')}. Cohorts are averaged by size."
    )
    return replace(finding, notes=[note, *_one_step_notes(design, "a cohort's votes")])


_ESTIMATORS = {
    "OneStepRD": _Estimator("One-step dynamic RD", _one_step),
    "RecursiveRD": _Estimator("Recursive dynamic RD", _recursive, "Before", is_recursive=True),
    "StackedRD": _Estimator("Stacked dynamic RD", _stacked, "Clean", studied=stacking.studied),
}


def _with_reference(design: RegressionDesign) -> Ints:
    """Give the window without the period before the vote, which is the reference for leads."""
    if design.window == (-1, -1):
        raise DataError("window=(-1, -1) holds only the omitted reference period. Widen it.")
    return np.array([horizon for horizon in design.horizons if horizon != -1])


def _one_step_notes(design: RegressionDesign, votes: str = "every vote") -> list[str]:
    reference = " tau[-1] is the omitted reference." if -1 in design.horizons else ""
    return [
        f"With unit and period effects. This assumes that effects are the same for {votes}, "
        f"and zero outside the window.{reference}"
    ]


def _record(
    estimator: _Estimator,
    dataset: Dataset,
    design: RegressionDesign,
    finding: RegressionOutput,
    terms: VoteTerms,
) -> Record:
    estimate = finding.estimate
    kept = np.isfinite(estimate.params)
    if not kept.any():
        raise NotEstimable(NOT_IDENTIFIED)
    scored = np.flatnonzero(estimate.influence[kept].any(axis=0))
    units = np.union1d(dataset.panel.unit[estimate.rows], scored)
    influence = estimate.influence[kept][:, units]
    cov = inference.floor_variances(inference.covariance(influence), dataset.resolution)
    diagnostics = collect(
        *check_regression(dataset, design, terms, finding, np.sqrt(cov.diagonal()), len(units)),
        None if estimator.is_recursive else check_window_end(dataset, design, finding),
    )
    rows, weights = estimator.studied(dataset, terms, design), dataset.row_weights
    facts = data_facts(dataset)
    facts += [("Cutoff", dataset.names.cutoff_text)] if dataset.names.cutoff != 0 else []
    facts += [
        ("Votes", f"{len(rows):,} of {dataset.held.sum():,}"),
        ("Rows", f"{len(estimate.rows):,}"),
        ("Polynomial", f"degree {design.degree}"),
        ("Std. errors", f"cluster by unit ({len(units):,})"),
    ]
    facts += [(estimator.reach, count(design.reach, "period"))] if estimator.reach else []
    report = SummaryText(
        title=estimator.title,
        cov_type="cluster",
        facts=tuple(facts),
        notes=(*finding.notes, *_unused_cohort(dataset)),
        diagnostics=diagnostics,
    )
    losers = rows[~dataset.treated[rows]]
    return Record(
        horizons=finding.horizons[kept],
        params=estimate.params[kept],
        cov=cov,
        nobs=len(estimate.rows),
        extras={"nobs": estimate.n_votes[kept]},
        text=report,
        influence=InfluenceFunctions(units, influence),
        cells=finding.cells,
        cell_cov=finding.cell_cov,
        cell_df=finding.cell_df,
        untreated_mean=dataset.mean_outcome(losers, None if weights is None else weights[losers]),
    )


def _cells(cells: FrameData | None, use_t: bool) -> FrameData | None:
    """Give cells that have estimates, errors and degrees of freedom their tests."""
    if cells is None:
        return None
    given = dict(cells.values)
    df = given.pop("df")
    tests = inference.estimate_columns(given["estimate"], given["se"], 0.05, df if use_t else None)
    return replace(cells, values=tests | given)


def _unused_cohort(dataset: Dataset) -> list[str]:
    cohort = dataset.votes.cohort
    return [f"The cohort term {cohort.name!r} plays no part in this estimator."] if cohort else []

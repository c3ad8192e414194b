"""Fit the one-step, recursive or stacked estimator, and build the record that results keep."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dynrd import inference
from dynrd.core.arrays import Floats, Ints
from dynrd.core.diagnostic import as_sentences, collect
from dynrd.core.exceptions import DataError, NotEstimable
from dynrd.core.options import RegressionDesign
from dynrd.core.panel import Dataset, Labels
from dynrd.core.records import FitDescription, FrameData, InfluenceFunctions, Record, SummaryText
from dynrd.core.traits import ONE_STEP, RECURSIVE, STACKED, ModelTraits
from dynrd.core.wording import count
from dynrd.data.panel.coverage import note_on_added_rows
from dynrd.diagnostics.fits.regressions import check_regression, check_window_end, fewest_clusters
from dynrd.estimation.regressions import estimators, recursion, stacking
from dynrd.estimation.regressions.estimators import NOT_IDENTIFIED, RegressionOutput
from dynrd.estimation.regressions.regressors import VoteTerms, usable_rows, vote_terms


def _chosen_rows(dataset: Dataset, terms: VoteTerms, design: RegressionDesign) -> Ints:
    """Return the panel rows of the votes in the user's subset."""
    return terms.rows[terms.chosen]


class _Estimator(NamedTuple):
    """What distinguishes one of the regression estimators from the others.

    `title` heads the summary, and `estimate` runs the regressions, given each unit's cluster.
    `reach` is the summary's label for `RegressionDesign.reach`, if the estimator uses it. One that
    `is_recursive` follows each vote only through its own window. `studied` returns the rows of the
    votes whose effect is estimated.
    """

    traits: ModelTraits
    title: str
    estimate: Callable[[Dataset, VoteTerms, RegressionDesign, Ints], RegressionOutput]
    reach: str | None = None
    is_recursive: bool = False
    studied: Callable[[Dataset, VoteTerms, RegressionDesign], Ints] = _chosen_rows


def record_of(
    kind: str,
    dataset: Dataset,
    design: RegressionDesign,
    use_t: bool,
    clusters: Labels | None = None,
) -> Record:
    """Fit the estimator of the model class named `kind`, and return the record of the fit.

    `clusters` has a code for each unit of the panel. Without it, each unit is a cluster.
    """
    codes = np.arange(dataset.panel.n_units) if clusters is None else clusters.codes
    estimator, dataset = _ESTIMATORS[kind], usable_rows(dataset)
    terms = vote_terms(dataset, design.degree, estimator.is_recursive)
    try:
        with np.errstate(all="ignore"):
            output = estimator.estimate(dataset, terms, design, codes)
        record = _record(estimator, dataset, design, output, terms, clusters)
        return replace(record, use_t=use_t, cells=_with_tests(output.cells, use_t))
    except NotEstimable as reason:
        remedy = ", or try a shorter window=" if len(design.horizons) > 1 else ""
        remedy += ", or a lower degree=" if design.degree else ""
        problem = f"{kind} cannot estimate any event time: {reason}. Check the data{remedy}."
        raise DataError(" ".join([problem, *as_sentences(dataset.diagnostics)])) from None


def studied(kind: str, dataset: Dataset, design: RegressionDesign) -> Ints:
    """Return the panel rows of the votes whose effect the estimator named `kind` estimates."""
    dataset = usable_rows(dataset)
    return _ESTIMATORS[kind].studied(dataset, vote_terms(dataset, design.degree, True), design)


def _one_step(
    dataset: Dataset, terms: VoteTerms, design: RegressionDesign, clusters: Ints
) -> RegressionOutput:
    """Run the one-step estimator on all units, and add its notes."""
    horizons = _without_reference(design)
    everyone = np.ones(dataset.panel.n_units, dtype=bool)
    estimate = estimators.one_step(dataset, terms, horizons, everyone, clusters)
    return RegressionOutput(horizons, estimate, _one_step_notes(design))


def _recursive(
    dataset: Dataset, terms: VoteTerms, design: RegressionDesign, clusters: Ints
) -> RegressionOutput:
    """Run the recursive estimator, and add its note."""
    note = (
        "Each coefficient is an intent-to-treat effect minus the effects of later treatments. This "
        "assumes that effects are the same for every vote, and zero in the "
        f"{count(design.reach, 'period')} before the window."
    )
    estimate = recursion.recursive(dataset, terms, design, clusters)
    return RegressionOutput(np.array(design.horizons), estimate, [note])


def _stacked(
    dataset: Dataset, terms: VoteTerms, design: RegressionDesign, clusters: Ints
) -> RegressionOutput:
    """Run the stacked estimator, and add its notes."""
    output = stacking.stack(dataset, terms, _without_reference(design), design.reach, clusters)
    note = (
        "Each period's cohort compares the units whose vote passed with those whose vote failed "
        f"and that pass none in the next {count(design.reach, 'period')}. The cohort estimates are "
        "averaged with weights proportional to size."
    )
    return replace(output, notes=[note, *_one_step_notes(design, "a cohort's votes")])


_ESTIMATORS = {
    each.traits.kind: each
    for each in (
        _Estimator(ONE_STEP, "One-step dynamic RD", _one_step),
        _Estimator(RECURSIVE, "Recursive dynamic RD", _recursive, "Pre-periods", is_recursive=True),
        _Estimator(STACKED, "Stacked dynamic RD", _stacked, "Untreated", studied=stacking.studied),
    )
}


def _without_reference(design: RegressionDesign) -> Ints:
    """Return the window's event times other than -1, which is the omitted reference period."""
    if design.window == (-1, -1):
        raise DataError("window=(-1, -1) holds only the omitted reference period. Widen it.")
    return np.array([horizon for horizon in design.horizons if horizon != -1])


def _one_step_notes(design: RegressionDesign, votes: str = "every vote") -> list[str]:
    """Return the note on the one-step regression, which assumes equal effects for `votes`."""
    reference = " Event time -1 is the omitted reference." if -1 in design.horizons else ""
    return [
        "The regression has unit and period fixed effects. It assumes that effects are the same "
        f"for {votes}, and zero outside the window.{reference}"
    ]


def _record(
    estimator: _Estimator,
    dataset: Dataset,
    design: RegressionDesign,
    output: RegressionOutput,
    terms: VoteTerms,
    clusters: Labels | None,
) -> Record:
    """Return the record of the identified coefficients, with clustered standard errors."""
    estimate = output.estimate
    kept = np.isfinite(estimate.params)
    if not kept.any():
        raise NotEstimable(NOT_IDENTIFIED)
    contributing = np.flatnonzero(estimate.influence[kept].any(axis=0))
    units = np.union1d(dataset.panel.unit[estimate.rows], contributing)
    influence = InfluenceFunctions(units, estimate.influence[kept][:, units])
    cluster_name = "unit"
    n_clusters = len(units)
    if clusters is not None:
        _require_two_clusters(fewest_clusters(dataset, terms, output, units, clusters), clusters)
        influence = replace(
            influence,
            clusters=clusters.codes,
            cluster_name=clusters.name,
            cluster_labels=clusters.values,
        )
        cluster_name = clusters.name
        n_clusters = len(np.unique(clusters.codes[units]))
    cov = inference.floor_variances(
        inference.covariance(influence_by_cluster(influence)), dataset.resolution
    )
    errors = np.sqrt(cov.diagonal())
    diagnostics = collect(
        *check_regression(dataset, design, terms, output, errors, units, clusters),
        None if estimator.is_recursive else check_window_end(dataset, design, output, errors[-1]),
    )
    rows, weights = estimator.studied(dataset, terms, design), dataset.row_weights
    facts = [("Cutoff", dataset.names.cutoff_text)] if dataset.names.cutoff != 0 else []
    facts += [
        ("Votes", f"{len(rows):,} of {dataset.held.sum():,}"),
        ("Rows", f"{len(estimate.rows):,}"),
        ("Polynomial", f"degree {design.degree}"),
        ("Std. errors", f"cluster by {cluster_name} ({n_clusters:,})"),
    ]
    facts += [(estimator.reach, count(design.reach, "period"))] if estimator.reach else []
    references = (-1,) if estimator.traits.omits_reference and -1 in design.horizons else ()
    text = SummaryText(
        title=estimator.title,
        cov_type="cluster",
        description=FitDescription.of(dataset, clusters=cluster_name, references=references),
        facts=tuple(facts),
        notes=(*output.notes, *_note_on_unused_cohort(dataset), *note_on_added_rows(dataset.names)),
        diagnostics=diagnostics,
    )
    failed = rows[~dataset.treated[rows]]
    return Record(
        horizons=output.horizons[kept],
        params=estimate.params[kept],
        cov=cov,
        nobs=len(estimate.rows),
        extras={"nobs": estimate.n_votes[kept]},
        text=text,
        influence=influence,
        cells=output.cells,
        cell_cov=output.cell_cov,
        cell_df=output.cell_df,
        untreated_mean=dataset.mean_outcome(failed, None if weights is None else weights[failed]),
    )


def influence_by_cluster(influence: InfluenceFunctions) -> Floats:
    """Sum a regression's influence functions, which already have its small-sample factor."""
    if influence.clusters is None:
        return influence.values
    return inference.sum_by_cluster(influence.values, influence.clusters[influence.observations])


def _require_two_clusters(n_clusters: int, clusters: Labels) -> None:
    """Refuse an estimate from one cluster, in which its influence function sums to about zero."""
    if n_clusters < 2:
        raise DataError(
            f"The votes behind an estimate are all in one cluster of {clusters.name!r}, so it has "
            "no clustered standard error. Use finer clusters or, if only some of StackedRD's "
            "periods have so few votes, leave those out with subset=."
        )


def _with_tests(cells: FrameData | None, use_t: bool) -> FrameData | None:
    """Add test statistics, p-values and intervals to a table of cohort estimates."""
    if cells is None:
        return None
    given = dict(cells.values)
    df = given.pop("df")
    tests = inference.estimate_columns(given["estimate"], given["se"], 0.05, df if use_t else None)
    return replace(cells, values=tests | given)


def _note_on_unused_cohort(dataset: Dataset) -> list[str]:
    """Return a note if the formula has a cohort term, which these estimators do not use."""
    cohort = dataset.votes.cohort
    return [f"The cohort term {cohort.name!r} plays no part in this estimator."] if cohort else []

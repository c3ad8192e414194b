"""Checks of the one-step, recursive and stacked estimators."""

from dataclasses import replace
from typing import cast

import numpy as np

from dynrd.core.arrays import Floats, Ints
from dynrd.core.diagnostic import Diagnostic, collect
from dynrd.core.options import MAX_PERIODS, RegressionDesign
from dynrd.core.panel import Dataset, Labels
from dynrd.core.records import FrameData
from dynrd.core.wording import count, event_times, plain_number
from dynrd.diagnostics.catalog import diagnose
from dynrd.diagnostics.data.values import check_missing_weights
from dynrd.diagnostics.fits import precision, sample
from dynrd.diagnostics.fits.precision import FEW_CLUSTERS, FEW_ON_A_SIDE
from dynrd.estimation.regressions.estimators import NOT_IDENTIFIED, RegressionOutput
from dynrd.estimation.regressions.regressors import VoteTerms

FEW_UNWEIGHTED = 0.02
"""This share of rows may lack a weight, because units that enter late lack a lag."""
SIGNIFICANT = 3
"""An effect this many standard errors from zero is hardly ever chance."""
SIZEABLE = 0.2
"""A remaining effect under this share of the largest one biases the others little."""
UNITS_PER_REGRESSOR = 15
"""With fewer units for each of a stacked cohort's regressors, simulated intervals undercover."""


def check_regression(
    dataset: Dataset,
    design: RegressionDesign,
    terms: VoteTerms,
    finding: RegressionOutput,
    errors: Floats,
    units: Ints,
    clusters: Labels | None,
) -> tuple[Diagnostic, ...]:
    """Return the data's diagnostics, and those that every regression estimator can have.

    `units` are those in the regression, and any `clusters` have a code for each unit of the panel.
    """
    identified = np.isfinite(finding.estimate.params)
    return collect(
        *dataset.diagnostics,
        _check_identified(finding.horizons[~identified]),
        *([] if finding.cells is None else _check_stacked_cohorts(finding, terms)),
        _check_missing_outcomes(dataset, terms, finding.horizons[identified]),
        _check_window_start(design),
        precision.check_exact_fit(errors, dataset),
        _check_incomplete_votes(terms, finding.estimate.n_unknown),
        _check_treated_without_vote(dataset),
        _check_covariates(dataset, terms, design.degree),
        _check_copies(dataset, terms, clusters),
        precision.check_cluster_count(fewest_clusters(dataset, terms, finding, units, clusters)),
    )


def fewest_clusters(
    dataset: Dataset,
    terms: VoteTerms,
    finding: RegressionOutput,
    units: Ints,
    clusters: Labels | None,
) -> int:
    """Return the smallest number of clusters that any estimate, or any cohort's, rests on.

    A cluster without a studied vote informs only the controls, so it does not count.
    """
    voters = dataset.panel.unit[terms.rows]
    if clusters is None or len(np.unique(clusters.codes[units])) == len(units):
        # The clusters are the units, and cohorts with few units have a check of their own.
        return min(len(units), len(np.unique(voters)))
    if finding.fewest_clusters is not None:
        return finding.fewest_clusters
    return len(np.unique(clusters.codes[np.intersect1d(units, voters[terms.chosen])]))


def check_row_weights(dataset: Dataset) -> Diagnostic | None:
    """Check for rows without a weight, other than whole periods, such as a lag's first one."""
    if dataset.row_weights is None:
        return None
    period, known = dataset.panel.period.codes, ~np.isnan(dataset.outcome)
    lacking = np.isnan(dataset.row_weights)
    lacking &= known & np.isin(period, period[known & ~lacking])
    if lacking.sum() <= FEW_UNWEIGHTED * known.sum():
        return None
    return check_missing_weights(dataset, lacking.nonzero()[0], "row")


def check_window_end(
    dataset: Dataset, design: RegressionDesign, finding: RegressionOutput, error: float
) -> Diagnostic | None:
    """Check for a window whose last effect is significant, while later rows are the baseline.

    `error` is that effect's standard error.
    """
    (first, last), estimate, panel = design.window, finding.estimate, dataset.panel
    if last < 0:
        return None
    effect = estimate.params[-1]
    largest = np.fmax.reduce(np.abs(estimate.params[finding.horizons >= 0]))
    if not abs(effect) > max(SIGNIFICANT * error, SIZEABLE * largest, dataset.resolution):
        return None
    end = np.full(panel.n_units, -1)
    np.maximum.at(end, panel.unit[estimate.rows], panel.clock[estimate.rows])
    passes = dataset.treated.nonzero()[0]
    if (longest := int((end[panel.unit[passes]] - panel.clock[passes]).max())) <= last:
        return None
    start = min(first, 0)
    longer = min(longest, 2 * last + 5, MAX_PERIODS + start)
    return diagnose(
        "window-too-short",
        f"At event time {last}, where the window ends, the effect is still {plain_number(effect)} "
        f"(standard error {plain_number(float(error), 2)}). This estimator takes later effects to "
        "be zero. If they are not, "
        "every estimate is biased.",
        f"Lengthen the window until the effects fade, as with window=({start}, {longer}).",
    )


def _check_copies(dataset: Dataset, terms: VoteTerms, clusters: Labels | None) -> Diagnostic | None:
    """Check for units that share a vote but not a cluster. These estimators take no `cov_type`."""
    votes = dataset.votes.rows.searchsorted(terms.rows)
    codes = None if clusters is None else clusters.codes[dataset.panel.unit[terms.rows]]
    found = precision.check_unclustered_copies(dataset, votes, codes)
    if found is None:
        return None
    remedy = 'Pass cov_kwds={"groups": ...} to fit(), with the column that names who voted.'
    return replace(found, remedy=remedy)


def _check_window_start(design: RegressionDesign) -> Diagnostic | None:
    first, last = design.window
    if first <= 0 <= last:
        return None
    return diagnose(
        "window-omits-vote",
        f"The window {design.window} leaves out the vote's own period, so any effect there counts "
        "as part of the baseline and biases every estimate.",
        f"Unless you know that there is none, pass window=({min(first, 0)}, "
        f"{last if last > 0 else 5}).",
    )


def _check_identified(lost: Ints) -> Diagnostic | None:
    if not len(lost):
        return None
    message = f"At {event_times(lost)}, there is no estimate, because {NOT_IDENTIFIED}."
    return diagnose("dropped-event-time", message, "Shorten window=, or lower degree=.", lost)


def _check_stacked_cohorts(finding: RegressionOutput, terms: VoteTerms) -> list[Diagnostic | None]:
    return [
        _check_dropped_cohorts(cast(FrameData, finding.cells)),
        _check_cohort_sizes(finding) or _check_units_per_regressor(finding, terms),
    ]


def _check_dropped_cohorts(cells: FrameData) -> Diagnostic | None:
    tau, nobs = cells.index["tau"], cells.values["nobs"]
    kept = np.isfinite(cells.values["estimate"])
    if not (dropped := ~kept & np.isin(tau, tau[kept])).any():
        return None
    taus = np.unique(tau[dropped])
    shares = np.array([nobs[dropped & (tau == t)].sum() / nobs[tau == t].sum() for t in taus])
    finding = sample.describe_dropped_cohorts(cells.values["skipped"][dropped], shares)
    return diagnose(
        "dropped-cohort",
        f"At {event_times(taus)}, {finding}",
        "Find their periods in .cells, and leave those out with subset=.",
        taus,
    )


def _check_cohort_sizes(finding: RegressionOutput) -> Diagnostic | None:
    """Check for cohorts that are fitted almost exactly, so that their residuals vanish."""
    sizes = finding.cohort_sizes
    n_small = sum(sum(size) < FEW_CLUSTERS or min(size) < FEW_ON_A_SIDE for size in sizes)
    if not n_small:
        return None
    return diagnose(
        "small-cohorts",
        f"In {n_small} of {count(len(sizes), 'cohort')}, there are fewer than {FEW_CLUSTERS} units "
        f"or fewer than {FEW_ON_A_SIDE} passes or failures. Their estimates can be far off while "
        "their standard errors are small.",
        "Count the passes and failures by period, and leave out the small periods with subset=.",
    )


def _check_units_per_regressor(finding: RegressionOutput, terms: VoteTerms) -> Diagnostic | None:
    size = np.mean([sum(size) for size in finding.cohort_sizes])
    if size >= UNITS_PER_REGRESSOR * (n_regressors := 1 + int(terms.basis[0].sum())):
        return None
    return diagnose(
        "few-votes-per-coefficient",
        f"The cohorts have {size:.0f} units on average, for {n_regressors} regressors at each "
        "event time, which makes the standard errors too small.",
        "Lower degree=, or use OneStepRD or DynamicRD.",
    )


def _check_missing_outcomes(dataset: Dataset, terms: VoteTerms, taus: Ints) -> Diagnostic | None:
    rows, shares = terms.rows[terms.chosen], []
    for tau, later in zip(taus.tolist(), dataset.panel.shift(rows, taus), strict=True):
        later = later[dataset.within_measured_periods(rows, tau)]
        shares.append(np.mean((later < 0) | np.isnan(dataset.outcome[later])) if len(later) else 0)
    return sample.check_missing_share(taus, np.array(shares), "votes with a missing outcome")


def _check_incomplete_votes(terms: VoteTerms, n_rows: int) -> Diagnostic | None:
    if not len(terms.unknown):
        return None
    rows = f", and the {count(n_rows, 'row')} that this affects" if n_rows else ""
    return diagnose(
        "incomplete-votes",
        f"The regression leaves out {count(len(terms.unknown), 'vote')} with no running variable "
        f"or a missing covariate{rows}.",
        "Fill in the missing values, or drop any covariate that has them.",
    )


def _check_treated_without_vote(dataset: Dataset) -> Diagnostic | None:
    """Report even one such row, unless the checks of the data have already reported many."""
    n_rows = int((dataset.studied_kind_passed & ~dataset.held).sum())
    if not n_rows or any(each.code == "treated-without-vote" for each in dataset.diagnostics):
        return None
    return diagnose(
        "treated-without-vote",
        f"The treatment is 1 in {count(n_rows, 'row')} without a vote. The regressors are zero "
        "there, so the regression does not control for those treatments.",
        "If they are real passes, mark them in a column passed as held=. If not, set them to 0.",
    )


def _check_covariates(dataset: Dataset, terms: VoteTerms, degree: int) -> Diagnostic | None:
    kept = zip(dataset.names.covariates, terms.basis[0][degree + 1 :], strict=False)
    dropped = [name for name, is_kept in kept if not is_kept]
    return sample.dropped_covariates(dropped) if dropped else None

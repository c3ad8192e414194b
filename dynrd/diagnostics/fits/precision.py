"""Checks for samples that are too small, or too dependent, for the standard errors to be right."""

import numpy as np

from dynrd import inference
from dynrd.core.arrays import Array, Floats, Ints
from dynrd.core.diagnostic import Diagnostic
from dynrd.core.panel import Dataset
from dynrd.core.wording import count, quote
from dynrd.diagnostics.catalog import diagnose
from dynrd.diagnostics.fits.places import Places, larger_cohorts
from dynrd.estimation.dynamic.methods.run import EstimationRun

FEW_CLUSTERS = 30
"""The usual rule of thumb, under which clustered standard errors are biased downward."""
FEW_ON_A_SIDE = 5
"""With fewer clusters on one side, a local line absorbs most of their residuals."""
VOTES_PER_TIME_EFFECT = 10
VOTES_PER_COVARIATE = 5
"""The standard errors take these coefficients as known, which needs several votes for each."""
DOMINANCE = 5
"""A cohort's share of the variance, as odds, may be this many times its weight by chance."""


def check_cluster_count(n_clusters: int) -> Diagnostic | None:
    """Check the number of clusters behind an estimate."""
    if n_clusters >= FEW_CLUSTERS:
        return None
    return diagnose(
        "few-clusters",
        f"Some estimates rest on only {count(n_clusters, 'cluster')}. With fewer than "
        f"{FEW_CLUSTERS}, clustered standard errors tend to be too small.",
        "Use finer clusters or more units, if the design allows it.",
    )


def check_run_clusters(places: Places) -> Diagnostic | None:
    """Check a run's clusters: first their total, and then their number on each side."""
    run = places.run
    if run.clusters is None:
        return None
    # An exact fit has no influence in any cluster, and has a diagnostic of its own.
    counts = [inference.count_clusters(run.influence[i], run.clusters) for i in run.estimated]
    if found := check_cluster_count(min(filter(None, counts), default=FEW_CLUSTERS)):
        return found
    if not (cells := [cell for cell in run.cells if cell.fewest_clusters < FEW_ON_A_SIDE]):
        return None
    advice = larger_cohorts(run)
    return places.diagnose(
        "few-clusters",
        [cell.target for cell in cells],
        f"some cohort has fewer than {FEW_ON_A_SIDE} clusters on one side of the cutoff, which "
        "makes the standard errors too small.",
        f"{advice}, or finer clusters." if advice else "Use finer clusters.",
    )


def check_votes_per_time_effect(places: Places) -> Diagnostic | None:
    """Check for cohorts whose periods hold too few votes to estimate their time effects."""
    crowded = [
        cell.target
        for cell in places.run.cells
        if cell.skipped is None
        and cell.details.n_periods > max(1, cell.nobs / VOTES_PER_TIME_EFFECT)
    ]
    if not crowded:
        return None
    return places.diagnose(
        "few-votes-per-coefficient",
        crowded,
        f"some cohort has under {VOTES_PER_TIME_EFFECT} votes for each time effect, which makes "
        "the standard errors too small.",
        "Use fewer cohorts, or leave out the periods with the fewest votes through subset=. If "
        "all periods have few votes, use longer periods.",
    )


def check_votes_per_covariate(places: Places) -> Diagnostic | None:
    """Check for more covariates than the effective observations can support."""
    run = places.run
    crowded = [
        cell.target
        for cell in run.cells
        if cell.skipped is None
        and cell.details.kept_covariates is not None
        and VOTES_PER_COVARIATE * cell.details.kept_covariates.sum() > cell.details.n_for_slopes
    ]
    if not crowded:
        return None
    is_joint = run.options.traits.pools_cohorts
    return places.diagnose(
        "few-votes-per-coefficient",
        crowded,
        f"there are under {VOTES_PER_COVARIATE} votes inside the bandwidth for each covariate, "
        "which makes the standard errors too small.",
        "Use fewer covariates." if is_joint else "Use fewer covariates, or fewer cohorts.",
    )


def check_comparison_residuals(places: Places) -> Diagnostic | None:
    """Check for a comparison group with barely more votes than its regression has coefficients."""
    cells = [cell for cell in places.run.cells if cell.skipped is None]
    if not (targets := [cell.target for cell in cells if "few-residuals" in cell.details.flags]):
        return None
    return places.diagnose(
        "few-votes-per-coefficient",
        targets,
        "the comparison group on one side of the cutoff has barely more votes than its regression "
        "has coefficients. The estimate can be far off, with a standard error that is too small.",
        "Shorten window=, or use a wider bandwidth= and bias_bandwidth=.",
    )


def check_exact_fit(errors: Array, dataset: Dataset) -> Diagnostic | None:
    """Check for standard errors that are only rounding error."""
    if not (n_exact := int((errors < 2 * dataset.resolution).sum())):
        return None
    return diagnose(
        "exact-fit",
        f"The outcome does not vary around its fitted values in {count(n_exact, 'estimate')}, so "
        "the standard error there is practically zero.",
        "Check that the outcome varies near the cutoff, and use a window= in which it does.",
    )


def check_dominant_cohort(run: EstimationRun, errors: Floats) -> Diagnostic | None:
    """Check for a cohort that supplies most of an event time's variance, far beyond its weight."""
    weight = np.array([cell.weight for cell in run.cells])
    target = np.array([cell.target for cell in run.cells])
    variance = np.nan_to_num(weight * errors / np.nanmax(errors)) ** 2
    rest = np.bincount(target, variance)[target] - variance
    dominant = (variance > rest) & (variance * (1 - weight) > DOMINANCE * weight * rest)
    dominant &= weight < 1 - 1e-9
    if not dominant.any():
        return None
    worst = max(np.flatnonzero(dominant), key=lambda i: variance[i] / (variance[i] + rest[i]))
    cohort = run.study.cohorts.labels[run.cells[worst].cohort]
    return Places(run).diagnose(
        "dominant-cohort",
        target[dominant].tolist(),
        f"one cohort supplies most of the variance. For example, cohort {quote(cohort)} has "
        f"{variance[worst] / (variance[worst] + rest[worst]):.0%} of it with only "
        f"{weight[worst]:.0%} of the weight, so the estimate depends on the choice of cohorts.",
        'Use fit(method="joint").',
    )


def check_unclustered_copies(
    dataset: Dataset, votes: Ints, clusters: Ints | None, can_cluster: bool = True
) -> Diagnostic | None:
    """Check for sub-units that share some `votes` but not their `clusters`.

    Copies of a vote share a period and a margin. The values of a coarse running variable also
    repeat, but they recur in other periods, which tells the two cases apart.
    """
    margin = dataset.votes.margin[votes]
    if 3 * (n_margins := len(np.unique(margin))) > 2 * len(votes):
        return None
    period = dataset.panel.period.codes[dataset.votes.rows[votes]]
    vote = np.unique(margin, return_inverse=True)[1] * len(dataset.panel.period.values) + period
    n_votes = len(np.unique(vote))
    n_apart = len(votes) if clusters is None else np.unique([vote, clusters], axis=1).shape[1]
    if len(np.unique(period)) < 3 or n_margins < 0.6 * n_votes or 2 * n_apart < 3 * n_votes:
        return None
    remedy = "Collapse the rows to the units that voted."
    if can_cluster:
        remedy = (
            'Pass cov_type="cluster" and cov_kwds={"groups": ...}, with the column that names who '
            "voted."
        )
    return diagnose(
        "unclustered-copies",
        f"The {len(votes):,} votes look like copies of {n_votes:,}, each shared by several units, "
        "such as the schools of one district. The standard errors are then far too small.",
        remedy,
    )

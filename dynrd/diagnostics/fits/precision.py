"""Checks for samples that are too small, or too dependent, for the standard errors to be right."""

from collections.abc import Iterator, Sequence

import numpy as np

from dynrd import inference
from dynrd.core.arrays import Array, Floats, Ints
from dynrd.core.diagnostic import Diagnostic
from dynrd.core.panel import Dataset
from dynrd.core.wording import count, quote
from dynrd.diagnostics.catalog import diagnose
from dynrd.diagnostics.fits.places import Places, larger_cohorts
from dynrd.estimation.dynamic.methods.bias_aware import BiasBound
from dynrd.estimation.dynamic.methods.run import EstimationRun

FEW_CLUSTERS = 30
"""The usual rule of thumb, under which clustered standard errors are biased downward."""
FEW_ON_A_SIDE = 5
"""With fewer clusters on one side, a local line absorbs most of their residuals."""
MIN_SHARE_OF_ERROR = 0.925
"""With a standard error under this share of the true one, a 95% interval covers under 93%."""
VOTES_PER_COVARIATE = 4
"""With 6 votes for each dummy, the joint method's intervals cover 94%, but with 2 only 91%."""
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
    nearest = run.influence * run.inside
    counts = [inference.count_clusters(nearest[i], run.clusters) for i in run.estimated]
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


def check_votes_per_covariate(places: Places) -> Diagnostic | None:
    """Check for more covariates than the effective observations can support, by any method."""
    run = places.run
    crowded = []
    for target, records in enumerate(run.by_target):
        found = [record.details for record in records if record.skipped is None]
        in_all_cohorts = sum(sum(details.n) for details in found)
        for details in found:
            kept = details.kept_covariates
            n_votes = in_all_cohorts if run.options.traits.pools_cohorts else sum(details.n)
            if kept is not None and n_votes < VOTES_PER_COVARIATE * np.count_nonzero(kept):
                crowded.append(target)
    if not crowded:
        return None
    return places.diagnose(
        "few-votes-per-coefficient",
        crowded,
        f"there are under {VOTES_PER_COVARIATE} votes inside the bandwidth for each covariate, "
        "which makes the estimates erratic and the standard errors too small.",
        "Use fewer covariates, such as dummies for broader categories.",
    )


def check_known_coefficients(places: Places) -> Diagnostic | None:
    """Check whether treating slopes and time effects as known makes standard errors too small.

    Only the paper's method does so. Its cells hold the factors by which their variances fall short.
    """
    run = places.run
    cells = [cell for cell in run.cells if cell.skipped is None]
    factors = np.array([cell.details.understatement for cell in cells])
    if (factors == 1).all():
        return None
    targets = np.array([cell.target for cell in cells])
    variances = np.array([np.sum(run.influence[c.target, run.span(c)] ** 2) for c in cells])
    reported = np.bincount(targets, variances)
    true = np.bincount(targets, variances * factors.prod(axis=1))
    too_small = np.flatnonzero(reported < MIN_SHARE_OF_ERROR**2 * true)
    if not len(too_small):
        return None
    shortfall = 1 - np.sqrt(reported[too_small] / true[too_small]).min()
    for_slopes, for_periods = (variances * np.isin(targets, too_small)) @ factors
    coefficients = "covariates' slopes" if for_slopes > for_periods else "time effects"
    return places.diagnose(
        "few-votes-per-coefficient",
        too_small.tolist(),
        f"the standard errors are too small by up to about {shortfall:.0%}. The paper's method "
        f"treats the {coefficients} as known, but they are estimated from few votes each.",
        'Use fit(method="joint"), whose standard errors allow for that.',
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
    dataset: Dataset, votes: Ints, clusters: Ints | None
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
    return diagnose(
        "unclustered-copies",
        f"The {len(votes):,} votes look like copies of {n_votes:,}, each shared by several units, "
        "such as the schools of one district. The standard errors are then far too small.",
        'Pass cov_type="cluster" and cov_kwds={"groups": ...}, with the column that names who '
        "voted.",
    )


MOST_LEVERAGE = 0.2
"""If one vote has a larger share of the squared weights, the normal approximation is doubtful."""
ONE_VOTE = 0.5
"""Above this share, one vote decides the estimate, whoever chose the bandwidth."""


def check_bandwidths(run: EstimationRun, bounds: Sequence[BiasBound]) -> Iterator[Diagnostic]:
    """Check for estimates that rest on a few votes, or on two values of the running variable."""
    leverage = np.array([bound.leverage for bound in bounds])
    n_values = np.array([bound.n_values for bound in bounds])
    # The rule often chooses so narrow a bandwidth on clean data, and the intervals still cover.
    is_usual = isinstance(run.options.bandwidth, str) and leverage.max() <= ONE_VOTE
    code = "few-effective-votes" if is_usual else "narrow-bandwidth"
    remedy = "Compare with a wider bandwidth=, whose bias the interval allows for."
    if (heavy := leverage > MOST_LEVERAGE).any():
        yield Places(run).diagnose(
            code,
            run.estimated[heavy].tolist(),
            f"a few votes decide the estimate: one has {leverage.max():.0%} of the squared "
            "weights. The estimate may be far from normal, and its interval too narrow.",
            remedy,
        )
    if (coarse := n_values < 3).any():
        yield Places(run).diagnose(
            code,
            run.estimated[coarse].tolist(),
            f"the bandwidth holds only two distinct values of {run.study.dataset.names.running!r} "
            "on one side, so anything peculiar to either value is mistaken for an effect.",
            remedy,
        )

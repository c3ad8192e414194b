"""Suggestions for a better fit. They are notes in the summary, never warnings."""

import numpy as np

from dynrd.core.arrays import Ints
from dynrd.core.diagnostic import Diagnostic
from dynrd.core.exceptions import NotEstimable
from dynrd.diagnostics.catalog import diagnose
from dynrd.estimation.dynamic.estimands import Estimand, StaticRD
from dynrd.estimation.dynamic.methods.run import EstimationRun
from dynrd.estimation.local_polynomial.grouped_fit import Groups
from dynrd.estimation.local_polynomial.local_fit import KERNELS

SMALL = 20
"""With fewer comparison units on a side, the paper's method is clearly the less precise."""

_ENOUGH = 1_500
"""This many votes are enough to judge the lagged outcome, which keeps large fits fast."""


def fewest_comparison_units(run: EstimationRun, both_kinds: bool = False) -> float:
    """Return the size of the smallest comparison group inside the bandwidth of any estimate.

    With `both_kinds`, the units that are treated again count as a group too.
    """
    found = [cell.details for cell in run.cells if cell.skipped is None]
    n, share = (
        np.array([each.n for each in found]),
        np.array([each.comparison_share for each in found]),
    )
    return float((n * (np.minimum(share, 1 - share) if both_kinds else share)).min(initial=np.inf))


def suggest_joint_method(run: EstimationRun) -> Diagnostic | None:
    """Suggest the joint method if the paper's method met small cohorts."""
    is_split = len(run.study.cohorts.labels) > 1 and any(cell.skipped for cell in run.cells)
    if run.options.traits.pools_cohorts or not (is_split or fewest_comparison_units(run) < SMALL):
        return None
    return diagnose(
        "prefer-joint-method",
        f"Some cohorts are small: on one side of the cutoff, they have under {SMALL} comparison "
        "units inside the bandwidth.",
        'fit(method="joint") is more precise on such samples, and drops fewer votes.',
    )


def suggest_lagged_outcome(run: EstimationRun) -> Diagnostic | None:
    """Suggest the lagged outcome as a covariate, if it would halve a typical standard error."""
    study = run.study
    later = [run.estimands[i] for i in run.estimated if run.estimands[i].horizon >= 0]
    traits = study.design.traits
    if not later or traits.uses_repeat_votes or traits.is_first_stage:
        return None
    step = max(len(study.votes) // (2 * _ENOUGH), 1)
    votes = np.arange(0, len(study.votes), step)
    votes = votes[study.distance[votes] <= np.median(study.distance[votes])]
    try:
        ratio = _error_ratio(run, later[(len(later) - 1) // 2], votes)
    except NotEstimable:
        return None
    if not ratio <= 0.5:
        return None
    name = study.dataset.names.outcome
    term = (
        name if name.isidentifier() or (name.endswith(")") and " (" not in name) else f"Q({name!r})"
    )
    return diagnose(
        "persistent-outcome",
        "The outcome is persistent, so adjusting for its lag would cut the standard errors to "
        f"about {max(round(ratio, 1), 0.1):.0%}{' or less' if ratio < 0.1 else ''} of their "
        "current size.",
        f"Add the covariate lag({term}).",
    )


def _error_ratio(run: EstimationRun, estimand: Estimand, votes: Ints) -> float:
    """Approximate the factor by which the lagged outcome would shrink a standard error.

    It is the ratio of the linearized outcome's residual standard deviations with and without the
    lag, in a linear regression on some `votes` near the cutoff.
    """
    study = run.study
    timeline = study.timeline(study.rows[votes], [estimand, StaticRD(-1)])
    known = ~(np.any(estimand.unknown(timeline), axis=0) | np.isnan(timeline.outcome(-1)))
    votes, columns, lag = (
        votes[known],
        estimand.columns(timeline)[:, known],
        timeline.outcome(-1)[known],
    )
    period = study.dataset.panel.period.codes[study.rows[votes]]
    effects = period if study.design.time_effects else study.cohort[votes]
    group = np.unique(2 * effects.astype(int) + study.treated[votes], return_inverse=True)[1]
    if len(votes) < 30 + 2 * (group.max(initial=0) + len(study.covariates)):
        raise NotEstimable

    distance, treated = study.distance[votes], study.treated[votes]
    within = Groups(distance, None, group, int(group.max()) + 1, KERNELS["uniform"]).centered
    columns = estimand.detrended(columns, within)
    z = within(estimand.gradient(estimand.clip_denominators(columns.mean(axis=1))) @ columns)
    rows = [distance * treated, distance * ~treated, *study.covariates[:, votes], lag]
    design = np.transpose([row / (np.abs(row).max() or 1) for row in map(within, rows)])
    z /= np.abs(z).max() or 1
    before, after = (
        float(np.linalg.norm(z - x @ np.linalg.lstsq(x, z, rcond=1e-10)[0]))
        for x in (design[:, :-1], design)
    )
    return after / before if before > 1e-6 else 1.0

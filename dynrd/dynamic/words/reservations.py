"""The reservations that a run of a dynamic RD may call for. Each is a sentence, or empty."""

from collections.abc import Collection, Sequence

import numpy as np

from dynrd import inference
from dynrd.core.arrays import Floats
from dynrd.core.cautions import FEW_ON_A_SIDE, few_clusters, skipped_cells
from dynrd.core.wording import count, quote, some, tau_name, tau_names
from dynrd.dynamic.methods.run import Run
from dynrd.dynamic.votes.study import Rule
from dynrd.dynamic.words.exclusions import why_not

FEW_IN_A_PERIOD = 10
FEW_VALUES = 20
DOMINANCE = 5
"""How many times its weight, in odds, a cell's share of the variance may be."""


def cell_cautions(run: Run, names: Sequence[str], expected: Collection[int] = ()) -> list[str]:
    """Report what is left out, skipped or thinly clustered. `names` label the run's estimands.

    Nothing is said of leaving out those that are `expected`.
    """
    left_out: dict[str, list[str]] = {}
    for target in np.setdiff1d(np.arange(len(names)), [*run.estimated, *expected]):
        left_out.setdefault(why_not(run, target), []).append(names[target])
    cautions = [f"Left out {', '.join(lost)}: {reason}." for reason, lost in left_out.items()]
    estimated = set(run.estimated.tolist())
    skipped = [cell.skipped for cell in run.cells if cell.skipped and cell.target in estimated]
    lost, used = run.sample[:, Rule.SKIPPED_CELL], run.sample[:, Rule.USED]
    cautions.append(skipped_cells(skipped, len(run.cells), names, lost, used))
    if run.clusters is not None and estimated:
        counts = [inference.count_clusters(run.scores[i], run.clusters) for i in estimated]
        cautions.append(few_clusters(min(counts)))
    if thin := sum(cell.fewest_clusters < FEW_ON_A_SIDE for cell in run.cells):
        cautions.append(
            f"In {count(thin, 'cell')}, one side has fewer than {FEW_ON_A_SIDE} clusters, which "
            "makes the standard errors too small. Use finer clusters or fewer cohorts."
        )
    if thin := sum(
        1 < cell.diagnostics.n_periods > cell.nobs / FEW_IN_A_PERIOD for cell in run.cells
    ):
        cautions.append(
            f"In {count(thin, 'cell')} there are under {FEW_IN_A_PERIOD} votes for each time "
            "effect, which makes the standard errors too small. Drop time_effects=True."
        )
    if far := sorted({c.target for c in run.cells if c.diagnostics.unspanned and not c.skipped}):
        cautions.append(
            f"At {some([names[target] for target in far])}, the votes that stand in for those "
            f"treated again do not span their {run.study.dataset.names.conditional_on!r}, so the "
            "estimate extrapolates. Use coarser terms in conditional_on=, or a subset where the "
            "two overlap."
        )
    return list(filter(None, cautions))


def dominant_cells(run: Run, errors: Floats) -> str:
    """Caution against a cell that supplies most of a horizon's variance, far beyond its weight."""
    weight = np.array([cell.weight for cell in run.cells])
    target = np.array([cell.target for cell in run.cells])
    variance = np.nan_to_num(weight * errors / np.nanmax(errors)) ** 2
    rest = np.bincount(target, variance)[target] - variance
    dominant = (variance > rest) & (variance * (1 - weight) > DOMINANCE * weight * rest)
    dominant &= weight < 1 - 1e-9
    labels, horizons = run.study.cohorts.labels, run.study.design.horizons
    found = [
        f"cohort {quote(labels[run.cells[i].cohort])} at {tau_name(horizons[target[i]])} has "
        f"{variance[i] / (variance[i] + rest[i]):.0%} of it with {weight[i]:.0%} of the weight"
        for i in sorted(np.flatnonzero(dominant), key=lambda i: target[i])
    ]
    if not found:
        return ""
    return (
        f"One cell supplies most of a horizon's variance: {some(found, separator='; ')}. Such an "
        'estimate changes much with the cohorts. fit(method="joint") is steadier.'
    )


def few_stand_ins(run: Run) -> str:
    """Caution against repeat passes with hardly any failure to stand in for them."""
    found = {c.target for c in run.cells if c.diagnostics.few_stand_ins and not c.skipped}
    if not found:
        return ""
    horizons = tau_names([run.estimands[target].horizon for target in sorted(found)])
    consequence = (
        "Passes are rare there, so all the votes that pass nothing next stand in for them, which "
        "assumes more than Hsu and Shen do."
        if run.options.method == "joint"
        else "The error of their mean is then left out, and the standard errors are too small."
    )
    return f"At {horizons}, hardly any repeat votes fail on one side of the cutoff. {consequence}"


def later_passes(run: Run) -> str:
    """Caution against later passes in the vote's own period, where they are not undone."""
    if run.study.design.estimand != "hsu-shen" or not run.study.anchor:
        return ""
    return (
        "The effects include those of the votes that passed later in the vote's own period "
        f"({run.study.dataset.names.passed_later!r}), for which this estimand has no stand-in. "
        'estimand="adte" removes them.'
    )


def dropped_covariates(run: Run) -> str:
    """Name the covariates that add nothing."""
    kept = [cell.diagnostics.kept_covariates for cell in run.cells if cell.skipped is None]
    dropped = ~np.array([mask for mask in kept if mask is not None], dtype=bool)
    if not dropped.any():
        return ""
    names = np.array(run.study.dataset.names.covariates)[dropped.any(axis=0)]
    return (
        f"Dropped covariates that are constant or collinear inside the bandwidth, in "
        f"{dropped.any(axis=1).sum():,} of {count(len(kept), 'cell')}: {some(names.tolist())}."
    )


def many_covariates(run: Run) -> str:
    """Caution against more slopes than the votes can bear."""
    crowded = sum(
        5 * int(found.kept_covariates.sum()) > found.n_for_slopes
        for cell in run.cells
        if cell.skipped is None and (found := cell.diagnostics).kept_covariates is not None
    )
    if not crowded:
        return ""
    return (
        f"In {count(crowded, 'cell')} there are under five votes inside the bandwidth for each "
        "covariate, which makes the standard errors too small. Use fewer covariates"
        f"{' or cohorts' if run.options.method == 'cellwise' else ''}."
    )


def ties(run: Run) -> str:
    """Caution against a running variable with few values near the cutoff, or a heap at one.

    Ties on a fine grid, such as tenths of a point, do no harm.
    """
    study = run.study
    widths = [c.diagnostics.h for c in run.cells if not c.skipped]
    for treated, width in enumerate(np.median(widths, axis=0)):
        near = study.distance[(study.treated == treated) & (study.distance <= width)]
        counts = np.unique(near, return_counts=True)[1]
        is_coarse = len(counts) < FEW_VALUES and 2 * len(counts) <= len(near)
        if is_coarse or counts.max(initial=0) >= max(10, len(near) / 5):
            return (
                f"The running variable {study.dataset.names.running!r} is heavily tied: on one "
                f"side, the {len(near):,} votes inside the bandwidth take "
                f"{count(len(counts), 'value')}, and the commonest has {counts.max():,} (mass "
                "points). The method assumes a continuous one, so use unrounded values. A value "
                "that stands for 'no vote' must be made missing."
            )
    return ""

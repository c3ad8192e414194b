"""The reservations that a run of a dynamic RD may call for. Each is a sentence, or empty."""

from collections.abc import Collection, Sequence

import numpy as np

from dynrd import inference
from dynrd.core.arrays import Floats
from dynrd.core.cautions import FEW_CLUSTERS, FEW_ON_A_SIDE, SETS, WEAK, few_clusters, skipped_cells
from dynrd.core.wording import count, quote, some, tau_name, tau_names
from dynrd.dynamic.estimands import Companion, HsuShen
from dynrd.dynamic.estimands.timeline import Timeline
from dynrd.dynamic.methods.run import Run
from dynrd.dynamic.votes.study import OTHER, TAKE_UP, Rule
from dynrd.dynamic.words.exclusions import why_not

FEW_IN_A_PERIOD = 10
FEW_VALUES = 20
DOMINANCE = 5
"""How many times its weight, in odds, a cell's share of the variance may be."""


def of_run(run: Run, names: Sequence[str], expected: Collection[int] = ()) -> dict[str, str]:
    """Give, by kind, all that any run has to say. `names` label its estimands.

    Nothing is said of leaving out those that are `expected`.
    """
    found = {
        "left out": _left_out(run, names, expected),
        "skipped": _skipped(run, names),
        "few clusters": _few_clusters(run),
        "thin clusters": _thin_clusters(run),
        "thin periods": _thin_periods(run),
        **_doubts(run, names),
        "weak take-up": _weak_take_up(run, names),
        "weak passes": _weak_passes(run),
        "dropped covariates": _dropped_covariates(run),
        "many covariates": _many_covariates(run),
    }
    return {kind: text for kind, text in found.items() if text}


def _left_out(run: Run, names: Sequence[str], expected: Collection[int]) -> str:
    lost: dict[str, list[str]] = {}
    for target in sorted(set(range(len(names))) - {*run.estimated, *expected}):
        lost.setdefault(why_not(run, target), []).append(names[target])
    return " ".join(f"Left out {', '.join(own)}: {reason}." for reason, own in lost.items())


def _skipped(run: Run, names: Sequence[str]) -> str:
    estimated = set(run.estimated.tolist())
    skipped = [cell.skipped for cell in run.cells if cell.skipped and cell.target in estimated]
    lost, used = run.sample[:, Rule.SKIPPED_CELL], run.sample[:, Rule.USED]
    return skipped_cells(skipped, len(run.cells), names, lost, used)


def _few_clusters(run: Run) -> str:
    """An exact fit has no score in any cluster, and has a caution of its own."""
    if run.clusters is None:
        return ""
    counts = [inference.count_clusters(run.scores[i], run.clusters) for i in run.estimated]
    return few_clusters(min(filter(None, counts), default=FEW_CLUSTERS))


def _thin_clusters(run: Run) -> str:
    if not (thin := sum(cell.fewest_clusters < FEW_ON_A_SIDE for cell in run.cells)):
        return ""
    return (
        f"In {count(thin, 'cell')}, one side has fewer than {FEW_ON_A_SIDE} clusters, which "
        "makes the standard errors too small. Use finer clusters or fewer cohorts."
    )


def _thin_periods(run: Run) -> str:
    kept = [cell for cell in run.cells if cell.skipped is None]
    if not (thin := sum(1 < c.diagnostics.n_periods > c.nobs / FEW_IN_A_PERIOD for c in kept)):
        return ""
    return (
        f"In {count(thin, 'cell')} there are under {FEW_IN_A_PERIOD} votes for each time "
        "effect, which makes the standard errors too small. Drop time_effects=True."
    )


def _doubts(run: Run, names: Sequence[str]) -> dict[str, str]:
    """Word what the methods noted in each cell's `doubts`."""
    own = run.study.dataset.names
    texts = {
        "unspanned": f"the votes that stand in for those treated again do not span their "
        f"{own.conditional_on!r}, so the estimate extrapolates. Use coarser terms in "
        "conditional_on=, or a subset where the two overlap.",
        "shared slopes": f"growth depends on {own.conditional_on!r} differently in each cohort, "
        "but the cohorts share one slope, which biases their average. Interact the terms with "
        'the cohorts or the periods, as in conditional_on="x:C(year)", or read .cells.',
        "borrowed": "hardly any repeat votes fail on one side of the cutoff. "
        + (
            "Passes are rare there, so all the votes that pass nothing next stand in for them, "
            "which assumes more than Hsu and Shen do."
            if run.options.method == "joint"
            else "The error of their mean is then left out, and the standard errors are too small."
        ),
        "flat": "too few repeat votes fail on one side to fit a curve, so their plain mean stands "
        "in, which is biased if the outcome slopes with the running variable. Widen bandwidth=, or "
        'use estimand="adte".',
    }
    for mark, name in ((OTHER, own.passed_other), (TAKE_UP, own.treatment)):
        texts[mark] = (
            f"votes with one value of {name!r} are common on a side of the cutoff, but hardly any "
            "of them stays clean. The others stand in for them, which assumes that both would have "
            "grown alike. Shorten window=, or widen bandwidth=."
        )
    texts["inseparable"] = (
        f"another kind of vote ({own.passed_other!r}) nearly always passes or fails with this one, "
        "so their effects cannot be told apart. Study the whole ballot as one treatment."
    )
    found = {}
    for doubt, text in texts.items():
        targets = {c.target for c in run.cells if doubt in c.diagnostics.doubts and not c.skipped}
        if targets:
            found[doubt] = f"At {some([names[target] for target in sorted(targets)])}, {text}"
    return found


def _weak_take_up(run: Run, names: Sequence[str]) -> str:
    if (
        not len(run.estimated)
        or run.denominator is None
        or not (weak := run.denominator.weak).any()
    ):
        return ""
    return (
        f"At {some([names[i] for i in run.estimated[weak]])}, the jump in take-up is weak: its |t| "
        f"is under {WEAK}. The estimates may be far off, and their intervals too narrow. "
        f"The fuzzy fit's {SETS} If the jump should be large, check cutoff=."
    )


def _weak_passes(run: Run) -> str:
    """Caution where the estimand after Hsu and Shen divides by a share that may be nothing."""
    dividing = [isinstance(e, HsuShen) and e.horizon > 1 for e in run.estimands]
    if not any(dividing):
        return ""
    rates = run.alongside([Companion(e.horizon, e, _passes_next) for e in run.estimands])
    untreated, weak = np.flatnonzero(~run.study.treated), set()
    for cell in rates.cells:
        if dividing[cell.target] and not cell.skipped:
            alone = run.options.method != "joint"
            own = untreated[run.study.cohort[untreated] == cell.cohort] if alone else untreated
            error = np.linalg.norm(rates.scores[cell.target, own]) / (cell.weight if alone else 1)
            if cell.values[0] <= WEAK * error:
                weak.add(run.estimands[cell.target].horizon)
    if not weak:
        return ""
    return (
        f"At {tau_names(sorted(weak))}, this estimand divides by the share of narrow losers that "
        f"pass a vote in the next period, which is weak: its t is under {WEAK}. The estimates may "
        'be far off, and their intervals too narrow. End window= at 1, or use estimand="adte".'
    )


def _passes_next(timeline: Timeline) -> Floats:
    return timeline.passed(1).astype(float)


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


def later_passes(run: Run) -> str:
    """Caution against later passes in the vote's own period, where they are not undone."""
    if run.study.design.estimand != "hsu-shen" or not run.study.anchor:
        return ""
    return (
        "The effects include those of the votes that passed later in the vote's own period "
        f"({run.study.dataset.names.passed_later!r}), for which this estimand has no stand-in. "
        'estimand="adte" removes them.'
    )


def _dropped_covariates(run: Run) -> str:
    """Name the covariates that add nothing."""
    kept = [cell.diagnostics.kept_covariates for cell in run.cells if cell.skipped is None]
    own = run.study.dataset.names.covariates
    dropped = ~np.array([mask[: len(own)] for mask in kept if mask is not None], dtype=bool)
    if not dropped.any():
        return ""
    names = np.array(own)[dropped.any(axis=0)]
    return (
        f"Dropped covariates that are constant or collinear inside the bandwidth, in "
        f"{dropped.any(axis=1).sum():,} of {count(len(kept), 'cell')}: {some(names.tolist())}."
    )


def _many_covariates(run: Run) -> str:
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
                "points). The method assumes a continuous one, so use unrounded values, or "
                "fit_bias_aware(), which does not. A value that stands for 'no vote' must be made "
                "missing."
            )
    return ""

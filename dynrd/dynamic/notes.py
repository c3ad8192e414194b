"""Put a dynamic RD into words: the design as it was read, its notes and its cautions."""

from collections.abc import Sequence

import numpy as np

from dynrd import inference
from dynrd.core.arrays import Array
from dynrd.core.cautions import (
    FEW_ON_A_SIDE,
    data_facts,
    exact_fits,
    few_clusters,
    skipped_cells,
    tally,
)
from dynrd.core.exceptions import DataError
from dynrd.core.records import Report
from dynrd.core.wording import count, some, tau_name, tau_names
from dynrd.dynamic.averaging import Run
from dynrd.dynamic.study import Rule, Study

FEW_IN_A_PERIOD = 10

_TITLES = {
    "adte": "Dynamic RD: average direct treatment effects",
    "itt": "Dynamic RD: intent-to-treat effects",
    "hsu-shen": "Dynamic RD: Hsu-Shen effect, one period ahead",
}
_MEANINGS = {
    "adte": "An effect is that of this vote alone, with no later treatment up to tau.",
    "itt": "An effect includes those of the later treatments that the vote brings or prevents.",
    "hsu-shen": "At tau[1], repeat votes that fail stand in for those that pass.",
}
# How each rule reads, and the remedy when it leaves nothing to estimate.
_RULES = {
    Rule.NOT_IN_SUBSET: ("outside the subset", "widen subset="),
    Rule.MISMATCH: ("on the wrong side of the cutoff", "check cutoff="),
    Rule.DONUT: ("inside the donut", "narrow donut="),
    Rule.ZERO_WEIGHT: ("with zero weight", "check weights="),
    Rule.RECENTLY_TREATED: (
        "treated within the lookback",
        'shorten lookback=, or pass histories="all"',
    ),
    Rule.UNKNOWN_HISTORY: (
        "with an unknown history",
        'add rows for the periods before each vote, shorten lookback=, or pass absent="untreated"',
    ),
    Rule.MISSING_COVARIATE: ("with a missing covariate", "drop the covariate"),
    Rule.UNBALANCED: ("not usable at every horizon", "shorten window=, or drop balanced=True"),
    Rule.MISSING_OUTCOME: (
        "with a missing outcome",
        "shorten window=, or add rows for the periods without a vote",
    ),
    Rule.UNKNOWN_FOLLOW_UP: ("with an unknown later treatment", 'pass absent="untreated"'),
    Rule.SKIPPED_CELL: ("in skipped cells", "pool cohorts, or widen bandwidth="),
}


def write_report(run: Run, nobs: int, clustered_by: str | None, cell_errors: Array) -> Report:
    """Describe a run that has estimates."""
    study = run.study
    cautions = (
        *study.dataset.cautions,
        *study.sides.cautions,
        *cell_cautions(run, [tau_name(horizon) for horizon in study.design.horizons]),
        exact_fits(cell_errors, study.dataset, "cell"),
        _dropped_covariates(run),
        _many_covariates(run),
        _ties(run),
    )
    return Report(
        title=_TITLES[study.design.estimand],
        cov_type=run.options.cov_type,
        facts=(*data_facts(study.dataset), *_design_facts(run, nobs, clustered_by)),
        notes=tuple(filter(None, _notes(study))),
        cautions=tuple(filter(None, cautions)),
    )


def cell_cautions(run: Run, names: Sequence[str]) -> list[str]:
    """Report what is left out, skipped or thinly clustered. `names` label the run's estimands."""
    left_out: dict[str, list[str]] = {}
    for target in np.setdiff1d(np.arange(len(names)), run.estimated):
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
    if thin := sum(1 < cell.n_periods > cell.nobs / FEW_IN_A_PERIOD for cell in run.cells):
        cautions.append(
            f"In {count(thin, 'cell')} there are under {FEW_IN_A_PERIOD} votes for each time "
            "effect, which makes the standard errors too small. Drop time_effects=True."
        )
    return list(filter(None, cautions))


def why_not(run: Run, target: int) -> str:
    """Say why an estimand has no estimate."""
    if reasons := [cell.skipped for cell in run.cells if cell.target == target]:
        return tally(reasons)
    return f"no vote is usable ({_exclusions(run.sample[target])})"


def no_cell(run: Run) -> DataError:
    """Explain a run without estimates by its most promising horizon."""
    horizons, dataset, panel = run.study.design.horizons, run.study.dataset, run.study.dataset.panel
    cohort, n_cohorts = dataset.votes.cohort, len(run.study.cohorts.labels)
    target = int(run.sample[:, Rule.SKIPPED_CELL].argmax())
    counts = run.sample[target]
    rules = sorted((rule for rule in _RULES if counts[rule]), key=lambda rule: -counts[rule])
    reasons = [cell.skipped for cell in run.cells if cell.target == target]
    return DataError(
        f"No cell can be estimated at {tau_names(horizons)}. At {tau_name(horizons[target])}, the "
        f"{count(int(counts.sum()), 'vote')} are: {_exclusions(counts)}. "
        + (f"The cohort term {cohort.name!r} splits them {n_cohorts:,} ways. " if cohort else "")
        + (f"Cells were skipped for: {tally(reasons)}. " if reasons else "")
        + f"To keep more votes: {'; '.join(_RULES[rule][1] for rule in rules[:2])}. "
        + " ".join(
            [f"One period is a step of {panel.step} in {panel.period.name!r}.", *dataset.cautions]
        )
    )


def _exclusions(counts: Array) -> str:
    return ", ".join(
        f"{counts[rule]:,} {text}" for rule, (text, _) in _RULES.items() if counts[rule]
    )


def _design_facts(run: Run, nobs: int, clustered_by: str | None) -> list[tuple[str, str]]:
    study, fit = run.study, run.options
    design, votes = study.design, study.dataset.votes
    parents = study.cohorts.parents
    n_used, n_cohorts = len({parents[c.cohort] for c in run.cells if c.weight}), parents.max() + 1
    cohorts = "pooled"
    if votes.cohort is not None or design.cohorts is not None:
        source = votes.cohort or study.dataset.panel.period
        weights = "by size" if fit.aggregate == "size" else "equal weights"
        used = f"{n_used:,}" if n_used == n_cohorts else f"{n_used:,} of {n_cohorts:,}"
        cohorts = f"{source.name} ({used}), {weights}"
    errors = {
        "nn": f"nn, {fit.matches} matches",
        "cluster": f"cluster by {clustered_by} ({run.n_clusters:,})",
    }
    estimated = [cell.diagnostics for cell in run.cells if cell.skipped is None]
    chosen = {
        "balanced": design.balanced,
        "time effects": design.time_effects,
        "all histories": design.histories == "all",
        "absent is untreated": design.absent == "untreated",
        f"donut {design.donut:.4g}": design.donut > 0,
    }
    side = "above" if study.sides.treated_above else "below"
    facts = [
        ("Cutoff", f"{study.dataset.names.cutoff_text}, treated {side}"),
        ("Cohorts", cohorts),
        ("Lookback", count(design.lookback, "period")),
        ("Options", ", ".join(name for name, on in chosen.items() if on)),
        ("Votes used", f"{nobs:,} of {len(votes.rows):,}"),
        ("Local fit", f"p={fit.p}, q={fit.q}, {fit.kernel}"),
        ("Bandwidth", fit.bandwidth if isinstance(fit.bandwidth, str) else "fixed"),
        ("h", _span([width for cell in estimated for width in cell.h])),
        ("b", _span([width for cell in estimated for width in cell.b])),
        ("Std. errors", errors.get(fit.cov_type, fit.cov_type)),
    ]
    return [fact for fact in facts if fact[1]]


def _span(widths: Sequence[float]) -> str:
    return " to ".join(dict.fromkeys(f"{width:.3g}" for width in (min(widths), max(widths))))


def _notes(study: Study) -> list[str]:
    design, dataset = study.design, study.dataset
    dynamic = design.window[1] > 0
    periods = dataset.panel.period.codes[study.rows]
    pools = ((periods[1:] != periods[:-1]) & (study.cohort[1:] == study.cohort[:-1])).any()
    unmeasured = int(np.count_nonzero(dataset.held)) - len(dataset.votes.rows)
    return [
        "Estimates are treated minus untreated, bias-corrected, with robust errors."
        + (" Those before the vote (tau < 0) are placebos." if design.window[0] < 0 else ""),
        _MEANINGS[design.estimand] if dynamic else "",
        "Pooling periods without time effects assumes that calendar trends in the outcome are "
        "the same for clean votes on both sides of the cutoff; see time_effects=True."
        if pools and dynamic and design.estimand != "itt" and not design.time_effects
        else "",
        f"Votes not studied: {_exclusions(study.excluded)}." if study.excluded.any() else "",
        f"{count(unmeasured, 'vote')} with no running variable count only in histories."
        if unmeasured
        else "",
    ]


def _dropped_covariates(run: Run) -> str:
    kept = [cell.diagnostics.kept_covariates for cell in run.cells if cell.skipped is None]
    dropped = ~np.array([mask for mask in kept if mask is not None], dtype=bool)
    if not dropped.any():
        return ""
    names = np.array(run.study.dataset.names.covariates)[dropped.any(axis=0)]
    return (
        f"Dropped covariates that are constant or collinear inside the bandwidth, in "
        f"{dropped.any(axis=1).sum():,} of {count(len(kept), 'cell')}: {some(names.tolist())}."
    )


def _many_covariates(run: Run) -> str:
    crowded = sum(
        5 * int(found.kept_covariates.sum()) > sum(found.n)
        for cell in run.cells
        if cell.skipped is None and (found := cell.diagnostics).kept_covariates is not None
    )
    if not crowded:
        return ""
    return (
        f"In {count(crowded, 'cell')} there are under five votes inside the bandwidth for each "
        "covariate, which makes the standard errors too small. Use fewer covariates or cohorts."
    )


def _ties(run: Run) -> str:
    if not (tied := sum(cell.heavily_tied for cell in run.cells)):
        return ""
    return (
        f"The running variable {run.study.dataset.names.running!r} is heavily tied in "
        f"{count(tied, 'cell')}: a fifth or more of one side's votes repeat a value (mass points), "
        "and the method assumes a continuous one. If a value stands for 'no vote', pass held=."
    )

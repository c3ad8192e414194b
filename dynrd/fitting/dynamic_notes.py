"""Put a dynamic RD into words: the design as it was read, its notes and its diagnostics."""

import numpy as np

from dynrd.core.arrays import Floats
from dynrd.core.panel import Labels
from dynrd.core.records import SummaryText
from dynrd.core.wording import count, span, tau_names
from dynrd.diagnostics.fits.dynamic import check_dynamic_fit
from dynrd.estimation.dynamic.estimands import FAMILIES, StaticRD
from dynrd.estimation.dynamic.exclusions import unused_votes
from dynrd.estimation.dynamic.methods.adjustments import EXPLAINED
from dynrd.estimation.dynamic.methods.run import EstimationRun
from dynrd.estimation.dynamic.study import PASSED_OTHER, Study
from dynrd.fitting.facts import data_facts


def summary_text(
    run: EstimationRun, clusters: Labels | None, cell_errors: Floats | None
) -> SummaryText:
    """Describe a run that has estimates. It has `cell_errors` if its cells were fitted alone."""
    study, horizons = run.study, run.study.design.horizons
    explained = _explained_placebos(run)
    notes = (
        *_assumptions(study),
        f"Left out {tau_names([horizons[i] for i in explained])}, as expected: {EXPLAINED} there."
        if explained
        else "",
        unused_votes(run),
        _unmeasured(study),
        _unanchored(study),
    )
    title = FAMILIES[study.design.estimand].title
    return SummaryText(
        title=title.replace("Dynamic", "Fuzzy dynamic") if study.design.fuzzy else title,
        cov_type=run.options.cov_type,
        facts=(*data_facts(study.dataset), *_design_facts(run, clusters)),
        notes=tuple(filter(None, notes)),
        diagnostics=check_dynamic_fit(run, cell_errors, expected_missing=explained),
    )


def _explained_placebos(run: EstimationRun) -> list[int]:
    """Find the horizons before the vote whose outcome is itself a covariate."""
    return [
        target
        for target, records in enumerate(run.by_target)
        if run.estimands[target].horizon < 0
        and target not in run.estimated
        and any(record.skipped == EXPLAINED for record in records)
    ]


def _design_facts(run: EstimationRun, clusters: Labels | None) -> list[tuple[str, str]]:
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
        "cluster": f"cluster by {clusters and clusters.name} ({run.n_clusters:,})",
    }
    estimated = [cell.details for cell in run.cells if cell.skipped is None]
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
        ("Given", study.dataset.names.conditional_on or ""),
        ("Votes used", f"{run.used.any(axis=0).sum():,} of {len(votes.rows):,}"),
        ("Method", fit.method),
        ("Local fit", f"p={fit.p}, q={fit.q}, {fit.kernel}"),
        ("Bandwidth", fit.bandwidth if isinstance(fit.bandwidth, str) else "fixed"),
        ("h", span([width for cell in estimated for width in cell.h])),
        ("b", span([width for cell in estimated for width in cell.b])),
        ("Std. errors", errors.get(fit.cov_type, fit.cov_type)),
    ]
    return [fact for fact in facts if fact[1]]


def _assumptions(study: Study) -> list[str]:
    design, names = study.design, study.dataset.names
    dynamic = design.window[1] > study.level_period
    is_direct = dynamic and design.estimand in ("adte", "hsu-shen")
    periods = study.dataset.panel.period.codes[study.rows]
    pools = ((periods[1:] != periods[:-1]) & (study.cohort[1:] == study.cohort[:-1])).any()
    return [
        FAMILIES[design.estimand].meaning if dynamic else "",
        *_fuzzy(study),
        f"The rest of the ballot ({names.passed_other!r}) is held as it was. Where its shares are "
        "close to this vote's, that assumes that the two effects add up, and that units with "
        "shared ballots are like the rest, or that held_other is a covariate."
        if PASSED_OTHER in study.indicators
        else "",
        f"The assumption need hold only among units with equal {names.conditional_on}."
        if names.conditional_on and dynamic
        else "",
        f"A vote is not clean if another vote passed later in its period ({names.passed_later!r})."
        if study.level_period and design.estimand == "adte"
        else "",
        "Pooling without time effects assumes that no calendar trend sets the sides apart."
        if pools and is_direct and not design.time_effects
        else "",
    ]


def _fuzzy(study: Study) -> list[str]:
    if not study.design.fuzzy:
        return []
    tied = study.distance == 0
    moved = int((study.treated != study.dataset.treated[study.rows])[tied].sum())
    return [
        "Effects are those among compliers: each jump is divided by the jump in take-up."
        if study.is_ratio
        else "These are the jumps at the cutoff. They are not divided by the jump in take-up.",
        f"Ties count as above the cutoff, against the treatment of {count(moved, 'vote')}."
        * bool(moved),
    ]


def _unmeasured(study: Study) -> str:
    if not (n := int(np.count_nonzero(study.dataset.held)) - len(study.dataset.votes.rows)):
        return ""
    return f"{count(n, 'vote')} with no running variable count only in histories."


def _unanchored(study: Study) -> str:
    """Count the votes that are lost only because later passes move the level a period back."""
    if not study.level_period or study.design.estimand != "adte":
        return ""
    before, now = map(study.timeline(study.rows, [StaticRD(-1)]).outcome, (-1, 0))
    if not (n := int((np.isnan(before) & ~np.isnan(now)).sum())):
        return ""
    return (
        f"Because of {study.dataset.names.passed_later!r}, every vote needs its outcome in the "
        f"period before. That leaves out {count(n, 'vote')}."
    )

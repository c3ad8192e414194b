"""Write the text of a dynamic RD's summary: its title, facts, notes and diagnostics."""

import numpy as np

from dynrd.core.arrays import Floats
from dynrd.core.panel import Labels
from dynrd.core.records import FitDescription, SummaryText
from dynrd.core.skip_reasons import SkipReason
from dynrd.core.wording import count, event_times, span
from dynrd.data.panel.coverage import note_on_added_rows
from dynrd.diagnostics.fits.dynamic import check_dynamic_fit
from dynrd.estimation.dynamic.estimands import FAMILIES, StaticRD
from dynrd.estimation.dynamic.exclusions import unused_votes
from dynrd.estimation.dynamic.methods.run import EstimationRun
from dynrd.estimation.dynamic.study import ExclusionRule, Study


def summary_text(
    run: EstimationRun, clusters: Labels | None, cohort_se: Floats | None
) -> SummaryText:
    """Return the summary's text for a run that has estimates, and run its diagnostics.

    `cohort_se` are the standard errors of the cohort estimates, or None if there are none.
    """
    study = run.study
    design = study.design
    explained = _explained_placebos(run)
    references = tuple(design.horizons[target] for target in explained)
    notes = _assumption_notes(study)
    if references:
        reason = SkipReason.EXPLAINED.value
        notes.append(f"Left out {event_times(references)}, as expected: {reason} there.")
    notes += [unused_votes(run), _note_on_missing_running(study), _note_on_missing_level(study)]
    if run.sample[:, [ExclusionRule.UNKNOWN_HISTORY, ExclusionRule.UNKNOWN_FOLLOW_UP]].any():
        notes += note_on_added_rows(study.dataset.names)
    description = FitDescription.of(
        study.dataset,
        clusters=clusters.name if clusters and run.options.cov_type == "cluster" else None,
        time_effects=design.time_effects,
        references=references,
    )
    title = FAMILIES[design.estimand].title
    return SummaryText(
        title=title.replace("Dynamic", "Fuzzy dynamic") if design.fuzzy else title,
        cov_type=run.options.cov_type,
        description=description,
        facts=tuple(_design_facts(run, clusters)),
        notes=tuple(filter(None, notes)),
        diagnostics=check_dynamic_fit(run, cohort_se, expected_missing=explained),
    )


def _explained_placebos(run: EstimationRun) -> list[int]:
    """Return the positions of the placebo event times whose outcome the covariates explain.

    This happens when a lagged outcome is a covariate, so it deserves a note and not a warning.
    """
    return [
        target
        for target, records in enumerate(run.by_target)
        if run.estimands[target].horizon < 0
        and target not in run.estimated
        and any(record.skipped == SkipReason.EXPLAINED for record in records)
    ]


def _design_facts(run: EstimationRun, clusters: Labels | None) -> list[tuple[str, str]]:
    """Return the (label, text) pairs that describe the design and the options of the fit."""
    study, fit = run.study, run.options
    design, votes = study.design, study.dataset.votes
    parents = study.cohorts.parents
    n_used, n_cohorts = len({parents[c.cohort] for c in run.cells if c.weight}), parents.max() + 1
    cohorts = "pooled"
    if votes.cohort is not None or design.cohorts is not None:
        source = votes.cohort or study.dataset.panel.period
        weights = "by size" if fit.aggregate == "size" else "equal weights"
        used = f"{n_used:,}" if n_used == n_cohorts else f"{n_used:,} of {n_cohorts:,}"
        if design.auto_cohorts:
            used += ", auto"
        cohorts = f"{source.name} ({used}), {weights}"
    variance_labels = {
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
        ("Defaults", "" if design.defaults == "paper" else design.defaults),
        ("Cutoff", f"{study.dataset.names.cutoff_text}, treated {side}"),
        ("Cohorts", cohorts),
        ("Lookback", count(design.lookback, "period")),
        ("Options", ", ".join(name for name, on in chosen.items() if on)),
        ("Conditioning", study.dataset.names.conditional_on or ""),
        ("Votes used", f"{run.used.any(axis=0).sum():,} of {len(votes.rows):,}"),
        ("Method", fit.method),
        ("Local fit", f"p={fit.p}, q={fit.q}, {fit.kernel}"),
        ("Bandwidth", fit.bandwidth if isinstance(fit.bandwidth, str) else "fixed"),
        ("h", span([width for cell in estimated for width in cell.h])),
        ("b", span([width for cell in estimated for width in cell.b])),
        ("Std. errors", variance_labels.get(fit.cov_type, fit.cov_type)),
    ]
    return [fact for fact in facts if fact[1]]


def _assumption_notes(study: Study) -> list[str]:
    """Return the notes that say what the coefficients mean and what the design assumes."""
    design, names = study.design, study.dataset.names
    dynamic = design.window[1] > study.level_period
    is_direct = dynamic and design.traits.is_direct
    periods = study.dataset.panel.period.codes[study.rows]
    pools_periods = ((periods[1:] != periods[:-1]) & (study.cohort[1:] == study.cohort[:-1])).any()
    notes = [FAMILIES[design.estimand].meaning] if dynamic else []
    notes += _fuzzy_notes(study)
    if study.ballot_controls and study.dataset.kinds is not None:
        notes.append(
            "The rest of the ballot is held fixed by the number of questions of each other kind "
            "that were held and that passed. This assumes that the questions' effects add up."
        )
    elif study.ballot_controls:
        notes.append(
            f"The results of the other questions on the ballot ({names.passed_other!r}) are held "
            "fixed. Where their vote shares are close to this vote's, that assumes that the "
            "effects add up. It also assumes that units with shared ballots are like the rest, "
            "unless held_other is a covariate."
        )
    if names.conditional_on and dynamic:
        notes.append(
            "The identifying assumption has to hold only among units with equal "
            f"{names.conditional_on}."
        )
    if study.level_period and design.traits.assumes_common_trends:
        notes.append(
            f"A unit that passes another vote later in the same period ({names.passed_later!r}) "
            "also counts as treated again, and leaves the comparison group."
        )
    if pools_periods and is_direct and not design.time_effects:
        notes.append(
            "Pooling votes from different periods without time effects assumes that calendar "
            "trends affect both sides of the cutoff equally."
        )
    return notes


def _fuzzy_notes(study: Study) -> list[str]:
    """Return the notes of a fuzzy design: what the effects are, and how ties were assigned."""
    if not study.design.fuzzy:
        return []
    tied = study.distance == 0
    n_contrary = int((study.treated != study.dataset.treated[study.rows])[tied].sum())
    notes = [
        "Effects are those among compliers: each jump is divided by the jump in take-up."
        if study.is_ratio
        else "These are the jumps at the cutoff. They are not divided by the jump in take-up."
    ]
    if n_contrary:
        notes.append(
            "Ties count as above the cutoff, which disagrees with the actual treatment of "
            f"{count(n_contrary, 'vote')}."
        )
    return notes


def _note_on_missing_running(study: Study) -> str:
    """Return the note that counts the votes with no running variable, or "" if there are none."""
    if not (n := int(np.count_nonzero(study.dataset.held)) - len(study.dataset.votes.rows)):
        return ""
    return f"{count(n, 'vote')} with no running variable count only in treatment histories."


def _note_on_missing_level(study: Study) -> str:
    """Return the note that counts the votes lost because the level is taken at event time -1."""
    if not study.level_period or not study.design.traits.assumes_common_trends:
        return ""
    before, now = map(study.timeline(study.rows, [StaticRD(-1)]).outcome, (-1, 0))
    if not (n := int((np.isnan(before) & ~np.isnan(now)).sum())):
        return ""
    return (
        f"Because of {study.dataset.names.passed_later!r}, every vote needs its outcome in the "
        f"period before the vote. That leaves out {count(n, 'vote')}."
    )

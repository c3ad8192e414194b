"""Fit other things under a fit's own sample rules and options: first stages, subgroups, doses."""

from dataclasses import replace
from functools import partial
from typing import Any, cast

import numpy as np

from dynrd.classic import record as regressions
from dynrd.classic.terms import on_record, vote_terms
from dynrd.core.arrays import Bools, Floats
from dynrd.core.exceptions import DataError
from dynrd.core.options import Design, FitOptions, RegressionDesign
from dynrd.core.panel import Dataset, Labels, require_data
from dynrd.core.records import GROUP, Fit, Record, Scores
from dynrd.core.wording import count, tau_name
from dynrd.dynamic import methods
from dynrd.dynamic.averaging import Plan, unit_clusters
from dynrd.dynamic.estimands import Companion
from dynrd.dynamic.record import first_horizon, inside_bandwidth, pins_of, record_of, scores_of
from dynrd.dynamic.study import Study
from dynrd.dynamic.timeline import Timeline
from dynrd.inputs.margins import read_sides
from dynrd.results.combinations import KIND

MAX_GROUPS = 50

_LATER = {"passed": "a later pass", "held": "a later vote", "any_passed": "any later pass"}


def own_dataset(fit: Fit) -> Dataset:
    """Give the dataset of a fit that has a sample of its own."""
    dataset = require_data(fit.dataset)
    if fit.kind == KIND:
        raise DataError(
            "A difference or a ratio has no sample of its own. Ask one of its two fits."
        )
    return dataset


def plan_of(fit: Fit) -> Plan:
    """Give the plan of a dynamic RD; for a regression, the ordinary RD that is most like it."""
    dataset = own_dataset(fit)
    if isinstance(fit.design, RegressionDesign):
        return _global_plan(dataset, fit.design, fit.record.use_t)
    scores, clusters = cast(Scores, fit.record.scores), None
    if scores.clusters is not None:
        labels = np.empty(0) if scores.cluster_labels is None else scores.cluster_labels
        clusters = Labels(scores.cluster_name or "the fit's clusters", scores.clusters, labels)
    options = replace(cast(FitOptions, fit.record.options), use_t=fit.record.use_t)
    return Plan(_study(dataset, fit.design), options, clusters)


def plan_notes(fit: Fit) -> list[str]:
    """Say how `plan_of` stands in for a regression."""
    if not isinstance(fit.design, RegressionDesign):
        return []
    return [
        f"As the regression has no bandwidth, this is a polynomial of degree "
        f"{max(fit.design.degree, 1)} on each side, over all its votes."
    ]


def plan_cautions(fit: Fit, plan: Plan) -> list[str]:
    """Give what `plan` finds wrong with the cutoff, unless `fit` has said so already."""
    return [text for text in plan.study.sides.cautions if text not in fit.record.report.cautions]


def first_stage(fit: Fit, plan: Plan, of: str) -> Fit:
    """Estimate the jump in later votes, among the eligible votes of `plan`."""
    study, dataset = plan.study, plan.study.dataset
    marks = dataset.held if of == "held" else dataset.any_pass
    if marks.all():
        raise DataError(f"Every row has {_LATER[of][2:]}, so there is no first stage of={of!r}.")
    chosen = dataset.votes.chosen
    if study.design.balanced:  # That rule looks at the outcome, which is about to change.
        chosen = np.isin(np.arange(len(chosen)), study.votes)
    dataset = replace(
        dataset,
        names=replace(dataset.names, outcome=_LATER[of]),
        outcome=marks.astype(float),
        votes=replace(dataset.votes, chosen=chosen),
    )
    window = 1, max(study.design.window[1], 1)
    design = replace(study.design, estimand=of, window=window, balanced=False)
    record = record_of(replace(plan, study=Study(dataset, design, study.sides)))
    report = replace(record.report, notes=(*record.report.notes, *plan_notes(fit)))
    record = replace(record, report=report)
    return Fit("DynamicRD", None, _LATER[of], fit.time, design, dataset, record)


def subgroups(fit: Fit, labels: Labels) -> tuple[dict[Any, Fit], list[str]]:
    """Fit each value of `labels`, which has a code for every vote. Gives cautions too."""
    dataset = require_data(fit.dataset)
    chosen = dataset.votes.chosen
    codes = np.unique(labels.codes[chosen & (labels.codes >= 0)])
    if not 1 < len(codes) <= MAX_GROUPS:
        raise DataError(
            f"by needs a term with 2 to {MAX_GROUPS} values among the votes, but {labels.name!r} "
            f"has {len(codes):,}. To split a number, write a term such as I(income > 50)."
        )
    fits, cautions = {}, []
    if missing := int((chosen & (labels.codes < 0)).sum()):
        cautions.append(f"{labels.name!r} is missing for {count(missing, 'vote')}, in no group.")
    for code, value in zip(codes, labels.values[codes].tolist(), strict=True):
        name = _group_name(labels.name, value)
        try:
            own = _within(fit, chosen & (labels.codes == code))
        except DataError as error:
            raise DataError(f"The group {name} cannot be fitted. {error}") from None
        report = replace(own.record.report, facts=(*own.record.report.facts, (GROUP, name)))
        fits[value] = replace(own, record=replace(own.record, report=report))
        cautions += [f"{name}: {text}" for text in new_cautions(own, fit)]
    return fits, cautions


def dose(fit: Fit, plan: Plan, name: str, amounts: Floats) -> tuple[Fit, list[str]]:
    """Estimate the jump in `amounts`, taken as zero for failures, in the fit's own cells."""
    study, dataset = plan.study, plan.study.dataset
    values = np.full(len(dataset.outcome), np.nan)
    values[dataset.votes.rows] = np.where(study.sides.treated, amounts, 0)
    if not np.nan_to_num(values[study.rows]).any():
        raise DataError(
            f"The dose {name!r} is zero or missing for every eligible vote that passed."
        )
    is_regression = isinstance(fit.design, RegressionDesign)
    of = study.estimands[:1] if is_regression else study.estimands
    estimands = [Companion(each.horizon, each, partial(_at_vote, values)) for each in of]
    run = methods.estimate(
        replace(plan, pins=None if is_regression else pins_of(study, fit.record)),
        estimands,
        adjust=False,
    )
    if not len(run.estimated):
        raise DataError(f"Too few passes near the cutoff have a known {name!r}. Fill it in.")
    effects, used = run.effects, run.used.any(axis=0)
    horizons = run.estimated + study.design.window[0]
    if is_regression:
        horizons = fit.record.horizons
        effects = effects[np.zeros(len(horizons), dtype=int)]
    cautions = plan_cautions(fit, plan)
    if unknown := int(np.isnan(values[study.rows]).sum()):
        cautions.append(
            f"The dose {name!r} is missing for {count(unknown, 'eligible vote')} that passed. Its "
            "mean is taken over the others."
        )
    report = replace(
        fit.record.report, title="its mean among narrow passes", cautions=tuple(cautions)
    )
    record = Record(
        horizons,
        effects.values,
        run.covariance(effects.scores),
        int(used.sum()),
        {"nobs": np.zeros(len(horizons), dtype=int)},
        report,
        scores_of(plan, run, effects.scores),
    )
    return replace(fit, outcome=name, record=record), cautions


def samples(fit: Fit) -> tuple[dict[str, Bools], str]:
    """Mark all votes, the eligible ones and those inside the bandwidth, and say what those are."""
    dataset = own_dataset(fit)
    everyone = np.arange(len(dataset.votes.rows))
    found = {"all": everyone >= 0}
    if isinstance(fit.design, RegressionDesign):
        terms = vote_terms(on_record(dataset), fit.design.degree, True)
        found["eligible"] = np.isin(dataset.votes.rows, terms.rows)
        return found, " Eligible votes are those whose effect the regression estimates."
    study = _study(dataset, fit.design)
    found["eligible"] = np.isin(everyone, study.votes)
    tau = first_horizon(fit.record)
    inside = study.votes[inside_bandwidth(study, fit.record, tau, usable=True)]
    note = (
        " Eligible votes meet the design's rules. Near ones are inside the bandwidth at "
        f"{tau_name(tau)}."
    )
    return found | {"bandwidth": np.isin(everyone, inside)}, note


def new_cautions(refit: Fit, fit: Fit) -> list[str]:
    """Give the cautions of `refit` that `fit` has not raised already."""
    return [text for text in refit.record.report.cautions if text not in fit.record.report.cautions]


def _group_name(term: str, value: object) -> str:
    term = term[2:-1] if term.startswith(("I(", "C(")) and term.endswith(")") else term
    if isinstance(value, bool):
        return term if value else f"not {term}"
    return f"{term} = {value}"


def _within(fit: Fit, chosen: Bools) -> Fit:
    dataset = require_data(fit.dataset)
    dataset = replace(dataset, votes=replace(dataset.votes, chosen=chosen))
    if isinstance(fit.design, RegressionDesign):
        record = regressions.record_of(fit.kind, dataset, fit.design, fit.record.use_t)
    else:
        record = record_of(plan_of(replace(fit, dataset=dataset)))
    return replace(fit, dataset=dataset, record=record)


def _study(dataset: Dataset, design: Design) -> Study:
    return Study(dataset, design, read_sides(dataset, design.mismatch))


def _global_plan(dataset: Dataset, of: RegressionDesign, use_t: bool) -> Plan:
    """With one bandwidth, the corrected fit of order ``q - 1`` is the plain fit of order ``q``."""
    design = Design(
        window=(0, max(of.window[1], 0)),
        lookback=0,
        estimand="itt",
        cohorts=None,
        histories="untreated",
        balanced=False,
        time_effects=False,
        donut=0,
        absent="unknown",
        mismatch="drop",
    )
    width, q = float(np.nanmax(np.abs(dataset.votes.margin))), max(of.degree, 1)
    options = FitOptions(
        (width, width), None, q - 1, q, "uniform", "cluster", 3, "size", 0, 0, use_t=use_t
    )
    dataset = replace(dataset, votes=replace(dataset.votes, cohort=None))
    return Plan(_study(dataset, design), options, unit_clusters(dataset))


def _at_vote(values: Floats, timeline: Timeline) -> Floats:
    return values[timeline.rows]

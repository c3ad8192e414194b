"""The effect at the cutoff as a linear function of predetermined covariates."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from dynrd import inference
from dynrd.core.arrays import Floats
from dynrd.core.diagnostic import as_sentences
from dynrd.core.exceptions import DataError
from dynrd.core.records import (
    Fit,
    InfluenceFunctions,
    InfluenceIndex,
    Record,
)
from dynrd.core.skip_reasons import explain
from dynrd.core.traits import COMBINATION
from dynrd.data.formula.effect_terms import TermDesign, agree
from dynrd.diagnostics.postestimation.heterogeneity import (
    SIMPLER_TERMS,
    check_interacted_run,
    new_skip_reasons,
    rare_level,
)
from dynrd.diagnostics.postestimation.samples import check_missing_term
from dynrd.estimation.dynamic.methods.interacted import estimate_interacted
from dynrd.estimation.dynamic.methods.run import EstimationRun
from dynrd.estimation.local_polynomial.grouped_fit import Terms
from dynrd.fitting.dynamic import influence_of, inside_bandwidth, reported_event_time
from dynrd.inference import Estimates
from dynrd.postestimation.context import PostEstimationContext
from dynrd.postestimation.effects import matching
from dynrd.postestimation.effects.term_values import TermPoint, TermSample

_ASSUMPTIONS = (
    "The effect at the cutoff is taken to be linear in the terms. A slope says where the effect "
    "is larger, and is not the causal effect of changing the term."
)
_DIRECT = (
    "These are direct effects: those of passing this measure and no later one. They assume "
    "common trends among units with equal terms, and growth that is linear in the terms."
)
_STATIC = "These are static RD effects, which include those of any later measures."


@dataclass(frozen=True)
class LinearEffect:
    """The effect where every column of the terms is at its mean, and its slope on each column.

    `coefficients` has the intercept and then the slopes, each with a row for every event time.
    `fit` is the intercept as an event study, and labels the columns of the influence functions.
    """

    fit: Fit
    coefficients: list[Estimates]
    terms: TermSample

    def slope(self, name: str) -> Fit:
        """Return the slope on one column as an event study."""
        fit = _with_estimates(self.fit, self.coefficients[1 + self.terms.design.names.index(name)])
        title = f"{fit.record.text.title}: slope on {name}"
        outcome = f"{fit.outcome}, slope on {name}"
        return replace(fit, outcome=outcome, record=fit.record.with_text(title=title))

    def at(self, point: TermPoint) -> Fit:
        """Return the effect at one value of each column as an event study."""
        found, *slopes = self.coefficients
        for slope, distance in zip(slopes, point.columns - self.terms.means, strict=True):
            found += slope.times(distance)
        fit, report = _with_estimates(self.fit, found), self.fit.record.text
        facts = (*report.facts, ("Evaluated at", point.description))
        diagnostics = (*point.diagnostics, *report.diagnostics)
        record = fit.record.with_text(facts=facts, diagnostics=diagnostics)
        return replace(fit, record=record)

    def averages(self, weights: Floats) -> Estimates:
        """Average each coefficient over the event times, with influence summed by cluster."""
        found = inference.stack([each.combined(weights) for each in self.coefficients])
        return Estimates(found.values, _by_cluster(self.fit.record, found.influence))

    def curve(self, columns: Floats, weights: Floats) -> Estimates:
        """Return the average effect at several points. `columns` has a row for each column."""
        distances = columns.T - self.terms.means
        return self.averages(weights).combined(np.insert(distances, 0, 1, axis=1))


def linear_effect(context: PostEstimationContext, text: str) -> LinearEffect:
    """Interact the regressions of a fit with the terms in `text`."""
    design, plan = context.terms.design(text, "terms", context.used), context.plan
    study, columns = plan.study, design.columns()
    known = ~np.isnan(columns[0])
    if np.isinf(columns).any():
        raise DataError("A product of the terms is too large to compute. Rescale them.")
    n_missing = int((context.used & ~known).sum())
    consequence = "The slopes describe only the other votes."
    context.add(check_missing_term(list(design.factors), n_missing, consequence))
    products = context.terms.parse(text, "terms")
    for term in {term.name: term for each in products for term in each}.values():
        context.check_predetermined("term", term.code, design.factors[term.name].values, known)

    tau = reported_event_time(context.record)
    near = inside_bandwidth(study, context.record, tau) & known[study.votes]
    if not near.any():
        raise DataError("None of the votes inside the bandwidth has a value for every term.")
    weights = None if study.weights is None else study.weights[near]
    usable = inside_bandwidth(study, context.record, tau, usable=True)[near]
    observed = usable.nonzero()[0] if usable.any() else None
    terms = TermSample(design.of(study.votes[near]), weights, context.fit.outcome, observed)
    spread = columns[:, study.votes[near]].std(axis=1)
    spread[spread == 0] = 1
    standardized = (columns[:, study.votes] - terms.means[:, None]) / spread[:, None]
    run, slopes = estimate_interacted(
        replace(plan, fixed_bandwidths=context.fixed_bandwidths), Terms(design.names, standardized)
    )
    rare = rare_level(terms.design, study.treated[near], plan.options.q)
    if not len(run.estimated):
        _refuse_running_variable(terms.design, context.dataset.votes.margin[study.votes[near]])
        _refuse_constant_basis(terms.design)
        raise _no_estimates(context, run, rare)
    context.add(*check_interacted_run(run, rare))
    slopes = [slope.times(1 / own) for slope, own in zip(slopes, spread, strict=True)]
    return _labeled(context, run, [run.effects, *slopes], terms)


def _refuse_running_variable(design: TermDesign, margin: Floats) -> None:
    """Refuse a term that is the running variable, its absolute value or its square."""
    powers = np.vander(margin / np.abs(margin).max(), 3)
    basis = np.column_stack([powers, np.abs(powers[:, 1])])
    if len(margin) <= basis.shape[1]:
        return
    for name, factor in design.factors.items():
        values = factor.values[0] - factor.values[0].mean()
        fitted = basis @ np.linalg.lstsq(basis, values, rcond=None)[0]
        if factor.levels is None and values.any() and agree(fitted, values):
            raise DataError(
                f"{name} is the running variable, or a function of it. An RD identifies the effect "
                "only at the cutoff, so it cannot show how the effect varies with the running "
                "variable. Leave this term out."
            )


def _refuse_constant_basis(design: TermDesign) -> None:
    """Refuse a spline whose columns add up to 1, so that they repeat the effect's own constant."""
    for name, factor in design.factors.items():
        if factor.is_basis and agree(factor.values.sum(axis=0), 1.0):
            remedy = "Leave out one of them."
            if name.startswith(("cr(", "cc(", "te(")):
                remedy = f'Write {name[:-1]}, constraints="center").'
            elif "include_intercept" in name:
                remedy = "Leave out include_intercept=."
            raise DataError(
                f"The columns of {name} add up to 1, so their slopes cannot be told apart from the "
                f"effect's own constant. {remedy}"
            )


def _no_estimates(
    context: PostEstimationContext, run: EstimationRun, rare: str | None
) -> DataError:
    reasons = new_skip_reasons(
        run, reported_event_time(context.record) - run.study.design.window[0]
    )
    because = explain(reasons) if reasons else "because no usable vote has every term"
    problem = f"The slopes cannot be estimated, {rare or because}. {SIMPLER_TERMS}"
    return DataError(" ".join([problem, *as_sentences(context.diagnostics)]))


def _labeled(
    context: PostEstimationContext,
    run: EstimationRun,
    coefficients: Sequence[Estimates],
    terms: TermSample,
) -> LinearEffect:
    """Label the influence functions by unit and period, so that other fits can be matched."""
    stacked = inference.stack(coefficients)
    influence = influence_of(context.plan, run, stacked.influence)
    record = replace(context.record, params=stacked.values, influence=influence)
    stacked, observations, _ = matching.indexed_estimates(replace(context.fit, record=record))
    blocks = np.arange(len(stacked.values)).reshape(len(coefficients), -1)
    coefficients = [stacked[rows] for rows in blocks]
    fit = replace(
        context.fit,
        kind=COMBINATION.kind,
        formula=None,
        record=_record(context, run, coefficients[0], observations),
    )
    return LinearEffect(fit, coefficients, terms)


def _record(
    context: PostEstimationContext,
    run: EstimationRun,
    intercept: Estimates,
    observations: InfluenceIndex,
) -> Record:
    design, report, n_used = run.study.design, context.record.text, len(observations.unit)
    inside = np.transpose([cell.details.n for cell in run.cells])
    counts = {
        "nobs": [cell.nobs for cell in run.cells],
        "n_untreated": inside[0],
        "n_treated": inside[1],
    }
    facts = dict(report.facts) | {"Votes used": f"{n_used:,} of {len(context.used):,}"}
    notes = (_ASSUMPTIONS, _DIRECT if design.traits.is_direct else _STATIC)
    return Record(
        horizons=np.array(design.horizons)[run.estimated],
        params=intercept.values,
        cov=run.cov,
        nobs=n_used,
        extras={name: run.total(values).astype(int) for name, values in counts.items()},
        text=replace(
            report,
            facts=tuple(facts.items()),
            notes=notes,
            diagnostics=context.with_inherited(restates=True),
        ),
        influence=InfluenceFunctions(
            np.arange(n_used), intercept.influence, clusters=matching.cluster_codes(observations)
        ),
        use_t=context.record.use_t,
        observations=observations,
    )


def _with_estimates(fit: Fit, found: Estimates) -> Fit:
    record = replace(
        fit.record,
        params=found.values,
        cov=inference.covariance(_by_cluster(fit.record, found.influence)),
        influence=replace(cast(InfluenceFunctions, fit.record.influence), values=found.influence),
    )
    return replace(fit, record=record)


def _by_cluster(record: Record, influence: Floats) -> Floats:
    return inference.sum_by_cluster(influence, cast(InfluenceFunctions, record.influence).clusters)

"""The jump in treatment intensity, such as a bond's amount, by which an effect can be divided."""

from dataclasses import replace

import numpy as np

from dynrd.core.arrays import Floats
from dynrd.core.diagnostic import Diagnostic, as_sentences
from dynrd.core.exceptions import DataError
from dynrd.core.records import Fit, Record
from dynrd.diagnostics.postestimation.samples import check_intensity_weights, check_missing_term
from dynrd.estimation.dynamic.estimands import AuxiliaryMean, TakeUp
from dynrd.estimation.dynamic.exclusions import reason_for_no_estimate
from dynrd.fitting.dynamic import influence_of
from dynrd.postestimation.context import PostEstimationContext, RegressionContext
from dynrd.postestimation.effects.combinations import difference


def reduced_form(context: PostEstimationContext) -> Fit:
    """Return the fit's jumps in the outcome, undoing a fuzzy design's division by take-up.

    The jump in treatment intensity then takes the place of take-up as the denominator.
    """
    if context.record.denominator is None:
        return context.fit
    run = context.rerun()
    jumps = run.effects * run.divisor
    record = replace(
        context.record,
        params=jumps.values,
        influence=influence_of(context.plan, run, jumps.influence),
    )
    return replace(context.fit, record=record)


def intensity_jump(context: PostEstimationContext, term: str) -> Fit:
    """Estimate the jump at the cutoff in the intensity `term`, which is zero if untreated.

    A dynamic RD estimates it for each event time, with that event time's votes and bandwidths. A
    regression has no bandwidths, so one estimate serves all its event times.
    """
    name, amounts = context.terms.numbers(term, "denominator")
    plan = replace(context.plan, fixed_bandwidths=context.fixed_bandwidths)
    study, values = plan.study, np.full(len(context.dataset.outcome), np.nan)
    rows = study.dataset.votes.rows
    values[rows] = np.where(context.dataset.treated[rows], amounts, 0)
    if not np.nan_to_num(values[study.rows]).any():
        problem = f"The treatment intensity {name!r} is zero or missing for every eligible pass."
        raise DataError(" ".join([problem, *as_sentences(context.diagnostics)]))
    effect_estimands = study.estimands if plan.fixed_bandwidths else study.estimands[:1]
    # In a fuzzy design, or with controls for passes of other kinds, the intensity needs the same
    # adjustment as the outcome.
    adjust = study.is_ratio or bool(study.ballot_controls)
    kind = TakeUp if adjust else AuxiliaryMean
    estimands = [kind(e.horizon, e, lambda t: values[t.rows]) for e in effect_estimands]
    run = context.run(estimands, None, plan, adjust=adjust)
    n_missing = int(np.isnan(values[study.rows]).sum())
    if not len(run.estimated) and not n_missing:
        reason = reason_for_no_estimate(run, 0)
        problem = f"The jump in {name!r} cannot be estimated: {reason}. Check cutoff=."
        raise DataError(" ".join([problem, *as_sentences(context.diagnostics)]))
    if not len(run.estimated):
        problem = f"Too few passes near the cutoff have a known {name!r}. Fill it in."
        raise DataError(" ".join([problem, *as_sentences(context.diagnostics)]))
    effects, horizons = run.effects, run.estimated + study.design.window[0]
    if not plan.fixed_bandwidths:
        horizons = context.record.horizons
        effects = effects[np.zeros(len(horizons), dtype=int)]
    context.add(check_missing_term([name], n_missing, "Its mean is taken over the other passes."))
    record = Record(
        horizons,
        effects.values,
        run.covariance(effects.influence),
        int(run.used.any(axis=0).sum()),
        {"nobs": np.zeros(len(horizons), dtype=int)},
        replace(context.record.text, title="its mean among narrow passes"),
        influence_of(plan, run, effects.influence),
    )
    found = replace(context.fit, outcome=name, record=record)
    if isinstance(context, RegressionContext):
        context.add(_check_weights(context, found, values, context.fit.design.window))
    return replace(found, record=record.with_text(diagnostics=context.diagnostics))


def _check_weights(
    context: RegressionContext, intensity: Fit, values: Floats, window: tuple[int, int]
) -> Diagnostic | None:
    """Check that a regression weights the passes' intensities as the estimated `intensity` does.

    The regression is refitted to an artificial outcome that rises after each pass by that pass's
    intensity in `values`, and should then recover `intensity`. Only the deviations from `intensity`
    enter the refit, so that the regression's other biases do not count.
    """
    dataset, size = context.dataset, float(intensity.record.params[0])
    passes = np.flatnonzero(dataset.treated & (np.abs(values - size) > 1e-9 * abs(size)))
    later = dataset.panel.shift(passes, np.arange(max(window[0], 0), window[1] + 1))
    excess = np.broadcast_to(values[passes] - size, later.shape)
    path = np.bincount(later[later >= 0], excess[later >= 0], len(values))
    if not path[~np.isnan(dataset.outcome)].any():
        return None
    refitted = context.refit(
        replace(dataset, outcome=np.where(np.isnan(dataset.outcome), np.nan, path))
    )
    refitted = replace(refitted, params=refitted.params + size)
    discrepancy = difference(replace(intensity, record=refitted), intensity).record
    return check_intensity_weights(intensity.outcome, size, discrepancy)

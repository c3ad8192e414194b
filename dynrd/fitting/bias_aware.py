"""Check the arguments of ``fit_bias_aware``, run it, and build the record that results keep."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from dynrd.core import validate
from dynrd.core.exceptions import DataError
from dynrd.core.options import Design, FitOptions, read_fit_options
from dynrd.core.records import InfluenceFunctions, Record, SummaryText
from dynrd.core.wording import quote
from dynrd.diagnostics.fits.precision import check_bandwidths
from dynrd.estimation.dynamic.methods.bias_aware import BiasBound, Smoothness, estimate
from dynrd.estimation.dynamic.methods.run import EstimationPlan, EstimationRun
from dynrd.estimation.dynamic.study import Study
from dynrd.fitting import dynamic_notes
from dynrd.fitting.dynamic import explain_no_estimates

FIXED = {"method": "joint", "p": 1, "q": None, "bias_bandwidth": None, "min_clean_share": None}
"""The options of ``fit`` that a bias-aware fit sets itself."""
_BOUND_COLUMNS = ("max_bias", "h", "smoothness_level", "smoothness_growth")


def read_options(given: Mapping[str, Any], width: Any, design: Design) -> FitOptions:
    """Return the options of a joint local linear fit with no bias correction.

    `width` is the user's bandwidth, or None to have it chosen.
    """
    if not (width is None or (validate.is_number(width) and width > 0)):
        raise DataError(
            "fit_bias_aware takes one positive number as the bandwidth of both sides, not "
            f"{quote(width)}. Leave it out to have it chosen."
        )
    # The usual reader knows neither this bandwidth rule nor q = p, so it is given placeholder
    # values, which are then replaced.
    options = read_fit_options({**given, **FIXED, "bandwidth": width or 1}, design)
    if width is None:
        options = replace(options, bandwidth="worst-case MSE")
    return replace(options, q=1)


def read_smoothness(smoothness: Any) -> Smoothness | None:
    """Return the bounds for the level and for growth, or None for the rule of thumb."""
    if smoothness is None:
        return None
    level, growth = smoothness if validate.is_pair(smoothness) else (smoothness, smoothness)
    if not all(validate.is_number(each) and each >= 0 for each in (level, growth)):
        raise DataError(
            "smoothness must be a number of at least 0, or a (level, growth) pair of them, not "
            f"{quote(smoothness)}. Leave it out for the rule of thumb."
        )
    return float(level), float(growth)


def record_of(plan: EstimationPlan, smoothness: Smoothness | None) -> Record:
    """Estimate every event time with its worst-case bias, and return the record of the fit.

    The influence functions are stored summed by cluster, with no link to the data's votes.
    """
    _refuse_unused_smoothness(plan.study, smoothness)
    run, bounds = estimate(plan, smoothness)
    if not bounds:
        raise explain_no_estimates(run)
    extras = {name: np.array([getattr(bound, name) for bound in bounds]) for name in _BOUND_COLUMNS}
    counts = np.transpose([(cell.nobs, *cell.details.n) for cell in run.cells])
    for name, row in zip(("nobs", "n_untreated", "n_treated"), counts, strict=True):
        extras[name] = run.total(row).astype(int)
    influence = run.sum_by_cluster(run.effects.influence)
    influence = influence[:, influence.any(axis=0)]
    return Record(
        horizons=np.array(plan.study.design.horizons)[run.estimated],
        params=run.effects.values,
        cov=run.cov,
        nobs=int(run.used.any(axis=0).sum()),
        extras=extras,
        text=_summary_text(run, bounds, smoothness),
        influence=InfluenceFunctions(np.arange(influence.shape[1]), influence),
        use_t=plan.options.use_t,
    )


def _refuse_unused_smoothness(study: Study, smoothness: Smoothness | None) -> None:
    """Raise `DataError` if growth has its own smoothness bound but no estimate involves growth."""
    if len(set(smoothness or ())) > 1 and not any(
        each.has_comparison_group for each in study.estimands
    ):
        raise DataError(
            "smoothness= has a number for growth, but these are static RDs of the outcome at "
            "each event time. Give one number, for the level."
        )


def _summary_text(
    run: EstimationRun, bounds: Sequence[BiasBound], smoothness: Smoothness | None
) -> SummaryText:
    """Return the usual summary text of a dynamic RD, adapted to bias-aware intervals."""
    usual = dynamic_notes.summary_text(run, run.plan.clusters, None)
    facts = {label: text for label, text in usual.facts if label != "b"}
    facts["Local fit"] = f"p=1, {run.options.kernel}"
    facts["Smoothness"] = "rule of thumb" if smoothness is None else "given"
    # These intervals hold for a discrete running variable too.
    diagnostics = [each for each in usual.diagnostics if each.code != "mass-points"]
    return replace(
        usual,
        title=f"{usual.title}, with bias-aware intervals",
        facts=tuple(facts.items()),
        notes=(*_assumption_notes(run, smoothness), *usual.notes),
        diagnostics=(*diagnostics, *check_bandwidths(run, bounds)),
    )


def _assumption_notes(run: EstimationRun, smoothness: Smoothness | None) -> list[str]:
    """Return the notes that say what the bias-aware intervals assume."""
    study = run.study
    parts = {"the covariates": len(study.covariates), "the time effects": study.design.time_effects}
    removed = " and ".join(name for name, used in parts.items() if used)
    notes = [
        "The estimates are not bias-corrected. Each interval allows for the worst-case bias.",
        "The smoothness is an assumption, which the data cannot confirm. The intervals are valid "
        "if it bounds the second derivative of the mean outcome with respect to "
        f"{study.dataset.names.running!r} on each side of the cutoff.",
    ]
    if smoothness is None:
        notes.append(
            "The rule of thumb takes the smoothness from a global quartic fit, which misses any "
            "sharper curvature near the cutoff. A bound from knowledge of the setting is safer."
        )
    if removed:
        notes.append(f"The smoothness applies to the outcome minus the fitted part of {removed}.")
    if len(study.cohorts.labels) > 1:
        notes.append("The cohorts' mean outcomes are assumed to differ only by their intercepts.")
    return notes

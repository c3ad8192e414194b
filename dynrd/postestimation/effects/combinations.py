"""Differences and ratios of two fits, returned as event studies of their own.

`matching` aligns the two fits' influence functions, so that the standard errors allow for the
covariance between the fits.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from dynrd import inference
from dynrd.core import traits
from dynrd.core.arrays import Ints
from dynrd.core.diagnostic import Diagnostic, collect, merge_by_code, without_notes
from dynrd.core.exceptions import DataError
from dynrd.core.records import (
    Fit,
    FitDescription,
    InfluenceFunctions,
    InfluenceIndex,
    Record,
    SummaryText,
)
from dynrd.core.wording import event_times
from dynrd.data import contrasts
from dynrd.diagnostics.fits.denominators import check_ratio, has_weak_ratio
from dynrd.inference import Estimates
from dynrd.postestimation.effects import matching


def difference(one: Fit, other: Fit) -> Fit:
    """Subtract the effects of `other` from those of `one`, at the event times that both have."""
    horizons = _shared_event_times(one, other)
    (first, second), observations = _matched(one, other)
    first, second = _at_event_times(first, one, horizons), _at_event_times(second, other, horizons)
    found = (first - second).zero_if_rounding_error(first.se + second.se)
    same = found.se + np.abs(found.values) == 0
    notes = ["This is the first fit minus the second. Standard errors allow for shared votes."]
    if same.any():
        notes.append(f"At {event_times(horizons[same])} the two fits are the same.")
    same_outcome = one.outcome == other.outcome
    words = _CombinationText(
        "Difference between two fits",
        f"{one.outcome}, difference" if same_outcome else f"{one.outcome} - {other.outcome}",
        ("First", "Second"),
        notes,
    )
    return _combined((one, other), horizons, found, observations, words)


def ratio(
    one: Fit, other: Fit, over: Any = None, is_intensity: bool = False
) -> tuple[Fit, Diagnostic | None]:
    """Divide the effects of `one` by those of `other`, with delta-method standard errors.

    The denominator is the effect at the same event time or, if `over` lists event times, the mean
    effect over those. Without `over`, the placebos are left out, unless `is_intensity` says that
    `other` is a jump in treatment intensity. For ``r = a / b`` the influence function is ``(IF[a] -
    r * IF[b]) / b``.

    Return the ratio, and any diagnostic of a weak denominator, which the caller must raise.
    """
    (numerator, divisor), observations = _matched(one, other)
    if over is None:
        horizons = _shared_event_times(one, other)
        horizons = horizons if is_intensity else horizons[horizons >= 0]
        if not len(horizons):
            raise DataError(
                "The fits share only placebos, whose ratio has no meaning. Pass horizons=."
            )
        divisor, how = _at_event_times(divisor, other, horizons), "at the same event time"
    else:
        horizons, weights = one.record.horizons, contrasts.mean_weights(other.record.horizons, over)
        divisor = divisor.combined(weights)
        how = f"averaged over {event_times(other.record.horizons[weights > 0])}"
    if not divisor.values.all():
        raise DataError(
            f"The effect on {other.outcome} is exactly zero, so nothing can be divided by it."
        )
    divisor, clusters = divisor.times(np.ones(len(horizons))), matching.cluster_codes(observations)
    found = _at_event_times(numerator, one, horizons) / divisor
    influence = (inference.sum_by_cluster(each.influence, clusters) for each in (found, divisor))
    denominator = inference.denominator(divisor.values, *influence)
    # Anderson-Rubin sets assume that both inputs are normal, which fails if one is a weak ratio.
    is_normal = not has_weak_ratio([*one.diagnostics, *other.diagnostics])
    weak = check_ratio(denominator, horizons, other.outcome, has_confidence_sets=is_normal)
    note = (
        f"Estimates are the effect on {one.outcome} divided by that on {other.outcome}, {how}. "
        "Standard errors use the delta method."
    )
    words = _CombinationText(
        "Effect per unit of treatment intensity",
        f"{one.outcome} per {other.outcome}",
        ("Numerator", "Denominator"),
        [note],
        weak,
    )
    fit = _combined((one, other), horizons, found, observations, words)
    record = replace(fit.record, denominator=denominator if is_normal else None)
    return replace(fit, record=record), weak


class _CombinationText(NamedTuple):
    """The text of a combination's summary. `roles` holds the labels of its two fits."""

    title: str
    outcome: str
    roles: tuple[str, str]
    notes: Sequence[str]
    diagnostic: Diagnostic | None = None


def _matched(one: Fit, other: Fit) -> tuple[list[Estimates], InfluenceIndex]:
    """Return both fits' estimates with aligned influence functions, and their common index."""
    return matching.match([matching.indexed_estimates(one), matching.indexed_estimates(other)])


def _shared_event_times(one: Fit, other: Fit) -> Ints:
    if not len(horizons := np.intersect1d(one.record.horizons, other.record.horizons)):
        raise DataError("The two fits have no event time in common. Give them the same window=.")
    return horizons


def _at_event_times(estimates: Estimates, fit: Fit, horizons: Ints) -> Estimates:
    """Select from a fit's `estimates` those at the event times `horizons`."""
    return estimates[fit.record.horizons.searchsorted(horizons)]


def _fit_label(fit: Fit) -> str:
    report = fit.record.text
    return f"{fit.outcome}{f', {report.group}' if report.group else ''} ({report.title})"


def _combined(
    fits: tuple[Fit, Fit],
    horizons: Ints,
    estimates: Estimates,
    observations: InfluenceIndex,
    words: _CombinationText,
) -> Fit:
    """Return a fit that holds the combined `estimates`, with the diagnostics of both `fits`."""
    clusters = matching.cluster_codes(observations)
    parts = dict(zip(words.roles, fits, strict=True))
    description = FitDescription(fits[0].time, fits[0].record.text.description.period)
    errors = "robust"
    if clusters is not None:
        description = replace(description, clusters=observations.cluster_name or "unit")
        errors = f"cluster by {description.clusters}"
    facts = [(role, _fit_label(fit)) for role, fit in parts.items()]
    shared = [each for each in without_notes(fits[0].diagnostics) if each in fits[1].diagnostics]
    separate = {
        f"the {role.lower()} fit": [each for each in fit.diagnostics if each not in shared]
        for role, fit in parts.items()
    }
    text = SummaryText(
        title=words.title,
        cov_type="cluster" if clusters is not None else fits[0].record.text.cov_type,
        description=description,
        facts=(("Std. errors", errors), *facts),
        notes=(*words.notes, "The count of votes at each event time is that of the larger fit."),
        diagnostics=collect(words.diagnostic, *shared, *merge_by_code(separate)),
    )
    counts = [
        pd.Series(fit.record.extras["nobs"], fit.record.horizons).reindex(horizons) for fit in fits
    ]
    votes = np.fmax(*counts).to_numpy(int)
    # A regression's observations are whole units, with no period, so they do not count votes.
    record = Record(
        horizons=horizons,
        params=estimates.values,
        cov=inference.covariance(inference.sum_by_cluster(estimates.influence, clusters)),
        nobs=int(votes.max()) if "" in observations.period.tolist() else len(observations.unit),
        extras={"nobs": votes},
        text=text,
        influence=InfluenceFunctions(
            np.arange(len(observations.unit)), estimates.influence, clusters=clusters
        ),
        use_t=any(fit.record.use_t for fit in fits),
        observations=observations,
    )
    return replace(
        fits[0], kind=traits.COMBINATION.kind, formula=None, outcome=words.outcome, record=record
    )

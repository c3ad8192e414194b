"""Event studies that are functions of other fits: differences and ratios."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from dynrd import inference
from dynrd.core.arrays import Ints
from dynrd.core.diagnostic import Diagnostic, collect, merge_by_code, without_notes
from dynrd.core.exceptions import DataError
from dynrd.core.records import Fit, InfluenceFunctions, InfluenceIndex, Record, SummaryText
from dynrd.core.wording import tau_names
from dynrd.data import contrasts
from dynrd.diagnostics.fits.denominators import check_ratio, has_weak_ratio
from dynrd.inference import Estimates
from dynrd.postestimation.effects import matching

KIND = "Combination"


def difference(one: Fit, other: Fit) -> Fit:
    """Subtract `other` from `one`, at the horizons that both have."""
    horizons = _shared(one, other)
    (first, second), observations = _matched(one, other)
    first, second = _at(first, one, horizons), _at(second, other, horizons)
    found = (first - second).unless_rounding(first.se + second.se)
    same = found.se + np.abs(found.values) == 0
    same_outcome = one.outcome == other.outcome
    words = _Words(
        "Difference between two fits",
        f"{one.outcome}, difference" if same_outcome else f"{one.outcome} - {other.outcome}",
        ("First", "Second"),
        [
            "Estimates are the first fit less the second. Their errors allow for shared votes.",
            f"At {tau_names(horizons[same].tolist())} the two fits are the same."
            if same.any()
            else "",
        ],
    )
    return _combined((one, other), horizons, found, observations, words)


def ratio(
    one: Fit, other: Fit, over: Any = None, is_intensity: bool = False
) -> tuple[Fit, Diagnostic | None]:
    """Divide `one` by `other`: at each horizon, or by its mean `over` some.

    It also returns the diagnostic of a weak denominator, which the caller must raise.
    """
    (top, bottom), observations = _matched(one, other)
    if over is None:
        horizons = _shared(one, other)
        horizons = horizons if is_intensity else horizons[horizons >= 0]
        if not len(horizons):
            raise DataError(
                "The fits share only placebos, whose ratio has no meaning. Pass horizons=."
            )
        bottom, how = _at(bottom, other, horizons), "at the same horizon"
    else:
        horizons, weights = one.record.horizons, contrasts.mean_weights(other.record.horizons, over)
        bottom = bottom.combined(weights)
        how = f"averaged over {tau_names(other.record.horizons[weights > 0].tolist())}"
    if not bottom.values.all():
        raise DataError(
            f"The effect on {other.outcome} is exactly zero, so nothing can be divided by it."
        )
    bottom, clusters = bottom.times(np.ones(len(horizons))), matching.cluster_codes(observations)
    found = _at(top, one, horizons) / bottom
    influence = (inference.sum_by_cluster(each.influence, clusters) for each in (found, bottom))
    denominator = inference.denominator(bottom.values, *influence)
    # Anderson-Rubin sets take both parts to be normal, which a weak ratio is not.
    is_sound = not has_weak_ratio([*one.diagnostics, *other.diagnostics])
    weak = check_ratio(denominator, horizons, other.outcome, has_confidence_sets=is_sound)
    note = (
        f"Estimates are the effect on {one.outcome} over that on {other.outcome}, {how}, with "
        "delta-method errors."
    )
    words = _Words(
        "Effect for each unit of a dose",
        f"{one.outcome} per {other.outcome}",
        ("Numerator", "Denominator"),
        [note],
        weak,
    )
    fit = _combined((one, other), horizons, found, observations, words)
    return replace(
        fit, record=replace(fit.record, denominator=denominator if is_sound else None)
    ), weak


class _Words(NamedTuple):
    """What a combination's summary says. `roles` name its two fits."""

    title: str
    outcome: str
    roles: tuple[str, str]
    notes: Sequence[str]
    diagnostic: Diagnostic | None = None


def _matched(one: Fit, other: Fit) -> tuple[list[Estimates], InfluenceIndex]:
    return matching.match([matching.of_fit(one), matching.of_fit(other)])


def _shared(one: Fit, other: Fit) -> Ints:
    if not len(horizons := np.intersect1d(one.record.horizons, other.record.horizons)):
        raise DataError("The two fits have no horizon in common. Give them the same window=.")
    return horizons


def _at(estimates: Estimates, fit: Fit, horizons: Ints) -> Estimates:
    return estimates[fit.record.horizons.searchsorted(horizons)]


def _described(fit: Fit) -> str:
    report = fit.record.text
    return f"{fit.outcome}{f', {report.group}' if report.group else ''} ({report.title})"


def _combined(
    fits: tuple[Fit, Fit],
    horizons: Ints,
    found: Estimates,
    observations: InfluenceIndex,
    words: _Words,
) -> Fit:
    clusters, parts = (
        matching.cluster_codes(observations),
        dict(zip(words.roles, fits, strict=True)),
    )
    errors = "robust" if clusters is None else f"cluster by {observations.cluster_name or 'unit'}"
    facts = [(role, _described(fit)) for role, fit in parts.items()]
    shared = [each for each in without_notes(fits[0].diagnostics) if each in fits[1].diagnostics]
    separate = {
        f"the {role.lower()} fit": [each for each in fit.diagnostics if each not in shared]
        for role, fit in parts.items()
    }
    report = SummaryText(
        title=words.title,
        cov_type="cluster" if clusters is not None else fits[0].record.text.cov_type,
        facts=(("Time", fits[0].time), ("Std. errors", errors), *facts),
        notes=(
            *filter(None, words.notes),
            "Each horizon's count of votes is that of the larger fit.",
        ),
        diagnostics=collect(words.diagnostic, *shared, *merge_by_code(separate)),
    )
    counts = [
        pd.Series(fit.record.extras["nobs"], fit.record.horizons).reindex(horizons) for fit in fits
    ]
    votes = np.fmax(*counts).to_numpy(int)
    record = Record(
        horizons=horizons,
        params=found.values,
        cov=inference.covariance(inference.sum_by_cluster(found.influence, clusters)),
        nobs=int(votes.max()) if "" in observations.period.tolist() else len(observations.unit),
        extras={"nobs": votes},
        text=report,
        influence=InfluenceFunctions(
            np.arange(len(observations.unit)), found.influence, clusters=clusters
        ),
        use_t=any(fit.record.use_t for fit in fits),
        observations=observations,
    )
    return replace(fits[0], kind=KIND, formula=None, outcome=words.outcome, record=record)

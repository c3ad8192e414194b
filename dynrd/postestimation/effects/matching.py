"""Align the influence functions of several fits by unit and period.

An estimate's influence function is each observation's contribution to its error. Once the fits
share an index of observations, their joint covariance is the cross product of the influence
functions, summed by cluster.
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations
from typing import NamedTuple, cast

import numpy as np
import pandas as pd

from dynrd import inference
from dynrd.core.arrays import Array, Ints
from dynrd.core.diagnostic import Diagnostic
from dynrd.core.exceptions import DataError
from dynrd.core.panel import Dataset, Panel, require_data
from dynrd.core.records import Fit, InfluenceFunctions, InfluenceIndex
from dynrd.core.wording import quote
from dynrd.diagnostics.postestimation.samples import SharedVotes, check_shared_votes
from dynrd.inference import Estimates
from dynrd.postestimation.context import PostEstimationContext
from dynrd.postestimation.effects import matching


class IndexedEstimates(NamedTuple):
    """Estimates, the `observations` that index their influence functions, and their `dataset`.

    The influence functions include any small-sample factor, so their sums by cluster give the
    covariance directly.
    """

    estimates: Estimates
    observations: InfluenceIndex
    dataset: Dataset


def indexed_estimates(fit: Fit) -> IndexedEstimates:
    """Return a fit's estimates, with the unit, period and cluster of each observation."""
    dataset, record = require_data(fit.dataset), fit.record
    influence, panel = cast(InfluenceFunctions, record.influence), dataset.panel
    n_clusters = influence.n_clusters
    scale = np.sqrt(n_clusters / (n_clusters - 1)) if n_clusters else 1
    estimates = Estimates(record.params, scale * influence.values)
    if record.observations is not None:
        return IndexedEstimates(estimates, record.observations, dataset)
    if influence.cohorts is None:  # A regression has one influence function for each unit.
        units = _unit_labels(panel, influence.observations)
        index = InfluenceIndex(units, np.full(len(units), "", object), units, None)
        if influence.clusters is not None:
            codes = influence.clusters[influence.observations]
            labels = cast(Array, influence.cluster_labels)[codes]
            index = replace(index, cluster=labels, cluster_name=influence.cluster_name)
        return IndexedEstimates(estimates, index, dataset)
    units, periods = _row_labels(panel, dataset.votes.rows[influence.observations])
    observations = InfluenceIndex(units, periods, None, None)
    if influence.clusters is not None:
        codes = influence.clusters[influence.observations]
        if influence.cluster_labels is not None:
            observations = replace(
                observations,
                cluster=influence.cluster_labels[codes],
                cluster_name=influence.cluster_name,
            )
        elif np.array_equal(influence.clusters, panel.unit[dataset.votes.rows]):
            observations = replace(observations, cluster=units)
        else:
            raise DataError(
                "This fit was saved by version 0.1, which kept no labels for its clusters. Fit it "
                "again to combine it with another."
            )
    return IndexedEstimates(estimates, observations, dataset)


def match(parts: Sequence[IndexedEstimates]) -> tuple[list[Estimates], InfluenceIndex]:
    """Align the influence functions of `parts`, and return them with their common index.

    An observation that a fit did not use has zero influence on it. Raise a `DataError` if the fits
    are not from one panel, or are clustered differently.
    """
    for one, other in combinations(parts, 2):
        _require_one_panel(one.dataset, other.dataset)
    units, periods = (
        _join_labels([getattr(p.observations, key) for p in parts]) for key in ("unit", "period")
    )
    column = _unit_period_codes(units, periods)
    first = np.unique(column, return_index=True)[1]
    cluster, name = _clusters([part.observations for part in parts], units, column, first)
    ends = np.cumsum([len(part.observations.unit) for part in parts])
    matched = []
    for part, columns in zip(parts, np.split(column, ends[:-1]), strict=True):
        influence = np.zeros((len(part.estimates.values), len(first)))
        influence[:, columns] = part.estimates.influence
        matched.append(Estimates(part.estimates.values, influence))
    return matched, InfluenceIndex(units[first], periods[first], cluster, name)


def cluster_codes(observations: InfluenceIndex) -> Ints | None:
    """Return an integer code for each observation's cluster, or None without clusters."""
    return None if observations.cluster is None else pd.factorize(observations.cluster)[0]


def stack_by_cluster(parts: Sequence[IndexedEstimates]) -> Estimates:
    """Stack the estimates of `parts`, with their influence functions summed by cluster.

    The columns of the result are independent of each other, though the estimates need not be.
    """
    matched, observations = match(parts)
    stacked = inference.stack(matched)
    influence = inference.sum_by_cluster(stacked.influence, cluster_codes(observations))
    return replace(stacked, influence=influence)


def _clusters(
    observations: Sequence[InfluenceIndex], units: Array, column: Ints, first: Ints
) -> tuple[Array | None, str | None]:
    """Return the cluster of each aligned observation, and the name of the clusters.

    `column` maps the fits' concatenated `observations` to the aligned ones, and `first` locates the
    first occurrence of each aligned one. If one fit is clustered by unit and another is not
    clustered, both are clustered by unit.
    """
    names = [each.cluster_name for each in observations]
    if not any(names):
        return None if all(each.cluster is None for each in observations) else units[first], None
    if all(names):
        labels = _join_labels([cast(Array, each.cluster) for each in observations])
        is_shared = len(first) < len(column)
        if (labels == labels[first][column]).all() and (is_shared or len(set(names)) == 1):
            return labels[first], names[0]
    ways = (e.cluster_name or ("nothing" if e.cluster is None else "unit") for e in observations)
    raise DataError(
        "The fits cannot be matched: their clusters differ "
        f"(by {' and by '.join(dict.fromkeys(ways))}). "
        "Fit them with the same cov_type= and cov_kwds=."
    )


def shared_votes(one: Dataset, other: Dataset) -> tuple[Ints, Ints]:
    """Return the positions in each dataset of the votes whose unit and period both have."""
    keys = [_row_labels(each.panel, each.votes.rows) for each in (one, other)]
    codes = _unit_period_codes(*(_join_labels(labels) for labels in zip(*keys, strict=True)))
    n = len(one.votes.rows)
    return np.intersect1d(codes[:n], codes[n:], return_indices=True)[1:]


def are_kinds(one: Dataset, other: Dataset) -> bool:
    """Return whether two datasets may study different kinds of vote from the same ballots.

    One of them must record passes of other kinds, and in at least 95% of their shared rows they
    must agree on whether anything passed.
    """
    if one.passed_other is None and other.passed_other is None:
        return False
    here, there = shared_votes(one, other)
    agree = one.any_pass[one.votes.rows[here]] == other.any_pass[other.votes.rows[there]]
    return bool(agree.sum() >= 0.95 * len(agree))


def _require_one_panel(one: Dataset, other: Dataset) -> None:
    """Raise a `DataError` if two datasets do not appear to describe the same panel.

    Datasets with no votes in common are accepted as separate subgroups, unless their keys seem to
    be merely spelled differently, which would hide the covariance between the fits.
    """
    if one.panel is other.panel:
        return
    problem, (here, there) = "", shared_votes(one, other)
    periods = [each.panel.period.values.dtype.kind for each in (one, other)]
    margins = pd.DataFrame({0: one.votes.margin[here], 1: other.votes.margin[there]}).dropna()
    names = [f"{each.panel.unit_name} and {each.panel.period.name}" for each in (one, other)]
    if one.panel.step.split()[0] != other.panel.step.split()[0]:
        problem = f"their periods are steps of {one.panel.step} and of {other.panel.step}"
    elif not len(here) and (names[0] != names[1] or periods[0] != periods[1]):
        problem = f"they share no vote, and their keys differ ({names[0]}; {names[1]})"
    elif respelled := _respelled_unit(one.panel, other.panel):
        problem = f"they spell their keys differently ({names[0]}), as in {respelled}"
    elif not len(here) and _have_same_votes(one, other):
        problem = f"they hold the same votes, but spell their keys differently ({names[0]})"
    elif (
        len(margins) > 2
        and not are_kinds(one, other)
        and abs(margins.corr(method="spearman").iloc[0, 1]) < 0.8
    ):
        problem = f"the {len(margins):,} rows in which both have a vote hold different votes"
    if problem:
        raise DataError(
            f"The fits cannot be matched, as they are not on one panel: {problem}. Fit both on one "
            "frame, with subset= for subgroups."
        )


def _respelled_unit(one: Panel, other: Panel) -> str:
    """Quote two labels, one from each panel, that differ only in leading zeros, or return ""."""
    here, there = (
        set(_unit_labels(panel, np.arange(panel.n_units)).astype(str)) for panel in (one, other)
    )
    bare = {label.lstrip("0"): label for label in there - here}
    twins = sorted(label for label in here - there if label.lstrip("0") in bare)
    return f"{quote(twins[0])} and {quote(bare[twins[0].lstrip('0')])}" if twins else ""


def _have_same_votes(one: Dataset, other: Dataset) -> bool:
    """Return whether two datasets seem to hold the same votes, whatever their units' labels.

    Each unit's margins are reduced to one number. The smaller set of distinct numbers must have at
    least 20 members, and over 80% of them must occur in the other set.
    """

    def fingerprints(dataset: Dataset) -> Array:
        # The cube root keeps different margins with the same total from colliding.
        units, margin = dataset.panel.unit[dataset.votes.rows], np.nan_to_num(dataset.votes.margin)
        found, counts = np.unique(np.bincount(units, np.cbrt(margin)), return_counts=True)
        return found[counts == 1]

    fewer, more = sorted(map(fingerprints, (one, other)), key=len)
    return len(fewer) >= 20 and bool(np.isin(fewer, more).mean() > 0.8)


def _unit_labels(panel: Panel, units: Ints) -> Array:
    """Return the user's label of each of `units`, as text if several columns identify a unit."""
    first, *others = (key.values[key.codes[units]] for key in panel.unit_keys)
    if not others:
        return first
    return np.array(
        [repr(key) for key in zip(first.tolist(), *map(np.ndarray.tolist, others), strict=True)],
        object,
    )


def _row_labels(panel: Panel, rows: Ints) -> tuple[Array, Array]:
    """Return the user's labels of the unit and of the period of each of `rows`."""
    return _unit_labels(panel, panel.unit[rows]), panel.period.values[panel.period.codes[rows]]


def _join_labels(labels: Sequence[Array]) -> Array:
    """Concatenate arrays of labels, converting all to text if any holds Python objects."""
    if all(each.dtype != object for each in labels):
        return np.concatenate(labels)
    return np.concatenate([each.astype(str) for each in labels]).astype(object)


def _unit_period_codes(units: Array, periods: Array) -> Ints:
    """Number the distinct pairs of unit and period in sorted order, and return each pair's code."""
    unit, (period, found) = pd.factorize(units, sort=True)[0], pd.factorize(periods, sort=True)
    return pd.factorize(unit * len(found) + period, sort=True)[0]


def check_same_votes(contexts: Sequence[PostEstimationContext]) -> Diagnostic | None:
    """Return a diagnostic for the first pair of fits whose samples differ, or None."""
    for one, other in combinations(contexts, 2):
        here, there = matching.shared_votes(one.dataset, other.dataset)
        if matching.are_kinds(one.dataset, other.dataset):
            here, there = _same_questions(one.dataset, other.dataset, here, there)
        counts = {}
        for tau in np.intersect1d(one.record.horizons, other.record.horizons).tolist():
            first, second = one.used_at(tau), other.used_at(tau)
            both = first[here] & second[there]
            counts[tau] = SharedVotes(int(first.sum()), int(second.sum()), int(both.sum()))
        if found := check_shared_votes(counts):
            return found
    return None


def _same_questions(one: Dataset, other: Dataset, here: Ints, there: Ints) -> tuple[Ints, Ints]:
    """Keep the shared ballots on which both datasets study the same question.

    `here` and `there` are the positions of the shared ballots among the votes of `one` and `other`.
    Equal margins usually mean the same question, but two questions can tie. The questions are taken
    to differ if, whenever such a question passes, both datasets record a pass of another kind.
    """
    same = one.votes.margin[here] == other.votes.margin[there]
    rows = one.votes.rows[here], other.votes.rows[there]
    if one.passed_other is not None and other.passed_other is not None:
        other_kind_in_both = one.passed_other[rows[0]] & other.passed_other[rows[1]]
        if other_kind_in_both[same & one.treated[rows[0]]].all():
            same[:] = False
    return here[same], there[same]

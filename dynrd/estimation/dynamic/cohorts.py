"""Assign the eligible votes to cohorts, the groups whose estimates are averaged."""

from dataclasses import dataclass

import numpy as np

from dynrd.core.arrays import Array, Ints
from dynrd.core.exceptions import DataError
from dynrd.core.options import Design
from dynrd.core.panel import Dataset, Labels
from dynrd.core.wording import count

POOLED = "all"
"""The label of the single cohort of a design that pools all votes."""


@dataclass(frozen=True)
class Cohorts:
    """The cohorts of a study. `codes` gives each eligible vote's position in `labels`.

    If cohorts are split by treatment history, each part counts as a cohort, and `parents` gives the
    position in `parent_labels` of the cohort that it came from. Otherwise each is its own parent.
    """

    codes: Ints
    labels: Array
    parents: Ints
    parent_labels: Array


def form_cohorts(dataset: Dataset, design: Design, eligible: Ints) -> Cohorts:
    """Return the cohorts that `design` asks for, omitting any with no eligible vote.

    `eligible` are positions among the dataset's votes. The cohorts are groups of adjacent periods
    if the design has ``cohorts=``, else the values of the formula's cohort term, else a single one.
    """
    rows, cohort = dataset.votes.rows[eligible], dataset.votes.cohort
    if design.cohorts is not None and len(eligible):
        codes, labels = _adjacent_periods(dataset.panel.period, rows, design.cohorts)
    elif cohort is not None:
        codes, present = renumber(cohort.codes[eligible])
        labels = cohort.values[present]
    else:
        codes, present = renumber(np.zeros(len(rows), dtype=np.int64))
        labels = np.array([POOLED], dtype=object)[present]
    cohorts = Cohorts(codes, labels, np.arange(len(labels)), labels)
    if design.histories == "all" and design.lookback:
        return _split_by_history(cohorts, dataset, rows, design.lookback)
    return cohorts


def renumber(codes: Ints) -> tuple[Ints, Ints]:
    """Renumber `codes` consecutively from 0. Also return the old code of each new one."""
    occurs = np.bincount(codes) > 0
    return (occurs.cumsum() - 1)[codes], occurs.nonzero()[0]


def _adjacent_periods(period: Labels, rows: Ints, n_groups: int) -> tuple[Ints, Array]:
    """Group adjacent periods into `n_groups` cohorts with about equal numbers of votes.

    Returns the cohort of each vote in `rows`, and the cohorts' labels.
    """
    codes, present = renumber(period.codes[rows])
    if n_groups > len(present):
        raise DataError(
            f"cohorts={n_groups} asks for more groups than the {count(len(present), 'period')} "
            "with an eligible vote. Ask for fewer."
        )
    votes_before = np.concatenate(([0], np.bincount(codes).cumsum()))
    cuts = [0]
    for group in range(1, n_groups):
        nearest = int(np.abs(votes_before * n_groups - group * len(codes)).argmin())
        # Every group, including each one still to come, must keep at least one period.
        cuts.append(min(max(nearest, cuts[-1] + 1), len(present) - n_groups + group))
    values = period.values[present]
    labels = [
        range_label(str(values[start]), str(values[stop - 1]))
        for start, stop in zip(cuts, [*cuts[1:], len(present)], strict=True)
    ]
    return np.searchsorted(cuts, codes, "right") - 1, np.array(labels, dtype=object)


def range_label(first: str, last: str) -> str:
    """Return a label such as "2001-2005", with "to" if the periods contain hyphens themselves."""
    if first == last:
        return first
    return f"{first} to {last}" if "-" in first + last else f"{first}-{last}"


def _split_by_history(cohorts: Cohorts, dataset: Dataset, rows: Ints, lookback: int) -> Cohorts:
    """Split each cohort by its units' treatments in the `lookback` periods before the vote.

    A label such as "2005 after 010" lists those treatments with the oldest first.
    """
    earlier = dataset.panel.shift(rows, np.arange(-lookback, 0))
    states = dataset.any_pass[earlier] & (earlier >= 0)
    codes = cohorts.codes
    for state in states:
        # Append the state as a binary digit. Renumbering keeps the codes from overflowing.
        codes = renumber(2 * codes + state)[0]
    examples = np.unique(codes, return_index=True)[1]
    parents = cohorts.codes[examples]
    labels = [
        f"{cohorts.labels[parent]} after {''.join(map(str, states[:, example].astype(int)))}"
        for parent, example in zip(parents, examples, strict=True)
    ]
    return Cohorts(codes, np.array(labels, dtype=object), parents, cohorts.labels)

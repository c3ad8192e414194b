"""Read the columns in which `build_panel` describes the votes that it did not keep."""

from dataclasses import replace
from typing import cast

import numpy as np

from dynrd.core.arrays import Bools, Ints
from dynrd.core.exceptions import DataError
from dynrd.core.panel import (
    HELD_PREFIX,
    LATER_OTHER,
    LATER_OWN,
    LATER_PREFIX,
    N_OTHER_VOTES,
    PASSED_PREFIX,
    Dataset,
    KindCounts,
)
from dynrd.core.wording import count
from dynrd.data.columns.numbers import read_numbers
from dynrd.data.columns.source import Source, bad_rows
from dynrd.data.panel.grid import Grid


def with_other_votes(dataset: Dataset, source: Source, grid: Grid) -> Dataset:
    """Add to `dataset` whatever `build_panel` recorded about the rest of each ballot.

    These columns give the detail of ``passed_other`` and ``passed_later``. They are therefore
    ignored if the model ignores those columns, or reads others in their place.
    """
    columns, names = set(source.names), dataset.names
    if not {"held", "n_votes"} <= columns:
        return dataset

    def is_one(name: str) -> Bools:
        return grid.arrange(source.column(name).isin([1]).to_numpy(dtype=bool))

    listed = is_one("held")
    reads_other = names.passed_other == "passed_other"
    if reads_other and "held_other" in columns:
        listed = listed | is_one("held_other")
    dataset = replace(dataset, listed_votes=listed)
    if names.passed_later == "passed_later" and {LATER_OWN, LATER_OTHER} <= columns:
        later = cast(Bools, dataset.passed_later)
        other = later & is_one(LATER_OTHER)
        if other.any():
            own = later & (is_one(LATER_OWN) | ~other)
            dataset = replace(dataset, passed_later_own=own, passed_later_other=other)
    if reads_other and N_OTHER_VOTES in columns:
        dataset = replace(dataset, kinds=_read_kind_counts(dataset, source, grid))
    return dataset


def _read_kind_counts(dataset: Dataset, source: Source, grid: Grid) -> KindCounts | None:
    labels = sorted(
        name.removeprefix(HELD_PREFIX)
        for name in source.names
        if isinstance(name, str) and name.startswith(HELD_PREFIX)
    )
    labels = [k for k in labels if {PASSED_PREFIX + k, LATER_PREFIX + k} <= set(source.names)]
    if not labels:
        return None
    held, passed, later = (
        np.array([read_count(source, grid, prefix + label) for label in labels])
        for prefix in (HELD_PREFIX, PASSED_PREFIX, LATER_PREFIX)
    )
    # A kind whose columns were dropped would otherwise go uncontrolled without a word.
    wrong = held.sum(axis=0) != read_count(source, grid, N_OTHER_VOTES)
    wrong |= passed.any(axis=0) != dataset.passed_other
    if wrong.any():
        raise DataError(
            f"The counts by kind disagree with {N_OTHER_VOTES!r} or 'passed_other' in "
            f"{count(int(wrong.sum()), 'row')}: {dataset.panel.describe(wrong.nonzero()[0])}. "
            "Some columns seem to have been dropped or edited. Change the list of votes instead, "
            "and call build_panel again."
        )
    later *= False if dataset.passed_later_other is None else dataset.passed_later_other
    return KindCounts(tuple(labels), held, passed, later)


def read_count(source: Source, grid: Grid, name: str) -> Ints:
    """Read a column of counts. It is missing in rows that the user added, which have no votes."""
    column = source.column(name)
    values = read_numbers(column)
    values = np.where(np.isnan(values), 0, values)
    invalid = (values < 0) | (values >= 2**15) | (values != np.round(values))
    if invalid.any():
        raise DataError(
            f"{name!r} must count votes, as build_panel made it, but has "
            f"{bad_rows(column, invalid)}. Call build_panel again."
        )
    return grid.arrange(values.astype(np.int16))

"""From a panel to cells: which votes are eligible, their cohorts, and where each is usable."""

import copy
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from enum import IntEnum
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np

from dynrd.core.arrays import Bools, Floats, Ints
from dynrd.core.options import Design
from dynrd.core.panel import Dataset, Sides, Votes
from dynrd.estimation.collinearity import standardize
from dynrd.estimation.dynamic.cohorts import form_cohorts
from dynrd.estimation.dynamic.estimands import FAMILIES, FIRST_STAGES, Estimand
from dynrd.estimation.dynamic.estimands.timeline import Timeline
from dynrd.estimation.local_polynomial.local_fit import TOLERANCE

PASSED_OTHER, TAKE_UP = "passed_other", "take-up"


class ExclusionRule(IntEnum):
    """Why a vote is left out. A vote counts under the first rule that it meets."""

    NOT_IN_SUBSET = 0
    MISMATCH = 1
    DONUT = 2
    ZERO_WEIGHT = 3
    RECENTLY_TREATED = 4
    UNKNOWN_HISTORY = 5
    MISSING_COVARIATE = 6
    UNBALANCED = 7
    MISSING_OUTCOME = 8
    UNKNOWN_FOLLOW_UP = 9
    SKIPPED_CELL = 10
    USED = 11


@dataclass(frozen=True)
class Cell:
    """The usable votes of one cohort for one estimand: untreated then treated, nearest first.

    `members` are positions among the study's votes, and `target` is the position of the
    estimand. The two counts are of the cohort's votes that are not usable. A cell of all
    cohorts has no `cohort`.
    """

    cohort: int | None
    target: int
    members: Ints
    columns: Floats
    n_missing_outcome: int
    n_unknown_follow_up: int


class Study:
    """The eligible votes, sorted by cohort, side and distance from the cutoff.

    `starts` are the periods, counted from the vote, at which a leg of growth starts: the vote's
    own, and the one before it if later votes pass in the vote's period. `lacking` marks those of
    the dataset's votes that meet the rules on histories, but lack a covariate, weight or cohort.
    """

    def __init__(self, dataset: Dataset, design: Design, sides: Sides) -> None:
        self.dataset, self.design, self.sides = dataset, design, sides
        self.starts: tuple[int, ...] = (-1,) if design.legacy_growth else (0,)
        rules = self._apply_rules()
        if dataset.passed_later is not None and not design.legacy_growth:
            rows = dataset.votes.rows[rules == ExclusionRule.USED]
            if (dataset.passed_later[rows] & ~np.isnan(dataset.outcome[rows])).any():
                self.starts = -1, 0
                rules = self._apply_rules()
        self.excluded: Ints = np.bincount(rules, minlength=len(ExclusionRule))
        self.excluded[ExclusionRule.USED] = 0
        self.lacking: Bools = rules == ExclusionRule.MISSING_COVARIATE
        eligible = (rules == ExclusionRule.USED).nonzero()[0]
        self.cohorts = form_cohorts(dataset, design, eligible)

        votes = dataset.votes
        distance = np.abs(votes.margin[eligible])
        group = 2 * self.cohorts.codes + sides.treated[eligible]
        order = distance.argsort()
        order = order[
            group[order].astype(np.min_scalar_type(group.max(initial=0))).argsort(kind="stable")
        ]
        self.votes: Ints = eligible[order]
        self.rows: Ints = votes.rows[self.votes]
        self.distance: Floats = distance[order]
        self.treated: Bools = sides.treated[self.votes]
        self._read_values()
        sizes = np.bincount(self.cohorts.codes, minlength=len(self.cohorts.labels))
        self.bounds: Ints = np.concatenate(([0], sizes.cumsum()))
        self.cohort: Ints = np.arange(len(sizes), dtype=np.int32).repeat(sizes)

    @property
    def level_period(self) -> int:
        """The period at which the level is taken."""
        return self.starts[0]

    @property
    def is_ratio(self) -> bool:
        """Whether the study's effects are divided by the jump in take-up."""
        return self.design.fuzzy and self.design.estimand not in FIRST_STAGES

    @cached_property
    def indicators(self) -> dict[str, Floats]:
        """The 0/1 conditions that the design itself calls for, by what they mark."""
        dataset, found = self.dataset, {}
        if dataset.passed_other is not None and dataset.passed_other[self.rows].any():
            found[PASSED_OTHER] = dataset.passed_other[self.rows].astype(float)
        if self.design.fuzzy:
            found[TAKE_UP] = dataset.treated[self.rows].astype(float)
        return found

    @cached_property
    def conditions(self) -> Floats | None:
        """The covariates of ``conditional_on``, then the `indicators`, with unit spread."""
        own = self.dataset.votes.conditions
        rows = [*([] if own is None else own[:, self.votes]), *self.indicators.values()]
        return standardize(np.array(rows)) if rows else None

    def usable(self, rows: Ints, estimands: Sequence[Estimand] | None = None) -> Bools:
        """Mark, for each estimand, the votes in `rows` that have all that it needs."""
        timeline = self.timeline(rows, estimands := estimands or self.estimands)
        return np.array([~np.logical_or(*estimand.unknown(timeline)) for estimand in estimands])

    def of_outcome(self, outcome: Floats, estimands: list[Estimand]) -> "Study":
        """Study another outcome on the same eligible votes."""
        other = copy.copy(self)
        other.dataset, other.estimands = replace(self.dataset, outcome=outcome), estimands
        return other

    def revalued(self, dataset: Dataset) -> "Study":
        """Study other outcomes, covariates and weights, where the same outcomes are missing.

        The votes are sorted again only if that changes which of them are eligible.
        """
        if not np.array_equal(_has_values(dataset.votes), _has_values(self.dataset.votes)):
            return self.redesigned(dataset)
        other = copy.copy(self)
        other.dataset = dataset
        vars(other).pop("conditions", None)
        other._read_values()
        return other

    def redesigned(self, dataset: Dataset | None = None, **changes: Any) -> "Study":
        """Study the same sides under another design, or in a changed `dataset`."""
        return Study(dataset or self.dataset, replace(self.design, **changes), self.sides)

    def cells(self, estimands: Sequence[Estimand]) -> Iterator[Cell]:
        """Yield each cohort's cell for each of `estimands`, empty ones too."""
        for cohort, (start, stop) in enumerate(pairwise(self.bounds)):
            yield from self._cells(cohort, np.arange(start, stop), estimands)

    def pooled_cells(self, estimands: Sequence[Estimand]) -> Iterator[Cell]:
        """Yield one cell of all cohorts' votes for each of `estimands`."""
        return self._cells(None, self._outward, estimands)

    def timeline(self, rows: Ints, estimands: Sequence[Estimand]) -> Timeline:
        """Look as far around the votes in `rows` as `estimands` do."""
        offsets = [offset for e in estimands for offset in (*e.offsets, e.horizon)]
        return Timeline(self.dataset, rows, min(offsets), max(offsets), self.design.absent)

    def _cells(
        self, cohort: int | None, everyone: Ints, estimands: Sequence[Estimand]
    ) -> Iterator[Cell]:
        timeline = self.timeline(self.rows[everyone], estimands)
        for target, estimand in enumerate(estimands):
            no_outcome, no_follow_up = estimand.unknown(timeline)
            members, columns = everyone, estimand.columns(timeline)
            counts = np.count_nonzero(no_outcome), np.count_nonzero(no_follow_up)
            if any(counts):
                usable = (~(no_outcome | no_follow_up)).nonzero()[0]
                members, columns = members[usable], columns.take(usable, axis=1)
            yield Cell(cohort, target, members, columns, *map(int, counts))

    @cached_property
    def _outward(self) -> Ints:
        """The votes by side and distance alone."""
        sides = [np.flatnonzero(self.treated == treated) for treated in (False, True)]
        return np.concatenate([side[self.distance[side].argsort()] for side in sides])

    def _read_values(self) -> None:
        votes = self.dataset.votes
        self.weights = None if votes.weights is None else votes.weights[self.votes]
        self.covariates = standardize(votes.covariates[:, self.votes])
        if PASSED_OTHER in self.indicators:
            self.covariates = np.vstack(
                [self.covariates, standardize(self.indicators[PASSED_OTHER][None])]
            )

    def _apply_rules(self) -> Ints:
        """Set the estimands. Give each vote the first rule that excludes it, or `ExclusionRule.USED`."""
        design, votes = self.design, self.dataset.votes
        self.estimands = [FAMILIES[design.estimand].at(tau, self.starts) for tau in design.horizons]
        given = [part for part in (votes.conditions, votes.weights) if part is not None]
        recently_treated, unknown_history = self._history()
        excludes = {
            ExclusionRule.NOT_IN_SUBSET: ~votes.chosen,
            ExclusionRule.MISMATCH: self.sides.contradicts,
            ExclusionRule.DONUT: np.abs(votes.margin) < design.donut * (1 - TOLERANCE),
            ExclusionRule.ZERO_WEIGHT: np.zeros_like(votes.chosen)
            if votes.weights is None
            else votes.weights == 0,
            ExclusionRule.RECENTLY_TREATED: recently_treated & (design.histories == "untreated"),
            ExclusionRule.UNKNOWN_HISTORY: unknown_history,
            ExclusionRule.MISSING_COVARIATE: np.isnan(np.vstack([votes.covariates, *given])).any(
                axis=0
            ),
        }
        if votes.cohort is not None:
            excludes[ExclusionRule.MISSING_COVARIATE] |= votes.cohort.codes < 0
        if design.balanced:
            excludes[ExclusionRule.UNBALANCED] = ~self.usable(votes.rows).all(axis=0)
        rules = np.full(len(votes.rows), ExclusionRule.USED, dtype=np.int8)
        for rule, excluded in reversed(excludes.items()):
            rules[excluded] = rule
        return rules

    def _history(self) -> tuple[Bools, Bools]:
        """Mark the votes with a pass in the lookback, and those for which that is not on record."""
        dataset, rows, lookback = self.dataset, self.dataset.votes.rows, self.design.lookback
        clock = dataset.panel.clock
        # The latest treated row before each vote; the first entry stands for "none".
        treated_rows = dataset.any_pass.nonzero()[0]
        times = np.concatenate(([-lookback - 1], clock[treated_rows]))
        since_treated = clock[rows] - times[treated_rows.searchsorted(rows)]
        unbroken = (rows >= lookback) & (
            clock[rows] - clock.take(rows - lookback, mode="clip") == lookback
        )
        unknown = ~unbroken & (self.design.absent == "unknown")
        if dataset.coverage is not None:
            since, until = dataset.coverage[:, rows]
            unknown |= (since < lookback) | (until < 0)
        return since_treated <= lookback, unknown


def _has_values(votes: Votes) -> Bools:
    """Mark the votes that have every covariate and condition, and no weight of zero."""
    given = [part for part in (votes.conditions, votes.weights) if part is not None]
    known = ~np.isnan(np.vstack([votes.covariates, *given])).any(axis=0)
    return known if votes.weights is None else known & (votes.weights > 0)

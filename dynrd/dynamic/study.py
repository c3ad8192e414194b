"""From a panel to cells: which votes are eligible, their cohorts, and where each is usable."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from dynrd.core.arrays import Bools, Floats, Ints
from dynrd.core.options import Design
from dynrd.core.panel import Dataset, Sides
from dynrd.dynamic.cohorts import form_cohorts
from dynrd.dynamic.estimands import Estimand, estimand_at
from dynrd.dynamic.timeline import Timeline
from dynrd.smoothing.collinearity import standardize
from dynrd.smoothing.localpoly import TOLERANCE


class Rule(IntEnum):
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
    estimand. The two counts are of the cohort's votes that are not usable.
    """

    cohort: int
    target: int
    members: Ints
    columns: Floats
    n_missing_outcome: int
    n_unknown_follow_up: int


class Study:
    """The eligible votes, sorted by cohort, side and distance from the cutoff."""

    def __init__(self, dataset: Dataset, design: Design, sides: Sides) -> None:
        self.dataset, self.design, self.sides = dataset, design, sides
        self.estimands = [estimand_at(design.estimand, horizon) for horizon in design.horizons]
        rules = self._apply_rules()
        self.excluded: Ints = np.bincount(rules, minlength=len(Rule))
        self.excluded[Rule.USED] = 0
        eligible = (rules == Rule.USED).nonzero()[0]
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
        self.weights = None if votes.weights is None else votes.weights[self.votes]
        self.covariates = standardize(votes.covariates[:, self.votes])
        sizes = np.bincount(self.cohorts.codes, minlength=len(self.cohorts.labels))
        self.bounds: Ints = np.concatenate(([0], sizes.cumsum()))
        self.cohort: Ints = np.arange(len(sizes), dtype=np.int32).repeat(sizes)

    def cells(self, estimands: Sequence[Estimand]) -> Iterator[Cell]:
        """Yield each cohort's cell for each of `estimands`, empty ones too."""
        for cohort, (start, stop) in enumerate(zip(self.bounds[:-1], self.bounds[1:], strict=True)):
            timeline = self._timeline(self.rows[start:stop], estimands)
            everyone = np.arange(start, stop)
            for target, estimand in enumerate(estimands):
                no_outcome, no_follow_up = self._unknown(timeline, estimand)
                members, columns = everyone, estimand.columns(timeline)
                counts = np.count_nonzero(no_outcome), np.count_nonzero(no_follow_up)
                if any(counts):
                    usable = ~(no_outcome | no_follow_up)
                    members, columns = members[usable], columns.compress(usable, axis=1)
                yield Cell(cohort, target, members, columns, *map(int, counts))

    def _timeline(self, rows: Ints, estimands: Sequence[Estimand]) -> Timeline:
        offsets = [offset for e in estimands for offset in (*e.offsets, e.follow_up)]
        return Timeline(self.dataset, rows, min(offsets), max(offsets))

    def _unknown(self, timeline: Timeline, estimand: Estimand) -> tuple[Bools, Bools]:
        """Mark the votes that lack an outcome, and those others that lack a later treatment."""
        first, *others = estimand.offsets
        no_outcome = np.isnan(timeline.outcome(first))
        for offset in others:
            no_outcome |= np.isnan(timeline.outcome(offset))
        if estimand.follow_up == 0 or self.design.absent == "untreated":
            return no_outcome, np.zeros_like(no_outcome)
        return no_outcome, ~(no_outcome | timeline.observed(estimand.follow_up))

    def _apply_rules(self) -> Ints:
        """Give each vote the first rule that excludes it at every horizon, or `Rule.USED`."""
        design, votes = self.design, self.dataset.votes
        recently_treated, unknown_history = self._history()
        excludes = {
            Rule.NOT_IN_SUBSET: ~votes.chosen,
            Rule.MISMATCH: self.sides.contradicts,
            Rule.DONUT: np.abs(votes.margin) < design.donut * (1 - TOLERANCE),
            Rule.ZERO_WEIGHT: np.zeros_like(votes.chosen)
            if votes.weights is None
            else votes.weights == 0,
            Rule.RECENTLY_TREATED: recently_treated & (design.histories == "untreated"),
            Rule.UNKNOWN_HISTORY: unknown_history & (design.absent == "unknown"),
            Rule.MISSING_COVARIATE: np.isnan(votes.covariates).any(axis=0),
        }
        if design.balanced:
            timeline = self._timeline(votes.rows, self.estimands)
            unknown = [mask for e in self.estimands for mask in self._unknown(timeline, e)]
            excludes[Rule.UNBALANCED] = np.any(unknown, axis=0)
        rules = np.full(len(votes.rows), Rule.USED, dtype=np.int8)
        for rule, excluded in reversed(excludes.items()):
            rules[excluded] = rule
        return rules

    def _history(self) -> tuple[Bools, Bools]:
        """Mark the votes with a treated row in the lookback, and those that lack a row there."""
        dataset, rows, lookback = self.dataset, self.dataset.votes.rows, self.design.lookback
        clock = dataset.panel.clock
        # The latest treated row before each vote; the first entry stands for "none".
        treated_rows = dataset.treated.nonzero()[0]
        times = np.concatenate(([-lookback - 1], clock[treated_rows]))
        since_treated = clock[rows] - times[treated_rows.searchsorted(rows)]
        unbroken = (rows >= lookback) & (
            clock[rows] - clock.take(rows - lookback, mode="clip") == lookback
        )
        return since_treated <= lookback, ~unbroken

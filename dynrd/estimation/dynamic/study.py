"""Select the votes that a design studies, and divide them into cohorts and cells.

A cohort is a group of votes that is estimated together, such as those of one year. A cell is one
cohort at one event time. The methods in `methods` estimate the cells that a `Study` yields.
"""

import copy
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from enum import IntEnum
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np

from dynrd.core.arrays import Bools, Floats, Ints
from dynrd.core.options import Design
from dynrd.core.panel import Control, Dataset, Labels, Role, Sides, Votes
from dynrd.estimation.collinearity import standardize
from dynrd.estimation.dynamic.cohorts import form_cohorts
from dynrd.estimation.dynamic.estimands import FAMILIES, Estimand
from dynrd.estimation.dynamic.estimands.cutoff_means import Conditions
from dynrd.estimation.dynamic.estimands.timeline import Timeline
from dynrd.estimation.local_polynomial.local_fit import TOLERANCE


class ExclusionRule(IntEnum):
    """The reasons for leaving a vote out. A vote is counted under the first one that applies."""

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
    """The votes of one cohort that have all the data that one estimand needs.

    `members` are positions among the study's votes: the untreated side and then the treated side,
    each from the cutoff outward. `columns` are the estimand's variables for them, and `target` is
    the estimand's position in the list being estimated. The two counts are of the cohort's votes
    that lack data. `cohort` is None for a cell that pools all cohorts.
    """

    cohort: int | None
    target: int
    members: Ints
    columns: Floats
    n_missing_outcome: int
    n_unknown_follow_up: int


LookUp = Callable[["Study", Ints, Sequence[Estimand]], Timeline]
"""`Study.timeline`, or a function that returns the same from a cache."""


class Study:
    """The votes that are eligible under a design, sorted by cohort, side and distance.

    With that order, the votes inside any bandwidth are a leading slice of their side.

    - `votes` and `rows` give each vote's position among the dataset's votes and in the panel.
      `distance` (from the cutoff), `treated` (its side), `cohort` and `weights` run in parallel.
    - Cohort ``i`` occupies the positions from ``bounds[i]`` up to ``bounds[i + 1]``.
    - `covariates` are standardized. Their `other_pass_rows` are not the user's: they control for
      the pass of another kind of question, and the joint method appends interactions to them.
    - `estimands` has an estimand for each event time of the window.
    - `starts` are the event times at which the growth segments of `DirectEffect` start: 0, and
      also -1 if some units pass a later vote within the vote's own period. Fits saved with
      ``legacy_growth`` have only -1.
    - `excluded` counts the ineligible votes by `ExclusionRule`. `lacking` masks, among the
      dataset's votes, those excluded for a missing covariate, weight or cohort.
    """

    def __init__(self, dataset: Dataset, design: Design, sides: Sides) -> None:
        self.dataset, self.design, self.sides = dataset, design, sides
        self._select_eligible()
        self._sort()
        self._read_values()

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        # Earlier releases cached the controls in another form.
        for name in ("ballot_controls", "indicators"):
            vars(self).pop(name, None)

    def _select_eligible(self) -> None:
        """Apply the design's rules to the dataset's votes, and count those that each excludes."""
        dataset, design = self.dataset, self.design
        self.starts: tuple[int, ...] = (-1,) if design.legacy_growth else (0,)
        rules = self._apply_rules()
        if dataset.passed_later is not None and not design.legacy_growth:
            rows = dataset.votes.rows[rules == ExclusionRule.USED]
            # If a studied vote is followed by a pass in its own period, the level must be taken a
            # period earlier. That needs one more outcome, so the rules apply anew.
            if (dataset.passed_later[rows] & ~np.isnan(dataset.outcome[rows])).any():
                self.starts = -1, 0
                rules = self._apply_rules()
        self.excluded: Ints = np.bincount(rules, minlength=len(ExclusionRule))
        self.excluded[ExclusionRule.USED] = 0
        self.missing_covariate: Bools = rules == ExclusionRule.MISSING_COVARIATE
        self._is_eligible: Bools = rules == ExclusionRule.USED

    def _sort(self) -> None:
        """Put the eligible votes into cohorts, and sort them."""
        dataset, design, sides = self.dataset, self.design, self.sides
        eligible = self._is_eligible.nonzero()[0]
        self.cohorts = form_cohorts(dataset, design, eligible)

        votes = dataset.votes
        distance = np.abs(votes.margin[eligible])
        group = 2 * self.cohorts.codes + sides.treated[eligible]
        # Sort by distance, then stably by cohort and side. The smallest integer type lets NumPy use
        # a radix sort.
        order = distance.argsort()
        order = order[
            group[order].astype(np.min_scalar_type(group.max(initial=0))).argsort(kind="stable")
        ]
        self.votes: Ints = eligible[order]
        self.rows: Ints = votes.rows[self.votes]
        self.distance: Floats = distance[order]
        self.treated: Bools = sides.treated[self.votes]
        sizes = np.bincount(self.cohorts.codes, minlength=len(self.cohorts.labels))
        self.bounds: Ints = np.concatenate(([0], sizes.cumsum()))
        self.cohort: Ints = np.arange(len(sizes), dtype=np.int32).repeat(sizes)

    @property
    def level_period(self) -> int:
        """The event time, 0 or -1, at which the outcome's level is taken and growth starts."""
        return self.starts[0]

    @property
    def is_ratio(self) -> bool:
        """Whether the study's effects are divided by the jump in take-up."""
        return self.design.fuzzy and not self.design.traits.is_first_stage

    @cached_property
    def ballot_controls(self) -> list[Control]:
        """The `indicators` for the rest of the ballot, in the order of `other_pass_rows`."""
        return self.dataset.ballot_controls(self.rows)

    @cached_property
    def indicators(self) -> list[Control]:
        """The 0/1 variables and counts that the design must control for.

        They are the `ballot_controls`, and in a fuzzy design the treatment actually received.
        """
        if not self.design.fuzzy:
            return self.ballot_controls
        take_up = Control(Role.TAKE_UP, self.dataset.treated[self.rows].astype(float))
        return [*self.ballot_controls, take_up]

    @cached_property
    def conditions(self) -> Conditions | None:
        """The standardized covariates of ``conditional_on`` and `indicators`, if there are any."""
        given = self.dataset.votes.conditions
        covariates = [] if given is None else list(given[:, self.votes])
        if not covariates and not self.indicators:
            return None
        rows = standardize(np.array([*covariates, *(each.values for each in self.indicators)]))
        return Conditions(rows[: len(covariates)], list(rows[len(covariates) :]))

    def span(self, cohort: int) -> slice:
        """Return the slice of the votes that belong to a `cohort`."""
        return slice(self.bounds[cohort], self.bounds[cohort + 1])

    def usable(self, rows: Ints, estimands: Sequence[Estimand] | None = None) -> Bools:
        """Return whether each vote in `rows` has the data for each estimand (one row each)."""
        estimands = estimands or self.estimands
        timeline = self.timeline(rows, estimands)
        return np.array([~np.logical_or(*estimand.unknown(timeline)) for estimand in estimands])

    def of_outcome(self, outcome: Floats, estimands: list[Estimand]) -> "Study":
        """Return a study of another `outcome` and other `estimands` on the same eligible votes."""
        other = copy.copy(self)
        other.dataset, other.estimands = replace(self.dataset, outcome=outcome), estimands
        return other

    def restricted_to(self, kept: Bools) -> "Study":
        """Return a study whose pooled cells hold only the `kept` votes, in the same cohorts."""
        other, order = copy.copy(self), self._by_side_and_distance
        other._by_side_and_distance = order[kept[order]]
        return other

    def with_values(self, dataset: Dataset) -> "Study":
        """Return the study of a `dataset` that differs only in the outcome and in terms made of it.

        The treatment histories are reused. The votes are sorted again only if other votes are now
        eligible, or if they fall into other cohorts.
        """
        _ = self._by_side_and_distance  # Computing it now lets the copies share it.
        other = copy.copy(self)
        other.dataset = dataset
        other._select_eligible()
        stale = ["conditions"]
        if not (
            np.array_equal(other._is_eligible, self._is_eligible)
            and _same_labels(dataset.votes.cohort, self.dataset.votes.cohort)
        ):
            other._sort()
            stale += ["ballot_controls", "indicators", "_by_side_and_distance"]
        for name in stale:
            vars(other).pop(name, None)
        other._read_values()
        return other

    def redesigned(self, dataset: Dataset | None = None, **changes: Any) -> "Study":
        """Return a new study with `changes` to the design, or of another `dataset`."""
        return Study(dataset or self.dataset, replace(self.design, **changes), self.sides)

    def cells(self, estimands: Sequence[Estimand], look_up: LookUp) -> Iterator[Cell]:
        """Yield each cohort's cell for each of `estimands`, including empty cells."""
        for cohort, (start, stop) in enumerate(pairwise(self.bounds)):
            yield from self._cells(cohort, np.arange(start, stop), estimands, look_up)

    def pooled_cells(self, estimands: Sequence[Estimand], look_up: LookUp) -> Iterator[Cell]:
        """Yield one cell of all cohorts' votes for each of `estimands`."""
        return self._cells(None, self._by_side_and_distance, estimands, look_up)

    def timeline(self, rows: Ints, estimands: Sequence[Estimand]) -> Timeline:
        """Return the timeline of the votes in `rows`, over all event times that `estimands` use."""
        offsets = [offset for e in estimands for offset in (*e.offsets, e.horizon)]
        return Timeline(self.dataset, rows, min(offsets), max(offsets), self.design.absent)

    def _cells(
        self, cohort: int | None, candidates: Ints, estimands: Sequence[Estimand], look_up: LookUp
    ) -> Iterator[Cell]:
        """Yield, for each estimand, the cell of those `candidates` that have its data."""
        timeline = look_up(self, self.rows[candidates], estimands)
        for target, estimand in enumerate(estimands):
            no_outcome, no_follow_up = estimand.unknown(timeline)
            members, columns = candidates, estimand.columns(timeline)
            counts = np.count_nonzero(no_outcome), np.count_nonzero(no_follow_up)
            if any(counts):
                usable = (~(no_outcome | no_follow_up)).nonzero()[0]
                members, columns = members[usable], columns.take(usable, axis=1)
            yield Cell(cohort, target, members, columns, *map(int, counts))

    @cached_property
    def _by_side_and_distance(self) -> Ints:
        """The positions of all votes, sorted by side and then distance, ignoring cohorts."""
        sides = [np.flatnonzero(self.treated == treated) for treated in (False, True)]
        return np.concatenate([side[self.distance[side].argsort()] for side in sides])

    def _read_values(self) -> None:
        """Set the weights and the standardized covariates of the eligible votes."""
        votes = self.dataset.votes
        self.weights = None if votes.weights is None else votes.weights[self.votes]
        self.covariates = standardize(votes.covariates[:, self.votes])
        self.other_pass_rows = slice(len(self.covariates), None)
        if self.ballot_controls:
            ballot = standardize(np.array([each.values for each in self.ballot_controls]))
            self.covariates = np.vstack([self.covariates, ballot])

    def _apply_rules(self) -> Ints:
        """Set `estimands`, and return each vote's first `ExclusionRule`, or ``USED`` if none."""
        design, votes = self.design, self.dataset.votes
        self.estimands = [FAMILIES[design.estimand].at(tau, self.starts) for tau in design.horizons]
        zero_weight = np.zeros_like(votes.chosen) if votes.weights is None else votes.weights == 0
        recently_treated, unknown_history = self._history
        excludes = {
            ExclusionRule.NOT_IN_SUBSET: ~votes.chosen,
            ExclusionRule.MISMATCH: self.sides.contradicts,
            ExclusionRule.DONUT: np.abs(votes.margin) < design.donut * (1 - TOLERANCE),
            ExclusionRule.ZERO_WEIGHT: zero_weight,
            ExclusionRule.RECENTLY_TREATED: recently_treated & (design.histories == "untreated"),
            ExclusionRule.UNKNOWN_HISTORY: unknown_history,
            ExclusionRule.MISSING_COVARIATE: _has_missing_value(votes),
        }
        if votes.cohort is not None:
            excludes[ExclusionRule.MISSING_COVARIATE] |= votes.cohort.codes < 0
        if design.balanced:
            excludes[ExclusionRule.UNBALANCED] = ~self.usable(votes.rows).all(axis=0)
        rules = np.full(len(votes.rows), ExclusionRule.USED, dtype=np.int8)
        # In reverse, so that the first rule that applies is the one that remains.
        for rule, excluded in reversed(excludes.items()):
            rules[excluded] = rule
        return rules

    @cached_property
    def _history(self) -> tuple[Bools, Bools]:
        """Two masks: the unit was treated in the lookback, and its lookback is unknown."""
        dataset, rows, lookback = self.dataset, self.dataset.votes.rows, self.design.lookback
        clock = dataset.panel.clock
        # The latest treated row before each vote; the first entry stands for "none".
        treated_rows = dataset.any_pass.nonzero()[0]
        times = np.concatenate(([-lookback - 1], clock[treated_rows]))
        since_treated = clock[rows] - times[treated_rows.searchsorted(rows)]
        no_missing_period = (rows >= lookback) & (
            clock[rows] - clock.take(rows - lookback, mode="clip") == lookback
        )
        unknown = ~no_missing_period & (self.design.absent == "unknown")
        if dataset.coverage is not None:
            since, until = dataset.coverage[:, rows]
            unknown |= (since < lookback) | (until < 0)
        return since_treated <= lookback, unknown


def _same_labels(one: Labels | None, other: Labels | None) -> bool:
    if one is None or other is None:
        return one is other
    is_alike = one.name == other.name and np.array_equal(one.values, other.values)
    return is_alike and np.array_equal(one.codes, other.codes)


def _has_missing_value(votes: Votes) -> Bools:
    """Return whether each vote lacks a covariate, a condition or its weight."""
    given = [part for part in (votes.conditions, votes.weights) if part is not None]
    return np.isnan(np.vstack([votes.covariates, *given])).any(axis=0)

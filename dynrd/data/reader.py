"""Read the columns that a formula and a model's options name into a validated `Dataset`.

Data that cannot be used raises `DataError` here. Data that is only suspicious is left to the checks
in `dynrd.diagnostics.data`. Unless a docstring says otherwise, ``rows`` are positions in the panel,
which is sorted by unit and period, and not in the user's frame.
"""

import copy
import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, cast

import numpy as np
import pandas as pd

from dynrd.core.arrays import Array, Bools, Floats, Ints
from dynrd.core.diagnostic import as_sentences
from dynrd.core.exceptions import DataError
from dynrd.core.options import Layout
from dynrd.core.panel import Dataset, Labels, Names, Votes
from dynrd.core.wording import count
from dynrd.data.ballot_record import BallotRecord, read_record
from dynrd.data.columns.flags import UNKNOWN, read_flags
from dynrd.data.columns.labels import one_column_of_clusters, read_labels
from dynrd.data.columns.numbers import (
    read_numbers,
    refuse_infinite,
    refuse_placeholder,
    refuse_unusable_outcome,
)
from dynrd.data.columns.source import Source
from dynrd.data.cutoff_sides import read_cutoff, subtract_cutoff
from dynrd.data.formula.covariates import read_covariates
from dynrd.data.formula.evaluator import Environment, Evaluator
from dynrd.data.formula.events import TermEvent
from dynrd.data.formula.parser import GRAMMAR, Formula, Term, parse_terms, product_name
from dynrd.data.joined_table import Join
from dynrd.data.missing_values import missing_value_error
from dynrd.data.panel.coverage import Coverage, read_coverage
from dynrd.data.panel.grid import Grid, read_grid
from dynrd.data.panel.keys import find_keys


@dataclass(frozen=True)
class Reading:
    """A dataset as it was read, with the further facts that the checks of the data need.

    `running` is the running variable at each vote, before the cutoff is subtracted. `untallied`
    indicates the rows in which the list of votes has one that has no running variable.
    """

    dataset: Dataset
    running: Array
    untallied: Bools
    coverage: Coverage | None
    term_events: list[TermEvent]


@dataclass(frozen=True)
class VoteColumns:
    """The treatment and the running variable, which are read once for all outcomes of a formula.

    `treated`, `held` and `untallied` have an entry for each row of the panel. `running`, `chosen`
    and `margin` have one for each vote, and `rows` are the rows of those votes.
    """

    treated: Bools
    held: Bools
    untallied: Bools
    rows: Ints
    running: Array
    chosen: Bools
    margin: Floats
    cutoff: str | float
    term_events: list[TermEvent]


class Reader:
    """Reads the user's frame for one model.

    The model keeps its reader, because a fit may name clusters and an analysis may name new terms.
    With a `join`, `source` has the columns of both the outcomes and the ballots.
    """

    join: Join | None = None
    _vote_columns: VoteColumns | None = None
    _cohort_column: Labels | None = None

    def __init__(self, data: Source | Join, formula: Formula, layout: Layout) -> None:
        self.formula = formula
        self._layout = layout
        if isinstance(data, Join):
            data.refuse_contradictions(formula, layout)
            self.join = data
            self.source: Source = data.table
            self.keys = data.keys
            self.grid: Grid = data.grid
            return
        self.source = data.snapshot()
        self.keys = find_keys(data, layout.unit, layout.time, self._cohort_name(formula))
        try:
            self.grid = read_grid(data, self.keys, layout.step)
        except DataError as error:
            if not data.misreading():
                raise
            raise DataError(f"The unit and period cannot be read.{data.misreading()}") from error

    def _cohort_name(self, formula: Formula) -> str | None:
        """Return the formula's cohort if it is a column, which is the last resort for the time."""
        name = formula.cohort.column if formula.cohort else None
        return name if name in self.source.names else None

    @property
    def data(self) -> Source:
        """The snapshot of the table that the user passed as ``data``."""
        return self.source if self.join is None else self.join.table.outcomes

    @property
    def ballots(self) -> Any:
        """The object that the user passed as ``ballots``, or None."""
        return None if self.join is None else self.join.ballots

    @cached_property
    def record(self) -> BallotRecord:
        """What the model knows of each row's questions, given its options."""
        if self.join is not None:
            return self.join.record_for(self._layout)
        return read_record(self.source, self.grid, self._layout)

    def reopened(self, formula: Formula, layout: Layout) -> "Reader | None":
        """Return a reader of the same data that shares this one's join and sorted panel.

        The result is None if `layout` may name other units or periods.
        """
        for name in ("unit", "time", "step"):
            if repr(getattr(layout, name)) != repr(getattr(self._layout, name)):
                return None
        if self.join is not None:
            return Reader(self.join, formula, layout)
        if layout.time is None and self.keys.time.name == self._cohort_name(self.formula):
            return None
        other = object.__new__(Reader)
        other.source = self.source
        other.keys = self.keys
        other.grid = self.grid
        other.formula = formula
        other._layout = layout
        return other

    @property
    def layout(self) -> Layout:
        """The model's arguments that say where each part of the data is."""
        return self._layout

    def for_outcome(self, formula: Formula) -> "Reader":
        """Return a reader for another outcome of the formula, which shares what has been read."""
        other = copy.copy(self)
        other.formula = formula
        return other

    def read(
        self,
        environment: Environment | None,
        use_held_column: bool = False,
        weights_by_row: bool = False,
    ) -> Reading:
        """Evaluate and validate every term of the formula and every column that an option names.

        `environment` supplies the names that are not columns. With `use_held_column`, a built
        panel's votes without a running variable count as held, as those of ``ballots=`` always do.
        Weights are read at the votes or, for a regression (`weights_by_row`), in every row.
        """
        formula, evaluator = self.formula, Evaluator(self.source, self.grid, environment)
        outcome = self._outcome(evaluator.series(formula.outcome))
        if self._vote_columns is None:
            self._vote_columns = self._read_votes(environment, use_held_column)
        shared = self._vote_columns
        held, rows, chosen = shared.held, shared.rows, shared.chosen
        evaluator.events += shared.term_events
        weighted = np.full(len(outcome), weights_by_row)
        weighted[rows[chosen]] = True
        weights, weights_name = self._weights(evaluator, weighted)
        covariates = read_covariates(formula.covariates, evaluator, self.grid.positions(rows))
        cohort = self._cohort(evaluator, rows)
        coverage = None
        if self._layout.covered is not None:
            coverage = read_coverage(
                self._layout.covered, self.source, self.grid, self.keys.time, held, weights_by_row
            )
        names = Names(
            outcome=formula.outcome.name,
            treatment=formula.treatment.name,
            running=formula.running.name,
            cutoff=shared.cutoff,
            covariates=covariates.names,
            covariate_terms=tuple(map(product_name, formula.covariates)),
            weights=weights_name,
            covered=None if coverage is None else coverage.text,
        )
        votes = Votes(
            rows,
            shared.margin,
            chosen,
            None if weights is None else weights[rows],
            cohort,
            covariates.values,
        )
        if self.join is not None:
            names = self.join.add_to(names, votes, shared.treated, formula, self._layout)
        dataset = Dataset(
            names=names,
            panel=self.grid.panel,
            outcome=outcome,
            treated=shared.treated,
            held=held,
            votes=votes,
            coverage=None if coverage is None else coverage.distances,
            row_weights=weights if weights_by_row else None,
        )
        dataset = self.record.add_to(dataset)
        return Reading(dataset, shared.running, shared.untallied, coverage, evaluator.events)

    def _read_votes(self, environment: Environment | None, use_held_column: bool) -> VoteColumns:
        """Find the votes, and read their treatment, their margin and whether they are studied."""
        formula, evaluator = self.formula, Evaluator(self.source, self.grid, environment)
        treatment = self._read_as("treatment", read_flags, evaluator.series(formula.treatment))
        running = evaluator.series(formula.running)
        values = self._read_as("running variable", read_numbers, running)
        held = self._held(values)
        untallied = np.zeros_like(held)
        if self._layout.held is None and self.record.held is not None:
            untallied = self.record.held & np.isnan(values)
        if use_held_column:
            held = held | untallied
        rows = (held & ~np.isnan(values)).nonzero()[0]
        at_votes = values[rows]
        lacks_result = held & (treatment == UNKNOWN)
        if self.join is not None and formula.treatment.column == self.join.treatment:
            lacks_result &= ~untallied  # The join reports a vote with neither a tally nor a result.
        if self._layout.held is None and self.join is None:
            refuse_placeholder(str(running.name), at_votes)
        self._require(lacks_result, None, "treatment", formula.treatment.name)
        if not len(rows):
            raise DataError(
                f"There are no votes: the running variable {running.name!r} is missing in every "
                f"row{'' if self._layout.held is None else ' that held= marks'}. Fill it in."
            )
        refuse_infinite(running, at_votes, self.grid.positions(rows))
        chosen = self._subset(rows)
        margin, cutoff = self._margin(at_votes, rows, chosen)
        return VoteColumns(
            treatment == 1,
            held,
            untallied,
            rows,
            at_votes,
            chosen,
            margin,
            cutoff,
            evaluator.events,
        )

    def require_cohorts_and_weights(self, dataset: Dataset, wanted: Ints) -> Ints:
        """Raise `DataError` if one of the `wanted` votes lacks a cohort or a weight.

        Votes with a missing covariate are exempt, as they are dropped anyway. A weight that is a
        term, such as a lag, is bound to be missing somewhere. The rows of the votes that lack such
        a weight are therefore returned, for the caller to warn about.
        """
        votes, name = dataset.votes, dataset.names.weights
        wanted = wanted[~np.isnan(votes.covariates[:, wanted]).any(axis=0)]
        if votes.cohort is not None:
            self._require_of(votes, wanted, votes.cohort.codes < 0, "cohort", votes.cohort.name)
        if votes.weights is None:
            return votes.rows[:0]
        if self.weight_term() is None:
            self._require_of(votes, wanted, np.isnan(votes.weights), "weight", name)
        return votes.rows[wanted][np.isnan(votes.weights[wanted])]

    def _require_of(
        self, votes: Votes, wanted: Ints, lacking: Bools, role: str, name: object
    ) -> None:
        """Raise `DataError` if a `wanted` vote is `lacking`, and list all such studied votes."""
        if lacking[wanted].any():
            self._require(lacking & votes.chosen, votes.rows, role, name, optional=True)

    def cluster_column(self, groups: Any) -> pd.Series:
        """Return the column of clusters that `groups` names or holds, and refuse several."""
        return self.source.trait(one_column_of_clusters(groups, len(self.source)), "groups")[0]

    def clusters(self, groups: Any, votes: Votes, wanted: Ints) -> Labels:
        """Read each vote's cluster from a column or an array. The `wanted` votes must have one."""
        labels = self._labels(self.cluster_column(groups), votes.rows)
        self._require_of(votes, wanted, labels.codes < 0, "cluster", labels.name)
        # Votes with no cluster do not enter this fit. In case a refit uses some, they join the
        # first cluster, which is more conservative than treating them as independent.
        return replace(labels, codes=labels.codes.clip(0))

    def refuse_vote_list(self, dataset: Dataset) -> None:
        """Raise `DataError` if the data is a list of votes rather than a panel.

        In such a list, only the units that vote again have later outcomes. A panel can have a vote
        in every row too, so data is refused only if most of a unit's rows are not consecutive.
        """
        if dataset.held.all() and self.grid.consecutive < 0.5:
            causes = " ".join(as_sentences(dataset.diagnostics))
            raise DataError(
                "The data has only vote rows, so a later outcome exists only where a unit voted "
                "again, and the other votes would count as having a missing outcome. Add a row for "
                "each period without a vote, by joining the list to a table of outcomes with "
                "ballots= or build_panel. For the static RD alone, use DynamicRD with "
                f"window=(0, 0) and lookback=0. {causes}".strip()
            )

    def _read_as(self, role: str, read: Callable[[pd.Series], Array], column: pd.Series) -> Array:
        """Convert a column with `read`, and sort it into the panel's order.

        An error also names the column's `role`, as the formula's terms may be in the wrong order.
        """
        try:
            return self.grid.arrange(read(column))
        except DataError as error:
            raise DataError(f"{error}\nIt stands as the {role} in: {GRAMMAR}") from None

    def _require(
        self, lacking: Bools, rows: Ints | None, role: str, name: object, optional: bool = False
    ) -> None:
        """Raise `DataError` if any vote is `lacking` its value of the column `name`.

        `lacking` has an entry for each of `rows`, or for every row if that is None. `role` says
        what the column is for. It is `optional` if only the votes in the subset need it, and the
        message then suggests ``subset=``.
        """
        if not lacking.any():
            return
        bad = lacking.nonzero()[0] if rows is None else rows[lacking]
        subset = "subset=" if self._layout.subset is None else "a narrower subset"
        subset = subset if optional else ""
        raise missing_value_error(self.source, self.grid, self.join, bad, role, name, subset)

    def _outcome(self, column: pd.Series) -> Floats:
        """Return the outcome in the panel's order, and refuse one that is infinite or constant."""
        values = read_numbers(column)
        refuse_unusable_outcome(column, values)
        return self.grid.arrange(values).astype(float)

    def _held(self, values: Array) -> Bools:
        """Return which rows have a vote: by ``held=``, or else where `values` are not missing.

        `values` are those of the running variable.
        """
        if self.join is not None:
            return cast(Bools, self.join.record.held)
        present = ~np.isnan(values)
        if self._layout.held is None:
            return present
        column = self.source.argument(self._layout.held, "held")
        flags = self.grid.arrange(read_flags(column))
        self._require(
            (flags == UNKNOWN) & present & (values != 0), None, "held= column", column.name
        )
        return flags == 1

    def _subset(self, rows: Ints) -> Bools:
        """Return which of the votes in `rows` are in the subset."""
        if self._layout.subset is None:
            return np.ones(len(rows), dtype=bool)
        column, out_of_reach = self.source.trait(self._layout.subset, "subset")
        flags = np.where(out_of_reach, 0, read_flags(column))[self.grid.positions(rows)]
        self._require(flags == UNKNOWN, rows, "subset= column", column.name)
        if not flags.any():
            raise DataError(f"subset={column.name!r} is false for every vote. Choose some.")
        return flags == 1

    def _margin(self, running: Array, rows: Ints, chosen: Bools) -> tuple[Floats, str | float]:
        """Return each vote's running variable minus its cutoff, and the cutoff's name or value."""
        given = self._layout.cutoff
        if self.join is not None and self.formula.running.column == self.join.running:
            given = self.join.cutoff
        cutoff, name = read_cutoff(self.source, given, self.grid.positions(rows))
        margin = subtract_cutoff(running, cutoff)
        if self.join is not None and self.formula.running.column is None:
            self.join.require_same_sides(self.formula.running.name, margin, rows)
        self._require(chosen & np.isnan(margin), rows, "cutoff", name, optional=True)
        return margin, name

    def weight_term(self) -> Term | None:
        """Return ``weights=`` as a term if it is an expression, and None otherwise."""
        text = self._layout.weights
        if (
            not isinstance(text, str)
            or text in self.source.names
            or not re.search(r"[-+*/(]", text)
        ):
            return None
        # Inside I(...), operators are arithmetic. The term's name leaves that wrapper out.
        ((term,),) = parse_terms(f"I({text})", "weights", self.formula.outcome)
        return Term(term.code[2:-1], None)

    def _weights(self, evaluator: Evaluator, wanted: Bools) -> tuple[Floats | None, str | None]:
        """Return each row's weight, scaled so that the largest is 1, and the weights' name.

        A row that is not `wanted` gets 0. Both are None if the model has no weights.
        """
        if self._layout.weights is None:
            return None, None
        term = self.weight_term()
        column = (
            evaluator.series(term)
            if term
            else self.source.argument(self._layout.weights, "weights")
        )
        weights = np.where(wanted, self.grid.arrange(read_numbers(column)).astype(float), 0)
        refuse_infinite(column, weights, self.grid.positions(np.arange(len(weights))))
        if len(negative := (weights < 0).nonzero()[0]):
            noun = "row" if wanted.all() else "vote"
            raise DataError(
                f"The weights {column.name!r} are negative for {count(len(negative), noun)}: "
                f"{self.grid.panel.describe(negative, weight=weights[negative])}. Correct "
                "them, or set them to 0."
            )
        return weights / (np.fmax.reduce(weights, initial=0) or 1), str(column.name)

    def _cohort(self, evaluator: Evaluator, rows: Ints) -> Labels | None:
        """Return the cohort of each vote in `rows`, or None if the formula has no cohort term."""
        term, period = self.formula.cohort, self.grid.panel.period
        if term is None:
            return None
        if term.column == period.name:
            return replace(period, codes=period.codes[rows])
        if term.column not in self.source.names:  # An expression may differ by outcome.
            return self._labels(evaluator.series(term), rows)
        if self._cohort_column is None:
            self._cohort_column = self._labels(evaluator.series(term), rows)
        return self._cohort_column

    def _labels(self, column: pd.Series, rows: Ints) -> Labels:
        """Return the values of `column` in `rows`, coded as labels."""
        at_votes = column.array.take(self.grid.positions(rows))
        return read_labels(pd.Series(at_votes, name=column.name))

"""Read the columns that a formula and a model's options name into a validated `Dataset`.

Data that cannot be used raises `DataError` here. Data that is only suspicious is left to the checks
in `dynrd.diagnostics.data`. Unless a docstring says otherwise, ``rows`` are positions in the panel,
which is sorted by unit and period, and not in the user's frame.
"""

import copy
import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from dynrd.core.arrays import Array, Bools, Floats, Ints
from dynrd.core.diagnostic import as_sentences
from dynrd.core.exceptions import DataError
from dynrd.core.panel import Dataset, Labels, Names, Votes
from dynrd.core.wording import count, quote
from dynrd.data.columns.flags import UNKNOWN, read_flags
from dynrd.data.columns.labels import read_labels
from dynrd.data.columns.margins import read_cutoff, subtract_cutoff
from dynrd.data.columns.numbers import LARGEST, read_numbers, refuse_infinite
from dynrd.data.columns.source import Source
from dynrd.data.formula.covariates import read_covariates
from dynrd.data.formula.evaluator import Environment, Evaluator
from dynrd.data.formula.events import TermEvent
from dynrd.data.formula.parser import GRAMMAR, Formula, Term, parse_terms, product_name
from dynrd.data.other_votes import with_other_votes
from dynrd.data.panel.coverage import Coverage, read_coverage
from dynrd.data.panel.grid import Grid, read_grid
from dynrd.data.panel.keys import find_keys
from dynrd.data.subsample import subsample


@dataclass(frozen=True)
class Layout:
    """The model's arguments that say where each part of the data is, as the user gave them."""

    unit: Any
    time: Any
    step: int | str | None = None
    cutoff: Any = 0
    held: Any = None
    subset: Any = None
    weights: Any = None
    covered: Any = None
    passed_later: Any = None
    passed_other: Any = None


@dataclass(frozen=True)
class Reading:
    """A dataset as it was read, with the further facts that the checks of the data need.

    `running` is the running variable at each vote, before the cutoff is subtracted. `untallied`
    indicates the rows in which `build_panel` found a vote that has no running variable.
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
    """

    _vote_columns: VoteColumns | None = None
    _cohort_column: Labels | None = None

    def __init__(self, source: Source, formula: Formula, layout: Layout) -> None:
        self.source, self.formula, self._layout = source.snapshot(), formula, layout
        cohort = formula.cohort.column if formula.cohort else None
        self.keys = find_keys(
            source, layout.unit, layout.time, cohort if cohort in source.names else None
        )
        try:
            self.grid: Grid = read_grid(source, self.keys, layout.step)
        except DataError as error:
            if not (misreading := source.misreading()):
                raise
            raise DataError(f"The unit and period cannot be read.{misreading}") from error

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

        `environment` supplies the names that are not columns. With `use_held_column`, the column
        ``held`` that `build_panel` makes is read without being named. Weights are read in the rows
        of the votes or, with `weights_by_row`, in every row.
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
        later, later_name = self._indicator("passed_later")
        other, other_name = self._indicator("passed_other")
        coverage = None
        if self._layout.covered is not None:
            coverage = read_coverage(self._layout.covered, self.grid, self.keys.time, held)
        names = Names(
            outcome=formula.outcome.name,
            treatment=formula.treatment.name,
            running=formula.running.name,
            cutoff=shared.cutoff,
            covariates=covariates.names,
            covariate_terms=tuple(map(product_name, formula.covariates)),
            weights=weights_name,
            passed_later=later_name,
            covered=None if coverage is None else coverage.text,
            passed_other=other_name,
        )
        votes = Votes(
            rows,
            shared.margin,
            chosen,
            None if weights is None else weights[rows],
            cohort,
            covariates.values,
        )
        dataset = Dataset(
            names=names,
            panel=self.grid.panel,
            outcome=outcome,
            treated=shared.treated,
            held=held,
            votes=votes,
            passed_later=later,
            coverage=None if coverage is None else coverage.distances,
            passed_other=other,
            row_weights=weights if weights_by_row else None,
        )
        dataset = with_other_votes(dataset, self.source, self.grid)
        return Reading(dataset, shared.running, shared.untallied, coverage, evaluator.events)

    def _read_votes(self, environment: Environment | None, use_held_column: bool) -> VoteColumns:
        """Find the votes, and read their treatment, their margin and whether they are studied."""
        formula, evaluator = self.formula, Evaluator(self.source, self.grid, environment)
        treatment = self._read_as("treatment", read_flags, evaluator.series(formula.treatment))
        running = evaluator.series(formula.running)
        values = self._read_as("running variable", read_numbers, running)
        held, untallied = self._held(values), self._votes_without_running(values)
        if use_held_column:
            held = held | untallied
        rows = (held & ~np.isnan(values)).nonzero()[0]
        at_votes = values[rows]
        if self._layout.held is None:
            _refuse_placeholder(str(running.name), at_votes)
        self._require(held & (treatment == UNKNOWN), None, "treatment", formula.treatment.name)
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

    def clusters(self, groups: Any, votes: Votes, wanted: Ints) -> Labels:
        """Read each vote's cluster from a column or an array. The `wanted` votes must have one."""
        # A short list of names or arrays is several columns, and not one label for each row.
        n_columns = groups.shape[1] if len(getattr(groups, "shape", ())) == 2 else 1
        listed = isinstance(groups, list | tuple) and 0 < len(groups) < min(len(self.source), 10)
        if listed and all(isinstance(item, str) or np.ndim(item) == 1 for item in groups):
            n_columns, groups = len(groups), groups[0]
        if n_columns > 1:
            raise DataError(
                f"groups has {n_columns} columns, but two-way clustering is not offered. Pass one "
                "column. If they name a cluster together, as state and county do, number the "
                "combinations with data.groupby([...]).ngroup()."
            )
        labels = self._labels(self.source.argument(groups, "groups"), votes.rows)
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
            raise DataError(
                "The data has only vote rows, so a later outcome exists only where a unit voted "
                "again, and the other votes would count as having a missing outcome. Add a row for "
                "each period without a vote; build_panel joins a list of votes to a panel of "
                "outcomes. For the static RD alone, use DynamicRD with window=(0, 0) and "
                f"lookback=0. {' '.join(as_sentences(dataset.diagnostics))}".strip()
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
        remedy = ""
        if optional:
            how = "subset=" if self._layout.subset is None else "a narrower subset"
            if how == "subset=" and name in self.source.names:
                missing = self.source.column(name).isna().to_numpy()[self.grid.positions(bad)]
                how += f"data[{name!r}].notna()" if missing.all() else ""
            remedy = f", or keep those votes only as treatments, with {how}"
        raise DataError(
            f"The {role} {name!r} is missing for {count(len(bad), 'vote')}: "
            f"{self.grid.panel.describe(bad)}. Fill it in{remedy}. Dropping their rows would erase "
            "any treatment in them."
        )

    def _outcome(self, column: pd.Series) -> Floats:
        """Return the outcome in the panel's order, and refuse one that is infinite or constant."""
        values = read_numbers(column)
        outcome = self.grid.arrange(values).astype(float)
        low, high = np.fmin.reduce(outcome), np.fmax.reduce(outcome)
        if max(-low, high) > LARGEST:
            refuse_infinite(column, values)
        if not low < high:
            problem = "is missing" if np.isnan(low) else f"is constant: it is {quote(low)}"
            raise DataError(
                f"The outcome {column.name!r} {problem} in all rows, so there is nothing to "
                "estimate. Check the column, and the merge that made it."
            )
        if high - low < 1 / LARGEST:
            raise DataError(
                f"The outcome {column.name!r} varies by only {high - low:g}. Rescale it."
            )
        return outcome

    def _held(self, values: Array) -> Bools:
        """Return which rows have a vote: by ``held=``, or else where `values` are not missing.

        `values` are those of the running variable.
        """
        present = ~np.isnan(values)
        if self._layout.held is None:
            return present
        column = self.source.argument(self._layout.held, "held")
        flags = self.grid.arrange(read_flags(column))
        self._require(
            (flags == UNKNOWN) & present & (values != 0), None, "held= column", column.name
        )
        return flags == 1

    def _votes_without_running(self, values: Array) -> Bools:
        """Return which rows have a vote according to `build_panel`, but no running variable."""
        if self._layout.held is not None or not {"held", "n_votes"} <= set(self.source.names):
            return np.zeros(len(values), dtype=bool)
        held = self.source.column("held").isin([1]).to_numpy(dtype=bool)
        return self.grid.arrange(held) & np.isnan(values)

    def _indicator(self, name: str) -> tuple[Bools | None, str | None]:
        """Return the 0/1 column that the option `name` gives, and that column's name.

        By default it is the column called `name`. Both are None if there is no such column.
        """
        given = getattr(self._layout, name)
        if isinstance(given, bool | np.bool_):
            given = name if given else False
        if given is False or (given is None and name not in self.source.names):
            return None, None
        try:
            column = self.source.argument(name if given is None else given, name)
            return self.grid.arrange(read_flags(column)) == 1, str(column.name)
        except DataError:
            if given is None:  # The user's own column, which only shares the name.
                return None, None
            raise

    def _subset(self, rows: Ints) -> Bools:
        """Return which of the votes in `rows` are in the subset."""
        if self._layout.subset is None:
            return np.ones(len(rows), dtype=bool)
        column = self.source.argument(self._layout.subset, "subset")
        flags = read_flags(column)[self.grid.positions(rows)]
        self._require(flags == UNKNOWN, rows, "subset= column", column.name)
        if not flags.any():
            raise DataError(f"subset={column.name!r} is false for every vote. Choose some.")
        return flags == 1

    def _margin(self, running: Array, rows: Ints, chosen: Bools) -> tuple[Floats, str | float]:
        """Return each vote's running variable minus its cutoff, and the cutoff's name or value."""
        cutoff, name = read_cutoff(self.source, self._layout.cutoff, self.grid.positions(rows))
        margin = subtract_cutoff(running, cutoff)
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


def _refuse_placeholder(name: str, running: Array) -> None:
    """Raise `DataError` if one value, which must mean "no vote", fills over half of `running`."""
    if len(running) < 2:
        return
    # A value that fills half the rows is also the most common in a subsample, which is faster.
    values, counts = np.unique(running[subsample(len(running))], return_counts=True)
    value = values[counts.argmax()]
    if 2 * (repeats := np.count_nonzero(running == value)) > len(running):
        raise DataError(
            f"The running variable {name!r} is {quote(value)} in {repeats:,} of its "
            f"{len(running):,} rows, so that value seems to stand for 'no vote'. Pass held= with a "
            "0/1 column that marks the rows with a vote, or make the other rows missing."
        )

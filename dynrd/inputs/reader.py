"""Read a formula's columns into a checked `Dataset`."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from dynrd.core.arrays import Array, Bools, Floats, Ints
from dynrd.core.exceptions import DataError
from dynrd.core.panel import Dataset, Labels, Names, Votes
from dynrd.core.wording import count, quote
from dynrd.inputs.checks.suspicions import refuse_filler, suspicions
from dynrd.inputs.columns.flags import UNKNOWN, read_flags
from dynrd.inputs.columns.labels import read_labels
from dynrd.inputs.columns.margins import read_cutoff, subtract_cutoff
from dynrd.inputs.columns.numbers import LARGEST, read_numbers, refuse_infinite
from dynrd.inputs.columns.source import Source
from dynrd.inputs.formula.covariates import read_covariates
from dynrd.inputs.formula.evaluator import Environment, Evaluator
from dynrd.inputs.formula.parser import GRAMMAR, Formula, product_name
from dynrd.inputs.layout.coverage import beyond_the_record, read_coverage
from dynrd.inputs.layout.grid import Grid, read_grid
from dynrd.inputs.layout.keys import find_keys

LATER = "passed_later"


@dataclass(frozen=True)
class Layout:
    """Where the user says each part of the data is."""

    unit: Any
    time: Any
    step: int | str | None = None
    cutoff: Any = 0
    held: Any = None
    subset: Any = None
    weights: Any = None
    covered: Any = None
    passed_later: Any = None


class Reader:
    """Reads one frame, and stays with the model to read the clusters that a fit may name."""

    def __init__(self, source: Source, formula: Formula, layout: Layout) -> None:
        self.source, self._formula, self._layout = source, formula, layout
        cohort = formula.cohort.column if formula.cohort else None
        keys = find_keys(
            source, layout.unit, layout.time, cohort if cohort in source.names else None
        )
        self._time = keys.time
        try:
            self.grid: Grid = read_grid(source, keys, layout.step)
        except DataError as error:
            if not (misreading := source.misreading()):
                raise
            raise DataError(f"The unit and period cannot be read.{misreading}") from error

    def read(self, environment: Environment | None, own_held: bool = False) -> Dataset:
        """Evaluate and check every part of the model.

        With `own_held`, the column ``held`` that `build_panel` makes is read without being named.
        """
        formula, evaluator = self._formula, Evaluator(self.source, self.grid, environment)
        outcome = self._outcome(evaluator.series(formula.outcome))
        treatment = self._read_as("treatment", read_flags, evaluator.series(formula.treatment))
        running = evaluator.series(formula.running)
        values = self._read_as("running variable", read_numbers, running)
        held, listed = self._held(values), self._listed(values)
        if own_held:
            held = held | listed
        rows = (held & ~np.isnan(values)).nonzero()[0]
        at_votes = values[rows]
        if self._layout.held is None:
            refuse_filler(str(running.name), at_votes)
        self._require(held & (treatment == UNKNOWN), None, "treatment", formula.treatment.name)
        if not len(rows):
            raise DataError(
                f"There are no votes: the running variable {running.name!r} is missing in every "
                f"row{'' if self._layout.held is None else ' that held= marks'}. Fill it in."
            )
        positions = self.grid.positions(rows)
        refuse_infinite(running, at_votes, positions)
        chosen = self._subset(rows)
        margin, cutoff = self._margin(at_votes, rows, chosen)
        weights, weights_name = self._weights(rows, chosen)
        covariates = read_covariates(formula.covariates, evaluator, positions)
        cohort = self._cohort(evaluator, rows, chosen)
        later, later_name = self._passed_later()
        treated, coverage, covered = treatment == 1, None, None
        if self._layout.covered is not None:
            coverage, covered = read_coverage(self._layout.covered, self.grid, self._time, held)
        names = Names(
            outcome=formula.outcome.name,
            treatment=formula.treatment.name,
            running=formula.running.name,
            cutoff=cutoff,
            covariates=covariates.names,
            covariate_terms=tuple(map(product_name, formula.covariates)),
            weights=weights_name,
            passed_later=later_name,
            covered=covered,
        )
        votes = Votes(rows, margin, chosen, weights, cohort, covariates.values)
        panel = self.grid.panel
        dataset = Dataset(names, panel, outcome, treated, held, votes, (), later, coverage)
        cautions = (
            *self.grid.cautions,
            *evaluator.cautions,
            *(text for term, text in formula.doubts if term.name in covariates.names),
            *suspicions(dataset, at_votes, self._layout.held is not None, listed),
            beyond_the_record(panel, rows, outcome) if coverage is None else "",
        )
        return replace(dataset, cautions=tuple(dict.fromkeys(filter(None, cautions))))

    def clusters(self, groups: Any, votes: Votes) -> Labels:
        """Read each vote's cluster from a column or an array."""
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
        return self._labels(
            self.source.argument(groups, "groups"), "cluster", votes.rows, votes.chosen
        )

    def refuse_vote_list(self, dataset: Dataset) -> None:
        """Refuse a list of votes, in which only the units that vote again have later outcomes."""
        if dataset.held.all() and self.grid.consecutive < 0.5:
            raise DataError(
                "The data has only vote rows, so a later outcome exists only where a unit voted "
                "again, and the other votes would count as having a missing outcome. Add a row for "
                "each period without a vote; build_panel joins a list of votes to a panel of "
                "outcomes. For the ordinary RD alone, use DynamicRD with window=(0, 0) and "
                f"lookback=0. {' '.join(self.grid.cautions)}".strip()
            )

    def _read_as(self, role: str, read: Callable[[pd.Series], Array], column: pd.Series) -> Array:
        """Read a column, whose faults may only mean that the terms are in the wrong order."""
        try:
            return self.grid.arrange(read(column))
        except DataError as error:
            raise DataError(f"{error}\nIt stands as the {role} in: {GRAMMAR}") from None

    def _require(
        self, lacking: Bools, rows: Ints | None, role: str, name: object, optional: bool = False
    ) -> None:
        """Refuse votes that lack something. `lacking` runs over `rows`, or over all rows.

        A part is `optional` if only the votes in the subset need it.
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
        values = read_numbers(column)
        refuse_infinite(column, values)
        outcome = self.grid.arrange(values).astype(float)
        low, high = np.fmin.reduce(outcome), np.fmax.reduce(outcome)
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
        present = ~np.isnan(values)
        if self._layout.held is None:
            return present
        column = self.source.argument(self._layout.held, "held")
        flags = self.grid.arrange(read_flags(column))
        self._require(
            (flags == UNKNOWN) & present & (values != 0), None, "held= column", column.name
        )
        return flags == 1

    def _listed(self, values: Array) -> Bools:
        """Mark the votes that `build_panel` found, but that have no running variable."""
        if self._layout.held is not None or not {"held", "n_votes"} <= set(self.source.names):
            return np.zeros(len(values), dtype=bool)
        return self.grid.arrange(self.source.column("held").isin([1]).to_numpy()) & np.isnan(values)

    def _passed_later(self) -> tuple[Bools | None, str | None]:
        given = self._layout.passed_later
        if isinstance(given, bool | np.bool_):
            given = LATER if given else False
        if given is False or (given is None and LATER not in self.source.names):
            return None, None
        try:
            column = self.source.argument(LATER if given is None else given, LATER)
            return self.grid.arrange(read_flags(column)) == 1, str(column.name)
        except DataError:
            if given is None:  # The user's own column, which only shares the name.
                return None, None
            raise

    def _subset(self, rows: Ints) -> Bools:
        if self._layout.subset is None:
            return np.ones(len(rows), dtype=bool)
        column = self.source.argument(self._layout.subset, "subset")
        flags = read_flags(column)[self.grid.positions(rows)]
        self._require(flags == UNKNOWN, rows, "subset= column", column.name)
        if not flags.any():
            raise DataError(f"subset={column.name!r} is false for every vote. Choose some.")
        return flags == 1

    def _margin(self, running: Array, rows: Ints, chosen: Bools) -> tuple[Floats, str | float]:
        cutoff, name = read_cutoff(self.source, self._layout.cutoff, self.grid.positions(rows))
        margin = subtract_cutoff(running, cutoff)
        self._require(chosen & np.isnan(margin), rows, "cutoff", name, optional=True)
        return margin, name

    def _weights(self, rows: Ints, chosen: Bools) -> tuple[Floats | None, str | None]:
        if self._layout.weights is None:
            return None, None
        column, positions = (
            self.source.argument(self._layout.weights, "weights"),
            self.grid.positions(rows),
        )
        weights = np.where(chosen, read_numbers(column)[positions].astype(float), 0)
        refuse_infinite(column, weights, positions)
        self._require(np.isnan(weights), rows, "weight", column.name, optional=True)
        if (negative := weights < 0).any():
            raise DataError(
                f"The weights {column.name!r} are negative for "
                f"{count(int(negative.sum()), 'vote')}: "
                f"{self.grid.panel.describe(rows[negative], weight=weights[negative])}. Correct "
                "them, or set them to 0."
            )
        return weights / (weights.max() or 1), str(column.name)

    def _cohort(self, evaluator: Evaluator, rows: Ints, chosen: Bools) -> Labels | None:
        term, period = self._formula.cohort, self.grid.panel.period
        if term is None:
            return None
        if term.column == period.name:
            return replace(period, codes=period.codes[rows])
        return self._labels(evaluator.series(term), "cohort", rows, chosen)

    def _labels(self, column: pd.Series, role: str, rows: Ints, chosen: Bools) -> Labels:
        at_votes = pd.Series(column.array.take(self.grid.positions(rows)), name=column.name)
        labels = read_labels(at_votes)
        self._require(chosen & (labels.codes < 0), rows, role, column.name, optional=True)
        return labels

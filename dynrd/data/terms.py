"""Evaluate terms outside the model's formula, at the model's votes.

They serve ``conditional_on`` and post-estimation methods such as balance tests and subgroups.
"""

import copy
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from dynrd.core.arrays import Bools, Floats
from dynrd.core.exceptions import FormulaError
from dynrd.core.panel import Dataset, Labels
from dynrd.data.columns.labels import read_labels
from dynrd.data.columns.numbers import read_numbers, refuse_infinite
from dynrd.data.formula.covariates import read_covariates
from dynrd.data.formula.effect_terms import TermDesign, read_design
from dynrd.data.formula.evaluator import Environment, Evaluator
from dynrd.data.formula.events import ReadAtVotes, TermEvent, UsedAsGroups
from dynrd.data.formula.parser import Term, parse_terms, product_name
from dynrd.data.reader import Reader


class TermReader:
    """Evaluates terms on the frame behind a dataset, and returns their values at its votes.

    Error messages call the frame `title`, and call the argument that holds the terms `role`. Facts
    that the diagnostics need about each evaluation are appended to `events`.
    """

    def __init__(
        self,
        reader: Reader,
        dataset: Dataset,
        environment: Environment | None,
        events: list[TermEvent],
        title: str = "data",
    ) -> None:
        source = copy.copy(reader.source)
        source.title = title
        self._reader = reader
        self._evaluator = Evaluator(source, reader.grid, environment)
        self._evaluator.events = events
        self._grid, self._outcome = reader.grid, reader.formula.outcome
        self._dataset, self._positions = dataset, reader.grid.positions(dataset.votes.rows)

    def parse(self, text: object, role: str) -> tuple[tuple[Term, ...], ...]:
        """Parse the terms in `text`, in which ``own_lag`` is a lag of the model's outcome."""
        return parse_terms(text, role, self._outcome)

    def columns(self, text: object, role: str, every: bool = False) -> dict[str, Floats]:
        """Return the numeric columns that the terms in `text` expand to, by name.

        Each term is expanded separately, so that its missing values do not spread to the others.
        With `every`, the reference category of a categorical term gets an indicator too.
        """
        found: dict[str, Floats] = {}
        for product in self.parse(text, role):
            expanded = read_covariates([product], self._evaluator, self._positions, every)
            found |= zip(expanded.names, expanded.values, strict=True)
        if not found:
            raise FormulaError(f"{role}={text!r} takes only one value among the votes.")
        return found

    def design(self, text: object, role: str, wanted: Bools) -> TermDesign:
        """Expand the terms in `text` together, as a regression would, at the `wanted` votes."""
        return read_design(self.parse(text, role), self._evaluator, self._positions, wanted)

    def numbers(self, text: object, role: str) -> tuple[str, Floats]:
        """Return the name of the single term in `text`, and its numeric value at each vote."""
        term = _parse_single_term(text, role, self._outcome)
        column = self._evaluator.series(term)
        values = read_numbers(column)[self._positions].astype(float)
        refuse_infinite(column, values, self._positions)
        return term.name, values

    def labels(self, text: object, role: str) -> Labels:
        """Return the value of the single term in `text` at each vote, as a group label."""
        term = _parse_single_term(text, role, self._outcome)
        column = self._in_added_rows(self._evaluator.series(term), role)
        self._evaluator.events += [ReadAtVotes(term, column, self._positions), UsedAsGroups(column)]
        return replace(read_labels(column.iloc[self._positions]), name=term.name)

    def _in_added_rows(self, column: pd.Series, role: str) -> pd.Series:
        """Fill in the rows that a join added, as for ``subset=``: from the unit or the period."""
        rows = self._reader.data.frame.index
        if len(rows) == len(column) or not column.iloc[len(rows) :].isna().any():
            return column
        own = column.iloc[: len(rows)].set_axis(rows).rename(None)
        filled, _ = self._reader.source.trait(own, role)
        return column.where(column.notna(), filled)

    def conditioned(self, products: Sequence[Sequence[Term]]) -> Dataset:
        """Return the dataset with the terms `products` as its ``conditional_on`` variables."""
        dataset, text = self._dataset, " + ".join(map(product_name, products))
        values = read_covariates(products, self._evaluator, self._positions).values
        if not len(values) or (np.nanmin(values, axis=1) == np.nanmax(values, axis=1)).all():
            raise FormulaError(f"conditional_on={text!r} takes only one value among the votes.")
        return replace(
            dataset,
            names=replace(dataset.names, conditional_on=text),
            votes=replace(dataset.votes, conditions=values),
        )


def _parse_single_term(text: object, role: str, outcome: Term) -> Term:
    match parse_terms(text, role, outcome):
        case [[term]]:
            return term
    raise FormulaError(
        f"{role} must be one column or expression, not {text!r}. Write arithmetic inside I(...)."
    )

"""The user's options that tables share: ``digits``, ``stars``, ``labels`` and ``statistic``."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from dynrd.core import validate
from dynrd.core.diagnostic import Diagnostic
from dynrd.core.exceptions import DataError
from dynrd.core.wording import count, nearest, quote, some, tau_name
from dynrd.output.tables.cells import Cell, Name, Number, Phrase, parts_of, phrase
from dynrd.output.tables.formats import Summary, Table

AVERAGE = "Average"

Stars = bool | Sequence[float]
NumberFormat = Callable[[float], Number]

_USUAL_LEVELS = (0.1, 0.05, 0.01)
_MOST_DECIMALS = 15
_STATISTICS = {
    "se": "Standard errors are in parentheses.",
    "ci": "95% confidence intervals are in brackets.",
    "pvalue": "P-values are in parentheses.",
}
# Keys of ``labels`` that also stand for a row whose name differs between tables or versions.
_SYNONYMS = {"Average effect": AVERAGE, "Votes in bandwidth": "Effective observations"}


class TableStyle:
    """How the user wants a table's numbers, stars and names to be written."""

    def __init__(
        self, digits: Any = None, stars: Any = False, labels: Any = None, statistic: Any = "se"
    ) -> None:
        if digits is not None:
            digits = validate.integer("digits", digits, 0, _MOST_DECIMALS)
        self._digits = digits
        self._labels = labels
        self._statistic = validate.choice("statistic", statistic, _STATISTICS)
        self.levels = _read_stars(stars)

    def numbers(
        self, estimates: ArrayLike, errors: ArrayLike, least: int | None = None
    ) -> NumberFormat:
        """Return the format of some estimates: the user's `digits`, or else `number_format`."""
        if self._digits is None:
            return number_format(estimates, errors, least)
        return with_decimals(self._digits)

    def starred(self, number: Number, pvalue: float) -> Number:
        """Give `number` one star for each significance level that `pvalue` is below."""
        return replace(number, stars=sum(bool(pvalue < level) for level in self.levels))

    def estimate(self, row: pd.Series, show: NumberFormat) -> tuple[Cell, Cell]:
        """Return the estimate in a `row` of ``summary_frame()``, and what stands under it."""
        estimate = self.starred(show(row["estimate"]), row["pvalue"])
        if self._statistic == "ci":
            return estimate, phrase("[", show(row["ci_lower"]), ", ", show(row["ci_upper"]), "]")
        if self._statistic == "pvalue":
            return estimate, in_parentheses(probability(row["pvalue"]))
        return estimate, in_parentheses(show(row["se"]))

    @property
    def statistic_note(self) -> str:
        """The sentence that says what `estimate` puts under each estimate."""
        return _STATISTICS[self._statistic]

    @property
    def legend(self) -> list[str]:
        """The note that explains the stars, if there are any."""
        parts = [f"{'*' * n} p < {level:g}" for n, level in enumerate(self.levels, 1)]
        return [f"{', '.join(parts)}."] if parts else []

    def refuse_stars(self, reason: str) -> None:
        """Raise an error if the user asked for stars in a table that has no tests."""
        if self.levels:
            raise DataError(f"This table cannot have stars, because {reason}. Leave out stars=.")

    def summary(
        self,
        tables: Sequence[Table],
        notes: Sequence[Cell],
        diagnostics: Sequence[Diagnostic],
        outcome: str | None = None,
    ) -> Summary:
        """Return a summary with the user's labels, and the stars' legend.

        The `outcome` may have a label even if the summary does not name it.
        """
        cells = [*(cell for table in tables for cell in table.cells), *notes]
        if outcome is not None:
            cells.append(Name(outcome))
        labels = Renaming(self._labels, cells)
        tables = [table.with_cells(labels.apply) for table in tables]
        return Summary(tables, [*map(labels.apply, notes), *self.legend], diagnostics)


class Renaming:
    """The user's ``labels``, with each key matched to the `cells` that it refers to.

    A key refers to one of the user's own names if it can. Otherwise it refers to an event time, or
    to a whole cell of dynrd's words. It never replaces a part of those words.
    """

    def __init__(self, labels: Any, cells: Iterable[Cell]) -> None:
        if not isinstance(labels, Mapping | None):
            raise DataError(f"labels must be a dict of new names, not {quote(labels)}.")
        self._new: dict[Cell, Name] = {}
        if not labels:
            return
        cells = list(cells)
        names = [part for cell in cells for part in parts_of(cell) if isinstance(part, Name)]
        others = [cell for cell in cells if not isinstance(cell, Name | Number) and str(cell)]
        for key, label in labels.items():
            found: Sequence[Cell] = [name for name in names if name.is_called(key)]
            if not found:
                if validate.is_number(key) and key % 1 == 0:
                    key = tau_name(int(key))
                found = [cell for cell in others if str(cell) in (key, _SYNONYMS.get(key))]
            if not found:
                hint = nearest(key, map(str, [*names, *others]))
                raise DataError(f"labels renames {quote(key)}, which is not in the table.{hint}")
            self._new.update(dict.fromkeys(found, Name(str(label))))

    def apply(self, cell: Cell) -> Cell:
        """Return the label of `cell`, or else the cell with the labels of any names in it."""
        if cell in self._new:
            return self._new[cell]
        if isinstance(cell, Phrase):
            return phrase(*(self.apply(p) if isinstance(p, Name) else p for p in cell.parts))
        return cell


def for_each_column(option: str, given: Any, columns: Sequence[Name]) -> list[Any]:
    """Return the value of an option for each of `columns`.

    It is `given` as one value for all, as a list, or as a dict, whose missing columns get None.
    """
    if isinstance(given, Mapping):
        values = [None] * len(columns)
        for key, value in given.items():
            found = [i for i, column in enumerate(columns) if column.is_called(key)]
            if not found:
                raise DataError(
                    f"{option} names {quote(key)}, which is not in the table."
                    + nearest(key, map(str, columns))
                )
            for i in found:
                values[i] = value
        return values
    if not isinstance(given, list | tuple | np.ndarray):
        return [given] * len(columns)
    if len(given) != len(columns):
        names = some([quote(column.text) for column in columns])
        raise DataError(
            f"{option} has {len(given)} entries for {count(len(columns), 'column')} ({names}). "
            "Give one for each, or a dict."
        )
    return list(given)


def number_format(
    estimates: ArrayLike, errors: ArrayLike, least: int | None = None
) -> NumberFormat:
    """Return a function that formats all the numbers of a table with the same decimals.

    There are enough decimals to give the median standard error three significant digits. There are
    no fewer than `least`, unless that would make the largest number longer than eight digits.
    """
    errors = np.asarray(errors, dtype=float)
    typical = np.median(errors[errors > 0]) if (errors > 0).any() else 1.0
    largest = np.fmax.reduce(np.abs(np.append(estimates, errors)), initial=0)
    needed = max(2 - math.floor(math.log10(typical)), 0) if math.isfinite(typical) else 0
    if needed > _MOST_DECIMALS or largest >= 1e15:  # No paper has such units.
        return lambda value: Number(value, ".2e")
    if least is None:
        least = 2 if typical >= 10 else 4
    return with_decimals(max(needed, min(least, 8 - len(f"{largest:.0f}"))))


def with_decimals(decimals: int) -> NumberFormat:
    """Return a format with fixed decimals."""
    return lambda value: Number(value, f".{decimals}f")


probability = with_decimals(3)
"""The format of a p-value."""


def in_parentheses(number: Number) -> Number:
    """Return `number` in parentheses, as a standard error is printed."""
    return replace(number, in_parentheses=True)


def two_rows(label: Cell, pairs: Sequence[tuple[Cell, Cell]]) -> list[list[Cell]]:
    """Return a row with the first cell of each pair, and under it a row with the second."""
    return [[label, *(top for top, _ in pairs)], ["", *(under for _, under in pairs)]]


def with_errors(
    label: Cell, estimates: Iterable[float], errors: Iterable[float], show: NumberFormat
) -> list[list[Cell]]:
    """Return a row of estimates, and a second row with their standard errors in parentheses."""
    pairs = zip(map(show, estimates), map(in_parentheses, map(show, errors)), strict=True)
    return two_rows(label, list(pairs))


def _read_stars(stars: Any) -> list[float]:
    """Return the significance levels that `stars` asks for, from the one for a single star on."""
    if stars is None or (isinstance(stars, int | np.integer | np.bool_) and stars in (0, 1)):
        return list(_USUAL_LEVELS) if stars else []
    levels = validate.as_list(stars)
    if not all(validate.is_number(level) and 0 < level < 1 for level in levels):
        raise DataError(
            "stars must be True, False, or significance levels between 0 and 1, such as "
            f"[0.05, 0.01], not {quote(stars)}."
        )
    return sorted(set(map(float, levels)), reverse=True)

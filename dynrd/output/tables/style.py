"""The user's ``digits``, ``stars`` and ``labels``, which every table of estimates accepts."""

import math
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from dynrd.core import validate
from dynrd.core.diagnostic import Diagnostic
from dynrd.core.exceptions import DataError
from dynrd.core.wording import nearest, quote, tau_name
from dynrd.output.tables.formats import Summary, Table

AVERAGE = "Average"

Stars = bool | Sequence[float]
NumberFormat = Callable[[float], str]

_USUAL_LEVELS = (0.1, 0.05, 0.01)
_MOST_DECIMALS = 15


class TableStyle:
    """How the user wants a table's numbers, stars and names to be written."""

    def __init__(self, digits: Any = None, stars: Any = False, labels: Any = None) -> None:
        if digits is not None:
            digits = validate.integer("digits", digits, 0, _MOST_DECIMALS)
        self._digits, self.levels, self._labels = digits, _read_stars(stars), labels

    def numbers(
        self, estimates: ArrayLike, errors: ArrayLike, least: int | None = None
    ) -> NumberFormat:
        """Return the format of some estimates: the user's `digits`, or else `number_format`."""
        if self._digits is None:
            return number_format(estimates, errors, least)
        return with_decimals(self._digits)

    def stars(self, pvalue: float) -> str:
        """Return one star for each significance level that `pvalue` is below."""
        return "".join("*" for level in self.levels if pvalue < level)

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
        notes: Sequence[str],
        diagnostics: Sequence[Diagnostic],
        outcome: str | None = None,
    ) -> Summary:
        """Return a summary with the user's labels in its tables, and the stars' legend.

        A label can replace any row label or column heading, and the name of the `outcome`.
        """
        if self._labels is not None:
            known = [name for table in tables for name in table.names]
            names = renamed(_by_row_label(self._labels), [*known, *filter(None, [outcome])])
            tables = [table.renamed(names) for table in tables]
            for table in tables if outcome else ():
                word = rf"(?<!\w){re.escape(str(outcome))}(?!\w)"
                table.title = names[outcome].join(re.split(word, table.title))
        return Summary(tables, [*notes, *self.legend], diagnostics)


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
        return lambda value: "" if np.isnan(value) else f"{value:.2e}"
    if least is None:
        least = 2 if typical >= 10 else 4
    return with_decimals(max(needed, min(least, 8 - len(f"{largest:.0f}"))))


def with_decimals(decimals: int) -> NumberFormat:
    """Return a format with fixed decimals, which leaves NaN blank and never writes ``-0.00``."""

    def write(value: float) -> str:
        text = "" if np.isnan(value) else f"{value:.{decimals}f}"
        return text.lstrip("-") if text and float(text) == 0 else text

    return write


probability = with_decimals(3)
"""The format of a p-value."""


def with_errors(
    label: str, estimates: Iterable[float], errors: Iterable[float], show: NumberFormat
) -> list[list[str]]:
    """Return a row of estimates, and a second row with their standard errors in parentheses."""
    return [
        [label, *map(show, estimates)],
        ["", *(f"({text})" if text else "" for text in map(show, errors))],
    ]


def renamed(labels: Mapping[Any, str] | None, names: Iterable[Any]) -> dict[Any, str]:
    """Map each of `names` to the label that the user gave it in `labels`, or else to itself."""
    found = {name: str(name) for name in names}
    if not isinstance(labels, Mapping | None):
        raise DataError(f"labels must be a dict of new names, not {quote(labels)}.")
    for name, label in (labels or {}).items():
        if name not in found:
            raise DataError(
                f"labels renames {quote(name)}, which is not in the table.{nearest(name, found)}"
            )
        found[name] = str(label)
    return found


def _by_row_label(labels: Any) -> Any:
    """Translate the keys that a comparison accepts: event times, and "Average effect"."""
    if not isinstance(labels, Mapping):
        return labels
    rows = {key: tau_name(int(key)) for key in labels if validate.is_number(key) and key % 1 == 0}
    rows["Average effect"] = AVERAGE
    return {rows.get(key, key): label for key, label in labels.items()}


def _read_stars(stars: Any) -> list[float]:
    """Return the significance levels that `stars` asks for, from the one for a single star on."""
    if stars is None or isinstance(stars, bool | np.bool_):
        return list(_USUAL_LEVELS) if stars else []
    levels = {validate.number("Each of stars", level, 0, 1) for level in validate.as_list(stars)}
    return sorted(levels, reverse=True)

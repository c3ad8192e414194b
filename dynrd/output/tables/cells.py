"""The typed contents of a table, which stay typed until a writer turns them into text.

A plain ``str`` is dynrd's own words. The other cells hold a user's name, a number or event times,
and a `Phrase` joins several. ``str(cell)`` is the plain text of any of them.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

from dynrd.core import validate
from dynrd.core.wording import plain_number, tau_name, tau_names


@dataclass(frozen=True)
class Name:
    """Text of the user's, which no writer rewords. Options refer to it by `text` or by `keys`."""

    text: str
    keys: tuple[Any, ...] = ()

    def __str__(self) -> str:
        return self.text

    def is_called(self, key: Any) -> bool:
        """Return whether the `key` of an option such as ``labels`` refers to this name."""
        if validate.is_number(key):  # 0 and 1 do not stand for the groups False and True.
            return key in filter(validate.is_number, self.keys)
        if isinstance(key, str) and "(" in key:  # A formula's I(a/b) is named I(a / b).
            return key.replace(" ", "") == self.text.replace(" ", "") or key in self.keys
        return key == self.text or key in self.keys


@dataclass(frozen=True)
class Number:
    """A `value` with its Python format, such as ``".3f"``. NaN is a blank cell."""

    value: float
    format: str
    stars: int = 0
    in_parentheses: bool = False

    def __str__(self) -> str:
        return self.marked(self.digits)

    @property
    def digits(self) -> str:
        """The number alone. Zero has no sign, unless stars say that it is a rounded effect."""
        if math.isnan(self.value):
            return ""
        text = format(self.value, self.format)
        if not self.stars and not text.strip("-0."):
            return text.lstrip("-")
        return text

    def marked(self, digits: str) -> str:
        """Add the parentheses and the stars to a writer's form of the `digits`."""
        if not digits:
            return ""
        if self.in_parentheses:
            digits = f"({digits})"
        return digits + "*" * self.stars


@dataclass(frozen=True)
class Range:
    """The smallest and the largest of some positive numbers."""

    low: Number
    high: Number

    def __str__(self) -> str:
        return f"{self.low} to {self.high}"


@dataclass(frozen=True)
class EventTime:
    """One event time, which is ``tau[2]`` in plain text, and "2 years after" in a paper."""

    tau: int

    def __str__(self) -> str:
        return tau_name(self.tau)


@dataclass(frozen=True)
class EventTimes:
    """Several event times, which are ``tau[0] to tau[2]`` in plain text."""

    taus: tuple[int, ...]

    def __str__(self) -> str:
        return tau_names(self.taus)


@dataclass(frozen=True)
class Phrase:
    """Cells that are printed one after another. `phrase` and `joined` make one."""

    parts: tuple[Cell, ...]

    def __str__(self) -> str:
        return "".join(map(str, self.parts))


Cell = str | Name | Number | Range | EventTime | EventTimes | Phrase
Rows = Sequence[Sequence[Cell]]


def parts_of(cell: Cell) -> tuple[Cell, ...]:
    """Return the parts of a phrase, or any other cell alone."""
    return cell.parts if isinstance(cell, Phrase) else (cell,)


def phrase(*cells: Cell) -> Phrase:
    """Join `cells` with nothing between them."""
    return Phrase(tuple(part for cell in cells for part in parts_of(cell)))


def joined(cells: Iterable[Cell], separator: str = ", ", last: str | None = None) -> Phrase:
    """Join `cells` with a `separator`, and the final two with `last` if it is given."""
    parts: list[Cell] = []
    for cell in cells:
        parts += [separator, cell]
    if last is not None and len(parts) > 2:
        parts[-2] = last
    return phrase(*parts[1:])


def whole(value: float) -> Number:
    """Return a count, or any number without decimals."""
    return Number(value, ".0f")


def significant(value: float, digits: int = 3) -> Number:
    """Return a number with `digits` significant digits, as `plain_number` writes it."""
    text = plain_number(value, digits)
    if "e" in text:
        return Number(value, f".{digits - 1}e")
    decimals = len(text.partition(".")[2])
    return Number(value, f",.{decimals}f" if "," in text else f".{decimals}f")


def range_of(numbers: Sequence[Number]) -> Cell:
    """Return the range of `numbers`, which is one number if both ends print alike."""
    if not numbers:
        return ""
    low = min(numbers, key=lambda number: number.value)
    high = max(numbers, key=lambda number: number.value)
    return low if str(low) == str(high) else Range(low, high)

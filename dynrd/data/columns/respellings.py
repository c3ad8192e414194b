"""Recognize a column's name after a merge has added a suffix, or a user has respelled it."""

import re
from collections.abc import Iterable

# pandas adds _x and _y in a merge, R adds .x and .y, and read_csv numbers a repeated name.
_SUFFIXES = re.compile(r"([\W_][xy]|\.\d+)+$")


def plain_spelling(name: str) -> str:
    """Return `name` in lower case, without a merge's suffixes, spaces or punctuation."""
    return re.sub(r"[\W_]", "", _SUFFIXES.sub("", name.lower()))


def respellings(columns: Iterable[str], names: Iterable[str]) -> dict[str, list[str]]:
    """Return the `columns` that spell each of `names` in any way, for the names that have some."""
    by_spelling = {plain_spelling(name): name for name in names}
    found: dict[str, list[str]] = {}
    for column in sorted(columns):
        name = by_spelling.get(plain_spelling(column))
        if name is not None:
            found.setdefault(name, []).append(column)
    return found

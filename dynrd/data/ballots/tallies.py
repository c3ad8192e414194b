"""Compute each question's margin from its numbers of yes and no votes.

With ``n`` votes cast, of which ``k`` are needed to pass, the margin is ``(yes - k + 1/2) / n``. The
cutoff then lies halfway between the best loss and the worst win, for electorates of every size.
With the plain share, ties lie on the cutoff. They occur mostly in small electorates, whereas the
narrowest wins occur only in large ones, so the two sides would differ in size right at the cutoff.
"""

from collections.abc import Hashable
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from dynrd.core import validate
from dynrd.core.arrays import Array, Bools, Floats
from dynrd.core.exceptions import DataError
from dynrd.core.wording import quote
from dynrd.data.columns.numbers import read_numbers
from dynrd.data.columns.source import Source, bad_rows

_LARGEST_COUNT = 2**52
_LARGEST_DENOMINATOR = 1000
_A_SHARE = "a share between 0 and 1, such as 0.55 for 55%"


class Tallies(NamedTuple):
    """Each question's margin and share of yes votes, NaN without a tally, and whether it ties."""

    margin: Floats
    tied: Bools
    shares: Floats


def read_tallies(
    votes: Source, yes: Hashable, no: Hashable, threshold: Any, passes: str | None
) -> Tallies:
    """Read the columns `yes` and `no`, and compute the margins in exact arithmetic.

    A question has no tally if either number is missing, or if both are 0.
    """
    if passes not in (None, ">", ">="):
        raise DataError(
            f"With yes= and no=, passes must be '>' or '>=', not {quote(passes)}. It compares the "
            "share of yes votes with the threshold."
        )
    n_yes = _read_counts(votes, yes, "yes=")
    n_cast = n_yes + _read_counts(votes, no, "no=")
    if yes == no:
        raise DataError(f"yes= and no= both name {yes!r}. Name two columns.")
    tallied = n_cast > 0
    if not tallied.any():
        raise DataError(f"No question has a tally in both {yes!r} and {no!r}. Fill them in.")
    shares = _read_thresholds(votes, threshold, tallied)
    margin = np.full(len(votes), np.nan)
    tied = np.zeros(len(votes), dtype=bool)
    for share in np.unique(shares[tallied]):
        rows = tallied & (shares == share)
        fraction = _as_fraction(share)
        cast = n_cast[rows].astype(np.int64)
        if int(cast.max()) * fraction.denominator >= 2**63:
            cast = cast.astype(object)  # Python's integers do not overflow.
        whole = (cast * fraction.numerator // fraction.denominator).astype(np.int64)
        can_tie = cast * fraction.numerator % fraction.denominator == 0
        needed = whole + 1
        if passes == ">=":
            needed -= can_tie
        margin[rows] = (n_yes[rows] - needed + 0.5) / n_cast[rows]
        tied[rows] = can_tie & (n_yes[rows] == whole)
    return Tallies(margin, tied, n_yes / np.where(tallied, n_cast, np.nan))


def _read_counts(votes: Source, name: Hashable, role: str) -> Floats:
    column = votes.column(name, role)
    values = read_numbers(column).astype(float)
    is_count = (values >= 0) & (values < _LARGEST_COUNT) & (values == np.floor(values))
    invalid = ~is_count & ~np.isnan(values)
    if invalid.any():
        raise DataError(
            f"{role}{name!r} must count votes, in whole numbers that are not negative, but has "
            f"{bad_rows(column, invalid)}. Correct those, or make them missing. If you have only "
            "shares, pass running= and cutoff= instead."
        )
    return values


def _read_thresholds(votes: Source, threshold: Any, tallied: Bools) -> Array:
    """Return each question's threshold, at the precision in which it is stored."""
    if not (isinstance(threshold, str) or pd.api.types.is_list_like(threshold)):
        if not (validate.is_number(threshold) and 0 < threshold < 1):
            raise DataError(f"threshold must be {_A_SHARE}, or a column, not {quote(threshold)}.")
        dtype = np.float32 if isinstance(threshold, np.float32) else float
        return np.full(len(votes), float(threshold), dtype)
    column = votes.argument(threshold, "threshold")
    shares = read_numbers(column)
    invalid = tallied & ~((shares > 0) & (shares < 1))
    if invalid.any():
        raise DataError(
            f"threshold={column.name!r} must hold {_A_SHARE}, for every question with a tally, but "
            f"has {bad_rows(column, invalid)}. Correct those."
        )
    return shares


def _as_fraction(share: np.floating[Any]) -> Fraction:
    """Return the fraction that `share` stands for, such as 2/3 or 11/20.

    That is a simple fraction if one equals it up to rounding, also after a spell as a float32, and
    otherwise the decimal number as it is written.
    """
    simple = Fraction(float(share)).limit_denominator(_LARGEST_DENOMINATOR)
    if abs(float(simple) - float(share)) < 1e-9 or float(np.float32(float(simple))) == float(share):
        return simple
    return Fraction(str(share))

"""Read numeric columns, including text with separators, currency signs or codes for missing."""

import numbers
from decimal import Decimal

import numpy as np
import pandas as pd

from dynrd.core.arrays import Array, Bools, Floats, Ints
from dynrd.core.exceptions import DataError
from dynrd.core.wording import quote
from dynrd.data.columns.source import bad_rows

MISSING = ("", ".", "na", "n/a", "n.a.", "#n/a", "<na>", "nan", "none", "null")
"""Text that stands for a missing number, once trimmed and in lower case."""

_NO_NUMBER = (
    r"\.{2,3}|\.[a-z]|\(?n[./]?a\.?\)?|n[./][dr]\.?|\\n|#(?:div/0!|value!|ref!|num!|null!|name\?)"
    r"|missing|no data|not (?:available|applicable|reported)"
)
"""More text for a missing number. Unlike `MISSING`, it could be a category in a yes/no column."""

_PLACEHOLDER = r"[\W_]+|\(?[a-z]\)?|n[dr]|nil|tbd|unk(?:nown)?|suppressed"
"""Text that often takes a number's place, but may mean 0, or a suppressed value."""

LARGEST = 1e100
"""The largest absolute value accepted, so that variances do not overflow.

Its reciprocal is the smallest range that an outcome may have.
"""

_EXPONENT = r"(?:e[+-]?[0-9]+)?"
_PLAIN = r"[+-]?[0-9]+"
_ONE_GROUP = r"[+-]?[1-9][0-9]{0,2}[.,][0-9]{3}"

SUBSAMPLE_SIZE = 4096
"""This many values are enough to see a pattern that a good share of all values follow."""


class AmbiguousNumbers(DataError):
    """Raised for text that holds numbers but has two readings, such as "1,383"."""


def _number_pattern(decimal: str, thousands: str) -> str:
    """Return a regular expression for numbers with these decimal and thousands separators."""
    whole = rf"(?:[1-9][0-9]{{0,2}}(?:[{thousands} '][0-9]{{3}})+|[0-9]+)"
    return rf"[+-]?(?:(?:{whole}(?:[{decimal}][0-9]*)?|[{decimal}][0-9]+){_EXPONENT}|inf(?:inity)?)"


_POINT, _COMMA = _number_pattern(".", ","), _number_pattern(",", ".")


def is_numeric(column: pd.Series) -> bool:
    """Return whether `column` is stored as numbers or booleans."""
    return column.dtype.kind in "biuf"


def distinct(column: pd.Series) -> tuple[Ints, pd.Index]:
    """Return each entry's position among the distinct values (-1 if missing), and those values."""
    try:
        codes, values = pd.factorize(column)
    except (TypeError, NotImplementedError) as error:
        raise DataError(
            f"{column.name!r} must hold one plain value in each row: {error}"
        ) from error
    if isinstance(values, pd.CategoricalIndex):
        values = values.categories[values.codes]
    return codes, values


def distinct_keys(column: pd.Series) -> tuple[Ints, pd.Index]:
    """Return the same as `distinct`, for callers that do not mind the order of the values.

    Years and numbered units are integers from a narrow range. Looking those up in a table is
    several times faster than hashing them.
    """
    if isinstance(column.dtype, np.dtype) and column.dtype.kind == "i" and len(column):
        values = column.to_numpy()
        low, high = int(values.min()), int(values.max())
        if high - low < len(values):
            offsets = np.subtract(values, low, dtype=np.int64)
            occurs = np.zeros(high - low + 1, dtype=bool)
            occurs[offsets] = True
            found = (occurs.nonzero()[0] + low).astype(values.dtype)
            return offsets if occurs.all() else (occurs.cumsum() - 1)[offsets], pd.Index(found)
    return distinct(column)


def as_text(values: pd.Index) -> pd.Series:
    """Return `values` as trimmed text in lower case."""
    text = pd.Series(values.astype(object), dtype=object).map(str).astype(object)
    return text.str.normalize("NFKC").str.strip().str.lower()


def expand_codes(values: Array, codes: Ints, missing: object) -> Array:
    """Return ``values[codes]``, with `missing` for the code -1. This reverses `distinct`."""
    return np.append(values, np.array([missing], dtype=values.dtype))[codes]


def read_numbers(column: pd.Series) -> Array:
    """Return `column` as floats, with NaN for missing values, parsing text if necessary.

    A float32 column stays float32, so that ties with the cutoff can be found at that precision.
    """
    if column.dtype.kind == "f":
        dtype = getattr(column.dtype, "numpy_dtype", column.dtype)
        return column.to_numpy(dtype=dtype if dtype.itemsize < 8 else float, na_value=np.nan)
    if is_numeric(column):
        return column.to_numpy(dtype=float, na_value=np.nan)
    codes, values = distinct(column)
    if values.dtype.kind in "biuf":
        return expand_codes(read_numbers(pd.Series(values)), codes, np.nan)
    return expand_codes(_NumberParser(column, codes, values).parse(), codes, np.nan)


def refuse_infinite(column: pd.Series, values: Array, positions: Ints | None = None) -> None:
    """Raise if any of `values`, read from `column` at `positions`, exceeds `LARGEST` in size."""
    limit = min(LARGEST, float(np.finfo(values.dtype).max))
    if (infinite := (values > limit) | (values < -limit)).any():
        bad = np.zeros(len(column), dtype=bool)
        bad[infinite if positions is None else positions[infinite]] = True
        raise DataError(
            f"{column.name!r} is infinite (or over {LARGEST:g}) in some rows, as the log of zero "
            f"or a division by zero would be: {bad_rows(column, bad)}. Correct those rows, or "
            "make them missing."
        )


def mostly_numbers(column: pd.Series) -> bool:
    """Return whether over half of the nonmissing entries of a text column are numbers.

    A column with leading zeros, as in "007", holds identifiers and is not numeric. If there are at
    least three distinct numbers, placeholders such as a dash count as missing.
    """
    codes, values = distinct(column)
    text = _strip_symbols(as_text(values))
    if _matches(text, r"0[0-9]+").any():
        return False
    numeric, ignored = _matches(text, f"{_POINT}|{_COMMA}"), text.isin(MISSING).to_numpy()
    if numeric.sum() > 2:
        ignored = ignored | _matches(text, f"{_NO_NUMBER}|{_PLACEHOLDER}")
    rows = np.bincount(codes[codes >= 0], minlength=len(text)) * ~ignored
    return 2 * rows[numeric].sum() > rows.sum()


def is_words(column: pd.Series) -> Bools:
    """Return a mask of the entries of a text column that are present but are not numbers."""
    codes, values = distinct(column)
    return expand_codes(
        ~_matches(_strip_symbols(as_text(values)), f"{_POINT}|{_COMMA}"), codes, False
    )


def _matches(text: pd.Series, pattern: str) -> Bools:
    return text.str.fullmatch(pattern).to_numpy(dtype=bool)


def _strip_symbols(text: pd.Series) -> pd.Series:
    """Remove currency and percent signs, and write every negative, "(5)" included, as "-5"."""
    text = text.str.replace(r"\s*[$€£¥]\s*|\s*%(?=\)?$)", "", regex=True)
    text = text.str.replace(r"^[\u2212\u2013](?=.)", "-", regex=True).str.replace("\u2019", "'")
    return text.str.replace(r"^\((.+)\)$", r"-\1", regex=True)


class _NumberParser:
    """Parses the distinct entries of a text or mixed column as numbers.

    They are parsed together, because only the whole column shows what a comma or a point means.
    """

    def __init__(self, column: pd.Series, codes: Ints, values: pd.Index) -> None:
        self._column, self._codes = column, codes
        self._values = values.astype(object).to_numpy()
        self._raw = as_text(values)
        self._text = _strip_symbols(self._raw)
        self._is_number = np.array(
            [isinstance(value, numbers.Real | Decimal | np.bool_) for value in self._values], bool
        )
        missing = self._raw.isin(MISSING).to_numpy() | _matches(self._raw, _NO_NUMBER)
        self._is_text = ~self._is_number & ~missing

    def parse(self) -> Floats:
        """Return the number for each distinct entry, or NaN if it is missing."""
        parsed = np.full(len(self._values), np.nan)
        parsed[self._is_number] = self._values[self._is_number].astype(float)
        decimal, thousands = (",", ".") if self._has_decimal_commas(parsed) else (".", ",")
        digits = self._text[self._is_text].str.replace(f"[{thousands} ']", "", regex=True)
        parsed[self._is_text] = (
            digits.str.replace(decimal, ".").to_numpy(dtype=object).astype(float)
        )
        self._check_percent(parsed)
        return parsed

    def _show(self, bad: Bools) -> str:
        return bad_rows(self._column, expand_codes(bad, self._codes, False))

    def _masking_code(self, bad: Bools) -> str:
        """Return pandas code, for an error message, that makes the `bad` entries missing.

        ``pd.to_numeric`` is suggested only if it would not also discard valid entries such as
        "52%".
        """
        column = f"data[{self._column.name!r}]"
        plain = _matches(self._raw, rf"[+-]?[0-9]*\.?[0-9]*{_EXPONENT}")
        if plain[self._is_text & ~bad].all():
            return f"pd.to_numeric({column}, errors='coerce')"
        listed = self._values[bad].tolist() if bad.sum() <= 10 else "[...]"
        return f"{column}.mask({column}.isin({listed}))"

    def _has_decimal_commas(self, stored: Floats) -> bool:
        """Return whether the decimal separator is a comma, and raise if no one style fits.

        `stored` holds the values of the entries that are already numbers, and NaN for the others.
        """
        name = self._column.name
        not_point = self._is_text & ~_matches(self._text, _POINT)
        not_comma = self._is_text & ~_matches(self._text, _COMMA)
        if (bad := not_point & not_comma).any():
            dash = _matches(self._text[bad], r"[-\u2013\u2014]+").any()
            raise DataError(
                f"{name!r} must hold numbers, but has text that is no number: {self._show(bad)}. "
                f"{'In accounts, a dash means 0. ' if dash else ''}Correct those entries, or make "
                f"them missing with {self._masking_code(bad)}. For labels, write "
                f'I({name} == "...") or, as a covariate, C({name}).'
            )
        if not_point.any() and not_comma.any():
            raise AmbiguousNumbers(
                f"{name!r} mixes decimal commas ({self._show(not_point)}) with decimal points "
                f"({self._show(not_comma)}). Convert the text to one style, with .str.replace."
            )
        if not (not_point.any() or not_comma.any()):
            self._check_separators(stored[self._is_number])
        return bool(not_point.any())

    def _check_separators(self, stored: Floats) -> None:
        """Raise if nothing in the column shows whether an entry like "1,383" is over a thousand."""
        grouped = self._is_text & _matches(self._text, _ONE_GROUP)
        if not grouped.any():
            return
        plain = self._text[self._is_text & _matches(self._text, _PLAIN)]
        others = np.abs(np.concatenate((plain.to_numpy(dtype=object).astype(float), stored)))
        # The separator is taken to mark thousands if the other entries are integers under 1000.
        thousands = others.any() and (others < 1000).all() and (others % 1 == 0).all()
        commas = self._text[grouped].str.contains(",").to_numpy(dtype=bool)
        # Dollars, pounds and yen are not written with decimal commas.
        money = self._raw[self._is_text].str.contains("[$£¥]").any()
        if (commas.all() and (thousands or money)) or (not commas.any() and not thousands):
            return
        remedy = "Convert it by reading the file with thousands= or decimal=, as in "
        remedy += "pd.read_csv(file, thousands=',')."
        if (self._raw != self._text)[self._is_text].any():  # pandas leaves these as text.
            column, mark = f"data[{self._column.name!r}]", "," if commas.any() else "."
            remedy = (
                f"For thousands, use {column}.replace('[{mark}]', '', regex=True); for decimals, "
                f"{column}.replace(r'[{mark}](\\d+)', r'.\\g<1>0', regex=True)."
            )
        raise AmbiguousNumbers(
            f"{self._column.name!r} has text that could be two different numbers, as the "
            f"separator may mark thousands or decimals: {self._show(grouped)}. {remedy}"
        )

    def _check_percent(self, parsed: Floats) -> None:
        """Raise if the column mixes percentages, such as "52%", with fractions, such as 0.52."""
        percent = self._raw.str.contains("%").to_numpy(dtype=bool)
        plain = ~percent & (np.abs(parsed) > 0)
        if plain.any() and np.abs(parsed[plain]).max() <= 1 < np.abs(parsed[percent]).max(
            initial=0
        ):
            raise AmbiguousNumbers(
                f"{self._column.name!r} mixes percentages ({self._show(percent)}) with what look "
                f"like fractions ({self._show(plain)}). Convert them to one scale."
            )


def subsample(n: int) -> Ints:
    """Return at most `SUBSAMPLE_SIZE` positions, spread evenly over an array of length `n`.

    The subsample makes checks for a common pattern fast on large data.
    """
    if n <= SUBSAMPLE_SIZE:
        return np.arange(n)
    # Steps of the golden ratio never fall in with a cycle in the data, such as a unit's periods.
    return (np.arange(SUBSAMPLE_SIZE) * 0.6180339887498949 % 1 * n).astype(np.int64)


def refuse_placeholder(name: str, running: Array) -> None:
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


def refuse_unusable_outcome(column: pd.Series, values: Array) -> None:
    """Raise `DataError` if the `values` of the outcome `column` are infinite or do not vary."""
    low = float(np.fmin.reduce(values))
    high = float(np.fmax.reduce(values))
    if max(-low, high) > LARGEST:
        refuse_infinite(column, values)
    if not low < high:
        problem = "is missing" if np.isnan(low) else f"is constant: it is {quote(low)}"
        raise DataError(
            f"The outcome {column.name!r} {problem} in all rows, so there is nothing to "
            "estimate. Check the column, and the merge that made it."
        )
    if high - low < 1 / LARGEST:
        raise DataError(f"The outcome {column.name!r} varies by only {high - low:g}. Rescale it.")

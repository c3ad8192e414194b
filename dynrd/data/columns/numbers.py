"""Columns of numbers, however they are stored or spelled."""

import numbers
from decimal import Decimal

import numpy as np
import pandas as pd

from dynrd.core.arrays import Array, Bools, Floats, Ints
from dynrd.core.exceptions import DataError
from dynrd.data.columns.source import offenders

MISSING = ("", ".", "na", "n/a", "n.a.", "#n/a", "<na>", "nan", "none", "null")
"""Text that stands for a missing number, once trimmed and in lower case."""

_NO_NUMBER = (
    r"\.{2,3}|\.[a-z]|\(?n[./]?a\.?\)?|n[./][dr]\.?|\\n|#(?:div/0!|value!|ref!|num!|null!|name\?)"
    r"|missing|no data|not (?:available|applicable|reported)"
)
"""More such text. Beside yes and no, some of it would be a third answer."""

_MARK = r"[\W_]+|\(?[a-z]\)?|n[dr]|nil|tbd|unk(?:nown)?|suppressed"
"""Text that often takes a number's place, but may mean 0, or a value that is kept back."""

LARGEST = 1e100
"""The largest size of a number, and one over the least spread, so that variances can be stored."""

_EXPONENT = r"(?:e[+-]?[0-9]+)?"
_PLAIN = r"[+-]?[0-9]+"
_ONE_GROUP = r"[+-]?[1-9][0-9]{0,2}[.,][0-9]{3}"


class AmbiguousNumbers(DataError):
    """Text that is certainly numbers, but could be two different ones."""


def _style(decimal: str, thousands: str) -> str:
    whole = rf"(?:[1-9][0-9]{{0,2}}(?:[{thousands} '][0-9]{{3}})+|[0-9]+)"
    return rf"[+-]?(?:(?:{whole}(?:[{decimal}][0-9]*)?|[{decimal}][0-9]+){_EXPONENT}|inf(?:inity)?)"


_POINT, _COMMA = _style(".", ","), _style(",", ".")


def is_numeric(column: pd.Series) -> bool:
    """Whether `column` is stored as numbers or booleans."""
    return column.dtype.kind in "biuf"


def distinct(column: pd.Series) -> tuple[Ints, pd.Index]:
    """Give each entry's position among the distinct values, -1 if missing, and those values."""
    try:
        codes, values = pd.factorize(column)
    except (TypeError, NotImplementedError) as error:
        raise DataError(
            f"{column.name!r} must hold one plain value in each row: {error}"
        ) from error
    if isinstance(values, pd.CategoricalIndex):
        values = values.categories[values.codes]
    return codes, values


def as_text(values: pd.Index) -> pd.Series:
    """Write distinct values as trimmed text in lower case."""
    text = pd.Series(values.astype(object), dtype=object).map(str).astype(object)
    return text.str.normalize("NFKC").str.strip().str.lower()


def spread(values: Array, codes: Ints, missing: object) -> Array:
    """Give each row the value of its code, and `missing` for the code -1."""
    return np.append(values, np.array([missing], dtype=values.dtype))[codes]


def read_numbers(column: pd.Series) -> Array:
    """Read `column` as float64 with NaN for missing. Narrower floats keep their precision."""
    if column.dtype.kind == "f":
        dtype = getattr(column.dtype, "numpy_dtype", column.dtype)
        return column.to_numpy(dtype=dtype if dtype.itemsize < 8 else float, na_value=np.nan)
    if is_numeric(column):
        return column.to_numpy(dtype=float, na_value=np.nan)
    codes, values = distinct(column)
    if values.dtype.kind in "biuf":
        return spread(read_numbers(pd.Series(values)), codes, np.nan)
    return spread(_Spellings(column, codes, values).parse(), codes, np.nan)


def refuse_infinite(column: pd.Series, values: Array, positions: Ints | None = None) -> None:
    """Raise if any of `values`, read from `column` at `positions`, is infinite or as good as."""
    limit = min(LARGEST, float(np.finfo(values.dtype).max))
    if (infinite := (values > limit) | (values < -limit)).any():
        bad = np.zeros(len(column), dtype=bool)
        bad[infinite if positions is None else positions[infinite]] = True
        raise DataError(
            f"{column.name!r} is infinite (or over {LARGEST:g}) in some rows, as the log of zero "
            f"or a division by zero would be: {offenders(column, bad)}. Correct those rows, or "
            "make them missing."
        )


def mostly_numbers(column: pd.Series) -> bool:
    """Whether over half of the entries of a text column read as numbers.

    Digits with a leading zero are a code, not a number. Beside three numbers or more, marks such
    as a dash do not count.
    """
    codes, values = distinct(column)
    text = _strip_marks(as_text(values))
    if _matches(text, r"0[0-9]+").any():
        return False
    numeric, ignored = _matches(text, f"{_POINT}|{_COMMA}"), text.isin(MISSING).to_numpy()
    if numeric.sum() > 2:
        ignored = ignored | _matches(text, f"{_NO_NUMBER}|{_MARK}")
    rows = np.bincount(codes[codes >= 0], minlength=len(text)) * ~ignored
    return 2 * rows[numeric].sum() > rows.sum()


def is_words(column: pd.Series) -> Bools:
    """Mark the entries of a text column that are no number."""
    codes, values = distinct(column)
    return spread(~_matches(_strip_marks(as_text(values)), f"{_POINT}|{_COMMA}"), codes, False)


def _matches(text: pd.Series, pattern: str) -> Bools:
    return text.str.fullmatch(pattern).to_numpy(dtype=bool)


def _strip_marks(text: pd.Series) -> pd.Series:
    """Remove currency and percent signs, and write every kind of minus as a hyphen."""
    text = text.str.replace(r"\s*[$€£¥]\s*|\s*%(?=\)?$)", "", regex=True)
    text = text.str.replace(r"^[\u2212\u2013](?=.)", "-", regex=True).str.replace("\u2019", "'")
    return text.str.replace(r"^\((.+)\)$", r"-\1", regex=True)


class _Spellings:
    """The distinct entries of a text or mixed column, judged together."""

    def __init__(self, column: pd.Series, codes: Ints, values: pd.Index) -> None:
        self._column, self._codes = column, codes
        self._values = values.astype(object).to_numpy()
        self._raw = as_text(values)
        self._text = _strip_marks(self._raw)
        self._stored = np.array(
            [isinstance(value, numbers.Real | Decimal | np.bool_) for value in self._values], bool
        )
        missing = self._raw.isin(MISSING).to_numpy() | _matches(self._raw, _NO_NUMBER)
        self._written = ~self._stored & ~missing

    def parse(self) -> Floats:
        """Give each distinct entry's number."""
        parsed = np.full(len(self._values), np.nan)
        parsed[self._stored] = self._values[self._stored].astype(float)
        decimal, thousands = (",", ".") if self._has_decimal_commas(parsed) else (".", ",")
        digits = self._text[self._written].str.replace(f"[{thousands} ']", "", regex=True)
        parsed[self._written] = (
            digits.str.replace(decimal, ".").to_numpy(dtype=object).astype(float)
        )
        self._check_percent(parsed)
        return parsed

    def _show(self, bad: Bools) -> str:
        return offenders(self._column, spread(bad, self._codes, False))

    def _blanking(self, bad: Bools) -> str:
        """Write the call that makes `bad` entries missing. pandas would lose "52%" with them."""
        column = f"data[{self._column.name!r}]"
        plain = _matches(self._raw, rf"[+-]?[0-9]*\.?[0-9]*{_EXPONENT}")
        if plain[self._written & ~bad].all():
            return f"pd.to_numeric({column}, errors='coerce')"
        listed = self._values[bad].tolist() if bad.sum() <= 10 else "[...]"
        return f"{column}.mask({column}.isin({listed}))"

    def _has_decimal_commas(self, stored: Floats) -> bool:
        name = self._column.name
        not_point = self._written & ~_matches(self._text, _POINT)
        not_comma = self._written & ~_matches(self._text, _COMMA)
        if (bad := not_point & not_comma).any():
            dash = _matches(self._text[bad], r"[-\u2013\u2014]+").any()
            raise DataError(
                f"{name!r} must hold numbers, but has text that is no number: {self._show(bad)}. "
                f"{'In accounts, a dash means 0. ' if dash else ''}Correct those entries, or make "
                f"them missing with {self._blanking(bad)}. For labels, write "
                f'I({name} == "...") or, as a covariate, C({name}).'
            )
        if not_point.any() and not_comma.any():
            raise AmbiguousNumbers(
                f"{name!r} mixes decimal commas ({self._show(not_point)}) with decimal points "
                f"({self._show(not_comma)}). Convert the text to one style, with .str.replace."
            )
        if not (not_point.any() or not_comma.any()):
            self._check_separators(stored[self._stored])
        return bool(not_point.any())

    def _check_separators(self, stored: Floats) -> None:
        """Refuse a column where nothing shows whether "1,383" is over a thousand."""
        grouped = self._written & _matches(self._text, _ONE_GROUP)
        if not grouped.any():
            return
        plain = self._text[self._written & _matches(self._text, _PLAIN)]
        others = np.abs(np.concatenate((plain.to_numpy(dtype=object).astype(float), stored)))
        # Only small whole numbers beside it make the separator one for thousands.
        thousands = others.any() and (others < 1000).all() and (others % 1 == 0).all()
        commas = self._text[grouped].str.contains(",").to_numpy(dtype=bool)
        # Dollars, pounds and yen are not written with decimal commas.
        money = self._raw[self._written].str.contains("[$£¥]").any()
        if (commas.all() and (thousands or money)) or (not commas.any() and not thousands):
            return
        remedy = "Convert it by reading the file with thousands= or decimal=, as in "
        remedy += "pd.read_csv(file, thousands=',')."
        if (self._raw != self._text)[self._written].any():  # pandas leaves these as text.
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
        percent = self._raw.str.contains("%").to_numpy(dtype=bool)
        bare = ~percent & (np.abs(parsed) > 0)
        if bare.any() and np.abs(parsed[bare]).max() <= 1 < np.abs(parsed[percent]).max(initial=0):
            raise AmbiguousNumbers(
                f"{self._column.name!r} mixes percentages ({self._show(percent)}) with what look "
                f"like fractions ({self._show(bare)}). Convert them to one scale."
            )

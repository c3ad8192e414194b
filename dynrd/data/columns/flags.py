"""Read yes/no columns ("flags"), such as the treatment, ``held`` and ``subset``."""

import numpy as np
import pandas as pd

from dynrd.core.arrays import Floats, Ints
from dynrd.core.exceptions import DataError
from dynrd.core.wording import SHOWN, quote, some
from dynrd.data.columns.numbers import MISSING, as_text, distinct, expand_codes
from dynrd.data.columns.source import bad_rows

UNKNOWN = -1
_UNREADABLE = -2

_YES = "yes y true t pass passed p win won w approved approve"
_NO = "no n false f fail failed loss lost lose l rejected reject"
_MEANINGS = (
    dict.fromkeys(_YES.split(), 1) | dict.fromkeys(_NO.split(), 0) | dict.fromkeys(MISSING, UNKNOWN)
)


def read_flags(column: pd.Series) -> Ints:
    """Return `column` as 1 (yes), 0 (no) or `UNKNOWN` (missing), and raise for any other value."""
    flags = _parse_flags(column)
    if (flags == _UNREADABLE).any():
        name, values = column.name, distinct(column)[1]
        raise DataError(
            f"{name!r} must say yes or no (1/0, True/False, pass/fail and the like), but its "
            f"values are {some([quote(value) for value in values[:SHOWN]], len(values))}. These "
            f"have no known meaning: {bad_rows(column, flags == _UNREADABLE)}. Say which value "
            f"means yes: in a formula, as in {_suggested_terms(column, flags)}; elsewhere, by "
            "recoding the column with .map."
        )
    return flags


def is_flags(column: pd.Series) -> bool:
    """Return whether `column` holds only yes, no and missing, with one word for yes and for no."""
    flags = _parse_flags(column)
    n_spellings = as_text(distinct(column[flags >= 0])[1]).nunique()
    return not (flags == _UNREADABLE).any() and n_spellings == len(np.unique(flags[flags >= 0]))


def flags_as_numbers(column: pd.Series) -> Floats:
    """Return a yes/no column as 1.0, 0.0 or NaN."""
    flags = read_flags(column)
    return np.where(flags == UNKNOWN, np.nan, flags.astype(float))


def _suggested_terms(column: pd.Series, flags: Ints) -> str:
    """Return terms such as ``I(x == 2)`` that an error message can offer as the indicator.

    Where it is unclear which word means yes, the value is left as "...", because a wrong guess
    would reverse the sign of every estimate.
    """
    name = str(column.name)
    name = name if name.isidentifier() or name.endswith(")") else f'Q("{name}")'
    values = [f'"{value}"' for value in distinct(column[flags == 1])[1]]
    numbers = pd.to_numeric(as_text(distinct(column[flags != UNKNOWN])[1]), errors="coerce")
    if numbers.notna().all():
        values = [f"{number:g}" for number in np.unique(numbers[numbers > 0])]
        values = values if len(values) in (1, 2) else ["..."]
    elif len(values) != 1:
        values = ['"..."']
    return " or ".join(f"I({name} == {value})" for value in values)


def _parse_flags(column: pd.Series) -> Ints:
    """Return 1, 0, `UNKNOWN` or `_UNREADABLE` for each entry of `column`."""
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "biuf":
        values = column.to_numpy()
        flags = (values == 1).astype(np.int8)
        other = (values != flags).nonzero()[0]
        flags[other] = np.where(np.isnan(values[other]), UNKNOWN, _UNREADABLE)
        return flags
    codes, labels = distinct(column)
    text = as_text(labels).str.replace(r"^([01])[.,]0*$", r"\1", regex=True)
    meanings = text.map(_MEANINGS | {"1": 1, "0": 0}).to_numpy(dtype=float)
    return expand_codes(np.nan_to_num(meanings, nan=_UNREADABLE).astype(np.int8), codes, UNKNOWN)

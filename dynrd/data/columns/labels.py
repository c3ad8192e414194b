"""Read labels, such as units, cohorts and clusters, as codes, and recognize respelled names."""

import re
import unicodedata
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from dynrd.core.arrays import Array, Bools
from dynrd.core.exceptions import DataError
from dynrd.core.panel import Labels
from dynrd.core.wording import SHOWN, count, quote, some
from dynrd.data.columns.numbers import distinct, distinct_keys, expand_codes

BLANKS = ("", ".")


def read_labels(column: pd.Series) -> Labels:
    """Return `column` as codes into its sorted distinct values, with -1 for a missing label.

    Blanks and "." are missing, but the text "NA" is a label.
    """
    codes, found = distinct_keys(column)
    values = _as_numbers_or_text(found)
    blank = np.zeros(len(values), dtype=bool)
    if values.dtype == object:
        blank = _check_text(str(column.name), values, found)
    order = _label_order(column, found, values)
    order = order[~blank[order]]
    ranks = np.full(len(values), -1, dtype=np.int32)
    ranks[order] = np.arange(len(order))
    return Labels(str(column.name), expand_codes(ranks, codes, -1), values[order])


def one_column_of_clusters(groups: Any, n_rows: int) -> Any:
    """Return the one name or array in the argument `groups`, and refuse several."""
    n_columns = groups.shape[1] if len(getattr(groups, "shape", ())) == 2 else 1
    # A short list of names or arrays is several columns, and not one label for each row.
    listed = isinstance(groups, list | tuple) and 0 < len(groups) < min(n_rows, 10)
    if listed and all(isinstance(item, str) or np.ndim(item) == 1 for item in groups):
        n_columns = len(groups)
        groups = groups[0]
    if n_columns > 1:
        raise DataError(
            f"groups has {n_columns} columns, but two-way clustering is not offered. Pass one "
            "column. If they name a cluster together, as state and county do, number the "
            "combinations with data.groupby([...]).ngroup()."
        )
    return groups


def is_missing_or_blank(column: pd.Series) -> Bools:
    """Return a mask of the entries of `column` that are missing or blank.

    In a column with only one other label, such as "x", a blank means no and is not flagged.
    """
    if column.dtype.kind in "biufmM":
        return column.isna().to_numpy()
    codes, values = distinct(column)
    blank = normalize_text(np.array(list(map(str, values)), dtype=object)).isin(BLANKS).to_numpy()
    return expand_codes(blank & ((~blank).sum() > 1), codes, True)


def normalize_text(labels: Array) -> pd.Series:
    """Return `labels` as text with case, spacing and Unicode variants normalized."""
    text = labels if labels.dtype == object else labels.astype(str)
    normalized = [_normalized(each) if isinstance(each, str) else np.nan for each in text.tolist()]
    return pd.Series(normalized, dtype=object)


def _normalized(label: str) -> str:
    folded = unicodedata.normalize("NFKC", label).casefold()
    return " ".join(folded.replace("\u200b", "").replace("\ufeff", "").split())


def normalize_id(labels: Array) -> pd.Series:
    """Return `normalize_text` of `labels`, without leading zeros or a trailing ".0"."""
    return normalize_text(labels).str.replace(r"^0+(?=.)|\.0*$", "", regex=True)


def _as_numbers_or_text(found: pd.Index) -> Array:
    """Return distinct labels as numbers or as text, the two types that results store."""
    found = found.infer_objects() if found.dtype == object else found
    if found.dtype.kind not in "biuf":
        if found.inferred_type == "string":
            return found.to_numpy(dtype=object)
        return np.array(list(map(str, found)), dtype=object)
    values = found.to_numpy(dtype=getattr(found.dtype, "numpy_dtype", found.dtype))
    if values.dtype.kind == "f" and (np.abs(values) < 2**63).all() and (values % 1 == 0).all():
        return values.astype(np.int64)
    return values


def _label_order(column: pd.Series, found: pd.Index, values: Array) -> Array:
    """Return the positions that sort the labels: in their own order if any, or else as text."""
    if isinstance(column.dtype, pd.CategoricalDtype) and column.dtype.ordered:
        return column.dtype.categories.get_indexer(found).argsort()
    return (values if found.dtype == object else found).argsort(kind="stable")


def _check_text(name: str, values: Array, found: pd.Index) -> Bools:
    """Return a mask of the blank labels, and raise if two labels differ only in spelling."""
    # As text, "01" and "1" may be two labels. The number 1 beside "01" has only lost its zero.
    folded = (
        normalize_id(values) if found.inferred_type.startswith("mixed") else normalize_text(values)
    )
    blank = folded.isin(BLANKS).to_numpy()
    twins = folded[folded.duplicated(keep=False).to_numpy() & ~blank]
    if len(twins):
        spellings = twins.unique()
        shown = [
            " and ".join(map(quote, found[twins.index[twins == s]][:3])) for s in spellings[:SHOWN]
        ]
        column = term[1] if (term := re.fullmatch(r"(?:C|lag)\((\w+)(?:,.*)?\)", name)) else name
        raise DataError(
            f"{name!r} spells {count(len(spellings), 'label')} in ways that differ only in case, "
            f"spaces or type: {some(shown, len(spellings), '; ')}. If each is one label, clean "
            f"them with data[{column!r}].astype(str).str.split().str.join(' ').str.upper()"
            ".str.normalize('NFKC'), and restore any leading zeros with .str.zfill. If not, "
            "rename them."
        )
    return blank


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

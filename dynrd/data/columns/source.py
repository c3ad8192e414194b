"""Access the user's table: look up columns by name, and align arrays with its rows."""

import copy
import re
import zlib
from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from dynrd.core.arrays import Array, Bools, Ints
from dynrd.core.exceptions import DataError
from dynrd.core.wording import SHOWN, count, nearest, quote, some

_ROW_NUMBER = r"index|level_0|Unnamed: 0"
_COPIES_ON_WRITE = int(pd.__version__.partition(".")[0]) >= 3


class Source:
    """A read-only view of the user's table, in which named index levels count as columns.

    Error messages call the table `title`. In the methods, `role` names the argument that asked for
    a column, also for error messages.
    """

    _checksums: dict[Hashable, int] | None = None
    """In a `snapshot`, the checksum of each column whose memory the user may share."""

    def __init__(self, data: Any, title: str = "data") -> None:
        self.title = title
        self.frame = _as_frame(data, title)
        levels = [name for name in self.frame.index.names if name is not None]
        self.names = list(dict.fromkeys([*self.frame.columns, *levels]))

    def __len__(self) -> int:
        return len(self.frame)

    def snapshot(self) -> "Source":
        """Return a view that never shows a later change to the user's table.

        Before pandas 3, that takes a copy. Since then, pandas makes the copy when the user writes,
        unless the user writes to a numpy array that the frame wraps. So that a large frame is not
        held twice, its numbers only get a checksum, and `column` refuses those that have changed.
        """
        if self._checksums is not None:
            return self
        kept = copy.copy(self)
        kept.frame = self.frame.copy(deep=not _COPIES_ON_WRITE)
        kept.frame.attrs = {}  # pandas would copy them again for every column that is read.
        kept._checksums = {}
        if _COPIES_ON_WRITE:
            for position, (name, column) in enumerate(self.frame.items()):
                if column.dtype.kind in "biuf":
                    kept._checksums[name] = _checksum(column)
                else:
                    kept.frame.isetitem(position, column.copy())
        return kept

    def unknown(self, name: object, role: str) -> str:
        """Return the message that there is no column `name`, with a list of the columns."""
        listed = ", ".join(map(quote, self.names[:20])) + (", ..." if len(self.names) > 20 else "")
        return (
            f"{role} names {quote(name)}, which is not a column of {self.title}."
            f"{nearest(name, self.names)} The columns are {listed}.{self.misreading()}"
        )

    def misreading(self) -> str:
        """Return advice if the file seems to have been read with the wrong separator or header.

        The result is "" if the names of the columns look normal.
        """
        names = [name for name in self.frame.columns if not _is_unnamed(name)]
        header = " ".join(map(str, names))
        separator = max(";\t|,", key=header.count)
        if len(names) == 1 == self.frame.shape[1] and header.count(separator) > 1:
            return f" The file seems to have another separator: read it with sep={separator!r}."
        if len(names) == 1 == self.frame.shape[1] and not self._has_title(header):
            return r" If spaces separate the file's columns, read it with sep=r'\s+'."
        if len(names) > max(self.frame.shape[1] // 2, 1):
            return ""
        top = self.frame.head(20)
        rows = top.reset_index(allow_duplicates=True) if top.index.nlevels > 1 else top
        for i, row in enumerate(rows.to_numpy()):
            words = [value for value in row if isinstance(value, str)]
            if len(words) > len(row) / 2 and all(re.search(r"[^\W\d]", word) for word in words):
                line = i + isinstance(self.frame.columns[0], str)
                return (
                    " The columns' names seem to be in a row of the data, as happens under a title "
                    f"row: read the file with header={line}, or skiprows=."
                )
        return ""

    def _has_title(self, header: str) -> bool:
        """Return whether the only column's name is a title, not several names joined by spaces."""
        n_words = len(header.split())
        return n_words < 3 or len(str(self.frame.iloc[0, 0]).split()) != n_words

    def column(self, name: Hashable, role: str = "The formula") -> pd.Series:
        """Return the column, or else the index level, called `name`."""
        if not (pd.api.types.is_scalar(name) or isinstance(name, tuple)):
            raise DataError(f"{role} must be the name of a column, not a {type(name).__name__}.")
        if name not in self.names:
            raise DataError(self.unknown(name, role))
        if name not in self.frame.columns:
            return self.level(list(self.frame.index.names).index(name), str(name))
        column = self.frame[name]
        if isinstance(column, pd.DataFrame):
            raise DataError(
                f"{self.title} has {column.shape[1]} columns called {name!r}. Drop or rename all "
                "but one."
            )
        checksums = self._checksums or {}
        if name in checksums and checksums[name] != _checksum(column):
            raise DataError(
                f"The column {name!r} has changed since the model was made, because the frame "
                "shares its memory with an array that was edited. Make the model again, from "
                "data.copy() if you will go on editing the array."
            )
        return _to_plain_storage(column if isinstance(name, str) else column.rename(str(name)))

    def level(self, position: int, name: str) -> pd.Series:
        """Return the index level at `position` as a column called `name`."""
        return pd.Series(self.frame.index.get_level_values(position), self.frame.index, name=name)

    def argument(self, value: Any, role: str) -> pd.Series:
        """Return the column for an argument that is a column's name or has a value for each row."""
        if isinstance(value, str) and value not in self.names and re.search("[(<>=]", value):
            raise DataError(
                f"{role}= takes a column's name or a value for each row, not a term such as "
                f"{quote(value)}. Compute it from {self.title}, and pass the result."
            )
        if not pd.api.types.is_list_like(value):
            return self.column(value, f"{role}=")
        name = getattr(value, "name", None)
        return self.align(value, name if name and isinstance(name, str) else role)

    def trait(self, value: Any, role: str) -> tuple[pd.Series, Bools]:
        """Return an `argument`, and a mask of the rows for which the user could give no value.

        Only a join has such rows.
        """
        return self.argument(value, role), np.zeros(len(self), dtype=bool)

    def align(self, values: Any, name: str) -> pd.Series:
        """Return `values` as a column, matching a Series by index and anything else by position."""
        index = self.frame.index
        if isinstance(values, pd.DataFrame) and values.shape[1] == 1:
            values = values.iloc[:, 0]
        if not isinstance(values, pd.Series):
            values = _as_vector(values, name)
        elif len(values) == len(index) and not values.index.equals(index):
            if not (index.is_unique and values.index.is_unique and index.isin(values.index).all()):
                raise DataError(
                    f"The index of {name!r} does not match the index of {self.title}, so its "
                    "values cannot be lined up with the rows. Pass its .to_numpy() if they are "
                    "in the same order."
                )
            values = values.reindex(index)
        if len(values) != len(index):
            raise DataError(
                f"{name!r} has {count(len(values), 'value')}, but {self.title} has "
                f"{count(len(index), 'row')}. Give one value for each row."
            )
        return _to_plain_storage(pd.Series(values, index=index, name=name))

    def is_empty(self, positions: Ints) -> Bools:
        """Return whether each of the rows at `positions` is blank in every column."""
        if not len(positions):
            return np.zeros(0, dtype=bool)
        rows = self.frame.iloc[positions]
        empty = np.ones(len(rows), dtype=bool)
        for i in range(rows.shape[1]):
            empty &= is_blank(rows.iloc[:, i])
        return empty

    def copies(self, among: Bools) -> Bools:
        """Return a mask of the rows, of those flagged in `among`, that duplicate an earlier one.

        Columns that only hold a saved row number, such as "Unnamed: 0", are ignored.
        """
        rows = self.frame[among]
        levels = [i for i, name in enumerate(rows.index.names) if name is not None]
        columns = [pd.Series(rows.index.get_level_values(i)) for i in levels]
        columns += [c for name, c in rows.items() if not re.fullmatch(_ROW_NUMBER, str(name))]
        found = np.zeros(len(among), dtype=bool)
        try:
            found[among] = pd.DataFrame(dict(enumerate(c.array for c in columns))).duplicated()
        except (TypeError, NotImplementedError):  # A column holds lists.
            found[among] = pd.Index(row_hashes(columns)).duplicated()
        return found


def _checksum(column: pd.Series) -> int:
    """Return a number that changes if a numeric column is edited or reordered.

    The column's bytes are laid out as a table of integers, and only the sums of its rows and its
    columns are hashed, which is several times faster than hashing every byte. The width is odd,
    because an even number of changed signs would cancel in a sum.
    """
    if isinstance(column.dtype, np.dtype):
        values = column.to_numpy()
    else:
        values = column.to_numpy(dtype=float, na_value=np.nan)
    content = np.ascontiguousarray(values).view(np.uint8)
    width = 125
    end = len(content) - len(content) % (8 * width)
    table = content[:end].view(np.uint64).reshape(-1, width)
    parts = table.sum(axis=0), table.sum(axis=1), content[end:]
    return zlib.crc32(b"".join(part.tobytes() for part in parts))


def row_hashes(columns: Iterable[pd.Series]) -> Array:
    """Return a hash of each row's values, which does not depend on the row's position."""
    text = pd.DataFrame({i: c.astype(object).map(repr).array for i, c in enumerate(columns)})
    return pd.util.hash_pandas_object(text, index=False).to_numpy()


def _is_unnamed(name: object) -> bool:
    """Return whether `name` is one that pandas or polars gives a column without a heading."""
    return re.fullmatch(r"\d*|Unnamed: \d+|_duplicated_\d+|__UNNAMED__\d+", str(name)) is not None


def is_blank(column: pd.Series) -> Bools:
    """Return a mask of the entries that are missing or hold only spaces."""
    blank = column.isna().to_numpy()
    if column.dtype.kind in "biufmM":
        return blank
    return blank | (column.astype(str).str.strip() == "").to_numpy(dtype=bool, na_value=True)


def bad_rows(column: pd.Series, bad: Bools, named: bool = False) -> str:
    """Return text for an error message that lists a few `bad` entries and their row labels.

    The entries are `named`, as in ``district 1903``, where the sentence is not about their column.
    """
    prefix = f"{column.name} " if named else ""
    positions = np.flatnonzero(bad)
    shown = column.iloc[positions[:SHOWN]]
    described = [
        f"{prefix}{quote(value)} in row {_row_label(label)}"
        for label, value in zip(shown.index, shown.to_numpy(), strict=True)
    ]
    return some(described, len(positions))


def _row_label(label: object) -> str:
    return f"({', '.join(map(quote, label))})" if isinstance(label, tuple) else quote(label)


def _to_plain_storage(column: pd.Series) -> pd.Series:
    """Convert sparse, Arrow dictionary and float16 columns, which pandas supports only in part."""
    dtype = column.dtype
    if isinstance(dtype, pd.SparseDtype):
        return column.sparse.to_dense()
    if isinstance(dtype, pd.ArrowDtype) and dtype.name.startswith("dictionary"):
        if dtype.pyarrow_dtype.ordered:
            values = column.array.__arrow_array__().to_pandas().array
            return pd.Series(values, column.index, name=column.name)
        return column.astype(object).astype("category")
    return column.astype(np.float32) if dtype == np.float16 else column


def _from_polars(column: Any) -> Any:
    if getattr(column.dtype, "time_zone", None):
        column = column.dt.replace_time_zone(None)  # Keeps the local date.
    values = column.to_numpy()
    if type(column.dtype).__name__ == "Enum":
        return pd.Categorical(values, column.dtype.categories.to_list(), ordered=True)
    return values if values.ndim == 1 else column.to_list()


def _as_vector(values: Any, name: str) -> Any:
    """Return an array-like as one-dimensional values, and raise if it has several columns."""
    if isinstance(values, pd.MultiIndex):
        return values.to_flat_index()
    if isinstance(values, pd.Index | pd.api.extensions.ExtensionArray):
        return values
    if isinstance(values, list | tuple | range):
        return pd.Series(values).array
    if isinstance(values, np.ma.MaskedArray):
        return pd.Series(values.ravel()).array
    if type(getattr(values, "dtype", None)).__name__ == "Enum":
        return _from_polars(values)
    array = np.asarray(values)
    if array.ndim == 2 and array.shape[1] == 1:
        return array[:, 0]
    if array.ndim != 1:
        raise DataError(f"{name!r} must be one column of values, but its shape is {array.shape}.")
    return array


def _as_frame(data: Any, title: str) -> pd.DataFrame:
    """Return a pandas or polars table, or a mapping of columns, as a nonempty pandas DataFrame."""
    if isinstance(data, pd.DataFrame):
        frame = data.copy(deep=False)  # Keeps its rows in place if the caller later sorts theirs.
    elif hasattr(data, "get_columns"):  # polars, whose own to_pandas would need pyarrow.
        frame = pd.DataFrame({column.name: _from_polars(column) for column in data.get_columns()})
    elif hasattr(data, "to_pandas"):
        frame = data.to_pandas()
    elif isinstance(data, Mapping):
        try:
            frame = pd.DataFrame(dict(data))
        except ValueError as error:
            raise DataError(f"{title} cannot be made a DataFrame: {error}") from error
    else:
        raise DataError(
            f"{title} must be a pandas or polars DataFrame, not {type(data).__name__}. "
            "Read files with pandas first."
        )
    if len(frame) == 0:
        raise DataError(f"{title} has no rows. Check the filter or merge that made it.")
    return frame


def take(column: pd.Series, rows: Ints) -> Any:
    """Return the values of `column` at the positions `rows`, with a missing value for -1."""
    values = column.to_numpy() if isinstance(column.dtype, np.dtype) else column.array
    return pd.api.extensions.take(values, rows, allow_fill=True)

"""Subclasses of statsmodels' table and summary that write text, HTML, LaTeX, CSV and Excel.

statsmodels' own writers do not escape labels, and its text tables can be of any width. Pickles name
these classes and hold their arguments, which versions up to 0.4 gave as plain text.
"""

import copy
import csv
import html
import inspect
import io
import os
import re
from collections.abc import Callable, Sequence
from itertools import zip_longest
from pathlib import Path
from typing import IO, Any

from statsmodels.iolib import summary
from statsmodels.iolib.table import SimpleTable

from dynrd.core import validate
from dynrd.core.diagnostic import Diagnostic, without_notes
from dynrd.core.exceptions import DataError
from dynrd.core.lock import locked
from dynrd.core.wording import quote
from dynrd.output.tables import excel, latex, text
from dynrd.output.tables.cells import Cell, Name, Rows, joined, phrase
from dynrd.output.tables.text import WIDTH

_NUMBER = re.compile(r"-[0-9,]*\.?[0-9]+(e[+-][0-9]+)?\**")


class Table(SimpleTable):
    """A table of typed cells. The first column holds the row labels.

    The rows of `footer` follow a rule, and are not part of statsmodels' ``data``. `period` is what
    LaTeX calls a period in the row labels. A line break in `header` is kept where the format
    allows it.
    """

    def __init__(
        self,
        header: Sequence[Cell],
        rows: Rows,
        title: Cell = "",
        footer: Rows = (),
        period: str = "period",
    ) -> None:
        self._header = list(header)
        self._rows = [list(row) for row in rows]
        self._footer = [list(row) for row in footer]
        self._period = period
        stubs = [str(row[0]) for row in rows]
        data = _plain([row[1:] for row in rows])
        super().__init__(data, list(map(str, header[1:])) or None, stubs, title)

    def __reduce__(self) -> tuple[Any, ...]:
        return Table, (self._header, self._rows, self._title, self._footer, self._period)

    @property
    def title(self) -> str:
        """The title as plain text."""
        return str(self._title)

    @title.setter
    def title(self, title: Cell | None) -> None:
        self._title = title or ""

    @property
    def cells(self) -> list[Cell]:
        """The title and all the cells."""
        rows = (self._header, *self._rows, *self._footer)
        return [self._title, *(cell for row in rows for cell in row)]

    def with_cells(self, change: Callable[[Cell], Cell]) -> "Table":
        """Return a copy in which `change` is applied to each of `cells`."""
        header = list(map(change, self._header))
        rows = [list(map(change, row)) for row in self._rows]
        footer = [list(map(change, row)) for row in self._footer]
        return Table(header, rows, change(self._title), footer, self._period)

    def as_text(self, **_: Any) -> str:
        """Write the table as plain text."""
        header = list(map(str, self._header))
        return text.table(self.title, header, _plain(self._rows), _plain(self._footer))

    def as_html(self, **_: Any) -> str:
        """Write the table as HTML."""
        lines = ['<table class="simpletable">']
        if self.title:
            lines.append(_element("caption", self._title))
        if self._header:
            lines.append(f"<tr>{''.join(_element('th', cell) for cell in self._header)}</tr>")
        for row in (*self._rows, *self._footer):
            cells = [_element("th" if self._is_label(i) else "td", c) for i, c in enumerate(row)]
            lines.append(f"<tr>{''.join(cells)}</tr>")
        return "\n".join([*lines, "</table>"])

    def as_latex_tabular(self, center: bool = True, **_: Any) -> str:
        """Write the table as LaTeX that fits a default article, and needs only booktabs."""
        return "\n".join(self.latex_parts(center))

    def latex_parts(self, center: bool = True) -> list[str]:
        """Return the LaTeX of each part of the table. A page can break only between parts."""
        header = self._header
        return latex.table(self._title, header, self._rows, self._footer, self._period, center)

    def as_csv(self, **_: Any) -> str:
        """Write the table as CSV."""
        header = [str(cell).replace("\n", " ") for cell in self._header]
        rows = _plain([[self._title], header, *self._rows, *self._footer])
        return _csv([row for row in rows if any(row)])

    def excel_layout(self) -> excel.TableLayout:
        """Return what a worksheet shows of the table."""
        header = [self._header] if self._header else []
        return excel.TableLayout(self.title, [header, self._rows, self._footer])

    def _is_label(self, column: int) -> bool:
        return column == 0


class Facts(Table):
    """The header of a summary: labeled values in two columns, with the long ones on their own."""

    def __init__(self, facts: Rows, title: Cell) -> None:
        self._facts = facts
        self._label_width = max(len(str(label)) for label, _ in facts) + 2
        short = []
        long = []
        for label, value in facts:
            if len(str(value)) <= WIDTH // 2 - self._label_width:
                short.append((phrase(label, ":"), value))
            else:
                long.append((phrase(label, ":"), value, "", ""))
        half = (len(short) + 1) // 2
        pairs = zip_longest(short[:half], short[half:], fillvalue=("", ""))
        super().__init__([], [*((*left, *right) for left, right in pairs), *long], title)

    def __reduce__(self) -> tuple[Any, ...]:
        return Facts, (self._facts, self._title)

    @property
    def cells(self) -> list[Cell]:
        """The title, the labels and the values."""
        return [self._title, *(cell for fact in self._facts for cell in fact)]

    def with_cells(self, change: Callable[[Cell], Cell]) -> "Facts":
        """Return a copy in which `change` is applied to each of `cells`."""
        return Facts([list(map(change, fact)) for fact in self._facts], change(self._title))

    def as_text(self, **_: Any) -> str:
        """Write the facts within 80 columns."""
        lines = [*text.centered(self.title), "=" * WIDTH]
        for row in _plain(self._rows):
            left, right = (row[i].ljust(self._label_width) + row[i + 1] for i in (0, 2))
            if row[2]:
                lines.append(f"{left:{WIDTH // 2 + 1}}{right}")
            else:
                lines += text.wrap(left, 0, self._label_width)
        return "\n".join(lines)

    def latex_parts(self, center: bool = True) -> list[str]:
        """Return the facts as LaTeX, in two columns where they fit."""
        return [latex.facts(self._title, self._rows, center)]

    def _is_label(self, column: int) -> bool:
        return column % 2 == 0


def diagnostic_line(diagnostic: Diagnostic) -> str:
    """Return the line that shows a diagnostic at the foot of a summary."""
    kind = "Note" if diagnostic.severity == "note" else "Warning"
    return f"{kind} ({diagnostic.code}): {diagnostic.message} {diagnostic.remedy}".strip()


class Summary(summary.Summary):
    """Tables, followed by notes and then diagnostics. `extra_txt` has one of those on each line."""

    _notes: Sequence[Cell | Diagnostic] = ()

    def __init__(
        self, tables: Sequence[Table], notes: Sequence[Cell], diagnostics: Sequence[Diagnostic] = ()
    ) -> None:
        super().__init__()
        self.tables = list(tables)
        warned = without_notes(diagnostics)
        self._notes = [*notes, *(each for each in diagnostics if each not in warned), *warned]

    def __repr__(self) -> str:
        return self.as_text()

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Restore a pickle, in which versions up to 0.4 kept the notes as finished text."""
        self._notes = state.get("_diagnostics", ())
        for name, value in state.items():
            setattr(self, name, value)

    @property
    def extra_txt(self) -> str:
        """The notes as plain text. As in statsmodels, they can be replaced or added to."""
        return "\n".join(self._lines)

    @extra_txt.setter
    def extra_txt(self, lines: str | None) -> None:
        kept = dict(zip(self._lines, self._notes, strict=True))
        self._notes = [kept.get(line, Name(line)) for line in (lines or "").splitlines()]

    @property
    def notes_without_warnings(self) -> list[Cell]:
        """The notes under the tables, for a document that shows the warnings elsewhere."""
        mild = [n for n in self._notes if isinstance(n, Diagnostic) and n.severity == "note"]
        return [*self.notes_without_diagnostics, *map(diagnostic_line, mild)]

    @property
    def notes_without_diagnostics(self) -> list[Cell]:
        """The notes under the tables, for a summary that has diagnostics of its own."""
        return [note for note in self._notes if not isinstance(note, Diagnostic)]

    @property
    def _lines(self) -> list[str]:
        """Each note or diagnostic as one line of plain text."""
        notes = [diagnostic_line(n) if isinstance(n, Diagnostic) else n for n in self._notes]
        return [" ".join(str(note).splitlines()) for note in notes]

    def as_text(self) -> str:
        """Write the summary within 80 columns."""
        lines: list[str] = []
        for table in self.tables:
            lines += ["", table.as_text()] if table.title and lines else [table.as_text()]
        return "\n".join(lines + [line for note in self._lines for line in text.wrap(note, 0, 2)])

    def as_html(self) -> str:
        """Write the summary as HTML."""
        notes = [_element("p", note) for note in self._lines]
        return "\n".join([table.as_html() for table in self.tables] + notes)

    def as_latex(
        self,
        caption: str | None = None,
        label: str | None = None,
        notes: str | Sequence[str] | None = None,
        warnings: bool = True,
    ) -> str:
        r"""Write the summary as LaTeX for a paper. It needs only the booktabs package.

        Parameters
        ----------
        caption : str, optional
            Makes the summary a numbered table with this caption. It is plain text, so characters
            such as ``%`` and ``&`` print as they are.
        label : str, optional
            The key for ``\ref``, such as ``"tab:main"``. Without a `caption`, the summary's title
            is the caption.
        notes : str or list of str, optional
            Plain text to add under the table, after dynrd's own notes.
        warnings : bool
            Whether the notes describe the problems that the diagnostics found. Their codes and
            remedies are never printed, because they mean nothing to a paper's readers.
        """
        is_numbered = caption is not None or label is not None
        lines = [*self._notes_in_print(validate.boolean("warnings", warnings)), *_read_notes(notes)]
        if is_numbered and lines:  # A journal sets the notes as one paragraph.
            lines = [joined(["Notes:", *lines], " ")]
        parts = [*self._latex_tables(not is_numbered), *map(latex.note, lines)]
        if not is_numbered:
            return "\n".join(parts)
        if caption is None:
            caption = self.tables[0].title
        return latex.captioned(parts, _read_text("caption", caption), _read_label(label))

    def _latex_tables(self, with_title: bool) -> list[str]:
        """Return the LaTeX of the tables' parts. A caption takes the place of the first title."""
        first, *others = self.tables
        if not with_title:
            first = copy.copy(first)
            first.title = ""
        parts = []
        for table in (first, *others):  # The user may have added a table of statsmodels'.
            parts += table.latex_parts() if isinstance(table, Table) else [table.as_latex_tabular()]
        if isinstance(first, Facts) and others and len(others[0].data) < 20:
            parts[:2] = [latex.on_one_page(parts[:2])]
        return parts

    def _notes_in_print(self, with_diagnostics: bool) -> list[Cell]:
        """Return the notes, with each diagnostic reduced to its message or left out."""
        if not with_diagnostics:
            return self.notes_without_diagnostics
        return [note.message if isinstance(note, Diagnostic) else note for note in self._notes]

    def as_csv(self) -> str:
        """Write the summary as CSV."""
        notes = _csv([[note] for note in self._lines])
        return "\n\n".join([*(table.as_csv() for table in self.tables), notes])

    def to_excel(self, path: str | os.PathLike[str] | IO[bytes]) -> None:
        """Write the tables and their notes to an Excel workbook. This needs the package openpyxl.

        Numbers keep their full precision, and are formatted to look as they do in the text, with
        their stars and parentheses. Names and labels are always text, and never formulas.

        Parameters
        ----------
        path : str, path or binary file
            Where to write. A name must end in ``.xlsx``. A file that is already there is replaced.
        """
        is_path = isinstance(path, str | os.PathLike)
        if not (str(path).lower().endswith(".xlsx") if is_path else hasattr(path, "write")):
            raise DataError(f"to_excel needs a file name that ends in .xlsx, not {quote(path)}.")
        tables = [_as_own(table).excel_layout() for table in self.tables]
        content = excel.workbook(tables, self._lines)
        if isinstance(path, str | os.PathLike):
            Path(path).expanduser().write_bytes(content)
        else:
            path.write(content)


class Summarized:
    """A base class for the results of analyses, which makes them print as their `summary`.

    Their public methods use pandas or matplotlib, so each holds the lock of `dynrd.core.lock`.
    """

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        for name, member in list(vars(cls).items()):
            if inspect.isfunction(member) and not name.startswith("_"):
                setattr(cls, name, locked(member))

    def __repr__(self: Any) -> str:
        return self.summary().as_text()


def _as_own(table: SimpleTable) -> Table:
    """Convert a table of statsmodels', which the user may have added to a summary."""
    if isinstance(table, Table):
        return table
    return Table([], [[Name(str(cell.data)) for cell in row] for row in table], table.title)


def _plain(rows: Rows) -> list[list[str]]:
    return [list(map(str, row)) for row in rows]


def _element(tag: str, cell: Cell) -> str:
    return f"<{tag}>{html.escape(str(cell))}</{tag}>"


def _read_text(name: str, value: Any) -> str:
    if not isinstance(value, str):
        raise DataError(f"{name} must be text, not {quote(value)}.")
    return value


def _read_notes(notes: Any) -> list[Name]:
    given = [] if notes is None else validate.as_list(notes)
    return [Name(_read_text("Each of notes", note)) for note in given]


def _read_label(label: Any) -> str | None:
    """Check a key for ``ref``, which LaTeX reads as it is, so that it cannot be escaped."""
    if label is not None and not re.fullmatch(r"[\w:.+/ -]+", _read_text("label", label)):
        raise DataError(
            f"label={quote(label)} cannot be a LaTeX label. Use letters, digits, colons, hyphens "
            'and underscores, such as "tab:main".'
        )
    return label


def _csv(rows: Sequence[Sequence[str]]) -> str:
    buffer = io.StringIO()
    csv.writer(buffer, lineterminator="\n").writerows([map(_escape_formula, row) for row in rows])
    return buffer.getvalue().rstrip("\n")


def _escape_formula(cell: str) -> str:
    """Prefix a cell that a spreadsheet would otherwise run as a formula."""
    runs = cell.lstrip().startswith(("=", "+", "-", "@")) and not _NUMBER.fullmatch(cell)
    return "'" + cell if runs else cell

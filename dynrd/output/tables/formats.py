"""Subclasses of statsmodels' table and summary that write text, HTML, LaTeX and CSV.

statsmodels' own writers do not escape labels, and its text tables can be of any width.
"""

import copy
import csv
import html
import inspect
import io
import re
from collections.abc import Mapping, Sequence
from itertools import zip_longest
from typing import Any

from statsmodels.iolib import summary
from statsmodels.iolib.table import SimpleTable

from dynrd.core import validate
from dynrd.core.diagnostic import Diagnostic, without_notes
from dynrd.core.exceptions import DataError
from dynrd.core.lock import locked
from dynrd.core.wording import quote
from dynrd.output import latex
from dynrd.output.latex import Rows
from dynrd.output.tables import text
from dynrd.output.tables.text import WIDTH

_QUOTED = re.compile(r"""(?<![^\s(])(["'])([^"']+)\1(?!\w)""")
_NUMBER = re.compile(r"-[0-9,]*\.?[0-9]+(e[+-][0-9]+)?\**")


class Table(SimpleTable):
    """A table of cells that are already formatted as text. The first column holds the row labels.

    The rows of `footer` follow a rule, and are not part of statsmodels' ``data``. `time` names the
    period, for LaTeX's row labels. A line break in `header` is kept where the format allows it.
    """

    def __init__(
        self, header: Sequence[str], rows: Rows, title: str = "", footer: Rows = (), time: str = ""
    ) -> None:
        self._footer, self._time = [list(row) for row in footer], time
        self._header, self._rows = list(header), [list(row) for row in rows]
        stubs, data = [row[0] for row in rows], [list(row[1:]) for row in rows]
        super().__init__(data, list(header[1:]) or None, stubs, title)

    def __reduce__(self) -> tuple[Any, ...]:
        return Table, (self._header, self._rows, self.title, self._footer, self._time)

    @property
    def names(self) -> list[str]:
        """The column headings and row labels, which the user may replace."""
        labels = [row[0] for row in (*self._rows, *self._footer)]
        return [name for name in (*self._header, *labels) if name]

    def renamed(self, names: Mapping[Any, str]) -> "Table":
        """Return a copy in which `names` replaces the column headings and row labels."""
        header = [names.get(heading, heading) for heading in self._header]
        rows, footer = (
            [[names.get(label, label), *cells] for label, *cells in part]
            for part in (self._rows, self._footer)
        )
        return Table(header, rows, self.title, footer, self._time)

    def as_text(self, **_: Any) -> str:
        """Write the table as plain text."""
        return text.table(self.title, self._header, self._rows, self._footer)

    def as_html(self, **_: Any) -> str:
        """Write the table as HTML."""
        lines = ['<table class="simpletable">']
        if self.title:
            lines.append(f"<caption>{html.escape(self.title)}</caption>")
        if self._header:
            lines.append(f"<tr>{''.join(f'<th>{html.escape(c)}</th>' for c in self._header)}</tr>")
        for row in (*self._rows, *self._footer):
            tags = ["th" if self._is_label(i) else "td" for i in range(len(row))]
            cells = [f"<{tag}>{html.escape(c)}</{tag}>" for tag, c in zip(tags, row, strict=True)]
            lines.append(f"<tr>{''.join(cells)}</tr>")
        return "\n".join([*lines, "</table>"])

    def as_latex_tabular(self, center: bool = True, **_: Any) -> str:
        """Write the table as LaTeX that fits a default article, and needs only booktabs."""
        return latex.table(self.title, self._header, self._rows, self._footer, self._time, center)

    def as_csv(self, **_: Any) -> str:
        """Write the table as CSV."""
        header = [cell.replace("\n", " ") for cell in self._header]
        return _csv([row for row in ([self.title], header, *self._rows, *self._footer) if any(row)])

    def _is_label(self, column: int) -> bool:
        return column == 0


class Facts(Table):
    """The header of a summary: labeled values in two columns, with the long ones on their own."""

    def __init__(self, facts: Rows, title: str) -> None:
        self._facts = facts
        self._label_width = max(len(label) for label, _ in facts) + 2
        room = WIDTH // 2 - self._label_width
        short = [(f"{label}:", value) for label, value in facts if len(value) <= room]
        half = (len(short) + 1) // 2
        pairs = zip_longest(short[:half], short[half:], fillvalue=("", ""))
        long = [(f"{label}:", value, "", "") for label, value in facts if len(value) > room]
        super().__init__([], [*((*left, *right) for left, right in pairs), *long], title)

    def __reduce__(self) -> tuple[Any, ...]:
        return Facts, (self._facts, self.title)

    @property
    def names(self) -> list[str]:
        """The labels and the values, among which are the names of the variables."""
        return [cell for fact in self._facts for cell in fact]

    def renamed(self, names: Mapping[Any, str]) -> "Facts":
        """Return a copy in which `names` replaces the labels and the values."""
        return Facts([[names.get(cell, cell) for cell in fact] for fact in self._facts], self.title)

    def as_text(self, **_: Any) -> str:
        """Write the facts within 80 columns."""
        lines = [*text.centered(self.title), "=" * WIDTH]
        for row in self._rows:
            left, right = (row[i].ljust(self._label_width) + row[i + 1] for i in (0, 2))
            if row[2]:
                lines.append(f"{left:{WIDTH // 2 + 1}}{right}")
            else:
                lines += text.wrap(left, 0, self._label_width)
        return "\n".join(lines)

    def _is_label(self, column: int) -> bool:
        return column % 2 == 0

    def as_latex_tabular(self, center: bool = True, **_: Any) -> str:
        """Write the facts as LaTeX, in two columns where they fit."""
        return latex.facts(self.title, self._rows, center)


def diagnostic_line(diagnostic: Diagnostic) -> str:
    """Return the line that shows a diagnostic at the foot of a summary."""
    kind = "Note" if diagnostic.severity == "note" else "Warning"
    return f"{kind} ({diagnostic.code}): {diagnostic.message} {diagnostic.remedy}".strip()


class Summary(summary.Summary):
    """Tables, followed by notes and then diagnostics. `extra_txt` has one of those on each line."""

    _n_warnings = 0
    _diagnostics: Sequence[Diagnostic] = ()

    def __init__(
        self, tables: Sequence[Table], notes: Sequence[str], diagnostics: Sequence[Diagnostic] = ()
    ) -> None:
        super().__init__()
        self.tables = list(tables)
        warned = without_notes(diagnostics)
        in_order = [*(each for each in diagnostics if each not in warned), *warned]
        lines = [*notes, *map(diagnostic_line, in_order)]
        self.extra_txt = "\n".join(map(_on_one_line, lines))
        self._n_warnings, self._diagnostics = len(warned), in_order

    def __repr__(self) -> str:
        return self.as_text()

    @property
    def _notes(self) -> list[str]:
        return (self.extra_txt or "").splitlines()

    @property
    def notes_without_warnings(self) -> list[str]:
        """The lines under the tables, for a document that shows the warnings elsewhere."""
        return self._notes[: len(self._notes) - self._n_warnings]

    @property
    def notes_without_diagnostics(self) -> list[str]:
        """The lines under the tables, for a summary that has diagnostics of its own."""
        return self._notes[: len(self._notes) - len(self._diagnostics)]

    def as_text(self) -> str:
        """Write the summary within 80 columns."""
        lines: list[str] = []
        for table in self.tables:
            lines += ["", table.as_text()] if table.title and lines else [table.as_text()]
        return "\n".join(lines + [line for note in self._notes for line in text.wrap(note, 0, 2)])

    def as_html(self) -> str:
        """Write the summary as HTML."""
        notes = [f"<p>{html.escape(note)}</p>" for note in self._notes]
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
        captioned = caption is not None or label is not None
        lines = [*self._notes_in_print(validate.boolean("warnings", warnings)), *_read_notes(notes)]
        if captioned and lines:  # A journal sets the notes as one paragraph.
            lines = [" ".join(["Notes:", *lines])]
        parts = [*self._latex_tables(not captioned), *map(latex.note, lines)]
        if not captioned:
            return "\n".join(parts)
        if caption is None:
            caption = self.tables[0].title
        return latex.captioned(parts, _read_text("caption", caption), _read_label(label))

    def _latex_tables(self, with_title: bool) -> list[str]:
        """Return the LaTeX of each table. A caption takes the place of the first one's title."""
        first, *others = self.tables
        if not with_title:
            first = copy.copy(first)
            first.title = ""
        tables = [table.as_latex_tabular() for table in (first, *others)]
        if isinstance(first, Facts) and len(others[0].data) < 20:
            tables[:2] = [latex.on_one_page(tables[:2])]
        return tables

    def _notes_in_print(self, with_diagnostics: bool) -> list[str]:
        """Return the notes, with each diagnostic reduced to its message or left out."""
        messages = {
            _on_one_line(diagnostic_line(each)): each.message if with_diagnostics else ""
            for each in self._diagnostics
        }
        lines = (messages.get(line, line) for line in self._notes)
        return [_QUOTED.sub("\u201c\\2\u201d", line) for line in lines if line]

    def as_csv(self) -> str:
        """Write the summary as CSV."""
        notes = _csv([[note] for note in self._notes])
        return "\n\n".join([*(table.as_csv() for table in self.tables), notes])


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


def _on_one_line(paragraph: str) -> str:
    return " ".join(paragraph.splitlines())


def _read_text(name: str, value: Any) -> str:
    if not isinstance(value, str):
        raise DataError(f"{name} must be text, not {quote(value)}.")
    return value


def _read_notes(notes: Any) -> list[str]:
    given = [] if notes is None else validate.as_list(notes)
    return [_read_text("Each of notes", note) for note in given]


def _read_label(label: Any) -> str | None:
    """Check a key for ``ref``, which LaTeX reads as it is, so that it cannot be escaped."""
    if label is not None and not re.fullmatch(r"[\w:.+/ -]+", _read_text("label", label)):
        raise DataError(
            f"label={quote(label)} cannot be a LaTeX label. Use letters, digits, colons, hyphens "
            'and underscores, such as "tab:main".'
        )
    return label


def _csv(rows: Rows) -> str:
    buffer = io.StringIO()
    csv.writer(buffer, lineterminator="\n").writerows([map(_escape_formula, row) for row in rows])
    return buffer.getvalue().rstrip("\n")


def _escape_formula(cell: str) -> str:
    """Prefix a cell that a spreadsheet would otherwise run as a formula."""
    runs = cell.lstrip().startswith(("=", "+", "-", "@")) and not _NUMBER.fullmatch(cell)
    return "'" + cell if runs else cell

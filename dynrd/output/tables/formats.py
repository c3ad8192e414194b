"""Subclasses of statsmodels' table and summary that write text, HTML, LaTeX and CSV.

statsmodels' own writers do not escape labels, and its text tables can be of any width.
"""

import csv
import html
import inspect
import io
import re
import textwrap
from collections.abc import Sequence
from itertools import zip_longest
from typing import Any

from statsmodels.iolib import summary
from statsmodels.iolib.table import SimpleTable

from dynrd.core.diagnostic import Diagnostic, without_notes
from dynrd.core.lock import locked
from dynrd.output import latex

WIDTH = 78

Rows = Sequence[Sequence[str]]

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

    def as_text(self, **_: Any) -> str:
        """Write the table within 80 columns, continuing it below if it is wider."""
        rows = [self._header, *self._rows, *self._footer]
        widths = [
            min(max(len(line) for cell in column for line in cell.split("\n")), 24 if i else 28)
            for i, column in enumerate(zip(*rows, strict=True))
        ]
        blocks: list[list[int]] = [[0]]
        for column, width in enumerate(widths[1:], 1):
            if sum(widths[i] + 2 for i in blocks[-1]) + width > WIDTH:
                blocks.append([0])
            blocks[-1].append(column)
        lines = [*_centered(self.title), "=" * WIDTH]
        for block in blocks:
            # Share out the spare room, but not so much that the eye loses its row.
            spare = (WIDTH - sum(widths[i] for i in block)) // (len(block) - 1)
            sizes = [widths[i] for i in block]
            header, *body = (
                _text_row([row[i] for i in block], sizes, min(spare, 8)) for row in rows
            )
            if self._footer:
                body.insert(len(self._rows), "-" * WIDTH)
            lines += [header, "-" * WIDTH, *body, "=" * WIDTH]
        return "\n".join(lines)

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

    def as_text(self, **_: Any) -> str:
        """Write the facts within 80 columns."""
        lines = [*_centered(self.title), "=" * WIDTH]
        for row in self._rows:
            left, right = (row[i].ljust(self._label_width) + row[i + 1] for i in (0, 2))
            if row[2]:
                lines.append(f"{left:{WIDTH // 2 + 1}}{right}")
            else:
                lines += _wrap(left, self._label_width)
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

    def __init__(
        self, tables: Sequence[Table], notes: Sequence[str], diagnostics: Sequence[Diagnostic] = ()
    ) -> None:
        super().__init__()
        self.tables = list(tables)
        warned = without_notes(diagnostics)
        in_order = [*(each for each in diagnostics if each not in warned), *warned]
        lines = [*notes, *map(diagnostic_line, in_order)]
        self.extra_txt = "\n".join(" ".join(line.splitlines()) for line in lines)
        self._n_warnings = len(warned)

    def __repr__(self) -> str:
        return self.as_text()

    @property
    def _notes(self) -> list[str]:
        return (self.extra_txt or "").splitlines()

    @property
    def notes_without_warnings(self) -> list[str]:
        """The lines under the tables, for a document that shows the warnings elsewhere."""
        return self._notes[: len(self._notes) - self._n_warnings]

    def as_text(self) -> str:
        """Write the summary within 80 columns."""
        lines: list[str] = []
        for table in self.tables:
            lines += ["", table.as_text()] if table.title and lines else [table.as_text()]
        return "\n".join(lines + [line for note in self._notes for line in _wrap(note, 2)])

    def as_html(self) -> str:
        """Write the summary as HTML."""
        notes = [f"<p>{html.escape(note)}</p>" for note in self._notes]
        return "\n".join([table.as_html() for table in self.tables] + notes)

    def as_latex(self) -> str:
        """Write the summary as LaTeX, which needs the booktabs package."""
        notes = list(map(latex.note, self._notes))
        tables = [table.as_latex_tabular() for table in self.tables]
        if isinstance(self.tables[0], Facts) and len(self.tables[1].data) < 20:
            tables[:2] = [latex.on_one_page(tables[:2])]
        return "\n".join(tables + notes)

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


def _wrap(text: str, indent: int) -> list[str]:
    return textwrap.wrap(text, WIDTH, subsequent_indent=" " * indent, break_on_hyphens=False)


def _centered(title: str) -> list[str]:
    return [line.center(WIDTH).rstrip() for line in _wrap(title, 0)]


def _text_row(cells: Sequence[str], widths: Sequence[int], gap: int) -> str:
    """Return one row as text, on several lines if a cell is too long for its column."""
    parts = [
        [line for part in cell.split("\n") for line in textwrap.wrap(part, max(width, 1))]
        for cell, width in zip(cells, widths, strict=True)
    ]
    lines = [
        label.ljust(widths[0])
        + "".join(v.rjust(w + gap) for v, w in zip(values, widths[1:], strict=True))
        for label, *values in zip_longest(*parts, fillvalue="")
    ]
    return "\n".join(line.rstrip() for line in lines)


def _csv(rows: Rows) -> str:
    buffer = io.StringIO()
    csv.writer(buffer, lineterminator="\n").writerows([map(_escape_formula, row) for row in rows])
    return buffer.getvalue().rstrip("\n")


def _escape_formula(cell: str) -> str:
    """Prefix a cell that a spreadsheet would otherwise run as a formula."""
    runs = cell.lstrip().startswith(("=", "+", "-", "@")) and not _NUMBER.fullmatch(cell)
    return "'" + cell if runs else cell

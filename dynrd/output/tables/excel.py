"""Write tables as an Excel workbook, in which numbers stay numbers and text is never a formula."""

import io
import math
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

from dynrd.output.tables.cells import Cell, Number, Rows

_WIDEST = 40  # In characters.
_FORBIDDEN = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]")  # XML cannot hold these.


class TableLayout(NamedTuple):
    """One table. Its `sections`, such as the header and the body, are divided by rules."""

    title: str
    sections: Sequence[Rows]


def workbook(tables: Sequence[TableLayout], notes: Sequence[str]) -> bytes:
    """Return the content of a workbook whose one sheet holds the tables and then the notes."""
    try:
        from openpyxl import Workbook
        from openpyxl.styles import Alignment, Border, Font, Side
    except ImportError:
        raise ImportError(
            "to_excel needs the package openpyxl. Install it with: pip install openpyxl"
        ) from None

    book = Workbook()
    sheet = book.active
    sheet.title = "Summary"
    line = 1
    widths: dict[str, int] = {}
    for title, sections in tables:
        if title:
            _write(sheet.cell(line, 1), title)
            sheet.cell(line, 1).font = Font(bold=True)
            line += 1
        for rows in filter(None, sections):
            for row in rows:
                for column, cell in enumerate(row, 1):
                    target = sheet.cell(line, column)
                    _write(target, cell)
                    target.alignment = Alignment("left" if column == 1 else "center")
                    letter = target.column_letter
                    widths[letter] = max(widths.get(letter, 0), len(str(cell)))
                line += 1
            for column in range(1, len(rows[-1]) + 1):
                sheet.cell(line - 1, column).border = Border(bottom=Side("thin"))
        line += 1
    for offset, note in enumerate(notes):
        _write(sheet.cell(line + offset, 1), note)
    for letter, width in widths.items():
        sheet.column_dimensions[letter].width = min(width, _WIDEST) + 3
    content = io.BytesIO()
    book.save(content)
    return content.getvalue()


def _write(target: Any, cell: Cell) -> None:
    if isinstance(cell, Number) and math.isfinite(cell.value):
        target.value = float(cell.value)
        target.number_format = _number_format(cell)
    elif str(cell):
        target.value = _FORBIDDEN.sub(" ", str(cell).replace("\n", " "))
        target.data_type = "s"  # openpyxl would take "=1+1" for a formula, and "#N/A" for an error.
        target.quotePrefix = True  # It then stays text when the cell is edited, too.


def _number_format(number: Number) -> str:
    """Return the Excel format that shows the number as the other writers print it."""
    grouping, _, precision = number.format.partition(".")
    code = "#,##0" if grouping else "0"
    decimals = int(precision[:-1])
    if decimals:
        code += "." + "0" * decimals
    code += {"f": "", "e": "E+00", "%": "%"}[precision[-1]]
    if number.in_parentheses:
        code = rf"\({code}\)"
    code += r"\*" * number.stars
    if number.stars:  # Excel would drop the sign of an effect that rounds to zero.
        return f"{code};-{code}"
    return code

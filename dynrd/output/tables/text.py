"""Write tables as plain text, within 80 columns where they fit."""

import textwrap
from collections.abc import Sequence
from itertools import zip_longest

from dynrd.output.tables.latex import ONE_TABLE, WORD

Rows = Sequence[Sequence[str]]

WIDTH = 78
_GAP = 2


def table(title: str, header: Sequence[str], rows: Rows, footer: Rows) -> str:
    """Return a table as text. One with many columns continues below itself."""
    columns = list(zip(header, *rows, *footer, strict=True))
    longest = max(24, 48 // (len(columns) - 1))  # A longer cell wraps.
    widths = [
        min(max(len(line) for cell in column for line in cell.split("\n")), longest if i else 28)
        for i, column in enumerate(columns)
    ]
    narrowed = _narrowed(widths, columns)
    if len(columns) - 1 <= ONE_TABLE or _total(narrowed) <= WIDTH:
        widths, blocks = narrowed, [list(range(len(columns)))]
    else:
        blocks = _column_blocks(widths)
    width = max(WIDTH, *(_total([widths[i] for i in block]) for block in blocks))
    lines = [*centered(title), "=" * width]
    for block in blocks:
        sizes = [widths[i] for i in block]
        # Share out the spare room, but not so much that the eye loses its row.
        gap = min((width - sum(sizes)) // (len(block) - 1), 8)
        top, *body = (_row([row[i] for i in block], sizes, gap) for row in (header, *rows, *footer))
        if footer:
            body.insert(len(rows), "-" * width)
        lines += [top, "-" * width, *body, "=" * width]
    return "\n".join(lines)


def wrap(text: str, first: int = 0, rest: int = 0) -> list[str]:
    """Break a paragraph into lines, indenting the `first` line and the `rest`."""
    return textwrap.wrap(
        text,
        WIDTH,
        initial_indent=" " * first,
        subsequent_indent=" " * rest,
        break_on_hyphens=False,
    )


def centered(title: str) -> list[str]:
    """Return the lines of a centered title."""
    return [line.center(WIDTH).rstrip() for line in wrap(title)]


def _total(widths: Sequence[int]) -> int:
    return sum(widths) + _GAP * (len(widths) - 1)


def _narrowed(widths: Sequence[int], columns: Rows) -> list[int]:
    """Narrow the columns until the table fits, or until a word would have to be broken."""
    least = [
        min(width, max(len(word) for cell in column for word in WORD.findall(cell) or [""]))
        for width, column in zip(widths, columns, strict=True)
    ]
    least[0] = min(widths[0], max(least[0], len("Average effect")))
    widths = list(widths)
    while _total(widths) > WIDTH and widths != least:
        widths[max(range(len(widths)), key=lambda i: widths[i] - least[i])] -= 1
    return widths


def _column_blocks(widths: Sequence[int]) -> list[list[int]]:
    """Divide the columns into parts that fit. Each part repeats column 0, the row labels."""
    blocks = [[0]]
    for column in range(1, len(widths)):
        if _total([widths[i] for i in (*blocks[-1], column)]) > WIDTH:
            blocks.append([0])
        blocks[-1].append(column)
    return blocks


def _row(cells: Sequence[str], widths: Sequence[int], gap: int) -> str:
    """Return one row as text, on several lines if a cell is too long for its column."""
    parts = [_cell_lines(cell, max(width, 1)) for cell, width in zip(cells, widths, strict=True)]
    lines = [
        label.ljust(widths[0])
        + "".join(v.rjust(w + gap) for v, w in zip(values, widths[1:], strict=True))
        for label, *values in zip_longest(*parts, fillvalue="")
    ]
    return "\n".join(line.rstrip() for line in lines)


def _cell_lines(cell: str, width: int) -> list[str]:
    """Break a cell into lines. A variable's name breaks after an underscore if it can."""
    lines = []
    for part in cell.split("\n"):
        if len(part) > width and " " not in part:
            # textwrap breaks at spaces, so put one after each underscore and then take it out.
            pieces = textwrap.wrap(part.replace("_", "_ "), width)
            lines += [piece.replace("_ ", "_") for piece in pieces]
        else:
            lines += textwrap.wrap(part, width)
    return lines

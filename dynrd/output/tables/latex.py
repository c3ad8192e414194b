"""Write tables as LaTeX that compiles with any label and fits the page of a default article.

The output needs only the booktabs package. LaTeX is not run to measure the text, so widths are
estimated here, in points, and err on the wide side.
"""

import re
from collections.abc import Sequence
from itertools import pairwise

from dynrd.core.wording import count, event_times
from dynrd.output.latex_escapes import escape
from dynrd.output.tables.cells import (
    Cell,
    EventTime,
    EventTimes,
    Number,
    Phrase,
    Range,
    Rows,
    parts_of,
    phrase,
)

Texts = Sequence[Sequence[str]]

ONE_TABLE = 6
"""A table with up to this many columns of numbers is never split into parts."""

PAGE = 340  # The text width of a default article is 345 points.
_PAGE_HEIGHT = 500  # Its text height is 550, and a caption needs some.
_GAP = 6  # The least space between two columns.
_MOST_ROWS = 37  # A tabular cannot break across pages, so a longer table is written in parts.
# Each font size's width relative to normal text, and the widths at which a cell wraps.
_SIZES = {"": 1.0, r"\small": 0.93, r"\footnotesize": 0.86, r"\scriptsize": 0.8}
_ALIGNMENTS = {"l": r"\raggedright", "c": r"\centering", "r": r"\raggedleft"}
_TINY = 0.69
_ONE_LINE_LESS = r"\raisebox{0pt}[\height][\dimexpr\depth-\normalbaselineskip\relax]"
_LONGEST = {"label": 120, "heading": 62, "cell": 85}

WORD = re.compile(r"[^\s_\u2013]+[_\u2013]?")  # A line can break after an underscore or a dash.
_QUOTED = re.compile(r"""(?<![^\s(])(["'])([^"']+)\1(?!\w)""")


def note(text: Cell) -> str:
    """Return the LaTeX for a note under a table. dynrd's own words get curly quotation marks."""
    parts = [
        _QUOTED.sub("\u201c\\2\u201d", part) if isinstance(part, str) else part
        for part in parts_of(_in_words(text))
    ]
    return rf"{{\noindent\footnotesize\raggedright {_written(phrase(*parts))}\par}}"


def table(
    title: Cell, header: Sequence[Cell], rows: Rows, footer: Rows, period: str, center: bool
) -> list[str]:
    """Return the LaTeX of a table's parts. A wide table is set in smaller type before it is split.

    `period` is the noun in row labels such as "2 years after". The rows of `footer` follow a rule.
    """
    header = [Number(cell.tau, ".0f") if isinstance(cell, EventTime) else cell for cell in header]
    cells = [[_row_label(label, period), *others] for label, *others in (*rows, *footer)]
    columns = list(zip(header, *cells, strict=True))
    texts = [[str(_in_words(cell)) for cell in column] for column in columns]
    widths, size, blocks = _layout(texts)
    cells = [_with_even_ranges(row, widths) for row in cells]
    has_stars = any(isinstance(cell, Number) and cell.stars for row in cells for cell in row)
    side = "c" if has_stars else "r"
    tabulars = []
    for block in blocks:
        own = [widths[i] for i in block]
        heading = _row([header[i] for i in block], own, side, "b")
        lines = [_row([row[i] for i in block], own, side) for row in cells]
        for i, (row, under) in enumerate(pairwise(cells[: len(rows)])):
            # The second line of a label goes beside the standard error, and not above it.
            if not str(under[0]) and _width(str(_in_words(row[0]))) > own[0]:
                label, _, numbers = lines[i].partition(" & ")
                lines[i] = f"{_ONE_LINE_LESS}{{{label}}} & {numbers}"
        for page in _pages(lines[: len(rows)], lines[len(rows) :]):
            tabulars.append(_tabular("l" + side * (len(block) - 1), [heading, r"\midrule", *page]))
    spare = PAGE - max(_table_width([widths[i] for i in b], _SIZES.get(size, 1)) for b in blocks)
    gap = _GAP + min(max(int(spare / (len(columns) - 1)), 0), _GAP)
    first, *others = tabulars
    parts = [_with_title(title, first, size, center, gap)]
    return parts + [r"\par" + _with_title("", other, size, center, gap) for other in others]


def _pages(body: Sequence[str], footer: Sequence[str]) -> list[list[str]]:
    """Divide the lines of a table so that each part fits a page, and end with the `footer`."""
    # An even number keeps each estimate with the standard error under it.
    n_lines = max(_MOST_ROWS - len(footer), 10) // 2 * 2
    pages = [list(body[start : start + n_lines]) for start in range(0, len(body) or 1, n_lines)]
    if footer:
        pages[-1] += [r"\midrule", *footer]
    return pages


def _with_even_ranges(row: Sequence[Cell], widths: Sequence[float]) -> list[Cell]:
    """Break every range of a row after its dash, if one of them is too wide for its column."""
    if not any(
        isinstance(cell, Range) and _width(str(_in_words(cell))) > width
        for cell, width in zip(row, widths, strict=True)
    ):
        return list(row)
    return [phrase(c.low, "\u2013\n", c.high) if isinstance(c, Range) else c for c in row]


def _layout(columns: Texts) -> tuple[list[float], str, list[list[int]]]:
    """Return the width of each column, the font size, and the columns of each part of the table.

    The largest font in which the table fits is used. If there is none, a table of up to `ONE_TABLE`
    columns wraps its text more tightly, and a wider one is split.
    """
    widths = [_column_width(column, "cell" if i else "label") for i, column in enumerate(columns)]
    candidates = [(widths, size) for size in _SIZES]
    if stays_whole := len(columns) - 1 <= ONE_TABLE:
        candidates += [
            (_narrowed(widths, columns, _SIZES[size]), size) for size in list(_SIZES)[2:]
        ]
        # Wrapped text in a legible font is better than unwrapped text in the smallest one.
        candidates.sort(key=lambda candidate: -_SIZES[candidate[1]])
    whole = [list(range(len(columns)))]
    for own, size in candidates:
        if _table_width(own, _SIZES[size]) <= PAGE:
            return own, size, whole
    if stays_whole and _table_width(own := _narrowed(widths, columns, _TINY), _TINY) <= PAGE:
        return own, r"\tiny", whole
    return widths, r"\footnotesize", _column_blocks(widths, _SIZES[r"\footnotesize"])


def _column_width(column: Sequence[str], kind: str) -> float:
    """Return the width of a column in which only long headings and long cells wrap."""
    heading, *cells = column
    return max(
        min(max(map(_width, cells)), _LONGEST[kind]),
        min(max(map(_width, heading.split() or [""])), _LONGEST["cell"]),
        min(max(map(_width, heading.split("\n"))), _LONGEST["heading"]),
    )


def _narrowed(widths: Sequence[float], columns: Texts, scale: float) -> list[float]:
    """Narrow the columns until the table fits the page, but to no less than their longest word.

    The row labels keep their width if they can, because wrapping them would separate estimates from
    their standard errors.
    """
    least = [
        min(width, max(_width(word) for cell in column for word in WORD.findall(cell) or [""]))
        for width, column in zip(widths, columns, strict=True)
    ]
    least[0] = min(widths[0], max(least[0], _width("Quarter of the vote")))
    spare = sum(widths) - sum(least)
    excess = (_table_width(widths, scale) - PAGE) / scale + 0.01
    share = min(max(excess / spare, 0), 1) if spare else 0
    return [width - share * (width - low) for width, low in zip(widths, least, strict=True)]


def captioned(parts: Sequence[str], caption: str, label: str | None) -> str:
    """Make tables and their notes into one numbered table, which floats if it fits on a page."""
    heading = rf"\caption{{{escape(caption)}}}" + (rf"\label{{{label}}}" if label else "")
    if sum(map(_height, parts)) <= _PAGE_HEIGHT:
        return "\n".join([r"\begin{table}[htbp]", heading, *parts, r"\end{table}"])
    # Setting \@captype lets \caption work outside a float, so that the page can break.
    start = r"\par\begingroup\expandafter\def\csname @captype\endcsname{table}"
    first, *others = parts
    return "\n".join([start, on_one_page([heading, first]), *others, r"\endgroup"])


def _height(part: str) -> float:
    """Estimate the height of a table or a note, in points."""
    if n_tables := part.count(r"\toprule"):
        wrapped = sum(r"\parbox" in line for line in part.splitlines())
        row = 9.5 if r"\footnotesize" in part or r"\scriptsize" in part else 12
        return row * (part.count(r"\\") + wrapped) + 35 * n_tables
    return 9.5 * (len(part) // 100 + 1)


def facts(title: Cell, rows: Rows, center: bool) -> str:
    """Return a summary's header as LaTeX. Each row holds one or two pairs of label and value."""
    widths = [
        max(_width(str(row[i])) for row in rows if i == 0 or row[2])
        if any(row[2] for row in rows) or not i
        else 0
        for i in range(4)
    ]
    room = (PAGE - 3 * _GAP) / _SIZES[r"\footnotesize"]
    if (excess := sum(widths) - room) > 0:
        widths[1], widths[3] = (w - excess * w / (widths[1] + widths[3]) for w in widths[1::2])
    lines = []
    for row in rows:
        cells = [
            _cell(cell, width, "t", _ALIGNMENTS["l"])
            for cell, width in zip(row, widths, strict=True)
        ]
        if not row[2]:
            value = _cell(row[1], room - widths[0], "t", _ALIGNMENTS["l"])
            cells[1:] = [rf"\multicolumn{{3}}{{l@{{}}}}{{{value}}}"]
        lines.append("{}" + " & ".join(cells) + r" \\")  # A label may start with [ or *.
    return _with_title(title, _tabular("llll", lines), r"\footnotesize", center)


def on_one_page(parts: Sequence[str]) -> str:
    """Join some pieces of LaTeX so that no page break can fall between them."""
    start = r"\par\medskip\noindent\begin{minipage}{\linewidth}"
    return "\n".join([start, *parts, r"\end{minipage}\par\medskip"])


def _in_words(cell: Cell) -> Cell:
    """Put a cell's event times into words, and a range between the ends of a dash."""
    match cell:
        case EventTime(tau):
            return event_times([tau])
        case EventTimes(taus):
            return event_times(taus)
        case Range(low, high):
            return phrase(low, "\u2013", high)
        case Phrase(parts):
            return phrase(*map(_in_words, parts))
    return cell


def _row_label(label: Cell, period: str) -> Cell:
    """Turn an event time into a label such as "2 years after". Other labels stay as they are."""
    if isinstance(label, EventTimes):
        return event_times(label.taus).capitalize()
    if not isinstance(label, EventTime):
        return label
    if label.tau == 0:
        return f"{period.capitalize()} of the vote"
    return f"{count(abs(label.tau), period)} {'after' if label.tau > 0 else 'before'}"


def _width(text: str) -> float:
    """Estimate the width of `text` in 10-point Computer Modern."""

    def of(character: str) -> float:
        if character == "\u2013":
            return 5
        if not character.isascii():
            return 48 if "U+" in escape(character) else 10
        for characters, points in (
            (" .,:;'il[]|!", 3.4),
            ("()fjrst", 4.0),
            ("0123456789*aceoz$/", 5.0),
            ("mwMW%@", 10.3),
        ):
            if character in characters:
                return points
        return 5.6 if character.islower() else 7.9

    # A number such as 5e-20 is set as a power of ten, which is wider.
    return sum(map(of, text)) + 14 * (text.count("e-") + text.count("e+"))


def _table_width(widths: Sequence[float], scale: float) -> float:
    """Return the width of a table with these columns, in a font of this relative `scale`."""
    return scale * sum(widths) + _GAP * (len(widths) - 1)


def _column_blocks(widths: Sequence[float], scale: float) -> list[list[int]]:
    """Divide the columns evenly among the fewest parts that fit. Each part repeats column 0."""
    columns = range(1, len(widths))
    for n_parts in columns:
        size = -(-len(columns) // n_parts)
        blocks = [[0, *columns[start : start + size]] for start in range(0, len(columns), size)]
        if all(_table_width([widths[i] for i in block], scale) <= PAGE for block in blocks):
            break
    return blocks


def _written(cell: Cell, room: float = 150, line_break: str = " ") -> str:
    """Return the LaTeX of a cell that has no event times. This is where text is escaped."""
    written = []
    for part in parts_of(cell):
        if isinstance(part, Number):
            written.append(_number(part))
        else:
            written.append(line_break.join(_breakable(x, room) for x in str(part).split("\n")))
    return "".join(written)


def _number(number: Number) -> str:
    """Write a number with a true minus sign, and any exponent as a power of ten."""
    digits, _, exponent = number.digits.partition("e")
    digits = escape(digits)
    if exponent:
        digits += rf"\times10^{{{int(exponent)}}}"
    if exponent or digits.startswith("-"):
        digits = f"${digits.replace(',', '{,}')}$"
    return number.marked(digits)


def _breakable(text: str, room: float) -> str:
    """Escape `text`, and let a word longer than `room` break: after an underscore, or anywhere."""
    words = []
    for word in text.split(" "):
        pieces = [word] if _width(word) <= room else re.split("(?<=[_\u2013])", word)
        parts = [part for each in pieces for part in ([each] if _width(each) <= room else each)]
        words.append(r"\allowbreak{}".join(map(escape, parts)))
    return " ".join(words)


def _cell(cell: Cell, width: float, anchor: str, alignment: str) -> str:
    """Return one cell, as a paragraph if its text is wider than `width` or has several lines."""
    cell = _in_words(cell)
    room = width + 1e-6
    if _width(str(cell)) <= room and "\n" not in str(cell):
        return _written(cell, room)
    lines = _written(cell, room, r"\strut\\{}\strut ")
    return rf"\parbox[{anchor}]{{{width / 10:.2f}em}}{{{alignment}\strut {lines}\strut}}"


def _row(cells: Sequence[Cell], widths: Sequence[float], side: str, anchor: str = "t") -> str:
    written = [
        _cell(cell, width, anchor, _ALIGNMENTS[side if i else "l"])
        for i, (cell, width) in enumerate(zip(cells, widths, strict=True))
    ]
    # LaTeX would read a leading [ or * as an argument of the line break before it.
    guard = "{}" if written[0].lstrip().startswith(("[", "*", "(")) else ""
    return guard + " & ".join(written) + r" \\"


def _tabular(alignment: str, lines: Sequence[str]) -> str:
    start = rf"\begin{{tabular}}{{@{{}}{alignment}@{{}}}}"
    return "\n".join([start, r"\toprule", *lines, r"\bottomrule", r"\end{tabular}"])


def _with_title(title: Cell, tabular: str, size: str, center: bool, gap: int = _GAP) -> str:
    """Put any `title` above a table, and set the table in the font `size`."""
    lines = [rf"{size}\setlength{{\tabcolsep}}{{{gap / 2:g}pt}}", tabular]
    if str(title):
        lines.insert(0, _written(_in_words(title)) + r"\par\nopagebreak\smallskip")
    if center:
        return "\n".join([r"\begin{center}", *lines, r"\end{center}"])
    return "\n".join(["{", *lines, "}"])

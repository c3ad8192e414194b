"""Write tables as LaTeX that compiles with any label and fits the page of a default article.

The output needs only the booktabs package. LaTeX is not run to measure the text, so widths are
estimated here, in points, and err on the wide side.
"""

import re
from collections.abc import Sequence

from dynrd.core.wording import count
from dynrd.output.latex_escapes import escape

Rows = Sequence[Sequence[str]]

ONE_TABLE = 6
"""A table with up to this many columns of numbers is never split into parts."""

PAGE = 340  # The text width of a default article is 345 points.
_PAGE_HEIGHT = 500  # Its text height is 550, and a caption needs some.
_GAP = 6  # The least space between two columns.
_MOST_ROWS = 36  # A tabular cannot break across pages, so a longer table is written in parts.
# Each font size's width relative to normal text, and the widths at which a cell wraps.
_SIZES = {"": 1.0, r"\small": 0.93, r"\footnotesize": 0.86, r"\scriptsize": 0.8}
_ALIGNMENTS = {"l": r"\raggedright", "c": r"\centering", "r": r"\raggedleft"}
_TINY = 0.69
_LONGEST = {"label": 120, "heading": 62, "cell": 85}

WORD = re.compile(r"[^\s_\u2013]+[_\u2013]?")  # A line can break after an underscore or a dash.
_RANGE = re.compile("^([0-9.,]+) to ([0-9.,]+)$")
_TAU = re.compile(r"tau\[(-?[0-9]+)\]")
_EXPONENT = re.compile(r"(?<![\w.])(-?[0-9](?:\.[0-9]+)?)e([+-][0-9]{2,3})\b")
_NEGATIVE = re.compile(r"^-[0-9]*\.?[0-9]+(?=\**$)")


def note(text: str) -> str:
    """Return the LaTeX for a note under a table, with ``tau[k]`` written out in words."""
    text = re.sub(rf"{_TAU.pattern} to {_TAU.pattern}", r"event times \1 to \2", text)
    text = _TAU.sub(_event_time_in_words, text)
    return rf"{{\noindent\footnotesize\raggedright {_breakable(text)}\par}}"


def table(
    title: str, header: Sequence[str], rows: Rows, footer: Rows, time: str, center: bool
) -> str:
    """Return a table as LaTeX. A wide one is set in smaller type, and then in several parts.

    `time` names the period, so that ``tau[2]`` can be labeled "2 years after". The rows of `footer`
    follow a rule.
    """
    header = [_TAU.sub(r"\1", cell) for cell in header]
    footer = [[_RANGE.sub("\\1\u2013\\2", cell) for cell in row] for row in footer]
    body = [[_event_time_label(label, time), *cells] for label, *cells in (*rows, *footer)]
    columns = list(zip(header, *body, strict=True))
    widths, size, blocks = _layout(columns)
    for row in body[len(rows) :]:  # If one range of a row must wrap, all of them do.
        if any(_width(cell) > width for cell, width in zip(row[1:], widths[1:], strict=True)):
            row[1:] = [cell.replace("\u2013", "\u2013\n") for cell in row[1:]]
    parts, side = [], "c" if any(cell.endswith("*") for row in body for cell in row[1:]) else "r"
    for block in blocks:
        own = [widths[i] for i in block]
        for start in range(0, len(rows) or 1, _MOST_ROWS):
            lines = [
                _row([row[i] for i in block], own, side)
                for row in body[start : min(start + _MOST_ROWS, len(rows))]
            ]
            if footer and start + _MOST_ROWS >= len(rows):
                lines += [
                    r"\midrule",
                    *(_row([row[i] for i in block], own, side) for row in body[len(rows) :]),
                ]
            heading = _row([header[i] for i in block], own, side, "b")
            parts.append(_tabular("l" + side * (len(block) - 1), [heading, r"\midrule", *lines]))
    spare = PAGE - max(_table_width([widths[i] for i in b], _SIZES.get(size, 1)) for b in blocks)
    gap = _GAP + min(max(int(spare / (len(columns) - 1)), 0), _GAP)
    return _with_title(title, parts, size, center, gap)


def _layout(columns: Rows) -> tuple[list[float], str, list[list[int]]]:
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


def _narrowed(widths: Sequence[float], columns: Rows, scale: float) -> list[float]:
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
    top = [on_one_page([heading, first])] if _height(first) <= _PAGE_HEIGHT else [heading, first]
    return "\n".join([start, *top, *others, r"\endgroup"])


def _height(part: str) -> float:
    """Estimate the height of a table or a note, in points."""
    if n_tables := part.count(r"\toprule"):
        wrapped = sum(r"\parbox" in line for line in part.splitlines())
        row = 9.5 if r"\footnotesize" in part or r"\scriptsize" in part else 12
        return row * (part.count(r"\\") + wrapped) + 35 * n_tables
    return 9.5 * (len(part) // 100 + 1)


def facts(title: str, rows: Rows, center: bool) -> str:
    """Return a summary's header as LaTeX. Each row holds one or two pairs of label and value."""
    widths = [
        max(_width(row[i]) for row in rows if i == 0 or row[2])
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
        lines.append(" & ".join(cells) + r" \\")
    return _with_title(title, [_tabular("llll", lines)], r"\footnotesize", center)


def on_one_page(parts: Sequence[str]) -> str:
    """Join some pieces of LaTeX so that no page break can fall between them."""
    start = r"\par\medskip\noindent\begin{minipage}{\linewidth}"
    return "\n".join([start, *parts, r"\end{minipage}\par\medskip"])


def _event_time_in_words(match: re.Match[str]) -> str:
    return f"event time {match[1]}"


def _event_time_label(label: str, time: str) -> str:
    """Turn a row label such as ``tau[2]`` into "2 years after". Other labels stay as they are."""
    if not (match := _TAU.fullmatch(label)):
        return label
    named = re.fullmatch(r"(?:.*, step 1 |(?:\w+_)?)(year|quarter|month|week|day)", time.lower())
    n, period = int(match[1]), named[1] if named else "period"
    if not n:
        return f"{period.capitalize()} of the vote"
    return f"{count(abs(n), period)} {'after' if n > 0 else 'before'}"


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

    return sum(map(of, text)) + 14 * len(_EXPONENT.findall(text))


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


def _breakable(text: str, room: float = 150) -> str:
    """Escape `text`, and let a word longer than `room` break: after an underscore, or anywhere."""
    words = []
    for word in text.split():
        pieces = [word] if _width(word) <= room else re.split("(?<=[_\u2013])", word)
        parts = [part for each in pieces for part in ([each] if _width(each) <= room else each)]
        words.append(r"\allowbreak{}".join(map(_with_exponents, parts)))
    return " ".join(words)


def _with_exponents(text: str) -> str:
    """Escape `text`, and write a number such as ``5e-20`` as a power of ten."""
    return _EXPONENT.sub(lambda found: rf"${found[1]}\times10^{{{int(found[2])}}}$", escape(text))


def _cell(text: str, width: float, anchor: str, alignment: str) -> str:
    """Return one cell, as a paragraph if its text is wider than `width` or has several lines."""
    if _width(text) <= width + 1e-6 and "\n" not in text:
        return _NEGATIVE.sub(r"$\g<0>$", _with_exponents(text))
    lines = r"\\{}".join(
        _breakable(line, width + 1e-6) for line in text.split("\n") if line.strip()
    )
    return rf"\parbox[{anchor}]{{{width / 10:.2f}em}}{{{alignment}\strut {lines}\strut}}"


def _row(cells: Sequence[str], widths: Sequence[float], side: str, anchor: str = "t") -> str:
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


def _with_title(title: str, parts: Sequence[str], size: str, center: bool, gap: int = _GAP) -> str:
    """Put the `title` above the parts of a table, and set them in the font `size`."""
    heading = (
        [_breakable(_TAU.sub(_event_time_in_words, title)) + r"\par\nopagebreak\smallskip"]
        if title
        else []
    )
    lines = [
        *heading,
        rf"{size}\setlength{{\tabcolsep}}{{{gap / 2:g}pt}}",
        "\\par\\medskip\n".join(parts),
    ]
    start, end = (r"\begin{center}", r"\end{center}") if center else ("{", "}")
    return "\n".join([start, *lines, end])

"""Write tables as LaTeX that compiles with any label and fits the page of a default article.

The output needs only the booktabs package. LaTeX is not run to measure the text, so widths are
estimated here, in points, and err on the wide side.
"""

import re
import unicodedata
from collections.abc import Sequence

from dynrd.core.wording import count

Rows = Sequence[Sequence[str]]

PAGE = 340  # The text width of a default article is 345 points.
_GAP = 6  # The space between two columns.
_MOST_ROWS = 36  # A tabular cannot break across pages, so a longer table is written in parts.
# Each font size's width relative to normal text, and the widths at which a cell wraps.
_SIZES = {"": 1.0, r"\small": 0.93, r"\footnotesize": 0.86, r"\scriptsize": 0.8}
_LONGEST = {"label": 120, "heading": 62, "cell": 85}

_GREEK = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau "
    "upsilon phi chi psi omega Gamma Delta Theta Lambda Xi Pi Sigma Upsilon Phi Psi Omega"
)
_SYMBOLS = {
    "GREATER-THAN OR EQUAL TO": r"\geq",
    "LESS-THAN OR EQUAL TO": r"\leq",
    "NOT EQUAL TO": r"\neq",
    "ALMOST EQUAL TO": r"\approx",
    "MINUS SIGN": "-",
    "INFINITY": r"\infty",
    "INCREMENT": r"\Delta",
    "N-ARY SUMMATION": r"\Sigma",
    "SQUARE ROOT": r"\surd",
    "ELEMENT OF": r"\in",
    "PARTIAL DIFFERENTIAL": r"\partial",
    "RIGHTWARDS ARROW": r"\rightarrow",
    "LEFTWARDS ARROW": r"\leftarrow",
    "UPWARDS ARROW": r"\uparrow",
    "DOWNWARDS ARROW": r"\downarrow",
    "DOT OPERATOR": r"\cdot",
    "PRIME": "'",
    "LEFT-POINTING DOUBLE ANGLE QUOTATION MARK": r"\ll",
    "RIGHT-POINTING DOUBLE ANGLE QUOTATION MARK": r"\gg",
}
for _name in _GREEK.split():
    _case = "SMALL" if _name.islower() else "CAPITAL"
    _SYMBOLS[f"GREEK {_case} LETTER {_name.upper().replace('MBD', 'MD')}"] = "\\" + _name
_ESCAPES = (
    {character: "\\" + character for character in "&%$#_{}"}
    | {unicodedata.lookup(name): f"${code}$" for name, code in _SYMBOLS.items()}
    | {
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        '"': r"\texttt{\char34}",
    }
)
# What LaTeX's default fonts can set: most of Latin-1, some punctuation, and these accents.
_PLAIN = re.compile(
    "(?![\xd0\xde\xf0\xfe])[ -~\xa1-\xff\u0131\u0141\u0142\u0152\u0153\u2013\u2014\u2018\u2019"
    "\u201c\u201d\u2020-\u2022\u2026\u2030\u20ac]"
)
_ACCENTS = dict(
    zip(
        "\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c\u0327",
        "`'^~=u.\"rHvc",
        strict=True,
    )
)
_TAU = re.compile(r"tau\[(-?[0-9]+)\]")
_NEGATIVE = re.compile(r"^-[0-9]*\.?[0-9]+(?=\**$)")


def escape(text: str) -> str:
    """Escape `text` so that it prints literally. A character with no glyph prints as U+XXXX."""
    return "".join(map(_character, unicodedata.normalize("NFC", text))).replace("--", "-{}-")


def _character(character: str) -> str:
    if character in _ESCAPES:
        return _ESCAPES[character]
    if character.isspace() or _PLAIN.match(character):
        return " " if character.isspace() else character
    plain = unicodedata.normalize("NFKD", character)
    if plain[0].isascii() and plain[1:] in _ACCENTS:
        return f"\\{_ACCENTS[plain[1]]}{{{plain[0]}}}"
    if plain != character:
        return "".join(_character(part) for part in plain if not unicodedata.combining(part))
    return f"(U+{ord(character):04X})"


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
    body = [[_event_time_label(label, time), *cells] for label, *cells in (*rows, *footer)]
    widths = []
    for i, (heading, *cells) in enumerate(zip(header, *body, strict=True)):
        needed = min(max(map(_width, cells)), _LONGEST["cell" if i else "label"])
        words = max(map(_width, heading.split() or [""]))
        widths.append(
            max(
                needed,
                min(words, _LONGEST["cell"]),
                min(max(map(_width, heading.split("\n"))), _LONGEST["heading"]),
            )
        )
    size = next(
        (name for name, scale in _SIZES.items() if _table_width(widths, scale) <= PAGE),
        r"\footnotesize",
    )
    parts, side = [], "c" if any(cell.endswith("*") for row in body for cell in row[1:]) else "r"
    for block in _column_blocks(widths, _SIZES[size]):
        own = [widths[i] for i in block]
        for start in range(0, len(rows) or 1, _MOST_ROWS):
            lines = [
                _row([row[i] for i in block], own)
                for row in body[start : min(start + _MOST_ROWS, len(rows))]
            ]
            if footer and start + _MOST_ROWS >= len(rows):
                lines += [
                    r"\midrule",
                    *(_row([row[i] for i in block], own) for row in body[len(rows) :]),
                ]
            heading = _row([header[i] for i in block], own, "b")
            parts.append(_tabular("l" + side * (len(block) - 1), [heading, r"\midrule", *lines]))
    return _with_title(title, parts, size, center)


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
        cells = [_cell(cell, width, "t", "right") for cell, width in zip(row, widths, strict=True)]
        if not row[2]:
            value = _cell(row[1], room - widths[0], "t", "right")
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
        if not character.isascii():
            return 48 if "U+" in _character(character) else 10
        for characters, points in (
            (" .,:;'il[]|!", 3.4),
            ("()fjrst", 4.0),
            ("0123456789*aceoz$/", 5.0),
            ("mwMW%@", 10.3),
        ):
            if character in characters:
                return points
        return 5.6 if character.islower() else 7.9

    return sum(map(of, text))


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
    """Escape `text`, and let a word that is longer than `room` break anywhere."""
    return " ".join(
        escape(word) if _width(word) <= room else r"\allowbreak{}".join(map(escape, word))
        for word in text.split()
    )


def _cell(text: str, width: float, anchor: str, ragged: str) -> str:
    """Return one cell, as a paragraph if its text is wider than `width` or has several lines."""
    if _width(text) <= width + 1e-6 and "\n" not in text:
        return _NEGATIVE.sub(r"$\g<0>$", escape(text))
    lines = r"\\{}".join(_breakable(line, width) for line in text.split("\n") if line.strip())
    return rf"\parbox[{anchor}]{{{width / 10:.2f}em}}{{\ragged{ragged}\strut {lines}\strut}}"


def _row(cells: Sequence[str], widths: Sequence[float], anchor: str = "t") -> str:
    written = [
        _cell(cell, width, anchor, "left" if i else "right")
        for i, (cell, width) in enumerate(zip(cells, widths, strict=True))
    ]
    # LaTeX would read a leading [ or * as an argument of the line break before it.
    guard = "{}" if written[0].lstrip().startswith(("[", "*", "(")) else ""
    return guard + " & ".join(written) + r" \\"


def _tabular(alignment: str, lines: Sequence[str]) -> str:
    start = rf"\begin{{tabular}}{{@{{}}{alignment}@{{}}}}"
    return "\n".join([start, r"\toprule", *lines, r"\bottomrule", r"\end{tabular}"])


def _with_title(title: str, parts: Sequence[str], size: str, center: bool) -> str:
    """Put the `title` above the parts of a table, and set them in the font `size`."""
    heading = (
        [_breakable(_TAU.sub(_event_time_in_words, title)) + r"\par\nopagebreak\smallskip"]
        if title
        else []
    )
    lines = [
        *heading,
        rf"{size}\setlength{{\tabcolsep}}{{{_GAP // 2}pt}}",
        "\\par\\medskip\n".join(parts),
    ]
    start, end = (r"\begin{center}", r"\end{center}") if center else ("{", "}")
    return "\n".join([start, *lines, end])

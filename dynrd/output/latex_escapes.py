"""Escape any text so that LaTeX prints it literally, with its default fonts."""

import re
import unicodedata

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
        "`": r"\texttt{\char18}",
        "\u2044": "/",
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
_STROKE = "\u0338"  # It negates a relation, as in "not an element of".
# How to write a variant of plainer characters, by Unicode's name for the kind of variant. Its
# position or its frame is part of the meaning: ten with a raised six is not 106.
_FORMS = {
    "<super>": r"\textsuperscript{%s}",
    "<sub>": r"\textsubscript{%s}",
    "<circle>": "(%s)",
    **dict.fromkeys(("<compat>", "<font>", "<wide>", "<narrow>", "<small>", "<noBreak>"), "%s"),
}
_LIGATURE = re.compile("-(?=-)|'(?=')")  # LaTeX would merge these with the next character.


def escape(text: str) -> str:
    """Escape `text` so that it prints literally. A character with no glyph prints as U+XXXX."""
    escaped = "".join(map(_character, unicodedata.normalize("NFC", text)))
    return _LIGATURE.sub(r"\g<0>{}", escaped)


def _character(character: str) -> str:
    if character in _ESCAPES:
        return _ESCAPES[character]
    if character.isspace():
        return " "
    if _PLAIN.match(character):
        return character
    plain = unicodedata.normalize("NFKD", character)
    base, marks = plain[0], plain[1:]
    is_letter = base.isalpha() and (base.isascii() or base in _ESCAPES)
    if is_letter and marks and all(map(unicodedata.combining, marks)):
        # A letter is still that letter without an accent that the fonts cannot set.
        accents = [_ACCENTS[mark] for mark in marks if mark in _ACCENTS and base.isascii()]
        return f"\\{accents[0]}{{{base}}}" if accents else _character(base)
    if marks == _STROKE:
        return rf"$\not${_character(base)}"
    form = unicodedata.decomposition(character).partition(" ")[0]
    if form == "<fraction>":
        above, _, below = plain.partition("\u2044")
        return rf"\textsuperscript{{{above}}}/\textsubscript{{{below}}}"
    if form in _FORMS and not any(map(unicodedata.combining, plain)):
        return _FORMS[form] % "".join(map(_character, plain))
    return f"(U+{ord(character):04X})"

"""A report as LaTeX, which compiles alone and can also be included in a paper."""

import re
import zlib
from collections.abc import Sequence
from pathlib import Path

from dynrd.output.latex_escapes import escape
from dynrd.output.tables import latex
from dynrd.report.findings import Plot
from dynrd.report.outline import Block, Box, Checklist, Heading, Pairs, Text

# LaTeX makes \@nodocument harmless at \begin{document}, which tells the two uses apart.
_START = r"""% Compile this file by itself, or \input it after \appendix in a paper that loads
% booktabs and graphicx. Keep the folder of figures beside it.
\expandafter\ifx\csname @nodocument\endcsname\relax
  \def\dynrdstart{}\def\dynrdstop{}
\else
  \def\dynrdstart{\documentclass{article}\usepackage{booktabs,graphicx}\begin{document}\appendix}
  \def\dynrdstop{\end{document}}
\fi
\dynrdstart
\begingroup
\providecommand{\CurrentFilePath}{}
\edef\dynrdfolder{\ifx\CurrentFilePath\empty\else\CurrentFilePath/\fi}
\setlength{\parindent}{0pt}\setlength{\parskip}{4pt plus 2pt}\raggedright"""
_STOP = "\\par\\endgroup\n\\dynrdstop\n"
_LONG_WORD = 24


def save(blocks: Sequence[Block], path: Path) -> None:
    """Write the appendix, and its figures in a folder beside it."""
    folder = path.with_name(_folder_name(path.stem))
    drawn = {plot.name: plot.render("pdf") for plot in blocks if isinstance(plot, Plot)}
    text = "\n\n".join([_START, body(blocks, folder.name), _STOP])
    folder.mkdir(exist_ok=True)
    for name, content in drawn.items():
        (folder / f"{name}.pdf").write_bytes(content)
    path.write_text(text, encoding="utf-8")


def _folder_name(stem: str) -> str:
    """Return a name for the figures' folder that LaTeX can read, and that is unique to `stem`."""
    safe = re.sub(r"[^A-Za-z0-9_-]", "-", stem)
    return f"{safe}-figures" if safe == stem else f"{safe}-{zlib.crc32(stem.encode()):x}-figures"


def body(blocks: Sequence[Block], folder: str = "") -> str:
    """Return the LaTeX of the `blocks`, whose figures are in `folder`."""
    return "\n\n".join(_block(block, folder) for block in blocks)


def _block(block: Block, folder: str) -> str:
    match block:
        case Heading(text, 1):
            return rf"\section{{{escape(text)}}}"
        case Heading(text, _, _, status):
            return rf"\subsection*{{{_words(text)}{status and _status(status)}}}"
        case Text(note, _, "note"):
            return latex.note(note)
        case Text(cell, lead, kind):
            size = r"\small " if kind else ""
            lead = lead and rf"\textbf{{{_words(lead)}}} "
            words = _words(str(cell)).replace(escape("~"), r"$\sim$")
            return rf"{{{size}{lead}{words}\par}}"
        case Box(title, parts):
            inside = body(parts)
            return rf"\textbf{{{_words(title)}}}\par\nopagebreak{{\leftskip=1.3em {inside}}}"
        case Checklist(rows):
            return "\n".join(
                rf"\textbf{{{_words(title)}}}{_status(status)}\par\nopagebreak"
                rf"{{\small\parskip=0pt\leftskip=1.3em {_words(result)}\par}}"
                for _, title, status, result in rows
            )
        case Pairs(pairs):
            lines = (
                rf"\hangindent=8em\makebox[8em][l]{{{_words(k)}}}{_words(v)}\par" for k, v in pairs
            )
            return "\n".join([r"{\small\parskip=0pt", *lines, "}"])
        case Plot(name, caption):
            image = rf"\includegraphics[width=0.8\linewidth]{{\dynrdfolder {folder}/{name}.pdf}}"
            figure = rf"\centering{image}\par{{\small {_words(caption)}\par}}"
            return r"\nopagebreak" + latex.on_one_page([figure])
    return block.as_latex_tabular()


def _status(status: str) -> str:
    shape = r"\bfseries" if status == "Concern" else r"\itshape"
    return rf"\hfill{{\normalfont\small{shape} {status}}}"


def _words(text: str) -> str:
    """Escape `text`, and let a long word break anywhere."""
    return " ".join(
        r"\allowbreak{}".join(map(escape, word if len(word) > _LONG_WORD else [word]))
        for word in text.split()
    )

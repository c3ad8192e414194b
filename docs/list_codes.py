"""Write the parts of the manual that come from the source: ``python docs/list_codes.py``.

They are the list of diagnostic codes, and the table of what works with what.
"""

import textwrap
from pathlib import Path

from dynrd.core import requirements
from dynrd.diagnostics.catalog import SECTIONS

PAGE = Path(__file__).with_name("diagnostics.rst")
REFERENCE = Path(__file__).with_name("reference.rst")
MARKER = ".. The rest of this page is written by list_codes.py."


def page() -> str:
    """Return the page's own introduction, followed by the current list."""
    blocks = [PAGE.read_text(encoding="utf-8").partition(MARKER)[0] + MARKER]
    for heading, entries in SECTIONS.items():
        blocks.append(f"{heading}\n{'-' * len(heading)}")
        for entry in entries:
            term = f"``{entry.code}`` (note)"
            if entry.severity != "note":
                term = f"``{entry.code}`` ({entry.severity}, {entry.category.__name__})"
            explanation = textwrap.fill(entry.explanation, 96, break_on_hyphens=False)
            blocks.append(f"{term}\n{textwrap.indent(explanation, '    ')}")
    return "\n\n".join(blocks) + "\n"


def reference() -> str:
    """Return the reference's own text, followed by the current table of refusals."""
    names_by_cases: dict[tuple[str, ...], list[str]] = {}
    for name, cases in requirements.REFUSALS.items():
        labels = tuple(case.label for case in cases)
        names_by_cases.setdefault(labels, []).append(name if "`" in name else f"``{name}``")
    lines = [".. list-table::", "   :header-rows: 1", ""]
    rows = [("This", "refuses")]
    rows += [(", ".join(names), ", ".join(labels)) for labels, names in names_by_cases.items()]
    for row in rows:
        for bullet, cell in zip(("   * - ", "     - "), row, strict=True):
            indents = {"initial_indent": bullet, "subsequent_indent": " " * len(bullet)}
            lines.append(textwrap.fill(cell, 100, break_on_hyphens=False, **indents))
    own_text = REFERENCE.read_text(encoding="utf-8").partition(MARKER)[0]
    return f"{own_text}{MARKER}\n\n" + "\n".join(lines) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
    REFERENCE.write_text(reference(), encoding="utf-8")

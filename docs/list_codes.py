"""Write the manual's list of diagnostic codes from the catalog: ``python docs/list_codes.py``."""

import textwrap
from pathlib import Path

from dynrd.diagnostics.catalog import SECTIONS

PAGE = Path(__file__).with_name("diagnostics.rst")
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


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")

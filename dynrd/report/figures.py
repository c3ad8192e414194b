"""Draw a report's figures in one style, without pyplot's windows or the user's settings."""

import io
import warnings
from typing import Any

from dynrd.core.lock import locked
from dynrd.diagnostics.raising import internal_calls
from dynrd.report.findings import Plot

WIDTH = 4.9
"""In inches. The text is then legible both on a phone and at the width of an article."""

_STYLE: dict[Any, Any] = {
    "axes.spines.top": False,
    "axes.spines.right": False,
    "pdf.fonttype": 42,  # Journals refuse Type 3 fonts, the default.
    "svg.fonttype": "none",
}
_NO_METADATA = {"svg": ("Creator", "Date", "Format", "Type"), "pdf": ("CreationDate",)}


@locked
def render(plot: Plot, kind: str) -> bytes:
    """Draw `plot`, and return the bytes of an "svg" or "pdf" file, which are reproducible."""
    from matplotlib import style
    from matplotlib.figure import Figure

    file = io.BytesIO()
    settings = _STYLE | {"svg.hashsalt": plot.name}
    # matplotlib takes these settings only from rcParams, and has no switch for its font warnings.
    with style.context(["default", settings]), warnings.catch_warnings(), internal_calls():
        if kind == "svg":  # The browser sets the text, in fonts of its own.
            warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not")
        figure = Figure((WIDTH, plot.height), layout="constrained")
        plot.draw(ax=figure.add_subplot())
        figure.savefig(file, format=kind, metadata=dict.fromkeys(_NO_METADATA[kind]))
    return file.getvalue()

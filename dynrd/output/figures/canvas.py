"""The colors, axes, labels and legends that all plots share.

matplotlib is optional, so it is imported only when a plot is drawn. Sizes and neutral colors come
from the user's matplotlib style.
"""

from __future__ import annotations

import textwrap
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from dynrd.core.exceptions import DataError
from dynrd.output.latex_escapes import escape

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
else:
    Axes = Figure = Any

# The Okabe-Ito colors, which readers with color blindness can tell apart.
COLORS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
MARKERS = "osD^vP*X"
BLUE, RED, GREEN = COLORS[:3]
GRAY = "#808080"

AxisLabels = Mapping[str, Any]
"""The user's ``xlabel``, ``ylabel`` and ``title``: each one text, or one for each panel."""


def style(name: Any) -> Any:
    """Return one of the user's matplotlib settings."""
    import matplotlib

    return matplotlib.rcParams[name]


def ink() -> Any:
    """Return the style's text color, which is visible on the style's background."""
    return style("text.color")


def is_color(value: Any) -> bool:
    """Check whether matplotlib reads `value` as one color."""
    from matplotlib.colors import is_color_like

    return value is not None and is_color_like(value)


def is_marker(value: Any) -> bool:
    """Check whether matplotlib reads `value` as a marker."""
    from matplotlib.markers import MarkerStyle

    try:
        MarkerStyle(value)
    except (ValueError, TypeError):
        return False
    return True


def panels(given: Any, n: int = 1, least_height: float = 0) -> tuple[Figure, list[Axes]]:
    """Return a figure and `n` axes: the user's own if `given`, and otherwise new ones.

    A new figure has the style's size. It grows only in height, to hold many panels or rows.
    """
    from matplotlib import pyplot

    if given is not None:
        axes = list(np.ravel(given))
        if len(axes) != n or not all(isinstance(ax, pyplot.Axes) for ax in axes):
            raise DataError(f"ax must be {n} matplotlib Axes here, one for each panel, or None.")
        return axes[0].figure, axes
    width, height = style("figure.figsize")
    rows, columns = (n, 1) if n == 3 or width < 5 else ((n + 1) // 2, min(n, 2))
    size = width, max(height, least_height, 2.5 * rows if rows > 1 else 0)
    figure, grid = pyplot.subplots(rows, columns, figsize=size, layout="constrained", squeeze=False)
    for ax in grid.flat[n:]:
        ax.remove()
    for ax in grid.flat[:n]:
        ax.spines[["top", "right"]].set_visible(False)
    return figure, list(grid.flat[:n])


def literal(text: object) -> str:
    """Escape `text` for LaTeX if the user's style sets all text with LaTeX."""
    lines = str(text).split("\n")
    return "\n".join(map(escape, lines) if style("text.usetex") else lines)


def label(ax: Axes, x: str, y: str, title: str | None = None) -> None:
    """Set the default axis labels. A name from the data is never read as mathematics."""
    ax.set_xlabel(_wrapped(x, ax, 0), parse_math=False)
    ax.set_ylabel(_wrapped(y, ax, 1), parse_math=False)
    if title is not None:
        set_title(ax, title, fontsize="medium")


def set_title(ax: Axes, title: str, **font: Any) -> None:
    """Put a name above the axes and their legend. It is never read as mathematics."""
    ax.set_title(literal(title), parse_math=False, pad=_headroom(ax), **font)


def _wrapped(text: str, ax: Axes, axis: int) -> str:
    """Break a label into lines if it is longer than its axis, which is 0 for x and 1 for y."""
    points = 1.15 * ax.get_window_extent().size[axis] * 72 / ax.figure.dpi
    letters = max(int(points / (0.52 * style("font.size"))), 24)
    lines = (textwrap.fill(line, letters, break_long_words=False) for line in text.split("\n"))
    return literal("\n".join(lines))


def relabel(axes: Sequence[Axes], labels: AxisLabels) -> None:
    """Apply the user's ``xlabel``, ``ylabel`` and ``title``, which may contain mathematics."""
    for name, given in labels.items():
        if name not in ("xlabel", "ylabel", "title"):
            hint = " To name the fits in the legend, use label=." if name == "labels" else ""
            raise TypeError(
                f"A plot takes the labels xlabel, ylabel and title, not {name!r}.{hint}"
            )
        texts = [given] * len(axes) if given is None or isinstance(given, str) else list(given)
        if len(texts) != len(axes):
            raise DataError(
                f"{name} must be one text, or a list with one for each of {len(axes)} panels."
            )
        for ax, text in zip(axes, texts, strict=True):
            if text is not None:
                extra = {"pad": _headroom(ax)} if name == "title" else {}
                getattr(ax, f"set_{name}")(text, parse_math=True, **extra)


def legend(ax: Axes, entries: Sequence[tuple[Any, str]], beside: bool = False) -> None:
    """Add a legend above the axes, or `beside` them, so that it covers no data.

    Its labels appear literally, even one that starts with an underscore.
    """
    handles, names = zip(*entries, strict=True)
    place: dict[str, Any] = {"loc": "center left", "bbox_to_anchor": (1, 0.5)}
    if not beside:
        room = ax.get_window_extent().width * 72 / ax.figure.dpi / (0.833 * style("font.size"))
        # Widths are in ems. Take as many columns as fit, and then even out the rows.
        sizes = sorted((0.55 * len(name) + 2.8 for name in names), reverse=True)
        columns = max(int(np.searchsorted(np.cumsum(sizes), room)), 1)
        columns = -(-len(names) // -(-len(names) // columns))
        place = {"loc": "lower center", "bbox_to_anchor": (0.5, 1), "ncols": columns}
    drawn = ax.legend(
        handles,
        ["."] * len(entries),
        frameon=False,
        fontsize="small",
        handlelength=1.4,
        handletextpad=0.4,
        columnspacing=1,
        borderaxespad=0.1,
        **place,
    )
    drawn.rows_above = 0 if beside else -(-len(names) // place["ncols"])  # type: ignore[attr-defined]
    for text, name in zip(drawn.get_texts(), names, strict=True):
        text.set_text(literal(name))
        text.set_parse_math(False)


def _headroom(ax: Axes) -> float:
    """Return the padding, in points, that lifts a title above the legend."""
    rows = getattr(ax.get_legend(), "rows_above", 0)
    return float(style("axes.titlepad") + style("font.size") * (1.3 * rows + 0.4 * bool(rows)))


def whole_ticks(ax: Axes, values: Sequence[int]) -> None:
    """Put the horizontal ticks at whole numbers, and at every one of them if there is room.

    Axes that share their horizontal axis also share its limits, which then span all their values.
    """
    from matplotlib.ticker import MaxNLocator

    ax._dynrd_values = list(values)  # type: ignore[attr-defined]
    drawn = [each for each in ax.get_shared_x_axes().get_siblings(ax) if each.has_data()]
    values = [*values, *(x for each in drawn for x in getattr(each, "_dynrd_values", ()))]
    low = min(values)
    high = max(values)
    ticks: Sequence[float] = range(low, high + 1)
    if high - low > 3.5 * ax.get_window_extent().width / ax.figure.dpi + 1:
        ticks = MaxNLocator(8, integer=True).tick_values(low, high)
    ax.set_xticks([int(tick) for tick in ticks if low <= tick <= high])
    ax.set_xlim(low - 0.5, high + 0.5)

"""What all plots share. matplotlib is imported only here, and only when a plot is drawn."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from dynrd.core.exceptions import DataError

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# The Okabe-Ito colours, which readers with colour blindness can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
MARKERS = "osD^vP*X"
BLUE, RED = COLOURS[:2]
GREY = "#666666"


def panels(given: Any, n: int = 1, **sharing: Any) -> tuple[Figure, list[Axes]]:
    """Take the user's axes, or make a figure with `n` of them, two to a row."""
    from matplotlib import pyplot

    if given is not None:
        axes = list(np.ravel(given))
        if len(axes) != n or not all(isinstance(ax, pyplot.Axes) for ax in axes):
            raise DataError(f"ax must be {n} matplotlib Axes here, one for each panel, or None.")
        return axes[0].figure, axes
    size = (6.8, 4.2) if n == 1 else (9.2, 3.8 if n == 2 else 3.1 * ((n + 1) // 2))
    figure, grid = pyplot.subplots(
        (n + 1) // 2, min(n, 2), figsize=size, layout="constrained", squeeze=False, **sharing
    )
    for ax in grid.flat[n:]:
        ax.remove()
    for ax in grid.flat[:n]:
        ax.spines[["top", "right"]].set_visible(False)
    return figure, list(grid.flat[:n])


def label(ax: Axes, x: str, y: str, title: str | None = None) -> None:
    """Name the axes. A user's text is never read as mathematics."""
    ax.set_xlabel(x, parse_math=False)
    ax.set_ylabel(y, parse_math=False)
    if title is not None:
        ax.set_title(title, parse_math=False, fontsize="medium")


def legend(ax: Axes, entries: Sequence[tuple[Any, str]], **options: Any) -> None:
    """Add a legend whose labels appear literally, even one that starts with an underscore."""
    handles = [handle for handle, _ in entries]
    drawn = ax.legend(handles, ["."] * len(entries), frameon=False, fontsize="small", **options)
    for text, (_, name) in zip(drawn.get_texts(), entries, strict=True):
        text.set_text(name)
        text.set_parse_math(False)


def whole_ticks(ax: Axes, values: Sequence[int]) -> None:
    """Tick the horizontal axis at whole numbers: at all in the range, if they are few."""
    from matplotlib.ticker import MaxNLocator

    low, high = min(values), max(values)
    ticks: Sequence[float] = range(low, high + 1)
    if high - low > 20:
        ticks = MaxNLocator(integer=True).tick_values(low, high)
    ax.set_xticks([int(tick) for tick in ticks if low <= tick <= high])
    ax.set_xlim(low - 0.5, high + 0.5)

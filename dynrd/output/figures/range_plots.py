"""Plots of one effect under a range of choices or assumptions."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from dynrd.core.wording import percent
from dynrd.output.figures import canvas
from dynrd.output.figures.canvas import BLUE, GREEN, RED, Axes, AxisLabels, Figure


def down_a_list(
    given: Any,
    frame: pd.DataFrame,
    names: Sequence[str],
    kinds: Sequence[str],
    alpha: float,
    quantity: str,
    labels: AxisLabels,
) -> Figure:
    """Draw each row's interval, with a gap between kinds. The first row is the baseline."""
    figure, (ax,) = canvas.panels(
        given, least_height=0.8 + 0.018 * canvas.style("font.size") * len(frame)
    )
    y = np.arange(len(frame)) + 0.5 * pd.factorize(pd.Index(kinds))[0]
    estimate, low, high = (frame[name].to_numpy() for name in ("estimate", "ci_lower", "ci_upper"))
    for rows, color, marker in ((slice(1), RED, "D"), (slice(1, None), BLUE, "o")):
        reach = [(estimate - low)[rows], (high - estimate)[rows]]
        style: dict[str, Any] = {"color": color, "marker": marker, "ms": 4}
        ax.errorbar(estimate[rows], y[rows], xerr=reach, ls="none", lw=1.2, **style)
    ax.axvline(0, color=canvas.ink(), lw=0.7, zorder=0)
    ax.axvline(estimate[0], color=RED, lw=0.7, linestyle=":", zorder=0)
    shown = [
        name + " (none)" * bool(np.isnan(value))
        for name, value in zip(names, estimate, strict=True)
    ]
    ax.set_yticks(y, list(map(canvas.literal, shown)), fontsize="small")
    ax.set_ylim(y[-1] + 0.8, -0.8)
    canvas.label(ax, f"{quantity}\nand {percent(1 - alpha)} interval", "")
    canvas.relabel([ax], labels)
    return figure


def widening(
    given: Axes | None,
    frame: pd.DataFrame,
    indicators: Mapping[str, float],
    alpha: float,
    quantity: str,
    labels: AxisLabels,
) -> Figure:
    """Draw bounds and their interval against the gap, with a line at each of `indicators` in range."""
    figure, (ax,) = canvas.panels(given)
    gaps, entries = frame.index.to_numpy(), []
    for prefix, name, opacity in (
        ("ci_", f"{percent(1 - alpha)} interval", 0.25),
        ("", "Bounds", 0.6),
    ):
        limits = frame[f"{prefix}lower"], frame[f"{prefix}upper"]
        if len(gaps) == 1:
            drawn: Any = ax.vlines(gaps, *limits, color=BLUE, alpha=opacity, lw=12)
        else:
            drawn = ax.fill_between(gaps, *limits, color=BLUE, alpha=opacity, lw=0)
        entries.append((drawn, name))
    for (name, gap), color, dashes in zip(
        indicators.items(), (RED, GREEN), ("--", ":"), strict=True
    ):
        if gaps[0] <= gap <= gaps[-1] and gap > 0:
            entries.append((ax.axvline(gap, color=color, linestyle=dashes, lw=1.4), name))
    ax.axhline(0, color=canvas.ink(), lw=0.7)
    ax.margins(x=0.01)
    canvas.legend(ax, entries)
    canvas.label(ax, "Largest gap in growth, a period", quantity)
    canvas.relabel([ax], labels)
    return figure

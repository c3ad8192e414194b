"""Plots of one effect under a range of specifications or assumptions."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from dynrd.core.wording import percent
from dynrd.output.figures import canvas
from dynrd.output.figures.canvas import BLUE, GREEN, RED, Axes, AxisLabels, Figure


def specification_plot(
    given: Any,
    frame: pd.DataFrame,
    names: Sequence[str],
    kinds: Sequence[str],
    alpha: float,
    quantity: str,
    labels: AxisLabels,
) -> Figure:
    """Draw one estimate and its interval for each specification, the baseline at the top.

    Specifications with the same entry in `kinds` are drawn as one group.
    """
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
        f"{name} (none)" if np.isnan(value) else name
        for name, value in zip(names, estimate, strict=True)
    ]
    ax.set_yticks(y, list(map(canvas.literal, shown)), fontsize="small")
    ax.set_ylim(y[-1] + 0.8, -0.8)
    canvas.label(ax, f"{quantity}\nand {percent(1 - alpha)} interval", "")
    canvas.relabel([ax], labels)
    return figure


def bounds_plot(
    given: Axes | None,
    frame: pd.DataFrame,
    benchmarks: Mapping[str, float],
    alpha: float,
    quantity: str,
    labels: AxisLabels,
) -> Figure:
    """Plot an effect's bounds and their confidence interval against the violation of trends.

    `benchmarks` maps a legend label to a violation, which is drawn as a vertical line.
    """
    figure, (ax,) = canvas.panels(given)
    violations, entries = frame.index.to_numpy(), []
    for prefix, name, opacity in (
        ("ci_", f"{percent(1 - alpha)} interval", 0.25),
        ("", "Bounds", 0.6),
    ):
        limits = frame[f"{prefix}lower"], frame[f"{prefix}upper"]
        if len(violations) == 1:
            drawn: Any = ax.vlines(violations, *limits, color=BLUE, alpha=opacity, lw=12)
        else:
            drawn = ax.fill_between(violations, *limits, color=BLUE, alpha=opacity, lw=0)
        entries.append((drawn, name))
    for (name, violation), color, dashes in zip(
        benchmarks.items(), (RED, GREEN), ("--", ":"), strict=True
    ):
        if violations[0] <= violation <= violations[-1] and violation > 0:
            entries.append((ax.axvline(violation, color=color, linestyle=dashes, lw=1.4), name))
    ax.axhline(0, color=canvas.ink(), lw=0.7)
    ax.margins(x=0.01)
    canvas.legend(ax, entries)
    canvas.label(ax, "Largest violation of common trends, per period", quantity)
    canvas.relabel([ax], labels)
    return figure


def smoothness_plot(
    given: Axes | None, frame: pd.DataFrame, alpha: float, quantity: str, labels: AxisLabels
) -> Figure:
    """Plot one estimate's confidence interval against multiples of the smoothness bound."""
    figure, (ax,) = canvas.panels(given)
    band = ax.fill_between(
        frame.index, frame["ci_lower"], frame["ci_upper"], color=BLUE, alpha=0.25, lw=0
    )
    entries = [
        (ax.plot(frame.index, frame["estimate"], color=BLUE)[0], "Estimate"),
        (band, f"{percent(1 - alpha)} interval"),
        (ax.axvline(1, color=RED, linestyle="--", lw=1.4), "As assumed"),
    ]
    ax.axhline(0, color=canvas.ink(), lw=0.7)
    ax.margins(x=0.01)
    canvas.legend(ax, entries)
    canvas.label(ax, "Multiple of the smoothness bound", quantity)
    canvas.relabel([ax], labels)
    return figure

"""Plots against the running variable."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from dynrd.core.arrays import Floats, Ints
from dynrd.core.panel import Names
from dynrd.output.figures import canvas
from dynrd.output.figures.canvas import Axes, Figure

_SIDES = (("Untreated", canvas.GRAY), ("Treated", canvas.BLUE))


@dataclass(frozen=True)
class RDPlotSeries:
    """Values of each part of an estimand, against the distance `x` from the cutoff."""

    x: Floats
    parts: dict[str, Floats]


@dataclass(frozen=True)
class RDPlotData:
    """Binned means and fitted curves, untreated side first. `titles` name the parts."""

    bins: Sequence[RDPlotSeries]
    curves: Sequence[RDPlotSeries]
    titles: dict[str, str]
    names: Names


def local_fits(given: Any, picture: RDPlotData, labels: canvas.AxisLabels) -> Figure:
    """Draw a panel for each part of an estimand."""
    figure, axes = canvas.panels(given, len(picture.titles))
    for ax, (part, title) in zip(axes, picture.titles.items(), strict=True):
        entries = []
        for bins, curve, (name, color) in zip(picture.bins, picture.curves, _SIDES, strict=True):
            points = ax.scatter(bins.x, bins.parts[part], s=16, color=color, alpha=0.7, lw=0)
            (line,) = ax.plot(curve.x, curve.parts[part], color=color, lw=1.8)
            entries.append(((points, line), name))
        ax.axvline(0, color=canvas.ink(), lw=0.7, linestyle=":")
        ax.locator_params(axis="x", nbins=5)
        quantity = "Change in " * (part == "growth") + picture.names.outcome
        canvas.legend(ax, entries)
        canvas.label(ax, picture.names.margin, quantity, title)
    canvas.relabel(axes, labels)
    return figure


def histogram(
    given: Axes | None,
    sides: Sequence[tuple[Floats, Ints]],
    curves: Sequence[tuple[Floats, Floats]],
    treated_above: bool,
    names: Names,
    labels: canvas.AxisLabels,
) -> Figure:
    """Draw the bins' edges and counts, below the cutoff and above, under any fitted densities."""
    figure, (ax,) = canvas.panels(given)
    entries: list[tuple[Any, str]] = []
    for (edges, counts), (name, color) in zip(
        sides, _SIDES[:: 1 if treated_above else -1], strict=True
    ):
        style: dict[str, Any] = {"color": color, "alpha": 0.6, "edgecolor": ax.get_facecolor()}
        bars = ax.bar(edges[:-1], counts, np.diff(edges), align="edge", lw=0.4, **style)
        entries.append((bars, name))
    area = sum(counts @ np.diff(edges) for edges, counts in sides)
    lines = [
        ax.plot(x, area * density.clip(0), color=canvas.RED, lw=1.8)[0] for x, density in curves
    ]
    entries += [(line, "Fitted density") for line in lines[:1]]
    ax.axvline(0, color=canvas.ink(), lw=0.9)
    canvas.label(ax, names.margin, "Votes")
    canvas.legend(ax, entries)
    canvas.relabel([ax], labels)
    return figure

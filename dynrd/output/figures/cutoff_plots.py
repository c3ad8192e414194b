"""Plots against the running variable: the RD plot, and the histogram of the density test."""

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
    """Points of an RD plot: distances `x` from the cutoff, and the values of each panel."""

    x: Floats
    parts: dict[str, Floats]


@dataclass(frozen=True)
class RDPlotData:
    """The binned means and fitted curves of an RD plot, each with the untreated side first.

    `titles` maps each quantity that the estimator fits, such as the outcome's level or the
    comparison group's growth, to the title of its panel.
    """

    bins: Sequence[RDPlotSeries]
    curves: Sequence[RDPlotSeries]
    titles: dict[str, str]
    names: Names


def local_fits(given: Any, data: RDPlotData, labels: canvas.AxisLabels) -> Figure:
    """Draw an RD plot, with one panel for each quantity that the estimator fits."""
    figure, axes = canvas.panels(given, len(data.titles))
    for ax, (part, title) in zip(axes, data.titles.items(), strict=True):
        entries = []
        for bins, curve, (name, color) in zip(data.bins, data.curves, _SIDES, strict=True):
            points = ax.scatter(bins.x, bins.parts[part], s=16, color=color, alpha=0.7, lw=0)
            (line,) = ax.plot(curve.x, curve.parts[part], color=color, lw=1.8)
            entries.append(((points, line), name))
        ax.axvline(0, color=canvas.ink(), lw=0.7, linestyle=":")
        ax.locator_params(axis="x", nbins=5)
        outcome = data.names.outcome
        quantity = f"Change in {outcome}" if part == "growth" else outcome
        canvas.legend(ax, entries)
        canvas.label(ax, data.names.margin, quantity, title)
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
    """Draw the histogram of the running variable, with any fitted density `curves` over it.

    `sides` holds the bins' edges and counts below the cutoff, and then those above it.
    """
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

"""Plots of one effect under a range of specifications, assumptions or discounts."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from dynrd.core.arrays import Bools
from dynrd.core.wording import percent
from dynrd.output.figures import canvas
from dynrd.output.figures.canvas import BLUE, GREEN, RED, Axes, AxisLabels, Figure
from dynrd.output.figures.plots import SeriesStyle, drawn_on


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


_SPACING = 0.008  # The horizontal distance between two fits' points.
_MOST_TICKS = 10


def policy_effects(
    given: Axes | None,
    frame: pd.DataFrame,
    weak: Bools,
    alpha: float,
    outcome: str,
    style: SeriesStyle,
    labels: AxisLabels,
) -> Figure:
    """Draw the effect and its interval at each discount, to the right of any earlier fit's.

    Where the denominator is `weak`, the interval would mislead, so a remark takes its place.
    """
    figure, (ax,) = canvas.panels(given)
    earlier = drawn_on(ax)
    color, marker = style.chosen(earlier.n_series)
    discounts = frame.index.to_numpy()
    estimate = frame["estimate"].to_numpy()
    reach = np.abs(frame[["ci_lower", "ci_upper"]].to_numpy().T - estimate)
    reach[:, weak] = np.nan
    x = discounts + _SPACING * earlier.n_series
    points = ax.errorbar(
        x, estimate, reach, ls="none", lw=1.2, capsize=2, ms=5, color=color, marker=marker
    )
    for place in zip(x[weak], estimate[weak], strict=True):
        ax.annotate(
            "weak\ndenominator",
            place,
            xytext=(0, 6),
            textcoords="offset points",
            ha="center",
            color=color,
            fontsize="x-small",
        )
    points.set_label(style.label)
    earlier.add([(points, style.label or f"Policy effect, {percent(1 - alpha)} interval")], [], [])
    ax.axhline(0, color=canvas.ink(), lw=0.7, zorder=0)
    ax.update_datalim([(discounts.min() - 0.03, 0), (discounts.max() + 0.03, 0)])
    ax.autoscale_view()
    gaps = np.diff(np.sort(discounts))
    if earlier.n_series == 1 and (gaps >= np.ptp(ax.get_xlim()) / _MOST_TICKS).all():
        ax.set_xticks(discounts, [f"{each:.3g}" for each in discounts])
    canvas.legend(ax, earlier.entries)
    canvas.label(ax, "Discount", f"Discounted {outcome} for each pass added")
    canvas.relabel([ax], labels)
    return figure

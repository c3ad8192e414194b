"""The plot of a policy effect against the discount."""

import numpy as np
import pandas as pd

from dynrd.core.arrays import Bools
from dynrd.core.wording import percent
from dynrd.output.figures import canvas
from dynrd.output.figures.canvas import Axes, AxisLabels, Figure
from dynrd.output.figures.plots import SeriesStyle, drawn_on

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

"""The plot of an effect against a covariate."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from dynrd.core.arrays import Floats
from dynrd.core.wording import percent
from dynrd.output.figures import canvas
from dynrd.output.figures.canvas import BLUE, GRAY, Axes, AxisLabels, Figure

HISTOGRAM_HEIGHT = 0.16
"""The share of the plot's height that the distribution of the votes takes."""

_LOGARITHMS = {"np.log(": np.e, "np.log2(": 2.0, "np.log10(": 10.0}


class EffectCurve(NamedTuple):
    """An effect along one term. `frame` is indexed by position on the axis, as `votes` are.

    A categorical term has `levels`, at the positions 0, 1 and so on.
    """

    term: str
    effect: str
    frame: pd.DataFrame
    votes: Floats
    levels: Sequence[Any] | None


def effect_against_term(
    given: Axes | None, curve: EffectCurve, alpha: float, labels: AxisLabels
) -> Figure:
    """Draw the effect with its confidence band, above the distribution of the votes."""
    figure, (ax,) = canvas.panels(given)
    frame, xlabel = curve.frame, curve.term
    x, estimate = frame.index.to_numpy(), frame["estimate"].to_numpy()
    lower, upper = frame["ci_lower"].to_numpy(), frame["ci_upper"].to_numpy()
    entries: list[tuple[Any, str]]
    if curve.levels is not None or len(x) == 2:
        reach = [estimate - lower, upper - estimate]
        points = ax.errorbar(x, estimate, reach, ls="none", color=BLUE, marker="o", capsize=2)
        entries = [(points, f"Effect, {percent(1 - alpha)} interval")]
        names = [f"{value:g}" for value in x] if curve.levels is None else curve.levels
        ax.set_xticks(x, list(map(canvas.literal, names)), parse_math=False)
        step = x[1] - x[0]
        ax.set_xlim(x[0] - step / 2, x[-1] + step / 2)
        bars = _histogram(ax, x, (curve.votes == x[:, None]).sum(axis=1), step / 2)
    else:
        band = ax.fill_between(x, lower, upper, color=BLUE, alpha=0.2, lw=0)
        (line,) = ax.plot(x, estimate, color=BLUE)
        entries = [(line, "Effect"), (band, f"{percent(1 - alpha)} pointwise band")]
        counts, edges = np.histogram(curve.votes, int(np.clip(len(curve.votes) ** 0.5, 10, 40)))
        bars = _histogram(ax, (edges[1:] + edges[:-1]) / 2, counts, 0.9 * (edges[1] - edges[0]))
        xlabel = _tick_in_original_units(ax, curve.term, x)
    ax.axhline(0, color=canvas.ink(), lw=0.7, zorder=0)
    low, high = min(lower.min(), 0), max(upper.max(), 0)
    room = (high - low) or 1.0
    ax.set_ylim(low - 1.6 * HISTOGRAM_HEIGHT * room, high + 0.05 * room)
    canvas.legend(ax, [*entries, (bars, f"{len(curve.votes):,} votes near the cutoff")])
    canvas.label(ax, xlabel, curve.effect)
    canvas.relabel([ax], labels)
    return figure


def _histogram(ax: Axes, centers: Floats, counts: Floats, width: float) -> Any:
    """Draw bars along the bottom of the plot, on a scale of their own."""
    heights = HISTOGRAM_HEIGHT * counts / counts.max()
    along_bottom = ax.get_xaxis_transform()
    return ax.bar(centers, heights, width, color=GRAY, alpha=0.45, lw=0, transform=along_bottom)


def _tick_in_original_units(ax: Axes, term: str, x: Floats) -> str:
    """Label the axis of a logarithm with the values before the logarithm, and give its name."""
    from matplotlib.ticker import LogLocator

    for prefix, base in _LOGARITHMS.items():
        inner = term.removeprefix(prefix).removesuffix(")")
        if not (term.startswith(prefix) and _is_balanced(inner)):
            continue
        low, high = base ** x[0], base ** x[-1]
        multiples = (1, 2, 5) if high < 300 * low else (1,)
        ticks = np.asarray(LogLocator(subs=multiples, numticks=8).tick_values(low, high))
        if len(ticks := ticks[(low <= ticks) & (ticks <= high)]) > 1:
            ax.set_xticks(np.log(ticks) / np.log(base), [f"{tick:,.10g}" for tick in ticks])
            return f"{inner}, on a log scale"
    return term


def _is_balanced(code: str) -> bool:
    """Return whether no bracket closes before it opens, as one does in ``a).clip(0``."""
    return bool((np.cumsum([(c == "(") - (c == ")") for c in code]) >= 0).all())

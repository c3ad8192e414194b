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

_MAX_BARS = 40
_LOGARITHMS = {"np.log(": np.e, "np.log2(": 2.0, "np.log10(": 10.0}
_TICK_PATTERNS = (((1, 2, 5), 1), ((1, 3), 1), *(((1,), step) for step in (1, 2, 3, 6, 12)))
"""Multiples of a power of ten, and the step between the powers, from the densest ticks on."""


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
    if curve.levels is not None or len(x) <= 2:
        reach = [estimate - lower, upper - estimate]
        points = ax.errorbar(x, estimate, reach, ls="none", color=BLUE, marker="o", capsize=2)
        entries = [(points, f"Effect, {percent(1 - alpha)} interval")]
        names = [f"{value:g}" for value in x] if curve.levels is None else curve.levels
        ax.set_xticks(x, list(map(canvas.literal, names)), parse_math=False)
        _slant_crowded_labels(ax, names)
        step = x[1] - x[0] if len(x) > 1 else 1.0
        ax.set_xlim(x[0] - step / 2, x[-1] + step / 2)
        bars = _histogram(ax, x, (curve.votes == x[:, None]).sum(axis=1), step / 2)
    else:
        band = ax.fill_between(x, lower, upper, color=BLUE, alpha=0.2, lw=0)
        (line,) = ax.plot(x, estimate, color=BLUE)
        entries = [(line, "Effect"), (band, f"{percent(1 - alpha)} pointwise band")]
        edges = np.linspace(x[0], x[-1], 1 + int(np.clip(len(curve.votes) ** 0.5, 10, _MAX_BARS)))
        if (curve.votes % 1 == 0).all() and x[-1] - x[0] <= _MAX_BARS:
            edges = np.arange(x[0] - 0.5, x[-1] + 1)
            _tick_at_whole_numbers(ax)
        counts, _ = np.histogram(curve.votes, edges)
        bars = _histogram(
            ax, (edges[1:] + edges[:-1]) / 2, counts.astype(float), 0.9 * (edges[1] - edges[0])
        )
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


def _tick_at_whole_numbers(ax: Axes) -> None:
    from matplotlib.ticker import MaxNLocator

    ax.xaxis.set_major_locator(MaxNLocator("auto", steps=[1, 2, 5, 10], integer=True))


def _slant_crowded_labels(ax: Axes, names: Sequence[Any]) -> None:
    """Slant the labels of evenly spaced ticks if two neighbors would touch."""
    widths = np.array([len(str(name)) for name in names])
    if ((widths[1:] + widths[:-1]) / 2 + 1 > _width_in_digits(ax) / len(names)).any():
        for label in ax.get_xticklabels():
            label.set(rotation=40, horizontalalignment="right", rotation_mode="anchor")


def _width_in_digits(ax: Axes) -> float:
    """Return how many digits of a tick label, each 0.64 of the font's size wide, span the axis."""
    from matplotlib.font_manager import FontProperties

    font_size = FontProperties(size=canvas.style("xtick.labelsize")).get_size_in_points()
    return float(ax.get_window_extent().width * 72 / ax.figure.dpi / (0.64 * font_size))


def _tick_in_original_units(ax: Axes, term: str, x: Floats) -> str:
    """Label the axis of a logarithm with the values before the logarithm, and give its name."""
    for prefix, base in _LOGARITHMS.items():
        inner = term.removeprefix(prefix).removesuffix(")")
        if not (term.startswith(prefix) and _is_balanced(inner)):
            continue
        ticks = _round_values(ax, base ** x[0], base ** x[-1])
        if len(ticks) > 1:
            ax.set_xticks(np.log(ticks) / np.log(base), list(map(_tick_label, ticks)))
            return f"{inner}, on a log scale"
    return term


def _round_values(ax: Axes, low: float, high: float) -> Floats:
    """Return as many round values from `low` to `high` as have room for labels on a log scale."""
    # The values span nine tenths of the axis.
    digits_per_power = 0.9 * _width_in_digits(ax) / np.log10(high / low)
    powers = np.arange(np.floor(np.log10(low)), np.log10(high) + 1)
    for multiples, step in _TICK_PATTERNS:
        ticks = np.outer(10**powers, multiples).ravel()
        ticks = ticks[(low <= ticks) & (ticks <= high)][::step]
        widths = np.array([len(_tick_label(tick)) for tick in ticks])
        gaps = np.diff(np.log10(ticks)) * digits_per_power - (widths[1:] + widths[:-1]) / 2
        if (gaps >= 1).all():
            break
    return ticks


def _tick_label(value: float) -> str:
    return f"{value:,.10g}"


def _is_balanced(code: str) -> bool:
    """Return whether no bracket closes before it opens, as one does in ``a).clip(0``."""
    return bool((np.cumsum([(c == "(") - (c == ")") for c in code]) >= 0).all())

"""Plots of effects against the horizon."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import cycle
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from dynrd.display import canvas
from dynrd.display.canvas import BLUE, GREY, RED

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

MAX_NAMED_COHORTS = 12


@dataclass(frozen=True)
class AxisNames:
    """What the user calls the outcome and the period."""

    outcome: str
    time: str


def event_study(
    given: Axes | None,
    frame: pd.DataFrame,
    band: pd.DataFrame | None,
    alpha: float,
    names: AxisNames,
) -> Figure:
    """Draw one fit's estimates and intervals, with placebos hollow and grey."""
    figure, (ax,) = canvas.panels(given)
    entries = []
    before = frame.index < 0
    for name, part, colour, face in (
        ("Placebo", frame[before], GREY, "white"),
        ("Effect", frame[~before], BLUE, BLUE),
    ):
        if len(part):
            points = _points(ax, part, color=colour, markerfacecolor=face, marker="o")
            entries.append((points, f"{name}, {_level(alpha)} interval"))
    if band is not None:
        bars = ax.vlines(frame.index, band[0], band[1], color=BLUE, alpha=0.18, lw=9, zorder=1)
        entries.append((bars, f"{_level(alpha)} uniform band"))
    _finish(ax, frame.index, names)
    canvas.legend(ax, entries)
    return figure


def cohorts(
    given: Axes | None, cells: pd.DataFrame, frame: pd.DataFrame, alpha: float, names: AxisNames
) -> Figure:
    """Draw a line for each cohort under the average. Many cohorts share one legend entry."""
    figure, (ax,) = canvas.panels(given)
    paths = cells["estimate"].dropna().groupby(level="cohort", sort=False)
    named = paths.ngroups <= MAX_NAMED_COHORTS
    entries = []
    styles = zip(cycle(canvas.COLOURS[:-1]), cycle(canvas.MARKERS))
    for (cohort, path), (colour, marker) in zip(paths, styles, strict=False):
        path = path.droplevel("cohort").reindex(frame.index)
        style: dict[str, Any] = (
            {"color": colour, "marker": marker} if named else {"color": "#BBBBBB", "marker": "."}
        )
        (line,) = ax.plot(path.index, path, lw=0.9, markersize=4, alpha=0.85, **style)
        entries.append((line, str(cohort)))
    if not named:
        entries = [(entries[0][0], f"Each of {paths.ngroups} cohorts")]
    average = _points(ax, frame, color="black", marker="o")
    _finish(ax, frame.index, names)
    entries.append((average, f"Average,\n{_level(alpha)} interval"))
    canvas.legend(ax, entries, loc="center left", bbox_to_anchor=(1, 0.5))
    return figure


def side_by_side(
    ax: Axes, frames: Mapping[str, pd.DataFrame], names: AxisNames, **legend: Any
) -> None:
    """Draw several fits, set a little apart at each horizon."""
    gap = min(0.18, 0.7 / len(frames))
    styles = zip(cycle(canvas.COLOURS), cycle(canvas.MARKERS))
    entries = []
    for i, ((name, frame), (colour, marker)) in enumerate(
        zip(frames.items(), styles, strict=False)
    ):
        shift = gap * (i - (len(frames) - 1) / 2)
        points = _points(ax, frame.dropna(subset="estimate"), shift, color=colour, marker=marker)
        entries.append((points, name))
    _finish(ax, np.concatenate([frame.index for frame in frames.values()]), names)
    canvas.legend(ax, entries, **legend)


def truth_and_estimates(given: Axes | None, frame: pd.DataFrame, names: AxisNames) -> Figure:
    """Draw a Monte Carlo experiment's mean estimates and their spread over the true effects."""
    figure, (ax,) = canvas.panels(given)
    mean, spread = frame["estimate"], frame["sd"]
    band = ax.fill_between(frame.index, mean - spread, mean + spread, color=BLUE, alpha=0.18, lw=0)
    (truth,) = ax.plot(frame.index, frame["truth"], color=RED)
    (estimate,) = ax.plot(frame.index, mean, color=BLUE, linestyle="--", marker="o", markersize=4)
    _finish(ax, frame.index, names)
    canvas.legend(
        ax, [(truth, "True effect"), (estimate, "Mean estimate"), (band, "One standard deviation")]
    )
    return figure


def _level(alpha: float) -> str:
    return f"{100 * (1 - alpha):.6g}%"


def _points(ax: Axes, frame: pd.DataFrame, shift: float = 0, **style: Any) -> Any:
    estimate = frame["estimate"].to_numpy()
    reach = [estimate - frame["ci_lower"].to_numpy(), frame["ci_upper"].to_numpy() - estimate]
    x = frame.index.to_numpy() + shift
    return ax.errorbar(
        x, estimate, reach, ls="none", lw=1.2, capsize=2, markersize=5, zorder=3, **style
    )


def _finish(ax: Axes, horizons: Sequence[int] | Any, names: AxisNames) -> None:
    ax.axhline(0, color="black", lw=0.7, zorder=0)
    if min(horizons) < 0 <= max(horizons):
        ax.axvline(-0.5, color=GREY, lw=0.7, linestyle=":", zorder=0)
    canvas.whole_ticks(ax, horizons)
    canvas.label(ax, f"Periods since the vote ({names.time})", f"Effect on {names.outcome}")

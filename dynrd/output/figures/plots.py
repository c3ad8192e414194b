"""Event-study plots, which show estimates against event time."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import cycle
from typing import Any

import pandas as pd

from dynrd.core.panel import SIDES
from dynrd.core.wording import percent
from dynrd.output.figures import canvas
from dynrd.output.figures.canvas import BLUE, GRAY, GREEN, RED, Axes, AxisLabels, Figure

MAX_NAMED_COHORTS = 12


@dataclass(frozen=True)
class AxisNames:
    """The names of the outcome and the period, and the event time that is zero by construction."""

    outcome: str
    time: str
    reference: int | None = None


PlotPanel = tuple[str | None, Mapping[str, pd.DataFrame], Sequence[AxisNames]]
"""One panel: its title, the estimates of each fit by label, and each fit's names."""


def event_study(
    given: Axes | None,
    frame: pd.DataFrame,
    band: pd.DataFrame | None,
    alpha: float,
    names: AxisNames,
    labels: AxisLabels,
) -> Figure:
    """Draw one fit's estimates and confidence intervals, and its uniform `band` if there is one.

    The placebo estimates, which precede the vote, are hollow and gray.
    """
    figure, (ax,) = canvas.panels(given)
    entries, level = [], percent(1 - alpha)
    before = frame.index < 0
    for name, part, color, face in (
        ("Placebo", frame[before], GRAY, ax.get_facecolor()),
        ("Effect", frame[~before], BLUE, BLUE),
    ):
        if len(part):
            points = _points(ax, part, color=color, markerfacecolor=face, marker="o")
            entries.append((points, f"{name}, {level} interval"))
    if band is not None:
        bars = ax.vlines(frame.index, band[0], band[1], color=BLUE, alpha=0.25, lw=9, zorder=1)
        entries.append((bars, f"{level} uniform band"))
    if is_first_stage := "untreated" in frame:
        entries += rates(ax, frame, ("Rate if untreated", "Rate if treated"))
    quantity = f"Probability of {names.outcome}" if is_first_stage else None
    _finish(ax, frame.index, names, [*entries, *_reference(ax, names)], quantity=quantity)
    canvas.relabel([ax], labels)
    return figure


def rates(ax: Axes, frame: pd.DataFrame, names: Sequence[str]) -> list[tuple[Any, str]]:
    """Draw a first stage's rate on each side of the cutoff, and return the legend's entries."""
    return [
        (ax.plot(frame.index, frame[side], color=color, marker=marker, ms=4, lw=1)[0], name)
        for side, color, marker, name in zip(SIDES, (RED, GREEN), "s^", names, strict=True)
    ]


def cohorts(
    given: Axes | None,
    cells: pd.DataFrame,
    frame: pd.DataFrame,
    alpha: float,
    names: AxisNames,
    labels: AxisLabels,
) -> Figure:
    """Draw a line for each cohort's estimates, behind their average.

    A line goes through zero at a reference period, and breaks at an event time with no estimate. If
    there are many cohorts, they share one legend entry.
    """
    figure, (ax,) = canvas.panels(given)
    paths = cells["estimate"].dropna().groupby(level="cohort", sort=False)
    named, horizons = paths.ngroups <= MAX_NAMED_COHORTS, _with_reference(frame.index, names)
    entries = []
    for (cohort, path), (color, marker) in zip(paths, _styles(), strict=False):
        path = path.droplevel("cohort").reindex(range(min(horizons), max(horizons) + 1))
        path[path.index == names.reference] = 0
        style: dict[str, Any] = (
            {"color": color, "marker": marker, "alpha": 0.85}
            if named
            else {"color": GRAY, "marker": ".", "alpha": 0.45}
        )
        (line,) = ax.plot(path.index, path, lw=0.9, markersize=4, **style)
        entries.append((line, str(cohort)))
    if not named:
        entries = [(entries[0][0], f"Each of {paths.ngroups} cohorts")]
    average = _points(ax, frame, color=canvas.ink(), marker="o")
    entries += [*_reference(ax, names), (average, f"Average,\n{percent(1 - alpha)} interval")]
    _finish(ax, frame.index, names, entries, beside=True)
    canvas.relabel([ax], labels)
    return figure


def side_by_side(given: Any, panels: Sequence[PlotPanel], labels: AxisLabels) -> Figure:
    """Draw several fits in each panel, shifted a little so that their intervals do not overlap."""
    figure, axes = canvas.panels(given, len(panels))
    for ax, (title, frames, names) in zip(axes, panels, strict=True):
        spacing, entries, horizons = min(0.18, 0.7 / len(frames)), [], []
        for i, ((name, frame), own, (color, marker)) in enumerate(
            zip(frames.items(), names, _styles(), strict=False)
        ):
            shift = spacing * (i - (len(frames) - 1) / 2)
            points = _points(ax, frame.dropna(subset="estimate"), shift, color=color, marker=marker)
            entries.append((points, name))
            horizons += _with_reference(frame.index, own)
            _reference(ax, own, shift, color=color, marker=marker)
        outcome, time = (
            " / ".join(dict.fromkeys(getattr(n, key) for n in names)) for key in ("outcome", "time")
        )
        _finish(ax, horizons, AxisNames(outcome, time), entries, title=title)
    canvas.relabel(axes, labels)
    return figure


def truth_and_estimates(
    given: Axes | None, frame: pd.DataFrame, names: AxisNames, labels: AxisLabels
) -> Figure:
    """Draw a Monte Carlo experiment's mean estimates and their spread over the true effects."""
    figure, (ax,) = canvas.panels(given)
    mean, spread = frame["estimate"], frame["sd"]
    band = ax.fill_between(frame.index, mean - spread, mean + spread, color=BLUE, alpha=0.25, lw=0)
    (truth,) = ax.plot(frame.index, frame["truth"], color=RED)
    (estimate,) = ax.plot(frame.index, mean, color=BLUE, linestyle="--", marker="o", markersize=4)
    entries = [
        (truth, "True effect"),
        (estimate, "Mean estimate"),
        (band, "One standard deviation"),
    ]
    _finish(ax, frame.index, names, entries)
    canvas.relabel([ax], labels)
    return figure


def _styles() -> Iterator[tuple[Any, str]]:
    return zip(cycle((*canvas.COLORS, GRAY)), cycle(canvas.MARKERS))


def _points(ax: Axes, frame: pd.DataFrame, shift: float = 0, **style: Any) -> Any:
    """Draw the estimates of `frame` with their confidence intervals, moved right by `shift`."""
    estimate = frame["estimate"].to_numpy()
    reach = [estimate - frame["ci_lower"].to_numpy(), frame["ci_upper"].to_numpy() - estimate]
    x = frame.index.to_numpy() + shift
    return ax.errorbar(
        x, estimate, reach, ls="none", lw=1.2, capsize=2, markersize=5, zorder=3, **style
    )


def _with_reference(horizons: Iterable[int], names: AxisNames) -> list[int]:
    return [*horizons, *([] if names.reference is None else [names.reference])]


def _reference(ax: Axes, names: AxisNames, shift: float = 0, **style: Any) -> list[tuple[Any, str]]:
    """Draw the reference period as a zero with no interval, and return its legend entry."""
    if names.reference is None:
        return []
    style = {"color": canvas.ink(), "marker": "D", "mfc": ax.get_facecolor()} | style
    (point,) = ax.plot([names.reference + shift], [0], ls="none", ms=5, zorder=4, **style)
    return [(point, "Reference")]


def _finish(
    ax: Axes,
    horizons: Iterable[int],
    names: AxisNames,
    entries: Sequence[tuple[Any, str]],
    title: str | None = None,
    quantity: str | None = None,
    beside: bool = False,
) -> None:
    """Add what every event-study plot has: the zero line, the ticks, the legend and the labels."""
    horizons = _with_reference(horizons, names)
    ax.axhline(0, color=canvas.ink(), lw=0.7, zorder=0)
    if min(horizons) < 0 <= max(horizons):
        ax.axvline(-0.5, color=GRAY, lw=0.7, linestyle=":", zorder=0)
    canvas.whole_ticks(ax, horizons)
    if [name for _, name in entries] != [names.outcome]:  # That would only repeat the axis.
        canvas.legend(ax, entries, beside)
    x = f"Periods since the vote ({names.time})"
    canvas.label(ax, x, quantity or f"Effect on {names.outcome}", title)

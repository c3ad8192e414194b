"""Event-study plots, which show estimates against event time."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from dynrd.core.exceptions import DataError
from dynrd.core.panel import SIDES
from dynrd.core.wording import percent, quote
from dynrd.output.figures import canvas
from dynrd.output.figures.canvas import BLUE, GRAY, GREEN, RED, Axes, AxisLabels, Figure

LegendEntry = tuple[Any, str]

MAX_NAMED_COHORTS = 12
_SPACING = 0.18  # The horizontal distance between two fits' points, in periods.


@dataclass(frozen=True)
class AxisNames:
    """The names of the outcome and the time variable, and two fields of `FitDescription`."""

    outcome: str
    time: str
    references: tuple[int, ...] = ()
    period: str = "period"

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Restore a pickle, in which versions up to 0.3 had at most one ``reference``."""
        vars(self).update(state)
        if (reference := vars(self).pop("reference", None)) is not None:
            vars(self)["references"] = (reference,)


@dataclass(frozen=True)
class SeriesStyle:
    """The user's ``color``, ``marker`` and ``label`` for one fit. None means the default."""

    color: Any = None
    marker: Any = None
    label: str | None = None

    def __post_init__(self) -> None:
        """Check the values before anything is drawn."""
        if self.color is not None and not canvas.is_color(self.color):
            raise DataError(
                f'color={quote(self.color)} is not a matplotlib color, such as "black" or "C1".'
            )
        if self.marker is not None and not canvas.is_marker(self.marker):
            raise DataError(
                f'marker={quote(self.marker)} is not a matplotlib marker, such as "o" or "s".'
            )
        if not isinstance(self.label, str | None):
            raise DataError(f"label must be text, not {quote(self.label)}.")

    def chosen(self, position: int) -> tuple[Any, Any]:
        """Return the color and the marker, by default those of the `position`-th fit in a plot."""
        colors = (*canvas.COLORS, canvas.GRAY)
        color = colors[position % len(colors)] if self.color is None else self.color
        default = canvas.MARKERS[position % len(canvas.MARKERS)]
        return color, default if self.marker is None else self.marker


def styles_for(names: Sequence[str], color: Any, marker: Any, label: Any) -> list[SeriesStyle]:
    """Return a style for each fit, from one value for all the fits or a list with one for each."""
    colors = _for_each("color", [color] * len(names) if canvas.is_color(color) else color, names)
    labels = names if label is None else _for_each("label", label, names)
    markers = _for_each("marker", marker, names)
    return [SeriesStyle(*own) for own in zip(colors, markers, labels, strict=True)]


def _for_each(option: str, value: Any, names: Sequence[str]) -> Sequence[Any]:
    if not isinstance(value, list | tuple | np.ndarray):
        return [value] * len(names)
    if len(value) != len(names):
        raise DataError(
            f"{option} has {len(value)} entries for {len(names)} fits. Give one value for all of "
            "them, or a list with one for each."
        )
    return list(value)


@dataclass
class DrawnSeries:
    """The fits that one axes already holds, so that another can join their legend and ticks."""

    n_series: int = 0
    horizons: list[int] = field(default_factory=list)
    _entries: list[LegendEntry] = field(default_factory=list)
    _reference: Sequence[LegendEntry] = ()

    @property
    def entries(self) -> list[LegendEntry]:
        """The legend's entries. The reference period has one, which comes last."""
        return [*self._entries, *self._reference]

    @property
    def was_cleared(self) -> bool:
        """Whether the user has cleared the axes since these fits were drawn."""
        return any(points[0].axes is None for points, _ in self._entries[:1])

    def add(
        self,
        entries: Sequence[LegendEntry],
        reference: Sequence[LegendEntry],
        horizons: Iterable[int],
    ) -> None:
        """Record one more fit."""
        self.n_series += 1
        self.horizons += horizons
        self._entries += entries
        self._reference = self._reference or reference


def drawn_on(ax: Axes) -> DrawnSeries:
    """Return the record of the fits that `ax` holds, which is kept on the axes itself."""
    drawn = getattr(ax, "_dynrd_series", None)
    if drawn is None or drawn.was_cleared:
        drawn = ax._dynrd_series = DrawnSeries()  # type: ignore[attr-defined]
    return drawn


class PlottedFit(NamedTuple):
    """One fit in a panel that may hold several. The `style` has its label for the legend."""

    frame: pd.DataFrame
    names: AxisNames
    style: SeriesStyle


class PlotPanel(NamedTuple):
    """The fits that share one pair of axes."""

    fits: Sequence[PlottedFit]
    title: str | None = None


def event_study(
    given: Axes | None,
    frame: pd.DataFrame,
    band: pd.DataFrame | None,
    alpha: float,
    names: AxisNames,
    style: SeriesStyle,
    labels: AxisLabels,
) -> Figure:
    """Draw one fit's estimates and confidence intervals, and its uniform `band` if there is one.

    The placebo estimates, which precede the vote, are hollow. On axes that already hold an event
    study, this one takes the next color and moves a little to the right, and the legend has both.
    """
    figure, (ax,) = canvas.panels(given)
    earlier = drawn_on(ax)
    shift, level = _SPACING * earlier.n_series, percent(1 - alpha)
    color, marker = style.chosen(earlier.n_series)
    is_plain = style.color is None and style.label is None and not earlier.n_series
    before, entries = frame.index < 0, []
    for name, part, edge, face in (
        ("Placebo", frame[before], GRAY if is_plain else color, ax.get_facecolor()),
        ("Effect", frame[~before], color, color),
    ):
        if len(part):
            points = _points(ax, part, shift, color=edge, markerfacecolor=face, marker=marker)
            entries.append((points, f"{name}, {level} interval"))
    if style.label is not None:
        points.set_label(style.label)  # So that the user's own call of legend() finds it.
        entries = [(points, style.label)]
    if band is not None:
        x = frame.index + shift
        bars = ax.vlines(x, band[0], band[1], color=color, alpha=0.25, lw=9, zorder=1)
        entries.append((bars, f"{level} uniform band"))
    if is_first_stage := "untreated" in frame:
        entries += rates(ax, frame, ("Rate if untreated", "Rate if treated"))
    quantity = f"Probability of {names.outcome}" if is_first_stage else None
    earlier.add(entries, _reference(ax, names, shift), [*frame.index, *names.references])
    _finish(ax, earlier.horizons, names, earlier.entries, quantity=quantity)
    canvas.relabel([ax], labels)
    return figure


def rates(ax: Axes, frame: pd.DataFrame, names: Sequence[str]) -> list[LegendEntry]:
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
    style: SeriesStyle,
    labels: AxisLabels,
) -> Figure:
    """Draw a line for each cohort's estimates, behind their average.

    A line goes through zero at a reference period, and breaks at an event time with no estimate. If
    there are many cohorts, they share one legend entry.
    """
    figure, (ax,) = canvas.panels(given)
    paths = cells["estimate"].dropna().groupby(level="cohort", sort=False)
    named, horizons = paths.ngroups <= MAX_NAMED_COHORTS, [*frame.index, *names.references]
    entries = []
    for i, (cohort, path) in enumerate(paths):
        color, marker = SeriesStyle().chosen(i)
        path = path.droplevel("cohort").reindex(range(min(horizons), max(horizons) + 1))
        path[path.index.isin(names.references)] = 0
        look: dict[str, Any] = (
            {"color": color, "marker": marker, "alpha": 0.85}
            if named
            else {"color": GRAY, "marker": ".", "alpha": 0.45}
        )
        (line,) = ax.plot(path.index, path, lw=0.9, markersize=4, **look)
        entries.append((line, str(cohort)))
    if not named:
        entries = [(entries[0][0], f"Each of {paths.ngroups} cohorts")]
    color = canvas.ink() if style.color is None else style.color
    average = _points(ax, frame, color=color, marker=style.chosen(0)[1])
    name = f"Average,\n{percent(1 - alpha)} interval" if style.label is None else style.label
    entries += [*_reference(ax, names), (average, name)]
    _finish(ax, frame.index, names, entries, beside=True)
    canvas.relabel([ax], labels)
    return figure


def side_by_side(given: Any, panels: Sequence[PlotPanel], labels: AxisLabels) -> Figure:
    """Draw several fits in each panel, shifted a little so that their intervals do not overlap."""
    figure, axes = canvas.panels(given, len(panels))
    for ax, (fits, title) in zip(axes, panels, strict=True):
        spacing, earlier = min(_SPACING, 0.7 / len(fits)), drawn_on(ax)
        first = _SPACING * earlier.n_series - spacing * (len(fits) - 1) / 2
        for i, (frame, names, style) in enumerate(fits):
            shift, (color, marker) = first + spacing * i, style.chosen(earlier.n_series)
            points = _points(ax, frame.dropna(subset="estimate"), shift, color=color, marker=marker)
            points.set_label(style.label)
            _reference(ax, names, shift, color=color, marker=marker)
            earlier.add([(points, str(style.label))], [], [*frame.index, *names.references])
        outcome = " / ".join(dict.fromkeys(fit.names.outcome for fit in fits))
        time = " / ".join(dict.fromkeys(fit.names.time for fit in fits))
        _finish(ax, earlier.horizons, AxisNames(outcome, time), earlier.entries, title)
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


def _points(ax: Axes, frame: pd.DataFrame, shift: float = 0, **style: Any) -> Any:
    """Draw the estimates of `frame` with their confidence intervals, moved right by `shift`."""
    estimate = frame["estimate"].to_numpy()
    reach = [estimate - frame["ci_lower"].to_numpy(), frame["ci_upper"].to_numpy() - estimate]
    x = frame.index.to_numpy() + shift
    return ax.errorbar(
        x, estimate, reach, ls="none", lw=1.2, capsize=2, markersize=5, zorder=3, **style
    )


def _reference(ax: Axes, names: AxisNames, shift: float = 0, **style: Any) -> list[LegendEntry]:
    """Draw the reference period as a zero with no interval, and return its legend entry."""
    if not names.references:
        return []
    style = {"color": canvas.ink(), "marker": "D", "mfc": ax.get_facecolor()} | style
    x = [tau + shift for tau in names.references]
    (point,) = ax.plot(x, [0] * len(x), ls="none", ms=5, zorder=4, **style)
    return [(point, "Reference")]


def _finish(
    ax: Axes,
    horizons: Iterable[int],
    names: AxisNames,
    entries: Sequence[LegendEntry],
    title: str | None = None,
    quantity: str | None = None,
    beside: bool = False,
) -> None:
    """Add what every event-study plot has: the zero line, the ticks, the legend and the labels."""
    horizons = [*horizons, *names.references]
    ax.axhline(0, color=canvas.ink(), lw=0.7, zorder=0)
    if min(horizons) < 0 <= max(horizons):
        ax.axvline(-0.5, color=GRAY, lw=0.7, linestyle=":", zorder=0)
    canvas.whole_ticks(ax, horizons)
    if [name for _, name in entries] != [names.outcome]:  # That would only repeat the axis.
        canvas.legend(ax, entries, beside)
    x = f"Periods since the vote ({names.time})"
    canvas.label(ax, x, quantity or f"Effect on {names.outcome}", title)

"""The color, marker and label of one fit in a plot, and what several fits on one axes share."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from dynrd.core.exceptions import DataError
from dynrd.core.wording import quote
from dynrd.output.figures import canvas
from dynrd.output.figures.canvas import Axes

LegendEntry = tuple[Any, str]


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

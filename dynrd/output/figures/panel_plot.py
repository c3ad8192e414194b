"""Draw a panel's votes and missing data, with a row for each unit and a column for each period."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from dynrd.core.arrays import Array, Bools, Floats, Ints
from dynrd.core.exceptions import DataError
from dynrd.core.panel import Dataset, KindCounts, Panel
from dynrd.output.figures import canvas
from dynrd.output.figures.canvas import Axes, AxisLabels, Figure

MAX_UNITS = 80
"""With more rows than this, a single vote is too thin to see on a printed page."""

MAX_KINDS = 10
"""The most kinds that get a row of counts. Those with the most votes are shown."""

LONGEST_NAME = 18
"""A unit or a kind with a longer name is abbreviated, if that keeps it distinct."""

VOTE_WIDTH = 0.9
"""The share of a period that a vote fills, and so does the bar above it."""


@dataclass(frozen=True)
class Symbol:
    """How a state is drawn. It is centered in its period, of which it fills the share `width`."""

    label: str
    color: str
    width: float = 1
    hatch: str | None = None

    @property
    def style(self) -> dict[str, Any]:
        """The keywords of a matplotlib patch."""
        return {
            "facecolor": self.color,
            "edgecolor": "#8C8C8C",
            "hatch": self.hatch,
        }


# The colors differ in lightness too, so that they can be told apart in gray.
PASSED = Symbol("Passed", "#08306B", VOTE_WIDTH)
FAILED = Symbol("Failed", "#E69F00", VOTE_WIDTH)
NOT_TAKEN_UP = Symbol("Passed, untreated", "#56B4E9", VOTE_WIDTH)
TREATED_ANYWAY = Symbol("Failed, treated", "#A63603", VOTE_WIDTH)
OTHER_PASS = Symbol("Other pass", "#12976F", 0.36)  # A vote in the same cell shows on both sides.
NO_VOTE = Symbol("No vote", "#FAFAFA")
NO_OUTCOME = Symbol("Outcome missing", "#D4D4D4")
OFF_RECORD = Symbol("Not on record", "#FFFFFF", hatch="////")


def plot_panel(
    dataset: Dataset,
    positions: Ints,
    name_periods: Callable[[Ints], Array],
    absent_is_untreated: bool,
    ax: Axes | None,
    labels: AxisLabels,
    won: Bools | None = None,
) -> Figure:
    """Draw the grid of units and periods, below the number of votes in each period.

    `positions` places each of the panel's periods on the time axis, and `name_periods` returns the
    names of any positions on it. In a fuzzy design, `won` says whether each of the dataset's votes
    is on the treated side of the cutoff.
    """
    from matplotlib.patches import Patch

    panel, kinds = dataset.panel, dataset.kinds
    n_kinds = 0 if kinds is None else min(len(kinds.labels), MAX_KINDS)
    figure, (grid,) = canvas.panels(ax, least_height=5.5 + 0.15 * n_kinds)
    counts, *by_kind = _axes_above(grid, [1.0, 0.15 * n_kinds] if n_kinds else [1.0])
    # A run of periods without any row is one wide column, so that a huge gap takes no memory.
    edges = np.union1d(positions, positions + 1)
    columns = edges.searchsorted(positions)[panel.period.codes]
    votes = _votes_by_result(dataset, won)
    for passes in (dataset.passed_later, dataset.passed_other):
        if passes is not None:
            votes[OTHER_PASS] = votes.get(OTHER_PASS, False) | passes
    units = _shown_units(dataset, columns)
    drawn = _draw_grid(grid, dataset, units, columns, edges, votes, absent_is_untreated)
    _draw_counts(counts, columns, edges, votes)
    if kinds is not None:
        _draw_kinds(by_kind[0], columns, edges, kinds)
    _label_grid(grid, panel, units, int(edges[-1]), name_periods)
    shown = [symbol for symbol, rows in votes.items() if rows.any()] + drawn
    canvas.legend(counts, [(Patch(linewidth=0.4, **each.style), each.label) for each in shown])
    canvas.relabel([counts], {name: text for name, text in labels.items() if name == "title"})
    canvas.relabel([grid], {name: text for name, text in labels.items() if name != "title"})
    return figure


def _votes_by_result(dataset: Dataset, won: Bools | None) -> dict[Symbol, Bools]:
    """Return the rows that each kind of vote is in.

    In a fuzzy design, the treatment is not the vote's result, so both are shown. The treatment
    stands for the result where there is no running variable.
    """
    treated = dataset.treated
    passed = treated.copy()
    if won is not None:
        passed[dataset.votes.rows] = won
    failed = dataset.held & ~passed
    votes = {PASSED: passed & treated, FAILED: failed & ~treated}
    for symbol, rows in ((NOT_TAKEN_UP, passed & ~treated), (TREATED_ANYWAY, failed & treated)):
        if rows.any():
            votes[symbol] = rows
    return votes


def _axes_above(grid: Axes, heights: list[float]) -> list[Axes]:
    """Give up the top of `grid` to further axes that share its periods."""
    if (place := grid.get_subplotspec()) is None:
        raise DataError("plot_panel divides its ax, so that must be a subplot, as from subplots().")
    rows = place.subgridspec(len(heights) + 1, 1, height_ratios=[*heights, 3.8], hspace=0.02)
    grid.set_subplotspec(rows[-1])
    axes = [grid.figure.add_subplot(rows[i], sharex=grid) for i in range(len(heights))]
    for ax in axes:
        ax.tick_params(axis="x", bottom=False, labelbottom=False)
        ax.spines[["top", "right"]].set_visible(False)
    return axes


def _shown_units(dataset: Dataset, columns: Ints) -> Ints:
    """Sort the units by their first outcome and first pass, and pick some at even intervals."""
    panel = dataset.panel

    def first(rows: Bools) -> Floats:
        found = np.full(panel.n_units, np.inf)
        units, at = np.unique(panel.unit[rows], return_index=True)
        found[units] = columns[rows][at]
        return found

    ordered = np.lexsort((first(dataset.treated), first(~np.isnan(dataset.outcome))))
    picked = np.linspace(0, len(ordered) - 1, min(len(ordered), MAX_UNITS))
    return ordered[picked.round().astype(int)]


def _draw_grid(
    ax: Axes,
    dataset: Dataset,
    units: Ints,
    columns: Ints,
    edges: Ints,
    votes: dict[Symbol, Bools],
    absent_is_untreated: bool,
) -> list[Symbol]:
    """Draw the `votes` of some `units` on the state of each cell. Return the states that occur."""
    height = np.full(dataset.panel.n_units, -1)
    height[units] = np.arange(len(units))
    heights, shape = height[dataset.panel.unit], (len(units), columns.max() + 1)

    def cells(rows: Bools) -> Bools:
        found, rows = np.zeros(shape, dtype=bool), rows & (heights >= 0)
        found[heights[rows], columns[rows]] = True
        return found

    on_record = cells(~dataset.vote_only_rows) | absent_is_untreated
    if dataset.coverage is not None:
        covered = columns[dataset.coverage.min(axis=0) >= 0]
        on_record[:, : covered.min()] = on_record[:, covered.max() + 1 :] = False
        on_record &= ~cells(dataset.coverage.min(axis=0) < 0)  # The gaps may differ by unit.
    measured = cells(~np.isnan(dataset.outcome))
    states = {
        NO_VOTE: on_record & measured,
        NO_OUTCOME: on_record & ~measured,
        OFF_RECORD: ~on_record,
    }
    for symbol, marked in states.items():
        _fill(ax, symbol, marked, edges, 0)
    for symbol, rows in votes.items():
        _fill(ax, symbol, cells(rows), edges, 0.08)
    ax.set(xlim=(-0.5, edges[-1] - 0.5), ylim=(shape[0] - 0.5, -0.5))
    return [symbol for symbol, marked in states.items() if marked.any()]


def _fill(ax: Axes, symbol: Symbol, marked: Bools, edges: Ints, margin: float) -> None:
    """Draw the `marked` cells as one path, which keeps a vector file small and free of seams."""
    from matplotlib.patches import PathPatch
    from matplotlib.path import Path

    if not marked.any():
        return
    starts, ends = marked.copy(), marked.copy()
    if symbol.width == 1:  # Neighbors touch, so a run of them is one rectangle.
        starts[:, 1:] &= ~marked[:, :-1]
        ends[:, :-1] &= ~marked[:, 1:]
    rows, first = starts.nonzero()
    left = edges[first] - symbol.width / 2
    right = edges[ends.nonzero()[1] + 1] - 1 + symbol.width / 2
    x = np.column_stack([left, right, right, left])
    y = rows[:, None] + (0.5 - margin) * np.array([-1, -1, 1, 1])
    path = Path.make_compound_path_from_polys(np.stack([x, y], axis=-1))
    ax.add_artist(PathPatch(path, linewidth=0, label=symbol.label, **symbol.style))


def _draw_counts(ax: Axes, columns: Ints, edges: Ints, votes: dict[Symbol, Bools]) -> None:
    """Stack the numbers of passes and failures in each period, among all units."""
    from matplotlib.ticker import MaxNLocator

    below = np.zeros(columns.max() + 1)
    for symbol, rows in votes.items():
        counts = np.bincount(columns, rows)
        at = counts.nonzero()[0]
        ax.bar(
            edges[at],
            counts[at],
            VOTE_WIDTH,
            below[at],
            linewidth=0,
            label=symbol.label,
            **symbol.style,
        )
        below += counts
    ax.set_ylim(0, 1.05 * below.max())
    ax.yaxis.set_major_locator(MaxNLocator(3, integer=True))
    ax.set_ylabel("Votes")


def _draw_kinds(ax: Axes, columns: Ints, edges: Ints, kinds: KindCounts) -> None:
    """Draw a row of bars for each other kind's votes, scaled to that kind's busiest period."""
    votes = kinds.held + kinds.passed_later
    shown = np.argsort(-votes.sum(axis=1), kind="stable")[:MAX_KINDS]
    for row, kind in enumerate(shown):
        counts = np.bincount(columns, votes[kind])
        at = counts.nonzero()[0]
        heights = -0.8 * counts[at] / counts.max()
        ax.bar(edges[at], heights, VOTE_WIDTH, row + 0.4, color=canvas.GRAY)
    names = _shortened([kinds.labels[kind] for kind in shown])
    ax.set_yticks(range(len(shown)), names, fontsize="x-small", parse_math=False)
    ax.set_ylim(len(shown) - 0.5, -0.5)


def _label_grid(
    ax: Axes, panel: Panel, units: Ints, n_periods: int, name_periods: Callable[[Ints], Array]
) -> None:
    """Name as many periods and units as there is room for."""
    inches = np.array(ax.get_window_extent().size) / ax.figure.dpi
    longest = max(len(str(name)) for name in name_periods(np.array([0, n_periods - 1])))
    room = max(int(inches[0] / (0.1 * longest + 0.25)), 2)
    ticks = np.array(range(0, n_periods, -(-n_periods // room)))
    ax.set_xticks(ticks, [canvas.literal(name) for name in name_periods(ticks)], parse_math=False)
    title = f"{panel.unit_name} ({len(units)} of {panel.n_units:,})"
    ticks = np.arange(0)
    if len(units) == panel.n_units:
        title = panel.unit_name
        ticks = np.arange(0, len(units), -(-len(units) // max(int(8 * inches[1]), 1)))
    index = panel.unit_index(units[ticks])
    names = [", ".join(map(str, key)) if index.nlevels > 1 else str(key) for key in index]
    ax.set_yticks(ticks, _shortened(names), fontsize="x-small", parse_math=False)
    canvas.label(ax, panel.period.name, title)


def _shortened(names: Sequence[str]) -> list[str]:
    """Shorten long names as far as they can be while different names still look different.

    The end of a name is left out or, if the names differ there, its middle or its start.
    """
    for length in range(LONGEST_NAME, max(map(len, names), default=0)):
        kept = length - len("...")
        for n_first in (kept, kept // 2, 0):
            short = [
                name[:n_first] + "..." + name[len(name) - (kept - n_first) :]
                if len(name) > length
                else name
                for name in names
            ]
            if len(set(short)) == len(set(names)):
                return list(map(canvas.literal, short))
    return list(map(canvas.literal, names))

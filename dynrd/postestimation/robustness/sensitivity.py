"""The results of a sensitivity analysis, for one outcome and for several.

`variations` defines its rows, and `refit_rows` estimates them.
"""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from dynrd import inference
from dynrd.core import validate
from dynrd.core.diagnostic import Diagnostic, merge_by_code
from dynrd.core.exceptions import DataError
from dynrd.core.legacy import HasDiagnostics
from dynrd.core.lock import locked
from dynrd.core.wording import event_times, percent, quote
from dynrd.output.figures import canvas, plots, range_plots
from dynrd.output.figures.canvas import Figure
from dynrd.output.figures.plots import SeriesStyle
from dynrd.output.tables import journal
from dynrd.output.tables.cells import (
    Cell,
    EventTimes,
    Name,
    joined,
    phrase,
    range_of,
    significant,
    whole,
)
from dynrd.output.tables.formats import Summarized, Summary, Table
from dynrd.output.tables.style import (
    Stars,
    TableStyle,
    for_each_column,
    number_format,
    probability,
    two_rows,
)
from dynrd.postestimation.robustness.variations import (
    BASELINE,
    LEAVE_OUT,
    SPECIFICATION,
    VARIATIONS,
    label_of,
    value_text,
)

_MEANS = (
    "Bandwidths and effective observations (the votes inside the bandwidth) are means over the "
    "averaged event times."
)
_PANEL_TITLES = {SPECIFICATION: "Specifications", LEAVE_OUT: "Leaving out"} | {
    check: variation.label for check, variation in VARIATIONS.items()
}


class Baseline(NamedTuple):
    """What a table says of the fit: its `names`, `notes` on it, and that its `placebo` rejects."""

    names: plots.AxisNames
    notes: Sequence[Cell]
    placebo: Sequence[Diagnostic]


class Sensitivity(HasDiagnostics):
    """The estimates of a fit, called the baseline, and of its refits under other choices.

    `EventStudyResults.sensitivity` returns this object.

    Attributes
    ----------
    diagnostics : tuple of Diagnostic
        The problems that this analysis found, followed by the fit's warnings.
    """

    # Pickles from version 0.1 have none of these, and those up to 0.4 have only the first.
    _averages: pd.DataFrame | None = None
    _row_labels: Sequence[Cell] | None = None
    _reasons: Sequence[str | None] = ()
    _chosen: tuple[int, ...] | None = None
    _notes: Sequence[Cell] = ()
    _placebo: Sequence[Diagnostic] = ()

    def __init__(
        self,
        frame: pd.DataFrame,
        averages: pd.DataFrame,
        baseline: Baseline,
        diagnostics: tuple[Diagnostic, ...],
        row_labels: Sequence[Cell],
        reasons: Sequence[str | None],
        averaged: tuple[int, ...],
    ) -> None:
        self._frame = frame
        self._averages = averages
        self._names = baseline.names
        self._notes = baseline.notes
        self._placebo = baseline.placebo
        self._refits = averages.index
        self._row_labels = row_labels
        self._reasons = reasons
        self._chosen = averaged
        self.diagnostics = diagnostics

    @locked
    def __repr__(self) -> str:
        show = number_format(self._frame["estimate"], self._frame["se"])
        values = self._frame["estimate"].to_numpy().reshape(len(self._refits), -1)
        wide = pd.DataFrame(values, self._refits, self._frame.index.unique("tau"))
        return wide.to_string(float_format=lambda value: str(show(value)))

    @locked
    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the estimates for each specification and event time.

        Parameters
        ----------
        alpha : float
            The significance level. The default, 0.05, gives 95% confidence intervals.

        Returns
        -------
        DataFrame
            Indexed by ``check`` ("baseline", "bandwidth", "donut", "lookback", "cutoff", "order",
            "kernel", "cohorts", "method", "specification" or "leave_out"), the ``value`` tried or
            the specification's label, and the event time ``tau``. Each estimate has its standard
            error, test and confidence interval. ``nobs`` counts the votes used, ``lost`` is the
            share of usable votes that are in dropped cohorts, and ``skipped`` is the reason for a
            missing estimate.
        """
        return _with_tests(self._frame, alpha)

    @locked
    def average(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return each specification's average effect over the baseline's event times from 0 on.

        To average other event times, pass ``horizons=`` to `EventStudyResults.sensitivity`.

        Parameters
        ----------
        alpha : float
            The significance level. The default, 0.05, gives 95% confidence intervals.

        Returns
        -------
        DataFrame
            Indexed by ``check`` and ``value``. A specification that lacks an estimate at one of
            those event times has no average. ``nobs`` counts the votes used at any of them.
            ``bandwidth`` is the mean over those event times and the two sides, with cohorts
            weighted as in the estimate. ``effective_obs`` is the mean number of votes inside it.
        """
        if self._averages is None:
            raise DataError("Version 0.1 kept no averages. Call sensitivity() on the fit again.")
        if np.ndim(alpha) or isinstance(alpha, Mapping | int):
            raise DataError(
                f"This average is over {event_times(self._averaged)}, and takes only a "
                f"significance level, not {quote(alpha)}. To average other event times, choose "
                "them for the whole table, as in sensitivity(horizons=[2, 3])."
            )
        return _with_tests(self._averages, alpha)

    @locked
    def summary(
        self,
        alpha: float = 0.05,
        digits: int | None = None,
        stars: Stars = False,
        labels: Mapping[Any, str] | None = None,
        *,
        statistic: str | None = None,
        rows: Mapping[str, Any] | None = None,
    ) -> Summary:
        """Return a table of the average effect under each specification.

        Parameters
        ----------
        alpha : float
            The significance level. The default, 0.05, gives 95% confidence intervals.
        digits, stars, labels
            As in `EventStudyResults.summary`.
        statistic, rows : optional
            As in `Comparison.summary`. Either gives the layout for several outcomes, at 95%.
        """
        if statistic is not None or rows is not None:
            if alpha != 0.05:
                raise DataError("A table with statistic= or rows= takes no alpha=. Leave it out.")
            table = MultiOutcomeSensitivity({self._names.outcome: self}, ())
            return table.summary(digits, stars, labels, statistic=statistic or "se", rows=rows)
        style = TableStyle(digits, stars, labels)
        frame = self.average(alpha)
        show = style.numbers(frame["estimate"], frame["se"])
        header = ["", "average", "std err", "p-value", "lower", "upper", "votes"]
        body = []
        for label, row in zip(self._labels, frame.itertuples(), strict=True):
            cells = [label, style.starred(show(row.estimate), row.pvalue), show(row.se)]
            cells += [probability(row.pvalue), show(row.ci_lower), show(row.ci_upper)]
            cells.append(whole(np.nan if np.isnan(row.estimate) else row.nobs))
            body.append(cells)
        interval = (
            f", with its {percent(1 - alpha)} confidence interval. Votes are those that it uses."
        )
        note = phrase("Each row is the average of ", EventTimes(self._averaged), interval)
        ranges = [phrase(title.lower(), ", ", cell) for title, cell in _ranges(frame).items()]
        if ranges:
            note = phrase(note, " Over the rows: ", joined(ranges, "; "), ". ", _MEANS)
        title = phrase("Sensitivity of the effect on ", Name(self._names.outcome))
        notes = [note, *_notes_on_rows([self])]
        return style.summary(
            [Table(header, body, title)], notes, [*self._placebo, *self.diagnostics]
        )

    @property
    def _labels(self) -> Sequence[Cell]:
        """The label of each row, such as "Donut 0.5"."""
        return self._row_labels or [label_of(*key) for key in self._refits]

    @property
    def _averaged(self) -> tuple[int, ...]:
        """The event times that each specification's average is over."""
        if self._chosen is not None:
            return self._chosen
        baseline = self._frame.loc[BASELINE].dropna(subset="estimate")
        return to_average(baseline.index.unique("tau").tolist())

    @locked
    def plot(
        self, ax: Any = None, alpha: float = 0.05, by_horizon: bool = False, **labels: str
    ) -> Figure:
        """Plot the average effect and its confidence interval under each specification.

        Parameters
        ----------
        ax : matplotlib.axes.Axes or a sequence of them, optional
            Where to draw. Several axes imply `by_horizon`, and each shows one kind of change.
        by_horizon : bool
            Whether to plot whole event studies instead, in one panel for each kind of change.
        alpha, **labels
            As in `EventStudyResults.plot`.
        """
        if not (
            validate.boolean("by_horizon", by_horizon) or np.size(ax) > 1 or self._averages is None
        ):
            frame, quantity = self.average(alpha), f"Average effect on {self._names.outcome}"
            names = list(map(str, self._labels))
            kinds = frame.index.get_level_values(0)
            return range_plots.specification_plot(ax, frame, names, kinds, alpha, quantity, labels)
        frames = np.array_split(np.arange(len(self._frame)), len(self._refits))
        frame = self.summary_frame(alpha).droplevel(["check", "value"])

        def plotted(rows: Any, name: str) -> plots.PlottedFit:
            return plots.PlottedFit(frame.iloc[rows], self._names, SeriesStyle(label=name))

        fits: dict[str, list[plots.PlottedFit]] = {}
        for (check, value), rows in zip(self._refits[1:], frames[1:], strict=True):
            shown = fits.setdefault(_PANEL_TITLES[check], [plotted(frames[0], "Baseline")])
            shown.append(plotted(rows, value_text(value)))
        panels = [plots.PlotPanel(own, title) for title, own in fits.items()]
        return plots.side_by_side(ax, panels[: None if ax is None else np.size(ax)], labels)


class MultiOutcomeSensitivity(Summarized, Mapping[str, Sensitivity]):
    """The same specifications for several outcomes, from `MultiOutcomeResults.sensitivity`.

    ``table["y"]`` is the `Sensitivity` of one outcome.
    """

    def __init__(self, by_outcome: Mapping[str, Sensitivity], own: Sequence[Diagnostic]) -> None:
        self._by_outcome = dict(by_outcome)
        self._own = tuple(own)

    def __getitem__(self, outcome: str) -> Sensitivity:
        for name, found in self._by_outcome.items():
            if Name(name).is_called(outcome):
                return found
        raise KeyError(f"The outcomes are {', '.join(map(quote, self))}, not {quote(outcome)}.")

    def __iter__(self) -> Iterator[str]:
        return iter(self._by_outcome)

    def __len__(self) -> int:
        return len(self._by_outcome)

    @property
    def diagnostics(self) -> tuple[Diagnostic, ...]:
        """The warnings of the fits and the refits, with each code once."""
        return self._diagnostics(list(self))

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return `Sensitivity.summary_frame` for all outcomes, with ``outcome`` in the index.

        Parameters
        ----------
        alpha : float
            The significance level. The default, 0.05, gives 95% confidence intervals.
        """
        return pd.concat(
            {y: own.summary_frame(alpha) for y, own in self.items()}, names=["outcome"]
        )

    def average(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return `Sensitivity.average` for all outcomes, with ``outcome`` in the index.

        Parameters
        ----------
        alpha : float
            The significance level. The default, 0.05, gives 95% confidence intervals.
        """
        return pd.concat({y: own.average(alpha) for y, own in self.items()}, names=["outcome"])

    def summary(
        self,
        digits: Any = None,
        stars: Stars = False,
        labels: Mapping[Any, str] | Sequence[str] | None = None,
        *,
        statistic: str = "se",
        rows: Mapping[str, Any] | None = None,
    ) -> Summary:
        """Return a table with a row for each specification and a column for each outcome.

        Parameters
        ----------
        digits, stars, labels, statistic, rows : optional
            As in `Comparison.summary`.
        """
        names = [Name(outcome) for outcome in self]
        if isinstance(labels, list | tuple):
            labels = dict(zip(self, for_each_column("labels", labels, names), strict=True))
        style = TableStyle(None, stars, labels, statistic)
        frames = [own.average() for own in self.values()]
        columns = []
        for frame, decimals in zip(frames, for_each_column("digits", digits, names), strict=True):
            show = TableStyle(decimals).numbers(frame["estimate"], frame["se"], least=0)
            columns.append(
                [
                    ("", "") if np.isnan(row["estimate"]) else style.estimate(row, show)
                    for _, row in frame.iterrows()
                ]
            )
        first = next(iter(self.values()))
        body = []
        for label, *pairs in zip(first._labels, *columns, strict=True):
            body += two_rows(label, pairs)

        note = phrase("Each estimate is the average of ", EventTimes(first._averaged), ". ")
        note = phrase(note, style.statistic_note)
        footer: list[list[Cell]] = []
        ranges = list(map(_ranges, frames))
        if all(ranges):
            footer = [[title, *(own[title] for own in ranges)] for title in ranges[0]]
            note = phrase(note, " Ranges are over the rows. ", _MEANS)
        footer += journal.user_rows(rows, names)
        table = Table(["", *names], body, "Average effects under other specifications", footer)
        found = style.summary([table], [note, *_notes_on_rows(list(self.values()))], ())
        headings = [str(cell) for cell in found.tables[0].cells[2 : 2 + len(names)]]
        return Summary(found.tables, found.notes_without_diagnostics, self._diagnostics(headings))

    def plot(self, ax: Any = None, alpha: float = 0.05, **labels: Any) -> Figure:
        """Plot the average effect under each specification, in a panel for each outcome.

        Parameters
        ----------
        ax : sequence of matplotlib.axes.Axes, optional
            One for each outcome. By default, a new figure is made.
        alpha : float
            The significance level. The default, 0.05, gives 95% confidence intervals.
        **labels
            ``xlabel``, ``ylabel`` and ``title``: one for all panels, or a list with one for each.
        """
        n_rows = len(next(iter(self.values()))._labels)
        stacked = 3 if len(self) == 3 else (len(self) + 1) // 2  # As `panels` arranges them.
        height = stacked * (0.8 + 0.018 * canvas.style("font.size") * n_rows)
        figure, axes = canvas.panels(ax, len(self), least_height=height)
        for own, panel in zip(self.values(), axes, strict=True):
            own.plot(panel, alpha)
        canvas.relabel(axes, labels)
        return figure

    def _diagnostics(self, headings: Sequence[str]) -> tuple[Diagnostic, ...]:
        """Return `diagnostics`, in which the outcomes are called by their `headings`."""
        by_heading: dict[str, list[Diagnostic]] = {}
        for heading, own in zip(headings, self.values(), strict=True):
            by_heading.setdefault(heading, []).extend([*own._placebo, *own.diagnostics])
        return (*self._own, *merge_by_code(by_heading, "every outcome"))


def _ranges(averages: pd.DataFrame) -> dict[str, Cell]:
    """Return the ranges of the rows' effective observations and bandwidths, if they have any."""
    if "bandwidth" not in averages or averages["bandwidth"].isna().all():
        return {}
    known = averages.dropna(subset="bandwidth")
    return {
        "Effective observations": range_of(list(map(whole, known["effective_obs"]))),
        "Bandwidth": range_of(list(map(significant, known["bandwidth"]))),
    }


def to_average(horizons: Sequence[int]) -> tuple[int, ...]:
    """Return the event times from 0 on, or all of them if all are before the vote."""
    return tuple(tau for tau in horizons if tau >= 0) or tuple(horizons)


def _notes_on_rows(columns: Sequence[Sensitivity]) -> list[Cell]:
    """Return the notes on the baseline and on any placebo cutoffs, and the reasons for blank rows.

    Rows that are blank for the same reason share a note. A row that is blank for several outcomes
    gets the reason of the first.
    """
    first = columns[0]
    notes: list[Cell] = []
    about_fit = dict.fromkeys(note for own in columns for note in own._notes)
    if about_fit:
        notes.append(phrase("Baseline: ", joined(about_fit, " ")))
    if "cutoff" in first._refits.unique("check"):
        notes.append("A placebo cutoff, at that distance from the true one, should show no effect.")
    by_reason: dict[str, list[Cell]] = {}
    for i, label in enumerate(first._labels):
        blank = [own for own in columns if own._reasons and own._reasons[i]]
        if not blank:
            continue
        label = phrase('"', label, '"')
        if len(blank) < len(columns):
            label = phrase(label, " (", joined(Name(own._names.outcome) for own in blank), ")")
        by_reason.setdefault(_first_sentence(str(blank[0]._reasons[i])), []).append(label)
    for reason, labels in by_reason.items():
        notes.append(phrase("There is no average for ", joined(labels, last=" and "), ". ", reason))
    return notes


def _first_sentence(reason: str) -> str:
    """Leave out an error's advice, which `summary_frame` keeps, and which is not for a paper."""
    return re.split(r"(?<=\.)\s+(?=[A-Z])", reason, maxsplit=1)[0]


def _with_tests(frame: pd.DataFrame, alpha: float) -> pd.DataFrame:
    """Add test statistics, p-values and confidence intervals to a frame of estimates."""
    given = {name: frame[name].to_numpy() for name in frame}
    columns = inference.estimate_columns(given["estimate"], given["se"], alpha, given.get("df"))
    return pd.DataFrame(columns | given, frame.index, copy=True)

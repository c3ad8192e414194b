"""Sensitivity analysis: refit a model, changing one choice of its specification at a time.

`variations` defines the changes that can be made.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from dynrd import inference
from dynrd.core import validate
from dynrd.core.arrays import Array, Ints
from dynrd.core.diagnostic import Diagnostic
from dynrd.core.exceptions import DataError
from dynrd.core.legacy import HasDiagnostics
from dynrd.core.lock import locked
from dynrd.core.wording import event_times, percent, quote
from dynrd.diagnostics.fits.dynamic import check_run
from dynrd.diagnostics.postestimation.samples import check_refit_losses
from dynrd.estimation.dynamic import methods
from dynrd.estimation.dynamic.exclusions import reason_for_no_estimate
from dynrd.estimation.dynamic.methods.run import EstimationRun
from dynrd.estimation.dynamic.study import ExclusionRule
from dynrd.output.figures import plots, range_plots
from dynrd.output.figures.canvas import Figure
from dynrd.output.figures.plots import SeriesStyle
from dynrd.output.tables.cells import Cell, EventTimes, Name, phrase, whole
from dynrd.output.tables.formats import Summary, Table
from dynrd.output.tables.style import Stars, TableStyle, number_format, probability
from dynrd.postestimation.context import PostEstimationContext
from dynrd.postestimation.robustness.variations import VARIATIONS, defaults

BASELINE = "baseline"


class Sensitivity(HasDiagnostics):
    """The estimates of a fit, called the baseline, and of its refits under other choices.

    `DynamicRDResults.sensitivity` returns this object.

    Attributes
    ----------
    diagnostics : tuple of Diagnostic
        The problems that this analysis found, followed by the fit's warnings.
    """

    _averages: pd.DataFrame | None = None  # A pickle from version 0.1 has none.

    def __init__(
        self,
        frame: pd.DataFrame,
        averages: pd.DataFrame,
        names: plots.AxisNames,
        diagnostics: tuple[Diagnostic, ...],
    ) -> None:
        self._frame, self._averages, self._names = frame, averages, names
        self._refits, self.diagnostics = averages.index, diagnostics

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
            "kernel", "cohorts" or "method"), the ``value`` tried, and the event time ``tau``. Each
            estimate has its standard error, test and confidence interval. ``nobs`` counts the votes
            used, ``lost`` is the share of usable votes that are in dropped cohorts, and ``skipped``
            is the reason for a missing estimate.
        """
        return _with_tests(self._frame, alpha)

    @locked
    def average(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return each specification's average effect over the baseline's event times from 0 on.

        Parameters
        ----------
        alpha : float
            The significance level. The default, 0.05, gives 95% confidence intervals.

        Returns
        -------
        DataFrame
            Indexed by ``check`` and ``value``. A specification that lacks an estimate at one of
            those event times has no average. ``nobs`` counts the votes used at any of them.
        """
        if self._averages is None:
            raise DataError("Version 0.1 kept no averages. Call sensitivity() on the fit again.")
        if np.ndim(alpha) or isinstance(alpha, Mapping | int):
            raise DataError(
                f"The average of sensitivity() is always over {event_times(self._averaged)}, and "
                f"takes only a significance level, not {quote(alpha)}. summary_frame() has each "
                "event time. To average others, fit the model with that window, such as "
                "window=(2, 3), and call sensitivity() on that fit."
            )
        return _with_tests(self._averages, alpha)

    @locked
    def summary(
        self,
        alpha: float = 0.05,
        digits: int | None = None,
        stars: Stars = False,
        labels: Mapping[Any, str] | None = None,
    ) -> Summary:
        """Return a table of the average effect under each specification.

        Parameters
        ----------
        alpha : float
            The significance level. The default, 0.05, gives 95% confidence intervals.
        digits, stars, labels
            As in `EventStudyResults.summary`.
        """
        style = TableStyle(digits, stars, labels)
        frame = self.average(alpha)
        show = style.numbers(frame["estimate"], frame["se"])
        rows: list[list[Cell]] = [
            [
                _label(*key),
                style.starred(show(row.estimate), row.pvalue),
                show(row.se),
                probability(row.pvalue),
                *map(show, (row.ci_lower, row.ci_upper)),
                whole(row.nobs),
            ]
            for key, row in zip(frame.index, frame.itertuples(), strict=True)
        ]
        header = ["", "average", "std err", "p-value", "lower", "upper", "votes"]
        note = phrase(
            "Each row changes one choice of the baseline specification, and shows the average of ",
            EventTimes(self._averaged),
            f" with its {percent(1 - alpha)} confidence interval. The average is blank if one of "
            "those effects cannot be estimated.",
        )
        if "cutoff" in frame.index.unique("check"):
            note = phrase(
                note,
                " A placebo cutoff, at that distance from the true one, should show no effect.",
            )
        title = phrase("Sensitivity of the effect on ", Name(self._names.outcome))
        return style.summary([Table(header, rows, title)], [note], self.diagnostics)

    @property
    def _averaged(self) -> tuple[int, ...]:
        """The event times that each specification's average is over."""
        baseline = self._frame.loc[BASELINE].dropna(subset="estimate")
        return tuple(_event_times_to_average(baseline.index.unique("tau")).tolist())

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
            names, kinds = [_label(*key) for key in frame.index], frame.index.get_level_values(0)
            return range_plots.specification_plot(ax, frame, names, kinds, alpha, quantity, labels)
        frames = np.array_split(np.arange(len(self._frame)), len(self._refits))
        frame = self.summary_frame(alpha).droplevel(["check", "value"])

        def plotted(rows: Any, name: str) -> plots.PlottedFit:
            return plots.PlottedFit(frame.iloc[rows], self._names, SeriesStyle(label=name))

        fits: dict[str, list[plots.PlottedFit]] = {}
        for (check, value), rows in zip(self._refits[1:], frames[1:], strict=True):
            shown = fits.setdefault(VARIATIONS[check].label, [plotted(frames[0], "Baseline")])
            shown.append(plotted(rows, _value_text(value)))
        panels = [plots.PlotPanel(own, title) for title, own in fits.items()]
        return plots.side_by_side(ax, panels[: None if ax is None else np.size(ax)], labels)


def refit(
    context: PostEstimationContext, changes: Mapping[str, Any], names: plots.AxisNames
) -> Sensitivity:
    """Estimate the baseline, and refit it once for each value in `changes`.

    `changes` maps keys of `VARIATIONS` to the values to try. If all are None, the defaults are
    tried. A refit that fails is kept, with missing estimates and the reason.
    """
    plan = context.plan
    given = {check: values for check, values in changes.items() if values is not None}
    refits = [
        (check, VARIATIONS[check].read(value))
        for check, values in (given or defaults(plan)).items()
        for value in validate.as_list(values)
    ]
    if not refits:
        raise DataError("sensitivity was given no value to try. Give some, or leave all out.")
    run, by_refit = methods.effects(plan), {}
    horizons = np.array(plan.study.design.horizons)
    averaged = _event_times_to_average(horizons[run.estimated]) - horizons[0]
    frames: dict[tuple[str, Any], pd.DataFrame] = {(BASELINE, 0.0): _estimates(run, averaged)}
    # Dropped cohorts and event times are shown in the frame, and are judged together below.
    known = {"dropped-event-time", "dropped-cohort", *(each.code for each in check_run(run))}
    for check, value in refits:
        try:
            changed = methods.effects(VARIATIONS[check].change(plan, value))
            frame = _estimates(changed, averaged)
            new = [each for each in check_run(changed) if each.code not in known]
            by_refit[_label(check, value).lower()] = new
        except DataError as error:  # Such as too few periods left for cohorts=.
            frame = frames[BASELINE, 0].assign(
                estimate=np.nan, se=np.nan, df=np.nan, nobs=0, lost=1.0, skipped=str(error)
            )
        frames[check, value if isinstance(value, str) else float(value)] = frame
    context.add(check_refit_losses(_extra_losses(frames)))
    context.add_by_source(by_refit)
    combined = pd.concat(frames.values(), ignore_index=True)
    if not np.isfinite(combined["df"]).any():
        del combined["df"]
    # Each refit contributes a row for each event time, followed by one for their average.
    is_average = combined.index % (len(horizons) + 1) == len(horizons)
    rows = [(*key, tau) for key in frames for tau in horizons.tolist()]
    index = pd.MultiIndex.from_tuples(rows, names=["check", "value", "tau"])
    refit_index = pd.MultiIndex.from_tuples(frames, names=["check", "value"])
    return Sensitivity(
        combined[~is_average].set_axis(index),
        combined[is_average].set_axis(refit_index).drop(columns=["lost", "skipped"]),
        names,
        context.with_inherited(restates=True),
    )


def _extra_losses(frames: Mapping[tuple[str, Any], pd.DataFrame]) -> dict[str, float]:
    """Return the most by which each refit's share of dropped votes exceeds the baseline's."""
    baseline = frames[BASELINE, 0]["lost"][:-1]
    return {_label(*key).lower(): (frame["lost"] - baseline).max() for key, frame in frames.items()}


def _event_times_to_average(horizons: Any) -> Ints:
    """Return the event times from 0 on, or all of them if all are before the vote."""
    return np.asarray(horizons[horizons >= 0] if horizons.max() >= 0 else horizons)


def _estimates(run: EstimationRun, averaged: Ints) -> pd.DataFrame:
    """Return a run's estimates, with a row for each event time and a last row for the average.

    `averaged` holds the positions, among the run's estimands, of the effects to average.
    """
    n, rows, effects = len(run.estimands), run.estimated, run.effects
    if np.isin(averaged, rows).all():
        effects = inference.stack([effects, effects[rows.searchsorted(averaged)].mean()])
        rows = np.append(rows, n)
    effects = replace(effects, influence=run.sum_by_cluster(effects.influence))
    estimate, se, df = np.full((3, n + 1), np.nan)
    estimate[rows], se[rows] = effects.values, effects.se.clip(run.study.dataset.resolution)
    df[rows] = inference.satterthwaite_df(effects.influence) if run.options.use_t else np.inf
    used, lost = run.sample[:, ExclusionRule.USED], run.sample[:, ExclusionRule.SKIPPED_CELL]
    columns: dict[str, Array] = {
        "estimate": estimate,
        "se": se,
        "df": df,
        "nobs": np.append(used, run.used[averaged].any(axis=0).sum()),
        "lost": np.append(1 - used / np.maximum(used + lost, 1), np.nan),
        "skipped": np.array(
            [*(None if k else reason_for_no_estimate(run, i) for i, k in enumerate(used)), None],
            object,
        ),
    }
    return pd.DataFrame(columns)


def _with_tests(frame: pd.DataFrame, alpha: float) -> pd.DataFrame:
    """Add test statistics, p-values and confidence intervals to a frame of estimates."""
    given = {name: frame[name].to_numpy() for name in frame}
    columns = inference.estimate_columns(given["estimate"], given["se"], alpha, given.get("df"))
    return pd.DataFrame(columns | given, frame.index, copy=True)


def _value_text(value: float | str) -> str:
    return value if isinstance(value, str) else f"{value:g}"


def _label(check: str, value: float | str) -> str:
    """Return the name of one specification, such as "Donut 0.5"."""
    return "Baseline" if check == BASELINE else f"{VARIATIONS[check].label} {_value_text(value)}"

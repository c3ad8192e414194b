"""Refit a model under other choices, one at a time."""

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
from dynrd.core.wording import percent, tau_names
from dynrd.diagnostics.fits.dynamic import check_run
from dynrd.diagnostics.postestimation.samples import check_refit_losses
from dynrd.estimation.dynamic import methods
from dynrd.estimation.dynamic.exclusions import reason_for_no_estimate
from dynrd.estimation.dynamic.methods.run import EstimationRun
from dynrd.estimation.dynamic.study import ExclusionRule
from dynrd.output.figures import plots, range_plots
from dynrd.output.figures.canvas import Figure
from dynrd.output.tables.formats import Summary, Table
from dynrd.output.tables.summary import number_format, probability
from dynrd.postestimation.context import PostEstimationContext
from dynrd.postestimation.robustness.variations import VARIATIONS, defaults

BASELINE = "baseline"


class Sensitivity(HasDiagnostics):
    """What `DynamicRDResults.sensitivity` returns.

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
        return wide.to_string(float_format=show)

    @locked
    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Give one row for each refit and horizon.

        Parameters
        ----------
        alpha : float
            0.05 gives 95% intervals.

        Returns
        -------
        DataFrame
            Indexed by ``check`` ("baseline", "bandwidth", "donut", "lookback", "cutoff", "order",
            "kernel", "cohorts" or "method"), ``value`` and ``tau``. It has each estimate with its
            test and interval, ``nobs``, the share of usable votes ``lost`` in skipped cells, and
            in ``skipped`` the reason for a missing estimate.
        """
        return _with_tests(self._frame, alpha)

    @locked
    def average(self, alpha: float = 0.05) -> pd.DataFrame:
        """Give each refit's average effect, over the baseline's horizons from 0 on.

        Parameters
        ----------
        alpha : float
            0.05 gives 95% intervals.

        Returns
        -------
        DataFrame
            Indexed by ``check`` and ``value``. A refit that lacks one of those horizons has no
            average. ``nobs`` counts the votes used at any of them.
        """
        if self._averages is None:
            raise DataError("Version 0.1 kept no averages. Call sensitivity() on the fit again.")
        return _with_tests(self._averages, alpha)

    @locked
    def summary(self, alpha: float = 0.05) -> Summary:
        """Show the average effect under each specification.

        Parameters
        ----------
        alpha : float
            0.05 gives 95% intervals.
        """
        frame = self.average(alpha)
        show = number_format(frame["estimate"], frame["se"])
        rows = [
            [
                _label(*key),
                *map(show, (row.estimate, row.se)),
                probability(row.pvalue),
                *map(show, (row.ci_lower, row.ci_upper)),
                str(row.nobs),
            ]
            for key, row in zip(frame.index, frame.itertuples(), strict=True)
        ]
        header = ["", "average", "std err", "p-value", "lower", "upper", "votes"]
        averaged = _averaged(
            self._frame.loc[BASELINE].dropna(subset="estimate").index.unique("tau")
        )
        notes = [
            f"Each row changes one choice. The average is over {tau_names(averaged.tolist())}, "
            f"with its {percent(1 - alpha)} interval, and is blank if one cannot be estimated."
            + " A placebo cutoff, at that distance from the true one, should show no effect."
            * ("cutoff" in frame.index.unique("check"))
        ]
        table = Table(header, rows, f"Sensitivity of the effect on {self._names.outcome}")
        return Summary([table], notes, self.diagnostics)

    @locked
    def plot(
        self, ax: Any = None, alpha: float = 0.05, by_horizon: bool = False, **labels: str
    ) -> Figure:
        """Draw the average effect down the list of specifications.

        Parameters
        ----------
        ax : matplotlib.axes.Axes or a sequence of them, optional
            Where to draw. Several imply `by_horizon`, for as many kinds of change.
        by_horizon : bool
            Draw whole event studies instead, in a panel for each kind of change.
        alpha, **labels
            As in `EventStudyResults.plot`.
        """
        if not (
            validate.switch("by_horizon", by_horizon) or np.size(ax) > 1 or self._averages is None
        ):
            frame, quantity = self.average(alpha), f"Average effect on {self._names.outcome}"
            names, kinds = [_label(*key) for key in frame.index], frame.index.get_level_values(0)
            return range_plots.down_a_list(ax, frame, names, kinds, alpha, quantity, labels)
        frames = np.array_split(np.arange(len(self._frame)), len(self._refits))
        frame = self.summary_frame(alpha).droplevel(["check", "value"])
        panels: dict[str, dict[str, pd.DataFrame]] = {}
        for (check, value), rows in zip(self._refits[1:], frames[1:], strict=True):
            shown = panels.setdefault(VARIATIONS[check].label, {"Baseline": frame.iloc[frames[0]]})
            shown[_text(value)] = frame.iloc[rows]
        wanted = list(panels.items())[: None if ax is None else np.size(ax)]
        return plots.side_by_side(
            ax, [(title, own, [self._names] * len(own)) for title, own in wanted], labels
        )


def refit(
    context: PostEstimationContext, changes: Mapping[str, Any], names: plots.AxisNames
) -> Sensitivity:
    """Fit the baseline, and each value that `changes` gives for one of `VARIATIONS`."""
    plan = context.plan
    given = {check: values for check, values in changes.items() if values is not None}
    refits = [
        (check, VARIATIONS[check].read(value))
        for check, values in (given or defaults(plan)).items()
        for value in validate.several(values)
    ]
    if not refits:
        raise DataError("sensitivity was given no value to try. Give some, or leave all out.")
    run, by_refit = methods.effects(plan), {}
    horizons = np.array(plan.study.design.horizons)
    averaged = _averaged(horizons[run.estimated]) - horizons[0]
    found: dict[tuple[str, Any], pd.DataFrame] = {(BASELINE, 0.0): _estimates(run, averaged)}
    # Dropped cohorts and event times are shown in the frame, and are judged together below.
    known = {"dropped-event-time", "dropped-cohort", *(each.code for each in check_run(run))}
    for check, value in refits:
        try:
            changed = methods.effects(VARIATIONS[check].change(plan, value))
            frame = _estimates(changed, averaged)
            new = [each for each in check_run(changed) if each.code not in known]
            by_refit[_label(check, value).lower()] = new
        except DataError as error:  # Such as too few periods left for cohorts=.
            frame = found[BASELINE, 0].assign(
                estimate=np.nan, se=np.nan, df=np.nan, nobs=0, lost=1.0, skipped=str(error)
            )
        found[check, value if isinstance(value, str) else float(value)] = frame
    context.add(check_refit_losses(_extra_losses(found)))
    context.add_by_source(by_refit)
    whole = pd.concat(found.values(), ignore_index=True)
    if not np.isfinite(whole["df"]).any():
        del whole["df"]
    is_average = whole.index % (len(horizons) + 1) == len(horizons)
    rows = [(*key, tau) for key in found for tau in horizons.tolist()]
    return Sensitivity(
        whole[~is_average].set_axis(
            pd.MultiIndex.from_tuples(rows, names=["check", "value", "tau"])
        ),
        whole[is_average]
        .set_axis(pd.MultiIndex.from_tuples(found, names=["check", "value"]))
        .drop(columns=["lost", "skipped"]),
        names,
        context.with_inherited(restates=True),
    )


def _extra_losses(found: Mapping[tuple[str, Any], pd.DataFrame]) -> dict[str, float]:
    """Return the most by which each refit's share of dropped votes exceeds the baseline's."""
    usual = found[BASELINE, 0]["lost"][:-1]
    return {_label(*key).lower(): (frame["lost"] - usual).max() for key, frame in found.items()}


def _averaged(horizons: Any) -> Ints:
    """Give the horizons from 0 on, or all if there are only placebos."""
    return np.asarray(horizons[horizons >= 0] if horizons.max() >= 0 else horizons)


def _estimates(run: EstimationRun, averaged: Ints) -> pd.DataFrame:
    """Give a row for each horizon, and a last one for the average of those at `averaged`."""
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
    given = {name: frame[name].to_numpy() for name in frame}
    columns = inference.estimate_columns(given["estimate"], given["se"], alpha, given.get("df"))
    return pd.DataFrame(columns | given, frame.index, copy=True)


def _text(value: float | str) -> str:
    return value if isinstance(value, str) else f"{value:g}"


def _label(check: str, value: float | str) -> str:
    return "Baseline" if check == BASELINE else f"{VARIATIONS[check].label} {_text(value)}"

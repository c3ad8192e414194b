"""Refit a model under other bandwidths, donuts, lookbacks and cutoffs."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from dynrd.core import checks, options
from dynrd.core.exceptions import DataError
from dynrd.core.panel import Sides
from dynrd.core.wording import some
from dynrd.display import canvas, plots
from dynrd.display.summary import number_format
from dynrd.dynamic import methods
from dynrd.dynamic.averaging import Plan
from dynrd.dynamic.notes import why_not
from dynrd.dynamic.study import Rule, Study
from dynrd.inference import estimate_columns

if TYPE_CHECKING:
    from matplotlib.figure import Figure

BASELINE = "baseline"
NOTABLE_LOSS = 0.1


class _Check(NamedTuple):
    """One kind of change: its title in a plot, the check of a value, and the changed plan."""

    title: str
    read: Callable[[Any], float]
    change: Callable[[Plan, Any], Plan]


class Sensitivity:
    """What `DynamicRDResults.sensitivity` returns.

    Attributes
    ----------
    cautions : tuple of str
        Any reservations, as they were warned.
    """

    def __init__(self, frame: pd.DataFrame, names: plots.AxisNames) -> None:
        self._frame, self._names = frame, names
        self._refits = frame.index.droplevel("tau").unique()
        lost = self._wide("lost")
        worse = (lost - lost.iloc[0] > NOTABLE_LOSS).any(axis=1)
        refits = [f"{check} {value:g}" for check, value in lost.index[worse]]
        caution = (
            f"Some refits skip cells with over {NOTABLE_LOSS:.0%} more of a horizon's votes than "
            f"the baseline does: {some(refits)}. See the columns lost and skipped."
        )
        self.cautions = (caution,) if refits else ()

    def __repr__(self) -> str:
        show = number_format(self._frame["estimate"], self._frame["se"])
        return self._wide("estimate").to_string(float_format=show)

    def _wide(self, column: str) -> pd.DataFrame:
        """Give a row for each refit, the baseline first, and a column for each horizon."""
        values = self._frame[column].to_numpy().reshape(len(self._refits), -1)
        return pd.DataFrame(values, self._refits, self._frame.index.unique("tau"))

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Give one row for each refit and horizon.

        Parameters
        ----------
        alpha : float
            0.05 gives 95% intervals.

        Returns
        -------
        DataFrame
            Indexed by ``check`` ("baseline", "bandwidth", "donut", "lookback" or "cutoff"),
            ``value`` and ``tau``. It has each estimate with its test and interval, ``nobs``, the
            share of usable votes ``lost`` in skipped cells, and in ``skipped`` the reason for a
            missing estimate.
        """
        frame = self._frame
        columns = estimate_columns(frame["estimate"].to_numpy(), frame["se"].to_numpy(), alpha)
        rest = {name: frame[name].to_numpy() for name in ("nobs", "lost", "skipped")}
        return pd.DataFrame(columns | rest, frame.index, copy=True)

    def plot(self, ax: Any = None, alpha: float = 0.05) -> Figure:
        """Draw a panel for each kind of change, with the baseline in each.

        Parameters
        ----------
        ax : matplotlib.axes.Axes or a sequence of them, optional
            One for each panel.
        alpha : float
            0.05 gives 95% intervals.

        Returns
        -------
        matplotlib.figure.Figure
        """
        refits = self.summary_frame(alpha).groupby(level=["check", "value"], sort=False)
        frames = {key: frame.droplevel(["check", "value"]) for key, frame in refits}
        checks = [check for check in _CHECKS if any(key[0] == check for key in frames)]
        figure, axes = canvas.panels(ax, len(checks))
        for panel, check in zip(axes, checks, strict=True):
            shown = {"Baseline": frames[BASELINE, 0]}
            shown |= {
                f"{value:g}": frame for (kind, value), frame in frames.items() if kind == check
            }
            plots.side_by_side(
                panel,
                shown,
                self._names,
                loc="lower center",
                bbox_to_anchor=(0.5, 0.98),
                ncols=5,
                columnspacing=0.8,
                handletextpad=0.1,
            )
            panel.set_title(_CHECKS[check].title, fontsize="medium", pad=22)
        return figure


def refit(plan: Plan, changes: Mapping[str, Any], names: plots.AxisNames) -> Sensitivity:
    """Fit the baseline, and each value that `changes` gives for one of `_CHECKS`."""
    given = {check: values for check, values in changes.items() if values is not None}
    refits = [
        (check, _CHECKS[check].read(value))
        for check, values in (given or _defaults(plan.study)).items()
        for value in checks.several(values)
    ]
    if not refits:
        raise DataError("sensitivity was given no value to try. Give some, or leave all out.")
    frames = {(BASELINE, 0.0): (baseline := _estimates(plan))}
    for check, value in refits:
        try:
            frame = _estimates(_CHECKS[check].change(plan, value))
        except DataError as error:  # Such as too few periods left for cohorts=.
            frame = baseline.assign(
                estimate=np.nan, se=np.nan, nobs=0, lost=1.0, skipped=str(error)
            )
        frames[check, float(value)] = frame
    return Sensitivity(pd.concat(frames, names=["check", "value"]), names)


def _defaults(study: Study) -> dict[str, Sequence[float]]:
    def rounded(values: Sequence[float] | np.ndarray) -> list[float]:
        return [float(f"{value:.2g}") for value in values if value]

    margin, lookback = study.dataset.votes.margin[study.votes], study.design.lookback
    sides = [side for side in (margin[margin < 0], margin[margin > 0]) if len(side)]
    return {
        "bandwidth": (0.5, 0.75, 1.5, 2),
        "donut": rounded(np.quantile(study.distance, [0.01, 0.025, 0.05])),
        "lookback": [k for k in (lookback - 1, lookback + 1) if 0 <= k <= options.MAX_PERIODS],
        "cutoff": rounded(list(map(np.median, sides))),
    }


def _estimates(plan: Plan) -> pd.DataFrame:
    run = methods.estimate(plan, plan.study.estimands)
    horizons = pd.Index(plan.study.design.horizons, name="tau")
    estimate, se = np.full((2, len(horizons)), np.nan)
    untreated, treated = run.sides
    estimate[run.estimated] = treated - untreated
    se[run.estimated] = np.sqrt([run.covariance(run.scores[[i]])[0, 0] for i in run.estimated])
    used, lost = run.sample[:, Rule.USED], run.sample[:, Rule.SKIPPED_CELL]
    columns = {
        "estimate": estimate,
        "se": se,
        "nobs": used,
        "lost": 1 - used / np.maximum(used + lost, 1),
        "skipped": np.array([None if n else why_not(run, i) for i, n in enumerate(used)], object),
    }
    return pd.DataFrame(columns, horizons)


def _read_multiple(value: Any) -> float:
    if not (checks.is_number(value) and value > 0):
        raise DataError(f"Each of bandwidth_multiples must be a positive number, not {value!r}.")
    return float(value)


def _read_shift(value: Any) -> float:
    if not (shift := checks.number("Each of cutoff_shifts", value)):
        raise DataError("cutoff_shifts are distances from the true cutoff, so 0 is no placebo.")
    return shift


def _redesign(plan: Plan, **changes: Any) -> Plan:
    study = plan.study
    design = replace(study.design, **changes)
    return replace(plan, study=Study(study.dataset, design, study.sides))


def _shift_cutoff(plan: Plan, shift: float) -> Plan:
    """Keep the votes on the side of `shift`, and pretend that treatment starts there."""
    study = plan.study
    votes, above = study.dataset.votes, study.sides.treated_above
    margin = votes.margin - shift
    chosen = votes.chosen & (np.sign(shift) * votes.margin > 0)
    dataset = replace(study.dataset, votes=replace(votes, margin=margin, chosen=chosen))
    sides = Sides(above, (margin >= 0) == above, study.sides.contradicts)
    return replace(plan, study=Study(dataset, replace(study.design, donut=0), sides))


_CHECKS = {
    "bandwidth": _Check(
        "Multiple of the bandwidths",
        _read_multiple,
        lambda plan, multiple: replace(plan, options=replace(plan.options, scale=multiple)),
    ),
    "donut": _Check(
        "Donut",
        lambda value: checks.number("Each of donuts", value, 0),
        lambda plan, donut: _redesign(plan, donut=donut),
    ),
    "lookback": _Check(
        "Lookback",
        lambda value: checks.whole("Each of lookbacks", value, 0, options.MAX_PERIODS),
        lambda plan, lookback: _redesign(plan, lookback=lookback),
    ),
    "cutoff": _Check("Placebo cutoff, from the true one", _read_shift, _shift_cutoff),
}

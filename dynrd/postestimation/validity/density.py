"""The manipulation test, which looks for a jump in the running variable's density at the cutoff.

The test is that of Cattaneo, Jansson and Ma (2020), and the optional rddensity package runs it.
"""

import contextlib
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from dynrd.core import validate
from dynrd.core.arrays import Bools, Floats, Ints
from dynrd.core.exceptions import DataError, import_extra
from dynrd.diagnostics.postestimation.validity import check_ties_at_cutoff
from dynrd.estimation.local_polynomial.local_fit import TOLERANCE
from dynrd.output.figures import cutoff_plots
from dynrd.output.figures.canvas import Axes, AxisLabels, Figure
from dynrd.postestimation.context import PostEstimationContext
from dynrd.postestimation.hypotheses import TestResult

# A tie is this close to the cutoff, relative to the largest distance from it.
_TIE = 1e-12
# The values of a discrete running variable may miss their grid by this share of a step.
_SLACK = 0.01


def _margins(context: PostEstimationContext, eligible: bool) -> Floats:
    """Return the running variable of the votes to test, centered at the cutoff.

    rddensity puts every tie above the cutoff, so a tie that belongs below is moved just under 0.
    """
    votes, sides = context.dataset.votes, context.plan.study.sides
    chosen = _distinct_votes(
        context, context.votes if validate.boolean("eligible", eligible) else votes.chosen
    )
    margin = votes.margin[chosen]
    below = (margin == 0) & (sides.treated[chosen] != sides.treated_above)
    return np.where(below, -_TIE * np.abs(margin).max(), margin)


def _distinct_votes(context: PostEstimationContext, chosen: Bools) -> Ints:
    """Return the positions of the `chosen` votes, counting once a vote that a cluster shares.

    If schools are the units and districts vote, each school repeats its district's vote, and the
    repeats would make the density look far more precise than it is.
    """
    votes, clusters, at = context.dataset.votes, context.plan.clusters, chosen.nonzero()[0]
    if clusters is None:
        return at
    cells = np.column_stack(
        (clusters.codes[at], context.dataset.panel.period.codes[votes.rows[at]])
    )
    _, first, cell = np.unique(cells, axis=0, return_index=True, return_inverse=True)
    shared = (votes.margin[at] == votes.margin[at[first]][cell.ravel()]).all()
    return at[np.sort(first)] if shared else at


def _ties(margin: Floats) -> Bools:
    return np.abs(margin) <= _TIE * np.abs(margin).max()


def test(context: PostEstimationContext, eligible: bool) -> TestResult:
    """Run the density test with rddensity's defaults, on all votes or only the `eligible` ones."""
    margin = _margins(context, eligible)
    found = _rddensity(margin).test
    statistic, pvalue = float(found["t_jk"]), float(found["p_jk"])
    context.add(check_ties_at_cutoff(margin, _ties(margin), pvalue, _pvalue))
    whose = "" if context.dataset.votes.chosen.all() else " of the subset"
    sample = f"all {len(margin):,} votes{whose}, eligible or not"
    if eligible:
        sample = f"the {len(margin):,} eligible votes"
    null = f"the density is continuous at the cutoff, among {sample}"
    return TestResult(null, statistic, None, pvalue, context.diagnostics)


def _pvalue(margin: Floats) -> float | None:
    """Return the test's p-value, or None if it cannot be run."""
    try:
        return float(_rddensity(margin).test["p_jk"])
    except DataError:
        return None


def plot(
    context: PostEstimationContext,
    eligible: bool,
    bins: int | None,
    ax: Axes | None,
    labels: AxisLabels,
) -> Figure:
    """Draw the histogram of the running variable, with the densities that the test compares."""
    margin, above = _margins(context, eligible), context.plan.study.sides.treated_above
    bars = _histogram(margin, bins)
    named = {"ylabel": "Eligible votes", **labels} if eligible else labels
    return cutoff_plots.histogram(
        ax, bars, _density_curves(margin), above, context.dataset.names, named
    )


def _density_curves(margin: Floats) -> list[tuple[Floats, Floats]]:
    """Return the fitted densities below and above the cutoff, or none if the test cannot run."""
    try:
        fitted = _rddensity(margin)
    except (ImportError, DataError):
        return []
    lpdensity, found = import_extra("lpdensity", "density", "plot_density"), []
    sides = margin[margin < 0], margin[margin >= 0]
    for side, sign, width in zip(sides, (-1, 1), fitted.h[["left", "right"]], strict=True):
        grid = sign * np.linspace(0, min(2 * width, np.quantile(np.abs(side), 0.95)), 25)
        share = (len(side) - 1) / (len(margin) - 1)
        with _explain_failures(len(margin)):
            curve = lpdensity.lpdensity(
                side, np.sort(grid), float(width), 2, 3, scale=share
            ).Estimate
        found.append((curve["grid"].to_numpy(), curve["f_q"].to_numpy()))
    return found


def _rddensity(margin: Floats) -> Any:
    rddensity = import_extra("rddensity", "density", "test_density")
    with _explain_failures(len(margin)):
        found = rddensity.rddensity(margin, c=0, bino_flag=False)
        if not math.isfinite(found.test["t_jk"]):
            raise ValueError("there are too few distinct values near the cutoff.")
    return found


@contextlib.contextmanager
def _explain_failures(n_votes: int) -> Iterator[None]:
    """Silence numpy's floating-point warnings, and turn a failure into a `DataError`."""
    try:
        with np.errstate(all="ignore"):
            yield
    except Exception as error:  # These packages raise plain Exceptions.
        raise DataError(f"rddensity cannot test these {n_votes:,} votes: {error}") from error


def _histogram(margin: Floats, bins: int | None) -> list[tuple[Floats, Ints]]:
    """Return the edges and counts of equal bins that meet at the cutoff, below it and then above.

    For a discrete running variable, each bin holds the same number of possible values. Otherwise
    the bins would alternate between tall and short.
    """
    if bins is None:
        bins = int(np.clip(math.sqrt(len(margin)), 10, 80))
    width = float(np.ptp(margin)) / validate.integer("bins", bins, 2, 10_000)
    step = _grid_step(margin, width)
    per_bin = max(round(width / step), 1) if step else 1
    width, sides = per_bin * step or width, (margin < 0, margin >= 0)
    if step:  # Count each side's possible values from the first. The cutoff's goes with most ties.
        n_below, n_above = (int((_ties(margin) & side).sum()) for side in sides)
        owns = np.where(margin < 0, n_below > n_above, n_above >= max(n_below, 1))
        places = (np.ceil(np.abs(margin) / step - _SLACK) - 1 + owns).clip(0) // per_bin
    else:
        places = np.abs(margin) * (1 - TOLERANCE) // width
    below, above = (np.bincount(places[side].astype(int)) for side in sides)
    return [
        (np.arange(-len(below), 1, dtype=np.float64) * width, below[::-1]),
        (np.arange(len(above) + 1, dtype=np.float64) * width, above),
    ]


def _grid_step(margin: Floats, width: float) -> float:
    """Return the step between the values of a discrete running variable, or 0 if it is continuous.

    The step is the weighted median distance between neighboring values. Up to 10% of the votes may
    lie off its grid.
    """
    values, counts = np.unique(np.round(margin / width, 4), return_counts=True)
    distances = np.diff(values) * width
    order = distances.argsort()
    weight = np.minimum(counts[1:], counts[:-1])[order].cumsum()
    rough = distances[order][weight.searchsorted(weight[-1] / 2)]
    step = float(distances[np.abs(distances / rough - 1) < _SLACK].mean())
    steps = (margin - values[counts.argmax()] * width) / step
    return step if (np.abs(steps - steps.round()) < 10 * _SLACK).mean() > 0.9 else 0.0

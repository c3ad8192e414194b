"""The density of the running variable at the cutoff."""

import contextlib
import io
import math
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

from dynrd.analyses.basis import Basis
from dynrd.analyses.hypotheses import TestResult
from dynrd.core import checks
from dynrd.core.arrays import Floats, Ints
from dynrd.core.exceptions import DataError, import_extra
from dynrd.display import cutoff_plots
from dynrd.display.canvas import Axes, Figure, Labels
from dynrd.smoothing.localpoly import TOLERANCE


def _margins(basis: Basis, eligible: bool) -> Floats:
    """Give the votes' signed distances. A tie that belongs below the cutoff is just under 0."""
    votes, sides = basis.dataset.votes, basis.plan.study.sides
    chosen = basis.votes if checks.switch("eligible", eligible) else votes.chosen
    margin = votes.margin[chosen]
    below = (margin == 0) & (sides.treated[chosen] != sides.treated_above)
    return np.where(below, -1e-12 * np.abs(margin).max(), margin)


def test(basis: Basis, eligible: bool) -> TestResult:
    """Run rddensity with its defaults."""
    found = _rddensity(_margins(basis, eligible)).test
    statistic, pvalue = float(found["t_jk"]), float(found["p_jk"])
    return TestResult("the density is continuous at the cutoff", statistic, None, pvalue)


def plot(basis: Basis, eligible: bool, bins: int | None, ax: Axes | None, labels: Labels) -> Figure:
    """Draw the histogram under the densities that the test compares."""
    margin, above = _margins(basis, eligible), basis.plan.study.sides.treated_above
    bars = _histogram(margin, bins)
    return cutoff_plots.histogram(ax, bars, _curves(margin), above, basis.dataset.names, labels)


def _curves(margin: Floats) -> list[tuple[Floats, Floats]]:
    """Give the densities that the test compares, below and above; none if it cannot be run."""
    try:
        fitted = _rddensity(margin)
    except (ImportError, DataError):
        return []
    lpdensity, found = import_extra("lpdensity", "density", "plot_density"), []
    sides = margin[margin < 0], margin[margin >= 0]
    for side, sign, width in zip(sides, (-1, 1), fitted.h[["left", "right"]], strict=True):
        grid = sign * np.linspace(0, min(2 * width, np.quantile(np.abs(side), 0.95)), 25)
        share = (len(side) - 1) / (len(margin) - 1)
        with _quietly(len(margin)):
            curve = lpdensity.lpdensity(
                side, np.sort(grid), float(width), 2, 3, scale=share
            ).Estimate
        found.append((curve["grid"].to_numpy(), curve["f_q"].to_numpy()))
    return found


def _rddensity(margin: Floats) -> Any:
    rddensity = import_extra("rddensity", "density", "test_density")
    with _quietly(len(margin)):
        found = rddensity.rddensity(margin, c=0, bino_flag=False)
        if not math.isfinite(found.test["t_jk"]):
            raise ValueError("there are too few distinct values near the cutoff.")
    return found


@contextlib.contextmanager
def _quietly(n_votes: int) -> Iterator[None]:
    try:
        with warnings.catch_warnings(), contextlib.redirect_stdout(io.StringIO()):
            warnings.simplefilter("ignore")
            yield
    except Exception as error:  # These packages raise plain Exceptions.
        raise DataError(f"rddensity cannot test these {n_votes:,} votes: {error}") from error


def _histogram(margin: Floats, bins: int | None) -> list[tuple[Floats, Ints]]:
    """Give the edges and counts of equal bins that meet at the cutoff: those below, then above."""
    if bins is None:
        bins = int(np.clip(math.sqrt(len(margin)), 10, 80))
    width = np.ptp(margin) / checks.whole("bins", bins, 2, 10_000)
    below, above = (
        np.bincount((np.abs(side) * (1 - TOLERANCE) // width).astype(int))
        for side in (margin[margin < 0], margin[margin >= 0])
    )
    return [
        (np.arange(-len(below), 1) * width, below[::-1]),
        (np.arange(len(above) + 1) * width, above),
    ]

"""The density of the running variable at the cutoff."""

import contextlib
import io
import math
import warnings

import numpy as np

from dynrd.core import checks
from dynrd.core.arrays import Floats, Ints
from dynrd.core.exceptions import DataError, import_extra
from dynrd.diagnostics.hypotheses import TestResult
from dynrd.dynamic.study import Study
from dynrd.smoothing.localpoly import TOLERANCE


def margins(study: Study, eligible: bool) -> Floats:
    """Give the votes' signed distances. A tie that belongs below the cutoff is just under 0."""
    votes, sides = study.dataset.votes, study.sides
    chosen = np.sort(study.votes) if eligible else votes.chosen.nonzero()[0]
    margin = votes.margin[chosen]
    below = (margin == 0) & (sides.treated[chosen] != sides.treated_above)
    return np.where(below, -1e-12 * np.abs(margin).max(), margin)


def test(margin: Floats) -> TestResult:
    """Run rddensity with its defaults."""
    rddensity = import_extra("rddensity", "density", "test_density")
    failure = f"rddensity cannot test these {len(margin):,} votes"
    try:
        with warnings.catch_warnings(), contextlib.redirect_stdout(io.StringIO()):
            warnings.simplefilter("ignore")
            found = rddensity.rddensity(margin, c=0, bino_flag=False).test
    except Exception as error:  # It raises plain Exceptions.
        raise DataError(f"{failure}: {error}") from error
    statistic, pvalue = float(found["t_jk"]), float(found["p_jk"])
    if not math.isfinite(statistic):
        raise DataError(f"{failure}: there are too few distinct values near the cutoff.")
    return TestResult("the density is continuous at the cutoff", statistic, None, pvalue)


def histogram(margin: Floats, bins: int | None) -> list[tuple[Floats, Ints]]:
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

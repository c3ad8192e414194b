"""Joint Wald tests on a fit's estimates."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from dynrd import inference
from dynrd.core import checks
from dynrd.core.arrays import Bools, Floats
from dynrd.core.exceptions import DataError
from dynrd.core.records import Record
from dynrd.core.wording import tau_names

MAX_CELLS = 3_000
VOTES_PER_HORIZON = 30
"""How many votes a side each cell needs, for each horizon tested, to estimate its covariance."""


@dataclass(frozen=True, repr=False)
class TestResult:
    """The outcome of one hypothesis test.

    Attributes
    ----------
    null : str
        The hypothesis, in words.
    statistic : float
        Chi-squared, or standard normal if `df` is None.
    df : int or None
        The degrees of freedom.
    pvalue : float
        The probability, under the null, of a statistic this far from zero.
    cautions : tuple of str
        Any reservations, as they were warned.
    """

    __test__ = False  # Not a test case, whatever pytest makes of the name.

    null: str
    statistic: float
    df: int | None
    pvalue: float
    cautions: tuple[str, ...] = ()

    def __repr__(self) -> str:
        name = "z" if self.df is None else f"chi2({self.df})"
        result = f"H0: {self.null}\n{name} = {self.statistic:.3f}, p-value = {self.pvalue:.3f}"
        return "\nWarning: ".join([result, *self.cautions])


def placebo(record: Record) -> TestResult:
    """Test that the effects before the vote are zero."""
    before = record.horizons < 0
    if not before.any():
        raise DataError(
            "There is no placebo to test: no horizon before the vote was estimated. Use a window "
            "that starts earlier, such as window=(-3, 5)."
        )
    found = inference.wald(record.params[before], record.cov[np.ix_(before, before)])
    return TestResult(f"no effect at {tau_names(record.horizons[before].tolist())}", *found)


def comparable_cells(cells: pd.DataFrame, horizons: Any) -> Bools:
    """Mark the estimated cells at `horizons` that have another cohort to be compared with."""
    tau = cells.index.get_level_values("tau")
    wanted = tau >= 0 if horizons is None else tau.isin(checks.read_horizons(horizons, tau))
    tested = pd.Series(cells["skipped"].isna().to_numpy() & wanted)
    tested &= tested.groupby(tau.to_numpy()).transform("sum") > 1
    if not tested.any():
        raise DataError(
            "There are no two cohorts to compare at these horizons. Add a cohort term to the "
            "formula, or pass cohorts=."
        )
    if tested.sum() > MAX_CELLS:
        raise DataError(
            f"The test would compare {tested.sum():,} cells, and the limit is {MAX_CELLS:,}. "
            "Pass fewer horizons=, or use fewer cohorts."
        )
    return tested.to_numpy()


def cohorts(cells: pd.DataFrame, cov: Floats, groups: str) -> TestResult:
    """Test each of `cells` against the most precise of its horizon. `groups` says what they are."""
    horizons, horizon = np.unique(cells.index.get_level_values("tau"), return_inverse=True)
    first = pd.Series(cov.diagonal()).groupby(horizon).idxmin().to_numpy()[horizon]
    estimates = cells["estimate"].to_numpy()
    cov = cov - cov[first]
    found = inference.wald(estimates - estimates[first], cov - cov[:, first])
    sizes = cells[["n_untreated", "n_treated"]] if "n_treated" in cells else cells["nobs"] // 2
    smallest = int(sizes.to_numpy().min())
    needed = VOTES_PER_HORIZON * len(horizons)
    caution = (
        f"The smallest cell has about {smallest} votes a side. With under {needed}, this test "
        "rejects too often, and with much smaller cells it rejects most of the time. Trust only a "
        "large p-value, or test fewer horizons= or fewer cohorts."
    )
    null = f"all {groups} have the same effect at {tau_names(horizons.tolist())}"
    return TestResult(null, *found, (caution,) if smallest < needed else ())

"""Joint tests on a fit's estimates."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from dynrd import inference
from dynrd.core import checks
from dynrd.core.arrays import Bools, Floats
from dynrd.core.cautions import WEAK
from dynrd.core.exceptions import DataError
from dynrd.core.panel import SIDES
from dynrd.core.records import Record
from dynrd.core.wording import tau_names
from dynrd.dynamic.methods.run import Run

MAX_CELLS = 3_000
FEW_CLEAN = 8
"""With fewer clean votes on a side, a fit's own residuals overstate its degrees of freedom."""


@dataclass(frozen=True, repr=False)
class TestResult:
    """The outcome of one hypothesis test.

    Attributes
    ----------
    null : str
        The hypothesis, in words.
    statistic : float
        Chi-squared in large samples, or standard normal if `df` is None.
    df : float or None
        Its degrees of freedom: for a Wald test, the number of constraints.
    pvalue : float
        The probability, under the null, of a statistic this far from zero.
    cautions : tuple of str
        Any reservations, as they were warned, with the fit's about its data.
    outcome : str
        The statistic and its p-value, in one line.
    df_denom : float
        The degrees of freedom of the covariance. Where they are finite, `pvalue` refers
        ``statistic * df_denom / (df * (df_denom + df - 1))`` to F.
    """

    __test__ = False  # Not a test case, whatever pytest makes of the name.

    null: str
    statistic: float
    df: float | None
    pvalue: float
    cautions: tuple[str, ...] = ()
    df_denom: float = np.inf

    @classmethod
    def of(cls, null: str, wald: inference.Wald, cautions: Sequence[str] = ()) -> "TestResult":
        """Report a Wald test."""
        if not wald.df:
            raise DataError(f"There is nothing to test: by construction there is {null}.")
        return cls(null, wald.statistic, wald.df, wald.pvalue, tuple(cautions), wald.df_denom)

    @property
    def outcome(self) -> str:
        """The statistic and its p-value, in one line."""
        name, value = "z" if self.df is None else f"chi2({self.df:.4g})", self.statistic
        if self.df is not None and np.isfinite(self.df_denom):
            name = f"F({self.df}, {self.df_denom:.1f})"
            value = inference.Wald(self.statistic, self.df, self.df_denom).f
        return f"{name} = {value:.3f}, p-value = {self.pvalue:.3f}"

    def __repr__(self) -> str:
        return "\nWarning: ".join([f"H0: {self.null}\n{self.outcome}", *self.cautions])


def placebo(record: Record, df_denom: float, cautions: Sequence[str]) -> TestResult:
    """Test that the effects before the vote are zero."""
    before = record.horizons < 0
    if not before.any():
        raise DataError(
            "There is no placebo to test: no horizon before the vote was estimated. Use a window "
            "that starts earlier, such as window=(-3, 5)."
        )
    found = inference.wald(record.params[before], record.cov[np.ix_(before, before)], df_denom)
    null = f"no effect at {tau_names(record.horizons[before].tolist())}"
    return TestResult.of(null, found, cautions)


def rejected_placebos(record: Record, df_denom: float) -> str:
    """Tell the reader of a summary if the placebos reject at 5%."""
    before = record.horizons < 0
    found = inference.wald(record.params[before], record.cov[np.ix_(before, before)], df_denom)
    if not (found.df and found.pvalue < 0.05):
        return ""
    return (
        f"The placebos reject (p = {found.pvalue:.3f}): the two sides differed before the vote, so "
        "the effects may not be the vote's alone."
    )


def comparable_cells(cells: pd.DataFrame, horizons: Any) -> Bools:
    """Mark the estimated cells at `horizons` that have another cohort to be compared with."""
    tau = cells.index.get_level_values("tau")
    wanted = tau >= 0 if horizons is None else tau.isin(checks.read_horizons(horizons, tau))
    tested = pd.Series(cells["estimate"].notna().to_numpy() & wanted)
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


def cohorts(
    cells: pd.DataFrame, cov: Floats, df: Floats, groups: str, cautions: Sequence[str]
) -> TestResult:
    """Test each of `cells` against the mean of its horizon. `groups` says what they are."""
    tau = cells.index.get_level_values("tau").to_numpy()
    found = inference.agreement(cells["estimate"].to_numpy(), cov, tau, df)
    null = f"all {groups} have the same effect at {tau_names(np.unique(tau).tolist())}"
    return TestResult.of(null, found, cautions)


def thin_cells(cells: pd.DataFrame) -> list[str]:
    """Caution against testing many cells that have little more than their coefficients to fit."""
    clean = np.min([cells[f"n_{side}"] * cells[f"clean_{side}"] for side in SIDES], axis=0)
    if (thin := int((clean < FEW_CLEAN).sum())) <= len(cells) / 5:
        return []
    return [
        f"{thin:,} of the {len(cells):,} cells have under {FEW_CLEAN} clean votes on a side of the "
        "bandwidth, and then this test rejects too often. Form fewer cohorts."
    ]


def weak_cells(take_up: Run, tested: Bools) -> list[str]:
    """Caution against comparing cohorts whose own jumps in take-up are weak."""
    cells = [cell for cell, wanted in zip(take_up.cells, tested, strict=True) if wanted]
    weak = sum(
        abs(cell.values[1] - cell.values[0]) * cell.weight
        < WEAK * np.linalg.norm(take_up.scores[cell.target, take_up.span(cell)])
        for cell in cells
    )
    caution = (
        f"In {weak:,} of the {len(cells):,} cells the jump in take-up is weak, with |t| under "
        f"{WEAK}, so this test can hardly tell them apart. Form fewer cohorts."
    )
    return [caution] * bool(weak)


def cell_spread(apart: Run, tested: Bools) -> tuple[Floats, Floats]:
    """Give the covariance of the `tested` cells, and the degrees of their deviations."""
    records = [record for record, wanted in zip(apart.cells, tested, strict=True) if wanted]
    spans = list(map(apart.span, records))
    values = [
        apart.scores[r.target, span] / r.weight for r, span in zip(records, spans, strict=True)
    ]
    votes = np.concatenate([np.arange(span.start, span.stop) for span in spans])
    starts = np.cumsum([0, *map(len, values)])
    shape = len(records), apart.scores.shape[1]
    scores = apart.summed(sparse.csr_matrix((np.concatenate(values), votes, starts), shape))
    targets = np.array([record.target for record in records])
    cov = inference.floored(inference.covariance(scores), apart.study.dataset.resolution)
    is_exact = np.sqrt(cov.diagonal()) < 2 * apart.study.dataset.resolution
    return cov, np.where(is_exact, np.inf, inference.deviation_degrees(scores, targets))

"""Results that average estimates over cohorts."""

from __future__ import annotations

from collections.abc import Sequence
from typing import cast

import numpy as np
import pandas as pd

from dynrd.core.arrays import Bools, Floats
from dynrd.core.diagnostic import Diagnostic
from dynrd.core.lock import locked
from dynrd.core.records import FrameData, Record
from dynrd.diagnostics.postestimation.inheritance import inherited_by_tests
from dynrd.diagnostics.postestimation.old_files import mixed_cohort_estimates
from dynrd.diagnostics.raising import raise_warnings
from dynrd.output.figures import plots
from dynrd.output.figures.canvas import Axes, Figure
from dynrd.postestimation import hypotheses
from dynrd.results.base import EventStudyResults


class CohortResults(EventStudyResults):
    """Effects by horizon that are averages over cohorts, as `StackedRD` returns them."""

    @property
    @locked
    def cells(self) -> pd.DataFrame:
        """One row for each cohort and horizon that has a usable vote.

        It has the columns of `summary_frame`, the cell's ``weight`` in its horizon's average,
        and ``skipped``: the reason, or missing. A dynamic RD adds, for ``untreated`` and
        ``treated``, the bandwidths ``h_`` and ``b_`` and the clean share ``clean_``.

        Under the joint method, a cell's estimate is its cohort's own fit at the shared bandwidths,
        and is missing where there is none. Those estimates need not average to `params`.
        """
        return cast(FrameData, self._with_cells.cells).frame()

    @locked
    def test_cohorts(self, horizons: int | Sequence[int] | None = None) -> hypotheses.TestResult:
        """Test that all cohorts have the same effects.

        Each cell's deviation from its horizon's mean is turned into a normal score, through its
        own degrees of freedom, and their squares are added up. No covariance is inverted.

        Parameters
        ----------
        horizons : int or sequence of int, optional
            Where to compare cohorts. By default, at every horizon from 0 on.

        Returns
        -------
        TestResult
            With a chi-squared ``statistic``, its ``df``, which need not be whole, and ``pvalue``.

        Warns
        -----
        EstimationWarning
            If many cells are so thin that the test rejects too often. Also for a stacked fit that
            version 0.1 saved, whose cells were wrong.
        """
        cells = self.cells
        tested = hypotheses.comparable_cells(cells, horizons)
        split = getattr(self._fit.design, "histories", None) == "all"
        groups = "cohorts and treatment histories" if split else "cohorts"
        cov, df = self._cell_spread(tested)
        found = self._check_cells(tested)
        inherited = inherited_by_tests(self._fit.diagnostics)
        result = hypotheses.cohorts(cells[tested], cov, df, groups, [*found, *inherited])
        raise_warnings(found)
        return result

    @locked
    def plot_cohorts(self, ax: Axes | None = None, alpha: float = 0.05, **labels: str) -> Figure:
        """Draw each cohort's estimates, with their average and its interval.

        Parameters
        ----------
        ax, alpha, **labels
            As in `EventStudyResults.plot`.
        """
        return plots.cohorts(
            ax, self.cells, self.summary_frame(alpha), alpha, self._axis_names, labels
        )

    @property
    def _with_cells(self) -> Record:
        return self._record

    def _by_cohort(self) -> list[pd.DataFrame]:
        record = self._with_cells
        return [table.frame() for table in (record.cohort_averages, record.cells) if table]

    def _cell_spread(self, tested: Bools) -> tuple[Floats, Floats]:
        """Give the `tested` cells' covariance, and their deviations' degrees of freedom."""
        record = self._record
        tested = tested[self.cells["skipped"].isna().to_numpy()]
        cov = cast(Floats, record.cell_cov)[tested][:, tested]
        return cov, np.full(len(cov), np.inf) if record.cell_df is None else record.cell_df[tested]

    def _check_cells(self, tested: Bools) -> tuple[Diagnostic, ...]:
        """Check that the `tested` cells can be compared."""
        return (mixed_cohort_estimates(),) if self._record.cell_df is None else ()

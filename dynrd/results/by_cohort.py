"""Results whose effects are averages over cohorts: those of `StackedRD` and `DynamicRD`."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, cast

import numpy as np
import pandas as pd

from dynrd.core.arrays import Bools, Floats
from dynrd.core.diagnostic import Diagnostic
from dynrd.core.lock import locked
from dynrd.core.records import FrameData, Record
from dynrd.diagnostics.postestimation.inheritance import inherited_by_tests, mixed_cohort_estimates
from dynrd.diagnostics.raising import raise_warnings
from dynrd.output.figures import plots
from dynrd.output.figures.canvas import Axes, Figure
from dynrd.output.figures.plots import SeriesStyle
from dynrd.postestimation import hypotheses
from dynrd.results.base import EventStudyResults


class CohortResults(EventStudyResults):
    """Effects by event time that are averages over cohorts, as `StackedRD` returns them."""

    @property
    @locked
    def cells(self) -> pd.DataFrame:
        """The cohort estimates, with a row for each cohort and event time that has a usable vote.

        The table has the columns of `summary_frame`, the cohort's ``weight`` in that event time's
        average, and ``skipped``, which gives the reason if the cohort was dropped. A dynamic RD
        adds the bandwidth ``h_``, the bias bandwidth ``b_`` and the share of units that are not
        treated again, ``clean_``, each followed by ``untreated`` or ``treated`` for the side.

        Under the joint method, each estimate comes from the cohort's own fit at the shared
        bandwidths, and is missing where that fit is not possible. Those estimates need not average
        to `params`.
        """
        return cast(FrameData, self._with_cells.cells).frame()

    @locked
    def test_cohorts(self, horizons: int | Sequence[int] | None = None) -> hypotheses.TestResult:
        """Test that all cohorts have the same effects.

        Each cohort's estimate is compared with the mean of the cohorts at the same event time. The
        resulting t statistics are converted to normal ones, and the test adds up their squares, so
        it inverts no covariance matrix. It takes at most 3,000 cohort estimates.

        Parameters
        ----------
        horizons : int or sequence of int, optional
            The event times at which to compare cohorts. By default, all from 0 on.

        Returns
        -------
        TestResult
            With a chi-squared ``statistic``, its ``df``, which need not be whole, and ``pvalue``.

        Warns
        -----
        EstimationWarning
            If many cohorts are so small that the test rejects too often. Also for a stacked fit
            that version 0.1 saved, whose cohort estimates were wrong.
        """
        cells = self.cells
        tested = hypotheses.comparable_cells(cells, horizons)
        split = getattr(self._fit.design, "histories", None) == "all"
        groups = "cohorts and treatment histories" if split else "cohorts"
        cov, df = self._cell_cov_and_df(tested)
        found = self._check_cells(tested)
        inherited = inherited_by_tests(self._fit.diagnostics)
        result = hypotheses.equal_cohort_effects(
            cells[tested], cov, df, groups, [*found, *inherited]
        )
        raise_warnings(found)
        return result

    @locked
    def plot_cohorts(
        self,
        ax: Axes | None = None,
        alpha: float = 0.05,
        color: Any = None,
        marker: Any = None,
        label: str | None = None,
        **labels: str,
    ) -> Figure:
        """Draw each cohort's estimates, with their average and its interval.

        Parameters
        ----------
        ax, alpha, **labels
            As in `EventStudyResults.plot`.
        color, marker, label : optional
            Those of the average.
        """
        style = SeriesStyle(color, marker, label)
        return plots.cohorts(
            ax, self.cells, self.summary_frame(alpha), alpha, self._axis_names, style, labels
        )

    @property
    def _with_cells(self) -> Record:
        """The record with the cohort estimates, which a subclass may have to compute first."""
        return self._record

    def _by_cohort(self) -> list[pd.DataFrame]:
        record = self._with_cells
        return [table.frame() for table in (record.cohort_averages, record.cells) if table]

    def _cell_cov_and_df(self, tested: Bools) -> tuple[Floats, Floats]:
        """Return the `tested` cohort estimates' covariance, and the df of their deviations."""
        record = self._record
        tested = tested[self.cells["skipped"].isna().to_numpy()]
        cov = cast(Floats, record.cell_cov)[tested][:, tested]
        return cov, np.full(len(cov), np.inf) if record.cell_df is None else record.cell_df[tested]

    def _check_cells(self, tested: Bools) -> tuple[Diagnostic, ...]:
        """Return the diagnostics about comparing the `tested` cohort estimates."""
        return (mixed_cohort_estimates(),) if self._record.cell_df is None else ()

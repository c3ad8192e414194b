"""Results that average estimates over cohorts."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, cast

import pandas as pd

from dynrd.core.arrays import Bools, Floats
from dynrd.core.exceptions import warn_once
from dynrd.core.records import Columns
from dynrd.diagnostics import hypotheses
from dynrd.display import plots
from dynrd.results.base import EventStudyResults

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class CohortResults(EventStudyResults):
    """Effects by horizon that are averages over cohorts, as `StackedRD` returns them."""

    @property
    def cells(self) -> pd.DataFrame:
        """One row for each cohort and horizon that has a usable vote.

        It has the columns of `summary_frame`, the cell's ``weight`` in its horizon's average,
        and ``skipped``: the reason, or missing. A dynamic RD adds, for ``untreated`` and
        ``treated``, the bandwidths ``h_`` and ``b_`` and the clean share ``clean_``.
        """
        return cast(Columns, self._record.cells).frame()

    def test_cohorts(self, horizons: int | Sequence[int] | None = None) -> hypotheses.TestResult:
        """Test that all cohorts have the same effects.

        Parameters
        ----------
        horizons : int or sequence of int, optional
            Where to compare cohorts. By default, at every horizon from 0 on.

        Returns
        -------
        TestResult
            A Wald test, with ``statistic``, ``df`` and ``pvalue``.

        Warns
        -----
        EstimationWarning
            If the cells are so small that the test rejects too often.
        """
        cells = self.cells
        tested = hypotheses.comparable_cells(cells, horizons)
        split = getattr(self._fit.design, "histories", None) == "all"
        groups = "cohorts and treatment histories" if split else "cohorts"
        result = hypotheses.cohorts(cells[tested], self._cell_covariance(tested), groups)
        warn_once(result.cautions)
        return result

    def plot_cohorts(self, ax: Axes | None = None, alpha: float = 0.05) -> Figure:
        """Draw each cohort's estimates, with their average and its interval.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default, on a new figure.
        alpha : float
            0.05 gives 95% intervals.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return plots.cohorts(ax, self.cells, self.summary_frame(alpha), alpha, self._axis_names)

    def _cell_covariance(self, chosen: Bools) -> Floats:
        """Give the covariance of the `chosen` rows of `cells`."""
        chosen = chosen[self.cells["skipped"].isna().to_numpy()]
        return cast(Floats, self._record.cell_cov)[chosen][:, chosen]

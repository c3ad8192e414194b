"""The results of a dynamic RD."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, cast

import numpy as np
import pandas as pd
from scipy import sparse

from dynrd import inference
from dynrd.core import checks, options
from dynrd.core.arrays import Bools, Floats, Ints
from dynrd.core.exceptions import warn_once
from dynrd.core.records import Columns
from dynrd.diagnostics import density, fits, sensitivity, trends
from dynrd.diagnostics.hypotheses import TestResult
from dynrd.display import cutoff_plots
from dynrd.dynamic.averaging import Plan
from dynrd.dynamic.study import Study
from dynrd.inputs.margins import read_sides
from dynrd.results.by_cohort import CohortResults

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class DynamicRDResults(CohortResults):
    """The event study that `DynamicRD.fit` returns.

    `params` are bias-corrected and `bse` are robust, as in the row that rdrobust calls
    "Robust". A horizon with no estimable cell is left out.

    Examples
    --------
    >>> from dynrd import DynamicRD, datasets
    >>> data = datasets.load_referenda()
    >>> res = DynamicRD.from_formula("price ~ approve | vote_margin", data).fit()
    >>> list(res.params.index[:4])
    ['tau[-3]', 'tau[-2]', 'tau[-1]', 'tau[0]']
    >>> res.test_placebo().df
    3
    """

    @property
    def sample(self) -> pd.DataFrame:
        """For each horizon, how many votes each rule excluded, and how many were ``used``.

        A vote counts under the first rule that it meets, so each row adds up to all votes.
        """
        return cast(Columns, self._record.sample).frame()

    @property
    def scores(self) -> pd.DataFrame:
        """Each used vote's score at each horizon, labelled by unit and period.

        ``scores.T @ scores`` is the covariance. With ``cov_type="cluster"``, sum the rows of
        each cluster first, and scale by ``G / (G - 1)`` for the G clusters that have a score.
        """
        dataset, scores = self._dataset, self._scores
        order = scores.owners.argsort()
        index = dataset.panel.index(dataset.votes.rows[scores.owners[order]])
        return pd.DataFrame(scores.values[:, order].T, index, self._names)

    def test_common_trends(
        self, pairs: Sequence[tuple[int, int]] | None = None, horizon: int | None = None
    ) -> trends.CommonTrendsTest:
        """Test common trends on the periods before the vote: the paper's Table 2.

        On each side of the cutoff, it compares the outcome's change from ``u`` to ``v`` periods
        before the vote between the units that stay untreated up to `horizon` and the others.
        It uses the options of the fit, but not its covariates, which may be these very changes.

        Parameters
        ----------
        pairs : sequence of (u, v), optional
            By default, every pair with ``lookback >= u > v >= 1``.
        horizon : int, optional
            By default, the last of the window.

        Returns
        -------
        CommonTrendsTest
            With ``summary()`` and ``summary_frame()``.
        """
        test = trends.common_trends(self._plan, pairs, horizon)
        warn_once(test.cautions)
        return test

    def test_density(self, eligible: bool = False) -> TestResult:
        """Test that the running variable's density is continuous at the cutoff.

        This is the test of Cattaneo, Jansson and Ma (2020), run by the optional ``rddensity``
        package with its defaults. A vote at the cutoff counts on the side of its treatment.

        Parameters
        ----------
        eligible : bool
            Test only the votes that pass the design's rules. By default, all in the subset.

        Returns
        -------
        TestResult
            With the normal ``statistic`` and its ``pvalue``.
        """
        return density.test(density.margins(self._study, checks.switch("eligible", eligible)))

    def sensitivity(
        self,
        *,
        bandwidth_multiples: Sequence[float] | None = None,
        donuts: Sequence[float] | None = None,
        lookbacks: Sequence[int] | None = None,
        cutoff_shifts: Sequence[float] | None = None,
    ) -> sensitivity.Sensitivity:
        """Refit the model, changing one thing at a time.

        With no argument, all four kinds of change are tried at their defaults. Otherwise only
        those that are given.

        Parameters
        ----------
        bandwidth_multiples : sequence of float, optional
            Factors for both bandwidths of every cell. By default 0.5, 0.75, 1.5 and 2.
        donuts : sequence of float, optional
            By default, the distances that hold the nearest 1%, 2.5% and 5% of eligible votes.
        lookbacks : sequence of int, optional
            By default, one period fewer and one more.
        cutoff_shifts : sequence of float, optional
            Placebo cutoffs, as distances from the true one, positive above it. Each uses only
            the votes on its own side, so its effects should be zero. By default, each side's
            median.

        Returns
        -------
        Sensitivity
            With ``summary_frame()`` and ``plot()``.
        """
        changes = {
            "bandwidth": bandwidth_multiples,
            "donut": donuts,
            "lookback": lookbacks,
            "cutoff": cutoff_shifts,
        }
        refits = sensitivity.refit(self._plan, changes, self._axis_names)
        warn_once(refits.cautions)
        return refits

    def plot_rd(
        self,
        tau: int,
        cohort: Hashable | None = None,
        bins: int | None = None,
        ax: Axes | Sequence[Axes] | None = None,
    ) -> Figure:
        """Draw binned means with the local fit that was estimated.

        The jump in the curves is the conventional estimate. For a direct effect after the vote
        it is the sum of two jumps, so there are two panels: the level at the vote, and the
        growth among clean votes, linearized at the cutoff. Both are net of any covariates and
        time effects.

        Parameters
        ----------
        tau : int
            The horizon.
        cohort : label, optional
            By default, the curves are the weighted average of all cohorts' fits, drawn as far
            as the narrowest bandwidth.
        bins : int, optional
            How many on each side. By default it grows with the votes, from 5 to 25.
        ax : matplotlib.axes.Axes or a sequence of them, optional
            One for each panel.

        Returns
        -------
        matplotlib.figure.Figure
        """
        cells = fits.estimated_cells(self._study, self.cells, tau, cohort)
        return cutoff_plots.local_fits(ax, fits.picture(self._plan, cells, bins))

    def plot_density(
        self, ax: Axes | None = None, bins: int | None = None, eligible: bool = False
    ) -> Figure:
        """Draw the histogram of the running variable, with no bin across the cutoff.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default, on a new figure.
        bins : int, optional
            About how many in all. By default it grows with the votes, from 10 to 80.
        eligible : bool
            As in `test_density`.

        Returns
        -------
        matplotlib.figure.Figure
        """
        study = self._study
        margins = density.margins(study, checks.switch("eligible", eligible))
        sides = density.histogram(margins, bins)
        return cutoff_plots.histogram(ax, sides, study.sides.treated_above, study.dataset.names)

    @cached_property
    def _study(self) -> Study:
        design = cast(options.Design, self._fit.design)
        return Study(self._dataset, design, read_sides(self._dataset, design.mismatch))

    @property
    def _plan(self) -> Plan:
        fitted_with = cast(options.FitOptions, self._record.options)
        return Plan(self._study, fitted_with, self._scores.clusters)

    def _cell_covariance(self, chosen: Bools) -> Floats:
        """Build each chosen cell's scores from its horizon's, and multiply them out."""
        scores, cells = self._scores, self.cells[chosen]
        cohorts = pd.Index(self._study.cohorts.labels).get_indexer(cells.index.get_level_values(0))
        targets = self._record.horizons.searchsorted(cells.index.get_level_values(1))
        starts, stops = cast(Ints, scores.cohorts).searchsorted([cohorts, cohorts + 1])
        owners = np.concatenate(list(map(np.arange, starts, stops)))
        rows = np.arange(len(cells)).repeat(stops - starts)
        values = scores.values[targets[rows], owners] / cells["weight"].to_numpy()[rows]
        matrix = sparse.csr_matrix((values, (rows, owners)), (len(cells), len(scores.owners)))
        clusters = None if scores.clusters is None else scores.clusters[scores.owners]
        cov = inference.covariance(matrix, clusters, scores.n_clusters)
        return inference.floored(cov, self._dataset.resolution)

"""The results of a dynamic RD."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import cast

import pandas as pd

from dynrd.core import validate
from dynrd.core.arrays import Bools, Floats
from dynrd.core.diagnostic import Diagnostic, collect
from dynrd.core.exceptions import DataError
from dynrd.core.lock import locked
from dynrd.core.records import Fit, FrameData, Record
from dynrd.diagnostics.fits.denominators import check_first_stage_by_cohort
from dynrd.diagnostics.postestimation.validity import check_cohort_test
from dynrd.estimation.dynamic import methods
from dynrd.estimation.dynamic.methods.run import EstimationRun
from dynrd.estimation.dynamic.study import Study
from dynrd.fitting.dynamic import with_cells
from dynrd.output.figures import cutoff_plots
from dynrd.output.figures.canvas import Axes, Figure
from dynrd.postestimation import hypotheses, rd_plot
from dynrd.postestimation.hypotheses import TestResult
from dynrd.postestimation.robustness import bounds, sensitivity
from dynrd.postestimation.validity import common_trends, density
from dynrd.results.by_cohort import CohortResults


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
    @locked
    def sample(self) -> pd.DataFrame:
        """For each horizon, how many votes each rule excluded, and how many were ``used``.

        A vote counts under the first rule that it meets, so each row adds up to all votes.
        """
        return cast(FrameData, self._record.sample).frame()

    @property
    @locked
    def cohort_averages(self) -> pd.DataFrame:
        """Each cohort's effects, averaged over its treatment histories, by cohort and horizon.

        It needs ``histories="all"``. This is the average of the paper's section 5.
        """
        if (averages := self._with_cells.cohort_averages) is None:
            raise DataError(
                'cohort_averages needs a fit with histories="all". Otherwise, see .cells.'
            )
        return averages.frame()

    @property
    @locked
    def scores(self) -> pd.DataFrame:
        """Each used vote's score at each horizon, labeled by unit and period.

        ``scores.T @ scores`` is the covariance. With ``cov_type="cluster"``, sum the rows of
        each cluster first, and scale by ``G / (G - 1)`` for the G clusters that have a score.
        """
        dataset, influence = self._dataset, self._influence
        order = influence.observations.argsort()
        index = dataset.panel.index(dataset.votes.rows[influence.observations[order]])
        return pd.DataFrame(influence.values[:, order].T, index, self._names)

    def test_common_trends(
        self, pairs: Sequence[tuple[int, int]] | None = None, horizon: int | None = None
    ) -> common_trends.CommonTrendsTest:
        """Test common trends on the periods before the vote: the paper's Table 2.

        On each side of the cutoff, it compares the outcome's change from ``u`` to ``v`` periods
        before the vote between the units that stay untreated up to `horizon` and the others.
        It uses the options of the fit, but not its covariates, which may be these very changes.
        With ``conditional_on``, it compares units with equal values of those terms.

        Parameters
        ----------
        pairs : sequence of (u, v), optional
            By default, every pair with ``lookback >= u > v >= 1``. ``v = 0`` ends at the vote.
        horizon : int, optional
            By default, the last of the window.

        Returns
        -------
        CommonTrendsTest
            With ``summary()`` and ``summary_frame()``, which also say how large a gap the test
            would have found, and what bias that gap would cause.
        """
        with self._analysis() as context:
            return common_trends.common_trends(context, pairs, horizon)

    def trend_bounds(
        self, gaps: Sequence[float] | None = None, alpha: float = 0.05
    ) -> bounds.TrendBounds:
        """Bound the effects, for when common trends is in doubt.

        The units that are treated again may have been on another trend than the clean ones. This
        allows their growth to differ by up to a gap, each period, in either direction and on
        either side of the cutoff. With ``conditional_on``, the gap is among equal units.

        Parameters
        ----------
        gaps : sequence of float, optional
            In units of the outcome, for each period. By default 0, 0.5, 1, 1.5 and 2 times the
            larger of the two sides' gaps before the vote.
        alpha : float
            0.05 gives 95% intervals.

        Returns
        -------
        TrendBounds
            With ``summary()``, ``summary_frame()``, ``plot()``, ``breakdown`` and ``observed``.

        References
        ----------
        Guido Imbens and Charles Manski (2004), "Confidence Intervals for Partially Identified
        Parameters", *Econometrica* 72(6).
        """
        with self._analysis() as context:
            return bounds.trend_bounds(context, gaps, alpha, self._axis_names)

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
            With the normal ``statistic`` and its ``pvalue``. Its ``null`` names the votes tested.
        """
        with self._analysis() as context:
            return density.test(context, eligible)

    def sensitivity(
        self,
        *,
        bandwidth_multiples: Sequence[float] | None = None,
        donuts: Sequence[float] | None = None,
        lookbacks: Sequence[int] | None = None,
        cutoff_shifts: Sequence[float] | None = None,
        orders: Sequence[int] | None = None,
        kernels: Sequence[str] | None = None,
        cohorts: Sequence[int] | None = None,
        methods: Sequence[str] | None = None,
    ) -> sensitivity.Sensitivity:
        """Refit the model, changing one thing at a time.

        With no argument, every kind of change is tried at its defaults. Otherwise only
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
        orders : sequence of int, optional
            Polynomial orders ``p``. By default 2, or 1 if the fit's is not 1.
        kernels : sequence of str, optional
            By default, the other two.
        cohorts : sequence of int, optional
            Numbers of cohorts of adjacent periods. By default 1, half and twice the fit's; for a
            pooled fit, 3 and 6.
        methods : sequence of str, optional
            By default, the other. Options that are at one method's defaults take the other's.

        Returns
        -------
        Sensitivity
            With ``summary()``, ``summary_frame()``, ``average()`` and ``plot()``.
        """
        changes = {
            "bandwidth": bandwidth_multiples,
            "donut": donuts,
            "lookback": lookbacks,
            "cutoff": cutoff_shifts,
            "order": orders,
            "kernel": kernels,
            "cohorts": cohorts,
            "method": methods,
        }
        with self._analysis() as context:
            return sensitivity.refit(context, changes, self._axis_names)

    def plot_rd(
        self,
        tau: int,
        cohort: Hashable | None = None,
        bins: int | None = None,
        ax: Axes | Sequence[Axes] | None = None,
        take_up: bool = False,
        **labels: str,
    ) -> Figure:
        """Draw binned means with the local fit that was estimated.

        The jump in the curves is the conventional estimate. For a direct effect after the vote
        it is the sum of two jumps, so there are two panels: the level at the vote, and the
        growth among clean votes, linearized at the cutoff. Both are net of any covariates and
        time effects. In a fuzzy design they show the reduced form.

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
        take_up : bool
            Draw the actual treatment instead, whose jump a fuzzy design divides by.
        **labels
            ``xlabel``, ``ylabel`` and ``title``: one for all panels, or a list with one for each.
        """
        with self._analysis() as context:
            picture = rd_plot.plot_data(
                context, tau, cohort, bins, validate.switch("take_up", take_up)
            )
            return cutoff_plots.local_fits(ax, picture, labels)

    def plot_density(
        self, ax: Axes | None = None, bins: int | None = None, eligible: bool = False, **labels: str
    ) -> Figure:
        """Draw the histogram of the running variable, with no bin across the cutoff.

        With the ``density`` extra, it adds the two densities that `test_density` compares.

        Parameters
        ----------
        bins : int, optional
            About how many in all. By default it grows with the votes, from 10 to 80.
        eligible : bool
            As in `test_density`.
        ax, **labels
            As in `EventStudyResults.plot`.
        """
        with self._analysis() as context:
            return density.plot(context, eligible, bins, ax, labels)

    @property
    def _study(self) -> Study:
        return self._context().plan.study

    @cached_property
    def _cohort_run(self) -> EstimationRun:
        """Each estimated cell, fitted alone at its bandwidths."""
        context = self._context()
        return methods.effects(
            replace(context.plan, fixed_bandwidths=context.fixed_bandwidths), apart=True
        )

    @property
    def _with_cells(self) -> Record:
        """The record, once it has the cells' own estimates, which the joint method puts off."""
        if "estimate" not in cast(FrameData, self._record.cells).values:
            self._fit = replace(self._fit, record=with_cells(self._record, self._cohort_run))
        return self._record

    def _saved(self, with_data: bool) -> Fit:
        _ = self._with_cells
        return super()._saved(with_data)

    def _cell_spread(self, tested: Bools) -> tuple[Floats, Floats]:
        return hypotheses.cell_spread(self._cohort_run, tested)

    def _check_cells(self, tested: Bools) -> tuple[Diagnostic, ...]:
        take_up = self._cohort_run.take_up
        return collect(
            # Nearest-neighbor residuals do not shrink in small cohorts, as a fit's own do.
            None if self.cov_type == "nn" else check_cohort_test(self.cells[tested]),
            None if take_up is None else check_first_stage_by_cohort(take_up, tested),
        )

"""The results of `DynamicRD.fit`, with the tests and plots that only this estimator has."""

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
from dynrd.postestimation.robustness import bounds
from dynrd.postestimation.validity import common_trends, density
from dynrd.results.by_cohort import CohortResults
from dynrd.results.estimates import shown_event_times


class DynamicRDResults(CohortResults):
    """The event study that `DynamicRD.fit` returns.

    `params` are bias-corrected and `bse` are robust standard errors, as in the row that rdrobust
    calls "Robust". An event time at which no cohort can be estimated is left out.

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
        """The number of votes that each rule excluded, and that were ``used``, by event time.

        A vote counts under the first rule that excludes it, so each row adds up to all votes.
        """
        return cast(FrameData, self._record.sample).frame()

    @property
    @locked
    def cohort_averages(self) -> pd.DataFrame:
        """Each cohort's effect at each event time, averaged over its treatment histories.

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
        """The influence functions: each used vote's contribution to each estimate's error.

        Rows are labeled by unit and period, and ``scores.T @ scores`` is the covariance of
        `params`. With ``cov_type="cluster"``, sum the rows of each cluster first, and scale by
        ``G / (G - 1)``, where ``G`` counts the clusters that contribute.
        """
        dataset, influence = self._dataset, self._influence
        order = influence.observations.argsort()
        index = dataset.panel.index(dataset.votes.rows[influence.observations[order]])
        return pd.DataFrame(influence.values[:, order].T, index, self._names)

    def test_common_trends(
        self, pairs: Sequence[tuple[int, int]] | None = None, horizon: int | None = None
    ) -> common_trends.CommonTrendsTest:
        """Test common trends in the periods before the vote, as in the paper's Table 2.

        On each side of the cutoff, the test compares the outcome's change from ``u`` to ``v``
        periods before the vote between the units that are not treated again up to `horizon` and
        those that are. It uses the options of the fit, but not its covariates, which may be these
        very changes. With ``conditional_on``, it compares units with equal values of those terms.
        In a fuzzy design, it compares units with the same actual treatment.

        Parameters
        ----------
        pairs : sequence of (u, v), optional
            The changes to test. By default, every pair with ``lookback >= u > v >= 1``. With
            ``v = 0``, the change ends in the period of the vote.
        horizon : int, optional
            The event time that defines the comparison group. By default, the last of the window.

        Returns
        -------
        CommonTrendsTest
            With ``summary()`` and ``summary_frame()``, which also say how large a violation of
            common trends the test would have detected, and what bias that violation would cause.
        """
        with self._analysis("test_common_trends") as context:
            return common_trends.common_trends(context, pairs, horizon)

    def trend_bounds(
        self,
        gaps: Sequence[float] | None = None,
        alpha: float = 0.05,
        horizons: Sequence[int] | None = None,
    ) -> bounds.TrendBounds:
        """Bound the effects under violations of common trends of given sizes.

        The units that are treated again may have been on a different trend from the comparison
        group. The bounds allow their growth to differ by up to a given amount per period, in either
        direction and on either side of the cutoff. With ``conditional_on``, the violation is among
        units with equal values of those terms. In a fuzzy design, it is among units with the same
        actual treatment, and the bounds are divided by take-up.

        Parameters
        ----------
        gaps : sequence of float, optional
            The violations to allow, in units of the outcome per period. By default 0, 0.5, 1, 1.5
            and 2 times the larger of the two sides' differences in trend before the vote.
        alpha : float
            0.05 gives 95% intervals.
        horizons : sequence of int, optional
            The event times whose effects to bound and to average. By default, all from 0 on.

        Returns
        -------
        TrendBounds
            With ``summary()``, ``summary_frame()``, ``plot()``, ``breakdown`` and ``observed``.

        References
        ----------
        Guido Imbens and Charles Manski (2004), "Confidence Intervals for Partially Identified
        Parameters", *Econometrica* 72(6).
        """
        with self._analysis("trend_bounds") as context:
            shown = shown_event_times([self._fit], horizons)
            return bounds.trend_bounds(context, gaps, alpha, self._axis_names, shown)

    def test_density(self, eligible: bool = False) -> TestResult:
        """Test that the running variable's density is continuous at the cutoff.

        This is the test of Cattaneo, Jansson and Ma (2020), run by the optional ``rddensity``
        package with its defaults. A vote at the cutoff counts on the side of its treatment.

        Parameters
        ----------
        eligible : bool
            Whether to test only the votes that are eligible under the design's rules. By default,
            all votes in the subset are tested.

        Returns
        -------
        TestResult
            With the normal ``statistic`` and its ``pvalue``. Its ``null`` names the votes tested.
        """
        with self._analysis("test_density") as context:
            return density.test(context, eligible)

    def plot_rd(
        self,
        tau: int | Sequence[int],
        cohort: Hashable | None = None,
        bins: int | None = None,
        ax: Axes | Sequence[Axes] | None = None,
        take_up: bool = False,
        **labels: str,
    ) -> Figure:
        """Draw an RD plot: binned means, with the local polynomials that were estimated.

        The jump in the curves is the conventional estimate, before bias correction. A direct effect
        after the vote is the sum of two jumps, so it has two panels: the outcome's level at the
        vote, and its growth in the comparison group, linearized at the cutoff. If another vote can
        pass later in the vote's period, the level is that of the period before. Both are net of any
        covariates and time effects. In a fuzzy design they show the reduced form.

        Parameters
        ----------
        tau : int or sequence of int
            The event time, in periods since the vote. For several, the bins and the curves are the
            means over them, so the jump is that of the average effect.
        cohort : label, optional
            The cohort to draw. By default, the curves are the weighted average of all cohorts'
            fits, drawn as far as the narrowest bandwidth.
        bins : int, optional
            The number of bins on each side. By default it grows with the number of votes, from 5 to
            25.
        ax : matplotlib.axes.Axes or a sequence of them, optional
            The axes to draw on, one for each panel. By default, a new figure.
        take_up : bool
            Draw the actual treatment instead, whose jump a fuzzy design divides by.
        **labels
            ``xlabel``, ``ylabel`` and ``title``: one for all panels, or a list with one for each.
        """
        with self._analysis("plot_rd") as context:
            plot_data = rd_plot.plot_data(
                context, tau, cohort, bins, validate.boolean("take_up", take_up)
            )
            return cutoff_plots.local_fits(ax, plot_data, labels)

    def plot_density(
        self, ax: Axes | None = None, bins: int | None = None, eligible: bool = False, **labels: str
    ) -> Figure:
        """Draw the histogram of the running variable, with no bin across the cutoff.

        With the ``density`` extra, it adds the two densities that `test_density` compares.

        Parameters
        ----------
        bins : int, optional
            The approximate total number of bins. By default it grows with the number of votes, from
            10 to 80.
        eligible : bool
            As in `test_density`.
        ax, **labels
            As in `EventStudyResults.plot`.
        """
        with self._analysis("plot_density") as context:
            return density.plot(context, eligible, bins, ax, labels)

    @property
    def _study(self) -> Study:
        return self._context().plan.study

    @cached_property
    def _cohort_run(self) -> EstimationRun:
        """The estimates of each cohort fitted alone, at the fit's own bandwidths."""
        context = self._context()
        return methods.effects(
            replace(context.plan, fixed_bandwidths=context.fixed_bandwidths), by_cohort=True
        )

    @property
    def _with_cells(self) -> Record:
        """The record with the cohort estimates, which the joint method computes on first use."""
        if "estimate" not in cast(FrameData, self._record.cells).values:
            self._fit = replace(self._fit, record=with_cells(self._record, self._cohort_run))
        return self._record

    def _saved(self, with_data: bool) -> Fit:
        """Return the fit to save, after computing the cohort estimates, which need the data."""
        _ = self._with_cells
        return super()._saved(with_data)

    def _cell_cov_and_df(self, tested: Bools) -> tuple[Floats, Floats]:
        return hypotheses.cohort_covariance(self._cohort_run, tested)

    def _check_cells(self, tested: Bools) -> tuple[Diagnostic, ...]:
        take_up = self._cohort_run.take_up
        return collect(
            # Nearest-neighbor residuals do not shrink in small cohorts, as a fit's own do.
            None if self.cov_type == "nn" else check_cohort_test(self.cells[tested]),
            None if take_up is None else check_first_stage_by_cohort(take_up, tested),
        )

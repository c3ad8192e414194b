"""The public interface of the dynamic RD model: its signatures and their documentation.

`dynamic_data` reads and checks the data, and `dynrd.estimation.dynamic` computes the estimates.
"""

from __future__ import annotations

from typing import Any

from dynrd.core import requirements, traits
from dynrd.core.options import Design, FitOptions, Layout, read_fit_options, specify
from dynrd.core.records import Fit
from dynrd.data.formula.evaluator import capture
from dynrd.estimation.dynamic.methods.workspace import Workspace
from dynrd.fitting import bias_aware
from dynrd.fitting.dynamic import record_of
from dynrd.models import policy
from dynrd.models.dynamic_data import DynamicPanelModel
from dynrd.models.keywords import keywords_of, require_known, takes
from dynrd.postestimation.context import DynamicContext
from dynrd.results.bias_aware import BiasAwareResults
from dynrd.results.dynamic import DynamicRDResults
from dynrd.results.policy import PolicyEffectResults


class DynamicRD(DynamicPanelModel, traits=traits.DYNAMIC):
    """Ruggieri's event-study estimator for repeated regression discontinuities.

    It estimates the effect, at the cutoff, of passing one vote and no later one. A static RD mixes
    that effect with the effects of the later votes that winners and losers go on to pass. Most
    users start with `from_formula`.

    Parameters
    ----------
    endog, treatment, running : array_like
        The outcome, the treatment and the running variable, with one value for each unit and
        period. The running variable is missing where no vote was held.
    unit, time : array_like
        Each row's unit (one column or several) and period.
    cohort : array_like, optional
        Each vote's cohort, which is the group of votes that it is compared with. By default, all
        votes are pooled.
    covariates, conditional_on : array_like, optional
        One column for each covariate. Their roles are described in `from_formula`.
    cutoff, held, subset, weights, passed_later, passed_other : optional
        As in `from_formula`, with arrays in place of column names.
    window, lookback, estimand, cohorts, histories, balanced, time_effects, donut : optional
        As in `from_formula`.
    step, absent, mismatch, covered, fuzzy, defaults : optional
        As in `from_formula`.

    Notes
    -----
    Event time ``tau``, also called the horizon, counts the periods since the vote. On each side of
    the cutoff, the *comparison group* at ``tau`` consists of the units that are not treated again
    by then. From the vote on, the effect is the jump at the cutoff in
    ``E[Y_0] + E[Y_tau - Y_0 | comparison group]``, where ``Y_k`` is the outcome at event time
    ``k``. Results call the jumps in these two terms ``level`` and ``growth``. The estimates before
    the vote are placebo tests. If another vote can pass later in the vote's own period
    (``passed_later``), the level is taken one period earlier.

    The estimator assumes no anticipation, and common trends: without their later treatment, the
    units that are treated again would have had the same mean growth as the comparison group.

    References
    ----------
    Francesco Ruggieri, *Dynamic Regression Discontinuity: An Event-Study Approach*.

    Examples
    --------
    >>> from dynrd import DynamicRD, datasets
    >>> data = datasets.load_referenda()
    >>> model = DynamicRD(
    ...     data["price"], data["approve"], data["vote_margin"],
    ...     unit=data["district"], time=data["year"], window=(0, 2),
    ... )
    >>> list(model.fit().params.index)
    ['tau[0]', 'tau[1]', 'tau[2]']
    """

    _results_class = DynamicRDResults
    _context_class = DynamicContext

    @takes(Layout, Design, without=["ballots"])
    def __init__(
        self,
        endog: Any,
        treatment: Any,
        running: Any,
        *,
        unit: Any,
        time: Any,
        cohort: Any = None,
        covariates: Any = None,
        **options: Any,
    ) -> None:
        require_known(options, keywords_of(DynamicRD.__init__), "DynamicRD")
        specification = specify(self._traits, {"unit": unit, "time": time, **options})
        self._from_arrays(specification, endog, treatment, running, cohort, covariates)

    @classmethod
    @takes(Layout, Design)
    def from_formula(
        cls, formula: str, data: Any, *, eval_env: Any = 0, **options: Any
    ) -> DynamicRD:
        """Create a model from a formula and a panel in long format.

        Parameters
        ----------
        formula : str
            ``outcome ~ treatment [+ covariates] | running variable [+ cohort]``. Each term is a
            patsy expression, and ``lag(x, n=1)`` is the unit's value ``n`` periods earlier. Write a
            square as ``I(z**2)`` and a ratio as ``I(a / b)``. Covariates may be categorical or
            interacted, are read in the vote's row, and must be predetermined. Votes are compared
            within their cohort, which is a label whatever its type: ``+ year`` gives one cohort for
            each period. A formula is Python code, so never take one from someone you do not trust.
            Several outcomes may be joined by ``+``, and ``fit`` then returns a mapping from each
            outcome to its results. In any term, ``own_lag(n=1)`` is the lag of the outcome that is
            being fitted.
        data : DataFrame
            A pandas or polars frame with one row for each unit and period. With `ballots`, it is
            the table of outcomes. Otherwise it also holds the votes, with the running variable
            missing where none was held. Keep the rows without a vote, which supply later outcomes
            and show that the unit stayed untreated. The frame is not changed.
        ballots : Ballots, optional
            The list of votes. The formula, the other options and later analyses can name the
            columns of both tables. The ballots supply `unit`, `cutoff`, `held`, `passed_later` and
            `passed_other`.
        unit, time : str, optional
            The columns or index levels that identify a row; `unit` may be a list. By default, a
            two-level index is taken as (unit, period). In a flat frame, columns with usual names,
            such as ``id`` and ``year``, are used if exactly one pair of them identifies the rows.
        cutoff : float or str
            The threshold of the running variable, or a column where thresholds differ by vote. The
            treatment decides which side is treated, and where a vote exactly at the cutoff belongs.
            Ties are judged at the precision of the columns. Effects are always treated minus
            untreated.
        held : str, optional
            A 0/1 column that indicates the rows with a vote. Use it if the other rows have a
            running variable too, such as 0 or the last result. A vote that has a result but no
            running variable counts only in treatment histories. The column that `build_panel` makes
            is read without being named, except with ``estimand="hsu-shen"``.
        defaults : {"paper", "recommended"}
            "paper" gives Ruggieri's estimator. "recommended" suits samples of about a thousand
            votes. It changes the defaults to ``cohorts="auto"`` and ``time_effects=True``, and
            those of `fit` to ``method="joint"`` and ``cov_type="cluster"``. An argument that you
            pass, or a cohort term in the formula, replaces these defaults.
        window : (int, int)
            The first and last event time to estimate, in periods since the vote.
        lookback : int
            A vote is *eligible* for study if its unit was untreated in this many periods before it.
        estimand : {"adte", "itt", "hsu-shen"}
            "adte" is the average direct treatment effect: that of this vote, with no later
            treatment. "itt" is the static RD at each event time, whose intent-to-treat effect
            includes the effects of later votes. "hsu-shen" is the direct effect under the
            assumption of Hsu and Shen, in which failed repeat votes give the counterfactual for
            passed ones. It takes no covariates in the formula.
        cohorts : int or "auto", optional
            Form this many cohorts of adjacent periods, with nearly equal numbers of eligible votes.
            It replaces a cohort term in the formula. With neither, all votes are pooled. "auto"
            forms the most cohorts such that each has 10 comparison votes near the cutoff, on both
            sides, at every event time that it reaches. It never looks at the outcome's values.
        histories : {"untreated", "all"}
            "untreated" studies only the votes with no treatment during the `lookback`. "all" keeps
            the others too, and splits each cohort by treatment history.
        balanced : bool
            Keep only the votes that are usable at every event time. The samples can still differ if
            a cohort cannot be estimated at some event times.
        time_effects : bool
            Remove period effects within each cohort and event time. Use it when cohorts pool
            several periods and the outcome has calendar trends.
        subset : str or array_like of bool, optional
            The votes to study, as a 0/1 column or a mask. The other rows still supply treatment
            histories and outcomes, which dropping them would erase. To study one kind of question
            among several on a ballot, use `Ballots.select` instead.
        weights : str, optional
            Each vote's weight, as a column or a term such as ``"lag(pupils)"``. It is read in the
            vote's row, and must not be negative.
        donut : float
            Leave out the votes that are closer than this to the cutoff.
        step : int or str, optional
            The length of a period: a number or, for dates, "year", "quarter", "month", "week" or
            "day". By default, it is the largest number that divides every difference between
            periods, or the coarsest calendar unit that keeps a unit's rows apart.
        absent : {"unknown", "untreated"}
            How to treat a period for which a unit has no row. With "unknown", a vote whose history
            or follow-up needs that period is left out. "untreated" is for a complete record of
            votes. It also keeps the votes in each unit's first `lookback` periods, so use it only
            if you know that they follow no treatment.
        mismatch : {"raise", "drop"}
            Whether to raise an error for votes whose treatment contradicts their side of the
            cutoff, or to leave them out. Dropped votes still count in treatment histories.
        covered : (first, last) or str, optional
            The periods for which every vote is on record, or a 0/1 column of `data` that marks the
            rows for which it is. Elsewhere, treatment is unknown, but the outcome can be used.
            Without this option, a row with no recorded vote counts as untreated. A date stands for
            the period that contains it. In a panel of fiscal years, dated like 30 June, a whole
            number is the year of the panel's own date. A column cannot mark the rows that `ballots`
            adds, such as those before the outcomes start, so add those to `data` if they count.
        passed_later : str or False, optional
            A 0/1 column which indicates that another vote passed later in the same period, so that
            the unit counts as treated again. By default, the column of that name is used if there
            is one, as ``build_panel(keep="first")`` makes it. False ignores that column.
        conditional_on : str, optional
            Terms, such as ``"income + C(region)"``, conditional on which the estimand's assumption
            holds, whereas covariates in the formula only add precision. They are read in the vote's
            row, and need ``fit(method="joint")``. ``estimand="itt"`` takes none.
        passed_other : str or False, optional
            A 0/1 column which indicates that a vote of another kind passed in this period, and not
            after the studied one. The period counts as treated, and the effect of its own vote
            holds the rest of the ballot fixed, which needs ``fit(method="joint")``. By default, the
            column of that name is used if there is one, as ``build_panel(subset=)`` makes it. False
            ignores that column. ``estimand="hsu-shen"`` refuses such votes.
        fuzzy : bool
            Whether the cutoff only raises the probability of treatment. The formula's treatment is
            then the actual one. Estimates, placebos included, are divided by the jump in take-up,
            and are effects among compliers. Ties count as above the cutoff, unless the ``passes``
            of `ballots` puts them below. A fuzzy design cannot be combined with
            ``estimand="hsu-shen"``, ``mismatch="drop"`` or `fit_bias_aware`.
        eval_env : int or patsy.EvalEnvironment
            Where to look up names that are not columns, as in patsy.

        Raises
        ------
        FormulaError, DataError
            If the formula, the data or an option cannot be used. The message gives the cause and
            the remedy.

        Notes
        -----
        `window`, `lookback` and ``lag`` reach at most 500 periods. A formula has at most 10,000
        characters, its covariates expand to at most 1,000 columns, and no number may exceed 1e100
        in size.

        Inside a term, booleans and yes/no text count as 0 and 1, and a comparison such as
        ``I(x > 0)`` is missing where ``x`` is missing or blank. Inside ``np.where`` or a method
        such as ``isin``, the comparison is false there, as in pandas. In covariates, ``center``,
        ``standardize`` and splines take their means and knots from the known values in the votes'
        rows.

        Examples
        --------
        >>> from dynrd import DynamicRD, datasets
        >>> data = datasets.load_referenda()
        >>> model = DynamicRD.from_formula("price ~ approve | vote_margin + cohort", data)
        >>> model.fit().cells.index.names
        FrozenList(['cohort', 'tau'])
        """
        require_known(options, keywords_of(DynamicRD.from_formula), "DynamicRD.from_formula")
        return cls._from_formula(formula, data, specify(cls._traits, options), capture(eval_env))

    @takes(FitOptions)
    def fit(self, **options: Any) -> DynamicRDResults:
        """Estimate the effect at each event time, averaged over cohorts.

        Parameters
        ----------
        method : {"cellwise", "joint"}, optional
            "cellwise" is the paper's estimator, which fits each cohort separately at each event
            time. "joint" gives all cohorts one bandwidth and one polynomial at each event time, and
            does not divide by the estimated share of the comparison group. Prefer it unless every
            cohort has hundreds of votes. The default is "cellwise". It is "joint" with
            ``defaults="recommended"``, and in a fuzzy design, where "cellwise" is available only
            for ``estimand="itt"`` or up to event time 0.
        bandwidth : {"mserd", "msetwo", "cerrd"}, float or (float, float)
            A selection rule, one bandwidth, or the bandwidths (below, above) the cutoff. As in
            rdrobust, "mserd" selects one MSE-optimal bandwidth, "msetwo" one for each side, and
            "cerrd" one that is optimal for coverage error.
        bias_bandwidth : float or (float, float), optional
            The bandwidth for estimating the bias. By default, it is selected together with
            `bandwidth`, or equals `bandwidth` when that is a number.
        p, q : int
            The orders of the local polynomials for the estimate and for its bias. `p` is at most 8,
            and `q` defaults to ``p + 1``.
        kernel : {"triangular", "epanechnikov", "uniform"}
            How votes are weighted by their distance from the cutoff.
        cov_type : {"nn", "HC0", "HC1", "HC2", "HC3", "cluster"}, optional
            The variance estimator: nearest-neighbor, heteroskedasticity-robust or cluster-robust.
            By default "nn", or "HC2" for the joint method, or "cluster" with
            ``defaults="recommended"``. "cluster" sums the influence functions, with HC2 residuals,
            within each of G clusters, and scales the variance by G / (G - 1).
        cov_kwds : dict, optional
            For "nn", ``{"matches": 3}`` sets the number of neighbors. For "cluster",
            ``{"groups": column}`` sets the clusters, which by default are the units. Two-way
            clustering is not offered, and a loaded model can cluster only by unit.
        aggregate : {"size", "equal"}
            Whether the average weights cohorts by their numbers of usable votes, or equally.
        min_clean_share : float, optional
            Drop a cohort at an event time if, on either side of the cutoff, the share of its units
            that are not treated again is below this. By default 0.1, or 0 for the joint method. The
            paper's estimator corresponds to 0.
        min_obs : int, optional
            Drop a cohort at an event time if either side has fewer effective observations (votes
            inside the bandwidth) than this; by default 5. The joint method counts the votes in the
            comparison group, asks for 3 by default, and always needs 2.
        use_t : bool, optional
            Use Student's t for intervals and F for joint tests, with Satterthwaite degrees of
            freedom estimated from the influence functions. By default, only the joint method does.

        Returns
        -------
        DynamicRDResults
            With several outcomes, a `MultiOutcomeResults`, which maps each outcome to its results.

        Warns
        -----
        EstimationWarning
            One for each of the results' ``diagnostics``, other than notes.
        """
        require_known(options, keywords_of(DynamicRD.fit), "DynamicRD.fit")
        chosen = read_fit_options(options, self._design)

        def fit_one(model: DynamicRD, workspace: Workspace | None) -> DynamicRDResults:
            return model._results(record_of(model._plan(chosen, workspace)))

        return self._fit_outcomes(fit_one)

    @takes(FitOptions, without=bias_aware.FIXED)
    def fit_bias_aware(
        self,
        smoothness: float | tuple[float, float] | None = None,
        bandwidth: float | None = None,
        cov_type: str | None = None,
        use_t: bool = True,
        **options: Any,
    ) -> BiasAwareResults:
        """Estimate the effects with confidence intervals that allow for the worst-case bias.

        The estimates are the joint method's local linear ones, without bias correction. Each
        interval is valid for every conditional mean whose second derivative is within a stated
        bound. The running variable may be coarse, such as a test score.

        Parameters
        ----------
        smoothness : float or (float, float), optional
            The bound ``M`` on the absolute second derivative of the mean outcome in the running
            variable, on either side. Over a stretch of length ``d``, the mean then stays within
            ``M * d**2 / 8`` of a straight line. A pair gives one bound for the outcome's level and
            one for its growth in the comparison group. The bound is an assumption, and too small a
            value gives intervals that are too narrow. By default, a rule of thumb takes each event
            time's bounds from a global quartic, which needs five distinct values of the running
            variable on each side.
        bandwidth : float, optional
            One bandwidth for both sides. By default, each event time's minimizes the variance plus
            the squared worst-case bias, where that variance ignores clusters.
        cov_type, cov_kwds, kernel, aggregate, min_obs, use_t : optional
            As in ``fit(method="joint")``.

        Raises
        ------
        DataError
            For ``fuzzy=True``, ``estimand="hsu-shen"``, ``conditional_on`` and eligible votes with
            ``passed_other``, whose bias the smoothness does not bound.

        Warns
        -----
        EstimationWarning
            One for each of the results' ``diagnostics``, other than notes.

        Notes
        -----
        The interval is the estimate plus or minus ``cv * se``, where
        ``P(|T + max_bias / se| > cv) = alpha``, and ``T`` is Student's t or, with ``use_t=False``,
        normal.

        The cohorts' conditional means must differ only by their intercepts, as the worst-case bias
        does not cover slopes that differ by cohort. With covariates or time effects, `smoothness`
        refers to the outcome less their fitted part, and the covariates must not jump at the
        cutoff. The standard error includes the sampling error of their coefficients, but the
        worst-case bias ignores any bias in them.

        References
        ----------
        Timothy Armstrong and Michal Kolesár (2020), "Simple and Honest Confidence Intervals in
        Nonparametric Regression", *Quantitative Economics* 11(1).

        Examples
        --------
        >>> from dynrd import DynamicRD, datasets
        >>> data = datasets.load_referenda()
        >>> model = DynamicRD.from_formula("price ~ approve | vote_margin", data)
        >>> model.fit_bias_aware(smoothness=2).summary_frame().columns[:6].tolist()
        ['estimate', 'se', 'max_bias', 'ci_lower', 'ci_upper', 'h']
        """
        require_known(options, keywords_of(DynamicRD.fit_bias_aware), "DynamicRD.fit_bias_aware")
        given = {"cov_type": cov_type, "use_t": use_t, **options}
        chosen = bias_aware.read_options(given, bandwidth, self._design)
        bound = bias_aware.read_smoothness(smoothness)

        def fit_one(model: DynamicRD, workspace: Workspace | None) -> BiasAwareResults:
            requirements.require("fit_bias_aware", model._specification_as_read)
            record = bias_aware.record_of(model._plan(chosen, workspace), bound)
            names = traits.BIAS_AWARE.kind, model.formula, model.endog_names, model._time
            return BiasAwareResults(Fit(*names, model._design, None, record))

        return self._fit_outcomes(fit_one)

    @takes(FitOptions, without=policy.NOT_TAKEN)
    def fit_policy_effect(self, discount: Any, **options: Any) -> PolicyEffectResults:
        """Estimate the effect of moving the threshold a little, in every period.

        This is Ghosh and Wager's marginal policy effect: the discounted outcome gained for each
        discounted pass added, net of the passes that would have come later anyway. It needs no
        common trends, but assumes that nobody reacts to the rule itself.

        Parameters
        ----------
        discount : float or list of float
            The weight of each period relative to the one before, above 0 and at most 1. An interest
            rate of 5% is a discount of ``1 / 1.05``.
        bandwidth, bias_bandwidth, p, q, kernel, min_obs, use_t, cov_kwds : optional
            As in `fit`. A rule chooses the bandwidths for the ratio, at each discount.
        method, cov_type : optional
            Only "joint" and "cluster". A cluster must hold all the votes of its units.

        Returns
        -------
        PolicyEffectResults
            With several outcomes, a mapping from each outcome to its results.

        Notes
        -----
        Each vote has two discounted sums, of its unit's outcomes and passes, from its own period
        to the last one with outcomes that ``covered`` includes. The effect is the ratio of their
        jumps at the cutoff. A vote whose sums have a gap is left out, with a warning. The move
        starts with the first usable votes, so a lagged covariate delays it by a period.

        All votes are pooled, with the weight ``discount ** t``. Period effects are removed first,
        as by ``time_effects=True``: they come from all votes, inside the bandwidth or not. So
        ``window``, ``lookback``, ``histories``, ``estimand``, the cohorts, ``time_effects``,
        ``balanced`` and ``absent`` play no part. With ``subset``, the threshold moves only for
        those votes, but all passes count. ``passed_later`` counts as one more pass, and in a fuzzy
        design the passes are the actual treatments. Earlier votes have longer sums, so each
        covariate is multiplied by the sum of its vote's discount factors. ``conditional_on`` and
        passes of other kinds are refused.

        References
        ----------
        Ghosh and Wager, *Non-parametric Causal Inference in Dynamic Thresholding Designs*.
        """
        known = keywords_of(DynamicRD.fit_policy_effect)
        require_known(options, known, "DynamicRD.fit_policy_effect")
        discounts = policy.read_discounts(discount)
        chosen = policy.read_options(options, self._design)
        return self._fit_outcomes(lambda model, _: policy.fit(model, discounts, chosen))

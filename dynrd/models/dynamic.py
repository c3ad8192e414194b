"""The dynamic RD model. It joins the steps, and holds no algebra."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any

from dynrd.core.lock import PROCESS_LOCK, locked
from dynrd.core.options import Design, gather, read_fit_options
from dynrd.core.records import Fit
from dynrd.data.columns.source import Source
from dynrd.data.formula.evaluator import capture
from dynrd.data.formula.parser import parse, parse_terms
from dynrd.data.from_arrays import tabulate
from dynrd.data.reader import Layout
from dynrd.diagnostics.raising import raise_warnings
from dynrd.estimation.dynamic.estimands import OFFERED
from dynrd.estimation.local_polynomial.local_fit import KERNELS
from dynrd.fitting import bias_aware
from dynrd.fitting.dynamic import record_of
from dynrd.models.dynamic_data import DynamicPanelModel
from dynrd.models.keywords import explains_keywords
from dynrd.postestimation.context import DynamicContext
from dynrd.results.bias_aware import BiasAwareResults
from dynrd.results.dynamic import DynamicRDResults


class DynamicRD(DynamicPanelModel, saved_as="DynamicRD"):
    """Ruggieri's event-study estimator for repeated regression discontinuities.

    It estimates the effect of passing one vote, apart from the effects of the later votes that
    winners and losers go on to pass. Most users start with `from_formula`.

    Parameters
    ----------
    endog, treatment, running : array_like
        The outcome, the treatment and the running variable, with one value for each unit and
        period. The running variable is missing where no vote was held.
    unit, time : array_like
        Each row's unit (one column or several) and period.
    cohort : array_like, optional
        Each vote's cohort. By default, all votes are pooled.
    covariates, conditional_on : array_like, optional
        One column for each covariate.
    cutoff, held, subset, weights, passed_later, passed_other : optional
        As in `from_formula`, with arrays in place of column names.
    window, lookback, estimand, cohorts, histories, balanced, time_effects, donut : optional
        As in `from_formula`.
    step, absent, mismatch, covered, fuzzy : optional
        As in `from_formula`.

    Notes
    -----
    On each side of the cutoff, the value at horizon ``tau`` is the mean outcome at the vote,
    plus its mean growth over ``tau`` periods among the units that stay untreated. This assumes
    no anticipation, and that those units' growth is what the others' would have been.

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

    @locked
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
        cutoff: Any = 0,
        held: Any = None,
        window: tuple[int, int] = (-3, 5),
        lookback: int = 3,
        estimand: str = "adte",
        cohorts: int | None = None,
        histories: str = "untreated",
        balanced: bool = False,
        time_effects: bool = False,
        subset: Any = None,
        weights: Any = None,
        donut: float = 0,
        step: int | str | None = None,
        absent: str = "unknown",
        mismatch: str = "raise",
        covered: tuple[Any, Any] | None = None,
        passed_later: Any = None,
        conditional_on: Any = None,
        passed_other: Any = None,
        fuzzy: bool = False,
    ) -> None:
        design, layout = _options(locals())
        read = tabulate(endog, treatment, running, cohort, covariates, layout, conditional_on)
        self._read(*read, design, None)

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        *,
        unit: Hashable | Sequence[Hashable] | None = None,
        time: Hashable | None = None,
        cutoff: Any = 0,
        held: Any = None,
        window: tuple[int, int] = (-3, 5),
        lookback: int = 3,
        estimand: str = "adte",
        cohorts: int | None = None,
        histories: str = "untreated",
        balanced: bool = False,
        time_effects: bool = False,
        subset: Any = None,
        weights: Any = None,
        donut: float = 0,
        step: int | str | None = None,
        absent: str = "unknown",
        mismatch: str = "raise",
        covered: tuple[Any, Any] | None = None,
        passed_later: Any = None,
        conditional_on: str | None = None,
        passed_other: Any = None,
        fuzzy: bool = False,
        eval_env: Any = 0,
    ) -> DynamicRD:
        """Make a model from a formula and a long frame.

        Parameters
        ----------
        formula : str
            ``outcome ~ treatment [+ covariates] | running variable [+ cohort]``. Each term is a
            patsy expression, and ``lag(x, n=1)`` is the unit's earlier value. A formula is Python
            code, so never take one from someone you do not trust.
        data : DataFrame
            One row for each unit and period, with the running variable missing where no vote
            was held. It is not changed.
        unit, time : str, optional
            Columns or index levels; `unit` may be a list. By default they are found from a
            two-level index, or by their usual names.
        cutoff : float or str
            A number, or a column where thresholds differ by vote.
        held : str, optional
            A 0/1 column that marks the rows with a vote, where other rows are not missing. The
            column that `build_panel` makes is read without being named, except by "hsu-shen".
        window : (int, int)
            The first and last horizon.
        lookback : int
            A vote is eligible if its unit was untreated in this many periods before it.
        estimand : {"adte", "itt", "hsu-shen"}
            The direct effect; the ordinary RD at each horizon; or the direct effect after
            Hsu and Shen, in which failed repeat votes stand in for passed ones.
        cohorts : int, optional
            Form this many cohorts of adjacent periods, with near-equal numbers of eligible votes.
        histories : {"untreated", "all"}
            With "all", recently treated votes are kept, and cohorts are split by history.
        balanced : bool
            Keep only the votes that are usable at every horizon. Skipped cells can still make the
            horizons' samples differ.
        time_effects : bool
            Remove period effects within each cell. Use it when cohorts pool periods and the
            outcome has calendar trends.
        subset : str or array_like of bool, optional
            The votes to study. Other rows still supply histories and outcomes.
        weights : str, optional
            A column or a term, such as ``"lag(pupils)"``, read in the vote's row. None may be
            negative.
        donut : float
            Leave out the votes that are closer than this to the cutoff.
        step : int or str, optional
            The length of a period: a number or, for dates, "year", "quarter", "month", "week" or
            "day". By default it is found from the data.
        absent : {"unknown", "untreated"}
            What a period with no row says about treatment.
        mismatch : {"raise", "drop"}
            What to do with votes whose treatment contradicts their side of the cutoff. Dropped
            votes still count in histories.
        covered : (first, last), optional
            The periods for which every vote is on record. Outside them, treatment is unknown.
        passed_later : str or False, optional
            A 0/1 column: another vote passed later in this period. Such a vote is not clean. By
            default, a column of that name if there is one, as ``build_panel(keep="first")`` makes
            it. False ignores that column.
        conditional_on : str, optional
            Terms, such as ``"income + C(region)"``, given which the estimand's assumption holds.
            They are read in the vote's row, and need ``fit(method="joint")``. Covariates in the
            formula only add precision.
        passed_other : str or False, optional
            A 0/1 column: a vote of another kind passed in this period, and not after the studied
            one. The period counts as treated, and its own vote's effect holds the rest of the
            ballot fixed, which needs ``fit(method="joint")``. By default, a column of that name if
            there is one, as ``build_panel(subset=)`` makes it. False ignores that column.
        fuzzy : bool
            The cutoff only raises the chance of treatment. The formula's treatment is the actual
            one, and effects are those among compliers. Ties count as above the cutoff.
        eval_env : int or patsy.EvalEnvironment
            Where to look up names that are not columns, as in patsy.

        Raises
        ------
        FormulaError, DataError
            With the cause and the remedy.

        Examples
        --------
        >>> from dynrd import DynamicRD, datasets
        >>> data = datasets.load_referenda()
        >>> model = DynamicRD.from_formula("price ~ approve | vote_margin + cohort", data)
        >>> model.fit().cells.index.names
        FrozenList(['cohort', 'tau'])
        """
        design, layout = _options(locals())
        with PROCESS_LOCK:
            terms, model = parse(formula), object.__new__(cls)
            if conditional_on is not None:
                terms = replace(terms, conditions=parse_terms(conditional_on, "conditional_on"))
            model._read(Source(data), terms, layout, design, capture(eval_env))
        model.formula = formula
        return model

    @explains_keywords
    def fit(
        self,
        *,
        method: str | None = None,
        bandwidth: str | float | tuple[float, float] = "mserd",
        bias_bandwidth: float | tuple[float, float] | None = None,
        p: int = 1,
        q: int | None = None,
        kernel: str = "triangular",
        cov_type: str | None = None,
        cov_kwds: Mapping[str, Any] | None = None,
        aggregate: str = "size",
        min_clean_share: float | None = None,
        min_obs: int | None = None,
        use_t: bool | None = None,
    ) -> DynamicRDResults:
        """Estimate the effect at each horizon, averaged over cohorts.

        Parameters
        ----------
        method : {"cellwise", "joint"}, optional
            "cellwise" is the paper's estimator, which fits each cohort at each horizon alone.
            "joint" gives all cohorts one bandwidth and one polynomial at each horizon, and divides
            by nothing. Prefer it unless every cohort has hundreds of votes. The default is
            "cellwise", or "joint" for a fuzzy design.
        bandwidth : {"mserd", "msetwo", "cerrd"}, float or (float, float)
            A rule, one width, or the widths (below, above).
        bias_bandwidth : float or (float, float), optional
            By default it is selected with `bandwidth`, or equal to it when that is fixed.
        p, q : int
            The polynomial orders of the estimate and of its bias. `q` defaults to ``p + 1``.
        kernel : {"triangular", "epanechnikov", "uniform"}
            How votes are weighted by their distance from the cutoff.
        cov_type : {"nn", "HC0", "HC1", "HC2", "HC3", "cluster"}, optional
            The variance estimator. By default "nn", or "HC2" for the joint method.
        cov_kwds : dict, optional
            ``{"matches": 3}`` for "nn"; ``{"groups": column}`` for "cluster", by default the unit.
        aggregate : {"size", "equal"}
            Weight cohorts by their usable votes, or equally.
        min_clean_share : float, optional
            Skip a cell if a smaller share of either side stays untreated. By default 0.1, or 0
            for the joint method. 0 gives the paper's unguarded estimator.
        min_obs : int, optional
            Skip a cell if either side has fewer votes inside the bandwidth; by default 5. The
            joint method counts clean votes, asks for 3 by default, and always needs 2.
        use_t : bool, optional
            Refer estimates to Student's t, and joint tests to F, with degrees of freedom read off
            the scores. By default, only for the joint method.

        Warns
        -----
        EstimationWarning
            One for each of the results' ``diagnostics``, other than notes.
        """
        if method is None:
            method = "joint" if self._design.fuzzy else "cellwise"
        record = record_of(self._plan(read_fit_options(locals(), KERNELS), cov_kwds))
        raise_warnings(record.text.diagnostics)
        return self._results(record)

    @explains_keywords
    def fit_bias_aware(
        self,
        smoothness: float | tuple[float, float] | None = None,
        bandwidth: float | None = None,
        cov_type: str | None = None,
        use_t: bool = True,
        *,
        cov_kwds: Mapping[str, Any] | None = None,
        kernel: str = "triangular",
        aggregate: str = "size",
        min_obs: int | None = None,
    ) -> BiasAwareResults:
        """Give intervals that hold for any curve up to a stated smoothness.

        The estimates are the joint method's local linear ones, uncorrected, and each interval
        allows for their worst bias. The running variable may be coarse, such as a test score.

        Parameters
        ----------
        smoothness : float or (float, float), optional
            The largest second derivative of the mean outcome in the running variable, on either
            side; or one for the level and one for growth among clean votes. With covariates or
            time effects, it is that of the outcome less their fitted part. It is an assumption.
            By default, each horizon's comes from a rule of thumb.
        bandwidth : float, optional
            One width for both sides. By default, each horizon's minimizes the variance plus the
            square of the worst bias.
        cov_type, cov_kwds, kernel, aggregate, min_obs, use_t : optional
            As in ``fit(method="joint")``.

        Raises
        ------
        DataError
            For ``fuzzy=True``, ``estimand="hsu-shen"``, ``conditional_on`` and ``passed_other``,
            whose bias the smoothness does not bound.

        Warns
        -----
        EstimationWarning
            One for each of the results' ``diagnostics``, other than notes.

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
        chosen, bound = bias_aware.read_options(locals())
        record = bias_aware.record_of(self._plan(chosen, cov_kwds), bound)
        raise_warnings(record.text.diagnostics)
        names = bias_aware.KIND, self.formula, self.endog_names, self._time
        return BiasAwareResults(Fit(*names, self._design, None, record))


def _options(arguments: Mapping[str, Any]) -> tuple[Design, Layout]:
    return gather(Design, arguments).checked(OFFERED), gather(Layout, arguments)

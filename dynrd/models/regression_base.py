"""The constructors and the `fit` method that the one-step, recursive and stacked models share."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from functools import partial
from typing import Any, ClassVar, TypeVar

import numpy as np

from dynrd.core import options, validate
from dynrd.core.lock import PROCESS_LOCK, locked
from dynrd.core.options import RegressionDesign
from dynrd.data.columns.source import Source
from dynrd.data.formula.evaluator import Environment, capture
from dynrd.data.formula.parser import parse
from dynrd.data.from_arrays import tabulate
from dynrd.data.reader import Layout, Reader
from dynrd.diagnostics.data.cutoff import check_regression_cutoff
from dynrd.diagnostics.data.values import check_untallied_passes
from dynrd.diagnostics.fits.regressions import check_row_weights
from dynrd.diagnostics.raising import raise_warnings
from dynrd.fitting.regressions import record_of
from dynrd.models.base import PanelModel
from dynrd.postestimation.context import RegressionContext
from dynrd.results.base import EventStudyResults

RegressionT = TypeVar("RegressionT", bound="RegressionRD")


class RegressionRD(PanelModel):
    """A regression on a global polynomial in the running variable, clustered by unit."""

    _results_class = EventStudyResults
    _context_class = RegressionContext
    _design: RegressionDesign
    _own_option: ClassVar[tuple[str, int, int] | None] = None
    """The name, the default and the minimum of the option that only this estimator takes."""

    @locked
    def __init__(
        self,
        endog: Any,
        treatment: Any,
        running: Any,
        *,
        unit: Any,
        time: Any,
        covariates: Any = None,
        cutoff: Any = 0,
        held: Any = None,
        subset: Any = None,
        window: tuple[int, int] = (-3, 5),
        degree: int = 3,
        step: int | str | None = None,
        covered: tuple[Any, Any] | None = None,
        passed_later: Any = None,
        passed_other: Any = None,
        weights: Any = None,
        **own: int,
    ) -> None:
        design = self._read_design(window, degree, own)
        layout = options.gather(Layout, locals())
        reader = Reader(*tabulate(endog, treatment, running, None, covariates, layout))
        self._read(reader, design, None)

    @classmethod
    def from_formula(
        cls: type[RegressionT],
        formula: str,
        data: Any,
        *,
        unit: Hashable | Sequence[Hashable] | None = None,
        time: Hashable | None = None,
        cutoff: Any = 0,
        held: Any = None,
        subset: Any = None,
        window: tuple[int, int] = (-3, 5),
        degree: int = 3,
        step: int | str | None = None,
        covered: tuple[Any, Any] | None = None,
        passed_later: Any = None,
        passed_other: Any = None,
        weights: Any = None,
        eval_env: Any = 0,
        **own: int,
    ) -> RegressionT:
        """Create a model from a formula and a panel, with the data checks of `DynamicRD`.

        Parameters
        ----------
        formula : str
            ``outcome ~ treatment [+ covariates] | running variable``. The treatment is taken as it
            is, with a warning if no cutoff determines it, so these models do not identify a fuzzy
            design. A cohort term is not used, as the summary then says.
            Several outcomes may be joined by ``+``, and ``fit`` then returns a mapping from each
            outcome to its results. In any term, ``own_lag(n=1)`` is the lag of the outcome that is
            being fitted.
        data : DataFrame
            One row for each unit and period.
        unit, time, held, step, eval_env : optional
            As in `DynamicRD.from_formula`.
        cutoff : float or str
            The threshold, which is subtracted from the running variable. It changes the estimates
            only if it varies by vote, but ``first_stage``, ``balance`` and ``per`` need the right
            one.
        subset : str or array_like of bool, optional
            The votes whose effect is estimated. The others still count as treatments, and in the
            one-step model they get their own regressors.
        window : (int, int)
            The first and last event time, in periods since the vote. Effects outside the window are
            taken to be zero. A window that leaves out event time 0 puts that effect into the
            baseline, and draws a warning.
        degree : int
            The order of the global polynomial in the running variable, at most 8.
        covered : (first, last), optional
            The periods for which every vote is on record. The fit uses the rows of those periods
            alone.
        passed_later : str or False, optional
            A 0/1 column which indicates that another vote passed later in the same period. The
            one-step and stacked models control for its lags, and the stacked model excludes such
            failures from the comparison group. The recursive model counts it among the later
            treatments. By default, the column of that name is used if there is one. False ignores
            that column.
        passed_other : str or False, optional
            A 0/1 column which indicates that a vote of another kind passed in this period. The
            regression controls for its lags. It is found, or ignored, like `passed_later`.
        weights : str, optional
            A column or a term, such as ``"lag(pupils)"``. As with Stata's analytic weights, it is
            read in each outcome's row, and a row whose weight is 0 or missing is left out. Stacked
            cohorts are still averaged by their numbers of votes.
        **own
            ``before=`` for `RecursiveRD`, and ``clean=`` for `StackedRD`.

        Notes
        -----
        A vote with no running variable or with a missing covariate is left out, with a warning. In
        the one-step model, so are the rows in its window. A regression can have at most 6,000
        regressors.
        """
        design = cls._read_design(window, degree, own)
        layout = options.gather(Layout, locals())
        with PROCESS_LOCK:
            formulas = parse(formula)
            reader = Reader(Source(data), formulas[0], layout)
            return cls._from_formulas(formula, formulas, reader, design, capture(eval_env))

    def fit(self, *, use_t: bool = False) -> EventStudyResults:
        """Estimate the effect at each event time, with standard errors clustered by unit.

        Parameters
        ----------
        use_t : bool
            Use Student's t for intervals and F for joint tests, with Satterthwaite degrees of
            freedom estimated from the units' influence functions.

        Returns
        -------
        EventStudyResults
            With the tables, tests and plot of `DynamicRDResults`. `StackedRD` adds ``cells``,
            ``plot_cohorts`` and ``test_cohorts``. With several outcomes, the result is a
            `MultiOutcomeResults`, which maps each outcome to such results.

        Warns
        -----
        EstimationWarning
            One for each of the results' ``diagnostics``, other than notes.

        Notes
        -----
        The covariance has the small-sample factor ``G / (G - 1) * (n - 1) / (n - k)`` for ``G``
        units, ``n`` rows and ``k`` coefficients, including the absorbed fixed effects. Collinear
        controls are dropped. A treatment effect that is not identified is left out, with a warning.
        """
        use_t = validate.boolean("use_t", use_t)
        if self._outcomes is None:
            results = self._estimate(use_t)
            raise_warnings(results._record.text.diagnostics)
            return results
        models = self._outcomes.models.items()
        fits = self._outcomes.fit((name, partial(each._estimate, use_t)) for name, each in models)
        raise_warnings(fits.diagnostics)
        return fits

    def _estimate(self, use_t: bool) -> EventStudyResults:
        return self._results(record_of(self._kind, self._dataset, self._design, use_t))

    @classmethod
    def _read_design(cls, window: Any, degree: Any, own: dict[str, int]) -> RegressionDesign:
        """Check the window, the degree and `own`, the keywords that only one estimator takes."""
        reach = 0
        if cls._own_option is not None:
            name, default, minimum = cls._own_option
            reach = validate.integer(name, own.pop(name, default), minimum, options.MAX_PERIODS)
        if own:
            raise TypeError(
                f"{cls.__name__} got an unexpected keyword argument {next(iter(own))!r}"
            )
        degree = validate.integer("The polynomial degree", degree, 0, options.MAX_ORDER)
        return RegressionDesign(options.read_window(window), degree, reach)

    def _read(
        self, reader: Reader, design: Any, environment: Environment | None, earlier: Any = None
    ) -> None:
        """Read the data into the model, and record the diagnostics about it."""
        self._reader = reader
        reading = reader.read(environment, weights_by_row=True)
        self._store_dataset(reader, reading, design)
        dataset, votes = self._dataset, self._dataset.votes
        reader.refuse_vote_list(dataset)
        studied = votes.chosen & ~np.isnan(votes.covariates).any(axis=0)
        self._check_terms(
            reader,
            studied,
            dataset.treated[votes.rows],
            check_untallied_passes(dataset, reading.untallied),
            check_regression_cutoff(dataset),
            check_row_weights(dataset),
        )

"""What the three regression models share: reading the data, and reporting an estimate."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import Any, ClassVar, TypeVar

import numpy as np

from dynrd.core import options, validate
from dynrd.core.lock import PROCESS_LOCK, locked
from dynrd.core.options import RegressionDesign
from dynrd.data.columns.source import Source
from dynrd.data.formula.evaluator import Environment, capture
from dynrd.data.formula.parser import Formula, parse
from dynrd.data.from_arrays import tabulate
from dynrd.data.reader import Layout, Reader
from dynrd.diagnostics.data.cutoff import check_regression_cutoff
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
        self._read(*tabulate(endog, treatment, running, None, covariates, layout), design, None)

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
        """Make a model from a formula and a long frame, with the checks of `DynamicRD`.

        Parameters
        ----------
        formula : str
            ``outcome ~ treatment [+ covariates] | running variable``. The treatment is taken as
            it is, with a warning if no cutoff decides it. A cohort term plays no part, as the
            summary then says.
        data : DataFrame
            One row for each unit and period.
        unit, time, held, step, eval_env : optional
            As in `DynamicRD.from_formula`.
        cutoff : float or str
            It is subtracted from the running variable, which matters only if it varies by vote.
        subset : str or array_like of bool, optional
            The votes whose effect is estimated. The others still count as treatments.
        window : (int, int)
            The first and last horizon. Effects outside it are taken to be zero.
        degree : int
            The order of the polynomial in the running variable.
        covered : (first, last), optional
            The periods for which every vote is on record. Other rows and votes are left out.
        passed_later : str or False, optional
            A 0/1 column: another vote passed later in this period. Its effect is taken out. By
            default, a column of that name if there is one. False ignores that column.
        passed_other : str or False, optional
            A 0/1 column: a vote of another kind passed in this period. The regression controls for
            its lags. It is found, or ignored, like `passed_later`.
        weights : str, optional
            A column or a term, such as ``"lag(pupils)"``. As with Stata's analytic weights, it is
            read in each outcome's row, and a row whose weight is 0 or missing is left out.
        **own
            ``before=`` for `RecursiveRD`, and ``clean=`` for `StackedRD`.
        """
        design = cls._read_design(window, degree, own)
        layout = options.gather(Layout, locals())
        with PROCESS_LOCK:
            terms, model = parse(formula), object.__new__(cls)
            model._read(Source(data), terms, layout, design, capture(eval_env))
        model.formula = formula
        return model

    def fit(self, *, use_t: bool = False) -> EventStudyResults:
        """Estimate the effects, with errors clustered by unit.

        Parameters
        ----------
        use_t : bool
            Refer estimates to Student's t, and joint tests to F, with degrees of freedom read off
            the units' scores.

        Returns
        -------
        EventStudyResults
            With the tables, tests and plot of `DynamicRDResults`. `StackedRD` adds ``cells``,
            ``plot_cohorts`` and ``test_cohorts``.

        Warns
        -----
        EstimationWarning
            One for each of the results' ``diagnostics``, other than notes.
        """
        record = record_of(self._kind, self._dataset, self._design, validate.switch("use_t", use_t))
        raise_warnings(record.text.diagnostics)
        return self._results(record)

    @classmethod
    def _read_design(cls, window: Any, degree: Any, own: dict[str, int]) -> RegressionDesign:
        reach = 0
        if cls._own_option is not None:
            name, default, minimum = cls._own_option
            reach = validate.whole(name, own.pop(name, default), minimum, options.MAX_PERIODS)
        if own:
            raise TypeError(
                f"{cls.__name__} got an unexpected keyword argument {next(iter(own))!r}"
            )
        degree = validate.whole("The polynomial degree", degree, 0, options.MAX_ORDER)
        return RegressionDesign(options.read_window(window), degree, reach)

    def _read(
        self,
        source: Source,
        terms: Formula,
        layout: Layout,
        design: RegressionDesign,
        environment: Environment | None,
    ) -> None:
        self._reader = reader = Reader(source, terms, layout)
        self._adopt(reader, reader.read(environment, by_row=True), design)
        dataset, votes = self._dataset, self._dataset.votes
        reader.refuse_vote_list(dataset)
        studied = votes.chosen & ~np.isnan(votes.covariates).any(axis=0)
        self._check_terms(
            reader,
            studied,
            dataset.treated[votes.rows],
            check_regression_cutoff(dataset),
            check_row_weights(dataset),
        )

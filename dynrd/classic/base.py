"""What the three regression models share: reading the data, and reporting an estimate."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import Any, ClassVar, TypeVar

import numpy as np

from dynrd import inference, options
from dynrd.base_model import PanelModel
from dynrd.classic.design import VoteTerms, vote_terms
from dynrd.classic.estimators import NOT_IDENTIFIED, Estimate, Finding
from dynrd.exceptions import DataError, NotEstimable, warn_once
from dynrd.formula.evaluator import Environment, capture
from dynrd.formula.parser import Formula, parse
from dynrd.inputs.reader import Layout, Reader
from dynrd.inputs.source import Source
from dynrd.inputs.tabulate import tabulate
from dynrd.options import RegressionDesign
from dynrd.report import data_facts, exact_fits, few_clusters
from dynrd.results.base import EventStudyResults
from dynrd.results.records import Record, Report, Scores
from dynrd.wording import count, some, tau_names

RegressionT = TypeVar("RegressionT", bound="RegressionRD")


class RegressionRD(PanelModel):
    """A regression on a global polynomial in the running variable, clustered by unit."""

    _results_class = EventStudyResults
    _design: RegressionDesign
    _title: ClassVar[str]
    _own_option: ClassVar[tuple[str, int, int] | None] = None
    """The name, the default and the minimum of the option that only this estimator takes."""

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
        **own: int,
    ) -> None:
        design = self._read_design(window, degree, own)
        layout = Layout(unit, time, step, cutoff, held, subset)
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
        eval_env: Any = 0,
        **own: int,
    ) -> RegressionT:
        """Make a model from a formula and a long frame, with the checks of `DynamicRD`.

        Parameters
        ----------
        formula : str
            ``outcome ~ treatment [+ covariates] | running variable``. The treatment is taken as
            it is, whatever the running variable. A cohort term plays no part, as the summary
            then says.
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
        **own
            ``before=`` for `RecursiveRD`, and ``clean=`` for `StackedRD`.

        Returns
        -------
        model
            Call its `fit`.
        """
        design = cls._read_design(window, degree, own)
        layout = Layout(unit, time, step, cutoff, held, subset)
        terms, model = parse(formula), object.__new__(cls)
        model._read(Source(data), terms, layout, design, capture(eval_env))
        model.formula = formula
        return model

    def fit(self) -> EventStudyResults:
        """Estimate the effects, with errors clustered by unit.

        Returns
        -------
        EventStudyResults
            With the tables, tests and plot of `DynamicRDResults`. `StackedRD` adds ``cells``,
            ``plot_cohorts`` and ``test_cohorts``.

        Warns
        -----
        EstimationWarning
            At most once, for horizons that are not identified and other reservations.
        """
        terms = self._terms()
        try:
            with np.errstate(all="ignore"):
                finding = self._estimate(terms)
            record = self._record(finding, terms)
        except NotEstimable as reason:
            raise DataError(
                f"{self._kind} cannot estimate any horizon: {reason}. Check the data, or try a "
                "shorter window= or a lower degree=."
            ) from None
        warn_once(record.report.cautions)
        return self._results(record)

    def _terms(self) -> VoteTerms:
        return vote_terms(self._dataset, self._design.degree)

    def _estimate(self, terms: VoteTerms) -> Finding:
        raise NotImplementedError

    @classmethod
    def _read_design(cls, window: Any, degree: Any, own: dict[str, int]) -> RegressionDesign:
        reach = 0
        if cls._own_option is not None:
            name, default, minimum = cls._own_option
            reach = options.whole(name, own.pop(name, default), minimum, options.MAX_PERIODS)
        if own:
            raise TypeError(
                f"{cls.__name__} got an unexpected keyword argument {next(iter(own))!r}"
            )
        degree = options.whole("The polynomial degree", degree, 0, options.MAX_ORDER)
        return RegressionDesign(options.read_window(window), degree, reach)

    def _read(
        self,
        source: Source,
        terms: Formula,
        layout: Layout,
        design: RegressionDesign,
        environment: Environment | None,
    ) -> None:
        reader = Reader(source, terms, layout)
        dataset = reader.read(environment)
        reader.refuse_vote_list(dataset)
        self._adopt(dataset, design)

    def _record(self, finding: Finding, terms: VoteTerms) -> Record:
        dataset, estimate = self._dataset, finding.estimate
        kept = np.isfinite(estimate.params)
        if not kept.any():
            raise NotEstimable(NOT_IDENTIFIED)
        scored = np.flatnonzero(estimate.scores[kept].any(axis=0))
        units = np.union1d(dataset.panel.unit[estimate.rows], scored)
        scores = estimate.scores[kept][:, units]
        cov = inference.floored(inference.covariance(scores), dataset.resolution)
        lost = finding.horizons[~kept].tolist()
        cautions = [
            *dataset.cautions,
            f"Left out {tau_names(lost)}, not identified: {NOT_IDENTIFIED}." if lost else "",
            *finding.cautions,
            exact_fits(np.sqrt(cov.diagonal()), dataset, "horizon"),
            *self._data_cautions(terms, estimate),
            few_clusters(min(len(units), len(np.unique(dataset.panel.unit[terms.rows])))),
        ]
        report = Report(
            title=self._title,
            cov_type="cluster",
            facts=(*data_facts(dataset), *self._facts(terms, len(estimate.rows), len(units))),
            notes=(*finding.notes, *self._unused_cohort()),
            cautions=tuple(filter(None, cautions)),
        )
        return Record(
            horizons=finding.horizons[kept],
            params=estimate.params[kept],
            cov=cov,
            nobs=len(estimate.rows),
            extras={"nobs": estimate.n_votes[kept]},
            report=report,
            scores=Scores(units, scores),
            cells=finding.cells,
            cell_cov=finding.cell_cov,
        )

    def _facts(self, terms: VoteTerms, n_rows: int, n_units: int) -> list[tuple[str, str]]:
        dataset, design = self._dataset, self._design
        facts = [("Cutoff", dataset.names.cutoff_text)] if dataset.names.cutoff != 0 else []
        facts += [
            ("Votes", f"{terms.chosen.sum():,} of {dataset.held.sum():,}"),
            ("Rows", f"{n_rows:,}"),
            ("Polynomial", f"degree {design.degree}"),
            ("Std. errors", f"cluster by unit ({n_units:,})"),
        ]
        if self._own_option is not None:
            facts.append((self._own_option[0].capitalize(), count(design.reach, "period")))
        return facts

    def _unused_cohort(self) -> list[str]:
        cohort = self._dataset.votes.cohort
        return (
            [f"The cohort term {cohort.name!r} plays no part in this estimator."] if cohort else []
        )

    def _data_cautions(self, terms: VoteTerms, estimate: Estimate) -> list[str]:
        dataset, cautions = self._dataset, []
        if len(terms.unknown):
            rows = f", with the {count(estimate.n_unknown, 'row')} in their windows"
            cautions.append(
                f"Left out {count(len(terms.unknown), 'vote')} with no running variable or a "
                f"missing covariate{rows if estimate.n_unknown else ''}."
            )
        if voteless := int((dataset.treated & ~dataset.held).sum()):
            cautions.append(
                f"The treatment is 1 in {count(voteless, 'row')} without a vote. The regressors "
                "are zero there, so the effects of those treatments are not controlled for."
            )
        if terms.dropped:
            cautions.append(
                f"Dropped covariates that are constant or collinear: {some(terms.dropped)}."
            )
        return cautions

"""The starting point of every post-estimation analysis: a fit's sample, refits and diagnostics."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import cast

import numpy as np

from dynrd.core.arrays import Array, Bools, Ints
from dynrd.core.diagnostic import Diagnostic, collect, merge_by_code, without_notes
from dynrd.core.exceptions import DataError
from dynrd.core.options import Design, FitOptions, RegressionDesign
from dynrd.core.panel import Dataset, Labels, require_data
from dynrd.core.records import Fit, InfluenceFunctions, Record
from dynrd.core.wording import count
from dynrd.data.cutoff_sides import cutoff_advice, read_sides, the_cutoff
from dynrd.data.formula.evaluator import Environment
from dynrd.data.formula.events import TermEvent
from dynrd.data.formula.parser import parse_terms
from dynrd.data.reader import Reader
from dynrd.data.terms import TermReader
from dynrd.diagnostics.data.cutoff import check_sides
from dynrd.diagnostics.data.predetermined import ModelTerm, check_predetermined
from dynrd.diagnostics.data.terms import check_terms
from dynrd.diagnostics.fits.dynamic import check_run
from dynrd.diagnostics.postestimation.inheritance import inherited_by_tests, outdated
from dynrd.diagnostics.postestimation.samples import check_attrition
from dynrd.estimation.dynamic import methods
from dynrd.estimation.dynamic.estimands import Estimand
from dynrd.estimation.dynamic.methods.run import (
    EstimationPlan,
    EstimationRun,
    FixedBandwidths,
    unit_clusters,
)
from dynrd.estimation.dynamic.study import Study
from dynrd.estimation.regressions.regressors import usable_rows
from dynrd.fitting import regressions
from dynrd.fitting.dynamic import fixed_bandwidths_of


class PostEstimationContext(ABC):
    """Gives one analysis the sample of a fit, and the means to estimate more on that sample.

    Each model class names the subclass that suits it, so that an analysis is written once for all
    models. Reading terms and refitting through the context add to `diagnostics`, which the results
    class raises when the analysis ends. `reader` holds the user's data frame, which loaded results
    lack, and `environment` holds the Python names that the user's terms may refer to.
    """

    def __init__(
        self, fit: Fit, reader: Reader | None = None, environment: Environment | None = None
    ) -> None:
        self.fit, self.record, self.dataset = fit, fit.record, require_data(fit.dataset)
        self._reader, self._environment = reader, environment
        self._diagnostics = outdated(fit.diagnostics)
        self._term_events: list[TermEvent] = []

    @property
    @abstractmethod
    def votes(self) -> Bools:
        """An indicator, over all the dataset's votes, of those that the fit studied."""

    @abstractmethod
    def used_at(self, horizon: int) -> Bools:
        """Return an indicator of the votes that enter the estimate at event time `horizon`."""

    @cached_property
    def used(self) -> Bools:
        """An indicator of the votes that enter the estimate at any event time."""
        return np.any([self.used_at(tau) for tau in self.record.horizons.tolist()], axis=0)

    @property
    @abstractmethod
    def plan(self) -> EstimationPlan:
        """The sample, options and clusters with which to estimate a jump among `votes`."""

    @property
    def sides(self) -> Bools:
        """An indicator, over all the dataset's votes, of those on the treated side."""
        return self.dataset.treated[self.dataset.votes.rows]

    @property
    def plan_before_selection(self) -> EstimationPlan:
        """The `plan`, without any rule that selects votes by the unit's later treatment."""
        return self.plan

    @property
    def pools_periods(self) -> bool:
        """Whether the fit pools votes of different periods without time effects."""
        return False

    @property
    def fixed_bandwidths(self) -> FixedBandwidths | None:
        """The bandwidths of each cohort and event time that the fit estimated, if it has any."""
        return None

    @property
    def notes(self) -> list[str]:
        """Notes for the analysis's summary on how `plan` differs from the fitted model."""
        return []

    @cached_property
    def terms(self) -> TermReader:
        """The reader that evaluates further terms from the user at each vote."""
        if self._reader is None:
            raise DataError(
                "Loaded results, pickled ones included, keep only the columns that they were "
                "fitted on, so they cannot read a term. Make the model again from the data, and "
                "fit it."
            )
        title = "the data as it was when the model was made"
        return TermReader(self._reader, self.dataset, self._environment, self._term_events, title)

    @property
    def diagnostics(self) -> tuple[Diagnostic, ...]:
        """The diagnostics that the analysis has found so far, apart from the fit's own."""
        if self._reader is not None and self._term_events:
            self.add(*check_terms(self._reader, self.dataset, self._term_events))
            self._term_events.clear()
        return collect(*self._diagnostics)

    def with_inherited(self, restates: bool) -> tuple[Diagnostic, ...]:
        """Return `diagnostics` followed by the fit's, for the analysis to keep and to show.

        An analysis that `restates` the fit's estimates, such as the bounds, inherits all of the
        fit's warnings. A test inherits only those about the data or the estimator as a whole.
        """
        of_fit = self.fit.diagnostics
        inherited = without_notes(of_fit) if restates else inherited_by_tests(of_fit)
        return collect(*self.diagnostics, *inherited)

    def add(self, *diagnostics: Diagnostic | None) -> None:
        """Record `diagnostics`, ignoring None and any that the fit already has."""
        self._diagnostics += self._not_in_fit(collect(*diagnostics))

    def add_by_source(self, by_source: Mapping[str, Iterable[Diagnostic]]) -> None:
        """Record the new diagnostics of several named refits, merged into one for each code."""
        self._diagnostics += merge_by_code(
            {name: self._not_in_fit(own) for name, own in by_source.items()}
        )

    def _not_in_fit(self, diagnostics: Iterable[Diagnostic]) -> list[Diagnostic]:
        return [each for each in diagnostics if each not in self.fit.diagnostics]

    def run(
        self,
        estimands: Sequence[Estimand],
        names: Sequence[str] | None,
        plan: EstimationPlan | None = None,
        adjust: bool = False,
    ) -> EstimationRun:
        """Estimate `estimands` with `plan`, which is by default the fit's own.

        Covariates are used only if `adjust` is true. The run's diagnostics are recorded, and refer
        to the estimands by `names`. If `names` is None, the run is not checked.
        """
        run = methods.estimate(plan or self.plan, estimands, adjust)
        if names is not None:
            self.check_run(run, names)
        return run

    def rerun(self) -> EstimationRun:
        """Repeat a dynamic RD's estimation at its bandwidths, for details that were not stored."""
        return methods.effects(replace(self.plan, fixed_bandwidths=self.fixed_bandwidths))

    def check_run(self, run: EstimationRun, names: Sequence[str]) -> None:
        """Record the diagnostics of a run, which refer to its estimands by `names`."""
        self.add(*check_run(run, names))
        self.check_attrition(run.study.votes[run.used.any(axis=0)])

    def check_predetermined(self, role: str, text: str, columns: Array, known: Bools) -> None:
        """Check that the term `text` is predetermined, and record a diagnostic if it is not.

        `role` says what the term is used as. `columns` hold its values at each vote, and `known`
        indicates the votes at which it is observed.
        """
        formula = cast(Reader, self._reader).formula
        product = parse_terms(text, role, formula.outcome)[0]
        term = ModelTerm(role, text, product, np.where(known, columns, np.nan))
        self.add(*check_predetermined([term], formula, self.dataset, self.votes, self.sides))

    def check_attrition(self, votes: Ints) -> None:
        """Check for differential attrition among the votes at the positions `votes`.

        A vote counts as lost if the fit studied it but used it in no estimate.
        """
        if (unused := (self.votes & ~self.used)[votes]).any():
            margin, sides = self.dataset.votes.margin[votes], self.sides[votes]
            self.add(*check_attrition(unused, self._skipped[votes], margin, sides))

    @property
    def _skipped(self) -> Bools:
        """An indicator of the usable votes that went unused because their cohort was dropped."""
        return np.zeros_like(self.votes)


class DynamicContext(PostEstimationContext):
    """The context of a dynamic RD, whose analyses use the fit's own design and options."""

    @property
    def votes(self) -> Bools:
        """An indicator of the eligible votes."""
        return np.isin(np.arange(len(self.dataset.votes.rows)), self.plan.study.votes)

    def used_at(self, horizon: int) -> Bools:
        """Return an indicator of the usable votes in the cohorts estimated at `horizon`."""
        study, target = self.plan.study, horizon - self.fit.design.window[0]
        cohorts = [cohort for estimand, cohort in self.fixed_bandwidths if estimand == target]
        kept = np.isin(study.cohort, cohorts)
        used = np.zeros(len(self.dataset.votes.rows), dtype=bool)
        used[study.votes] = kept & study.usable(study.rows, [study.estimands[target]])[0]
        return used

    @cached_property
    def used(self) -> Bools:
        """An indicator of the votes for which the fit stores an influence function."""
        influence = cast(InfluenceFunctions, self.record.influence)
        return np.isin(np.arange(len(self.votes)), influence.observations)

    @property
    def _skipped(self) -> Bools:
        study = self.plan.study
        usable = study.votes[study.usable(study.rows).any(axis=0)]
        return np.isin(np.arange(len(self.votes)), usable) & ~self.used

    @property
    def sides(self) -> Bools:
        """An indicator of the votes on the treated side of the cutoff."""
        return self.plan.study.sides.treated

    @property
    def pools_periods(self) -> bool:
        """Whether some cohort spans several periods and the model has no time effects."""
        study = self.plan.study
        periods = self.dataset.panel.period.codes[study.rows]
        n_pairs = np.unique([study.cohort, periods], axis=1).shape[1]
        return not study.design.time_effects and n_pairs > len(np.unique(study.cohort))

    @cached_property
    def fixed_bandwidths(self) -> FixedBandwidths:
        """The bandwidths of each cohort and event time that the fit estimated."""
        return fixed_bandwidths_of(self.plan.study, self.record)

    @cached_property
    def plan(self) -> EstimationPlan:
        """The estimation plan that reproduces the fit."""
        options = replace(cast(FitOptions, self.record.options), use_t=self.record.use_t)
        study = _study(self.dataset, cast(Design, self.fit.design))
        return EstimationPlan(study, options, self.record.clusters)


class RegressionContext(PostEstimationContext):
    """The context of the one-step, recursive and stacked estimators.

    These have no bandwidth, so their analyses estimate a jump with a global polynomial on each side
    of the cutoff, and with the fit's clusters.
    """

    @cached_property
    def clusters(self) -> Labels | None:
        """The cluster of each unit of the panel, or None if the fit is clustered by unit."""
        return self.record.clusters

    @cached_property
    def votes(self) -> Bools:
        """An indicator of the votes whose effect the regression estimates."""
        rows = regressions.studied(self.fit.kind, self.dataset, self._design)
        return np.isin(self.dataset.votes.rows, rows)

    def used_at(self, horizon: int) -> Bools:
        """Return an indicator of the votes with a usable, weighted outcome at `horizon`."""
        (rows,) = self.dataset.panel.shift(self.dataset.votes.rows, np.array([horizon]))
        return self.votes & (rows >= 0) & ~np.isnan(usable_rows(self.dataset).outcome[rows])

    @cached_property
    def plan(self) -> EstimationPlan:
        """A plan that fits a global polynomial on each side of the cutoff."""
        return self._plan_on(self.votes)

    @property
    def plan_before_selection(self) -> EstimationPlan:
        """The `plan`, including the failed votes that stacking drops for a later pass."""
        return self._plan_on(self.dataset.votes.chosen)

    def _plan_on(self, chosen: Bools) -> EstimationPlan:
        """Return a plan that fits a polynomial of the regression's degree to the `chosen` votes.

        The kernel is uniform, and both bandwidths cover every vote. When ``h = b``, the
        bias-corrected fit of order ``q - 1`` equals the conventional fit of order ``q``.
        """
        window, q = (0, max(self._design.window[1], 0)), max(self._design.degree, 1)
        dataset = self.dataset.with_votes(cohort=None, chosen=chosen)
        width, use_t = float(np.nanmax(np.abs(dataset.votes.margin))), self.record.use_t
        options = FitOptions(
            bandwidth=(width, width),
            p=q - 1,
            q=q,
            kernel="uniform",
            cov_type="cluster",
            min_clean_share=0,
            min_obs=0,
            use_t=use_t,
        )
        # With one cohort the two methods agree, but only the joint one controls for passes of other
        # kinds, and counts the estimation of the covariates' slopes in its standard errors.
        if dataset.passed_other is not None or len(dataset.votes.covariates):
            options = replace(options, method="joint")
        study = _study(dataset, Design(window, lookback=0, estimand="itt", mismatch="drop"))
        if study.sides.contradicts.any() and len(np.unique(study.treated)) < 2:
            votes, n_wrong = dataset.votes, int(study.sides.contradicts.sum())
            advice = cutoff_advice(dataset.names, votes.margin[chosen], self.sides[chosen])
            raise DataError(
                "Unlike the regression, this analysis needs the right cutoff, but "
                f"{the_cutoff(dataset.names)} puts {count(n_wrong, 'vote')} on the wrong side, "
                f"and the other votes all have the same result. {advice}"
            )
        self.add(*check_sides(dataset, study.sides, fuzzy=False))
        clusters = unit_clusters(dataset)
        if self.clusters is not None:
            clusters = replace(self.clusters, codes=self.clusters.codes[clusters.codes])
        return EstimationPlan(study, options, clusters)

    @property
    def notes(self) -> list[str]:
        """A note on the polynomial that is used, and on any votes that it leaves out."""
        lost = int(self.votes.sum()) - len(self.plan.study.votes)
        note = (
            "As the regression has no bandwidth, this analysis fits a polynomial of degree "
            f"{max(self._design.degree, 1)} on each side of the cutoff, to the votes it studied."
        )
        if lost:
            note += (
                f" It leaves out {lost:,} of them, whose treatment contradicts the cutoff or "
                "whose own row has no weight."
            )
        return [note]

    def refit(self, dataset: Dataset) -> Record:
        """Run the same regression on `dataset`."""
        return regressions.record_of(
            self.fit.kind, dataset, self._design, self.record.use_t, self.clusters
        )

    @property
    def _design(self) -> RegressionDesign:
        return cast(RegressionDesign, self.fit.design)


def _study(dataset: Dataset, design: Design) -> Study:
    return Study(dataset, design, read_sides(dataset, design.mismatch, design.fuzzy))

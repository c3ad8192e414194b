"""What every analysis starts from: the votes of a fit, refits on them, and their diagnostics."""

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
from dynrd.data.cutoff_sides import cutoff_advice, read_sides
from dynrd.data.formula.evaluator import Environment
from dynrd.data.formula.events import TermEvent
from dynrd.data.formula.parser import parse_terms
from dynrd.data.reader import Reader
from dynrd.data.terms import TermReader
from dynrd.diagnostics.data.cutoff import check_sides
from dynrd.diagnostics.data.predetermined import ModelTerm, check_predetermined
from dynrd.diagnostics.data.terms import check_terms
from dynrd.diagnostics.fits.dynamic import check_run
from dynrd.diagnostics.postestimation.inheritance import inherited_by_tests
from dynrd.diagnostics.postestimation.old_files import outdated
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
from dynrd.estimation.regressions.regressors import on_record
from dynrd.fitting import regressions
from dynrd.fitting.dynamic import fixed_bandwidths_of, record_of


class PostEstimationContext(ABC):
    """One analysis's hold on a fit. Each model class names the kind that suits it.

    Whatever is read or refitted through it adds to `diagnostics`, which are raised at the end.
    """

    def __init__(
        self, fit: Fit, reader: Reader | None = None, environment: Environment | None = None
    ) -> None:
        self.fit, self.record, self.dataset = fit, fit.record, require_data(fit.dataset)
        self._reader, self._environment = reader, environment
        self._found = outdated(fit.diagnostics)
        self._term_events: list[TermEvent] = []

    @property
    @abstractmethod
    def votes(self) -> Bools:
        """Which of the dataset's votes the fit studied."""

    @abstractmethod
    def used_at(self, horizon: int) -> Bools:
        """Mark those of `votes` that are behind the estimate at `horizon`."""

    @cached_property
    def used(self) -> Bools:
        """Those of `votes` that are behind any estimate."""
        return np.any([self.used_at(tau) for tau in self.record.horizons.tolist()], axis=0)

    @property
    @abstractmethod
    def plan(self) -> EstimationPlan:
        """How to estimate a jump at the cutoff among those votes, with the fit's clusters."""

    @abstractmethod
    def refit(self, dataset: Dataset) -> Record:
        """Fit the same model to a changed dataset. The caller adds its diagnostics."""

    @property
    def sides(self) -> Bools:
        """Which of the dataset's votes are on the treated side."""
        return self.dataset.treated[self.dataset.votes.rows]

    @property
    def plan_before_selection(self) -> EstimationPlan:
        """The `plan`, without any rule that chooses votes by what followed them."""
        return self.plan

    @property
    def pools_periods(self) -> bool:
        """Whether the fit compares votes of different periods, with no effects for the periods."""
        return False

    @property
    def fixed_bandwidths(self) -> FixedBandwidths | None:
        """The fit's own cells and bandwidths, if it has any."""
        return None

    @property
    def notes(self) -> list[str]:
        """What to say of `plan`, where it only stands in for the model."""
        return []

    @cached_property
    def terms(self) -> TermReader:
        """Reads the user's further terms at the votes."""
        if self._reader is None:
            raise DataError(
                "Loaded results keep only the columns that they were fitted on, so they cannot "
                "read a term. Make the model again from the data, and fit it."
            )
        title = "the data as it was when the model was made"
        return TermReader(self._reader, self.dataset, self._environment, self._term_events, title)

    @property
    def diagnostics(self) -> tuple[Diagnostic, ...]:
        """What the analysis has found so far, beyond what the fit itself found."""
        if self._reader is not None and self._term_events:
            self.add(*check_terms(self._reader, self.dataset, self._term_events))
            self._term_events.clear()
        return collect(*self._found)

    def with_inherited(self, restates: bool) -> tuple[Diagnostic, ...]:
        """Return `diagnostics` followed by the fit's, for the analysis to keep and to show.

        An analysis that `restates` the estimates inherits all of the fit's warnings. A test
        inherits only those that bear on any test.
        """
        own = self.fit.diagnostics
        inherited = without_notes(own) if restates else inherited_by_tests(own)
        return collect(*self.diagnostics, *inherited)

    def add(self, *diagnostics: Diagnostic | None) -> None:
        """Keep those of `diagnostics` that the fit itself has not raised."""
        self._found += self._new(collect(*diagnostics))

    def add_by_source(self, by_source: Mapping[str, Iterable[Diagnostic]]) -> None:
        """Keep the new warnings of several labeled refits, with each code once."""
        self._found += merge_by_code({name: self._new(own) for name, own in by_source.items()})

    def _new(self, diagnostics: Iterable[Diagnostic]) -> list[Diagnostic]:
        return [each for each in diagnostics if each not in self.fit.diagnostics]

    def run(
        self,
        estimands: Sequence[Estimand],
        names: Sequence[str] | None,
        plan: EstimationPlan | None = None,
        adjust: bool = False,
    ) -> EstimationRun:
        """Estimate `estimands` by the fit's plan or another, with covariates only to `adjust`.

        The run is checked, and its diagnostics call the estimands by `names`, unless that is None.
        """
        run = methods.estimate(plan or self.plan, estimands, adjust)
        if names is not None:
            self.check_run(run, names)
        return run

    def rerun(self) -> EstimationRun:
        """Estimate a dynamic RD's own effects again, for what its record does not keep."""
        return methods.effects(replace(self.plan, fixed_bandwidths=self.fixed_bandwidths))

    def check_run(self, run: EstimationRun, names: Sequence[str]) -> None:
        """Check a run whose estimands are called `names`."""
        self.add(*check_run(run, names))
        self.check_attrition(run.study.votes[run.used.any(axis=0)])

    def check_predetermined(self, role: str, text: str, columns: Array, known: Bools) -> None:
        """Check that the vote does not affect a term. `columns` have a value for each vote."""
        formula = cast(Reader, self._reader).formula
        term = ModelTerm(role, text, parse_terms(text, role)[0], np.where(known, columns, np.nan))
        self.add(*check_predetermined([term], formula, self.dataset, self.votes, self.sides))

    def check_attrition(self, votes: Ints) -> None:
        """Check how many of the analysis's `votes` the fit could not use, and on which side."""
        if (unused := (self.votes & ~self.used)[votes]).any():
            margin, sides = self.dataset.votes.margin[votes], self.sides[votes]
            self.add(*check_attrition(unused, self._skipped[votes], margin, sides))

    @property
    def _skipped(self) -> Bools:
        """The votes that are usable, but only in cells that were skipped."""
        return np.zeros_like(self.votes)


class DynamicContext(PostEstimationContext):
    """A dynamic RD refits by its own plan."""

    @property
    def votes(self) -> Bools:
        """The eligible votes."""
        return np.isin(np.arange(len(self.dataset.votes.rows)), self.plan.study.votes)

    def used_at(self, horizon: int) -> Bools:
        """Mark the usable votes of the cells that were estimated."""
        study, target = self.plan.study, horizon - self.fit.design.window[0]
        kept = np.isin(
            study.cohort, [cohort for own, cohort in self.fixed_bandwidths if own == target]
        )
        used = np.zeros(len(self.dataset.votes.rows), dtype=bool)
        used[study.votes] = kept & study.usable(study.rows, [study.estimands[target]])[0]
        return used

    @cached_property
    def used(self) -> Bools:
        """The votes that have scores."""
        return np.isin(
            np.arange(len(self.votes)), cast(InfluenceFunctions, self.record.influence).observations
        )

    @property
    def _skipped(self) -> Bools:
        study = self.plan.study
        usable = study.votes[study.usable(study.rows).any(axis=0)]
        return np.isin(np.arange(len(self.votes)), usable) & ~self.used

    @cached_property
    def plan(self) -> EstimationPlan:
        """The plan of the fit."""
        return self._plan_on(self.dataset)

    @property
    def sides(self) -> Bools:
        """The sides of the cutoff."""
        return self.plan.study.sides.treated

    @property
    def pools_periods(self) -> bool:
        """Whether a cohort has several periods, and no time effects."""
        study = self.plan.study
        periods = self.dataset.panel.period.codes[study.rows]
        n_pairs = np.unique([study.cohort, periods], axis=1).shape[1]
        return not study.design.time_effects and n_pairs > len(np.unique(study.cohort))

    @cached_property
    def fixed_bandwidths(self) -> FixedBandwidths:
        """The cells that the fit estimated."""
        return fixed_bandwidths_of(self.plan.study, self.record)

    def refit(self, dataset: Dataset) -> Record:
        """Choose the votes and the bandwidths anew."""
        return record_of(self._plan_on(dataset))

    def _plan_on(self, dataset: Dataset) -> EstimationPlan:
        influence, clusters = cast(InfluenceFunctions, self.record.influence), None
        if influence.clusters is not None:
            labels = np.empty(0) if influence.cluster_labels is None else influence.cluster_labels
            clusters = Labels(
                influence.cluster_name or "the fit's clusters", influence.clusters, labels
            )
        options = replace(cast(FitOptions, self.record.options), use_t=self.record.use_t)
        return EstimationPlan(_study(dataset, cast(Design, self.fit.design)), options, clusters)


class RegressionContext(PostEstimationContext):
    """A regression has no bandwidth, so a polynomial on each side stands in for it."""

    @cached_property
    def votes(self) -> Bools:
        """The votes whose effect the regression estimates."""
        rows = regressions.studied(self.fit.kind, self.dataset, self._design)
        return np.isin(self.dataset.votes.rows, rows)

    def used_at(self, horizon: int) -> Bools:
        """Mark the votes that have an outcome then, on record and with a weight."""
        (rows,) = self.dataset.panel.shift(self.dataset.votes.rows, np.array([horizon]))
        return self.votes & (rows >= 0) & ~np.isnan(on_record(self.dataset).outcome[rows])

    @cached_property
    def plan(self) -> EstimationPlan:
        """A polynomial on each side of the cutoff."""
        return self._plan_on(self.votes)

    @property
    def plan_before_selection(self) -> EstimationPlan:
        """The same, with the failures that a stacked cohort drops for passing later."""
        return self._plan_on(self.dataset.votes.chosen)

    def _plan_on(self, chosen: Bools) -> EstimationPlan:
        """With one bandwidth, the corrected fit of order ``q - 1`` is the plain fit of ``q``."""
        window, q = (0, max(self._design.window[1], 0)), max(self._design.degree, 1)
        dataset = self.dataset.with_votes(cohort=None, chosen=chosen)
        width, use_t = float(np.nanmax(np.abs(dataset.votes.margin))), self.record.use_t
        options = FitOptions(
            (width, width), None, q - 1, q, "uniform", "cluster", 3, "size", 0, 0, use_t=use_t
        )
        if dataset.passed_other is not None:  # Pooled, the two methods differ only in this.
            options = replace(options, method="joint")
        study = _study(dataset, Design(window, lookback=0, estimand="itt", mismatch="drop"))
        if study.sides.contradicts.any() and len(np.unique(study.treated)) < 2:
            votes, n_wrong = dataset.votes, int(study.sides.contradicts.sum())
            advice = cutoff_advice(dataset.names, votes.margin[chosen], self.sides[chosen])
            raise DataError(
                "Unlike the regression, this analysis needs the right cutoff. The cutoff "
                f"{dataset.names.cutoff_text} puts {count(n_wrong, 'vote')} on the wrong side, "
                f"and the other votes all have the same result. {advice}"
            )
        self.add(*check_sides(dataset, study.sides, fuzzy=False))
        return EstimationPlan(study, options, unit_clusters(dataset))

    @property
    def notes(self) -> list[str]:
        """Say how the plan stands in."""
        lost = int(self.votes.sum()) - len(self.plan.study.votes)
        return [
            f"As the regression has no bandwidth, this is a polynomial of degree "
            f"{max(self._design.degree, 1)} on each side, over the votes that it studied."
            + f" It leaves out {lost:,} of them, for a treatment that contradicts the cutoff or "
            "the lack of a weight in their own row." * bool(lost)
        ]

    def refit(self, dataset: Dataset) -> Record:
        """Run the regression again."""
        return regressions.record_of(self.fit.kind, dataset, self._design, self.record.use_t)

    @property
    def _design(self) -> RegressionDesign:
        return cast(RegressionDesign, self.fit.design)


def _study(dataset: Dataset, design: Design) -> Study:
    return Study(dataset, design, read_sides(dataset, design.mismatch, design.fuzzy))

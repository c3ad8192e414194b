"""Read and check the data and the clusters of `DynamicRD`, whose public side is in `dynamic`."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from dynrd.core.arrays import Ints
from dynrd.core.exceptions import DataError, FormulaError
from dynrd.core.lock import locked
from dynrd.core.options import Design, FitOptions
from dynrd.core.panel import Labels
from dynrd.data.cutoff_sides import read_sides
from dynrd.data.formula.evaluator import Environment
from dynrd.data.formula.parser import Formula
from dynrd.data.reader import Reader
from dynrd.data.terms import TermReader
from dynrd.diagnostics.data.values import check_missing_weights
from dynrd.diagnostics.raising import raise_warnings
from dynrd.estimation.dynamic.methods.run import EstimationPlan, unit_clusters
from dynrd.estimation.dynamic.methods.workspace import Workspace, workspaces_for
from dynrd.estimation.dynamic.study import Study
from dynrd.models.base import PanelModel


class DynamicPanelModel(PanelModel):
    """The base class of `DynamicRD`, which turns the user's data into a plan for estimation."""

    _design: Design

    def _fit_outcomes(self, fit_one: Callable[[Any, Workspace], Any]) -> Any:
        """Apply `fit_one` to this model or to that of each outcome, and raise the warnings."""
        if self._outcomes is None:
            results = fit_one(self, Workspace())
            raise_warnings(results._record.text.diagnostics)
            return results
        models = self._outcomes.models
        workspaces = workspaces_for({name: model._study for name, model in models.items()})
        fits = self._outcomes.fit(
            (name, partial(fit_one, models[name], workspace)) for name, workspace in workspaces
        )
        raise_warnings(fits.diagnostics)
        return fits

    def _plan(
        self, chosen: FitOptions, cov_kwds: Mapping[str, Any] | None, workspace: Workspace
    ) -> EstimationPlan:
        """Return the plan for estimation: the sample, the `chosen` options and any clusters."""
        groups = (cov_kwds or {}).get("groups")
        clusters = self._clusters(groups) if chosen.cov_type == "cluster" else None
        return EstimationPlan(self._study, chosen, clusters, workspace=workspace)

    def _read(
        self, reader: Reader, design: Any, environment: Environment | None, earlier: Any = None
    ) -> None:
        """Read the data into the model, refuse what it cannot use, and record the diagnostics."""
        self._reader, terms = reader, reader.formula
        _refuse_conflicts(terms, design)
        reading = self._reader.read(environment, use_held_column=design.estimand != "hsu-shen")
        dataset = reading.dataset
        if terms.conditions:
            term_reader = TermReader(self._reader, dataset, environment, reading.term_events)
            dataset = term_reader.conditioned(terms.conditions)
        others = dataset.passed_other
        if design.estimand == "hsu-shen" and others is not None and others.any():
            raise DataError(
                f'estimand="hsu-shen" has no failed votes to stand in for the other kinds that '
                f'{dataset.names.passed_other!r} marks. Use estimand="adte".'
            )
        self._store_dataset(self._reader, replace(reading, dataset=dataset), design)
        if earlier is not None:
            self._study = earlier._study.with_values(self._dataset)
        study, votes = self._study, dataset.votes
        # A missing cohort or weight matters only for a vote that could otherwise be used.
        wanted = study.missing_covariate.nonzero()[0]
        unweighted = self._reader.require_cohorts_and_weights(
            dataset, wanted[study.usable(votes.rows[wanted]).any(0)]
        )
        eligible = np.bincount(study.votes, minlength=len(votes.rows)) > 0
        self._check_terms(
            self._reader,
            eligible,
            study.sides.treated,
            check_missing_weights(dataset, unweighted, "vote"),
        )
        study.dataset = self._dataset  # The checks may have added diagnostics to it.
        if design.window[1] > 0:
            self._reader.refuse_vote_list(self._dataset)

    @property
    def _comparison_design(self) -> tuple[Ints, bool]:
        """Each vote's cohort, split by period under time effects. Levels are compared too."""
        study = self._study
        periods, _ = super()._comparison_design
        groups = periods.astype(int) if study.design.time_effects else np.zeros(len(periods), int)
        groups[study.votes] = groups[study.votes] * len(study.cohorts.labels) + study.cohort
        return groups, True

    @cached_property
    def _study(self) -> Study:
        """The eligible votes, with their cohorts and their sides of the cutoff."""
        dataset, design = self._dataset, self._design
        return Study(dataset, design, read_sides(dataset, design.mismatch, design.fuzzy))

    @locked
    def _clusters(self, groups: Any) -> Labels:
        """Return each vote's cluster, from the column or array `groups`, or else its unit."""
        panel, votes = self._dataset.panel, self._dataset.votes
        if groups is None or (isinstance(groups, str) and groups == panel.unit_name):
            return unit_clusters(self._dataset)
        if self._reader is None:
            raise DataError(
                "A loaded model keeps only the columns that it was fitted on, so it can cluster "
                "by unit alone. For other groups, make the model again from the data."
            )
        study = self._study
        wanted = study.votes[study.usable(study.rows).any(axis=0)]
        return self._reader.clusters(groups, votes, wanted)


def _refuse_conflicts(terms: Formula, design: Design) -> None:
    """Raise an error if the formula and the design's options cannot be used together."""
    if terms.cohort is not None and design.cohorts is not None:
        raise FormulaError(
            f"There is both a cohort term, {terms.cohort.name!r}, and "
            f"cohorts={design.cohorts}. Keep one of them."
        )
    if terms.covariates and design.estimand == "hsu-shen":
        raise FormulaError(
            'estimand="hsu-shen" takes no covariates in the formula, where they would only add '
            "precision. Move them to conditional_on=, which is what Hsu and Shen's assumption "
            'needs, and fit with method="joint".'
        )
    if terms.conditions and design.estimand == "itt":
        raise FormulaError(
            'estimand="itt" makes no assumption that conditional_on= could weaken. For '
            "precision, move those terms into the formula, after the treatment."
        )
    if design.fuzzy and design.estimand == "hsu-shen":
        raise DataError(
            'estimand="hsu-shen" takes the results of repeat votes as chance, which their take-up '
            'in a fuzzy design is not. Use estimand="adte".'
        )
    if design.fuzzy and design.mismatch == "drop":
        raise DataError(
            "fuzzy=True keeps the votes whose treatment differs from their side, which "
            'mismatch="drop" would leave out. Pass one of the two.'
        )

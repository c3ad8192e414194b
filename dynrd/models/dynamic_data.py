"""Read and check the data and the clusters of `DynamicRD`, whose public side is in `dynamic`."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property
from typing import Any, cast

import numpy as np

from dynrd.core import requirements
from dynrd.core.arrays import Ints
from dynrd.core.exceptions import DataError, FormulaError
from dynrd.core.lock import locked
from dynrd.core.options import FitOptions, Specification
from dynrd.core.panel import Dataset, Labels
from dynrd.data.cutoff_sides import read_sides
from dynrd.data.formula.evaluator import Environment
from dynrd.data.reader import Reader
from dynrd.data.terms import TermReader
from dynrd.diagnostics.data.values import check_missing_weights
from dynrd.estimation.dynamic.auto_cohorts import with_auto_cohorts
from dynrd.estimation.dynamic.methods.run import EstimationPlan, unit_clusters
from dynrd.estimation.dynamic.methods.workspace import Workspace, workspaces_for
from dynrd.estimation.dynamic.study import Study
from dynrd.models.base import PanelModel


class DynamicPanelModel(PanelModel):
    """The base class of `DynamicRD`, which turns the user's data into a plan for estimation."""

    @staticmethod
    def _workspaces(models: dict[str, Any]) -> Iterable[tuple[str, Workspace]]:
        return workspaces_for({name: model._study for name, model in models.items()})

    def _plan(self, options: FitOptions, workspace: Workspace | None) -> EstimationPlan:
        """Return the plan for estimation: the sample, the `options` and any clusters."""
        clusters = self._clusters(options.groups) if options.cov_type == "cluster" else None
        if workspace is None:
            workspace = Workspace()
        return EstimationPlan(self._study, options, clusters, workspace=workspace)

    @property
    def _specification_as_read(self) -> Specification:
        """The specification, with what the eligible votes are conditioned on."""
        names = self._dataset.names
        return replace(
            self._specification,
            has_conditions=names.conditional_on is not None,
            other_passes=names.passed_other if self._study.ballot_controls else None,
        )

    def _read(self, reader: Reader, environment: Environment | None, earlier: Any = None) -> None:
        """Read the data into the model, refuse what it cannot use, and record the diagnostics."""
        self._reader = reader
        terms = reader.formula
        if terms.cohort is not None:
            self._use_cohort_term(terms.cohort.name)
        design = self._design
        specification = replace(
            self._specification,
            has_covariates=bool(terms.covariates),
            has_conditions=bool(terms.conditions),
        )
        requirements.require_compatible(specification)
        reading = reader.read(environment, use_held_column=not design.traits.uses_repeat_votes)
        dataset = reading.dataset
        if terms.conditions:
            term_reader = TermReader(self._reader, dataset, environment, reading.term_events)
            dataset = term_reader.conditioned(terms.conditions)
        if dataset.passed_other is not None and dataset.passed_other.any():
            specification = replace(specification, other_passes=dataset.names.passed_other)
            requirements.require_compatible(specification)
        self._store_dataset(reader, replace(reading, dataset=dataset))
        if earlier is not None:
            self._study = earlier._study.with_values(self._dataset)
        self._choose_cohorts()
        dataset = self._dataset
        study = self._study
        votes = dataset.votes
        unweighted = self._require_cohorts_and_weights()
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

    def _use_dataset(self, dataset: Dataset, has_cohort_term: bool) -> None:
        """Take a `dataset` that another model read and checked, and form this design's cohorts."""
        design = self._design
        if has_cohort_term:
            self._use_cohort_term(cast(Labels, dataset.votes.cohort).name)
        elif not (design.auto_cohorts and design.traits.is_first_stage):  # It keeps its fit's.
            dataset = dataset.with_votes(cohort=None)
        specification = self._specification
        if dataset.passed_other is not None and dataset.passed_other.any():
            specification = replace(specification, other_passes=dataset.names.passed_other)
        requirements.require_compatible(specification)
        super()._use_dataset(dataset, has_cohort_term)
        if dataset.votes.cohort is None:
            self._choose_cohorts()

    def _choose_cohorts(self) -> None:
        """With ``cohorts="auto"``, make the groups that it chooses the dataset's cohorts."""
        if self._design.auto_cohorts:
            self._study = with_auto_cohorts(self._study)
            self._stored = self._study.dataset

    def _require_cohorts_and_weights(self) -> Ints:
        """Refuse votes that lack a cohort or a weight. Return those to warn about instead."""
        study = self._study
        # A missing cohort or weight matters only for a vote that could otherwise be used.
        wanted = study.missing_covariate.nonzero()[0]
        wanted = wanted[study.usable(self._dataset.votes.rows[wanted]).any(0)]
        return cast(Reader, self._reader).require_cohorts_and_weights(self._dataset, wanted)

    def _use_cohort_term(self, name: str) -> None:
        """Let the formula's cohort term replace a default ``cohorts=``, and refuse a given one."""
        cohorts = self._specification.arguments["cohorts"]
        if cohorts is not None and "cohorts" in self._design.given:
            raise FormulaError(
                f"There is both a cohort term, {name!r}, and cohorts={cohorts!r}. Keep one of them."
            )
        design = replace(self._design, auto_cohorts=False)
        self._specification = replace(self._specification, design=design)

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
        if isinstance(groups, Labels):  # A refit passes on the clusters of a loaded fit.
            return groups
        if self._reader is None:
            raise DataError(
                "A loaded model keeps only the columns that it was fitted on, so it can cluster "
                "by unit alone. For other groups, make the model again from the data."
            )
        study = self._study
        wanted = study.votes[study.usable(study.rows).any(axis=0)]
        return self._reader.clusters(groups, votes, wanted)

"""What every analysis starts from: the votes of a fit, refits on them, and their cautions."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import cast

import numpy as np

from dynrd.classic import record as regressions
from dynrd.core.arrays import Bools
from dynrd.core.exceptions import DataError
from dynrd.core.options import Design, FitOptions, RegressionDesign
from dynrd.core.panel import Dataset, Labels, require_data
from dynrd.core.records import Fit, Record, Scores
from dynrd.dynamic import methods
from dynrd.dynamic.estimands import Estimand
from dynrd.dynamic.methods.run import Pins, Plan, Run, unit_clusters
from dynrd.dynamic.record import pins_of, record_of
from dynrd.dynamic.votes.study import Study
from dynrd.dynamic.words.reservations import cell_cautions
from dynrd.inputs.checks.sides import read_sides
from dynrd.inputs.formula.evaluator import Environment
from dynrd.inputs.reader import Reader
from dynrd.inputs.terms import TermReader


class Basis(ABC):
    """One analysis's hold on a fit. Each model class names the kind that suits it.

    Whatever is read or refitted through it adds to `cautions`, which the user is then warned of.
    """

    def __init__(
        self, fit: Fit, reader: Reader | None = None, environment: Environment | None = None
    ) -> None:
        self.fit, self.record, self.dataset = fit, fit.record, require_data(fit.dataset)
        self._reader, self._environment = reader, environment
        self._heard: list[str] = []

    @property
    @abstractmethod
    def votes(self) -> Bools:
        """Which of the dataset's votes the fit studied."""

    @property
    @abstractmethod
    def plan(self) -> Plan:
        """How to estimate a jump at the cutoff among those votes, with the fit's clusters."""

    @abstractmethod
    def refit(self, dataset: Dataset) -> Record:
        """Fit the same model to a changed dataset. Its cautions are for `heed`."""

    @property
    def pins(self) -> Pins | None:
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
        return TermReader(self._reader, self.dataset, self._environment, title, self._heard)

    @property
    def cautions(self) -> tuple[str, ...]:
        """All that the analysis has to say so far."""
        return tuple(dict.fromkeys(self._heard))

    def heed(self, *cautions: str, label: str = "") -> None:
        """Take on those of `cautions` that the fit itself has not raised."""
        new = [text for text in cautions if text and text not in self.record.report.cautions]
        self._heard += [f"{label}: {text}" if label else text for text in new]

    def run(
        self,
        estimands: Sequence[Estimand],
        names: Sequence[str] | None,
        plan: Plan | None = None,
        label: str = "",
        adjust: bool = False,
    ) -> Run:
        """Estimate `estimands` by the fit's plan or another, with covariates only to `adjust`.

        The run's cautions call them by `names`. None is a decision to report them in another way.
        """
        run = methods.estimate(plan or self.plan, estimands, adjust)
        if names is not None:
            self.heed(*cell_cautions(run, names), label=label)
        return run


class DynamicBasis(Basis):
    """A dynamic RD refits by its own plan."""

    @property
    def votes(self) -> Bools:
        """The eligible votes."""
        return np.isin(np.arange(len(self.dataset.votes.rows)), self.plan.study.votes)

    @cached_property
    def plan(self) -> Plan:
        """The plan of the fit."""
        return self._plan_on(self.dataset)

    @property
    def pins(self) -> Pins:
        """The cells that the fit estimated."""
        return pins_of(self.plan.study, self.record)

    def refit(self, dataset: Dataset) -> Record:
        """Choose the votes and the bandwidths anew."""
        return record_of(self._plan_on(dataset))

    def _plan_on(self, dataset: Dataset) -> Plan:
        scores, clusters = cast(Scores, self.record.scores), None
        if scores.clusters is not None:
            labels = np.empty(0) if scores.cluster_labels is None else scores.cluster_labels
            clusters = Labels(scores.cluster_name or "the fit's clusters", scores.clusters, labels)
        options = replace(cast(FitOptions, self.record.options), use_t=self.record.use_t)
        return Plan(_study(dataset, cast(Design, self.fit.design)), options, clusters)


class RegressionBasis(Basis):
    """A regression has no bandwidth, so a polynomial on each side stands in for it."""

    @property
    def votes(self) -> Bools:
        """The votes whose effect the regression estimates."""
        rows = regressions.studied(self.fit.kind, self.dataset, self._design)
        return np.isin(self.dataset.votes.rows, rows)

    @cached_property
    def plan(self) -> Plan:
        """With one bandwidth, the corrected fit of order ``q - 1`` is the plain fit of ``q``."""
        window, q = (0, max(self._design.window[1], 0)), max(self._design.degree, 1)
        dataset = self.dataset.with_votes(cohort=None)
        width, use_t = float(np.nanmax(np.abs(dataset.votes.margin))), self.record.use_t
        options = FitOptions(
            (width, width), None, q - 1, q, "uniform", "cluster", 3, "size", 0, 0, use_t=use_t
        )
        study = _study(dataset, Design(window, lookback=0, estimand="itt", mismatch="drop"))
        self.heed(*study.sides.cautions)
        return Plan(study, options, unit_clusters(dataset))

    @property
    def notes(self) -> list[str]:
        """Say how the plan stands in."""
        return [
            f"As the regression has no bandwidth, this is a polynomial of degree "
            f"{max(self._design.degree, 1)} on each side, over all its votes."
        ]

    def refit(self, dataset: Dataset) -> Record:
        """Run the regression again."""
        return regressions.record_of(self.fit.kind, dataset, self._design, self.record.use_t)

    @property
    def _design(self) -> RegressionDesign:
        return cast(RegressionDesign, self.fit.design)


def _study(dataset: Dataset, design: Design) -> Study:
    return Study(dataset, design, read_sides(dataset, design.mismatch))

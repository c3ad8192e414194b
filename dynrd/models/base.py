"""The base class of all models, which holds their data and the names that statsmodels needs."""

import copy
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from types import SimpleNamespace
from typing import Any, ClassVar, TypeVar, cast

import numpy as np

from dynrd.core.arrays import Bools, Ints
from dynrd.core.diagnostic import Diagnostic, as_about_data
from dynrd.core.exceptions import DataError
from dynrd.core.lock import locked
from dynrd.core.options import Design, Specification
from dynrd.core.panel import Dataset, Votes, require_data
from dynrd.core.records import Fit, Record
from dynrd.core.requirements import specification_of
from dynrd.core.traits import ModelTraits
from dynrd.core.wording import tau_name
from dynrd.data.cutoff_sides import read_sides
from dynrd.data.formula.evaluator import Environment
from dynrd.data.formula.parser import Formula, parse, parse_terms
from dynrd.data.from_arrays import tabulate
from dynrd.data.panel.grid import TimeAxis
from dynrd.data.reader import Reader, Reading
from dynrd.diagnostics.data.dataset import check_dataset
from dynrd.diagnostics.data.predetermined import (
    check_predetermined,
    check_predetermined_subset,
    model_terms,
)
from dynrd.diagnostics.data.shared_ballots import check_other_questions
from dynrd.diagnostics.raising import raise_warnings
from dynrd.models.outcomes import OutcomeModels, fit_each, read_outcomes
from dynrd.models.python_names import PythonNames
from dynrd.models.refits import Refit
from dynrd.output.figures import panel_plot
from dynrd.output.figures.canvas import Axes, Figure
from dynrd.panels import open_reader
from dynrd.postestimation.context import PostEstimationContext
from dynrd.results.registry import RESTORERS

ModelT = TypeVar("ModelT", bound="PanelModel")


class PanelModel:
    """A checked panel of votes, and a design to estimate on it.

    A public subclass passes ``traits=``, whose `kind` identifies it in saved files.
    """

    _traits: ClassVar[ModelTraits]
    _results_class: ClassVar[Any]
    _context_class: ClassVar[type[PostEstimationContext]]
    """The class through which analyses find the votes that a fit used, and refit on them."""
    _specification: Specification
    _stored: Dataset | None
    _reader: Reader | None = None
    _outcomes: OutcomeModels[Any] | None = None
    """The model of each outcome, if the formula has several."""
    _group: Votes | None = None
    """For a refit of a subgroup, the subgroup's votes, which reading the data must choose again."""

    def __init_subclass__(cls, traits: ModelTraits | None = None) -> None:
        if traits is not None:
            cls._traits = traits
            RESTORERS[traits.kind] = cls._restore

    def __repr__(self) -> str:
        return f"<{type(self).__name__} model of {self.endog_names}. Call .fit() for results.>"

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Unpickle a model, dropping its cached sample and any reader from version 0.1."""
        vars(self).update(state)
        vars(self).pop("_study", None)
        if "_design" in state:  # Up to version 0.4, a model kept only its design.
            self._specification = Specification(self._traits, vars(self).pop("_design"))
        if not hasattr(self._reader, "source"):
            self._reader = None
        elif "_formula" in (parts := vars(self._reader)):  # Version 0.2's name.
            parts["formula"] = parts.pop("_formula")

    @locked
    def plot_panel(self, ax: Axes | None = None, **labels: str) -> Figure:
        """Draw the panel as the model reads it, with a row for each unit.

        Each cell shows whether the period's vote passed or failed, whether another vote passed
        later or was of another kind, whether the outcome is missing, and whether the period's
        votes are not on record. Bars along the top count those votes among all units. With
        ``Ballots(kind=)``, each of the ten most common other kinds has a row of bars too,
        scaled to its own busiest period. Look for a record that starts late, a missing year, or a
        kind that vanishes.

        Units are sorted by their first outcome, and then by their first pass. Of more than 80
        units, 80 are drawn, at even intervals in that order. With several outcomes, a period's
        outcome counts as missing if any of them is. The time axis is evenly spaced, so it includes
        the periods in which no unit has a row.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            A subplot to draw in, which is divided between the grid and the bars.
        **labels : str
            ``xlabel``, ``ylabel`` or ``title``.

        Returns
        -------
        matplotlib Figure

        Examples
        --------
        >>> from dynrd import DynamicRD, datasets
        >>> data = datasets.load_referenda()
        >>> figure = DynamicRD.from_formula("price ~ approve | vote_margin", data).plot_panel()
        """
        # The regression estimators take a period with no row to be untreated.
        untreated = self._traits.is_regression or self._design.absent == "untreated"
        dataset = self._dataset
        if self._outcomes is not None:
            outcomes = [model._dataset.outcome for model in self._outcomes.models.values()]
            dataset = replace(dataset, outcome=np.sum(outcomes, axis=0))  # NaN if any is missing.
        axis = TimeAxis(dataset.panel)
        won = None
        if not self._traits.is_regression and self._design.fuzzy:
            won = read_sides(dataset, self._design.mismatch, fuzzy=True).treated
        return panel_plot.plot_panel(
            dataset, axis.positions, axis.labels, untreated, ax, labels, won
        )

    @classmethod
    @locked
    def _from_formula(
        cls: type[ModelT],
        text: str,
        data: Any,
        specification: Specification,
        environment: Environment,
    ) -> ModelT:
        """Make the model of the formula `text`, with one model inside for each of its outcomes."""
        layout = specification.layout
        formulas = [_with_conditions(each, layout.conditional_on) for each in parse(text)]
        reader = open_reader(data, formulas[0], layout, layout.ballots)
        model = cls._from_reader(reader, formulas, specification, environment)
        model.formula = text
        return model

    @classmethod
    def _from_reader(
        cls: type[ModelT],
        reader: Reader,
        formulas: Sequence[Formula],
        specification: Specification,
        environment: Environment | None,
        group: Votes | None = None,
    ) -> ModelT:
        """Read and check the data of each outcome's formula."""

        def read(formula: Formula, earlier: ModelT | None) -> ModelT:
            latest = reader if earlier is None else cast(Reader, earlier._reader)
            own = latest.for_outcome(formula)
            if environment is not None:
                own._layout = replace(own.layout, python_names=PythonNames.of(own, environment))
            model = object.__new__(cls)
            model._specification = replace(specification, layout=own.layout)
            model._group = group
            model._read(own, environment, earlier)
            model.formula = formula.text
            return model

        if len(formulas) == 1:
            return read(formulas[0], None)
        outcomes = read_outcomes(formulas, read)
        model = copy.copy(next(iter(outcomes.models.values())))
        model._outcomes = outcomes
        model.endog_names = list(outcomes.models)
        return model

    def _refit(
        self,
        fit: Fit,
        changes: Mapping[str, Any],
        environment: Environment | None = None,
        for_analysis: bool = False,
    ) -> Refit:
        """Return the `Refit` of this model's `fit`. The results, a lower layer, reach it here."""
        return Refit(self, fit, changes, environment, for_analysis)

    _fit_each = staticmethod(fit_each)

    def _use_dataset(self, dataset: Dataset, has_cohort_term: bool) -> None:
        """Take a `dataset` that another model read and checked, for this model's own design."""
        self._stored = dataset
        self._name_parameters(self._design.horizons)

    @locked
    def _from_arrays(self, specification: Specification, *variables: Any) -> None:
        """Read the `variables`: the outcome, treatment, running variable, cohort and covariates."""
        self._specification = specification
        layout = specification.layout
        outcome, treatment, running, cohort, covariates = variables
        table = tabulate(
            outcome, treatment, running, cohort, covariates, layout, layout.conditional_on
        )
        self._read(open_reader(*table), None)

    def _read(self, reader: Reader, environment: Environment | None, earlier: Any = None) -> None:
        """Read and check one outcome's data. `earlier` is the model of another outcome, if any."""
        raise NotImplementedError

    def _store_dataset(self, reader: Reader, reading: Reading) -> None:
        """Run the checks of the dataset in `reading`, and store it."""
        design = self._design
        found = check_dataset(reader, reading, design.window)
        dataset = replace(reading.dataset, diagnostics=as_about_data(found))
        if self._group is not None:
            if not np.array_equal(dataset.votes.rows, self._group.rows):
                raise DataError(
                    "A group from by() keeps its votes, but the new formula finds others. Refit "
                    "the whole sample, and call by() on that."
                )
            dataset = dataset.with_votes(chosen=self._group.chosen)
        self._stored = dataset
        period, step = dataset.panel.period.name, dataset.panel.step
        self._time = period if step == "1" else f"{period}, step {step}"
        self.formula: str | None = None
        self.endog_names: Any = dataset.names.outcome
        self._name_parameters(design.horizons)

    def _check_terms(
        self, reader: Reader, votes: Bools, sides: Bools, *others: Diagnostic | None
    ) -> None:
        """Check that the model's terms are predetermined, and add the diagnostics to the dataset.

        `votes` indicates the studied votes, and `sides` those on the treated side. `others` are the
        caller's own diagnostics, which are stored too. If other kinds of vote pass, this also
        checks whether the units that share a ballot with them differ from the rest.
        """
        dataset, formula = self._dataset, reader.formula
        found = [
            *others,
            *check_predetermined(
                list(model_terms(reader, dataset)), formula, dataset, votes, sides
            ),
            *check_predetermined_subset(formula, dataset, sides),
            *check_other_questions(reader, dataset, votes, sides, *self._comparison_design),
        ]
        if new := as_about_data(found):
            self._stored = replace(dataset, diagnostics=(*dataset.diagnostics, *new))

    @property
    def _comparison_design(self) -> tuple[Ints, bool]:
        """Each vote's group within which the model compares votes, and whether it compares levels.

        The regressions compare votes within a period, and their fixed effects remove levels.
        """
        return self._dataset.panel.period.codes[self._dataset.votes.rows], False

    def _name_parameters(self, horizons: Iterable[int]) -> None:
        self.exog_names = [tau_name(horizon) for horizon in horizons]
        self.data = SimpleNamespace(cov_names=self.exog_names, param_names=self.exog_names)

    @property
    def _dataset(self) -> Dataset:
        return require_data(self._stored)

    @property
    def _design(self) -> Any:
        return self._specification.design

    def _fit_outcomes(self, fit_one: Callable[[Any, Any], Any]) -> Any:
        """Fit this model, or that of each outcome, and raise the warnings.

        `fit_one` takes the model of one outcome, and its item of `_workspaces`.
        """
        if self._outcomes is None:
            results = fit_one(self, None)
            raise_warnings(results._fit.diagnostics)
            return results
        models = self._outcomes.models
        fits = self._outcomes.fit(
            (name, partial(fit_one, models[name], workspace))
            for name, workspace in self._workspaces(models)
        )
        raise_warnings(fits.diagnostics)
        return fits

    @staticmethod
    def _workspaces(models: dict[str, Any]) -> Iterable[tuple[str, Any]]:
        """Pair each outcome with what its fit can share with the others, in the order to fit."""
        return [(name, None) for name in models]

    def _results(self, record: Record) -> Any:
        """Return the results object for the estimates in `record`.

        statsmodels reads the parameters' names from the results' model, so a fit that lacks some
        event times gets a copy of the model with fewer names.
        """
        if record.options is not None:
            record = replace(record, groups=record.options.groups)
        model = self
        if list(map(tau_name, record.horizons)) != self.exog_names:
            model = copy.copy(self)
            model._name_parameters(record.horizons)
        fit = Fit(
            self._traits.kind,
            self.formula,
            self.endog_names,
            self._time,
            self._design,
            self._stored,
            record,
        )
        return self._results_class(model, fit, self._reader)

    @classmethod
    def _restore(cls, fit: Fit, reader: Reader | None) -> Any:
        """Rebuild the model of a loaded fit, and return its results."""
        model = object.__new__(cls)
        model._stored = fit.dataset
        model._time = fit.time
        model._specification = specification_of(fit)
        if isinstance(fit.design, Design):  # A new fit uses today's estimator.
            design = replace(fit.design, legacy_growth=False)
            model._specification = replace(model._specification, design=design)
        model.formula, model.endog_names, model._reader = fit.formula, fit.outcome, reader
        model._name_parameters(fit.record.horizons)
        return cls._results_class(model, fit, reader)


def _with_conditions(formula: Formula, conditional_on: str | None) -> Formula:
    """Return `formula` with the terms of ``conditional_on``, if there are any."""
    if conditional_on is None:
        return formula
    conditions = parse_terms(conditional_on, "conditional_on", formula.outcome)
    return replace(formula, conditions=conditions)

"""What all model classes share: their data, and the names that statsmodels asks for."""

import copy
from collections.abc import Iterable
from dataclasses import replace
from types import SimpleNamespace
from typing import Any, ClassVar

from dynrd.core.arrays import Bools, Ints
from dynrd.core.diagnostic import Diagnostic, as_about_data
from dynrd.core.options import Design
from dynrd.core.panel import Dataset, require_data
from dynrd.core.records import Fit, Record
from dynrd.core.wording import tau_name
from dynrd.data.reader import Reader, Reading
from dynrd.diagnostics.data.dataset import check_dataset
from dynrd.diagnostics.data.predetermined import (
    check_predetermined,
    check_predetermined_subset,
    model_terms,
)
from dynrd.diagnostics.data.shared_ballots import HELD, check_shared_ballots
from dynrd.postestimation.context import PostEstimationContext
from dynrd.results.registry import RESTORERS


class PanelModel:
    """A checked panel of votes, and a design to estimate on it."""

    _kind: ClassVar[str]
    _results_class: ClassVar[Any]
    _context_class: ClassVar[type[PostEstimationContext]]
    """What says which votes a fit used, and refits on them."""
    _design: Any
    _reader: Reader | None = None

    def __init_subclass__(cls, saved_as: str | None = None) -> None:
        if saved_as is not None:
            cls._kind, RESTORERS[saved_as] = saved_as, cls._restore

    def __repr__(self) -> str:
        return f"<{type(self).__name__} model of {self.endog_names}. Call .fit() for results.>"

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Drop what is derived from the dataset, and a reader that version 0.1 pickled."""
        vars(self).update(state)
        vars(self).pop("_study", None)
        if not hasattr(self._reader, "source"):
            self._reader = None
        elif "_formula" in (parts := vars(self._reader)):  # Version 0.2's name.
            parts["formula"] = parts.pop("_formula")

    def _adopt(self, reader: Reader, reading: Reading, design: Any) -> None:
        """Check the data that was read, and keep it with the design."""
        found = check_dataset(reader, reading, design.window)
        dataset = replace(reading.dataset, diagnostics=as_about_data(found))
        self._stored: Dataset | None = dataset
        self._design, period, step = design, dataset.panel.period.name, dataset.panel.step
        self._time = period if step == "1" else f"{period}, step {step}"
        self.formula: str | None = None
        self.endog_names = dataset.names.outcome
        self._name_parameters(design.horizons)

    def _check_terms(
        self, reader: Reader, votes: Bools, sides: Bools, *others: Diagnostic | None
    ) -> None:
        """Check the terms among the studied `votes`, and keep what is found with the `others`."""
        dataset, formula = self._dataset, reader.formula
        found = [
            *others,
            *check_predetermined(
                list(model_terms(reader, dataset)), formula, dataset, votes, sides
            ),
            *check_predetermined_subset(formula, dataset, sides),
        ]
        if dataset.passed_other is not None and HELD in reader.source.names:
            shared = reader.grid.arrange(reader.source.column(HELD).isin([1]).to_numpy())
            found.append(check_shared_ballots(shared, dataset, votes, sides, *self._compares))
        if new := as_about_data(found):
            self._stored = replace(dataset, diagnostics=(*dataset.diagnostics, *new))
            vars(self).pop("_study", None)

    @property
    def _compares(self) -> tuple[Ints, bool]:
        """The groups within which votes are compared, and whether in levels as well as growth."""
        return self._dataset.panel.period.codes[self._dataset.votes.rows], False

    def _name_parameters(self, horizons: Iterable[int]) -> None:
        self.exog_names = [tau_name(horizon) for horizon in horizons]
        self.data = SimpleNamespace(cov_names=self.exog_names, param_names=self.exog_names)

    @property
    def _dataset(self) -> Dataset:
        return require_data(self._stored)

    def _results(self, record: Record) -> Any:
        """Wrap `record`. statsmodels reads the names of the parameters from the results' model."""
        model = self
        if list(map(tau_name, record.horizons)) != self.exog_names:
            model = copy.copy(self)
            model._name_parameters(record.horizons)
        names = self._kind, self.formula, self.endog_names, self._time
        fit = Fit(*names, self._design, self._stored, record)
        return self._results_class(model, fit, self._reader)

    @classmethod
    def _restore(cls, fit: Fit, reader: Reader | None) -> Any:
        """Rebuild the model of a loaded fit, and give its results."""
        model = object.__new__(cls)
        model._stored, model._design, model._time = fit.dataset, fit.design, fit.time
        if isinstance(fit.design, Design):  # A new fit uses today's estimator.
            model._design = replace(fit.design, legacy_growth=False)
        model.formula, model.endog_names, model._reader = fit.formula, fit.outcome, reader
        model._name_parameters(fit.record.horizons)
        return cls._results_class(model, fit, reader)

"""What all model classes share: their data, and the names that statsmodels asks for."""

import copy
from collections.abc import Iterable
from types import SimpleNamespace
from typing import Any, ClassVar, TypeVar

from dynrd.exceptions import DataError
from dynrd.panel import Dataset
from dynrd.results.records import Record, Saved
from dynrd.wording import tau_name

ModelT = TypeVar("ModelT", bound="PanelModel")

KINDS: dict[str, type["PanelModel"]] = {}
"""The model classes, by the name under which their results are saved."""


class PanelModel:
    """A checked panel of votes, and a design to estimate on it."""

    _kind: ClassVar[str]
    _results_class: ClassVar[Any]
    _design: Any

    def __init_subclass__(cls, saved_as: str | None = None) -> None:
        if saved_as is not None:
            cls._kind, KINDS[saved_as] = saved_as, cls

    def __repr__(self) -> str:
        return f"<{type(self).__name__} model of {self.endog_names}. Call .fit() for results.>"

    def _adopt(self, dataset: Dataset, design: Any) -> None:
        self._stored: Dataset | None = dataset
        self._design, period, step = design, dataset.panel.period.name, dataset.panel.step
        self._time = period if step == "1" else f"{period}, step {step}"
        self.formula: str | None = None
        self.endog_names = dataset.names.outcome
        self._name_parameters(design.horizons)

    def _name_parameters(self, horizons: Iterable[int]) -> None:
        self.exog_names = [tau_name(horizon) for horizon in horizons]
        self.data = SimpleNamespace(cov_names=self.exog_names, param_names=self.exog_names)

    @property
    def _dataset(self) -> Dataset:
        if self._stored is None:
            raise DataError(
                "This needs the data, which remove_data() has removed. Fit the model again, or "
                "load results that were saved with their data."
            )
        return self._stored

    def _results(self, record: Record) -> Any:
        """Wrap `record`. statsmodels reads the names of the parameters from the results' model."""
        model = self
        if list(map(tau_name, record.horizons)) != self.exog_names:
            model = copy.copy(self)
            model._name_parameters(record.horizons)
        return self._results_class(model, record)

    def _saved(self, record: Record, dataset: Dataset | None) -> Saved:
        return Saved(
            self._kind, self.formula, self.endog_names, self._time, self._design, dataset, record
        )

    @classmethod
    def _restore(cls: type[ModelT], saved: Saved) -> ModelT:
        model = object.__new__(cls)
        model._stored, model._design, model._time = saved.dataset, saved.design, saved.time
        model.formula, model.endog_names = saved.formula, saved.outcome
        model._name_parameters(saved.record.horizons)
        return model

"""Let pickles of earlier releases find their classes, although the modules have since moved.

A pickle names each class by the module and the name that it had when the pickle was written. The
importer here serves those module names on demand, and only if no real module has the name.
"""

import sys
from collections.abc import Sequence
from functools import partial
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

# Each of today's modules, with the names that it has had in a release. Never remove one.
_FORMER_NAMES = {
    "core.options": "options",
    "core.panel": "panel inputs.margins",
    "data.columns.numbers": "inputs.columns.numbers",
    "data.columns.source": "inputs.source inputs.columns.source",
    "data.formula.parser": "formula.parser inputs.formula.parser",
    "data.panel.grid": "inputs.grid inputs.layout.grid",
    "data.reader": "inputs.reader",
    "estimation.dynamic.cohorts": "cohorts dynamic.cohorts dynamic.votes.cohorts",
    "estimation.dynamic.estimands": (
        "estimands dynamic.hsu_shen dynamic.estimands dynamic.estimands.direct "
        "dynamic.estimands.hsu_shen dynamic.estimands.static"
    ),
    "estimation.dynamic.study": "events dynamic.study dynamic.votes.study",
    "models.dynamic": "model",
    "models.regressions": "classic.models models.classic",
    "output.figures.plots": "display.plots",
    "output.tables.formats": "display.tables",
    "postestimation.describe": "diagnostics.describe analyses.describe",
    "postestimation.hypotheses": "diagnostics.joint diagnostics.hypotheses analyses.hypotheses",
    "postestimation.robustness.bounds": "diagnostics.bounds analyses.bounds",
    "postestimation.robustness.calibration": "analyses.calibration",
    "postestimation.robustness.sensitivity": "diagnostics.sensitivity analyses.sensitivity",
    "postestimation.validity.balance": "diagnostics.balance analyses.balance",
    "postestimation.validity.common_trends": "diagnostics.trends analyses.trends",
    "results.comparison": "comparison",
}
_RENAMED_CLASSES = {"Static": "StaticRD"}

_CURRENT_MODULES = {
    f"dynrd.{old}": f"dynrd.{current}"
    for current, former in _FORMER_NAMES.items()
    for old in former.split()
}


class _OldModules(MetaPathFinder, Loader):
    """Imports a former module, or a former folder above one, as a view of today's module."""

    def find_spec(
        self, fullname: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        if not fullname.startswith("dynrd."):
            return None
        is_package = any(old.startswith(f"{fullname}.") for old in _CURRENT_MODULES)
        if not (is_package or fullname in _CURRENT_MODULES):
            return None
        return ModuleSpec(fullname, self, is_package=is_package)

    def exec_module(self, module: ModuleType) -> None:
        if module.__name__ in _CURRENT_MODULES:
            vars(module)["__getattr__"] = partial(_find_class, _CURRENT_MODULES[module.__name__])


def _find_class(current: str, name: str) -> Any:
    """Return the class that a pickle calls `name`, from the `current` module that holds it."""
    if name.startswith("__"):
        raise AttributeError(name)
    return getattr(import_module(current), _RENAMED_CLASSES.get(name, name))


def install() -> None:
    """Add the importer after Python's own, so that it never hides a real module."""
    sys.meta_path.append(_OldModules())

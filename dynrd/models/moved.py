"""The modules that the pickles of earlier releases name, and where their classes are now."""

import sys
from importlib import import_module
from types import ModuleType

_ANALYSES = "balance", "bounds", "describe", "hypotheses", "sensitivity", "trends"
_MOVED = {f"diagnostics.{name}": f"analyses.{name}" for name in _ANALYSES} | {
    "classic.models": "models.classic",
    "cohorts": "dynamic.votes.cohorts",
    "comparison": "results.comparison",
    "diagnostics.joint": "analyses.hypotheses",
    "dynamic.cohorts": "dynamic.votes.cohorts",
    "dynamic.hsu_shen": "dynamic.estimands",
    "dynamic.study": "dynamic.votes.study",
    "estimands": "dynamic.estimands",
    "events": "dynamic.votes.study",
    "formula.parser": "inputs.formula.parser",
    "inputs.grid": "inputs.layout.grid",
    "inputs.margins": "core.panel",
    "inputs.source": "inputs.columns.source",
    "model": "models.dynamic",
    "options": "core.options",
    "panel": "core.panel",
}


def alias_modules() -> None:
    """Let pickle find those classes, so that one old object does not spoil a whole file."""
    for old, home in _MOVED.items():
        alias = sys.modules[f"dynrd.{old}"] = ModuleType(f"dynrd.{old}")
        members = vars(import_module(f"dynrd.{home}")).items()
        vars(alias).update((name, item) for name, item in members if isinstance(item, type))

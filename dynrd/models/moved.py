"""The modules that the pickles of version 0.1 name, and where their classes are now."""

import sys
from importlib import import_module
from types import ModuleType

_MOVED = {
    "classic.models": ["models.classic"],
    "cohorts": ["dynamic.cohorts"],
    "comparison": ["results.comparison"],
    "diagnostics.joint": ["diagnostics.hypotheses"],
    "estimands": ["dynamic.estimands", "dynamic.hsu_shen"],
    "events": ["dynamic.study"],
    "formula.parser": ["inputs.formula.parser"],
    "model": ["models.dynamic"],
    "options": ["core.options"],
    "panel": ["core.panel"],
}


def alias_modules() -> None:
    """Let pickle find those classes, so that one old object does not spoil a whole file."""
    for old, homes in _MOVED.items():
        alias = sys.modules[f"dynrd.{old}"] = ModuleType(f"dynrd.{old}")
        for home in homes:
            members = vars(import_module(f"dynrd.{home}")).items()
            vars(alias).update((name, item) for name, item in members if isinstance(item, type))

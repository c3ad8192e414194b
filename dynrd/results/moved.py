"""Modules that released pickles name, and where their classes are now."""

import sys

from dynrd.diagnostics import hypotheses
from dynrd.results import comparison


def alias_modules() -> None:
    """Let pickle find the tests and comparisons that earlier releases returned."""
    sys.modules["dynrd.comparison"] = comparison
    sys.modules["dynrd.diagnostics.joint"] = hypotheses

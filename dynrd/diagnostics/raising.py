"""Raise diagnostics as Python warnings, at the line of the user's code that called dynrd."""

import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from types import FrameType

from dynrd.core.diagnostic import Diagnostic, without_notes
from dynrd.core.lock import PROCESS_LOCK
from dynrd.diagnostics.catalog import CATALOG

# A context variable belongs to one thread, unlike the filters of the `warnings` module.
_is_internal_call = ContextVar("dynrd_is_internal_call", default=False)


def raise_warnings(diagnostics: Iterable[Diagnostic]) -> None:
    """Raise each diagnostic, other than a note, as a warning of its own."""
    if _is_internal_call.get():
        return
    for diagnostic in without_notes(diagnostics):
        warning = CATALOG[diagnostic.code].category(str(diagnostic))
        warning.diagnostic = diagnostic
        with PROCESS_LOCK:  # Otherwise another thread may have swapped the filters for a moment.
            warnings.warn(warning, stacklevel=_level_of_caller())


@contextmanager
def internal_calls() -> Iterator[None]:
    """Let dynrd call its own public methods without raising their diagnostics.

    The caller reads the diagnostics from the results that those methods return.
    """
    token = _is_internal_call.set(True)
    try:
        yield
    finally:
        _is_internal_call.reset(token)


def _level_of_caller() -> int:
    """Return the ``stacklevel`` of the nearest frame that is not dynrd's own."""
    frame: FrameType | None = sys._getframe(1)
    level = 1
    while frame is not None:
        package = frame.f_globals.get("__name__", "").partition(".")[0]
        if package not in ("dynrd", "contextlib"):
            break
        frame, level = frame.f_back, level + 1
    return level

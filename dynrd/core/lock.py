"""The one lock under which dynrd uses libraries that change the state of the whole process.

pandas swaps the warning filters inside most operations, even to look up a dtype. matplotlib does
too, and takes its style from the global ``rcParams``. Two threads that overlap in such code restore
each other's settings, and a warning that is raised meanwhile can be lost. So dynrd holds this lock
while it handles frames, draws or raises a warning. Fitting a model needs only arrays, so several
threads can do that at once.

Two rules prevent deadlocks. Never hold the lock while joblib's workers run, because they may be
threads that need it. Never be the first to take it inside a ``cached_property``, which has a lock
of its own before Python 3.12.
"""

import os
import threading
from collections.abc import Callable
from functools import wraps
from typing import ParamSpec, TypeVar

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")

PROCESS_LOCK = threading.RLock()

if hasattr(os, "register_at_fork"):  # A child must not inherit a lock that another thread holds.
    os.register_at_fork(
        before=PROCESS_LOCK.acquire,
        after_in_parent=PROCESS_LOCK.release,
        after_in_child=PROCESS_LOCK.release,
    )


def locked(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Hold the lock during each call.

    This adds a stack frame, so a function that takes ``eval_env`` uses ``with PROCESS_LOCK``.
    """

    @wraps(function)
    def holding(*arguments: _Arguments.args, **keywords: _Arguments.kwargs) -> _Result:
        with PROCESS_LOCK:
            return function(*arguments, **keywords)

    return holding

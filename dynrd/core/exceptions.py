"""The errors and the warning that dynrd raises."""

import importlib
import warnings
from collections.abc import Sequence
from types import ModuleType


class FormulaError(ValueError):
    """A formula, or a constraint in a test, cannot be read.

    The message shows the offending text and the grammar or the nearest name.
    """


class DataError(ValueError):
    """The data, an option or a saved file cannot be used as it is.

    The message names the column or option, the cause and the remedy.
    """


class EstimationWarning(UserWarning):
    """A result is valid only with a reservation, such as a skipped cell.

    A fit warns at most once, and its summary repeats the text.
    """


class NotEstimable(Exception):
    """One cell cannot be estimated. The engine keeps the reason and goes on."""


def warn_once(cautions: Sequence[str], depth: int = 0) -> None:
    """Raise all `cautions` as one warning, at the line that called our caller, or `depth` above."""
    if cautions:
        warnings.warn("\n".join(cautions), EstimationWarning, stacklevel=3 + depth)


def import_extra(package: str, extra: str, feature: str) -> ModuleType:
    """Import an optional package, or say what to install."""
    try:
        with warnings.catch_warnings():  # Some packages silence all warnings as they load.
            return importlib.import_module(package)
    except ImportError as error:
        raise ImportError(
            f"{feature} needs the package {package}, dynrd's {extra!r} extra. Run "
            f'`pip install {package}`, or `pip install ".[{extra}]"` in a clone of dynrd.'
        ) from error

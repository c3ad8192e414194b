"""The errors and the warnings that dynrd raises."""

import importlib
import warnings
from types import ModuleType

from dynrd.core.diagnostic import Diagnostic
from dynrd.core.lock import PROCESS_LOCK


class FormulaError(ValueError):
    """A formula, or a constraint in a test, cannot be read.

    The message shows the offending text and the grammar or the nearest name.
    """


class DataError(ValueError):
    """The data, an option or a saved file cannot be used as it is.

    The message names the column or option, the cause and the remedy.
    """


class EstimationWarning(UserWarning):
    """The base class of every warning that dynrd raises.

    Each diagnostic is a warning of its own, whose text starts with its code. To silence one, use
    ``warnings.filterwarnings("ignore", "few-clusters")``. The result keeps it in any case.

    Attributes
    ----------
    diagnostic : Diagnostic
        The record behind the warning.
    """

    diagnostic: Diagnostic


class DataWarning(EstimationWarning):
    """The data could be read, but probably not in the way that was meant."""


class SampleWarning(EstimationWarning):
    """Some votes, cohorts or event times are left out of the estimates."""


class IdentificationWarning(EstimationWarning):
    """An assumption of the design seems to fail, so the estimates may be biased."""


class InferenceWarning(EstimationWarning):
    """The standard errors, intervals or tests may be unreliable."""


class NotEstimable(Exception):
    """One cohort cannot be estimated at one event time.

    The estimator catches this, records the reason in ``cells.skipped``, and continues.
    """


def import_extra(package: str, extra: str, feature: str) -> ModuleType:
    """Import an optional `package`, or raise an error that names the `extra` to install.

    `feature` is the method that needs it, for the message.
    """
    try:
        # Some packages, such as rddensity, add warning filters as they load.
        with PROCESS_LOCK, warnings.catch_warnings():
            return importlib.import_module(package)
    except ImportError as error:
        raise ImportError(
            f"{feature} needs the package {package}, dynrd's {extra!r} extra. Run "
            f'`pip install {package}`, or `pip install ".[{extra}]"` in a clone of dynrd.'
        ) from error

"""A registry through which a loaded fit gets its model and its results class back.

The models import the results classes, so the results cannot import the models.
"""

from collections.abc import Callable
from typing import Any

from dynrd.core.exceptions import DataError
from dynrd.core.records import Fit, OutcomeFits
from dynrd.data.reader import Reader

RESTORERS: dict[str, Callable[[Any, Reader | None], Any]] = {}
"""For each kind of fit, the function that builds its results. Each model class adds its own."""


def restore(fit: Fit | OutcomeFits, reader: Reader | None = None) -> Any:
    """Return the results object for `fit`, with a model of the class that produced it."""
    if fit.kind not in RESTORERS:
        raise DataError(f"The results are of {fit.kind}, from a newer dynrd. Upgrade dynrd.")
    return RESTORERS[fit.kind](fit, reader)

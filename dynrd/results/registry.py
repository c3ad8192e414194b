"""How a loaded fit gets its model back, without results importing any model."""

from collections.abc import Callable
from typing import Any

from dynrd.core.exceptions import DataError
from dynrd.core.records import Fit
from dynrd.data.reader import Reader

RESTORERS: dict[str, Callable[[Fit, Reader | None], Any]] = {}
"""For each kind of fit, what turns it into results. Each model class enters its own."""


def restore(fit: Fit, reader: Reader | None = None) -> Any:
    """Give the results of `fit`, with a model of its class."""
    if fit.kind not in RESTORERS:
        raise DataError(f"The results are of {fit.kind}, from a newer dynrd. Upgrade dynrd.")
    return RESTORERS[fit.kind](fit, reader)

"""Check that a regression and the treatment intensity that divides it weight the votes alike."""

import numpy as np

from dynrd.core.diagnostic import Diagnostic
from dynrd.core.records import Record
from dynrd.core.wording import event_times, plain_number
from dynrd.diagnostics.catalog import diagnose

SIGNIFICANT = 3.5
"""The difference needs this ``|t|``, because it is tested at several event times."""
SIZEABLE = 0.05
"""A smaller share of the intensity hardly changes the ratio."""


def check_intensity_weights(name: str, intensity: float, difference: Record) -> Diagnostic | None:
    """Judge the `difference` between the intensity by the regression's weights and `intensity`."""
    least = np.maximum(SIGNIFICANT * np.sqrt(difference.cov.diagonal()), SIZEABLE * abs(intensity))
    if not (differs := (np.abs(difference.params) > least) & (difference.horizons >= 0)).any():
        return None
    worst, taus = np.abs(difference.params * differs).argmax(), difference.horizons[differs]
    return diagnose(
        "unequal-intensity",
        f"At {event_times(taus)}, the regression weights the votes differently from the mean of "
        f"{name!r} that divides it, which biases the ratio. That mean is "
        f"{plain_number(intensity)}, but would be "
        f"{plain_number(intensity + difference.params[worst])} with the regression's weights.",
        "Use DynamicRD, which estimates the effect and that mean from the same votes.",
        taus,
    )

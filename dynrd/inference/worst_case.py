"""The worst bias of a linear estimate over curves of bounded smoothness, and its interval."""

import numpy as np

from dynrd.core.arrays import Floats
from dynrd.inference.distributions import imbens_manski_critical_value


def worst_bias(weights: Floats, distance: Floats) -> float:
    """Give the largest bias of ``weights @ y`` over curves with ``|f''| <= 1``.

    The `weights` must be exact for straight lines, and `distance` sorted. The bias is then the
    integral of ``f''(s) g(s)`` from 0 on, with ``g(s) = sum(weights * max(distance - s, 0))``.
    It is largest where ``f''`` has the sign of ``g``, which is straight between votes.
    """
    steps = np.diff(distance, prepend=0)
    rises = steps * weights[::-1].cumsum()[::-1]
    near = rises[::-1].cumsum()[::-1]
    far = near - rises
    heights = np.abs(near) + np.abs(far)
    crosses = near * far < 0
    heights[crosses] = (near[crosses] ** 2 + far[crosses] ** 2) / heights[crosses]
    return float(heights @ steps) / 2


def margin(se: float, bias: float, df: float, alpha: float) -> float:
    """Give the ``m`` with ``P(|se T + bias| > m) = alpha``, for Student's ``T``."""
    return bias + se * imbens_manski_critical_value(2 * bias / se, df, alpha)

"""The worst-case bias of a linear estimator, and the bias-aware interval that allows for it."""

import numpy as np

from dynrd.core.arrays import Floats
from dynrd.inference.distributions import imbens_manski_critical_value


def worst_bias(weights: Floats, distance: Floats) -> float:
    """Return the largest bias of ``weights @ y`` over regression functions with ``|f''| <= 1``.

    The `weights` must estimate the intercept of any straight line without bias, and `distance` from
    the cutoff must be sorted. The bias is then the integral of ``f''(s) g(s)`` over ``s >= 0``,
    with ``g(s) = sum(weights * max(distance - s, 0))``. It is largest when ``f''`` has the sign of
    ``g``, and so equals the integral of ``|g|``.
    """
    # g is linear between consecutive votes, so the integral is a sum of trapezoids.
    steps = np.diff(distance, prepend=0)
    drops = steps * weights[::-1].cumsum()[::-1]
    g_near = drops[::-1].cumsum()[::-1]
    g_far = g_near - drops
    heights = np.abs(g_near) + np.abs(g_far)
    # Where g changes sign within a step, the area is that of two triangles instead.
    crosses = g_near * g_far < 0
    heights[crosses] = (g_near[crosses] ** 2 + g_far[crosses] ** 2) / heights[crosses]
    return float(heights @ steps) / 2


def half_width(se: float, bias: float, df: float, alpha: float) -> float:
    """Return the half-width of a ``1 - alpha`` interval that allows for a worst-case `bias`.

    It is the ``m`` with ``P(|se T + bias| > m) = alpha``, for Student's ``T`` with `df` degrees of
    freedom. Imbens and Manski's critical value solves the same equation for ``(m - bias) / se``.
    """
    return bias + se * imbens_manski_critical_value(2 * bias / se, df, alpha)

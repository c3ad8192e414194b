"""Rules of thumb for bias-aware intervals: a bound on curvature, and a pilot bandwidth."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.polynomial import polynomial

from dynrd.core.arrays import Floats
from dynrd.core.exceptions import NotEstimable
from dynrd.core.skip_reasons import SkipReason
from dynrd.estimation.local_polynomial.grouped_fit import GroupedFit, Groups
from dynrd.estimation.local_polynomial.local_fit import KERNELS, powers_of


def rule_of_thumb(groups: Groups, values: Floats) -> float:
    """Estimate the smoothness bound on one side: the largest ``|f''|`` of a global quartic.

    The quartic is fitted to `values` over the side's whole range, with an intercept for each group.
    """
    distance = groups.distance if groups.weights is None else groups.distance[groups.weights > 0]
    if len(np.unique(distance)) < 5:
        raise NotEstimable(SkipReason.NO_QUARTIC)
    try:
        fit = GroupedFit(replace(groups, kernel=KERNELS["uniform"], shares=None), distance[-1], 4)
    except NotEstimable:
        raise NotEstimable(SkipReason.NO_QUARTIC) from None
    # The coefficients of u^2, u^3 and u^4, differentiated twice.
    second_derivative = fit.coefficients(values)[1][1:] * [2, 6, 12]
    nearest, vertex = (
        distance[0] / fit.width,
        -second_derivative[1] / (2 * second_derivative[2] or 1),
    )
    # f'' is a parabola, so its extremes lie at the ends of the range or at its vertex.
    candidates = np.clip([nearest, vertex, 1], nearest, 1)
    return float(np.abs(polynomial.polyval(candidates, second_derivative)).max() / fit.width**2)


def pilot_width(distances: Sequence[Floats], outcomes: Sequence[Floats], least: float) -> float:
    """Return Imbens and Kalyanaraman's (2012) bandwidth, or `least` if it is smaller or undefined.

    `distances` and `outcomes` have an array for each side. `least` must include two votes on each
    side. The numerical constants are those of their algorithm, for the triangular kernel.
    """
    scale = max(side[-1] for side in distances)
    sides = [(side / scale, z) for side, z in zip(distances, outcomes, strict=True)]
    x = np.concatenate([-sides[0][0], sides[1][0]])
    # The density at the cutoff and the variances are estimated inside a rule-of-thumb window.
    window = 1.84 * x.std(ddof=1) * len(x) ** -0.2
    density = np.mean(np.abs(x) <= window) / (2 * window)
    # A global cubic with a jump sets the windows in which each side's curvature is estimated.
    cubic = np.vstack([np.arange(len(x)) < len(distances[0]), powers_of(x, 3)])
    third_derivative = 6 * _top_coefficient(cubic, np.concatenate(outcomes))
    parts = []
    for u, z in sides:
        variance = z[u <= max(window, least / scale)].var(ddof=1)
        curvature_width = (7200 * variance / (density * third_derivative**2 * len(u))) ** (1 / 7)
        near = u <= curvature_width
        second_derivative = 2 * _top_coefficient(powers_of(u[near], 2), z[near])
        parts.append(
            (variance, second_derivative, 2160 * variance / (near.sum() * curvature_width**4))
        )
    variances, second_derivatives, penalties = np.transpose(parts)
    curvature = np.ptp(second_derivatives) ** 2 + penalties.sum()
    width = scale * (480 * variances.sum() / (density * curvature * len(x))) ** 0.2
    return float(width) if least < width < np.inf else least


def _top_coefficient(rows: Floats, z: Floats) -> np.float64:
    """Return the least-squares coefficient of `z` on the last of the regressors `rows`."""
    return np.linalg.lstsq(rows.T, z, rcond=None)[0][-1]

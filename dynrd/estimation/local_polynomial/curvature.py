"""What a bias-aware fit reads off global polynomials: a smoothness, and a pilot bandwidth."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.polynomial import polynomial

from dynrd.core.arrays import Floats
from dynrd.core.exceptions import NotEstimable
from dynrd.estimation.local_polynomial.grouped_fit import GroupedFit, Groups
from dynrd.estimation.local_polynomial.local_fit import KERNELS, powers_of

NO_QUARTIC = (
    "the rule of thumb fits a quartic, which needs more votes or five distinct values of the "
    "running variable on each side; give smoothness="
)


def rule_of_thumb(groups: Groups, values: Floats) -> float:
    """Give the largest ``|f''|``, over one side's range, of a quartic with groups' intercepts."""
    distance = groups.distance if groups.weights is None else groups.distance[groups.weights > 0]
    if len(np.unique(distance)) < 5:
        raise NotEstimable(NO_QUARTIC)
    try:
        fit = GroupedFit(replace(groups, kernel=KERNELS["uniform"], shares=None), distance[-1], 4)
    except NotEstimable:
        raise NotEstimable(NO_QUARTIC) from None
    second = fit.coefficients(values)[1][1:] * [2, 6, 12]
    nearest, vertex = distance[0] / fit.width, -second[1] / (2 * second[2] or 1)
    places = np.clip([nearest, vertex, 1], nearest, 1)
    return float(np.abs(polynomial.polyval(places, second)).max() / fit.width**2)


def pilot_width(distances: Sequence[Floats], outcomes: Sequence[Floats], least: float) -> float:
    """Give Imbens and Kalyanaraman's (2012) bandwidth, or `least` if it is smaller or undefined.

    `least` must reach two votes on each side.
    """
    unit = max(side[-1] for side in distances)
    sides = [(side / unit, z) for side, z in zip(distances, outcomes, strict=True)]
    x = np.concatenate([-sides[0][0], sides[1][0]])
    window = 1.84 * x.std(ddof=1) * len(x) ** -0.2
    density = np.mean(np.abs(x) <= window) / (2 * window)
    cubic = np.vstack([np.arange(len(x)) < len(distances[0]), powers_of(x, 3)])
    third = 6 * _top_coefficient(cubic, np.concatenate(outcomes))
    parts = []
    for u, z in sides:
        variance = z[u <= max(window, least / unit)].var(ddof=1)
        reach = (7200 * variance / (density * third**2 * len(u))) ** (1 / 7)
        near = u <= reach
        second = 2 * _top_coefficient(powers_of(u[near], 2), z[near])
        parts.append((variance, second, 2160 * variance / (near.sum() * reach**4)))
    variances, seconds, penalties = np.transpose(parts)
    curvature = np.ptp(seconds) ** 2 + penalties.sum()
    width = unit * (480 * variances.sum() / (density * curvature * len(x))) ** 0.2
    return float(width) if least < width < np.inf else least


def _top_coefficient(rows: Floats, z: Floats) -> np.float64:
    return np.linalg.lstsq(rows.T, z, rcond=None)[0][-1]

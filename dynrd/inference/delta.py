"""The delta method and robust bias correction, for one side of the cutoff.

Every estimand is a smooth function ``g`` of the means ``m`` of a few variables ``A`` at the cutoff.
For the direct effect, ``g(m) = m_Y + m_W / m_D`` on each side, where ``Y`` is the outcome at the
vote, ``D`` indicates that the unit is not treated again, and ``W`` is ``D`` times the growth of the
outcome. To first order, the estimate behaves like the local polynomial mean of one linearized
outcome, ``z = gradient(m) @ A``.

Let ``x`` be the distance from the cutoff, ``l`` the weights of the intercept in the order-``p`` fit
at bandwidth ``h``, ``c`` the weights of the coefficient of ``x ** (p + 1)`` in the order-``q`` fit
at bandwidth ``b``, and ``e`` the residuals of ``z``. Then::

    m            = A @ l
    conventional = g(m)
    l_bc         = l - (l @ x ** (p + 1)) * c
    corrected    = g(m) + (l_bc - l) @ z
    influence    = l_bc * e
    variance     = influence @ influence

See the section "Estimation and Statistical Inference" of Ruggieri, *Dynamic Regression
Discontinuity: An Event-Study Approach*. Multiplied out and added over the two sides, the last line
is the variance of the bias-corrected estimator in its proposition "Asymptotic Distribution", which
the appendix writes out.
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from dynrd.core.arrays import Floats


class Smooth(Protocol):
    """A differentiable function ``g`` of one side's means at the cutoff, such as an estimand."""

    def value(self, means: Floats) -> float:
        """Return ``g(means)``."""

    def gradient(self, means: Floats) -> Floats:
        """Return the derivative of ``g`` with respect to each of `means`."""


@dataclass(frozen=True)
class Linearization:
    """The first-order expansion of an estimand on one side of the cutoff.

    Attributes
    ----------
    value
        The conventional estimate ``g(m)``.
    z
        The linearized outcome ``gradient(m) @ A`` of each vote, nearest to the cutoff first.
    """

    value: float
    z: Floats


@dataclass(frozen=True)
class SideEstimate:
    """The estimate on one side of the cutoff, before and after bias correction.

    Attributes
    ----------
    conventional, corrected
        The estimate without and with the correction.
    conventional_influence, influence
        The influence function of each, with the votes nearest to the cutoff first. They leave out
        the votes beyond the bandwidths, whose influence is zero.
    """

    conventional: float
    corrected: float
    conventional_influence: Floats
    influence: Floats


def linearize(g: Smooth, columns: Floats, m: Floats) -> Linearization:
    """Expand `g` to first order around `m`, the means at the cutoff of the rows of `columns`."""
    return Linearization(g.value(m), g.gradient(m) @ columns)


def estimate_side(
    linear: Linearization,
    intercept_weights: Floats,
    correction: Floats,
    residuals: tuple[Floats, Floats],
) -> SideEstimate:
    """Return one side's conventional and bias-corrected estimates, with influence functions.

    `intercept_weights` is ``l`` and `correction` is ``l_bc - l``. Either may be the longer, because
    ``h`` may be larger or smaller than ``b``. `residuals` holds those of the order-``p`` fit and
    those of the order-``q`` fit, each for all the votes inside the larger bandwidth.
    """
    main_residuals, bias_residuals = residuals
    corrected_weights = np.zeros(len(bias_residuals))
    corrected_weights[: len(intercept_weights)] = intercept_weights
    corrected_weights[: len(correction)] += correction
    return SideEstimate(
        conventional=linear.value,
        corrected=linear.value + float(correction @ linear.z[: len(correction)]),
        conventional_influence=intercept_weights * main_residuals[: len(intercept_weights)],
        influence=corrected_weights * bias_residuals,
    )

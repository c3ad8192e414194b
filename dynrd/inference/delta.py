"""The linearized delta method, on plain arrays.

Every estimand is a smooth function ``g`` of the means ``m`` of a few columns ``A`` at the
cutoff. To first order, its estimate on one side behaves like the local polynomial mean of
one outcome, ``z = gradient(m) @ A``. So, with ``l`` the weights of the order-``p`` intercept
at bandwidth ``h``, ``c`` those of the coefficient of ``x ** (p + 1)`` in the order-``q`` fit
at bandwidth ``b``, and ``e`` the residuals of ``z``::

    m            = A @ l
    conventional = g(m)
    l_bc         = l - (l @ x ** (p + 1)) * c
    corrected    = g(m) + (l_bc - l) @ z
    score        = l_bc * e
    variance     = score @ score

Multiplied out, the last line is the variance of the bias-corrected estimator in the appendix
of Ruggieri, *Dynamic Regression Discontinuity: An Event-Study Approach*.
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from dynrd.core.arrays import Floats


class Smooth(Protocol):
    """A function ``g`` of one side's means, with its gradient."""

    def value(self, means: Floats) -> float:
        """Evaluate ``g``."""

    def gradient(self, means: Floats) -> Floats:
        """Differentiate ``g``."""


@dataclass(frozen=True)
class Linearization:
    """One side's value ``g(m)`` and its linearized outcome ``z``."""

    value: float
    z: Floats


@dataclass(frozen=True)
class SideEstimate:
    """One side's estimates, and the scores of its votes from the cutoff outward."""

    conventional: float
    corrected: float
    conventional_influence: Floats
    influence: Floats


def linearize(g: Smooth, columns: Floats, m: Floats) -> Linearization:
    """Expand `g` around the means `m` of `columns`."""
    return Linearization(g.value(m), g.gradient(m) @ columns)


def estimate_side(
    linear: Linearization, plain: Floats, correction: Floats, residuals: tuple[Floats, Floats]
) -> SideEstimate:
    """Correct one side's value for its leading bias, and score each vote.

    `plain` is ``l`` and `correction` is ``l_bc - l``; either may reach further from the cutoff.
    The `residuals` are those for ``l`` and for ``l_bc``, and reach as far as both.
    """
    corrected = np.zeros(len(residuals[1]))
    corrected[: len(plain)] = plain
    corrected[: len(correction)] += correction
    return SideEstimate(
        conventional=linear.value,
        corrected=linear.value + float(correction @ linear.z[: len(correction)]),
        conventional_influence=plain * residuals[0][: len(plain)],
        influence=corrected * residuals[1],
    )

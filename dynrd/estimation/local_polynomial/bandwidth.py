"""MSE-optimal bandwidths, by the plug-in method of Calonico, Cattaneo and Titiunik (2014).

Each of three steps minimizes the mean squared error (MSE) of one coefficient, and uses the step
before it to estimate that coefficient's bias:

1. ``d`` is the bandwidth for the derivative of order ``q + 1``.
2. ``b`` is the bandwidth for the derivative of order ``p + 1``, which the bias correction uses.
3. ``h`` is the bandwidth for the estimate itself.

All variances are estimated at one rule-of-thumb pilot bandwidth. The outcome is the linearized one
of `dynrd.inference.delta`, as in the paper's subsection "Bandwidth Selection".
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dynrd.core.arrays import Floats
from dynrd.core.exceptions import NotEstimable
from dynrd.core.skip_reasons import SkipReason
from dynrd.estimation.local_polynomial.local_fit import (
    TOLERANCE,
    LocalFit,
    SideSample,
)
from dynrd.estimation.local_polynomial.residuals import Residuals

Widths = Sequence[float]
"""One bandwidth for the untreated side and one for the treated side."""


class _MSETerms(NamedTuple):
    """The terms ``V``, ``B`` and ``R`` of a mean squared error, at the pilot bandwidth."""

    variance: float
    bias: float
    regularizer: float


class _Curvature(NamedTuple):
    """The weights of the highest coefficient in a fit of some `order` and `width`.

    `fit` is that fit, if the variance of the coefficient is to regularize the bandwidth.
    """

    weights: Floats
    width: float
    order: int
    fit: LocalFit | None

    @classmethod
    def of(cls, fit: LocalFit, regularize: bool) -> "_Curvature":
        return cls(fit.weights(fit.order), fit.width, fit.order, fit if regularize else None)


class _PilotCoefficient:
    """The coefficient of ``u ** power`` in a pilot fit, whose MSE one step minimizes."""

    def __init__(self, pilot: LocalFit, power: int) -> None:
        self._pilot, self._power = pilot, power
        self._weights = pilot.weights(power)
        self._bias_constant = float(self._weights @ (pilot.powers[-1] * pilot.u))

    def mse_terms(self, residuals: Residuals, curvature: _Curvature) -> _MSETerms:
        """Estimate the coefficient's variance, bias and regularization term on one side.

        They are ``V = (2 power + 1) sum((l e)^2)``, ``B = K beta`` and ``R = 3 K^2 var(beta)``.
        Here ``l`` are the coefficient's weights, ``e`` the residuals, ``K`` the bias constant, and
        ``beta`` the highest coefficient of the `curvature` fit. ``R`` keeps the bandwidth finite
        when the estimated bias is close to zero.
        """
        influence = self._weights * residuals.of(self._pilot, self._pilot.n)
        top = curvature.weights
        constant = self._bias_constant * (self._pilot.width / curvature.width) ** curvature.order
        regularizer = 0.0
        if curvature.fit is not None:
            top_influence = top * residuals.of(curvature.fit, len(top))
            regularizer = 3 * constant * constant * float(top_influence.dot(top_influence))
        bias = constant * float(top.dot(residuals.z[: len(top)]))
        return _MSETerms((2 * self._power + 1) * float(influence.dot(influence)), bias, regularizer)


class BandwidthSelector:
    """Selects bandwidths for one sample of votes, and any outcome.

    The pilot fits do not depend on the outcome, so event times with the same sample share them.
    `sides` are the untreated and the treated side. The `rule` is "mserd" for one bandwidth,
    "msetwo" for one on each side, or "cerrd" for one that minimizes the coverage error. `p` and `q`
    are the polynomial orders of the estimate and of its bias.
    """

    def __init__(self, sides: Sequence[SideSample], rule: str, p: int, q: int) -> None:
        self._sides, self._rule, self._p, self._q = sides, rule, p, q
        ranges = [float(side.distance[-1]) for side in sides]
        floors = (
            _mass_point_floors(sides) if any(side.heavily_tied for side in sides) else [0.0, 0.0]
        )
        self._pilot = max(min(_rule_of_thumb(sides), max(ranges)), *floors)
        if not min(self._pilot, *ranges) > 0:
            raise NotEstimable(SkipReason.FEW_VALUES)
        by_side = rule == "msetwo"
        self._caps = ranges if by_side else [max(ranges)] * 2
        self._floors = floors if by_side else [max(floors)] * 2
        highest = [side.fit(self._pilot, q + 1) for side in sides]
        self.pilot_fits = [fit.of_lower_order(p) for fit in highest]
        self.whole_widths = [reach * (1 + TOLERANCE) for reach in ranges]
        self._whole_range = self._curvatures(self.whole_widths, q + 2, regularize=False)
        self._coefficients = {
            (q + 1, q + 1): [_PilotCoefficient(fit, q + 1) for fit in highest],
            (q, p + 1): [_PilotCoefficient(fit.of_lower_order(q), p + 1) for fit in highest],
            (p, 0): [_PilotCoefficient(fit, 0) for fit in self.pilot_fits],
        }

    def select(self, residuals: Sequence[Residuals], resolution: float) -> tuple[Widths, Widths]:
        """Return the bandwidths ``h`` and ``b`` for the outcome in each side's `residuals`.

        If a standard error is below `resolution`, the outcome has no noise to trade against bias,
        and the pilot bandwidth is used.
        """
        p, q = self._p, self._q
        d = self._optimal_widths(q + 1, q + 1, residuals, self._whole_range, resolution)
        d = list(map(max, d, self._floors))
        b = self._optimal_widths(q, p + 1, residuals, self._curvatures(d, q + 1), resolution)
        h = self._optimal_widths(p, 0, residuals, self._curvatures(b, p + 1), resolution)
        if self._rule == "cerrd":
            # The coverage-optimal bandwidth shrinks faster with n than the MSE-optimal one.
            n = sum(len(side.distance) for side in self._sides)
            h = [width * n ** (-p / ((3 + p) * (3 + 2 * p))) for width in h]
        return h, b

    def _curvatures(self, widths: Widths, order: int, regularize: bool = True) -> list[_Curvature]:
        sides = zip(self._sides, widths, strict=True)
        return [_Curvature.of(side.fit(width, order), regularize) for side, width in sides]

    def _optimal_widths(
        self,
        order: int,
        power: int,
        residuals: Sequence[Residuals],
        curvature: Sequence[_Curvature],
        resolution: float,
    ) -> Widths:
        """Return the MSE-optimal bandwidths for the coefficient `power` of a fit of `order`.

        The bias is estimated from each side's `curvature` fit. No bandwidth exceeds the range of
        the running variable.
        """
        untreated, treated = side_terms = [
            coefficient.mse_terms(residuals[i], curvature[i])
            for i, coefficient in enumerate(self._coefficients[order, power])
        ]
        if self._rule != "msetwo":
            # The untreated side is mirrored, which changes the sign of its odd coefficients.
            bias = treated.bias - (-1) ** power * untreated.bias
            variance = treated.variance + untreated.variance
            side_terms = [
                _MSETerms(variance, bias, treated.regularizer + untreated.regularizer)
            ] * 2
        return [
            min(self._pilot * _optimal_multiple(terms, order, power), cap)
            if terms.variance > resolution**2
            else self._pilot
            for terms, cap in zip(side_terms, self._caps, strict=True)
        ]


def _optimal_multiple(terms: _MSETerms, order: int, power: int) -> float:
    """Return the MSE-optimal bandwidth as a multiple of the pilot bandwidth.

    It is ``(V / (2 (order + 1 - power) (B^2 + R))) ** (1 / (2 order + 3))``.
    """
    penalty = 2 * (order + 1 - power) * (terms.bias * terms.bias + terms.regularizer)
    return float(terms.variance / penalty) ** (1 / (2 * order + 3)) if penalty > 0 else math.inf


def _rule_of_thumb(sides: Sequence[SideSample]) -> float:
    """Return the pilot bandwidth ``C * min(sd, IQR / 1.349) * M ** (-1 / 5)``.

    ``C`` is the kernel's constant, ``M`` is the number of distinct values of the running variable,
    and 1.349 is the interquartile range of a standard normal.
    """
    untreated, treated = sides
    x = np.concatenate((-untreated.distance[::-1], treated.distance))
    spread = min(float(x.std(ddof=1)), (_quartile(x, 3) - _quartile(x, 1)) / 1.349)
    distinct = untreated.n_distinct + treated.n_distinct
    return treated.kernel.pilot_constant * spread * distinct ** (-1 / 5)


def _quartile(ordered: Floats, which: int) -> float:
    """Return quartile `which` of sorted values, as numpy's ``averaged_inverted_cdf`` defines it."""
    position = which * len(ordered)
    return float(ordered[(position - 1) // 4] + ordered[position // 4]) / 2


def _mass_point_floors(sides: Sequence[SideSample]) -> list[float]:
    """Return the bandwidths that include ten distinct values on each side, or all if fewer.

    With mass points, a smaller pilot bandwidth could hold too few values to fit a polynomial.
    """
    return [
        float(side.distance[side.edges[min(9, side.n_distinct - 1)]]) * (1 + TOLERANCE)
        for side in sides
    ]

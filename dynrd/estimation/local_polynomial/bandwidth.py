"""The three-step plug-in bandwidths of Calonico, Cattaneo and Titiunik (2014).

Each step finds the width that minimizes the mean squared error of one coefficient: first
``d`` for a pilot derivative, then ``b`` for the bias, then ``h`` for the estimate.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dynrd.core.arrays import Floats
from dynrd.core.exceptions import NotEstimable
from dynrd.estimation.local_polynomial.local_fit import (
    TOLERANCE,
    TOO_FEW_VALUES,
    LocalFit,
    SideSample,
)
from dynrd.estimation.local_polynomial.residuals import Residuals

Widths = Sequence[float]
"""One width for the untreated side and one for the treated side."""


class _Error(NamedTuple):
    """One side's share of a mean squared error, in units of the pilot width."""

    variance: float
    bias: float
    regularizer: float


class _Coefficient:
    """The coefficient of ``u ** power`` in a pilot fit, whose error a step minimizes."""

    def __init__(self, pilot: LocalFit, power: int) -> None:
        self._pilot, self._power = pilot, power
        self._weights = pilot.weights(power)
        self._bias_constant = float(self._weights @ (pilot.powers[-1] * pilot.u))

    def error(self, residuals: Residuals, curvature: LocalFit, regularize: bool) -> _Error:
        """Give ``V = (2 power + 1) sum((l e)^2)``, ``B = K beta`` and ``R = 3 K^2 var(beta)``.

        ``l`` are the coefficient's weights, ``K`` its bias constant, and ``beta`` the top
        coefficient of the `curvature` fit.
        """
        influence = self._weights * residuals.of(self._pilot, self._pilot.n)
        top = curvature.weights(curvature.order)
        constant = self._bias_constant * (self._pilot.width / curvature.width) ** curvature.order
        regularizer = 0.0
        if regularize:
            top_scores = top * residuals.of(curvature, curvature.n)
            regularizer = 3 * constant * constant * float(top_scores @ top_scores)
        bias = constant * float(top @ residuals.z[: curvature.n])
        return _Error((2 * self._power + 1) * float(influence @ influence), bias, regularizer)


class BandwidthSelector:
    """The plug-in rule for one sample of votes. Horizons with the same sample share it.

    Where the outcome varies by less than `resolution`, the pilot width stands.
    """

    def __init__(
        self, sides: Sequence[SideSample], rule: str, p: int, q: int, resolution: float
    ) -> None:
        self._least_variance = resolution**2
        self._sides, self._rule, self._p, self._q = sides, rule, p, q
        ranges = [float(side.distance[-1]) for side in sides]
        floors = _tenth_values(sides) if any(side.heavily_tied for side in sides) else [0.0, 0.0]
        self._pilot = max(min(_rule_of_thumb(sides), max(ranges)), *floors)
        if not min(self._pilot, *ranges) > 0:
            raise NotEstimable(TOO_FEW_VALUES)
        apart = rule == "msetwo"
        self._caps = ranges if apart else [max(ranges)] * 2
        self._floors = floors if apart else [max(floors)] * 2
        self.pilot_fits = [side.fit(self._pilot, p) for side in sides]
        self.whole_range = [
            side.fit(reach * (1 + TOLERANCE), q + 2)
            for side, reach in zip(sides, ranges, strict=True)
        ]
        self._coefficients = {
            (order, power): [_Coefficient(side.fit(self._pilot, order), power) for side in sides]
            for order, power in ((q + 1, q + 1), (q, p + 1))
        }
        self._coefficients[p, 0] = [_Coefficient(fit, 0) for fit in self.pilot_fits]

    def select(self, residuals: Sequence[Residuals]) -> tuple[Widths, Widths]:
        """Choose ``h`` and ``b`` for the outcome behind each side's `residuals`."""
        p, q = self._p, self._q
        d = self._step(q + 1, q + 1, residuals, self.whole_range, regularize=False)
        d = list(map(max, d, self._floors))
        b = self._step(q, p + 1, residuals, self._fits(d, q + 1))
        h = self._step(p, 0, residuals, self._fits(b, p + 1))
        if self._rule == "cerrd":
            n = sum(len(side.distance) for side in self._sides)
            h = [width * n ** (-p / ((3 + p) * (3 + 2 * p))) for width in h]
        return h, b

    def _fits(self, widths: Widths, order: int) -> list[LocalFit]:
        return [side.fit(width, order) for side, width in zip(self._sides, widths, strict=True)]

    def _step(
        self,
        order: int,
        power: int,
        residuals: Sequence[Residuals],
        curvature: Sequence[LocalFit],
        regularize: bool = True,
    ) -> Widths:
        """Give ``(V / (2 (order + 1 - power) (B^2 + R))) ** (1 / (2 order + 3))``."""
        untreated, treated = errors = [
            coefficient.error(residuals[i], curvature[i], regularize)
            for i, coefficient in enumerate(self._coefficients[order, power])
        ]
        if self._rule != "msetwo":
            # The untreated side is mirrored, which changes the sign of its odd coefficients.
            bias = treated.bias - (-1) ** power * untreated.bias
            variance = treated.variance + untreated.variance
            errors = [_Error(variance, bias, treated.regularizer + untreated.regularizer)] * 2
        return [
            min(self._pilot * _optimum(error, order, power), cap)
            if error.variance > self._least_variance
            else self._pilot
            for error, cap in zip(errors, self._caps, strict=True)
        ]


def _optimum(error: _Error, order: int, power: int) -> float:
    """Give the best width as a multiple of the pilot."""
    penalty = 2 * (order + 1 - power) * (error.bias * error.bias + error.regularizer)
    return float(error.variance / penalty) ** (1 / (2 * order + 3)) if penalty > 0 else math.inf


def _rule_of_thumb(sides: Sequence[SideSample]) -> float:
    """Give ``C * min(sd, IQR / 1.349) * M ** (-1 / 5)``, for ``M`` distinct values."""
    untreated, treated = sides
    x = np.concatenate((-untreated.distance[::-1], treated.distance))
    spread = min(float(x.std(ddof=1)), (_quartile(x, 3) - _quartile(x, 1)) / 1.349)
    distinct = untreated.n_distinct + treated.n_distinct
    return treated.kernel.pilot_constant * spread * distinct ** (-1 / 5)


def _quartile(ordered: Floats, which: int) -> float:
    """Read numpy's ``averaged_inverted_cdf`` quartile off sorted values."""
    position = which * len(ordered)
    return float(ordered[(position - 1) // 4] + ordered[position // 4]) / 2


def _tenth_values(sides: Sequence[SideSample]) -> list[float]:
    """Give the widths that reach each side's tenth distinct value, or its last."""
    return [
        float(side.distance[side.edges[min(9, side.n_distinct - 1)]]) * (1 + TOLERANCE)
        for side in sides
    ]

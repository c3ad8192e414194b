"""The joint method's local linear estimates, with their worst bias at a given smoothness.

On each side, an estimate adds up a regression of the level and one for each leg of growth. Each
has a curve of its own, so their worst biases add up too.
"""

import copy
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize

from dynrd.core.arrays import Floats
from dynrd.core.exceptions import NotEstimable
from dynrd.estimation.dynamic.methods import joint
from dynrd.estimation.dynamic.methods.run import CellDetails, EstimationPlan, EstimationRun
from dynrd.estimation.local_polynomial import curvature
from dynrd.estimation.local_polynomial.bandwidth import Widths
from dynrd.estimation.local_polynomial.grouped_fit import GroupedFit, Groups
from dynrd.inference.worst_case import worst_bias

Smoothness = tuple[float, float]
"""The largest second derivatives of the level and of growth."""

_PAST = 1.001
"""A bandwidth is this many times the distance of a vote that it must reach."""


class BiasBound(NamedTuple):
    """One estimate's worst bias, with the bandwidth and the smoothness behind it.

    `leverage` is the largest share that one vote has of the squared weights. `n_values` counts the
    distinct distances in the poorest regression.
    """

    max_bias: float
    h: float
    smoothness_level: float
    smoothness_growth: float
    leverage: float
    n_values: int


class Curve(NamedTuple):
    """One regression: its side's votes, with no weight for those that take no part."""

    groups: Groups
    values: Floats
    is_growth: bool

    def weights(self, h: float) -> Floats:
        """Give the weights of the average intercept, for the votes inside `h`."""
        return GroupedFit(self.groups, h, 1).intercept_weights(np.asarray(self.groups.shares))

    def bias(self, weights: Floats, smoothness: Smoothness) -> float:
        """Give the worst bias of `weights`."""
        distance = self.groups.distance[: len(weights)]
        return smoothness[self.is_growth] * worst_bias(weights, distance)

    @property
    def distances(self) -> Floats:
        """The distinct distances of the votes that take part."""
        return np.unique(self.groups.distance[np.asarray(self.groups.weights) > 0])


def estimate(
    plan: EstimationPlan, smoothness: Smoothness | None
) -> tuple[EstimationRun, list[BiasBound]]:
    """Estimate the study's effects, and bound the bias of each that has an estimate.

    The plan must have ``p = q = 1``, so that nothing is corrected.
    """
    bounds = []

    def method(run: EstimationRun) -> None:
        def use(horizon: BiasAwareEstimator) -> None:
            bound = horizon.bound()
            run.enter(horizon.kept, *horizon.estimate(horizon.kept, horizon.windows))
            bounds.append(bound)

        joint.for_each_horizon(use, run, partial(BiasAwareEstimator, smoothness))

    return EstimationRun(plan, plan.study.estimands, method), bounds


class BiasAwareEstimator(joint.EventTimeEstimator):
    """A horizon whose bandwidth is chosen against the worst curve."""

    def __init__(self, smoothness: Smoothness | None, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._given = smoothness

    def bound(self) -> BiasBound:
        """Bound the bias of the prepared estimate."""
        h, sides, smoothness = self._h[0], self._curves(), self._smoothness()
        bias, squares = 0.0, []
        for side in sides:
            weights = [curve.weights(h) for curve in side]
            bias += sum(map(partial(Curve.bias, smoothness=smoothness), side, weights))
            squares.append(np.square(weights).sum(axis=0))
        shares = np.concatenate(squares)
        n_values = min(side[-1].groups.kernel.inside(side[-1].distances, h) for side in sides)
        growth = smoothness[1] if len(sides[0]) > 1 else np.nan
        return BiasBound(bias, h, smoothness[0], growth, shares.max() / shares.sum(), n_values)

    def _curves(self, everyone: bool = False) -> list[list[Curve]]:
        """Give each side's regressions, the level first: on the kept cohorts, or on `everyone`."""
        shares, sides = np.zeros(self.sample.groups[0].size), []
        shares[[record.cohort for record in self.kept]] = [record.weight for record in self.kept]
        for groups, columns in zip(
            self.sample.groups, self.sample.split(self.columns), strict=True
        ):
            weights = ((shares[groups.codes] > 0) | everyone) * 1.0
            weights *= 1 if groups.weights is None else groups.weights
            terms = [(columns[0], np.ones(1)), *self.estimand.growth_segments(columns)]
            sides.append(
                [
                    Curve(replace(groups, weights=weights * marked, shares=shares), values, i > 0)
                    for i, (values, marked) in enumerate(terms)
                ]
            )
        return sides

    def _smoothness(self) -> Smoothness:
        if self._given is not None:
            return self._given
        found = [0.0, 0.0]
        for side in self._curves(everyone=True):
            for groups, values, is_growth in side:
                found[is_growth] = max(found[is_growth], curvature.rule_of_thumb(groups, values))
        return found[0], found[1]

    def _bandwidths(self, run: EstimationRun) -> tuple[Widths, Widths]:
        """Minimize the worst squared bias plus the variance, with residuals from a pilot fit.

        The pilot also settles which cohorts count. No width that would lose one of them is tried,
        as the search would otherwise gain by dropping a thin cohort from the target.
        """
        if not isinstance(self._options.bandwidth, str):
            return self._options.bandwidth, self._options.bandwidth
        needed = self._needed_widths()
        width = self._pilot_width(needed)
        pilot = copy.copy(self)
        pilot._records = [replace(record, details=CellDetails()) for record in self.kept]
        pilot._settle(run, (width, width), (width, width))
        if not pilot.kept:
            return (width, width), (width, width)
        sides, smoothness = pilot._curves(), pilot._smoothness()
        least = max(*needed[[record.cohort for record in pilot.kept]], _reaching(sides, 2))
        error = partial(_worst_error, sides, [_noise(side, width) for side in sides], smoothness)
        h = _minimize(error, least, 2 * self.sample.distance.max())
        return (h, h), (h, h)

    def _needed_widths(self) -> Floats:
        """Give the width at which each cohort has ``min_obs`` clean votes on both sides."""
        wanted, found = self._options.joint_min_obs, []
        for side in self._curves(everyone=True):
            groups = side[-1].groups
            clean = np.asarray(groups.weights) > 0
            own = (groups.distance[clean & (groups.codes == code)] for code in range(groups.size))
            found.append([each[wanted - 1] if len(each) >= wanted else np.inf for each in own])
        return _PAST * np.max(found, axis=0)

    def _pilot_width(self, needed: Floats) -> float:
        """Give a width with three values on each side, that serves half the cohorts or more."""
        whole = 2 * self.sample.distance.max()
        if not (whole and np.isfinite(needed).any()):
            return whole or 1.0
        groups, z = self.sample.groups, self._linearized((whole, whole))
        least = max(np.median(needed[np.isfinite(needed)]), _reaching(self._curves(True), 3))
        outcomes = list(map(Groups.centered, groups, z))
        return curvature.pilot_width([side.distance for side in groups], outcomes, float(least))


def _reaching(sides: list[list[Curve]], n_values: int) -> float:
    """Give the width that reaches so many distinct values in every regression, or all of them."""
    return _PAST * max(side[-1].distances[:n_values][-1] for side in sides)


def _noise(side: list[Curve], width: float) -> Floats:
    """Give the covariance of a vote's residuals in one side's regressions, inside `width`."""
    fits = [GroupedFit(curve.groups, width, 1) for curve in side]
    rows = zip(fits, side, strict=True)
    residuals = np.array([fit.unexplained(curve.values)[: fit.n] for fit, curve in rows])
    squares = np.square([np.asarray(curve.groups.weights)[: fits[0].n] for curve in side])
    variances = np.average(residuals**2, axis=1, weights=squares)
    among_clean = (residuals * squares[-1]) @ residuals.T
    scale = np.sqrt(variances / np.where(among_clean.diagonal() > 0, among_clean.diagonal(), 1))
    return among_clean * np.outer(scale, scale)


def _worst_error(
    sides: list[list[Curve]], noises: list[Floats], smoothness: Smoothness, h: float
) -> float:
    """Give the root of the worst squared bias plus the variance."""
    bias = variance = 0.0
    for side, noise in zip(sides, noises, strict=True):
        try:
            weights = np.array([curve.weights(h) for curve in side])
        except NotEstimable:
            return np.inf
        bias += sum(map(partial(Curve.bias, smoothness=smoothness), side, weights))
        variance += (weights @ weights.T * noise).sum()
    return float(np.hypot(bias, np.sqrt(max(variance, 0))))


def _minimize(error: Callable[[float], float], least: float, most: float) -> float:
    """Search a grid, as a coarse score gives several dips, and then around its best point.

    Widths that reach the same two values are equally good. A slight tilt picks the least of them.
    """
    grid = np.linspace(0, np.log(most / least), 8)

    def at(step: float) -> float:
        return error(least * np.exp(step)) * (1 + 1e-8 * step)

    errors = [at(step) for step in grid]
    best = int(np.argmin(errors))
    around = grid[max(best - 1, 0)], grid[min(best + 1, len(grid) - 1)]
    found = optimize.minimize_scalar(at, bounds=around, method="bounded", options={"xatol": 1e-7})
    return float(least * np.exp(found.x if found.fun < errors[best] else grid[best]))

"""Local linear estimates by the joint method, with a bound on their bias.

This follows Armstrong and Kolesár's bias-aware inference: instead of estimating the bias, assume a
bound on the second derivative of the regression function, and find the largest bias that it allows.
On each side, the estimate is the sum of a regression of the level and one for each growth segment.
Each has its own regression function, so their worst-case biases add up.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import optimize

from dynrd.core.arrays import Floats
from dynrd.core.exceptions import NotEstimable
from dynrd.estimation.dynamic.methods import joint
from dynrd.estimation.dynamic.methods.cells import CellEstimates, skipped
from dynrd.estimation.dynamic.methods.pooled import PooledCell, at_bandwidths, pooled_cells
from dynrd.estimation.dynamic.methods.run import EstimationPlan, EstimationRun, aggregate
from dynrd.estimation.local_polynomial import curvature
from dynrd.estimation.local_polynomial.bandwidth import Widths
from dynrd.estimation.local_polynomial.grouped_fit import GroupedFit, Groups
from dynrd.inference.worst_case import worst_bias

Smoothness = tuple[float, float]
"""The bounds on the absolute second derivative of the level and of growth, in that order."""

_JUST_BEYOND = 1.001
"""The factor by which a bandwidth exceeds a vote's distance, so that its kernel weight is not 0."""


class BiasBound(NamedTuple):
    """One estimate's worst-case bias, with the bandwidth and the smoothness bounds behind it.

    `leverage` is the largest share of any one vote in the sum of squared weights. `n_values` is the
    smallest number of distinct values of the running variable inside `h` in any regression.
    """

    max_bias: float
    h: float
    smoothness_level: float
    smoothness_growth: float
    leverage: float
    n_values: int


class Curve(NamedTuple):
    """One local linear regression of `values` on one side: of the level, or of growth.

    `groups` holds all of the side's votes, with zero weight on those outside the regression.
    """

    groups: Groups
    values: Floats
    is_growth: bool

    def weights(self, h: float) -> Floats:
        """Return the weights of the average cohort intercept, for the votes inside `h`."""
        return GroupedFit(self.groups, h, 1).intercept_weights(np.asarray(self.groups.shares))

    def bias(self, weights: Floats, smoothness: Smoothness) -> float:
        """Return the largest bias that an estimate with these `weights` has under `smoothness`."""
        distance = self.groups.distance[: len(weights)]
        return smoothness[self.is_growth] * worst_bias(weights, distance)

    @property
    def distances(self) -> Floats:
        """The distinct distances from the cutoff of the votes in the regression, sorted."""
        return np.unique(self.groups.distance[np.asarray(self.groups.weights) > 0])


def estimate(
    plan: EstimationPlan, smoothness: Smoothness | None
) -> tuple[EstimationRun, list[BiasBound]]:
    """Estimate the study's effects, and return the run and a bias bound for each estimate.

    A `smoothness` of None selects the rule of thumb. The plan must have ``p = q = 1``, which turns
    the bias correction off.
    """
    estimands = plan.study.estimands
    estimates = []
    bounds = []
    with np.errstate(all="ignore"):
        for cell in pooled_cells(plan, estimands, True, partial(_bandwidths, smoothness)):
            if not cell.kept:
                estimates.append(CellEstimates(cell.source, cell.records))
                continue
            try:
                prepared = joint.prepare(cell)
                bound = _bound(prepared.cell, smoothness)
                estimates.append(joint.average_of_cohorts(prepared))
                bounds.append(bound)
            except NotEstimable as error:
                estimates.append(skipped(cell.source, cell.records, error))
    return aggregate(plan, estimands, joint.estimate, True, estimates), bounds


def _bound(cell: PooledCell, given: Smoothness | None) -> BiasBound:
    """Return the worst-case bias of the estimate of a cell whose covariates have been removed."""
    h = cell.h[0]
    sides = _curves(cell)
    smoothness = given or _rule_of_thumb(cell)
    bias = 0.0
    squares = []
    for side in sides:
        weights = [curve.weights(h) for curve in side]
        bias += sum(map(partial(Curve.bias, smoothness=smoothness), side, weights))
        squares.append(np.square(weights).sum(axis=0))
    shares = np.concatenate(squares)
    n_values = min(side[-1].groups.kernel.inside(side[-1].distances, h) for side in sides)
    growth = smoothness[1] if len(sides[0]) > 1 else np.nan
    return BiasBound(bias, h, smoothness[0], growth, shares.max() / shares.sum(), n_values)


def _curves(cell: PooledCell, everyone: bool = False) -> list[list[Curve]]:
    """Return each side's regressions, on the kept cohorts or, if `everyone`, on all of them.

    The level comes first. The last regression has the fewest votes, because the comparison
    group only shrinks from one growth segment to the next.
    """
    shares = cell.shares
    sides = []
    for groups, columns in zip(cell.sample.groups, cell.sample.split(cell.columns), strict=True):
        weights = ((shares[groups.codes] > 0) | everyone) * 1.0
        weights *= 1 if groups.weights is None else groups.weights
        terms = [(columns[0], np.ones(1)), *cell.estimand.growth_segments(columns)]
        curves = [
            Curve(replace(groups, weights=weights * mask, shares=shares), values, i > 0)
            for i, (values, mask) in enumerate(terms)
        ]
        sides.append(curves)
    return sides


def _rule_of_thumb(cell: PooledCell) -> Smoothness:
    """Return the largest rule-of-thumb curvature of the level, and that of growth."""
    found = [0.0, 0.0]
    for side in _curves(cell, everyone=True):
        for groups, values, is_growth in side:
            found[is_growth] = max(found[is_growth], curvature.rule_of_thumb(groups, values))
    return found[0], found[1]


def _bandwidths(given: Smoothness | None, cell: PooledCell) -> tuple[Widths, Widths]:
    """Return the user's bandwidth, or the one that minimizes worst-case mean squared error.

    A pilot fit supplies the residual variances and decides which cohorts are kept. No bandwidth
    that would lose one of those is tried, because the search could otherwise lower the error by
    dropping a small cohort, which changes the estimand.
    """
    bandwidth = cell.plan.options.bandwidth
    if not isinstance(bandwidth, str):
        return bandwidth, bandwidth
    needed = _needed_widths(cell)
    width = _pilot_width(cell, needed)
    pilot = at_bandwidths(cell, (width, width), (width, width))
    if not pilot.kept:
        return pilot.h, pilot.b
    pilot = joint.prepare(pilot).cell
    sides = _curves(pilot)
    smoothness = given or _rule_of_thumb(pilot)
    lower = max(*needed[[record.cohort for record in pilot.kept]], _width_reaching(sides, 2))
    covariances = [_residual_covariance(side, width) for side in sides]
    error = partial(_worst_case_rmse, sides, covariances, smoothness)
    h = _minimize(error, lower, 2 * cell.sample.distance.max())
    return (h, h), (h, h)


def _needed_widths(cell: PooledCell) -> Floats:
    """Return the bandwidth at which each cohort has ``min_obs`` comparison votes per side."""
    wanted = cell.plan.options.joint_min_obs
    found = []
    for side in _curves(cell, everyone=True):
        groups = side[-1].groups
        in_fit = np.asarray(groups.weights) > 0
        own = (groups.distance[in_fit & (groups.codes == code)] for code in range(groups.size))
        found.append([each[wanted - 1] if len(each) >= wanted else np.inf for each in own])
    return _JUST_BEYOND * np.max(found, axis=0)


def _pilot_width(cell: PooledCell, needed: Floats) -> float:
    """Return the pilot bandwidth, given the one that each cohort has `needed`.

    It is wide enough for at least half of the cohorts that any bandwidth can serve. It also
    covers three distinct values on each side, since a line fits two exactly.
    """
    whole = 2 * cell.sample.distance.max()
    if not (whole and np.isfinite(needed).any()):
        return whole or 1.0
    groups = cell.sample.groups
    outcomes = list(map(Groups.centered, groups, cell.linearized((whole, whole))))
    three_values = _width_reaching(_curves(cell, everyone=True), 3)
    lower = max(np.median(needed[np.isfinite(needed)]), three_values)
    return curvature.pilot_width([side.distance for side in groups], outcomes, float(lower))


def _width_reaching(sides: list[list[Curve]], n_values: int) -> float:
    """Return the bandwidth that covers `n_values` distinct distances in every regression.

    A regression with fewer distinct distances is covered in full.
    """
    return _JUST_BEYOND * max(side[-1].distances[:n_values][-1] for side in sides)


def _residual_covariance(side: list[Curve], width: float) -> Floats:
    """Estimate the covariance matrix of a vote's residuals across one side's regressions.

    Each variance comes from that regression's votes inside `width`. The correlations come from the
    last comparison group, whose votes are in all of the regressions.
    """
    fits = [GroupedFit(curve.groups, width, 1) for curve in side]
    rows = zip(fits, side, strict=True)
    residuals = np.array([fit.raw_residuals(curve.values)[: fit.n] for fit, curve in rows])
    squares = np.square([np.asarray(curve.groups.weights)[: fits[0].n] for curve in side])
    variances = np.average(residuals**2, axis=1, weights=squares)
    products = (residuals * squares[-1]) @ residuals.T
    scale = np.sqrt(variances / np.where(products.diagonal() > 0, products.diagonal(), 1))
    return products * np.outer(scale, scale)


def _worst_case_rmse(
    sides: list[list[Curve]], covariances: list[Floats], smoothness: Smoothness, h: float
) -> float:
    """Return ``sqrt(worst-case bias ** 2 + variance)`` of the estimate at bandwidth `h`."""
    bias = variance = 0.0
    for side, covariance in zip(sides, covariances, strict=True):
        try:
            # A bandwidth too narrow for some regression must lose the search, not end it.
            weights = np.array([curve.weights(h) for curve in side])
        except NotEstimable:
            return np.inf
        bias += sum(map(partial(Curve.bias, smoothness=smoothness), side, weights))
        variance += (weights @ weights.T * covariance).sum()
    return float(np.hypot(bias, np.sqrt(max(variance, 0))))


def _minimize(error: Callable[[float], float], lower: float, upper: float) -> float:
    """Return the bandwidth between `lower` and `upper` that minimizes `error`.

    A discrete running variable creates several local minima, so this searches a logarithmic grid
    first and then refines its best point. Bandwidths that cover the same two values have the same
    error, so a tiny penalty on width breaks the tie in favor of the narrowest.
    """
    grid = np.linspace(0, np.log(upper / lower), 8)

    def at(step: float) -> float:
        return error(lower * np.exp(step)) * (1 + 1e-8 * step)

    errors = [at(step) for step in grid]
    best = int(np.argmin(errors))
    around = grid[max(best - 1, 0)], grid[min(best + 1, len(grid) - 1)]
    found = optimize.minimize_scalar(at, bounds=around, method="bounded", options={"xatol": 1e-7})
    return float(lower * np.exp(found.x if found.fun < errors[best] else grid[best]))

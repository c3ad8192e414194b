"""The joint method's means at the cutoff on one side, averaged over cohorts, with their scores.

Each mean is a regression with an intercept for every cohort and one shared polynomial. With ``l``
the weights of the average intercept at order ``p`` and bandwidth ``h``, and ``c`` those of the
coefficient of ``x ** (p + 1)`` at order ``q`` and bandwidth ``b``::

    l_bc  = l - (l @ x ** (p + 1)) * c
    mean  = l_bc @ y
    score = l_bc * e

Every `Estimates` here has two rows: the conventional one, from ``l``, and the corrected one.
"""

from dataclasses import replace
from functools import cached_property
from typing import cast

import numpy as np

from dynrd.core.arrays import Bools, Floats
from dynrd.core.options import FitOptions
from dynrd.estimation.local_polynomial.grouped_fit import GroupedFit, Groups, own_slopes
from dynrd.inference import Estimates

VOTES_PER_COEFFICIENT = 5
"""With fewer stand-ins than this for each coefficient, their plain mean replaces their curve."""

FAR_OUTSIDE = 0.25
"""The share of votes, beyond chance, that may lie outside the range of their stand-ins."""


class LocalRegression:
    """The main fit and the bias fit on some of a side's votes. `conditions` join the bias fit."""

    def __init__(
        self, groups: Groups, h: float, b: float, options: FitOptions, conditions: Floats | None
    ) -> None:
        self._groups, self._options = groups, options
        self.main = GroupedFit(groups, h, options.p)
        self._bias = self.full = GroupedFit(groups, b, options.q)
        if conditions is not None:
            self.full = GroupedFit(groups, b, options.q, conditions)

    @cached_property
    def average(self) -> Floats:
        """The weights ``l`` and ``l_bc`` of the average over cohorts."""
        return self.weights(cast(Floats, self._groups.shares))

    def weights(self, shares: Floats) -> Floats:
        """Give ``l`` and ``l_bc`` for the sum of `shares` times the cohorts' intercepts."""
        main, bias, power = self.main, self._bias, self._options.p + 1
        weights = np.zeros((2, len(self._groups.distance)))
        weights[:, : main.n] = plain = main.intercept_weights(shares)
        if bias.order >= power:
            leading = plain @ (self._groups.distance[: main.n] / bias.width) ** power
            weights[1, : bias.n] -= leading * bias.power_weights(power)
        return weights

    def estimates(self, weights: Floats, z: Floats) -> Estimates:
        """Apply `weights` to `z`, and score each vote."""
        return Estimates(weights @ z, weights * self.residuals(z))

    def residuals(self, z: Floats) -> Floats:
        """Give the residuals that go with ``l``, and those that go with ``l_bc``."""
        kind = self._options.residual_kind
        if kind == "nn":
            return np.tile(self._groups.neighbor_residuals(z, self._options.matches), (2, 1))
        return np.array([fit.residuals(z, kind) for fit in (self.main, self.full)])


class CutoffMeans:
    """Estimates means on one side, from the votes within its two bandwidths.

    `conditions` are the covariates of ``conditional_on``, followed by `n_indicators` of dynrd's own.
    `flags` gather what had to give: "unspanned" if the stand-ins of some votes do not span them,
    "borrowed" if other votes stood in, and "flat" if their plain mean did. `max_df` are the
    degrees of freedom that the weights of a `contrast` allow.
    """

    def __init__(
        self,
        groups: Groups,
        h: float,
        b: float,
        options: FitOptions,
        conditions: Floats | None,
        n_indicators: int = 0,
    ) -> None:
        self.groups, self._widths, self._options = groups, (h, b), options
        self._conditions = conditions
        self._own = np.empty((0, 0)) if conditions is None else conditions[: -n_indicators or None]
        self.flags, self.max_df = set[str](), np.inf

    @cached_property
    def everyone(self) -> LocalRegression:
        """The regression on all votes."""
        return LocalRegression(self.groups, *self._widths, self._options, None)

    def with_own_slopes(self, marked: Floats | None) -> "CutoffMeans":
        """Give a ``gamma`` of its own to each cohort that has enough `marked` votes, if two do."""
        if marked is None or not len(own := self._own) or (groups := self.groups).size == 1:
            return self
        counts = groups.counts(marked, groups.kernel.inside(groups.distance, self._widths[1]))
        shares = groups.shares_of(counts >= 2 * VOTES_PER_COEFFICIENT * len(own))
        if not len(apart := own_slopes(own, groups.codes, shares)):
            return self
        conditions = np.vstack([cast(Floats, self._conditions), apart])
        return CutoffMeans(groups, *self._widths, self._options, conditions, len(conditions))

    def among(self, marked: Floats) -> LocalRegression:
        """Give the regression on the votes that are `marked` with a 1."""
        return LocalRegression(self._only(marked), *self._widths, self._options, None)

    def comparison_regression(self, marked: Floats) -> LocalRegression:
        """Give the regression on the votes that are `marked`, and on their conditions."""
        return LocalRegression(self._only(marked), *self._widths, self._options, self._conditions)

    def sparse_comparison_regression(self, marked: Floats, needed: Floats) -> LocalRegression:
        """Give `comparison_regression` for the votes that are `needed`, where few may be `marked`.

        In a cohort that has too few, all its other votes stand in.
        """
        groups, options, n = self.groups, self._options, self.everyone.main.n
        few = groups.counts(marked, n) < options.joint_min_obs
        few &= groups.totals(needed) > 0
        if few.any():
            self.flags.add("borrowed")
        marked = np.where(groups.spread(few, len(marked)), 1 - needed, marked)
        if marked[:n].sum() < VOTES_PER_COEFFICIENT * (options.q + 1):
            options = replace(options, p=0, q=0)
            self.flags.add("flat")
        return LocalRegression(self._only(marked), *self._widths, options, self._conditions)

    def mean(self, values: Floats) -> Estimates:
        """Give the mean of `values`."""
        return self.everyone.estimates(self.everyone.average, values)

    def imputed(
        self,
        base: Floats,
        values: Floats,
        comparison: LocalRegression,
        over: LocalRegression,
        factor: Floats | None = None,
    ) -> Estimates:
        """Give the mean, `over` some votes, of ``base + factor * prediction``.

        The prediction is the mean of `values` among the `comparison` of the vote's own cohort, moved
        by ``gamma`` times the difference in conditions. That difference is not small, so the error
        of ``gamma`` counts.
        """
        outer, fit = over.average, comparison.full
        reach = outer if factor is None else outer * factor
        if conditional := fit.kept.any():
            conditions, moved = (
                cast(Floats, self._conditions)[fit.kept],
                self.moved(values, comparison),
            )
            base, values = base + (moved if factor is None else factor * moved), values - moved
        if factor is None:  # The cohorts' intercepts absorb the rest of the prediction.
            inner, filled = comparison.average, base
        else:
            inner = np.array([comparison.weights(self.groups.totals(reach[i]))[i] for i in (0, 1)])
            intercepts = comparison.main.coefficients(values)[0]
            filled = base + factor * self.groups.spread(intercepts, len(base))
        residuals = comparison.residuals(values)
        influence = outer * over.residuals(filled) + inner * residuals
        if conditional:
            through_slopes = (reach - inner) @ conditions.T @ fit.covariate_weights
            influence[:, : fit.n] += through_slopes * residuals[1, : fit.n]
        if len(self._own) and not _spans(fit, self._own, reach[0] != 0):
            self.flags.add("unspanned")
        return Estimates(outer @ base + inner @ values, influence)

    def moved(self, values: Floats, comparison: LocalRegression) -> Floats:
        """Give ``gamma`` times each vote's conditions, with ``gamma`` fitted to the `comparison`."""
        if not (fit := comparison.full).kept.any():
            return np.zeros(len(values))
        return (fit.covariate_weights @ values[: fit.n]) @ cast(Floats, self._conditions)[fit.kept]

    def contrast(self, values: Floats, marked: Floats) -> Estimates:
        """Give what the `marked` votes predict for the others' `values`, less the others' own."""
        comparison, others = self.comparison_regression(marked), self.among(1 - marked)
        squares = (comparison.average[1] - others.average[1]) ** 2
        self.max_df = float(squares.sum() ** 2 / (squares @ squares))
        return self.imputed(-values, values, comparison, others)

    def _only(self, marked: Floats) -> Groups:
        weights = self.groups.weights
        return replace(self.groups, weights=marked if weights is None else weights * marked)


def _spans(fit: GroupedFit, conditions: Floats, needed: Bools) -> bool:
    """Whether the votes of `fit` cover the conditions of the other votes that are `needed`."""
    comparison, kept = np.flatnonzero(fit.kernel_weights), fit.kept[: len(conditions)]
    others = needed & (cast(Floats, fit.groups.weights) == 0)
    if not others.any():
        return True
    if any(np.abs(fit.unexplained(row)[others]).max() > 1e-4 for row in conditions[~kept]):
        return False
    seen, wanted = conditions[kept][:, comparison], conditions[kept][:, others]
    outside = (wanted < seen.min(axis=1, keepdims=True)) | (
        wanted > seen.max(axis=1, keepdims=True)
    )
    allowed = (FAR_OUTSIDE + 2 / (len(comparison) + 1)) * others.sum() + 2
    return bool((outside.sum(axis=1) <= allowed).all())

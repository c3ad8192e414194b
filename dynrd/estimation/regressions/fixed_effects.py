"""Least squares with two-way fixed effects, on a sparse design that is held in blocks of rows.

Every group lies in one block, so its fixed effect is removed there. Only cross-products are added
up over the blocks, and no working array is larger than a block.
"""

import operator
from collections.abc import Iterator, Sequence

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from dynrd.core.arrays import Bools, Floats, Ints
from dynrd.core.exceptions import NotEstimable
from dynrd.core.panel import Dataset


def indicators(codes: Ints, n_codes: int, values: Floats | None = None) -> sparse.csr_matrix:
    """Return a dummy column for each of `n_codes` codes, with each row multiplied by `values`."""
    n = len(codes)
    if values is None:
        values = np.ones(n)
    return sparse.csr_matrix((values, codes, np.arange(n + 1)), (n, n_codes))


class Block:
    """The rows of a regression that belong to some whole groups.

    `rows` are rows of the panel, and `design` has the regressors of each. `groups` has a code for
    each row's group, in increasing order. A group is a unit, or one of a unit's votes, and `units`
    has the unit of each group.
    """

    def __init__(self, dataset: Dataset, rows: Ints, groups: Ints, design: sparse.csr_matrix):
        panel = dataset.panel
        self.rows = rows
        self.design = design
        self.period = panel.period.codes[rows]
        self._n_periods = len(panel.period.values)
        self._starts = np.flatnonzero(np.diff(groups, prepend=-1))
        self._lengths = np.diff(self._starts, append=len(rows))
        self.units = panel.unit[rows[self._starts]]
        self.weights = np.broadcast_to(1.0, len(rows))  # This takes no memory.
        if dataset.row_weights is not None:
            self.weights = dataset.row_weights[rows]
        self._group_weights = np.add.reduceat(self.weights, self._starts)

    def demean(self, values: Floats) -> Floats:
        """Subtract from `values` their weighted mean in each group."""
        means = np.add.reduceat(self.weights * values, self._starts) / self._group_weights
        return values - means.repeat(self._lengths)

    def group_sums(self, values: Floats) -> tuple[sparse.csr_matrix, sparse.csr_matrix]:
        """Sum the regressors and the period dummies within each group, weighted by `values`."""
        n = len(self.rows)
        bounds = np.append(self._starts, n)
        summation = sparse.csr_matrix((values, np.arange(n), bounds), (len(self.units), n))
        return summation @ self.design, summation @ indicators(self.period, self._n_periods)

    def cross_products(self) -> tuple[Floats, Floats, Floats, sparse.csr_matrix]:
        """Return the regressors' sums of squares, and ``X'X``, ``P'X`` and ``P'P`` within groups.

        ``X`` are the regressors and ``P`` the period dummies. Demeaning would make them dense, so
        the part that the groups' means explain is subtracted from the raw cross-products instead.
        """
        weights = np.array(self.weights)
        weighted = self.design
        if (weights != 1).any():
            weighted = sparse.diags(weights) @ self.design
        raw = (self.design.T @ weighted).toarray()
        raw_by_period = (indicators(self.period, self._n_periods).T.tocsr() @ weighted).toarray()
        raw_periods = sparse.diags(np.bincount(self.period, weights, self._n_periods))
        # Sums that are divided by the root of the group's weight have that part as cross-product.
        sums, period_sums = self.group_sums(
            weights / np.sqrt(self._group_weights).repeat(self._lengths)
        )
        dense_sums = sums.toarray()
        return (
            raw.diagonal(),
            raw - dense_sums.T @ dense_sums,
            raw_by_period - period_sums.T @ dense_sums,
            (raw_periods - period_sums.T @ period_sums).tocsr(),
        )


class _PeriodEffects:
    """Solves the normal equations of the period effects, whose matrix `system` is ``P'P``."""

    def __init__(self, system: sparse.csr_matrix) -> None:
        # In each connected set of periods, one effect is not identified and is set to zero.
        component = connected_components(system, directed=False)[1]
        self._free = np.ones(len(component), dtype=bool)
        self._free[np.unique(component, return_index=True)[1]] = False
        self.rank = int(self._free.sum())
        if self.rank:
            self._solver = splu(system[self._free][:, self._free].tocsc())

    def solve(self, sums: Floats) -> Floats:
        """Return the period effects of some demeaned variables, from their `sums` by period."""
        effects = np.zeros(sums.shape)
        if self.rank:
            effects[self._free] = self._solver.solve(sums[self._free])
        return effects


class FixedEffectsRegression:
    """Weighted least squares on the regressors in `blocks`, with group and period fixed effects.

    The first `n_effects` regressors are the treatment indicators, whose coefficients are reported.
    Collinear regressors are allowed, because the solution uses a generalized inverse.

    Attributes
    ----------
    identified
        Indicates the reported coefficients that are the same in every solution.
    rank
        The number of coefficients, including the fixed effects.
    """

    def __init__(self, blocks: Sequence[Block], n_effects: int) -> None:
        self._blocks = blocks
        totals = blocks[0].cross_products()
        for block in blocks[1:]:
            totals = tuple(map(operator.add, totals, block.cross_products()))
        squares, xx, px, pp = totals
        self._periods = _PeriodEffects(pp)
        self._design_on_periods = self._periods.solve(px)
        gram = xx - px.T @ self._design_on_periods
        # Scale the columns to unit length, so that the rank does not depend on their units.
        scale = 1 / np.sqrt(np.where(squares > 0, squares, 1))
        eigenvalues, eigenvectors = np.linalg.eigh(gram * np.outer(scale, scale))
        kept = eigenvalues > 1e-11
        root = scale[:, None] * eigenvectors[:, kept] / np.sqrt(eigenvalues[kept])
        self._inverse = root @ root.T
        # A coefficient is identified if it has no component in the null space.
        self.identified: Bools = np.linalg.norm(eigenvectors[:n_effects, ~kept], axis=1) < 1e-6
        n_groups = sum(len(block.units) for block in blocks)
        self.rank = n_groups + self._periods.rank + int(kept.sum())

    def effects(self, outcome: Floats) -> Floats:
        """Return the reported coefficients for `outcome`, which follows the rows of the blocks."""
        slopes, _ = self._solve(outcome)
        return slopes[: len(self.identified)]

    def fit(self, outcome: Floats) -> tuple[Floats, Floats]:
        """Return the reported coefficients for `outcome`, and their influence function by group.

        The influence of group ``g`` is ``(X'WX)^-1 X_g' W_g e_g``, where ``X`` is the design after
        the fixed effects are partialled out, ``W`` are the weights and ``e`` the residuals. Summed
        by cluster, its sum of squares is the cluster-robust variance, before `small_sample_factor`
        is applied.
        """
        slopes, period_effects = self._solve(outcome)
        n_effects = len(self.identified)
        inverse = self._inverse[:, :n_effects]
        through_periods = self._design_on_periods @ inverse
        influence = []
        for block, residuals in self._weighted_residuals(outcome, slopes, period_effects):
            # The residuals sum to zero in each group, so the regressors need no demeaning here.
            scores, period_scores = block.group_sums(residuals)
            influence.append(scores @ inverse - period_scores @ through_periods)
        return slopes[:n_effects], np.vstack(influence).T

    def _solve(self, outcome: Floats) -> tuple[Floats, Floats]:
        """Return the coefficients of all the regressors, and the period effects."""
        n_periods, n_regressors = self._design_on_periods.shape
        slopes = np.zeros(n_regressors)
        period_effects = np.zeros(n_periods)
        for _ in range(2):  # The second pass removes the rounding error of the normal equations.
            sums = np.zeros(n_regressors)
            period_sums = np.zeros(n_periods)
            for block, residuals in self._weighted_residuals(outcome, slopes, period_effects):
                sums += block.design.T @ residuals
                period_sums += np.bincount(block.period, residuals, n_periods)
            step = self._inverse @ (sums - self._design_on_periods.T @ period_sums)
            slopes += step
            period_effects += self._periods.solve(period_sums) - self._design_on_periods @ step
        return slopes, period_effects

    def _weighted_residuals(
        self, outcome: Floats, slopes: Floats, period_effects: Floats
    ) -> Iterator[tuple[Block, Floats]]:
        """Yield each block, with its residuals at these coefficients times its weights."""
        ends = np.cumsum([len(block.rows) for block in self._blocks])
        for block, values in zip(self._blocks, np.split(outcome, ends[:-1]), strict=True):
            fitted = block.design @ slopes + period_effects[block.period]
            # Demeaning the outcome first keeps a large level from rounding away the fitted values.
            yield block, block.weights * block.demean(block.demean(values) - fitted)


def small_sample_factor(n_clusters: int, nobs: int, rank: int) -> float:
    """Return the correction ``G / (G - 1) * (n - 1) / (n - k)`` of a cluster-robust variance.

    There are ``G`` clusters, ``n`` rows and ``k`` coefficients, including the fixed effects.
    """
    if n_clusters < 2 or nobs <= rank:
        raise NotEstimable("there are too few units or rows for the number of regressors")
    return n_clusters / (n_clusters - 1) * (nobs - 1) / (nobs - rank)

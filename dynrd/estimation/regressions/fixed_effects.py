"""Least squares with two-way fixed effects on sparse arrays, with clustered influence functions."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from dynrd.core.arrays import Bools, Floats, Ints
from dynrd.core.exceptions import NotEstimable


def indicators(codes: Ints, n_codes: int | None = None) -> sparse.csr_matrix:
    """Return a dummy column for each of `n_codes` codes, or by default for each that occurs."""
    if n_codes is None:
        found, codes = np.unique(codes, return_inverse=True)
        n_codes = len(found)
    n = len(codes)
    return sparse.csr_matrix((np.ones(n), codes, np.arange(n + 1)), (n, n_codes))


class TwoWayEffects:
    """Absorbs group and period fixed effects exactly, without iteration or dense dummies.

    Given the period effects, each group effect is a mean. Substituting those means leaves one
    sparse linear system in the period effects. With `weights`, the dummies are multiplied by
    `root`, the square root of the weights, and the variables that are passed in must be too.
    """

    def __init__(self, group: Ints, period: Ints, weights: Floats | None = None) -> None:
        self.root = np.ones(len(group)) if weights is None else np.sqrt(weights)
        self.groups, periods = indicators(group), indicators(period)
        self.groups.data = periods.data = self.root
        self._sizes = np.bincount(self.groups.indices, self.root**2)[:, None]
        counts = self.groups.T @ periods
        system = periods.T @ periods - counts.T @ counts.multiply(1 / self._sizes)
        # In each connected set of periods, one effect is not identified and is set to zero.
        component = connected_components(counts.T @ counts, directed=False)[1]
        free = np.ones(len(component), dtype=bool)
        free[np.unique(component, return_index=True)[1]] = False
        self.periods, self._counts = periods[:, free], counts.tocsr()[:, free]
        self._solver = splu(system.tocsr()[free][:, free].tocsc()) if free.any() else None
        self.rank = len(self._sizes) + int(free.sum())

    def solve(self, group_sums: Floats, period_sums: Floats) -> tuple[Floats, Floats]:
        """Return the group and period effects of some variables, from their sums by each."""
        period_effects = period_sums - self._counts.T @ (group_sums / self._sizes)
        if self._solver is not None:
            period_effects = self._solver.solve(period_effects)
        return (group_sums - self._counts @ period_effects) / self._sizes, period_effects

    def remove(self, values: Floats) -> Floats:
        """Return the residuals of `values` from a regression on both sets of fixed effects."""
        column = values[:, None]
        group_effects, period_effects = self.solve(self.groups.T @ column, self.periods.T @ column)
        return values - (self.groups @ group_effects + self.periods @ period_effects)[:, 0]


class FixedEffectsRegression:
    """Least squares on the columns of `design`, with the fixed `effects` absorbed.

    The first `n_effects` columns are the treatment indicators, whose coefficients are reported.
    Collinear columns are allowed, because the solution uses a generalized inverse. `identified`
    indicates the reported coefficients that are the same in every solution. `design` is multiplied
    in place by the square root of the weights.
    """

    def __init__(self, design: sparse.csr_matrix, n_effects: int, effects: TwoWayEffects) -> None:
        design.data *= effects.root.repeat(np.diff(design.indptr))
        self._design, self._effects = design, effects
        sums = (effects.groups.T @ design).toarray(), (effects.periods.T @ design).toarray()
        raw = (design.T @ design).toarray()
        group_effects, period_effects = effects.solve(*sums)
        # X'X after the fixed effects are partialled out, computed without making X dense.
        gram = raw - sums[0].T @ group_effects - sums[1].T @ period_effects
        # Scale the columns to unit length, so that the rank does not depend on their units.
        scale = 1 / np.sqrt(np.where(raw.diagonal() > 0, raw.diagonal(), 1))
        eigenvalues, eigenvectors = np.linalg.eigh(gram * np.outer(scale, scale))
        kept = eigenvalues > 1e-11
        root = scale[:, None] * eigenvectors[:, kept] / np.sqrt(eigenvalues[kept])
        self._inverse = root @ root.T
        # A coefficient is identified if it has no component in the null space.
        self.identified: Bools = np.linalg.norm(eigenvectors[:n_effects, ~kept], axis=1) < 1e-6
        self.nobs, self.rank = design.shape[0], effects.rank + int(kept.sum())

    def fit(self, outcome: Floats, clusters: Ints, n_clusters: int) -> tuple[Floats, Floats]:
        """Return the reported coefficients for `outcome`, and their influence function by cluster.

        The influence of cluster ``g`` is ``(X'X)^-1 X_g' e_g``, where ``X`` is the design after the
        fixed effects are partialled out, and ``e`` are the residuals. Its sum of squares is the
        cluster-robust variance, before `small_sample_factor` is applied.
        """
        design, remove = self._design, self._effects.remove
        within = residuals = remove(self._effects.root * (outcome - outcome.mean()))
        coefficients = np.zeros(design.shape[1])
        for _ in range(2):  # The second pass removes the rounding error of the normal equations.
            coefficients += self._inverse @ (design.T @ residuals)
            residuals = within - remove(design @ coefficients)
        n_effects = len(self.identified)
        influence = [
            np.bincount(clusters, remove(design @ row) * residuals, n_clusters)
            for row in self._inverse[:n_effects]
        ]
        return coefficients[:n_effects], np.array(influence)


def small_sample_factor(n_clusters: int, nobs: int, rank: int) -> float:
    """Return the correction ``G / (G - 1) * (n - 1) / (n - k)`` of a cluster-robust variance.

    There are ``G`` clusters, ``n`` rows and ``k`` coefficients, including the fixed effects.
    """
    if n_clusters < 2 or nobs <= rank:
        raise NotEstimable("there are too few units or rows for the number of regressors")
    return n_clusters / (n_clusters - 1) * (nobs - 1) / (nobs - rank)

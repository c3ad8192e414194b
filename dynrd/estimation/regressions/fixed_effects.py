"""Least squares with two absorbed sets of effects and clustered scores, on sparse arrays."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from dynrd.core.arrays import Bools, Floats, Ints
from dynrd.core.exceptions import NotEstimable


def indicators(codes: Ints, n_codes: int | None = None) -> sparse.csr_matrix:
    """Give a column of dummies for each code; by default, for each that occurs."""
    if n_codes is None:
        found, codes = np.unique(codes, return_inverse=True)
        n_codes = len(found)
    n = len(codes)
    return sparse.csr_matrix((np.ones(n), codes, np.arange(n + 1)), (n, n_codes))


class TwoWayEffects:
    """Solves exactly for group effects and period effects, with no dense dummies.

    Group effects are means, so they drop out and leave one sparse system in the periods.
    With `weights`, all that it takes and gives is scaled by their `root`.
    """

    def __init__(self, group: Ints, period: Ints, weights: Floats | None = None) -> None:
        self.root = np.ones(len(group)) if weights is None else np.sqrt(weights)
        self.groups, periods = indicators(group), indicators(period)
        self.groups.data = periods.data = self.root
        self._sizes = np.bincount(self.groups.indices, self.root**2)[:, None]
        counts = self.groups.T @ periods
        system = periods.T @ periods - counts.T @ counts.multiply(1 / self._sizes)
        # Each set of periods that share groups has one effect too many.
        component = connected_components(counts.T @ counts, directed=False)[1]
        free = np.ones(len(component), dtype=bool)
        free[np.unique(component, return_index=True)[1]] = False
        self.periods, self._counts = periods[:, free], counts.tocsr()[:, free]
        self._solver = splu(system.tocsr()[free][:, free].tocsc()) if free.any() else None
        self.rank = len(self._sizes) + int(free.sum())

    def solve(self, group_sums: Floats, period_sums: Floats) -> tuple[Floats, Floats]:
        """Give the effects of some columns, from their sums by group and by period."""
        of_periods = period_sums - self._counts.T @ (group_sums / self._sizes)
        if self._solver is not None:
            of_periods = self._solver.solve(of_periods)
        return (group_sums - self._counts @ of_periods) / self._sizes, of_periods

    def remove(self, values: Floats) -> Floats:
        """Give the residuals of `values` on the effects."""
        column = values[:, None]
        of_groups, of_periods = self.solve(self.groups.T @ column, self.periods.T @ column)
        return values - (self.groups @ of_groups + self.periods @ of_periods)[:, 0]


class FixedEffectsRegression:
    """Least squares on `design`, whose first `n_effects` columns are the ones to report.

    Collinear columns do no harm: the solution is a generalized inverse, and `identified` marks
    the reported coefficients that every solution agrees on. `design` is weighted in place.
    """

    def __init__(self, design: sparse.csr_matrix, n_effects: int, effects: TwoWayEffects) -> None:
        design.data *= effects.root.repeat(np.diff(design.indptr))
        self._design, self._effects = design, effects
        sums = (effects.groups.T @ design).toarray(), (effects.periods.T @ design).toarray()
        raw = (design.T @ design).toarray()
        of_groups, of_periods = effects.solve(*sums)
        gram = raw - sums[0].T @ of_groups - sums[1].T @ of_periods
        scale = 1 / np.sqrt(np.where(raw.diagonal() > 0, raw.diagonal(), 1))
        values, vectors = np.linalg.eigh(gram * np.outer(scale, scale))
        kept = values > 1e-11
        root = scale[:, None] * vectors[:, kept] / np.sqrt(values[kept])
        self._inverse = root @ root.T
        self.identified: Bools = np.linalg.norm(vectors[:n_effects, ~kept], axis=1) < 1e-6
        self.nobs, self.rank = design.shape[0], effects.rank + int(kept.sum())

    def fit(self, outcome: Floats, clusters: Ints, n_clusters: int) -> tuple[Floats, Floats]:
        """Give the coefficients, and their scores with one column for each cluster code."""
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
    """Give ``G / (G - 1) * (n - 1) / (n - k)``, where ``k`` counts the absorbed effects too."""
    if n_clusters < 2 or nobs <= rank:
        raise NotEstimable("there are too few units or rows for the number of regressors")
    return n_clusters / (n_clusters - 1) * (nobs - 1) / (nobs - rank)

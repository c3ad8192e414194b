"""Turn influence functions into covariance matrices, with or without clustering.

An array ``influence`` has a row for each estimate and a column for each observation, and
``clusters`` has the integer code of each column's cluster.
"""

from typing import Any

import numpy as np
from scipy import sparse

from dynrd.core.arrays import Floats, Ints


def count_clusters(influence: Floats, clusters: Ints) -> int:
    """Count the clusters that have a nonzero influence on any of the estimates."""
    return int(np.count_nonzero(np.bincount(clusters[np.atleast_2d(influence).any(axis=0)])))


def sum_by_cluster(influence: Any, clusters: Ints | None, n_clusters: int = 0) -> Any:
    """Sum the columns of `influence`, dense or sparse, within each cluster.

    The result has a column for each cluster code, and its columns are independent. If
    ``G = n_clusters`` is given, they are multiplied by ``sqrt(G / (G - 1))``, the usual
    small-sample correction. Without `clusters`, `influence` is returned as it is.
    """
    if clusters is None:
        return influence
    scale = np.sqrt(n_clusters / (n_clusters - 1)) if n_clusters else 1.0
    votes, shape = np.arange(len(clusters)), (len(clusters), clusters.max(initial=0) + 1)
    return influence @ sparse.csr_matrix((np.full(len(votes), scale), (votes, clusters)), shape)


def covariance(influence: Any) -> Floats:
    """Return the covariance ``S S'`` of influence functions ``S`` with independent columns."""
    product = influence @ influence.T
    return product if isinstance(product, np.ndarray) else product.toarray()


def floor_variances(cov: Floats, resolution: float) -> Floats:
    """Return `cov` with every standard error raised to at least `resolution`.

    Where an outcome is fitted exactly, an estimate and its standard error are both rounding error.
    The floor keeps such an estimate from being statistically significant.
    """
    return cov + np.diag((resolution**2 - cov.diagonal()).clip(0))


def sum_within_groups(
    influence: Floats, groups: Ints, clusters: Ints | None = None, n_clusters: int = 0
) -> tuple[Floats, Ints]:
    """Sum influence functions by cluster within each group of votes, such as a cohort.

    Return the new array, and the column at which each group starts. `groups` has a code for each
    vote. It must be sorted, and must contain every code from 0 to its largest.
    """
    if clusters is not None:
        n_codes = int(clusters.max()) + 1
        pairs, pair = np.unique(groups.astype(np.int64) * n_codes + clusters, return_inverse=True)
        influence, groups = sum_by_cluster(influence, pair, n_clusters), pairs // n_codes
    return influence, groups.searchsorted(np.arange(groups[-1] + 1))

"""From scores to covariances. Scores have a row for each estimate, and a column for each vote."""

from typing import Any

import numpy as np
from scipy import sparse

from dynrd.core.arrays import Floats, Ints


def count_clusters(influence: Floats, clusters: Ints) -> int:
    """Count the clusters that have a score in any row of `influence`."""
    return len(np.unique(clusters[np.atleast_2d(influence).any(axis=0)]))


def sum_by_cluster(influence: Any, clusters: Ints | None, n_clusters: int = 0) -> Any:
    """Add up each cluster's scores, dense or sparse, so that the columns are independent.

    With ``G = n_clusters``, they are scaled by the root of ``G / (G - 1)``.
    """
    if clusters is None:
        return influence
    scale = np.sqrt(n_clusters / (n_clusters - 1)) if n_clusters else 1.0
    votes, shape = np.arange(len(clusters)), (len(clusters), clusters.max(initial=0) + 1)
    return influence @ sparse.csr_matrix((np.full(len(votes), scale), (votes, clusters)), shape)


def covariance(influence: Any) -> Floats:
    """Give ``S S'``, for scores ``S`` with independent columns."""
    product = influence @ influence.T
    return product if isinstance(product, np.ndarray) else product.toarray()


def floor_variances(cov: Floats, resolution: float) -> Floats:
    """Raise each standard error to `resolution`, so that rounding error is never significant."""
    return cov + np.diag((resolution**2 - cov.diagonal()).clip(0))


def by_group(
    influence: Floats, groups: Ints, clusters: Ints | None = None, n_clusters: int = 0
) -> tuple[Floats, Ints]:
    """Sum the scores by cluster within each group of votes, and say where each group starts.

    `groups` is sorted and has no holes.
    """
    if clusters is not None:
        width = int(clusters.max()) + 1
        pairs, pair = np.unique(groups.astype(np.int64) * width + clusters, return_inverse=True)
        influence, groups = sum_by_cluster(influence, pair, n_clusters), pairs // width
    return influence, groups.searchsorted(np.arange(groups[-1] + 1))

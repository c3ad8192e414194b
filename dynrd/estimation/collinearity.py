"""Find which regressors add nothing to those before them."""

import numpy as np

from dynrd.core.arrays import Bools, Floats


def orthonormalize(rows: Floats, tolerance: float) -> tuple[Bools, Floats]:
    """Keep each row that adds over `tolerance` to the span of those before it.

    Returns which rows are kept, and an orthonormal basis of them.
    """
    kept = np.zeros(len(rows), dtype=bool)
    basis = np.empty((min(rows.shape), rows.shape[1]))
    size = 0
    for i, row in enumerate(rows):
        for _ in range(2):  # The second pass removes the rounding error of the first.
            row = row - (basis[:size] @ row) @ basis[:size]
        if (norm := np.linalg.norm(row)) > tolerance:
            kept[i], basis[size] = True, row / norm
            size += 1
    return kept, basis[:size]


def standardize(rows: Floats) -> Floats:
    """Scale each row to unit spread, so that one tolerance judges collinearity."""
    if not rows.size:
        return rows
    centered = rows - rows[:, :1]
    spread = centered.std(axis=1, keepdims=True)
    return (centered - centered.mean(axis=1, keepdims=True)) / np.where(spread > 0, spread, 1)

"""Detect collinear regressors. Matrices here have a row for each regressor."""

import numpy as np

from dynrd.core.arrays import Bools, Floats


def orthonormalize(rows: Floats, tolerance: float) -> tuple[Bools, Floats]:
    """Return an indicator of the linearly independent `rows`, and an orthonormal basis of them.

    This is the Gram-Schmidt process. A row is kept if its residual on the earlier rows has a norm
    above `tolerance`, so the later of two collinear rows is the one that is dropped.
    """
    kept = np.zeros(len(rows), dtype=bool)
    basis = np.empty((min(rows.shape), rows.shape[1]))
    rank = 0
    for i, row in enumerate(rows):
        for _ in range(2):  # The second pass removes the rounding error of the first.
            row = row - (basis[:rank] @ row) @ basis[:rank]
        if (norm := np.linalg.norm(row)) > tolerance:
            kept[i], basis[rank] = True, row / norm
            rank += 1
    return kept, basis[:rank]


def standardize(rows: Floats) -> Floats:
    """Scale each row to mean 0 and variance 1, so that collinearity does not depend on units."""
    if not rows.size:
        return rows
    # Subtracting the first value makes a constant row exactly zero, which a mean might not.
    centered = rows - rows[:, :1]
    spread = centered.std(axis=1, keepdims=True)
    return (centered - centered.mean(axis=1, keepdims=True)) / np.where(spread > 0, spread, 1)

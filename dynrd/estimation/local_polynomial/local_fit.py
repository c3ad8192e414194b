"""Kernels, and the weights of a local polynomial fit on one side of the cutoff.

Each side is measured by its distance from the cutoff, so one computation serves both.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import lapack, qr, solve_triangular

from dynrd.core.arrays import Floats, Ints
from dynrd.core.exceptions import NotEstimable

TOLERANCE = 2.0**-26
"""The root of machine precision, 1.5e-8: distances that differ by less, relatively, are equal."""

_IDENTITY = np.eye(16)
"""Enough for the largest fit: the bandwidth rule's order q + 2, with q at most 9."""

TOO_FEW_VALUES = "too few distinct values of the running variable"


@dataclass(frozen=True)
class Kernel:
    """A kernel's shape on [0, 1], up to scale, and its rule-of-thumb pilot constant."""

    shape: Callable[[Floats], Floats]
    pilot_constant: float
    includes_edge: bool = False

    def inside(self, distance: Floats, width: float) -> int:
        """Count the sorted `distance`s that have positive weight at `width`."""
        return int(distance.searchsorted(width, "right" if self.includes_edge else "left"))


KERNELS = {
    "triangular": Kernel(lambda u: 1 - u, 2.576),
    "epanechnikov": Kernel(lambda u: 1 - u * u, 2.34),
    "uniform": Kernel(np.ones_like, 1.843, includes_edge=True),
}


class SideSample:
    """The votes on one side of the cutoff, nearest first, so that a window is a prefix."""

    def __init__(self, distance: Floats, weights: Floats | None, kernel: Kernel) -> None:
        self.distance = distance
        self.weights = weights
        self.kernel = kernel
        is_edge = np.ones(len(distance) + 1, dtype=bool)
        is_edge[1:-1] = distance[1:] != distance[:-1]
        # The i-th distinct distance belongs to the votes edges[i]:edges[i + 1].
        self.edges: Ints = is_edge.nonzero()[0]
        self.n_distinct = len(self.edges) - 1
        self._latest: LocalFit | None = None

    @property
    def heavily_tied(self) -> bool:
        """Whether a fifth or more of the votes repeat a value."""
        return 1 - self.n_distinct / len(self.distance) >= 0.2

    def inside(self, width: float) -> int:
        """Count the votes with positive kernel weight at `width`."""
        return self.kernel.inside(self.distance, width)

    def fit(self, width: float, order: int) -> "LocalFit":
        """Prepare the fit of `order` at `width`.

        The latest is kept, as the bandwidth rule's last fit is usually the estimate's first.
        """
        if self._latest is None or (self._latest.width, self._latest.order) != (width, order):
            self._latest = LocalFit(self, width, order)
        return self._latest


class LocalFit:
    """A kernel-weighted polynomial regression on ``u = distance / width``, for any outcome.

    With ``X`` the powers of ``u`` and ``K`` the weights, the coefficients of an outcome ``z``
    are ``(X'KX)^-1 X'K z``. The fit holds that matrix as the product ``solver @ basis``.
    """

    def __init__(self, side: SideSample, width: float, order: int) -> None:
        n = side.inside(width)
        if order >= side.n_distinct or side.edges[order] >= n:
            raise NotEstimable(TOO_FEW_VALUES)
        self.width, self.order, self.n = width, order, n
        self.u = side.distance[:n] / width
        self.kernel_weights = side.kernel.shape(self.u)
        if side.weights is not None:
            self.kernel_weights *= side.weights[:n]
        self.powers = powers_of(self.u, order)
        self._solver, self._context = factor(self.powers, self.kernel_weights)

    def weights(self, power: int) -> Floats:
        """Give the weights ``l`` for which ``l @ z`` is the coefficient of ``u ** power``."""
        return self._solver[power] @ self._context

    def means(self, columns: Floats) -> Floats:
        """Estimate the mean of each of `columns` (one a row) at the cutoff."""
        return columns[..., : self.n] @ self.weights(0)

    def correction(self, bias: "LocalFit") -> Floats:
        """Give ``-(l @ x ** (p + 1)) c``, with ``c`` that power's weights in the `bias` fit."""
        intercept, power = self.weights(0), self.order + 1
        # Each fit is in units of its own bandwidth, hence the ratio of the two.
        leading = (intercept @ (self.powers[-1] * self.u)) * (self.width / bias.width) ** power
        return -leading * bias.weights(power)

    def coefficients(self, columns: Floats) -> Floats:
        """Fit an outcome, or each row of a matrix of outcomes; powers run along the last axis."""
        return columns[..., : self.n] @ self._context.T @ self._solver.T

    def within(self, rows: Floats) -> Floats:
        """Give the residuals of each of `rows` inside the window, times the root of the weights."""
        residuals = rows[:, : self.n] - self.coefficients(rows) @ self.powers
        return residuals * np.sqrt(self.kernel_weights)

    @cached_property
    def leverage(self) -> Floats:
        """The diagonal of the hat matrix."""
        return np.einsum("ij,ij->j", self._solver @ self._context, self.powers)

    def predict(self, columns: Floats, distance: Floats) -> Floats:
        """Evaluate the polynomial fitted to `columns` at `distance`."""
        return self.coefficients(columns) @ powers_of(distance / self.width, self.order)


def powers_of(u: Floats, order: int) -> Floats:
    """Stack ``u ** 0`` to ``u ** order`` as rows."""
    powers = np.empty((order + 1, len(u)))
    powers[0] = 1
    for power in range(order):
        np.multiply(powers[power], u, out=powers[power + 1])
    return powers


def factor(powers: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """Solve the normal equations, or turn to QR where they would lose over six digits."""
    weighted = powers * weights
    gram = weighted @ powers.T
    identity = _IDENTITY[:size, :size] if (size := len(gram)) <= len(_IDENTITY) else np.eye(size)
    cholesky, inverse, failed = lapack.dposv(gram, identity)
    if not failed and cholesky[-1, -1] ** 2 > 1e-5 * gram[-1, -1]:
        return inverse, weighted
    root = np.sqrt(weights)
    orthogonal, triangle = qr((powers * root).T, mode="economic", check_finite=False)
    if not (np.abs(triangle.diagonal()) > 1e-11 * np.sqrt(gram.diagonal())).all():
        raise NotEstimable(TOO_FEW_VALUES)
    return solve_triangular(triangle, np.eye(len(gram))), orthogonal.T * root

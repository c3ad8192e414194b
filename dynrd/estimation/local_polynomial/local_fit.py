"""Kernels, and local polynomial regression on one side of the cutoff.

The regressor is the distance from the cutoff, so the same code serves both sides. A coefficient is
a weighted sum of the outcomes, and the fit returns those weights, which serve for any outcome.

A fit makes thousands of small matrix products, so this folder writes them with ``dot``. It has
half the overhead of ``@``, and is several times faster for a matrix with one row.
"""

import copy
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import lapack, qr, solve_triangular

from dynrd.core.arrays import Floats, Ints
from dynrd.core.exceptions import NotEstimable
from dynrd.core.skip_reasons import SkipReason

TOLERANCE = 2.0**-26
"""The relative difference below which distances are equal: the root of machine precision."""

_IDENTITY = np.eye(16)
"""Built once for speed. The largest polynomial has order q + 2, and q is at most 9."""

_EXPONENTS = np.add.outer(np.arange(16), np.arange(16))
"""The power of ``u`` in each entry of a polynomial's Gram matrix."""


@dataclass(frozen=True)
class Kernel:
    """A kernel function.

    Attributes
    ----------
    shape
        The kernel's value, up to scale, at ``u = distance / bandwidth`` between 0 and 1.
    pilot_constant
        The constant of its rule-of-thumb bandwidth, with which bandwidth selection starts.
    includes_edge
        Whether a vote at exactly the bandwidth has positive weight.
    """

    shape: Callable[[Floats], Floats]
    pilot_constant: float
    includes_edge: bool = False

    def inside(self, distance: Floats, width: float) -> int:
        """Count the entries of the sorted `distance` with positive weight at bandwidth `width`."""
        return int(distance.searchsorted(width, "right" if self.includes_edge else "left"))


KERNELS = {
    "triangular": Kernel(lambda u: 1 - u, 2.576),
    "epanechnikov": Kernel(lambda u: 1 - u * u, 2.34),
    "uniform": Kernel(np.ones_like, 1.843, includes_edge=True),
}


class SideSample:
    """The votes on one side of the cutoff, sorted by `distance`, with any sampling `weights`."""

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
        """Whether the running variable has mass points: a fifth of the votes repeat a value."""
        return 1 - self.n_distinct / len(self.distance) >= 0.2

    def inside(self, width: float) -> int:
        """Count the effective observations: the votes with positive weight at bandwidth `width`."""
        return self.kernel.inside(self.distance, width)

    def fit(self, width: float, order: int) -> "LocalFit":
        """Return the local polynomial fit of the given `order` at bandwidth `width`.

        The latest fit is cached, because bandwidth selection usually ends with the fit that
        estimation needs first.
        """
        if self._latest is None or (self._latest.width, self._latest.order) != (width, order):
            self._latest = LocalFit(self, width, order)
        return self._latest


class LocalFit:
    """A kernel-weighted polynomial regression on ``u = distance / width``, for any outcome.

    With ``X`` the powers of ``u`` and ``K`` the kernel weights times any sampling weights, the
    coefficients of an outcome ``z`` are ``(X'KX)^-1 X'K z``. The matrix that multiplies ``z`` is
    kept as the two factors that `factor` returns. Only the first `n` votes are inside the
    bandwidth.
    """

    def __init__(self, side: SideSample, width: float, order: int) -> None:
        n = side.inside(width)
        # The polynomial needs order + 1 distinct values inside the bandwidth.
        if order >= side.n_distinct or side.edges[order] >= n:
            raise NotEstimable(SkipReason.FEW_VALUES)
        self.width, self.order, self.n = width, order, n
        self.u = side.distance[:n] / width
        self.kernel_weights = side.kernel.shape(self.u)
        if side.weights is not None:
            self.kernel_weights *= side.weights[:n]
        self.powers = powers_of(self.u, order)
        self._solver, self._weighted_basis = factor(
            self.powers, self.kernel_weights, _gram_of_powers
        )
        self._weights: dict[int, Floats] = {}

    def of_lower_order(self, order: int) -> "LocalFit":
        """Return the fit of a lower `order` at the same width, which shares this fit's arrays."""
        fit = copy.copy(self)
        vars(fit).pop("residual_scale", None)
        fit.order, fit._weights = order, {}
        fit.powers = self.powers[: order + 1]
        fit._weighted_basis = self._weighted_basis[: order + 1]
        fit._solver = np.linalg.inv(fit._weighted_basis.dot(fit.powers.T))
        return fit

    def weights(self, power: int) -> Floats:
        """Return the weights ``l`` for which ``l @ z`` is the coefficient of ``u ** power``."""
        if power not in self._weights:
            self._weights[power] = self._solver[power].dot(self._weighted_basis)
        return self._weights[power]

    def means(self, columns: Floats) -> Floats:
        """Estimate the mean at the cutoff, which is the intercept, of each row of `columns`."""
        return columns[..., : self.n].dot(self.weights(0))

    def correction(self, bias: "LocalFit") -> Floats:
        """Return the weights whose product with an outcome is the intercept's bias correction.

        They are ``-(l @ x ** (p + 1)) c``, where ``l`` are the intercept's weights, ``p`` is this
        fit's order, and ``c`` are the weights of ``x ** (p + 1)`` in the higher-order fit `bias`.
        """
        intercept, power = self.weights(0), self.order + 1
        # Each fit is in units of its own bandwidth, hence the ratio of the two.
        leading = intercept.dot(self.powers[-1] * self.u) * (self.width / bias.width) ** power
        return -leading * bias.weights(power)

    def coefficients(self, columns: Floats) -> Floats:
        """Return the coefficients of an outcome, or a row of them for each row of `columns`."""
        return columns[..., : self.n].dot(self._weighted_basis.T).dot(self._solver.T)

    def within(self, rows: Floats) -> Floats:
        """Partial the polynomial out of `rows`, and scale by the square root of the weights."""
        residuals = rows[:, : self.n] - self.coefficients(rows).dot(self.powers)
        return residuals * np.sqrt(self.kernel_weights)

    @cached_property
    def residual_scale(self) -> Floats:
        """``sqrt(1 - leverage)`` for each vote inside the bandwidth."""
        coefficient_weights = self._solver.dot(self._weighted_basis)
        return residual_scale(np.einsum("ij,ij->j", coefficient_weights, self.powers))

    def predict(self, columns: Floats, distance: Floats) -> Floats:
        """Evaluate the polynomial fitted to `columns` at `distance`."""
        return self.coefficients(columns) @ powers_of(distance / self.width, self.order)


def residual_scale(leverage: Floats) -> Floats:
    """Return ``sqrt(1 - leverage)``, by which a fit shrinks the spread of each residual.

    A vote that is fitted exactly has only rounding error left. Its scale is infinite, so that
    dividing by it gives a residual of zero.
    """
    free = 1 - leverage
    free[free < 1e-8] = np.inf
    return np.sqrt(free, out=free)


def powers_of(u: Floats, order: int) -> Floats:
    """Stack ``u ** 0`` to ``u ** order`` as rows."""
    powers = np.empty((order + 1, len(u)))
    powers[0] = 1
    powers[1:2] = u
    for power in range(1, order):
        np.multiply(powers[power], u, out=powers[power + 1])
    return powers


def _gram(weighted: Floats, rows: Floats) -> Floats:
    return weighted.dot(rows.T)


def _gram_of_powers(weighted: Floats, powers: Floats) -> Floats:
    """Return `_gram` from two of its columns, as its entry ``i, j`` is the moment ``i + j``."""
    moments = np.concatenate((weighted.dot(powers[0]), weighted[1:].dot(powers[-1])))
    return moments[_EXPONENTS[: len(powers), : len(powers)]]


def factor(
    powers: Floats, weights: Floats, gram_of: Callable[[Floats, Floats], Floats] = _gram
) -> tuple[Floats, Floats]:
    """Return two matrices whose product is ``(X'KX)^-1 X'K``, for ``X' = powers``.

    ``K`` is the diagonal matrix of `weights`. The normal equations are fastest, but square the
    condition number, so a QR decomposition replaces them when the regressors are nearly collinear.
    `gram_of` computes ``X'KX`` from ``X'K`` and ``X'``.
    """
    weighted = powers * weights
    gram = gram_of(weighted, powers)
    identity = _IDENTITY[:size, :size] if (size := len(gram)) <= len(_IDENTITY) else np.eye(size)
    cholesky, inverse, failed = lapack.dposv(gram, identity)
    # The squared pivot is the variation in the last regressor that the others do not explain. At a
    # share of 1e-5, the normal equations lose about six digits.
    if not failed and cholesky[-1, -1] ** 2 > 1e-5 * gram[-1, -1]:
        return inverse, weighted
    root = np.sqrt(weights)
    orthogonal, triangle = qr((powers * root).T, mode="economic", check_finite=False)
    if not (np.abs(triangle.diagonal()) > 1e-11 * np.sqrt(gram.diagonal())).all():
        raise NotEstimable(SkipReason.FEW_VALUES)
    return solve_triangular(triangle, np.eye(len(gram))), orthogonal.T * root

"""Arithmetic on estimates that applies the delta method automatically.

By the chain rule, the influence function of a smooth function of some estimates is its gradient
times their influence functions. Each operator of `Estimates` applies that rule, so a difference,
ratio, average or bound that is written with them comes with its standard error.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from dynrd.core.arrays import Array, Floats
from dynrd.inference.distributions import Wald, estimate_columns, joint_df, satterthwaite_df, wald


@dataclass(frozen=True)
class Estimates:
    """A vector of estimates together with their influence functions.

    Operators work element by element, and a single estimate is broadcast against several. The
    columns of both operands must refer to the same observations, in the same order. Sum the columns
    by cluster before asking for a covariance, a standard error or a test.

    Attributes
    ----------
    values
        The point estimates.
    influence
        A row for each estimate, and a column for each observation or cluster.
    """

    values: Floats
    influence: Floats

    def __getitem__(self, which: Any) -> Estimates:
        which = [which] if isinstance(which, int | np.integer) else which
        return Estimates(self.values[which], self.influence[which])

    def __add__(self, other: Estimates) -> Estimates:
        return Estimates(self.values + other.values, self.influence + other.influence)

    def __sub__(self, other: Estimates) -> Estimates:
        return Estimates(self.values - other.values, self.influence - other.influence)

    def __mul__(self, other: Estimates) -> Estimates:
        """Multiply by the product rule: ``a b`` has the influence function ``b s_a + a s_b``."""
        return self.times(other.values).plus_influence(self.values[:, None] * other.influence)

    def __truediv__(self, other: Estimates) -> Estimates:
        """Divide by the quotient rule: ``r = a / c`` has the influence ``(s_a - r s_c) / c``."""
        ratio = self.times(1 / other.values)
        return ratio.plus_influence(-(ratio.values / other.values)[:, None] * other.influence)

    def times(self, factors: float | Array) -> Estimates:
        """Multiply the estimates by constants, which have no sampling error."""
        return Estimates(self.values * factors, self.influence * np.reshape(factors, (-1, 1)))

    def plus_influence(self, influence: Floats) -> Estimates:
        """Add the `influence` of another source of sampling error, and keep the values."""
        return Estimates(self.values, self.influence + influence)

    def combined(self, weights: Array) -> Estimates:
        """Return the linear combinations ``weights @ values``, one for each row of `weights`."""
        weights = np.atleast_2d(weights)
        return Estimates(weights @ self.values, weights @ self.influence)

    def zero_if_rounding_error(self, size: Floats) -> Estimates:
        """Set to zero each estimate that, like its standard error, is only rounding error.

        `size` is the magnitude of the numbers that were subtracted to give the estimate. Without
        this step, the difference of two identical fits could be statistically significant.
        """
        return self.times(1.0 * (self.se + np.abs(self.values) > 1e-9 * size))

    def mean(self) -> Estimates:
        """Return the unweighted average of the estimates."""
        return self.combined(np.full(len(self.values), 1 / len(self.values)))

    def clipped(self, low: float, high: float) -> Estimates:
        """Clip the values to the range from `low` to `high`.

        The influence functions are kept, because the true value may lie strictly inside the range.
        """
        return Estimates(self.values.clip(low, high), self.influence)

    @property
    def cov(self) -> Floats:
        """The covariance matrix, assuming that the columns of `influence` are independent."""
        return self.influence @ self.influence.T

    @property
    def se(self) -> Floats:
        """The standard errors, assuming that the columns of `influence` are independent."""
        return np.linalg.norm(self.influence, axis=1)

    def columns(self, alpha: float, use_t: bool) -> dict[str, Array]:
        """Return the columns of `estimate_columns`, with Satterthwaite's t if `use_t` is set."""
        return estimate_columns(
            self.values, self.se, alpha, satterthwaite_df(self.influence) if use_t else None
        )

    def test(self, use_f: bool = True) -> Wald:
        """Return the Wald test that all values are zero, as an F test or a chi-squared test."""
        return wald(self.values, self.cov, joint_df(self.influence) if use_f else np.inf)


def stack(parts: Sequence[Estimates]) -> Estimates:
    """Concatenate estimates whose influence functions refer to the same observations."""
    return Estimates(
        np.concatenate([part.values for part in parts]),
        np.vstack([part.influence for part in parts]),
    )

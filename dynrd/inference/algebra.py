"""Estimates that carry their scores, so that any smooth function of them has a covariance.

The scores of a function are its gradient times the scores of its arguments. Each operator here
applies that rule, and differences, ratios, averages and bounds are all written with them.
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
    """Some `values`, each with a row of `influence`. Operands must share their columns of scores.

    Operators work value by value, and a single estimate goes with each of several.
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
        return self.times(other.values).plus_influence(self.values[:, None] * other.influence)

    def __truediv__(self, other: Estimates) -> Estimates:
        ratio = self.times(1 / other.values)
        return ratio.plus_influence(-(ratio.values / other.values)[:, None] * other.influence)

    def times(self, factors: float | Array) -> Estimates:
        """Multiply by known numbers."""
        return Estimates(self.values * factors, self.influence * np.reshape(factors, (-1, 1)))

    def plus_influence(self, influence: Floats) -> Estimates:
        """Count a further source of error."""
        return Estimates(self.values, self.influence + influence)

    def combined(self, weights: Array) -> Estimates:
        """Give a weighted sum for each row of `weights`."""
        weights = np.atleast_2d(weights)
        return Estimates(weights @ self.values, weights @ self.influence)

    def unless_rounding(self, size: Floats) -> Estimates:
        """Make zero each difference that, with its error, is nothing beside its parts' `size`."""
        return self.times(1.0 * (self.se + np.abs(self.values) > 1e-9 * size))

    def mean(self) -> Estimates:
        """Give the plain average."""
        return self.combined(np.full(len(self.values), 1 / len(self.values)))

    def clipped(self, low: float, high: float) -> Estimates:
        """Hold the values within limits. They keep their scores, as the truth may lie inside."""
        return Estimates(self.values.clip(low, high), self.influence)

    @property
    def cov(self) -> Floats:
        """The covariance, once the columns of scores are independent."""
        return self.influence @ self.influence.T

    @property
    def se(self) -> Floats:
        """The standard errors, once the columns of scores are independent."""
        return np.linalg.norm(self.influence, axis=1)

    def columns(self, alpha: float, use_t: bool) -> dict[str, Array]:
        """Give each estimate with its test and interval."""
        return estimate_columns(
            self.values, self.se, alpha, satterthwaite_df(self.influence) if use_t else None
        )

    def test(self, use_f: bool = True) -> Wald:
        """Test that all values are zero."""
        return wald(self.values, self.cov, joint_df(self.influence) if use_f else np.inf)


def stack(parts: Sequence[Estimates]) -> Estimates:
    """Put estimates that share their columns of scores under one another."""
    return Estimates(
        np.concatenate([part.values for part in parts]),
        np.vstack([part.influence for part in parts]),
    )

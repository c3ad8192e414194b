"""A local fit whose polynomial in the running variable is interacted with some terms."""

from typing import NamedTuple

import numpy as np

from dynrd.core.arrays import Floats, Ints
from dynrd.core.exceptions import NotEstimable
from dynrd.core.skip_reasons import SkipReason
from dynrd.estimation.local_polynomial.grouped_fit import GroupedFit, Groups
from dynrd.estimation.local_polynomial.local_fit import powers_of


class Terms(NamedTuple):
    """The terms that an effect may vary with. `values` has a row, of unit spread, for each name."""

    names: tuple[str, ...]
    values: Floats

    def of(self, votes: Ints | slice) -> "Terms":
        """Keep the values of some votes."""
        return Terms(self.names, self.values[:, votes])


class InteractedFit(GroupedFit):
    """A `GroupedFit` that adds the regressor ``w * u ** k`` for each term ``w`` and power ``k``.

    The powers run from 0 to `order`, so the coefficient on ``w`` alone is the outcome's slope on
    that term at the cutoff. As in the base class, `kept` and `covariate_weights` refer only to the
    `covariates`. They come last, so a covariate that is also a term is dropped as collinear.
    """

    def __init__(
        self,
        groups: Groups,
        width: float,
        order: int,
        terms: Terms,
        covariates: Floats | None = None,
    ) -> None:
        powers = powers_of(groups.distance / width, order)
        interactions = (terms.values[:, None] * powers).reshape(-1, len(groups.distance))
        self._terms, self._n_interactions = terms, len(interactions)
        regressors = interactions if covariates is None else np.vstack([interactions, covariates])
        super().__init__(groups, width, order, regressors)
        identified, self.kept = np.split(self.kept, [self._n_interactions])
        if not identified.all():
            name = terms.names[int(identified.argmin()) // (order + 1)]
            raise NotEstimable(SkipReason.CONSTANT_TERM.about(name))

    @property
    def covariate_weights(self) -> Floats:
        """The weights of each kept covariate's coefficient."""
        return super().covariate_weights[self._n_interactions :]

    def interaction_weights(self, power: int) -> Floats:
        """Give, for each term ``w``, the weights of the coefficient on ``w * u ** power``."""
        return super().covariate_weights[power : self._n_interactions : self.order + 1]

    def require_residuals(self) -> None:
        """Refuse a fit that passes exactly through a vote, whose noise it then cannot measure."""
        if (exact := self.leverage > 1 - 1e-8).any():
            squares = self.interaction_weights(0) ** 2
            name = self._terms.names[(squares[:, exact].sum(axis=1) / squares.sum(axis=1)).argmax()]
            raise NotEstimable(SkipReason.RARE_TERM.about(name))

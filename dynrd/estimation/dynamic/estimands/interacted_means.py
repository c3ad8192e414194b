"""The joint method's means at the cutoff, as linear functions of some terms.

Each regression gains every term ``w_j``, and ``w_j`` times each power of the running variable
``x``. The fit of order ``p`` then omits ``x ** (p + 1)`` and each ``w_j * x ** (p + 1)``, so robust
bias correction has a part for each. For the weights ``l`` of the intercept or of a slope::

    l_bc = l - (l @ x ** (p + 1)) * c_0 - sum over j of (l @ (w_j * x ** (p + 1))) * c_j

Here ``c_0`` and ``c_j`` are the weights of the omitted regressors' coefficients in the interacted
fit of order ``q``.

Every `Estimates` here has a pair of rows, conventional and bias-corrected, for the intercept, and
then a pair for each slope. All that `CutoffMeans` does with one pair is linear in the weights, so
it applies to each pair unchanged.
"""

from functools import cached_property

import numpy as np

from dynrd.core.arrays import Floats
from dynrd.core.options import FitOptions
from dynrd.estimation.dynamic.estimands.cutoff_means import CutoffMeans, LocalRegression
from dynrd.estimation.local_polynomial.grouped_fit import Groups
from dynrd.estimation.local_polynomial.interacted_fit import InteractedFit, Terms


class InteractedRegression(LocalRegression):
    """The main fit and the bias fit on some of a side's votes, both interacted with `terms`."""

    main: InteractedFit
    _bias: InteractedFit

    def __init__(
        self,
        groups: Groups,
        h: float,
        b: float,
        options: FitOptions,
        terms: Terms,
        conditions: Floats | None,
    ) -> None:
        self._groups, self._options, self._terms = groups, options, terms
        self.main = InteractedFit(groups, h, options.p, terms)
        self._bias = self.full = InteractedFit(groups, b, options.q, terms)
        self.main.require_residuals()
        self._bias.require_residuals()
        if conditions is not None:
            self.full = InteractedFit(groups, b, options.q, terms, conditions)

    def weights(self, shares: Floats) -> Floats:
        """Return ``l`` and ``l_bc`` for the cohorts' average intercept, and then for each slope."""
        main, bias, power = self.main, self._bias, self._options.p + 1
        plain = np.vstack([main.intercept_weights(shares), main.interaction_weights(0)])
        next_power = (self._groups.distance[: main.n] / bias.width) ** power
        omitted = np.vstack([next_power, self._terms.values[:, : main.n] * next_power])
        of_omitted = np.vstack([bias.power_weights(power), bias.interaction_weights(power)])
        weights = np.zeros((2 * len(plain), len(self._groups.distance)))
        weights[:, : main.n] = plain.repeat(2, axis=0)
        weights[1::2, : bias.n] -= plain @ omitted.T @ of_omitted
        return weights

    def residuals(self, z: Floats) -> Floats:
        """Return the residuals that go with each row of `weights`."""
        return np.tile(super().residuals(z), (1 + len(self._terms.names), 1))


class InteractedMeans(CutoffMeans):
    """Estimates, on one side, each mean where all `terms` are zero, and its slope on each term.

    It has the votes, bandwidths and conditions of the `plain` means, and some `further_conditions`.
    """

    def __init__(self, plain: CutoffMeans, terms: Terms, further_conditions: Floats) -> None:
        super().__init__(plain.groups, *plain._widths, plain._options, None)
        self._terms, self._covariates, self.flags = terms, plain._covariates, plain.flags
        if plain._regressors is not None:
            self._regressors = np.vstack([plain._regressors, further_conditions])

    @cached_property
    def everyone(self) -> LocalRegression:
        """The regression on all votes."""
        return InteractedRegression(self.groups, *self._widths, self._options, self._terms, None)

    def comparison_regression(self, mask: Floats) -> LocalRegression:
        """Return the regression on the votes in `mask`, with the conditions as regressors."""
        return InteractedRegression(
            self._within(mask), *self._widths, self._options, self._terms, self._regressors
        )

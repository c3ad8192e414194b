"""Checks of a bias-aware fit, whose intervals need many votes to be near normal."""

from collections.abc import Iterator, Sequence

import numpy as np

from dynrd.core.diagnostic import Diagnostic
from dynrd.diagnostics.fits.places import Places
from dynrd.estimation.dynamic.methods.bias_aware import BiasBound
from dynrd.estimation.dynamic.methods.run import EstimationRun

MOST_LEVERAGE = 0.2
"""If one vote has a larger share of the squared weights, the normal approximation is doubtful."""
ONE_VOTE = 0.5
"""Above this share, one vote decides the estimate, whoever chose the bandwidth."""


def check_bandwidths(run: EstimationRun, bounds: Sequence[BiasBound]) -> Iterator[Diagnostic]:
    """Check for estimates that rest on a few votes, or on two values of the running variable."""
    leverage = np.array([bound.leverage for bound in bounds])
    n_values = np.array([bound.n_values for bound in bounds])
    # The rule often chooses so narrow a bandwidth on clean data, and the intervals still cover.
    is_usual = isinstance(run.options.bandwidth, str) and leverage.max() <= ONE_VOTE
    code = "few-effective-votes" if is_usual else "narrow-bandwidth"
    remedy = "Compare with a wider bandwidth=, whose bias the interval allows for."
    if (heavy := leverage > MOST_LEVERAGE).any():
        yield Places(run).diagnose(
            code,
            run.estimated[heavy].tolist(),
            f"a few votes decide the estimate: one has {leverage.max():.0%} of the squared "
            "weights. The estimate may be far from normal, and its interval too narrow.",
            remedy,
        )
    if (coarse := n_values < 3).any():
        yield Places(run).diagnose(
            code,
            run.estimated[coarse].tolist(),
            f"the bandwidth holds only two distinct values of {run.study.dataset.names.running!r} "
            "on one side, so anything peculiar to either value is mistaken for an effect.",
            remedy,
        )

"""Cautions against a window that leaves effects out, which a regression then takes to be zero."""

import numpy as np

from dynrd.classic.estimators import Finding
from dynrd.core.options import MAX_PERIODS, RegressionDesign
from dynrd.core.panel import Dataset
from dynrd.core.wording import tau_name

CLEAR = 3
"""How many standard errors from zero a clear effect is."""

SIZEABLE = 0.2
"""The share of the largest effect below which a remaining one biases the others little."""


def omits_the_start(design: RegressionDesign) -> str:
    """Caution against a window without horizon 0, whose effect then falls into the baseline."""
    first, last = design.window
    if first <= 0 <= last:
        return ""
    return (
        f"The window {design.window} leaves out the vote's own period, so any effect there counts "
        "as part of the baseline and biases every estimate. Unless you know that there is none, "
        f"pass window=({min(first, 0)}, {last if last > 0 else 5})."
    )


def ends_early(dataset: Dataset, design: RegressionDesign, finding: Finding) -> str:
    """Caution against a window whose last effect is clear, if later rows are in the baseline."""
    (first, last), estimate, panel = design.window, finding.estimate, dataset.panel
    if last < 0:
        return ""
    effect, error = estimate.params[-1], np.linalg.norm(estimate.scores[-1])
    largest = np.fmax.reduce(np.abs(estimate.params[finding.horizons >= 0]))
    if not abs(effect) > max(CLEAR * error, SIZEABLE * largest, dataset.resolution):
        return ""
    end = np.full(panel.n_units, -1)
    np.maximum.at(end, panel.unit[estimate.rows], panel.clock[estimate.rows])
    passes = dataset.treated.nonzero()[0]
    if (longest := int((end[panel.unit[passes]] - panel.clock[passes]).max())) <= last:
        return ""
    start = min(first, 0)
    longer = min(longest, 2 * last + 5, MAX_PERIODS + start)
    return (
        f"The effect is still clear where the window ends: {tau_name(last)} is {effect:.3g} "
        f"({error:.2g}). Later effects are taken to be zero, and if they are not, every estimate "
        f"is biased. Lengthen the window until effects fade, as with window=({start}, {longer})."
    )

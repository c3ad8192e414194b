"""Place a panel's periods on an evenly spaced axis, which includes the periods without a row."""

import numpy as np

from dynrd.core.arrays import Array, Ints
from dynrd.core.panel import Panel
from dynrd.data.columns.periods import period_labels, period_ordinals


class TimeAxis:
    """`positions` has the place of each of the panel's distinct periods, counted from the first.

    The axis needs only the panel, because a saved fit may lack the user's frame.
    """

    def __init__(self, panel: Panel) -> None:
        length, _, kind = panel.step.partition(" ")
        self._kind = kind.removesuffix("s") or "number"
        ordinals = period_ordinals(panel.period.values, self._kind)
        self._first = ordinals[0]
        # Units may be measured in alternate periods, so a place can be shorter than a step.
        self._spacing = np.gcd.reduce(np.append(np.diff(ordinals), int(length.replace(",", ""))))
        self.positions: Ints = (ordinals - self._first) // self._spacing

    def labels(self, positions: Ints) -> Array:
        """Return the names of the periods at `positions`, whether or not they have a row."""
        return period_labels(self._first + self._spacing * positions, self._kind)

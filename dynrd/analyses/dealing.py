"""Which units may swap their outcome paths, and one random deal of them."""

from collections.abc import Hashable, Iterable
from dataclasses import dataclass

import numpy as np

from dynrd.core.arrays import Bools, Ints
from dynrd.core.panel import Panel


@dataclass(frozen=True)
class Deck:
    """Hands, each a unit or a cluster of units, sorted by `kind`. Hands of one kind can swap.

    `rows` are the panel's rows that hold a path, hand after hand, and `sizes` counts each hand's.
    `alone` marks the units whose hand is the only one of its kind.
    """

    n_rows: int
    rows: Ints
    sizes: Ints
    kind: Ints
    alone: Bools

    def deal(self, seed: np.random.SeedSequence) -> Ints:
        """Give, for each row of the panel, the row whose outcome it gets."""
        donors = np.lexsort((np.random.default_rng(seed).random(len(self.kind)), self.kind))
        starts, origins = self.sizes.cumsum() - self.sizes, np.arange(self.n_rows)
        moves = (starts[donors] - starts).repeat(self.sizes)
        origins[self.rows] = self.rows[np.arange(len(self.rows)) + moves]
        return origins


def deck_of(panel: Panel, known: Bools, studied: Bools, clusters: Ints) -> Deck:
    """Sort the units into hands, by the periods in which each row of `known` is true.

    Units that are `studied` swap only with each other, as the others' outcomes may be unlike
    theirs. The units of one of `clusters` move together, and one with the code -1 moves by itself.
    """
    rows = np.flatnonzero(known.any(axis=0))
    ends = np.bincount(panel.unit[rows], minlength=panel.n_units).cumsum()[:-1]
    marks = np.split(np.column_stack([panel.period.codes[rows], *known[:, rows]]), ends)
    pattern = _codes(zip(studied.tolist(), (own.tobytes() for own in marks), strict=True))
    hand = _codes(np.where(clusters < 0, -1 - np.arange(len(clusters)), clusters).tolist())
    by_hand = np.split(pattern[np.lexsort((pattern, hand))], np.bincount(hand).cumsum()[:-1])
    kind = _codes(own.tobytes() for own in by_hand)
    units = panel.unit[rows]
    rows = rows[np.lexsort((pattern[units], hand[units], kind[hand[units]]))]
    order = kind.argsort(kind="stable")
    sizes = np.bincount(hand[units], minlength=len(kind))[order]
    return Deck(len(panel.unit), rows, sizes, kind[order], (np.bincount(kind) == 1)[kind[hand]])


def _codes(keys: Iterable[Hashable]) -> Ints:
    found: dict[Hashable, int] = {}
    return np.array([found.setdefault(key, len(found)) for key in keys])

"""Which units may swap their outcome paths, and one random deal of them."""

from collections.abc import Hashable, Iterable
from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from dynrd.core.arrays import Bools, Ints
from dynrd.core.diagnostic import Diagnostic
from dynrd.core.exceptions import DataError
from dynrd.core.panel import Labels, Panel
from dynrd.diagnostics.fits.precision import check_unclustered_copies
from dynrd.diagnostics.postestimation.permutations import check_unpermuted, split_clusters
from dynrd.postestimation.context import PostEstimationContext


@dataclass(frozen=True)
class PermutationBlocks:
    """Hands, each a unit or a cluster of units, sorted by `kind`. Hands of one kind can swap.

    `rows` are the panel's rows that hold a path, hand after hand, and `sizes` counts each hand's.
    `alone` marks the units whose hand is the only one of its kind. `clusters` names the
    clusters, if they are the hands.
    """

    n_rows: int
    rows: Ints
    sizes: Ints
    kind: Ints
    alone: Bools
    clusters: str | None

    def permute(self, seed: np.random.SeedSequence) -> Ints:
        """Give, for each row of the panel, the row whose outcome it gets."""
        comparison = np.lexsort((np.random.default_rng(seed).random(len(self.kind)), self.kind))
        starts, origins = self.sizes.cumsum() - self.sizes, np.arange(self.n_rows)
        moves = (starts[comparison] - starts).repeat(self.sizes)
        origins[self.rows] = self.rows[np.arange(len(self.rows)) + moves]
        return origins


def permutation_blocks(context: PostEstimationContext, known: Bools) -> PermutationBlocks:
    """Give the deck of a fit whose paths are `known` in some rows, unless nothing could move."""
    dataset, voters = context.dataset, _voters(context)
    studied = np.bincount(voters, minlength=dataset.panel.n_units) > 0
    name, clusters = _clusters(context)
    blocks = _sorted(dataset.panel, known, studied, clusters, name)
    if blocks.alone[studied].all():
        if name:
            raise DataError(
                f"There is nothing to shuffle: no two clusters of {name!r} have as many units with "
                "the outcome in the same periods. Use finer clusters, or periods in which most "
                "units are observed."
            )
        raise DataError(
            "There is nothing to shuffle: no two units have the outcome in the same periods. Keep "
            "to periods in which most units are observed."
        )
    if copies := check_unclustered_copies(dataset, context.votes.nonzero()[0], clusters[voters]):
        consequence = "The permutations separate those units, so they cannot reveal this."
        context.add(replace(copies, message=f"{copies.message} {consequence}"))
    return blocks


def check_unpermuted_units(
    context: PostEstimationContext, blocks: PermutationBlocks
) -> Diagnostic | None:
    """Report the studied units that keep their own paths."""
    units = _voters(context)
    return check_unpermuted(units, blocks.alone[units], blocks.clusters)


def _voters(context: PostEstimationContext) -> Ints:
    """Give the unit of each vote that the fit studied."""
    return context.dataset.panel.unit[context.dataset.votes.rows[context.votes]]


def _clusters(context: PostEstimationContext) -> tuple[str | None, Ints]:
    """Name the fit's clusters if they hold whole units, and give each unit's, or one of its own."""
    panel, influence = context.dataset.panel, context.record.influence
    name, own = influence.cluster_name if influence else None, -1 - np.arange(panel.n_units)
    if name in (None, panel.unit_name):
        return None, own
    study, found = context.plan.study, own.copy()
    usable = study.usable(study.rows).any(axis=0)
    units = panel.unit[study.rows[usable]]
    found[units] = codes = cast(Labels, context.plan.clusters).codes[study.votes[usable]]
    if (found[units] == codes).all():
        return name, found
    context.add(split_clusters(name))
    return None, own


def _sorted(
    panel: Panel, known: Bools, studied: Bools, clusters: Ints, name: str | None
) -> PermutationBlocks:
    """Sort the units into hands, by the periods in which each row of `known` is true.

    Units that are `studied` swap only with each other, as the others' outcomes may be unlike
    theirs. The units of one of `clusters` move together.
    """
    rows = np.flatnonzero(known.any(axis=0))
    ends = np.bincount(panel.unit[rows], minlength=panel.n_units).cumsum()[:-1]
    indicators = np.split(np.column_stack([panel.period.codes[rows], *known[:, rows]]), ends)
    pattern = _codes(zip(studied.tolist(), (own.tobytes() for own in indicators), strict=True))
    hand = _codes(clusters.tolist())
    by_hand = np.split(pattern[np.lexsort((pattern, hand))], np.bincount(hand).cumsum()[:-1])
    kind = _codes(own.tobytes() for own in by_hand)
    units = panel.unit[rows]
    rows = rows[np.lexsort((pattern[units], hand[units], kind[hand[units]]))]
    order = kind.argsort(kind="stable")
    sizes = np.bincount(hand[units], minlength=len(kind))[order]
    return PermutationBlocks(
        len(panel.unit), rows, sizes, kind[order], (np.bincount(kind) == 1)[kind[hand]], name
    )


def _codes(keys: Iterable[Hashable]) -> Ints:
    found: dict[Hashable, int] = {}
    return np.array([found.setdefault(key, len(found)) for key in keys])

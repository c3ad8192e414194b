"""Which units may exchange their outcome series, and how one random permutation is drawn."""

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
    """The blocks whose outcome series are permuted. A block is a unit or a cluster of units.

    Blocks are exchanged only with others of the same `kind`, which are observed in the same
    periods, so that a permutation does not change which outcomes are missing.

    The panel has `n_rows` rows. `rows` lists those with values to permute, block after block, with
    the blocks sorted by kind, and `sizes` counts the rows of each block. `alone` indicates the
    units whose block is the only one of its kind. `clusters` is the name of the clusters, or None
    if the blocks are units.
    """

    n_rows: int
    rows: Ints
    sizes: Ints
    kind: Ints
    alone: Bools
    clusters: str | None

    def permute(self, seed: np.random.SeedSequence) -> Ints:
        """Draw a permutation, and return the row that each row takes its outcome from."""
        # The blocks are sorted by kind, so random tie-breaking permutes them within each kind.
        permuted = np.lexsort((np.random.default_rng(seed).random(len(self.kind)), self.kind))
        starts, origins = self.sizes.cumsum() - self.sizes, np.arange(self.n_rows)
        moves = (starts[permuted] - starts).repeat(self.sizes)
        origins[self.rows] = self.rows[np.arange(len(self.rows)) + moves]
        return origins


def permutation_blocks(context: PostEstimationContext, known: Bools) -> PermutationBlocks:
    """Return the permutation blocks of a fit, or raise a `DataError` if none can be exchanged.

    `known` has a row for the outcome and for each column that moves with it, and indicates the rows
    of the panel in which that variable is observed.
    """
    dataset, vote_units = context.dataset, _studied_units(context)
    studied = np.bincount(vote_units, minlength=dataset.panel.n_units) > 0
    name, clusters = _clusters(context)
    blocks = _build_blocks(dataset.panel, known, studied, clusters, name)
    if blocks.alone[studied].all():
        if name:
            raise DataError(
                f"There is nothing to permute: no two clusters of {name!r} have as many units with "
                "the outcome in the same periods. Use finer clusters, or periods in which most "
                "units are observed."
            )
        raise DataError(
            "There is nothing to permute: no two units have the outcome in the same periods. Keep "
            "to periods in which most units are observed."
        )
    if copies := check_unclustered_copies(
        dataset, context.votes.nonzero()[0], clusters[vote_units]
    ):
        consequence = "The permutations separate those units, so they cannot reveal this."
        context.add(replace(copies, message=f"{copies.message} {consequence}"))
    return blocks


def check_unpermuted_units(
    context: PostEstimationContext, blocks: PermutationBlocks
) -> Diagnostic | None:
    """Check for studied units that keep their own outcomes, for lack of a similar block."""
    units = _studied_units(context)
    return check_unpermuted(units, blocks.alone[units], blocks.clusters)


def _studied_units(context: PostEstimationContext) -> Ints:
    """Return the unit of each vote that the fit studied."""
    return context.dataset.panel.unit[context.dataset.votes.rows[context.votes]]


def _clusters(context: PostEstimationContext) -> tuple[str | None, Ints]:
    """Return the name of the fit's clusters, and the code of each unit's cluster.

    If the fit has no clusters other than its units, or if a unit is in several clusters, the name
    is None and each unit is a cluster by itself. So is any unit without a usable vote.
    """
    panel, influence = context.dataset.panel, context.record.influence
    name, singletons = influence.cluster_name if influence else None, -1 - np.arange(panel.n_units)
    if name in (None, panel.unit_name):
        return None, singletons
    study, clusters = context.plan.study, singletons.copy()
    usable = study.usable(study.rows).any(axis=0)
    units = panel.unit[study.rows[usable]]
    clusters[units] = codes = cast(Labels, context.plan.clusters).codes[study.votes[usable]]
    if (clusters[units] == codes).all():
        return name, clusters
    context.add(split_clusters(name))
    return None, singletons


def _build_blocks(
    panel: Panel, known: Bools, studied: Bools, clusters: Ints, name: str | None
) -> PermutationBlocks:
    """Group the units into blocks by `clusters`, and the blocks into kinds by `known` periods.

    Units that are `studied` are exchanged only with each other, because the outcomes of the other
    units may be unlike theirs.
    """
    rows = np.flatnonzero(known.any(axis=0))
    ends = np.bincount(panel.unit[rows], minlength=panel.n_units).cumsum()[:-1]
    indicators = np.split(np.column_stack([panel.period.codes[rows], *known[:, rows]]), ends)
    # Units share a pattern if they are observed alike, and blocks share a kind if their units do.
    pattern = _codes(zip(studied.tolist(), (own.tobytes() for own in indicators), strict=True))
    block = _codes(clusters.tolist())
    by_block = np.split(pattern[np.lexsort((pattern, block))], np.bincount(block).cumsum()[:-1])
    kind = _codes(own.tobytes() for own in by_block)
    units = panel.unit[rows]
    rows = rows[np.lexsort((pattern[units], block[units], kind[block[units]]))]
    order = kind.argsort(kind="stable")
    sizes = np.bincount(block[units], minlength=len(kind))[order]
    alone = (np.bincount(kind) == 1)[kind[block]]
    return PermutationBlocks(len(panel.unit), rows, sizes, kind[order], alone, name)


def _codes(keys: Iterable[Hashable]) -> Ints:
    """Number the distinct `keys` in order of first appearance, and return each key's number."""
    found: dict[Hashable, int] = {}
    return np.array([found.setdefault(key, len(found)) for key in keys])

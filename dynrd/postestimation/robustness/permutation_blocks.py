"""Which units may exchange their outcome series, and how one random permutation is drawn.

A block is a unit, or a cluster of units. Blocks are divided into groups that are observed in nearly
the same periods, and exchange their series within a group. A value never changes its period, so
the gaps of a series move with it, and a permuted panel can have somewhat fewer outcomes.
"""

from collections.abc import Hashable, Iterable
from dataclasses import dataclass, replace
from typing import cast

import numpy as np
from scipy import sparse

from dynrd.core.arrays import Bools, Ints
from dynrd.core.exceptions import DataError
from dynrd.core.panel import Labels, Panel
from dynrd.core.wording import count
from dynrd.diagnostics.fits.precision import check_unclustered_copies
from dynrd.diagnostics.postestimation.permutations import split_clusters
from dynrd.fitting.regressions import clusters_of
from dynrd.postestimation.context import DynamicContext, PostEstimationContext

MIN_GROUP = 15
"""The fewest blocks in a group. Smaller groups would match the periods better, but a group's mean
outcome is the same in every permutation, so that the permutations would be off center."""

MIN_BLOCKS = 6
"""With fewer blocks, there are too few ways to give each one the series of another."""


@dataclass(frozen=True)
class PermutationBlocks:
    """The blocks whose outcome series are permuted.

    Attributes
    ----------
    panel
        The unit and period of each row.
    units
        All units, block after block. The best observed units of a block come first.
    sizes
        The number of units in each block.
    group
        The group of each block, in ascending order.
    is_balanced
        Whether all studied units are observed alike, and each group's blocks have the same size.
    clusters
        The name of the clusters, or None if the blocks are units.
    """

    panel: Panel
    units: Ints
    sizes: Ints
    group: Ints
    is_balanced: bool
    clusters: str | None

    def permute(self, seed: np.random.SeedSequence) -> Ints:
        """Draw a permutation, and return the row that each row takes its outcome from.

        The result is -1 for a row that has no counterpart, whose outcome becomes missing.
        """
        donors = self._donor_units(self._donor_blocks(np.random.default_rng(seed)))
        n_periods = len(self.panel.period.values)
        keys = self.panel.unit.astype(np.int64) * n_periods + self.panel.period.codes
        wanted = donors[self.panel.unit] * n_periods + self.panel.period.codes
        found = keys.searchsorted(wanted)
        return np.where(keys.take(found, mode="clip") == wanted, found, -1)

    def _donor_blocks(self, rng: np.random.Generator) -> Ints:
        """Draw the block that each block takes its series from."""
        # The blocks are sorted by group, so random tie-breaking shuffles them within each group.
        shuffled = np.lexsort((rng.random(len(self.group)), self.group))
        if self.is_balanced:
            return shuffled
        # A plain shuffle leaves one block of each group in place, on average, and with many groups
        # that keeps part of the true effect. So each block takes from the next one in a circle.
        following = np.arange(1, len(shuffled) + 1)
        is_last = np.diff(self.group, append=-1) != 0
        following[is_last] = self.group.searchsorted(self.group[is_last])
        donors = np.empty_like(shuffled)
        donors[shuffled] = shuffled[following]
        return donors

    def _donor_units(self, donor_blocks: Ints) -> Ints:
        """Pair the units of each block with its donor's, in order. Any left over get -1."""
        starts = self.sizes.cumsum() - self.sizes
        rank = np.arange(len(self.units)) - starts.repeat(self.sizes)
        donor_block = donor_blocks.repeat(self.sizes)
        is_paired = rank < self.sizes[donor_block]
        donors = np.full(len(self.units), -1, dtype=np.int64)
        donors[self.units[is_paired]] = self.units[(starts[donor_block] + rank)[is_paired]]
        return donors


def permutation_blocks(context: PostEstimationContext, known: Bools) -> PermutationBlocks:
    """Return the permutation blocks of a fit, or raise a `DataError` if there are too few.

    `known` has a row for the outcome and for each column that moves with it, and indicates the rows
    of the panel in which that variable is observed.
    """
    dataset = context.dataset
    vote_units = dataset.panel.unit[dataset.votes.rows[context.votes]]
    studied = np.bincount(vote_units, minlength=dataset.panel.n_units) > 0
    name, clusters = _clusters(context)
    blocks = _build_blocks(dataset.panel, known, studied, clusters, name)
    copies = check_unclustered_copies(dataset, context.votes.nonzero()[0], clusters[vote_units])
    if copies:
        consequence = "The permutations separate those units, so they cannot reveal this."
        context.add(replace(copies, message=f"{copies.message} {consequence}"))
    return blocks


def _clusters(context: PostEstimationContext) -> tuple[str | None, Ints]:
    """Return the name of the fit's clusters, and the code of each unit's cluster.

    If the fit has no clusters other than its units, or if a unit is in several clusters, the name
    is None and each unit is a cluster by itself. In a dynamic RD, so is any unit without a
    usable vote.
    """
    panel, influence = context.dataset.panel, context.record.influence
    name, singletons = influence.cluster_name if influence else None, -1 - np.arange(panel.n_units)
    if name in (None, panel.unit_name):
        return None, singletons
    if not isinstance(context, DynamicContext):  # A regression has a cluster for every unit.
        return name, cast(Labels, clusters_of(context.record)).codes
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
    """Gather the units into blocks by `clusters`, and the blocks into groups by `known` periods.

    Units that are `studied` are exchanged only with each other, because the outcomes of the other
    units may be unlike theirs.
    """
    rows = np.flatnonzero(known.any(axis=0))
    units = panel.unit[rows]
    periods = panel.period.codes[rows]
    n_known = np.bincount(units, minlength=panel.n_units)
    indicators = np.split(np.column_stack([periods, *known[:, rows]]), n_known.cumsum()[:-1])
    pattern = _codes(own.tobytes() for own in indicators)

    block = _codes(clusters.tolist())
    sizes = np.bincount(block)
    shape = (len(sizes), len(panel.period.values))
    observed = sparse.csr_matrix((np.ones(len(rows)), (block[units], periods)), shape)
    has_outcomes = np.bincount(block, n_known) > 0
    is_studied = np.bincount(block, studied) > 0
    # In a clustered fit, a unit without a usable vote is no match for a cluster.
    is_used = np.bincount(block, clusters >= 0) > 0 if name else is_studied
    group = _group_blocks(observed, _codes(zip(is_studied, is_used, has_outcomes, strict=True)))

    compared = is_studied & is_used & has_outcomes
    n_patterns = len(set(pattern[compared[block]]))
    n_sizes = len(set(zip(group[compared], sizes[compared], strict=True)))
    is_balanced = n_patterns == 1 and n_sizes == len(set(group[compared]))
    n_compared = int(compared.sum())
    if n_compared < (2 if is_balanced else MIN_BLOCKS):
        raise DataError(
            "There is too little to permute: the studied votes with outcomes are in only "
            f"{count(n_compared, 'cluster' if name else 'unit')}. At least {MIN_BLOCKS} are "
            "needed if they differ in size or in their periods. Use finer clusters, or more units."
        )

    order = group.argsort(kind="stable")
    ordered_units = np.lexsort((pattern, -n_known, block, group[block]))
    return PermutationBlocks(panel, ordered_units, sizes[order], group[order], is_balanced, name)


def _group_blocks(observed: sparse.csr_matrix, strata: Ints) -> Ints:
    """Return each block's group, found by splitting each of the `strata` for as long as possible.

    `observed` counts the units with an outcome, for each block (rows) and period (columns).
    """
    pending = [np.flatnonzero(strata == stratum) for stratum in np.unique(strata)]
    first_member = np.empty_like(strata)
    while pending:
        members = pending.pop()
        has_more = _split(observed[members].tocsc())
        if has_more is None:
            first_member[members] = members[0]
        else:
            pending += [members[has_more], members[~has_more]]
    return _codes(first_member.tolist())


def _split(observed: sparse.csc_matrix) -> Bools | None:
    """Divide blocks by their counts in the period in which these vary most, or return None.

    Both parts must have `MIN_GROUP` blocks, and otherwise the next period is tried.
    """
    n_blocks = observed.shape[0]
    if n_blocks < 2 * MIN_GROUP:
        return None
    totals = np.ravel(observed.sum(axis=0))
    spread = n_blocks * np.ravel(observed.power(2).sum(axis=0)) - totals**2
    for period in np.argsort(-spread, kind="stable")[: np.count_nonzero(spread)]:
        counts = observed[:, [period]].toarray().ravel()
        median = np.median(counts)
        for has_more in (counts > median, counts >= median):
            if MIN_GROUP <= has_more.sum() <= n_blocks - MIN_GROUP:
                return has_more
    return None


def _codes(keys: Iterable[Hashable]) -> Ints:
    """Number the distinct `keys` in order of first appearance, and return each key's number."""
    found: dict[Hashable, int] = {}
    return np.array([found.setdefault(key, len(found)) for key in keys])

"""Which units may exchange their outcome series, and how one random permutation is drawn.

A block is a unit, or a cluster of units. Blocks exchange their series within groups. A value never
changes its period, so the gaps of a series move with it, and a permuted panel can have fewer
outcomes.

The series that a unit receives must be unrelated to its side of the cutoff. A vote can decide in
which periods a unit is observed, even those before it, so these never decide who exchanges with
whom. Units are matched on the date of their first studied vote instead, which its result cannot
change, and which is a good guide to when they are observed.
"""

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from dynrd.core.arrays import Bools, Floats, Ints
from dynrd.core.exceptions import DataError
from dynrd.core.panel import Dataset, Labels, Panel
from dynrd.core.wording import count
from dynrd.diagnostics.fits.precision import check_unclustered_copies
from dynrd.diagnostics.postestimation.permutations import split_clusters
from dynrd.postestimation.context import DynamicContext, PostEstimationContext

MIN_GROUP = 15
"""The fewest blocks in a group. Smaller groups would match the periods better, but a group's mean
outcome is the same in every permutation, so that the permutations would be off center."""

MIN_BLOCKS = 6
"""With fewer blocks, there are too few ways to give each one the series of another."""

MAX_IMBALANCE = 2
"""Blocks are not matched on a trait that predicts their side with a larger z statistic."""


@dataclass(frozen=True)
class PermutationBlocks:
    """The blocks whose outcome series are permuted.

    Attributes
    ----------
    panel
        The unit and period of each row.
    units
        All units, block after block.
    ranks
        For each of `units`, its turn when the units of two blocks are paired. Ties are broken at
        random.
    unused
        The units that keep their own series, with which they stay out of the fit.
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
    ranks: Ints
    unused: Ints
    sizes: Ints
    group: Ints
    is_balanced: bool
    clusters: str | None

    def permute(self, seed: np.random.SeedSequence) -> Ints:
        """Draw a permutation, and return the row that each row takes its outcome from.

        The result is -1 for a row that has no counterpart, whose outcome becomes missing.
        """
        rng = np.random.default_rng(seed)
        donors = self._donor_units(self._donor_blocks(rng), rng)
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

    def _donor_units(self, donor_blocks: Ints, rng: np.random.Generator) -> Ints:
        """Pair the units of each block with its donor's, by rank. Any left over get -1."""
        block = np.arange(len(self.sizes)).repeat(self.sizes)
        units = self.units[np.lexsort((rng.random(len(block)), self.ranks, block))]
        starts = self.sizes.cumsum() - self.sizes
        rank = np.arange(len(self.units)) - starts.repeat(self.sizes)
        donor_block = donor_blocks.repeat(self.sizes)
        is_paired = rank < self.sizes[donor_block]
        donors = np.full(len(self.units), -1, dtype=np.int64)
        donors[units[is_paired]] = units[(starts[donor_block] + rank)[is_paired]]
        donors[self.unused] = self.unused
        return donors


def permutation_blocks(context: PostEstimationContext, known: Bools) -> PermutationBlocks:
    """Return the permutation blocks of a fit, or raise a `DataError` if there are too few.

    `known` has a row for the outcome and for each column that moves with it, and indicates the rows
    of the panel in which that variable is observed.
    """
    dataset = context.dataset
    vote_units = dataset.panel.unit[dataset.votes.rows[context.votes]]
    name, clusters = _clusters(context)
    blocks = _build_blocks(dataset, known, context.votes, clusters, name)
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
        return name, cast(Labels, context.record.clusters).codes
    study, clusters = context.plan.study, singletons.copy()
    usable = study.usable(study.rows).any(axis=0)
    units = panel.unit[study.rows[usable]]
    clusters[units] = codes = cast(Labels, context.plan.clusters).codes[study.votes[usable]]
    if (clusters[units] == codes).all():
        return name, clusters
    context.add(split_clusters(name))
    return None, singletons


def _build_blocks(
    dataset: Dataset, known: Bools, studied: Bools, clusters: Ints, name: str | None
) -> PermutationBlocks:
    """Gather the units into blocks by `clusters`, and the blocks into groups.

    Units with a `studied` vote are exchanged only with each other, because the outcomes of the
    other units may be unlike theirs.
    """
    panel = dataset.panel
    rows = np.flatnonzero(known.any(axis=0))
    n_known = np.bincount(panel.unit[rows], minlength=panel.n_units)
    indicators = np.column_stack([panel.period.codes[rows], *known[:, rows]])
    pattern = _codes(own.tobytes() for own in np.split(indicators, n_known.cumsum()[:-1]))

    vote_rows = dataset.votes.rows[studied]
    voters = panel.unit[vote_rows]
    is_above = dataset.votes.margin[studied] > 0
    has_vote = np.bincount(voters, minlength=panel.n_units) > 0
    # A unit without a studied vote has no side, so it can be matched on when it enters.
    date = np.where(has_vote, _first_period(panel, vote_rows), _first_period(panel, rows))

    block = _codes(clusters.tolist())
    sizes = np.bincount(block)
    has_outcomes = np.bincount(block, n_known) > 0
    is_studied = np.bincount(block, has_vote) > 0
    # In a clustered fit, a unit without a usable vote is no match for a cluster.
    is_used = np.bincount(block, clusters >= 0) > 0 if name else is_studied
    compared = is_studied & is_used & has_outcomes
    # The blocks that gaps keep out of the fit may all be on one side of the cutoff. They could
    # enter it with each other's series, so they keep their own.
    is_unused = np.zeros(len(sizes), dtype=bool)
    if pattern.any():
        is_unused[block[panel.unit[dataset.votes.rows[dataset.votes.chosen]]]] = True
        is_unused &= ~compared
    strata = _codes(zip(is_studied, is_used, has_outcomes, is_unused, strict=True))

    is_alike = len(set(pattern[compared[block]])) == 1
    if is_alike:  # No studied unit enters or leaves, so no vote changed the size of a block.
        entry = np.where(is_studied, 0, _means(date, block, len(sizes)))
        group = _group_blocks(strata, [sizes, entry], np.zeros(len(sizes)))
        ranks = np.arange(panel.n_units)
    else:
        share_above = _means(is_above, block[voters], len(sizes))
        group = _group_blocks(strata, [sizes, _means(date, block, len(sizes))], share_above)
        ranks = np.where(has_vote, 0, len(panel.period.values))
        if not _predicts(date[has_vote], _means(is_above, voters, panel.n_units)[has_vote]):
            ranks = ranks + date

    n_sizes = len(set(zip(group[compared], sizes[compared], strict=True)))
    is_balanced = is_alike and n_sizes == len(set(group[compared]))
    n_compared = int(compared.sum())
    if n_compared < (2 if is_balanced else MIN_BLOCKS):
        raise DataError(
            "There is too little to permute: the studied votes with outcomes are in only "
            f"{count(n_compared, 'cluster' if name else 'unit')}. At least {MIN_BLOCKS} are "
            "needed if they differ in size or in their periods. Use finer clusters, or more units."
        )

    order = group.argsort(kind="stable")
    units = np.lexsort((block, group[block]))
    unused = np.flatnonzero(is_unused[block])
    return PermutationBlocks(
        panel, units, ranks[units], unused, sizes[order], group[order], is_balanced, name
    )


def _first_period(panel: Panel, rows: Ints) -> Ints:
    """Return the code of each unit's earliest period among `rows`, or 0 if it has none."""
    units, first = np.unique(panel.unit[rows], return_index=True)
    periods = np.zeros(panel.n_units, dtype=np.int64)
    periods[units] = panel.period.codes[rows[first]]
    return periods


def _means(values: Ints | Bools, codes: Ints, n_codes: int) -> Floats:
    """Return the mean of the `values` with each code, or 0 if there are none."""
    return np.bincount(codes, values, n_codes) / np.bincount(codes, minlength=n_codes).clip(1)


def _group_blocks(strata: Ints, traits: Sequence[Ints | Floats], share_above: Floats) -> Ints:
    """Return each block's group, found by splitting each of the `strata` for as long as possible.

    `share_above` is the share of each block's studied votes that are above the cutoff.
    """
    pending = [np.flatnonzero(strata == stratum) for stratum in np.unique(strata)]
    first_member = np.empty_like(strata)
    while pending:
        members = pending.pop()
        is_high = _split([trait[members] for trait in traits], share_above[members])
        if is_high is None:
            first_member[members] = members[0]
        else:
            pending += [members[is_high], members[~is_high]]
    return _codes(first_member.tolist())


def _split(traits: Sequence[Ints | Floats], share_above: Floats) -> Bools | None:
    """Divide blocks near the median of the first of the `traits` that allows it, or return None.

    Both parts must have `MIN_GROUP` blocks, and mix the sides of the cutoff in about the same
    proportion.
    """
    for trait in traits:
        for cut in np.quantile(trait, [0.5, 0.4, 0.6, 0.3, 0.7]):
            for is_high in (trait > cut, trait >= cut):
                is_large = MIN_GROUP <= is_high.sum() <= len(trait) - MIN_GROUP
                if is_large and not _predicts(is_high, share_above):
                    return is_high
    return None


def _predicts(trait: Ints | Bools, share_above: Floats) -> bool:
    """Return whether `trait` is more correlated with `share_above` than chance explains."""
    if trait.min() == trait.max() or share_above.min() == share_above.max():
        return False
    z = np.corrcoef(trait, share_above)[0, 1] * np.sqrt(len(trait))
    return bool(abs(z) > MAX_IMBALANCE)


def _codes(keys: Iterable[Hashable]) -> Ints:
    """Number the distinct `keys` in order of first appearance, and return each key's number."""
    found: dict[Hashable, int] = {}
    return np.array([found.setdefault(key, len(found)) for key in keys])

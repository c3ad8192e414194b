"""Whether fits that are set against each other describe the same votes."""

from collections.abc import Sequence
from itertools import combinations

import numpy as np

from dynrd.core.arrays import Ints
from dynrd.core.diagnostic import Diagnostic
from dynrd.core.panel import Dataset
from dynrd.diagnostics.postestimation.samples import SharedVotes, check_shared_votes
from dynrd.postestimation.context import PostEstimationContext
from dynrd.postestimation.effects import matching


def check_same_votes(contexts: Sequence[PostEstimationContext]) -> Diagnostic | None:
    """Count the votes that each pair of fits shares, and report the first pair that differs."""
    for one, other in combinations(contexts, 2):
        here, there = matching.shared_votes(one.dataset, other.dataset)
        if matching.are_kinds(one.dataset, other.dataset):
            here, there = _same_questions(one.dataset, other.dataset, here, there)
        counts = {}
        for tau in np.intersect1d(one.record.horizons, other.record.horizons).tolist():
            first, second = one.used_at(tau), other.used_at(tau)
            both = first[here] & second[there]
            counts[tau] = SharedVotes(int(first.sum()), int(second.sum()), int(both.sum()))
        if found := check_shared_votes(counts):
            return found
    return None


def _same_questions(one: Dataset, other: Dataset, here: Ints, there: Ints) -> tuple[Ints, Ints]:
    """Keep those of two panels' shared ballots on which both study the same question.

    Two questions may tie. They are of two kinds if, where they pass, each panel marks the other's.
    """
    same = one.votes.margin[here] == other.votes.margin[there]
    rows = one.votes.rows[here], other.votes.rows[there]
    if one.passed_other is not None and other.passed_other is not None:
        marked = one.passed_other[rows[0]] & other.passed_other[rows[1]]
        if marked[same & one.treated[rows[0]]].all():
            same[:] = False
    return here[same], there[same]

"""A check that fits which are compared or combined were estimated on the same votes."""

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
    """Return a diagnostic for the first pair of fits whose samples differ, or None."""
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
    """Keep the shared ballots on which both datasets study the same question.

    `here` and `there` are the positions of the shared ballots among the votes of `one` and `other`.
    Equal margins usually mean the same question, but two questions can tie. The questions are taken
    to differ if, whenever such a question passes, both datasets record a pass of another kind.
    """
    same = one.votes.margin[here] == other.votes.margin[there]
    rows = one.votes.rows[here], other.votes.rows[there]
    if one.passed_other is not None and other.passed_other is not None:
        other_kind_in_both = one.passed_other[rows[0]] & other.passed_other[rows[1]]
        if other_kind_in_both[same & one.treated[rows[0]]].all():
            same[:] = False
    return here[same], there[same]

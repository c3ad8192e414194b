"""Whether fits that are set against each other describe the same votes."""

from collections.abc import Sequence
from itertools import combinations

import numpy as np

from dynrd.analyses import pairing
from dynrd.analyses.basis import Basis
from dynrd.core.arrays import Ints
from dynrd.core.panel import Dataset
from dynrd.core.wording import tau_name, tau_names

NOTABLE = 0.05
"""The share of two fits' votes that may be in only one of them."""


def mixed(bases: Sequence[Basis]) -> str:
    """Caution against fits that share some votes, but not all. Subgroups and kinds share none."""
    for one, other in combinations(bases, 2):
        here, there = pairing.shared_votes(one.dataset, other.dataset)
        if pairing.are_kinds(one.dataset, other.dataset):
            here, there = _same_questions(one.dataset, other.dataset, here, there)
        counts = {}
        for tau in np.intersect1d(one.record.horizons, other.record.horizons).tolist():
            used = one.used_at(tau), other.used_at(tau)
            counts[tau] = (
                *map(np.count_nonzero, used),
                np.count_nonzero(used[0][here] & used[1][there]),
            )
        shares = {tau: 1 - both / (a + b - both) for tau, (a, b, both) in counts.items() if both}
        if differing := [tau for tau, share in shares.items() if share > NOTABLE]:
            worst = max(differing, key=shares.__getitem__)
            return (
                f"The fits rest on different votes at {tau_names(differing)}: at "
                f"{tau_name(worst)}, "
                "they use {:,} and {:,}, and share {:,}. ".format(*counts[worst])
                + "Where effects differ by vote, that alone sets them apart. Give both the same "
                "subset=, covariates and cohorts, and compare their .sample."
            )
    return ""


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

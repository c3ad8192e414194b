"""Choose the cohorts of ``cohorts="auto"``, from the votes and from which outcomes are missing.

The outcomes' values play no part, so the choice does not affect the validity of any test.
"""

import numpy as np

from dynrd.core.arrays import Array, Bools, Floats, Ints
from dynrd.core.panel import Labels
from dynrd.estimation.dynamic.cohorts import range_label
from dynrd.estimation.dynamic.study import Study

ENOUGH = 10
"""The comparison votes near the cutoff that a cohort needs, on each side and at each event time.

This is over three times the joint method's default ``min_obs``, because the bandwidth that is
selected later may be much narrower than `_near`.
"""


def with_auto_cohorts(study: Study) -> Study:
    """Return `study`, which has no cohorts, with the most groups of periods that are large enough.

    Each group of adjacent periods must have `ENOUGH` comparison votes at every event time for which
    it has any usable vote, and must reach more than the placebos. If no division achieves that, all
    periods form one cohort.
    """
    if not len(study.votes):
        return study
    dataset = study.dataset
    period = dataset.panel.period
    present, position = np.unique(period.codes[study.rows], return_inverse=True)
    usable, near = _count_votes(study, position, len(present))
    main = [each for each in study.estimands if each.horizon >= 0] or study.estimands
    sizes = np.bincount(position, study.usable(study.rows, main).any(axis=0))
    starts = _best_starts(usable, near, sizes)
    stops = [*starts[1:], len(present)]
    names = [
        range_label(str(period.values[present[start]]), str(period.values[present[stop - 1]]))
        for start, stop in zip(starts, stops, strict=True)
    ]
    # Votes that are not eligible get a cohort too, because another analysis may use them.
    codes = present[starts[1:]].searchsorted(period.codes[dataset.votes.rows], side="right")
    cohort = Labels(period.name, codes, np.array(names, dtype=object))
    return study.with_values(dataset.with_votes(cohort=cohort))


def _near(study: Study) -> Bools:
    """Return whether each vote is within Silverman's rule of thumb for a uniform kernel."""
    margin = study.dataset.votes.margin[study.votes]
    low, high = np.quantile(margin, [0.25, 0.75])
    spread = min(margin.std(), (high - low) / 1.349)
    return study.distance <= 1.84 * spread * len(margin) ** -0.2


def _count_votes(study: Study, period: Ints, n_periods: int) -> tuple[Floats, Floats]:
    """Count, in each period, the usable votes and the required votes that are near the cutoff.

    Both arrays have a column for each period. They have a row for each event time, group of votes
    that the estimand requires, side of the cutoff and, with ``histories="all"``, treatment history.
    """
    is_near = _near(study)
    size = len(study.cohorts.labels) * n_periods
    usable = []
    near = []
    for cell in study.pooled_cells(study.estimands, Study.timeline):
        members = cell.members
        place = study.cohort[members] * n_periods + period[members]
        n_usable = np.bincount(place, minlength=size)
        for requirement in study.estimands[cell.target].required_votes(cell.columns):
            counted = is_near[members]
            if requirement.group is not None:
                counted = counted & (requirement.group > 0)
            for treated in (False, True):
                on_side = counted & (study.treated[members] == treated)
                usable.append(n_usable)
                near.append(np.bincount(place[on_side], minlength=size))
    return np.reshape(usable, (-1, n_periods)), np.reshape(near, (-1, n_periods))


def _best_starts(usable: Floats, near: Floats, sizes: Array) -> list[int]:
    """Return the first period of each group, in the division that has the most groups.

    Of several such divisions, this is the one whose groups are most nearly equal in `sizes`, the
    periods' numbers of votes with an effect to estimate. It is found by dynamic programming: the
    best division of the periods before ``stop`` is the best one of the periods before some
    ``start``, followed by one group.
    """
    n_periods = usable.shape[1]
    usable_before = np.pad(usable.cumsum(axis=1), ((0, 0), (1, 0)))
    near_before = np.pad(near.cumsum(axis=1), ((0, 0), (1, 0)))
    share_before = np.pad(sizes.cumsum(), (1, 0)) / max(sizes.sum(), 1)
    score = np.full(n_periods + 1, -np.inf)
    score[0] = 0
    last_start = np.zeros(n_periods + 1, dtype=int)
    for stop in range(1, n_periods + 1):
        n_usable = usable_before[:, [stop]] - usable_before[:, :stop]
        n_near = near_before[:, [stop]] - near_before[:, :stop]
        share = share_before[stop] - share_before[:stop]
        is_allowed = ((n_near >= ENOUGH) | (n_usable == 0)).all(axis=0) & (share > 0)
        # The squared shares add up to at most 1, so they only break ties in the number of groups.
        candidates = np.where(is_allowed, score[:stop] + 2 - share**2, -np.inf)
        last_start[stop] = candidates.argmax()
        score[stop] = candidates.max()
    starts = [int(last_start[n_periods])]
    while starts[0] > 0:
        starts.insert(0, int(last_start[starts[0]]))
    return starts

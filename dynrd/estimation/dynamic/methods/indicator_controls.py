"""Control for the indicators that a design requires, in the joint method.

There are two (see `Study.indicators`): whether a question of another kind passed on the same
ballot, and whether the treatment was actually taken up in a fuzzy design. Both are treatments whose
effects may grow, so the comparison group's growth is taken conditional on them.

The first is also a covariate of the level. Questions on one ballot get nearly the same vote share,
so unlike a predetermined covariate it may jump at the cutoff. Its slope must then be the one at
the cutoff.

Where the kinds are known, counts of the questions held and passed of each kind replace the first,
in both of its roles. The functions here treat such a count as they treat an indicator.

Where a function takes `sides` and `indicators`, each holds the untreated and then the treated side.
"""

from collections.abc import Iterable, Sequence

import numpy as np

from dynrd.core.arrays import Floats
from dynrd.core.panel import Control, Role
from dynrd.estimation.collinearity import orthonormalize, standardize
from dynrd.estimation.dynamic.estimands.cutoff_means import Conditions, CutoffMeans
from dynrd.estimation.local_polynomial.grouped_fit import Groups, own_slopes

COMMON_SHARE = 0.1
"""The share of a side's votes from which an indicator's value needs its own comparison votes."""

FEW_VOTES = 5
"""A group with fewer votes than this is treated as a handful of exceptions."""

MIN_FOR_COHORT_SLOPE = 2
"""The votes with the indicator's rarer value that a cohort needs to get its own covariate slope."""

MIN_FOR_INTERACTION = 10
"""The comparison votes with its rarer value needed to interact an indicator with the distance."""


def usable_conditions(
    conditions: Conditions,
    indicators: Sequence[Control],
    comparison: Floats | None,
    groups: Groups,
    b: float,
) -> tuple[Conditions, set[str]]:
    """Choose the indicator terms of one side's regression on its `comparison` group.

    `indicators` holds the raw values of the standardized rows in `conditions`. An
    indicator is kept only if it varies within the comparison group. Its slope is the growth of a
    treatment effect, which may differ by cohort, so a cohort gets its own slope if it varies
    among its comparison votes inside `b`; see `count_kinds`. With enough such votes, it is also
    interacted with the distance from the cutoff. A count of questions held gets only one slope.

    Returns the conditions to use, and the flags of the indicators that have a common value which
    fewer than two comparison votes share.
    """
    rows, without_comparison = [], set()
    if comparison is not None:
        n = groups.kernel.inside(groups.distance, b)
        for row, control in zip(conditions.indicators, indicators, strict=True):
            own = control.values
            values = _value_indicators(own)
            n_comparison = values @ comparison
            if np.count_nonzero(n_comparison) > 1:
                rows.append(row)
                if control.is_treatment:
                    rarer = _count_rarer_value(groups, own, comparison, n)
                    shares = groups.shares_of(rarer >= max(count_kinds(indicators), 1))
                    rows.append(own_slopes(row[None], groups.codes, shares))
                    if rarer.sum() >= MIN_FOR_INTERACTION:
                        rows.append(own * groups.distance / b)
            common = values.sum(axis=1) >= max(FEW_VOTES, COMMON_SHARE * len(own))
            if (n_comparison[common] < 2).any():
                without_comparison.add(
                    "take-up" if control.role is Role.TAKE_UP else "other passes"
                )
    return Conditions(conditions.covariates, rows), without_comparison


def count_kinds(indicators: Iterable[Control]) -> int:
    """Count the other kinds of vote whose passes are among the `indicators`.

    The votes that a cohort needs for slopes of its own grow with this number, because a slope for
    every kind in every small cohort would leave too few residuals for the standard errors.
    """
    return sum(each.role in (Role.OTHER_PASSED, Role.KIND_PASSED) for each in indicators)


def cohorts_with_variation(
    sides: Sequence[CutoffMeans], indicators: Sequence[Floats], n_kinds: int
) -> Floats:
    """Return the cohorts' weights, with zero where the indicator hardly varies within a side."""
    counts = [
        _count_rarer_value(side.groups, own, 1, side.everyone.main.n)
        for side, own in zip(sides, indicators, strict=True)
    ]
    return sides[0].groups.shares_of(np.add(*counts) >= MIN_FOR_COHORT_SLOPE * n_kinds)


def jumps_at_cutoff(sides: Sequence[CutoffMeans], indicators: Sequence[Floats]) -> bool:
    """Check whether the indicator's jump at the cutoff exceeds two conventional standard errors."""
    below, above = map(CutoffMeans.mean, sides, indicators)
    return bool(abs(above.values[0] - below.values[0]) > 2 * np.hypot(above.se[0], below.se[0]))


def _count_rarer_value(groups: Groups, indicator: Floats, among: Floats | int, n: int) -> Floats:
    """Count, by cohort, the votes that lack the indicator's most frequent value there.

    Only the `n` votes nearest the cutoff count, and of those only the ones where `among` is 1.
    """
    counts = np.array([groups.counts(value * among, n) for value in _value_indicators(indicator)])
    return counts.sum(axis=0) - counts.max(axis=0)


def _value_indicators(indicator: Floats) -> Floats:
    """Return a row of indicators for each value, from 0 up, of an indicator or a count."""
    return (indicator == np.arange(indicator.max(initial=0) + 1)[:, None]).astype(float)


def conditioned_growth(
    means: CutoffMeans, growth_segments: Sequence[tuple[Floats, Floats]]
) -> Floats:
    """Return one side's linearized growth, given each vote's cohort and conditions.

    This is ``gamma @ conditions + D * residual / m[D]``, summed over the segments, where ``D``
    indicates the comparison group. The usual linearization assigns the overall mean growth to every
    unit that is treated again. That would bias the slope on an indicator that is correlated with
    being treated again.
    """
    groups, weights = means.groups, means.everyone.main.kernel_weights
    total, n = np.zeros(len(groups.distance)), len(weights)
    for growth, comparison in growth_segments:
        explained = means.explained_by_conditions(growth, means.comparison_regression(comparison))
        own = weights * comparison[:n]
        residual, sizes = growth - explained, groups.totals(own)
        centers = groups.totals(residual[:n] * own) / np.where(sizes > 0, sizes, 1)
        residual -= groups.expand(centers, len(residual))
        total += explained + residual * comparison * weights.sum() / own.sum()
    return total


def collinear_with_treatment(sides: Sequence[CutoffMeans], indicators: Sequence[Floats]) -> bool:
    """Check whether the indicators together nearly predict the side of the cutoff.

    Their effects and the treatment's can then be separated only by a handful of votes inside ``h``.
    Each side has a row for each indicator. In a regression of the side on the indicators, each
    vote that goes against the pattern adds about 1 to the sum of squared residuals.
    """
    inside = [own[:, : side.everyone.main.n] for side, own in zip(sides, indicators, strict=True)]
    side = np.repeat([0.0, 1.0], [own.shape[1] for own in inside])
    side -= side.mean()
    basis = orthonormalize(standardize(np.hstack(inside)), 1e-7)[1]
    exceptions = side @ side - np.sum((basis @ side) ** 2)
    return bool(exceptions < min(FEW_VOTES - 0.5, side @ side / 2))

"""The 0/1 marks that a design conditions on by itself: another kind's pass, and actual take-up.

Another kind's pass is a covariate too. Questions on one ballot get nearly the same share, so unlike
other covariates it may jump at the cutoff, and then any error in its slope is an error in the
effect.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from dynrd.core.arrays import Bools, Floats
from dynrd.estimation.dynamic.estimands.cutoff_means import CutoffMeans
from dynrd.estimation.local_polynomial.grouped_fit import Groups, own_slopes

COMMON = 0.1
"""The share of a side's votes that may go without stand-ins of their own mark."""

FEW = 5

OWN_SLOPE = 2
"""The votes that must tell a mark from the side, for a cohort to have its own covariate."""

DRIFT = 10
"""The votes with a mark's rarer value that let its slope drift with the running variable."""


def usable_conditions(
    conditions: Floats | None,
    indicators: Mapping[str, Floats],
    comparison: Floats | None,
    groups: Groups,
    b: float,
) -> tuple[Floats | None, int, set[str]]:
    """Keep the `indicators`, which are the last `conditions`, that vary among the `comparison`.

    A mark's slope is how a treatment's effect grows, which may differ by cohort. So a cohort has
    its own if its donors inside `b` have each value. It may drift with the distance too. Gives the
    conditions, how many of them are for marks, and the marks that leave common votes stranded.
    """
    if conditions is None or not indicators:
        return conditions, 0, set()
    n_own, stranded = len(conditions) - len(indicators), set()
    rows, n = [conditions[:n_own]], groups.kernel.inside(groups.distance, b)
    if comparison is not None:
        for row, (name, own) in zip(conditions[n_own:, None], indicators.items(), strict=True):
            if 0 < own @ comparison < comparison.sum():
                rarer = _rarer(groups, own, comparison, n)
                rows += [row, own_slopes(row, groups.codes, groups.shares_of(rarer > 0))]
                rows += [own[None] * groups.distance / b] * bool(rarer.sum() >= DRIFT)
            common = [kind for kind in (own, 1 - own) if kind.sum() >= max(FEW, COMMON * len(own))]
            stranded |= {name for kind in common if kind @ comparison < 2}
    conditions = np.vstack(rows)
    return conditions if len(conditions) else None, len(conditions) - n_own, stranded


def cohorts_with_variation(sides: Sequence[CutoffMeans], indicators: Sequence[Floats]) -> Floats:
    """Give the shares of the cohorts in which enough votes tell the mark from the side."""
    counts = [
        _rarer(side.groups, own, 1, side.everyone.main.n)
        for side, own in zip(sides, indicators, strict=True)
    ]
    return sides[0].groups.shares_of(np.add(*counts) >= OWN_SLOPE)


def jumps(sides: Sequence[CutoffMeans], indicators: Sequence[Floats]) -> bool:
    """Whether the mark jumps at the cutoff, so that its slope must be the one at the cutoff."""
    below, above = map(CutoffMeans.mean, sides, indicators)
    return bool(abs(above.values[0] - below.values[0]) > 2 * np.hypot(above.se[0], below.se[0]))


def _rarer(groups: Groups, mark: Floats, among: Floats | int, n: int) -> Floats:
    """Count by cohort, `among` some of the nearest `n` votes, those with the mark's rarer value."""
    return np.minimum(*(groups.counts(kind * among, n) for kind in (mark, 1 - mark)))


def conditioned_growth(
    means: CutoffMeans, growth_segments: Sequence[tuple[Floats, Floats]]
) -> Floats:
    """Linearize the growth of one side's votes around what their cohort and conditions predict.

    ``z`` gives a vote that is not clean the mean growth. Where passing another kind goes with
    staying clean, its slope on that mark would be off.
    """
    groups, weights = means.groups, means.everyone.main.kernel_weights
    total, n = np.zeros(len(groups.distance)), len(weights)
    for growth, clean in growth_segments:
        moved, own = means.moved(growth, means.comparison_regression(clean)), weights * clean[:n]
        rest, sizes = growth - moved, groups.totals(own)
        centers = groups.totals(rest[:n] * own) / np.where(sizes > 0, sizes, 1)
        rest -= groups.spread(centers, len(rest))
        total += moved + rest * clean * weights.sum() / own.sum()
    return total


def slope_influence(
    sides: Sequence[CutoffMeans],
    outcomes: Sequence[Floats],
    covariates: Sequence[Floats],
    slopes: Floats,
    kept: Bools,
) -> Floats:
    """Give the scores of the `kept` covariates' slopes, over both sides' votes inside ``h``."""
    fits = [side.everyone.main for side in sides]
    parts = [
        fit.within(np.vstack([z - slopes @ x, x[kept]]))
        for fit, z, x in zip(fits, outcomes, covariates, strict=True)
    ]
    residuals, *rows = np.hstack(parts)
    design = np.array(rows)
    weights = np.linalg.solve(design @ design.T, design)
    leverage = np.einsum("ij,ij->j", weights, design) + np.hstack([fit.leverage for fit in fits])
    return weights * residuals / np.sqrt(np.maximum(1 - leverage, 1e-8))


def jump_influence(
    sides: Sequence[CutoffMeans], indicators: Sequence[Floats], of_slopes: Sequence[Floats]
) -> list[Floats]:
    """Give each side's scores for ``-(the jumps in marks) @ (the errors of their slopes)``."""
    below, above = (
        side.everyone.average @ own.T for side, own in zip(sides, indicators, strict=True)
    )
    return [sign * (above - below) @ own for sign, own in zip((1, -1), of_slopes, strict=True)]


def confounded(sides: Sequence[CutoffMeans], indicators: Sequence[Floats]) -> bool:
    """Whether the mark follows the side so closely that hardly any vote tells the two apart."""
    inside = [own[: side.everyone.main.n] for side, own in zip(sides, indicators, strict=True)]
    exceptions = sum(min(own.sum(), len(own) - own.sum()) for own in inside)
    return bool(exceptions < FEW and abs(inside[1].mean() - inside[0].mean()) > 0.5)

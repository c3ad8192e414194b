"""The 0/1 marks that a design conditions on by itself: another kind's pass, and actual take-up.

Another kind's pass is a covariate too. Questions on one ballot get nearly the same share, so unlike
other covariates it may jump at the cutoff, and then any error in its slope is an error in the
effect.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from dynrd.core.arrays import Bools, Floats
from dynrd.dynamic.estimands.cutoff_means import CutoffMeans

COMMON = 0.1
"""The share of a side's votes that may go without stand-ins of their own mark."""

FEW = 5


def usable_conditions(
    conditions: Floats | None, marks: Mapping[str, Floats], donors: Floats | None
) -> tuple[Floats | None, int, set[str]]:
    """Drop the `marks`, which are the last `conditions`, that do not vary among the `donors`.

    Gives the rest, how many of them are marks, and the marks that leave common votes stranded.
    """
    if conditions is None or not marks:
        return conditions, 0, set()
    varies, stranded = [False] * len(marks), set()
    if donors is not None:
        varies = [bool(0 < own @ donors < donors.sum()) for own in marks.values()]
        for name, own in marks.items():
            common = [kind for kind in (own, 1 - own) if kind.sum() >= max(FEW, COMMON * len(own))]
            stranded |= {name for kind in common if kind @ donors < 2}
    conditions = conditions[[True] * (len(conditions) - len(marks)) + varies]
    return conditions if len(conditions) else None, sum(varies), stranded


def composition(means: CutoffMeans, legs: Sequence[tuple[Floats, Floats]]) -> Floats:
    """Give what conditioning adds to the linearized outcome ``z`` of one side's votes.

    ``z`` gives a vote that is not clean the mean growth. Where passing another kind goes with
    staying clean, its slope on that mark would be off, so it gets the growth of its own conditions.
    """
    weights, total = means.everyone.main.kernel_weights, np.zeros(len(means.groups.distance))
    for growth, clean in legs:
        moved, own = means.moved(growth, means.stand_ins(clean)), weights * clean[: len(weights)]
        moved -= moved[: len(own)] @ own / own.sum()
        total += moved * (1 - clean * weights.sum() / own.sum())
    return total


def slope_scores(
    sides: Sequence[CutoffMeans],
    outcomes: Sequence[Floats],
    covariates: Sequence[Floats],
    slopes: Floats,
    kept: Bools,
) -> list[Floats]:
    """Give each side's scores for ``-(the last covariate's jump) * (the error of its slope)``."""
    fits = [side.everyone.main for side in sides]
    parts = [
        fit.within(np.vstack([z - slopes @ x, x[kept]]))
        for fit, z, x in zip(fits, outcomes, covariates, strict=True)
    ]
    residuals, *rows = np.hstack(parts)
    design = np.array(rows)
    weights = np.linalg.solve(design @ design.T, design)
    leverage = np.einsum("ij,ij->j", weights, design) + np.hstack([fit.leverage for fit in fits])
    influence = weights[-1] * residuals / np.sqrt(np.maximum(1 - leverage, 1e-8))
    below, above = (
        side.everyone.average @ x[-1] for side, x in zip(sides, covariates, strict=True)
    )
    return [
        sign * np.outer(above - below, np.pad(own, (0, len(z) - len(own))))
        for sign, own, z in zip((1, -1), np.split(influence, [fits[0].n]), outcomes, strict=True)
    ]


def confounded(sides: Sequence[CutoffMeans], marks: Sequence[Floats]) -> bool:
    """Whether the mark follows the side so closely that hardly any vote tells the two apart."""
    inside = [own[: side.everyone.main.n] for side, own in zip(sides, marks, strict=True)]
    exceptions = sum(min(own.sum(), len(own) - own.sum()) for own in inside)
    return bool(exceptions < FEW and abs(inside[1].mean() - inside[0].mean()) > 0.5)

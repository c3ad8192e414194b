"""Checks that the cutoff decides the treatment, as the design assumes."""

import numpy as np
from scipy.special import expit
from scipy.stats import hypergeom

from dynrd.core.arrays import Bools, Floats
from dynrd.core.diagnostic import Diagnostic, collect
from dynrd.core.panel import Dataset, Names, Sides
from dynrd.core.wording import count
from dynrd.data.columns.numbers import subsample
from dynrd.data.cutoff_sides import (
    MANY,
    MOST_MISRECORDED,
    best_split,
    compare_sides,
    cutoff_advice,
    predicts_treatment,
    the_cutoff,
)
from dynrd.diagnostics.catalog import diagnose

TIES_LEVEL = 0.005
"""The level of the test of ties. It is strict because a few ties often differ by chance."""
RETRIED_SHARE = 0.7
"""Losers rarely take up the treatment, so a larger share suggests the later vote's take-up."""


def _thresholds_remedy(names: Names) -> str:
    """Advise on votes that contradict the cutoff, which may already be a column of thresholds."""
    thresholds = "If thresholds differ by vote, name their column in cutoff=."
    if names.threshold_advice is not None:
        thresholds = names.threshold_advice
    elif isinstance(names.cutoff, str):
        thresholds = f"Check those votes' thresholds in {names.cutoff!r}."
    return (
        f"{thresholds} If the cutoff only raises the chance of treatment, fit DynamicRD with "
        "fuzzy=True."
    )


def check_sides(dataset: Dataset, sides: Sides, fuzzy: bool) -> tuple[Diagnostic, ...]:
    """Check a dynamic RD's votes whose treatment differs from their side of the cutoff."""
    if not (fuzzy or sides.contradicts.any()):
        return ()
    votes = dataset.votes
    margin, treated = votes.margin[votes.chosen], dataset.treated[votes.rows[votes.chosen]]
    if not (n_wrong := int(compare_sides(margin, treated).contradicts.sum())):
        return ()
    if not fuzzy:
        return collect(_check_dropped_votes(dataset, margin, treated, n_wrong))
    ties = None
    if dataset.names.ties_above is None:
        ties = _check_ties(margin, like_below=treated != sides.treated_above)
    return collect(
        _check_better_cutoff(dataset, margin, treated, n_wrong),
        _check_take_up_of_later_vote(dataset, sides),
        ties,
    )


def check_regression_cutoff(dataset: Dataset) -> Diagnostic | None:
    """Check that some cutoff decides the treatment. A regression need not be told which."""
    names, votes = dataset.names, dataset.votes
    used = votes.chosen & ~np.isnan(votes.covariates).any(axis=0)
    margin, treated = votes.margin[used], dataset.treated[votes.rows[used]]
    if treated.all() or not treated.any() or not compare_sides(margin, treated).contradicts.any():
        return None
    if not (split := best_split(margin, treated)).n_wrong:
        return None
    if len(votes.covariates):
        at = subsample(len(margin))
        predictors = np.vstack((margin[at], votes.covariates[:, used][:, at]))
        if _misclassified(predictors, treated[at]) < min(
            MOST_MISRECORDED, split.n_wrong / len(margin) / 4
        ):
            return None  # The thresholds are among the covariates.
    remedy = f"{_thresholds_remedy(names)} Leave recording errors out with subset=."
    if not predicts_treatment(split, treated):
        remedy = (
            "The first term after '|' must be the vote's share or margin, not a fixed effect. If "
            "it is, check cutoff=."
        )
    return diagnose(
        "cutoff-mismatch",
        f"The running variable {names.running!r} does not decide the treatment: any cutoff leaves "
        f"{split.n_wrong:,} of {count(len(margin), 'vote')} on the wrong side. The regression "
        "treats their results as random.",
        remedy,
    )


def _check_dropped_votes(
    dataset: Dataset, margin: Floats, treated: Bools, n_wrong: int
) -> Diagnostic | None:
    """Check whether ``mismatch="drop"`` removes more votes than recording errors explain."""
    if n_wrong <= MOST_MISRECORDED * len(margin):
        return None
    names, remedy = dataset.names, _thresholds_remedy(dataset.names)
    if 2 * best_split(margin, treated).n_wrong < n_wrong:
        remedy = cutoff_advice(names, margin, treated)
    return diagnose(
        "cutoff-mismatch",
        f"The treatment {names.treatment!r} is on the wrong side of {the_cutoff(names)} "
        f"in {n_wrong:,} of {count(len(margin), 'vote')}. They are left "
        "out, which biases the estimates unless they are recording errors.",
        remedy,
    )


def _check_better_cutoff(
    dataset: Dataset, margin: Floats, treated: Bools, n_wrong: int
) -> Diagnostic | None:
    split = best_split(margin, treated)
    if not (n_wrong > 2 * split.n_wrong + MANY and predicts_treatment(split, treated)):
        return None
    return diagnose(
        "cutoff-mismatch",
        f"There are {count(n_wrong, 'vote')} on the wrong side of {the_cutoff(dataset.names)}, but "
        f"another would leave only {split.n_wrong:,}.",
        cutoff_advice(dataset.names, margin, treated),
    )


def _check_take_up_of_later_vote(dataset: Dataset, sides: Sides) -> Diagnostic | None:
    if dataset.passed_later is None:
        return None
    names, votes = dataset.names, dataset.votes
    losers = votes.rows[votes.chosen & ~sides.treated]
    take_up = dataset.treated[losers[dataset.passed_later[losers]]]
    if len(take_up) < 5 or take_up.mean() <= RETRIED_SHARE:
        return None
    return diagnose(
        "take-up-counted-twice",
        f"Of the {len(take_up):,} losses with a later pass in {names.passed_later!r}, "
        f"{take_up.sum():,} also have the treatment {names.treatment!r}. If that is the later "
        "vote's take-up, it counts twice and the estimates are wrong.",
        "Set the treatment to 0 in those rows, or pass passed_later=False.",
    )


def _check_ties(margin: Floats, like_below: Bools) -> Diagnostic | None:
    """Compare the ties' treatment with that of the 100 nearest votes above, by Fisher's test."""
    if not len(ties := like_below[margin == 0]):
        return None
    above, below = (
        like_below[side][np.abs(margin[side]).argsort()[:100]] for side in (margin > 0, margin < 0)
    )
    n_odd = int(ties.sum())
    pvalue = hypergeom.sf(n_odd - 1, len(ties) + len(above), n_odd + above.sum(), len(ties))
    if pvalue > TIES_LEVEL or ties.mean() < (above.mean() + below.mean()) / 2:
        return None
    return diagnose(
        "fuzzy-ties",
        f"Ties count as above the cutoff, but {n_odd:,} of the {len(ties):,} ties are treated like "
        "the votes below it. They have the largest weights, so their side matters.",
        "If they belong below, reverse the signs of the running variable and of the cutoff. With "
        'Ballots, pass passes=">" (or "<=" if low values pass) in place of treatment=.',
    )


def _misclassified(predictors: Floats, treated: Bools) -> float:
    """Return the smallest share of votes that a logit of `treated` puts on the wrong side."""
    centered = predictors - predictors.mean(axis=1, keepdims=True)
    spread = centered.std(axis=1, keepdims=True)
    design = np.vstack((np.ones(len(treated)), centered / np.where(spread > 0, spread, 1)))
    # The likelihood has no maximum if the votes separate perfectly, so take a few damped steps.
    index, ridge = np.zeros(len(treated)), 1e-6 * np.eye(len(design))
    best = 1.0
    for _ in range(15):
        chance = expit(index)
        curvature = (design * chance * (1 - chance)) @ design.T + ridge
        index += np.linalg.solve(curvature, design @ (treated - chance)) @ design
        best = min(best, float(((index > 0) != treated).mean()))
    return best

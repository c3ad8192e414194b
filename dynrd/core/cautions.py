"""The facts and cautions that the summaries of all models word alike."""

from collections import Counter
from collections.abc import Callable, Collection, Iterable, Sequence

import numpy as np

from dynrd.core.arrays import Array, Ints
from dynrd.core.panel import Dataset
from dynrd.core.wording import count, some, tau_name, tau_names

FEW_CLUSTERS = 30
FEW_ON_A_SIDE = 5
MOST_MISSING = 1 / 3
WEAK = 3
"""Below this ``|t|`` of its denominator, a ratio's delta-method interval cannot be trusted."""

SETS = "anderson_rubin() gives sets that allow for this."

ONE_ANCHOR = (
    "Version 0.2 saved these estimates. Because of passed_later, it learnt the vote's immediate "
    "effect from clean votes alone, which is biased where effects differ by unit. Analyses of this "
    "fit keep to that estimator. Fit the model again, as with .model.fit(...)."
)


def data_facts(dataset: Dataset) -> list[tuple[str, str]]:
    """Say which columns played which part."""
    names, panel = dataset.names, dataset.panel
    facts = [
        ("Outcome", names.outcome),
        ("Treatment", names.treatment),
        ("Running", names.running),
        ("Unit", f"{panel.unit_name} ({panel.n_units:,})"),
        ("Time", f"{panel.period.name}, step {panel.step}"),
        ("Covariates", some(names.covariate_terms)),
        ("Weights", names.weights or ""),
        ("On record", names.covered or ""),
        ("Later passes", _marks(names.passed_later, dataset.passed_later)),
        ("Other passes", _marks(names.passed_other, dataset.passed_other)),
    ]
    return [fact for fact in facts if fact[1]]


def _marks(name: str | None, marks: Array | None) -> str:
    return "" if marks is None else f"{name} ({marks.sum():,})"


def few_clusters(n_clusters: int) -> str:
    """Caution against clustered errors that rest on few clusters."""
    if n_clusters >= FEW_CLUSTERS:
        return ""
    return (
        f"Some estimates rest on only {count(n_clusters, 'cluster')}. With fewer than "
        f"{FEW_CLUSTERS} clusters, clustered errors tend to be too small."
    )


def copied_votes(dataset: Dataset, votes: Ints, clusters: Ints | None, remedy: str) -> str:
    """Caution against sub-units that share a vote, but not one of the votes' `clusters`.

    Copies share a period and a margin. The values of a coarse score would recur in other periods.
    """
    margin = dataset.votes.margin[votes]
    if 3 * (n_margins := len(np.unique(margin))) > 2 * len(votes):
        return ""
    period = dataset.panel.period.codes[dataset.votes.rows[votes]]
    vote = np.unique(margin, return_inverse=True)[1] * len(dataset.panel.period.values) + period
    n_votes = len(np.unique(vote))
    apart = len(votes) if clusters is None else np.unique([vote, clusters], axis=1).shape[1]
    if len(np.unique(period)) < 3 or n_margins < 0.6 * n_votes or 2 * apart < 3 * n_votes:
        return ""
    return (
        f"The {len(votes):,} votes look like copies of {n_votes:,}, each shared by several units, "
        f"as by the schools of one district. The standard errors are then far too small. {remedy}"
    )


def exact_fits(errors: Array, dataset: Dataset, noun: str) -> str:
    """Caution against standard errors that are only rounding error."""
    if not (exact := int((errors < 2 * dataset.resolution).sum())):
        return ""
    return (
        f"The outcome does not vary around its fit in {count(exact, noun)}, so the standard error "
        "there is as good as zero. Check that the outcome varies near the cutoff."
    )


def skipped_cells(
    reasons: Collection[str], n_cells: int, names: Sequence[str], lost: Array, used: Array
) -> str:
    """Say why cells were skipped, and what share of its votes each of `names` lost."""
    if not len(reasons):
        return ""
    shares = [
        f"{name} {'under 1%' if part < 0.01 * (part + rest) else f'{part / (part + rest):.0%}'}"
        for name, part, rest in zip(names, lost, used, strict=True)
        if part and rest
    ]
    return (
        f"Skipped {len(reasons):,} of {count(n_cells, 'cell')}: {tally(reasons)}. "
        f"Share of usable votes lost: {', '.join(shares)}."
    )


def tally(reasons: Iterable[object]) -> str:
    """List the reasons for skipping some cells, the commonest first."""
    counted = Counter(map(str, reasons)).most_common()
    if len(counted) == 1:
        return counted[0][0]
    return "; ".join(f"{reason} in {number:,}" for reason, number in counted)


def shrunken(horizons: Array, shares: Array, causes: Callable[[int], str]) -> str:
    """Caution where missing values take large `shares` of the votes that could have an outcome."""
    if not (many := shares > MOST_MISSING).any():
        return ""
    worst = int(shares.argmax())
    return (
        "Over a third of the eligible votes are lost to missing values at "
        f"{tau_names(horizons[many].tolist())}: at {tau_name(horizons[worst])}, "
        f"{shares[worst]:.0%} ({causes(worst)}). The estimates describe only the others. Check "
        "why the values are missing."
    )

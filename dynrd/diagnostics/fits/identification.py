"""Checks of the assumptions behind a dynamic RD: its comparison group and a continuous score."""

from collections.abc import Iterator

import numpy as np

from dynrd.core.diagnostic import Diagnostic
from dynrd.core.wording import count
from dynrd.diagnostics.catalog import diagnose
from dynrd.diagnostics.fits.places import Places
from dynrd.estimation.dynamic.methods.run import EstimationRun

FEW_VALUES = 20
"""With fewer distinct values inside the bandwidth, the running variable is in effect discrete."""


def check_comparison_group(places: Places) -> Iterator[Diagnostic]:
    """Report the flags that the estimator set where its comparison group fell short."""
    run, names = places.run, places.run.study.dataset.names

    def flagged(flag: str) -> list[int]:
        return [
            cell.target for cell in run.cells if flag in cell.details.flags and not cell.skipped
        ]

    if targets := flagged("no-overlap"):
        yield places.diagnose(
            "extrapolation",
            targets,
            f"many units that are treated again have values of {names.conditional_on!r} that the "
            "comparison group lacks, so the estimate extrapolates.",
            "Use coarser terms in conditional_on=, or a subset= in which the two groups overlap.",
        )
    if targets := flagged("shared slopes"):
        yield places.diagnose(
            "slopes-differ",
            targets,
            f"growth depends on {names.conditional_on!r} differently in each cohort. The cohorts "
            "share one slope, which biases their average.",
            'Interact the terms with the cohort or the period, as in conditional_on="x:C(year)".',
        )
    if targets := flagged("enlarged-comparison"):
        consequence = "The standard errors ignore the noise in their mean, and are too small."
        if run.options.traits.pools_cohorts:
            consequence = (
                "All units without a pass in the next period form the comparison group instead, "
                "which assumes more than Hsu and Shen do."
            )
        yield places.diagnose(
            "few-comparison-units",
            targets,
            f"hardly any repeat votes fail on one side of the cutoff. {consequence}",
            'Use a wider bandwidth=, or estimand="adte".',
        )
    if targets := flagged("local-constant"):
        yield places.diagnose(
            "few-comparison-units",
            targets,
            "too few repeat votes fail on one side to fit a curve. Their plain mean is used, which "
            "is biased if the outcome varies with the running variable.",
            'Use a wider bandwidth=, or estimand="adte".',
        )
    for flag, name in (("other passes", names.passed_other), ("take-up", names.treatment)):
        if targets := flagged(flag):
            yield places.diagnose(
                "few-comparison-units",
                targets,
                f"nearly all units with one value of {name!r} are treated again, on one side of "
                "the cutoff. Units with the other value are their comparison group, which assumes "
                "that both would have grown alike.",
                "Shorten window=, or use a wider bandwidth=.",
            )
    if targets := flagged("inseparable"):
        yield places.diagnose(
            "inseparable-questions",
            targets,
            f"another kind of question ({names.passed_other!r}) nearly always passes or fails with "
            "this one, so their effects cannot be told apart.",
            "Study the whole ballot as one treatment, without selecting a kind of question.",
        )


def check_later_passes(run: EstimationRun) -> Diagnostic | None:
    """Check for passes later in the vote's own period, under an estimand that keeps them."""
    study = run.study
    if not study.design.traits.uses_repeat_votes or not study.level_period:
        return None
    return diagnose(
        "later-passes-included",
        "The estimates include the effects of votes that passed later in the vote's own period "
        f"({study.dataset.names.passed_later!r}), which this estimand cannot remove.",
        'Use estimand="adte", which removes them.',
    )


def check_mass_points(run: EstimationRun) -> Diagnostic | None:
    """Check for a running variable with few values near the cutoff, or with a heap at one value.

    Ties on a fine grid, such as tenths of a point, do no harm.
    """
    study = run.study
    widths = [cell.details.h for cell in run.cells if not cell.skipped]
    for treated, width in enumerate(np.median(widths, axis=0)):
        near = study.distance[(study.treated == treated) & (study.distance <= width)]
        counts = np.unique(near, return_counts=True)[1]
        is_coarse = len(counts) < FEW_VALUES and 2 * len(counts) <= len(near)
        if not (is_coarse or counts.max(initial=0) >= max(10, len(near) / 5)):
            continue
        other_way = "report the estimates at several values of bandwidth="
        traits = study.design.traits
        if study.conditions is None and not (traits.uses_repeat_votes or traits.is_first_stage):
            other_way = "fit_bias_aware(), which allows a discrete running variable"
        return diagnose(
            "mass-points",
            f"On one side, the {len(near):,} votes inside the bandwidth take "
            f"{count(len(counts), 'value')} of {study.dataset.names.running!r}, and "
            f"{counts.max():,} of them share one value. The method assumes a continuous "
            "running variable.",
            f"Use unrounded values, or {other_way}. If a value means 'no vote', make it missing.",
        )
    return None

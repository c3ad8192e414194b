"""Checks of an effect that varies with some terms."""

from collections.abc import Iterator

import numpy as np

from dynrd.core.arrays import Bools, Floats
from dynrd.core.diagnostic import Diagnostic
from dynrd.core.skip_reasons import explain
from dynrd.core.wording import count, quote
from dynrd.data.formula.effect_terms import TermDesign
from dynrd.diagnostics.catalog import diagnose
from dynrd.diagnostics.fits.dynamic import check_run
from dynrd.diagnostics.fits.places import Places
from dynrd.estimation.dynamic.methods.adjustments import EXPLAINED
from dynrd.estimation.dynamic.methods.run import NOT_IN_FIT, EstimationRun

SIMPLER_TERMS = "Use fewer terms or broader categories, or fit with a wider bandwidth=."


def new_skip_reasons(run: EstimationRun, target: int) -> list[str]:
    """Return why cohorts that the fit estimated have no slopes at one event time."""
    reasons = (cell.skipped for cell in run.by_target[target])
    return [reason for reason in reasons if reason is not None and reason != NOT_IN_FIT]


def rare_level(design: TermDesign, treated: Bools, order: int) -> str | None:
    """Describe a level with too few votes on a side for a polynomial of `order` and its residuals.

    The regression cannot name the level itself, because the reference level has no column.
    """
    for factor in design.factors.values():
        if factor.levels is None:
            continue
        fewer = np.minimum(*(factor.values[:, side].sum(axis=1) for side in (treated, ~treated)))
        if fewer[rarest := int(fewer.argmin())] <= order + 1:
            n_votes = int(fewer[rarest])
            return (
                f"because the level {quote(factor.levels[rarest])} of {factor.name} has "
                f"{'only ' + count(n_votes, 'vote') if n_votes else 'no votes'} inside the "
                "bandwidth on one side of the cutoff"
            )
    return None


def check_interacted_run(run: EstimationRun, rare: str | None) -> Iterator[Diagnostic]:
    """Check the run that estimated the slopes, apart from what the fit has already reported.

    `rare` is what `rare_level` found.
    """
    targets = range(len(run.estimands))
    reasons = [new_skip_reasons(run, target) for target in targets]
    # A lagged outcome that is a term explains its own placebo, as it does when it is a covariate.
    dropped = [i for i in targets if i not in run.estimated and set(reasons[i]) - {EXPLAINED}]
    if dropped:
        because = rare or explain(reason for target in dropped for reason in reasons[target])
        finding = f"the slopes cannot be estimated, {because}."
        yield Places(run).diagnose("dropped-event-time", dropped, finding, SIMPLER_TERMS)
    # A covariate that is also a term is dropped on purpose, so that it enters only once.
    harmless = {"dropped-covariates"}
    if not any(reasons[target] for target in run.estimated):
        harmless.add("dropped-cohort")
    yield from (each for each in check_run(run, None, targets) if each.code not in harmless)


def check_extrapolation(name: str, value: float, near_cutoff: Floats) -> Diagnostic | None:
    """Report a value of a term that lies outside the range of the votes near the cutoff."""
    low, high = near_cutoff.min(), near_cutoff.max()
    rounding = 1e-9 * (high - low)
    if low - rounding <= value <= high + rounding:
        return None
    return diagnose(
        "extrapolated-effect",
        f"Among the votes inside the bandwidth, {name} runs from {low:.4g} to {high:.4g}, so the "
        f"effect at {value:.6g} is an extrapolation.",
        "Give at() a value in that range, on the scale of the term as you wrote it.",
    )

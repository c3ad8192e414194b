"""The report's checks of robustness: to violations of common trends, and to the specification."""

import math

import pandas as pd

from dynrd.core.exceptions import DataError
from dynrd.core.wording import count, some
from dynrd.core.wording import plain_number as number
from dynrd.report.findings import LEVEL, NO_COVARIATES, Concern, Finding, Plot, Subject, p_value

REFIT_LEVEL = 0.01
"""Nearly twenty specifications are tried, so each is tested at a stricter level."""


def trends(subject: Subject) -> Finding:
    """Test common trends before the vote, with Bonferroni's level for the pairs of periods."""
    _require_later_event_time(subject)
    try:
        test = subject.results.test_common_trends(horizon=int(subject.frame.index[-1]))
    except DataError as reason:
        return _not_run_by_default(reason, "test_common_trends")
    frame = test.summary_frame().dropna(subset="pvalue")
    if frame.empty:
        frame = test.summary_frame(pooled=True).dropna(subset="pvalue")
    pvalue, level = frame["pvalue"].min(), LEVEL / max(len(frame), 1)
    differ = pvalue < level
    result = (
        f"Before the vote, there is {'a' if differ else 'no clear'} difference in growth between "
        f"the units that pass again and the others (smallest {p_value(pvalue)}, against "
        f"{level:.3f} for {count(len(frame), 'pair')} of periods)."
    )
    concern = Concern(
        "Trends differed before the vote",
        result,
        "The units that pass no later measure are the comparison group for those that do. If the "
        "two would have kept growing differently, the effects after the vote are biased, and more "
        "so at each event time.",
        "Report trend_bounds(). Compare similar units with conditional_on=, or fit "
        'estimand="itt", which needs no common trends.',
    )
    best, last = frame.sort_values("detectable").iloc[0], subject.frame.iloc[-1]
    # A bias matters if the interval does not allow for it, or if it could be the whole effect.
    tolerable = min(last["ci_upper"] - last["estimate"], abs(last["estimate"]))
    return Finding(
        result,
        [concern] if differ else [],
        [test.summary()],
        blind_spot=f"The test could easily miss a violation of {number(best['detectable'])} per "
        f"period, which would move the effect at event time {test.horizon} by "
        f"{number(best['bias'])}.",
        weak=abs(best["bias"]) >= tolerable,
        diagnostics=test.diagnostics,
    )


def bounds(subject: Subject) -> Finding:
    """Check whether the effect survives a violation of common trends like that before the vote."""
    _require_later_event_time(subject)
    try:
        found = subject.results.trend_bounds(horizons=subject.horizons)
    except DataError as reason:
        return _not_run_by_default(reason, "trend_bounds")
    breakdown, seen = found.average_breakdown, found.observed.abs().max()
    at_least = (found.observed.abs() - 1.96 * found.observed_se).max()
    if breakdown == 0:
        result = "The average effect is not statistically significant even under common trends."
    elif math.isinf(breakdown):
        result = "No violation of common trends can move the average effect."
    else:
        result = (
            f"The average effect stays significant until trends differ by {number(breakdown)} per "
            f"period. Before the vote, they differed by up to {number(seen)}."
        )
    concern = Concern(
        "A difference in trends like the one before the vote could explain the effect",
        result,
        "The average effect is significant only if trends after the vote agree better than "
        "they seemed to before it.",
        "Report the bounds beside the estimate. Early event times depend less on common trends, "
        "and conditional_on= may reduce the violation.",
    )
    caption = "Bounds on the average effect, as trends are allowed to differ."
    return Finding(
        result,
        [concern] if 0 < breakdown < at_least else [],
        [found.summary()],
        [Plot("bounds", caption, found.plot)],
        "A violation as large as the one before the vote would make the effect insignificant, but "
        "that violation is imprecisely estimated."
        if 0 < breakdown < seen
        else "The violation before the vote is imprecise, and the one after it may be larger.",
        weak=0 < breakdown < seen,
        judged=breakdown > 0,
        diagnostics=found.diagnostics,
    )


def _not_run_by_default(reason: DataError, method: str) -> Finding:
    """Return the finding of an analysis that refused its defaults, which a report cannot change."""
    return Finding.not_run(f"{reason} To set its options, call {method}() on the results.")


def _require_later_event_time(subject: Subject) -> None:
    if subject.frame.index[-1] < 1:
        raise DataError(
            "The fit has no event time after the vote's period. End window= or horizons= later."
        )


def sensitivity(subject: Subject) -> Finding:
    """Look for a specification that moves the average effect, and for jumps at placebo cutoffs."""
    found = subject.results._report_sensitivity(subject.horizons)
    frame = found.average(REFIT_LEVEL)
    # The row without covariates is only shown. Its wider interval would say little as a test.
    plain = frame[frame.index.isin([NO_COVARIATES], level="value")].dropna(subset="estimate")
    frame = frame[~frame.index.isin([NO_COVARIATES], level="value")]
    baseline, tried = frame.iloc[0], frame.iloc[1:].dropna(subset="estimate")
    is_placebo = tried.index.get_level_values("check") == "cutoff"
    refits, placebos = tried[~is_placebo], tried[is_placebo]
    if refits.empty:
        raise DataError("No other specification could estimate all of the fit's event times.")
    apart = (refits["estimate"] - baseline["estimate"]).abs()
    least = baseline["ci_upper"] - baseline["estimate"]
    reach = (refits["ci_upper"] - refits["estimate"]).clip(lower=least)
    concerns = [
        *_sensitive_specifications(refits[apart > reach], baseline["estimate"]),
        *_placebo_cutoff_jumps(placebos[placebos["pvalue"] < REFIT_LEVEL]),
    ]
    sentences = [
        f"Over {count(len(refits), 'other specification')}, the average effect ranges from "
        f"{number(refits['estimate'].min())} to {number(refits['estimate'].max())}.",
    ]
    if baseline["pvalue"] < LEVEL and (unclear := int((refits["pvalue"] >= LEVEL).sum())):
        sentences.append(f"In {unclear} of them, its 95% interval includes zero.")
    if failed := int(frame["estimate"].isna().sum()):
        sentences.append(f"Another {failed} could not be estimated.")
    for estimate in plain["estimate"]:
        sentences.append(f"Without covariates, the average effect is {number(estimate)}.")
    caption = "The average effect, with one choice changed at a time."
    plot = Plot("sensitivity", caption, found.plot, 1 + 0.19 * len(frame))
    return Finding(
        " ".join([*sentences, *(concern.seen for concern in concerns)]),
        concerns,
        [found.summary()],
        [plot],
        f"A specification raises a concern only if it moves the effect by over {number(least)}.",
        weak=least > abs(baseline["estimate"]),
        diagnostics=found.diagnostics,
    )


def _sensitive_specifications(refits: pd.DataFrame, baseline: float) -> list[Concern]:
    """Return a concern about the specifications in `refits`, which move the estimate, if any."""
    if refits.empty:
        return []
    changes = [
        f"{number(estimate)} with {check} {'times ' if check == 'bandwidth' else ''}"
        f"{value if isinstance(value, str) else format(value, 'g')}"
        for (check, value), estimate in refits["estimate"].items()
    ]
    concern = Concern(
        "The estimate depends on the specification",
        f"The average effect moves from {number(baseline)} to {some(changes, separator='; ')}.",
        "That is more than chance explains, so the interval understates how uncertain the effect "
        "is.",
        "Report those specifications too. If the bandwidth or the polynomial order matters, look "
        "for curvature in plot_rd(), and try fit_bias_aware(). If the donut matters, look at the "
        "closest votes.",
    )
    return [concern]


def _placebo_cutoff_jumps(placebos: pd.DataFrame) -> list[Concern]:
    """Return a concern about `placebos`, the placebo cutoffs with a jump, if there are any."""
    if placebos.empty:
        return []
    jumps = [
        f"{number(row.estimate)} at {row.Index[1]:g} from the true one ({p_value(row.pvalue)})"
        for row in placebos.itertuples()
    ]
    concern = Concern(
        "The outcome jumps where there is no cutoff",
        f"A placebo cutoff shows an effect of {', and of '.join(jumps)}.",
        "The method finds jumps where nothing happens, so it may overstate the evidence at the "
        "true cutoff too.",
        "Check for another rule at that value. Otherwise try a narrower bandwidth=, or p=2.",
    )
    return [concern]

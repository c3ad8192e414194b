"""The checks on what the estimates lean on: common trends, and the user's choices."""

import math

import pandas as pd

from dynrd.core.exceptions import DataError
from dynrd.core.wording import count, some
from dynrd.report.findings import LEVEL, Concern, Finding, Plot, Subject, number, p_value

REFIT_LEVEL = 0.01
"""There are nearly twenty refits, so each is held to a stricter level."""


def trends(subject: Subject) -> Finding:
    """Test common trends before the vote, with Bonferroni's level for the pairs of periods."""
    run = subject.analysis("test_common_trends")
    _require_common_trends(subject)
    try:
        test = run(horizon=int(subject.frame.index[-1]))
    except DataError as reason:
        return _not_run_by_default(reason, "test_common_trends")
    frame = test.summary_frame().dropna(subset="pvalue")
    if frame.empty:
        frame = test.summary_frame(pooled=True).dropna(subset="pvalue")
    pvalue, level = frame["pvalue"].min(), LEVEL / max(len(frame), 1)
    differ = pvalue < level
    result = (
        f"Before the vote, there is {'a' if differ else 'no clear'} gap in growth between the "
        f"units that pass again and the others (smallest {p_value(pvalue)}, against {level:.3f} "
        f"for {count(len(frame), 'pair')} of periods)."
    )
    concern = Concern(
        "Trends differed before the vote",
        result,
        "The method lets units that pass nothing later stand in for those that do. If they would "
        "have gone on growing differently, the effects after the vote are biased, and more so at "
        "each horizon.",
        "Report trend_bounds(). Compare like with like through conditional_on=, or fit "
        'estimand="itt", which needs no common trends.',
    )
    best, last = frame.sort_values("detectable").iloc[0], subject.frame.iloc[-1]
    return Finding(
        result,
        [concern] * bool(differ),
        [test.summary()],
        blind_spot=f"It could well miss a gap of {number(best['detectable'])} a period, which "
        f"would move the effect at horizon {test.horizon} by {number(best['bias'])}.",
        weak=best["bias"] > last["ci_upper"] - last["estimate"],
        diagnostics=test.diagnostics,
    )


def bounds(subject: Subject) -> Finding:
    """Ask whether the effect survives a gap in trends like the one before the vote."""
    run = subject.analysis("trend_bounds")
    _require_common_trends(subject)
    try:
        found = run()
    except DataError as reason:
        return _not_run_by_default(reason, "trend_bounds")
    breakdown, seen = found.average_breakdown, found.observed.abs().max()
    at_least = (found.observed.abs() - 1.96 * found.observed_se).max()
    if breakdown == 0:
        result = "The average effect cannot be told from zero even under common trends."
    elif math.isinf(breakdown):
        result = "No gap in trends can move the average effect."
    else:
        result = (
            f"The average effect stays clear of zero until trends differ by {number(breakdown)} a "
            f"period. The larger gap seen before the vote is {number(seen)}."
        )
    concern = Concern(
        "A gap in trends like the one before the vote could explain the effect",
        result,
        "The average effect differs from zero only if trends after the vote agree better than "
        "they seemed to before it.",
        "Report the bounds beside the estimate. Early horizons lean less on common trends, and "
        "conditional_on= may narrow the gap.",
    )
    caption = "Bounds on the average effect, as trends are allowed to differ."
    return Finding(
        result,
        [concern] * bool(0 < breakdown < at_least),
        [found.summary()],
        [Plot("bounds", caption, found.plot)],
        "A gap like the one before the vote would undo the effect, but that gap is too noisy to "
        "be sure of."
        if 0 < breakdown < seen
        else "The gap before the vote is a noisy estimate, and the gap after it may be larger.",
        weak=0 < breakdown < seen,
        judged=breakdown > 0,
        diagnostics=found.diagnostics,
    )


def _not_run_by_default(reason: DataError, method: str) -> Finding:
    """Explain a refusal that may name options, none of which a report takes."""
    return Finding.not_run(f"{reason} To set its options, call {method}() on the results.")


def _require_common_trends(subject: Subject) -> None:
    if (estimand := subject.specification.estimand) != "adte":
        raise DataError(f"The estimand {estimand!r} does not rest on common trends.")
    if subject.frame.index[-1] < 1:
        raise DataError("The fit has no horizon after the vote's own period. End window= later.")


def sensitivity(subject: Subject) -> Finding:
    """Look for a choice that moves the average effect, and for effects at placebo cutoffs."""
    found = subject.analysis("sensitivity")()
    frame = found.average(REFIT_LEVEL)
    baseline, tried = frame.iloc[0], frame.iloc[1:].dropna(subset="estimate")
    is_placebo = tried.index.get_level_values("check") == "cutoff"
    refits, placebos = tried[~is_placebo], tried[is_placebo]
    if refits.empty:
        raise DataError("No refit could estimate all of the fit's horizons.")
    apart = (refits["estimate"] - baseline["estimate"]).abs()
    least = baseline["ci_upper"] - baseline["estimate"]
    reach = (refits["ci_upper"] - refits["estimate"]).clip(lower=least)
    concerns = [
        *_moved(refits[apart > reach], baseline["estimate"]),
        *_false_cutoffs(placebos[placebos["pvalue"] < REFIT_LEVEL]),
    ]
    sentences = [
        f"Over {count(len(refits), 'refit')}, the average effect runs from "
        f"{number(refits['estimate'].min())} to {number(refits['estimate'].max())}.",
    ]
    if baseline["pvalue"] < LEVEL and (unclear := int((refits["pvalue"] >= LEVEL).sum())):
        sentences.append(f"In {unclear} of them, its 95% interval includes zero.")
    if failed := int(frame["estimate"].isna().sum()):
        sentences.append(f"Another {failed} could not be estimated.")
    caption = "The average effect, with one choice changed at a time."
    plot = Plot("sensitivity", caption, found.plot, 1 + 0.19 * len(frame))
    return Finding(
        " ".join([*sentences, *(concern.seen for concern in concerns)]),
        concerns,
        [found.summary()],
        [plot],
        f"No refit can raise a concern unless it moves the effect by over {number(least)}.",
        weak=least > abs(baseline["estimate"]),
        diagnostics=found.diagnostics,
    )


def _moved(refits: pd.DataFrame, baseline: float) -> list[Concern]:
    if refits.empty:
        return []
    changes = [
        f"{number(estimate)} with {check} {'times ' * (check == 'bandwidth')}"
        f"{value if isinstance(value, str) else format(value, 'g')}"
        for (check, value), estimate in refits["estimate"].items()
    ]
    concern = Concern(
        "The estimate hangs on a choice",
        f"The average effect moves from {number(baseline)} to {some(changes, separator='; ')}.",
        "That is more than chance explains, so the interval understates how uncertain the effect "
        "is.",
        "Report those refits too. If a bandwidth or the order moves it, look at plot_rd() for a "
        "curve, and try fit_bias_aware(). If a donut does, look at the closest votes.",
    )
    return [concern]


def _false_cutoffs(placebos: pd.DataFrame) -> list[Concern]:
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

"""The report's checks of the estimates: against the static RD, before the vote, and by cohort."""

from functools import partial

import pandas as pd

from dynrd.core.diagnostic import merge_by_code
from dynrd.core.exceptions import DataError
from dynrd.core.wording import event_times
from dynrd.core.wording import plain_number as number
from dynrd.output.tables.cells import EventTime, Rows
from dynrd.output.tables.formats import Summary, Table
from dynrd.output.tables.style import number_format, probability
from dynrd.report.findings import (
    DETECTABLE,
    LEVEL,
    STATIC_RD,
    Concern,
    Finding,
    Plot,
    Subject,
    p_value,
    with_interval,
)

COHORT_LEVEL = 0.01
"""The estimators allow effects to differ by cohort, so only strong evidence raises a concern."""


def effect(subject: Subject) -> Finding:
    """Show the effect beside the static RD. The two should differ, so this raises no concern."""
    results, taus = subject.results, subject.frame.index
    summaries = [results.summary(horizons=subject.horizons)]
    alone = Plot("effect", "The effect at each event time.", results.plot)
    model = subject.specification.model
    estimand = subject.specification.estimand
    is_local = not (model.is_regression or model.is_combination)
    if is_local and not (estimand.is_direct or estimand.is_first_stage):
        result = f"{subject.headline} This fit is itself the static RD."
        return Finding(result, (), summaries, [alone], judged=False)
    try:
        both = subject.static_rd()
    except DataError as reason:
        return Finding.not_run(reason, summaries=summaries, plots=[alone])
    static_rd = both[STATIC_RD]
    estimated = static_rd.summary_frame().index
    plots = [Plot("effect", "The effect at each event time, beside the static RD.", both.plot)]
    if taus.isin(estimated).all():
        beside = f"gives {with_interval(static_rd.average(taus))}"
        tau = int(taus[min(1, len(taus) - 1)])
        caption = f"The static RD at event time {tau}: binned means, and the fit on each side."
        plots.append(Plot("cutoff", caption, partial(static_rd.plot_rd, tau)))
    else:
        beside = f"has no estimate at {event_times(taus.difference(estimated))}"
    result = f"{subject.headline} The static RD, which includes later votes' effects, {beside}."
    table = both.summary(horizons=subject.horizons)
    notes = table.notes_without_warnings
    if model.is_regression:
        notes.append("The static RD is a polynomial on each side, of the regression's degree.")
    new = [each for each in static_rd.diagnostics if each not in results.diagnostics]
    return Finding(
        result,
        summaries=[*summaries, Summary(table.tables, notes)],
        plots=plots,
        judged=False,
        diagnostics=merge_by_code({"the static RD": new}),
    )


def placebo(subject: Subject) -> Finding:
    """Test for effects before the vote."""
    test, before = subject.results.test_placebo(), subject.results.summary_frame().loc[:-1]
    rejects = test.pvalue < LEVEL
    result = (
        f"The placebo test {'rejects' if rejects else 'does not reject'}: there is "
        f"{'an' if rejects else 'no clear'} effect before the vote, at {event_times(before.index)} "
        f"({p_value(test.pvalue)})."
    )
    if rejects:
        tau = before["pvalue"].idxmin()
        result += f" At event time {tau} it is {with_interval(before.loc[tau])}."
    concern = Concern(
        "The placebos find an effect before the vote",
        result,
        "A vote cannot change the past. By chance or by selection, winners and losers were "
        "already on different paths, and the estimate may carry that difference forward.",
        "Compare the size of the placebos with the effect. Add earlier lags of the outcome as "
        "covariates, and see whether the effect stays. calibrate() shows whether this test rejects "
        "too often on your data. Report the placebos either way.",
    )
    detectable = DETECTABLE * before["se"].min()
    return Finding(
        result,
        [concern] if rejects else [],
        [
            Summary(
                [_placebo_table(before, subject.period)],
                [f"Joint test that all are zero: {test.outcome}."],
            )
        ],
        blind_spot=f"The test could easily miss an effect smaller than {number(detectable)}.",
        weak=detectable > abs(subject.average["estimate"]),
        diagnostics=test.diagnostics,
    )


def _placebo_table(before: pd.DataFrame, period: str) -> Table:
    show = number_format(before["estimate"], before["se"])
    rows: Rows = [
        [EventTime(row.Index), show(row.estimate), show(row.se), probability(row.pvalue)]
        for row in before.itertuples()
    ]
    return Table(["", "coef", "std err", "p-value"], rows, "Effects before the vote", period=period)


def cohorts(subject: Subject) -> Finding:
    """Test whether the cohorts have the same effects."""
    test = subject.results.test_cohorts(None if subject.horizons is None else subject.frame.index)
    differ = test.pvalue < COHORT_LEVEL
    otherwise = "may differ" if test.pvalue < LEVEL else "show no clear difference"
    result = f"The cohorts' effects {'differ' if differ else otherwise} ({p_value(test.pvalue)})."
    concern = Concern(
        "The effect differs between cohorts",
        result,
        "The estimate is an average over cohorts, and may describe none of them. The latest "
        "cohorts are missing at later event times, so part of the path comes from the sample.",
        "Report summary(cohorts=True). In a dynamic RD, balanced=True keeps the same votes at "
        "every event time.",
    )
    errors = subject.results.cells["se"]
    errors = errors[errors.index.isin(subject.frame.index, level="tau")]
    detectable = DETECTABLE * 2**0.5 * errors.median()
    caption = "Each cohort's estimates, and their average."
    return Finding(
        result,
        [concern] if differ else [],
        plots=[Plot("cohorts", caption, subject.results.plot_cohorts)],
        blind_spot=f"At one event time, two typical cohorts could differ by {number(detectable)} "
        "and still look alike.",
        weak=detectable > abs(subject.average["estimate"]),
        diagnostics=test.diagnostics,
    )

"""The report's checks of the design: the sample, the density, balance and the first stage."""

from contextlib import suppress
from dataclasses import replace

import pandas as pd

from dynrd.core.exceptions import DataError
from dynrd.core.panel import SIDES
from dynrd.core.wording import count, event_times, some
from dynrd.core.wording import plain_number as number
from dynrd.output.tables.cells import EventTime, Number, Rows
from dynrd.output.tables.formats import Summary, Table
from dynrd.report.findings import (
    DETECTABLE,
    LEVEL,
    STATIC_RD,
    Concern,
    Finding,
    Plot,
    Subject,
    p_value,
    tables_of,
)

# A concern is raised with fewer effective observations on a side than FEW_VOTES, a larger share
# of votes in dropped cohorts than MOST_SKIPPED, or of units treated again than MOST_PASS_AGAIN.
FEW_VOTES = 20
MOST_SKIPPED = 1 / 3
MOST_PASS_AGAIN = 0.9


def sample(subject: Subject) -> Finding:
    """Count the votes behind the estimates."""
    results, frame = subject.results, subject.frame
    if subject.specification.model.is_regression:
        return _regression_sample(subject)
    counts, fewest = results.sample, int(frame[["n_untreated", "n_treated"]].min(axis=None))
    result = (
        f"The fit uses {results.nobs:,} of {count(int(counts.iloc[0].sum()), 'vote')}. The "
        f"smallest number of effective observations on one side of the cutoff is {fewest:,}."
    )
    after = counts.loc[0:]
    usable = after["used"] + after["skipped_cell"]
    concerns = _few_votes(fewest, result)
    if len(lost := after.index[after["skipped_cell"] > MOST_SKIPPED * usable]):
        seen = f"At {event_times(lost)}, over a third of the usable votes are in dropped cohorts."
        result += f" {seen}"
        concerns.append(
            Concern(
                "Many votes are left out of the estimates",
                seen,
                "The effects describe only the cohorts that are left, so a change between "
                "event times may come from the sample. The average omits any event time that has "
                "no estimate.",
                'Form fewer cohorts, fit with method="joint", or shorten window=.',
            )
        )
    summaries = [_exclusions(counts[(counts["used"] > 0) | (counts.index >= 0)], subject.period)]
    plots = []
    with suppress(DataError):  # The counts outlive the data, but the means and the panel do not.
        summaries.append(results.describe().summary())
        plots.append(_panel_plot(subject))
    return Finding(result, concerns, summaries, plots)


def _panel_plot(subject: Subject) -> Plot:
    """Return the picture of the panel, which is drawn only when the report is shown."""
    caption = (
        "The votes and the missing data of each unit and period. The bars count the votes of all "
        "units, so a gap in them may be a gap in the record."
    )
    return Plot("panel", caption, subject.results.model.plot_panel, height=5.5)


def _regression_sample(subject: Subject) -> Finding:
    """Count the votes of a one-step, recursive or stacked estimator, which has no bandwidth."""
    described = subject.results.describe()
    sizes = described.summary_frame()["nobs"].xs("eligible", level="sample").groupby("side").max()
    result = (
        f"The regression studies {count(int(sizes['treated']), 'vote')} that passed and "
        f"{sizes['untreated']:,} that failed, however far from the cutoff."
    )
    return Finding(
        result, _few_votes(sizes.min(), result), [described.summary()], [_panel_plot(subject)]
    )


def _few_votes(fewest: int, seen: str) -> list[Concern]:
    concern = Concern(
        "The estimate rests on few votes",
        seen,
        "A handful of votes can move the estimate, its interval may be too narrow, and the other "
        "checks have little power.",
        "Shorten window= or lookback=, or drop a covariate that is often missing.",
    )
    return [concern] if fewest < FEW_VOTES else []


def _exclusions(counts: pd.DataFrame, period: str) -> Summary:
    """Return the table of the votes that each rule leaves out, by event time."""
    counts = counts.loc[:, counts.any()]
    rows: Rows = [
        [EventTime(tau), *(Number(n, ",.0f") for n in row)] for tau, row in counts.iterrows()
    ]
    header = ["", *(name.replace("_", " ") for name in counts)]
    note = "A vote counts under the first rule that it meets, so each row adds up to all votes."
    title = "Votes left out by each rule, and votes used"
    return Summary([Table(header, rows, title, period=period)], [note])


def density(subject: Subject) -> Finding:
    """Test for manipulation of the running variable around the cutoff."""
    results = subject.results
    if subject.specification.model.is_regression:  # Its static RD has the same votes.
        results = subject.static_rd()[STATIC_RD]
    plot = Plot("density", "The votes around the cutoff.", results.plot_density)
    try:
        test = results.test_density()
    except ImportError as missing:
        return Finding.not_run(missing, plots=[plot])
    jumps = test.pvalue < LEVEL
    result = (
        f"The density of votes {'jumps' if jumps else 'shows no clear jump'} at the cutoff "
        f"({p_value(test.pvalue)})."
    )
    concern = Concern(
        "Votes bunch on one side of the cutoff",
        result,
        "Some units may be able to manipulate a close vote. Narrow winners would then differ from "
        "narrow losers, and the estimate would include that difference.",
        "Look at the histogram for rounding, recounts or missing failures. Refit with donut= to "
        "leave out the closest votes.",
    )
    blind_spot = (
        "With a few hundred close votes, this test has little power against modest bunching. It "
        "cannot detect manipulation that goes in both directions."
    )
    concerns = [concern] if jumps else []
    return Finding(result, concerns, (), [plot], blind_spot, diagnostics=test.diagnostics)


def balance(subject: Subject) -> Finding:
    """Test whether predetermined variables jump at the cutoff."""
    found, are_lags = subject.balance(), subject.terms is None
    frame, jumps = found.summary_frame().dropna(subset="se"), found.test.pvalue < LEVEL
    result = (
        f"Narrow winners and losers {'differ' if jumps else 'show no clear difference'} in "
        f"{'the outcome before the vote' if are_lags else 'the terms tested'} (joint "
        f"{p_value(found.test.pvalue)})."
    )
    if jumps:
        result += f" The clearest jump is in {frame['pvalue'].idxmin()}."
    elif (smallest := frame["pvalue"].min()) < LEVEL:
        result += (
            f" Taken alone, {frame['pvalue'].idxmin()} has the smallest p-value "
            f"({p_value(smallest)}), but one of several terms often has a small one by chance."
        )
    overlap = " The placebo tests use the same outcomes, so they are not separate evidence."
    concern = Concern(
        "Close votes are not balanced",
        result,
        "Close votes may not be as good as random here, so part of the estimate may be a "
        "difference that was already there." + (overlap if are_lags else ""),
        "Make sure that each variable is predetermined. Add those that jump as covariates, "
        "and report the estimate with and without them.",
    )
    if subject.specification.model.drops_later_winners:
        concern = replace(
            concern,
            meaning="Stacking drops the losers that pass later, which can cause this even "
            "where close votes are as good as random. Either way, part of the estimate may be a "
            "difference that was already there.",
            remedy="Test the same terms with DynamicRD, which keeps those losers. If they are "
            "balanced there, prefer its estimate.",
        )
    detectable = DETECTABLE * frame["se"]
    sizes = some([f"{number(size)} in {term}" for term, size in detectable.items()], separator="; ")
    return Finding(
        f"{result} To test other variables, name them in terms=." if are_lags else result,
        [concern] if jumps else [],
        [found.summary()],
        blind_spot=f"The test could easily miss a jump smaller than {sizes}.",
        weak=are_lags and detectable.min() > abs(subject.average["estimate"]),
        diagnostics=found.diagnostics,
    )


def first_stage(subject: Subject) -> Finding:
    """Show how often the units on each side of the cutoff pass a later measure."""
    stage = subject.results.first_stage("any_passed")
    last = stage.summary_frame().iloc[-1]
    untreated, treated = last[list(SIDES)].clip(0, 1)
    result = (
        f"By event time {last.name}, {untreated:.0%} of narrow losers and {treated:.0%} of narrow "
        f"winners pass a later vote (for the difference, {p_value(last['pvalue'])})."
    )
    concern = Concern(
        "Nearly every unit on one side passes a later vote",
        result,
        "The few that do not are the comparison group for all the others, so the later effects "
        "depend heavily on common trends.",
        "End window= sooner, and report trend_bounds() beside the estimate.",
    )
    has_comparison_group = (
        subject.specification.estimand.assumes_common_trends and subject.frame.index[-1] > 0
    )
    is_fuzzy = "take_up" in subject.frame
    if is_fuzzy:
        first = subject.frame.iloc[0]
        result += (
            f" Take-up jumps by {number(first['take_up'])} at the cutoff (standard error "
            f"{first['take_up_se']:.3f})."
        )
    caption = "The probability of having passed a later vote, on each side, and the difference."
    note = (
        "The rates are bias-corrected local estimates at the cutoff, so they can fall below 0 or "
        "above 1. Each event time has its own sample, so they need not rise over time."
    )
    is_extreme = has_comparison_group and max(untreated, treated) > MOST_PASS_AGAIN
    return Finding(
        result,
        [concern] if is_extreme else [],
        [Summary(tables_of(stage.summary()), [note])],
        [Plot("first-stage", caption, stage.plot)],
        judged=has_comparison_group or is_fuzzy,
        diagnostics=stage.diagnostics,
    )

"""Checks for periods whose votes seem not to be on record, in which all units look untreated."""

from collections.abc import Iterator

import numpy as np

from dynrd.core.arrays import Bools, Floats, Ints
from dynrd.core.diagnostic import Diagnostic, collect
from dynrd.core.panel import Dataset, Panel
from dynrd.core.wording import count, quote, some
from dynrd.data.panel.coverage import Coverage, covered_arg
from dynrd.data.panel.grid import Grid
from dynrd.diagnostics.catalog import diagnose

WELL_BEFORE = 3
"""Fewer periods before the first vote are usual, since they supply the default lookback."""

UNLIKELY = 10
"""Periods without votes are not chance if even a low estimate expects this many in them."""

CYCLES = (2, 3, 4, 5, 6, 12)
"""The lengths, in periods, of the calendars that may leave some periods without votes."""

NEAR = 10
"""Only this many nearby periods set the expected rate, because early records are often sparse."""


def check_record(dataset: Dataset, grid: Grid, coverage: Coverage | None) -> tuple[Diagnostic, ...]:
    """Check the span that the user gave in ``covered=``, or else look for missing periods."""
    if coverage is not None:
        return collect(_check_fiscal_coverage(coverage, dataset.panel))
    panel, votes = dataset.panel, dataset.votes
    rows, on_record = _studied_rows(panel, votes.rows, votes.chosen), votes.rows
    if dataset.passed_other is not None:
        # The studied kind may be newer than the others. If it stops before they do, that is a gap.
        early = panel.period.codes < panel.period.codes[votes.rows].min()
        on_record = np.union1d(on_record, (dataset.passed_other & early).nonzero()[0])
    return collect(
        *_check_ends(panel, on_record, dataset.outcome, rows),
        _check_gaps(grid, dataset.held.nonzero()[0], rows),
    )


def _check_fiscal_coverage(coverage: Coverage, panel: Panel) -> Diagnostic | None:
    if (readings := coverage.fiscal_readings) is None:
        return None
    return diagnose(
        "ambiguous-coverage",
        f"The years in covered= were read as {panel.period.name!r} counts them, by the date on "
        "which each starts. Fiscal years are often named for their ends instead.",
        f"If yours are, pass covered={readings.by_end}. To confirm this reading, pass "
        f"covered={readings.by_start}.",
    )


def _studied_rows(panel: Panel, votes: Ints, chosen: Bools) -> Bools:
    """Return a mask of the rows in which to look for missing votes.

    If ``subset=`` selects whole units, only their rows count. Otherwise all rows do.
    """
    if chosen.all():
        return np.ones(len(panel.unit), dtype=bool)
    units = np.zeros(panel.n_units, dtype=bool)
    units[panel.unit[votes[chosen]]] = True
    return units[panel.unit] | bool(units[panel.unit[votes[~chosen]]].any())


def _check_ends(panel: Panel, votes: Ints, outcome: Floats, rows: Bools) -> Iterator[Diagnostic]:
    """Check for periods at either end of some `rows` that are too empty of `votes` for chance."""
    codes, n_periods, votes = panel.period.codes, len(panel.period.values), votes[rows[votes]]
    n_votes = np.bincount(codes[votes], minlength=n_periods)
    voted = n_votes.nonzero()[0]
    first, last = int(voted[0]), int(voted[-1])
    if (first < WELL_BEFORE and last == n_periods - 1) or np.diff(panel.unit[votes]).all():
        return  # Where no unit votes twice, no further vote is to be expected.
    n_rows = np.bincount(codes[rows], minlength=n_periods)

    def unlikely(n_empty: int, size: int, near: Ints) -> bool:
        """Return whether `n_empty` periods with `size` rows should have held some votes."""
        # Use a low estimate of the rate of votes in the `near` periods, to avoid false alarms.
        rates, usual_pause = _log_rates(n_votes[near], n_rows[near]), np.diff(near).max() - 1
        slow = np.exp(rates.mean() - 3 * rates.std(ddof=1) / np.sqrt(max(n_empty, 1)))
        expected = size * slow * len(near) / (np.ptp(near) + 1)
        return bool(n_empty > 2 * usual_pause and expected > UNLIKELY)

    after = codes[(codes > last) & ~np.isnan(outcome) & rows]
    n_after = len(np.unique(after))
    remedy = (
        f"If the votes of those periods are not on record, pass {covered_arg(panel, first, last)}. "
        f"If there really were none, pass {covered_arg(panel, 0, -1)}."
    )
    if first >= WELL_BEFORE and unlikely(first, int(n_rows[:first].sum()), voted[:NEAR]):
        yield diagnose(
            "votes-start-late",
            f"The panel starts {count(first, 'period')} before the first vote. Every unit counts "
            "as untreated until then, so some early votes may wrongly be eligible.",
            remedy,
        )
    if unlikely(n_after, len(after), voted[-NEAR:]):
        yield diagnose(
            "votes-end-early",
            f"The panel has outcomes for {count(n_after, 'period')} after the last vote. Every "
            "unit counts as untreated there, so the effects of any later passes are not removed.",
            remedy,
        )


def _log_rates(n_votes: Ints, n_rows: Ints) -> Floats:
    """Return the log of the votes per row in some periods, sorted.

    With five periods or more, the lowest is dropped, because it may hold only a misdated vote.
    """
    return np.sort(np.log(n_votes / n_rows))[int(len(n_votes) >= 5) :]


def _is_scheduled(lags: Ints, rates: Floats) -> bool:
    """Return whether an empty period falls at a quiet point of a regular election cycle.

    `lags` are the distances from it to the other periods on record, and `rates` are their numbers
    of votes relative to the periods around the gap.
    """
    for cycle in CYCLES:
        others = rates[(lags % cycle == 0) & (lags != 0) & (np.abs(lags) <= min(3 * cycle, 24))]
        if len(others) >= 1 + (cycle > 4) and np.quantile(others, 0.75) < 0.5:
            return True
    return False


def _check_gaps(grid: Grid, votes: Ints, rows: Bools) -> Diagnostic | None:
    """Check for stretches without `votes` inside the otherwise busy record of some `rows`.

    Where votes come only every so many periods, only those periods are looked at.
    """
    panel, votes = grid.panel, votes[rows[votes]]
    n_votes = np.bincount(panel.period.codes[votes], minlength=len(grid.ordinals))
    if np.trim_zeros(n_votes).all():
        return None
    n_rows = np.bincount(panel.period.codes[rows], minlength=len(grid.ordinals))
    clock = (grid.ordinals - grid.ordinals[panel.period.codes[votes[0]]]) // grid.length
    step = max(np.gcd.reduce(clock[n_votes > 0]), 1)
    periods = np.flatnonzero((clock % step == 0) & (n_rows > 0))
    clock, n_votes, n_rows = clock[periods] // step, n_votes[periods], n_rows[periods]
    voted = n_votes.nonzero()[0]
    gaps = (np.diff(voted) > 1).nonzero()[0]
    if not 0 < len(gaps) < len(voted) / 2 or np.diff(panel.unit[votes]).all():
        return None  # Votes in scattered periods follow a calendar of elections.
    record = slice(voted[0], voted[-1] + 1)
    scheduled: dict[int, bool] = {}
    for at in gaps:
        near = voted[max(at + 1 - NEAR // 2, 0) :][:NEAR]
        rates = _log_rates(n_votes[near], n_rows[near])
        empty_periods = np.arange(voted[at] + 1, voted[at + 1])
        if np.exp(rates.mean() - 3 * rates.std(ddof=1)) * n_rows[empty_periods].sum() > UNLIKELY:
            relative_rates = n_votes[record] / n_rows[record] / np.exp(rates.mean())
            scheduled |= {
                each: _is_scheduled(clock[record] - clock[each], relative_rates)
                for each in empty_periods
            }
    has_calendar = 2 * sum(scheduled.values()) > len(scheduled)
    if not (empty := [each for each in scheduled if not (has_calendar and scheduled[each])]):
        return None
    named = some(list(map(quote, panel.period.values[periods[empty]])))
    return diagnose(
        "gap-in-votes",
        f"No vote is on record in {named}, although nearby periods have many. Every unit counts "
        "as untreated there.",
        "If votes are missing, pass covered= the name of a column that is 0 in those periods and 1 "
        f"in the others. If there were none, pass {covered_arg(panel, 0, -1)}.",
    )

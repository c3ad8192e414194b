"""The clean arrays that every model works on, and shifts along a unit's periods."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from dynrd.core.arrays import Array, Bools, Floats, Ints
from dynrd.core.diagnostic import Diagnostic
from dynrd.core.exceptions import DataError
from dynrd.core.legacy import from_sentences
from dynrd.core.wording import SHOWN, quote, some

SIDES = ("untreated", "treated")
"""The order in which every pair of sides is kept."""

FAR = 2048
"""A gap on the clock that no shift can bridge."""


@dataclass(frozen=True)
class Labels:
    """A column of labels, as positions in the sorted distinct values; -1 is missing."""

    name: str
    codes: Ints
    values: Array


@dataclass(frozen=True)
class Panel:
    """Rows sorted by unit and period.

    `clock` rises by one from a unit's row to its next period, and by `FAR` between units, so
    a shift is a search in one sorted array and memory follows the rows. Each of `unit_keys`
    has one code for each unit.
    """

    unit: Ints
    unit_keys: tuple[Labels, ...]
    period: Labels
    clock: Ints
    step: str
    gapless: bool

    @property
    def n_units(self) -> int:
        """How many units there are."""
        return len(self.unit_keys[0].codes)

    @property
    def unit_name(self) -> str:
        """The columns that name a unit."""
        return " + ".join(key.name for key in self.unit_keys)

    def shift(self, rows: Ints, offsets: Ints) -> Ints:
        """Find the same unit's row at each offset from each of `rows`; -1 where there is none."""
        wanted = self.clock[rows] + offsets[:, None]
        found = (rows + offsets[:, None]).clip(0, len(self.clock) - 1)
        missed = self.clock[found] != wanted
        if self.gapless:
            found[missed] = -1
        else:
            wanted = wanted[missed]
            searched = self.clock.searchsorted(wanted)
            found[missed] = np.where(self.clock.take(searched, mode="clip") == wanted, searched, -1)
        return found

    def unit_index(self, units: Ints) -> pd.Index:
        """Label `units`."""
        levels = self._unit_levels(units)
        return levels[0] if len(levels) == 1 else pd.MultiIndex.from_arrays(levels)

    def index(self, rows: Ints) -> pd.MultiIndex:
        """Label `rows` by unit and period."""
        periods = pd.Index(self.period.values[self.period.codes[rows]], name=self.period.name)
        return pd.MultiIndex.from_arrays([*self._unit_levels(self.unit[rows]), periods])

    def _unit_levels(self, units: Ints) -> list[pd.Index]:
        return [pd.Index(key.values[key.codes[units]], name=key.name) for key in self.unit_keys]

    def describe(self, rows: Ints, **shown: Array) -> str:
        """Name a few of `rows` for a message, each with its entry in the arrays `shown`."""
        index = self.index(rows[:SHOWN])
        described = [
            ", ".join(
                f"{name}={quote(value)}"
                for name, value in (
                    *zip(index.names, labels, strict=True),
                    *((name, values[i]) for name, values in shown.items()),
                )
            )
            for i, labels in enumerate(index)
        ]
        return some([f"({row})" for row in described], len(rows))


@dataclass(frozen=True)
class Votes:
    """The unit-periods that have a running variable, in the panel's order.

    `margin` is the running variable less its cutoff, exactly 0 at a tie. `chosen` marks the
    votes in the user's subset. `covariates` has one row for each column of the design, and
    NaN where a vote lacks one. A weight may be NaN too. `conditions`, the terms of
    ``conditional_on``, are laid out alike.
    """

    rows: Ints
    margin: Floats
    chosen: Bools
    weights: Floats | None
    cohort: Labels | None
    covariates: Floats
    conditions: Floats | None = None


@dataclass(frozen=True)
class Names:
    """What the user called each part of the data. `cutoff` is a column's name or a number.

    `covered` is the span of periods whose votes are on record, as a summary shows it.
    """

    outcome: str
    treatment: str
    running: str
    cutoff: str | float
    covariates: tuple[str, ...]
    covariate_terms: tuple[str, ...]
    weights: str | None
    passed_later: str | None = None
    covered: str | None = None
    conditional_on: str | None = None
    passed_other: str | None = None

    @property
    def cutoff_text(self) -> str:
        """The cutoff as a summary shows it."""
        return self.cutoff if isinstance(self.cutoff, str) else f"{self.cutoff:.12g}"

    @property
    def margin(self) -> str:
        """The running variable less its cutoff, as an axis shows it."""
        return self.running if self.cutoff == 0 else f"{self.running} - {self.cutoff_text}"


@dataclass(frozen=True)
class Dataset:
    """A user's data after every check.

    `outcome`, `treated` and `held` have an entry for each row of the panel. `held` is also
    true where a vote is known to have taken place but has no running variable. `diagnostics`
    are the problems that were found while the data was read.

    `passed_later` marks the rows in which another vote passed after the kept one, and
    `passed_other` those in which one of another kind passed otherwise. `coverage` has two rows: how
    many periods each row lies after the first period whose votes are on record, and before the
    last. One is negative for a row outside them. `row_weights` are a regression's. Any may be None.
    """

    names: Names
    panel: Panel
    outcome: Floats
    treated: Bools
    held: Bools
    votes: Votes
    diagnostics: tuple[Diagnostic, ...] = ()
    passed_later: Bools | None = None
    coverage: Ints | None = None
    passed_other: Bools | None = None
    row_weights: Floats | None = None

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Restore a pickle, in which versions 0.1 to 0.3 kept the diagnostics as sentences."""
        vars(self).update(state)
        if sentences := vars(self).pop("cautions", ()):
            vars(self)["diagnostics"] = from_sentences(sentences, about_data=sentences)

    @cached_property
    def studied_kind_passed(self) -> Bools:
        """The rows in which the kept vote passed, or a later one."""
        return self.treated if self.passed_later is None else self.treated | self.passed_later

    @cached_property
    def any_pass(self) -> Bools:
        """The rows in which any vote passed, of whatever kind."""
        return (
            self.studied_kind_passed
            if self.passed_other is None
            else self.studied_kind_passed | self.passed_other
        )

    @cached_property
    def vote_only_periods(self) -> Bools:
        """The periods in which units seem to have a row only because they voted."""
        codes, size = self.panel.period.codes, len(self.panel.period.values)
        rows, measured, voted = (
            np.bincount(codes, indicators, size)
            for indicators in (None, ~np.isnan(self.outcome), self.held | self.any_pass)
        )
        return (measured == 0) & (2 * voted > rows) & (rows < 0.9 * np.median(rows[measured > 0]))

    def with_votes(self, **changes: Any) -> "Dataset":
        """Change some fields of the votes."""
        return replace(self, votes=replace(self.votes, **changes))

    def within_measured_periods(self, rows: Ints, offset: int) -> Bools:
        """Mark the `rows` from which `offset` stays within the periods that have any outcome."""
        (first, last), reached = self._measured, self.panel.period.codes[rows] + offset
        return (first <= reached) & (reached <= last)

    def mean_outcome(self, rows: Ints, weights: Floats | None) -> float | None:
        """Average the known outcomes in `rows`, if there are any, by a weight for each."""
        if not (known := ~np.isnan(self.outcome[rows])).any():
            return None
        weights = None if weights is None else weights[known]
        return float(np.average(self.outcome[rows[known]], weights=weights))

    @cached_property
    def _measured(self) -> tuple[int, int]:
        periods = self.panel.period.codes[~np.isnan(self.outcome)]
        return int(periods.min()), int(periods.max())

    @cached_property
    def origin(self) -> float:
        """A value that the outcome takes, near the middle of its range."""
        return float(self._some_outcomes[len(self._some_outcomes) // 2])

    @cached_property
    def resolution(self) -> float:
        """The size below which an estimate or its error is only rounding error."""
        distances = np.abs(self._some_outcomes - self.origin)
        return 1e-10 * float(np.median(distances[distances > 0]))

    @cached_property
    def _some_outcomes(self) -> Floats:
        """About a thousand outcomes, sorted, with the two extremes."""
        spaced = self.outcome[:: max(len(self.outcome) // 1000, 1)]
        extremes = np.fmin.reduce(self.outcome), np.fmax.reduce(self.outcome)
        return np.sort(np.append(spaced[~np.isnan(spaced)], extremes))


@dataclass(frozen=True)
class Sides:
    """Which side of the cutoff is treated, each vote's treatment, and where the two disagree."""

    treated_above: bool
    treated: Bools
    contradicts: Bools


def require_data(dataset: Dataset | None) -> Dataset:
    """Give the dataset of a model or of results, unless it has been removed."""
    if dataset is None:
        raise DataError(
            "This needs the data, which remove_data() has removed. Fit the model again, or "
            "load results that were saved with their data."
        )
    return dataset

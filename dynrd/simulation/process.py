"""The data generating process of the paper's section "Simulation".

School districts hold referenda repeatedly, and each measure that passes changes house prices.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import TYPE_CHECKING, Any, cast

import numpy as np
import pandas as pd

from dynrd.core import validate
from dynrd.core.arrays import Floats
from dynrd.core.exceptions import DataError
from dynrd.core.records import FrameData
from dynrd.core.wording import nearest, quote
from dynrd.fitting.dynamic import inside_bandwidth
from dynrd.results.dynamic import DynamicRDResults

if TYPE_CHECKING:
    from numpy.random import Generator


@dataclass(frozen=True)
class Process:
    """The parameters of the process, which `simulate` documents.

    The paper states variances, so some of the default standard deviations are square roots.
    """

    hold_threshold: float = 1.7
    hold_unit_sd: float = 0.5**0.5
    hold_time_sd: float = 0.5**0.5
    hold_sd: float = 1.0
    hold_after_pass: Sequence[float] = (-0.9, -0.5, -0.1)
    hold_after_fail: Sequence[float] = (0.5, 0.3, 0.1)
    margin_unit_sd: float = 0.1
    margin_time_sd: float = 0.1
    margin_sd: float = 0.02**0.5
    margin_after_pass: Sequence[float] = (-0.05, -0.03, -0.01)
    margin_after_fail: Sequence[float] = (0.05, 0.03, 0.01)
    margin_after_none: Sequence[float] = (0.05, 0.03, 0.01)
    initial_share: float = 0.1
    initial_margin: float = 0.05
    initial_margin_sd: float = 0.1
    effect_mean: float = 0.4
    effect_sd: float = 0.08
    slope_mean: float = -0.1
    slope_sd: float = 0.02
    slope_periods: int = 4
    margin_effect: float = 0.1
    mean_margin_effect: float = 0.0
    noise_sd: float = 0.2**0.5
    unit_sd: float = 0.0
    persistence: float = 0.0
    time_sd: float = 0.0
    type_trend: float = 0.0

    @classmethod
    def checked(cls, parameters: dict[str, Any]) -> Process:
        """Return the process with the user's `parameters`, after checking names and ranges."""
        defaults = {field.name: field.default for field in fields(cls)}
        checked: dict[str, Any] = {}
        for name, value in parameters.items():
            if name not in defaults:
                raise TypeError(f"The process has no parameter {name!r}.{nearest(name, defaults)}")
            if isinstance(defaults[name], tuple):
                checked[name] = [validate.number(name, item) for item in validate.as_list(value)]
            elif name == "slope_periods":
                checked[name] = validate.integer(name, value, 0)
            else:
                limits = {"persistence": (-1, 1), "initial_share": (0, 1)}
                default = (0 if name.endswith("_sd") else -np.inf, np.inf)
                checked[name] = validate.number(name, value, *limits.get(name, default))
        return cls(**checked)


@dataclass(frozen=True, repr=False, eq=False)
class Simulation:
    """A simulated panel from `simulate`, with its true effects.

    Attributes
    ----------
    data : DataFrame
        A row for each ``district`` and ``year``, with ``price``, ``approve``, ``vote_margin``
        (missing without a vote) and ``cohort`` (the year).
    effects : DataFrame
        The true effect at the cutoff of a vote in each year (rows), at each event time (columns).
        Event time counts the years since the vote.
    """

    data: pd.DataFrame
    effects: pd.DataFrame

    def __repr__(self) -> str:
        return f"<Simulation: {len(self.data):,} simulated rows in .data, the truth in .effects>"

    def true_effects(self, results: DynamicRDResults) -> pd.Series:
        """Return the true direct effects that a fit on this panel estimates.

        At each event time, a cohort's true effect is the mean effect at the cutoff over its votes
        inside the bandwidth. The cohorts are then averaged with the fit's own weights.

        Parameters
        ----------
        results : DynamicRDResults
            A fit on `data`, with ``year`` as its time.

        Returns
        -------
        Series
            Indexed like ``results.params``.
        """
        if not isinstance(results, DynamicRDResults):
            raise DataError(f"true_effects takes the results of DynamicRD, not {quote(results)}.")
        study, record = results._study, results._record
        cells, period = cast(FrameData, record.cells).frame(), study.dataset.panel.period
        years = period.values[period.codes[study.rows]]
        truth = []
        for tau in record.horizons.tolist():
            inside = inside_bandwidth(study, record, tau, usable=True)
            effects = pd.Series(self.effects[tau].loc[years[inside]].to_numpy())
            means = effects.groupby(study.cohorts.labels[study.cohort[inside]]).mean()
            truth.append((means * cells["weight"].xs(tau, level="tau")).sum())
        return pd.Series(truth, results.params.index)


def simulate(
    n_units: int = 30_000, n_periods: int = 30, *, seed: Any, **parameters: Any
) -> Simulation:
    """Simulate a panel of school referenda, by default as in section 7 of the paper.

    A district holds a vote when a latent index passes a threshold. The index and the margin
    depend on its last few results, so narrow losers soon pass a measure after all. A pass in
    year ``g`` adds ``effect[g] + slope[g] * min(t - g, slope_periods) + margin_effect * margin``
    to the price in each year ``t`` from then on.

    Parameters
    ----------
    n_units, n_periods : int
        The numbers of districts and of years.
    seed : int or numpy.random.SeedSequence
        The same seed gives the same draw.
    **parameters
        Any of the following; each ``_sd`` is the standard deviation of a normal term.

        - Holding a vote: ``hold_threshold``, ``hold_unit_sd``, ``hold_time_sd``, ``hold_sd``, and
          by lag ``hold_after_pass``, ``hold_after_fail``.
        - The margin: ``margin_unit_sd``, ``margin_time_sd``, ``margin_sd``, and by lag
          ``margin_after_pass``, ``margin_after_fail``, ``margin_after_none``.
        - Year 0, which only starts the process: ``initial_share``, ``initial_margin``,
          ``initial_margin_sd``.
        - Effects: ``effect_mean``, ``effect_sd``, ``slope_mean``, ``slope_sd``, ``slope_periods``,
          ``margin_effect``. They are flat with ``slope_mean=0, slope_sd=0``.
        - The price: ``noise_sd``, and ``mean_margin_effect`` on the district's mean margin.
        - Beyond the paper, all 0 by default: ``unit_sd`` for district effects; ``persistence``,
          which makes the noise the innovation of an AR(1); ``time_sd`` for independent year
          effects; and ``type_trend``, a yearly trend in proportion to the district's propensity for
          holding votes, which breaks common trends.

    Returns
    -------
    Simulation
        With ``data`` and ``effects``.

    Examples
    --------
    >>> from dynrd import simulate
    >>> draw = simulate(100, 10, seed=1, effect_sd=0, slope_sd=0)
    >>> draw.data.shape
    (1000, 6)
    >>> draw.effects.loc[1, [0, 1, 2]].round(2).tolist()
    [0.4, 0.3, 0.2]
    """
    n_units = validate.integer("n_units", n_units, 1)
    n_periods = validate.integer("n_periods", n_periods, 1)
    process, rng = Process.checked(parameters), np.random.default_rng(seed)
    propensity = rng.normal(0, process.hold_unit_sd, n_units)
    margin = _draw_margins(process, propensity, n_periods, rng)
    horizons = np.arange(-n_periods + 1, n_periods)
    impact = rng.normal(process.effect_mean, process.effect_sd, (n_periods, 1))
    slope = rng.normal(process.slope_mean, process.slope_sd, (n_periods, 1))
    effects = np.where(
        horizons < 0, 0, impact + slope * np.minimum(horizons, process.slope_periods)
    )
    price = _cumulative_effects(process, margin, effects) + _untreated_outcome(
        process, margin, propensity, rng
    )
    years = np.arange(1, n_periods + 1)
    data = {
        "district": np.arange(1, n_units + 1).repeat(n_periods),
        "year": np.tile(years, n_units),
        "price": price.T.ravel(),
        "approve": (margin >= 0).T.ravel().astype(np.int64),
        "vote_margin": margin.T.ravel(),
        "cohort": np.tile(years, n_units),
    }
    truth = pd.DataFrame(effects, pd.Index(years, name="year"), pd.Index(horizons, name="tau"))
    return Simulation(pd.DataFrame(data), truth)


def _draw_margins(process: Process, propensity: Floats, n_periods: int, rng: Generator) -> Floats:
    """Draw the vote margins, with a row for each year from 1 on and NaN where no vote is held.

    `propensity` is each district's fixed effect in the latent index for holding a vote.
    """
    n_units = len(propensity)
    support = rng.normal(0, process.margin_unit_sd, n_units)
    margin = np.empty((n_periods + 1, n_units))
    initial = rng.normal(process.initial_margin, process.initial_margin_sd, n_units)
    margin[0] = np.where(rng.random(n_units) < process.initial_share, initial, np.nan)
    passed, failed, no_vote = np.zeros((3, n_periods + 1, n_units), dtype=bool)

    def lagged(events: Any, by_lag: Sequence[float], year: int) -> Any:
        return sum(size * events[year - lag] for lag, size in enumerate(by_lag[:year], 1))

    for year in range(1, n_periods + 1):
        last = margin[year - 1]
        passed[year - 1], failed[year - 1], no_vote[year - 1] = last >= 0, last < 0, np.isnan(last)
        index = (
            propensity
            + rng.normal(0, process.hold_time_sd)
            + rng.normal(0, process.hold_sd, n_units)
        )
        index += lagged(passed, process.hold_after_pass, year)
        index += lagged(failed, process.hold_after_fail, year)
        latent_margin = (
            support
            + rng.normal(0, process.margin_time_sd)
            + rng.normal(0, process.margin_sd, n_units)
        )
        latent_margin += lagged(passed, process.margin_after_pass, year)
        latent_margin += lagged(failed, process.margin_after_fail, year)
        latent_margin += lagged(no_vote, process.margin_after_none, year)
        margin[year] = np.where(index > process.hold_threshold, latent_margin, np.nan)
    return margin[1:]


def _cumulative_effects(process: Process, margin: Floats, effects: Floats) -> Floats:
    """Return the sum of the effects of each district's passes so far, by year and district."""
    years = np.arange(len(margin))
    # Entry (t, g) is the effect in year t of a pass in year g.
    by_calendar = effects[years, years[:, None] - years + len(margin) - 1]
    passed = margin >= 0
    return by_calendar @ passed + process.margin_effect * np.where(passed, margin, 0).cumsum(axis=0)


def _untreated_outcome(
    process: Process, margin: Floats, propensity: Floats, rng: Generator
) -> Floats:
    """Draw the price that each district would have with no pass."""
    n_periods, n_units = margin.shape
    noise = rng.normal(0, process.noise_sd, margin.shape)
    if abs(process.persistence) < 1:  # Start from the stationary distribution.
        noise[0] /= np.sqrt(1 - process.persistence**2)
    for year in range(1, n_periods):
        noise[year] += process.persistence * noise[year - 1]
    mean_margin = np.nansum(margin, axis=0) / np.maximum((~np.isnan(margin)).sum(axis=0), 1)
    return (
        noise
        + process.mean_margin_effect * mean_margin
        + rng.normal(0, process.unit_sd, n_units)
        + rng.normal(0, process.time_sd, (n_periods, 1))
        + process.type_trend * np.outer(np.arange(1, n_periods + 1), propensity)
    )


def referenda() -> Simulation:
    """Simulate the data of `load_referenda`: about a thousand votes, in six cohorts of years."""
    draw = simulate(
        450,
        26,
        seed=0,
        hold_threshold=1.45,
        hold_time_sd=0.2,
        margin_time_sd=0.02,
        noise_sd=0.05,
        persistence=0.5,
    )
    # The outer cohorts are longer, because the first three years have no known history and the
    # last five are not observed at the last event time.
    starts = np.array([1991, 1997, 2000, 2003, 2006, 2009])
    ends = [1996, 1999, 2002, 2005, 2008, 2016]
    labels = np.array([f"{start}-{end}" for start, end in zip(starts, ends, strict=True)], object)
    year = draw.data["year"] + 1990
    data = draw.data.assign(year=year, cohort=labels[starts.searchsorted(year, "right") - 1])
    return Simulation(data, draw.effects.rename(index=lambda first: first + 1990))

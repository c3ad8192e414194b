"""The process that generates the simulated school bonds.

`EFFECTS` is exactly what the direct effect estimates on their panel, for these reasons:

- The panel keeps a ballot's leading question, the one with the most yes votes. When that question
  is at the cutoff, all the others fail, so the treatment there is one question and no more.
- The leading question's purpose and the district's enrollment are independent of every vote share
  and of the decision to hold a vote. At the cutoff, a question's scale therefore averages 1, and
  log enrollment averages the log of `TYPICAL_PUPILS`.
- Effects add up, and stop changing three years after the vote. A pass before the default lookback
  therefore adds nothing to later growth, and common trends holds.
"""

from datetime import date, timedelta
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.random import RandomState
from numpy.typing import NDArray

from dynrd.datasets.bond_panel import BondTables

N_DISTRICTS = 1000
YEARS = np.arange(2006, 2026)
"""Fiscal years. The first only supplies the enrollment that precedes the first votes."""
FIRST_FINANCES = 2009

EFFECTS = {
    "pupils": (0, 0, 0, 0),
    "debt_service": (800, 1050, 1200, 1250),
    "instruction": (0, 80, 200, 250),
    "security": (5, 20, 30, 30),
    "federal_revenue": (0, 0, 0, 0),
}
"""The average effect of passing a question at event times 0 to 3. The last value then lasts."""

TYPICAL_PUPILS = 1500
ENROLLMENT_SLOPE = -300.0
"""The change in the effect on debt service for each unit of last year's log enrollment."""


class Purpose(NamedTuple):
    """One kind of question. Its effects are `scale` times the average ones."""

    name: str
    question: str
    scale: float
    chance_of_leading: float
    chance_of_joining: float


# Weighted by the chances of leading a ballot, the scales average 1.
PURPOSES = (
    Purpose("buildings & other", "School buildings", 1.25, 0.6, 0.25),
    Purpose("athletics", "Stadium and gymnasium", 0.75, 0.2, 0.2),
    Purpose("technology", "Classroom technology", 0.5, 0.1, 0.12),
    Purpose("buses", "School buses", 0.5, 0.1, 0.08),
)


class UntreatedPath(NamedTuple):
    """An outcome's distribution, in dollars per pupil, in districts that pass nothing."""

    mean: float
    district_sd: float
    support_slope: float
    yearly_trend: float
    shock_sd: float


BASELINES = {
    "debt_service": UntreatedPath(1500, 300, 150, -25, 120),
    "instruction": UntreatedPath(7200, 800, 300, 30, 170),
    "security": UntreatedPath(110, 20, 5, 4, 14),
    "federal_revenue": UntreatedPath(1900, 400, -150, 15, 160),
}
PERSISTENCE = 0.8

VOTE_CHANCE = 0.11
VOTE_CHANCE_AFTER_PASS = 0.05
"""This lower chance holds for three years."""
RETRY_CHANCE_NEXT_YEAR = 0.35
RETRY_CHANCE_IN_MAY = 0.25
DEBT_SERVICE_RATE = 0.07
"""The yearly cost of a dollar borrowed, which links a question's amount to its effect."""


def simulate_bond_tables(seed: int) -> BondTables:
    """Draw the finances and the bond elections of simulated school districts."""
    # Unlike Generator, RandomState promises the same draws in every version of numpy.
    rng = RandomState(seed)
    support = rng.normal(size=N_DISTRICTS)
    pupils = _enrollment(rng)
    questions = _elections(rng, support, pupils)

    district, year = questions["district"].to_numpy(), questions["year"].to_numpy()
    last_pupils = pupils[district, year - 1]
    scale = np.array([purpose.scale for purpose in PURPOSES])[questions["purpose"]]
    size_effect = ENROLLMENT_SLOPE * np.log(last_pupils / TYPICAL_PUPILS)
    passed = (questions["yes"] > questions["no"]).to_numpy()
    event_time = np.arange(len(YEARS)) - year[:, None]

    outcomes = {"pupils": pupils}
    for name, baseline in BASELINES.items():
        effects = average_effect(name, event_time)
        if name == "debt_service":
            effects += np.where(event_time >= 0, size_effect[:, None], 0)
        outcome = _untreated_outcome(rng, baseline, support)
        np.add.at(outcome, district[passed], (scale[:, None] * effects)[passed])
        outcomes[name] = outcome.round()

    yearly_cost = scale * (EFFECTS["debt_service"][-1] + size_effect) * last_pupils
    amount = yearly_cost / DEBT_SERVICE_RATE * rng.uniform(0.8, 1.2, len(questions))
    # No Texas district has a number that starts with 9.
    names = np.array([str(900001 + number) for number in range(N_DISTRICTS)])
    finances = pd.DataFrame(
        {"district": names.repeat(len(YEARS)), "year": np.tile(YEARS, N_DISTRICTS)}
        | {name: values.ravel() for name, values in outcomes.items()}
    ).astype(dict.fromkeys(["year", *outcomes], "int64"))
    bonds = pd.DataFrame(
        {
            "district": names[district],
            "date": questions["date"],
            "question": [PURPOSES[kind].question for kind in questions["purpose"]],
            "purpose": [PURPOSES[kind].name for kind in questions["purpose"]],
            "amount": amount.round(-4).astype("int64"),
            "yes": questions["yes"],
            "no": questions["no"],
            "passed": passed.astype("int64"),
        }
    )
    return BondTables(finances[finances["year"] >= FIRST_FINANCES].reset_index(drop=True), bonds)


def average_effect(outcome: str, event_time: NDArray) -> NDArray:
    """Return the average direct effect on `outcome` at each event time, or 0 before the vote."""
    path = np.array([0, *EFFECTS[outcome]], float)
    return path[np.clip(event_time + 1, 0, len(path) - 1)]


def _enrollment(rng: RandomState) -> NDArray:
    """Draw each district's pupils in each year, from about 130 to 17,000."""
    log_size = 4.8 * (rng.beta(2, 2, (N_DISTRICTS, 1)) - 0.5)
    drift = rng.normal(0, 0.02, (N_DISTRICTS, len(YEARS))).cumsum(axis=1)
    return (TYPICAL_PUPILS * np.exp(log_size + drift)).round()


def _untreated_outcome(rng: RandomState, baseline: UntreatedPath, support: NDArray) -> NDArray:
    """Draw an outcome without treatment: a district effect, a year effect and AR(1) shocks."""
    level = rng.normal(baseline.mean + baseline.support_slope * support, baseline.district_sd)
    calendar = rng.normal(baseline.yearly_trend * (YEARS - YEARS[0]), baseline.shock_sd / 4)
    shocks = rng.normal(0, baseline.shock_sd, (N_DISTRICTS, len(YEARS)))
    for year in range(1, len(YEARS)):
        shocks[:, year] += PERSISTENCE * shocks[:, year - 1]
    return np.maximum(level[:, None] + calendar + shocks, 0)


def _elections(rng: RandomState, support: NDArray, pupils: NDArray) -> pd.DataFrame:
    """Draw every ballot, giving a row for each question.

    The district, the year and the purpose are given as positions.
    """
    last_pass = np.full(N_DISTRICTS, -np.inf)
    lost = np.zeros(N_DISTRICTS, bool)
    leader = np.zeros(N_DISTRICTS, int)
    chances_of_leading = [purpose.chance_of_leading for purpose in PURPOSES]
    ballots = []
    for year in range(1, len(YEARS)):
        chance = np.where(year - last_pass <= 3, VOTE_CHANCE_AFTER_PASS, VOTE_CHANCE)
        votes = rng.random_sample(N_DISTRICTS) < np.where(lost, RETRY_CHANCE_NEXT_YEAR, chance)
        in_november = votes & (rng.random_sample(N_DISTRICTS) < 0.45)
        # A district that has just lost asks for the same thing again.
        leader = np.where(
            lost, leader, rng.choice(len(PURPOSES), N_DISTRICTS, p=chances_of_leading)
        )
        mean_share = 0.54 + 0.04 * support + 0.02 * lost
        voters = 200 + 0.6 * pupils[:, year - 1]

        november = _ballots(rng, in_november, leader, mean_share, voters)
        lost_in_november = in_november & ~_passed_any(november)
        retries = lost_in_november & (rng.random_sample(N_DISTRICTS) < RETRY_CHANCE_IN_MAY)
        may = _ballots(rng, (votes & ~in_november) | retries, leader, mean_share, voters)

        won = _passed_any(november) | _passed_any(may)
        last_pass[won], lost = year, votes & ~won
        # Elections fall on the Tuesday after November's first Monday, and on May's first Saturday.
        tuesday = _next_weekday(date(YEARS[year] - 1, 11, 2), 1)
        saturday = _next_weekday(date(YEARS[year], 5, 1), 5)
        ballots += [november.assign(year=year, date=tuesday), may.assign(year=year, date=saturday)]
    return pd.concat(ballots).sort_values(["district", "date", "purpose"], ignore_index=True)


def _ballots(
    rng: RandomState, voting: NDArray, leader: NDArray, mean_share: NDArray, voters: NDArray
) -> pd.DataFrame:
    """Draw one election day's questions and tallies, in the districts that are `voting`.

    `leader` is the purpose of each district's leading question, and `mean_share` is that question's
    expected share of yes votes. The other questions on the ballot get fewer yes votes.
    """
    shape = (N_DISTRICTS, len(PURPOSES))
    leads = leader[:, None] == np.arange(len(PURPOSES))
    joins = rng.random_sample(shape) < [purpose.chance_of_joining for purpose in PURPOSES]
    turnout = (voters * rng.uniform(0.7, 1.3, N_DISTRICTS)).round()[:, None]
    leading_yes = (turnout * rng.normal(mean_share, 0.1)[:, None]).round()
    shortfall = np.where(leads, 0, np.ceil(turnout * rng.exponential(0.08, shape)))
    yes = np.clip(leading_yes - shortfall, (0.05 * turnout).round(), (0.95 * turnout).round())
    asked = voting[:, None] & (leads | joins)
    district, purpose = np.nonzero(asked)
    return pd.DataFrame(
        {"district": district, "purpose": purpose, "yes": yes[asked], "no": (turnout - yes)[asked]}
    )


def _passed_any(questions: pd.DataFrame) -> NDArray:
    """Return whether each district had one of `questions` win a majority."""
    winners = questions["district"][questions["yes"] > questions["no"]]
    return np.isin(np.arange(N_DISTRICTS), winners)


def _next_weekday(day: date, weekday: int) -> str:
    """Return the first date from `day` on that falls on `weekday`, where Monday is 0."""
    return (day + timedelta((weekday - day.weekday()) % 7)).isoformat()

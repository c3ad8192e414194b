"""Measure the bias of the vote share and of the margin from tallies, and the cost of ballots=.

Run ``python -m tests.benchmarks.tallies``. Name parts to run only those.
"""

import time
import warnings

import numpy as np
import pandas as pd

from dynrd import Ballots, DynamicRD, build_panel, datasets
from dynrd.datasets.bond_process import average_effect, simulate_bond_tables
from tests.benchmarks.accuracy import run
from tests.helpers import RECOMMENDED, fit

BONDS = {"unit": "district", "date": "date", "year_end": 8, "treatment": "passed"}


def with_share(votes):
    return votes.assign(margin=votes["yes"] / (votes["yes"] + votes["no"]) - 0.5)


def both_margins(votes, **keys):
    return {
        "share": Ballots(with_share(votes), running="margin", **keys),
        "tallies": Ballots(votes, yes="yes", no="no", **keys),
    }


def small_towns(seed, n=5000):
    """Simulate one vote in each of `n` towns with 30 to 3,000 voters. A pass adds 1.

    The outcome also rises by 5 for each unit of the log of the number of voters.
    """
    rng = np.random.default_rng(seed)
    voters = np.exp(rng.uniform(np.log(30), np.log(3000), n)).round().astype(int)
    yes = rng.binomial(voters, rng.normal(0.5, 0.1, n).clip(0, 1))
    votes = pd.DataFrame({"town": np.arange(n), "year": 2000, "yes": yes, "no": voters - yes})
    votes["passed"] = votes["yes"] > votes["no"]
    y = votes["passed"] + 5 * np.log(voters) + rng.normal(size=n)
    return votes[["town", "year"]].assign(y=y), votes


def summarized(draws):
    """Give the bias, its simulation error and the coverage, from each draw's errors."""
    groups = pd.concat(draws).groupby(level=[0, 1], sort=False)
    return pd.DataFrame(
        {
            "bias": groups["error"].mean(),
            "simulation error": groups["error"].sem(),
            "se": groups["se"].mean(),
            "coverage": groups["covers"].mean(),
        }
    )


def errors(results, truth):
    frame = results.summary_frame()
    covers = (frame["ci_lower"] <= truth) & (truth <= frame["ci_upper"])
    return frame[["se"]].assign(error=frame["estimate"] - truth, covers=covers)


def small_electorates(seeds=range(2000)):
    draws = []
    for seed in seeds:
        outcomes, votes = small_towns(seed)
        margins = both_margins(votes, unit="town", time="year", treatment="passed")
        found = {}
        for name, ballots in margins.items():
            res = fit(outcomes, "y ~ passed | margin", ballots=ballots, window=(0, 0), lookback=0)
            found[name] = errors(res, 1)
        draws.append(pd.concat(found))
    return summarized(draws)


def simulated_bonds(seeds=range(1, 301)):
    truth = average_effect("debt_service", np.arange(6))
    draws = []
    for seed in seeds:
        finances, bonds = simulate_bond_tables(seed)
        found = {}
        for name, ballots in both_margins(bonds, **BONDS).items():
            found[name] = errors(
                fit(finances, **RECOMMENDED, ballots=ballots, window=(0, 5)), truth
            )
        draws.append(pd.concat(found))
    return summarized(draws)


def seconds_by_route(copies, repeats):
    """Time both routes from two tables to a fit, on some `copies` of the simulated bonds."""
    finances, bonds = (
        pd.concat(
            [table.assign(district=table["district"].astype(str) + f"-{i}") for i in range(copies)],
            ignore_index=True,
        )
        for table in datasets.load_simulated_bond_tables()
    )
    bonds = with_share(bonds)
    keys = BONDS | {"running": "margin"}
    formula = RECOMMENDED["formula"]

    def through_panel():
        panel = build_panel(finances, bonds, time="year", keep="first", **keys)
        DynamicRD.from_formula(formula, panel).fit()

    def through_ballots():
        DynamicRD.from_formula(formula, finances, ballots=Ballots(bonds, **keys)).fit()

    rounds = []
    for _ in range(repeats):
        seconds = {}
        for route in (through_panel, through_ballots):
            start = time.process_time()
            route()
            seconds[route.__name__] = time.process_time() - start
        rounds.append(seconds)
    return pd.DataFrame(rounds).median().rename(f"{len(finances):,} rows")


def cost():
    return pd.DataFrame([seconds_by_route(1, 41), seconds_by_route(30, 9)])


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    run([small_electorates, simulated_bonds, cost], __doc__)

"""Run the experiments on ``fit_policy_effect`` whose figures stand in docs/accuracy.rst.

Run ``python -m tests.benchmarks.policy``, which takes about ten minutes of CPU time. Name parts to
run only those. All of the data is simulated.
"""

import sys
import warnings
from itertools import count
from unittest import mock

import numpy as np
import pandas as pd
from numpy.polynomial.polynomial import polyval

from dynrd import Ballots, DynamicRD
from dynrd.datasets import bond_process
from tests.processes import CURVES

SEED = 0
TRUTH = pd.Series({0.5: 1.767, 0.8: 3.074, 1.0: 4.429})
"""The policy effects that Ghosh and Wager give for their first simulation, by discount."""
DISCOUNTS = [0.5, 0.8, 1.0]
MOVE = 0.005
"""How far the bonds' threshold is moved up and down, as a share of the votes cast."""


def autoregression(n_units, seed, n_periods=12):
    """Draw Ghosh and Wager's first simulation."""
    rng = np.random.default_rng(seed)
    z = np.empty((n_periods + 1, n_units))
    z[0] = rng.normal(100, np.sqrt(16 / 0.19), n_units)
    for t in range(n_periods):
        z[t + 1] = 100 + (0.9 - 0.1 * (z[t] >= 110)) * (z[t] - 100) + rng.normal(0, 4, n_units)
    columns = {"z": z[:-1], "a": z[:-1] >= 110, "y": rng.normal(-z[1:])}
    index = pd.MultiIndex.from_product([range(n_units), range(n_periods)], names=["unit", "t"])
    return pd.DataFrame({name: each.T.ravel() for name, each in columns.items()}, index)


def autoregression_model(n_units, seed):
    return DynamicRD.from_formula("y ~ a | z", autoregression(n_units, seed), cutoff=110)


def judged(res, truth):
    """Compare a fit with the truth, which is a Series by discount."""
    frame = res.summary_frame()
    truth = truth[frame.index]
    sets = res.anderson_rubin()
    between = (sets["lower"] <= truth) & (truth <= sets["upper"])
    return frame[["se", "h_treated"]].assign(
        truth=truth,
        error=frame["estimate"] - truth,
        conventional=frame["conventional"] - truth,
        covers=(frame["ci_lower"] <= truth) & (truth <= frame["ci_upper"]),
        set_covers=between != (sets["shape"] == "rays"),
        warns=any(each.severity != "note" for each in res.diagnostics),
    )


def overall(draws):
    """Summarize the draws of `judged`, by discount."""
    by_discount = pd.concat(draws).astype(float).groupby("discount")
    found = by_discount.mean().rename(columns={"error": "bias", "h_treated": "h"})
    squares = (pd.concat(draws)[["error", "conventional"]] ** 2).groupby("discount").mean()
    return found.drop(columns="conventional").assign(
        its_error=by_discount["error"].sem(),
        rmse=np.sqrt(squares["error"]),
        rmse_conventional=np.sqrt(squares["conventional"]),
        draws=len(draws),
    )


def large_draw(n_units=200_000):
    res = autoregression_model(n_units, SEED).fit_policy_effect(DISCOUNTS)
    frame = res.summary_frame()[["estimate", "se"]]
    return frame.assign(truth=TRUTH, distance=(frame["estimate"] - TRUTH) / frame["se"])


def coverage(draws=1000, n_units=5000, discount=0.8, **options):
    models = (autoregression_model(n_units, [SEED, draw]) for draw in range(draws))
    return overall([judged(each.fit_policy_effect(discount, **options), TRUTH) for each in models])


def imbens_kalyanaraman(x, y, weights):
    """Return the bandwidth of Imbens and Kalyanaraman (2012) for the triangular kernel.

    The sample size is that of equally weighted votes with the same precision.
    """
    n = weights.sum() ** 2 / (weights @ weights)
    above = x >= 0

    def last_coefficient(kept, *columns):
        rows = np.array([np.ones(len(x)), *columns])[:, kept]
        weighted = rows * weights[kept]
        return np.linalg.solve(weighted @ rows.T, weighted @ y[kept])[-1]

    pilot = 1.84 * x.std() * n**-0.2
    density = np.average(abs(x) < pilot, weights=weights) / (2 * pilot)
    third = 6 * last_coefficient(slice(None), above, x, x * x, x * x * x)
    variances = bend = regularizer = 0
    for sign, side in ((-1, ~above), (1, above)):
        near = side & (abs(x) < pilot)
        variance = np.cov(y[near], aweights=weights[near])
        width = 3.56 * (variance / (density * third**2 * n * side.mean())) ** (1 / 7)
        inside = side & (abs(x) < width)
        variances += variance
        bend += sign * 2 * last_coefficient(inside, x, x * x)
        regularizer += 2160 * variance / (n * inside.mean() * width**4)
    return 3.4375 * (variances / (density * (bend**2 + regularizer) * n)) ** 0.2


def wider_rule(draws=400):
    """Give the fit Imbens and Kalyanaraman's bandwidth, for the sums less their periods' means."""
    t = np.arange(12)
    factors = np.triu(0.8 ** (t - t[:, None]))
    fits = []
    for draw in range(draws):
        data = autoregression(5000, [SEED, draw])
        sums = data["y"].to_numpy().reshape(-1, 12) @ factors.T
        centered = (sums - sums.mean(axis=0)).ravel()
        h = imbens_kalyanaraman(data["z"].to_numpy() - 110, centered, np.tile(factors[0], 5000))
        model = DynamicRD.from_formula("y ~ a | z", data, cutoff=110)
        fits.append(judged(model.fit_policy_effect(0.8, bandwidth=h), TRUTH))
    return overall(fits)


def curved(draws=400):
    """Compare the two rules on curved means. In a single period, the policy effect is the jump."""
    found = {}
    for name, (below, above) in CURVES.items():
        truth = pd.Series({1.0: above[0] - below[0]})
        fits = {"mserd": [], "Imbens-Kalyanaraman": []}
        for draw in range(draws):
            rng = np.random.default_rng([SEED, draw])
            x = 2 * rng.beta(2, 4, 1000) - 1
            y = rng.normal(np.where(x >= 0, polyval(x, above), polyval(x, below)), 0.1295)
            model = DynamicRD(y, x >= 0, x, unit=np.arange(1000), time=[0] * 1000, window=(0, 0))
            widths = "mserd", imbens_kalyanaraman(x, y, np.ones(1000))
            for own, h in zip(fits.values(), widths, strict=True):
                own.append(judged(model.fit_policy_effect(1, bandwidth=h), truth))
        found |= {(name, rule): overall(own) for rule, own in fits.items()}
    return pd.concat(found)


def few_units():
    """With 150 units, the net number of passes is often weak."""
    return coverage(400, n_units=150, discount=DISCOUNTS)


def bond_sums(move, n_districts, first_year, everywhere):
    """Simulate the bonds with the threshold lowered by `move`, from `first_year` on.

    Return the yearly totals of debt service and of passes. If `everywhere`, the threshold moves
    for every question, and each question that passes is counted. Otherwise it moves for the leading
    question of a district's first ballot of the year, and ballots are counted, as the panel does.
    """
    draw_ballots = bond_process._ballots
    calls = count()
    voted_in_november = np.zeros(n_districts, bool)

    def moved_ballots(rng, voting, *others):
        questions = draw_ballots(rng, voting, *others)
        year, is_may = divmod(next(calls), 2)
        if not is_may:
            voted_in_november[:] = voting
        if bond_process.YEARS[1 + year] < first_year:
            return questions
        cast = questions["yes"] + questions["no"]
        shift = move * cast
        if not everywhere:
            best = questions.groupby("district")["yes"].transform("max")
            is_first = ~(voted_in_november[questions["district"]] & bool(is_may))
            decided = (best > cast / 2) != (best + shift > cast / 2)
            # A harder threshold fails the whole ballot, and an easier one passes its leader.
            shift *= is_first & decided & ((questions["yes"] == best) | (move < 0))
        return questions.assign(yes=questions["yes"] + shift, no=questions["no"] - shift)

    with mock.patch.multiple(bond_process, _ballots=moved_ballots, N_DISTRICTS=n_districts):
        finances, bonds = bond_process.simulate_bond_tables(SEED)
    passed = bonds[bonds["passed"] == 1]
    if not everywhere:
        passed = passed.drop_duplicates(["district", "date"])
    year = (pd.to_datetime(passed["date"]) + pd.DateOffset(months=4)).dt.year
    totals = {
        "outcome": finances.groupby("year")["debt_service"].sum(),
        "passes": year.value_counts(),
    }
    return pd.DataFrame(totals).loc[first_year:].sort_index()


def bond_truth(first_year, everywhere=False, n_districts=200_000):
    """Return the policy effect at each discount, from two runs with the same random numbers."""
    easier, harder = (bond_sums(m, n_districts, first_year, everywhere) for m in (MOVE, -MOVE))
    change = (easier - harder).loc[first_year:]
    sums = {g: g ** (change.index - first_year).to_numpy() @ change for g in DISCOUNTS}
    return pd.Series({g: each["outcome"] / each["passes"] for g, each in sums.items()})


def bond_model(seed, covariates=""):
    finances, bonds = bond_process.simulate_bond_tables(seed)
    ballots = Ballots(
        bonds, unit="district", date="date", year_end=8, yes="yes", no="no", treatment="passed"
    )
    formula = f"debt_service ~ passed {covariates} | margin"
    return DynamicRD.from_formula(formula, finances, ballots=ballots)


def bonds(draws=300):
    """Fit draws of 1,000 districts. The lagged outcome delays the move by a year."""
    found = {}
    for covariates, first_year in (("", 2009), ("+ own_lag()", 2010)):
        truth = bond_truth(first_year)
        models = (bond_model([SEED, draw], covariates) for draw in range(draws))
        fits = [judged(each.fit_policy_effect(DISCOUNTS), truth) for each in models]
        found[covariates or "no covariates"] = overall(fits)
    return pd.concat(found)


def every_question():
    """The truth if the threshold moves for later ballots and for lesser questions too."""
    return bond_truth(2009, everywhere=True).to_frame("truth")


PARTS = [large_draw, coverage, wider_rule, curved, few_units, bonds, every_question]

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    by_name = {part.__name__: part for part in PARTS}
    for name in sys.argv[1:] or by_name:
        print(name, by_name[name]().round(3).to_string(), sep="\n", flush=True)

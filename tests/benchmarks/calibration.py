"""Measure the size and the power that docs/accuracy.rst gives for permutation tests.

Run ``python -m tests.benchmarks.calibration``. Name parts to run only those.
"""

import warnings

import numpy as np
import pandas as pd
from scipy.signal import lfilter

from dynrd import datasets
from tests.benchmarks.accuracy import LAGGED, SEED, repeat, run
from tests.helpers import RECOMMENDED, fit
from tests.processes import OFFSETS, Votes, usual_passes

SHUFFLES = 39
"""With so many, an exact shuffle p-value is at most 0.05 one time in twenty."""

DESIGN = {"subset": "focal", "window": (0, 1), "method": "joint"}


def null_panel(seed, unequal):
    """Give 600 votes with no effect, and noise that is Student's t with 3 degrees of freedom.

    If it is `unequal`, winners have twice the losers' spread, and so do margins of 0.3 against 0.
    """
    votes = Votes(seed, 600)
    spread = (1 + votes.won) * (1 + np.abs(votes.margin) / 0.3) if unequal else np.ones(votes.n)
    price = 0.2 * spread[:, None] * votes.rng.standard_t(3, (votes.n, len(OFFSETS)))
    return votes.panel(price, usual_passes(votes)).assign(price=price.ravel())


def calibrated(seed, unequal, shuffles):
    res = fit(null_panel(seed, unequal), **DESIGN)
    return res.calibrate(shuffles, seed[1], n_jobs=1, progress=False).tests()


def planted(tests, columns, seed, unequal):
    """See if the usual test finds each horizon's detectable effect in a fresh panel."""
    fresh, row = null_panel([*seed, 1], unequal), {}
    won = (fresh["focal"] & fresh["approve"]).groupby(fresh["district"]).cummax()
    for (name, column), size in tests[columns].iloc[:2].stack().items():
        res = fit(fresh.assign(price=fresh["price"] + size * won), **DESIGN)
        row[column, name] = res.pvalues[name] < 0.05
    return row


def rates(one_draw):
    draws = repeat(one_draw)
    found = pd.DataFrame({"rate": draws.mean(), "draws": draws.count()})
    return found.set_axis(pd.MultiIndex.from_tuples(found.index)).sort_index()


def unequal():
    def one_draw(seed):
        tests = calibrated(seed, True, SHUFFLES)
        row = {("usual p", name): p < 0.05 for name, p in tests["pvalue_usual"].items()}
        row |= {("shuffle p", name): p <= 0.05 for name, p in tests["pvalue"].items()}
        row["adjusted p", "any"] = tests["pvalue_adjusted"].min() <= 0.05
        return row | planted(tests, ["detectable", "detectable_scaled"], seed, True)

    return rates(one_draw)


def equal():
    """With one spread a shuffle p-value is exact, so this measures only the power."""
    tests = [calibrated([SEED, i], False, 200) for i in range(20)]
    return rates(lambda seed: planted(tests[seed[1] % 20], ["detectable"], seed, False))


def cities(seed, effect=0.0, n=500):
    """Simulate cities that vote every fourth year, and enter and leave the data at their own dates.

    Each is present for 8 to 30 years, and 5% of its outcomes are missing. A pass adds `effect`
    for two years. The noise is persistent, has heavy tails, and is larger in cities that enter
    late. The cities lie in 40 states of unequal size, which have shocks of their own.
    """
    rng = np.random.default_rng(seed)
    years = np.arange(30)
    entry = rng.integers(-3, 12, (n, 1))
    last = rng.integers(18, 33, (n, 1))
    state = rng.choice(40, n, p=np.arange(3, 43) / 900)
    shocks = rng.standard_t(5, (n, 30)) * (1 + entry / 12) + 0.5 * rng.normal(size=(40, 30))[state]
    price = 3 * rng.normal(size=(n, 1)) + rng.normal(size=30) + lfilter([1], [1, -0.7], shocks)
    votes = (years + rng.integers(4, size=(n, 1))) % 4 == 0
    margin = np.where(votes, rng.normal(0, 0.15, (n, 30)), np.nan)
    price += effect * lfilter([1.0, 1.0], [1.0], margin > 0)
    price[rng.random((n, 30)) < 0.05] = np.nan
    city, year = np.nonzero((entry <= years) & (years <= last))
    data = pd.DataFrame({"district": city, "year": 1990 + year, "state": state[city]})
    data["price"] = price[city, year]
    data["vote_margin"] = margin[city, year]
    return data.assign(approve=data["vote_margin"] > 0)


def fit_cities(data, groups="district"):
    options = {"method": "joint", "cov_type": "cluster", "cov_kwds": {"groups": groups}}
    return fit(data, LAGGED, window=(0, 1), lookback=0, time_effects=True, **options)


def leavers(seed, effect=0.0, n=600, lacking=(5,), share=1.0):
    """Simulate six years of units that vote in year 1, where a pass adds `effect` for good.

    A `share` of the losers have no rows in the `lacking` years.
    """
    rng = np.random.default_rng(seed)
    unit, year = np.divmod(np.arange(6 * n), 6)
    margin = rng.uniform(-1, 1, n)[unit]
    data = pd.DataFrame({"district": unit, "year": year, "state": unit % 40})
    data["price"] = rng.normal(size=6 * n) + effect * (margin > 0) * (year >= 1)
    data["vote_margin"] = np.where(year == 1, margin, np.nan)
    data["approve"] = data["vote_margin"] > 0
    leaves = (margin < 0) & (rng.random(n) < share)[unit]
    return data[~(leaves & np.isin(year, lacking))].reset_index(drop=True)


def fit_leavers(data):
    return fit(data, window=(0, 1), lookback=1, defaults="recommended")


RAGGED = {
    "cities": lambda *draw: fit_cities(cities(*draw, n=300)),
    "cities by state": lambda *draw: fit_cities(cities(*draw, n=300), "state"),
    "losers leave later": lambda *draw: fit_leavers(leavers(*draw)),
    "losers leave at once": lambda *draw: fit_leavers(
        leavers(*draw, lacking=(2, 3, 4, 5), share=0.4)
    ),
}
"""Each design's fit, given a seed and an effect. All have standard errors of about 0.4."""


def pooled(design, stream, effect, n_panels, draws):
    """Stack the tables of `calibrate` for several panels, or those of the fits if `draws` is 0."""
    tables = []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for i in range(n_panels):
            res = RAGGED[design]([SEED, stream, i], effect)
            if draws:
                res = res.calibrate(draws, i, progress=False)
            tables.append(res.summary_frame())
    return pd.concat(tables)


def by_design(one_row):
    """Give a row for each of the ragged designs, and print each as it is finished."""
    rows = {}
    for design in RAGGED:
        rows[design] = one_row(design)
        shown = ", ".join(f"{name} {value:.4f}" for name, value in rows[design].items())
        print(f"{design}: {shown}", flush=True)
    return pd.DataFrame(rows).T


def ragged():
    """Give the size and power of both tests in 19 permutations, averaged over two event times."""

    def one_row(design):
        row = {}
        for name, effect, n_panels in (("size", 0, 400), ("power", 1, 60)):
            tables = pooled(design, 0, effect, n_panels, 19)
            row[f"usual {name}"] = (tables["pvalue_usual"] < 0.05).mean()
            row[f"permutation {name}"] = (tables["pvalue"] <= 0.05).mean()
        return row

    return by_design(one_row)


def ragged_reports():
    """Give the usual test's size in 1,000 panels, and what `calibrate` reports for it.

    The reports are means over ten panels of 100 permutations, with no effect and a large one.
    """

    def one_row(design):
        return {
            "true": (pooled(design, 1, 0, 1000, 0)["pvalue"] < 0.05).mean(),
            "no effect": pooled(design, 2, 0, 10, 100)["rejects"].mean(),
            "large effect": pooled(design, 2, 4, 10, 100)["rejects"].mean(),
        }

    return by_design(one_row)


def texas():
    return fit(datasets.load_texas(), **RECOMMENDED).calibrate(n_jobs=-1, progress=False).tests()


if __name__ == "__main__":
    run([unequal, equal, ragged, ragged_reports, texas], __doc__)

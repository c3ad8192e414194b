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


def permute_cities(seed, effect, groups, draws):
    """Return the table of `calibrate` for one panel of `cities`."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        res = fit_cities(cities(seed, effect), groups)
        return res.calibrate(draws, seed[-1], progress=False).summary_frame()


def ragged():
    """Give the size and power of both tests in 19 permutations, averaged over two event times."""
    rows = {}
    for groups in ("district", "state"):
        for effect, n_panels in ((0, 500), (0.6, 100)):
            seeds = ([SEED, i] for i in range(n_panels))
            tables = pd.concat(permute_cities(seed, effect, groups, 19) for seed in seeds)
            rows[groups, effect] = {
                "panels": n_panels,
                "usual p": (tables["pvalue_usual"] < 0.05).mean(),
                "permutation p": (tables["pvalue"] <= 0.05).mean(),
                "reported": tables["rejects"].mean(),
            }
    return pd.DataFrame(rows).T


def ragged_reports():
    """Give the range of the rejection rates that 500 permutations report, in three panels.

    The effect of 3 is about ten standard errors. The true rate is the usual test's in `ragged`.
    """
    rows = {}
    for groups in ("district", "state"):
        for effect in (0, 3):
            tables = pd.concat(permute_cities([SEED, 1, i], effect, groups, 500) for i in range(3))
            rows[groups, effect] = tables["rejects"].agg(["min", "mean", "max"])
    return pd.DataFrame(rows).T


def texas():
    return fit(datasets.load_texas(), **RECOMMENDED).calibrate(n_jobs=-1, progress=False).tests()


if __name__ == "__main__":
    run([unequal, equal, ragged, ragged_reports, texas], __doc__)

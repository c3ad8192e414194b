"""Measure the size and the power that docs/calibrating.rst gives for shuffles.

Run ``python -m tests.benchmarks.calibration``. Name parts to run only those.
"""

import numpy as np
import pandas as pd

from dynrd import datasets
from tests.benchmarks.accuracy import SEED, repeat, run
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


def texas():
    return fit(datasets.load_texas(), **RECOMMENDED).calibrate(n_jobs=-1, progress=False).tests()


if __name__ == "__main__":
    run([unequal, equal, texas], __doc__)

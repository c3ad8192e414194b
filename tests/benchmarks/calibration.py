"""Measure the size and the power that docs/calibrating.rst gives for shuffles.

Run ``python -m tests.benchmarks.calibration``. Name parts to run only those.
"""

from functools import partial

import numpy as np
import pandas as pd

from dynrd import datasets
from tests.benchmarks.accuracy import repeat, run
from tests.helpers import TEXAS, fit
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


def one_draw(unequal, seed):
    """Calibrate one panel, and plant its detectable effects in a fresh one."""
    found = fit(null_panel(seed, unequal), **DESIGN).calibrate(SHUFFLES, seed[1], 1, progress=False)
    tests, fresh = found.tests(), null_panel([*seed, 1], unequal)
    row = {("usual p", name): p < 0.05 for name, p in tests["pvalue_usual"].items()}
    row |= {("shuffle p", name): p <= 0.05 for name, p in tests["pvalue"].items()}
    row["adjusted p", "any"] = tests["pvalue_adjusted"].min() <= 0.05
    won = (fresh["focal"] & fresh["approve"]).groupby(fresh["district"]).cummax()
    for column in ("detectable", "detectable_scaled"):
        for name, size in tests[column].iloc[:2].items():
            planted = fit(fresh.assign(price=fresh["price"] + size * won), **DESIGN)
            row[column, name] = planted.pvalues[name] < 0.05
    return row


def _rates(unequal):
    draws = repeat(partial(one_draw, unequal))
    rates = pd.DataFrame({"rate": draws.mean(), "draws": draws.count()})
    return rates.set_axis(pd.MultiIndex.from_tuples(rates.index))


def unequal():
    return _rates(True)


def equal():
    return _rates(False)


def texas():
    return fit(datasets.load_texas(), **TEXAS).calibrate(n_jobs=-1, progress=False).tests()


if __name__ == "__main__":
    run([unequal, equal, texas], __doc__)

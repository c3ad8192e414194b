"""Measure how well the recommended fit recovers the true effects of the simulated school bonds.

Run ``python -m tests.benchmarks.simulated_bonds``. Its figures stand in docs/accuracy.rst.
"""

import warnings

import pandas as pd

from dynrd.datasets.simulated_bonds import simulate_bond_panel
from tests.benchmarks.accuracy import run
from tests.helpers import RECOMMENDED, fit

SEEDS = range(1, 201)


def against_truth(panel, outcome, estimand):
    """Compare one fit with the true direct effects, at each event time."""
    formula = f"{outcome} ~ passed + lag({outcome}) | margin"
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        results = fit(panel, **RECOMMENDED | {"formula": formula, "estimand": estimand})
    frame = results.summary_frame()
    truth = frame.index.to_series().map(panel.attrs["true_effects"][outcome])
    return pd.DataFrame(
        {
            "truth": truth,
            "bias": frame["estimate"] - truth,
            "se": frame["se"],
            "coverage": truth.between(frame["ci_lower"], frame["ci_upper"]),
            "votes": results.nobs,
            "warned": bool(caught),
        }
    )


def study(fits, seeds=SEEDS):
    """Average over the seeds, for each pair of an outcome and an estimand in `fits`."""
    draws = [
        pd.concat({pair: against_truth(panel, *pair) for pair in fits}, names=["outcome", "fit"])
        for panel in map(simulate_bond_panel, seeds)
    ]
    return pd.concat(draws).groupby(level=[0, 1, 2], sort=False).mean()


def debt_service():
    return study([("debt_service", "adte"), ("debt_service", "itt")])


def other_outcomes():
    return study([(name, "adte") for name in ("instruction", "security", "federal_revenue")])


if __name__ == "__main__":
    run([debt_service, other_outcomes], __doc__)

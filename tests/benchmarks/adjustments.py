"""Measure the coverage of intervals with many covariates or time effects, in 1,000 draws.

Run ``python -m tests.benchmarks.adjustments``. Name parts to run only those. The data are
simulated, with one vote for each unit, and the window is event times 0 and 1.
"""

from functools import partial

import numpy as np
import pandas as pd

from tests import heterogeneous_processes
from tests.benchmarks import heterogeneity
from tests.benchmarks.accuracy import repeat, run
from tests.helpers import fit
from tests.messages import codes_in

TRUTH = np.array([1.0, 1.5])
SHORT = {"window": (0, 1), "lookback": 0}
N_STATES = 46
CONTINUOUS = " + ".join(f"z{i}" for i in range(20))


def votes_in_states(seed, n=700, periods=1, unequal=False, again=0.3, curve=0.0, shock=0.0):
    """Draw `n` votes in `periods` periods. The share `again` pass another in the next period.

    If `unequal`, the largest state has a quarter of the votes and the smallest about two of them,
    and the standard deviation of the noise differs by state by a factor of up to six. `shock` is
    the standard deviation of the states' own treatment effects.
    """
    rng = np.random.default_rng(seed)
    sizes = 1 / np.arange(1, N_STATES + 1) ** (1.1 if unequal else 0)
    state = rng.choice(N_STATES, n, p=sizes / sizes.sum())
    spread = rng.uniform(0.3, 1.8, N_STATES)[state] if unequal else 1.0
    x = rng.normal(0, 0.15, n)
    z = rng.normal(size=(20, n))
    year = rng.integers(periods, size=n)
    passes_again = rng.random(n) < again
    calendar = rng.normal(0, 0.3, periods + 1)
    base = 2 * x + curve * x**2 + 0.3 * z[0] + rng.normal(0, 0.3, N_STATES)[state]
    base += (x > 0) * rng.normal(0, shock, N_STATES)[state] + spread * rng.normal(size=n)
    growth = passes_again + 0.5 * spread * rng.normal(size=n)
    fixed = {"district": np.arange(n), "state": state} | {f"z{i}": z[i] for i in range(20)}
    rows = [
        {"year": year, "vote_margin": x, "approve": x > 0, "price": base + TRUTH[0] * (x > 0)},
        {
            "year": year + 1,
            "vote_margin": np.nan,
            "approve": passes_again,
            "price": base + TRUTH[1] * (x > 0) + growth,
        },
    ]
    data = pd.concat([pd.DataFrame(fixed | row) for row in rows], ignore_index=True)
    return data.assign(price=data.price + calendar[data.year], approve=1 * data.approve)


def experiment(covariates, process=None, **options):
    """Return the coverage, the mean standard error over the true one, and the share warned."""
    formula = f"price ~ {' + '.join(['approve', *covariates])} | vote_margin"

    def one_draw(seed):
        data = votes_in_states(seed, **(process or {}))
        res = fit(data, formula, **SHORT, **({"method": "joint"} | options))
        frame = res.summary_frame().reindex([0, 1])
        covers = (frame["ci_lower"] <= TRUTH) & (frame["ci_upper"] >= TRUTH)
        found = {
            "error": frame["estimate"] - TRUTH,
            "se": frame["se"],
            "covers": covers.astype(float).where(frame["se"].notna()),
        }
        row = {f"{name} {tau}": own[tau] for name, own in found.items() for tau in (0, 1)}
        return row | {"warned": "few-votes-per-coefficient" in codes_in(res)}

    draws = repeat(one_draw)
    found = {"draws": draws["se 1"].count(), "warned": draws["warned"].mean()}
    for tau in (0, 1):
        found[f"covers {tau}"] = draws[f"covers {tau}"].mean()
        found[f"se {tau}"] = draws[f"se {tau}"].mean()
        found[f"se / sd {tau}"] = draws[f"se {tau}"].mean() / draws[f"error {tau}"].std()
    found["covers 1 if quiet"] = draws.loc[~draws["warned"], "covers 1"].mean()
    return found


BY_STATE = {"cov_type": "cluster", "cov_kwds": {"groups": "state"}}
SPARSE_PERIODS = partial(experiment, [], {"periods": 88}, time_effects=True)


def joint():
    found = {
        "one covariate": experiment(["z0"]),
        "45 state dummies": experiment(["C(state)"]),
        "the same, clustered by state": experiment(["C(state)"], **BY_STATE),
        "unequal states and noise": experiment(["C(state)"], {"unequal": True}),
        "20 continuous covariates": experiment([CONTINUOUS]),
        "8 votes in a period": SPARSE_PERIODS(),
    }
    return pd.DataFrame(found).T


def cellwise():
    paper = {"method": "cellwise"}
    found = {
        "two covariates, 1,000 votes": experiment(["z0", "z1"], {"n": 1000}, **paper),
        "45 state dummies": experiment(["C(state)"], **paper),
        "8 votes in a period": SPARSE_PERIODS(**paper),
    }
    return pd.DataFrame(found).T


def crowded():
    found = {
        "20 covariates, 150 votes": experiment([CONTINUOUS], {"n": 150}),
        "45 state dummies, 150 votes": experiment(["C(state)"], {"n": 150}),
        "8 votes in a period, 11 cohorts": SPARSE_PERIODS(cohorts=11),
    }
    return pd.DataFrame(found).T


def small_comparison_group():
    """About 10 comparison votes on a side lie inside the bandwidth, for 3 coefficients.

    The draws with under 5 residual degrees of freedom raise a warning, and the others are quiet.
    """
    process = {"n": 400, "again": 0.93}
    width = {"bandwidth": 0.16, "bias_bandwidth": 0.16}
    found = {
        "no covariate": experiment([], process, **width),
        "one covariate": experiment(["z0"], process, **width),
    }
    return pd.DataFrame(found).T


def rare_category():
    process = partial(heterogeneous_processes.rare_group, share=0.04)
    formula = "price ~ approve + lag(price) | vote_margin + cohort"
    draws = heterogeneity.experiment(process, formula, points=(1,))
    return pd.DataFrame({"4% of the votes, one covariate": heterogeneity.overall(draws)}).T


if __name__ == "__main__":
    run([joint, cellwise, crowded, small_comparison_group, rare_category], __doc__)

"""Measure bias and coverage where several kinds of question share a ballot.

Run ``python -m tests.benchmarks.ballots``, with the number of draws as an optional argument.
"""

import sys
import warnings

import numpy as np
import pandas as pd

from dynrd import DynamicRD, EstimationWarning, build_panel

KEYS = {"unit": "district", "time": "year", "running": "margin", "treatment": "passed"}
YEARS = np.arange(-2, 4)
EFFECTS = {"equal": (1, 1), "unequal": (2, 0)}
SPREADS = (0.1, 0.02, 0.005)


def crowded_ballots(seed, effects, spread, n=1500, shares=(0.6, 0.6), n_cohorts=1, curved=False):
    """Simulate outcomes and votes, in which each of `n` districts votes on a school.

    A passed school adds 1 for good. Each other kind is on a share of those ballots, with a margin
    that differs from the school's by about `spread`. Its effect grows by a tenth each year. Any
    pass makes a later one less likely, and districts with crowded ballots have higher outcomes.
    With `curved`, the outcome bends with the margin, has heavy tails, and the other kinds'
    effects differ by cohort.
    """
    rng, district = np.random.default_rng(seed), np.arange(n)
    margin, start = rng.normal(0, 0.15, n), 2000 + district % n_cohorts
    noise = rng.standard_t(3, (n, len(YEARS))) if curved else rng.normal(size=(n, len(YEARS)))
    y = rng.normal(0, 0.5, (n, 1)) + 0.3 * noise + margin[:, None]
    y += np.outer(margin > 0, YEARS >= 0) + curved * np.outer(np.sin(6 * margin) ** 2, YEARS >= 0)
    school = pd.DataFrame({"district": district, "year": start, "margin": margin, "kind": "school"})
    votes, n_passed = [school], 1 * (margin > 0)
    for i, (effect, share) in enumerate(zip(effects, shares, strict=True)):
        held, own = rng.random(n) < share, margin + rng.normal(0, spread, n)
        size = effect * (1 + curved * (start % 2))
        y += np.outer(size * (held & (own > 0)), (YEARS >= 0) * (1 + YEARS / 10))
        y += 0.2 * held[:, None]
        n_passed += held & (own > 0)
        votes.append(school.assign(margin=own, kind=f"kind {i}")[held])
    for lag in YEARS[YEARS > 0]:
        again = rng.random(n) < 0.15 / (1 + n_passed)
        y += np.outer(again, lag <= YEARS)
        votes.append(school.assign(year=start + lag, margin=0.1, kind="kind 0")[again])
    years = (start[:, None] + YEARS).ravel()
    outcomes = pd.DataFrame(
        {"district": district.repeat(len(YEARS)), "year": years, "y": y.ravel()}
    )
    votes = pd.concat(votes, ignore_index=True)
    return outcomes, votes.assign(passed=votes.margin > 0, month=5)


def school_panel(outcomes, votes, kind="kind"):
    subset = votes.kind == "school"
    return build_panel(
        outcomes, votes, **KEYS, keep="first", order="month", subset=subset, kind=kind
    )


def measure(draws, cohorts=None, **process):
    """Return the largest bias over the event times as a share of the RMSE, and the coverage."""
    errors, covers = [], []
    for seed in range(draws):
        panel = school_panel(*crowded_ballots(seed, n_cohorts=cohorts or 1, **process))
        model = DynamicRD.from_formula(
            "y ~ passed + lag(y) | margin", panel, window=(0, 3), lookback=1, cohorts=cohorts
        )
        frame = model.fit(method="joint", cov_type="cluster").summary_frame()
        errors.append(frame.estimate - 1)
        covers.append((frame.ci_lower <= 1) & (frame.ci_upper >= 1))
    rmse, coverage = np.sqrt(np.mean(np.square(errors), axis=0)), np.mean(covers, axis=0)
    ratio = np.abs(np.mean(errors, axis=0)) / rmse
    return f"bias/RMSE {ratio.max():.3f}, RMSE {rmse.max():.3f}, coverage {coverage.round(3)}"


def main(draws=1000):
    warnings.simplefilter("ignore", EstimationWarning)
    for name, effects in EFFECTS.items():
        for spread in SPREADS:
            print(name, spread, measure(draws, effects=effects, spread=spread), flush=True)
    harder = {
        "rare kinds": {"effects": (2, 0, 3, -1), "shares": (0.6, 0.6, 0.03, 0.01)},
        "six cohorts, curved": {"effects": (2, 0), "cohorts": 6, "curved": True},
    }
    for name, process in harder.items():
        print(name, measure(draws, spread=0.02, **process), flush=True)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))

"""Run the Monte Carlo experiments whose figures stand in docs/accuracy.rst.

Run ``python tests/benchmarks/accuracy.py``. Name parts to run only those. The ``paper`` part
rewrites docs/simulation.png.
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
from joblib import Parallel, delayed

from dynrd import DynamicRD, monte_carlo, simulate

SEED = 0
FLAT = {"slope_mean": 0, "slope_sd": 0}
PERSISTENT = {"unit_sd": 0.3, "persistence": 0.9, "noise_sd": 0.03, "time_sd": 0.05}
POOLED = "price ~ approve | vote_margin"
LAGGED = "price ~ approve + lag(price) | vote_margin"


def run(replications, **options):
    return monte_carlo(replications, seed=SEED, n_jobs=-1, progress=False, **options)


def paper():
    experiment = run(250)
    print(experiment, f"\nmean coverage {experiment.summary_frame()['coverage'].mean():.3f}")
    print(f"mean share of votes in skipped cells {experiment.draws['lost'].mean():.3f}")
    experiment.plot().savefig(Path(__file__).parents[2] / "docs" / "simulation.png", dpi=110)


def coverage():
    designs = {
        "yearly cohorts": {},
        "yearly cohorts, cerrd and HC3": {"fit": {"bandwidth": "cerrd", "cov_type": "HC3"}},
        "pooled": {"formula": POOLED},
    }
    for name, options in designs.items():
        experiment = run(1000, **options)
        frame = experiment.summary_frame()
        covered = frame["coverage"]
        print(
            f"{name:30}mean {covered.mean():.3f}  lowest {covered.min():.3f}  uniform "
            f"{1 - experiment.rejection_rates['uniform_band']:.3f}  RMSE {frame['rmse'].max():.3f}",
            flush=True,
        )


def guard():
    for share in (0, 0.1):
        frame = run(250, model={"window": (5, 5)}, fit={"min_clean_share": share}).summary_frame()
        print(f"min_clean_share={share}: RMSE at tau = 5 is {frame.loc[5, 'rmse']:.3f}")


def trends():
    print("flat effects\n", run(1000, **FLAT).rejection_rates)
    print("flat effects, type_trend=0.1\n", run(100, type_trend=0.1, **FLAT).rejection_rates)


def small():
    designs = {
        "as in the paper": (POOLED, {}),
        "lag(price)": (LAGGED, {}),
        "both": (LAGGED, {"time_effects": True}),
        "as in the paper, six cohorts": (POOLED, {"cohorts": 6}),
        "both, six cohorts": (LAGGED, {"time_effects": True, "cohorts": 6}),
    }
    for name, (formula, model) in designs.items():
        for cov_type in ("nn", "cluster"):
            options = {"model": {"window": (3, 3), **model}, "fit": {"cov_type": cov_type}}
            experiment = run(1000, n_units=450, formula=formula, **options, **PERSISTENT)
            row, lost = experiment.summary_frame().loc[3], experiment.draws["lost"].mean()
            print(
                f"{name:29}{cov_type:8}bias {row['bias']:6.3f}  RMSE {row['rmse']:.3f}  "
                f"coverage {row['coverage']:.3f}  lost {lost:.2f}  draws {row['replications']:.0f}"
            )


def joint_pvalues(n_units, seed):
    warnings.simplefilter("ignore")
    data = simulate(n_units, seed=[SEED, seed], effect_sd=0, slope_sd=0).data
    res = DynamicRD.from_formula(POOLED, data, cohorts=6).fit()
    cohorts = res.test_cohorts()
    pvalues = [test.pvalue for test in (res.test_placebo(), cohorts, res.test_cohorts(0))]
    return *pvalues, bool(cohorts.cautions), res.nobs


def joint():
    for n_units in (450, 1500, 5000, 30_000):
        draws = np.array(Parallel(-1)(delayed(joint_pvalues)(n_units, i) for i in range(500)))
        placebo, cohorts, single = (draws[:, :3] < 0.05).mean(axis=0)
        warned, votes = draws[:, 3:].mean(axis=0)
        print(
            f"{votes:6.0f} votes: placebo {placebo:.3f}, cohorts at tau = 0 {single:.3f}, "
            f"at six horizons {cohorts:.3f}, of which warned {warned:.2f}"
        )


if __name__ == "__main__":
    parts = {part.__name__: part for part in (paper, coverage, guard, trends, small, joint)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=", ".join(parts))
    for name in parser.parse_args().parts or parts:
        print(f"== {name}", flush=True)
        parts[name]()

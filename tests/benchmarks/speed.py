"""Time dynrd against loops of static RDs, from the same long frame, on one thread.

Run ``python tests/benchmarks/speed.py``, with the ``benchmark`` extra installed. Name parts to run
only those. Every time is processor time, and runs from the long frame to the results, so that
reading the frame counts on both sides. The contestants take turns, and each figure is the median of
its runs.
"""

import os

for variable in ("OMP", "OPENBLAS", "MKL", "NUMBA", "RAYON"):
    os.environ[f"{variable}_NUM_THREADS"] = "1"

import argparse
import contextlib
import io
import json
import platform
import subprocess
import sys
import time
import tracemalloc
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import rdrobust
import rdrobust_rust

import dynrd
from dynrd import DynamicRD, datasets, simulate

POOLED = "price ~ approve | vote_margin"
YEARLY = POOLED + " + cohort"
METHODS = ("cellwise", "joint")
LOOKBACK, HORIZONS = 3, range(-3, 6)


def race(repeats, **contestants):
    """Return each contestant's median processor time, in seconds."""
    times = {name: [] for name in contestants}
    for _ in range(repeats):
        for name, run in contestants.items():
            start = time.process_time()
            run()
            times[name].append(time.process_time() - start)
    return {name: float(np.median(runs)) for name, runs in times.items()}


def fit(data, formula=YEARLY, method="cellwise"):
    return DynamicRD.from_formula(formula, data).fit(method=method)


def static_cells(data, pooled=False, outcome="price"):
    """Pivot the panel, and yield the outcome and margin of the eligible votes in each cell."""
    wide = data.pivot(index="district", columns="year", values=[outcome, "approve", "vote_margin"])
    price, approve, margin = (wide[name].to_numpy(float) for name in wide.columns.unique(0))
    n_years = price.shape[1]
    eligible = {
        year: ~np.isnan(margin[:, year]) & ~approve[:, year - LOOKBACK : year].any(axis=1)
        for year in range(LOOKBACK, n_years)
    }
    for tau in HORIZONS:
        cells = [
            (price[units, year + tau], margin[units, year])
            for year, units in eligible.items()
            if year + tau < n_years
        ]
        yield from [map(np.concatenate, zip(*cells, strict=True))] if pooled else cells


def loop(estimator, cells):
    done = 0
    for y, x in cells:
        # A cell with too few votes on one side makes a static RD print and raise.
        with contextlib.suppress(Exception), contextlib.redirect_stdout(io.StringIO()):
            estimator(y, x, c=0.0)
            done += 1
    assert done, "the static RD failed in every cell"


def peak_memory(run):
    tracemalloc.start()
    run()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def paper():
    data = simulate(seed=0).data
    times = race(
        15,
        cellwise=lambda: fit(data),
        joint=lambda: fit(data, method="joint"),
        rust=lambda: loop(rdrobust_rust.rdrobust, static_cells(data)),
    )
    times |= race(2, rdrobust=lambda: loop(rdrobust.rdrobust, static_cells(data)))
    print(f"The paper's panel: {len(data):,} rows, {len(fit(data).cells)} cells")
    for name, seconds in times.items():
        print(f"  {name:9}{seconds:7.3f} s   {seconds / times['rust']:.2f} of the rust loop")


def outcomes():
    """Fit ten outcomes from one formula, against running the whole rust loop for each of them."""
    data, rng = simulate(seed=0).data, np.random.default_rng(0)
    names = ["price", *(f"price{i}" for i in range(2, 11))]
    for name in names[1:]:
        data[name] = data["price"] + rng.normal(0, 0.1, len(data))
    formula = YEARLY.replace("price", " + ".join(names))
    fits = {method: partial(fit, data, formula, method) for method in METHODS}

    def rust():
        for name in names:
            loop(rdrobust_rust.rdrobust, static_cells(data, outcome=name))

    times, frame = race(5, **fits, rust=rust), data.memory_usage(deep=True).sum()
    print(f"Ten outcomes on the paper's panel, whose frame takes {frame / 1e6:.0f} MB")
    for method, run in fits.items():
        print(
            f"  {method:9}{times[method] / 10:7.3f} s for each, "
            f"{times[method] / times['rust']:.2f} of the rust loop; "
            f"peak memory {peak_memory(run) / frame:.2f} of the frame"
        )
    print(f"  {'rust':9}{times['rust'] / 10:7.3f} s for each")


def small():
    data = simulate(450, seed=0).data
    cells = [tuple(cell) for cell in static_cells(data, pooled=True)]
    contestants = {method: partial(fit, data, POOLED, method) for method in METHODS}
    times = race(30, **contestants, rdrobust=lambda: loop(rdrobust.rdrobust, cells))
    print(f"Pooled, {fit(data, POOLED).nobs:,} votes used")
    print(" ", ", ".join(f"{name} {1000 * seconds:.1f} ms" for name, seconds in times.items()))


def release():
    """Race the checkout in DYNRD_RELEASE against this one, each in its own process, by turns."""
    if "DYNRD_RELEASE" not in os.environ:
        print("Set DYNRD_RELEASE to a checkout of an earlier release, to compare with it.")
        return
    folders = {"release": os.environ["DYNRD_RELEASE"], "this": str(Path(__file__).parents[2])}
    best = dict.fromkeys(folders, np.inf)
    for name in list(folders) * 3:
        command = [sys.executable, __file__, "own_times"]
        output = subprocess.check_output(command, env=os.environ | {"PYTHONPATH": folders[name]})
        best[name] = np.minimum(best[name], pd.Series(json.loads(output.splitlines()[-1])))
    table = 1000 * pd.DataFrame(best)
    print(f"Milliseconds\n{table.assign(ratio=table['this'] / table['release']).round(2)}")


def own_times():
    large, few = simulate(seed=0).data, simulate(450, seed=0).data
    few["z"] = np.random.default_rng(0).normal(size=len(few))
    designs = {
        "paper": (large, YEARLY, 4),
        "small": (few, POOLED, 20),
        "covariates": (few, "price ~ approve + lag(price) + z | vote_margin", 20),
    }
    times = {}
    for name, (data, formula, repeats) in designs.items():
        times |= race(repeats, **{f"{name}, {m}": partial(fit, data, formula, m) for m in METHODS})
    print(json.dumps(times))


def scaling():
    variants = {
        "integer units": lambda data: data,
        "string units": lambda data: data.assign(district="d" + data["district"].astype(str)),
        "200 margins": lambda data: data.assign(
            vote_margin=(np.floor(data["vote_margin"].clip(-0.499, 0.499) * 200) + 0.5) / 200
        ),
    }
    panel = simulate(300_000, seed=0).data
    print("From 900,000 rows to 9,000,000")
    for name, change in variants.items():
        few, many = change(panel.iloc[:900_000].copy()), change(panel)
        tenfold(name, few, many)
    print("From 27 cohorts to 270, on 900,000 rows")
    few = panel.iloc[:900_000].copy()
    tenfold("cohorts", few, few.assign(cohort=10 * few["year"] + few["district"] % 10))


def tenfold(name, few, many):
    for method in METHODS:
        runs = [partial(fit, data, method=method) for data in (few, many)]
        times = race(5, few=runs[0], many=runs[1])
        memory = peak_memory(runs[1]) / many.memory_usage(deep=True).sum()
        print(
            f"  {name:14}{method:9}{times['few']:6.3f} s to {times['many']:.3f} s, "
            f"{times['many'] / times['few']:4.1f} times; peak memory {memory:.2f} of the frame"
        )


def permutation():
    data = datasets.load_texas()

    def read():
        formula = "debt_service ~ passed + lag(debt_service) | margin"
        return DynamicRD.from_formula(formula, data, cohorts=6, time_effects=True)

    def estimate(model):
        return model.fit(method="joint", cov_type="cluster")

    model = read()
    calibrate = partial(estimate(model).calibrate, progress=False)
    times = race(
        5,
        whole=lambda: [estimate(read()) for _ in range(20)],
        refit=lambda: [estimate(model) for _ in range(20)],
        permutation=partial(calibrate, 100),
    )
    whole, refit, one = times["whole"] / 20, times["refit"] / 20, times["permutation"] / 100
    print(f"Texas: a permutation takes {1000 * one:.1f} ms")
    print(f"  {one / whole:.2f} of from_formula(...).fit(...), which takes {1000 * whole:.1f} ms")
    print(f"  {one / refit:.2f} of fit(...) alone, which takes {1000 * refit:.1f} ms")
    for draws in (25, 250):
        print(
            f"  peak memory of {draws} permutations: "
            f"{peak_memory(partial(calibrate, draws)) / 1e6:.1f} MB"
        )


def rows():
    """Time a row of ``sensitivity``, with the baseline as one, against a fit from scratch."""
    formula = "debt_service ~ passed + lag(debt_service) | margin"
    data = datasets.load_texas()
    finances, bonds = datasets.load_texas_tables()
    keys = {"unit": "district", "date": "date", "year_end": 8, "yes": "yes", "no": "no"}
    ballots = dynrd.Ballots(bonds[bonds["date"] >= "1997-09-01"], treatment="passed", **keys)
    designs = {
        "a built panel, cohorts=6": (data, {"cohorts": 6}),
        "a built panel": (data, {}),
        "two tables": (finances, {"ballots": ballots}),
    }
    changes = [
        *({"covariates": ""}, {"covariates": "own_lag() + own_lag(2)"}, {"weights": "lag(pupils)"}),
        *({"estimand": "itt"}, {"time_effects": False}, {"cohorts": 1}, {"lookback": 2}),
        *({"p": 2}, {"bandwidth": 0.1}, {"donut": 0.005}, {"cov_type": "HC2"}, {"window": (0, 5)}),
    ]
    specifications = {str(each): each for each in changes}
    for name, (table, options) in designs.items():
        read = partial(DynamicRD.from_formula, formula, table, defaults="recommended", **options)
        res = read().fit()
        times = race(
            7,
            whole=lambda read=read: [read().fit() for _ in range(10)],
            default=res.sensitivity,
            own=partial(res.sensitivity, specifications=specifications),
        )
        whole = times["whole"] / 10
        default = times["default"] / len(res.sensitivity().average())
        own = times["own"] / (len(changes) + 1)
        print(f"Texas, from {name}: a fit from scratch takes {1000 * whole:.1f} ms")
        print(
            f"  a default row takes {default / whole:.2f} of that, and a user's {own / whole:.2f}"
        )


def imports():
    script = (
        "from time import perf_counter as now; a = now(); import statsmodels.base.model; "
        "b = now(); import dynrd; print(b - a, now() - b)"
    )
    runs = [subprocess.check_output([sys.executable, "-c", script]).split() for _ in range(7)]
    base, extra = np.array(runs).astype(float).min(axis=0)
    print(f"import dynrd adds {extra:.3f} s to statsmodels' {base:.3f} s: {extra / base:.0%}")


if __name__ == "__main__":
    every = paper, outcomes, small, release, scaling, permutation, rows, imports
    parts = {part.__name__: part for part in every}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=", ".join(parts))
    chosen = parser.parse_args().parts or parts
    warnings.simplefilter("ignore")
    print(f"Python {platform.python_version()}, numpy {np.__version__}, pandas {pd.__version__}")
    for name in chosen:
        (parts | {"own_times": own_times})[name]()

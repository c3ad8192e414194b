"""Time the report against fits of the same model, and count its concerns on clean panels.

Run ``python tests/benchmarks/report.py``, or name one part: ``speed`` or ``alarms``.
"""

import argparse
import tempfile
import time
import warnings
from functools import partial
from pathlib import Path

import pandas as pd

from dynrd import (
    DynamicRD,
    EstimationWarning,
    OneStepRD,
    RecursiveRD,
    StackedRD,
    datasets,
    simulate,
)

POOLED = "price ~ approve | vote_margin"
SEEDS = range(200, 400)
REFERENDA = {
    "hold_threshold": 1.45,
    "hold_time_sd": 0.2,
    "margin_time_sd": 0.02,
    "noise_sd": 0.05,
    "persistence": 0.5,
}
EQUAL_EFFECTS = {"effect_sd": 0, "slope_sd": 0}


def default(data, cls=DynamicRD):
    return cls.from_formula(POOLED, data).fit()


def recommended(data, formula="price ~ approve + lag(price) | vote_margin"):
    model = DynamicRD.from_formula(formula, data, cohorts=6, time_effects=True)
    return model.fit(method="joint", cov_type="cluster")


def best(run, repeats):
    """Give the least processor time of some runs, after one that loads the libraries."""
    times = []
    for _ in range(repeats + 1):
        start = time.process_time()
        run()
        times.append(time.process_time() - start)
    return min(times[1:])


def in_fits(fit, folder):
    results, once = fit(), best(fit, 20)
    row = {"fit, ms": 1000 * once, "report": best(results.report, 3) / once}
    for suffix in (".html", ".tex"):
        path = folder / f"study{suffix}"
        row[f"and {suffix}"] = best(lambda path=path: results.report().save(path), 3) / once
    return row


def speed():
    texas, referenda = datasets.load_texas(), datasets.load_referenda()
    fits = {
        "Texas, recommended": partial(
            recommended, texas, "debt_service ~ passed + lag(debt_service) | margin"
        ),
        "Referenda, recommended": partial(recommended, referenda),
        "Referenda, default": partial(default, referenda),
    }
    for cls in (OneStepRD, RecursiveRD, StackedRD):
        fits[f"Referenda, {cls.__name__}"] = partial(default, referenda, cls)
    with tempfile.TemporaryDirectory() as folder:
        rows = {name: in_fits(fit, Path(folder)) for name, fit in fits.items()}
    print("Time, in fits", pd.DataFrame(rows).T.round().astype(int), sep="\n")


def concerns(fit, **process):
    """Give the share of panels in which each check raises a concern, and the mean count."""
    panels = [simulate(350, 26, seed=seed, **REFERENDA, **process).data for seed in SEEDS]
    raised = pd.DataFrame([fit(data).report().findings["concern"] for data in panels])
    total, votes = raised.sum(axis=1), pd.concat(panels)["vote_margin"].count() / len(SEEDS)
    overall = {"mean": total.mean(), "se": total.sem(), "any": (total > 0).mean(), "votes": votes}
    return pd.concat([raised.mean(), pd.Series(overall)])


def alarms():
    for name, fit, process in (
        ("Recommended fit", recommended, EQUAL_EFFECTS),
        ("Default fit", default, EQUAL_EFFECTS),
        ("Recommended fit, effects that differ by year", recommended, {}),
    ):
        found = concerns(fit, **process).round(3).to_string()
        print(f"\n{name}: concerns in {len(SEEDS)} panels\n{found}", flush=True)


if __name__ == "__main__":
    parts = {"speed": speed, "alarms": alarms}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", nargs="?", choices=parts)
    chosen = parser.parse_args().part
    warnings.simplefilter("ignore", EstimationWarning)
    for name in [chosen] if chosen else parts:
        parts[name]()

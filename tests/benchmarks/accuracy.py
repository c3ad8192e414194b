"""Run the Monte Carlo experiments whose figures stand in docs/accuracy.rst.

Run ``python -m tests.benchmarks.accuracy``. Name parts to run only those. The ``paper`` part
rewrites docs/simulation.png, and the ``california`` part needs DYNRD_DATA.
"""

import argparse
import os
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

from dynrd import DataError, DynamicRD, monte_carlo, simulate
from tests import processes
from tests.helpers import COHORTS, POOLED, california_panel, fit
from tests.messages import codes_in
from tests.processes import DESIGN, EFFECT

SEED, DRAWS = 0, 1000
METHODS = ("cellwise", "joint")
EQUAL = {"effect_sd": 0, "slope_mean": 0, "slope_sd": 0}
PERSISTENT = {"unit_sd": 0.3, "persistence": 0.9, "noise_sd": 0.03, "time_sd": 0.05}
LAGGED = "price ~ approve + lag(price) | vote_margin"


def repeat(one_draw):
    """Give a row for each draw that could be fitted."""

    def quietly(seed):
        warnings.simplefilter("ignore")
        try:
            return one_draw([SEED, seed])
        except DataError:
            return None

    rows = Parallel(-1, batch_size=20)(delayed(quietly)(seed) for seed in range(DRAWS))
    return pd.DataFrame([row for row in rows if row is not None])


def judged(res, truth):
    """Compare a fit with the truth, which is a Series by horizon."""
    frame = res.summary_frame()
    truth = truth[frame.index].to_numpy()
    band = res.conf_int(uniform=True).to_numpy()
    lost = res.sample["skipped_cell"] / (res.sample["skipped_cell"] + res.sample["used"])
    covers = (frame["ci_lower"] <= truth) & (truth <= frame["ci_upper"])
    return (
        {f"error {tau}": error for tau, error in (frame["estimate"] - truth).items()}
        | {f"covers {tau}": float(value) for tau, value in covers.items()}
        | {"uniform": ((band[:, 0] <= truth) & (truth <= band[:, 1])).all()}
        | {"lost": lost[2], "votes": res.nobs}
    )


def overall(draws):
    """Give the bias and RMSE at horizon 2, and coverage over all horizons."""
    covers, error = draws.filter(like="covers").mean(), draws["error 2"]
    return {
        "draws": error.count(),
        "votes": draws["votes"].mean(),
        "bias": error.mean(),
        "its error": error.sem(),
        "rmse": np.sqrt((error**2).mean()),
        "coverage": covers.mean(),
        "lowest": covers.min(),
        "uniform": draws["uniform"].mean(),
        "lost": draws["lost"].mean(),
    }


def side_by_side(designs):
    """Run each design, a function of the method and the seed, under both methods."""
    rows = {
        (name, method): overall(repeat(partial(design, method)))
        for name, design in designs.items()
        for method in METHODS
    }
    return pd.DataFrame(rows).T


def paper():
    rows = {}
    for method in METHODS:
        experiment = monte_carlo(
            DRAWS, seed=SEED, n_jobs=-1, progress=False, fit={"method": method}
        )
        frame = experiment.summary_frame()
        rows[method] = {
            "largest bias": frame["bias"].abs().max(),
            "rmse": frame.loc[2, "rmse"],
            "largest rmse": frame["rmse"].max(),
            "coverage": frame["coverage"].mean(),
            "lowest": frame["coverage"].min(),
            "lost": experiment.draws["lost"].mean(),
            **experiment.rejection_rates,
        }
        if method == "cellwise":
            experiment.plot().savefig(
                Path(__file__).parents[2] / "docs" / "simulation.png", dpi=110
            )
    return pd.DataFrame(rows).T


def small():
    def design(formula, options, process, method, seed):
        draw = simulate(450, seed=seed, **process)
        res = fit(draw.data, formula, method=method, **options)
        return judged(res, draw.true_effects(res).set_axis(res.summary_frame().index))

    adjusted = {"time_effects": True}
    return side_by_side(
        {
            "pooled": partial(design, POOLED, {}, {}),
            "six cohorts": partial(design, POOLED, {"cohorts": 6}, {}),
            "twenty cohorts": partial(design, POOLED, {"cohorts": 20}, {}),
            "twenty, min_obs=2": partial(design, POOLED, {"cohorts": 20, "min_obs": 2}, {}),
            "persistent, six": partial(design, POOLED, {"cohorts": 6}, PERSISTENT),
            "persistent, six, adjusted": partial(
                design, LAGGED, adjusted | {"cohorts": 6}, PERSISTENT
            ),
            "the same, clustered": partial(
                design, LAGGED, adjusted | {"cohorts": 6, "cov_type": "cluster"}, PERSISTENT
            ),
            "persistent, pooled, adjusted": partial(design, LAGGED, adjusted, PERSISTENT),
        }
    )


def california():
    """Shuffle the districts' paths of capital outlay, so that every true effect is zero."""
    folder = Path(os.environ["DYNRD_DATA"]) / "california"

    def shuffling(panel, treatment, **options):
        paths = panel.pivot(index="district", columns="year", values="capital_outlay")
        places = paths.index.get_indexer(panel.district), paths.columns.get_indexer(panel.year)
        formula, paths = f"capital_outlay ~ {treatment} | share", paths.to_numpy()

        def design(method, seed):
            data = panel.assign(
                capital_outlay=np.random.default_rng(seed).permutation(paths)[places]
            )
            res = fit(data, formula, cutoff="threshold", cohorts=6, method=method, **options)
            return judged(res, pd.Series(0.0, range(-3, 6)))

        return design

    return side_by_side(
        {
            "authors' panel": shuffling(pd.read_stata(folder / "panel.dta"), "passed", held="held"),
            "raw measures": shuffling(california_panel(folder), "result", mismatch="drop"),
        }
    )


def known(process, formula, options, method, seed):
    data, truth = process(seed)
    return judged(fit(data, formula, method=method, **DESIGN, **options), pd.Series(truth))


def strained():
    def design(process, formula=COHORTS, **options):
        return partial(known, process, formula, options)

    return side_by_side(
        {
            "curved 1": design(partial(processes.curved, model=1)),
            "curved 2": design(partial(processes.curved, model=2)),
            "slopes by cohort": design(processes.sloped),
            "heavy tails": design(processes.heavy_tailed),
            "varying, by period": design(processes.varying),
        }
    )


def tests():
    def one_draw(process, anticipation, method, seed):
        data = simulate(450, seed=seed, **process).data
        data["price"] += anticipation * data.groupby("district").approve.shift(-1, fill_value=0)
        res = fit(data, cohorts=6, method=method)
        cohorts, row = res.test_cohorts(), {"placebo": res.test_placebo().pvalue}
        row |= {"cohorts": cohorts.pvalue, "cohorts at 0": res.test_cohorts(0).pvalue}
        trends = res.test_common_trends([(3, 1)])
        row["trends"] = trends.summary_frame()["pvalue"].iloc[0]
        row["trends pooled"] = trends.summary_frame(pooled=True)["pvalue"].iloc[0]
        row = {name: np.nan if np.isnan(p) else p < 0.05 for name, p in row.items()}
        return row | {
            "trends ran": not np.isnan(row["trends"]),
            "trends warned of size": "small-cohorts" in codes_in(trends),
        }

    cases = {
        "true nulls": (EQUAL, 0),
        "0.4 a period early": (EQUAL, 0.4),
        "effect_sd=0.5": (EQUAL | {"effect_sd": 0.5}, 0),
        "type_trend=0.5": (EQUAL | {"type_trend": 0.5}, 0),
    }
    rows = {
        (name, method): repeat(partial(one_draw, *case, method)).astype(float).mean()
        for name, case in cases.items()
        for method in METHODS
    }
    return pd.DataFrame(rows).T


def bounds():
    gap = 0.04

    def at_the_edge(method, seed):
        data, truth = processes.diverging(seed, (gap, -gap))
        res = fit(data, method=method, **DESIGN)
        found, plain = res.trend_bounds([gap]), res.conf_int().to_numpy()[1:]
        wide, mean = found.summary_frame().iloc[1:], found.average.iloc[0]
        covers = (wide["ci_lower"] <= truth[1:]) & (truth[1:] <= wide["ci_upper"])
        return {f"bounds {tau}": value for (_, tau), value in covers.items()} | {
            "bounds, average": mean["ci_lower"] <= truth.mean() <= mean["ci_upper"],
            "plain": ((plain[:, 0] <= truth[1:]) & (truth[1:] <= plain[:, 1])).mean(),
            **found.observed,
        }

    def trend_test(method, gap, seed):
        res = fit(processes.diverging(seed, (gap, gap))[0], method=method, **DESIGN)
        row = res.test_common_trends([(3, 1)]).summary_frame().iloc[0]
        error = res.params["tau[3]"] - EFFECT[3]
        return {"power": row["pvalue"] < 0.05, "bias found": error, **row[["detectable", "bias"]]}

    rows = {}
    for method in METHODS:
        detectable = repeat(partial(trend_test, method, 0))["detectable"].mean()
        parts = (
            repeat(partial(at_the_edge, method)),
            repeat(partial(trend_test, method, detectable)),
        )
        rows[method] = pd.concat([part.astype(float).mean() for part in parts])
    return pd.DataFrame(rows).T


def conditional():
    given, shen = {"conditional_on": "z"}, {"estimand": "hsu-shen"}
    plain = partial(processes.unconfounded, driver=0)
    designs = {
        "confounded": (processes.confounded, COHORTS, {}, "joint"),
        "confounded, given z": (processes.confounded, COHORTS, given, "joint"),
        "hsu-shen": (processes.unconfounded, POOLED, shen, "joint"),
        "hsu-shen, given z": (processes.unconfounded, POOLED, shen | given, "joint"),
        "the same, 1,000 votes": (
            partial(processes.unconfounded, n=1000),
            POOLED,
            shen | given,
            "joint",
        ),
        "hsu-shen, z idle, cellwise": (plain, POOLED, shen, "cellwise"),
    }
    rows = {}
    for name, design in designs.items():
        draws = repeat(partial(known, *design))
        errors = draws.filter(like="error")
        rows[name] = {"draws": len(draws), **errors.mean(), "largest sem": errors.sem().max()}
        rows[name] |= draws.filter(like="covers").mean().to_dict()
    return pd.DataFrame(rows).T


def combinations():
    def one_draw(method, seed):
        data = processes.two_outcomes(seed)
        price, debt = (
            DynamicRD.from_formula(f"{y} ~ approve | vote_margin + late", data, **DESIGN).fit(
                method=method, cov_type="cluster"
            )
            for y in ("price", "debt")
        )
        groups, mean = price.by("late"), EFFECT.mean()
        found = {
            "average": (price, 0.75 * mean),
            "minus, shared votes": (debt.minus(price), 2 - 0.75 * mean),
            "minus, shared units": (groups[False].minus(groups[True]), 0.5 * mean),
            "per fit": (price.per(debt), 0.75 * mean / 2),
            "per mean of a fit": (price.per(debt, range(4)), 0.75 * mean / 2),
            "per amount": (debt.per("amount"), 0.5),
            "first stage": (price.first_stage(), -0.15),
        }
        row = {}
        for name, (res, truth) in found.items():
            average = res.average()
            row[name, "error"] = average["estimate"] - truth
            row[name, "covers"] = average["ci_lower"] <= truth <= average["ci_upper"]
        return row | {
            ("balance", "covers"): price.balance("z + lag(price) + lag(debt)").test.pvalue > 0.05
        }

    means = {method: repeat(partial(one_draw, method)).astype(float).mean() for method in METHODS}
    frame = pd.DataFrame(means)
    return frame.set_axis(pd.MultiIndex.from_tuples(frame.index)).unstack()


def run(every, description):
    parts = {part.__name__: part for part in every}
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("parts", nargs="*", help=", ".join(parts))
    for name in parser.parse_args().parts or parts:
        print(f"== {name}\n{parts[name]().to_string(float_format='{:.4f}'.format)}", flush=True)


if __name__ == "__main__":
    run([small, california, strained, tests, bounds, conditional, combinations, paper], __doc__)

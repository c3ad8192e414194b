"""Run the experiments on later passes, kinds of vote and fuzzy designs, for docs/accuracy.rst.

Run ``python -m tests.benchmarks.designs``. Name parts to run only those.
"""

from functools import partial

import numpy as np
import pandas as pd

from dynrd import OneStepRD, build_panel, simulate
from tests import processes
from tests.benchmarks.accuracy import METHODS, PERSISTENT, repeat, run
from tests.helpers import COHORTS, POOLED, fit
from tests.messages import codes, codes_in
from tests.processes import DESIGN


def errors(res, truth):
    frame = res.summary_frame()
    truth = truth[frame.index]
    covers = (frame["ci_lower"] <= truth) & (truth <= frame["ci_upper"])
    found = pd.DataFrame({"error": frame["estimate"] - truth, "covers": covers.astype(float)})
    if "take_up" in frame:
        lower, upper, shape = res.anderson_rubin().to_numpy().T
        found["set covers"] = 1.0 * (((lower <= truth) & (truth <= upper)) != (shape == "rays"))
        found["t"] = frame["take_up"] / frame["take_up_se"]
    return found.unstack().to_dict()


def overall(draws):
    """Give the figures at the worst horizon, and coverage over all."""
    draws.columns = pd.MultiIndex.from_tuples(draws.columns)
    bias, rmse = draws["error"].mean(), np.sqrt((draws["error"] ** 2).mean())
    worst, covers = (bias / rmse).abs().idxmax(), draws["covers"].mean()
    found = {"draws": len(draws), "bias": bias[worst], "rmse": rmse[worst], "bias at 3": bias[3]}
    found |= {"coverage": covers.mean(), "lowest": covers.min(), "highest": covers.max()}
    return found | {
        name: draws[name].mean().mean() for name in ("set covers", "t", "warned") if name in draws
    }


def later():
    def one_draw(share, method, seed):
        data, truth = processes.retried(seed, share)
        return errors(fit(data, method=method, **DESIGN), truth)

    keys = [(share, method) for share in (0.02, 0.3) for method in METHODS]
    return pd.DataFrame({key: overall(repeat(partial(one_draw, *key))) for key in keys}).T


def alarms():
    """Count the warnings of any kind that are about terms, samples or histories, on clean data."""
    signs = {"post-treatment", "differential-attrition", "empty-cohorts", "different-samples"}

    def one_draw(seed):
        data, rng = simulate(450, seed=seed, **PERSISTENT).data, np.random.default_rng(seed)
        data["income"] = rng.lognormal(size=451)[data.district]
        data["region"] = rng.choice(8, 451, p=[0.3, 0.3, 0.2, 0.1, 0.05, 0.03, 0.01, 0.01])[
            data.district
        ]
        formula = "price ~ approve + lag(price) + income + C(region) | vote_margin"
        options = {
            "cohorts": 6,
            "time_effects": True,
            "weights": "np.sqrt(income)",
            "method": "joint",
        }
        res = fit(data, formula, **options)
        found = {
            "fit": codes_in(res),
            "regression": codes(OneStepRD.from_formula(formula, data).fit),
            "subset": codes(fit, data, subset=(data.income > 1) & (data.vote_margin.abs() > 0.01)),
            "analyses": codes(res.by, "I(income > 1)") + codes(res.balance, "income"),
        }
        return {name: not signs.isdisjoint(raised) for name, raised in found.items()}

    return repeat(one_draw).mean().to_frame("share")


def kind_fits(outcomes, ballots, **options):
    keys = {"unit": "district", "time": "year", "running": "vote_margin", "treatment": "approve"}
    for kind in ("operations", "buildings"):
        panel = build_panel(
            outcomes, ballots, subset=ballots.kind == kind, keep="first", order="month", **keys
        )
        yield fit(panel, method="joint", **DESIGN, **options)


def kinds():
    def one_draw(process, seed):
        operations, buildings = kind_fits(*processes.two_kinds(seed, **process))
        fits = {"operations": (operations, 0.3), "difference": (operations.minus(buildings), -0.2)}
        return {
            (name, *key): value
            for name, (res, truth) in fits.items()
            for key, value in errors(res, truth - 0.1 * np.arange(4) * (truth < 0)).items()
        }

    designs = {f"{100 * spread:g} points": {"spread": spread} for spread in (0.1, 0.02, 0.005)}
    designs["0.5 points, all shared"] = {"spread": 0.005, "shared": 1}
    for spread in (0.1, 0.005):
        designs[f"{100 * spread:g} points, 0.2 together"] = {"spread": spread, "together": 0.2}
    rows = {}
    for name, process in designs.items():
        draws = repeat(partial(one_draw, process))
        draws.columns = pd.MultiIndex.from_tuples(draws.columns)
        rows |= {(name, part): overall(draws[part]) for part in ("operations", "difference")}
    return pd.DataFrame(rows).T


def fuzzy():
    def one_draw(process, seed):
        data, truth = processes.fuzzy(seed, **process)
        return errors(fit(data, COHORTS, fuzzy=True, **DESIGN), truth)

    designs = {
        "two-sided": {},
        "one-sided": {"always": 0, "never": 0.3},
        "rare": {"always": 0.02, "never": 0.02},
        "weak": {"always": 0.39, "never": 0.39},
        "40,000 votes": {"n": 40_000},
        "always-takers differ": {"n": 40_000, "own_growth": 0.2},
    }
    return pd.DataFrame(
        {
            name: overall(repeat(partial(one_draw, own | {"growth": 0.1})))
            for name, own in designs.items()
        }
    ).T


def uneven():
    """Let take-up, the other kind or a condition matter differently in each cohort."""
    options = {"take-up": {"fuzzy": True}, "ballot": {}, "condition": {"conditional_on": "z"}}

    def one_draw(role, n_cohorts, seed):
        data, truth = processes.uneven(seed, role, n_cohorts=n_cohorts)
        return errors(fit(data, COHORTS, method="joint", **DESIGN, **options[role]), truth)

    keys = [(role, n_cohorts) for role in options for n_cohorts in (6, 20)]
    return pd.DataFrame({key: overall(repeat(partial(one_draw, *key))) for key in keys}).T


def drifting():
    """Let the effect of take-up or of the other kind change with the margin."""

    def one_draw(role, seed):
        data, truth = processes.drifting(seed, role)
        return errors(fit(data, method="joint", fuzzy=role == "take-up", **DESIGN), truth)

    roles = ("take-up", "ballot")
    return pd.DataFrame({role: overall(repeat(partial(one_draw, role))) for role in roles}).T


def shared():
    """Let units with shared ballots differ, and fit with and without ``held_other``."""

    def one_draw(gap, formula, seed):
        res = next(kind_fits(*processes.two_kinds(seed, 0.005, **gap), formula=formula))
        warned = "shared-ballots-differ" in codes_in(res)
        return errors(res, np.full(4, 0.3)) | {("warned", 0): float(warned)}

    gaps = {"alike": {}, "0.05 higher": {"level": 0.05}, "0.2 higher": {"level": 0.2}}
    formulas = {"plain": POOLED, "held_other": POOLED.replace("|", "+ held_other |")}
    keys = [(gap, formula) for gap in gaps for formula in formulas]
    return pd.DataFrame(
        {(a, b): overall(repeat(partial(one_draw, gaps[a], formulas[b]))) for a, b in keys}
    ).T


if __name__ == "__main__":
    run([later, alarms, kinds, fuzzy, uneven, drifting, shared], __doc__)

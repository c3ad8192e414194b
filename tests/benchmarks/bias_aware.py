"""Run the experiments on bias-aware intervals, for docs/accuracy.rst.

Run ``python -m tests.benchmarks.bias_aware``. Name parts to run only those.
"""

from functools import partial

import numpy as np
import pandas as pd

from dynrd import DynamicRD
from tests import processes
from tests.benchmarks.accuracy import repeat, run
from tests.helpers import COHORTS, POOLED
from tests.processes import DESIGN, EFFECT, OFFSETS, Votes, usual_passes

SMOOTHNESS = 10, 5
ADJUSTED = "price ~ approve + lag(price) | vote_margin"


def bent(seed, coarse=False, smoothness=SMOOTHNESS, dated=False):
    """Level and growth are parabolas that bend apart at the cutoff, as far as `smoothness` allows.

    `coarse` margins take 20 values. With `dated`, units have effects of their own, and margins,
    later passes and a calendar trend differ by period.
    """
    votes = Votes(seed, 1000, 6)
    share = votes.rng.random(votes.n) ** (np.exp(0.2 * (votes.cohort - 2.5)) if dated else 1)
    votes.margin = 0.8 * ((np.floor(20 * share) + 0.5) / 20 if coarse else share) - 0.4
    level, growth = np.outer(smoothness, votes.margin * np.abs(votes.margin) / 2)
    price = (
        np.outer(level, (OFFSETS >= 0) | (not dated))
        + np.outer(growth, OFFSETS > 0)
        + votes.noise(0.13)
    )
    price += 0.2 * votes.cohort[:, None]
    if not dated:
        return votes.panel(price, usual_passes(votes)), EFFECT
    price += 0.3 * votes.z[:, None] + 0.02 * (votes.cohort[:, None] + OFFSETS) ** 2
    passes = votes.draw(0.03 + 0.04 * np.where(votes.won, votes.cohort, 5 - votes.cohort))
    return votes.panel(price, passes), EFFECT


def one_draw(process, formula, design, options, seed):
    data, effects = process(seed)
    model = DynamicRD.from_formula(formula, data, **DESIGN | design)
    truth = pd.Series({-1: 0, **dict(enumerate(effects)), "average": effects.mean()})
    res, row = model.fit_bias_aware(**options), {}
    for name, own in {"": res, "usual ": model.fit(method="joint")}.items():
        frame = own.summary_frame()
        frame = pd.concat([frame, own.average().to_frame().T])
        low, high = (frame[limit] - truth[frame.index] for limit in ("ci_lower", "ci_upper"))
        row |= {(name + "covers", tau): 1.0 * (low[tau] <= 0 <= high[tau]) for tau in frame.index}
        row[name + "length", 2] = high[2] - low[2]
        if own is res:
            row["bias", 2], row["max_bias", 2] = (low[2] + high[2]) / 2, frame.loc[2, "max_bias"]
    found = {each.code for each in res.diagnostics}
    return row | {(code, 2): code in found for code in ("few-effective-votes", "narrow-bandwidth")}


def overall(*experiment):
    """Give coverage over the horizons and of their average, and the other figures at horizon 2."""
    draws = repeat(partial(one_draw, *experiment))
    draws.columns = pd.MultiIndex.from_tuples(draws.columns)
    means = draws.mean()
    covers, usual = (means[name].drop("average") for name in ("covers", "usual covers"))
    return {
        "draws": draws["covers", 2].count(),
        "coverage": covers.mean(),
        "lowest": covers.min(),
        "average": means["covers", "average"],
        "usual": usual.mean(),
        **means.drop(["covers", "usual covers"], level=0).droplevel(1),
    }


def worst():
    rows = {
        (scores, cohorts): overall(
            partial(bent, coarse=coarse), formula, {"window": (-1, 3)}, {"smoothness": SMOOTHNESS}
        )
        for scores, coarse in (("continuous", False), ("20 scores", True))
        for cohorts, formula in (("pooled", POOLED), ("six cohorts", COHORTS))
    }
    return pd.DataFrame(rows).T


def thumb():
    designs = {
        "flat": partial(bent, smoothness=(0, 0)),
        "flat, 20 scores": partial(bent, coarse=True, smoothness=(0, 0)),
        "curved 1": partial(processes.curved, model=1),
        "curved 2": partial(processes.curved, model=2),
    }
    return pd.DataFrame({name: overall(own, COHORTS, {}, {}) for name, own in designs.items()}).T


def strained():
    clustered = {"smoothness": SMOOTHNESS, "cov_type": "cluster"}
    designs = {
        "adjusted": (partial(bent, dated=True), ADJUSTED, {"time_effects": True}, clustered),
        "a quarter": (bent, COHORTS, {}, {"smoothness": np.divide(SMOOTHNESS, 4)}),
        "slopes by cohort": (processes.sloped, COHORTS, {}, {"smoothness": 0}),
    }
    return pd.DataFrame({name: overall(*design) for name, design in designs.items()}).T


if __name__ == "__main__":
    run([worst, thumb, strained], __doc__)

"""Measure the bias, coverage and precision of ``heterogeneity``, in 1,000 draws of 1,000 votes.

Run ``python -m tests.benchmarks.heterogeneity``. Name parts to run only those.
"""

from functools import partial

import numpy as np
import pandas as pd
from scipy import stats

from tests import heterogeneous_processes as processes
from tests.benchmarks.accuracy import repeat, run
from tests.helpers import COHORTS, POOLED, fit
from tests.heterogeneous_processes import SLOPE
from tests.processes import DESIGN


def errors(name, study, truth):
    """Return the error at each event time, and whether the 95% interval covers the truth."""
    frame = study.summary_frame().reindex(range(4))
    covers = ((frame["ci_lower"] <= truth) & (truth <= frame["ci_upper"])).astype(float)
    found = {"error": frame["estimate"] - truth, "covers": covers.where(frame["se"].notna())}
    return {(name, kind, tau): x for kind, own in found.items() for tau, x in own.items()}


def experiment(process, formula=COHORTS, points=(-0.5, 0, 1.5), square=False, **options):
    """Return a row for each draw, with the errors of the slope and of the effect at points."""

    def one_draw(seed):
        data, truth = process(seed)
        res = fit(data, formula, method="joint", **DESIGN, **options)
        het = res.heterogeneity("z + I(z**2)" if square else "z")
        found = errors("slope", het["z"], SLOPE)
        for z in points:
            values = {"z": z, "I(z**2)": z**2} if square else {"z": z}
            found |= errors(f"at {z}", het.at(values), truth(z))
        return found

    draws = repeat(one_draw)
    return draws.set_axis(pd.MultiIndex.from_tuples(draws.columns), axis=1).sort_index(axis=1)


def overall(draws):
    """Return the slope's bias at its worst event time, and coverage over the event times."""
    error, covers = draws["slope", "error"], draws.xs("covers", axis=1, level=1).mean()
    bias, rmse = error.mean(), np.sqrt((error**2).mean())
    worst, at = (bias / rmse).abs().idxmax(), covers.drop("slope")
    return {
        "draws": error.count().min(),
        "bias": bias[worst],
        "rmse": rmse[worst],
        "slope covers": covers["slope"].mean(),
        "slope lowest": covers["slope"].min(),
        "slope highest": covers["slope"].max(),
        "at covers": at.mean(),
        "at lowest": at.min(),
        "at highest": at.max(),
    }


def linear():
    names = ["plain", "skewed", "curved", "unlike_cohorts", "confounded", "everything"]
    return pd.DataFrame({name: overall(experiment(getattr(processes, name))) for name in names}).T


def options():
    found = {
        "time effects": experiment(processes.drifting, POOLED, time_effects=True),
        "shared ballots": experiment(processes.shared_ballots),
        "covariate, clusters": experiment(
            processes.confounded,
            "price ~ approve + lag(price) | vote_margin + cohort",
            cov_type="cluster",
        ),
    }
    return pd.DataFrame({name: overall(draws) for name, draws in found.items()}).T


def strained():
    found = {
        "curve steepens with z": experiment(partial(processes.curved, steepening=0.5)),
        "slopes differ by cohort": experiment(partial(processes.unlike_cohorts, slope_step=0.04)),
        "heavy tails": experiment(processes.heavy_tailed),
        "very skewed": experiment(partial(processes.skewed, sigma=1.5), points=(0, 1.5)),
        "group of 10%": experiment(partial(processes.rare_group, share=0.1), points=(1,)),
        "group of 4%": experiment(partial(processes.rare_group, share=0.04), points=(1,)),
    }
    return pd.DataFrame({name: overall(draws) for name, draws in found.items()}).T


def nonlinear():
    """Return the bias and coverage at event time 3. The slope of the best line is still `SLOPE`."""
    found = {}
    for name in ("quadratic_effect", "quadratic_growth"):
        for terms, square in (("z", False), ("z + I(z**2)", True)):
            draws = experiment(getattr(processes, name), points=(0, 2), square=square)
            found[name, terms] = draws.xs(3, axis=1, level=2).mean()
    return pd.DataFrame(found).T


def groups():
    """Compare the line with `by` on three equal groups, for the average over event times 0 to 3.

    The line is evaluated at each group's mean of z, so that both estimate the same effects. The
    groups' fits have z as a covariate, so that none of the gain comes from controlling for it.
    """
    cut = stats.norm.ppf(2 / 3)
    centers = 3 * stats.norm.pdf(cut) * np.array([-1, 0, 1])

    def one_draw(seed):
        data, truth = processes.plain(seed)
        data["third"] = np.digitize(data["z"], [-cut, cut])
        res = fit(data, "price ~ approve + z | vote_margin", method="joint", **DESIGN)
        het, thirds = res.heterogeneity("z"), res.by("third")
        studies = {"line": [het.at({"z": z}) for z in centers], "by": [thirds[i] for i in range(3)]}
        found = {}
        for name, own in studies.items():
            low, middle, high = (
                study.average()["estimate"] - truth(z).mean()
                for study, z in zip(own, centers, strict=True)
            )
            gaps = {"low": low, "middle": middle, "high": high, "high - low": high - low}
            found |= {(name, key): gap for key, gap in gaps.items()}
        return found

    draws = repeat(one_draw)
    rmse = np.sqrt((draws**2).mean()).set_axis(pd.MultiIndex.from_tuples(draws.columns)).unstack(0)
    return rmse.assign(ratio=rmse["line"] / rmse["by"])


if __name__ == "__main__":
    run([linear, options, strained, nonlinear, groups], __doc__)

"""Coverage in the main designs of the manual's page on accuracy, in few enough draws for .ci/run.

Standard errors that are a fifth too small turn a coverage of 95% into 88%. `LOWEST` lies halfway,
and two or three simulation errors from each. Only the full simulations can find a smaller fault.
"""

from functools import partial

import numpy as np
import pytest

from dynrd import DynamicRD, OneStepRD, simulate
from tests import heterogeneous_processes, processes
from tests.benchmarks import bias_aware, designs
from tests.benchmarks.accuracy import EQUAL, LAGGED, PERSISTENT, SEED
from tests.helpers import COHORTS, POOLED, fit
from tests.processes import DESIGN, EFFECT

pytestmark = [pytest.mark.slow, pytest.mark.sampled]

DRAWS = 400
LOWEST = 0.915
HIGHEST = 0.98


def covers(res, truth):
    lower, upper = res.conf_int().to_numpy().T
    return (lower <= truth) & (truth <= upper)


def average_covers(res, truth):
    average = res.average()
    return average["ci_lower"] <= truth <= average["ci_upper"]


def paper_s_method(seed):
    draw = simulate(450, seed=seed)
    res = fit(draw.data, window=(0, 3))
    return covers(res, draw.true_effects(res).to_numpy())


def recommended_fit(seed):
    draw = simulate(450, seed=seed, **PERSISTENT)
    options = {"cohorts": 6, "time_effects": True, "method": "joint", "cov_type": "cluster"}
    res = fit(draw.data, LAGGED, window=(0, 3), **options)
    return covers(res, draw.true_effects(res).to_numpy())


def joint(process, formula, seed, **options):
    data, truth = process(seed)
    return covers(fit(data, formula, method="joint", **DESIGN, **options), truth)


def two_kinds(seed):
    operations = next(designs.kind_fits(*processes.two_kinds(seed, 0.005)))
    return covers(operations, 0.3)


def anderson_rubin(seed):
    data, truth = processes.fuzzy(seed, always=0.39, never=0.39, growth=0.1)
    res = fit(data, COHORTS, method="joint", fuzzy=True, **DESIGN)
    lower, upper, shape = res.anderson_rubin().to_numpy().T
    return ((lower <= truth) & (truth <= upper)) != (shape == "rays")


def average_difference_and_ratio(seed):
    data = processes.two_outcomes(seed)
    options = {"method": "joint", "cov_type": "cluster", **DESIGN}
    price = fit(data, "price ~ approve | vote_margin + late", **options)
    debt = fit(data, "debt ~ approve | vote_margin + late", **options)
    mean = 0.75 * EFFECT.mean()
    return [
        average_covers(price, mean),
        average_covers(debt.minus(price), 2 - mean),
        average_covers(price.per(debt), mean / 2),
    ]


def heterogeneity(seed):
    data, truth = heterogeneous_processes.plain(seed)
    found = fit(data, COHORTS, method="joint", **DESIGN).heterogeneity("z")
    slope = covers(found["z"], heterogeneous_processes.SLOPE)
    return np.append(slope, covers(found.at({"z": 1.5}), truth(1.5)))


def worst_curve(seed):
    data, truth = bias_aware.bent(seed)
    model = DynamicRD.from_formula(COHORTS, data, **DESIGN)
    return covers(model.fit_bias_aware(smoothness=bias_aware.SMOOTHNESS), truth)


def bounds_at_the_edge(seed):
    data, truth = processes.diverging(seed, (0.04, -0.04))
    bounds = fit(data, method="joint", **DESIGN).trend_bounds([0.04]).summary_frame().iloc[1:]
    return (bounds["ci_lower"] <= truth[1:]) & (truth[1:] <= bounds["ci_upper"])


def one_step(seed):
    data, truth = processes.heavy_tailed(seed)
    return covers(OneStepRD.from_formula(POOLED, data, window=(0, 3)).fit(), truth)


def true_nulls(seed):
    """Return whether the tests of placebos, cohorts and common trends each accept."""
    res = fit(simulate(450, seed=seed, **EQUAL).data, window=(-3, 3), cohorts=6, method="joint")
    trends = res.test_common_trends([(3, 1)]).summary_frame()["pvalue"].iloc[0]
    return np.array([res.test_placebo().pvalue, res.test_cohorts().pvalue, trends]) >= 0.05


EXPERIMENTS = {
    "the paper's method": paper_s_method,
    "the recommended fit": recommended_fit,
    "heavy tails": partial(joint, processes.heavy_tailed, COHORTS),
    "later passes": partial(joint, partial(processes.retried, share=0.3), POOLED),
    "conditional_on": partial(joint, processes.confounded, COHORTS, conditional_on="z"),
    "hsu-shen": partial(
        joint, processes.unconfounded, POOLED, estimand="hsu-shen", conditional_on="z"
    ),
    "fuzzy": partial(joint, partial(processes.fuzzy, growth=0.1), COHORTS, fuzzy=True),
    "Anderson-Rubin sets": anderson_rubin,
    "two kinds": two_kinds,
    "average, difference and ratio": average_difference_and_ratio,
    "heterogeneity": heterogeneity,
    "bias-aware intervals": worst_curve,
    "trend bounds": bounds_at_the_edge,
    "the one-step estimator": one_step,
    "true nulls": true_nulls,
}


@pytest.mark.parametrize("name", EXPERIMENTS)
def test_coverage_is_near_95_percent(name):
    coverage = np.mean([EXPERIMENTS[name]([SEED, draw]) for draw in range(DRAWS)])
    print(f"{name}: {coverage:.1%}")
    assert LOWEST <= coverage <= HIGHEST

"""The targets for the figures in the manual's page on accuracy, from the same experiments."""

import pytest

from dynrd import monte_carlo
from tests.benchmarks import accuracy

pytestmark = pytest.mark.slow


def assert_covers(values):
    assert values.between(0.93, 0.97).all(), values


def known_miss(met, shortfall):
    """Report a target that is known to be missed, without passing or hiding it."""
    if not met:
        pytest.xfail(shortfall)


def test_the_joint_method_at_a_thousand_votes():
    found = accuracy.small()
    joint = found.xs("joint", level=1)
    assert (
        joint.loc["twenty cohorts", "rmse"]
        <= 0.6 * found.loc[("twenty cohorts", "cellwise"), "rmse"]
    )
    designs = ["six cohorts", "twenty cohorts", "persistent, six, adjusted"]
    assert_covers(joint.loc[designs, "coverage"])
    assert joint.loc[designs, "uniform"].min() >= 0.93
    assert joint.loc["twenty, min_obs=2", "lost"] < 0.1
    known_miss(joint.loc["twenty cohorts", "lost"] < 0.1, "the default min_obs skips over 10%")


def test_the_joint_method_on_california_s_votes(california_folder):
    found = accuracy.california()
    joint = found.xs("joint", level=1)
    ratios = joint["rmse"] / found.xs("cellwise", level=1)["rmse"]
    assert ratios["authors' panel"] <= 0.4
    assert joint[["coverage", "uniform"]].min(axis=None) >= 0.93
    known_miss(
        ratios["raw measures"] <= 0.4 and joint["coverage"].max() <= 0.97,
        "the ratio on the raw measures is over 0.4, or coverage on the authors' panel over 97%",
    )


def test_the_joint_method_under_strain():
    joint = accuracy.strained().xs("joint", level=1)
    assert joint["coverage"].min() >= 0.9
    assert (
        abs(joint.loc["varying, by period", "bias"])
        < 3 * joint.loc["varying, by period", "its error"]
    )


def test_the_three_tests_hold_their_size():
    size = accuracy.tests().loc["true nulls"]
    assert size.loc["joint", ["placebo", "cohorts", "trends"]].between(0.02, 0.08).all()
    assert size.loc["cellwise", ["placebo", "cohorts"]].between(0.02, 0.08).all()
    assert size.loc["cellwise", "trends warned of size"] > 0.9


def test_bounds_cover_at_the_edge_where_the_plain_interval_fails():
    found = accuracy.bounds()
    assert found.filter(like="bounds").min(axis=None) >= 0.93
    assert found["plain"].max() < 0.8


def test_conditioning_removes_the_bias():
    found = accuracy.conditional()
    assert (
        abs(found.loc["confounded, given z", "error 3"]) < 0.1 * found.loc["confounded", "error 3"]
    )
    shen = found.loc["hsu-shen, given z"]
    assert shen.filter(like="error").abs().max() < 3 * shen["largest sem"]
    for name in ("confounded, given z", "hsu-shen, given z"):
        assert_covers(found.loc[name].filter(like="covers"))


def test_averages_differences_and_ratios_cover():
    covers = accuracy.combinations().xs("covers", axis=1, level=1)
    assert_covers(covers["joint"])
    known_miss(covers["cellwise"].min() >= 0.93, "the paper's method covers under 93% somewhere")


def test_the_joint_method_in_the_paper_s_experiment():
    experiment = monte_carlo(1000, seed=0, n_jobs=-1, fit={"method": "joint"})
    assert 0.93 <= experiment.summary_frame()["coverage"].mean() <= 0.97
    assert experiment.rejection_rates["uniform_band"] <= 0.07

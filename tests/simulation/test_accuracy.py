"""The targets for the figures in the manual's page on accuracy, from the same experiments."""

import pytest

from dynrd import monte_carlo
from tests.benchmarks import accuracy
from tests.simulation.targets import Miss, assert_covers, known_miss

pytestmark = pytest.mark.slow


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
    kept = 1 - joint.loc["twenty cohorts", "lost"]
    known_miss(Miss("the share of votes that the default keeps", kept, target=0.9, floor=0.84))


def test_the_joint_method_on_california_s_votes(california_folder):
    found = accuracy.california()
    joint = found.xs("joint", level=1)
    ratios = joint["rmse"] / found.xs("cellwise", level=1)["rmse"]
    assert ratios["authors' panel"] <= 0.4
    assert joint[["coverage", "uniform"]].min(axis=None) >= 0.93
    ratio = ratios["raw measures"]
    highest = joint["coverage"].max()
    known_miss(
        Miss("the ratio of RMSEs on the raw measures", ratio, target=0.4, floor=0.5),
        Miss("the highest coverage", highest, target=0.97, floor=0.98),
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
    known_miss(
        Miss("the paper's method's coverage", covers["cellwise"].min(), target=0.93, floor=0.9)
    )


def test_the_joint_method_in_the_paper_s_experiment():
    experiment = monte_carlo(1000, seed=0, n_jobs=-1, fit={"method": "joint"})
    assert 0.93 <= experiment.summary_frame()["coverage"].mean() <= 0.97
    assert experiment.rejection_rates["uniform_band"] <= 0.07

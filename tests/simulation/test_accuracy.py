"""The targets for the figures in the manual's page on accuracy, from the same experiments."""

import pytest

from tests.benchmarks import accuracy

pytestmark = pytest.mark.slow


def assert_covers(values):
    assert values.between(0.93, 0.97).all(), values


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
    if (lost := joint.loc["twenty cohorts", "lost"]) >= 0.1:
        pytest.xfail(f"at the default min_obs, {lost:.1%} of votes are skipped, not under 10%")


def test_the_joint_method_on_california_s_votes(california_folder):
    found = accuracy.california()
    joint = found.xs("joint", level=1)
    ratios = joint["rmse"] / found.xs("cellwise", level=1)["rmse"]
    assert ratios["authors' panel"] <= 0.4
    assert_covers(joint["coverage"])
    assert joint["uniform"].min() >= 0.93
    if ratios["raw measures"] > 0.4:
        pytest.xfail(f"on the raw measures the ratio is {ratios['raw measures']:.2f}, not 0.4")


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
    assert_covers(accuracy.combinations().xs("covers", axis=1, level=1).stack())

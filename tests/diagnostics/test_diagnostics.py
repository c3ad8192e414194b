"""The tests of a design, and its sensitivity."""

import sys

import numpy as np
import pytest
import rddensity
from scipy import stats

from dynrd import EstimationWarning
from tests.helpers import COHORTS, at, cell, fit, flat, intercept, refused, static_rd


def trend_outcome(side, h):
    """Linearize one side's difference in trends by hand."""
    side = side.assign(J=side.change * side.D, K=side.change * (1 - side.D))
    j, k, d = (intercept(side, name, h) for name in "JKD")
    clean, others = j / d, k / (1 - d)
    return (
        clean - others + (side.J - clean * side.D) / d - (side.K - others * (1 - side.D)) / (1 - d)
    )


def test_common_trends_equal_rdrobust_on_each_side(data):
    data["change"] = at(data, "price", -1) - at(data, "price", -3)
    votes = cell(data, 4)
    row = (
        fit(data, bandwidth=0.2, bias_bandwidth=0.3)
        .test_common_trends([(3, 1)], 4)
        .summary_frame()
        .loc[3, 1]
    )
    statistic = 0
    for name, side, sign in (
        ("untreated", votes[votes.x < 0], -1),
        ("treated", votes[votes.x >= 0], 1),
    ):
        # With zeros on the other side, the RD is this side's value.
        outcome = trend_outcome(side, 0.2).reindex(votes.index, fill_value=0)
        expected = static_rd(sign * outcome, votes.x, h=0.2, b=0.3)
        assert [row[name], row[f"{name}_se"]] == pytest.approx(
            [expected.estimate, expected.se], rel=1e-7
        )
        statistic += (expected.estimate / expected.se) ** 2
    assert [row["statistic"], row["pvalue"]] == pytest.approx(
        [statistic, stats.chi2.sf(statistic, 2)]
    )


def test_common_trends_by_cohort_and_pooled(data, clean):
    test = fit(data, cohorts=4).test_common_trends()
    assert test.summary_frame().index.tolist() == [(3, 2), (2, 1), (3, 1)]
    assert test.horizon == 5
    np.testing.assert_allclose(
        test.summary_frame(pooled=True), clean.test_common_trends().summary_frame()
    )
    assert not np.allclose(test.summary_frame(), test.summary_frame(pooled=True))
    assert "by cohort" in flat(test.summary())
    assert f"{test.summary_frame(pooled=True)['pvalue'].iloc[0]:.3f}" in flat(test.summary())


def test_common_trends_do_not_adjust_away_what_they_test(data, clean):
    adjusted = fit(data, "price ~ approve + lag(price) + lag(price, 3) | vote_margin")
    np.testing.assert_allclose(
        adjusted.test_common_trends().summary_frame(), clean.test_common_trends().summary_frame()
    )


def test_common_trends_explain_what_cannot_be_tested(data, clean):
    with refused("lookback of 2"):
        fit(data, lookback=1).test_common_trends()
    with refused("(1, 3)", "u > v"):
        clean.test_common_trends([(1, 3)])
    never_again = data.assign(first=data.groupby("district").approve.cumsum() - data.approve == 0)
    never_again.loc[~never_again["first"], ["approve", "vote_margin"]] = 0, np.nan
    with refused("too few votes are treated afterwards"):
        fit(never_again).test_common_trends()
    with pytest.warns(EstimationWarning, match="By cohort: Skipped"):
        fit(data, COHORTS).test_common_trends()


def test_cohorts_at_one_horizon_is_the_usual_test_of_equal_means(res):
    cells = res.cells.xs(1, level="tau")
    precision = cells["se"] ** -2
    statistic = (
        precision @ (cells["estimate"] - np.average(cells["estimate"], weights=precision)) ** 2
    )
    with pytest.warns(EstimationWarning, match="rejects too often"):
        test = res.test_cohorts(1)
    assert (test.statistic, test.df) == (pytest.approx(statistic), 5)
    assert test.pvalue == pytest.approx(stats.chi2.sf(statistic, 5))


def test_cohorts_jointly_uses_each_cohort_s_own_covariance(data):
    data["cohort"] = data.district % 2
    one, other = (fit(data[data.cohort == k], window=(0, 5)) for k in (0, 1))
    gap = one.params - other.params
    test = fit(data, COHORTS).test_cohorts()
    assert test.statistic == pytest.approx(
        gap @ np.linalg.solve(one.cov_params() + other.cov_params(), gap)
    )
    assert test.df == 6


def test_joint_tests_need_something_to_test(data, clean):
    with refused("cohorts="):
        clean.test_cohorts()
    with refused("window="):
        fit(data, window=(0, 2)).test_placebo()


@pytest.mark.parametrize("sign", [1, -1])
def test_density_equals_rddensity(data, sign):
    res = fit(data.assign(vote_margin=sign * data.vote_margin))
    for test, x in (
        (res.test_density(), data.vote_margin.dropna()),
        (res.test_density(True), cell(data, 0).x),
    ):
        expected = rddensity.rddensity(sign * x.to_numpy(), c=0).test
        assert [test.statistic, test.pvalue] == pytest.approx(
            [expected["t_jk"], expected["p_jk"]], rel=1e-9
        )


def test_density_without_its_extra_says_what_to_install(clean, monkeypatch):
    monkeypatch.setitem(sys.modules, "rddensity", None)
    with refused("pip install rddensity", "[density]", error=ImportError):
        clean.test_density()


def test_sensitivity_equals_refitting_by_hand(data, clean):
    frame = (
        clean.sensitivity(
            bandwidth_multiples=[2], donuts=[0.02], lookbacks=[1], cutoff_shifts=[0.1]
        )
        .summary_frame()
        .sort_index()
    )
    for key, res in {
        ("baseline", 0): clean,
        ("donut", 0.02): fit(data, donut=0.02),
        ("lookback", 1): fit(data, lookback=1),
    }.items():
        np.testing.assert_allclose(
            frame.xs(key)[["estimate", "se"]], res.summary_frame()[["estimate", "se"]]
        )
    h, b = clean.cells.loc["all", 2][["h_treated", "b_treated"]]
    wide = fit(data, bandwidth=2 * h, bias_bandwidth=2 * b)
    assert frame.loc[("bandwidth", 2, 2), "estimate"] == pytest.approx(wide.params["tau[2]"])
    winners = cell(data, 0).query("x > 0")
    assert frame.loc[("cutoff", 0.1, 0), "se"] == pytest.approx(
        static_rd(winners.Y, winners.x, c=0.1)["se"]
    )


def test_sensitivity_tries_all_four_by_default_and_keeps_failures(clean):
    checks = clean.sensitivity().summary_frame().index.unique("check")
    assert list(checks) == ["baseline", "bandwidth", "donut", "lookback", "cutoff"]
    with pytest.warns(EstimationWarning, match="donut 5"):
        failed = clean.sensitivity(donuts=[5]).summary_frame().loc["donut"]
    assert failed["estimate"].isna().all()
    assert failed["skipped"].str.contains("inside the donut").all()


def test_a_refit_that_the_design_cannot_take_is_a_skipped_row(data):
    frame = fit(data, cohorts=11, window=(0, 0)).sensitivity(lookbacks=iter([4])).summary_frame()
    assert "cohorts=11" in frame["skipped"].iloc[-1]


@pytest.mark.parametrize("name", ["bandwidth_multiples", "donuts", "lookbacks", "cutoff_shifts"])
def test_sensitivity_names_a_bad_value(clean, name):
    with refused(name):
        clean.sensitivity(**{name: ["a"]})

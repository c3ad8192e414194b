"""The tests of a design, and its sensitivity."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import rddensity
from scipy import stats

from dynrd.postestimation.validity import common_trends
from tests.helpers import COHORTS, at, cell, fit, flat, intercept, refused, static_rd
from tests.messages import codes, codes_in, raised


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
    d = row["df_denom"]
    assert [row["statistic"], row["pvalue"]] == pytest.approx(
        [statistic, stats.f.sf(statistic * d / (2 * (d + 1)), 2, d)]
    )
    normal = 2 * stats.norm.sf(abs(row["treated"]) / row["treated_se"])
    assert normal < row["treated_pvalue"] < normal + 0.05


def test_the_trends_test_finds_its_detectable_violation_with_80_percent_power(data):
    res = fit(data, bandwidth=0.2)
    row = res.test_common_trends([(3, 0)], 4).summary_frame().iloc[0]
    shift = (3 * row["detectable"]) ** 2 * (row["treated_se"] ** -2 + row["untreated_se"] ** -2)
    d = row["df_denom"]
    assert stats.ncf.sf(stats.f.isf(0.05, 2, d), 2, d, shift) == pytest.approx(0.8, rel=1e-5)
    shares = res.cells.loc["all", 4][["clean_treated", "clean_untreated"]]
    assert row["bias"] == pytest.approx(4 * row["detectable"] * np.ptp(shares))


def test_the_paper_s_method_says_where_the_trends_test_loses_its_size(res):
    assert "small-cohorts" in codes(res.test_common_trends)
    assert "small-cohorts" not in codes_in(res.model.fit(method="joint").test_common_trends())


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
    found = {each.code: each for each in raised(fit(data, COHORTS).test_common_trends)}
    assert found["dropped-cohort"].sources == (common_trends._SOURCES["by cohort"],)


@pytest.mark.parametrize("method", ["cellwise", "joint"])
def test_cohorts_adds_up_normal_scores_of_the_deviations(data, method):
    data["cohort"] = data.district % 3
    options = {"window": (0, 2), "bandwidth": 0.2, "method": method}
    fits = [fit(data, subset=data.cohort == k, **options) for k in range(3)]
    scores = pd.concat([each.scores for each in fits], axis=1).fillna(0).to_numpy()
    center = np.kron(np.eye(3) - 1 / 3, np.eye(3))
    scores, gaps = scores @ center, np.concatenate([each.params for each in fits]) @ center
    se = np.linalg.norm(scores, axis=0)
    z = stats.norm.isf(stats.t.sf(abs(gaps) / se, 3 * se**4 / (scores**4).sum(axis=0) - 2))
    k = ((scores.T @ scores / np.outer(se, se)) ** 2).sum()
    test = fit(data, COHORTS, **options).test_cohorts()
    assert [test.statistic, test.df] == pytest.approx([z @ z * 9 / k, 81 / k])
    assert test.pvalue == pytest.approx(stats.chi2.sf(z @ z * 9 / k, 81 / k))


def test_cohorts_says_when_its_cohorts_are_too_small(data):
    assert "small-cohorts" in codes(fit(data, COHORTS, method="joint").test_cohorts)
    assert not fit(data, cohorts=2, method="joint").test_cohorts().diagnostics


def test_the_placebo_test_is_hotelling_s(clean):
    scores, effects = clean.scores.iloc[:, :3].to_numpy(), clean.params[:3]
    inverse = np.linalg.inv(scores.T @ scores)
    d = 3 * 5 / (np.diag(scores @ inverse @ scores.T) ** 2).sum() - 2
    wald, test = effects @ inverse @ effects, clean.test_placebo()
    assert [test.statistic, test.df, test.df_denom] == pytest.approx([wald, 3, d])
    assert test.pvalue == pytest.approx(stats.f.sf(wald * d / (3 * (d + 2)), 3, d))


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


@pytest.mark.extended
def test_the_density_test_leaves_warnings_on():
    script = (
        "import dynrd, warnings; data = dynrd.datasets.load_referenda(); "
        "dynrd.DynamicRD.from_formula('price ~ approve | vote_margin', data).fit().test_density(); "
        "assert ('ignore', None, Warning, None, 0) not in warnings.filters"
    )
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0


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


def test_sensitivity_tries_every_kind_by_default_and_keeps_failures(clean):
    checks = clean.sensitivity().summary_frame().index.unique("check")
    assert list(checks) == [
        "baseline",
        "bandwidth",
        "donut",
        "lookback",
        "cutoff",
        "order",
        "kernel",
        "cohorts",
        "method",
    ]
    (found,) = raised(clean.sensitivity, donuts=[5])
    assert found.code == "different-samples"
    assert "donut 5" in found.message
    failed = clean.sensitivity(donuts=[5]).summary_frame().loc["donut"]
    assert failed["estimate"].isna().all()
    assert failed["skipped"].str.contains("inside the donut").all()


def test_sensitivity_varies_the_fit_and_the_cohorts(data):
    res = fit(data, COHORTS, cov_type="cluster", window=(-1, 2))
    refits = res.sensitivity(orders=2, kernels="uniform", cohorts=[2], methods="joint")
    for key, options in {
        ("order", 2): {"p": 2},
        ("kernel", "uniform"): {"kernel": "uniform"},
        ("cohorts", 2): {"formula": "price ~ approve | vote_margin", "cohorts": 2},
        ("method", "joint"): {"method": "joint"},
    }.items():
        expected = fit(data, **{"formula": COHORTS} | options, cov_type="cluster", window=(-1, 2))
        np.testing.assert_allclose(refits.summary_frame().loc[key[0]]["pvalue"], expected.pvalues)
        average = expected.average()
        np.testing.assert_allclose(refits.average().loc[key[0]].iloc[0][average.index], average)
        assert f"{average['estimate']:.4f} {average['se']:.4f}" in flat(refits.summary())


def test_a_refit_that_the_design_cannot_take_is_a_skipped_row(data):
    frame = fit(data, cohorts=11, window=(0, 0)).sensitivity(lookbacks=iter([4])).summary_frame()
    assert "cohorts=11" in frame["skipped"].iloc[-1]


@pytest.mark.parametrize(
    "name",
    [
        "bandwidth_multiples",
        "donuts",
        "lookbacks",
        "cutoff_shifts",
        "orders",
        "kernels",
        "cohorts",
        "methods",
    ],
)
def test_sensitivity_names_a_bad_value(clean, name):
    with refused(name):
        clean.sensitivity(**{name: ["a"]})

"""Bounds under violations of common trends."""

import numpy as np
import pytest
from scipy import optimize, stats

from tests import processes
from tests.helpers import COHORTS, cell, fit, flat, linearized, refused, static_rd
from tests.messages import codes

METHODS = pytest.mark.parametrize("method", ["cellwise", "joint"])


@METHODS
@pytest.mark.parametrize("cov_type", ["nn", "cluster"])
def test_no_violation_is_the_plain_interval_and_the_breakdown_value_touches_zero(
    res, method, cov_type
):
    res = res.model.fit(method=method, cov_type=cov_type)
    bounds = res.trend_bounds(alpha=0.1)
    limits = ["ci_lower", "ci_upper"]
    np.testing.assert_allclose(bounds.summary_frame().loc[0, limits], res.conf_int(0.1)[3:])
    np.testing.assert_allclose(bounds.average.loc[0, limits], res.average(alpha=0.1)[limits])
    assert bounds.breakdown[0] == np.inf
    assert (bounds.breakdown == 0).tolist() == (res.pvalues[3:] > 0.1).tolist()
    at_one = res.trend_bounds(bounds.breakdown[1], 0.1).summary_frame()["ci_lower"].iloc[1]
    on_average = res.trend_bounds(bounds.average_breakdown, 0.1).average["ci_lower"].iloc[0]
    assert [at_one, on_average] == pytest.approx([0, 0], abs=1e-9)


def test_no_violation_is_the_fit_when_adjusted_cohorts_are_skipped(data):
    formula = "price ~ approve + lag(price) | vote_margin"
    res = fit(data, formula, cohorts=5, time_effects=True, method="joint", min_obs=9, window=(0, 3))
    assert res.cells["skipped"].notna().any()
    np.testing.assert_allclose(res.trend_bounds(0).summary_frame().iloc[:, 2:], res.conf_int())


def test_both_ends_are_rdrobust_of_a_shifted_outcome(data):
    votes = cell(data, 3)
    res = fit(data, bandwidth=0.2, bias_bandwidth=0.3)
    found = res.trend_bounds([0.1]).summary_frame().loc[0.1, 3]
    shift = 0.1 * 3 * (1 - votes.D) * np.sign(votes.x)
    low, high = (
        static_rd(linearized(votes, 0.2) + s * shift, votes.x, h=0.2, b=0.3) for s in (-1, 1)
    )
    width = (high.estimate - low.estimate) / max(low.se, high.se)
    c = optimize.brentq(lambda c: stats.norm.cdf(c + width) - stats.norm.cdf(-c) - 0.95, 1, 3)
    expected = [low.estimate, high.estimate, low.estimate - c * low.se, high.estimate + c * high.se]
    np.testing.assert_allclose(found, expected, rtol=1e-7)


@METHODS
def test_the_violation_before_the_vote_is_found_and_sets_the_default_gaps(method):
    data, truth = processes.diverging(0, (0.04, -0.02), n=30_000)
    bounds = fit(data, method=method, **processes.DESIGN).trend_bounds()
    assert (abs(bounds.observed - [0.04, -0.02]) < 3 * bounds.observed_se).all()
    gaps = bounds.summary_frame().index.unique("gap")
    np.testing.assert_allclose(gaps / bounds.observed["untreated"], [0, 0.5, 1, 1.5, 2])
    rows = bounds.summary_frame().xs(3, level="tau")
    assert rows["ci_lower"].iloc[0] > truth[3] > rows["ci_lower"].iloc[2]
    before_warnings = flat(bounds.summary()).split(" Warning (")[0]
    assert before_warnings.endswith("times the larger violation seen before the vote.")
    assert [len(bounds.plot(tau=tau).axes[0].collections) for tau in (None, 2)] == [2, 2]


@METHODS
def test_with_later_passes_the_bounds_reach_the_truth_at_the_true_violation(method):
    data, truth = processes.retried(0, 0.3, n=40_000)
    found = fit(data, method=method, **processes.DESIGN).trend_bounds([1]).summary_frame()
    # The losers' share that passes at once, then tau times each side's that is not clean.
    reach = 0.3 + np.arange(4) * ((1 - 0.7 * 0.76) + 0.24)
    np.testing.assert_allclose((found["upper"] - found["lower"]) / 2, reach, rtol=0.06)
    data, truth = processes.retried(0, 0.3, n=40_000, gap=0.5)
    res = fit(data, method=method, **processes.DESIGN)
    at_once = res.trend_bounds([0.5]).summary_frame().iloc[0]
    assert res.conf_int().iloc[0, 0] > truth[0] > at_once["ci_lower"]
    assert at_once["lower"] == pytest.approx(truth[0], abs=3 * res.bse.iloc[0])


@METHODS
def test_a_larger_violation_never_narrows_an_interval(res, method):
    res = res.model.fit(method=method)
    for gaps in ([0.001], [0.002, 0.005, 0.01, 0.02, 0.05]):
        found = res.trend_bounds(gaps).summary_frame()
        for tau, own in found.groupby(level="tau"):
            low, high = res.conf_int().loc[f"tau[{tau}]"]
            assert (np.diff([low, *own["ci_lower"]]) <= 1e-12).all()
            assert (np.diff([high, *own["ci_upper"]]) >= -1e-12).all()


def test_what_cannot_be_bounded_is_explained(data, clean):
    short = fit(data, COHORTS, lookback=1)
    with refused("gaps=", "lookback"):
        short.trend_bounds()
    assert "no-pretrend" in codes(short.trend_bounds, [0.1])
    assert short.trend_bounds([0.1]).observed.isna().all()
    with refused("gaps"):
        clean.trend_bounds([-1])
    with refused("window="):
        fit(data, window=(-1, 0)).trend_bounds()

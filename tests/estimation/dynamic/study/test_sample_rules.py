"""Later passes in a vote's own period, the span on record, and the account of lost votes."""

import re

import numpy as np
import pytest

from dynrd import OneStepRD
from tests import processes
from tests.helpers import POOLED, assert_same, at, cell, fit, flat, linearized, static_rd, warned
from tests.messages import codes, codes_in


@pytest.fixture
def retried(data):
    """A third of the losses are followed by a pass in the same year."""
    return data.assign(passed_later=(data.vote_margin < 0) & (data.district % 3 == 0))


def growth_segments(retried, tau):
    """Return, for each growth segment, the votes with their level, growth and comparison mask."""
    data = retried.assign(
        approve=retried.approve | retried.passed_later, before=at(retried, "price", -1)
    )
    votes = cell(data, tau)
    first = votes.assign(Y=votes.before, D=1.0 * ~votes.passed_later)
    first["W"] = (votes.Y - votes.before) * first.D
    return [first, votes.assign(Y=0.0, D=votes.D * first.D, W=votes.W * first.D)][: 1 + (tau > 0)]


@pytest.mark.parametrize("tau", [0, 2])
def test_later_passes_add_a_growth_segment_and_count_in_every_history(retried, tau):
    parts = growth_segments(retried, tau)
    expected = static_rd(sum(linearized(part, 0.2) for part in parts), parts[0].x, h=0.2)
    res = fit(retried, bandwidth=0.2)
    row = res.summary_frame().loc[tau]
    assert [row.estimate, row.se, row.nobs] == pytest.approx(
        [expected.estimate, expected.se, len(parts[0])]
    )
    assert "passes another vote later" in flat(res.summary())


@pytest.mark.parametrize("kernel", ["triangular", "uniform"])
def test_the_joint_method_with_later_passes_is_three_rdrobust_calls(retried, kernel):
    first, second = growth_segments(retried, 2)
    calls = [
        (first.Y, first.x),
        *((segment.W[segment.D == 1], segment.x[segment.D == 1]) for segment in (first, second)),
    ]
    expected = sum(static_rd(*call, h=0.2, b=0.3, kernel=kernel) for call in calls)
    res = fit(retried, method="joint", bandwidth=0.2, bias_bandwidth=0.3, kernel=kernel)
    columns = ["estimate", "conventional"]
    np.testing.assert_allclose(res.summary_frame().loc[2, columns], expected[columns], rtol=1e-7)


@pytest.mark.parametrize("method", ["cellwise", "joint"])
@pytest.mark.parametrize("share", [0.002, 0.3])
def test_later_passes_need_no_equal_effects(method, share):
    data, truth = processes.retried(0, share, n=20_000)
    res = fit(data, method=method, **processes.DESIGN)
    assert (abs(res.params - truth) < 3 * res.bse).all()
    assert res.bse.max() < 0.04


def test_a_flag_on_a_vote_that_is_not_studied_changes_nothing(data):
    unstudied = (data.year == 3) & (data.approve == 1)  # Its pass is in later histories already.
    assert_same(fit(data.assign(passed_later=unstudied), window=(0, 3)), fit(data, window=(0, 3)))


def test_the_first_stage_starts_in_the_vote_s_own_period(retried):
    votes = growth_segments(retried, 0)[0]
    expected = static_rd(votes.passed_later, votes.x, h=0.2).estimate
    res = fit(retried, bandwidth=0.2)
    for of in ("passed", "any_passed"):
        assert res.first_stage(of).params["tau[0]"] == pytest.approx(expected)
    assert res.first_stage("held").params.index[0] == "tau[1]"


def test_a_column_with_no_later_pass_changes_nothing(data, retried, clean):
    assert_same(fit(data.assign(passed_later=0)), clean)
    assert_same(fit(retried, passed_later=False), clean)


def test_hsu_shen_says_that_it_keeps_later_passes_in(retried):
    warned(retried, "later-passes-included", estimand="hsu-shen", window=(0, 1))


@pytest.mark.parametrize("method", ["cellwise", "joint"])
@pytest.mark.parametrize("absent", ["unknown", "untreated"])
def test_outside_the_covered_periods_treatment_is_unknown(data, method, absent):
    options = {"window": (0, 3), "method": method}
    res = fit(data, covered=(3, 12), absent=absent, **options)
    assert_same(res, fit(data.query("3 <= year <= 12"), **options))


@pytest.mark.parametrize("method", ["cellwise", "joint"])
def test_the_summary_s_counts_add_up(data, method):
    data = data.assign(price=data.price.where(data.district % 5 > 0), cohort=data.year)
    res = fit(data, POOLED + " + cohort", window=(1, 3), donut=0.005, method=method)
    text = flat(res.summary())
    left_out = re.search(r"Votes not studied: (.*?)\.", text)[1]
    assert "missing outcome" in left_out
    assert res.nobs + sum(map(int, re.findall(r"\d+", left_out))) == data.vote_margin.count()


def test_missing_values_that_take_over_a_third_of_the_votes_are_warned_of(data):
    gone = np.random.default_rng(0).random(len(data)) < 0.45
    holed = data.assign(price=data.price.mask(gone))
    assert "missing outcome" in warned(holed, "missing-values").diagnostics[0].message
    formula = "price ~ approve + z | vote_margin"
    res = warned(data.assign(z=data.district.mask(gone)), "missing-values", formula=formula)
    assert "covariate" in res.diagnostics[0].message
    assert "missing-values" in codes(OneStepRD.from_formula(POOLED, holed).fit)


def test_the_panel_s_ends_are_no_missing_values(data):
    data["price"] = data.price.where(data.year.between(7, 12))
    assert "missing-values" not in codes_in(fit(data))


def test_an_outcome_known_only_at_votes_serves_a_static_rd(data):
    data["price"] = data.price.where(data.vote_margin.notna())
    assert not codes_in(fit(data, window=(0, 0)))


def test_a_heap_at_one_value_is_warned_of(data):
    heaped = data.vote_margin.mask(data.vote_margin.between(0.01, 0.06), 0.03)
    warned(data.assign(vote_margin=heaped), "mass-points", "placeholder-value", window=(0, 0))


@pytest.mark.parametrize("method", ["cellwise", "joint"])
def test_each_cohort_is_averaged_over_its_histories(data, method):
    data["cohort"] = data.district % 2
    options = {"histories": "all", "lookback": 1, "bandwidth": 0.3, "window": (0, 1)}
    res = fit(data, POOLED + " + cohort", method=method, **options)
    cells = res.cells.xs(1, level="tau").loc[["1 after 0", "1 after 1"]]
    share = cells["weight"] / cells["weight"].sum()
    assert res.cohort_averages.loc[(1, 1), ["estimate", "se"]].tolist() == pytest.approx(
        [share @ cells["estimate"], np.linalg.norm(share * cells["se"])]
    )
    assert "average over its histories" in flat(res.summary(cohorts=True))

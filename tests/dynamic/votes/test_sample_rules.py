"""Later passes in a vote's own period, the span on record, and the account of lost votes."""

import re

import numpy as np
import pytest

from dynrd import OneStepRD
from tests.helpers import POOLED, assert_same, at, cell, fit, flat, linearized, static_rd, warned
from tests.messages import said


@pytest.fixture
def retried(data):
    """A third of the losses are followed by a pass in the same year."""
    return data.assign(passed_later=(data.vote_margin < 0) & (data.district % 3 == 0))


@pytest.mark.parametrize("tau", [0, 2])
def test_later_passes_move_the_anchor_and_count_in_every_history(retried, tau):
    data = retried.assign(
        any=retried.approve | retried.passed_later, before=at(retried, "price", -1)
    )
    votes = cell(data.assign(approve=data["any"], end=at(data, "price", tau)), tau)
    votes = votes.assign(Y=votes.before, D=votes.D * ~votes.passed_later)
    votes = votes.assign(W=(votes.end - votes.Y) * votes.D)
    expected = static_rd(linearized(votes, 0.2), votes.x, h=0.2)
    res = fit(retried, bandwidth=0.2)
    row = res.summary_frame().loc[tau]
    assert [row.estimate, row.se, row.nobs] == pytest.approx(
        [expected.estimate, expected.se, len(votes)]
    )
    assert "another vote passed later" in flat(res.summary())


def test_a_column_with_no_later_pass_changes_nothing(data, retried, clean):
    assert_same(fit(data.assign(passed_later=0)), clean)
    assert_same(fit(retried, passed_later=False), clean)


def test_hsu_shen_says_that_it_keeps_later_passes_in(retried):
    warned(retried, "no stand-in", estimand="hsu-shen", window=(0, 1))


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
    warned(holed, "Over a third", "missing outcome")
    formula = "price ~ approve + z | vote_margin"
    warned(data.assign(z=data.district.mask(gone)), "Over a third", "covariate", formula=formula)
    assert "Over a third" in said(OneStepRD.from_formula(POOLED, holed).fit)


def test_the_panel_s_ends_are_no_missing_values(data):
    data["price"] = data.price.where(data.year.between(7, 12))
    assert "Over a third" not in flat(fit(data).summary())


def test_an_outcome_known_only_at_votes_serves_an_ordinary_rd(data):
    data["price"] = data.price.where(data.vote_margin.notna())
    assert "Warning" not in flat(fit(data, window=(0, 0)).summary())


def test_a_heap_at_one_value_is_warned_of(data):
    heaped = data.vote_margin.mask(data.vote_margin.between(0.01, 0.06), 0.03)
    warned(data.assign(vote_margin=heaped), "heavily tied", window=(0, 0))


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

"""``covered=`` as a column, for gaps in the record that differ by unit."""

import numpy as np
import pytest

from dynrd import Ballots, DynamicRD, OneStepRD, RecursiveRD, StackedRD, simulate
from tests.helpers import POOLED, assert_same, at, fit, refused

MODELS = [DynamicRD, OneStepRD, RecursiveRD, StackedRD]


@pytest.fixture(scope="module")
def data():
    """Give a panel in which a third of the districts have two years that are not on record."""
    data = simulate(500, 14, seed=1, hold_threshold=0.9, hold_time_sd=0.2).data
    data["t"] = data["year"] - data["year"].min()
    start = 3 + data["district"] % 7
    return data.assign(known=(data["district"] % 3 > 0) | ~data["t"].between(start, start + 1))


def fitted(model, data, **options):
    return model.from_formula(POOLED, data, window=(-1, 2), **options).fit()


@pytest.mark.parametrize("model", MODELS)
def test_a_column_that_marks_a_span_equals_that_span(data, model):
    span = data["year"].min() + 2, data["year"].max() - 2
    marked = data.assign(known=data["year"].between(*span))
    assert_same(fitted(model, marked, covered="known"), fitted(model, data, covered=span))


@pytest.mark.parametrize("model", MODELS)
def test_votes_off_the_record_do_not_matter(data, model):
    lost = data.assign(
        vote_margin=data["vote_margin"].where(data["known"]),
        approve=data["approve"].where(data["known"], 0),
    )
    assert_same(fitted(model, lost, covered="known"), fitted(model, data, covered=data["known"]))


@pytest.mark.parametrize("tau", [-2, 0, 2])
def test_a_vote_needs_its_lookback_and_follow_up_on_record_but_no_outcome_there(data, tau):
    needed = np.all([at(data, "known", k) == 1 for k in range(-1, max(tau, 0) + 1)], axis=0)
    options = {"window": (tau, tau), "lookback": 1}
    assert_same(fit(data, covered="known", **options), fit(data, subset=needed, **options))


def test_a_regression_keeps_the_longest_stretch(data):
    start = 3 + data["district"] % 7
    longest = np.where(start >= 6, data["t"] < start, data["t"] > start + 1)
    by_hand = (data["district"] % 3 > 0) | longest
    res = fitted(OneStepRD, data, covered="known")
    assert_same(res, fitted(OneStepRD, data, covered=by_hand))
    assert "longest stretch" in str(res.summary())


def test_with_ballots(data):
    votes = data.dropna(subset="vote_margin")[["district", "year", "vote_margin", "approve"]]
    keys = {"unit": "district", "time": "year", "running": "vote_margin", "treatment": "approve"}
    outcomes = data[["district", "year", "price", "known"]][::-1]
    assert_same(
        fitted(DynamicRD, outcomes, ballots=Ballots(votes, **keys), covered="known"),
        fitted(DynamicRD, data, covered="known"),
    )


def test_bad_columns_are_refused(data):
    with refused("Did you mean 'known'"):
        fit(data, covered="knwon")
    with refused("must say yes or no"):
        fit(data, covered="t")
    with refused("no vote on record"):
        fit(data.assign(known=0), covered="known")

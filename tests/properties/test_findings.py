"""Plain cases of the faults that the properties have found."""

import numpy as np
import pytest

from dynrd import OneStepRD, RecursiveRD
from dynrd.estimation.local_polynomial.local_fit import residual_scale
from dynrd.estimation.local_polynomial.residuals import inflate
from tests.helpers import POOLED, assert_same, at, cell, fit, flat
from tests.messages import codes

SHORT = {"window": (0, 2), "degree": 1}


def test_one_other_pass_does_not_switch_the_recursive_estimator(data):
    def run(flags):
        return RecursiveRD.from_formula(POOLED, data, passed_other=flags, **SHORT).fit()

    plain, never_votes = run(False), data.groupby("district").vote_margin.transform("count") == 0
    assert never_votes.any()
    assert_same(run(never_votes), plain)
    one = run(data.index == data.vote_margin.abs().idxmin())
    assert ((one.params - plain.params).abs() < 0.1 * plain.bse).all()


def test_a_regression_s_balance_counts_the_votes_that_have_no_weight(data):
    res = OneStepRD.from_formula(POOLED, data.assign(w=1), weights="lag(w)", **SHORT).fit()
    first = data.vote_margin[data.year == data.year.min()].count()
    assert f"It leaves out {first} of them" in flat(res.balance("lag(price)").summary())


def test_regressions_that_weights_set_apart_rest_on_different_votes(data):
    def run(**options):
        return OneStepRD.from_formula(POOLED, data, **SHORT, **options).fit()

    assert "different-samples" in codes(run().minus, run(weights=data.district % 2))


def test_the_votes_that_a_later_pass_costs_are_counted(data):
    flags = data.index == data.query("year == 5 and vote_margin < 0").index[0]
    res = fit(data, passed_later=flags, lookback=0, window=(0, 1))
    lost = (data.vote_margin.notna() & np.isnan(at(data, "price", -1))).sum()
    assert f"That leaves out {lost} votes." in flat(res.summary())
    assert res.nobs == len(cell(data, 0, lookback=0)) - lost


def test_the_rounding_error_of_a_vote_that_is_fitted_exactly_is_not_inflated():
    found = inflate(
        np.array([1e-9, 1.0]), "HC3", lambda: residual_scale(np.array([1.0, 0.5])), 2, 1
    )
    assert found[0] == 0 and found[1] == pytest.approx(2, rel=1e-15)

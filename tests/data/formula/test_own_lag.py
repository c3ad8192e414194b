"""``own_lag`` equals the lag that is spelled out, wherever terms are read."""

import pickle

import numpy as np
import pandas as pd
import pytest

from dynrd import DynamicRD, FormulaError, OneStepRD
from tests.helpers import assert_same, fit, refused

SHORT = {"window": (0, 1)}


@pytest.mark.parametrize(
    ("outcome", "short", "long"),
    [
        ("price", "own_lag() + own_lag(n=2)", "lag(price) + lag(price, n=2)"),
        ("price", "own_lag() + lag(price)", "lag(price)"),
        ("np.exp(price/9)", "np.log(own_lag(2)):year", "np.log(lag(np.exp(price/9), 2)):year"),
        ('Q("été 1")', 'I(Q("été 1").notna() * own_lag())', None),
    ],
)
def test_a_covariate_is_the_lag_of_the_outcome(data, outcome, short, long):
    data["été 1"] = data["price"]
    long = long or short.replace("own_lag()", f"lag({outcome})")
    found, expected = (
        fit(data, f"{outcome} ~ approve + {terms} | vote_margin", **SHORT)
        for terms in (short, long)
    )
    assert str(found.summary()) == str(expected.summary())
    assert_same(found, expected)


def test_conditions_weights_cohorts_and_permutations_read_it(data):
    def run(lag):
        formula = f"price ~ approve + {lag} | vote_margin"
        options = {"conditional_on": lag, "weights": f"1 + abs({lag})", "method": "joint"}
        return fit(data, formula, **options, **SHORT)

    found, expected = run("own_lag()"), run("lag(price)")
    assert_same(found, expected)
    draws = expected.calibrate(2, progress=False).draws
    pd.testing.assert_frame_equal(found.calibrate(2, progress=False).draws, draws)
    found, expected = (
        fit(data, f"price ~ approve | vote_margin + I({lag} > {data['price'].median()})", **SHORT)
        for lag in ("own_lag()", "lag(price)")
    )
    assert_same(found, expected)


def test_loaded_results_permute_it_with_the_outcome(data):
    results = fit(data, "price ~ approve + own_lag() | vote_margin", **SHORT)
    assert results.model.formula == "price ~ approve + own_lag() | vote_margin"
    loaded = pickle.loads(pickle.dumps(results)).calibrate(2, progress=False)
    assert "lag(price)" in str(loaded.summary())
    pd.testing.assert_frame_equal(loaded.draws, results.calibrate(2, progress=False).draws)


@pytest.mark.parametrize(
    ("analysis", "term"),
    [
        ("balance", "{} + year"),
        ("describe", "{}"),
        ("by", "I({} > middle)"),
        ("per", "abs({})"),
        ("heterogeneity", "{}"),
    ],
)
def test_analyses_read_it(data, analysis, term):
    middle = data["price"].median()  # noqa: F841
    run = getattr(fit(data, method="joint", **SHORT), analysis)
    found, expected = run(term.format("own_lag()")), run(term.format("lag(price)"))
    assert str(found.summary()) == str(expected.summary())


def test_it_reads_an_array_whose_name_is_not_a_python_name(data, clean):
    columns = data["price"].rename("house price"), data["approve"], data["vote_margin"]
    results = DynamicRD(*columns, unit=data["district"], time=data["year"]).fit()
    found, expected = results.balance("own_lag()"), clean.balance("lag(price)")
    np.testing.assert_allclose(found.summary_frame(), expected.summary_frame())


def test_a_lag_of_zero_is_reported_as_post_treatment(data):
    results = OneStepRD.from_formula("price ~ approve + own_lag(0) | vote_margin", data).fit()
    assert "post-treatment" in [each.code for each in results.diagnostics]


@pytest.mark.parametrize(
    ("formula", "fragment"),
    [
        ("I(price - own_lag()) ~ approve | vote_margin", "The outcome cannot use own_lag()"),
        ("price ~ approve | own_lag()", "The running variable cannot use own_lag()"),
        ("price ~ approve + own_lag(price, 2) | vote_margin", "only the number of periods"),
        ("price ~ approve + own_lag(price) | vote_margin", "only the number of periods"),
        ("price ~ approve + own_lag(x=1) | vote_margin", "only the number of periods"),
        ("price ~ approve + own_lag | vote_margin", "own_lag()"),
    ],
)
def test_misuses_are_refused_with_the_reason(data, formula, fragment):
    with refused(fragment, error=FormulaError):
        fit(data, formula)

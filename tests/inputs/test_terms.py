"""A term's value does not depend on how its columns are stored."""

import numpy as np
import pandas as pd
import pytest

from dynrd import OneStepRD
from tests.helpers import assert_same, at, fit, refused

FLAGS = {
    "int8": lambda flag: flag.astype("int8"),
    "float": lambda flag: flag.astype(float),
    "bool": lambda flag: flag == 1,
    "boolean": lambda flag: flag.astype("boolean"),
    "text": lambda flag: flag.map({0: "no", 1: "Yes"}),
    "categorical": lambda flag: flag.astype("category"),
}


def outcome(term):
    return f"{term} ~ approve | vote_margin"


def covariate(term):
    return f"price ~ approve + {term} | vote_margin"


@pytest.mark.parametrize("storage", FLAGS)
@pytest.mark.parametrize(
    ("term", "by_hand"),
    [
        ("I(a + b)", lambda a, b: a + b),
        ("I(a - b)", lambda a, b: a - b),
        ("I(a | b)", np.maximum),
        ("I(~a & b)", lambda a, b: (1 - a) * b),
        ("np.log1p(a)", lambda a, b: np.log(1 + a)),
        ("np.where(a, 2, 5)", lambda a, b: 5 - 3 * a),
    ],
)
def test_flags_in_arithmetic_and_logic(data, storage, term, by_hand):
    a, b = (pd.Series(row) for row in np.random.default_rng(0).integers(0, 2, (2, len(data))))
    stored = data.assign(a=FLAGS[storage](a), b=FLAGS[storage](b))
    assert_same(
        fit(stored, outcome(term), window=(0, 1)),
        fit(data.assign(price=by_hand(a, b)), window=(0, 1)),
    )


def test_large_integers_do_not_overflow(data):
    data["size"] = (5e9 + 1e9 * data.price).astype("int64")
    assert_same(
        fit(data, outcome("I(size**2)")), fit(data.assign(price=data["size"].astype(float) ** 2))
    )


@pytest.mark.parametrize("dtype", [float, "Float64"])
def test_a_comparison_with_a_missing_value_is_missing(data, dtype):
    data["price"] = data.price.mask(data.index % 11 == 0)
    expected = data.assign(price=(data.price > 0).astype(float).mask(data.price.isna()))
    assert_same(fit(data.astype({"price": dtype}), outcome("I(price > 0)")), fit(expected))
    data["earlier"] = at(expected, "price", -4)
    assert_same(fit(data, covariate("lag(price > 0, 4)")), fit(data, covariate("earlier")))


def test_a_vote_with_no_result_is_not_a_failure(data, clean):
    data["result"] = data.approve.map({0: "B", 1: "A"}).astype(object).mask(data.vote_margin.isna())
    assert_same(fit(data, 'price ~ I(result == "A") | vote_margin'), clean)
    assert_same(fit(data, "price ~ I((vote_margin >= 0).astype(int)) | vote_margin"), clean)
    data.loc[data.index[data.approve == 1][0], "result"] = None
    with refused("missing for 1 vote"):
        OneStepRD.from_formula('price ~ I(result == "A") | vote_margin', data)


def test_the_lag_of_a_category_is_a_category(data):
    data["region"] = (data.district % 4).astype("category")
    for term in ("lag(region)", "lag(C(region))"):
        assert_same(fit(data, covariate(term)), fit(data, covariate("region")))


def test_a_yes_or_no_covariate_with_missing_marks(data):
    data["urban"] = (data.district % 2).mask(data.district % 9 == 0)
    text = data.assign(urban=data.urban.map({0: "no", 1: "yes"}).fillna("."))
    assert_same(fit(text, covariate("urban")), fit(data, covariate("urban")))
    with refused("'urban'", "no number", "C(urban)"):
        fit(
            data.assign(urban=np.array(["?", "-", *"01" * 9])[data.district % 20]),
            covariate("urban"),
        )


def test_letters_that_could_mean_yes_stay_categories(data):
    data["result"] = np.array(["W", "L", "T"])[data.district % 3]
    assert_same(fit(data, covariate("result")), fit(data, covariate("C(result)")))

"""A term's value does not depend on how its columns are stored."""

import numpy as np
import pandas as pd
import patsy
import pytest

from dynrd import DataError, DynamicRD, FormulaError, OneStepRD
from tests.helpers import assert_same, at, fit, refused
from tests.messages import codes_of, raised, said_of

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


def test_a_yes_or_no_covariate_with_codes_for_missing(data):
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


@pytest.mark.parametrize("storage", FLAGS)
@pytest.mark.parametrize("term", ["I(approve == 1)", "I(approve != 0)", "I(0 < approve)"])
def test_flags_compared_with_numbers(data, clean, storage, term):
    data["approve"] = FLAGS[storage](data.approve)
    assert_same(fit(data, f"price ~ {term} | vote_margin"), clean)


@pytest.mark.parametrize("labels", [("none", "passed", "failed"), ("None", "Won", "Lost")])
def test_none_is_a_level(data, labels):
    data["last"] = np.array(labels)[data.district % 3]
    assert_same(fit(data, covariate("last")), fit(data, covariate("C(district % 3)")))


@pytest.mark.parametrize(
    "labels", [("n/a", "yes", "no"), ("None", "True", "False"), ("none", "1", "2")]
)
def test_a_word_that_is_read_as_missing_is_named(data, labels):
    data["last"] = np.array(labels)[data.district % 3]
    found = {each.code: each for each in raised(fit, data, covariate("last"))}
    assert repr(labels[0]) in found["category-as-missing"].message


def test_amounts_that_become_dummies(data):
    size = data.district % 15 + 0.5
    for stored in (size.astype("category"), size.astype(str) + "k"):
        assert "numbers-as-categories" in codes_of(
            data.assign(size=stored), covariate("size"), OneStepRD
        )
        assert not said_of(data.assign(size=stored), covariate("C(size)"), OneStepRD)
    codes = (data.district % 15).map("{:03d}".format)
    for labels in (codes, pd.cut(size, 15), size.map(lambda x: f"{x}-{x + 1}")):
        assert not said_of(data.assign(group=labels), covariate("group"), OneStepRD)


@pytest.mark.parametrize("term", ["z**2", "z^2", "I(z^2)", "z*z", "z:z"])
def test_a_square_as_in_arithmetic(data, term):
    with refused("Write I(z**2).", error=FormulaError):
        fit(data.assign(z=data.district), covariate(f"z + {term}"))


def test_terms_that_do_not_do_what_they_seem_to(data):
    data = data.assign(a=np.sin(data.index), b=np.cos(data.index), c=data.district % 3)
    assert "formula-division" in codes_of(data, covariate("a / b"))
    assert "shift-across-units" in codes_of(data, covariate("a.shift(1)"))
    for term in ("C(c) / b", "(a + b)**2", "a.groupby(district).shift(1)"):
        assert not said_of(data, covariate(term))


def test_contrasts(data):
    data["c"] = data.district % 3
    dummies = fit(data, covariate("C(c)"))
    for term in ("C(c, Sum)", "C(c, Treatment(2))", "C(c, levels=[2, 1, 0])"):
        assert_same(fit(data, covariate(term)), dummies)
    assert_same(fit(data, covariate("C(c, [[0], [1], [4]])")), fit(data, covariate("I(c**2)")))
    for term in ("C(c, Treatment('x'))", "C(c, levels=[0, 1])", "C(c, [[0], [1]])", "C(c, 'x')"):
        assert "unusable-contrast" in codes_of(data, covariate(term))


@pytest.mark.parametrize("term", ["bs(z, df=5)", "cr(z, df=4)", "center(z):w", "standardize(z):w"])
@pytest.mark.parametrize("elsewhere", [np.nan, 0, 1e3])
def test_transforms_learn_from_the_votes_known_values(data, term, elsewhere):
    z, data["w"] = np.random.default_rng(0).lognormal(size=(2, len(data)))
    data["z"] = np.where(data.vote_margin.isna(), elsewhere, np.where(data.index % 9, z, np.nan))
    basis = patsy.dmatrix(f"0 + {term}", data.dropna(), return_type="dataframe")
    basis.columns = [f"x{i}" for i in range(basis.shape[1])]
    expected = fit(data.join(basis), covariate(" + ".join(basis)), window=(0, 1))
    assert_same(fit(data, covariate(term), window=(0, 1)), expected)


def test_transforms_and_lags_nest(data):
    data["z"] = np.random.default_rng(0).normal(size=len(data))
    data["earlier"] = at(data, "z", -1)
    assert_same(fit(data, covariate("lag(center(z))")), fit(data, covariate("earlier")))
    assert_same(fit(data, covariate("bs(lag(z), df=4)")), fit(data, covariate("bs(earlier, df=4)")))


def test_an_outcome_is_standardized_over_all_its_known_values(data):
    data["price"] = data.price.mask(data.index % 11 == 0)
    assert_same(fit(data, outcome("standardize(price)")), fit(data), 1 / data.price.std(ddof=0))


@pytest.mark.parametrize(
    "term",
    [
        "bs(year)",
        "bs(year, df=4, lower_bound=3)",
        "cr(year, df=1)",
        "center(text)",
        "np.log(text)",
        "C(3)",
        "C()",
        "year[0]",
        "I(text == 1)",
    ],
)
def test_no_raw_error_reaches_the_user(data, term):
    with refused(error=(DataError, FormulaError)):
        fit(data.assign(text="abc"), covariate(term))


def test_a_variable_that_hides_a_function_of_patsy(data):
    C, formula = 3, covariate("C(district % 3)")
    with refused(
        f"variable C (of type {type(C).__name__}) hides", "eval_env=-1", error=FormulaError
    ):
        OneStepRD.from_formula(formula, data)
    res = DynamicRD.from_formula(formula, data, eval_env=-1).fit()
    assert_same(res, fit(data, formula))


@pytest.mark.parametrize(
    "listing", ["price, size", "(price, size)", "['price', 'size']", "cbind(price, size)"]
)
def test_a_list_of_terms_points_to_the_plus_sign(data, listing):
    for formula in (outcome(listing), covariate(listing)):
        with refused("Write price + size in place of", error=FormulaError):
            DynamicRD.from_formula(formula, data.assign(size=1.0))


def test_the_users_own_function_called_c_is_not_a_list(data):
    environment = patsy.EvalEnvironment([{"c": np.multiply}])
    assert_same(
        fit(data, outcome("c(price, 2)"), eval_env=environment), fit(data, outcome("price")), 2
    )

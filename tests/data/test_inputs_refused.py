"""Data that cannot be read safely gets an error with the column, the cause and the remedy."""

import numpy as np
import pandas as pd
import pytest

from dynrd import DataError, DynamicRD, FormulaError, OneStepRD
from tests.helpers import COHORTS, POOLED, fit, peak_memory, refused

MODELS = [DynamicRD, OneStepRD]


def spoil(column, value, votes=2):
    """Put `value` in `column` for the first few passed votes."""

    def change(data):
        data[column] = data[column].astype(object)
        data.loc[data.index[data.approve == 1][:votes], column] = value
        return data

    return change


FAULTS = {
    "duplicates": (lambda d: pd.concat([d, d.iloc[[20]]]), ["district=2, year=7", "build_panel"]),
    "no vote coded 0": (lambda d: d.fillna(0), ["'vote_margin'", "held="]),
    "no vote coded -999": (lambda d: d.fillna(-999), ["-999", "held="]),
    "no treatment": (spoil("approve", None), ["'approve'", "2 votes", "district=", "Fill it in"]),
    "no unit": (spoil("district", None), ["'district'", "2 rows", "Fill in"]),
    "no period": (spoil("year", ""), ["'year'", "2 rows", "Fill in"]),
    "three treatments": (spoil("approve", 2), ["'approve'", "I(approve == 2)"]),
    "unknown labels": (
        lambda d: d.assign(approve=np.where(d.approve, "A", "B")),
        ['I(approve == "'],
    ),
    "no number": (spoil("price", "tbd"), ["'price'", "'tbd' in row", "pd.to_numeric"]),
    "two numbers": (
        lambda d: d.assign(price=(2000 + 99 * d.price).map("{:,.0f}".format)),
        ["'price'", "thousands="],
    ),
    "mixed decimals": (
        lambda d: spoil("price", "1,5")(d.assign(price=d.price.map("{:.1f}".format))),
        ["one style"],
    ),
    "day or month first": (
        lambda d: d.assign(year="03/04/" + (1990 + d.year).astype(str)),
        ["'year'", "format="],
    ),
    "no date": (spoil("year", "spring"), ["'spring'", "pd.to_datetime"]),
    "fractional periods": (lambda d: d.assign(year=d.year / 4), ["whole numbers"]),
    "labels in two cases": (
        lambda d: d.assign(
            district=np.where(d.index == 0, "Town ", "town ")
            + d.district.astype(str).astype(object)
        ),
        ["'Town 1' and 'town 1'", ".str.upper()"],
    ),
    "labels with spaces": (
        lambda d: spoil("district", " 9", 1)(d.astype({"district": str})),
        ["' 9'", "spaces"],
    ),
    "labels that lost their zeros": (
        lambda d: spoil("district", 9, 1)(d.assign(district=d.district.map("{:03d}".format))),
        ["'009'", "zfill"],
    ),
    "infinite outcome": (spoil("price", np.inf), ["'price'", "inf in row"]),
    "infinite running variable": (spoil("vote_margin", np.inf), ["'vote_margin'", "inf in row"]),
    "constant outcome": (lambda d: d.assign(price=3), ["'price'", "constant"]),
    "only vote rows": (lambda d: d.dropna(), ["only vote rows", "build_panel"]),
    "no votes": (lambda d: d.assign(vote_margin=np.nan), ["no votes", "'vote_margin'"]),
    "no rows": (lambda d: d.iloc[:0], ["no rows"]),
    "no frame": (lambda d: "votes.csv", ["DataFrame"]),
    "two columns of one name": (
        lambda d: pd.concat([d, d.price], axis=1),
        ["2 columns called 'price'"],
    ),
    "no usual names": (
        lambda d: d.rename(columns={"district": "who"}),
        ["unit=", "time=", "'who'"],
    ),
    "two possible units": (lambda d: d.assign(id=-d.district), ["unit=", "'district', 'id'"]),
}


@pytest.mark.parametrize("cls", MODELS)
@pytest.mark.parametrize("name", FAULTS)
def test_every_model_refuses(data, cls, name):
    change, fragments = FAULTS[name]
    with refused(*fragments):
        cls.from_formula(POOLED, change(data))


def test_a_few_contradicting_votes(data):
    with refused("in 2 of", "district=", 'mismatch="drop"', "cutoff="):
        fit(spoil("vote_margin", -0.2)(data))


def test_a_fuzzy_design(data):
    flipped = data.vote_margin.notna() & (data.district % 5 == 0)
    with refused("fuzzy design", "does not identify"):
        fit(data.assign(approve=data.approve ^ flipped))


@pytest.mark.parametrize("cutoff", [0, 0.5, 55])
def test_a_wrong_cutoff_is_met_with_the_one_that_the_treatment_implies(data, cutoff):
    with refused("cutoff=50,"):
        fit(data.assign(vote_margin=50 + 50 * data.vote_margin), cutoff=cutoff)


def test_every_vote_on_one_side(data):
    with refused("one side", "cutoff="):
        fit(data, subset=data.approve == 1)


@pytest.mark.parametrize(
    ("role", "options"),
    [
        ("cohort", {"formula": POOLED + " + extra"}),
        ("cluster", {"cov_type": "cluster", "cov_kwds": {"groups": "extra"}}),
        ("cutoff", {"cutoff": "extra"}),
        ("weight", {"weights": "extra"}),
    ],
)
def test_a_vote_that_lacks_something(data, role, options):
    with refused(f"{role} 'extra' is missing for 2 votes", "district=", "Fill it in"):
        fit(spoil("extra", None)(data.assign(extra=0)), **options)


def test_negative_weights_and_the_log_of_zero(data):
    with refused("'w' are negative for 2 votes", "district="):
        fit(spoil("w", -1)(data.assign(w=1)), weights="w")
    with refused("'np.log(price)' is infinite", "in row"):
        fit(data.assign(price=data.price.clip(0)), "np.log(price) ~ approve | vote_margin")


def test_bad_text_inside_an_expression(data):
    with refused("'price'", "'tbd'"):
        fit(spoil("price", "tbd")(data), "I(2 * price) ~ approve | vote_margin")


def test_no_estimable_cell_names_the_rule(data):
    with refused("No cohort", "unknown history", "lookback="):
        fit(data, lookback=20)
    with refused("No cohort", "missing outcome"):
        fit(data.assign(price=data.price.where(data.vote_margin.isna())), window=(0, 2))
    with refused("No cohort", "step of 1 in 'year'", "one period apart"):
        fit(data.assign(year=2 * data.year + (data.index == 0)))
    with refused("No cohort", "donut="):
        fit(data, donut=5)


def test_terms_in_the_wrong_places(data):
    with refused("'vote_margin'", "stands as the treatment"):
        fit(data, "price ~ vote_margin | approve")
    with refused("No cohort", "cohort term 'district' splits them"):
        fit(data, POOLED + " + district")


def test_a_mask_that_cannot_be_lined_up(data):
    with refused("10 values"):
        fit(data, subset=[True] * 10)
    with refused("index"):
        fit(data, subset=pd.Series(True, data.index + 1))


@pytest.mark.parametrize(
    ("formula", "fragments"),
    [
        ("price ~ approve + vote_margin", ["no bar", "The grammar is"]),
        ("price ~ approve | vote_margin | cohort", ["more than one bar", "^"]),
        ("approve | vote_margin", ["no tilde"]),
        ("price ~ | vote_margin", ["no treatment"]),
        ("prise ~ approve | vote_margin", ["Did you mean 'price'?"]),
        ("np.log(prise) ~ approve | vote_margin", ["Did you mean 'price'?"]),
        ("price ~ approve | vote_margin + cohort + year", ["too many terms", "^^^^"]),
        ("price * year ~ approve | vote_margin", ["outcome must be one column"]),
        ("price ~ approve | vote_margin - 50", ["cutoff="]),
        ("price ~ approve | vote_margin - cohort", ["cutoff="]),
        ("price ~ approve * year | vote_margin", ["heterogeneity("]),
        ("log(price) ~ approve | vote_margin", ["np.log"]),
        ("price ~ approve | I(vote_margin", ["cannot be read"]),
        ("price ~ approve + price | vote_margin", ["covariate too"]),
        ("price ~ approve | vote margin", ['Q("']),
        (None, ["must be text"]),
    ],
)
def test_formulas(data, formula, fragments):
    with refused(*fragments, error=FormulaError):
        DynamicRD.from_formula(formula, data)


def test_both_a_cohort_term_and_cohorts(data):
    with refused("'cohort'", "cohorts=3", error=FormulaError):
        fit(data, COHORTS, cohorts=3)


def test_the_errors_are_value_errors():
    assert issubclass(DataError, ValueError)
    assert issubclass(FormulaError, ValueError)


def covariates(text):
    return {"formula": f"price ~ approve + {text} | vote_margin"}


@pytest.mark.parametrize(
    ("options", "limit"),
    [
        ({"window": (0, 501)}, "500"),
        ({"window": (-(10**12), 10**12)}, "500"),
        ({"window": (-300, 300)}, "500"),
        ({"lookback": 501}, "500"),
        (covariates("lag(price, 10**9)"), "500"),
        ({"formula": POOLED + " " * 10_000}, "10,000"),
        (covariates("C(row) + C(district)"), "1,000"),
        (covariates("C(district):C(year)"), "1,000"),
        (covariates(" * ".join(f"lag(year, {n})" for n in range(40))), "1,000"),
        (covariates(f"({' + '.join(f'lag(year, {n})' for n in range(40))}) ** 40"), "1,000"),
        (covariates("bs(year, df=5000)"), "1,000"),
        ({"lookback": 10**400}, "500"),
        ({"p": 9}, "8"),
        ({"q": 10**6}, "8"),
    ],
)
def test_limits_are_refused_before_anything_large_is_built(data, options, limit):
    def run():
        with refused(limit, error=(DataError, FormulaError)):
            fit(data.assign(row=data.index), **options)

    assert peak_memory(run) < 20e6


@pytest.mark.extended
def test_the_limits_themselves_are_allowed(data):
    assert fit(data, window=(0, 500), lookback=0).nobs > 0
    assert fit(data, p=8, window=(0, 0)).nobs > 0
    with refused("8"):
        OneStepRD.from_formula(POOLED, data, degree=9)


def test_100_000_units_on_scattered_days():
    rng, n = np.random.default_rng(0), 100_000
    margin = np.column_stack([rng.normal(size=n), np.full((n, 2), np.nan)])
    days = rng.integers(0, 30_000, (n, 1)) + np.arange(3)
    data = pd.DataFrame(
        {
            "id": np.arange(n).repeat(3),
            "date": pd.Timestamp("1930-01-01") + pd.to_timedelta(days.ravel(), unit="D"),
            "vote_margin": margin.ravel(),
            "approve": margin.ravel() >= 0,
            "price": (rng.normal(size=(n, 3)) + (margin[:, :1] >= 0)).ravel(),
        }
    )

    def run():
        res = fit(data, lookback=0, window=(0, 2))
        assert (abs(res.params - 1) < 4 * res.bse).all()
        assert res.nobs == n

    assert peak_memory(run) < 100e6

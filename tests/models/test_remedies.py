"""A remedy, pasted from its message into the model that gave it, leads to the right result."""

import io
import re

import numpy as np
import pandas as pd
import pytest

from dynrd import DynamicRD, OneStepRD, RecursiveRD, StackedRD, build_panel, datasets
from tests import processes
from tests.helpers import COHORTS, POOLED, assert_same, fit
from tests.messages import MODELS, codes, codes_in, codes_of, said, said_of

KEYS = {"unit": "district", "time": "year", "running": "vote_margin", "treatment": "approve"}
each_model = pytest.mark.parametrize("cls", MODELS)


@pytest.fixture
def data(data):
    return data.query("district <= 200").copy()


def run(cls, data, formula=POOLED, **options):
    return cls.from_formula(formula, data, **{"window": (0, 1)} | options).fit()


def pasted(pattern, text, **names):
    """Evaluate the first code in `text` that `pattern` matches, as options if it sets any."""
    code = re.search(pattern, text)[0]
    return eval(f"dict({code})" if re.match(r"\w+=", code) else code, {"pd": pd, **names})


@each_model
def test_a_missing_threshold_keeps_its_treatment(data, cls):
    data["threshold"] = np.where(data.index % 50, 0.0, np.nan)
    text = said_of(data, cls=cls, cutoff="threshold")
    options = pasted(r"subset=\S+\(\)", text, data=data)
    res = run(cls, data, cutoff="threshold", **options)
    assert res.model._dataset.treated.sum() == data.approve.sum()
    if cls in (DynamicRD, RecursiveRD):  # The others need the margins of all votes as controls.
        assert_same(res, run(cls, data, **options))


@each_model
def test_the_span_on_record(data, cls):
    known = data.year <= 10
    longer = data.assign(vote_margin=data.vote_margin.where(known), approve=data.approve * known)
    options = pasted(r"covered=\(.*?\)", said_of(longer, cls=cls))
    assert_same(run(cls, longer, **options), run(cls, data[known]))


@each_model
def test_an_index_with_the_period_first(data, cls):
    indexed = data.set_index(["year", "district"]).rename_axis([None, None])
    text = said_of(indexed, cls=cls, window=(0, 0))
    named = pasted(r"data\.rename_axis\(.*?\)", text, data=indexed)
    assert_same(
        run(cls, named, **pasted(r"unit='\w+'", text), **pasted(r"time='\w+'", text)),
        run(cls, data),
    )


@pytest.mark.parametrize(
    ("spell", "pattern"),
    [
        (lambda t: 20011 + 10 * (t // 3) + t % 3, r"data\['year'\]\.rank\(.*?\)"),
        (lambda t: 33_000 + 1461 * t // 4, r"pd\.to_datetime\(.*'\)"),
        (lambda t: 19_900_630 + 10_000 * t + (t % 2) * 100, r"pd\.to_datetime\(.*'\)"),
    ],
)
def test_coded_periods(data, spell, pattern):
    coded = data.assign(year=spell(data.year))
    coded["year"] = pasted(pattern, said_of(coded, cls=OneStepRD), data=coded)
    assert_same(run(OneStepRD, coded), run(OneStepRD, data))


@pytest.mark.parametrize(("before", "sep"), [("", ";"), ("", "\t"), ("Votes,,,,,\n\n", ",")])
def test_a_misread_file(data, before, sep):
    file = before + data.to_csv(index=False, sep=sep)
    options = pasted(r"sep='.*?'|header=\d", said_of(pd.read_csv(io.StringIO(file))))
    assert_same(fit(pd.read_csv(io.StringIO(file), **options)), fit(data), rtol=1e-7)


@pytest.mark.parametrize("spelling", ["{:.2f}", "${:.2f}"])
def test_blanking_bad_text_keeps_the_numbers(data, spelling):
    data["price"] = (10 + data.price).round(2).mask(data.index % 40 == 0)
    text = data.assign(price=data.price.map(spelling.format).mask(data.price.isna(), "tbd"))
    text["price"] = pasted(r"(?<=missing with ).*?\)(?=\. )", said_of(text), data=text)
    assert_same(fit(text), fit(data))


def test_the_term_for_yes_has_the_right_sign(data):
    words = np.where(data.approve, "Passed", np.where(data.district % 2, "Lapsed", "Failed"))
    named = data.assign(**{"the result": words})
    term = re.search(r'I\(.*?"\)(?=;)', said_of(named, 'price ~ Q("the result") | vote_margin'))[0]
    assert_same(fit(named, f"price ~ {term} | vote_margin"), fit(data))


def test_a_square(data):
    data["z"] = np.sin(data.index)
    term = re.search(r"I\(.*?\)", said_of(data, "price ~ approve + z^2 | vote_margin"))[0]
    expected = fit(data.assign(square=data.z**2), "price ~ approve + square | vote_margin")
    assert_same(fit(data, f"price ~ approve + {term} | vote_margin"), expected)


@each_model
def test_a_list_of_votes_is_sent_to_the_model_that_takes_it(data, cls):
    text = said_of(data.dropna(), cls=cls)
    assert "use DynamicRD with" in text
    options = pasted(r"window=\(.*?\)", text) | pasted(r"lookback=\d", text)
    assert_same(fit(data.dropna(), **options), fit(data, **options))


@pytest.mark.parametrize(
    ("cls", "window"),
    [
        (OneStepRD, (1, 5)),
        (RecursiveRD, (1, 5)),
        (RecursiveRD, (2, 5)),
        (OneStepRD, (0, 1)),
        (StackedRD, (0, 0)),
    ],
)
def test_the_offered_window_draws_no_more_advice(cls, window):
    data = datasets.load_referenda()
    options = pasted(r"(?<=ass |ith )window=\(.*?\)", said_of(data, cls=cls, window=window))
    assert not {"window-omits-vote", "window-too-short"} & set(codes_of(data, cls=cls, **options))


def serials(years):
    return (pd.to_datetime(years.astype(str) + "-11-05") - pd.Timestamp("1899-12-30")).dt.days


SPELLINGS = {
    "year": lambda years: years,
    "serial": serials,
    "school year": lambda years: years.map(lambda year: f"{year - 1}-{year % 100:02d}"),
    "June": lambda years: years.astype(str) + "-06-30",
    "December": lambda years: pd.to_datetime(years.astype(str) + "-12-31"),
    "November before": lambda years: (years - 1).astype(str) + "-11-05",
}


@pytest.mark.parametrize(
    ("own", "theirs", "pattern", "table"),
    [
        ("school year", "November before", r"year_end=\d+", None),
        ("June", "November before", r"year_end=\d+", None),
        ("year", "June", r"year_end=\d+", None),
        ("December", "serial", r"pd\.to_datetime\(.*'\)", "votes"),
        ("June", "year", r"pd\.to_datetime\(.*year", "outcomes"),
        ("school year", "year", r"outcomes\[.*\+ 1", "outcomes"),
    ],
)
def test_two_calendars(data, own, theirs, pattern, table):
    data["year"] += 1990
    outcomes, votes = data[["district", "year", "price"]], data.dropna().drop(columns="price")
    tables = {
        "outcomes": outcomes.assign(year=SPELLINGS[own](outcomes.year)),
        "votes": votes.assign(year=SPELLINGS[theirs](votes.year)),
    }
    options = pasted(pattern, said(build_panel, **tables, **KEYS), **tables)
    if table is not None:
        tables[table]["year"], options = options, {}
    assert not codes(build_panel, **tables, **KEYS, **options)
    assert_same(fit(build_panel(**tables, **KEYS, **options)), fit(data))


def test_keys_that_lost_their_zeros(data):
    outcomes = data[["year", "price"]].assign(district=data.district.map("{:03d}".format))
    votes = data.dropna().drop(columns="price").astype({"district": float})
    cleaning = re.search(r"\['district'\]\.astype.*\)", said(build_panel, outcomes, votes, **KEYS))[
        0
    ]
    votes["district"] = eval(f"votes{cleaning}")
    assert_same(fit(build_panel(outcomes, votes, **KEYS)), fit(data))


def test_no_single_cutoff_is_urged_where_thresholds_differ(data):
    data["threshold"] = np.where(data.district % 2, 55, 67)
    data["share"] = data.threshold + 50 * data.vote_margin
    assert "No one cutoff on 'share' fits" in said_of(data, "price ~ approve | share")
    assert not codes_of(data, "price ~ approve | share", cutoff="threshold")


def test_a_term_in_subset_is_not_taken_for_a_column(data):
    text = said_of(data, subset="I(approve == 0)")
    assert "not a term" in text
    assert "Did you mean" not in text


def test_a_condition_whose_slope_differs_by_cohort():
    data, truth = processes.uneven(0, "condition", n=40_000)
    options = {"formula": COHORTS, "method": "joint", **processes.DESIGN}
    text = said(fit, data, conditional_on="z", **options)
    remedy = pasted(r'conditional_on=".*?"', text) | options
    res = fit(data.assign(x=data.z * 1.0), **remedy)
    assert (abs(res.params - truth) < 3 * res.bse).all()
    even = fit(processes.confounded(0, n=40_000)[0], conditional_on="z", **options)
    assert "slopes-differ" not in codes_in(res) + codes_in(even)


def test_later_passes_where_the_outcome_comes_every_other_period(data):
    data["passed_later"] = data.vote_margin.lt(0) & (data.district % 5 == 0)
    data["price"] = data.price.where(data.year % 2 == 0)
    options = pasted(r"passed_later=False", said_of(data, window=(0, 0)))
    plain = data.drop(columns="passed_later")
    assert_same(
        run(DynamicRD, data, window=(0, 0), lookback=0, **options),
        run(DynamicRD, plain, window=(0, 0), lookback=0),
    )

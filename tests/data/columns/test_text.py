"""Codes for missing values, blanks and currency amounts in text columns."""

import re

import numpy as np
import pandas as pd
import pytest

from dynrd import OneStepRD
from dynrd.data.columns.numbers import read_numbers
from tests.helpers import assert_same, fit
from tests.messages import codes, codes_of, said, said_of

FORMULA, WINDOW = "price ~ approve + z | vote_margin", {"window": (0, 0)}


@pytest.fixture
def scored(data):
    return data.assign(z=np.random.default_rng(0).integers(20, 70, len(data)))


def marked(data, rows, mark):
    return data.assign(z=data.z.astype(str).mask(rows, mark))


@pytest.mark.parametrize("mark", ["-", "\u2014", "?", "no vote"])
def test_text_in_rows_without_a_vote_is_not_read(scored, mark):
    text = marked(scored, scored.vote_margin.isna(), mark)
    assert_same(fit(text, FORMULA, **WINDOW), fit(scored, FORMULA, **WINDOW))


@pytest.mark.parametrize("mark", ["..", ".a", "#DIV/0!", "Missing", "not reported", "(NA)", r"\N"])
def test_placeholders_that_can_only_mean_missing(mark):
    column = pd.Series(["20", "31", "45", *[mark] * 5])
    np.testing.assert_array_equal(read_numbers(column), [20, 31, 45, *[np.nan] * 5])


@pytest.mark.parametrize("mark", ["-", "--", "\u2013", "*", "\u2020", "(D)", "unknown", "withheld"])
def test_numbers_among_many_placeholders_are_not_silently_dummies(scored, mark):
    text = marked(scored, scored.district % 5 > 1, mark)
    for data in (text, text.astype({"z": "category"})):
        assert "'z'" in said(OneStepRD.from_formula, FORMULA, data) + said_of(
            data, FORMULA, **WINDOW
        )


def test_a_dash_may_be_zero():
    assert "dash means 0" in said(read_numbers, pd.Series(["$ 1,200.50", "$ -"], name="z"))


@pytest.mark.parametrize(
    ("text", "numbers"),
    [
        (["$1,200", "$2,450"], [1200, 2450]),
        (["(£1,200)", "-£2,450", "0"], [-1200, -2450, 0]),
        (["$1,200", 2450], [1200, 2450]),
        (["$1.200", "$2.450"], [1.2, 2.45]),
    ],
)
def test_money(text, numbers):
    assert read_numbers(pd.Series(text)).tolist() == numbers


@pytest.mark.parametrize("text", [["1,200 €", "2,450 €"], ["€1.200", "€750"], ["1,200%", "2,450%"]])
def test_both_remedies_for_an_ambiguous_separator_work(text):
    data = pd.DataFrame({"z": text})
    calls = re.findall(r"data\[.*?True\)", said(read_numbers, data.z))
    assert [read_numbers(eval(call, {"data": data}))[0] for call in calls] == [1200, 1.2]


@pytest.mark.parametrize("blank", ["", "  ", "."])
@pytest.mark.parametrize("dtype", [object, "string", "category"])
def test_a_comparison_with_a_blank_is_missing(data, blank, dtype):
    area = pd.Series(np.array(["urban", "rural", blank])[data.district % 3], dtype=dtype)
    data = data.assign(area=area, z=np.array([1, 0, np.nan])[data.district % 3])
    expected = fit(data, FORMULA, **WINDOW)
    for term in ("I(area == 'urban')", "I('rural' != lag(area))"):
        assert_same(fit(data, FORMULA.replace("z", term), **WINDOW), expected)


def test_blanks_that_are_meant(data):
    data["z"] = data.district % 3 == 2
    data["box"], data["area"] = (
        np.where(data.z, "x", ""),
        np.array(["a", "b", ""])[data.district % 3],
    )
    for term in ("I(box == 'x')", "box.isin(['x'])", "I(area == '')", "area.isin(['', 'c'])"):
        formula = FORMULA.replace("z", term)
        assert_same(fit(data, formula, **WINDOW), fit(data, FORMULA, **WINDOW))
        assert not said_of(data, formula, **WINDOW)


@pytest.mark.parametrize("blank", ["", None])
@pytest.mark.parametrize(
    "term", ["area.isin(['a'])", "np.where(area == 'a', 1, 0)", "area.eq('a')"]
)
def test_a_function_that_counts_blanks_as_answers(data, term, blank):
    data["area"] = np.array(["a", "b", blank])[data.district % 3]
    assert "blank-text" in codes_of(data, FORMULA.replace("z", term), **WINDOW)
    assert "blank-text" in codes(fit(data, **WINDOW).by, term)
    data["area"] = np.array(["a", "b", "c"])[data.district % 3]
    assert not said_of(data, FORMULA.replace("z", term), **WINDOW)

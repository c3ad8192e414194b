"""The order of votes within a period, votes listed twice, and dates stored as numbers."""

import calendar
import io
import re
import runpy

import numpy as np
import pandas as pd
import pytest

from dynrd import build_panel
from dynrd.data.ballots import calendars
from dynrd.data.columns.periods import read_times
from tests.helpers import refused
from tests.messages import codes, raised, said

KEYS = {"unit": "town", "running": "share", "cutoff": 50, "keep": "first"}
SCHOOL = "2001-02"
NAMES = pd.date_range("2001-01-01", periods=12, freq="MS").month_name().tolist()


def loss_then_pass(period, when, time="year", order="month", **options):
    """Return the kept vote's share, which is 48 for the loss, and the diagnostics' codes."""
    outcomes = pd.DataFrame({"town": ["a"], time: [period], "price": 0.0})
    votes = pd.DataFrame({"town": "a", time: [period] * 2, order: when, "share": [48, 55]})
    options = KEYS | {"time": time, "order": order} | options
    kept = build_panel(outcomes, votes, **options).share[0]
    return kept, codes(build_panel, outcomes, votes, **options)


def ordered(values, categories=None):
    return pd.Categorical(values, categories, ordered=True)


def from_stata(values):
    file = io.BytesIO()
    pd.DataFrame({"x": pd.Categorical(values)}).to_stata(file)
    return pd.read_stata(io.BytesIO(file.getvalue())).x


@pytest.mark.parametrize(
    "months",
    [
        ["Nov", "Mar"],
        ["november", "Feb."],
        [11, 3],
        ["11", "03"],
        from_stata(["November", "March"]),
        ordered(["November", "March"], NAMES),
        ordered(["November", "March"], NAMES[6:] + NAMES[:6]),
    ],
)
def test_autumn_comes_first_in_a_year_that_is_not_the_calendar_s(months):
    assert loss_then_pass(SCHOOL, months) == (48, [])
    assert loss_then_pass(SCHOOL, months, year_end=8) == (48, [])
    assert loss_then_pass(2002, months, "fy", year_end=6) == (48, [])
    assert loss_then_pass(pd.Period("2002", pd.offsets.YearEnd(month=6)), months) == (48, [])
    assert loss_then_pass(pd.Timestamp("2002-06-30"), months, year_end=6) == (48, [])


def test_a_year_s_end_is_asked_for_where_it_decides():
    for period, time in ((SCHOOL, "year"), (2002, "fiscal_year"), ("2002-06-30", "year")):
        assert loss_then_pass(period, ["Nov", "May"], time)[1] == ["uncertain-order"]
        assert loss_then_pass(period, ["Nov", "May"], time, year_end=6) == (48, [])
        assert loss_then_pass(period, ["May", "Nov"], time, year_end=3) == (48, [])
    with refused("calendar years with months", "'fiscal_year'"):
        loss_then_pass(2002, [11, 3], year_end=6)


def test_numbers_that_may_not_be_months():
    assert loss_then_pass(SCHOOL, [1, 2], order="round") == (48, [])
    assert loss_then_pass(SCHOOL, [5, 9], order="fiscal_month") == (48, ["uncertain-order"])
    assert loss_then_pass(SCHOOL, ordered([5, 9]), order="fiscal_month") == (48, [])


@pytest.mark.parametrize(
    "when", [["March", "August"], ["Jun", "Dec"], ["3", "11"], ["3/14/2002", "11/5/2002"]]
)
def test_the_alphabet_does_not_order_a_stata_file(when):
    column = from_stata([*when, "April"] if when[0].isalpha() else when)
    assert column.cat.ordered
    assert column.cat.codes[0] > column.cat.codes[1]
    assert loss_then_pass(2002, column[:2])[0] == 48


def test_other_categories_keep_their_order_unless_it_looks_alphabetical():
    assert loss_then_pass(2002, ordered(["first", "second"])) == (48, [])
    assert loss_then_pass(2002, ordered(["Nov", "Mar"], ["Nov", "Mar"])) == (48, [])
    assert loss_then_pass(2002, from_stata(["primary", "general"]))[1] == ["uncertain-order"]


def test_english_month_names_are_read_in_any_locale(monkeypatch):
    """The other locale is the worst case: it uses the English abbreviations for other months."""
    short = [name[:3] for name in NAMES]
    monkeypatch.setattr(calendar, "month_name", ["", *(f"mese {n}" for n in range(1, 13))])
    monkeypatch.setattr(calendar, "month_abbr", ["", *short[::-1]])
    read_order = runpy.run_path(calendars.__file__)["read_order"]  # As if imported in that locale.
    for names in (NAMES, short):
        order = read_order(pd.Series(names, name="month"), np.full(12, np.nan), (12,))
        assert order.when.tolist() == list(range(12))
        times = read_times(pd.Series([f"23 {name} 2001" for name in names], name="day"))
        dates = times.ticks[times.codes].astype("M8[D]").astype(str)
        assert dates.tolist() == [f"2001-{month:02d}-23" for month in range(1, 13)]


OUTCOMES = pd.DataFrame({"town": "a", "year": [2002, 2003], "price": 0.0})
DATES = pd.to_datetime(["2001-11-01", "2001-11-01", "2002-11-01"])
VOTES = pd.DataFrame({"town": "a", "day": DATES, "share": [60, 55, 40], "amount": [1, 2, 4]})
DATED = KEYS | {"time": "year", "date": "day", "year_end": 6}


def test_questions_on_the_first_of_a_month_share_a_ballot():
    assert build_panel(OUTCOMES, VOTES, total="amount", **DATED).amount.tolist() == [3, 0]
    with refused("needs the order"):
        build_panel(OUTCOMES, VOTES.assign(day=DATES + pd.offsets.YearBegin()), **DATED)


def test_a_pass_that_is_listed_twice():
    options, twice = DATED | {"total": "amount"}, VOTES.iloc[[0, 1, 2, 0]].reset_index(drop=True)
    for votes in (twice, twice.reset_index()):
        (found,) = raised(build_panel, OUTCOMES, votes, **options)
        assert found.code == "duplicate-ballots"
        assert "'amount'" in found.message and "1 duplicate row" in found.message
    for votes in (twice.drop_duplicates(), twice.assign(n=range(4)), VOTES.iloc[[0, 1, 2, 2]]):
        assert not said(build_panel, OUTCOMES, votes, **options)
    assert not said(build_panel, OUTCOMES, twice, **DATED)


@pytest.mark.parametrize("name", ["day", "year"])
@pytest.mark.parametrize("serials", [[37196, 37196, 37561], ["37196"] * 3, [37196.5, 37197, 37561]])
def test_the_remedy_for_excel_s_serials_works(name, serials):
    votes = data = VOTES.drop(columns="day").assign(**{name: serials})
    options = DATED | {"date": "day" if name == "day" else None, "order": "amount"}
    text = said(build_panel, OUTCOMES, votes, **options)
    call = re.search(r"Excel's date serials, convert them with (.*'\))\.", text)[1]
    votes[name] = eval(call, {"pd": pd, "votes": votes, "data": data})
    assert build_panel(OUTCOMES, votes, **options).share[0] == 60


def test_other_numbers_for_dates():
    with refused("Stata", "1960-01-01"):
        build_panel(OUTCOMES, VOTES.assign(day=[15280, 15280, 15645]), **DATED)
    with refused("Excel's date serials", "37561"):
        build_panel(OUTCOMES, VOTES.assign(day=[*DATES[:2], 37561]), **DATED)

"""Fiscal years that differ by unit, periods of several years, and ordered categories."""

import numpy as np
import pandas as pd
import polars as pl
import pytest

from dynrd import DynamicRD, build_panel, datasets
from tests.helpers import COHORTS, refused
from tests.messages import codes, said

KEYS = {"unit": "town", "time": "year", "running": "share", "cutoff": 50, "keep": "first"}
DATED = KEYS | {"date": "day"}
FISCAL = pd.DataFrame(
    {"town": list("aaabbb"), "year": [2001, 2002, 2003] * 2, "closes": [6] * 3 + [12] * 3}
)
VOTES = pd.DataFrame(
    [
        ("a", "2001-06-30", 41),
        ("a", "2001-07-01", 52),
        ("b", "2001-07-01", 43),
        ("b", "2003-01-01", 54),
    ],
    columns=["town", "day", "share"],
)
ODD_YEARS = pd.DataFrame({"town": list("aaabbb"), "year": [2001, 2003, 2005] * 2})


def placed(panel):
    """Map each kept vote's share to its period."""
    return panel.dropna(subset="share").set_index("share").year.to_dict()


def last_days(outcomes):
    first = pd.to_datetime({"year": outcomes.year, "month": outcomes.closes, "day": 1})
    return first + pd.offsets.MonthEnd()


@pytest.mark.parametrize(
    "outcomes",
    [
        FISCAL,
        FISCAL[::-1],
        FISCAL.assign(closes=FISCAL.closes.map({6: "June", 12: "Dec"})),
        FISCAL.assign(closes=FISCAL.closes.where(FISCAL.year == 2002)),
        FISCAL.assign(year=last_days(FISCAL)),
        FISCAL.assign(year=last_days(FISCAL) + pd.Timedelta(days=1) - pd.DateOffset(years=1)),
    ],
)
def test_each_unit_has_its_own_fiscal_year(outcomes):
    panel = build_panel(outcomes, VOTES, year_end="closes", **DATED)
    assert placed(panel) == {41: 2001, 52: 2002, 43: 2001, 54: 2003}
    assert len(panel) == 6
    assert not said(build_panel, outcomes, VOTES, year_end="closes", **DATED)


def test_a_unit_may_change_its_fiscal_year():
    outcomes = FISCAL.assign(closes=[12, 6, 6, 12, 12, 12])
    votes = VOTES.assign(day=["2001-09-01", "2002-09-01", "2001-09-01", "2002-09-01"])
    panel = build_panel(outcomes, votes, year_end="closes", **DATED)
    assert placed(panel) == {41: 2001, 52: 2003, 43: 2001, 54: 2002}


def test_a_column_of_one_month_is_that_month():
    outcomes = FISCAL.assign(closes=6)
    by_column, by_number = (
        build_panel(outcomes, VOTES, year_end=e, **DATED) for e in ("closes", 6)
    )
    pd.testing.assert_frame_equal(by_column, by_number)


@pytest.mark.parametrize("month", [6, 12])
def test_one_year_end_for_outcomes_dated_in_different_months_is_reported(month):
    outcomes = FISCAL.assign(year=last_days(FISCAL))
    votes = VOTES.assign(day=["2002-03-01", "2002-09-01"] * 2)
    assert "vote-after-outcome" in codes(build_panel, outcomes, votes, year_end=month, **DATED)


@pytest.mark.parametrize(
    ("closes", "fragment"),
    [
        ([6, 6, 6, 12, 13, 12], "13 in row 4"),
        ("summer", "must hold months"),
        (last_days(FISCAL), ".dt.month"),
        (np.nan, "must hold months"),
        ([6, 6, 6, None, None, None], "every row of 1 unit"),
    ],
)
def test_a_column_that_holds_no_months_is_refused(closes, fragment):
    with refused(fragment):
        build_panel(FISCAL.assign(closes=closes), VOTES, year_end="closes", **DATED)


def test_year_ends_that_differ_need_dated_votes():
    with refused("date="):
        build_panel(FISCAL, VOTES.assign(year=2001), year_end="closes", order="day", **KEYS)


def test_a_vote_joins_the_first_period_that_ends_on_or_after_it():
    panel = build_panel(ODD_YEARS, VOTES, year_end=6, step=2, **DATED)
    assert placed(panel) == {41: 2001, 52: 2003, 43: 2003}
    assert panel.passed_later.tolist() == [0, 0, 0, 0, 1, 0]
    assert panel.year.tolist() == ODD_YEARS.year.tolist()
    assert "pass step=2" in said(build_panel, ODD_YEARS, VOTES, year_end=6, **DATED)


def test_units_may_be_measured_in_different_years():
    outcomes = FISCAL.assign(year=[2001, 2003, 2005, 2000, 2002, 2004])
    panel = build_panel(outcomes, VOTES, year_end="closes", step=2, **DATED)
    assert placed(panel) == {41: 2001, 52: 2003, 43: 2002, 54: 2004}
    assert panel.year.tolist() == outcomes.year.tolist()


@pytest.mark.parametrize("order", [None, "month"])
def test_the_earlier_year_of_a_long_period_comes_first(order):
    votes = pd.DataFrame({"town": "a", "year": [2002, 2003], "month": [11, 3], "share": [48, 55]})
    panel = build_panel(ODD_YEARS, votes, step=2, order=order, **KEYS)
    assert placed(panel) == {48: 2003}
    assert panel.passed_later.sum() == 1


def test_a_step_counts_the_outcomes_own_unit_of_time():
    outcomes = pd.DataFrame(
        {"town": "a", "year": pd.period_range("2001Q2", periods=5, freq="Q")[::2]}
    )
    panel = build_panel(outcomes, VOTES[:2], step=2, **DATED)
    assert placed(panel) == {41: pd.Period("2001Q2"), 52: pd.Period("2001Q4")}


@pytest.mark.parametrize(("step", "fragment"), [(3, "multiple of 3"), (0, "step"), (1.5, "step")])
def test_a_step_that_does_not_fit_is_refused(step, fragment):
    with refused(fragment):
        build_panel(ODD_YEARS, VOTES, year_end=6, step=step, **DATED)


@pytest.mark.parametrize("seasons", [["spring", "fall"], ["rainy", "dry"]])
def test_a_polars_enum_orders_the_votes(seasons):
    season = pl.Series(seasons[::-1], dtype=pl.Enum(seasons))
    votes = pl.DataFrame({"town": "a", "year": 2001, "share": [55, 48], "season": season})
    assert placed(build_panel(FISCAL, votes, order="season", **KEYS)) == {48: 2001}


def test_a_polars_enum_orders_the_cohorts():
    data = datasets.load_referenda()
    eras = np.where(data.year < data.year.median(), "old", "new").tolist()
    frame = pl.DataFrame({name: data[name].to_numpy() for name in data.drop(columns="cohort")})
    frame = frame.with_columns(cohort=pl.Series(eras, dtype=pl.Enum(["old", "new"])))
    cells = DynamicRD.from_formula(COHORTS, frame, window=(0, 0)).fit().cells
    assert cells.index.unique("cohort").tolist() == ["old", "new"]

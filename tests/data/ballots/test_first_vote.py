"""Which vote build_panel keeps, and the period that it puts it in."""

import numpy as np
import pandas as pd
import pytest

from dynrd import build_panel
from tests.helpers import assert_same, fit, refused
from tests.messages import codes, raised, said

TOWNS = {"unit": "town", "time": "year", "running": "share", "cutoff": 50}
KEYS = {"unit": "district", "time": "year", "running": "vote_margin", "treatment": "approve"}
OUTCOMES = pd.DataFrame({"town": list("abcde"), "year": 2001, "price": 0.0})
VOTES = pd.DataFrame(
    [
        ("a", 4, 49, 1),  # A loss, and its successful re-run.
        ("a", 11, 55, 2),
        ("b", 6, 45, 4),  # Three questions on one ballot.
        ("b", 6, 52, 8),
        ("b", 6, 60, 16),
        ("c", 3, 51, 32),  # Two passes.
        ("c", 11, 70, 64),
        ("d", 3, 40, 128),  # Two losses.
        ("d", 11, 48, 256),
    ],
    columns=["town", "month", "share", "amount"],
).assign(year=2001)
DATES = pd.to_datetime(VOTES[["year", "month"]].assign(day=5))


@pytest.mark.parametrize(
    "month",
    [
        VOTES.month,
        VOTES.month.astype(str),
        DATES,
        DATES.dt.strftime("%Y-%m-%d"),
        DATES.dt.month_name(),
        DATES.dt.strftime("%b"),
        pd.Categorical(np.where(VOTES.month < 7, "spring", "fall"), ["spring", "fall"], True),
    ],
)
def test_the_best_vote_of_the_first_date_is_kept(month):
    votes, options = VOTES.assign(month=month), {"keep": "first", "order": "month", **TOWNS}
    panel = build_panel(OUTCOMES, votes, total="amount", **options)
    np.testing.assert_array_equal(panel.share, [49, 60, 51, 40, np.nan])
    np.testing.assert_array_equal(panel.amount, [0, 24, 32, 0, np.nan])
    assert panel.passed_later.tolist() == [1, 0, 1, 0, 0]
    assert panel.n_votes.tolist() == [2, 3, 2, 2, 0]
    assert panel.equals(build_panel(OUTCOMES, votes[::-1], total=["amount"], **options))
    assert not said(build_panel, OUTCOMES, votes, **options)


def test_the_default_keeps_the_best_and_counts_the_losses_that_it_replaces():
    panel = build_panel(OUTCOMES, VOTES, total="amount", **TOWNS)
    np.testing.assert_array_equal(panel.share, [55, 60, 70, 48, np.nan])
    np.testing.assert_array_equal(panel.amount, [2, 24, 96, 0, np.nan])
    assert "passed_later" not in panel
    for order, n_periods in ((None, "2 periods"), ("month", "1 period")):
        (found,) = raised(build_panel, OUTCOMES, VOTES, order=order, **TOWNS)
        assert found.code == "replaced-votes"
        assert n_periods in found.message
    assert "replaced-votes" in said(build_panel, OUTCOMES, VOTES[2:], order="month", **TOWNS)
    assert not said(build_panel, OUTCOMES, VOTES[2:5], order="month", **TOWNS)


def test_dates_order_the_votes_unless_they_only_name_the_year():
    options = {"keep": "first", "year_end": 12, **TOWNS}
    assert build_panel(OUTCOMES, VOTES.assign(year=DATES), **options).share[0] == 49
    for year in (2001, pd.Timestamp("2001-01-01")):
        with refused("order=", "9 votes"):
            options["year_end"] = None if year == 2001 else 12
            build_panel(OUTCOMES, VOTES.assign(year=year), **options)
    with refused("2 votes", "Fill in 'month'"):
        votes = VOTES.assign(month=VOTES.month.mask(VOTES.index == 0))
        build_panel(OUTCOMES, votes, keep="first", order="month", **TOWNS)


def test_november_comes_before_april_in_a_fiscal_year():
    votes = VOTES.assign(year=DATES.mask(VOTES.month == 11, pd.Timestamp("2000-11-05")))
    panel = build_panel(OUTCOMES, votes, keep="first", order="month", year_end=6, **TOWNS)
    np.testing.assert_array_equal(panel.share, [55, 60, 70, 48, np.nan])


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("cutoff", [0, 0.5, 100])
def test_a_wrong_cutoff_does_not_reverse_the_passing_side(sign, cutoff):
    votes = VOTES.assign(won=VOTES.share > 50, share=sign * VOTES.share)
    panel = build_panel(OUTCOMES, votes, treatment="won", **TOWNS | {"cutoff": cutoff})
    np.testing.assert_array_equal(sign * panel.share, [55, 60, 70, 48, np.nan])


def test_thresholds_that_were_not_given():
    votes = VOTES.assign(won=VOTES.share > np.where(VOTES.town == "b", 66, 50))
    assert "uncertain-best-vote" in codes(build_panel, OUTCOMES, votes, treatment="won", **TOWNS)


@pytest.fixture
def tables(data):
    """Outcomes of the years 1991 to 2004, and votes in the November or April before each June."""
    votes = data.dropna().drop(columns="price")
    day = np.where(votes.district % 2, "-11-05", "-04-02").astype(object)
    dates = pd.to_datetime((1990 + votes.year - votes.district % 2).astype(str) + day)
    return data[["district", "price"]].assign(year=data.year + 1990), votes.assign(year=dates)


@pytest.mark.parametrize(
    "spell",
    [
        lambda year: year,
        lambda year: f"{year - 1}-{year % 100:02d}",
        lambda year: f"{year}-06-30",
        lambda year: pd.Timestamp(year - 1, 7, 1),
    ],
)
def test_year_end_puts_votes_into_fiscal_years(tables, clean, spell):
    outcomes, votes = tables
    outcomes["year"] = outcomes.year.map(spell)
    if isinstance(spell(2001), pd.Timestamp) or str(spell(2001)).endswith("-06-30"):
        assert codes(build_panel, outcomes, votes, **KEYS) == ["vote-after-outcome"]
    else:
        with refused("year_end="):
            build_panel(outcomes, votes, **KEYS)
    assert not said(build_panel, outcomes, votes, year_end=6, **KEYS)
    assert_same(fit(build_panel(outcomes, votes, year_end=6, **KEYS)), clean)


def test_year_end_must_agree_with_fiscal_periods(tables):
    outcomes, votes = tables
    ends = pd.to_datetime(outcomes.year.astype(str) + "-06-30")
    outcomes["year"] = ends.dt.to_period(pd.offsets.YearEnd(month=6))
    assert not said(build_panel, outcomes, votes, year_end=6, **KEYS)
    with refused("has its own"):
        build_panel(outcomes, votes, year_end=9, **KEYS)


@pytest.mark.parametrize("day", ["-01-01", "-12-31"])
def test_calendar_years_draw_no_warning(tables, day):
    outcomes, votes = tables
    assert not said(
        build_panel, outcomes.assign(year=outcomes.year.astype(str) + day), votes, **KEYS
    )


@pytest.mark.parametrize(
    ("options", "fragment"),
    [
        ({"year_end": 6}, "holds numbers"),
        ({"year_end": 13}, "from 1 to 12"),
        ({"keep": "last"}, "'first'"),
        ({"order": "town"}, "order='town' must hold"),
        ({"total": "share"}, "not an amount"),
    ],
)
def test_options_that_cannot_be_used(options, fragment):
    with refused(fragment):
        build_panel(OUTCOMES, VOTES, **TOWNS, **options)


def test_votes_outside_the_outcomes_periods(data):
    outcomes, votes = data[["district", "year", "price"]], data.dropna().drop(columns="price")
    assert not said(build_panel, outcomes.query("year > 2"), votes, **KEYS)
    (found,) = raised(build_panel, outcomes.query("year < 8"), votes, **KEYS)
    assert found.code == "unmatched-periods"
    assert "1 to 7" in found.message
    votes.iloc[0, votes.columns.get_loc("year")] = 2004
    (found,) = raised(build_panel, outcomes, votes, **KEYS)
    assert found.code == "unmatched-periods"
    assert " 1 vote " in found.message


def test_date_places_and_orders_the_votes():
    votes = VOTES.drop(columns="year").assign(day=DATES.dt.strftime("%Y-%m-%d"))
    dated = build_panel(OUTCOMES, votes, date="day", year_end=12, keep="first", **TOWNS)
    by_month = build_panel(OUTCOMES, VOTES, order="month", keep="first", **TOWNS)
    pd.testing.assert_frame_equal(dated.drop(columns="day"), by_month)
    assert dated.day[0] == "2001-04-05"
    with refused("date="):
        build_panel(OUTCOMES, votes, **TOWNS)
    with refused("year_end="):
        build_panel(OUTCOMES, votes, date="day", **TOWNS)
    with refused("'month' must hold dates"):
        build_panel(OUTCOMES, votes, date="month", **TOWNS)


def test_dated_votes_fill_the_periods_on_record_but_not_a_sparse_start(data):
    votes = data.dropna().drop(columns=["price", "cohort"])
    votes = votes[(votes.year > 2) | (votes.district < 20)]
    votes = votes.assign(day=(votes.pop("year") + 2000).astype(str) + "-05-03")
    data["year"] += 2000
    outcomes = data.loc[data.year > 2006, ["district", "year", "price"]]
    panel = build_panel(outcomes, votes, date="day", year_end=12, **KEYS)
    rows = panel.groupby("year").size()
    assert (rows.loc[2003:2006] == votes.district.nunique()).all()
    assert panel[panel.year < 2003].held.all()
    whole = data.assign(price=data.price.where(data.year > 2006))[data.year > 2002]
    assert_same(fit(panel), fit(whole))

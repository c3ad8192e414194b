"""One kind of vote among several."""

import numpy as np
import pandas as pd
import pytest

from dynrd import EstimationWarning, build_panel
from tests.helpers import refused
from tests.messages import raised, said

TOWNS = {"unit": "town", "time": "year", "running": "share", "cutoff": 50}
FIRST = TOWNS | {"keep": "first", "order": "month"}
OUTCOMES = pd.DataFrame({"town": list("abcdefgh"), "year": 2001, "price": 0.0})
VOTES = pd.DataFrame(
    [
        ("a", 5, "pool", 48, 1),  # A school passes on the same ballot.
        ("a", 5, "school", 60, 2),
        ("b", 3, "school", 55, 4),  # One passes before, and another after.
        ("b", 5, "pool", 52, 8),
        ("b", 11, "school", 70, 16),
        ("c", 5, "pool", 45, 32),  # One passes after.
        ("c", 11, "school", 51, 64),
        ("d", 5, "school", 58, 128),  # No pool.
        ("e", 5, "school", 40, 256),
        ("f", 3, "school", 30, 512),  # Two pools pass together, and a third later.
        ("f", 5, "pool", 53, 1024),
        ("f", 5, "pool", 57, 2048),
        ("f", 11, "pool", 80, 4096),
        ("g", 5, "pool", 49, 8192),
    ],
    columns=["town", "month", "kind", "share", "amount"],
).assign(year=2001)
POOL = VOTES.kind == "pool"
NAN = np.nan


@pytest.mark.parametrize(
    "subset", ["pool", POOL, POOL[::-1], POOL.to_numpy(), POOL.tolist(), POOL.astype("boolean")]
)
def test_the_first_vote_of_the_subset_is_kept(subset):
    votes = VOTES.assign(pool=POOL.astype(int))
    panel = build_panel(OUTCOMES, votes, subset=subset, total="amount", **FIRST)
    np.testing.assert_array_equal(panel.share, [48, 52, 45, NAN, NAN, 57, 49, NAN])
    np.testing.assert_array_equal(panel.amount, [0, 8, 0, NAN, NAN, 3072, 0, NAN])
    assert panel.treated.tolist() == [0, 1, 0, 0, 0, 1, 0, 0]
    assert panel.held.tolist() == [1, 1, 1, 0, 0, 1, 1, 0]
    assert panel.n_votes.tolist() == [1, 1, 1, 0, 0, 3, 1, 0]
    assert panel.passed_other.tolist() == [1, 1, 0, 1, 0, 0, 0, 0]
    assert panel.passed_later.tolist() == [0, 1, 1, 0, 0, 1, 0, 0]
    assert not said(build_panel, OUTCOMES, votes, subset=subset, **FIRST)


def test_the_best_vote_of_the_subset_stands_for_all_of_its_kind():
    options = TOWNS | {"subset": POOL, "total": "amount"}
    with pytest.warns(EstimationWarning, match="^replaced-votes"):
        panel = build_panel(OUTCOMES, VOTES, order="month", **options)
    np.testing.assert_array_equal(panel.share, [48, 52, 45, NAN, NAN, 80, 49, NAN])
    assert panel.amount[5] == 7168
    assert panel.passed_other.tolist() == [1, 1, 0, 1, 0, 0, 0, 0]
    assert panel.passed_later.tolist() == [0, 1, 1, 0, 0, 0, 0, 0]
    with pytest.warns(EstimationWarning, match="^uncertain-order: .* 4 passed votes"):
        panel = build_panel(OUTCOMES, VOTES, **options)
    assert panel.passed_other.tolist() == [1, 1, 1, 1, 0, 0, 0, 0]
    assert not panel.passed_later.any()


@pytest.mark.parametrize("keep", ["first", "best"])
def test_a_subset_of_every_vote_changes_nothing(keep):
    options = FIRST | {"keep": keep, "total": "amount"}
    plain = build_panel(OUTCOMES, VOTES, **options)
    panel = build_panel(OUTCOMES, VOTES, subset=VOTES.share > 0, **options)
    pd.testing.assert_frame_equal(panel[plain.columns], plain)
    assert not panel.drop(columns=plain.columns).any(axis=None)


def test_only_a_date_that_decides_something_is_needed():
    def without(*rows):
        return VOTES.assign(month=VOTES.month.mask(VOTES.index.isin(rows)))

    assert not said(build_panel, OUTCOMES, without(7, 8, 9, 13), subset=POOL, **FIRST)
    for row in (0, 1):
        with refused("2 votes", "'a' in row 0", "Fill in 'month'"):
            build_panel(OUTCOMES, without(row), subset=POOL, **FIRST)


def test_an_unknown_result_is_not_silently_a_failure():
    votes = VOTES.assign(share=VOTES.share.mask(VOTES.index.isin([4, 6, 7])))
    for subset, n_votes in ((POOL, " 3 votes "), (None, " 1 vote ")):
        (found,) = raised(build_panel, OUTCOMES, votes, subset=subset, **FIRST)
        assert found.code == "missing-results"
        assert n_votes in found.message
    votes["won"] = VOTES.share > 50
    assert not said(build_panel, OUTCOMES, votes, subset=POOL, treatment="won", **FIRST)


def test_other_kinds_may_have_another_rule():
    schools = pd.concat([VOTES[~POOL]] * 5)
    schools = schools.assign(won=schools.share > 50, share=200 - 3 * schools.share)
    votes = pd.concat([VOTES[POOL].assign(won=VOTES.share > 50), schools], ignore_index=True)
    options = FIRST | {"subset": votes.kind == "pool", "treatment": "won"}
    assert build_panel(OUTCOMES, votes, **options).share[5] == 57
    assert not said(build_panel, OUTCOMES, votes, **options)


@pytest.mark.parametrize(
    ("subset", "fragment"),
    [
        ("kind", "a mask such as votes['kind'] =="),
        ("pool", "not a column of votes"),
        (POOL.astype("boolean").mask(VOTES.index == 3), "missing for 1 vote"),
        (VOTES.kind == "Pool", "false for every vote"),
        (OUTCOMES.price == 0, "votes has 14 rows"),
    ],
)
def test_subsets_that_cannot_be_used(subset, fragment):
    with refused(fragment):
        build_panel(OUTCOMES, VOTES, subset=subset, **FIRST)


def test_a_column_called_passed_other_is_not_overwritten():
    with refused("drop(columns=['passed_other'])"):
        build_panel(OUTCOMES.assign(passed_other=0), VOTES, subset=POOL, **FIRST)


def test_every_year_of_texas_with_an_athletics_vote_is_held(texas, texas_tables):
    finances, bonds = texas_tables
    bonds = bonds[bonds.date >= "1997-09-01"].eval("margin = yes / (yes + no) - 0.5")
    options = {"unit": "district", "time": "year", "running": "margin", "treatment": "passed"}
    options |= {"date": "date", "year_end": 8, "keep": "first"}
    athletics = bonds.purpose == "athletics"
    fiscal = (pd.to_datetime(bonds.date) + pd.DateOffset(months=4)).dt.year
    for subset in (~athletics, athletics):
        with pytest.warns(EstimationWarning, match="^unmatched-units: ") as caught:
            panel = build_panel(finances, bonds, subset=subset, **options)
        assert len(caught) == 1
        assert panel[["district", "year"]].equals(texas[["district", "year"]])
        held = panel[panel.held == 1]
        years = set(zip(bonds.district[subset], fiscal[subset], strict=True))
        assert set(zip(held.district, held.year, strict=True)) == years
        any_pass = panel.passed | panel.passed_later | panel.passed_other
        assert any_pass.equals(texas.passed | texas.passed_later)
    assert (len(held), held[held.year.between(2010, 2025)].margin.count()) == (609, 437)

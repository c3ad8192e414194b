"""Joining a list of votes to a panel of outcomes."""

import numpy as np
import pandas as pd
import pytest

from dynrd import EstimationWarning, build_panel
from tests.helpers import assert_same, fit, refused

KEYS = {"unit": "district", "time": "year", "running": "vote_margin"}


@pytest.fixture
def outcomes(data):
    return data[["district", "year", "price"]].sample(frac=1, random_state=0)


@pytest.fixture
def votes(data):
    return data.dropna().drop(columns="price").sample(frac=1, random_state=1)


def one_year(shares, **columns):
    """Join some votes of one town and year, beside a town with a plain pass and a plain failure."""
    own = pd.DataFrame({"town": "a", "year": 1, "share": shares, **columns})
    other = pd.DataFrame({"town": "b", "year": [1, 2], "share": [90, 10]})
    other = other.assign(**{name: {"result": ["P", "F"]}.get(name, 50) for name in columns})
    outcomes = pd.DataFrame({"town": ["a", "b"], "year": 1, "price": 0.0})
    return outcomes, pd.concat([own, other])


def kept(tables, **options):
    outcomes, votes = tables
    options = {"unit": "town", "time": "year", "running": "share", "cutoff": 50} | options
    panel = build_panel(outcomes, votes, **options)
    pd.testing.assert_frame_equal(panel, build_panel(outcomes, votes[::-1], **options))
    return panel.iloc[0]


def test_splitting_and_joining_recovers_the_panel(data, outcomes, votes, clean):
    before = outcomes.copy(), votes.copy()
    panel = build_panel(outcomes, votes, treatment="approve", **KEYS)
    columns = ["district", "year", "price", "approve", "vote_margin"]
    pd.testing.assert_frame_equal(panel[columns], data[columns])
    assert panel.held.tolist() == panel.n_votes.tolist() == data.vote_margin.notna().tolist()
    assert_same(fit(panel, held="held"), clean)
    assert outcomes.equals(before[0]) and votes.equals(before[1])


@pytest.mark.parametrize("sign", [1, -1])
def test_lesser_votes_of_the_same_period_are_only_counted(outcomes, votes, clean, sign):
    both = pd.concat([votes.assign(vote_margin=-1.0, approve=0), votes])
    both["vote_margin"] *= sign
    panel = build_panel(outcomes, both, treatment="approve", **KEYS)
    assert set(panel.n_votes) == {0, 2}
    assert_same(fit(panel), clean)
    panel = build_panel(outcomes, both, passes=">=" if sign > 0 else "<=", **KEYS)
    assert_same(fit(panel, "price ~ treated | vote_margin"), clean)


def test_which_vote_is_kept():
    assert kept(one_year([60, 56], threshold=[66.7, 55]), cutoff="threshold").share == 56
    assert kept(one_year([40, 45, np.nan], result="F"), treatment="result").share == 45
    assert kept(one_year([np.nan, 45], result=["P", "F"]), treatment="result").result == "P"
    assert kept(one_year([45, 49], result=["P", "F"]), treatment="result").share == 45
    assert kept(one_year([np.nan, 55], result="P"), treatment="result").share == 55
    assert kept(one_year([55, 55], size=[1, 2])).n_votes == 2
    assert np.isnan(kept(one_year([np.nan, 45])).treated)


def test_ties_warn_unless_the_passing_rule_is_given():
    with pytest.warns(EstimationWarning, match="^ties-assumed-passed: .* 1 vote"):
        assert kept(one_year(["50%"])).treated == 1
    assert kept(one_year([50]), passes=">").treated == 0


def test_every_period_of_either_table_is_kept(data, outcomes, votes):
    with pytest.warns(EstimationWarning, match="^unmatched-units: .* 1 unit: 1"):
        panel = build_panel(outcomes.query("year > 5 and district > 1"), votes, **KEYS)
    expected = data[(data.year > 5) & (data.district > 1) | data.vote_margin.notna()]
    np.testing.assert_array_equal(panel[["district", "year"]], expected[["district", "year"]])


def test_dates_count_in_the_outcomes_periods(outcomes, votes, clean):
    outcomes["year"] = pd.to_datetime((1990 + outcomes.year).astype(str) + "-12-31")
    votes["year"] = (1990 + votes.year).astype(str) + np.where(
        votes.district % 2, "-04-02", "-11-05"
    )
    assert_same(fit(build_panel(outcomes, votes, treatment="approve", **KEYS)), clean)


def test_indexes_several_unit_columns_blank_rows_and_shared_names(outcomes, votes, clean):
    outcomes, votes = (
        t.assign(state=t.district % 3, district=t.district // 3, note=1) for t in (outcomes, votes)
    )
    votes = votes.reindex([*votes.index, -1])
    keys = KEYS | {"unit": ["state", "district"]}
    panel = build_panel(
        outcomes.set_index(["state", "district", "year"]), votes, treatment="approve", **keys
    )
    assert {"note", "note_vote"} <= set(panel)
    assert_same(fit(panel, unit=["state", "district"]), clean)


@pytest.mark.parametrize(
    ("change", "fragments"),
    [
        (lambda o: o.assign(district=o.district.map("{:03d}".format)), ["'001' and 1", "zfill(3)"]),
        (lambda o: o.assign(district=o.district + 1000), ["no label in common"]),
        (
            lambda o: o.assign(year=pd.to_datetime((o.year + 1990).astype(str), format="%Y")),
            ["'year'", ".dt.year"],
        ),
        (lambda o: pd.concat([o, o.iloc[:1]]), ["1 duplicate row"]),
        (lambda o: o.assign(held=0), ["drop(columns=['held'])"]),
        (lambda o: o.rename(columns={"year": "Year"}), ["outcomes", "Did you mean 'Year'?"]),
    ],
)
def test_tables_that_cannot_be_joined(outcomes, votes, change, fragments):
    with refused(*fragments):
        build_panel(change(outcomes), votes, **KEYS)


def test_a_cutoff_on_another_scale(outcomes, votes):
    with refused("cutoff="):
        build_panel(outcomes, votes, cutoff=50, **KEYS)


def test_dated_votes_fall_in_the_outcomes_fiscal_years(outcomes, votes, clean):
    for table in (outcomes, votes):
        table["year"] = pd.to_datetime((1990 + table.year).astype(str) + "-11-05")
    fiscal = outcomes.assign(year=outcomes.year.dt.to_period(pd.offsets.YearEnd(month=6)))
    panel = build_panel(fiscal, votes, treatment="approve", **KEYS)
    assert panel.year.dtype == fiscal.year.dtype
    assert_same(fit(panel), clean)
    with refused("cannot match"):
        build_panel(fiscal, votes.assign(year=votes.year.dt.to_period("Y")), **KEYS)


def test_periods_that_never_meet(outcomes, votes):
    with pytest.warns(
        EstimationWarning, match="^unmatched-periods: .* ([0-9,]+) of \\1 votes.*'year'"
    ):
        build_panel(outcomes.assign(year=outcomes.year + 1990), votes, **KEYS)

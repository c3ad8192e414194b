"""The span of periods whose votes are on record, and later passes within a period."""

import numpy as np
import pandas as pd
import pytest

from dynrd import DynamicRD, OneStepRD, build_panel, simulate
from tests.helpers import POOLED, assert_same, fit, flat, refused
from tests.messages import MODELS, codes, raised

MONTHS = pd.period_range("2000-11", periods=15, freq="M")
FISCAL = pd.period_range("1990", periods=15, freq=pd.offsets.YearEnd(month=6))
RECORD_CODES = {"votes-start-late", "votes-end-early", "gap-in-votes", "ambiguous-coverage"}
BONDS, GAP = "debt_service ~ passed | margin", "gap-in-votes"


def coverage_diagnostics(data, formula=POOLED, cls=DynamicRD, **options):
    """Return the text of each diagnostic about the record of votes, by its code."""
    found = raised(lambda: cls.from_formula(formula, data, **options).fit())
    return {each.code: str(each) for each in found if each.code in RECORD_CODES}


def blank(data, rows):
    return data.assign(vote_margin=data.vote_margin.mask(rows), approve=data.approve.mask(rows, 0))


@pytest.mark.parametrize(
    ("spell", "covered"),
    [
        (lambda t: t, [3.0, "11"]),
        (lambda t: 1990 + 2 * t, (1995, 2013)),
        (lambda t: f"{1990 + t}-{(91 + t) % 100:02d}", ("1993-94", "2001/2002")),
        (lambda t: pd.Timestamp(1990 + t, 6, 30), (1993, 2001)),
        (lambda t: pd.Timestamp(1990 + t, 6, 30), ("1993-01-01", np.datetime64("2001-02-03"))),
        (lambda t: f"13/04/{1990 + t}", ("03/04/1993", "03/04/2001")),
        (lambda t: MONTHS[t], ("2001-02", MONTHS[11])),
        (lambda t: FISCAL[t], ("1992-11-05", FISCAL[11])),
    ],
)
def test_covered_takes_any_spelling_of_a_period(data, spell, covered):
    spelled = data.assign(year=data.year.map({t: spell(t) for t in range(15)}))
    coverage = DynamicRD.from_formula(POOLED, spelled, covered=covered)._dataset.coverage
    np.testing.assert_array_equal(coverage, [data.year - 3, 11 - data.year])


@pytest.mark.parametrize(
    ("covered", "fragment"),
    [
        (11, "covered=(1, 14)"),
        ((1, "soon"), "'soon'"),
        ((None, 5), "None"),
        ((9, 2), "Swap"),
        ((1991, 2004), "holds no vote"),
    ],
)
def test_a_span_that_cannot_be_used(data, covered, fragment):
    with refused(fragment):
        DynamicRD.from_formula(POOLED, data, covered=covered)


@pytest.mark.parametrize("cls", MODELS)
def test_a_panel_that_runs_beyond_its_votes(data, cls):
    data = blank(data, ~data.year.between(4, 12))
    found = coverage_diagnostics(data, cls=cls)
    for code, n_periods in (("votes-start-late", "3 periods"), ("votes-end-early", "2 periods")):
        assert n_periods in found[code]
        assert "covered=(4, 12)" in found[code]
    assert not coverage_diagnostics(data, cls=cls, covered=(1, 14))


def test_pauses_that_are_to_be_expected(data):
    first_votes = data.vote_margin.notna().groupby(data.district).cumsum() <= 1
    for paused in (data.year % 2 == 0, data.year == 1, ~first_votes | (data.year > 8)):
        assert not coverage_diagnostics(blank(data, paused), cls=OneStepRD)
    for seed in range(20):
        assert not coverage_diagnostics(simulate(60, 12, seed=seed).data, cls=OneStepRD)


def test_later_passes_come_from_a_column_or_an_array(data):
    later = ((data.vote_margin < 0) & (data.district % 4 == 0)).where(data.vote_margin.notna())
    data = data.assign(passed_later=later).sample(frac=1, random_state=0)
    res = OneStepRD.from_formula(POOLED, data).fit()
    assert f"passed_later ({later.sum()})" in flat(res.summary())
    renamed = data.rename(columns={"passed_later": "again"})
    assert_same(OneStepRD.from_formula(POOLED, renamed, passed_later="again").fit(), res)
    arrays = data.price, data.approve, data.vote_margin
    model = OneStepRD(*arrays, unit=data.district, time=data.year, passed_later=later)
    assert_same(model.fit(), res)

    plain = OneStepRD.from_formula(POOLED, renamed).fit()
    assert_same(OneStepRD.from_formula(POOLED, data, passed_later=False).fit(), plain)
    assert_same(OneStepRD.from_formula(POOLED, data.assign(passed_later=data.year)).fit(), plain)
    with refused("'year' must say yes or no"):
        OneStepRD.from_formula(POOLED, data, passed_later="year")


@pytest.mark.parametrize(
    "spell", [lambda t: f"{1990 + t}-06-30", lambda t: f"{1989 + t}-07-01", lambda t: FISCAL[t]]
)
@pytest.mark.parametrize(
    "covered", [("1992-07-01", "2001-06-30"), ("1992-11-05", pd.Timestamp(2001, 3, 2))]
)
def test_dates_count_in_a_fiscal_panel_s_own_years(data, spell, covered):
    test_covered_takes_any_spelling_of_a_period(data, spell, covered)


def test_fiscal_years_that_are_dated_by_their_last_month(data):
    covered = "1992-07-01", "2001-06-30"
    test_covered_takes_any_spelling_of_a_period(data, lambda t: f"{1990 + t}-06-01", covered)


def test_fiscal_years_named_for_their_ends_but_dated_by_their_starts(data):
    data = blank(data, ~data.year.between(3, 11))
    dated = data.assign(year=(data.year + 1989).astype(str) + "-07-01")
    with refused("covered=('1992-07-01', '2000-07-01')"):
        DynamicRD.from_formula(POOLED, dated, covered=(1993, 2001))
    for covered in (("1992-07-01", "2000-07-01"), (1992, 2000)):
        test_covered_takes_any_spelling_of_a_period(data, lambda t: f"{1989 + t}-07-01", covered)


def test_a_missing_period_inside_the_record_of_votes_is_named(bond_panel):
    hole = bond_panel.year.isin([2015, 2016])
    bond_panel.loc[hole, ["margin", "passed", "held", "passed_later"]] = np.nan, 0, 0, 0
    assert "in 2015, 2016" in coverage_diagnostics(bond_panel, BONDS)[GAP]
    assert GAP not in coverage_diagnostics(bond_panel[~hole], BONDS)
    assert GAP not in coverage_diagnostics(bond_panel, BONDS, covered=(2007, 2025))


def test_whole_years_on_a_panel_of_fiscal_starts_draw_a_diagnostic(data):
    data["year"] = (data.year + 2000).astype(str) + "-09-01"
    found = coverage_diagnostics(data, covered=(2003, 2010))
    assert "covered=('2002-09-01', '2009-09-01')" in found["ambiguous-coverage"]
    assert not coverage_diagnostics(data, covered=("2003-09-01", "2010-09-01"))


def test_a_record_that_is_sparse_long_ago_hides_no_missing_period(texas):
    early = texas[texas.year == 1998].sort_values("margin").head(100)
    voted = np.arange(100) == 0
    early.loc[~voted, ["margin", "passed", "held", "passed_later"]] = np.nan, 0, 0, 0
    idle = early.assign(margin=np.nan, passed=0, held=0, passed_later=0)
    long_ago = [(idle if year % 7 else early).assign(year=year) for year in range(1960, 1998)]
    texas = pd.concat([*long_ago, texas[texas.year < 2026]], ignore_index=True)
    assert not coverage_diagnostics(texas, BONDS)
    assert "votes-end-early" in without_votes(texas, texas.year.isin([2023, 2024, 2025]))
    assert "in 2015" in without_votes(texas, texas.year == 2015)[GAP]


def without_votes(panel, rows, **options):
    panel = panel.copy()
    panel.loc[rows, ["margin", "passed", "held", "passed_later"]] = np.nan, 0, 0, 0
    return coverage_diagnostics(panel, BONDS, **options)


def test_many_missing_periods_are_named_but_an_election_calendar_is_not(bond_panel):
    found = without_votes(bond_panel, bond_panel.year.isin([2012, 2016, 2021]))
    assert "in 2012, 2016, 2021," in found[GAP]
    for cycle in (2, 3, 4):
        assert GAP not in without_votes(bond_panel, bond_panel.year % cycle == 0)
    found = without_votes(bond_panel, (bond_panel.year % 4 == 0) | (bond_panel.year == 2015))
    assert "in 2015," in found[GAP]


def test_a_missing_period_in_a_biennial_record_is_named(bond_panel):
    found = without_votes(bond_panel, (bond_panel.year % 2 == 1) | (bond_panel.year == 2014))
    assert "in 2014," in found[GAP]


def test_a_subset_of_units_is_judged_by_its_own_record(bond_panel):
    bond_panel["north"] = bond_panel.district.astype(int) % 2 == 0
    hole = bond_panel.year.isin([2015, 2016])
    assert (
        "in 2015, 2016" in without_votes(bond_panel, hole & bond_panel.north, subset="north")[GAP]
    )
    short = bond_panel[~bond_panel.north | (bond_panel.year < 2015)]
    assert not without_votes(short, hole[short.index], subset="north")


def test_an_isolated_vote_hides_no_missing_period(texas):
    texas = texas[texas.year < 2026]
    stray = texas.index == texas.margin[texas.year == 2025].first_valid_index()
    assert "in 2020, 2021" in without_votes(texas, (texas.year > 2019) & ~stray)[GAP]


@pytest.mark.parametrize("frequency", ["Q", "M"])
def test_the_seasons_of_texas_s_elections_are_not_missing_periods(texas_tables, frequency):
    bonds = texas_tables.bonds.sort_values("district").head(2000)
    bonds = bonds.assign(margin=bonds.yes / (bonds.yes + bonds.no) - 0.5)
    keys = [bonds.district.unique(), pd.period_range("2009-01", "2024-12", freq=frequency)]
    rows = pd.MultiIndex.from_product(keys, names=["district", "t"]).to_frame(index=False)
    rows["y"] = np.random.default_rng(0).normal(size=len(rows))
    names = {"unit": "district", "time": "t"}
    panel = build_panel(
        rows, bonds, date="date", running="margin", treatment="passed", keep="first", **names
    )
    found = codes(fit, panel, "y ~ passed | margin", window=(0, 1), mismatch="drop", **names)
    assert GAP not in found

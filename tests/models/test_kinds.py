"""One kind of vote among several."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

from dynrd import DynamicRD, OneStepRD, RecursiveRD, StackedRD, build_panel, compare
from tests import processes
from tests.benchmarks.designs import kind_fits
from tests.helpers import COHORTS, POOLED, RECOMMENDED, assert_same, cell, fit, flat, refused
from tests.messages import codes, codes_in

KEYS = {"unit": "district", "time": "year", "running": "vote_margin", "treatment": "approve"}


def operations(*arguments, **process):
    outcomes, ballots = processes.two_kinds(*arguments, **process)
    return build_panel(
        outcomes, ballots, subset=ballots.kind == "operations", keep="first", order="month", **KEYS
    )


@pytest.fixture
def mixed(data):
    return data.assign(passed_other=np.random.default_rng(0).random(len(data)) < 0.08)


@pytest.mark.parametrize("spread", [0.1, 0.005])
def test_both_kinds_and_their_difference_are_recovered(spread):
    first, second = kind_fits(*processes.two_kinds(0, spread, n=20_000))
    truth = 0.5 + 0.1 * np.arange(4)
    for res, expected in ((first, 0.3), (second, truth), (second.minus(first), truth - 0.3)):
        assert (abs(res.params - expected) < 3 * res.bse).all()
        assert res.bse.max() < 0.03
    assert "different-samples" not in codes(second.minus, first)
    cov = compare({"a": first, "b": second}).cov_params()
    shared = first.scores["tau[0]"].mul(second.scores["tau[0]"]).sum()
    assert cov.loc[("a", 0), ("b", 0)] == pytest.approx(shared)
    assert shared != 0


def test_the_other_kind_s_effect_may_differ_by_cohort():
    data, truth = processes.uneven(0, "ballot", n=30_000)
    res = fit(data, COHORTS, method="joint", **processes.DESIGN)
    assert (abs(res.params - truth) < 3 * res.bse).all()
    assert res.bse.max() < 0.03


@pytest.mark.parametrize("role", ["ballot", "take-up"])
@pytest.mark.parametrize("process", [processes.drifting, processes.seasonal])
def test_an_indicator_may_change_with_the_margin_or_the_period(process, role):
    data, truth = process(0, role, n=30_000)
    options = {"fuzzy": role == "take-up", "time_effects": process is processes.seasonal}
    res = fit(data, method="joint", **options, **processes.DESIGN)
    assert (abs(res.params - truth) < 3 * res.bse).all()
    assert res.bse.max() < 0.03


def test_shared_ballots_are_compared_within_the_fit_s_cohorts_and_periods():
    data, _ = processes.seasonal(0, "ballot", n=4000)
    data["held_other"] = data.passed_other | (data.focal & (data.cohort % 2 == 1))
    options = {"method": "joint", **processes.DESIGN}
    assert "shared-ballots-differ" in codes(fit, data, **options)
    assert "shared-ballots-differ" not in codes(fit, data, COHORTS, **options)
    assert "shared-ballots-differ" not in codes(fit, data, time_effects=True, **options)


def test_effects_that_differ_by_cohort_do_not_make_shared_ballots_differ():
    data, _ = processes.seasonal(0, "ballot", n=4000)
    odd = data.cohort % 2
    won = data.approve.where(data.focal).groupby(data.district).ffill().eq(True)
    data["price"] += 2 * odd * won
    shared = np.random.default_rng(0).random(len(data)) < np.where(odd, 0.9, 0.2)
    data["held_other"] = data.passed_other.where(data.approve, shared)
    assert "shared-ballots-differ" not in codes(
        fit, data, COHORTS, method="joint", **processes.DESIGN
    )


def test_later_passes_do_not_make_shared_ballots_differ():
    panel = operations(0, 0.005, n=4000)
    again = panel.focal.eq(True) & panel.held_other.eq(1) & (panel.district % 2 == 0)
    panel["passed_later"] = again
    panel["price"] += again.groupby(panel.district).cummax()
    assert "shared-ballots-differ" not in codes(fit, panel, method="joint", **processes.DESIGN)


def test_a_kind_may_start_after_the_others_but_not_end_before_them(data):
    early, late = data.year < data.year.min() + 5, data.copy()
    late.loc[early, ["approve", "vote_margin"]] = 0, np.nan
    assert "votes-start-late" in codes(fit, late)
    assert "votes-start-late" not in codes(fit, late.assign(passed_other=early * data.approve))
    last, short = data.year > data.year.max() - 4, data.copy()
    short.loc[last, ["approve", "vote_margin"]] = 0, np.nan
    assert "votes-end-early" in codes(fit, short.assign(passed_other=last * data.approve))


@pytest.mark.parametrize("cls", [DynamicRD, OneStepRD, RecursiveRD, StackedRD])
@pytest.mark.parametrize("gap", [{}, {"level": 0.5}, {"trend": 0.2}])
@pytest.mark.extended
def test_units_with_shared_ballots_may_differ(cls, gap):
    is_dynamic = cls is DynamicRD
    panel = operations(0, 0.005, n=15_000 if is_dynamic else 4000, **gap)
    design, options = ({}, {"method": "joint"}) if is_dynamic else ({"degree": 1}, {})
    plain, controlled = (
        cls.from_formula(formula, panel, **processes.DESIGN, **design).fit(**options)
        for formula in (POOLED, POOLED.replace("|", "+ held_other |"))
    )
    matters = "trend" in gap or ("level" in gap and is_dynamic)
    assert ("shared-ballots-differ" in codes_in(plain)) == matters
    assert (abs(plain.params - 0.3) > 3 * plain.bse).any() == matters
    assert "shared-ballots-differ" not in codes_in(controlled)
    assert (abs(controlled.params - 0.3) < 3 * controlled.bse).all()


def test_intensity_is_adjusted_for_the_other_kind_as_the_outcome_is():
    """The measure is twice as large where the other kind passes too, and so is its effect."""
    panel = operations(0, 0.005, n=20_000, together=0.3)
    panel["amount"] = panel.approve.eq(True) * (0.6 + 0.6 * panel.passed_other)
    res = fit(panel, method="joint", **processes.DESIGN).per("amount")
    assert (abs(res.params - 0.3 / 0.6) < 3 * res.bse).all()
    assert res.bse.max() < 0.05


@pytest.mark.parametrize("cls", [OneStepRD, RecursiveRD, StackedRD])
def test_the_regressions_take_the_other_kind_out(cls):
    panel = operations(0, 0.005, n=8000)
    options = {"subset": "focal", "window": (0, 3), "degree": 1}
    res, blind = (
        cls.from_formula(POOLED, panel, passed_other=use, **options).fit() for use in (True, False)
    )
    assert (abs(res.params - 0.3) < 3 * res.bse).all()
    assert (blind.params - 0.3 > 5 * blind.bse).all()
    assert res.first_stage().params.max() < 0


def test_at_the_vote_it_is_a_regression_whose_variance_includes_the_slope():
    panel = operations(0, 0.005, n=10_000, shared=1)
    res = fit(panel, method="joint", bandwidth=0.1, cov_type="HC2", **processes.DESIGN)
    votes = panel[panel.focal.eq(True) & (panel.vote_margin.abs() < 0.1)]
    weights = 1 - votes.vote_margin.abs() / 0.1
    formula = "price ~ I(1.0 * (vote_margin > 0)) * vote_margin + passed_other * vote_margin"
    expected = smf.wls(formula, votes, weights=weights).fit(cov_type="HC2")
    row = res.summary_frame().loc[0]
    assert row["conventional"] == pytest.approx(expected.params.iloc[1])
    assert row["conventional_se"] == pytest.approx(expected.bse.iloc[1], rel=0.005)


def test_away_from_the_votes_it_is_any_other_treatment(mixed):
    mixed["passed_other"] &= mixed.vote_margin.isna()
    merged = mixed.assign(approve=mixed.approve | mixed.passed_other)
    assert_same(fit(mixed), fit(merged, passed_other=False))
    assert fit(mixed).summary_frame().loc[2, "nobs"] == len(cell(merged, 2))


def test_unsupported_options_are_explained(mixed):
    with refused("passed_other", 'method="joint"'):
        fit(mixed)
    with refused("hsu-shen", "passed_other"):
        fit(mixed, estimand="hsu-shen")
    assert not codes(fit, mixed, method="joint")
    assert "inseparable-questions" in codes(
        fit, mixed.assign(passed_other=mixed.approve), method="joint"
    )


def test_texas_s_athletics_bonds_are_all_accounted_for(texas_tables):
    finances, bonds = texas_tables
    bonds["margin"] = bonds.yes / (bonds.yes + bonds.no) - 0.5
    keys = {"unit": "district", "time": "year", "date": "date", "year_end": 8, "running": "margin"}
    panel = build_panel(
        finances,
        bonds,
        treatment="passed",
        keep="first",
        subset=bonds.purpose == "athletics",
        **keys,
    )
    res = fit(panel, mismatch="drop", **RECOMMENDED | {"cohorts": 2})
    own = bonds[bonds.purpose == "athletics"]
    years = own.groupby(
        [own.district, (pd.to_datetime(own.date) + pd.DateOffset(months=4)).dt.year]
    )
    tallied = int(years.margin.first().count())
    assert (res.sample.sum(axis=1) == tallied).all()
    assert f"{years.ngroups - tallied} votes with no running variable" in flat(res.summary())


def test_a_kind_and_the_whole_ballot_share_some_votes_and_two_kinds_none():
    outcomes, ballots = processes.two_kinds(0, 0.005, n=600)
    ballots["vote_margin"] = ballots.vote_margin // 0.02 * 0.02 + 0.01  # Many questions then tie.
    first, second = kind_fits(outcomes, ballots)
    panel = build_panel(outcomes, ballots, keep="first", order="month", **KEYS)
    whole = fit(panel, method="joint", **processes.DESIGN)
    assert "different-samples" in codes(first.minus, whole)
    assert "different-samples" not in codes(first.minus, second)

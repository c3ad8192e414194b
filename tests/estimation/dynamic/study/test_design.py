"""Which votes are studied, and how the options of the model change that."""

import inspect

import numpy as np
import pandas as pd
import pytest

from dynrd import DynamicRD, FormulaError, OneStepRD
from tests.helpers import (
    COHORTS,
    POOLED,
    assert_cell,
    assert_same,
    at,
    cell,
    fit,
    flat,
    intercept,
    linearized,
    refused,
    static_rd,
    warned,
)


def test_the_formula_works_on_a_flat_and_on_an_indexed_frame(data):
    res = DynamicRD.from_formula("price ~ approve | vote_margin + cohort", data).fit()
    assert list(res.params.index) == [f"tau[{tau}]" for tau in range(-3, 6)]
    assert_same(fit(data.set_index(["district", "year"]), COHORTS), res)


def test_arrays_give_the_same_as_a_formula(data):
    columns = {name: data[name].to_numpy() for name in data}
    model = DynamicRD(
        columns["price"],
        columns["approve"].tolist(),
        data["vote_margin"] + 50,
        unit=np.column_stack([columns["district"] // 10, columns["district"] % 10]),
        time=columns["year"],
        cohort=columns["year"] > 7,
        covariates=at(data, "price", -4),
        weights=columns["district"],
        cutoff=50,
    )
    formula = "price ~ approve + lag(price, 4) | vote_margin + I(year > 7)"
    assert_same(model.fit(), fit(data, formula, weights="district"))


@pytest.mark.parametrize("cls", [DynamicRD, OneStepRD])
def test_both_constructors_have_the_same_defaults(cls):
    arrays, formula = (inspect.signature(f).parameters for f in (cls, cls.from_formula))
    for name in set(formula) - {"formula", "data", "unit", "time", "eval_env", "ballots"}:
        assert arrays[name].default == formula[name].default


@pytest.mark.parametrize("lookback", [0, 1, 4])
def test_holes_remove_only_the_votes_that_need_them(data, lookback):
    rng = np.random.default_rng(0)
    data.loc[rng.random(len(data)) < 0.03, "price"] = np.nan
    data = data[
        (rng.random(len(data)) > 0.03)
        & (data.year > data.district % 3)
        & (data.year < 15 - data.district % 2)
    ]
    res = fit(data, lookback=lookback, bandwidth=0.2)
    for tau in (-3, 0, 1, 4):
        votes = cell(data, tau, lookback)
        assert res.sample.loc[tau, "used"] == res.summary_frame().loc[tau, "nobs"] == len(votes)
        assert_cell(res.cells.loc["all", tau], static_rd(linearized(votes, 0.2), votes.x, h=0.2))
    assert (res.sample.sum(axis=1) == data.vote_margin.notna().sum()).all()


def test_sample_counts_each_rule(data):
    res = fit(data, subset=data.district > 20, donut=0.01, weights=data.district % 7)
    data["history"] = np.nansum([at(data, "approve", -lag) for lag in (1, 2, 3)], axis=0)
    votes = data.dropna(subset="vote_margin")
    for rule, excluded in {
        "not_in_subset": "district <= 20",
        "donut": "abs(vote_margin) < 0.01",
        "zero_weight": "district % 7 == 0",
        "recently_treated": "history > 0",
        "unknown_history": "year <= 3",
        "missing_outcome": "year > 12",
    }.items():
        assert res.sample.loc[2, rule] == votes.eval(excluded).sum() > 0
        votes = votes[~votes.eval(excluded)]
    assert res.sample.loc[2, "used"] == len(votes)


def test_absent_untreated_is_like_rows_with_no_treatment_and_no_outcome(data):
    gone = data.vote_margin.isna() & (np.random.default_rng(0).random(len(data)) < 0.2)
    blank = data.assign(price=data.price.mask(gone))
    expected = fit(blank, subset=blank.year > 3)
    assert_same(fit(data[~gone], absent="untreated", subset=data.year[~gone] > 3), expected)
    assert fit(data[~gone]).nobs < expected.nobs


def test_subset_keeps_other_votes_in_histories(data):
    votes = cell(data, 2).query("year % 2 == 0")
    res = fit(data.assign(even=data.year % 2 == 0), subset="even", bandwidth=0.2)
    assert_cell(res.cells.loc["all", 2], static_rd(linearized(votes, 0.2), votes.x, h=0.2))


def test_a_treatment_without_a_running_variable_counts_in_histories(data):
    hidden = (data.approve == 1) & (data.district % 4 == 0)
    assert_same(
        fit(data.assign(vote_margin=data.vote_margin.mask(hidden))), fit(data, subset=~hidden)
    )


def test_dropped_mismatches_count_in_histories(data):
    wrong = data.index.isin(data.query("approve == 1 and year == 5").index[:6])
    flipped = data.assign(vote_margin=data.vote_margin.mask(wrong, -0.3))
    res = fit(flipped, mismatch="drop")
    assert_same(res, fit(data, subset=~wrong))
    assert (res.sample["mismatch"] == 6).all()


def test_balanced_keeps_the_votes_usable_at_every_event_time(data):
    assert_same(fit(data, balanced=True), fit(data, subset=data.year <= 9))


@pytest.mark.parametrize("passes", [0, 1])
def test_a_tie_sits_on_the_side_of_its_treatment(data, passes):
    ties = data.query("approve == @passes and abs(vote_margin) < 0.005").index
    data.loc[ties, "vote_margin"] = 0
    votes = cell(data, 0)
    nudged = votes.x.mask(votes.x == 0, 1e-14 if passes else -1e-14)
    assert_cell(fit(data).cells.loc["all", 0], static_rd(votes.Y, nudged))


def test_a_float32_share_ties_with_its_cutoff(data):
    data.loc[data.query("approve == 1 and vote_margin < 0.005").index, "vote_margin"] = 0
    data["share"] = (66.7 + 100 * data.vote_margin).astype("float32")
    assert float(np.float32(66.7)) < 66.7
    assert_same(fit(data, "price ~ approve | share", cutoff=66.7), fit(data), rtol=1e-3)


def test_a_pair_of_bandwidths_is_below_then_above(data):
    res = fit(data.assign(vote_margin=-data.vote_margin), bandwidth=(0.1, 0.2))
    assert_same(res, fit(data, bandwidth=(0.2, 0.1)))
    assert "treated below" in flat(res.summary())


def test_cohorts_groups_adjacent_periods_of_near_equal_size(data):
    cells = fit(data.assign(year=data.year + 1990), cohorts=3).cells.xs(0, level="tau")
    years = cell(data, 0).year + 1990
    spans = [tuple(map(int, label.split("-"))) for label in cells.index]
    assert [year for first, last in spans for year in range(first, last + 1)] == sorted(set(years))
    assert cells["nobs"].tolist() == [years.between(*span).sum() for span in spans]
    assert np.ptp(cells["nobs"]) <= years.value_counts().max()


def test_all_histories_are_averaged_by_size(data):
    data["last"] = at(data, "approve", -1)
    parts = [votes for _, votes in cell(data, 0, lookback=0).groupby("last")]
    estimates = [static_rd(votes.Y, votes.x)["estimate"] for votes in parts]
    res = fit(data, lookback=1, histories="all")
    assert res.params["tau[0]"] == pytest.approx(
        np.average(estimates, weights=list(map(len, parts)))
    )
    assert res.cells.index.unique("cohort").tolist() == ["all after 0", "all after 1"]


def test_time_effects_remove_calendar_shocks_and_leave_single_periods_alone(data):
    shocked = data.assign(price=data.price + np.sin(data.year) * 5)
    assert_same(fit(shocked, time_effects=True), fit(data, time_effects=True), rtol=1e-7)
    assert_same(fit(data, COHORTS, time_effects=True), fit(data, COHORTS))


def test_the_summary_says_what_pooling_assumes(data, clean):
    assert "without time effects assumes" in flat(clean.summary())
    for res in (fit(data, time_effects=True), fit(data, COHORTS)):
        assert "without time effects" not in flat(res.summary())


def test_a_cohort_with_a_small_comparison_group_is_skipped_and_its_weight_spread(data):
    losers = data.query("year == 5 and vote_margin < 0").district
    data.loc[data.district.isin(losers[2:]) & (data.year == 6), ["approve", "vote_margin"]] = 1, 0.3
    options = {"formula": COHORTS, "window": (1, 1), "bandwidth": 0.3}
    sizes = cell(data, 1).groupby("year").size()
    res = warned(data, "dropped-cohort", **options)
    assert res.diagnostics[0].event_times == (1,)
    assert f" {sizes[5] / sizes.sum():.0%} " in res.diagnostics[0].message
    assert "min_clean_share" in res.cells.loc[(5, 1), "skipped"]
    cells = res.cells.xs(1, level="tau")
    assert cells["skipped"].dropna().index.tolist() == [5]
    np.testing.assert_allclose(cells["weight"].drop(5), sizes.drop(5) / sizes.drop(5).sum())
    share = intercept(cell(data, 1).query("year == 5 and x < 0"), "D", 0.3)
    assert cells.loc[5, "clean_untreated"] == pytest.approx(share)
    assert fit(data, min_clean_share=0, **options).cells["skipped"].isna().all()


def test_min_obs_counts_the_votes_inside_the_bandwidth(data):
    smallest = cell(data, 0).query("abs(x) < 0.05").groupby("approve").size().min()
    assert fit(data, window=(0, 0), bandwidth=0.05, min_obs=smallest).nobs > 0
    with refused("No cohort", "min_obs"):
        fit(data, window=(0, 0), bandwidth=0.05, min_obs=smallest + 1)


def test_an_event_time_beyond_the_panel_is_left_out(data):
    res = warned(data, "dropped-event-time", window=(8, 11), lookback=4, bandwidth=0.3)
    (found,) = (each for each in res.diagnostics if each.code == "dropped-event-time")
    assert found.event_times == (10, 11)
    assert "missing outcome" in found.message
    assert list(res.params.index) == ["tau[8]", "tau[9]"] == res.model.exog_names
    assert res.t_test("tau[9]").effect.item() == res.params["tau[9]"]


def test_a_placebo_that_the_covariates_explain_is_left_out(data):
    res = fit(data, "price ~ approve + lag(price) | vote_margin")
    assert "Left out event time -1, as expected: the covariates explain" in flat(res.summary())
    assert len(res.params) == 8


def test_hsu_shen_equals_its_formula(data):
    data = data.assign(next=at(data, "price", 1), again=at(data, "vote_margin", 1))
    votes = cell(data, 1).assign(Q=lambda v: 1.0 * v.again.notna(), F=lambda v: 1.0 * (v.again < 0))
    votes = votes.assign(idle=votes.next * (1 - votes.Q), failed=votes.next * votes.F)
    values = []
    for _, side in votes.groupby("approve"):
        m = pd.Series({name: intercept(side, name, 0.2) for name in ("idle", "Q", "failed", "F")})
        values.append(m["idle"] + m["Q"] * m["failed"] / m["F"])
    frame = fit(data, estimand="hsu-shen", window=(0, 1), bandwidth=0.2).summary_frame()
    assert frame.loc[1, "conventional"] == pytest.approx(values[1] - values[0], rel=1e-9)


def test_hsu_shen_sends_covariates_to_conditional_on(data):
    with refused("covariates", "conditional_on=", error=FormulaError):
        fit(data, "price ~ approve + district | vote_margin", estimand="hsu-shen", window=(0, 1))


def test_option_strings_take_any_case(data):
    options = {
        "estimand": "itt",
        "kernel": "uniform",
        "cov_type": "hc1",
        "bandwidth": "msetwo",
        "absent": "untreated",
    }
    assert_same(
        fit(data, **{name: text.upper() for name, text in options.items()}), fit(data, **options)
    )


@pytest.mark.parametrize(
    ("options", "fragment"),
    [
        ({"kernel": "triangle"}, "Did you mean 'triangular'?"),
        ({"bandwidth": -1}, "positive"),
        ({"bandwidth": np.nan}, "positive"),
        ({"bias_bandwidth": "mserd"}, "bias_bandwidth"),
        ({"p": 1.5}, "whole number"),
        ({"p": 2, "q": 2}, "order q"),
        ({"cov_kwds": {"groups": "district"}}, "no use for"),
        ({"cov_type": "cluster", "cov_kwds": {"groups": "distrct"}}, "Did you mean 'district'?"),
        ({"window": 5}, "first and last"),
        ({"window": (3, 1)}, "Swap"),
        ({"lookback": -1}, "lookback"),
        ({"cohorts": 40}, "fewer"),
        ({"balanced": "yes"}, "True or False"),
        ({"min_clean_share": 2}, "from 0 to 1"),
        ({"step": 2}, "does not divide"),
    ],
)
def test_a_bad_option_is_named(data, options, fragment):
    with refused(fragment):
        fit(data, **options)


def test_an_unknown_argument_is_an_error(data):
    with refused("lookbak", error=TypeError):
        DynamicRD.from_formula(POOLED, data, lookbak=2)
    with refused("vce", error=TypeError):
        DynamicRD.from_formula(POOLED, data).fit(vce="nn")

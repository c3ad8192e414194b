"""An analysis uses its fit's votes, and reports the diagnostics of its inner steps."""

import numpy as np
import pytest

from dynrd import DynamicRD, OneStepRD, StackedRD, build_panel, compare, datasets
from tests import processes
from tests.helpers import COHORTS, POOLED, assert_same, cell, fit, flat
from tests.messages import codes, raised
from tests.processes import DESIGN, OFFSETS, Votes

JOINT = {"method": "joint"}


def by_code(call, *arguments, **options):
    return {each.code: each for each in raised(call, *arguments, **options)}


def test_a_stacked_fit_is_balanced_and_described_on_the_votes_that_it_kept():
    votes = Votes(0, 3000)
    dropped = ~votes.won & (votes.z > 0)
    data = votes.panel(votes.noise(0.1), np.outer(dropped, [True, False, False]))
    res = StackedRD.from_formula(POOLED, data, **DESIGN).fit()
    row = res.balance("z").summary_frame().iloc[0]
    assert row["estimate"] == pytest.approx(np.sqrt(2 / np.pi), abs=3 * row["se"])
    assert row["nobs"] == (~dropped).sum()
    means = res.describe("z").summary_frame().loc["z"].loc["eligible", "mean"]
    assert means["untreated"] == pytest.approx(votes.z[~votes.won & ~dropped].mean())
    assert "drops the losers that pass later" in flat(res.report("z").summary())
    assert f"{dropped.sum():,} votes that the fit left out" in flat(res.first_stage().summary())


def test_balance_says_when_the_fit_lost_votes_on_one_side():
    votes = Votes(0, 3000)
    data = votes.panel(votes.noise(0.1), processes.usual_passes(votes))
    lost = (~votes.won & (votes.z > 0)).repeat(len(OFFSETS))
    data["price"] = data.price.mask(lost)
    assert "differential-attrition" in codes(fit(data, **DESIGN).balance, "z")
    assert not codes(fit(data, subset=data.focal & ~lost, window=(0, 3), **JOINT).balance, "z")


def test_a_term_that_jumps_exactly_fails_the_balance_test(data):
    res = fit(data.assign(rule=3.0 * (data.vote_margin >= 0)))
    assert "post-treatment" in codes(res.balance, "rule + lag(price)")
    assert res.balance("rule + lag(price)").test.pvalue == res.balance("rule").test.pvalue == 0


def test_fits_on_partly_different_votes_say_so_when_compared(data):
    data = data.assign(late=data.price.where(data.year > 7), debt=2 * data.price + data.approve)
    whole, late, debt = (
        fit(data, f"{y} ~ approve | vote_margin", **JOINT) for y in ("price", "late", "debt")
    )
    for meet in (
        lambda b: whole.minus(b),
        lambda b: whole.per(b),
        lambda b: compare({1: whole, 2: b}).test(),
    ):
        assert "different-samples" in codes(meet, late)
        assert "different-samples" not in codes(meet, debt)
    assert "different-samples" in flat(whole.minus(late).summary())
    groups = whole.by("I(district > 200)")
    assert not codes(groups[True].minus, groups[False])


def test_the_untreated_mean_is_weighted_like_the_fit(data):
    data["w"] = 1 + 9 * (data.price > 0).groupby(data.district).transform("first")
    near = cell(data, 0).query("-0.2 < x < 0")
    table = compare({"a": fit(data, weights="w", bandwidth=0.2)}).summary(digits=6)
    assert f"Untreated mean {np.average(near.price, weights=near.w):.6f}" in flat(table)


@pytest.mark.parametrize(
    "options",
    [
        {"weights": "part"},
        {"formula": POOLED + " + part"},
        {"cov_type": "cluster", "cov_kwds": {"groups": "part"}},
    ],
)
def test_nothing_is_required_of_a_vote_that_is_never_used(data, options):
    data["part"] = 1.0 + data.district % (3 if "formula" in options else 60)
    assert_same(
        fit(data.assign(part=data.part.where(data.year > 3)), **options), fit(data, **options)
    )


def test_a_weight_may_be_a_term(data):
    data["size"] = np.random.default_rng(0).uniform(1, 5, len(data))
    data["before"] = data.groupby("district")["size"].shift()
    assert_same(fit(data, weights="lag(size)"), fit(data, weights="before"))
    assert_same(fit(data, weights="1/size"), fit(data, weights=1 / data["size"]))
    found = by_code(fit, data, weights="lag(size)", lookback=0)
    assert "'lag(size)'" in found["missing-weights"].message


def test_by_fits_the_groups_that_it_can_and_asks_nothing_of_unused_votes(data):
    data["area"] = np.where(data.district < 4, "tiny", np.where(data.year > 12, "late", "rest"))
    res = fit(data, cohorts=3, window=(0, 1), **JOINT)
    message = by_code(res.by, "area")["dropped-group"].message
    assert "area = tiny" in message
    assert "area = late" in message
    assert list(res.by("area")) == ["rest"]
    assert "missing-term-values" not in codes(res.by, "I(lag(price, 3) > 0)")


def test_a_heading_names_only_its_own_group(clean):
    groups = clean.by("I((district > 100) & (district < 300))")
    assert "not ((district > 100) & (district < 300))" in groups.summary().as_csv()
    nested = groups[True].by("I(district % 2)").summary().as_csv()
    assert "(district > 100) & (district < 300), district % 2 = 1" in nested


def test_cohorts_that_went_to_votes_with_no_outcome_are_named(data):
    data["price"] = data.price.where(data.year > 8)
    options = {"cohorts": 3, "window": (0, 1)} | JOINT
    assert "9 to 14" in str(by_code(fit, data, **options)["empty-cohorts"])
    assert "empty-cohorts" not in codes(fit, data, subset=data.year > 8, **options)


def test_the_bounds_report_the_diagnostics_of_the_pretrend():
    votes = Votes(0, 4000, 2)
    again = (votes.z > 0) & (~votes.won | (votes.cohort == 0))
    data = votes.panel(votes.noise(0.1), np.outer(again, [True, False, False]))
    bounds = fit(data, COHORTS, **DESIGN, **JOINT).trend_bounds()
    first = bounds.diagnostics[0]
    # The fit's own dropped cohorts would name their event times.
    assert (first.code, first.event_times) == ("dropped-cohort", ())


def test_sensitivity_reports_diagnostics_that_only_a_refit_has(data):
    res = fit(data, cov_type="cluster", **JOINT)
    found = by_code(res.sensitivity, bandwidth_multiples=0.04)
    assert found["few-clusters"].sources == ("bandwidths times 0.04",)
    assert not codes(res.sensitivity, bandwidth_multiples=2)


@pytest.mark.parametrize("method", ["cellwise", "joint"])
def test_hsu_shen_says_when_it_divides_by_next_to_nothing(method):
    options = {"estimand": "hsu-shen", "method": method}
    assert "rare-repeat-passes" in codes(fit, datasets.load_referenda(), window=(0, 2), **options)
    assert "rare-repeat-passes" not in codes(
        fit, datasets.load_referenda(), window=(0, 1), **options
    )
    assert not codes(
        fit, processes.unconfounded(0, driver=0)[0], covered=(1997, 2003), **DESIGN, **options
    )


def test_hsu_shen_says_when_it_falls_back_on_a_plain_mean():
    data = processes.unconfounded(0, n=300)[0]
    found = codes(fit, data, estimand="hsu-shen", bandwidth=0.1, **DESIGN, **JOINT)
    assert "few-comparison-units" in found


def test_only_the_direct_effect_has_a_bias_from_trends(data):
    test = fit(data, estimand="itt").test_common_trends()
    assert test.summary_frame()["bias"].isna().all()
    assert "would move" not in flat(test)


def test_an_exact_fit_has_no_count_of_clusters(data):
    data["price"] = data.approve * data.district * (data.year > 4)
    found = by_code(fit, data, cov_type="cluster", window=(-1, 0), **JOINT)
    assert "exact-fit" in found
    assert "few-clusters" not in found


@pytest.mark.parametrize("method", ["cellwise", "joint"])
def test_no_vote_is_in_the_comparison_group_beyond_the_panel_s_end(data, method):
    known, filled = (
        fit(data, absent=absent, covered=(1, 20), method=method)
        .test_common_trends()
        .summary_frame()
        for absent in ("unknown", "untreated")
    )
    np.testing.assert_allclose(filled, known)


def test_histories_from_before_the_panel_are_named(data):
    assert "covered=(1, 14)" in by_code(fit, data, absent="untreated")["unrecorded-history"].remedy
    assert not codes(fit, data, absent="untreated", covered=(1, 14))
    assert not codes(fit, data, absent="untreated", covered=(-2, 14))


@pytest.mark.parametrize("cls", [DynamicRD, OneStepRD])
def test_rows_that_only_voters_have_are_not_followed(data, cls):
    keys = {"unit": "district", "time": "year", "running": "vote_margin", "treatment": "approve"}
    outcomes, votes = data.loc[data.year <= 10, ["district", "year", "price"]], data.dropna()
    longer, cut = (
        cls.from_formula(POOLED, build_panel(outcomes, own.drop(columns="price"), **keys)).fit()
        for own in (votes, votes[votes.year <= 10])
    )
    np.testing.assert_allclose(longer.first_stage().params, cut.first_stage().params)
    if cls is DynamicRD:
        found, expected = (
            res.test_common_trends(horizon=2).summary_frame() for res in (longer, cut)
        )
        np.testing.assert_allclose(found, expected)


def test_votes_in_dropped_cohorts_are_not_said_to_lack_outcomes():
    votes = Votes(0, 2000, n_cohorts=2)
    data = votes.panel(votes.noise(0.1), np.outer(votes.cohort, [True, False, False]))
    res = fit(data, COHORTS, subset="focal", window=(1, 3), **JOINT)
    remedy = by_code(res.balance, "z")["different-samples"].remedy
    assert "bandwidth=" in remedy
    assert "subset=" not in remedy

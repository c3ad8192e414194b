"""Fuzzy designs, and Anderson and Rubin's sets for every ratio."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from tests import processes
from tests.helpers import COHORTS, POOLED, assert_same, cell, fit, flat, refused, static_rd
from tests.messages import codes, codes_in, said
from tests.processes import DESIGN

WIDTHS = {"bandwidth": 0.15, "bias_bandwidth": 0.25}


@pytest.fixture
def noncompliant(data):
    """Reverse the treatment of a fifth of the votes, and leave the outcome as it was."""
    rng = np.random.default_rng(0)
    flipped = data.vote_margin.notna() & (rng.random(len(data)) < 0.2)
    return data.assign(
        approve=data.approve ^ flipped,
        z=rng.normal(size=len(data)) + data.price,
        w=rng.uniform(1, 3, len(data)),
    )


@pytest.mark.parametrize(
    "options",
    [
        {},
        {
            "formula": "price ~ approve + lag(price) | vote_margin",
            "cohorts": 3,
            "time_effects": True,
        },
        {"cov_type": "cluster", "conditional_on": "lag(price)", "weights": "district"},
    ],
)
def test_on_sharp_data_it_is_the_joint_method(data, options):
    data["vote_margin"] = data.vote_margin.round(3)  # Ties then fall on both sides.
    fuzzy, sharp = fit(data, fuzzy=True, **options), fit(data, method="joint", **options)
    assert_same(fuzzy, sharp)
    np.testing.assert_allclose(fuzzy.anderson_rubin()[["lower", "upper"]], sharp.conf_int())
    np.testing.assert_allclose(fuzzy.cells["se"], sharp.cells["se"])


def assert_is_rdrobust(row, y, d, x, se_rtol=1e-7, **options):
    top, bottom = (static_rd(each, x, **options) for each in (y, d))
    both = static_rd(y, x, fuzzy=np.asarray(d, float), **options)
    ratio = top.estimate / bottom.estimate
    of_ratio = static_rd(y - ratio * d, x, **options).se / abs(bottom.estimate)
    expected = {
        "conventional": both.conventional,
        "conventional_se": both.conventional_se,
        "estimate": ratio,
        "se": of_ratio,
        "reduced_form": top.estimate,
        "take_up": bottom.estimate,
        "take_up_se": bottom.se,
    }
    for name, value in expected.items():
        assert row[name] == pytest.approx(value, rel=se_rtol if name.endswith("se") else 1e-7)


@pytest.mark.parametrize("method", ["cellwise", "joint"])
@pytest.mark.parametrize("tau", [-2, 0])
@pytest.mark.parametrize("adjusted", [False, True])
def test_up_to_the_vote_it_is_rdrobust(noncompliant, method, tau, adjusted):
    votes, options = (
        cell(noncompliant, tau),
        {"method": method, "cov_type": "HC2", "window": (-2, 0)},
    )
    theirs = {"covs": votes[["z"]].to_numpy(), "weights": votes.w.to_numpy()} if adjusted else {}
    if adjusted:
        options |= {"formula": "price ~ approve + z | vote_margin", "weights": "w"}
    row = fit(noncompliant, fuzzy=True, **WIDTHS, **options).summary_frame().loc[tau]
    if adjusted and method == "joint":
        theirs["se_rtol"] = 0.02  # rdrobust treats the covariate's slope as known.
    assert_is_rdrobust(row, votes.Y, votes.approve, votes.x, h=0.15, b=0.25, vce="hc2", **theirs)


def test_the_hospitals_with_maryland_are_rdrobust(hospitals):
    options = {"unit": "hospital", "cutoff": "cutoff", "lookback": 0, "window": (0, 0)}
    formula, votes = "safety ~ penalised | score", hospitals.dropna(subset=["score", "safety"])
    with refused("92 of", "fuzzy=True"):
        fit(hospitals, formula, **options)
    row = fit(hospitals, formula, fuzzy=True, **WIDTHS, **options).summary_frame().loc[0]
    margin = votes.score - votes.cutoff
    assert_is_rdrobust(row, votes.safety, votes.penalised, margin, h=0.15, b=0.25, vce="hc2")


@pytest.mark.parametrize("sign", [1, -1])
def test_ties_treated_like_the_votes_below_draw_a_warning_until_the_signs_are_reversed(
    noncompliant, sign
):
    margin = sign * noncompliant.vote_margin
    tied = noncompliant.assign(vote_margin=margin.mask(margin.between(-0.015, 0), 0))
    assert "fuzzy-ties" in codes(fit, tied, fuzzy=True)
    turned = tied.assign(vote_margin=-tied.vote_margin)
    assert "fuzzy-ties" not in codes(fit, turned, fuzzy=True)


def test_the_bandwidths_are_the_numerator_s(noncompliant):
    votes = cell(noncompliant, 0)
    found = fit(noncompliant, fuzzy=True, window=(0, 0), method="cellwise").cells.iloc[0]
    assert found["h_treated"] == pytest.approx(static_rd(votes.Y, votes.x).h_treated)


@pytest.mark.parametrize("always", [0.2, 0])
@pytest.mark.parametrize("sign", [1, -1])
def test_growing_effects_are_recovered(always, sign):
    data, truth = processes.fuzzy(0, always, n=30_000, growth=0.2)
    res = fit(
        data.assign(vote_margin=sign * data.vote_margin),
        COHORTS,
        fuzzy=True,
        time_effects=True,
        **DESIGN,
    )
    assert (abs(res.params - truth) < 3 * res.bse).all()
    assert res.bse.max() < 0.025
    rates = res.summary_frame()[["take_up_untreated", "take_up_treated"]]
    np.testing.assert_allclose(rates, [[always, 0.8]] * 4, atol=0.04)


def test_effects_may_grow_differently_in_each_cohort():
    data, truth = processes.uneven(0, "take-up", n=30_000)
    res = fit(data, COHORTS, fuzzy=True, **DESIGN)
    assert (abs(res.params - truth) < 3 * res.bse).all()
    assert res.bse.max() < 0.035


def test_votes_with_no_comparison_group_are_named():
    data = processes.fuzzy(0, 0, 0.3)[0]
    refusers = data.district[data.focal & (data.vote_margin > 0) & ~data.approve]
    next_period = data.focal.shift(fill_value=False) & data.district.isin(refusers)
    assert "few-comparison-units" not in codes(fit, data, fuzzy=True, **DESIGN)
    data.loc[next_period, ["approve", "vote_margin"]] = True, 0.1
    assert "few-comparison-units" in codes(fit, data, fuzzy=True, **DESIGN)


@pytest.mark.parametrize("never", [0.1, 0.42, 0.49])
def test_the_sets_are_the_values_that_rdrobust_does_not_reject(never):
    data = processes.fuzzy(1, never, never)[0]
    res, votes = fit(data, fuzzy=True, **WIDTHS, **DESIGN), data[data.focal]
    lower, upper, shape = res.anderson_rubin(0.1).loc[0]
    critical = stats.t.isf(0.05, res.summary_frame().loc[0, "df"])

    def t(theta):
        found = static_rd(
            votes.price - theta * votes.approve, votes.vote_margin, h=0.15, b=0.25, vce="hc2"
        )
        return abs(found.estimate / found.se)

    if shape != "everything":
        assert [t(lower), t(upper)] == pytest.approx([critical] * 2)
    for theta in (-1e3, -1, 0, 0.5, 2, 1e3):
        assert (t(theta) < critical) == ((lower < theta < upper) != (shape == "rays"))
    assert ("weak-first-stage" in codes_in(res)) == (never > 0.4)
    assert ("anderson_rubin()" in flat(res.summary())) == (never > 0.4)


def test_any_ratio_has_the_sets_and_keeps_them_without_its_data(data):
    data["noise"] = np.random.default_rng(0).normal(size=len(data))
    price, noise = (
        fit(data, f"{y} ~ approve | vote_margin", cov_type="cluster", window=(0, 1), **WIDTHS)
        for y in ("price", "noise")
    )
    ratio = price.per(noise)
    sets = ratio.anderson_rubin()
    assert sets.loc[0, "shape"] == "rays"
    shifted = f"I(price - {sets.loc[0, 'lower']:.15f} * noise) ~ approve | vote_margin"
    edge = fit(data, shifted, cov_type="cluster", window=(0, 1), **WIDTHS)
    assert edge.pvalues.iloc[0] == pytest.approx(0.05)
    assert "anderson_rubin()" in flat(ratio.summary())
    ratio.remove_data()
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(ratio)).anderson_rubin(), sets)
    with refused("fuzzy=True", "conf_int"):
        price.anderson_rubin()


def test_the_analyses_know_the_design(noncompliant):
    res, votes = fit(noncompliant.assign(amount=2.0), fuzzy=True, **WIDTHS), cell(noncompliant, 0)
    np.testing.assert_allclose(res.per("amount").params, res.params / 2)
    np.testing.assert_allclose(res.per("amount").bse, res.bse / 2)
    jump = static_rd(votes.w, votes.x, h=0.15, b=0.25).estimate
    assert res.balance("w").summary_frame().loc["w", "estimate"] == pytest.approx(jump)
    counts = res.describe().summary_frame().loc["price"].loc["eligible", "nobs"]
    assert counts["treated"] == (votes.x >= 0).sum()
    assert_same(
        res.by("I(w > 2)")[True], fit(noncompliant, fuzzy=True, subset=noncompliant.w > 2, **WIDTHS)
    )
    np.testing.assert_allclose(
        res.sensitivity(donuts=0).summary_frame().loc["donut", "se"], res.bse
    )
    line = res.plot_rd(0, take_up=True).axes[0].lines
    jump = line[1].get_ydata()[0] - line[0].get_ydata()[0]
    assert jump == pytest.approx(static_rd(votes.approve, votes.x, h=0.15).conventional)
    usable, take_up = cell(noncompliant, 2), res.summary_frame().loc[2, "take_up"]
    shares = static_rd((1 - usable.D) * np.sign(usable.x), usable.x, h=0.15, b=0.25).estimate
    row = res.trend_bounds([1]).summary_frame().loc[1, 2]
    assert (row["upper"] - row["lower"]) / 2 == pytest.approx(2 * shares / take_up)


def test_treatment_intensity_is_adjusted_like_take_up(noncompliant):
    res = fit(
        noncompliant, "price ~ approve + z | vote_margin", fuzzy=True, cohorts=2, time_effects=True
    )
    ratio = res.per("approve")
    np.testing.assert_allclose(ratio.bse, res.bse)
    np.testing.assert_allclose(ratio.params, res.params)


def test_a_ratio_of_a_weak_ratio_has_no_sets_and_an_exact_one_is_a_point(data):
    weak = fit(processes.fuzzy(1, 0.45, 0.45)[0], fuzzy=True, **DESIGN)
    with refused("weak ratios themselves"):
        weak.per(weak, [0]).anderson_rubin()
    once, twice = (
        fit(data, f"I({k} * price) ~ approve | vote_margin", method="joint") for k in (1, 2)
    )
    np.testing.assert_allclose(
        twice.per(once).anderson_rubin().loc[0, ["lower", "upper"]].tolist(), 2
    )


def test_each_cohort_is_divided_by_its_own_take_up(noncompliant):
    noncompliant["cohort"] = noncompliant.year > 8
    cells = fit(noncompliant, COHORTS, fuzzy=True, **WIDTHS).cells.loc[True]
    alone = fit(noncompliant, fuzzy=True, subset="cohort", **WIDTHS).summary_frame()
    np.testing.assert_allclose(cells[["estimate", "se"]], alone[["estimate", "se"]])


def test_what_cannot_be_fuzzy_is_refused(noncompliant):
    with refused("fuzzy=True"):
        fit(noncompliant)
    with refused('method="joint"'):
        fit(noncompliant, fuzzy=True, method="cellwise")
    with refused('method="joint"'):
        fit(noncompliant, fuzzy=True, method="cellwise", estimand="itt").test_common_trends()
    with refused("hsu-shen"):
        fit(noncompliant, fuzzy=True, estimand="hsu-shen")
    with refused("one of the two"):
        fit(noncompliant, fuzzy=True, mismatch="drop")


def test_a_forgotten_cutoff_is_not_taken_for_a_fuzzy_design(data):
    data["vote_margin"] += 0.05
    assert "cutoff=0.05" in said(fit, data, POOLED, fuzzy=True)
    assert "fuzzy" not in said(fit, data)


def test_a_test_of_weak_fits_shows_that_they_are_weak():
    weak = fit(processes.fuzzy(1, 0.45, 0.45)[0], fuzzy=True, **DESIGN)
    assert "weak-first-stage" in str(weak.by("I(z > 0)").test())


def test_low_take_up_is_not_blamed_on_the_cutoff(data):
    data["approve"] &= np.random.default_rng(0).random(len(data)) < 0.25
    assert "cutoff-mismatch" not in codes(fit, data, fuzzy=True)


def test_take_up_that_includes_later_passes_is_named(data):
    data["passed_later"] = (data.vote_margin < 0) & (data.district % 4 == 0)
    merged = data.assign(approve=data.approve | data.passed_later)
    assert "take-up-counted-twice" in codes(fit, merged, fuzzy=True)
    assert "take-up-counted-twice" not in codes(fit, merged, fuzzy=True, passed_later=False)

"""The policy effect, against sums made by hand and a fuzzy RD of them in rdrobust."""

import io
import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
import rdrobust
import statsmodels.formula.api as smf

from dynrd import Ballots, DynamicRD, EventStudyResults, compare, datasets
from dynrd.core import requirements
from tests.benchmarks.policy import autoregression
from tests.helpers import flat, refused

PLAIN = "y ~ a | x"
MEMBERS = "anderson_rubin bse conf_int diagnostics params plot save summary summary_frame"


@pytest.fixture(scope="module")
def _process():
    data = autoregression(300, 1, n_periods=6).reset_index()
    rng = np.random.default_rng(1)
    data["x"] = (data["z"] - 110).where(rng.random(len(data)) < 0.8)
    data["a"] = (data["x"] >= 0).astype(int)
    data["w"] = rng.uniform(0.5, 2, len(data))
    data["c"] = rng.normal(size=300).repeat(6)
    data["y"] += 5 * data["c"]
    data["state"] = data["unit"] // 5
    return data


@pytest.fixture
def panel(_process):
    return _process.copy()


def model(data, formula=PLAIN, **options):
    return DynamicRD.from_formula(formula, data, unit="unit", time="t", **options)


def effect(data, formula=PLAIN, **options):
    return model(data, formula, **options).fit_policy_effect(0.8, bandwidth=8)


def codes(res):
    return {each.code for each in res.diagnostics}


def same(one, other):
    pd.testing.assert_frame_equal(one.summary_frame(), other.summary_frame(), rtol=1e-6)


def sums_by_hand(data, discount, passes="a"):
    """Give the votes whose sums have no gap, with those sums and the weight discount ** t."""
    n_periods = data["t"].max() + 1
    factors = np.triu(float(discount) ** (np.arange(n_periods) - np.arange(n_periods)[:, None]))
    votes = data.dropna(subset="x").copy()
    for name, column in {"outcomes": "y", "passes": passes}.items():
        wide = data.pivot(index="unit", columns="t", values=column).astype(float)
        sums = [wide.loc[:, t:] @ factors[t, t:] for t in range(n_periods)]
        votes[name] = np.array(sums)[votes["t"], votes["unit"]]
    votes["weight"] = discount ** votes["t"]
    votes["length"] = factors.sum(axis=1)[votes["t"]]
    return votes.dropna(subset="outcomes")


def jumps_by_hand(votes, covariate=None):
    """Remove the period effects with statsmodels, and give rdrobust's jump in each sum."""
    votes = votes.assign(side=1.0 * (votes["x"] >= 0))

    def detrended(name):
        fit = smf.wls(f"{name} ~ 0 + C(t) + side * x", votes, weights=votes["weight"]).fit()
        return votes[name] - fit.params.iloc[votes["t"] - votes["t"].min()].to_numpy()

    covs = None if covariate is None else detrended(covariate).to_frame()
    options = {"h": 8, "weights": votes["weight"], "covs": covs}
    fits = [rdrobust.rdrobust(detrended(y), votes["x"], **options) for y in ("outcomes", "passes")]
    return [each.coef.to_numpy().ravel()[:2] for each in fits]


def assert_matches(res, votes, covariate=None):
    outcome, passes = jumps_by_hand(votes, covariate)
    found = res.summary_frame().iloc[0]
    np.testing.assert_allclose(found[["conventional", "estimate"]], outcome / passes, rtol=1e-7)
    np.testing.assert_allclose(found[["outcome_jump", "passes_jump"]], [outcome[1], passes[1]])
    assert found["nobs"] == len(votes)


@pytest.mark.parametrize("discount", [0.5, 1])
def test_the_effect_is_the_ratio_of_the_jumps_in_the_sums(panel, discount):
    res = model(panel).fit_policy_effect(discount, bandwidth=8)
    assert_matches(res, sums_by_hand(panel, discount))
    assert "incomplete-votes" not in codes(res)


def test_weights_and_covariates(panel):
    votes = sums_by_hand(panel, 0.8).eval("weight = weight * w").eval("scaled = c * length")
    assert_matches(effect(panel, "y ~ a + c | x", weights="w"), votes, "scaled")


@pytest.mark.extended
@pytest.mark.parametrize("groups", ["unit", "state"])
def test_the_standard_error_is_that_of_a_clustered_fuzzy_rd(panel, groups):
    """dynrd also counts the error of the period effects, and corrects for few clusters its way."""
    votes = sums_by_hand(panel, 0.8)
    dummies = pd.get_dummies(votes["t"], "t", drop_first=True, dtype=float)
    options = {"h": 8, "weights": votes["weight"], "covs": dummies, "cluster": votes[groups]}
    expected = rdrobust.rdrobust(votes["outcomes"], votes["x"], fuzzy=votes["passes"], **options)
    res = model(panel).fit_policy_effect(0.8, bandwidth=8, cov_kwds={"groups": groups})
    found = res.summary_frame().iloc[0]
    np.testing.assert_allclose(found["conventional_se"], expected.se.iloc[0, 0], rtol=0.05)


def test_one_period_gives_the_static_rd_with_its_error_from_estimated_slopes(panel):
    fitted = model(panel[panel["t"] == 0], "y ~ a + C(state % 20) | x", window=(0, 0), lookback=0)
    static = fitted.fit(method="joint", cov_type="cluster", bandwidth=12)
    res = fitted.fit_policy_effect(0.8, bandwidth=12)
    np.testing.assert_allclose(res.conf_int(), static.conf_int())


def test_the_anderson_rubin_set_ends_where_the_jump_in_the_difference_is_significant(panel):
    res = model(panel).fit_policy_effect(0.5, bandwidth=8)
    critical = (res.conf_int()[1] - res.params) / res.bse
    for limit in res.anderson_rubin().loc[0.5, ["lower", "upper"]]:
        other = model(panel.assign(y=panel["y"] - limit * panel["a"]))
        row = other.fit_policy_effect(0.5, bandwidth=8).summary_frame().loc[0.5]
        assert abs(row["outcome_jump"]) / row["outcome_jump_se"] == pytest.approx(critical[0.5])


def test_later_passes_in_the_same_period_are_counted(panel):
    panel["passed_later"] = panel["x"].notna() & (panel["w"] > 1.7)
    votes = sums_by_hand(panel.eval("both = a + passed_later"), 0.8, "both")
    assert_matches(effect(panel), votes)


def test_a_fuzzy_design_counts_the_actual_treatments(panel):
    panel["a"] *= panel["w"] > 0.8
    assert_matches(effect(panel, fuzzy=True), sums_by_hand(panel, 0.8))


def test_votes_that_are_not_studied_still_count_as_passes(panel):
    panel["chosen"] = panel["w"] > 0.8
    votes = sums_by_hand(panel, 0.8).query("chosen and abs(x) >= 0.5")
    res = effect(panel, subset="chosen", donut=0.5)
    assert_matches(res, votes)
    assert "only for the votes in the subset" in flat(res.summary())


def test_votes_whose_sums_have_a_gap_are_left_out_with_a_warning(panel):
    gap = (panel["unit"] < 30) & (panel["t"] == 3)
    blank = panel.assign(y=panel["y"].mask(gap))
    res = effect(blank)
    assert_matches(res, sums_by_hand(blank, 0.8))
    assert "incomplete-votes" in codes(res) and "missing-values" not in codes(res)
    same(effect(panel[~gap], absent="untreated"), res)
    same(effect(panel.assign(listed=~gap), covered="listed"), res)
    assert "incomplete-votes" not in codes(effect(blank, subset=blank["unit"] >= 30))


def test_a_period_with_no_rows_is_a_gap_for_all_earlier_votes(panel):
    res = effect(panel[panel["t"] != 2])
    same(res, effect(panel[panel["t"] > 2]))
    assert "missing-values" in codes(res)


def test_the_sums_run_over_the_periods_with_outcomes_and_votes_on_record(panel):
    inside = panel["t"].between(1, 4)
    expected = effect(panel[inside])
    for res in effect(panel.assign(y=panel["y"].where(inside))), effect(panel, covered=(1, 4)):
        same(res, expected)
        assert codes(res) == codes(expected)
        assert "every period from 1 to 4" in flat(res.summary())


def test_a_lagged_covariate_delays_the_move_without_a_warning(panel):
    res = model(panel, "y ~ a + own_lag() | x").fit_policy_effect(0.5, bandwidth=8)
    panel["lagged"] = panel.groupby("unit")["y"].shift()
    votes = sums_by_hand(panel, 0.5).eval("scaled = lagged * length").query("t > 0")
    assert_matches(res, votes, "scaled")
    assert not codes(res) and "from 1 to 5" in flat(res.summary())


@pytest.mark.extended
def test_the_options_that_the_definition_fixes_change_nothing_and_are_named(panel):
    plain = effect(panel)
    options = {"window": (0, 1), "lookback": 1, "histories": "all", "estimand": "hsu-shen"}
    res = effect(panel, balanced=True, cohorts=2, **options)
    same(res, plain)
    named = "window=, lookback=, histories=, estimand=, cohorts= and balanced="
    assert f"Only fit() uses {named}." in flat(res.summary())
    assert "Only fit()" not in flat(plain.summary())
    same(effect(panel, defaults="recommended"), plain)
    same(effect(panel, PLAIN + " + state"), plain)


def test_no_origin_or_direction_matters(panel):
    formula = "y ~ a + c | x"
    moved = panel.assign(t=5000 + 2 * panel["t"], y=panel["y"] + 1e6, c=panel["c"] + 1e6)
    moved["x"] *= -1
    fits = [model(data, formula).fit_policy_effect(0.1) for data in (panel, moved)]
    same(*fits)


@pytest.mark.extended
def test_a_long_panel_does_not_underflow():
    data = autoregression(400, 2, n_periods=400).reset_index().eval("x = z - 110")
    long, short = (model(each).fit_policy_effect(0.1) for each in (data, data[data["t"] < 30]))
    same(long, short)
    assert "later votes with a weight below 1e-08" in flat(long.summary())


def test_a_discount_that_leaves_few_votes_is_reported(panel):
    few = panel[panel["unit"] < 60]
    assert "few-clusters" in codes(model(few).fit_policy_effect(0.1, bandwidth=8))


def test_each_of_several_discounts_is_its_own_fit(panel):
    fitted = model(panel)
    frame = fitted.fit_policy_effect([1, 0.01, 0.5]).summary_frame()
    alone = [fitted.fit_policy_effect(each).summary_frame() for each in (1, 0.01, 0.5)]
    pd.testing.assert_frame_equal(frame, pd.concat(alone))


def test_the_bandwidth_is_chosen_for_the_ratio(panel):
    """Adding a multiple of the passes to the outcome then adds only that multiple to the effect."""
    one, other = (
        model(panel.assign(y=panel["y"] + shift * panel["a"])).fit_policy_effect(0.8)
        for shift in (0, 1000)
    )
    assert other.params[0.8] - one.params[0.8] == pytest.approx(1000, abs=0.2 * one.bse[0.8])


def test_a_weak_denominator_gets_a_warning_and_sets(panel):
    panel["a"] = panel["a"].mask((panel.groupby("unit")["x"].shift() < 0) & panel["x"].isna(), 1)
    with pytest.warns(UserWarning, match="weak-denominator: With a discount of 1,"):
        res = model(panel).fit_policy_effect([0.1, 1], bandwidth=(5, 5))
    assert "Anderson-Rubin sets, which allow" in flat(res.summary())
    (ax,) = res.plot().axes
    assert [text.xy[0] for text in ax.texts] == [1]
    assert [len(bar) for bar in ax.containers[0][2][0].get_segments()] == [2, 0]


@pytest.mark.parametrize("discount", [0, -0.5, 1.01, np.nan, True, "0.8", None, [], [0.5, 2]])
def test_a_bad_discount_is_refused(_process, discount):
    with refused("above 0 and at most 1"):
        model(_process).fit_policy_effect(discount)


def test_what_cannot_work_is_refused_with_the_reason(panel):
    fitted = model(panel)
    for options, reason in [
        ({"method": "cellwise"}, "no cohorts"),
        ({"cov_type": "nn"}, "needs clustered"),
        ({"cov_kwds": {"groups": "t"}}, "stay in one cluster"),
        ({"bandwidth": 0.01}, "too few votes lie inside"),
    ]:
        with refused(reason):
            fitted.fit_policy_effect(0.8, **options)
    with refused("repeats"):
        fitted.fit_policy_effect([1, 1.0])
    with refused("aggregate", error=TypeError):
        fitted.fit_policy_effect(0.8, aggregate="equal")
    with refused("A first stage"):
        fitted.fit().first_stage().model.fit_policy_effect(0.8)
    with refused("conditional_on="):
        effect(panel, conditional_on="c")
    with refused("another kind"):
        effect(panel.assign(passed_other=panel["t"] == 0))
    with refused("No vote can be used", "with a gap"):
        effect(
            panel.assign(
                x=panel["x"].where(panel["t"] < 2),
                a=panel["a"] * (panel["t"] < 2),
                y=panel["y"].mask(panel["t"] == 3),
            )
        )


def test_votes_that_only_this_fit_uses_need_a_weight_and_a_cluster(panel):
    first = panel["t"] == 0
    with refused("weight"):
        effect(panel.assign(w=panel["w"].mask(first)), weights="w")
    with refused("cluster"):
        groups = panel["state"].mask(first)
        model(panel).fit_policy_effect(0.8, cov_kwds={"groups": groups})


def test_a_lagged_weight_is_reported_only_if_it_is_missing_after_the_first_period(panel):
    assert "missing-weights" not in codes(effect(panel, weights="lag(w)"))
    panel["w"] = panel["w"].mask((panel["t"] == 0) & (panel["unit"] < 20))
    assert "missing-weights" in codes(effect(panel, weights="lag(w)"))


def test_the_results_have_their_members_and_give_the_reason_for_others(panel):
    res = effect(panel)
    assert [name for name in dir(res) if name[0] != "_"] == MEMBERS.split()
    for name in ("pvalues", "average", "balance", "sensitivity", "report", "plot_rd", "minus"):
        with refused(f"{name} cannot use a policy effect", error=requirements.NotAvailable):
            getattr(res, name)
    with refused("compare cannot use a policy effect"):
        compare({"policy": res})


def test_the_summary_and_the_plot_show_the_estimates(panel):
    res = model(panel).fit_policy_effect([0.5, 0.8], bandwidth=8, use_t=False)
    text = flat(res.summary(labels={"y": "Health"}))
    net = res.summary_frame().loc[0.5, "passes_jump"]
    assert f"one marginal pass adds {net:.2f} passes on net" in text
    assert "discounted sum of Health by" in text and "own units" in text and "P>|z|" in text
    assert "Health" in res.summary(labels={"y": "Health"}).as_latex()
    points = res.plot().axes[0].containers[0][0]
    np.testing.assert_allclose(points.get_xydata(), res.params.reset_index())


def test_several_outcomes_equal_separate_fits_and_survive_saving(panel):
    panel["v"] = (panel["y"] * panel["w"]).where(panel["t"] < 5)
    fits = effect(panel, "y + v ~ a + own_lag() | x")
    same(fits["v"], effect(panel, "v ~ a + own_lag() | x"))
    assert fits.summary_frame().index.tolist() == [("y", 0.8), ("v", 0.8)]
    assert len(fits.plot().axes) == 2
    with refused("adjusted_pvalues cannot use a policy effect"):
        fits.adjusted_pvalues()
    for res in fits, fits["y"]:
        file = io.BytesIO()
        res.save(file)
        file.seek(0)
        for restored in EventStudyResults.load(file), pickle.loads(pickle.dumps(res)):
            assert type(restored) is type(res)
            assert str(restored.summary()) == str(res.summary())
            same(restored, res)


@pytest.mark.extended
def test_ballots_give_the_fit_of_their_panel_without_a_warning():
    finances, bonds = datasets.load_simulated_bond_tables()
    ballots = Ballots(
        bonds, unit="district", date="date", year_end=8, yes="yes", no="no", treatment="passed"
    )
    formula = "debt_service ~ passed + own_lag() | margin"
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        joined = DynamicRD.from_formula(formula, finances, ballots=ballots, defaults="recommended")
        res = joined.fit_policy_effect(0.8)
    same(res, DynamicRD.from_formula(formula, ballots.panel(finances)).fit_policy_effect(0.8))


@pytest.mark.extended
def test_texas(texas):
    res = DynamicRD.from_formula("debt_service ~ passed | margin", texas).fit_policy_effect(0.8)
    votes = texas.query("2009 <= year <= 2025")["margin"].count()
    assert 0.9 * votes < res.summary_frame().loc[0.8, "nobs"] <= votes
    assert "from 2009 to 2025" in flat(res.summary())

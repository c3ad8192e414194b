"""The estimates of ``heterogeneity``, against rdhte, `by`, statsmodels and exact processes."""

import contextlib
import io
import warnings

import numpy as np
import pandas as pd
import pytest
import rdhte
import statsmodels.formula.api as smf

from dynrd import EstimationWarning, build_panel, datasets
from dynrd.datasets.bond_process import ENROLLMENT_SLOPE
from tests import heterogeneous_processes as processes
from tests.helpers import COHORTS, assert_same, cell, fit, refused
from tests.heterogeneous_processes import SLOPE
from tests.processes import DESIGN, EFFECT, OFFSETS, Votes

JOINT = {"method": "joint", **DESIGN}


@pytest.fixture(scope="module")
def panel():
    data = processes.confounded(0)[0]
    rng = np.random.default_rng(1)
    units = {"other": rng.normal(size=1000), "size": rng.uniform(1, 3, 1000)}
    columns = {name: values[data.district] for name, values in units.items()}
    return data.assign(**columns, urban=data.district % 2, county=data.district // 4)


def assert_equals_rdhte(data, outcome, treatment, terms, h, **options):
    """Compare the static RD of every vote that has all the columns, with ties left out."""
    data = data.assign(x=data["x"].where(data["x"] != 0))
    votes = data.dropna(subset=[outcome, "x", *terms])
    res = fit(
        data,
        f"{outcome} ~ {treatment} | x",
        window=(0, 0),
        lookback=0,
        passed_later=False,
        method="joint",
        bandwidth=h,
        bias_bandwidth=h,
        **options,
    )
    het = res.heterogeneity(" + ".join(terms))
    weights = votes[options["weights"]].to_numpy() if "weights" in options else None
    with warnings.catch_warnings(), contextlib.redirect_stdout(io.StringIO()):
        warnings.simplefilter("ignore")
        expected = rdhte.rdhte(
            y=outcome,
            x="x",
            covs_hte=" + ".join(terms) if len(terms) > 1 else votes[terms[0]].to_numpy(float),
            data=votes,
            h=h,
            vce=options.get("cov_type", "HC2").lower(),
            p=options.get("p", 1),
            kernel=options.get("kernel", "triangular")[:3],
            weights=weights,
        ).tidy()
    studies = [het.at(dict.fromkeys(terms, 0)), *(het[term] for term in terms)]
    found = [[study.params.item(), study.bse.item()] for study in studies]
    np.testing.assert_allclose(found, expected[["estimate.bc", "std.error"]], rtol=1e-7)


def test_the_static_slope_equals_rdhte_in_texas(texas):
    texas = texas.assign(x=texas["margin"], w=np.log(texas["pupils"]))
    assert_equals_rdhte(texas, "debt_service", "passed", ["w"], 0.1)


def test_the_static_slope_equals_rdhte_in_california(california):
    margin = (california["share"] - california["threshold"]).where(california["held"] == 1)
    california = california.assign(x=margin, w=np.log(california["pupils"]))
    h = 0.8 * margin.std()
    assert_equals_rdhte(california, "capital_outlay", "passed", ["w"], h)


@pytest.mark.parametrize(
    "options", [{}, {"p": 2, "kernel": "uniform"}, {"weights": "size", "cov_type": "HC3"}]
)
def test_two_static_slopes_equal_rdhte(panel, options):
    data = panel.assign(x=panel["vote_margin"])
    assert_equals_rdhte(data, "price", "approve", ["z", "other"], 0.2, **options)


@pytest.mark.parametrize(
    "options", [{}, {"estimand": "itt"}, {"weights": "size"}, {"passed_later": "again"}]
)
def test_a_binary_term_gives_the_two_fits_of_by(panel, options):
    data = panel.assign(again=panel["focal"] & (panel["district"] % 7 == 0))
    res = fit(data, bandwidth=0.15, bias_bandwidth=0.25, **JOINT, **options)
    het, groups = res.heterogeneity("urban"), res.by("urban")
    for value in (0, 1):
        columns = ["estimate", "se", "df", "ci_lower"]
        found = het.at({"urban": value}).summary_frame()
        np.testing.assert_allclose(found[columns], groups[value].summary_frame()[columns], 1e-9)
    assert_same(het["urban"], groups[1].minus(groups[0]))
    assert het.test().pvalue == pytest.approx(groups.test().pvalue)


def test_the_direct_slope_is_a_sum_of_interacted_regressions(panel):
    """With one bandwidth, the bias-corrected fit is the quadratic one."""
    h, votes = 0.2, cell(panel, 2).query("focal")
    share = votes["cohort"].map(votes.groupby("cohort")["size"].sum() / votes["size"].sum())
    votes = votes.assign(share=share, kernel=(1 - votes["x"].abs() / h) * votes["size"])
    slope, influence = 0.0, pd.Series(0.0, votes.index)
    for sign in (-1, 1):
        side = votes[(votes["kernel"] > 0) & (np.sign(votes["x"]) == sign)]
        for outcome, own in (("Y", side), ("W", side[side["D"] == 1])):
            weights = (
                own["share"] * own["kernel"] / own.groupby("cohort")["kernel"].transform("sum")
            )
            model = smf.wls(f"{outcome} ~ C(cohort) + z * (x + I(x**2))", own, weights=weights)
            found, solver = model.fit(), np.linalg.pinv(model.wexog)
            free = 1 - np.einsum("ij,ji->i", model.wexog, solver)
            slope += sign * found.params["z"]
            row = solver[model.exog_names.index("z")]
            influence[own.index] += sign * row * found.wresid / np.sqrt(free)

    options = {"bandwidth": h, "weights": "size", **JOINT}
    robust = fit(panel, COHORTS, **options).heterogeneity("z")["z"]
    assert robust.params["tau[2]"] == pytest.approx(slope, rel=1e-9)
    assert robust.bse["tau[2]"] == pytest.approx(np.linalg.norm(influence), rel=1e-9)
    clusters = {"cov_type": "cluster", "cov_kwds": {"groups": "county"}}
    clustered = fit(panel, COHORTS, **options, **clusters).heterogeneity("z")["z"]
    totals = influence[votes["kernel"] > 0].groupby(votes["county"]).sum()
    expected = np.sqrt(len(totals) / (len(totals) - 1) * (totals**2).sum())
    assert clustered.bse["tau[2]"] == pytest.approx(expected, rel=1e-9)


def assert_exact(res, terms="z"):
    """The process has almost no noise, so any bias shows."""
    het = res.heterogeneity(terms)
    np.testing.assert_allclose(het["z"].params, SLOPE, atol=1e-3)
    np.testing.assert_allclose(het.at({"z": 1}).params, EFFECT + SLOPE, atol=1e-3)


def test_bias_correction_removes_curvature_that_varies_with_the_term():
    votes = Votes(0, 1000, 3)
    bend = np.where(votes.won, 30, -20) * votes.margin**2 * (1 + votes.z)
    price = np.outer(bend + 0.3 * votes.z, 4 + OFFSETS) + votes.noise(1e-4)
    data = processes.panel(votes, price, processes.passes_driven_by(votes))
    assert_exact(fit(data, COHORTS, bandwidth=0.1, bias_bandwidth=0.2, **JOINT))


def test_a_condition_that_is_correlated_with_the_term_is_held_fixed():
    votes = Votes(0, 1000, 3)
    driver = votes.z + votes.rng.normal(size=votes.n)
    passes = votes.draw(0.05 + 0.3 * (driver > 0) * ~votes.won)
    price = np.outer(0.2 * driver, OFFSETS.clip(0)) + votes.noise(1e-4)
    data = processes.panel(votes, price, passes)
    options = {"bandwidth": 0.2, "conditional_on": "driver", **JOINT}
    # Chance differences in the condition between the sides are noise, which a covariate removes.
    formula = "price ~ approve + driver | vote_margin + cohort"
    assert_exact(fit(data.assign(driver=driver[data.district]), formula, **options))


def test_another_question_whose_effect_varies_with_the_term_is_held_fixed():
    votes = Votes(0, 1000)
    other = (votes.margin + votes.rng.normal(0, 0.02, 1000) > 0) & (votes.rng.random(1000) < 0.5)
    price = np.outer(other * (0.3 + 0.2 * votes.z), (OFFSETS + 1).clip(0)) + votes.noise(1e-4)
    data = processes.panel(votes, price, votes.draw(np.where(other, 0.03, 0.2)))
    data["passed_other"] = data.focal & other[data.district]
    assert_exact(fit(data, bandwidth=0.2, **JOINT))


def test_several_kinds_whose_effects_vary_with_the_term_are_held_fixed():
    """Each other kind's effect has its own slope on z, and so does merely holding its question."""
    votes = Votes(0, 1000)
    price, ballots = votes.noise(1e-4), []
    for kind, slope in (("athletics", 0.3), ("buses", -0.2)):
        held = votes.rng.random(votes.n) < 0.5
        margin = votes.margin + votes.rng.normal(0, 0.04, votes.n)
        price += np.outer(held * (margin > 0) * (0.2 + slope * votes.z), (OFFSETS + 1).clip(0))
        price += np.outer(held * slope * votes.z, np.ones(len(OFFSETS)))
        columns = {"district": np.arange(votes.n), "year": 2000, "vote_margin": margin}
        ballots.append(pd.DataFrame(columns).assign(kind=kind, approve=margin > 0)[held])
    data = processes.panel(votes, price, votes.draw(np.where(votes.won, 0.05, 0.2)))
    studied = data.dropna(subset="vote_margin")[list(ballots[0].columns.drop("kind"))]
    questions = pd.concat([studied.assign(kind="schools"), *ballots], ignore_index=True)
    panel = build_panel(
        data[["district", "year", "price", "z", "focal"]],
        questions.assign(studied=questions["kind"] == "schools", month=5),
        unit="district",
        time="year",
        running="vote_margin",
        treatment="approve",
        keep="first",
        order="month",
        subset="studied",
        kind="kind",
    )
    assert_exact(fit(panel, bandwidth=0.2, **JOINT))


def test_time_effects_do_not_absorb_a_term_that_rises_over_time():
    votes = Votes(0, 1000, 6)
    votes.z = 0.6 * votes.z + 0.45 * (votes.cohort - 2.5)
    shocks = votes.rng.normal(size=12)[votes.cohort[:, None] + OFFSETS + 3]
    passes = votes.draw(np.where(votes.won, 0.03, 0.4 - 0.07 * votes.cohort))
    price = np.outer(0.2 * votes.z, OFFSETS) + shocks + votes.noise(1e-4)
    assert_exact(fit(processes.panel(votes, price, passes), time_effects=True, **JOINT))


@pytest.mark.parametrize(
    "options",
    [{"formula": "price ~ approve + z | vote_margin"}, {"conditional_on": "z"}],
    ids=["covariate", "condition"],
)
def test_a_term_that_the_fit_already_has_enters_once(panel, options):
    common = {"bandwidth": 0.2, "time_effects": True, **JOINT}
    res = fit(panel, **options, **common)
    with warnings.catch_warnings():
        warnings.simplefilter("error", EstimationWarning)
        found = res.heterogeneity("z")
    assert_same(found["z"], fit(panel, **common).heterogeneity("z")["z"], rtol=1e-7)


def test_the_units_of_a_term_only_rescale_its_slope(panel):
    res = fit(panel, COHORTS, **JOINT)
    plain, scaled = res.heterogeneity("z"), res.heterogeneity("I(1e9 - 1e6 * z)")
    assert_same(scaled["I(1e9 - 1e6 * z)"], plain["z"], -1e-6, 1e-7)
    assert_same(scaled.at({"I(1e9-1e6*z)": 1e9 - 1e6}), plain.at({"z": 1}), rtol=1e-7)


def test_votes_without_the_term_are_left_out_and_counted(panel):
    data, options = panel.assign(z=panel["z"].mask(panel["district"] < 100)), {"bandwidth": 0.2}
    res = fit(data, COHORTS, **options, **JOINT)
    with pytest.warns(EstimationWarning, match="missing-term-values.*100 votes"):
        het = res.heterogeneity("z")
    complete = fit(data[data["district"] >= 100], COHORTS, **options, **JOINT)
    assert_same(het["z"], complete.heterogeneity("z")["z"])


def test_a_lagged_outcome_as_the_term_leaves_out_its_own_placebo(panel):
    res = fit(panel, **JOINT | {"window": (-2, 1)})
    with warnings.catch_warnings():
        warnings.simplefilter("error", EstimationWarning)
        het = res.heterogeneity("lag(price)")
    assert list(het["lag(price)"].params.index) == ["tau[-2]", "tau[0]", "tau[1]"]


def test_an_event_time_without_comparison_units_in_a_group_is_left_out(panel):
    """Every urban loser passes a measure two years later."""
    lost = panel["district"].isin(panel.query("focal and urban == 1 and not approve")["district"])
    again = lost & panel.groupby("district")["focal"].shift(2, fill_value=False)
    data = panel.assign(approve=panel["approve"] | again)
    data.loc[again, "vote_margin"] = 0.1
    res = fit(data, **JOINT)
    with pytest.warns(EstimationWarning, match="dropped-event-time.*urban"):
        het = res.heterogeneity("urban")
    assert list(het["urban"].params.index) == ["tau[0]", "tau[1]"]


@pytest.mark.parametrize("term", ["price", "I(other + 3 * (vote_margin > 0))"])
def test_a_term_that_the_vote_moves_gets_the_diagnostic_of_a_covariate(panel, term):
    as_covariate = fit(
        panel, "price ~ approve + I(other + 3 * (vote_margin > 0)) | vote_margin", **JOINT
    )
    (code,) = {each.code for each in as_covariate.diagnostics if each.severity == "serious"}
    with pytest.warns(EstimationWarning, match=code):
        het = fit(panel, **JOINT).heterogeneity(f"z + {term}")
    for found in (het, het["z"], het.at({}), het.test()):
        assert code in [each.code for each in found.diagnostics]


def test_it_recovers_the_slope_of_the_simulated_bonds():
    formula, term = "debt_service ~ passed + lag(debt_service) | margin", "np.log(lag(pupils))"
    res = fit(datasets.load_simulated_bonds(), formula, method="joint", cov_type="cluster")
    slope = res.heterogeneity(term)[term].average()
    assert slope["ci_lower"] < ENROLLMENT_SLOPE < slope["ci_upper"] < 0


@pytest.mark.parametrize("term", ["cohort", "approve", "vote_margin", "z + I(2 * z)"])
def test_a_term_without_variation_of_its_own_is_refused(panel, term):
    with refused("is the running variable" if term == "vote_margin" else "hardly varies inside"):
        fit(panel, COHORTS, **JOINT).heterogeneity(term)


def test_a_group_that_a_curve_would_fit_exactly_is_refused(panel):
    votes = panel[panel["focal"]].sort_values("vote_margin", key=abs)
    winners, losers = (votes.loc[votes["approve"] == side, "district"] for side in (True, False))
    rare = panel["district"].isin([*winners.iloc[::5], *losers.iloc[[5, 25, 45]]])
    with refused("too few votes inside the bandwidth differ in rare"):
        fit(panel.assign(rare=rare), bandwidth=0.2, **JOINT).heterogeneity("rare")

"""The joint method, against rdrobust and statsmodels."""

import io
import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats

from dynrd import DynamicRD, DynamicRDResults, FormulaError, datasets, monte_carlo, simulate
from tests import processes
from tests.helpers import (
    COHORTS,
    POOLED,
    assert_same,
    at,
    cell,
    fit,
    flat,
    refused,
    static_rd,
    warned,
)

H, B = 0.2, 0.3
GIVEN = {"method": "joint", "bandwidth": H, "bias_bandwidth": B}


@pytest.fixture
def data(data):
    rng = np.random.default_rng(0)
    return data.assign(
        cohort=data.district % 3, w=1 + data.district % 4, z=rng.normal(size=len(data)) + data.price
    )


def regression(votes, shares, width, order, extra=()):
    """Returnevery coefficient's weights, and each vote's HC2 inflation, from WLS with dummies."""
    x = votes.x.abs()
    kernel = (1 - x / width).clip(0) * votes.get("weight", 1)
    kernel *= votes.cohort.map(shares / kernel.groupby(votes.cohort).sum())
    dummies = pd.get_dummies(votes.cohort, dtype=float)
    design = np.column_stack(
        [dummies, *(x**k for k in range(1, order + 1)), *(votes[e] for e in extra)]
    )
    model = sm.WLS(np.zeros(len(x)), design, kernel)
    weights = np.linalg.pinv(model.wexog) * np.sqrt(kernel.to_numpy())
    hat = design @ weights
    return weights, (np.eye(len(x)) - hat) / np.sqrt(1 - hat.diagonal())[:, None]


def corrected(votes, shares):
    """Return``l_bc``, and the matrix that makes HC2 residuals."""
    plain = shares.to_numpy() @ regression(votes, shares, H, 1)[0][: len(shares)]
    weights, residuals = regression(votes, shares, B, 2)
    return plain - (plain @ votes.x**2) * weights[-1], residuals


def by_hand(votes, shares, extra=()):
    """Returnthe estimate and its standard error, with the covariates `extra` conditioned on."""
    estimate, variance, extra = 0, 0, list(extra)
    for sign, side in ((-1, votes[votes.x < 0]), (1, votes[votes.x >= 0])):
        comparison = side[side.D == 1]
        (level, of_level), (growth, _) = corrected(side, shares), corrected(comparison, shares)
        weights, of_growth = regression(comparison, shares, B, 2, extra)
        slopes = weights[len(weights) - len(extra) :]
        growth = growth + (level @ side[extra] - growth @ comparison[extra]).to_numpy() @ slopes
        estimate += sign * (level @ side.Y + growth @ comparison.W)
        influence = pd.Series(
            level * (of_level @ (side.Y + side[extra] @ (slopes @ comparison.W))), side.index
        )
        influence[comparison.index] += growth * (of_growth @ comparison.W)
        variance += influence @ influence
    return estimate, np.sqrt(variance)


@pytest.mark.parametrize("kernel", ["triangular", "epanechnikov", "uniform"])
@pytest.mark.parametrize("p", [0, 1, 2])
def test_one_cohort_is_the_sum_of_two_rdrobust_calls(data, kernel, p):
    votes = cell(data, 2)
    comparison = votes[votes.D == 1]
    options = {"h": H, "b": B, "p": p, "kernel": kernel}
    level = static_rd(votes.Y, votes.x, weights=votes.w.to_numpy(), **options)
    growth = static_rd(comparison.W, comparison.x, weights=comparison.w.to_numpy(), **options)
    row = fit(data, weights="w", p=p, kernel=kernel, **GIVEN).summary_frame().loc[2]
    assert row[["level", "growth", "estimate", "conventional"]].tolist() == pytest.approx(
        [level.estimate, growth.estimate, *(level + growth)[["estimate", "conventional"]]], rel=1e-7
    )


@pytest.mark.parametrize("cov_type", ["nn", "HC0", "HC1", "HC2", "HC3"])
@pytest.mark.parametrize("rule", ["mserd", "msetwo", "cerrd"])
def test_up_to_the_vote_one_cohort_is_rdrobust_bandwidths_and_all(data, cov_type, rule):
    votes = cell(data, -1)
    expected = static_rd(votes.Y, votes.x, vce=cov_type.lower(), bwselect=rule)
    res = fit(data, method="joint", cov_type=cov_type, bandwidth=rule, window=(-1, -1))
    np.testing.assert_allclose(res.cells.iloc[0][expected.index].astype(float), expected, 1e-7)
    assert res.bse.iloc[0] == pytest.approx(expected.se, rel=1e-7)


def test_covariates_give_rdrobust_s_estimate_and_nearly_its_standard_error(data):
    votes = cell(data, 0)
    expected = static_rd(votes.Y, votes.x, h=H, b=B, vce="hc2", covs=votes[["z"]].to_numpy())
    row = fit(data, "price ~ approve + z | vote_margin", **GIVEN).summary_frame().loc[0]
    assert row.estimate == pytest.approx(expected.estimate, rel=1e-7)
    # rdrobust treats the slope as known. test_adjustment_errors.py checks the exact value.
    assert row.se == pytest.approx(expected.se, rel=0.02)


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("aggregate", ["size", "equal"])
@pytest.mark.parametrize("extra", [(), ("z", "w")])
def test_several_cohorts_are_wls_with_dummies(data, weighted, aggregate, extra):
    votes = cell(data, 3)
    votes = votes.assign(weight=votes.w if weighted else 1.0)
    sizes = votes.groupby("cohort").weight.sum() ** (aggregate == "size")
    options = {"weights": "w" if weighted else None, "conditional_on": " + ".join(extra) or None}
    res = fit(data, COHORTS, aggregate=aggregate, **options, **GIVEN)
    expected = by_hand(votes, sizes / sizes.sum(), extra)
    assert [res.params["tau[3]"], res.bse["tau[3]"]] == pytest.approx(expected, rel=1e-7)


def test_cells_are_each_cohort_s_own_fit_at_the_shared_bandwidths(data):
    res = fit(data, COHORTS, method="joint")
    row = res.cells.loc[1, 2]
    assert res.cells.xs(2, level="tau")["h_treated"].nunique() == 1
    own = fit(
        data,
        subset=data.cohort == 1,
        method="joint",
        bandwidth=row.h_treated,
        bias_bandwidth=row.b_treated,
    )
    columns = ["estimate", "se", "df", "ci_lower"]
    np.testing.assert_allclose(row[columns].astype(float), own.summary_frame().loc[2, columns])


def test_cohort_effects_in_level_and_growth_change_nothing(data):
    shifted = data.assign(price=data.price + 50 * data.cohort + 3 * data.cohort * data.year)
    data["cohort"] = shifted["cohort"] = 100 * data.cohort + data.year
    options = {"method": "joint", "window": (0, 2)}
    assert_same(fit(shifted, COHORTS, **options), fit(data, COHORTS, **options), rtol=1e-7)


def test_time_effects_remove_any_calendar_trend(data):
    shifted = data.assign(price=data.price + np.sin(data.year) * 5)
    options = {"method": "joint", "cohorts": 2, "time_effects": True, "conditional_on": "w"}
    assert_same(fit(shifted, **options), fit(data, **options), rtol=1e-7)


def test_a_cohort_with_under_three_comparison_votes_is_skipped(data):
    votes = cell(data, 2)
    near = votes[(votes.x < 0) & (votes.x > -H) & (votes.D == 1) & (votes.cohort == 2)]
    for n_left, skipped in ((3, False), (2, True)):
        keep = ~data.index.isin(near.index[n_left:])
        cells = fit(data, COHORTS, subset=keep, window=(2, 2), **GIVEN).cells
        assert cells["skipped"].notna().tolist() == [False, False, skipped]
        assert cells["weight"].sum() == pytest.approx(1)
    with refused("min_clean_share"):
        fit(data, COHORTS, min_clean_share=0.99, window=(5, 5), **GIVEN)


def test_clusters_sum_the_influence_functions_and_must_be_finer_than_cohorts(data):
    influence = fit(data, COHORTS, method="joint").scores.groupby(level="district").sum()
    n = influence.any(axis=1).sum()
    res = fit(data, COHORTS, method="joint", cov_type="cluster")
    np.testing.assert_allclose(res.cov_params(), influence.T @ influence * n / (n - 1))
    with refused("one cluster"):
        fit(data, COHORTS, method="joint", cov_type="cluster", cov_kwds={"groups": "cohort"})


def test_the_trends_test_compares_two_regressions_on_each_side(data):
    data["change"] = at(data, "price", -1) - at(data, "price", -3)
    votes = cell(data, 4)
    comparison, others = votes[votes.D == 1], votes[votes.D == 0]
    one, other = (
        static_rd(v.change * (v.x > 0), v.x, h=H, b=B, vce="hc2") for v in (comparison, others)
    )
    row = fit(data, **GIVEN).test_common_trends([(3, 1)], 4).summary_frame().iloc[0]
    assert [row.treated, row.treated_se] == pytest.approx(
        [one.estimate - other.estimate, np.hypot(one.se, other.se)], rel=1e-7
    )


def test_conditioning_reaches_the_trends_test_and_the_bounds():
    data, _ = processes.confounded(0, n=20_000)
    plain, given = (
        fit(data, method="joint", conditional_on=terms, **processes.DESIGN) for terms in (None, "z")
    )
    assert plain.test_common_trends([(3, 1)]).summary_frame()["pvalue"].iloc[0] < 1e-6
    assert given.test_common_trends([(3, 1)]).summary_frame()["pvalue"].iloc[0] > 0.001
    assert given.trend_bounds().observed.abs().max() < plain.trend_bounds().observed.min() / 3
    assert "among units with equal z" in flat(given.summary())


def test_conditioning_warns_where_the_comparison_group_lacks_overlap(data):
    again = at(data, "approve", 1) == 1
    for z in (
        data.z + 9 * again,
        (again & (data.district % 2 == 0)).astype(int) + 2 * (data.w == 1),
    ):
        terms = "z" if z.dtype == float else "C(z)"
        warned(
            data.assign(z=z), "extrapolation", conditional_on=terms, method="joint", window=(1, 1)
        )


def test_conditioning_is_refused_where_it_has_no_meaning(data):
    with refused('method="joint"'):
        fit(data, conditional_on="z")
    with refused("itt", "formula", error=FormulaError):
        fit(data, conditional_on="z", estimand="itt", method="joint")
    with refused("one value", error=FormulaError):
        fit(data.assign(z=1), conditional_on="z", method="joint")


def test_arrays_may_be_conditioned_on(data):
    arrays = data.price, data.approve, data.vote_margin
    model = DynamicRD(*arrays, unit=data.district, time=data.year, conditional_on=data[["z", "w"]])
    assert_same(model.fit(method="joint"), fit(data, conditional_on="z + w", method="joint"))


def test_satterthwaite_degrees_of_freedom_follow_the_influence_functions(data):
    res = fit(data, COHORTS, method="joint")
    influence, frame = res.scores, res.summary_frame()
    df = 3 * (influence**2).sum() ** 2 / (influence**4).sum() - 2
    np.testing.assert_allclose(frame["df"], df)
    np.testing.assert_allclose(res.pvalues, 2 * stats.t.sf(res.tvalues.abs(), df))
    np.testing.assert_allclose(res.conf_int()[1], res.params + stats.t.isf(0.025, df) * res.bse)
    normal = fit(data, COHORTS, method="joint", use_t=False)
    tail = stats.norm.sf((normal.conf_int(uniform=True)[1] - res.params) / res.bse)
    np.testing.assert_allclose(
        res.conf_int(uniform=True)[1], res.params + stats.t.isf(tail, df) * res.bse
    )
    assert "df" not in normal.summary_frame()
    np.testing.assert_allclose(res.t_test(np.eye(9)).pvalue, res.pvalues)
    np.testing.assert_allclose(res.t_test("tau[2] = 0").conf_int()[0], res.conf_int().loc["tau[2]"])
    assert res.wald_test(np.eye(9)[:3]).pvalue == pytest.approx(res.test_placebo().pvalue)
    assert res.f_test("tau[2] = 0").pvalue == pytest.approx(res.pvalues["tau[2]"])
    assert "P>|t|" in str(res.summary()) + str(res.t_test(np.eye(9)))


@pytest.mark.parametrize("tau", [-1, 2])
@pytest.mark.parametrize("options", [{}, {"conditional_on": "z", "time_effects": True}])
def test_the_jumps_in_the_curves_are_the_conventional_estimate(data, tau, options):
    res = fit(data, "price ~ approve + w | vote_margin + cohort", method="joint", **options)
    jump = sum(
        ax.lines[1].get_ydata()[0] - ax.lines[0].get_ydata()[0] for ax in res.plot_rd(tau).axes
    )
    assert jump == pytest.approx(res.summary_frame().loc[tau, "conventional"])
    assert res.plot_rd(tau, cohort=1).axes[0].has_data()


def test_everything_survives_saving_with_or_without_the_data(data):
    options = {"histories": "all", "lookback": 2, "cov_type": "cluster", "conditional_on": "z"}
    res = fit(data, COHORTS, method="joint", **options)
    loaded = pickle.loads(pickle.dumps(res))
    for name in ("trend_bounds", "test_cohorts", "test_common_trends", "test_placebo"):
        assert str(getattr(loaded, name)()) == str(getattr(res, name)())
    file = io.BytesIO()
    fit(data, COHORTS, method="joint", **options).save(file, remove_data=True)
    slim = DynamicRDResults.load(io.BytesIO(file.getvalue()))
    assert str(slim.summary(cohorts=True)) == str(res.summary(cohorts=True))
    assert slim.test_placebo() == res.test_placebo()
    assert slim.average([1, 2])["ci_upper"] >= res.average([1, 2])["ci_upper"] - 0.01


def test_monte_carlo_takes_the_method():
    options = {"n_units": 600, "formula": POOLED, "model": {"cohorts": 4, "window": (-1, 2)}}
    experiment = monte_carlo(3, seed=0, fit={"method": "joint"}, **options)
    assert experiment.summary_frame()["bias"].abs().max() < 0.3
    assert experiment.tests.notna().all(axis=None)


def all_codes(res):
    return [each.code for each in res.diagnostics]


def test_the_paper_s_method_points_to_the_joint_one_and_names_a_dominant_cell(res, data):
    assert "prefer-joint-method" in all_codes(res)
    assert "prefer-joint-method" not in all_codes(fit(simulate(3000, seed=0).data))
    data["price"] *= np.where(data.cohort == 1, 10, 1)
    noisy = warned(data, "dominant-cohort", formula=COHORTS, window=(0, 0))
    (found,) = (each for each in noisy.diagnostics if each.code == "dominant-cohort")
    assert found.event_times == (0,)
    assert "cohort 1 " in found.message


@pytest.mark.parametrize("method", ["cellwise", "joint"])
def test_the_lagged_outcome_is_suggested_when_it_would_halve_the_standard_errors(data, method):
    assert "persistent-outcome" not in all_codes(fit(data, method=method))
    data["log price"] = data.price + 5 * np.sin(data.district)
    plain = fit(data, 'Q("log price") ~ approve | vote_margin', method=method)
    assert "lag(Q('log price'))" in flat(plain.summary())
    lagged = fit(
        data, """Q("log price") ~ approve + lag(Q('log price')) | vote_margin""", method=method
    )
    assert lagged.bse["tau[2]"] < plain.bse["tau[2]"] / 2
    assert "persistent-outcome" not in all_codes(lagged)


@pytest.mark.parametrize("method", ["cellwise", "joint"])
def test_clean_data_is_quiet(method):
    data = datasets.load_referenda()
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        fit(data, method=method)
        fit(data.assign(vote_margin=data.vote_margin.round(3)), method=method)
        res = fit(
            data, "price ~ approve + lag(price) | vote_margin", time_effects=True, method=method
        )
    assert "Left out event time -1, as expected" in flat(res.summary())

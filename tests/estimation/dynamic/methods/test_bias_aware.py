"""Bias-aware intervals, against RDHonest's vignette, least squares and the worst curves."""

import io
import pickle
import warnings
from importlib.metadata import distribution
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.polynomial import Polynomial
from numpy.testing import assert_allclose

from dynrd import DynamicRD, EventStudyResults, compare
from tests import processes
from tests.benchmarks.bias_aware import bent
from tests.helpers import COHORTS, POOLED, cell, flat, refused
from tests.messages import codes
from tests.processes import DESIGN

NUMBERS = ["estimate", "se", "max_bias", "ci_lower", "ci_upper", "h"]


def model(data, formula=POOLED, **options):
    return DynamicRD.from_formula(formula, data, **{"window": (-1, 2)} | options)


def focal(data, formula=POOLED, **options):
    return model(data, formula, covered=(1997, 2008), **DESIGN | options)


@pytest.fixture(scope="module")
def lee():
    """Read only the data file of the package, which is under the GPL."""
    data = pd.read_csv(distribution("rdhonest").locate_file("rdhonest/data/lee08.csv"))
    layout = {"unit": data.index, "time": 0 * data.index, "window": (0, 0), "lookback": 0}
    return DynamicRD(data.voteshare, data.margin > 0, data.margin, **layout)


@pytest.fixture(scope="module")
def aware(_panel):
    return model(_panel, cohorts=3).fit_bias_aware((3, 2), cov_type="cluster")


@pytest.mark.parametrize(
    ("given", "expected", "within"),
    [
        ((0.1, 8), [0.1, 8, 5.873853, 2.934244, 8.813462], 1e-6),
        ((0.1,), [0.1, 8.848512, 5.936649, 2.954829, 8.918469], 1e-3),
        ((), [0.1428108, 7.715099, 5.849736, 2.694435, 9.005036], 1e-3),
    ],
)
def test_the_rows_of_rdhonest_s_vignette(lee, given, expected, within):
    row = lee.fit_bias_aware(*given, cov_type="nn", use_t=False).summary_frame().loc[0]
    found = row[["smoothness_level", "h", "estimate", "ci_lower", "ci_upper"]]
    assert_allclose(found, expected, rtol=0, atol=within)


@pytest.mark.parametrize(
    ("design", "options"),
    [
        ({}, {"cov_type": "nn", "cov_kwds": {"matches": 2}, "kernel": "uniform"}),
        ({"cohorts": 4, "weights": "district", "donut": 0.01}, {"aggregate": "equal"}),
        ({"estimand": "itt", "histories": "all", "balanced": True}, {"min_obs": 8}),
        (
            {"formula": "price ~ approve + lag(price) | vote_margin", "time_effects": True},
            {"cov_type": "HC3", "kernel": "epanechnikov"},
        ),
    ],
)
def test_estimates_and_standard_errors_are_the_joint_method_s_conventional_ones(
    data, design, options
):
    own = model(data, **design)
    found = own.fit_bias_aware(**options).summary_frame()
    usual = own.fit(method="joint", bandwidth=found.h[2], **options).summary_frame().loc[2]
    assert_allclose(found.loc[2, ["estimate", "se"]], usual[["conventional", "conventional_se"]])
    assert found.n_treated[2] == usual.n_treated


def test_clusters_add_up_the_influence_functions_of_their_votes(data):
    twice = pd.concat([data, data.assign(district=data.district + 1000)])
    own = model(twice.assign(pair=twice.district % 1000))
    paired = own.fit_bias_aware(1, 0.2, "cluster", cov_kwds={"groups": "pair"})
    unpaired = own.fit_bias_aware(1, 0.2, "cluster")
    assert paired.average()["se"] == pytest.approx(2**0.5 * unpaired.average()["se"], rel=2e-3)


def test_the_bias_is_that_of_the_worst_curves_under_least_squares_with_dummies(data):
    """Here the worst curves are no parabolas, as cohorts lie at different distances."""
    data["cohort"] = data.year % 3
    data["vote_margin"] += np.sign(data.vote_margin) * 0.06 * data.cohort
    data["w"] = 1.0 + data.district % 4
    votes, h, knots = cell(data, 2), 0.2, (np.arange(4000) + 0.5) * 0.2 / 4000
    shares, expected = votes.groupby("cohort").w.sum() / votes.w.sum(), 0
    for side in (-1, 1):
        inside = votes[(side * votes.x).between(0, h)]
        for own, smoothness in ((inside, 3), (inside[inside.D == 1], 5)):
            x = own.x.abs().to_numpy()
            weight = own.w * (h - x)
            weight *= own.cohort.map(shares) / weight.groupby(own.cohort).transform("sum")
            root = np.sqrt(weight.to_numpy())[:, None]
            design = np.column_stack([pd.get_dummies(own.cohort, dtype=float), x])
            kinks = np.maximum(x[:, None] - knots, 0)
            intercepts = np.linalg.lstsq(root * design, root * kinks, rcond=None)[0][:3]
            expected += smoothness * h * np.abs(shares.to_numpy() @ intercepts).mean()
    found = model(data, COHORTS, weights="w").fit_bias_aware((3, 5), h).summary_frame()
    assert found.max_bias[2] == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("donut", [0, 0.03])
def test_three_parabolas_on_each_side_reach_the_bound_and_so_does_the_average(donut):
    data, _ = processes.retried(0)
    x = data.vote_margin.where(data.focal).groupby(data.district).transform("max")
    times = 3 + 2 * (data.year >= 2000) + 2 * (data.year > 2000)
    flat_fit, worst = (
        model(own, donut=donut, subset="focal").fit_bias_aware((3, 2), 0.15)
        for own in (data, data.assign(price=data.price - times * x * x.abs() / 2))
    )
    assert_allclose(worst.params - flat_fit.params, worst.summary_frame().max_bias)
    shift = (worst.average([0, 2], [1, 3]) - flat_fit.average([0, 2], [1, 3]))["estimate"]
    assert shift == pytest.approx(worst.average([0, 2], [1, 3])["max_bias"])


def test_the_rule_of_thumb_treats_level_and_growth_separately(data):
    votes, found = cell(data, 2), model(data).fit_bias_aware().summary_frame().loc[2]
    for name, own, column in (("level", votes, "Y"), ("growth", votes[votes.D == 1], "W")):
        bends = [
            Polynomial.fit(side.x, side[column], 4).deriv(2).linspace(5000)[1]
            for _, side in own.groupby(own.x > 0)
        ]
        assert found[f"smoothness_{name}"] == pytest.approx(np.abs(bends).max(), rel=1e-5)


def test_sides_units_and_cohort_intercepts_change_nothing(data):
    data["cohort"] = data.district % 3
    expected = model(data, COHORTS).fit_bias_aware().summary_frame()[NUMBERS]
    changed = data.assign(vote_margin=50 - 100 * data.vote_margin, price=1e6 * data.price)
    changed["price"] += 1e8 * data.cohort
    found = model(changed, COHORTS, cutoff=50).fit_bias_aware().summary_frame()[NUMBERS]
    assert_allclose(found / ([1e6] * 5 + [100]), expected, rtol=1e-3, atol=1e-5)


def test_the_chosen_bandwidth_is_near_the_best_for_the_true_variances():
    own = focal(bent(0)[0], COHORTS, window=(2, 2))

    def worst_case_error(h):
        row = own.fit_bias_aware((10, 5), h).summary_frame().loc[2]
        return np.hypot(row.se, row.max_bias)

    assert worst_case_error(None) < 1.05 * min(map(worst_case_error, np.geomspace(0.06, 0.4, 12)))


def test_intervals_grow_with_the_smoothness_as_refits_at_the_same_bandwidth_do(data):
    own = model(data)
    found = own.fit_bias_aware((3, 2), 0.2).by_smoothness([0, 2], [1, 2], alpha=0.1)
    for multiple, row in found.iterrows():
        refit = own.fit_bias_aware((3 * multiple, 2 * multiple), 0.2)
        assert_allclose(row, refit.average([1, 2], alpha=0.1))
    assert found.ci_lower[2] < found.ci_lower[0]


def test_the_plots_draw_the_intervals(aware):
    band = aware.plot_smoothness(1, up_to=3, title="Mine").axes[0].collections[0]
    limits = aware.by_smoothness(3, 1).loc[3, ["ci_lower", "ci_upper"]]
    heights = band.get_paths()[0].vertices[:, 1]
    assert_allclose([heights.min(), heights.max()], limits)
    bars = aware.plot().axes[0].collections[1].get_segments()
    assert_allclose(np.array(bars)[:, :, 1], aware.conf_int().iloc[1:])


def test_the_summary_states_the_assumption(aware, bond_panel):
    text = flat(aware.summary())
    assert "tau[1], tau[2] 3 2" in text
    assert "smoothness is an assumption" in text
    assert "differ only by their intercepts" in text
    assert "not bias-corrected" in text
    assert "P>" not in text
    formula = "debt_service ~ passed + lag(debt_service) | margin"
    text = flat(model(bond_panel, formula, cohorts=6, time_effects=True).fit_bias_aware().summary())
    assert "minus the fitted part of the covariates and the time effects" in text
    assert "Left out event time -1, as expected" in text
    assert "rule of thumb takes the smoothness from a global quartic" in text


def test_pickles_and_files_keep_everything(aware):
    aware.save(file := io.BytesIO())
    file.seek(0)
    for again in (pickle.loads(pickle.dumps(aware)), EventStudyResults.load(file)):
        assert str(again.summary()) == str(aware.summary())
        assert again.average([1, 2]).equals(aware.average([1, 2]))
        assert again.nobs == aware.nobs


def test_a_pickle_of_format_3_opens():
    """It holds simulated data, and the CSV is what its fit showed. Never rewrite them."""
    path = Path(__file__).parents[3] / "fixtures" / "bias_aware_v3.pickle"
    expected = pd.read_csv(path.with_suffix(".csv"), index_col="tau")
    assert_allclose(pickle.loads(path.read_bytes()).summary_frame(), expected)


def test_nothing_ignores_the_bias(aware, clean):
    for name in ("pvalues", "t_test", "test_placebo", "calibrate", "cov_params", "minus", "per"):
        with refused("ignore the bias", error=AttributeError):
            getattr(aware, name)
    for action in (clean.minus, clean.per, lambda other: compare({"a": clean, "b": other})):
        with refused("ignore the bias"):
            action(aware)


@pytest.mark.parametrize(
    ("design", "cause"),
    [
        ({"fuzzy": True}, "fuzzy=True"),
        ({"estimand": "hsu-shen"}, "hsu-shen"),
        ({"conditional_on": "lag(price)"}, "conditional_on="),
        ({"passed_other": "other"}, "another kind ('other')"),
    ],
)
def test_designs_without_a_bound_are_refused(data, design, cause):
    with refused(cause, "does not bound"):
        model(data.assign(other=data.index % 17 == 0), **design).fit_bias_aware()


@pytest.mark.parametrize(
    "options",
    [
        *({"smoothness": bad} for bad in (-1, np.nan, "1", (1, None), (1, 2, 3), True)),
        *({"bandwidth": bad} for bad in (0, "mserd", (0.1, 0.2), np.inf)),
        {"cov_kwds": {"groups": "district"}},
    ],
)
def test_bad_options_are_named(data, options):
    with refused(*options):
        model(data).fit_bias_aware(**options)


def test_a_smoothness_of_growth_needs_growth(data):
    with refused("Give one number"):
        model(data, estimand="itt").fit_bias_aware((1, 2))


def test_a_discrete_running_variable_is_offered_these_intervals_with_no_warning():
    own = focal(bent(0, coarse=True)[0])
    assert "mass-points" in codes(own.fit)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        own.fit_bias_aware(2)
    assert "narrow-bandwidth" in codes(own.fit_bias_aware, 2, 0.09)


def test_two_values_on_a_side_need_a_smoothness_and_one_is_too_few(data):
    sign = np.sign(data.vote_margin)
    own = model(data.assign(vote_margin=sign * (1 + data.district % 2)), held=sign.notna())
    with refused("five distinct values", "smoothness="):
        own.fit_bias_aware()
    # The line through distances 1 and 2 misses x ** 2 / 2 by 1 at the cutoff.
    found = own.fit_bias_aware(0.1).summary_frame()
    assert_allclose(found.max_bias, [0.2, 0.2, 0.4, 0.4])
    assert_allclose(found.h, 2, rtol=0.01)
    with refused("too few distinct values"):
        model(data.assign(vote_margin=sign), held=sign.notna()).fit_bias_aware(0.1)


def test_the_diagnostics_of_any_fit_and_its_own(data):
    assert "narrow-bandwidth" in codes(model(data).fit_bias_aware, 1, 0.01)
    assert "dropped-cohort" in codes(model(data, cohorts=11).fit_bias_aware, 1, 0.03)
    assert "votes-start-late" in codes(model(bent(0)[0], **DESIGN).fit_bias_aware)
    heaped = data.vote_margin.mask(data.vote_margin.between(-0.05, 0), -0.01)
    assert "placeholder-value" in codes(model(data.assign(vote_margin=heaped)).fit_bias_aware, 1)


def test_a_discrete_running_variable_draws_no_warning_at_the_chosen_bandwidth(data):
    data["vote_margin"] = data.vote_margin // 0.05 * 0.05 + 0.025
    assert not codes(model(data, window=(0, 1)).fit_bias_aware, 30)

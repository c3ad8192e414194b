"""The simulated process, and the estimator against its known truth."""

import joblib
import numpy as np
import pandas as pd
import pytest

from dynrd import EstimationWarning, datasets, monte_carlo, simulate
from tests.helpers import COHORTS, POOLED, at, fit, refused

SMALL = {"n_units": 1500, "n_periods": 15, "formula": POOLED}
FLAT = {"slope_mean": 0, "slope_sd": 0}
PERSISTENT = {"unit_sd": 0.3, "persistence": 0.9, "noise_sd": 0.03, "time_sd": 0.05}


def test_without_noise_the_price_is_the_sum_of_the_effects():
    draw = simulate(50, 12, seed=3, noise_sd=0, hold_threshold=0.5, mean_margin_effect=2)
    for _, rows in draw.data.groupby("district"):
        passes = rows[rows.approve == 1]
        expected = [
            sum(
                draw.effects.loc[g, t - g] + 0.1 * r
                for g, r in zip(passes.year, passes.vote_margin, strict=False)
                if g <= t
            )
            for t in rows.year
        ]
        mean_margin = rows.vote_margin.dropna().sum() / max(rows.vote_margin.count(), 1)
        np.testing.assert_allclose(rows.price, np.add(expected, 2 * mean_margin), atol=1e-12)
    assert (draw.effects[4] == draw.effects[7]).all()
    assert (draw.effects[-1] == 0).all()


def test_margins_and_noise_have_the_paper_s_moments():
    data = simulate(
        40_000, 6, seed=0, margin_time_sd=0, margin_unit_sd=0, effect_mean=0, effect_sd=0, **FLAT
    ).data
    last = [at(data, "vote_margin", -lag) for lag in (1, 2, 3)]
    quiet = np.isnan(last[1]) & np.isnan(last[2]) & (data.year > 3)
    for recent, mean in ((np.isnan(last[0]), 0.09), (last[0] >= 0, -0.01), (last[0] < 0, 0.09)):
        margins = data.vote_margin[quiet & recent].dropna()
        assert margins.mean() == pytest.approx(mean, abs=4 * margins.sem())
    assert data.vote_margin[quiet & np.isnan(last[0])].var() == pytest.approx(0.02, rel=0.1)
    assert data.price.var() == pytest.approx(0.2, rel=0.02)


def test_persistent_noise_is_a_stationary_ar1():
    data = simulate(20_000, 3, seed=0, hold_threshold=99, persistence=0.9, noise_sd=0.03).data
    wide = data.pivot(index="district", columns="year", values="price")
    np.testing.assert_allclose(wide.var(), 0.03**2 / (1 - 0.81), rtol=0.05)
    assert wide[1].corr(wide[3]) == pytest.approx(0.81, abs=0.01)


def test_a_seed_fixes_the_draw_and_a_wrong_parameter_is_named():
    pd.testing.assert_frame_equal(simulate(50, seed=4).data, simulate(50, seed=4).data)
    assert not simulate(50, seed=4).data.equals(simulate(50, seed=5).data)
    with refused("Did you mean 'persistence'", error=TypeError):
        simulate(50, seed=0, persistance=0.5)
    with refused("noise_sd"):
        simulate(50, seed=0, noise_sd=-1)


@pytest.mark.parametrize("seed", [0, 1, 2])
@pytest.mark.extended
def test_at_full_size_estimates_track_the_truth_and_intent_to_treat_does_not(seed):
    draw = simulate(seed=seed)
    res = fit(draw.data, COHORTS)
    cells = res.cells
    effects = draw.effects.stack().loc[cells.index].to_numpy()
    truth = (cells["weight"] * effects).groupby("tau").sum().to_numpy()
    np.testing.assert_allclose(draw.true_effects(res), truth, atol=1e-12)
    assert (abs(res.params - truth) < 3.5 * res.bse).all()
    assert res.bse.max() < 0.06
    itt = fit(draw.data, COHORTS, estimand="itt")
    assert ((truth - itt.params) / itt.bse).max() > 3.5


def test_the_referenda_are_labeled_as_simulated():
    data = datasets.load_referenda()
    assert "Simulated" in data.attrs["source"]
    assert data.cohort.nunique() == 6
    assert 800 < fit(data, COHORTS).nobs < 1200


def test_monte_carlo_summarizes_fits_done_by_hand():
    experiment = monte_carlo(3, seed=5, alpha=0.5, **SMALL)
    errors, covered = [], []
    for seed in np.random.SeedSequence(5).spawn(3):
        draw = simulate(1500, 15, seed=seed)
        res = fit(draw.data)
        errors.append(res.params - draw.true_effects(res))
        covered.append(abs(errors[-1]) < 0.67449 * res.bse)
    frame = experiment.summary_frame()
    np.testing.assert_allclose(frame["bias"], np.mean(errors, axis=0))
    np.testing.assert_allclose(frame["rmse"], np.mean(np.square(errors), axis=0) ** 0.5)
    np.testing.assert_allclose(frame["coverage"], np.mean(covered, axis=0))
    assert experiment.tests["placebo"].iloc[-1] == (res.test_placebo().pvalue < 0.5)
    np.testing.assert_allclose(experiment.plot().axes[0].lines[0].get_ydata(), frame["truth"])


@pytest.fixture(scope="module")
def serial():
    return monte_carlo(4, seed=1, **SMALL)


@pytest.mark.extended
def test_workers_do_not_change_the_result(serial):
    pd.testing.assert_frame_equal(
        monte_carlo(4, seed=1, n_jobs=2, **SMALL).draws, serial.draws, check_exact=True
    )


@pytest.mark.extended
def test_a_dask_cluster_gives_the_serial_result(serial):
    distributed = pytest.importorskip("distributed")
    local = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "scheduler_kwargs": {"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        "n_workers": 2,
        "threads_per_worker": 1,
    }
    with distributed.LocalCluster(**local) as cluster, distributed.Client(cluster):
        with distributed.get_task_stream() as stream, joblib.parallel_config(backend="dask"):
            remote = monte_carlo(4, seed=1, n_jobs=-1, **SMALL)
        assert stream.data
    pd.testing.assert_frame_equal(remote.draws, serial.draws, check_exact=True)
    pd.testing.assert_frame_equal(remote.tests, serial.tests)


def test_draws_that_fail_are_reported():
    with pytest.warns(EstimationWarning, match="^failed-draws: .* . of 10 "):
        monte_carlo(10, seed=0, n_units=15, formula=POOLED, model={"window": (0, 0)})
    with refused("kernel"):
        monte_carlo(2, seed=0, fit={"kernel": "normal"}, **SMALL)


@pytest.mark.slow
def test_the_paper_s_experiment_has_little_bias():
    frame = monte_carlo(250, seed=0, n_jobs=-1).summary_frame()
    assert frame["bias"].abs().max() < 0.01
    assert frame["rmse"].max() < 0.05


@pytest.mark.slow
def test_coverage_in_the_paper_s_experiment():
    """With 250 draws, coverage at one event time has a standard error of 1.6 points; halve it."""
    experiment = monte_carlo(1000, seed=0, n_jobs=-1)
    coverage = experiment.summary_frame()["coverage"]
    assert coverage.min() >= 0.91
    assert 0.93 <= coverage.mean() <= 0.97
    assert 1 - experiment.rejection_rates["uniform_band"] >= 0.92


@pytest.mark.slow
def test_common_trends_test_has_size_and_power():
    assert (
        0.03 <= monte_carlo(500, seed=0, n_jobs=-1, **FLAT).rejection_rates["common_trends"] <= 0.08
    )
    assert (
        monte_carlo(50, seed=0, n_jobs=-1, type_trend=0.1, **FLAT).rejection_rates["common_trends"]
        > 0.5
    )


@pytest.mark.slow
def test_a_lag_with_time_effects_cuts_the_error_threefold():
    options = {"seed": 0, "n_jobs": -1, "n_units": 450, **PERSISTENT}
    plain = monte_carlo(1000, formula=POOLED, model={"window": (3, 3)}, **options).summary_frame()
    model = {"window": (3, 3), "time_effects": True}
    both = monte_carlo(
        1000, formula="price ~ approve + lag(price) | vote_margin", model=model, **options
    ).summary_frame()
    assert plain.loc[3, "rmse"] >= 3 * both.loc[3, "rmse"]
    assert both.loc[3, "coverage"] >= 0.92

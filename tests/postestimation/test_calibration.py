"""Calibration, compared with permuting the frame in pandas and fitting it from the start."""

import pickle

import joblib
import numpy as np
import pandas as pd
import pytest
from patsy import EvalEnvironment
from scipy import stats

from dynrd import DataError, DynamicRD, EstimationWarning, OneStepRD, RecursiveRD, StackedRD
from dynrd.data.formula.evaluator import Evaluator
from dynrd.diagnostics.catalog import diagnose
from dynrd.estimation.dynamic.study import Study
from dynrd.postestimation.robustness import permutation
from dynrd.postestimation.robustness.permutation_blocks import PermutationBlocks
from tests.helpers import POOLED, RECOMMENDED, at, fit, flat, peak_memory, refused
from tests.messages import codes, codes_in, raised

LAGGED = "price ~ approve + lag(price) | vote_margin"
JOINT = {"method": "joint", "window": (-2, 1)}
QUICK = {"window": (0, 0), "bandwidth": 0.2}


@pytest.fixture
def data(data):
    """Positive prices with a few holes, in no order, and further columns."""
    rng, n = np.random.default_rng(0), len(data)
    data["price"] = np.exp(data["price"] / 4).mask((data.district % 9 == 0) & (data.year == 6))
    marks = {"later": rng.random(n) < 0.03, "other": rng.random(n) < 0.08}
    data = data.assign(z=rng.normal(size=n), pupils=rng.uniform(1, 2, n), **marks)
    data["later"] &= data["vote_margin"].notna()
    data["took"] = data["approve"] * (rng.random(n) < 0.85)
    data["ready"] = at(data, "price", -1)
    return data.assign(ready_log=np.log(data["ready"])).sample(frac=1, random_state=0)


@pytest.fixture
def drawn_origins(monkeypatch):
    """Record, for each permutation, the row that each row takes its outcome from."""
    made, permute = [], PermutationBlocks.permute
    monkeypatch.setattr(
        PermutationBlocks, "permute", lambda *a: made.append(permute(*a)) or made[-1]
    )
    return made


def permuted(data, origins, columns, studied=slice(None)):
    """Give each district the `columns` of the district that the permutation names, by a merge.

    Nearly all of the `studied` districts must get those of another.
    """
    districts = np.sort(data["district"].to_numpy())
    donors = pd.Series(districts[origins]).groupby(districts).first()
    assert donors.is_unique
    assert (donors != donors.index).iloc[studied].mean() > 0.9
    paths = data[["district", "year", *columns]].rename(columns={"district": "donor"})
    return data.drop(columns=columns).assign(donor=data["district"].map(donors)).merge(paths)


def assert_matches(found, draw, expected):
    own, frame = found.draws.loc[draw], expected.summary_frame()
    columns = ["estimate", "se", "pvalue"]
    np.testing.assert_allclose(own.loc[expected.params.index, columns], frame[columns], 1e-6)
    np.testing.assert_allclose(own.loc["average", columns], expected.average()[columns], 1e-6)
    if "placebo" in own.index:
        assert own.loc["placebo", "pvalue"] == pytest.approx(expected.test_placebo().pvalue, 1e-6)
    assert ("placebo" in own.index) == (frame.index.min() < 0)


def dynamic(formula, **options):
    return lambda data: fit(data, formula, **JOINT | options)


def terms(text, outcome="price", **options):
    return dynamic(f"{outcome} ~ approve + {text} | vote_margin", **options)


def regression(cls, formula=LAGGED, **options):
    return lambda data: cls.from_formula(formula, data, window=(-2, 1), **options).fit()


def arrays(data):
    given = data["price"], data["approve"], data["vote_margin"]
    covariates = np.column_stack([at(data, "price", -1), data["z"]])
    keys = {"unit": data["district"], "time": data["year"]}
    return DynamicRD(*given, **keys, covariates=covariates, window=(-2, 1)).fit()


def squared(x):
    return x * x


MODELS = {
    "cellwise": dynamic(LAGGED, method="cellwise", cohorts=2, time_effects=True),
    "joint": dynamic(LAGGED, cohorts=3, time_effects=True, cov_type="cluster"),
    "itt": dynamic(POOLED, estimand="itt", weights="pupils", balanced=True),
    "hsu-shen": dynamic(POOLED, estimand="hsu-shen", conditional_on="lag(price) + z"),
    "fuzzy": dynamic("price ~ took + lag(price) | vote_margin", fuzzy=True),
    "other passes": dynamic(LAGGED, passed_later="later", passed_other="other"),
    "two lags": terms("center(lag(price)) + lag(price, 2) + z"),
    "change": terms("I(lag(price) - lag(price, 2))"),
    "log of a lag": terms("np.log(lag(price))"),
    "log outcome": terms("lag(price)", "np.log(price)"),
    "product": terms("lag(price):z"),
    "spline": terms("cr(lag(price), df=3)"),
    "own function": terms("squared(lag(price))"),
    "undefined": terms("np.sqrt(lag(price) - lag(price).quantile(0.1)) + lag(price, 2)"),
    "weights": dynamic(POOLED, weights="lag(price)"),
    "curved weights": dynamic(POOLED, weights="I(1 / lag(price))"),
    "ratio": terms("lag(pupils)", "I(price / pupils)", weights="pupils"),
    "ready-made": terms("ready"),
    "ready-made log": terms("ready_log + ready:z"),
    "arrays": arrays,
    "one step": regression(OneStepRD, weights="lag(price)"),
    "recursive": regression(RecursiveRD, "price ~ approve + np.log(lag(price)) | vote_margin"),
    "stacked": regression(StackedRD, POOLED, clean=2, subset="early"),
}


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.extended
def test_a_permutation_is_a_fit_of_the_permuted_frame(data, drawn_origins, name, monkeypatch):
    monkeypatch.setattr("tests.helpers.squared", squared, raising=False)
    data["early"] = data["year"].isin([4, 5])
    res = MODELS[name](data)
    found = res.calibrate(2)
    context = res._context()
    studied = np.unique(context.dataset.panel.unit[context.dataset.votes.rows[context.votes]])
    columns = ["price", "ready", "ready_log"] + ["pupils"] * (name == "ratio")
    # A vote that lacked a lag has lost its other covariates, so it stays out of every permutation.
    for lag in {"hsu-shen": [1], "two lags": [1, 2], "arrays": [1]}.get(name, []):
        data["z"] = data["z"].mask(np.isnan(at(data, "price", -lag)))
    assert_matches(found, 1, MODELS[name](permuted(data, drawn_origins[1], columns, studied)))


@pytest.mark.parametrize("name", ["joint", "hsu-shen", "two lags", "weights", "arrays"])
def test_a_loaded_fit_gives_the_same_permutations(data, name, tmp_path):
    res = MODELS[name](data)
    res.save(tmp_path / "fit.npz")
    loaded = type(res).load(tmp_path / "fit.npz")
    pd.testing.assert_frame_equal(loaded.calibrate(1).draws, res.calibrate(1).draws)


@pytest.mark.parametrize(
    "name", ["log of a lag", "log outcome", "product", "curved weights", "ready-made log"]
)
def test_a_loaded_fit_is_refused_where_it_needs_the_frame(data, name):
    with refused("made from the outcome", "no frame"):
        pickle.loads(pickle.dumps(MODELS[name](data))).calibrate(1)


def test_a_fit_saved_with_other_standard_errors_is_tested_with_today_s(data):
    res = fit(data, LAGGED, method="joint", **QUICK)
    old = pickle.loads(pickle.dumps(res))
    cov = old._context().record.cov
    cov.flags.writeable = True
    cov *= 0.9
    assert (old._context().record.cov < res.cov_params().to_numpy()).all()
    pd.testing.assert_frame_equal(old.calibrate(1).tests(), res.calibrate(1).tests())


def test_what_cannot_be_permuted_is_refused(data, clean):
    cases = {
        "first stage": clean.first_stage(),
        "no sample of its own": clean.minus(fit(data, window=(0, 0))),
        "cohort term": fit(data.dropna(subset="ready"), POOLED + " + I(price > 1.3)", **QUICK),
        "cannot be computed again": fit(data, weights=1 / data["ready"].fillna(1).to_numpy()),
    }
    for reason, res in cases.items():
        with refused(reason):
            res.calibrate(1)
    for option, value in {"draws": 0, "seed": -1, "n_jobs": 0, "progress": "no"}.items():
        with refused(option):
            clean.calibrate(**{option: value})


def test_a_permutation_neither_reads_nor_sorts(data, monkeypatch):
    res, calls = MODELS["joint"](data), []
    for cls in (Study, Evaluator):
        monkeypatch.setattr(cls, "__init__", lambda *a, f=cls.__init__: calls.append(f(*a)))
    res.calibrate(3)
    assert len(calls) == 1


def test_a_group_swaps_only_among_its_own_units(data):
    data["price"] *= np.where(data["district"] % 2, 1, 1000)
    res = fit(data, **QUICK).by("I(district % 2 == 1)")[True]
    assert res.calibrate(10).draws["se"].max() < 3 * res.bse.iloc[0]


def schools(data):
    rows = data.loc[data.index.repeat(2 + data["district"] % 2)].reset_index(drop=True)
    rows["school"] = rows.groupby(["district", "year"]).cumcount()
    return rows.assign(price=rows["price"] + 0.01 * rows["school"] * rows["z"])


def test_the_units_of_a_cluster_move_together(data, drawn_origins):
    rows, options = schools(data), {"unit": ["district", "school"], "time": "year", **JOINT}
    clustered = {"cov_type": "cluster", "cov_kwds": {"groups": "district"}, **options}
    res = fit(rows, LAGGED, **clustered)
    found = res.calibrate(1)
    assert not codes_in(found)
    districts = np.sort(rows["district"].to_numpy())
    origins = drawn_origins[0]
    pairs = pd.DataFrame({"own": districts, "donor": districts[origins]})[origins >= 0]
    n_donors = pairs.query("own != donor").groupby("own")["donor"].nunique()
    assert n_donors.reindex(res.scores.index.unique("district")).max() == 1
    rows = rows.sort_values(["district", "school", "year"])
    moved = rows.assign(price=np.where(origins < 0, np.nan, rows["price"].to_numpy()[origins]))
    assert_matches(found, 0, fit(moved, LAGGED, **clustered))
    assert "unclustered-copies" in codes(fit(rows, **options).calibrate, 1)
    by_year = fit(data, cov_type="cluster", cov_kwds={"groups": "year"}, **QUICK)
    assert "split-clusters" in codes(by_year.calibrate, 1)


def test_trouble_inside_the_permutations_reaches_the_user(data, monkeypatch):
    res, call, turns = fit(data, **JOINT), permutation.DynamicRefit.__call__, iter(range(9))

    def troubled(self, dataset):
        found, turn = call(self, dataset), next(turns)
        if turn == 1:
            raise DataError("No cell is left.")
        if turn == 2:
            parts = found.horizons[1:], found.params[1:], found.cov[1:, 1:], found.influence[1:]
            return permutation.RefitEstimates(
                *parts, (diagnose("small-cohorts", "They are small.", "Pool."),)
            )
        return found

    monkeypatch.setattr(permutation.DynamicRefit, "__call__", troubled)
    with pytest.warns(EstimationWarning) as caught:
        found = res.calibrate(4)
    assert [each.message.diagnostic for each in caught] == list(found.diagnostics)
    assert codes_in(found) == ["failed-draws", "permutation-warnings", "failed-draws"]
    facts = [
        ["1 of 4", "No cell"],
        ["small-cohorts", "are small"],
        ["tau[-2] in 1", "placebo in 1"],
    ]
    for diagnostic, texts in zip(found.diagnostics, facts, strict=True):
        for text in texts:
            assert text in diagnostic.message
            assert text in flat(found)
    assert found.tests()["shuffles"].tolist() == [2, 3, 3, 3, 3, 2]


def test_permutations_that_are_unlike_the_fit_draw_a_warning(data):
    data["proxy"] = data["price"] + 0.2 * data["price"].std() * data["z"]
    res = fit(data, "price ~ approve + proxy | vote_margin", **QUICK)
    (found,) = raised(res.calibrate, 5)
    assert found.code == "permutation-precision"
    assert "proxy" in found.message
    data["price"] = data["z"] * np.where(data["vote_margin"].abs() < 0.03, 10, 1)
    assert "permutation-precision" in codes(fit(data, **QUICK).calibrate, 5)


def test_a_covariate_that_is_pure_noise_is_not_blamed_for_a_strong_effect(data):
    """Permuted effects act as noise, so the permutations are far less precise than the fit."""
    data["price"] = np.random.default_rng(1).normal(size=len(data)) + 20 * data["approve"]
    res = fit(data, "price ~ approve + z | vote_margin", **QUICK)
    found = res.calibrate(5)
    assert found.draws["se"].min() > 3 * res.bse.iloc[0]
    assert not codes_in(found)


def test_shocks_common_to_a_period_draw_a_warning_until_they_are_removed(data):
    data["price"] = data["z"]
    assert not codes(fit(data, **QUICK).calibrate, 60)
    data["price"] += 4 * (data["year"] % 2)
    found = {each.code: each for each in raised(fit(data, **QUICK).calibrate, 60)}
    assert found["period-shocks"].event_times == (0,)
    assert not codes(fit(data, time_effects=True, **QUICK).calibrate, 60)


def test_a_python_name_that_has_changed_or_gone_is_named(data):
    def with_lag(k):
        return DynamicRD.from_formula(formula, data, window=(0, 0)).fit()

    formula = "price ~ approve + np.log(lag(price, k)) | vote_margin"
    res = with_lag(1)
    with refused("read 'k' from Python"):
        res.calibrate(1)
    with refused("read 'k' from Python"):
        res.calibrate(1, eval_env=EvalEnvironment([{"np": np, "k": 2}]))
    assert len(res.calibrate(1, eval_env=EvalEnvironment([{"np": np, "k": 1}])).draws)


def test_the_figures_follow_from_the_draws(data):
    res = fit(data, window=(-1, 0), bandwidth=0.2)
    found = res.calibrate(60)
    frame, draws = found.summary_frame(0.1), found.draws.unstack()
    pvalues = draws["pvalue"][res.params.index]
    np.testing.assert_allclose(frame["rejects"], (pvalues < 0.1).mean())
    np.testing.assert_allclose(frame["pvalue"], (1 + (pvalues <= res.pvalues).sum()) / 61)
    adjusted = [(1 + (pvalues.min(axis=1) <= own).sum()) / 61 for own in res.pvalues]
    np.testing.assert_allclose(frame["pvalue_adjusted"], adjusted)
    estimate, se = draws["estimate", "tau[0]"], draws["se", "tau[0]"]

    def power(size):
        return np.mean([abs(estimate + s) / se > stats.norm.isf(0.05) for s in (size, -size)])

    size, scaled = frame.loc[0, ["detectable", "detectable_scaled"]]
    assert power(size * (1 - 1e-9)) < 0.8 <= power(size * (1 + 1e-9))
    assert scaled == pytest.approx(size * res.bse["tau[0]"] / se.median())


def test_a_clean_panel_draws_no_warning_and_its_result_stands_alone(bond_panel):
    res = fit(bond_panel, **RECOMMENDED)
    found = res.calibrate(10)
    assert not codes_in(found)
    assert list(found.summary_frame().index) == [-3, -2, 0, 1, 2, 3, 4, 5]
    for text in ("average", "placebo", "moved with the outcome: lag(debt_service)"):
        assert text in flat(found)
    content = pickle.dumps(found)
    assert len(content) < 10_000
    assert flat(pickle.loads(content)) == flat(found)
    left, right = found.plot().axes
    np.testing.assert_allclose(left.lines[0].get_ydata(), res.tvalues)
    np.testing.assert_allclose(right.lines[0].get_ydata(), 100 * found.summary_frame()["rejects"])


def test_threads_give_the_serial_result(data):
    res = fit(data, LAGGED, window=(0, 0))
    with joblib.parallel_config(backend="threading", n_jobs=2):
        threaded = res.calibrate(30, seed=3)
    pd.testing.assert_frame_equal(threaded.draws, res.calibrate(30, 3).draws, check_exact=True)
    assert not res.calibrate(1, 4).draws.equals(threaded.draws.loc[[0]])


def test_a_whole_number_of_workers_may_be_a_float(data):
    res = fit(data, **QUICK)
    with joblib.parallel_config(backend="threading"):
        pd.testing.assert_frame_equal(res.calibrate(2, n_jobs=2.0).draws, res.calibrate(2).draws)
    with refused("n_jobs"):
        res.calibrate(2, n_jobs=2.5)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["joint", "log of a lag", "one step"])
def test_processes_and_dask_give_the_serial_result(data, name):
    distributed = pytest.importorskip("distributed")
    res = MODELS[name](data)
    serial = res.calibrate(30).draws
    pd.testing.assert_frame_equal(res.calibrate(30, n_jobs=2).draws, serial, check_exact=True)
    local = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "scheduler_kwargs": {"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        "n_workers": 2,
        "threads_per_worker": 1,
    }
    with distributed.LocalCluster(**local) as cluster, distributed.Client(cluster):
        with distributed.get_task_stream() as stream, joblib.parallel_config(backend="dask"):
            remote = res.calibrate(30, n_jobs=-1).draws
        assert stream.data
    pd.testing.assert_frame_equal(remote, serial, check_exact=True)


@pytest.mark.slow
def test_memory_grows_only_with_the_results(data):
    res = MODELS["joint"](data)
    res.calibrate(1)
    few, many = (peak_memory(lambda n=n: res.calibrate(n, progress=False)) for n in (25, 250))
    assert many < 1.1 * few + 225 * 1000


def test_it_repeats_the_fit_s_diagnostics_about_the_data(bond_panel):
    bond_panel.loc[bond_panel.year == 2015, ["margin", "passed", "held", "passed_later"]] = (
        np.nan,
        0,
        0,
        0,
    )
    res = fit(bond_panel, "debt_service ~ passed | margin", window=(0, 1))
    assert "gap-in-votes" in flat(res.calibrate(draws=3).summary())

"""Saving, loading, pickling and removing the data."""

import copy
import io
import json
import os
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from dynrd import (
    DynamicRD,
    DynamicRDResults,
    EventStudyResults,
    OneStepRD,
    RecursiveRD,
    StackedRD,
    compare,
)
from dynrd.storage.schema import SCHEMA, VERSION
from tests.helpers import POOLED, assert_same, fit, refused
from tests.messages import codes, codes_in

FIXTURES = Path(__file__).parents[1] / "fixtures"


def assert_same_results(loaded, res):
    assert type(loaded) is type(res)
    assert loaded.summary().as_latex() == res.summary().as_latex()
    pd.testing.assert_frame_equal(loaded.summary_frame(), res.summary_frame(), check_exact=True)
    pd.testing.assert_frame_equal(loaded.scores, res.scores, check_exact=True)
    if hasattr(res, "cells"):
        pd.testing.assert_frame_equal(loaded.cells, res.cells, check_exact=True)
        assert loaded.test_cohorts().statistic == res.test_cohorts().statistic


def through_a_file(res, folder):
    res.save(folder / "fit.dynrd")
    assert os.listdir(folder) == ["fit.dynrd"]
    return DynamicRDResults.load(str(folder / "fit.dynrd"))


@pytest.mark.parametrize(
    "route",
    [
        through_a_file,
        lambda res, _: pickle.loads(pickle.dumps(res)),
        lambda res, _: copy.deepcopy(res),
    ],
)
def test_everything_works_after_a_round_trip(data, tmp_path, route):
    data = data.assign(district="é" + data.district.astype(str), county=data.district % 50)
    formula = "price ~ approve + lag(price) + C(county > 20) | vote_margin"
    res = fit(data, formula, cohorts=2, cov_type="cluster", cov_kwds={"groups": "county"})
    loaded = route(res, tmp_path)
    assert_same_results(loaded, res)
    pd.testing.assert_frame_equal(loaded.sample, res.sample)
    assert str(loaded.test_common_trends()) == str(res.test_common_trends())
    assert str(loaded.sensitivity(lookbacks=[2])) == str(res.sensitivity(lookbacks=[2]))
    assert loaded.t_test("tau[5] = tau[1]").pvalue == res.t_test("tau[5] = tau[1]").pvalue
    assert_same(loaded.model.fit(), res.model.fit())


@pytest.mark.parametrize("cls", [OneStepRD, RecursiveRD, StackedRD])
def test_regressions_round_trip(data, tmp_path, cls):
    res = cls.from_formula(POOLED, data).fit()
    assert_same_results(through_a_file(res, tmp_path), res)


def test_a_model_pickles(data, clean):
    assert_same(pickle.loads(pickle.dumps(DynamicRD.from_formula(POOLED, data))).fit(), clean)


@pytest.mark.parametrize("name", ["dynamic_v1.npz", "dynamic_v1.pickle", "stacked_v1.npz"])
def test_files_of_format_version_1_open_whole(name):
    """The fixtures hold simulated data, and each CSV is what its fit showed. Never rewrite them."""
    path = FIXTURES / name
    loaded = pickle.loads(path.read_bytes()) if "pickle" in name else EventStudyResults.load(path)
    expected = pd.read_csv(path.with_suffix(".csv"), index_col="tau")
    np.testing.assert_allclose(loaded.summary_frame()[expected.columns], expected, rtol=1e-12)
    assert "Estimates by cohort" in str(loaded.summary(cohorts=True))
    assert loaded.test_cohorts().df > 0
    assert loaded.scores.shape[1] == len(expected)
    if isinstance(loaded, DynamicRDResults):
        baseline = loaded.sensitivity(donuts=[0.01]).summary_frame().loc["baseline"]
        np.testing.assert_allclose(baseline["se"], expected["se"], rtol=1e-9)
    else:
        assert codes_in(loaded.test_cohorts()) == ["outdated-file"]
        assert loaded.model.fit().params.index.equals(loaded.params.index)


def test_what_release_1_returned_still_unpickles():
    """The fixture holds simulated data, and the numbers are those that the release printed."""
    found = pickle.loads((FIXTURES / "returned_v1.pickle").read_bytes())
    assert "chi2(1) = 4.395, p-value = 0.036" in str(found["placebo"])
    assert "-0.6978" in str(found["trends"])
    assert "-1.2778" in str(found["sensitivity"])
    assert "0.6015" in str(found["comparison"])
    assert "0.6015" in found["summary"].as_latex()
    assert "0.618" in str(found["monte_carlo"])
    assert len(found["simulation"].data) == 15
    for name in ("sensitivity", "comparison", "monte_carlo"):
        assert found[name].plot().axes[0].has_data()


def test_models_that_release_1_pickled_still_fit():
    """The fixture holds simulated data, and the numbers are those that the release gave."""
    models = pickle.loads((FIXTURES / "models_v1.pickle").read_bytes())
    found = [model.fit().params.iloc[0] for model in models]
    assert found == pytest.approx([0.187863, 0.187863, 0.270916], abs=1e-6)


def test_what_release_2_returned_still_unpickles():
    """The fixture holds simulated data, and the numbers are those that the release printed."""
    found = pickle.loads((FIXTURES / "returned_v2.pickle").read_bytes())
    printed = {"placebo": "1.698", "balance": "2.522", "description": "0.555", "bounds": "-2.731"}
    printed |= {"trends": "-1.5652", "sensitivity": "-0.9562", "groups": "-0.6739"}
    for name, number in (printed | {"summary": "-0.1240"}).items():
        assert number in str(found[name])
    assert "0.6585" in str(found["stage"].summary())
    for name in ("bounds", "sensitivity", "groups", "stage"):
        assert found[name].plot().axes[0].has_data()


def test_models_that_release_2_pickled_still_fit():
    """The fixture holds simulated data, and the numbers are those that the release gave."""
    models = pickle.loads((FIXTURES / "models_v2.pickle").read_bytes())
    found = [model.fit().params.iloc[-1] for model in models]
    assert found == pytest.approx([-0.595007, 0.204003, 0.088945, 0.100103], abs=1e-6)
    assert len(models[0].fit().by("I(district > 80)")) == 2


@pytest.mark.parametrize(
    "name", ["joint_v2.npz", "joint_v2.pickle", "slim_v2.npz", "ratio_v2.npz", "stacked_v2.npz"]
)
def test_files_of_format_version_2_open_whole(name):
    """The fixtures hold simulated data, and each CSV is what its fit showed. Never rewrite them."""
    path = FIXTURES / name
    loaded = pickle.loads(path.read_bytes()) if "pickle" in name else EventStudyResults.load(path)
    table = "joint_v2.csv" if "slim" in name else path.with_suffix(".csv").name
    expected = pd.read_csv(FIXTURES / table, index_col="tau")
    np.testing.assert_allclose(loaded.summary_frame()[expected.columns], expected, rtol=1e-7)
    assert "Average" in str(loaded.summary(cohorts="ratio" not in name))
    assert 0 < loaded.test_placebo().df_denom < np.inf
    if "slim" not in name:
        assert (loaded.minus(loaded).bse == 0).all()
    if "joint" in name:
        bounds = loaded.trend_bounds([0]).summary_frame()
        np.testing.assert_allclose(bounds["ci_lower"], expected.loc[0:, "ci_lower"], rtol=1e-7)
        assert len(loaded.cohort_averages) > 0
    if "stacked" in name:
        assert not loaded.test_cohorts().diagnostics


@pytest.mark.parametrize(
    "name", ["fuzzy_v3.npz", "fuzzy_v3.pickle", "slim_v3.npz", "weighted_v3.npz"]
)
def test_files_of_format_version_3_open_whole(name):
    """The fixtures hold simulated data, and each CSV is what its fit showed. Never rewrite them."""
    path, is_fuzzy = FIXTURES / name, "weighted" not in name
    loaded = pickle.loads(path.read_bytes()) if "pickle" in name else EventStudyResults.load(path)
    expected = pd.read_csv(
        FIXTURES / f"{'fuzzy' if is_fuzzy else 'weighted'}_v3.csv", index_col="tau"
    )
    found = (
        loaded.summary_frame().join(loaded.anderson_rubin()) if is_fuzzy else loaded.summary_frame()
    )
    pd.testing.assert_frame_equal(found[expected.columns], expected, check_dtype=False, rtol=1e-7)
    assert "Other passes" in str(loaded.summary())
    assert "Version 0.2" not in str(loaded.summary())
    if "weighted" in name:
        assert_same(loaded.model.fit(), loaded)
    if "fuzzy" in name:
        # Version 0.3 took the covariates' slopes as known, so only its estimates are reproduced.
        again = loaded.model.fit(cov_type="cluster")
        np.testing.assert_allclose(again.params, loaded.params, rtol=1e-9)
        assert (again.bse / loaded.bse).between(1, 1.03).all()


def test_a_fit_saved_with_legacy_growth_keeps_its_numbers_and_says_so():
    """The fixture holds simulated data, and the numbers are those that version 0.2 gave."""
    old = EventStudyResults.load(FIXTURES / "later_v2.npz")
    expected = pd.read_csv(FIXTURES / "later_v2.csv", index_col="tau")
    for loaded in (old, pickle.loads(pickle.dumps(old))):
        np.testing.assert_allclose(loaded.summary_frame()[expected.columns], expected, rtol=1e-7)
        assert str(loaded.summary()).count("Version 0.2 saved") == 1
        baseline = loaded.sensitivity(donuts=[0.01]).summary_frame().loc["baseline"]
        np.testing.assert_allclose(baseline[expected.columns], expected, rtol=1e-7)
    assert old.trend_bounds([0.1]).summary_frame()["upper"].iloc[2] == pytest.approx(0.873608)
    new = old.model.fit(method="joint")
    assert abs(new.params["tau[2]"] - old.params["tau[2]"]) > 0.01
    assert "Version 0.2" not in str(new.summary())
    calls = [old.trend_bounds, old.sensitivity, old.first_stage, lambda: old.plot_rd(1)]
    for call in [*calls, lambda: new.minus(old), compare({"a": new, "b": old}).test]:
        assert codes(call).count("legacy") == 1


def test_the_fields_of_the_format_change_only_with_its_version():
    fields = {tag: list(stored.attributes) for tag, stored in SCHEMA.items()}
    assert fields == json.loads((FIXTURES / f"fields_v{VERSION}.json").read_text())


@pytest.mark.parametrize("version", range(4, VERSION))
def test_every_field_of_an_earlier_format_is_still_read(version):
    for tag, names in json.loads((FIXTURES / f"fields_v{version}.json").read_text()).items():
        assert set(names) <= set(SCHEMA[tag].attributes)


def test_a_truncated_or_damaged_file_is_named(clean):
    buffer = io.BytesIO()
    clean.save(buffer)
    whole = buffer.getvalue()
    middle = len(whole) // 2
    flipped = whole[:middle] + bytes([whole[middle] ^ 1]) + whole[middle + 1 :]
    for content in (b"", whole[:1], whole[:100], whole[:middle], whole[:-1], flipped):
        with refused("truncated or damaged"):
            DynamicRDResults.load(io.BytesIO(content))


class Trap:
    def __reduce__(self):
        return pytest.fail, ("loading ran code",)


def test_a_foreign_file_is_named_and_runs_no_code(tmp_path):
    (tmp_path / "text").write_text("tau,estimate")
    (tmp_path / "pickle").write_bytes(pickle.dumps(Trap()))
    np.savez(tmp_path / "arrays.npz", a=np.ones(3))
    for name in ("text", "pickle", "arrays.npz"):
        with refused(name, "not a file of dynrd results"):
            DynamicRDResults.load(tmp_path / name)
    np.savez(tmp_path / "objects.npz", header=np.array([Trap()]))
    with refused("objects.npz"):
        DynamicRDResults.load(tmp_path / "objects.npz")


def test_a_newer_file_asks_for_an_upgrade(tmp_path):
    header = json.dumps({"format": "dynrd results", "version": 99}).encode()
    np.savez(tmp_path / "new.npz", header=np.frombuffer(header, np.uint8))
    with refused("version 99", "Upgrade"):
        DynamicRDResults.load(tmp_path / "new.npz")


def test_a_failed_save_leaves_the_old_file_whole(res, clean, tmp_path, monkeypatch):
    def disk_full(_):
        raise OSError("No space left on device")

    clean.save(tmp_path / "fit")
    monkeypatch.setattr(os, "fsync", disk_full)
    with refused("No space", error=OSError):
        res.save(tmp_path / "fit")
    assert os.listdir(tmp_path) == ["fit"]
    assert_same(DynamicRDResults.load(tmp_path / "fit"), clean)


def test_remove_data_keeps_the_tables_and_says_what_needs_the_data(res, tmp_path):
    model, summary, size = res.model, str(res.summary(cohorts=True)), len(pickle.dumps(res))
    res.save(tmp_path / "slim", remove_data=True)
    assert len(res.scores) == res.nobs
    res.remove_data()
    assert len(pickle.dumps(res)) < size / 10
    for slim in (res, DynamicRDResults.load(tmp_path / "slim")):
        assert str(slim.summary(cohorts=True)) == summary
        assert slim.plot(uniform=True).axes[0].has_data()
        assert slim.test_placebo().df == 3
        methods = [
            "test_common_trends",
            "test_density",
            "test_cohorts",
            "sensitivity",
            "plot_density",
        ]
        for call in [*(getattr(slim, name) for name in methods), slim.model.fit]:
            with refused("remove_data"):
                call()
        with refused("remove_data"):
            slim.plot_rd(0)
        with refused("remove_data"):
            _ = slim.scores
    assert_same(model.fit(), res)

"""Files and pickles keep their diagnostics, including those that older releases wrote as text.

The fixtures hold simulated data, and the numbers are those that their release printed.
"""

import io
import pickle

import numpy as np
import pandas as pd
import pytest

from dynrd import EventStudyResults
from dynrd.core.legacy import from_sentences
from tests.helpers import refused
from tests.messages import codes, codes_in
from tests.results.test_storage import FIXTURES

needs_the_same_libraries = pytest.mark.skipif(
    np.lib.NumpyVersion(np.__version__) < "2.0.0",
    reason="these pickles hold arrays of numpy 2, which numpy 1 cannot read",
)


def opened(name):
    path = FIXTURES / name
    loaded = pickle.loads(path.read_bytes()) if "pickle" in name else EventStudyResults.load(path)
    expected = pd.read_csv(path.with_suffix(".csv"), index_col="tau")
    np.testing.assert_allclose(loaded.summary_frame()[expected.columns], expected, rtol=1e-7)
    return loaded


def saved_again(results):
    file = io.BytesIO()
    results.save(file)
    return EventStudyResults.load(io.BytesIO(file.getvalue()))


@pytest.mark.parametrize("name", ["warned_v4.npz", "warned_v4.pickle"])
def test_format_version_4_keeps_the_records(name):
    loaded = opened(name)
    assert codes_in(loaded) == ["undefined-term", "dropped-cohort", "few-clusters"]
    assert loaded.diagnostics[2].event_times == (2,)
    assert codes_in(loaded.test_placebo()) == ["undefined-term"]
    assert "undefined-term" in codes(loaded.model.fit)


def test_a_file_without_its_data_keeps_the_records():
    assert codes_in(opened("weak_v4.npz")) == ["weak-first-stage"]


def test_old_sentences_keep_their_text_and_the_severity_that_they_had():
    old = opened("warned_v3.npz")
    for loaded in (old, saved_again(old)):
        _, undefined, skipped, clusters = loaded.diagnostics
        assert codes_in(loaded) == ["legacy"] * 3
        assert [each.severity for each in (undefined, skipped, clusters)] == [
            "serious",
            "warning",
            "serious",
        ]
        assert skipped.message.startswith("Skipped 1 of 15 cells")
        assert loaded.test_placebo().cautions == (undefined.message,)


def test_an_old_weak_ratio_still_has_no_confidence_sets_when_divided():
    weak = opened("weak_v3.npz")
    assert len(weak.anderson_rubin()) == 5
    with refused("weak ratios"):
        weak.per(weak).anderson_rubin()


def test_an_old_record_that_starts_late_is_mild_as_it_was():
    (found,) = from_sentences(["First: The panel starts 5 periods before the first vote."])
    assert found.severity == "warning"


@needs_the_same_libraries
def test_what_release_3_returned_unpickles_with_its_warnings():
    found = pickle.loads((FIXTURES / "returned_v3.pickle").read_bytes())
    printed = {"placebo": "12.318", "balance": "-0.428", "bounds": "-1.486", "trends": "2.0022"}
    printed |= {"calibration": "3.885", "sensitivity": "0.2038", "comparison": "-0.7166"}
    for name, number in printed.items():
        shown = str(found[name] if name == "placebo" else found[name].summary())
        assert number in shown
        assert "np.log(size) is undefined" in shown
        assert set(codes_in(found[name])) == {"legacy"}
    assert len(found["bounds"].cautions) == 5
    assert found["description"].diagnostics == found["monte_carlo"].diagnostics == ()
    assert "0.2038" in found["summary"].as_latex()
    assert "0.204" in str(found["overview"])
    assert found["report"].findings.loc["warnings", "concern"]
    assert "Skipped 1 of 15 cells" in found["report"]._repr_html_()


@needs_the_same_libraries
def test_models_that_release_3_pickled_still_fit_and_warn():
    models = pickle.loads((FIXTURES / "models_v3.pickle").read_bytes())
    fits = [model.fit() for model in models]
    assert [fit.params.iloc[-1] for fit in fits] == pytest.approx([-0.065681, 0.477928], abs=1e-6)
    assert all("legacy" in codes_in(fit) for fit in fits)
    assert len(fits[0].by("I(district > 55)")) == 2


@pytest.mark.parametrize("name", ["kinds_v5.npz", "kinds_v5.pickle"])
def test_format_version_5_keeps_the_counts_by_kind(name):
    loaded = opened(name)
    assert "Other kinds:" in str(loaded.summary())
    np.testing.assert_allclose(loaded.model.fit(method="joint").params, loaded.params, rtol=1e-7)


@pytest.mark.parametrize("name", ["recommended_v7.npz", "recommended_v7.pickle"])
def test_format_version_7_keeps_the_defaults_and_what_was_given(name):
    loaded = opened(name)
    assert "recommended" in str(loaded.summary())
    np.testing.assert_allclose(loaded.refit().params, loaded.params, rtol=1e-7)
    assert loaded.refit(defaults="paper").cov_type == "nn"


@pytest.mark.parametrize("name", ["policy_v7.npz", "policy_v7.pickle"])
def test_format_version_7_keeps_a_policy_effect(name):
    path = FIXTURES / name
    loaded = pickle.loads(path.read_bytes()) if "pickle" in name else EventStudyResults.load(path)
    expected = pd.read_csv(path.with_suffix(".csv"), index_col="discount")
    pd.testing.assert_frame_equal(loaded.summary_frame()[expected.columns], expected, rtol=1e-7)
    assert len(loaded.anderson_rubin()) == 2

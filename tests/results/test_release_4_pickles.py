"""What version 0.4 pickled. Each fixture holds simulated data, and the numbers that it gave."""

import pickle

import numpy as np
import pytest

from tests.results.test_saved_diagnostics import needs_the_same_libraries
from tests.results.test_storage import FIXTURES

pytestmark = needs_the_same_libraries
ANALYSES = ["balance", "description", "bounds", "trends", "sensitivity", "calibration"]
ANALYSES += ["heterogeneity", "comparison", "aware"]


@pytest.fixture(scope="module")
def returned():
    return pickle.loads((FIXTURES / "returned_v6.pickle").read_bytes())


@pytest.mark.parametrize("name", ANALYSES)
def test_an_analysis_keeps_its_numbers_and_prints(returned, name):
    frame = returned[name].summary_frame()
    for column, values in returned["frames"][name].items():
        np.testing.assert_allclose(frame[column], values, rtol=1e-7, atol=1e-12)
    if hasattr(returned[name], "summary"):
        assert r"\toprule" in returned[name].summary().as_latex()


@pytest.mark.parametrize("name", ["bounds", "sensitivity", "heterogeneity", "comparison"])
def test_an_analysis_still_draws(returned, name):
    assert returned[name].plot().axes[0].has_data()


def test_heterogeneity_still_derives_a_square(returned):
    found = returned["heterogeneity"].at({"size": 2})
    np.testing.assert_allclose(found.params, returned["at"], rtol=1e-7)


def test_summaries_and_the_report_still_print(returned):
    digits = f"{abs(returned['estimate']):.6f}"[:4]
    for write in ("as_text", "as_latex", "as_html", "as_csv"):
        assert digits in getattr(returned["summary"], write)()
        assert "rent" in getattr(returned["table"], write)()
    assert len(returned["report"].findings) == 11
    assert digits in returned["report"]._repr_html_()


def test_models_still_fit():
    (kinds, several, recursive), expected = pickle.loads(
        (FIXTURES / "models_v6.pickle").read_bytes()
    )
    fits = [kinds.fit(method="joint"), several.fit()["rent"], recursive.fit()]
    for found, params in zip(fits, expected, strict=True):
        np.testing.assert_allclose(found.params, params, rtol=1e-7)
    assert len(fits[0].by("I(size > 1)")) == 2

"""The package as it is installed: its demo, its imports and its documentation."""

import inspect
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest
from docutils.core import publish_string
from numpydoc.docscrape import NumpyDocString

import dynrd
from dynrd import datasets
from dynrd.demo import main
from dynrd.postestimation.describe import Description
from dynrd.postestimation.robustness.bounds import TrendBounds
from dynrd.postestimation.robustness.calibration import Calibration
from dynrd.postestimation.robustness.sensitivity import Sensitivity
from dynrd.postestimation.validity.balance import Balance
from dynrd.postestimation.validity.common_trends import CommonTrendsTest
from dynrd.report.study import StudyReport
from dynrd.results.bias_aware import BiasAwareResults
from dynrd.results.comparison import Comparison
from dynrd.results.heterogeneity import Heterogeneity
from dynrd.results.outcomes import MultiOutcomeBiasAwareResults, MultiOutcomeResults
from dynrd.results.policy import MultiOutcomePolicyResults, PolicyEffectResults
from dynrd.simulation.experiment import MonteCarloResults
from dynrd.simulation.process import Simulation
from tests.helpers import flat

ROOT = Path(__file__).parents[1]
RETURNED = [Comparison, Sensitivity, CommonTrendsTest, MonteCarloResults, Simulation]
RETURNED += [Balance, Description, TrendBounds, Calibration, BiasAwareResults, StudyReport]
RETURNED += [Heterogeneity, MultiOutcomeResults, MultiOutcomeBiasAwareResults]
RETURNED += [PolicyEffectResults, MultiOutcomePolicyResults]


def python(*arguments, folder):
    environment = os.environ | {"PYTHONPATH": str(Path(dynrd.__file__).parents[1])}
    environment.pop("MPLBACKEND", None)
    command = [sys.executable, *arguments]
    return subprocess.run(
        command, cwd=folder, env=environment, capture_output=True, text=True, check=True
    )


def demo(*arguments, folder):
    """Run the demo, check that it saves a figure, and give what it prints on one line."""
    run = python("-m", "dynrd.demo", *arguments, folder=folder)
    assert "Warning" not in run.stderr
    assert (folder / "dynrd_demo.png").read_bytes().startswith(b"\x89PNG")
    return flat(run.stdout)


def is_borderline(text):
    """Say whether the p-value that the demo calls borderline is indeed near 5%."""
    return 0.03 < float(re.search(r"placebo test is borderline \(p = ([\d.]+)\)", text)[1]) < 0.07


def test_the_demo_sets_the_simulated_bonds_beside_their_truth(tmp_path, monkeypatch):
    monkeypatch.delenv("DYNRD_DATA", raising=False)
    text = demo(folder=tmp_path)
    assert text.startswith("Simulated school bonds")
    assert "True effect 0 0 800 1050 1200 1250 1250 1250" in text


@pytest.mark.extended
def test_the_house_demo_states_its_limits_and_shows_the_bounds(tmp_path):
    text = demo("house", folder=tmp_path)
    assert is_borderline(text)
    assert "The estimate is -7.3 (standard error 4.5)" in text
    assert "with a single cohort it is -9.5 (standard error 3.5)" in text
    assert "breakdown" in text


@pytest.mark.extended
def test_the_texas_demo_says_that_the_placebo_test_is_borderline(
    tmp_path, texas_folder, monkeypatch
):
    monkeypatch.setenv("DYNRD_DATA", str(texas_folder.resolve().parent))
    text = demo("texas", folder=tmp_path)
    assert text.startswith("Texas")
    assert is_borderline(text)
    assert "not as a finding about Texas" in text


def test_the_texas_demo_explains_a_failed_download_without_a_traceback(monkeypatch):
    monkeypatch.delenv("DYNRD_DATA", raising=False)
    monkeypatch.setattr(sys, "argv", ["demo", "texas"])
    with pytest.raises(SystemExit, match="DYNRD_DATA"):
        main()


@pytest.mark.extended
def test_a_fit_imports_nothing_that_it_does_not_need(tmp_path):
    script = (
        "import sys, statsmodels.base.model; before = set(sys.modules); import dynrd; "
        "data = dynrd.datasets.load_referenda(); "
        "dynrd.DynamicRD.from_formula('price ~ approve | vote_margin', data).fit().summary(); "
        "print(*set(sys.modules) - before)"
    )
    loaded = set(python("-c", script, folder=tmp_path).stdout.split())
    assert "dynrd" in loaded
    assert not loaded & {"matplotlib", "joblib", "tqdm", "rdrobust", "rddensity", "causaldata"}
    assert "pooch" not in loaded


def public_callables():
    exported = [getattr(dynrd, name) for name in dynrd.__all__ if name != "datasets"]
    found = [*exported, *(getattr(datasets, name) for name in datasets.__all__)]
    for cls in filter(inspect.isclass, [*exported, *RETURNED]):
        members = inspect.getmembers(cls, inspect.isroutine)
        found += [
            member
            for name, member in members
            if name[0] != "_" and not member.__name__.startswith("_")
        ]
    ours = [item for item in found if (getattr(item, "__module__", None) or "").startswith("dynrd")]
    return {item.__qualname__: item for item in ours}


@pytest.mark.parametrize("name", public_callables())
def test_every_public_name_documents_its_parameters(name):
    item = public_callables()[name]
    doc = NumpyDocString(inspect.getdoc(item))
    assert doc["Summary"]
    if item is dynrd.Diagnostic:  # Users read its fields, and never build one.
        fields = {name for name in inspect.signature(item).parameters if name[0] != "_"}
        assert fields == {entry.name for entry in doc["Attributes"]}
    elif not (inspect.isclass(item) and issubclass(item, Exception | dynrd.EventStudyResults)):
        documented = {
            part.strip(" *") for entry in doc["Parameters"] for part in entry.name.split(",")
        }
        assert set(inspect.signature(item).parameters) - {"self", "own"} <= documented


def test_the_reference_documents_everything_that_is_public():
    reference = (ROOT / "docs" / "reference.rst").read_text(encoding="utf-8")
    documented = set(re.findall(r"\.\. auto\w+:: (?:[\w.]+\.)?(\w+)", reference))
    public = {*dynrd.__all__, *datasets.__all__, *(cls.__name__ for cls in RETURNED)}
    assert public - documented == {"datasets"}


def test_the_readme_renders_without_warnings():
    strict = {"halt_level": 2, "syntax_highlight": "none"}
    text = (ROOT / "README.rst").read_text(encoding="utf-8")
    assert publish_string(text, settings_overrides=strict)


def test_the_manual_is_short():
    pages = [ROOT / "README.rst", *(ROOT / "docs").glob("*.rst")]
    words = [len(page.read_text(encoding="utf-8").split()) for page in pages]
    assert words[0] <= 700 and sum(words) <= 18_500

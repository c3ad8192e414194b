import os
import sys
from pathlib import Path

import matplotlib
import pandas as pd
import pytest
from hypothesis import HealthCheck, settings

from dynrd import datasets, simulate
from tests.helpers import COHORTS, fit

matplotlib.use("Agg")
settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")


@pytest.fixture(scope="session")
def _panel():
    return simulate(400, 14, seed=1, hold_threshold=0.9, hold_time_sd=0.2, margin_time_sd=0.02).data


@pytest.fixture
def data(_panel):
    """A simulated panel of 400 districts and 14 years, with about 1,200 votes."""
    return _panel.copy()


@pytest.fixture(scope="session")
def clean(_panel):
    """The pooled fit of `data`."""
    return fit(_panel)


@pytest.fixture
def res():
    """The simulated referenda, by cohort."""
    return fit(datasets.load_referenda(), COHORTS)


@pytest.fixture(scope="session")
def _texas():
    return datasets.load_texas()


@pytest.fixture
def texas(_texas):
    return _texas.copy()


def private_folder(name):
    folder = Path(os.environ.get("DYNRD_DATA", "")) / name
    if not (os.environ.get("DYNRD_DATA") and folder.is_dir()):
        pytest.skip(f"the {name} data is not ours to distribute; set DYNRD_DATA to its parent")
    return folder


@pytest.fixture
def hospitals():
    return pd.read_csv(private_folder("hospitals") / "panel.csv", dtype={"hospital": str})


@pytest.fixture(scope="session")
def california_folder():
    return private_folder("california")


@pytest.fixture
def california(california_folder):
    return pd.read_stata(california_folder / "panel.dta")

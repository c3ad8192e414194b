import gc
import os
import sys
from pathlib import Path

import matplotlib
import pandas as pd
import pytest
from hypothesis import HealthCheck, settings

from dynrd import datasets, simulate
from tests.helpers import COHORTS, fit
from tests.loopback import downloads_from_loopback

# pytest-xdist's workers inherit this. With a pool of BLAS threads each, they compete for the cores.
os.environ.setdefault("OMP_NUM_THREADS", "1")
matplotlib.use("Agg")
settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


def pytest_collection_finish():
    """Keep the garbage collector from scanning the libraries and the collected tests again."""
    gc.freeze()


@pytest.fixture(scope="session", autouse=True)
def no_outside_downloads(tmp_path_factory):
    """Make a test that downloads by mistake fail, without contacting an outside host."""
    cache = tmp_path_factory.mktemp("cache")
    with pytest.MonkeyPatch.context() as patch, downloads_from_loopback(patch, cache):
        yield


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
def _bond_panel():
    return datasets.load_simulated_bonds()


@pytest.fixture
def bond_panel(_bond_panel):
    """The panel of simulated school bonds."""
    return _bond_panel.copy()


@pytest.fixture(scope="session")
def texas_folder():
    return private_folder("texas")


@pytest.fixture
def texas_tables(texas_folder):
    return datasets.load_texas_tables()


@pytest.fixture(scope="session")
def _texas(texas_folder):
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

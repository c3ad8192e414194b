"""Run each page's examples in a folder of its own, because some of them save files."""

import matplotlib
import pytest
from matplotlib import pyplot

matplotlib.use("Agg")


@pytest.fixture(autouse=True)
def scratch_folder(tmp_path, monkeypatch):
    """Change to an empty folder, and close the figures afterward."""
    monkeypatch.chdir(tmp_path)
    yield
    pyplot.close("all")

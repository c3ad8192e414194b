"""The targets for bias-aware intervals, from the experiments of the manual's page on accuracy."""

import pytest

from tests.benchmarks import bias_aware
from tests.simulation.targets import Miss, known_miss

pytestmark = pytest.mark.slow


def test_intervals_cover_at_the_worst_curve():
    found = bias_aware.worst()
    assert (found["draws"] == 1000).all()
    assert (found["bias"].abs() > 0.8 * found["max_bias"]).all()
    assert found[["coverage", "average"]].min(axis=None) >= 0.94
    known_miss(Miss("coverage at one event time", found["lowest"].min(), target=0.94, floor=0.93))


def test_intervals_cover_under_the_rule_of_thumb():
    assert bias_aware.thumb()["coverage"].min() >= 0.94


def test_intervals_cover_with_adjustments_but_not_with_too_small_a_smoothness():
    found = bias_aware.strained()["coverage"]
    assert found["adjusted"] >= 0.94
    assert found["a quarter"] < 0.94

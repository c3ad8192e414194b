"""The targets for the size and power of permutation tests, from the manual's experiments."""

import pytest

from tests.benchmarks import calibration
from tests.simulation.test_accuracy import known_miss

pytestmark = pytest.mark.slow


def test_the_detectable_effect_is_found_four_times_in_five():
    assert calibration.equal()["rate"].between(0.75, 0.88).all()


def test_permutation_tests_hold_their_size_with_unequal_variances():
    rates = calibration.unequal()["rate"]
    assert rates[["shuffle p", "adjusted p"]].between(0.035, 0.065).all(), rates
    assert rates["detectable_scaled"].between(0.75, 0.88).all(), rates
    known_miss(rates["detectable"].between(0.75, 0.88).all(), "permutations even out the noise")

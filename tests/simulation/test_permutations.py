"""The targets for the size and power of permutation tests, from the manual's experiments."""

import pytest

from tests.benchmarks import calibration
from tests.simulation.targets import Miss, known_miss

pytestmark = pytest.mark.slow


def test_the_detectable_effect_is_found_four_times_in_five():
    assert calibration.equal()["rate"].between(0.75, 0.88).all()


def test_permutation_tests_hold_their_size_with_unequal_variances():
    rates = calibration.unequal()["rate"]
    assert rates[["shuffle p", "adjusted p"]].between(0.035, 0.065).all(), rates
    assert rates["detectable_scaled"].between(0.75, 0.88).all(), rates
    assert rates["detectable"].min() >= 0.75, rates
    # Permutations even out the noise, so that the unscaled detectable effect is too large.
    known_miss(Miss("the unscaled power", rates["detectable"].max(), target=0.88, floor=0.95))


def test_permutation_tests_of_ragged_panels_have_the_right_size_and_keep_their_power():
    found = calibration.ragged()
    assert found["permutation size"].between(0.03, 0.07).all(), found
    assert (found["permutation power"] > found["usual power"] - 0.15).all(), found


def test_permutations_of_ragged_panels_report_the_true_size():
    found = calibration.ragged_reports()
    errors = found[["no effect", "large effect"]].sub(found["true"], axis=0)
    assert errors.abs().max(axis=None) <= 0.04, found

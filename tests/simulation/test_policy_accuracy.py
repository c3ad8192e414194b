"""The targets for the policy effect, from the experiments of the manual's page on accuracy."""

import pytest

from tests.benchmarks import policy
from tests.simulation.targets import Miss, assert_covers, known_miss
from tests.simulation.test_reduced import DRAWS, HIGHEST, LOWEST

pytestmark = pytest.mark.slow


@pytest.mark.sampled
def test_a_large_draw_gives_ghosh_and_wager_s_effects():
    assert policy.large_draw()["distance"].abs().max() < 3


@pytest.mark.sampled
def test_coverage_is_near_95_percent_with_1000_units():
    found = policy.coverage(DRAWS, n_units=1000).loc[0.8]
    assert LOWEST <= found["covers"] <= HIGHEST
    assert LOWEST <= found["set_covers"] <= HIGHEST


def test_coverage_and_error_with_5000_units():
    found = policy.coverage()
    assert_covers(found["covers"])
    rmse = found.loc[0.8, "rmse_conventional"]
    # The floor is the error at the default bandwidth of rdrobust.
    known_miss(Miss("RMSE without bias correction", rmse, target=0.87, floor=1.35))


def test_the_bonds_give_the_effect_of_really_moving_their_threshold():
    found = policy.bonds()
    assert (found["bias"].abs() < 3 * found["its_error"] + 0.01 * found["truth"]).all()
    assert found["covers"].between(LOWEST, HIGHEST).all()

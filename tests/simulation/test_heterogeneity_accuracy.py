"""The targets for ``heterogeneity``, from the manual's experiments."""

import pytest

from tests.benchmarks import heterogeneity

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("part", [heterogeneity.linear, heterogeneity.options])
def test_slopes_are_unbiased_and_their_intervals_cover(part):
    found = part()
    assert (found["bias"].abs() < 0.1 * found["rmse"]).all(), found
    assert found[["slope covers", "at covers"]].stack().between(0.92, 0.97).all(), found


def test_a_line_is_more_precise_than_three_groups():
    assert (heterogeneity.groups()["ratio"] < 1).all()

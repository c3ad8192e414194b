import numpy as np
import pytest

from tests.simulation.targets import Miss, known_miss


@pytest.mark.parametrize("sign", [1, -1])
def test_a_known_miss_is_tolerated_only_down_to_its_floor(sign):
    def miss(value):
        return Miss("coverage", sign * value, target=sign * 0.93, floor=sign * 0.9)

    known_miss(miss(0.93))
    with pytest.raises(pytest.xfail.Exception):
        known_miss(miss(0.91))
    for value in (0.89, np.nan):
        with pytest.raises(AssertionError, match="floor"):
            known_miss(miss(0.91), miss(value))

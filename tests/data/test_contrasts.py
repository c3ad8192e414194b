"""Weights for an average over event times."""

from types import MappingProxyType

import pandas as pd
import pytest

from tests.helpers import refused


@pytest.mark.parametrize(
    "weights",
    [
        {0: 9, 2: 1},
        MappingProxyType({"tau[2]": 0.1, "tau[0]": 0.9}),
        pd.Series({0: 0.9, 2: 0.1}),
        pd.Series({"tau[0]": 9, "tau[2]": 1}),
        pd.Series({0: 9, 2: 1}).rename_axis("tau"),
    ],
)
def test_a_mapping_weights_the_event_times_in_either_place(clean, weights):
    expected = 0.9 * clean.params["tau[0]"] + 0.1 * clean.params["tau[2]"]
    assert clean.average(weights).estimate == pytest.approx(expected)
    assert clean.average(weights=weights).estimate == pytest.approx(expected)
    with refused("Leave out weights="):
        clean.average(weights, [1, 1])


def test_a_series_of_event_times_is_still_a_list(clean):
    assert clean.average(pd.Series([1, 3])).equals(clean.average([1, 3]))

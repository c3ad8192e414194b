"""How the slow simulations judge their figures."""

from typing import NamedTuple

import pytest


class Miss(NamedTuple):
    """A figure that is known to miss its `target`, and that may be no worse than its `floor`.

    Where a smaller value is better, the floor lies above the target.
    """

    what: str
    value: float
    target: float
    floor: float

    def reaches(self, level):
        if self.floor < self.target:
            return self.value >= level
        return self.value <= level


def assert_covers(values):
    assert values.between(0.93, 0.97).all(), values


def known_miss(*misses):
    """Fail if a figure is past its floor. Otherwise report any that still misses as an xfail."""
    for miss in misses:
        assert miss.reaches(miss.floor), f"{miss} is worse than its floor"
    missed = [str(miss) for miss in misses if not miss.reaches(miss.target)]
    if missed:
        pytest.xfail("; ".join(missed))

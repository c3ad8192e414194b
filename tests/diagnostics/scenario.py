"""A scenario makes one mistake, and can follow the remedy that dynrd gives for it."""

from collections.abc import Callable
from typing import NamedTuple


class Scenario(NamedTuple):
    """`run(remedied)` makes the mistake, or follows the remedy, and returns what dynrd returns."""

    code: str
    run: Callable[[bool], object]


def scenario(code):
    """Turn a function of `remedied` into the scenario of `code`."""
    return lambda run: Scenario(code, run)


def scenarios_in(module):
    return [item for item in vars(module).values() if isinstance(item, Scenario)]

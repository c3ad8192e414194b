from dataclasses import replace

import pytest

from tests.properties.cases import Case, all_cases

SAMPLE_EVERY = 20
"""One in so many of the slow cases is also marked ``sampled``, so that .ci/run runs it."""


def cases_with_a_sample():
    cases = all_cases()
    slow = [i for i, case in enumerate(cases) if not isinstance(case, Case)]
    for i in slow[::SAMPLE_EVERY]:
        cases[i] = pytest.param(*cases[i].values, marks=[*cases[i].marks, pytest.mark.sampled])
    return cases


@pytest.fixture(scope="package", params=cases_with_a_sample(), ids=str)
def case(request):
    """A copy, so that its fit and analyses are shared by the properties, and then freed."""
    return replace(request.param)

from dataclasses import replace

import pytest

from tests.properties.cases import all_cases


@pytest.fixture(scope="package", params=all_cases(), ids=str)
def case(request):
    """A copy, so that its fit and analyses are shared by the properties, and then freed."""
    return replace(request.param)

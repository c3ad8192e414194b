import warnings

import pytest

from dynrd import datasets
from tests.helpers import RECOMMENDED, fit

LABEL = "<b>x</b> $a_1$ & 5% #{"


@pytest.fixture(scope="package")
def texas_report(_texas):
    results = fit(_texas, **RECOMMENDED)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        return results.report()


@pytest.fixture(scope="package")
def labeled():
    """Every check runs, with markup and long words in the outcome, the cohorts and a term."""
    data = datasets.load_referenda()
    data = data.assign(cohort=data["year"].gt(2002).map({False: "<i>early</i>", True: "_late$"}))
    long = "the_districts_number_under_a_name_that_is_far_too_long_for_a_phone_screen"
    data = data.assign(**{long: data["district"]}).rename(columns={"price": LABEL})
    results = fit(data, f'Q("{LABEL}") ~ approve | vote_margin + cohort')
    return results.report(f'{long} + lag(Q("{LABEL}"))')


@pytest.fixture(scope="package")
def saved_page(labeled, tmp_path_factory):
    labeled.save(path := tmp_path_factory.mktemp("report") / "study.html")
    return path

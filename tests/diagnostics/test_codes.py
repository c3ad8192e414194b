"""Every code is raised by a known mistake, and goes away once its remedy is followed."""

import re
import runpy
import warnings
from itertools import permutations
from pathlib import Path

import pytest

from dynrd.diagnostics.catalog import CATALOG
from tests.diagnostics import scenarios_data, scenarios_fits, scenarios_postestimation
from tests.diagnostics.scenario import scenarios_in

SCENARIOS = [
    each
    for module in (scenarios_data, scenarios_fits, scenarios_postestimation)
    for each in scenarios_in(module)
]
REPORT_SOMETHING_ELSE = {
    "placebo-rejects",
    "permutation-precision",
    "weak-denominator",
    "weak-first-stage",
}
"""The remedy of these codes is to report another statistic, so they stay."""
MOST_WORDS = 70
ROW_KEYS = re.compile(r"\(\w+=[^()]*\)")
OPTION = re.compile(r"[a-z]=|\(\)|min_obs|min_clean_share")


def diagnostics_of(run, remedied):
    """Return the warnings that a scenario raises, and the notes in what it returns."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = run(remedied)
    for warning in caught:
        found = warning.message.diagnostic
        assert warning.category is CATALOG[found.code].category
        assert str(warning.message).startswith(f"{found.code}: ")
        assert "tests" in Path(warning.filename).parts
    notes = [each for each in getattr(result, "diagnostics", ()) if each.severity == "note"]
    return [warning.message.diagnostic for warning in caught] + notes


@pytest.mark.parametrize("scenario", SCENARIOS, ids=lambda each: each.run.__name__)
def test_a_code_is_raised_and_goes_away_with_its_remedy(scenario):
    found = [each for each in diagnostics_of(scenario.run, False) if each.code == scenario.code]
    assert found
    for each in found:
        # An old file's sentence has no separate remedy, and failed draws quote a whole error.
        assert each.remedy or each.code == "legacy"
        assert len(str(each).split()) <= MOST_WORDS or each.code == "failed-draws"
        # A message is printed under a paper's tables, so only its remedy may name an option. A
        # serious problem must be resolved before that, and two codes quote other text.
        if each.severity != "serious" and each.code not in ("failed-draws", "legacy"):
            assert not OPTION.search(ROW_KEYS.sub("", each.message))
    if scenario.code not in REPORT_SOMETHING_ELSE:
        assert scenario.code not in [each.code for each in diagnostics_of(scenario.run, True)]


def test_every_code_has_a_scenario():
    assert {each.code for each in SCENARIOS} == set(CATALOG)


def test_a_filter_on_one_code_cannot_match_another():
    assert not [pair for pair in permutations(CATALOG, 2) if pair[0].startswith(pair[1])]


def test_the_manual_lists_the_catalog():
    script = runpy.run_path(str(Path(__file__).parents[2] / "docs" / "list_codes.py"))
    assert script["PAGE"].read_text(encoding="utf-8") == script["page"]()

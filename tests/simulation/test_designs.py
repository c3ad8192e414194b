"""The targets for later passes, kinds of vote and fuzzy designs, from the manual's experiments."""

import pytest

from tests.benchmarks import designs
from tests.simulation.targets import assert_covers

pytestmark = pytest.mark.slow


def assert_unbiased(found):
    assert (found["bias"].abs() < 0.1 * found["rmse"]).all(), found


def test_both_methods_recover_unequal_effects_with_later_passes():
    found = designs.later()
    assert_unbiased(found)
    assert_covers(found["coverage"])


def test_the_checks_on_terms_and_samples_are_quiet_on_clean_data():
    assert designs.alarms()["share"].max() < 0.01


def test_each_kind_and_their_difference_cover():
    found = designs.kinds()
    found = found[~found.index.get_level_values(0).str.contains("together")]
    assert_unbiased(found)
    assert_covers(found["coverage"])


def test_take_up_and_the_other_kind_may_matter_differently_in_each_cohort():
    """Take-up in 20 cohorts is not judged: its fits warn of skipped cohorts, a different target."""
    assert_covers(designs.uneven().loc[[("take-up", 6), ("ballot", 6), ("ballot", 20)], "coverage"])


def test_take_up_and_the_other_kind_may_matter_differently_along_the_margin():
    found = designs.drifting()
    assert_unbiased(found)
    assert_covers(found["coverage"])


def test_held_other_mends_what_the_warning_on_shared_ballots_finds():
    found = designs.shared()
    assert_covers(found.xs("held_other", level=1)["coverage"])
    assert found.loc[("alike", "plain"), "warned"] < 0.01
    assert found.loc[("0.2 higher", "plain"), "warned"] > 0.99


def test_fuzzy_intervals_and_sets_cover():
    found = designs.fuzzy()
    assert_covers(found.loc[["two-sided", "one-sided", "rare"], "coverage"])
    assert found.loc["weak", "t"] == pytest.approx(2, abs=0.2)
    assert_covers(found.loc[["weak"], "set covers"])
    assert abs(found.loc["40,000 votes", "bias"]) < 0.02 * 0.5
    assert found.loc["always-takers differ", "coverage"] < 0.9

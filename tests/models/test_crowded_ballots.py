"""Several other kinds of question on a ballot, from the counts to every model's estimates."""

import io

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

from dynrd import DynamicRD, EventStudyResults, OneStepRD, RecursiveRD, StackedRD, build_panel
from tests.benchmarks.ballots import KEYS, crowded_ballots, school_panel
from tests.helpers import assert_same, fit, flat, refused
from tests.messages import codes

FORMULA = "y ~ passed | margin"
DESIGN = {"window": (0, 3), "lookback": 1, "method": "joint"}


@pytest.fixture(scope="module")
def tables():
    return crowded_ballots(0, (2, 0), 0.02, n=3000)


@pytest.fixture(scope="module")
def panel(tables):
    return school_panel(*tables)


def assert_recovers(results, truth=1, largest_se=0.2):
    assert (abs(results.params - truth) < 3 * results.bse).all(), results.params
    assert results.bse.max() < largest_se


def small_panel(**options):
    rows = [
        ("a", 3, "buses", -0.1),
        ("a", 5, "school", 0.1),
        ("a", 5, "buses", 0.1),
        ("a", 5, "buses", 0.2),
        ("a", 5, "pool", -0.1),
        ("a", 9, "pool", 0.1),
        ("b", 5, "school", -0.1),
        ("b", 9, "school", 0.1),
        ("b", 9, "buses", -0.1),
        ("c", 9, "pool", 0.1),
    ]
    votes = pd.DataFrame(rows, columns=["district", "month", "kind", "margin"])
    votes = votes.assign(year=2001, passed=votes.margin > 0, gaps=votes.kind.mask(votes.index == 2))
    outcomes = pd.DataFrame({"district": list("abc"), "year": 2001})
    options = {"subset": votes.kind == "school"} | options
    return build_panel(outcomes, votes, **KEYS, keep="first", order="month", **options)


def test_the_counts_are_added_to_the_other_columns():
    plain, counted = small_panel(), small_panel(kind="kind")
    pd.testing.assert_frame_equal(counted[plain.columns], plain)
    assert counted.drop(columns=plain.columns).to_dict("list") == {
        "n_held_buses": [3, 0, 0],
        "n_passed_buses": [2, 0, 0],
        "n_later_buses": [0, 0, 0],
        "n_held_pool": [1, 0, 1],
        "n_passed_pool": [0, 0, 1],
        "n_later_pool": [1, 0, 0],
    }
    assert plain.n_other_votes.tolist() == [4, 0, 1]
    assert plain.passed_later_own.tolist() == [0, 1, 0]
    assert plain.passed_later_other.tolist() == [1, 0, 0]


def test_kinds_that_cannot_be_counted_are_refused(tables):
    with refused("needs subset="):
        small_panel(kind="kind", subset=None)
    with refused("missing for 1 vote", "row 2"):
        small_panel(kind="gaps")
    with refused("not a column of votes"):
        small_panel(kind="purpose")
    with refused("the limit is 50"):
        school_panel(*tables, kind="margin")


def test_counts_by_kind_recover_the_effect_and_one_indicator_warns(tables, panel):
    assert_recovers(fit(panel, FORMULA, **DESIGN))
    assert not codes(fit, panel, FORMULA, **DESIGN)
    assert "crowded-ballots" in codes(fit, school_panel(*tables, kind=None), FORMULA, **DESIGN)
    single = school_panel(tables[0], tables[1].query("kind != 'kind 1'"), kind=None)
    assert "crowded-ballots" not in codes(fit, single, FORMULA, **DESIGN)


@pytest.mark.parametrize("cls", [OneStepRD, RecursiveRD, StackedRD])
def test_the_regressions_use_the_counts(tables, cls):
    """They assume one effect for each kind, so the later votes, which add 1, get their own kind."""
    outcomes, votes = tables
    panel = school_panel(outcomes, votes.assign(kind=votes.kind.mask(votes.year > 2000, "later")))
    assert_recovers(cls.from_formula(FORMULA, panel, window=(0, 3), degree=1).fit())


def test_at_the_vote_the_counts_are_regressors():
    panel = school_panel(*crowded_ballots(0, (2, 0), 0.1, n=600))
    panel.columns = panel.columns.str.replace(" ", "")
    results = fit(panel, FORMULA, bandwidth=0.1, **DESIGN)
    votes = panel[panel.margin.abs() < 0.1]
    counts = "n_held_kind0 + n_held_kind1 + n_passed_kind0 + n_passed_kind1"
    weights = 1 - votes.margin.abs() / 0.1
    expected = smf.wls(f"y ~ passed * margin + {counts}", votes, weights=weights).fit()
    assert results.summary_frame().conventional[0] == pytest.approx(expected.params["passed"])


def test_two_questions_of_one_kind_count_twice():
    outcomes, votes = crowded_ballots(0, (2, 2), 0.005, n=3000)
    merged = school_panel(outcomes, votes.replace({"kind": {"kind 1": "kind 0"}}))
    assert merged["n_passed_kind 0"].max() == 2
    assert_recovers(fit(merged, FORMULA, **DESIGN))


def test_kinds_that_together_always_pass_with_the_studied_one_are_reported(tables):
    outcomes, votes = tables
    school = votes[votes.kind == "school"]
    twins = school.assign(kind=np.where(school.district % 3, "pool", "buses"))
    panel = school_panel(outcomes, pd.concat([school, twins], ignore_index=True))
    assert "inseparable-questions" in codes(fit, panel, FORMULA, **DESIGN)


def test_the_counts_survive_saving(panel):
    results, file = fit(panel, FORMULA, **DESIGN), io.BytesIO()
    results.save(file)
    file.seek(0)
    loaded = EventStudyResults.load(file)
    assert_same(loaded.model.fit(method="joint"), results)
    assert "Other kinds: kind 0, kind 1" in flat(loaded.summary())


def test_the_counts_go_with_passed_other(panel):
    options = DESIGN | {"passed_other": False}
    without = panel.drop(columns=panel.filter(regex="kind |other").columns)
    assert_same(fit(panel, FORMULA, **options), fit(without, FORMULA, **DESIGN))
    with refused("dropped, renamed or edited"):
        fit(panel.drop(columns="n_held_kind 1"), FORMULA, **DESIGN)
    with refused("must count votes"):
        fit(panel.assign(**{"n_held_kind 1": -1}), FORMULA, **DESIGN)
    with refused('method="joint"'):
        fit(panel, FORMULA, lookback=1)


def test_the_first_stage_counts_every_kind_as_held(panel):
    """Every later vote of this process is of another kind, and passes."""
    results = fit(panel, FORMULA, **DESIGN)
    held, passed = (results.first_stage(of).summary_frame() for of in ("held", "passed"))
    assert held.untreated.min() > 0.05
    pd.testing.assert_frame_equal(held, passed)


def repeated_votes(n=4000):
    """Simulate ten years in which a pass adds 1, and rich districts retry a loss the next year."""
    rng = np.random.default_rng(0)
    rich, lost, years = rng.random(n) < 0.5, np.zeros(n, dtype=bool), []
    for year in range(10):
        held, margin = rng.random(n) < np.where(lost & rich, 0.9, 0.15), rng.normal(0, 0.15, n)
        lost = held & (margin <= 0)
        years.append(pd.DataFrame({"district": range(n), "year": year, "margin": margin})[held])
    votes = pd.concat(years, ignore_index=True).assign(month=3, kind="school", effect=1)
    return votes, 3.0 * rich


def outcomes_after(votes, levels):
    gains, won = np.zeros((len(levels), 10)), votes[votes.margin > 0]
    np.add.at(gains, (won.district, won.year), won.effect)
    y = (
        levels[:, None]
        + gains.cumsum(axis=1)
        + np.random.default_rng(1).normal(0, 0.1, gains.shape)
    )
    district, year = np.indices(y.shape).reshape(2, -1)
    return pd.DataFrame({"district": district, "year": year, "y": y.ravel()})


@pytest.mark.parametrize("kind", [None, "kind"])
@pytest.mark.parametrize("month", [3, 11])
def test_the_recursion_keeps_another_kind_apart_however_short_the_window(month, kind):
    """A pool, which adds 3 for good, follows many losses on the same day or later in the year."""
    votes, levels = repeated_votes(1500)
    chance = np.where(votes.margin > 0, 0.05, 0.4)
    pools = votes[np.random.default_rng(2).random(len(votes)) < chance]
    pools = pools.assign(month=month, kind="pool", margin=0.1, effect=3)
    votes = pd.concat([votes, pools], ignore_index=True).eval("passed = margin > 0")
    panel = school_panel(outcomes_after(votes, levels), votes, kind)
    assert_recovers(RecursiveRD.from_formula(FORMULA, panel, window=(0, 2), degree=1).fit())


@pytest.mark.parametrize("missing", ["year > 5", "year == 5", "year > 4 + district % 8"])
@pytest.mark.parametrize("cls", [RecursiveRD, DynamicRD])
def test_rows_that_exist_only_because_of_a_vote_are_not_followed(cls, missing):
    """The estimates are those of a panel in which such rows do not exist."""
    votes, levels = repeated_votes(600)
    outcomes = outcomes_after(votes, levels).query(f"not ({missing})")
    panel = build_panel(outcomes, votes.eval("passed = margin > 0"), **KEYS)
    panel["measured"] = panel.y.notna()
    design = {"window": (0, 3), "subset": "measured", "step": 1}
    if cls is DynamicRD:
        design["lookback"] = 0
    found, expected = (
        cls.from_formula(FORMULA, rows, **design).fit() for rows in (panel, panel[panel.measured])
    )
    np.testing.assert_allclose(found.params, expected.params)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_fuzzy_design_is_treated_on_the_side_where_take_up_jumps(sign):
    """Take-up jumps by 0.5 at the cutoff, but is highest far on the other side."""
    rng = np.random.default_rng(0)
    margin = rng.uniform(-1, 1, 3000)
    passed = rng.random(3000) < np.select([margin < -0.4, margin < 0, margin < 0.4], [1, 0.1, 0.6])
    data = pd.DataFrame({"district": range(3000), "year": 2001, "margin": sign * margin})
    data = data.assign(passed=passed, y=passed + rng.normal(0, 0.1, 3000))
    keys = {"unit": "district", "time": "year", "window": (0, 0), "lookback": 0}
    row = fit(data, FORMULA, fuzzy=True, bandwidth=0.35, **keys).summary_frame().loc[0]
    assert abs(row.take_up - 0.5) < 3 * row.take_up_se < 0.3

"""The ballots honor what they were told, and their messages name causes and working remedies."""

import io
import warnings

import numpy as np
import pandas as pd
import pytest

from dynrd import Ballots, DynamicRD, DynamicRDResults, OneStepRD, build_panel
from tests.helpers import assert_same, fit, flat, refused

pytestmark = pytest.mark.filterwarnings("ignore::dynrd.EstimationWarning")

KEYS = {"unit": "town", "time": "year"}
TALLIES = KEYS | {"yes": "yes", "no": "no", "treatment": "passed"}
FORMULA = "y ~ passed | margin"
STATIC = {"window": (0, 0), "lookback": 0, "bandwidth": 0.3}


@pytest.fixture(scope="module")
def tables():
    """Give simulated outcomes for 2003 to 2008, and votes for 2000 to 2008 with many ties."""
    rng = np.random.default_rng(0)
    rows = pd.MultiIndex.from_product([range(150), range(2000, 2009)], names=["town", "year"])
    rows = rows.to_frame(index=False)
    votes = rows.sample(500, random_state=0, ignore_index=True)
    votes["yes"] = rng.integers(10, 31, len(votes))
    votes["no"] = 40 - votes["yes"]
    votes["score"] = (votes["yes"] - 20) / 40
    votes["passed"] = (votes["yes"] > 20).astype(int)
    votes["issued"] = votes["passed"] * (rng.random(len(votes)) < 0.8)
    outcomes = rows[rows["year"] >= 2003].reset_index(drop=True)
    return outcomes.assign(y=rng.normal(size=len(outcomes))), votes


@pytest.fixture(scope="module")
def ballots(tables):
    return Ballots(tables[1], **TALLIES)


def said(results, code):
    return " ".join(str(each) for each in results.diagnostics if each.code == code)


def fault(panel, **options):
    return said(fit(panel, "y ~ passed | score", **STATIC, **options), "altered-panel")


@pytest.mark.parametrize(
    "name", ["passed_later_x", "Passed Later", "passedLater", "passed.later.y"]
)
def test_a_respelled_indicator_is_reported(tables, ballots, name):
    panel = ballots.panel(tables[0]).rename(columns={"passed_later": name})
    assert repr(name) in fault(panel)
    assert not fault(panel, passed_later=name)


def test_merged_columns_are_reported_only_where_they_would_be_read(tables, ballots):
    def twice(panel, name):
        return panel.merge(panel[["town", "year", name]], on=["town", "year"])

    panel = ballots.panel(tables[0])
    for name in ("passed_later", "held", "n_votes"):
        assert f"'{name}_x'" in fault(twice(panel, name))
    assert not fault(twice(panel, "passed_later"), passed_later=False)
    best = build_panel(*tables, **KEYS, running="score", treatment="passed")
    assert not fault(twice(best, "held"))
    assert not fault(twice(best.drop(columns="n_votes"), "held"))


def test_respelled_counts_by_kind(tables):
    outcomes, votes = tables

    def built(*kinds):
        kind = np.resize(["bond", "bond", *kinds], len(votes))
        ballots = Ballots(votes.assign(kind=kind), **TALLIES, kind="kind")
        return ballots.select(kind="bond").panel(outcomes).drop(columns="kind")

    assert not fault(built("tax"), method="joint")
    renamed = built("tax").rename(columns={"n_later_tax": "N Later Tax"})
    assert "'N Later Tax'" in fault(renamed, method="joint")
    file = io.BytesIO()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # pandas says which names it has changed.
        built("parcel tax", "parcel-tax").to_stata(file, write_index=False)
    with refused("n_held_parcel_tax", "two kinds got the same name"):
        fault(pd.read_stata(io.BytesIO(file.getvalue())), method="joint")


def test_the_summary_says_when_added_rows_are_not_on_record(tables, ballots):
    outcomes = tables[0].assign(listed=1)
    options = {"ballots": ballots, "window": (0, 1), "lookback": 1, "bandwidth": 0.3}
    n_early = (tables[1]["year"] < 2003).sum()
    note = f"The ballots add {n_early} rows"
    assert note in flat(fit(outcomes, FORMULA, covered="listed", **options).summary())
    regression = OneStepRD.from_formula(
        FORMULA, outcomes, ballots=ballots, covered="listed", window=(0, 1)
    )
    assert note in flat(regression.fit().summary())
    span = fit(outcomes, FORMULA, covered=(2000, 2008), **options)
    padded = ballots.panel(outcomes)[["town", "year", "y"]].assign(listed=1)
    column = fit(padded, FORMULA, covered="listed", **options)
    assert_same(column, span)
    assert "ballots add" not in flat(span.summary()) + flat(column.summary())


def test_covered_cannot_follow_the_votes(tables, ballots):
    for covered in ("issued", "held", tables[1]["issued"]):
        with refused("Name a column of data"):
            DynamicRD.from_formula(FORMULA, tables[0], ballots=ballots, covered=covered)


def test_votes_without_a_row_of_outcomes_are_named_as_the_cause(tables, ballots):
    outcomes, votes = tables
    padded = ballots.panel(outcomes)[["town", "year", "y"]]
    padded["built"] = ballots.panel(outcomes)["issued"].fillna(0)
    options = {"ballots": ballots, "fuzzy": True, **STATIC}
    with refused(f"{(votes['year'] < 2003).sum()} votes whose unit has no row", "add those rows"):
        fit(padded[padded["year"] >= 2003], "y ~ built | margin", **options)
    assert_same(
        fit(padded, "y ~ built | margin", **options),
        fit(outcomes, "y ~ issued | margin", **options),
    )
    later = {"ballots": ballots, "window": (0, 3), "lookback": 0, "estimand": "itt"}
    with refused("The weight 'w' is unknown", "has no row"):
        fit(outcomes.assign(w=1.0), FORMULA, weights="w", **later)
    with refused("The cohort 'w' is unknown", "has no row"):
        fit(outcomes.assign(w=1), f"{FORMULA} + w", **later)


def test_tallies_that_contradict_the_results_get_the_ballots_remedy(tables):
    outcomes, votes = tables
    ties_pass = votes.assign(passed=votes["yes"] >= 20)
    for table, options, remedy in [
        (votes, {"passes": ">="}, 'ties that failed. Give Ballots passes=">".'),
        (ties_pass, {}, 'ties that passed. Give Ballots passes=">=".'),
        (votes, {"threshold": 0.6}, "is about 0.5. Check threshold="),
        (votes, {"threshold": 0.9}, "is about 0.5. Check threshold="),
    ]:
        with pytest.raises(ValueError, match=remedy) as caught:
            DynamicRD.from_formula(FORMULA, outcomes, ballots=Ballots(table, **TALLIES, **options))
        assert "cutoff=" not in str(caught.value)


@pytest.mark.parametrize(
    ("sign", "passes", "term"), [(1, ">", "score"), (-1, "<", "score"), (1, ">", "I(-score)")]
)
def test_a_fuzzy_design_places_ties_by_the_ballots_rule(tables, sign, passes, term):
    outcomes, votes = tables
    # A frame counts ties as above the cutoff, so with reversed signs they are with the losses.
    frame = outcomes.merge(votes, how="outer").fillna({"issued": 0})
    expected = fit(frame, "y ~ issued | I(-score)", fuzzy=True, **KEYS, **STATIC)
    ballots = Ballots(
        votes.assign(score=sign * votes["score"]), **KEYS, running="score", passes=passes
    )
    found = fit(outcomes, f"y ~ issued | {term}", ballots=ballots, fuzzy=True, **STATIC)
    assert_same(found, expected)
    assert not said(found, "fuzzy-ties")
    file = io.BytesIO()
    found.save(file)
    loaded = DynamicRDResults.load(io.BytesIO(file.getvalue()))
    assert_same(loaded.model.fit(bandwidth=0.3), expected)


def test_a_longer_list_of_votes_is_answered_by_covered(tables, ballots):
    outcomes = tables[0]
    found = said(fit(outcomes, FORMULA, ballots=ballots, **STATIC), "unmatched-periods")
    assert "covered=(2000, 2008)" in found and 'absent="untreated"' in found
    options = {"ballots": ballots, "covered": (2000, 2008), "absent": "untreated", **STATIC}
    assert not said(fit(outcomes, FORMULA, **options), "unmatched-periods")
    sparse = outcomes[(outcomes["town"] + outcomes["year"]) % 3 > 0]
    assert "in the same way" in said(fit(sparse, FORMULA, **options), "unmatched-periods")


def test_messages_name_their_columns(tables):
    outcomes, votes = tables
    untallied = votes.assign(yes=votes["yes"].mask(votes.index == 4)).drop(columns="passed")
    found = said(Ballots(untallied, **KEYS, yes="yes", no="no"), "missing-results")
    assert f"town {votes['town'][4]} in row 4" in found
    options = {"running": "score", "cutoff": "cutoff", "treatment": "issued"}
    ballots = Ballots(votes.assign(cutoff=0.0), **KEYS, **options)
    with refused("the side of the cutoff in 'cutoff'"):
        DynamicRD.from_formula("y ~ issued | score", outcomes, ballots=ballots)

"""``defaults="recommended"`` and ``cohorts="auto"``."""

import pickle

import numpy as np
import pandas as pd
import pytest

from dynrd import DynamicRD, FormulaError, OneStepRD, datasets, simulate
from tests.helpers import COHORTS, POOLED, assert_same, refused

RECIPE = {"cohorts": "auto", "time_effects": True}
JOINT = {"method": "joint", "cov_type": "cluster"}


def model(data, formula=POOLED, **options):
    return DynamicRD.from_formula(formula, data, **{"window": (-1, 2), **options})


def cohorts_of(res):
    return list(res.cells.index.unique("cohort"))


def votes_by_period(counts):
    """Give a panel in which each period has this many narrow wins, and as many narrow losses.

    Four times as many votes are landslides, which keeps the narrow ones near the cutoff.
    """
    rng = np.random.default_rng(0)
    years = np.repeat(np.arange(len(counts)), 10 * np.array(counts))
    margin = np.resize([1e-3, -1e-3, 1, -1, 1, -1, 1, -1, 1, -1], len(years))
    margin *= rng.uniform(0.5, 1, len(years))
    columns = {"district": np.arange(len(years)), "year": 2000 + years, "vote_margin": margin}
    return pd.DataFrame(columns).assign(approve=margin > 0, price=rng.normal(size=len(years)))


def test_recommended_is_the_recipe_spelled_out(data):
    assert_same(model(data, defaults="recommended").fit(), model(data, **RECIPE).fit(**JOINT))


def test_the_bare_defaults_are_the_paper_s(data):
    res = model(data).fit()
    assert_same(res, model(data, defaults="paper").fit(method="cellwise", cov_type="nn"))
    assert cohorts_of(res) == ["all"]


@pytest.mark.parametrize(
    ("design", "options"),
    [
        ({"cohorts": 2}, {}),
        ({"cohorts": None}, {}),
        ({"time_effects": False}, {}),
        ({}, {"cov_type": "HC3"}),
        ({}, {"method": "cellwise"}),
    ],
)
def test_an_explicit_argument_wins(data, design, options):
    found = model(data, defaults="recommended", **design).fit(**options)
    assert_same(found, model(data, **RECIPE | design).fit(**JOINT | options))


def test_a_cohort_term_wins_over_the_default_but_not_over_an_argument(data):
    found = model(data, COHORTS, defaults="recommended").fit()
    assert_same(found, model(data, COHORTS, time_effects=True).fit(**JOINT))
    with refused("cohorts='auto'", "Keep one", error=FormulaError):
        model(data, COHORTS, cohorts="auto")


def test_a_saved_model_keeps_its_defaults_and_cohorts(data):
    res = model(data, defaults="recommended").fit()
    assert_same(pickle.loads(pickle.dumps(res)).model.fit(), res)


def test_bias_aware_fits_follow_the_defaults(data):
    found = model(data, defaults="recommended").fit_bias_aware(2)
    expected = model(data, **RECIPE).fit_bias_aware(2, cov_type="cluster")
    pd.testing.assert_frame_equal(found.summary_frame(), expected.summary_frame())


def test_unusable_values_are_explained(data):
    with refused("recommended"):
        model(data, defaults="recomended")
    with refused('"auto"', "formula"):
        model(data, cohorts="cohort")
    with refused("defaults", error=TypeError):
        OneStepRD.from_formula(POOLED, data, defaults="recommended")


@pytest.mark.parametrize(
    ("counts", "expected"),
    [
        ([10, 10, 10], ["2000", "2001", "2002"]),
        ([12, 9, 10, 30], ["2000", "2001-2002", "2003"]),
        ([4, 6, 30, 5], ["2000-2001", "2002-2003"]),
        ([6, 6, 6, 6, 6, 6], ["2000-2001", "2002-2003", "2004-2005"]),
        ([6, 6, 6], ["2000-2002"]),
        ([4, 4], ["2000-2001"]),
    ],
)
def test_each_cohort_gets_ten_narrow_votes_on_each_side(counts, expected):
    found = model(votes_by_period(counts), cohorts="auto", window=(0, 0), lookback=0)
    res = found.fit(method="joint", bandwidth=2)
    assert cohorts_of(res) == expected


def test_the_outcome_s_values_play_no_part(data):
    noise = np.random.default_rng(0).standard_cauchy(len(data))
    fits = [model(each, **RECIPE).fit(**JOINT) for each in (data, data.assign(price=noise))]
    assert cohorts_of(fits[0]) == cohorts_of(fits[1])
    assert len(cohorts_of(fits[0])) > 1


def test_each_outcome_gets_the_cohorts_of_its_own_fit(data):
    data = data.assign(early=data["price"].where(data["year"] <= data["year"].median()))
    fits = model(data, "price + early ~ approve | vote_margin", defaults="recommended").fit()
    for name in fits:
        alone = model(data, f"{name} ~ approve | vote_margin", defaults="recommended").fit()
        assert_same(fits[name], alone)
    assert cohorts_of(fits["price"]) != cohorts_of(fits["early"])


@pytest.mark.extended
def test_the_paper_s_panel_gets_a_cohort_for_most_years():
    res = DynamicRD.from_formula(POOLED, simulate(seed=0).data, defaults="recommended").fit()
    assert len(cohorts_of(res)) >= 15


def test_texas_loses_no_cohort(texas_folder):
    formula = "debt_service ~ passed | margin"
    res = DynamicRD.from_formula(formula, datasets.load_texas(), defaults="recommended").fit()
    assert len(cohorts_of(res)) > 1
    assert res.sample["skipped_cell"].sum() == 0


def test_california_loses_no_cohort(california_folder):
    data = pd.read_stata(california_folder / "panel.dta")
    options = {"cutoff": "threshold", "held": "held", "defaults": "recommended"}
    res = DynamicRD.from_formula("capital_outlay ~ passed | share", data, **options).fit()
    assert res.sample["skipped_cell"].sum() == 0

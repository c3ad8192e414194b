"""A model given ``ballots=`` against the same model on a built panel."""

import pickle

import numpy as np
import pandas as pd
import pytest

from dynrd import (
    Ballots,
    DynamicRD,
    EventStudyResults,
    OneStepRD,
    RecursiveRD,
    StackedRD,
    build_panel,
    datasets,
)
from dynrd.core.options import Layout
from dynrd.panels import open_reader
from tests.helpers import assert_same, fit, refused

KEYS = {"unit": "district", "date": "date", "year_end": 8, "running": "share", "cutoff": 50}
KEYS["treatment"] = "passed"
FORMULA = "debt_service ~ passed + lag(debt_service) | share"
JOINT = {"window": (0, 1), "method": "joint", "cov_type": "cluster"}
REGRESSIONS = [
    pytest.param(model, marks=pytest.mark.extended) for model in (OneStepRD, RecursiveRD, StackedRD)
]


@pytest.fixture(scope="module")
def tables():
    """Give shuffled outcomes that lack some rows and the votes' first years, and the votes."""
    finances, bonds = datasets.load_simulated_bond_tables()
    finances["number"] = pd.factorize(finances["district"])[0]
    finances = finances[finances["number"] < 500].sample(frac=0.97, random_state=0)
    bonds = bonds[bonds["district"].isin(finances["district"])]
    return finances, bonds.assign(share=100 * bonds["yes"] / (bonds["yes"] + bonds["no"]))


@pytest.fixture(scope="module")
def ballots(tables):
    return Ballots(tables[1], **KEYS)


@pytest.fixture(scope="module")
def panel(tables):
    return build_panel(*tables, time="year", keep="first", **KEYS)


def with_ballots(finances, ballots, formula=FORMULA, **options):
    return fit(finances, formula, ballots=ballots, **JOINT | options)


def with_panel(panel, formula=FORMULA, **options):
    return fit(panel, formula, **JOINT | {"cutoff": 50} | options)


@pytest.mark.parametrize("model", [DynamicRD, *REGRESSIONS])
@pytest.mark.parametrize("selection", ["all", "mask", "kinds"])
def test_every_model_agrees_with_the_built_panel(tables, model, selection):
    finances, bonds = tables
    kind = "purpose" if selection == "kinds" else None
    mask = None if selection == "all" else bonds["purpose"] == "buildings & other"
    panel = build_panel(finances, bonds, time="year", keep="first", subset=mask, kind=kind, **KEYS)
    ballots = Ballots(bonds, kind=kind, **KEYS)
    if mask is not None:
        ballots = ballots.select(mask)
    pd.testing.assert_frame_equal(ballots.panel(finances), panel)
    how = {"method": "joint"} if model is DynamicRD else {}
    found = model.from_formula(FORMULA, finances, ballots=ballots, window=(0, 1)).fit(**how)
    expected = model.from_formula(FORMULA, panel, cutoff=50, window=(0, 1)).fit(**how)
    assert_same(found, expected)
    assert {each.code for each in found.diagnostics} == {each.code for each in expected.diagnostics}


def test_no_column_has_a_special_name(tables, ballots, panel):
    finances, bonds = tables
    names = ["held", "n_votes", "passed_later", "passed_other", "held_other", "n_other_votes"]
    own = dict.fromkeys(names, finances["number"] % 2)
    crowded = Ballots(bonds.assign(n_votes=bonds["yes"] + bonds["no"]), **KEYS)
    assert_same(with_ballots(finances.assign(**own), crowded), with_panel(panel))
    assert_same(
        with_ballots(finances.assign(**own), ballots, "debt_service ~ passed + held | share"),
        with_panel(panel.assign(odd=panel["number"] % 2), "debt_service ~ passed + odd | share"),
    )


def test_terms_and_options_use_both_tables(tables, ballots, panel):
    formula = "debt_service ~ passed + np.log(amount) + lag(pupils) | share"
    options = {"weights": "yes", "cov_kwds": {"groups": "date"}, "passed_later": False}
    found = with_ballots(tables[0], ballots, formula, **options)
    expected = with_panel(panel, formula, **options)
    assert_same(found, expected)
    pd.testing.assert_frame_equal(
        *(res.balance("amount + lag(instruction)").summary_frame() for res in (found, expected))
    )


@pytest.mark.extended
@pytest.mark.parametrize("form", [lambda x: x, lambda x: x.sort_index(), lambda x: x.to_numpy()])
def test_masks_and_clusters_follow_the_rows_of_the_outcomes(tables, ballots, panel, form):
    finances = tables[0]
    number = panel.groupby("district")["number"].transform("max")
    groups = {"groups": form(finances["number"] // 5)}
    assert_same(
        with_ballots(finances, ballots, subset=form(finances["number"] > 99), cov_kwds=groups),
        with_panel(panel, subset=number > 99, cov_kwds={"groups": number // 5}),
    )


def test_a_vote_without_a_row_follows_its_period_or_is_left_out(tables, ballots, panel):
    finances = tables[0]
    assert_same(
        with_ballots(finances, ballots, subset=finances["year"] > 2014),
        with_panel(panel, subset=panel["year"] > 2014),
    )
    assert_same(
        with_ballots(finances, ballots, subset=finances["pupils"] > 800),
        with_panel(panel, subset=panel["pupils"] > 800),
    )


def test_a_rescaled_running_variable(tables, ballots, panel):
    formula = "debt_service ~ passed + lag(debt_service) | I(share / 100)"
    assert_same(with_ballots(tables[0], ballots, formula, cutoff=0.5), with_panel(panel), rtol=1e-6)
    with refused("other side of the cutoff"):
        with_ballots(tables[0], ballots, formula, cutoff=0.55)


@pytest.mark.parametrize(
    ("options", "fragment"),
    [
        ({"unit": "number"}, "contradicts the ballots"),
        ({"step": 2}, "contradicts the ballots"),
        ({"cutoff": 55}, "already have the cutoff"),
        ({"held": "number"}, "Leave out held="),
        ({"passed_other": "number"}, "passed_other=False"),
        ({"formula": "debt_service ~ passed | yes"}, "Write share"),
        ({"subset": [True] * 7}, "one value for each row of data"),
    ],
)
def test_contradictions_are_refused(tables, ballots, options, fragment):
    with refused(fragment):
        with_ballots(tables[0], ballots, **options)


def test_mixed_up_tables_are_refused(tables, ballots, panel):
    finances, bonds = tables
    with refused("ballots.select(mask)"):
        with_ballots(finances, ballots, subset=bonds["purpose"] == "buses")
    with refused("must be a Ballots object"):
        with_ballots(finances, bonds)
    with refused("data.drop(columns=['share', 'passed'])"):
        with_ballots(panel, ballots)


def test_the_diagnostics_of_the_join_are_kept(tables, ballots, tmp_path):
    finances = tables[0]
    res = with_ballots(finances[finances["number"] > 9], ballots)
    res.save(tmp_path / "fit.npz")
    for kept in (
        res,
        EventStudyResults.load(tmp_path / "fit.npz"),
        pickle.loads(pickle.dumps(res)),
    ):
        assert "unmatched-units" in [each.code for each in kept.diagnostics]


@pytest.mark.extended
def test_votes_without_a_tally_count_as_held(tables):
    finances, bonds = tables
    bonds = bonds.assign(share=bonds["share"].mask(bonds["date"] == bonds["date"].iloc[50]))
    panel = build_panel(finances, bonds, time="year", keep="first", **KEYS)
    assert_same(
        OneStepRD.from_formula(FORMULA, finances, ballots=Ballots(bonds, **KEYS)).fit(),
        OneStepRD.from_formula(FORMULA, panel, cutoff=50, held="held").fit(),
    )


def test_a_reopened_reader_shares_the_join_and_the_data_as_it_was(tables, ballots):
    finances = tables[0].copy()
    reader = DynamicRD.from_formula(FORMULA, finances, ballots=ballots)._reader
    before = reader.source.column("pupils").sum()
    finances.loc[:, "pupils"] = 0
    again = open_reader(reader, reader.formula, Layout(weights="pupils"), ballots)
    assert again.grid is reader.grid and again.layout.weights == "pupils"
    other = open_reader(reader, reader.formula, Layout(), ballots.select(tables[1]["yes"] > 500))
    assert other.record.passed_other.any() and other.source.column("pupils").sum() == before
    assert np.array_equal(other.grid.panel.clock, reader.grid.panel.clock)

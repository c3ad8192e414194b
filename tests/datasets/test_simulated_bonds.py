"""The simulated school bonds: their shape, and that their stated effects are the true ones."""

import numpy as np
import pandas as pd
import pytest

from dynrd import datasets
from dynrd.datasets import bond_process
from tests.benchmarks import simulated_bonds
from tests.helpers import RECOMMENDED, at, fit
from tests.messages import said

OUTCOMES = ["pupils", "debt_service", "instruction", "security", "federal_revenue"]


@pytest.fixture(scope="module")
def tables():
    return datasets.load_simulated_bond_tables()


def test_the_columns_and_their_types_are_those_of_texas(tables, bond_panel, texas_tables, texas):
    for simulated, real in zip([*tables, bond_panel], [*texas_tables, texas], strict=True):
        pd.testing.assert_series_equal(simulated.dtypes, real.dtypes)


def test_the_tables_are_the_same_with_every_version_of_the_libraries(tables):
    """The manual prints estimates from these tables, so the draw must never change."""
    totals = [46502937, 39097479, 131629902, 3018681, 34990638]
    assert tables.finances[OUTCOMES].sum().tolist() == totals
    assert tables.bonds[["amount", "yes", "no"]].sum().tolist() == [97765830000, 2695074, 2566126]


def test_the_ballots_look_like_real_ones(tables, bond_panel):
    bonds = tables.bonds
    days = pd.to_datetime(bonds.date).dt.strftime("%A in %B")
    assert set(days) == {"Tuesday in November", "Saturday in May"}
    assert bonds.passed.eq(bonds.yes > bonds.no).all()
    assert bonds.groupby(["district", "date"]).purpose.nunique().gt(1).mean() > 0.25
    assert bond_panel.passed_later.sum() > 20
    votes_again = pd.Series(at(bond_panel, "held", 1))[bond_panel.held == 1]
    after_loss, after_win = votes_again.groupby(bond_panel.passed).mean()
    assert after_loss > 3 * after_win
    assert (tables.finances[OUTCOMES] >= 0).all(axis=None)


def test_the_recommended_fit_is_precise_and_gives_no_warning(bond_panel):
    assert not said(fit, bond_panel, **RECOMMENDED)
    results = fit(bond_panel, **RECOMMENDED)
    assert 1400 < results.nobs < 1600
    errors = results.summary_frame()["se"].loc[0:]
    truth = pd.Series(bond_panel.attrs["true_effects"]["debt_service"])
    assert (truth[errors.index] > 5 * errors).all()


def test_the_scales_of_the_leading_questions_average_one():
    chances = [purpose.chance_of_leading for purpose in bond_process.PURPOSES]
    scales = [purpose.scale for purpose in bond_process.PURPOSES]
    assert np.dot(chances, scales) == pytest.approx(1)


@pytest.mark.parametrize("outcome", OUTCOMES[1:])
def test_the_passes_add_the_documented_effects(outcome, tables, bond_panel, monkeypatch):
    """Draw the same districts with no effects, and add those of the docstring by hand."""
    monkeypatch.setattr(bond_process, "EFFECTS", dict.fromkeys(OUTCOMES, (0,)))
    monkeypatch.setattr(bond_process, "ENROLLMENT_SLOPE", 0)
    keys = ["district", "year"]
    finances = tables.finances.set_index(keys)
    untreated = datasets.load_simulated_bond_tables().finances.set_index(keys)

    passes = tables.bonds.query("passed == 1")
    date = pd.to_datetime(passes.date)
    passes = passes.assign(voted=date.dt.year + (date.dt.month > 8))
    lagged = tables.finances.assign(voted=tables.finances.year + 1)[["district", "voted", "pupils"]]
    rows = passes.merge(lagged, how="left").merge(tables.finances[keys]).query("year >= voted")
    effect = (rows.year - rows.voted).clip(upper=15).map(bond_panel.attrs["true_effects"][outcome])
    if outcome == "debt_service":
        effect -= 300 * np.log(rows.pupils / 1500)
    scales = {"buildings & other": 1.25, "athletics": 0.75, "technology": 0.5, "buses": 0.5}
    total = (effect * rows.purpose.map(scales)).groupby([rows.district, rows.year]).sum()

    # The enrollment before the earliest passes is not in the table.
    known = finances.drop(passes.district[passes.voted <= 2009].unique(), level="district")
    expected = untreated[outcome].add(total, fill_value=0)[known.index]
    np.testing.assert_allclose(known[outcome], expected, atol=1)


@pytest.mark.slow
def test_the_direct_effect_covers_the_truth_and_the_static_rd_misses_it():
    found = simulated_bonds.debt_service().loc["debt_service"].query("tau >= 0")
    assert 0.92 <= found.loc["adte", "coverage"].mean() <= 0.97
    assert (found.loc["itt", "coverage"].loc[1:] < 0.6).all()


@pytest.mark.slow
def test_the_other_outcomes_cover_their_true_effects():
    coverage = simulated_bonds.other_outcomes().query("tau >= 0")["coverage"]
    assert coverage.groupby("outcome").mean().between(0.92, 0.97).all()

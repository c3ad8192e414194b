"""Permutations of panels whose units differ in their periods, or whose clusters differ in size."""

import numpy as np
import pandas as pd
import pytest

from dynrd import OneStepRD
from dynrd.postestimation.robustness.permutation_blocks import PermutationBlocks
from tests.benchmarks.calibration import cities, fit_cities, fit_leavers, leavers
from tests.helpers import POOLED, fit, flat, refused
from tests.messages import codes_in
from tests.processes import Votes

QUICK = {"window": (0, 0), "lookback": 0, "bandwidth": 0.2}


@pytest.fixture
def ragged():
    return cities(0, n=200)


@pytest.fixture
def drawn(monkeypatch):
    """Record, for each permutation, the row that each row takes its outcome from."""
    made = []
    permute = PermutationBlocks.permute

    def recorded(blocks, seed):
        made.append(permute(blocks, seed))
        return made[-1]

    monkeypatch.setattr(PermutationBlocks, "permute", recorded)
    return made


def pairs(data, origins, column):
    """Return the distinct pairs of a row's `column` and that of the row that it takes from."""
    values = data[column].to_numpy()
    found = pd.DataFrame({"own": values, "donor": values[origins]})
    return found[origins >= 0].drop_duplicates()


def balanced_panel(n):
    votes = Votes(0, n)
    return votes.panel(votes.noise(0.1), votes.draw(0))


def by_state(data):
    return fit(data, cov_type="cluster", cov_kwds={"groups": "state"}, **QUICK)


@pytest.mark.parametrize("groups", ["district", "state"])
def test_each_block_gives_its_series_to_one_other(ragged, drawn, groups):
    found = fit(ragged, cov_type="cluster", cov_kwds={"groups": groups}, **QUICK).calibrate(3)
    for origins in drawn:
        for column in {"district", groups}:
            exchanged = pairs(ragged, origins, column)
            assert exchanged["own"].is_unique
            assert exchanged["donor"].is_unique
            assert (exchanged["own"] != exchanged["donor"]).all()
        assert pairs(ragged, origins, "year").query("own != donor").empty
    assert "A permutation loses about" in flat(found)


def test_units_exchange_with_those_of_their_own_era(ragged, drawn):
    """A free exchange would lose half of the outcomes."""
    ragged = ragged[(ragged["year"] < 2005) == (ragged["district"] % 2 == 0)]
    fit(ragged, **QUICK).calibrate(1)
    assert (drawn[0] < 0).mean() < 0.15


def winners(data):
    return data["approve"].groupby(data["district"]).transform("any")


def voting_later(data, is_late):
    return data.assign(year=data["year"] + 2 * is_late)


SHAPED_BY_THE_VOTE = {
    "losers leave after the window": leavers(0),
    "some losers leave inside it": leavers(0, lacking=(2, 3, 4, 5), share=0.6),
    "only winners have a past": leavers(0, lacking=(0,)),
    "winners vote later": leavers(0).pipe(lambda data: voting_later(data, winners(data))),
    "losers leave, at two dates": leavers(0).pipe(
        lambda data: voting_later(data, data["district"] < 300)
    ),
}


@pytest.mark.parametrize("groups", ["district", "state"])
@pytest.mark.parametrize("name", SHAPED_BY_THE_VOTE)
def test_the_series_received_is_unrelated_to_the_side(drawn, name, groups):
    """The correlation has a standard error of 0.02. Matching on periods would make it 0.6 to 1."""
    data = SHAPED_BY_THE_VOTE[name]
    fit(data, cov_type="cluster", cov_kwds={"groups": groups}, **QUICK).calibrate(1)
    won = data.groupby("district")["approve"].any()
    exchanged = pd.concat(pairs(data, origins, "district") for origins in drawn)
    assert abs(np.corrcoef(won[exchanged["own"]], won[exchanged["donor"]])[0, 1]) < 0.1


def test_clusters_are_not_matched_on_a_size_that_their_vote_decided(drawn):
    data = leavers(0, n=300)
    entrants = data[winners(data) & (data["year"] >= 1)]
    data = pd.concat([data, entrants.assign(district=entrants["district"] + 300)])
    data = data.assign(state=data["district"] % 300).reset_index(drop=True)
    by_state(data).calibrate(1)
    won = data.groupby("state")["approve"].any()
    exchanged = pd.concat(pairs(data, origins, "state") for origins in drawn)
    assert abs(np.corrcoef(won[exchanged["own"]], won[exchanged["donor"]])[0, 1]) < 0.1


def test_units_that_a_gap_keeps_out_of_the_fit_keep_their_series(drawn):
    """With another's lag, these losers would enter the fit, and never with a winner's series."""
    data = leavers(0, lacking=())
    lacks_lag = ~winners(data) & (data["district"] < 200)
    data["price"] = data["price"].mask(lacks_lag & (data["year"] == 0))
    fit(data, "price ~ approve + lag(price) | vote_margin", **QUICK).calibrate(1)
    np.testing.assert_array_equal(drawn[0] == data.index, lacks_lag)


def test_an_effect_does_not_survive_when_losers_leave():
    frame = fit_leavers(leavers(0, effect=4)).calibrate(19).summary_frame()
    assert frame["rejects"].mean() < 0.2
    assert (frame["pvalue"] == 1 / 20).all()


FITS = {
    "lag": fit_cities,
    "curved lag": lambda data: fit(
        data, "price ~ approve + np.tanh(lag(price) / 5) | vote_margin", **QUICK
    ),
    "one step": lambda data: OneStepRD.from_formula(
        POOLED, data, window=(0, 1), weights="size"
    ).fit(),
    "one step, by state": lambda data: OneStepRD.from_formula(POOLED, data, window=(0, 1)).fit(
        cov_kwds={"groups": "state"}
    ),
}


@pytest.mark.parametrize("name", FITS)
def test_a_permutation_is_a_fit_of_the_merged_frame(ragged, drawn, name):
    data = ragged.assign(size=1 + ragged["state"] % 3)
    found = FITS[name](data).calibrate(1).draws.loc[0]
    donors = pairs(data, drawn[0], "district").set_index("own")["donor"]
    series = data[["district", "year", "price"]].rename(columns={"district": "donor"})
    data = data.drop(columns="price").assign(donor=data["district"].map(donors))
    expected = FITS[name](data.merge(series, how="left"))
    columns = ["estimate", "se", "pvalue"]
    found = found.loc[expected.params.index, columns]
    np.testing.assert_allclose(found, expected.summary_frame()[columns], 1e-6)
    if name.endswith("by state"):
        assert pairs(ragged, drawn[0], "state")["own"].is_unique


def test_a_balanced_panel_is_shuffled_as_in_every_release(drawn):
    data = balanced_panel(100)
    found = fit(data, **QUICK).calibrate(1, seed=7)
    keys = np.random.default_rng(np.random.SeedSequence(7).spawn(1)[0]).random(100)
    np.testing.assert_array_equal(pairs(data, drawn[0], "district")["donor"], keys.argsort())
    assert "loses" not in flat(found)


def test_too_few_unlike_clusters_are_refused(ragged):
    with refused("only 5 clusters", "At least 6"):
        by_state(ragged.assign(state=ragged["state"] % 5)).calibrate(1)


def test_a_large_loss_of_outcomes_draws_a_warning():
    """Two states hold two thirds of the units, and no other can take all of their series."""
    data = balanced_panel(900)
    data["state"] = np.where(
        data["district"] < 600, data["district"] % 2, 2 + data["district"] % 25
    )
    data["price"] += data["z"] * np.where(data["district"] < 600, 0.05, 0.1)
    found = by_state(data).calibrate(20)
    (precision,) = (each for each in found.diagnostics if each.code == "permutation-precision")
    assert "of the outcomes" in precision.message


@pytest.mark.extended
@pytest.mark.parametrize("groups", ["district", "state"])
def test_a_large_effect_leaves_no_trace_in_the_permutations(groups):
    """The usual test has about the right size here, and the effect is ten standard errors."""
    found = fit_cities(cities(0, effect=3), groups).calibrate(200)
    frame = found.summary_frame()
    assert 0.02 <= frame["rejects"].mean() <= 0.1
    assert (frame["pvalue"] == 1 / 201).all()
    assert not codes_in(found)

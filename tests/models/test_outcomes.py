"""Several outcomes in one formula."""

import io
import pickle
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from dynrd import (
    DynamicRD,
    EventStudyResults,
    FormulaError,
    OneStepRD,
    RecursiveRD,
    StackedRD,
    compare,
    monte_carlo,
)
from dynrd.inference.multiple_testing import romano_wolf
from tests.benchmarks.ballots import crowded_ballots, school_panel
from tests.helpers import fit, flat, refused

OUTCOMES = ["price", "tiny", "gappy", "np.exp(rent / 9)"]
RIGHT = " ~ approve + own_lag() | vote_margin"
FORMULA = " + ".join(OUTCOMES) + RIGHT
SHORT = {"window": (-2, 1)}


@pytest.fixture(scope="module")
def panel(_panel):
    """Outcomes that are correlated, on very different scales, and missing in different rows."""
    rng = np.random.default_rng(0)
    noise = rng.normal(size=(3, len(_panel))) * _panel["price"].std() / 5
    return _panel.assign(
        rent=_panel["price"] + noise[0],
        tiny=1e-12 * (_panel["price"] + noise[1]),
        gappy=(_panel["price"] + noise[2]).mask(rng.random(len(_panel)) < 0.1),
        region=_panel["district"] % 60,
        size=1 + _panel["district"] % 5,
        later=(rng.random(len(_panel)) < 0.05) & _panel["vote_margin"].notna(),
        other=rng.random(len(_panel)) < 0.05,
    )


@pytest.fixture(scope="module")
def fits(panel):
    return fit(panel, FORMULA, method="joint", cov_type="cluster", **SHORT)


def assert_identical(found, expected):
    pd.testing.assert_frame_equal(
        found.summary_frame(), expected.summary_frame(), rtol=1e-10, atol=0
    )
    assert str(found.summary()) == str(expected.summary())
    assert found.diagnostics == expected.diagnostics


@pytest.mark.parametrize(
    ("right", "options"),
    [
        (RIGHT, {}),
        (" ~ approve | vote_margin", {"cohorts": 2, "balanced": True, "weights": "size"}),
        (RIGHT, {"method": "joint", "cohorts": 3, "time_effects": True, "histories": "all"}),
        (" ~ approve | vote_margin", {"method": "joint", "weights": "1 + abs(own_lag())"}),
        (" ~ approve | vote_margin + np.where(own_lag() > own_lag(2), 1, 0)", {"method": "joint"}),
        pytest.param(
            RIGHT,
            {"fuzzy": True, "cov_type": "cluster", "cov_kwds": {"groups": "region"}},
            marks=pytest.mark.extended,
        ),
        (RIGHT, {"method": "joint", "passed_later": "later", "passed_other": "other"}),
        (
            " ~ approve | vote_margin",
            {"method": "joint", "estimand": "hsu-shen", "conditional_on": "own_lag()"},
        ),
    ],
)
def test_each_outcome_equals_a_separate_dynamic_fit(panel, right, options):
    fits = fit(panel, " + ".join(OUTCOMES) + right, **options, **SHORT)
    assert list(fits) == OUTCOMES
    for outcome in OUTCOMES:
        lag = f"lag({outcome}"
        own = right.replace("own_lag()", f"{lag})").replace("own_lag(", f"{lag}, ")
        assert_identical(fits[outcome], fit(panel, outcome + own, **options, **SHORT))


@pytest.mark.parametrize(
    "model", [OneStepRD, RecursiveRD, pytest.param(StackedRD, marks=pytest.mark.extended)]
)
def test_each_outcome_equals_a_separate_regression(panel, model):
    options = {"window": (0, 1), "degree": 1, "weights": "size"}
    fits = model.from_formula("price + gappy" + RIGHT, panel, **options).fit(use_t=True)
    for outcome in ("price", "gappy"):
        formula = f"{outcome} ~ approve + lag({outcome}) | vote_margin"
        separate = model.from_formula(formula, panel, **options).fit(use_t=True)
        assert_identical(fits[outcome], separate)
    adjusted = fits.adjusted_pvalues()
    assert (adjusted["pvalue"] <= adjusted["pvalue_adjusted"]).all()


def test_each_outcome_equals_a_separate_bias_aware_fit(panel):
    def run(outcomes):
        return DynamicRD.from_formula(outcomes + RIGHT, panel, window=(0, 1)).fit_bias_aware()

    fits = pickle.loads(pickle.dumps(run("price + rent + gappy")))
    for outcome in ("price", "rent", "gappy"):
        assert_identical(fits[outcome], run(outcome))
    text = flat(fits.summary(labels={"rent": "Monthly rent"}))
    assert text.count("max bias") == len(fits.plot(labels=list("abc")).axes) == 3
    assert "Monthly rent" in text
    with refused("adjusted_pvalues would ignore the bias"):
        fits.adjusted_pvalues()


@pytest.mark.extended
def test_one_outcome_offers_every_analysis_of_a_separate_fit(panel, fits):
    separate = fit(panel, "gappy" + RIGHT, method="joint", cov_type="cluster", **SHORT)
    for analysis in (
        lambda results: results.balance("own_lag(2) + size").summary_frame(),
        lambda results: results.calibrate(2, progress=False).draws,
        lambda results: results.model.fit().summary_frame(),
        lambda results: results.cells,
    ):
        pd.testing.assert_frame_equal(analysis(fits["gappy"]), analysis(separate))


def test_the_table_the_figure_and_the_frame_have_every_outcome(fits):
    options = {"digits": 2, "stars": True, "labels": {"price": "House price"}}
    assert str(fits.summary(**options)) == str(compare(fits).summary(**options))
    figure = fits.plot(alpha=0.1, title=list("abcd"))
    assert [ax.get_title() for ax in figure.axes] == list("abcd")
    named = fits.plot(labels={"tiny": "Small units"}, color="red").axes[1]
    assert (named.get_title(), named.get_ylabel()) == ("Small units", "Effect")
    assert named.containers[0][0].get_color() == "red"
    frame = fits.summary_frame(0.1)
    assert frame.index.names == ["outcome", "tau"]
    pd.testing.assert_frame_equal(frame.loc["gappy"], fits["gappy"].summary_frame(0.1))


def test_mistaken_lookups_name_the_outcomes(fits):
    assert fits["np.exp(rent/9)"] is fits["np.exp(rent / 9)"]
    assert "rent" not in fits
    with refused("'rent'", "'gappy'", error=KeyError):
        fits["rent"]
    with refused("fits['price'].params", error=AttributeError):
        _ = fits.params


@pytest.mark.parametrize("groups", [None, "district", "region"])
def test_adjusted_pvalues_use_the_influence_functions_summed_by_cluster(panel, groups):
    options = {} if groups is None else {"cov_type": "cluster", "cov_kwds": {"groups": groups}}
    fits = fit(panel, "rent + gappy + tiny" + RIGHT, method="joint", window=(-3, 0), **options)
    found = fits.adjusted_pvalues([-3, -2])
    scores = pd.DataFrame(
        {name: own.scores[["tau[-3]", "tau[-2]"]].mean(axis=1) for name, own in fits.items()}
    ).fillna(0)
    if groups is not None:
        labels = panel.set_index(["district", "year"], drop=False)[groups]
        scores = scores.groupby(labels[scores.index].to_numpy()).sum()
    averages = pd.DataFrame({name: own.average([-3, -2]) for name, own in fits.items()}).T
    expected = romano_wolf(averages["pvalue"].to_numpy(), (scores.T @ scores).to_numpy())
    assert list(found) == ["estimate", "se", "pvalue", "pvalue_adjusted"]
    assert list(found.index) == list(fits)
    np.testing.assert_allclose(found.iloc[:, :3], averages.iloc[:, :3])
    np.testing.assert_allclose(found["pvalue_adjusted"], expected, rtol=1e-8)


def test_two_copies_of_one_outcome_need_no_adjustment(panel):
    fits = fit(panel, "gappy + I(-2 * gappy)" + RIGHT, **SHORT)
    found = fits.adjusted_pvalues([-2])
    np.testing.assert_allclose(found["pvalue_adjusted"], found["pvalue"], rtol=1e-9)
    with refused("'gappy' cannot be averaged"):
        fits.adjusted_pvalues([7])


@pytest.mark.parametrize("model", [DynamicRD, OneStepRD])
def test_outcomes_that_fail_or_repeat_do_not_cost_the_others(panel, model):
    data = panel.assign(empty=np.nan, words="n/a?", early=panel["price"].where(panel["year"] < 2))
    formula = "empty + price + early + words + price + rent ~ approve | vote_margin"
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fits = model.from_formula(formula, data, window=(2, 3)).fit()
    assert list(fits) == ["price", "rent"]
    assert {warning.filename for warning in caught} == {__file__}
    loaded = pickle.loads(pickle.dumps(fits))
    raised = [warning.message.diagnostic for warning in caught]
    assert tuple(raised) == fits.diagnostics == loaded.diagnostics
    sources = {each.code: set(each.sources) for each in raised}
    assert len(sources) == len(raised)
    assert sources["dropped-outcome"] == {"empty", "early", "words"}
    assert sources["repeated-outcome"] == {"price"}
    assert "dropped-outcome" in flat(loaded.summary(labels={"empty": "Nothing"}))
    separate = model.from_formula("rent ~ approve | vote_margin", data, window=(2, 3)).fit()
    assert_identical(fits["rent"], separate)


def test_mistakes_that_concern_all_outcomes_are_errors(panel):
    with refused("'pirce'", "not a column", error=FormulaError):
        fit(panel, "rent + pirce" + RIGHT)
    with refused("'rent' cannot be in a covariate", error=FormulaError):
        fit(panel, "price + rent ~ approve + rent | vote_margin")
    with refused("None of the outcomes", "a: The outcome 'a'", "b: The outcome 'b'"):
        fit(panel.assign(a=1, b=np.nan), "a + b" + RIGHT)
    with pytest.raises(ValueError, match=r"^Every vote is on one side") as caught:
        fit(panel, FORMULA, cutoff=9)
    assert str(caught.value).count("Every vote") == 1
    with refused("one outcome", error=FormulaError):
        monte_carlo(2, seed=0, formula="price + year ~ approve | vote_margin")


def test_the_whole_set_saves_loads_and_pickles(fits, tmp_path):
    fits.save(tmp_path / "fits")
    loaded = [type(fits).load(tmp_path / "fits"), EventStudyResults.load(tmp_path / "fits")]
    for other in (*loaded, pickle.loads(pickle.dumps(fits))):
        assert type(other) is type(fits)
        assert_identical(other, fits)
        pd.testing.assert_frame_equal(other.adjusted_pvalues(), fits.adjusted_pvalues())
    fits["price"].save(tmp_path / "one")
    assert (tmp_path / "fits").stat().st_size < 3 * (tmp_path / "one").stat().st_size


def test_a_file_without_data_keeps_the_tables(fits):
    fits.save(file := io.BytesIO(), remove_data=True)
    slim = EventStudyResults.load(io.BytesIO(file.getvalue()))
    assert_identical(slim, fits)
    with refused("needs the data"):
        slim.adjusted_pvalues()


@pytest.mark.extended
def test_a_model_can_be_pickled_and_fitted_again(panel, fits):
    model = DynamicRD.from_formula(FORMULA, panel, **SHORT)
    assert (model.formula, model.endog_names) == (FORMULA, OUTCOMES)
    model.fit(kernel="uniform")
    for each in (model, pickle.loads(pickle.dumps(model))):
        assert_identical(each.fit(method="joint", cov_type="cluster"), fits)


@pytest.mark.parametrize("name", ["outcomes_v6.npz", "outcomes_v6.pickle"])
def test_the_first_files_of_several_outcomes_still_open(name):
    path = Path(__file__).parents[1] / "fixtures" / name
    fits = EventStudyResults.load(path) if "npz" in name else pickle.loads(path.read_bytes())
    expected = pd.read_csv(path.with_suffix(".csv"), index_col="outcome")
    pd.testing.assert_frame_equal(fits.adjusted_pvalues(), expected, rtol=1e-6)
    assert fits.diagnostics[0].code == "repeated-outcome"


@pytest.mark.extended
def test_outcomes_with_different_samples_each_control_for_their_own_ballots():
    data = school_panel(*crowded_ballots(0, (2, 0), 0.02, n=600))
    data["gappy"] = data["y"].mask(np.random.default_rng(0).random(len(data)) < 0.1)
    right, options = " ~ passed + own_lag() | margin", {"window": (1, 1), "lookback": 1}
    model = DynamicRD.from_formula("y + gappy" + right, data, **options)
    separate = DynamicRD.from_formula("gappy" + right, data, **options)
    assert_identical(model.fit(method="joint")["gappy"], separate.fit(method="joint"))
    found, expected = (each.plot_panel() for each in (model, separate))
    for figure in (found, expected):
        figure.canvas.draw()
    np.testing.assert_array_equal(found.canvas.buffer_rgba(), expected.canvas.buffer_rgba())

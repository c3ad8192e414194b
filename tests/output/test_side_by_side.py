"""The options of a table with a column for each fit, and its Excel form."""

import copy
import csv
import io
import pickle
import sys

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from dynrd import compare
from tests.helpers import fit, refused


@pytest.fixture(scope="module")
def fits(_panel):
    """The outcome `early` ends too soon to be estimated after event time 1."""
    data = _panel.assign(cost=-_panel.price, early=_panel.price.where(_panel.year <= 5))
    return fit(data, "price + cost + early ~ approve | vote_margin", window=(0, 3), bandwidth=0.3)


def rows_from(summary, label):
    """Return the cells of the row with this label, and those of the row under it."""
    rows = list(csv.reader(io.StringIO(summary.as_csv())))
    at = [row[:1] for row in rows].index([label])
    return rows[at][1:], rows[at + 1][1:]


def test_every_column_averages_the_same_event_times(fits):
    assert list(fits["early"].params.index) == ["tau[0]", "tau[1]"]
    for horizons in (None, [0, 1, 2, 3]):
        summary = fits.summary(digits=6, horizons=horizons, adjusted=True)
        means = [f"{each.params.iloc[:2].mean():.6f}" for each in fits.values()]
        assert rows_from(summary, "Average effect")[0] == means
        assert "The average is over tau[0], tau[1]." in summary.extra_txt.splitlines()
        adjusted = fits.adjusted_pvalues([0, 1])["pvalue_adjusted"]
        assert rows_from(summary, "Romano-Wolf p-value")[0] == [f"{p:.3f}" for p in adjusted]


def test_fits_with_no_event_time_in_common_have_no_average(fits, data):
    summary = compare({"early": fits["early"], "late": fit(data, window=(2, 3))}).summary()
    assert "Average effect" not in str(summary)
    assert "There is no average" in summary.extra_txt


def test_horizons_may_include_the_reference_period(data):
    both = compare({"a": fit(data, "price ~ approve + own_lag() | vote_margin", window=(-2, 1))})
    assert rows_from(both.summary(horizons=range(-2, 2)), "tau[-1]")[0] == ["ref."]
    with refused("must include an estimate"):
        both.summary(horizons=[-1])


def test_the_statistic_under_each_estimate(fits):
    estimate = fits["cost"].params["tau[0]"]
    se = fits["cost"].bse["tau[0]"]
    margin = stats.norm.ppf(0.975) * se
    expected = {
        "se": (f"({se:.3f})", "Standard errors"),
        "ci": (f"[{estimate - margin:.3f}, {estimate + margin:.3f}]", "95% confidence intervals"),
        "pvalue": (f"({2 * stats.norm.sf(abs(estimate) / se):.3f})", "P-values"),
    }
    for statistic, (cell, note) in expected.items():
        summary = fits.summary(digits=3, statistic=statistic)
        assert rows_from(summary, "tau[0]")[1][1] == cell
        assert rows_from(summary, "Average effect")[1][1][0] == cell[0]
        assert summary.extra_txt.startswith(note)
    with refused("statistic", "'ci'"):
        fits.summary(statistic="t")


def test_the_users_rows_are_printed_as_given(fits):
    rows = {"Source": ["price", "tau[1]", None], "Fixed": "Yes", "N": [12000, 0.123456, np.nan]}
    summary = fits.summary(rows=rows, labels={"price": "Rent", 1: "Next"})
    assert rows_from(summary, "Source") == (["price", "tau[1]", ""], ["Yes"] * 3)
    assert rows_from(summary, "N")[0] == ["12000", "0.1235", ""]
    assert "Source & price & tau[1] &" in summary.as_latex()
    assert str(pickle.loads(pickle.dumps(summary))) == str(summary)
    for bad in (
        {"Fixed": ["Yes", "No"]},
        {"Fixed": {"rent": "Yes"}},
        {"Fixed": [[1], 2, 3]},
        ["a"],
    ):
        with refused("rows"):
            fits.summary(rows=bad)


def test_a_starred_effect_keeps_its_sign_when_it_rounds_to_zero(data):
    res = fit(data.assign(price=-1e-6 * data.price), window=(0, 0))
    assert res.params.iloc[0] < 0
    assert res.pvalues.iloc[0] < 0.9
    for result in (res, compare({"a": res})):
        assert rows_from(result.summary(digits=2, stars=[0.9]), "tau[0]")[0][0] == "-0.00*"
        assert rows_from(result.summary(digits=2), "tau[0]")[0][0] == "0.00"


def test_stars_of_one_and_zero_are_true_and_false(fits):
    assert str(fits.summary(stars=1)) == str(fits.summary(stars=True))
    assert str(fits.summary(stars=0)) == str(fits.summary())
    for bad in ([1], [0, 0.05], 1.0, 3, "yes"):
        with refused("stars must be"):
            fits.summary(stars=bad)


def test_a_list_selects_outcomes(fits):
    chosen = fits[["cost", "price"]]
    assert list(chosen) == ["cost", "price"]
    assert chosen["cost"] is fits["cost"]
    assert chosen.summary().as_csv().splitlines()[1] == ",cost,price"
    with refused("'rent'", error=KeyError):
        fits[["rent"]]
    for bad in ([], ["cost", "cost"]):
        with refused("each once"):
            fits[bad]


@pytest.mark.parametrize("duplicate", [copy.copy, copy.deepcopy])
def test_a_copy_reads_new_terms_and_stands_alone(fits, duplicate):
    copied = duplicate(fits)
    expected = fits["price"].describe("cost").summary_frame()
    pd.testing.assert_frame_equal(copied["price"].describe("cost").summary_frame(), expected)
    copied["price"].remove_data()
    assert len(fits["price"].scores)


def test_excel_keeps_numbers_and_never_holds_a_formula(fits, tmp_path):
    openpyxl = pytest.importorskip("openpyxl")
    texts = ["=1+1", "#N/A", "@a\x07b"]
    summary = fits.summary(digits=2, stars=[0.999], labels=texts, rows={"=A1": texts})
    summary.to_excel(tmp_path / "table.xlsx")
    sheet = openpyxl.load_workbook(tmp_path / "table.xlsx").active
    assert {cell.data_type for row in sheet.rows for cell in row} == {"s", "n"}
    assert [cell.value for cell in sheet[2]] == [None, "=1+1", "#N/A", "@a b"]
    assert sheet["C3"].value == pytest.approx(fits["cost"].params.iloc[0], rel=1e-12)
    assert sheet["C3"].number_format == r"0.00\*;-0.00\*"
    assert sheet["C4"].value == pytest.approx(fits["cost"].bse.iloc[0], rel=1e-12)
    assert sheet["C4"].number_format == r"\(0.00\)"
    assert {"=A1", *summary.extra_txt.splitlines()[:2]} <= {cell.value for cell in sheet["A"]}
    buffer = io.BytesIO()
    fits["price"].summary().to_excel(buffer)
    assert openpyxl.load_workbook(buffer).active["B2"].value == "price"


def test_excel_says_what_it_needs(fits, tmp_path, monkeypatch):
    with refused(".xlsx"):
        fits.summary().to_excel(tmp_path / "table.xls")
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with refused("pip install openpyxl", error=ImportError):
        fits.summary().to_excel(tmp_path / "table.xlsx")
    assert not list(tmp_path.iterdir())

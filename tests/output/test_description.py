"""Tables take a fit's variables and its period from named fields, in old files too."""

import io
from pathlib import Path

import pandas as pd
import pytest

from dynrd import EventStudyResults, compare
from dynrd.core.legacy import is_explained, split_facts
from tests.helpers import fit

FIXTURES = Path(__file__).parents[1] / "fixtures"


def dates(frequency):
    return lambda t: pd.date_range("2001-01-01", periods=20, freq=frequency)[t]


@pytest.mark.parametrize(
    ("column", "values", "noun"),
    [
        ("t", lambda t: t + 1990, "year"),
        ("fiscal_year", lambda t: t, "period"),
        ("year", lambda t: 2 * t + 1990, "period"),
        ("year", dates("MS"), "month"),
        ("month", dates("QS"), "quarter"),
    ],
)
def test_a_period_is_named_after_its_values(data, column, values, noun):
    times = values(data.pop("year").to_numpy())
    res = fit(data.assign(**{column: times}), unit="district", time=column, window=(0, 2))
    assert f"2 {noun}s after" in res.trend_bounds([0]).summary().as_latex()
    saved = io.BytesIO()
    res.save(saved, remove_data=True)
    slim = EventStudyResults.load(io.BytesIO(saved.getvalue()))
    for result in (slim, compare({"a": slim}), res.minus(res)):
        assert f"2 {noun}s after" in result.summary().as_latex()


def test_the_notes_name_every_covariate_after_the_data_is_removed(data):
    names = [f"x{n}" for n in (2, 3, 5, 7, 11)]
    data = data.assign(**{name: data.district % int(name[1:]) for name in names})
    res = fit(data, f"price ~ approve + {' + '.join(names)} | vote_margin", window=(0, 0))
    res.remove_data()
    assert "control for x2, x3, x5, x7 and x11." in compare({"a": res}).summary().extra_txt


def test_an_old_file_gets_its_description():
    """The fixture's header said: lag(price), weights w, cluster by county (35)."""
    old = EventStudyResults.load(FIXTURES / "dynamic_v1.npz")
    notes = compare({"a": old}).summary().extra_txt
    for words in ("control for the lagged outcome.", "The weights are w.", "clustered by county"):
        assert words in notes
    assert "district (70)" in str(old.summary())


def test_an_old_header_is_split_whatever_its_names():
    described, others = split_facts(
        [
            ("Unit", "id (new) (1,200)"),
            ("Time", "t, step 1 year"),
            ("Covariates", "lag(y, 2), z"),
            ("Options", "balanced, time effects"),
            ("Std. errors", "cluster by I(a // 2) (35)"),
        ]
    )
    assert described == {
        "unit": "id (new)",
        "n_units": 1200,
        "time": "t",
        "step": "1 year",
        "covariates": ("lag(y, 2)", "z"),
        "time_effects": True,
        "clusters": "I(a // 2)",
    }
    assert [label for label, _ in others] == ["Options", "Std. errors"]
    note = "Left out tau[-6], tau[-3] to tau[-1], as expected: the covariates explain the outcome "
    explained = [tau for tau in range(-7, 1) if is_explained(tau, [note + "exactly there."])]
    assert explained == [-6, -3, -2, -1]

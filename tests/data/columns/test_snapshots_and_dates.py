"""A model never sees later edits of the user's table, and misconverted dates are refused."""

import pickle

import numpy as np
import pandas as pd
import pytest

from dynrd import Ballots, DataError, datasets
from dynrd.data.columns.periods import read_times
from dynrd.data.columns.source import Source
from tests.helpers import fit, peak_memory, refused, warned


def double(values):
    values *= 2


def negate(values):
    values *= -1


def swap_neighbors(values):
    values[[3, 4]] = values[[4, 3]]


def edit_the_last(values):
    values[-1] += 1


@pytest.mark.parametrize("edit", [double, negate, swap_neighbors, edit_the_last])
@pytest.mark.parametrize("n_rows", [6, 4096, 5000])
@pytest.mark.parametrize("dtype", [np.float64, np.float32, np.int64, object])
def test_a_wrapped_array_is_read_as_it_was_or_refused(edit, n_rows, dtype):
    values = np.arange(2 * n_rows).reshape(-1, 2).astype(dtype)
    source = Source(pd.DataFrame(values, columns=["a", "b"], copy=False)).snapshot()
    edit(values[:, 1])
    for kept in (source, pickle.loads(pickle.dumps(source))):
        assert kept.column("a").tolist() == list(range(0, 2 * n_rows, 2))
        try:
            found = kept.column("b").tolist()
        except DataError as error:
            assert "'b' has changed" in str(error)
        else:
            assert found == list(range(1, 2 * n_rows, 2))


def test_an_analysis_ignores_an_edit_of_the_frame():
    data = datasets.load_referenda().assign(z=lambda d: d["district"] % 7 * 1.0)
    res = fit(data, window=(0, 0))
    before = res.describe("z").summary_frame()
    data["z"] *= 2
    data.loc[:, "z"] += 1
    pd.testing.assert_frame_equal(res.describe("z").summary_frame(), before)


@pytest.mark.skipif(pd.__version__ < "3", reason="Earlier versions need a copy.")
def test_a_snapshot_does_not_copy_numbers():
    frame = pd.DataFrame({name: np.arange(100_000.0) for name in "abcdefgh"})
    assert peak_memory(Source(frame).snapshot) < frame.memory_usage().sum() / 10


def days(cells):
    times = read_times(pd.Series(cells, name="date"))
    return times.ticks[times.codes].astype("M8[D]").astype(str).tolist()


@pytest.mark.parametrize("text", ["25/11/2005", "11/25/2005"])
@pytest.mark.parametrize("converted", [pd.Timestamp("2005-08-11"), "2005-08-11 00:00:00"])
def test_half_converted_dates_are_refused(converted, text):
    with refused("swaps the day and the month", "row 0"):
        days([converted, text])


def test_mixed_dates_that_no_spreadsheet_swapped_are_read():
    assert days([pd.Timestamp("2005-08-21"), "25/11/2005"]) == ["2005-08-21", "2005-11-25"]
    assert days([pd.Timestamp("2005-08-11"), "25/11/2005", "3/4/2006"])[2] == "2006-04-03"


@pytest.mark.parametrize("numbers", [[20051108, 20060502], [2005, 2006], [38664, 38839]])
def test_numbers_that_became_1970_are_refused(numbers):
    dates = pd.to_datetime(pd.Series(numbers))
    for cells in (dates, dates.astype(str), [*dates, pd.Timestamp("2007-05-01")]):
        with refused("1970", "format='%Y%m%d'"):
            days(cells)


def test_a_panel_may_start_in_1970():
    assert days(pd.to_datetime(["1970-01-01", "1971-01-01"])) == ["1970-01-01", "1971-01-01"]


@pytest.mark.parametrize(
    ("old", "new", "codes"),
    [
        ("St. Ann", "St Ann", ["respelled-units"]),
        ("0999", "999", ["respelled-units"]),
        ("9-11", "91-1", []),
    ],
)
def test_a_unit_whose_spelling_changes(old, new, codes):
    data = datasets.load_referenda()
    is_first = data["district"] == data["district"].min()
    names = np.where(data["year"] > data["year"].median(), new, old)
    data["district"] = np.where(is_first, names, "No. " + data["district"].astype(str))
    warned(data, *codes, window=(0, 0))


@pytest.mark.parametrize(
    ("cell", "problem"),
    [
        *((each, "two-digit year") for each in ("11/6/01", "06-Nov-01", "Nov-01", "Nov 6, 01")),
        ("########", "too narrow"),
        ("soon", "must hold dates, but has"),
        ("2001", "must hold dates, but has"),
    ],
)
def test_a_date_that_cannot_be_read_is_told_its_own_fault(cell, problem):
    votes = pd.DataFrame({"unit": [1, 2], "day": ["2001-05-03", cell], "yes": 6, "no": 4})
    outcomes = pd.DataFrame({"unit": [1, 1, 2, 2], "year": [2001, 2002] * 2, "y": 1.0})
    with refused(problem, cell):
        Ballots(votes, unit="unit", date="day", yes="yes", no="no").panel(outcomes)

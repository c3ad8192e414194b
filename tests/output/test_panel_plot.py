"""The picture of a panel shows each cell's state, and counts the votes of every unit."""

import itertools

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from matplotlib.colors import to_rgb

from dynrd import DynamicRD, OneStepRD
from dynrd.output.figures import panel_plot
from tests.benchmarks.ballots import crowded_ballots, school_panel
from tests.helpers import POOLED, fit, refused

SMALL = pd.DataFrame(
    [
        ("a", 2001, 1.0, 0.1, 1, 0),
        ("a", 2002, np.nan, np.nan, 0, 0),
        ("a", 2004, 2.0, np.nan, 0, 1),
        ("a", 2005, 2.0, np.nan, 0, 0),
        ("b", 2001, 3.0, np.nan, 0, 0),
        ("b", 2002, 4.0, -0.1, 0, 0),
        ("b", 2005, 2.0, np.nan, 0, 0),
    ],
    columns=["district", "year", "price", "vote_margin", "approve", "passed_other"],
)


def cells(figure, label):
    """Return the (row, column) of each cell that is drawn under `label`."""
    paths = [p.get_path() for p in figure.axes[0].patches if p.get_label() == label]
    corners = np.vstack([path.vertices for path in paths]).reshape(-1, 5, 2)[:, :4]
    return {
        (round(y.mean()), column)
        for x, y in corners.transpose(0, 2, 1)
        for column in range(round(x.min() + 0.01), round(x.max() - 0.01) + 1)
    }


def test_each_cell_shows_its_state():
    figure = DynamicRD.from_formula(POOLED, SMALL, covered=(2001, 2004)).plot_panel()
    assert cells(figure, "Passed") == {(0, 0)}
    assert cells(figure, "Failed") == {(1, 1)}
    assert cells(figure, "Other pass") == {(0, 3)}
    assert cells(figure, "Outcome missing") == {(0, 1)}
    assert cells(figure, "Not on record") == {(0, 2), (1, 2), (1, 3), (0, 4), (1, 4)}
    assert [text.get_text() for text in figure.axes[0].get_yticklabels()] == ["a", "b"]


def test_a_period_without_a_row_is_on_record_where_the_model_takes_it_as_untreated():
    for model in (
        DynamicRD.from_formula(POOLED, SMALL, absent="untreated"),
        OneStepRD.from_formula(POOLED, SMALL),
    ):
        assert cells(model.plot_panel(), "Outcome missing") == {(0, 1), (0, 2), (1, 2), (1, 3)}


def test_the_bars_count_every_unit_though_only_some_are_drawn(data):
    grid, counts = DynamicRD.from_formula(POOLED, data).plot_panel().axes
    assert grid.get_ylabel() == "district (80 of 400)"
    passes = data[data.approve == 1].groupby("year").size()
    assert [bar.get_height() for bar in counts.containers[0]] == passes.tolist()
    assert sum(bar.get_height() for bar in counts.patches) == data.vote_margin.count()


def test_each_other_kind_has_a_row_of_bars():
    panel = school_panel(*crowded_ballots(0, (1, 1), 0.1, n=100))
    kinds = DynamicRD.from_formula("y ~ passed | margin", panel).plot_panel().axes[2]
    assert [text.get_text() for text in kinds.get_yticklabels()] == ["kind 0", "kind 1"]
    assert [len(bars) for bars in kinds.containers] == [4, 1]


def test_the_colors_differ_in_gray():
    names = ["PASSED", "OTHER_PASS", "FAILED", "NO_OUTCOME", "NO_VOTE"]
    grays = [np.dot(to_rgb(getattr(panel_plot, n).color), [0.299, 0.587, 0.114]) for n in names]
    assert all(lighter - darker > 0.14 for darker, lighter in itertools.pairwise(grays))


def test_it_takes_a_subplot_and_labels(data):
    figure, (left, right) = pyplot.subplots(1, 2)
    model = DynamicRD.from_formula(POOLED, data)
    assert model.plot_panel(right, xlabel="Year", title="Votes") is figure
    assert (right.get_xlabel(), figure.axes[2].get_title()) == ("Year", "Votes")
    assert not left.patches
    with refused("must be a subplot"):
        model.plot_panel(figure.add_axes((0, 0, 1, 1)))


def test_it_needs_the_data(data):
    results = fit(data)
    results.remove_data()
    with refused("remove_data"):
        results.model.plot_panel()


def with_early_unit(year):
    """No unit spans the gap between this unit's only row and the other rows."""
    return pd.concat([SMALL, SMALL.iloc[[4]].assign(district="c", year=year)], ignore_index=True)


def test_periods_in_which_no_unit_has_a_row_keep_their_place():
    figure = DynamicRD.from_formula(POOLED, with_early_unit(1998)).plot_panel()
    names = [text.get_text() for text in figure.axes[0].get_xticklabels()]
    assert [int(name) - 1998 for name in names] == figure.axes[0].get_xticks().tolist()
    assert "2000" in names
    assert cells(figure, "Passed") == {(1, 3)}
    assert cells(figure, "Not on record") >= set(itertools.product(range(3), (1, 2)))


def test_a_huge_gap_is_drawn_to_scale():
    grid = DynamicRD.from_formula(POOLED, with_early_unit(-(10**12))).plot_panel().axes[0]
    assert grid.get_xlim() == (-0.5, 10**12 + 2005.5)


@pytest.mark.parametrize(
    ("times", "missing"),
    [
        (range(2000, 2010, 2), "2004"),
        ([f"200{i}-0{i + 1}" for i in range(5)], "2002-03"),
        (pd.period_range("2000", periods=5, freq="Y"), "2002"),
        (pd.period_range("2000-07", periods=5, freq="Q"), "2001Q1"),
        (pd.period_range("2000-11", periods=5, freq="M"), "2001-01"),
        (pd.date_range("2001-01-01", periods=5, freq="7D"), "2001-01-15"),
        (pd.date_range("2001-01-01", periods=5), "2001-01-03"),
    ],
)
def test_a_missing_period_is_named_in_every_calendar(times, missing):
    data = SMALL.assign(year=[times[year - 2001] for year in SMALL.year])
    model = DynamicRD.from_formula(POOLED, data, unit="district", time="year")
    grid = model.plot_panel(pyplot.subplots(figsize=(12, 5))[1]).axes[0]
    assert grid.get_xticklabels()[2].get_text() == missing


def test_a_vote_is_centered_under_its_bar_and_is_as_wide():
    grid, counts = DynamicRD.from_formula(POOLED, SMALL).plot_panel().axes
    (vote,) = (p.get_path().get_extents() for p in grid.patches if p.get_label() == "Failed")
    (bar,) = counts.containers[1]
    assert vote.intervalx == pytest.approx([0.55, 1.45])
    assert bar.get_bbox().intervalx == pytest.approx(vote.intervalx)


@pytest.mark.parametrize(
    "pattern", ["Consolidated School District {}", "Consolidated School {} of Harris County, Texas"]
)
def test_long_names_of_units_stay_distinct(data, pattern):
    few = data[data["district"] < 15]
    few = few.assign(district=few["district"].map(pattern.format))
    figure = DynamicRD.from_formula(POOLED, few, unit="district", time="year").plot_panel()
    names = [label.get_text() for label in figure.axes[0].get_yticklabels()]
    assert len(set(names)) == len(names) > 10
    assert max(map(len, names)) < len(pattern)


def test_a_fuzzy_design_shows_the_result_and_the_treatment(data):
    won = data["vote_margin"] >= 0
    lost = data["vote_margin"] < 0
    took = (won & (data["district"] % 4 > 0)) | (lost & (data["district"] % 10 == 0))
    model = DynamicRD.from_formula(POOLED, data.assign(approve=took), fuzzy=True)
    figure = model.plot_panel()
    bars = {bar.get_label(): sum(bar.datavalues) for ax in figure.axes for bar in ax.containers}
    assert bars == {
        "Passed": (won & took).sum(),
        "Passed, untreated": (won & ~took).sum(),
        "Failed": (lost & ~took).sum(),
        "Failed, treated": (lost & took).sum(),
    }

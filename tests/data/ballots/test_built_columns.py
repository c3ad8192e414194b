"""A built panel that was saved, renamed or merged gives the same numbers, or says why not."""

import io
import warnings

import numpy as np
import pandas as pd
import pytest

from dynrd import build_panel, datasets
from tests.helpers import assert_same, fit, refused

KEYS = {"unit": "district", "time": "year", "date": "date", "year_end": 8, "keep": "first"}
ROWS = ["district", "year"]
LONG = "buildings and other capital projects"


@pytest.fixture(scope="module")
def panels():
    finances, bonds = datasets.load_simulated_bond_tables()
    bonds["margin"] = bonds["yes"] / (bonds["yes"] + bonds["no"]) - 0.5
    bonds["purpose"] = bonds["purpose"].replace("buildings & other", LONG)
    bonds = bonds[["district", "date", "purpose", "margin", "passed"]]

    def built(**options):
        return build_panel(finances, bonds, **KEYS, running="margin", treatment="passed", **options)

    found = {
        kind: built(subset=bonds["purpose"] == kind, kind="purpose") for kind in ("athletics", LONG)
    }
    return found | {"all": built()}


def fitted(panel, suffix="", **options):
    formula = f"debt_service ~ passed{suffix} | margin{suffix}"
    return fit(panel, formula, window=(0, 1), method="joint", **options)


def fault(panel, *arguments, **options):
    found = fitted(panel, *arguments, **options).diagnostics
    return " ".join(str(each) for each in found if each.code == "altered-panel")


def through_stata(panel):
    file = io.BytesIO()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # pandas says which names it has shortened.
        panel.drop(columns=["date", "purpose"]).to_stata(file, write_index=False)
    return pd.read_stata(io.BytesIO(file.getvalue()))


HARMLESS = {
    "text": (lambda p: pd.read_csv(io.StringIO(p.to_csv(index=False)), dtype=str), {}),
    "nullable": (lambda p: p.convert_dtypes(), {}),
    "stata": (through_stata, {}),
    "no held": (lambda p: p.drop(columns="held"), {}),
    "other": (lambda p: p.rename(columns={"passed_other": "x"}), {"passed_other": "x"}),
    "later": (lambda p: p.rename(columns={"passed_later": "x"}), {"passed_later": "x"}),
    "held": (lambda p: p.rename(columns={"held": "x"}), {"held": "x"}),
    "own column": (lambda p: p.assign(n_held_before=3), {}),
}


@pytest.mark.extended
@pytest.mark.parametrize("change", HARMLESS)
def test_harmless_changes_keep_the_estimates(panels, change):
    alter, options = HARMLESS[change]
    expected = fitted(panels["athletics"])
    found = fitted(alter(panels["athletics"]), **options)
    assert_same(found, expected)
    assert [each.code for each in found.diagnostics] == [each.code for each in expected.diagnostics]


@pytest.mark.parametrize("name", ["passed_later", "passed_other", "held_other", "passed_later_own"])
def test_a_dropped_column_is_named(panels, name):
    said = fault(panels["athletics"].drop(columns=name))
    assert f"lacks {name!r}" in said and "ballots=" in said


def test_an_option_confirms_a_dropped_column(panels):
    assert not fault(panels["athletics"].drop(columns="passed_later"), passed_later=False)


def test_edited_columns(panels):
    panel = panels["athletics"]
    assert "disagrees" in fault(panel.assign(passed_later=0))
    assert "'passed_later' is missing" in fault(panels["all"].assign(passed_later=np.nan))
    assert "'PASSED_LATER'" in fault(
        panels["all"].rename(columns={n: n.upper() for n in ("held", "n_votes", "passed_later")})
    )
    with refused("'passed_other'", "-9 in row 0", "ballots="):
        fitted(panel.assign(passed_other=panel["passed_other"].mask(panel.index == 0, -9)))


@pytest.mark.extended
def test_merged_panels(panels):
    def merged(left, right):
        return panels[left].merge(right, on=ROWS, suffixes=("", "_b"))

    votes = panels[LONG][[*ROWS, "margin", "passed"]]
    assert "where build_panel recorded none" in fault(merged("athletics", votes), "_b")
    assert "count as failures" in fault(merged("all", votes), "_b")
    assert "ballots=" in fault(merged("all", panels[LONG]))
    assert not fault(merged("all", panels["all"]))
    assert not fault(merged("all", votes))


def test_a_frame_that_only_shares_some_names_is_quiet():
    data = datasets.load_referenda()
    expected = fit(data, window=(0, 1))
    for own in ({"held": "in May"}, {"held": 1, "n_votes": 0}, {"held": "x", "n_votes": 2.5}):
        found = fit(data.assign(**own), window=(0, 1))
        assert_same(found, expected)
        assert found.diagnostics == expected.diagnostics


def test_a_stray_code_in_the_users_own_indicator_is_reported():
    data = datasets.load_referenda()
    res = fit(data.assign(passed_later=-9 * (data.index == 0)), window=(0, 1))
    assert any("'passed_later' is ignored" in each.message for each in res.diagnostics)

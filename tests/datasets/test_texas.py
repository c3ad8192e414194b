"""The Texas tables, their panel, and its estimates."""

import numpy as np
import pandas as pd
import pytest

from dynrd import EstimationWarning, build_panel, datasets
from tests.helpers import RECOMMENDED, assert_same, fit, static_rd
from tests.messages import raised, said


@pytest.fixture(scope="module")
def votes(texas_folder):
    """Each district's first ballot of a fiscal year, from the raw tables by pandas alone."""
    finances, bonds = datasets.load_texas_tables()
    date = pd.to_datetime(bonds.date)
    bonds["year"] = date.dt.year + (date.dt.month > 8)
    bonds["x"] = bonds.yes / (bonds.yes + bonds.no) - 0.5
    bonds["first"] = bonds.date == bonds.groupby(["district", "year"]).date.transform("min")
    passes = set(bonds[bonds.passed == 1][["district", "year"]].itertuples(False, None))
    later = bonds[(bonds.passed == 1) & ~bonds["first"]]
    later = set(later[["district", "year"]].itertuples(False, None))
    kept = bonds[bonds["first"]].sort_values(["passed", "x"], ascending=False)
    kept = kept.drop_duplicates(["district", "year"]).dropna(subset="x")
    outcome = finances.set_index(["district", "year"]).debt_service
    for k in range(-3, 6):
        keys = list(zip(kept.district, kept.year + k, strict=True))
        kept[f"y{k}"] = outcome.reindex(keys).to_numpy()
        kept[f"pass{k}"] = [key in (passes if k else later) for key in keys]
    kept["x"] = kept.x.mask(kept.x == 0, -1e-12)  # Ties fail, and rdrobust puts them above.
    return kept[~kept[["pass-1", "pass-2", "pass-3"]].any(axis=1)]


WIDTHS = {"h": 0.1, "b": 0.16, "vce": "hc2"}
FIXED = {"method": "joint", "bandwidth": 0.1, "bias_bandwidth": 0.16}


@pytest.mark.parametrize("tau", [-3, -1, 0, 1, 4])
def test_the_pooled_static_rd_is_rdrobust(texas, votes, tau):
    found = fit(texas, "debt_service ~ passed | margin", estimand="itt", **FIXED).summary_frame()
    votes = votes.dropna(subset=f"y{tau}")
    expected = static_rd(votes[f"y{tau}"], votes.x, **WIDTHS)
    columns = ["estimate", "se", "conventional"]
    np.testing.assert_allclose(found.loc[tau, columns], expected[columns], rtol=1e-7)
    assert found.loc[tau, "nobs"] == len(votes)


@pytest.mark.parametrize("tau", [0, 1, 4])
def test_the_pooled_direct_effect_is_a_sum_of_rdrobust_calls(texas, votes, tau):
    found = fit(texas, "debt_service ~ passed | margin", **FIXED).summary_frame()
    votes = votes.dropna(subset=["y-1", "y0", f"y{tau}"])
    comparison = votes[~votes[[f"pass{k}" for k in range(tau + 1)]].any(axis=1)]
    alone = votes[~votes.pass0]
    parts = [(votes["y-1"], votes.x), (alone.y0 - alone["y-1"], alone.x)]
    parts += [(comparison[f"y{tau}"] - comparison.y0, comparison.x)] * (tau > 0)
    expected = sum(static_rd(*part, **WIDTHS) for part in parts)
    columns = ["estimate", "conventional"]
    np.testing.assert_allclose(found.loc[tau, columns], expected[columns], rtol=1e-7)


def test_the_recommended_fit_warns_only_of_its_one_skipped_cohort_estimate(texas):
    (found,) = raised(fit, texas, **RECOMMENDED)
    assert found.code == "dropped-cohort"
    assert len(found.event_times) == 1
    assert fit(texas, **RECOMMENDED).cells["skipped"].drop(-1, level="tau").count() == 1


@pytest.mark.parametrize("options", [RECOMMENDED, {"formula": "instruction ~ passed | margin"}])
def test_one_call_of_build_panel_gives_the_same_estimates(texas, options):
    finances, bonds = datasets.load_texas_tables()
    bonds["margin"] = bonds.yes / (bonds.yes + bonds.no) - 0.5
    keys = {"unit": "district", "time": "year", "date": "date", "running": "margin"}
    with pytest.warns(EstimationWarning, match="^unmatched-units: .* 2 units") as caught:
        panel = build_panel(finances, bonds, treatment="passed", keep="first", year_end=8, **keys)
    assert len(caught) == 1
    assert_same(fit(panel, **options), fit(texas, **options))
    assert_same(fit(panel, **options), fit(texas, held="held", **options))


@pytest.mark.parametrize("name", ["finances", "bonds"])
def test_the_tables_equal_the_reference_copies(texas_folder, texas_tables, name):
    if not (path := texas_folder / f"{name}.csv").exists():
        pytest.skip(f"DYNRD_DATA has no reference copy texas/{name}.csv")
    expected = pd.read_csv(path, dtype={"district": str})
    pd.testing.assert_frame_equal(getattr(texas_tables, name), expected, check_exact=True)


def test_the_panel_has_the_documented_votes_and_gives_no_warning(texas):
    assert texas["margin"].count() == 2727
    assert not said(datasets.load_texas)

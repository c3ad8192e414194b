"""What ``heterogeneity`` returns: its terms, ``at``, the test, the plot, saving and refusals."""

import io
import pickle

import numpy as np
import pytest
from scipy import stats

from dynrd import (
    DynamicRD,
    EstimationWarning,
    EventStudyResults,
    FormulaError,
    OneStepRD,
    compare,
)
from tests import heterogeneous_processes as processes
from tests.helpers import POOLED, assert_same, fit, flat, refused
from tests.processes import DESIGN


@pytest.fixture(scope="module")
def panel():
    data = processes.plain(0)[0]
    region = np.array(["east", "north", "south"])[data.district % 3]
    return data.assign(region=region, pupils=1000 * np.exp(data["z"]), urban=data.district % 2)


@pytest.fixture(scope="module")
def res(panel):
    return fit(panel, method="joint", bandwidth=0.2, **DESIGN)


@pytest.fixture(scope="module")
def het(res):
    return res.heterogeneity("z + C(region)")


@pytest.fixture(scope="module")
def near(panel):
    return panel[panel["focal"] & (panel["vote_margin"].abs() < 0.2)]


def test_the_frame_has_a_row_for_each_slope_and_event_time(het):
    assert list(het) == ["C(region)[T.north]", "C(region)[T.south]", "z"]
    frame = het.summary_frame(alpha=0.1)
    assert frame.index.names == ["term", "tau"]
    np.testing.assert_allclose(frame.loc["z", ["ci_lower", "ci_upper"]], het["z"].conf_int(0.1))
    with refused("'zz' is not one of the terms", "Did you mean 'z'?", error=KeyError):
        het["zz"]


def test_two_points_differ_by_the_slope(het):
    low, high = (het.at({"z": z, "region": "east"}) for z in (-1, 1))
    assert_same(high.minus(low), het["z"], 2)
    north = het.at({"z": 1, "C(region)": "north"})
    assert_same(north.minus(high), het["C(region)[T.north]"])
    assert_same(het.at({"z": 1, "C(region)[T.north]": 1, "C(region)[T.south]": 0}), north)
    assert compare({"low": low, "high": high}).test().pvalue == pytest.approx(
        het["z"].average()["pvalue"]
    )


def test_a_term_that_is_left_out_stays_at_its_mean_near_the_cutoff(het, near):
    shares = near["region"].value_counts(normalize=True)
    values = {f"C(region)[T.{name}]": shares[name] for name in ("north", "south")}
    assert_same(het.at({}), het.at(values | {"z": near["z"].mean()}))
    assert f"z = {near['z'].mean():.4g} (its mean)" in flat(het.at({"region": "east"}).summary())


def test_a_contrast_changes_the_slopes_but_not_the_effects(res, het):
    other = res.heterogeneity("z + C(region, Treatment('north'))")
    assert_same(other["C(region, Treatment('north'))[T.east]"], het["C(region)[T.north]"], -1)
    for terms in ("z + C(region, Sum)", "z + C(region, levels=['south', 'north', 'east'])"):
        point = {"z": 0.5, "region": "south"}
        assert_same(res.heterogeneity(terms).at(point), het.at(point))


def test_interactions_follow_from_their_parts(res):
    het = res.heterogeneity("z * C(region)")
    slope_in_south = het.at({"z": 1, "region": "south"}).minus(het.at({"z": 0, "region": "south"}))
    expected = res.by("region")["south"].heterogeneity("z")["z"]
    np.testing.assert_allclose(slope_in_south.params, expected.params)
    np.testing.assert_allclose(slope_in_south.bse, expected.bse)


def test_a_value_outside_the_votes_near_the_cutoff_is_reported(het, near):
    with pytest.warns(EstimationWarning, match="extrapolated-effect"):
        found = het.at({"z": near["z"].max() + 0.01})
    assert found.diagnostics[0].code == "extrapolated-effect"
    assert het.at({"z": near["z"].max()}).diagnostics == found.diagnostics[1:]


@pytest.mark.parametrize(
    ("values", "reason"),
    [
        (2.0, "takes a dict"),
        ({"income": 1}, "not one of the terms"),
        ({"z": np.nan}, "must be a finite number"),
        ({"z": [1, 2]}, "must be a finite number"),
        ({"region": "west"}, "not a level"),
        ({"region": "east", "C(region)": "north"}, "twice"),
        ({"C(region)[T.north]": 1}, "give a number for each"),
    ],
)
def test_bad_values_are_refused(het, values, reason):
    with refused(reason):
        het.at(values)


def test_own_lag_names_its_slope_and_its_value(res):
    het = res.heterogeneity("own_lag() + own_lag(2)")
    assert_same(het["own_lag(2)"], het["lag(price, 2)"])
    assert_same(het.at({"own_lag()": 0.1}), het.at({"lag(price)": 0.1}))


def test_a_square_cannot_stay_at_its_mean(res):
    with refused("I(z ** 2) is made from the same variable"):
        res.heterogeneity("z + I(z**2)").at({"z": 1})


def test_the_joint_test_is_a_wald_test_of_the_average_slopes(panel):
    het = fit(panel, method="joint", use_t=False, **DESIGN).heterogeneity("z + urban")
    slopes = np.array([het[term].params.iloc[1:3].mean() for term in het])
    influence = np.array([het[term].scores.iloc[:, 1:3].mean(axis=1) for term in het])
    statistic = slopes @ np.linalg.solve(influence @ influence.T, slopes)
    found = het.test([1, 2])
    assert (found.statistic, found.df) == (pytest.approx(statistic), 2)
    assert found.pvalue == pytest.approx(stats.chi2.sf(statistic, 2))


def test_the_summary_shows_each_slope_and_the_test(het):
    text = flat(het.summary())
    for fragment in ("Slope on z", f"{het['z'].params.iloc[0]:.4f}", het.test().outcome):
        assert fragment in text


def test_the_summary_takes_digits_stars_and_labels(het):
    labels = {"z": "Income", "price": "House price", 0: "Election year"}
    text = flat(het.summary(digits=2, stars=True, labels=labels))
    assert f"Election year {het['z'].params.iloc[0]:.2f}***" in text.split("Slope on Income")[1]
    assert "House price" in text
    with refused("not in the table"):
        het.summary(labels={"income": "Income"})


def test_the_plot_draws_at_with_its_band_and_the_votes(res, near):
    het = res.heterogeneity("z + I(z**2) + urban")
    (ax,) = het.plot("z", horizons=[1, 2], alpha=0.1).axes
    x, y = ax.lines[0].get_xydata()[60]
    expected = het.at({"z": x, "I(z**2)": x**2}).average([1, 2], alpha=0.1)
    band = ax.collections[0].get_paths()[0].vertices
    found = [y, *np.sort(band[band[:, 0] == x, 1])]
    np.testing.assert_allclose(found, expected[["estimate", "ci_lower", "ci_upper"]], atol=1e-4)
    counts = np.histogram(near["z"], len(ax.patches))[0]
    heights = np.array([bar.get_height() for bar in ax.patches])
    np.testing.assert_allclose(heights / heights.max(), counts / counts.max())


def test_the_plot_has_a_point_for_each_level(het):
    (ax,) = het.plot("region").axes
    levels = [label.get_text() for label in ax.get_xticklabels()]
    assert levels == ["east", "north", "south"]
    expected = [het.at({"region": level}).average()["estimate"] for level in levels]
    np.testing.assert_allclose(ax.lines[0].get_ydata().astype(float), expected)


def test_the_axis_of_a_logarithm_shows_the_original_units(res):
    (ax,) = res.heterogeneity("np.log(pupils)").plot().axes
    shown = [float(label.get_text().replace(",", "")) for label in ax.get_xticklabels()]
    np.testing.assert_allclose(np.log(shown), ax.get_xticks())
    assert ax.get_xlabel() == "pupils, on a log scale"


@pytest.mark.parametrize(
    ("terms", "reason"),
    [("bs(z, df=3)", "several columns"), ("z + urban + I(z * urban)", "write products as a:b")],
)
def test_a_plot_that_would_mislead_is_refused(res, terms, reason):
    with refused(reason):
        res.heterogeneity(terms).plot()


def test_it_survives_pickling_and_its_event_studies_survive_saving(het):
    copy, point = pickle.loads(pickle.dumps(het)), {"z": 1, "region": "north"}
    assert str(copy.summary()) == str(het.summary())
    assert_same(copy.at(point), het.at(point))
    het["z"].save(file := io.BytesIO())
    file.seek(0)
    assert str(EventStudyResults.load(file).summary()) == str(het["z"].summary())
    het["z"].remove_data()
    assert len(het["z"].scores) == 1000


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"method": "cellwise"}, 'fit(method="joint")'),
        ({"fuzzy": True}, "ratio of two jumps"),
        ({"estimand": "hsu-shen"}, 'estimand="adte"'),
        ({"cov_type": "nn"}, 'cov_type="HC2"'),
    ],
)
def test_fits_that_it_cannot_use_are_refused(panel, options, reason):
    res = fit(panel, **{"method": "joint"} | options | DESIGN)
    with refused(reason):
        res.heterogeneity("z")


def test_regressions_and_derived_results_are_refused(panel, het):
    with refused("OneStepRD", "Use DynamicRD"):
        OneStepRD.from_formula(POOLED, panel, window=(0, 1)).fit().heterogeneity("z")
    with refused("no sample of its own"):
        het["z"].heterogeneity("z")


@pytest.mark.parametrize(
    ("terms", "reason"),
    [
        ("C(district)", "1,000 categories"),
        ("I(0 * z)", "only one value"),
        ("zz", "Did you mean"),
        ("C(region, Treatment('west'))", "contrast"),
        ("C(region, levels=['east'])", "levels= lacks 'north'"),
    ],
)
def test_bad_terms_are_refused(res, terms, reason):
    with refused(reason, error=ValueError):
        res.heterogeneity(terms)


@pytest.mark.parametrize("terms", ["approve * z", "z * approve", "approve + approve:z"])
def test_an_interaction_in_the_formula_points_here(panel, terms):
    with pytest.raises(FormulaError, match=r"result\.heterogeneity\(") as caught:
        DynamicRD.from_formula(f"price ~ {terms} | vote_margin", panel)
    assert "I(" not in str(caught.value)

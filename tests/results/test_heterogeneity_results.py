"""What ``heterogeneity`` returns: its terms, ``at``, the test, the plot, saving and refusals."""

import io
import itertools
import pickle

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import stats

from dynrd import (
    DynamicRD,
    EstimationWarning,
    EventStudyResults,
    FormulaError,
    OneStepRD,
    compare,
)
from dynrd.output.figures.effect_curve import EffectCurve, effect_against_term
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
    last = near.loc[near["z"].idxmax(), ["z", "region"]]
    with pytest.warns(EstimationWarning, match="extrapolated-effect"):
        found = het.at({"z": near["z"].max() + 0.01})
    assert found.diagnostics[0].code == "extrapolated-effect"
    assert het.at(last).diagnostics == found.diagnostics[1:]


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


@pytest.mark.parametrize(
    ("term", "value", "wrong"),
    [("I(z**2)", 0.25, 1), ("np.exp(z)", np.exp(0.5), 1), ("I(z > 0)", True, False)],
)
def test_a_function_of_a_term_follows_from_it(res, term, value, wrong):
    het = res.heterogeneity(f"z + {term}")
    assert_same(het.at({"z": 0.5}), het.at({"z": 0.5, term: value}))
    with refused("contradict"):
        het.at({"z": 0.5, term: wrong})
    with refused("z is made from the same variable"):
        het.at({term: value})


def test_a_square_is_exact_beyond_the_votes(res):
    het = res.heterogeneity("z + I(z**2)")
    with pytest.warns(EstimationWarning, match="extrapolated-effect"):
        found = het.at({"z": 20}).params - het.at({"z": 0}).params
    np.testing.assert_allclose(found, 20 * het["z"].params + 400 * het["I(z**2)"].params)


def test_an_interaction_must_be_the_product_of_its_parts(res):
    het, point = res.heterogeneity("z * urban"), {"z": 0.5, "urban": 1}
    assert_same(het.at(point | {"z:urban": 0.5}), het.at(point))
    with refused("contradict"):
        het.at(point | {"z:urban": 0})


def test_the_last_column_is_the_average_over_the_votes(res, near):
    het = res.heterogeneity("z * urban + I(z**2)")
    z, urban = near["z"], near["urban"]
    columns = {"z": z, "urban": urban, "z:urban": z * urban, "I(z**2)": z**2}
    expected = het.at({"z": 0, "urban": 0}).params.iloc[0]
    expected += sum(het[term].params.iloc[0] * own.mean() for term, own in columns.items())
    (table,) = het.summary(digits=8).tables
    assert float(table.data[1][-1]) == pytest.approx(expected, abs=1e-7)


def test_the_placebo_note_of_the_fit_is_kept(panel):
    passed = panel["district"].isin(panel.loc[panel["focal"] & (panel["approve"] == 1), "district"])
    data = panel.assign(price=panel["price"] + 10 * passed)
    res = fit(data, method="joint", **DESIGN | {"window": (-1, 0)})
    (note,) = (each for each in res.diagnostics if each.code == "placebo-rejects")
    het = res.heterogeneity("z")
    assert note in het.diagnostics
    assert note.message in flat(het.summary())


def test_a_rare_reference_level_is_named_and_float32_levels_are_short(panel, near):
    rule = np.where(panel["urban"] == 1, 55, 66.7).astype("float32")
    rare = np.where(panel["district"].isin(near["district"].iloc[:4]), np.float32(50), rule)
    res = fit(panel.assign(rule=rule, rare=rare), method="joint", bandwidth=0.2, **DESIGN)
    with refused("level 50.0 of C(rare) has", "on one side"):
        res.heterogeneity("C(rare)")
    het = res.heterogeneity("C(rule)")
    assert_same(het.at({"rule": 66.7}).minus(het.at({"rule": 55})), het["C(rule)[T.66.7]"])


def test_refusals_give_the_true_reason(res, het):
    with refused("het['C(region)[T.north]'].save", error=AttributeError):
        het.save("het.npz")
    with refused("is the running variable"):
        res.heterogeneity("vote_margin")
    with refused("may vary with the terms"):
        het.at({"z": 0}).per("pupils")


def test_several_terms_with_missing_values_are_not_called_one(panel):
    data = panel.assign(z=panel["z"].where(panel["district"] % 50 > 0))
    res = fit(data, method="joint", **DESIGN)
    with pytest.warns(EstimationWarning, match="one of the terms 'z' and 'urban'"):
        het = res.heterogeneity("z + urban")
    assert "'Income' and 'urban'" in flat(het.summary(labels={"z": "Income"}))


def test_the_joint_test_is_a_wald_test_of_the_average_slopes(panel):
    het = fit(panel, method="joint", use_t=False, **DESIGN).heterogeneity("z + urban")
    slopes = np.array([het[term].params.iloc[1:3].mean() for term in het])
    influence = np.array([het[term].scores.iloc[:, 1:3].mean(axis=1) for term in het])
    statistic = slopes @ np.linalg.solve(influence @ influence.T, slopes)
    found = het.test([1, 2])
    assert (found.statistic, found.df) == (pytest.approx(statistic), 2)
    assert found.pvalue == pytest.approx(stats.chi2.sf(statistic, 2))


def test_the_summary_shows_each_slope_and_the_test(het):
    summary = het.summary(digits=4)
    (table,) = summary.tables
    assert table.data[1][1:-1] == [f"{het[term].params.iloc[0]:.4f}" for term in het]
    assert table.data[2][1:-1] == [f"({het[term].bse.iloc[0]:.4f})" for term in het]
    assert het.test().outcome in flat(summary)
    assert "Slope on region = north" in summary.as_csv().splitlines()[1]
    assert summary.as_latex().count(r"\toprule") == 1


def test_the_summary_takes_digits_stars_and_labels(het):
    labels = {"z": "Income", "price": "House price", 0: "Election year"}
    text = flat(het.summary(digits=2, stars=True, labels=labels))
    assert f"{het['z'].params.iloc[0]:.2f}***" in text.split("Election year")[1]
    assert "Income" in text.split("Election year")[0]
    assert "its own Income and C(region)" in text
    assert "House price" in text
    text = flat(het.summary(digits=2, statistic="ci", rows={"Trimmed": "No"}))
    assert "[{:.2f}, {:.2f}]".format(*het["z"].conf_int().iloc[0]) in text
    assert "Trimmed No No" in text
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


@pytest.mark.parametrize("width", [3.2, 6.4, 12])
@pytest.mark.parametrize(("low", "high"), [(35_000, 8e6), (0.002, 0.4), (10, 1e11)])
def test_the_labels_of_a_logarithm_do_not_collide(width, low, high):
    x = np.linspace(np.log(low), np.log(high), 5)
    frame = pd.DataFrame({"estimate": 1.0, "ci_lower": 0.5, "ci_upper": 1.5}, x)
    ax = Figure(figsize=(width, 3)).subplots()
    effect_against_term(ax, EffectCurve("np.log(pop)", "Effect", frame, x, None), 0.05, {})
    boxes = [label.get_window_extent() for label in ax.get_xticklabels()]
    assert ax.get_xlabel() == "pop, on a log scale"
    assert len(boxes) > 1
    assert all(left.x1 < right.x0 for left, right in itertools.pairwise(boxes))


def test_a_plot_that_would_mislead_is_refused(res):
    with refused("write products as a:b"):
        res.heterogeneity("z + urban + I(z * urban)").plot()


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

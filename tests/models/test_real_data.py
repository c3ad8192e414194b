"""California's school bonds and the House elections."""

import io
import shutil

import numpy as np
import pandas as pd
import pytest

from dynrd import (
    EstimationWarning,
    OneStepRD,
    RecursiveRD,
    StackedRD,
    build_panel,
    compare,
    datasets,
)
from tests.helpers import california_panel, compiled, fit, flat, refused
from tests.messages import codes_in

FORMULA = "capital_outlay ~ passed | share"
# Cellini, Ferreira and Rothstein (2010), Table IV: capital outlay, years 1 to 6.
ONE_STEP = [220.00, 791.56, 1548.70, 1660.03, 1091.39, 554.12]
ONE_STEP_SE = [156.99, 228.48, 299.26, 307.57, 267.55, 267.48]
RECURSIVE = [249.90, 822.13, 1303.32, 1281.04, 923.69, 380.95]
RECURSIVE_SE = np.array([143.03, 192.87, 256.90, 308.04, 341.28, 372.47])


def test_pooled_fit_equals_the_one_from_pandas_and_rdrobust(california, california_folder):
    expected = pd.read_csv(california_folder / "expected_pooled.csv", index_col="tau")
    res = fit(california, FORMULA, cutoff="threshold", held="held")
    cells = res.cells.loc["all"].rename(columns={"h_treated": "h", "b_treated": "b"})
    np.testing.assert_allclose(cells[expected.columns], expected, rtol=1e-6)
    shared = expected.columns.intersection(res.summary_frame().columns)
    np.testing.assert_allclose(res.summary_frame()[shared], expected[shared], rtol=1e-6)


def test_without_held_the_panel_is_refused(california):
    with refused("held="):
        fit(california, FORMULA, cutoff="threshold")


def test_one_step_reproduces_table_iv(california):
    incomplete = california.district[california.share.isna()]
    res = OneStepRD.from_formula(
        "capital_outlay ~ I(passed * go_bond) + threshold | share",
        california[~california.district.isin(incomplete)],
        held="go_bond",
        window=(1, 18),
    ).fit()
    assert (res.nobs, len(res.scores)) == (7038, 642)
    np.testing.assert_allclose(res.params[:6], ONE_STEP, rtol=0, atol=0.01)
    np.testing.assert_allclose(res.bse[:6], ONE_STEP_SE, rtol=0, atol=0.01)


def test_recursive_reproduces_table_iv(california):
    california["capital_outlay"] = california["capital_outlay"].clip(49.43, 7024.39)
    formula = "capital_outlay ~ passed + threshold | share"
    options = {"held": "held", "subset": "go_bond", "window": (1, 18), "before": 12}
    res = RecursiveRD.from_formula(formula, california, **options).fit()
    assert (abs(res.params[:6] - RECURSIVE) < 0.02 * RECURSIVE_SE).all()
    np.testing.assert_allclose(res.bse[:6], RECURSIVE_SE, rtol=0.01)


@pytest.mark.extended
def test_every_method_runs(california, tmp_path):
    options = {"cutoff": "threshold", "held": "held", "cohorts": 4, "time_effects": True}
    formula = "np.log1p(capital_outlay) ~ passed + np.log(pupils) | share"
    res = fit(california, formula, weights="threshold", cov_type="cluster", **options)
    for test in (res.test_placebo(), res.test_cohorts(), res.test_density()):
        assert 0 < test.pvalue < 1
    assert res.test_common_trends().summary_frame().notna().all(axis=None)
    stacked = StackedRD.from_formula(FORMULA, california, held="held").fit()
    figures = [res.plot(uniform=True), res.plot_cohorts(), res.plot_rd(2), res.plot_density()]
    for figure in [*figures, res.sensitivity().plot(), compare({"a": res, "b": stacked}).plot()]:
        assert all(ax.has_data() for ax in figure.axes)
    res.save(tmp_path / "fit")
    assert str(res.load(tmp_path / "fit").summary(cohorts=True)) == str(res.summary(cohorts=True))


def test_the_messages_lead_from_raw_measures_to_a_fit(california, california_folder):
    path, formula = california_folder / "measures.csv", "capital_outlay ~ result | share"
    keys = {"unit": "district", "time": "year", "running": "share", "cutoff": "threshold"}
    outcomes = california[["district", "year", "capital_outlay"]]
    with refused('"NA"', "keep_default_na=False", "dtype={'district': str}"):
        build_panel(outcomes, pd.read_csv(path), treatment="result", **keys)
    with refused("cannot match", "'0600001' and 600001", "zfill(7)"):
        build_panel(
            outcomes, pd.read_csv(path).dropna(subset="district"), treatment="result", **keys
        )
    measures = pd.read_csv(path, keep_default_na=False, dtype={"district": str})
    with pytest.warns(EstimationWarning, match="^unmatched-units: .*17 units"):
        panel = build_panel(outcomes, measures, treatment="result", **keys)
    any_passed = (
        measures.assign(passed=measures.result == "P").groupby(["district", "year"]).passed.any()
    )
    assert (panel.n_votes.sum(), panel.held.sum()) == (len(measures), len(any_passed))
    assert (panel.result[panel.held == 1] == "P").tolist() == any_passed.tolist()
    with refused("cutoff 'threshold' is missing for 1 vote", "Fill it in"):
        fit(panel, formula, cutoff="threshold")
    panel["share"] = panel.share.where(panel.threshold.notna())
    with refused('mismatch="drop"'):
        fit(panel, formula, cutoff="threshold")
    res = fit(panel, formula, cutoff="threshold", mismatch="drop")
    assert len(res.params) == 9
    assert "on the wrong side of the cutoff" in flat(res.summary())


def test_the_joint_method_is_stable_where_cellwise_is_not_and_warns(california_folder):
    panel = california_panel(california_folder)
    options = {"cutoff": "threshold", "mismatch": "drop", "window": (3, 3)}
    cellwise, joint = (
        [
            fit(panel, "capital_outlay ~ result | share", cohorts=n, method=method, **options)
            for n in (4, 5, 6)
        ]
        for method in ("cellwise", "joint")
    )
    assert np.ptp([res.params.item() for res in cellwise]) > 1500
    assert np.ptp([res.params.item() for res in joint]) < min(res.bse.item() for res in joint)
    assert "dominant-cohort" in codes_in(cellwise[1])
    assert "mass-points" not in codes_in(cellwise[1])


@pytest.mark.parametrize("cov_type", ["HC2", "cluster"])
@pytest.mark.parametrize("estimand", ["adte", "hsu-shen"])
def test_trend_diagnostics_survive_saving(california, cov_type, estimand):
    options = {"cutoff": "threshold", "held": "held", "conditional_on": "np.log(pupils)"}
    res = fit(california, FORMULA, method="joint", cov_type=cov_type, estimand=estimand, **options)
    res.save(file := io.BytesIO())
    loaded = res.load(io.BytesIO(file.getvalue()))
    assert list(res.params.index[-3:]) == ["tau[3]", "tau[4]", "tau[5]"]
    for name in ("summary", "test_common_trends", *["trend_bounds"] * (estimand == "adte")):
        assert str(getattr(loaded, name)()) == str(getattr(res, name)())


@pytest.mark.extended
@pytest.mark.skipif(shutil.which("pdflatex") is None, reason="pdflatex is not installed")
def test_the_tables_of_a_whole_study_compile(california_folder, tmp_path):
    panel = california_panel(california_folder, keep="first", order="month")
    design = {"cutoff": "threshold", "mismatch": "drop", "cohorts": 3, "time_effects": True}
    fits = {
        y: fit(
            panel, f"{y} ~ result + lag({y}) | share", method="joint", cov_type="cluster", **design
        )
        for y in ("capital_outlay", "spending", "debt")
    }
    res, terms = fits["capital_outlay"], "np.log(lag(pupils)) + lag(spending) + lag(debt)"
    size = res.by("I(lag(pupils) > 4000)")
    tables = [res.describe(terms), res.balance(terms), res.first_stage("any_passed")]
    tables += [size[True].minus(size[False]), fits["debt"].per(res, horizons=range(1, 5))]
    summaries = [each.summary() for each in (*tables, res.sensitivity(), res.trend_bounds())]
    assert "Overfull" not in compiled([compare(fits).summary(0, True), *summaries], tmp_path)


def test_house_elections():
    house = datasets.load_house()
    options = {
        "formula": "score ~ democrat | demvoteshare",
        "cutoff": 0.5,
        "lookback": 0,
        "window": (0, 2),
    }
    direct, itt = fit(house, **options), fit(house, estimand="itt", **options)
    assert direct.params["tau[0]"] == itt.params["tau[0]"] == pytest.approx(46.7, abs=0.05)
    assert itt.params["tau[1]"] == pytest.approx(20.0, abs=0.05)
    assert direct.params["tau[1]"] == pytest.approx(-7.4, abs=0.05)
    assert "step 2" in flat(direct.summary())
    # No election follows 1950 or 1960 by one period, and none is known between 1950 and 1954.
    scored = direct.scores[["tau[1]", "tau[2]"]].any(axis=1)
    assert not scored[scored.index.get_level_values("year") % 10 == 0].any()


def test_the_first_of_california_s_measures(california, california_folder):
    path = california_folder / "measures.csv"
    measures = pd.read_csv(path, keep_default_na=False, dtype={"district": str})
    keys = {"unit": "district", "time": "year", "running": "share", "cutoff": "threshold"}
    keys |= {"treatment": "result", "order": "month"}
    outcomes = california[["district", "year", "capital_outlay"]]
    panel = build_panel(outcomes, measures, keep="first", **keys).query("held == 1")

    years = [measures.district, measures.year]
    passed, opening = measures.result == "P", measures.month.groupby(years).transform("min")
    at_once = (passed & (measures.month == opening)).groupby(years).any()
    later = (passed & (measures.month > opening)).groupby(years).any()
    assert (panel.result == "P").tolist() == at_once.tolist()
    assert panel.passed_later.tolist() == later.tolist()
    with pytest.warns(EstimationWarning, match=f"^replaced-votes: .*{(later & ~at_once).sum()} "):
        build_panel(outcomes, measures, **keys)


def test_california_draws_no_diagnostic_about_its_data(california):
    for formula, options in [
        (FORMULA, {"held": "held", "cutoff": "threshold"}),
        ("capital_outlay ~ I(passed * go_bond) + threshold | share", {"held": "go_bond"}),
    ]:
        assert not OneStepRD.from_formula(formula, california, **options)._dataset.diagnostics

"""A paper's robustness table, and the choice of its event times."""

import pickle

import numpy as np
import pytest
from matplotlib import pyplot

from dynrd import Ballots, FormulaError, OneStepRD, compare
from tests.helpers import fit, flat, refused
from tests.properties import panels

pytestmark = pytest.mark.filterwarnings("ignore::dynrd.EstimationWarning")

FORMULA = "price + spending ~ approve + own_lag() | margin"
OPTIONS = {"window": (-2, 3), "lookback": 2, "defaults": "recommended"}
ROWS = {
    "No covariates": {"covariates": ""},
    "Hsu and Shen": {"estimand": "hsu-shen"},
    "Short": {"window": (0, 2)},
    "Weighted": {"weights": "pupils"},
}


@pytest.fixture(scope="module")
def panel():
    return panels.draw(0)


@pytest.fixture(scope="module")
def fits(panel):
    return fit(panel, FORMULA, **OPTIONS)


@pytest.fixture(scope="module")
def table(fits):
    return fits.sensitivity(specifications=ROWS, horizons=[2, 3])


def test_a_row_is_the_average_of_the_fit_from_scratch(panel, table):
    res = fit(panel, "spending ~ approve | margin", **OPTIONS)
    row = table.average().loc["spending", "specification", "No covariates"]
    expected = res.average([2, 3])
    np.testing.assert_allclose(row[expected.index], expected)
    frame = res.summary_frame().loc[[2, 3]]
    assert row["effective_obs"] == (frame["n_treated"] + frame["n_untreated"]).mean()
    widths = res.cells.groupby("tau")["h_treated"].first()
    assert row["bandwidth"] == pytest.approx(widths[[2, 3]].mean())


def test_a_row_that_cannot_be_estimated_is_blank_and_has_its_reason_once(table):
    assert table["price"].average()["estimate"].isna().tolist() == [False, False, True, True, False]
    text = flat(pickle.loads(pickle.dumps(table)).summary())
    assert text.count('for "Hsu and Shen". estimand="hsu-shen" takes no') == 1
    assert text.count('for "Short". Its window lacks event time 3') == 1


def test_the_table_takes_the_options_of_a_comparison(table):
    rows = {"Units": ["Dollars", "Euros"]}
    summary = table.summary(2, labels=["Price", "Spending"], statistic="ci", rows=rows)
    row = table.average().loc["spending", "specification", "Weighted"]
    text = flat(summary)
    assert f"[{row.ci_lower:.2f}, {row.ci_upper:.2f}]" in text
    assert "Price Spending" in text and "Units Dollars Euros" in text
    figure = table.plot()
    assert [label.get_text() for label in figure.axes[1].get_yticklabels()][1] == "No covariates"
    pyplot.close(figure)


def test_a_diagnostic_of_every_row_and_outcome_is_stated_once(panel, fits):
    few = {"cov_kwds": {"groups": panel.district % 5}}
    found = fits.sensitivity(specifications={"A": few, "B": few | {"p": 2}})
    assert flat(found.summary()).count("(few-clusters)") == 1


def test_a_row_checks_its_new_terms(fits):
    found = fits["price"].sensitivity(specifications={"Bad": {"covariates": "I(price + income)"}})
    (new,) = (each for each in found.diagnostics if each.code == "post-treatment")
    assert new.sources == ("Bad",)


@pytest.mark.parametrize("cls", [None, OneStepRD])
def test_leaving_out_is_a_subset(panel, cls):
    def made(**options):
        if cls is None:
            return fit(panel, "price ~ approve | margin", **OPTIONS, **options)
        return cls.from_formula("price ~ approve | margin", panel, window=(0, 1), **options).fit()

    found = made().sensitivity(leave_out="region").average().loc["leave_out"]
    assert list(found.index) == sorted(panel.region.unique())
    expected = made(subset=panel.region != found.index[1]).average()
    np.testing.assert_allclose(found.iloc[1][expected.index], expected)


@pytest.mark.parametrize("term", ["urban", "I(urban > 0)", "C(urban)"])
def test_groups_reach_the_rows_that_a_join_added(panel, term):
    votes = panel.dropna(subset="margin")[["district", "year", "margin"]]
    outcomes = panel.loc[panel.year < 2010, ["district", "year", "price"]]
    outcomes = outcomes.assign(urban=outcomes.district % 2)
    ballots = Ballots(votes, unit="district", time="year", running="margin")
    res = fit(outcomes, "price ~ treated | margin", ballots=ballots, window=(-1, 0), lookback=1)
    expected = res.refit(subset="urban").params.to_numpy()
    groups = res.by(term)
    np.testing.assert_allclose(groups[list(groups)[1]].params, expected)
    assert "missing-term-values" not in [each.code for each in groups.diagnostics]
    rows = res.sensitivity(leave_out=term).summary_frame()
    np.testing.assert_allclose(rows["estimate"].iloc[2:4], expected)


def test_a_group_chosen_by_the_outcome_says_so_alone(fits):
    groups = fits["price"].by("I(price > 1)")
    assert flat(groups.summary(adjusted=True)).count("(post-treatment)") == 1
    assert "(post-treatment)" in flat(groups[False].summary())
    assert "(post-treatment)" in flat(groups[False].sensitivity(orders=2).summary(statistic="ci"))


def test_the_notes_name_the_baseline_and_how_rows_differ(panel, fits):
    res = fits["price"].refit(cov_kwds={"groups": panel.district % 9})
    rows = {
        "Fewer": {"cov_kwds": {"groups": panel.district % 5}},
        "Other": {"formula": "spending ~ approve | margin"},
    }
    text = flat(res.sensitivity(specifications=rows).summary())
    assert "control for the lagged outcome" in text and "clustered by district" in text
    assert 'In "Other", the outcome is spending.' in text
    assert text.count("(few-clusters)") == 1 and 'This also concerns "Fewer"' in text


def test_mistakes_in_a_table_are_errors(fits):
    with refused('"A"', "Did you mean 'donut'", error=TypeError):
        fits.sensitivity(specifications={"A": {"donuts": 0.1}})
    with refused('"A"', "kernel="):
        fits.sensitivity(specifications={"A": {"kernel": "flat"}})
    with refused('"A"', "'incme'", error=FormulaError):
        fits.sensitivity(specifications={"A": {"covariates": "incme"}})
    with refused("column for 'spending'", error=FormulaError):
        fits.sensitivity(specifications={"A": {"formula": "price ~ approve | margin"}})
    with refused('"A"', "Did you mean 'pupils'"):
        fits.sensitivity(specifications={"A": {"weights": "pupil"}})
    with refused("dict of changes"):
        fits.sensitivity(specifications={"p": 2})
    with refused("Did you mean 'donuts'", error=TypeError):
        fits.sensitivity(donut=0.1)
    with refused("not one of the event times"):
        fits.sensitivity(horizons=[9])


def test_horizons_choose_the_rows_and_the_average(fits):
    res = fits["price"]
    text = flat(res.summary(digits=4, horizons=[2, 3]))
    assert f"Average {res.average([2, 3])['estimate']:.4f}" in text and "tau[1] " not in text
    whole = res.heterogeneity("wealth")
    chosen = res.heterogeneity("wealth", horizons=[2, 3])
    assert chosen.test().statistic == whole.test([2, 3]).statistic
    assert str(chosen.summary()) == str(whole.summary(horizons=[2, 3]))
    assert chosen["wealth"].test_placebo().pvalue == whole["wealth"].test_placebo().pvalue
    bounds = res.trend_bounds([0], horizons=[2, 3]).average.iloc[0]
    assert bounds["lower"] == pytest.approx(res.average([2, 3])["estimate"])


@pytest.mark.parametrize("method", ["cellwise", "joint"])
def test_an_rd_plot_of_several_event_times_jumps_by_their_average(panel, method):
    res = fit(panel, "price ~ approve | margin", window=(-1, 2), method=method)
    figure = res.plot_rd([0, 2])
    jump = sum(ax.lines[1].get_ydata()[0] - ax.lines[0].get_ydata()[0] for ax in figure.axes)
    assert jump == pytest.approx(res.summary_frame()["conventional"][[0, 2]].mean())
    pyplot.close(figure)
    with refused("all before the vote"):
        res.plot_rd([-1, 1])


def test_the_bins_of_several_event_times_are_the_mean_outcome(panel):
    later = panel.groupby("district")["price"]
    data = panel.assign(mean=(later.shift(-1) + later.shift(-2)) / 2)
    options = {"estimand": "itt", "bandwidth": 0.5, "subset": data["mean"].notna()}
    figures = [
        fit(data, "price ~ approve | margin", window=(1, 2), **options).plot_rd([1, 2]),
        fit(data, "mean ~ approve | margin", window=(0, 0), **options).plot_rd(0),
    ]
    found, expected = (figure.axes[0].collections[1].get_offsets() for figure in figures)
    np.testing.assert_allclose(found, expected)
    pyplot.close("all")


def test_adjusted_pvalues_of_a_comparison(fits):
    np.testing.assert_allclose(compare(dict(fits)).adjusted_pvalues(), fits.adjusted_pvalues())
    same = compare({"a": fits["spending"], "b": fits["spending"]}).adjusted_pvalues([1])
    np.testing.assert_allclose(same["pvalue_adjusted"], same["pvalue"], atol=0.005)
    groups = fits["spending"].by("urban").adjusted_pvalues([1])
    smallest = groups.sort_values("pvalue").iloc[0]  # Groups of units are independent, as in Šidák.
    assert smallest.pvalue_adjusted == pytest.approx(1 - (1 - smallest.pvalue) ** 2, abs=0.005)


@pytest.mark.extended
def test_one_report_for_several_outcomes(panel, fits, tmp_path):
    report = fits.report(horizons=[2, 3])
    alone = fits["spending"].report(horizons=[2, 3]).findings
    assert report.findings.loc["spending"].equals(alone)
    assert "event times 2 and 3" in alone.loc["effect", "result"]
    assert alone.loc["placebo", "ran"]
    plain = fit(panel, "spending ~ approve | margin", **OPTIONS).average([2, 3])["estimate"]
    said = alone.loc["sensitivity", "result"].split("Without covariates, the average effect is ")
    assert float(said[1].split()[0].rstrip(".")) == pytest.approx(plain, rel=0.01)
    pickle.loads(pickle.dumps(report)).save(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert page.count(">No covariates</th>") == 2 and page.count('id="placebo-2"') == 1
    assert flat(report.summary()).count("Every check") == 2

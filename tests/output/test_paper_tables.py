"""Tables and figures that go into a paper without editing."""

import pickle
import re
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
from matplotlib.colors import to_hex
from matplotlib.figure import Figure

from dynrd import DataError, DynamicRD, EventStudyResults, compare, datasets
from dynrd.output.figures.plots import AxisNames
from dynrd.output.tables.style import number_format
from dynrd.output.tables.summary import ConfidenceSets

pytestmark = pytest.mark.filterwarnings("ignore::dynrd.EstimationWarning")


@pytest.fixture(scope="module")
def panel():
    data = datasets.load_referenda()
    data["size"] = np.random.default_rng(0).uniform(100, 5000, len(data))
    return data


def model(panel, outcome="price", covariates="", **options):
    formula = f"{outcome} ~ approve{covariates} | vote_margin"
    return DynamicRD.from_formula(formula, panel, window=(-2, 2), **options)


@pytest.fixture(scope="module")
def res(panel):
    return model(panel).fit()


@pytest.fixture(scope="module")
def lagged(panel):
    return model(panel, covariates=" + lag(price)").fit()


@pytest.fixture(scope="module")
def six(panel):
    scales = {"capital_outlay_per_pupil": 1e4, "b": 1, "tiny": 1e-4, "d": -300, "e": 1e6, "f": 2}
    data = panel.assign(**{name: scale * panel["price"] for name, scale in scales.items()})
    return compare({name: model(data, name).fit() for name in scales})


@pytest.fixture(scope="module")
def analyses(panel, res):
    return {
        "fit": (res, "tau[0]"),
        "bias-aware": (model(panel).fit_bias_aware(smoothness=1), "tau[0]"),
        "balance": (res.balance("lag(price) + size"), "size"),
        "describe": (res.describe("size"), "size"),
        "trends": (res.test_common_trends(horizon=5), "treated"),
        "bounds": (res.trend_bounds(gaps=[0, 0.01]), "tau[1]"),
        "sensitivity": (res.sensitivity(orders=[2]), "Baseline"),
        "calibration": (res.calibrate(draws=2, seed=0), "tau[0]"),
    }


def cells(summary, label):
    """Return the cells of the first row that has this label."""
    line = next(each for each in summary.as_csv().splitlines() if each.startswith(f"{label},"))
    return line.split(",")[1:]


def test_digits_stars_and_labels_of_one_fit(res):
    labels = {"price": "House price", 0: "Election", "Average effect": "Mean", "coef": "Effect"}
    summary = res.summary(digits=2, stars=True, labels=labels)
    assert cells(summary, "Election")[:2] == [
        f"{res.params['tau[0]']:.2f}***",
        f"{res.bse['tau[0]']:.2f}",
    ]
    assert res.pvalues["tau[-1]"] > 0.1 and "*" not in cells(summary, "tau[-1]")[0]
    for words in ("House price", "Mean ", "Effect ", "* p < 0.1, ** p < 0.05, *** p < 0.01."):
        assert words in summary.as_text()
    assert "*" not in res.summary().as_text()


def test_every_summary_of_estimates_takes_the_options(analyses):
    for name, (result, label) in analyses.items():
        text = result.summary(digits=7, labels={label: "Renamed"}).as_text()
        assert "Renamed" in text and re.search(r"[0-9]\.[0-9]{7}\b", text), name
        with pytest.raises(DataError, match="not in the table"):
            result.summary(labels={"nothing": "Renamed"})
        with pytest.raises(DataError, match="digits"):
            result.summary(digits=-1)
        if name in ("describe", "bounds"):
            with pytest.raises(DataError, match="cannot have stars"):
                result.summary(stars=True)
        else:
            assert re.search(r"[0-9]\*(?!\*)", result.summary(stars=[0.999]).as_text()), name


def test_bias_aware_stars_follow_the_intervals(analyses):
    result, levels = analyses["bias-aware"][0], (0.9, 0.5, 1e-4)
    summary = result.summary(stars=levels)
    for tau in range(-2, 3):
        rows = [result.summary_frame(level).loc[tau] for level in levels]
        expected = sum(row["ci_lower"] * row["ci_upper"] > 0 for row in rows)
        assert cells(summary, f"tau[{tau}]")[0].count("*") == expected


@pytest.mark.parametrize(
    ("value", "error", "expected"),
    [
        (-0.00001, 0.1, "0.0000"),
        (5.26e-05, 1.11e-05, "0.0000526"),
        (-123456789.4, 2e6, "-123456789"),
        (1234.567, 100, "1234.57"),
    ],
)
def test_numbers_have_no_exponent_and_no_negative_zero(value, error, expected):
    assert str(number_format([value], [error])(value)) == expected


def test_six_columns_are_one_table_with_no_repeated_heading(six, res):
    summary = six.summary(stars=True)
    text, tex = summary.as_text(), summary.as_latex()
    assert text.count("tau[-2]") == tex.count(r"\begin{tabular}") == 1
    assert "Outcome" not in text and not re.search(r"[0-9]e[+-][0-9]", text + tex)
    assert not re.search(r"-0\.0*(?![0-9])", six.summary(digits=1).as_text())
    assert cells(compare({"Main": res}).summary(), "Outcome") == ["price"]


def test_the_former_name_of_a_row_still_renames_it(res):
    assert cells(compare({"a": res}).summary(labels={"Votes in bandwidth": "N"}), "N")


def test_latex_has_a_caption_a_label_and_notes_that_are_escaped(res, analyses):
    for summary in [each.summary() for each, _ in analyses.values()]:
        tex = summary.as_latex(caption="50% & up", label="tab:my_main", notes=["In $.", "a_b"])
        assert r"\caption{50\% \& up}\label{tab:my_main}" in tex
        assert r"In \$." in tex and r"a\_b" in tex
    assert r"\caption{Dynamic RD" in res.summary().as_latex(label="tab:main")
    assert r"\caption" not in res.summary().as_latex(notes="One note.")
    for bad in ({"label": "a}b"}, {"caption": 3}, {"notes": [1]}):
        with pytest.raises(DataError, match=next(iter(bad))):
            res.summary().as_latex(**bad)


def test_latex_states_a_problem_without_its_code_or_remedy(panel):
    result = model(panel[panel["district"] < 250], cohorts=8).fit()
    (found,) = (each for each in result.diagnostics if each.code == "dropped-cohort")
    tex = result.summary().as_latex()
    assert found.message[:40] in tex and found.code not in tex and found.remedy[:15] not in tex
    assert found.message[:40] not in result.summary().as_latex(warnings=False)


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="pdflatex is not installed")
def test_captioned_tables_compile_and_fit_the_page(six, panel, analyses, tmp_path):
    long = model(panel, cohorts=12).fit().summary(cohorts=True)
    summaries = [six.summary(stars=True), long, *(each.summary() for each, _ in analyses.values())]
    tables = [each.as_latex("100% of #1", f"tab:{i}") for i, each in enumerate(summaries)]
    start = r"\documentclass{article}\usepackage{booktabs}\begin{document}"
    (tmp_path / "paper.tex").write_text("\n".join([start, *tables, r"\end{document}"]), "utf-8")
    command = ["pdflatex", "-interaction=batchmode", "paper.tex"]
    subprocess.run(command, cwd=tmp_path, check=True, capture_output=True)
    assert not re.search("Overfull|too large", (tmp_path / "paper.log").read_text("latin-1"))


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_two_fits_share_an_axes(res, lagged):
    ax = Figure().add_subplot()
    res.plot(ax=ax, label="Plain", color="black", marker="^")
    lagged.plot(ax=ax, label="Lagged")
    assert legend(ax) == ["Plain", "Lagged", "Reference"]
    (first, second), names = ax.get_legend_handles_labels()
    assert names == ["Plain", "Lagged"]
    assert (to_hex(first[0].get_color()), first[0].get_marker()) == ("#000000", "^")
    assert list(first[0].get_xdata()) == [0, 1, 2]
    assert 0 < second[0].get_xdata()[0] < 0.5
    assert list(second[0].get_ydata()) == lagged.params["tau[0]":].tolist()
    ax.clear()
    res.plot(ax=ax, label="Again")
    assert legend(ax) == ["Again"]


def test_every_event_study_plot_takes_a_style(panel, res, analyses):
    both = compare({"a": res, "b": res})
    plots = [analyses["bias-aware"][0].plot, model(panel, cohorts=2).fit().plot_cohorts]
    for plot, label in [*((plot, "Mine") for plot in plots), (both.plot, ["Yours", "Mine"])]:
        ax = Figure().add_subplot()
        plot(ax=ax, color="#123456", marker="P", label=label)
        points = ax.containers[-1][0]
        assert (points.get_color(), points.get_marker()) == ("#123456", "P")
        assert "Mine" in legend(ax)
    for bad in ({"color": "blurple"}, {"marker": "?"}, {"label": ["one"]}):
        for plot in (res.plot, both.plot):
            with pytest.raises(DataError, match=next(iter(bad))):
                plot(ax=Figure().add_subplot(), **bad)


@pytest.mark.parametrize("method", ["cellwise", "joint"])
def test_a_lagged_outcome_makes_its_period_the_reference(panel, method, tmp_path):
    result = model(panel, covariates=" + lag(price) + lag(price, 2)").fit(method=method)
    result.save(tmp_path / "fit", remove_data=True)
    for each in (result, EventStudyResults.load(tmp_path / "fit")):
        ax = Figure().add_subplot()
        each.plot(ax=ax)
        (zeros,) = (line for line in ax.lines if line.get_marker() == "D")
        assert zeros.get_xydata().tolist() == [[-2, 0], [-1, 0]]
        assert legend(ax)[-1] == "Reference"


def test_the_reference_period_of_an_old_pickle_is_kept():
    names = AxisNames("price", "year")
    vars(names).update(reference=-1)
    del vars(names)["references"]
    assert pickle.loads(pickle.dumps(names)) == AxisNames("price", "year", (-1,))


def test_bins_of_qcut_have_readable_labels(panel):
    data = panel.assign(half=pd.cut(panel["size"], [-np.inf, 2500.25, np.inf]))
    result = model(data).fit()
    assert result.by("half").summary().as_csv().splitlines()[1] == (
        ",half up to 2500.25,half over 2500.25"
    )
    ax = Figure().add_subplot()
    result.by("pd.qcut(size, 2)").plot(ax=ax)
    low, high = legend(ax)
    assert re.fullmatch("size 1[0-9]{2} to 2,[0-9]{3}", low) and high.startswith("size 2,")


def test_digits_may_differ_by_column(six):
    by_list = cells(six.summary(digits=[0, 1, 2, 3, 4, 5]), "tau[0]")
    assert [len(cell.partition(".")[2]) for cell in by_list] == [0, 1, 2, 3, 4, 5]
    assert cells(six.summary(digits={"b": 1}), "tau[0]")[1] == by_list[1]
    for bad in ([1, 2], {"c": 1}):
        with pytest.raises(DataError, match="digits"):
            six.summary(digits=bad)


def test_the_notes_state_the_specification_and_rejected_placebos(panel):
    ahead = panel["price"] + panel.groupby("district")["approve"].shift(-2, fill_value=0)
    data = panel.assign(ahead=ahead, county=panel["district"] // 2)
    fits = model(data, "price + ahead", " + own_lag()", time_effects=True, weights="size").fit(
        method="joint", cov_type="cluster", cov_kwds={"groups": "county"}
    )
    summary = fits.summary(adjusted=True, horizons=[-2, 0, 1])
    notes = summary.extra_txt.splitlines()
    assert "The estimates control for the lagged outcome and time effects." in notes
    assert "The weights are size." in notes
    assert any(
        re.match("Standard errors are clustered by county, .* Student's t", n) for n in notes
    )
    assert "For ahead: The placebo test rejects" in summary.as_latex()
    (note,) = (each for each in fits.diagnostics if each.code == "placebo-rejects")
    assert note.sources == ("ahead",)
    expected = fits.adjusted_pvalues([0, 1])["pvalue_adjusted"]
    assert cells(summary, "Romano-Wolf p-value") == [f"{p:.3f}" for p in expected]


def test_a_bias_aware_plot_has_the_reference_period(panel):
    ax = Figure().add_subplot()
    model(panel, covariates=" + lag(price)").fit_bias_aware(smoothness=1).plot(ax=ax)
    (zero,) = (line for line in ax.lines if line.get_marker() == "D")
    assert zero.get_xydata().tolist() == [[-1, 0]]


def test_axes_that_share_event_time_show_all_of_both_fits(panel, res):
    short = DynamicRD.from_formula("price ~ approve | vote_margin", panel, window=(1, 3)).fit()
    top, bottom = Figure().subplots(2, 1, sharex=True)
    res.plot(top)
    short.plot(bottom)
    assert top.get_xlim() == (-2.5, 3.5)
    top.clear()
    short.plot(top)
    assert top.get_xlim() == (0.5, 3.5)


def test_a_caption_stays_with_the_first_part_of_a_split_table(six):
    fits = {f"Outcome {i} per pupil": six["e"] for i in range(12)}
    tex = compare(fits).summary().as_latex(caption="Many")
    assert tex.count(r"\toprule") > 2
    kept_together = tex[tex.index(r"\begin{minipage}") : tex.index(r"\end{minipage}")]
    assert r"\caption{Many}" in kept_together
    assert kept_together.count(r"\toprule") == 1


def test_two_rays_do_not_print_like_an_interval():
    given = {"lower": [0.104, -1.0], "upper": [0.283, 2.0], "shape": ["rays", "interval"]}
    sets = ConfidenceSets(given)
    for printed in (str(sets), str(sets.round(3)), sets._repr_html_()):
        assert "below 0.104 or above 0.283" in printed
        assert "-1 to 2" in printed
        assert "lower" not in printed
    assert sets.to_dict("list") == pickle.loads(pickle.dumps(sets)).to_dict("list") == given
    assert "lower" in str(sets.iloc[1:])


def test_the_average_of_sensitivity_says_that_it_takes_no_event_times(analyses):
    for horizons in ([1, 2], range(2), 2):
        with pytest.raises(DataError, match=r"over event times 0 to 2.*horizons="):
            analyses["sensitivity"][0].average(horizons)

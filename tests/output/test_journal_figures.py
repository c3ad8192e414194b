"""Figures and tables need no touching up."""

import shutil
import sys

import matplotlib
import numpy as np
import pytest
import rddensity
from matplotlib import pyplot
from matplotlib.colors import to_rgb

from dynrd import OneStepRD, StackedRD, compare
from tests.helpers import COHORTS, POOLED, compiled, fit, refused

needs_latex = pytest.mark.skipif(not shutil.which("pdflatex"), reason="pdflatex is not installed")


def every_plot(res):
    both = compare({"One fit with a long name": res, "Another fit with a longer name": res})
    refits, bounds = res.sensitivity(donuts=[0.01]), res.trend_bounds()
    plots = [
        res.plot,
        res.plot_cohorts,
        res.first_stage().plot,
        both.plot,
        refits.plot,
        bounds.plot,
    ]
    return [*plots, res.plot_density, lambda **labels: res.plot_rd(2, **labels)]


def test_the_size_is_the_user_s_labels_can_be_set_and_no_legend_covers_anything(res):
    for plot in every_plot(res):
        with matplotlib.rc_context({"figure.figsize": (5.5, 3.5)}):
            figure = plot(xlabel="x", ylabel="$y$", title="t")
        figure.draw_without_rendering()
        assert figure.get_size_inches().tolist() == [5.5, 3.5]
        for ax in figure.axes:
            assert (ax.get_xlabel(), ax.get_ylabel(), ax.get_title()) == ("x", "$y$", "t")
            if legend := ax.get_legend():
                box = legend.get_window_extent()
                assert not box.overlaps(ax.bbox)
                assert not box.overlaps(ax.title.get_window_extent())
                assert figure.bbox.contains(*box.min) and figure.bbox.contains(*box.max)
    with refused("xlable", error=TypeError):
        res.plot(xlable="x")


def test_nothing_is_cut_off_at_the_width_of_one_column(res):
    for plot in every_plot(res):
        with matplotlib.rc_context({"figure.figsize": (3.3, 2.4), "font.size": 8}):
            figure = plot()
        figure.draw_without_rendering()
        drawn = figure.get_tightbbox()
        assert (drawn.min >= 0).all() and (drawn.max <= figure.get_size_inches()).all()


def test_nothing_is_black_on_a_dark_background(res):
    with pyplot.style.context("dark_background"):
        for figure in (res.plot(), res.plot_cohorts(), res.plot_rd(0)):
            assert all(sum(to_rgb(line.get_color())) > 1 for line in figure.axes[0].lines)


def test_usetex_keeps_the_percent_sign(res):
    with matplotlib.rc_context({"text.usetex": True}):
        texts = res.plot().axes[0].get_legend().get_texts()
    assert texts[0].get_text() == r"Placebo, 95\% interval"


def test_a_reference_period_is_a_marked_zero_that_every_line_passes_through(data):
    stacked = StackedRD.from_formula(POOLED, data, window=(-2, 1)).fit()
    for figure in (stacked.plot(), stacked.plot_cohorts(), compare({"a": stacked}).plot()):
        points = [np.transpose(line.get_data()).tolist() for line in figure.axes[0].lines]
        assert [[-1, 0]] in points
        joined = [line for line in figure.axes[0].lines if line.get_linestyle() == "-"]
        assert all(np.interp(-1, *map(np.array, line.get_data())) == 0 for line in joined)


def test_different_outcomes_get_different_axes(data, clean):
    fits = {"a": clean, "b": fit(data, "I(100 * price) ~ approve | vote_margin"), "c": clean}
    axes = compare(fits).plot().axes
    assert [len(ax.containers) for ax in axes] == [2, 1]
    assert [ax.get_ylabel() for ax in axes] == ["Effect on price", "Effect on I(100 * price)"]


def test_the_fitted_densities_meet_the_cutoff_at_the_test_s_estimates(data, clean, monkeypatch):
    (ax,) = clean.plot_density().axes
    below, above, _ = ax.lines
    area = sum(bar.get_height() * bar.get_width() for bar in ax.patches)
    expected = rddensity.rddensity(data.vote_margin.dropna().to_numpy(), c=0).hat[["left", "right"]]
    ends = below.get_ydata()[-1] / area, above.get_ydata()[0] / area
    np.testing.assert_allclose(ends, expected, rtol=0.01)
    monkeypatch.setitem(sys.modules, "rddensity", None)
    assert len(clean.plot_density().axes[0].lines) == 1


def test_latex_rows_are_labeled_for_a_reader(res):
    for summary in (
        res.summary(cohorts=True),
        compare({"a": res}).summary(),
        res.trend_bounds().summary(),
    ):
        assert "tau[" not in summary.as_latex()
        assert "2 years after" in summary.as_latex()


@needs_latex
def test_every_table_fits_the_page_whatever_its_labels(data, tmp_path):
    long = "Δ log of total expenditure per pupil, ≥ 1990, in ŞŁ€ 学校 x₁²"
    data = data.assign(**{long: 1e4 * data.price, "W" * 60: data.price**2})
    wide = fit(
        data, f"Q({long!r}) ~ approve | vote_margin + cohort", window=(-3, 10), method="joint"
    )
    res = fit(data, "price ~ approve + Q('" + "W" * 60 + "') | vote_margin", histories="all")
    many = {
        f"{long} {i}": each
        for i, each in enumerate([wide, res, OneStepRD.from_formula(POOLED, data).fit()] * 3)
    }
    summaries = [
        wide.summary(cohorts=True),
        res.summary(cohorts=True),
        fit(data, COHORTS).summary(cohorts=True),
        compare(many).summary(stars=True),
        wide.test_common_trends(horizon=3).summary(),
        wide.trend_bounds([0, 1e3, 1e4]).summary(),
        wide.sensitivity(kernels="uniform", cutoff_shifts=0.1).summary(),
        wide.balance(f"lag(Q({long!r})) + Q('{'W' * 60}')").summary(),
        wide.describe().summary(),
        wide.first_stage().summary(),
        wide.minus(res).summary(),
    ]
    assert "Overfull" not in compiled(summaries, tmp_path)
    assert r"$\Delta$" in summaries[0].as_latex()


def test_one_label_for_every_axis_leaves_the_outcomes_named(data):
    fits = fit(data.assign(rent=-data["price"]), "price + rent ~ approve | vote_margin")
    assert [ax.get_title() for ax in fits.plot(ylabel="Dollars").axes] == ["price", "rent"]

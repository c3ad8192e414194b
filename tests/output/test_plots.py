"""What the plots draw."""

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure

from tests.helpers import COHORTS, cell, fit, refused


@pytest.fixture(autouse=True)
def never_shown(monkeypatch):
    monkeypatch.setattr(pyplot, "show", lambda: pytest.fail("a plot called show"))


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_event_study(res):
    figure = res.plot(alpha=0.1)
    (ax,) = figure.axes
    placebos, effects = (container.lines[0] for container in ax.containers)
    bars = [
        bar[:, 1] for container in ax.containers for bar in container.lines[2][0].get_segments()
    ]
    assert isinstance(figure, Figure)
    np.testing.assert_allclose([*placebos.get_ydata(), *effects.get_ydata()], res.params)
    np.testing.assert_allclose(bars, res.conf_int(0.1))
    assert placebos.get_markerfacecolor() != effects.get_markerfacecolor()
    assert list(ax.get_xticks()) == list(range(-3, 6))
    assert any(list(line.get_ydata()) == [0, 0] for line in ax.lines)
    assert (ax.get_xlabel(), ax.get_ylabel()) == (
        "Periods since the vote (year)",
        "Effect on price",
    )
    assert legend(ax) == ["Placebo, 90% interval", "Effect, 90% interval"]


def test_uniform_band_on_the_user_s_axes(res):
    figure, ax = pyplot.subplots()
    assert res.plot(ax, uniform=True) is figure
    band = [bar[:, 1] for bar in ax.collections[-1].get_segments()]
    np.testing.assert_allclose(band, res.conf_int(uniform=True))


def test_cohorts(res):
    (ax,) = res.plot_cohorts().axes
    cohorts = res.cells.index.unique("cohort").tolist()
    assert legend(ax)[:-1] == cohorts
    np.testing.assert_allclose(ax.lines[0].get_ydata(), res.cells.loc[cohorts[0], "estimate"])


@pytest.mark.parametrize("tau", [-2, 0, 3])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"cohorts": 3, "p": 2},
        {
            "formula": "price ~ approve + lag(price) | vote_margin",
            "time_effects": True,
            "weights": "district",
        },
    ],
)
def test_the_jumps_in_the_curves_are_the_conventional_estimate(data, tau, options):
    res = fit(data, **options)
    axes = res.plot_rd(tau).axes
    jump = sum(ax.lines[1].get_ydata()[0] - ax.lines[0].get_ydata()[0] for ax in axes)
    assert len(axes) == (2 if tau > 0 else 1)
    assert jump == pytest.approx(res.summary_frame().loc[tau, "conventional"])


def test_one_cohort_s_bins_are_plain_means_and_its_curve_ends_at_the_bandwidth(data):
    data = data.assign(cohort=data.year // 8, price=data.price + 100)
    level, growth = fit(data, COHORTS, bandwidth=0.1).plot_rd(2, cohort=1, bins=1).axes
    losers = cell(data, 2).query("cohort == 1 and -0.2 <= x < 0")
    np.testing.assert_allclose(
        level.collections[0].get_offsets(), [[losers.x.mean(), losers.Y.mean()]]
    )
    assert growth.collections[0].get_offsets()[0, 1] == pytest.approx(
        losers.W[losers.D == 1].mean()
    )
    assert level.lines[0].get_xdata()[-1] == pytest.approx(-0.1)


def test_plot_rd_names_a_horizon_or_cohort_that_it_lacks(res):
    with refused("tau[-3] to tau[5]"):
        res.plot_rd(9)
    with refused("'1997-1999'"):
        res.plot_rd(0, cohort=1997)


def test_no_bin_straddles_the_cutoff_and_failed_ties_count_below(data):
    data.loc[data.query("approve == 0 and vote_margin > -0.01").index, "vote_margin"] = 0
    below, above = fit(data).plot_density(bins=17).axes[0].containers
    assert max(bar.get_x() + bar.get_width() for bar in below) == pytest.approx(0, abs=1e-12)
    assert min(bar.get_x() for bar in above) == 0
    counts = data.dropna().groupby("approve").size().tolist()
    assert [sum(bar.get_height() for bar in bars) for bars in (below, above)] == counts


def test_sensitivity_is_a_list_of_averages_or_a_panel_for_each_check(clean):
    refits = clean.sensitivity(donuts=[0.01, 0.02], lookbacks=[2])
    (ax,) = refits.plot().axes
    labels = [label.get_text() for label in ax.get_yticklabels()]
    assert labels == ["Baseline", "Donut 0.01", "Donut 0.02", "Lookback 2"]
    drawn = [x for container in ax.containers for x in container.lines[0].get_xdata()]
    np.testing.assert_allclose(drawn, refits.average()["estimate"])
    for figure in (refits.plot(by_horizon=True), refits.plot(pyplot.subplots(2)[1])):
        assert list(map(legend, figure.axes)) == [["Baseline", "0.01", "0.02"], ["Baseline", "2"]]


@pytest.mark.parametrize("labels", [[False, True], pd.to_datetime(["2001", "2002"])])
def test_plot_rd_takes_any_kind_of_cohort(data, labels):
    res = fit(data.assign(cohort=np.take(labels, data.district % 2)), COHORTS, window=(0, 0))
    untreated, treated, _ = res.plot_rd(0, cohort=labels[1]).axes[0].lines
    jump = treated.get_ydata()[0] - untreated.get_ydata()[0]
    assert jump == pytest.approx(res.cells["conventional"].iloc[1])

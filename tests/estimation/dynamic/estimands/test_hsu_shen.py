"""The estimand after Hsu and Shen, at later event times and with covariates."""

import numpy as np
import pytest

from tests import processes
from tests.helpers import at, cell, fit, flat, intercept, refused, static_rd, warned
from tests.processes import DESIGN

SHEN = {"estimand": "hsu-shen", **DESIGN}


def effect_at_three(means):
    """Write the recursion out, for means that are a row for each side."""

    def undone(side, name):
        m = means.loc[side]
        return m[f"{name} P0"] + m["P"] * m[f"{name} F"] / m["F"]

    def jump(name):
        return undone(True, name) - undone(False, name)

    def total(name):
        return (means.loc[False, name] - undone(False, name)) / means.loc[False, "P"]

    second = jump("D2")
    third = jump("D3") - total("D2") * second
    return jump("Y3") - total("Y2") * second - total("Y1") * third


def test_the_recursion_and_its_delta_method_by_hand():
    data, _ = processes.unconfounded(0)
    data["P"] = at(data, "approve", 1)
    data["F"] = 1.0 * (at(data, "vote_margin", 1) < 0)
    names = ["P", "F"]
    for name in ("Y1", "Y2", "Y3", "D2", "D3"):
        data[name] = at(data, "price" if name[0] == "Y" else "approve", int(name[1]))
        data[f"{name} P0"], data[f"{name} F"] = data[name] * (1 - data.P), data[name] * data.F
        names += [name, f"{name} P0", f"{name} F"]
    votes = cell(data, 3).query("focal")
    sides = votes.x > 0
    means = votes.groupby(sides)[["x", *names]].apply(
        lambda side: side[names].apply(lambda column: intercept(side, column.name, 0.2))
    )
    z = 0
    for side in (False, True):
        for name in names:
            perturbed = means.copy()
            perturbed.loc[side, name] += 1e-7
            slope = (effect_at_three(perturbed) - effect_at_three(means)) / 1e-7
            z += (2 * side - 1) * slope * (sides == side) * (votes[name] - means.loc[side, name])
    expected = static_rd(z + sides * effect_at_three(means), votes.x, h=0.2, b=0.3)
    row = fit(data, bandwidth=0.2, bias_bandwidth=0.3, **SHEN).summary_frame().loc[3]
    columns = ["estimate", "se", "conventional"]
    np.testing.assert_allclose(row[columns], expected[columns], rtol=1e-4)


@pytest.mark.parametrize("options", [{}, {"time_effects": True, "cov_type": "cluster"}])
def test_given_the_covariate_it_finds_the_truth(options):
    data, truth = processes.unconfounded(0, n=40_000)
    options = {"method": "joint", "bandwidth": 0.5, **SHEN, **options}
    given, plain = fit(data, conditional_on="z", **options), fit(data, **options)
    assert (abs(given.params - truth) < 3 * given.bse).all()
    assert plain.minus(given).tvalues["tau[3]"] > 3
    assert "after Hsu and Shen" in flat(given.summary())


def test_both_methods_agree_before_bias_correction_when_the_fit_is_a_mean():
    data, _ = processes.unconfounded(1)
    cellwise, joint = (
        fit(data, bandwidth=0.2, p=0, method=method, **SHEN).summary_frame()["conventional"]
        for method in ("cellwise", "joint")
    )
    np.testing.assert_allclose(joint, cellwise)


def test_what_it_cannot_draw_or_bound_is_refused(data):
    res = fit(data, estimand="hsu-shen", method="joint")
    assert res.plot_rd(1).axes[0].has_data()
    with refused("no one curve"):
        res.plot_rd(2)
    with refused('estimand="adte"'):
        res.trend_bounds()


@pytest.mark.parametrize("method", ["cellwise", "joint"])
def test_passes_with_hardly_any_failed_vote_for_comparison_are_warned_of(method):
    data, _ = processes.unconfounded(0)
    won_before = at(data, "approve", -1) == 1
    failures = data.index[won_before & (data.vote_margin < 0) & (at(data, "focal", -1) == 1)]
    nearest = abs(at(data, "vote_margin", -1))[failures].argsort()
    data.loc[failures[nearest[2:]], "vote_margin"] = np.nan
    data.loc[
        won_before & (data.approve == 1) & (data.district % 2 == 0), ["vote_margin", "approve"]
    ] = np.nan, False
    options = SHEN | {"window": (1, 1), "min_clean_share": 0}
    warned(data, "few-comparison-units", "votes-start-late", method=method, **options)

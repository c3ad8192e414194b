"""Ready-made polynomials, votes without an outcome, single precision, and the plot's axis."""

import warnings

import numpy as np
import pandas as pd  # noqa: F401
import pytest
from matplotlib import pyplot

from dynrd.diagnostics.postestimation.heterogeneity import Coordinate, check_polynomial_terms
from tests import heterogeneous_processes as processes
from tests.helpers import assert_same, fit, refused
from tests.processes import DESIGN


@pytest.fixture(scope="module")
def panel():
    data = processes.plain(0)[0]
    w = np.random.default_rng(1).normal(size=data.district.max() + 1)[data.district]
    data = data.assign(
        w=w,
        square=(data.z**2).astype(np.float32),
        zw=data.z * w,
        pupils=1000 * np.exp(data.z),
        threshold=np.float32([50.1, 55, 66.7])[data.district % 3],
        founded=2005 + data.district % 21,
    )
    return data.assign(price=data.price.mask(data.focal & (data.founded == 2025)))


@pytest.fixture(scope="module")
def res(panel):
    return fit(panel, method="joint", bandwidth=0.2, **DESIGN | {"window": (-1, 0)})


def extrapolations(het, values):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        found = het.at(values).diagnostics
    return " ".join(each.message for each in found if each.code == "extrapolated-effect")


@pytest.mark.parametrize(
    ("terms", "values", "finding"),
    [
        ("z + square", {"z": 0.1}, "square is an exact polynomial of z. Holding square at"),
        ("z + square", {"square": 1.2}, "square is an exact polynomial of z. Holding z at"),
        ("np.log(pupils) + square", {"pupils": 1100}, "polynomial of np.log(pupils)."),
        ("z + w + zw", {"z": 0.3, "w": 0.3}, "zw is an exact polynomial of z and w."),
        ("z + w + zw", {"z": 0.3}, "Holding zw and w at their means"),
    ],
)
def test_a_ready_made_polynomial_cannot_stay_at_its_mean(res, terms, values, finding):
    assert finding in extrapolations(res.heterogeneity(terms), values)


def test_a_polynomial_that_is_all_held_or_all_set_is_no_problem(res):
    het = res.heterogeneity("z + square + w")
    assert not any(extrapolations(het, at) for at in ({}, {"w": 1}, {"z": 0.5, "square": 0.25}))


def test_only_an_exact_polynomial_that_the_point_breaks_is_reported():
    def check(x, y, point):
        given = Coordinate("x", x[None], np.array([[point]]))
        return check_polynomial_terms([given], [Coordinate("y", y[None], np.array([[y.mean()]]))])

    x = np.linspace(-2, 2, 41)
    assert check(x, x**3 - x**2, 0.0)
    assert not check(x, x**2, np.sqrt(np.mean(x**2)))
    assert not check(x, x**2 + 1e-3 * np.sin(50 * x), 0.0)
    assert not check(np.tile([0.0, 1, 2, 3], 10), np.tile([5.0, 1, 7, 2], 10), 1.0)


def test_votes_without_an_outcome_give_the_mean_but_not_the_range(panel, res):
    near = panel[panel.focal & (panel.vote_margin.abs() < 0.2)]
    het = res.heterogeneity("founded")
    assert_same(het.at({}), het.at({"founded": near.founded.mean()}))
    assert "runs from 2005 to 2024" in extrapolations(het, {"founded": 2025})
    (ax,) = het.plot().axes
    counts = near.dropna(subset="price").founded.value_counts().sort_index()
    heights = np.array([bar.get_height() for bar in ax.patches])
    np.testing.assert_allclose(heights / heights.max(), counts / counts.max())
    assert (ax.get_xticks() % 1 == 0).all()


def test_a_float32_column_is_judged_in_its_own_precision(res):
    het = res.heterogeneity("threshold + z")
    assert not extrapolations(het, {"threshold": 66.7})
    assert "runs from 50.1 to 66.7" in extrapolations(het, {"threshold": 66.701})
    for term in ("I(threshold >= 66.7)", "I(threshold == 66.7)"):
        het = res.heterogeneity(term)
        assert_same(het.at({"threshold": 66.7}), het.at({term: True}))
        assert_same(het.at({"threshold": 55}), het.at({term: False}))


@pytest.mark.parametrize("term", ["I(z - np.mean(z))", "I(z > z.median())"])
def test_a_term_that_reads_other_rows_says_so(res, term):
    het = res.heterogeneity(term)
    with refused("depends on other rows", f"under the name {term!r}", "center(x)"):
        het.at({"z": 0.5})
    assert_same(het.at({"z": 0.5, term: 1}), het.at({term: 1}))


def test_long_labels_are_slanted_only_in_a_small_panel(res):
    het = res.heterogeneity("pd.cut(pupils, [0, 700, 1500, 1e9])")
    for width, angle in ((3, 40), (9, 0)):
        ax = pyplot.subplots(figsize=(width, 3))[1]
        het.plot(ax=ax)
        assert {label.get_rotation() for label in ax.get_xticklabels()} == {angle}

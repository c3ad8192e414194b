"""Terms evaluated at new values, terms held at their means, and the order of categories."""

import copy
import pickle
import warnings

import numpy as np
import pandas as pd
import patsy
import pytest
from scipy.spatial import Delaunay

from dynrd import EstimationWarning
from dynrd.diagnostics.postestimation.heterogeneity import Coordinate, check_held_terms
from tests import heterogeneous_processes as processes
from tests.helpers import assert_same, fit, refused
from tests.processes import DESIGN
from tests.results.test_storage import FIXTURES

SIZES = ["small", "medium", "large"]


@pytest.fixture(scope="module")
def panel():
    data = processes.plain(0)[0]
    other = np.random.default_rng(1).normal(size=data.district.max() + 1)[data.district]
    return data.assign(
        other=other,
        square=data.z**2,
        pupils=1000 * np.exp(data.z),
        size=pd.Categorical.from_codes(data.district % 3, SIZES),
        grade=pd.Categorical.from_codes(data.district % 3, [3, 1, 2]),
        tercile=pd.qcut(data.z, 3, labels=SIZES),
        **{"log size": data.z},
    )


@pytest.fixture(scope="module")
def res(panel):
    return fit(panel, method="joint", bandwidth=0.2, **DESIGN | {"window": (0, 1)})


def held_warnings(results):
    return [each.message for each in results.diagnostics if each.code == "extrapolated-effect"]


@pytest.mark.parametrize(
    ("terms", "values"),
    [
        ("center(z) + I(center(z)**2)", {"z": 0.5}),
        ("standardize(z) + I(z**2)", {"z": 0.5}),
        ("bs(z, df=2, degree=2)", {"z": 0.5}),
        ("bs(center(z), df=2, degree=2)", {"z": 0.5}),
        ("Q('log size') + I(Q('log size')**2)", {"log size": 0.5}),
        ("np.log(pupils) + I(np.log(pupils)**2)", {"pupils": 1000 * np.exp(0.5)}),
        ("bs(np.log(pupils), df=2, degree=2)", {"np.log(pupils)": np.log(1000) + 0.5}),
    ],
)
def test_every_way_to_write_a_parabola_gives_the_same_effect(res, terms, values):
    expected = res.heterogeneity("z + square").at({"z": 0.5, "square": 0.25})
    het = res.heterogeneity(terms)
    for each in (het, copy.deepcopy(het), pickle.loads(pickle.dumps(het))):
        assert_same(each.at(values), expected, rtol=1e-7)


@pytest.mark.parametrize(
    "term", ["bs(z, df=5)", "bs(z, knots=knots)", "cr(z, df=3, constraints='center')"]
)
def test_a_spline_keeps_the_knots_of_the_votes(panel, res, term):
    knots = [-0.5, 0.5]  # noqa: F841
    design = patsy.dmatrix(f"0 + {term}", panel.dropna(subset="vote_margin")).design_info
    low, high = np.asarray(patsy.build_design_matrices([design], {"z": [-1, 1]})[0])
    het = pickle.loads(pickle.dumps(res.heterogeneity(term)))
    expected = (high - low) @ np.array([het[name].params for name in het])
    np.testing.assert_allclose(het.at({"z": 1}).params - het.at({"z": -1}).params, expected)


def test_a_spline_is_plotted_against_its_variable(res):
    het = res.heterogeneity("bs(z, df=4)")
    (ax,) = het.plot().axes
    x, y = ax.lines[0].get_xydata()[30]
    assert ax.get_xlabel() == "z"
    assert y == pytest.approx(het.at({"z": x}).average()["estimate"])


def test_a_comparison_follows_from_its_label(res):
    het = res.heterogeneity("I(size == 'large')")
    assert_same(het.at({"size": "large"}), het.at({"I(size == 'large')": 1}))
    with refused("'larg' is not a level of size"):
        het.at({"size": "larg"})


def test_the_users_function_is_used_but_not_pickled(res):
    def square(x):
        return x**2

    het = res.heterogeneity("z + square(z)")
    expected = res.heterogeneity("z + I(z**2)").at({"z": 0.5})
    assert_same(copy.deepcopy(het).at({"z": 0.5}), expected)
    loaded = pickle.loads(pickle.dumps(het))
    assert_same(loaded.at({"z": 0.5, "square(z)": 0.25}), expected)
    with refused("Give its value too"):
        loaded.at({"z": 0.5})


@pytest.mark.parametrize(
    ("terms", "values", "reason"),
    [
        ("bs(z, df=3)", {"z": 9}, "not defined where z = 9"),
        ("np.log(pupils)", {"pupils": -1}, "not defined where pupils = -1"),
        ("I(z - z.mean())", {"z": 1}, "cannot work out its value"),
        ("pd.qcut(z, 3)", {"z": 0.2}, "cannot work out its value"),
        ("I(z * other)", {"z": 1}, "Give a value for other too"),
        ("center(z)", {"z": 1, "center(z)": 3}, "contradict"),
        ("bs(np.log(pupils), df=3)", {"pupils": 900, "np.log(pupils)": 7}, "twice"),
    ],
)
def test_a_value_that_cannot_be_worked_out_is_refused(res, terms, values, reason):
    het = res.heterogeneity(terms)
    with refused(reason):
        het.at(values)


def test_a_spline_that_holds_a_constant_names_its_remedy(res):
    with refused('Write cr(z, df=3, constraints="center")'):
        res.heterogeneity("cr(z, df=3)")
    with refused("Leave out include_intercept="):
        res.heterogeneity("bs(z, df=4, include_intercept=True)")


def test_a_pickle_of_version_0_4_still_works():
    """The fixture holds simulated data, and the numbers are those that its release gave."""
    het = pickle.loads((FIXTURES / "heterogeneity_v6.pickle").read_bytes())
    found = het.at({"center(z)": 0.5, "region": "north"})
    np.testing.assert_allclose(found.params, [0.4606455142729582, 0.5319905588648026])
    np.testing.assert_allclose(found.bse, [0.1866325384133639, 0.1552142754089989])
    assert het.plot("center(z)").axes[0].get_xlabel() == "center(z)"
    assert "Slope on region = north" in het.summary().as_csv()
    assert "district (150)" in str(found.summary())


@pytest.mark.parametrize("term", ["square", "C(tercile)"])
def test_a_mean_that_cannot_go_with_the_value_is_named(res, term):
    het = res.heterogeneity(f"z + other + {term}")
    with pytest.warns(EstimationWarning, match="extrapolated-effect"):
        (message,) = held_warnings(het.at({"z": 1.5}))
    assert f"Holding {term} at its mean where z = 1.5" in message
    with pytest.warns(EstimationWarning, match="convex hull"):
        het.plot("z")


def test_a_held_square_is_found_beside_one_that_is_set(res):
    het = res.heterogeneity("other + I(other**2) + z + square")
    with pytest.warns(EstimationWarning, match="Holding square at"):
        het.at({"other": 0.5, "I(other**2)": 0.25, "z": 1.5})
    assert not held_warnings(het.at({"z": 1.5, "square": 2.25}))


@pytest.mark.parametrize("terms", ["z * other + I(z**2) + C(size)", "bs(z, df=4) + other"])
def test_unrelated_terms_stay_at_their_means_in_silence(res, terms):
    het = res.heterogeneity(terms)
    assert not any(held_warnings(het.at({"z": z})) for z in (-2, 0, 2))
    with warnings.catch_warnings():
        warnings.simplefilter("error", EstimationWarning)
        het.plot("z")


def test_the_hull_agrees_with_a_triangulation():
    rng = np.random.default_rng(0)
    votes = rng.normal(size=(3, 40)).cumsum(axis=0) * [[1e6], [1], [1e-6]]
    scale = votes.std(axis=1)
    hull = Delaunay(votes.T / scale)
    mean = votes.mean(axis=1, keepdims=True)
    found = []
    for value in np.linspace(votes[0].min(), votes[0].max(), 15):
        given = Coordinate("x", votes[:1], np.array([[value]]))
        is_outside = check_held_terms([given], [Coordinate("w", votes[1:], mean[1:])]) is not None
        assert is_outside == (hull.find_simplex(np.append(value, mean[1:]) / scale) < 0)
        found.append(is_outside)
    assert any(found) and not all(found)


@pytest.mark.parametrize(
    ("variable", "contrast"),
    [
        *(("size", each) for each in ("Poly", "Helmert", "Diff", "Treatment(0)", "Sum(0)")),
        ("size", "[[-1], [0], [1]]"),
        ("lag(size)", "Poly"),
        ("lag(grade)", "Poly"),
    ],
)
def test_a_contrast_follows_the_order_of_a_categorical(res, variable, contrast):
    found = res.heterogeneity(f"C({variable}, {contrast})")
    expected = res.heterogeneity(f"C(district % 3, {contrast})")
    for own, other in zip(found, expected, strict=True):
        assert_same(found[own], expected[other])


def test_slopes_that_are_named_after_their_levels_stay_in_alphabetical_order(res):
    assert list(res.heterogeneity("size")) == ["size[T.medium]", "size[T.small]"]
    assert list(res.heterogeneity("C(size)")) == ["C(size)[T.medium]", "C(size)[T.small]"]
    assert "C(size, Sum)[S.large]" in list(res.heterogeneity("C(size, Sum)"))

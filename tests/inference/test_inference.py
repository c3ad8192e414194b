"""Standard errors and the delta method, against hand calculations."""

import itertools
import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from dynrd import inference
from dynrd.estimation.dynamic.estimands import DirectEffect, HsuShen, PreTrend
from dynrd.estimation.local_polynomial.local_fit import KERNELS, SideSample
from dynrd.estimation.local_polynomial.residuals import NeighborResiduals, Neighbors
from tests.helpers import at, cell, fit, linearized, static_rd


def neighbor_residuals(x, z, matches=3):
    """Find each vote's neighbors one vote at a time."""
    residuals = []
    for i in range(len(x)):
        distance = np.abs(x - x[i])
        distance[i] = np.inf
        near = distance <= np.sort(distance)[min(matches, len(x) - 1) - 1]
        residuals.append(math.sqrt(near.sum() / (near.sum() + 1)) * (z[i] - z[near].mean()))
    return np.array(residuals)


def appendix_variance(side, h, b, p=1, q=2):
    """Multiply out one side's variance in the notation of the paper's appendix."""
    side = side[side.x.abs() < max(h, b)]
    r, n = side.x.to_numpy(), len(side)

    def matrices(width, order):
        design = np.vander(r / width, order + 1, increasing=True)
        kernel = np.diag(np.clip(1 - abs(r) / width, 0, None) / width)
        return design.T @ kernel, np.linalg.inv(design.T @ kernel @ design / n)

    (xz_p, inverse_p), (xz_q, inverse_q) = matrices(h, p), matrices(b, q)
    mean = {name: (inverse_p @ xz_p @ side[name].to_numpy() / n)[0] for name in "YWD"}
    slope = {"Y": 1, "W": 1 / mean["D"], "D": -mean["W"] / mean["D"] ** 2}
    residuals = {name: neighbor_residuals(r, side[name].to_numpy()) for name in "YWD"}
    factorial = math.factorial(p + 1)
    bias = (inverse_p @ xz_p @ (r / h) ** (p + 1) / n)[0] / factorial
    total = 0
    for one, other in itertools.product("YWD", repeat=2):
        sigma = np.diag(residuals[one] * residuals[other])
        v_main = (inverse_p @ (xz_p @ sigma @ xz_p.T / n) @ inverse_p)[0, 0] / n
        v_bias = (inverse_q @ (xz_q @ sigma @ xz_q.T / n) @ inverse_q)[p + 1, p + 1]
        v_bias *= factorial**2 / (n * b ** (2 * p + 2))
        cross = (inverse_p @ (xz_p @ sigma @ xz_q.T / n) @ inverse_q)[0, p + 1]
        cross *= factorial / (n * b ** (p + 1))
        term = v_main + h ** (2 * p + 2) * v_bias * bias**2 - 2 * h ** (p + 1) * cross * bias
        total += slope[one] * slope[other] * term
    return total


def test_variance_equals_the_appendix_term_by_term(data):
    data = data[data.district <= 120]
    votes = cell(data, 2)
    expected = sum(appendix_variance(side, 0.2, 0.3) for _, side in votes.groupby("approve"))
    res = fit(data, bandwidth=0.2, bias_bandwidth=0.3)
    assert res.bse["tau[2]"] ** 2 == pytest.approx(expected, rel=1e-10)


def test_covariance_across_event_times_gives_the_standard_error_of_a_difference(data):
    res = fit(data, window=(1, 3), balanced=True, bandwidth=0.15, bias_bandwidth=0.25)
    late = cell(data, 3)
    change = linearized(late, 0.15) - linearized(cell(data, 1).loc[late.index], 0.15)
    expected, test = static_rd(change, late.x, h=0.15, b=0.25), res.t_test("tau[3] = tau[1]")
    assert test.effect.item() == pytest.approx(expected["estimate"], rel=1e-7)
    assert test.sd.item() == pytest.approx(expected["se"], rel=1e-7)


@given(st.lists(st.integers(0, 12), min_size=2, max_size=25), st.integers(1, 6), st.data())
def test_neighbors_in_any_window_equal_a_plain_search(values, matches, draw):
    x = np.sort(values).astype(float)
    z = np.random.default_rng(0).normal(size=len(x))
    side = SideSample(x, None, KERNELS["uniform"])
    n = side.inside(draw.draw(st.sampled_from(list(x[1:]))))
    found = NeighborResiduals(z, Neighbors(side, matches)).of(None, n)
    np.testing.assert_allclose(found, neighbor_residuals(x[:n], z[:n], matches), atol=1e-12)


@pytest.mark.parametrize(
    ("estimand", "means"),
    [
        (DirectEffect(2), [1.2, -0.4, 0.6]),
        (PreTrend(5, 3, 1), [0.3, -0.7, 0.4]),
        (HsuShen(1), [1.1, 0.2, 0.5, 0.3]),
    ],
)
def test_gradients_equal_finite_differences(estimand, means):
    steps = 1e-6 * np.eye(len(means))
    slopes = [
        (estimand.value(means + step) - estimand.value(means - step)) / 2e-6 for step in steps
    ]
    np.testing.assert_allclose(estimand.gradient(np.array(means)), slopes, rtol=1e-7)


def test_one_vote_in_each_cluster_is_hc2_with_a_small_sample_factor(data):
    plain = fit(data, cov_type="HC2")
    clustered = fit(
        data.assign(own=range(len(data))), cov_type="cluster", cov_kwds={"groups": "own"}
    )
    g = plain.scores.any(axis=1).sum()
    np.testing.assert_allclose(clustered.cov_params(), plain.cov_params() * g / (g - 1), 1e-10)
    np.testing.assert_allclose(clustered.cells["se"], clustered.bse, 1e-10)


@pytest.mark.parametrize("groups", [None, "county"])
def test_clusters_sum_influence_functions_across_sides_and_cohorts(data, groups):
    data["county"] = data.district % 40
    influence = fit(data, cohorts=3, cov_type="HC2").scores
    influence = influence[influence.any(axis=1)]
    sums = influence.groupby(influence.index.get_level_values(0) % (40 if groups else 1000)).sum()
    res = fit(data, cohorts=3, cov_type="cluster", cov_kwds={"groups": groups})
    np.testing.assert_allclose(res.cov_params(), sums.T @ sums * len(sums) / (len(sums) - 1), 1e-9)


def test_sup_t_quantile_in_cases_with_a_known_answer():
    correlated = np.full((4, 4), 0.5) + 0.5 * np.eye(4)
    assert inference.sup_t_quantile(np.ones((4, 4)), 0.05) == pytest.approx(1.96, abs=0.01)
    assert inference.sup_t_quantile(np.diag([1, 4, 9.0]), 0.05) == pytest.approx(2.388, abs=0.01)
    quantile = inference.sup_t_quantile(correlated, 0.05)
    # Equicorrelated normals are independent given their common factor.
    common, weights = np.polynomial.hermite_e.hermegauss(60)
    inside = np.diff(
        stats.norm.cdf([-quantile * 2**0.5 - common, quantile * 2**0.5 - common]), axis=0
    )
    assert (inside[0] ** 4 @ weights) / weights.sum() == pytest.approx(0.95, abs=0.002)


def test_time_effects_equal_regressions_with_explicit_dummies(data):
    data["before"] = at(data, "price", -1)
    votes = cell(data, 2).copy()
    dummies = 1.0 * (votes.year.to_numpy()[:, None] == votes.year.unique())
    design = np.column_stack([dummies, votes.approve, votes.x * votes.approve, votes.x])
    for name, among in (("Y", votes.D > -1), ("before", votes.D > -1), ("W", votes.D == 1)):
        effects = np.linalg.lstsq(design[among], votes[name][among], rcond=None)[0][:-3]
        votes[name] -= among * (dummies @ effects)
    expected = static_rd(
        linearized(votes, 0.15), votes.x, h=0.15, covs=votes[["before"]].to_numpy()
    )
    res = fit(data, "price ~ approve + lag(price) | vote_margin", time_effects=True, bandwidth=0.15)
    assert res.params["tau[2]"] == pytest.approx(expected["estimate"], rel=1e-7)
    assert res.bse["tau[2]"] == pytest.approx(expected["se"], rel=1e-7)

"""Arithmetic on influence functions, degrees of freedom and critical values."""

import numpy as np
import pytest
from scipy import sparse, stats

from dynrd import inference
from dynrd.inference import Estimates


def test_operators_give_the_gradient():
    def function(a, b, c):
        return (a * b - c) / (a + c)

    values = np.array([2.0, -3.0, 5.0])
    own = Estimates(values, np.eye(3))
    found = function(own[0], own[1], own[2])
    steps = 1e-20j * np.eye(3)
    assert found.values[0] == pytest.approx(-11 / 7)
    np.testing.assert_allclose(
        found.influence[0], [function(*values + s).imag / 1e-20 for s in steps]
    )


def test_degrees_of_freedom_at_their_extremes():
    influence = np.array([[1.0, -1, 1, 1], [0, 0, 1e200, 0], [0, 0, 0, 0]])
    assert inference.satterthwaite_df(influence).tolist() == [10, 1, 1]
    assert inference.joint_df(influence[:1]) == pytest.approx(10)
    apart = np.array([[1.0, 2, 3, 0, 0], [0, 0, 0, 1, 1]])
    assert inference.joint_df_of_independent(inference.satterthwaite_df(apart)) == pytest.approx(
        inference.joint_df(apart)
    )


def test_sparse_deviations_have_the_degrees_of_freedom_of_dense_ones():
    rng = np.random.default_rng(0)
    influence = rng.normal(size=(5, 40)) * (rng.random((5, 40)) < 0.3)
    dense = np.vstack(
        [influence[:2] - influence[:2].mean(0), influence[2:] - influence[2:].mean(0)]
    )
    found = inference.deviation_df(sparse.csr_matrix(influence), np.array([0, 0, 1, 1, 1]))
    np.testing.assert_allclose(found, 3 * (dense**2).sum(1) ** 2 / (dense**4).sum(1) - 2)


def test_imbens_and_manski_s_value_runs_from_two_sided_to_one_sided():
    assert inference.imbens_manski_critical_value(0, 7, 0.05) == pytest.approx(2.364624)
    assert inference.imbens_manski_critical_value(50, np.inf, 0.05) == pytest.approx(1.644854)
    c = inference.imbens_manski_critical_value(0.5, np.inf, 0.05)
    assert stats.norm.cdf(c + 0.5) - stats.norm.cdf(-c) == pytest.approx(0.95)


def test_the_noncentrality_for_four_in_five_is_the_tabled_one():
    assert inference.Wald(0, 2).noncentrality(0.8, 0.05) == pytest.approx(9.635, abs=0.001)

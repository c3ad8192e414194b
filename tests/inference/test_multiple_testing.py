"""Romano and Wolf's adjustment, against integrals and other libraries."""

import numpy as np
import pytest
from scipy import integrate, stats
from statsmodels.stats.multitest import multipletests

from dynrd.inference.multiple_testing import romano_wolf

PVALUES = np.array([0.04, 1e-7, 0.3, 0.011, 0.8, 0.012])


def equicorrelated(rho, size=6):
    return rho + (1 - rho) * np.eye(size)


def chance_of_any(pvalue, n_tests, rho):
    """Integrate over the common factor, given which equicorrelated normals are independent."""
    z = stats.norm.isf(pvalue / 2)

    def given(factor):
        one = stats.norm.sf((z + np.array([-1, 1]) * rho**0.5 * factor) / (1 - rho) ** 0.5).sum()
        return (1 - (1 - one) ** n_tests) * stats.norm.pdf(factor)

    return integrate.quad(given, -9, 9, epsabs=0, epsrel=1e-4, points=[-z, z])[0]


@pytest.mark.parametrize("rho", [0.5, 0.9])
def test_equicorrelated_estimates_match_the_exact_integral(rho):
    order = PVALUES.argsort()
    steps = [chance_of_any(pvalue, 6 - j, rho) for j, pvalue in enumerate(PVALUES[order])]
    scale = np.array([1, -2, 300, 4e-3, -5, 6])
    adjusted = romano_wolf(PVALUES, equicorrelated(rho) * np.outer(scale, scale))
    np.testing.assert_allclose(adjusted[order], np.maximum.accumulate(steps), rtol=0.01)


def test_independent_estimates_get_the_holm_sidak_adjustment():
    expected = multipletests(PVALUES, method="holm-sidak")[1]
    np.testing.assert_allclose(romano_wolf(PVALUES, np.eye(6)), expected, rtol=0.01)


def test_copies_of_one_estimate_need_no_adjustment():
    np.testing.assert_allclose(romano_wolf(np.full(3, 0.03), np.ones((3, 3))), 0.03, rtol=1e-12)


def test_extreme_pvalues_and_singular_covariances_stay_between_the_plain_and_holm_pvalues():
    rng = np.random.default_rng(0)
    pvalues = np.array([0, 1e-300, 1e-200, 1e-12, 0.2, 0.2, 1])
    scores = rng.normal(size=(7, 3))
    scores[4] = 0
    adjusted = romano_wolf(pvalues, scores @ scores.T)
    assert (pvalues <= adjusted).all()
    assert (adjusted <= multipletests(pvalues, method="holm")[1] * (1 + 1e-12)).all()


def test_the_order_of_the_tests_does_not_matter():
    cov = np.cov(np.random.default_rng(0).normal(size=(6, 8)))
    reversed_ = romano_wolf(PVALUES[::-1], cov[::-1, ::-1])
    np.testing.assert_allclose(reversed_[::-1], romano_wolf(PVALUES, cov), rtol=1e-12)

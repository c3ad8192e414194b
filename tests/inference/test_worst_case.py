"""The worst bias against a linear program, and its interval against the noncentral chi-squared."""

import numpy as np
import pytest
from scipy import optimize, stats

from dynrd.inference.worst_case import half_width, worst_bias


def test_no_curve_on_a_fine_grid_is_worse_and_one_is_as_bad():
    rng, grid = np.random.default_rng(0), np.linspace(0, 1, 401)
    places = np.sort(rng.integers(40, 401, 12))
    lines = np.array([np.ones(12), grid[places]])
    weights = rng.normal(size=12)
    weights += np.linalg.lstsq(lines, [1, 0] - lines @ weights, rcond=None)[0]
    bends = np.diff(np.eye(len(grid)), 2, axis=0) / grid[1] ** 2
    found = optimize.linprog(
        -np.bincount(places, weights, len(grid)),
        A_ub=np.vstack([bends, -bends]),
        b_ub=np.ones(2 * len(bends)),
        bounds=[(0, 0)] * 2 + [(None, None)] * (len(grid) - 2),
    )
    assert worst_bias(weights, grid[places]) == pytest.approx(-found.fun, rel=5e-3)
    assert -found.fun > 1.1 * abs(weights @ grid[places] ** 2) / 2


@pytest.mark.parametrize("bias", [0.01, 0.5, 3, 40])
def test_the_half_width_leaves_alpha_outside(bias):
    assert half_width(2, bias, np.inf, 0.05) == pytest.approx(
        2 * stats.ncx2.isf(0.05, 1, (bias / 2) ** 2) ** 0.5
    )
    reach, error = half_width(2, bias, 4, 0.1), stats.t(4, bias, 2)
    assert error.sf(reach) + error.cdf(-reach) == pytest.approx(0.1)

"""The density test's sample, and coarse running variables."""

import re

import numpy as np
import pandas as pd
import pytest
import rddensity

from tests.helpers import cell, fit
from tests.messages import codes, raised


def scored(score, passed=None, cutoff=0):
    passed = score >= cutoff if passed is None else passed
    noise = np.random.default_rng(0).normal(size=len(score))
    data = pd.DataFrame({"id": range(len(score)), "year": 1, "x": score, "d": passed, "y": noise})
    return fit(data, "y ~ d | x", cutoff=cutoff, lookback=0, window=(0, 0))


def test_the_sample_is_printed(data, clean):
    assert f"all {data.vote_margin.count():,} votes, eligible or not" in str(clean.test_density())
    assert f"the {len(cell(data, 0)):,} eligible votes" in str(clean.test_density(True))
    n_early = data.vote_margin[data.year < 9].count()
    assert f"all {n_early} votes of the subset" in str(
        fit(data, subset=data.year < 9).test_density()
    )
    assert clean.plot_density(eligible=True).axes[0].get_ylabel() == "Eligible votes"


@pytest.mark.parametrize("ties_pass", [True, False])
def test_a_heap_of_ties_decides_the_test_or_escapes_it(ties_pass):
    smooth = np.linspace(-1, 1, 6000)
    score = np.append(smooth, np.zeros(150))
    res = scored(score, score >= 0 if ties_pass else score > 0)
    test, (found,) = res.test_density(), raised(res.test_density)
    assert found.code == "ties-at-cutoff"
    assert "150 votes" in found.message
    without = rddensity.rddensity(smooth, c=0).test["p_jk"]
    assert without > 0.05
    assert (test.pvalue > 0.05) == ties_pass
    assert "ties-at-cutoff" in str(test)
    # Only ties that decide the test come with the p-value that it has without them.
    quoted = [float(each) for each in re.findall(r"\d\.\d{3}", found.message)]
    assert quoted == ([] if ties_pass else [pytest.approx(without, abs=0.1)])


def test_ties_that_are_usual_or_decide_nothing():
    smooth = np.linspace(-1, 1, 6000)
    for score in (
        np.tile(np.arange(-30, 30), 50),
        np.append(smooth, np.zeros(5)),
        np.concatenate((smooth, smooth[3000:], np.zeros(150))),
    ):
        assert not codes(scored(score).test_density)


@pytest.mark.parametrize(
    ("step", "cutoff", "rule", "dtype"),
    [
        (1, 0, np.greater_equal, int),
        (1, 0, np.greater, int),
        (1, 0, np.less, int),
        (5, 12, np.greater, int),
        (0.1, 50, np.greater_equal, np.float32),
    ],
)
def test_bins_hold_equal_numbers_of_a_coarse_score_s_values(step, cutoff, rule, dtype):
    score = np.tile(cutoff // 10 * 10 + step * np.arange(-60, 60), 10).astype(dtype)
    res = scored(score, rule(score, cutoff), cutoff)
    for bins in (None, 17, 500):
        below, above = (c.datavalues for c in res.plot_density(bins=bins).axes[0].containers)
        assert len({*below[1:], *above[:-1]}) == 1
        assert below.sum() + above.sum() == len(score)

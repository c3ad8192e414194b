"""Designs whose standard errors would mislead get a warning or an error."""

import numpy as np
import pytest

from dynrd import EstimationWarning, OneStepRD, StackedRD, datasets, simulate
from tests.helpers import COHORTS, POOLED, assert_same, fit, refused, warned


def test_clusters_must_be_finer_than_cohorts(data):
    options = {"formula": COHORTS, "cov_type": "cluster", "window": (0, 0)}
    with refused("one cluster", "finer than the cohorts"):
        fit(data, cov_kwds={"groups": "year"}, **options)
    three_in_each = data.year * 3 + data.district % 3
    warned(data, "few-clusters", "dropped-cohort", cov_kwds={"groups": three_in_each}, **options)
    # With four in each cohort, the total is enough, but each side of a cohort has too few.
    res = fit(data, cov_kwds={"groups": data.year * 4 + data.district % 4}, **options)
    (found,) = (each for each in res.diagnostics if each.code == "few-clusters")
    assert found.event_times == (0,)


def test_time_effects_for_periods_with_few_votes(data):
    staggered = data.assign(year=data.year + data.district)
    warned(staggered, "few-votes-per-coefficient", time_effects=True, window=(0, 0))


def test_many_covariates_for_few_votes(data):
    formula = "price ~ approve + C(district % 80) | vote_margin"
    warned(data, "few-votes-per-coefficient", "dropped-covariates", formula=formula, window=(0, 0))


def test_small_stacked_cohorts(data):
    with pytest.warns(EstimationWarning, match="^small-cohorts: "):
        StackedRD.from_formula(POOLED, data[data.district < 100], window=(0, 1)).fit()


@pytest.mark.parametrize("options", [{}, {"time_effects": True}, {"cov_type": "HC2"}])
def test_an_exact_jump_is_reported_and_rounding_error_is_not_significant(data, options):
    res = warned(data.assign(price=data.approve), "exact-fit", window=(0, 2), **options)
    np.testing.assert_allclose(res.params, [1, 0, 0], atol=1e-12)
    np.testing.assert_allclose(res.pvalues, [0, 1, 1], atol=0.01)


@pytest.mark.parametrize("cls", [OneStepRD, StackedRD])
def test_a_regression_without_noise_recovers_the_effects_exactly(cls):
    data = simulate(2000, 12, seed=0, noise_sd=0, effect_sd=0, slope_sd=0, margin_effect=0).data
    with pytest.warns(EstimationWarning, match="^exact-fit: "):
        res = cls.from_formula(POOLED, data, window=(0, 5)).fit()
    np.testing.assert_allclose(res.params, [0.4, 0.3, 0.2, 0.1, 0, 0], atol=1e-10)
    assert res.pvalues["tau[5]"] > 0.5


def test_cohorts_that_differ_with_certainty(data):
    data["cohort"] = data.district % 3
    data["price"] = np.choose(data.cohort, [data.price, 0, data.approve])
    assert fit(data, COHORTS, window=(0, 0), subset=data.cohort > 0).test_cohorts().pvalue == 0
    assert fit(data, COHORTS, window=(0, 0)).test_cohorts().pvalue < 0.01


def test_hsu_shen_ignores_a_constant_in_cells_where_no_repeat_vote_passes():
    data = datasets.load_referenda()
    options = {"formula": POOLED + " + year", "estimand": "hsu-shen", "window": (1, 1)}
    assert_same(
        fit(data.assign(price=data.price + data.year), **options), fit(data, **options), rtol=1e-7
    )


@pytest.mark.parametrize("method", ["cellwise", "joint"])
def test_rare_histories_are_dropped_for_their_size_and_not_for_later_passes(data, method):
    res = fit(data, histories="all", cohorts=1, method=method)
    assert res.cells.xs(-2, level="tau")["skipped"].notna().any()
    (found,) = (each for each in res.diagnostics if each.code == "dropped-cohort")
    assert "too few votes" in found.message and "treated again" not in found.message
    assert "fewer cohorts" not in found.remedy and 'histories="untreated"' in found.remedy
    assert fit(data, cohorts=1, method=method).cells["skipped"].isna().all()
    assert {type(reason) for reason in res.cells["skipped"].dropna()} == {str}

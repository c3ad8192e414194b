"""A scenario for each code of dynrd.diagnostics.fits."""

import numpy as np
import pandas as pd

from dynrd import DynamicRD, OneStepRD, StackedRD
from tests import processes
from tests.diagnostics.scenario import scenario
from tests.helpers import COHORTS, POOLED, fit

AT_THE_VOTE = {"window": (0, 0), "lookback": 0}
ONE_LATER = {"window": (1, 1), "lookback": 0}


def panel(n=400, years=4, voting=0.5):
    """Simulate a small panel in which passing a vote has no effect."""
    rng, size = np.random.default_rng(0), n * years
    data = pd.DataFrame({"district": np.arange(size) // years, "year": np.arange(size) % years})
    margin = np.where(rng.random(size) < voting, rng.uniform(-1, 1, size), np.nan)
    data = data.assign(cohort=data.year, price=rng.normal(size=size), z=rng.normal(size=size))
    return with_margin(data, margin)


def with_margin(data, margin):
    return data.assign(vote_margin=margin, approve=1 * (margin >= 0))


def two_rounds(n=2000):
    """Simulate units that all vote in year 0, and give each a predetermined `z`."""
    data = panel(n, years=2, voting=1)
    return data.assign(z=data.z.groupby(data.district).transform("first"))


def with_covariates(n):
    return POOLED.replace("|", "".join(f"+ np.sin({k + 1} * z) " for k in range(n)) + "|")


@scenario("mass-points")
def rounded_margins(remedied):
    data = panel()
    if not remedied:
        data = with_margin(data, np.floor(10 * data.vote_margin) / 10 + 0.05)
    return fit(data, bandwidth=1, **AT_THE_VOTE)


@scenario("few-comparison-units")
def shared_ballots_that_are_all_followed_by_a_pass(remedied):
    data = two_rounds()
    data["passed_other"] = (data.year == 0) & (data.z > 0.5)
    passes = (data.year == 1) & (data.z > 0.5)
    data = with_margin(data, data.vote_margin.mask(passes, data.vote_margin.abs()))
    window = (0, 0 if remedied else 1)
    return fit(data, method="joint", window=window, lookback=0)


@scenario("extrapolation")
def a_condition_without_overlap(remedied):
    data = two_rounds()
    data["large"] = 1 * (data.z > 0.5)
    sure = (data.year == 1) & (data.large == 1)
    data = with_margin(data, data.vote_margin.mask(sure, data.vote_margin.abs()))
    subset = data.large == 0 if remedied else None
    return fit(data, conditional_on="z + large", subset=subset, method="joint", **ONE_LATER)


@scenario("slopes-differ")
def a_slope_for_each_cohort(remedied):
    data, _ = processes.uneven(0, "condition", n=4000)
    terms = "z:C(cohort)" if remedied else "z"
    return fit(data, COHORTS, conditional_on=terms, method="joint", **processes.DESIGN)


@scenario("inseparable-questions")
def questions_that_pass_together(remedied):
    data = panel()
    # Without subset=, build_panel treats the ballot as one question and makes no such column.
    if not remedied:
        data["passed_other"] = data.approve
    return fit(data, method="joint", **AT_THE_VOTE)


@scenario("later-passes-included")
def a_second_vote_in_the_same_period(remedied):
    data = panel()
    data["passed_later"] = (data.vote_margin < 0) & (data.district % 5 == 0)
    return fit(data, estimand="adte" if remedied else "hsu-shen", **AT_THE_VOTE)


@scenario("window-omits-vote")
def a_window_that_starts_after_the_vote(remedied):
    return OneStepRD.from_formula(POOLED, panel(), window=(0 if remedied else 1, 2)).fit()


@scenario("window-too-short")
def an_effect_that_outlasts_the_window(remedied):
    data = panel(years=8)
    data["price"] += 3 * (data.approve + data.groupby("district").approve.shift(fill_value=0))
    return OneStepRD.from_formula(POOLED, data, window=(0, 5 if remedied else 0), degree=1).fit()


def with_a_tiny_first_year():
    data = panel()
    return with_margin(data, data.vote_margin.where((data.year > 0) | (data.district < 16)))


@scenario("dropped-cohort")
def a_cohort_with_few_votes(remedied):
    return fit(with_a_tiny_first_year(), POOLED if remedied else COHORTS, **AT_THE_VOTE)


@scenario("small-cohorts")
def a_stacked_cohort_with_few_units(remedied):
    data = with_a_tiny_first_year()
    subset = data.year > 0 if remedied else None
    options = {"window": (0, 0), "degree": 1, "clean": 0}
    return StackedRD.from_formula(POOLED, data, subset=subset, **options).fit()


@scenario("dropped-event-time")
def a_window_longer_than_the_panel(remedied):
    return fit(panel(years=2), window=(0, 1 if remedied else 2), lookback=0)


@scenario("dropped-covariates")
def a_covariate_given_twice(remedied):
    terms = "z" if remedied else "z + I(2 * z)"
    return fit(panel(), f"price ~ approve + {terms} | vote_margin", **AT_THE_VOTE)


@scenario("empty-cohorts")
def votes_from_before_the_outcomes(remedied):
    data = panel(years=6)
    data["price"] = data.price.where(data.year >= 2)
    return fit(data, cohorts=3, subset=data.year >= 2 if remedied else None, **AT_THE_VOTE)


@scenario("missing-values")
def half_of_the_units_lack_outcomes(remedied):
    data = panel()
    known = data.district % 2 == 0
    data["price"] = data.price.where(known)
    return fit(data, subset=known if remedied else None, **AT_THE_VOTE)


@scenario("incomplete-votes")
def a_vote_without_its_covariate(remedied):
    data = panel()
    data.loc[data.vote_margin.first_valid_index(), "z"] = np.nan
    formula = POOLED if remedied else with_covariates(1)
    return OneStepRD.from_formula(formula, data, window=(0, 0)).fit()


@scenario("unrecorded-history")
def a_lookback_that_starts_before_the_panel(remedied):
    covered = (0, 3) if remedied else None
    return fit(panel(), absent="untreated", covered=covered, window=(0, 0), lookback=1)


@scenario("few-clusters")
def ten_clusters(remedied):
    data = panel()
    groups = data.district % (100 if remedied else 10)
    return fit(data, cov_type="cluster", cov_kwds={"groups": groups}, **AT_THE_VOTE)


@scenario("few-votes-per-coefficient")
def many_covariates(remedied):
    formula = with_covariates(2 if remedied else 25)
    return fit(panel(40), formula, bandwidth=1, method="joint", **AT_THE_VOTE)


@scenario("few-votes-per-coefficient")
def slopes_treated_as_known(remedied):
    method = "joint" if remedied else "cellwise"
    return fit(panel(40), with_covariates(15), bandwidth=1, method=method, **AT_THE_VOTE)


@scenario("few-votes-per-coefficient")
def periods_with_few_votes(remedied):
    options = {"time_effects": True, "method": "joint" if remedied else "cellwise", "bandwidth": 1}
    return fit(panel(3, years=100, voting=0.9), cohorts=10, **options, **AT_THE_VOTE)


@scenario("few-votes-per-coefficient")
def a_curve_through_four_comparison_units(remedied):
    data = two_rounds(400)
    first = data.vote_margin.groupby(data.district).transform("first")
    close_losers = data.district[(data.year == 0) & first.between(-0.3, 0)]
    treated_again = (data.year == 1) & data.district.isin(close_losers[4:])
    data = with_margin(data, data.vote_margin.where(data.year == 0).mask(treated_again, 0.5))
    width = 1 if remedied else 0.3
    return fit(data, method="joint", bandwidth=width, bias_bandwidth=width, **ONE_LATER)


@scenario("unclustered-copies")
def schools_that_share_a_vote(remedied):
    data = panel(100).assign(voter=lambda data: data.district)
    schools = pd.concat([data.assign(district=3 * data.district + k) for k in range(3)])
    options = {"cov_type": "cluster", "cov_kwds": {"groups": "voter"}} if remedied else {}
    return fit(schools.reset_index(drop=True), **options, **AT_THE_VOTE)


@scenario("exact-fit")
def an_outcome_that_is_zero_until_the_vote(remedied):
    data = two_rounds(400)
    data = with_margin(data, data.vote_margin.where(data.year == 0))
    data["price"] *= data.year
    return fit(data, window=(1 if remedied else 0, 1), lookback=0, bandwidth=1)


@scenario("dominant-cohort")
def one_noisy_cohort(remedied):
    data = panel()
    data["price"] *= np.where(data.year == 0, 20, 1)
    return fit(data, COHORTS, method="joint" if remedied else "cellwise", **AT_THE_VOTE)


@scenario("weak-first-stage")
def take_up_that_hardly_jumps(remedied):
    data = panel()
    data["approve"] = 1 * (data.vote_margin.notna() & (data.z < 0.3 * data.approve))
    return fit(data, fuzzy=True, method="joint", **AT_THE_VOTE)


@scenario("weak-denominator")
def a_ratio_to_an_unaffected_outcome(remedied):
    data = panel()
    return fit(data, **AT_THE_VOTE).per(fit(data, "z ~ approve | vote_margin", **AT_THE_VOTE))


@scenario("rare-repeat-passes")
def losers_that_seldom_pass_next(remedied):
    data = panel(1000, years=3, voting=1)
    rare = (data.year == 1) & (data.district % 50 > 0)
    data = with_margin(data, data.vote_margin.mask(rare, -data.vote_margin.abs()))
    options = {"estimand": "hsu-shen", "method": "joint", "lookback": 0}
    return fit(data, subset=data.year == 0, window=(0, 1 if remedied else 2), **options)


@scenario("narrow-bandwidth")
def a_bias_aware_fit_to_few_votes(remedied):
    model = DynamicRD.from_formula(POOLED, panel(), **AT_THE_VOTE)
    return model.fit_bias_aware(1, bandwidth=0.5 if remedied else 0.03)


@scenario("few-effective-votes")
def a_bias_aware_fit_to_a_rough_curve(remedied):
    model = DynamicRD.from_formula(POOLED, panel(), **AT_THE_VOTE)
    return model.fit_bias_aware(10_000, bandwidth=0.5 if remedied else None)


@scenario("prefer-joint-method")
def small_cohorts_fitted_one_by_one(remedied):
    return fit(panel(120), COHORTS, method="joint" if remedied else "cellwise", **AT_THE_VOTE)


@scenario("persistent-outcome")
def an_outcome_with_large_unit_effects(remedied):
    data = panel()
    data["price"] += 10 * np.sin(data.district)
    formula = "price ~ approve + lag(price) | vote_margin" if remedied else POOLED
    return fit(data, formula, **AT_THE_VOTE)


@scenario("dropped-outcome")
def an_outcome_that_a_merge_left_empty(remedied):
    data = panel()
    if not remedied:
        data["z"] = np.nan
    return fit(data, f"z + {POOLED}", **AT_THE_VOTE)


@scenario("repeated-outcome")
def an_outcome_that_is_named_twice(remedied):
    return fit(panel(), f"{'z' if remedied else 'price'} + {POOLED}", **AT_THE_VOTE)

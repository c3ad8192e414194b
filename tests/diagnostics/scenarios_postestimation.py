"""A scenario for each code of dynrd.diagnostics.postestimation, on simulated panels."""

from pathlib import Path

import numpy as np
import pandas as pd

from dynrd import EventStudyResults, OneStepRD
from tests.diagnostics.scenario import scenario
from tests.helpers import COHORTS, POOLED, fit
from tests.processes import OFFSETS, Votes

FIXTURES = Path(__file__).parents[1] / "fixtures"
QUICK = {"subset": "focal", "window": (0, 0), "bandwidth": 0.2}


def panel(n=300, n_cohorts=1, repeat_rate=0.1):
    """Give a panel with one studied vote for each district, around the year 2000."""
    votes = Votes(0, n, n_cohorts)
    return votes.panel(votes.noise(0.1), votes.draw(repeat_rate))


def without_outcomes(data, lost):
    return data.assign(price=data.price.mask(lost))


@scenario("placebo-rejects")
def winners_differ_before_the_vote(remedied):
    data = panel()
    won = (data.focal & data.approve).groupby(data.district).transform("any")
    return fit(data.assign(price=data.price + won), **QUICK | {"window": (-2, 0)})


@scenario("differential-attrition")
def losers_leave_the_data(remedied):
    data = panel(600)
    lost = (data.vote_margin < 0) & (data.z > 0)
    return fit(data if remedied else without_outcomes(data, lost), **QUICK).balance("z")


@scenario("different-samples")
def balance_among_votes_without_outcomes(remedied):
    data = panel()
    data = without_outcomes(data, data.district % 2 == 0)
    subset = data.focal & data.price.notna() if remedied else data.focal
    return fit(data, **QUICK | {"subset": subset}).balance("z")


@scenario("different-samples")
def difference_between_fits_on_other_votes(remedied):
    data = panel()
    fewer = without_outcomes(data, data.district % 4 == 0)
    options = QUICK | {"subset": data.focal & fewer.price.notna()} if remedied else QUICK
    return fit(data, **options).minus(fit(fewer, **options))


@scenario("different-samples")
def narrow_bandwidth_drops_cohorts(remedied):
    res = fit(panel(400, 6), POOLED if remedied else COHORTS, **QUICK)
    return res.sensitivity(bandwidth_multiples=0.2)


@scenario("dropped-group")
def group_of_two_districts(remedied):
    data = panel()
    data["area"] = np.where(data.district % 2, "north", "south")
    if not remedied:
        data.loc[data.district < 2, "area"] = "island"
    return fit(data, **QUICK).by("area")


@scenario("missing-term-values")
def subgroup_term_with_gaps(remedied):
    data = panel()
    data["urban"] = (data.district % 2).where(data.district % 7 > 0)
    subset = data.focal & data.urban.notna() if remedied else data.focal
    return fit(data, **QUICK | {"subset": subset}).by("urban")


@scenario("missing-term-values")
def intensity_with_gaps(remedied):
    data = panel()
    amount = 2 + data.district % 3
    data["amount"] = amount if remedied else amount.where(data.district % 7 > 0)
    return fit(data, **QUICK).per("amount")


@scenario("untestable-term")
def constant_in_a_balance_test(remedied):
    return fit(panel().assign(state=48), **QUICK).balance("z" if remedied else "z + state")


@scenario("post-treatment")
def balance_of_a_term_that_the_vote_decides(remedied):
    data = panel().assign(levy=lambda data: 3.0 * data.approve)
    return fit(data, **QUICK).balance("z" if remedied else "z + levy")


@scenario("ties-at-cutoff")
def heap_of_ties(remedied):
    x = np.append(np.linspace(-1, 1, 600), np.zeros(40))
    y = np.random.default_rng(0).normal(size=len(x))
    data = pd.DataFrame({"id": range(len(x)), "year": 1, "x": x, "d": x >= 0, "y": y})
    subset = data.x != 0 if remedied else None
    return fit(data, "y ~ d | x", lookback=0, **QUICK | {"subset": subset}).test_density()


@scenario("no-pretrend")
def bounds_with_a_short_lookback(remedied):
    res = fit(panel(repeat_rate=0.3), lookback=2 if remedied else 1, **QUICK | {"window": (0, 1)})
    return res.trend_bounds([0.1])


@scenario("no-pretrend")
def cohorts_in_which_nobody_or_everybody_passes_again(remedied):
    votes = Votes(0, 400, 2)
    data = votes.panel(votes.noise(0.1), np.outer(votes.cohort, [True, False, False]))
    res = fit(data, POOLED if remedied else COHORTS, **QUICK | {"window": (0, 1)})
    return res.trend_bounds([0.1])


@scenario("small-cohorts")
def equality_test_of_small_cohorts(remedied):
    res = fit(panel(160, 12), cohorts=2 if remedied else 12, method="joint", **QUICK)
    return res.test_cohorts()


@scenario("small-cohorts")
def trends_test_with_few_repeat_passes(remedied):
    res = fit(panel(80, repeat_rate=0.25), method="joint" if remedied else "cellwise", **QUICK)
    return res.test_common_trends([(2, 1)], horizon=1)


@scenario("unequal-intensity")
def amounts_grow_while_the_panel_ends(remedied):
    votes = Votes(0, 600, n_cohorts=5)
    amount = 1.5**votes.cohort
    price = np.outer(amount * votes.won, OFFSETS >= 0) + votes.noise(0.1)
    data = votes.panel(price, np.zeros((votes.n, 3)), size=0.0)
    data = data.assign(amount=amount[data.district]).query("year <= 2004")
    if remedied:
        return fit(data, **QUICK | {"window": (0, 3)}).per("amount")
    return OneStepRD.from_formula(POOLED, data, window=(0, 3), degree=1).fit().per("amount")


@scenario("failed-draws")
def permutations_with_too_few_weighted_votes(remedied):
    """A vote has no weight once it gets the outcomes of a district that voted in another year."""
    data = panel(300 if remedied else 24, 2, repeat_rate=0)
    data.loc[data.index[data.focal] - 1, "price"] = 9
    options = QUICK | {"weights": "I(1.0 * (lag(price) > 5))", "lookback": 0, "bandwidth": 1}
    return fit(data.query("1998 <= year <= 2003"), **options).calibrate(10)


def with_a_rare_indicator(n_votes, remedied):
    """Only the closest votes have the indicator, and permutations can move it away from them."""
    formula = POOLED if remedied else "price ~ approve + I(1.0 * (lag(price) > 5)) | vote_margin"
    data = panel()
    data.loc[data.vote_margin[data.focal].abs().nsmallest(n_votes).index - 1, "price"] = 9
    return fit(data, formula, **QUICK | {"bandwidth": 0.04})


@scenario("permutation-warnings")
def covariate_is_constant_in_many_permutations(remedied):
    return with_a_rare_indicator(2, remedied).calibrate(8)


@scenario("permutation-note")
def covariate_is_constant_in_a_few_permutations(remedied):
    return with_a_rare_indicator(12, remedied).calibrate(30)


@scenario("permutation-precision")
def covariate_that_stays_with_the_vote(remedied):
    data = panel()
    data["price"] += data.z
    return fit(data, "price ~ approve + z | vote_margin", **QUICK).calibrate(3)


@scenario("period-shocks")
def shocks_common_to_a_year(remedied):
    data = panel(200, 2)
    data["price"] += 4 * (data.year % 2)
    return fit(data, time_effects=remedied, **QUICK).calibrate(20)


@scenario("split-clusters")
def clusters_that_cut_through_units(remedied):
    data = panel()
    data["county"] = (data.district + (0 if remedied else data.year)) % 50
    options = {"cov_type": "cluster", "cov_kwds": {"groups": "county"}, "subset": None}
    return fit(data, lookback=0, **QUICK | options).calibrate(1)


@scenario("outdated-file")
def cohorts_of_a_stacked_fit_from_version_1(remedied):
    res = EventStudyResults.load(FIXTURES / "stacked_v1.npz")
    return (res.model.fit() if remedied else res).test_cohorts()


@scenario("legacy")
def estimator_of_version_2(remedied):
    res = EventStudyResults.load(FIXTURES / "later_v2.npz")
    return (res.model.fit() if remedied else res).first_stage()


@scenario("extrapolated-effect")
def effect_far_outside_the_votes(remedied):
    het = fit(panel(), method="joint", **QUICK).heterogeneity("z")
    return het.at({"z": 1 if remedied else 10})


@scenario("dropped-event-time")
def slope_on_a_category_without_later_outcomes(remedied):
    data = panel()
    data["area"] = (data.district % 3).clip(upper=1 if remedied else 2)
    data = without_outcomes(data, (data.district % 12 == 2) & (data.year > 2000))
    if not remedied:
        data.loc[(data.area == 2) & (data.district % 12 != 2), "area"] = 1
    return fit(data, method="joint", **QUICK | {"window": (0, 1)}).heterogeneity("C(area)")

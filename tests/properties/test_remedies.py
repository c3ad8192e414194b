"""Following a message's remedy makes the message go away, whatever else the model was given.

Each trouble spoils a case, and gives a call, its code or words of its error, and the call that
follows the remedy. It gives None for a case that cannot have the trouble.
"""

import functools
import re

import numpy as np
import pytest

from tests.properties.cases import QUICK, assign_options, clash, record_call
from tests.properties.lists import MODELS


def pasted(case, pattern, text):
    return case.but(**eval(f"dict({re.search(pattern, text)[0]})", {"data": case.data}))


def refit(broken, words, pattern):
    """Paste the option that `pattern` finds in the message."""
    return broken.fit, words, lambda text: pasted(broken, pattern, text).fit()


def an_omitted_cutoff(case):
    if case.is_dynamic:
        broken = case.but(running="I(50 + margin)", cutoff=0, treatment="approve")
        return refit(broken, "Every vote is on one side", r"cutoff=[\d.]+")
    return None


def a_few_contradicted_votes(case):
    if case.is_dynamic and "treatment" not in case.settings:
        broken = case.but(treatment="I(abs(approve - slip))")
        return refit(broken, "contradicts the side", r'mismatch="\w+"')
    return None


def many_contradicted_votes(case):
    names = [case.model, *case.options, "fuzzy"]
    if case.is_dynamic and not clash(names):
        return refit(case.but(treatment="I(abs(approve - defies))"), "contradicts", "fuzzy=True")
    return None


def the_wrong_method(case):
    if case.model == "cellwise" and "estimand" not in case.settings:
        return refit(case.but(conditional_on="income"), "needs fit(", r'method="\w+"')
    return None


def a_record_that_ends_early(case):
    data, late = case.data.copy(), case.data.year > 2008
    data.loc[late, "margin"] = np.nan
    data.loc[late, ["approve", "held", "defies", "slip"]] = 0
    return refit(case.but(data, covered=None), "votes-end-early", r"covered=\(.*?\)")


def a_lookback_before_the_panel(case):
    if case.is_dynamic and case.settings["lookback"] > 1 and not case.settings.get("balanced"):
        broken = case.but(absent="untreated", covered=None, covariates=None, weights=None)
        return refit(broken, "unrecorded-history", r"covered=\(.*?\)")
    return None


def missing_thresholds(case):
    data = case.data.assign(threshold=np.where(case.data.district % 40, 0, np.nan))
    broken = case.but(data, running="margin", cutoff="threshold", subset=None)
    return refit(broken, "cutoff 'threshold' is missing", r"subset=\S+\(\)")


def missing_weights(case):
    data = case.data.assign(pupils=case.data.pupils.where(case.data.district % 10 > 0))
    broken = case.but(data, weights="pupils", subset=None)
    if case.is_dynamic:
        return refit(broken, "weight 'pupils' is missing", r"subset=\S+\(\)")
    return broken.fit, "missing-weights", lambda _: broken.but(data.fillna({"pupils": 0})).fit()


def a_post_treatment_subgroup(case):
    def call(term):
        return lambda *_: case.res.by(term)

    broken = call("I(spending > 2)")
    recorded = record_call(broken)
    words = "post-treatment"
    # If the term also parts winners from losers, no group can be fitted. The error then names that
    # cause or, if the cohorts are only too small, quotes the diagnostic.
    if recorded.value is None:
        words = "predetermined" if "predetermined" in recorded.text else "If the vote affects it"
    return broken, words, call("I(lag(spending, 3) > 1)")


def fits_on_different_votes(case):
    known = case.data.district % 3 > 0
    other = case.but(case.data.assign(price=case.data.price.where(known)))

    def same_subset(_):
        return case.among(known).res.minus(other.among(known).res)

    return lambda: case.res.minus(other.res), "different-samples", same_subset


def votes_that_have_no_outcome(case):
    known = case.data.district % 2 > 0
    broken = case.but(case.data.assign(price=case.data.price.where(known)))
    if {"balanced", "lagged outcome"} & set(case.options):  # Those leave them out already.
        return None

    def balance(case):
        return lambda *_: case.res.balance("wealth")

    return balance(broken), "different-samples", balance(broken.among(known))


TROUBLES = [
    an_omitted_cutoff,
    a_few_contradicted_votes,
    many_contradicted_votes,
    the_wrong_method,
    a_record_that_ends_early,
    a_lookback_before_the_panel,
    missing_thresholds,
    missing_weights,
    a_post_treatment_subgroup,
    fits_on_different_votes,
    votes_that_have_no_outcome,
]


@functools.cache
def quick_cases(model):
    return assign_options(model, 0, QUICK)[::-1]


def assert_ended(call, words, follow):
    before = record_call(call)
    assert words in (before.text if before.value is None else before.codes)
    after = record_call(follow, before.text)
    assert after.value is not None, after.text
    assert words not in after.text


@pytest.mark.parametrize("trouble", TROUBLES)
def test_a_remedy_ends_its_message_in_each_model(trouble):
    found = [next(filter(None, map(trouble, quick_cases(model))), None) for model in MODELS]
    assert any(found)
    for each in filter(None, found):
        assert_ended(*each)


@pytest.mark.slow
def test_a_remedy_ends_its_message_in_each_case(case):
    for each in filter(None, (trouble(case) for trouble in TROUBLES)):
        assert_ended(*each)

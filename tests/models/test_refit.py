"""A refit equals the fit that is made from scratch."""

import copy
import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, example, given, settings
from hypothesis import strategies as st

from dynrd import Ballots, DynamicRD, FormulaError, OneStepRD, StackedRD, datasets
from tests.helpers import assert_same, fit, refused
from tests.properties import panels
from tests.properties.cases import Case, record_call, takes
from tests.properties.lists import MODELS, OPTIONS

pytestmark = pytest.mark.filterwarnings("ignore::dynrd.EstimationWarning")

PLAIN = "price ~ approve | margin"
KEYS = {"unit": "district", "time": "year", "window": (-1, 2), "lookback": 2}
COUNTY = {"cov_type": "cluster", "cov_kwds": {"groups": "county"}}
OF_FORMULA = {"treatment", "running", "cohort"}
CHANGES = [name for name, own in OPTIONS.items() if not {"votes", "holes"} & set(own)]


@pytest.fixture(scope="module")
def panel():
    return panels.draw(0)


def loaded(results):
    return pickle.loads(pickle.dumps(results))


def check_against_scratch(model, first, second, other_method):
    first, second = (
        tuple(name for name in names if takes(model, OPTIONS[name])) for names in (first, second)
    )
    base = Case(model, first, 0)
    if base.is_dynamic and "recommended" in second:  # Then nobody has chosen a method.
        base = base.but(method=None)
    if base.recorded.value is None:
        return
    changes = {key: value for name in second for key, value in OPTIONS[name].items()}
    if base.is_dynamic and other_method:
        changes["method"] = "joint" if model == "cellwise" else "cellwise"
    scratch = base.but(**changes)
    if changes.get("cov_type", "cluster") != "cluster" and "cov_kwds" not in changes:
        scratch = scratch.but(cov_kwds=None)
    if OF_FORMULA & set(changes):
        changes = {key: changes[key] for key in set(changes) - OF_FORMULA - {"covariates"}}
        made = record_call(scratch.make).value
        if made is None:
            return
        changes["formula"] = made.formula
    elif "cohorts" in changes:
        scratch = scratch.but(cohort=None)
    found = record_call(lambda: base.res.refit(**changes))
    expected = scratch.recorded
    assert found.text == expected.text
    if expected.value is None:
        return
    assert_same(found.value, expected.value)
    assert str(found.value.summary()) == str(expected.value.summary())

    from_file = record_call(lambda: loaded(base.res).refit(**changes))
    if from_file.value is None:
        assert "Loaded results" in from_file.text
    else:
        assert_same(from_file.value, expected.value)
    row = base.res.sensitivity(specifications={"row": changes}).summary_frame().loc["specification"]
    row = row.loc["row"].dropna(subset="estimate")
    frame = expected.value.summary_frame().loc[row.index]
    assert len(row) and np.allclose(row[["estimate", "se"]], frame[["estimate", "se"]], 1e-9, 1e-12)


def property_test(examples):
    quiet = list(HealthCheck)

    @settings(max_examples=examples, derandomize=True, deadline=None, suppress_health_check=quiet)
    @given(
        st.sampled_from(["cellwise", "joint", *MODELS]),
        st.lists(st.sampled_from(list(OPTIONS)), max_size=3, unique=True),
        st.lists(st.sampled_from(CHANGES), min_size=1, max_size=2, unique=True),
        st.booleans(),
    )
    @example("joint", ["by county", "automatic cohorts"], ["HC3", "donut"], False)
    def test(model, first, second, other_method):
        check_against_scratch(model, first, second, other_method)

    return test


test_a_refit_equals_the_fit_from_scratch = property_test(1)
test_many_refits_equal_the_fit_from_scratch = pytest.mark.extended(property_test(60))


@pytest.mark.parametrize("change", [{"method": "joint"}, {"defaults": "recommended"}, {"p": 2}])
def test_only_the_options_that_were_not_passed_follow_a_change(panel, change):
    for passed in ({}, {"cov_type": "nn", "q": 3, "time_effects": False, "min_obs": 5}):
        res = fit(panel, PLAIN, **KEYS, **passed)
        assert_same(loaded(res).refit(**change), fit(panel, PLAIN, **KEYS, **passed, **change))


def test_clusters_are_dropped_only_with_their_cov_type(panel):
    res = fit(panel, PLAIN, **KEYS, defaults="recommended", cov_kwds={"groups": "county"})
    assert res.refit(cov_type="HC2").cov_type == "HC2"
    with refused("no use for the key 'groups'"):
        res.refit(defaults="paper")


def test_python_names_keep_their_values(panel):
    def build():
        limits = [0.0]

        def above(values):
            return 1.0 * (values > limits[0])

        scale = np.array([2.0])
        formula = "I(scale[0] * price) ~ approve + above(income) | margin"
        res = DynamicRD.from_formula(formula, panel, **KEYS).fit()
        scale[0] = 5
        return res

    res = build()
    scale = above = None  # noqa: F841
    data = panel.assign(y=2 * panel.price, z=1.0 * (panel.income > 0))
    expected = fit(data, "y ~ approve + z | margin", donut=0.05, **KEYS)
    assert_same(copy.copy(res).refit(donut=0.05), expected)
    again = pickle.loads(pickle.dumps(res.model)).fit()
    with refused("'above'", "eval_env=0", error=FormulaError):
        again.refit(donut=0.05)
    scale = [-2]  # noqa: F841
    expected = fit(data, "y ~ approve | margin", **KEYS)
    assert_same(res.refit(covariates="", eval_env=0), expected, scale=-1)


def test_a_later_edit_of_the_clusters_does_not_reach_a_refit(panel):
    for cls, options in ((DynamicRD, KEYS), (OneStepRD, {"window": (0, 1)})):
        groups = panel.county.to_numpy().copy()
        res = cls.from_formula(PLAIN, panel, **options).fit(
            **COUNTY | {"cov_kwds": {"groups": groups}}
        )
        groups[:] = 0
        expected = cls.from_formula(PLAIN, panel, subset="wanted", **options).fit(**COUNTY)
        assert_same(res.refit(subset="wanted"), expected)


@pytest.mark.extended
def test_new_data_and_ballots():
    finances, bonds = datasets.load_simulated_bond_tables()
    keys = {"unit": "district", "date": "date", "year_end": 8, "yes": "yes", "no": "no"}
    ballots = Ballots(bonds, treatment="passed", **keys)
    options = {"window": (0, 1), "defaults": "recommended"}
    formula = "debt_service + instruction ~ passed + own_lag() | margin"
    fits = fit(finances, formula, ballots=ballots, **options)
    fewer = finances[finances.year < finances.year.max()]
    some = ballots.select(np.arange(len(bonds)) % 4 > 0)
    found = fits.refit(data=fewer, ballots=some, covariates="own_lag(2)")
    expected = fit(fewer, formula.replace("lag()", "lag(2)"), ballots=some, **options)
    assert list(found) == list(expected)
    for outcome in expected:
        assert_same(found[outcome], expected[outcome])
    assert list(fits["instruction"].refit(formula=formula)) == list(fits)


def test_a_model_of_arrays(panel):
    def made(**options):
        arrays = panel.price.rename("house price"), panel.approve, panel.margin.to_numpy()
        keys = KEYS | {"unit": panel.district, "time": panel.year}
        return DynamicRD(*arrays, conditional_on=panel.wealth, **keys, **options).fit(
            method="joint"
        )

    res = made(covariates=panel[["income", "urban"]], cohort=panel.era)
    expected = made(covariates=panel.urban, cohorts=3, donut=0.02)
    for each in (res, loaded(res)):
        assert_same(each.refit(covariates="urban", cohorts=3, donut=0.02), expected)
    with refused("made from arrays"):
        res.refit(data=panel)


def test_loaded_results_drop_terms_and_keep_their_clusters(panel):
    options = KEYS | COUNTY
    res = loaded(fit(panel, "price ~ approve + lag(price) + C(region) | margin", **options))
    assert_same(res.refit(covariates="", cohorts=2), fit(panel, PLAIN, cohorts=2, **options))
    lagged = fit(panel, "price ~ approve + lag(price) | margin", **options)
    assert_same(loaded(res.refit(covariates="own_lag()")).refit(**COUNTY), lagged)
    # The file cannot say which region a vote without a lagged price is in.
    needy = [{"covariates": "C(region)"}, {"covariates": "income"}, {"weights": "pupils"}]
    for changes in (*needy, {"data": panel}, {"cov_kwds": {"groups": "region"}}):
        with refused("Loaded results", "Make the model again"):
            res.refit(**changes)
        with refused("Loaded results", '"row"'):
            res.sensitivity(specifications={"row": changes})
    stacked = StackedRD.from_formula(PLAIN, panel, window=(0, 1), clean=1, degree=1).fit(**COUNTY)
    expected = StackedRD.from_formula(PLAIN, panel, window=(0, 1), clean=2, degree=1).fit(**COUNTY)
    assert_same(loaded(stacked).refit(clean=2), expected)


def test_a_group_stays_that_group(panel):
    options = KEYS | {"defaults": "recommended"}
    group = fit(panel, PLAIN, **options).by("urban")[1]
    assert_same(group, fit(panel, PLAIN, subset="urban", **options))
    found = group.refit(covariates="income", weights="pupils")
    formula = "price ~ approve + income | margin"
    assert_same(found, fit(panel, formula, subset="urban", weights="pupils", **options))
    assert "urban = 1" in str(found.summary())
    with refused("by()"):
        group.refit(subset="wanted")


def test_mistakes_are_named(panel):
    res = fit(panel, PLAIN, **KEYS)
    with refused("Did you mean 'covariates'", error=TypeError):
        res.refit(covariate="income")
    with refused("covariates= takes terms", error=FormulaError):
        res.refit(covariates=panel.income)
    with refused("fit that it came from"):
        res.first_stage().refit(p=2)
    with refused("no sample of its own"):
        res.minus(res.refit(p=2)).refit(p=1)
    with refused("bias"):
        DynamicRD.from_formula("price + spending ~ approve | margin", panel).fit_bias_aware(
            1
        ).refit()
    with refused('only cov_type="cluster"'):
        OneStepRD.from_formula(PLAIN, panel).fit(cov_type="HC1")


def test_a_refit_raises_its_own_warnings_once(panel):
    res = fit(panel, PLAIN, **KEYS)
    groups = pd.Series(panel.district % 5, name="few")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        res.refit(cov_type="cluster", cov_kwds={"groups": groups})
    assert [each.message.diagnostic.code for each in caught] == ["few-clusters"]
    assert caught[0].filename == __file__

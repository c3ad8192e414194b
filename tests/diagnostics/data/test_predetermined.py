"""Terms that the vote itself moves."""

import numpy as np
import pytest

from dynrd import DynamicRD, OneStepRD, datasets
from tests import processes
from tests.helpers import POOLED, RECOMMENDED, at, fit, flat
from tests.messages import MODELS, codes, codes_in, codes_of, raised

MOVED, COPIES = "post-treatment", "unclustered-copies"


def blamed(call, *arguments, **options):
    """Return the message of a call's one post-treatment diagnostic."""
    (found,) = [each for each in raised(call, *arguments, **options) if each.code == MOVED]
    return found.message


@pytest.fixture
def data(data):
    rng = np.random.default_rng(0)
    return data.assign(
        debt=data.groupby("district").approve.cumsum() * 0.2
        + data.approve
        + rng.normal(0, 0.2, len(data)),
        amount=data.approve * np.exp(rng.normal(0, 2.5, len(data))),
        size=rng.uniform(1, 2, len(data)),
        rare=data.district % 97,
    )


@pytest.mark.parametrize("cls", MODELS)
@pytest.mark.parametrize(
    "term",
    [
        "I(price - lag(price))",
        "lag(price, 0)",
        "np.tanh(Q('price'))",
        "I(approve * size)",
        "amount",
        "debt",
    ],
)
@pytest.mark.extended
def test_every_model_names_a_covariate_that_the_vote_moves(data, cls, term):
    model = cls.from_formula(f"price ~ approve + size + {term} | vote_margin", data)
    assert repr(term) in blamed(model.fit)
    assert MOVED not in codes_of(data, f"price ~ approve + lag({term}) | vote_margin", cls)


def test_stored_copies_of_later_outcomes_and_later_passes_are_named(bond_panel):
    paths = bond_panel.groupby("district").debt_service
    bond_panel = bond_panel.assign(
        stored=np.arcsinh(bond_panel.debt_service), lead=paths.shift(-2), before=paths.shift(2)
    )
    formula = "debt_service ~ passed + {} | margin"
    for term in ("stored", "lead", "passed_later"):
        assert repr(term) in blamed(fit, bond_panel, formula.format(term), window=(0, 1))
    assert MOVED not in codes(fit, bond_panel, formula.format("before"), window=(0, 1))


def test_a_jump_that_only_shows_beside_the_last_outcome_is_named(data):
    data["price"] += 30 * np.random.default_rng(0).normal(size=401)[data.district]
    data["mean"] = data.price + data.approve + data["size"]
    assert "'mean'" in blamed(fit, data, "price ~ approve + mean | vote_margin")


def test_analyses_show_the_fit_s_warning_without_raising_it_again(data):
    res = fit(data, "price ~ approve + debt | vote_margin", method="joint")
    calls = [res.trend_bounds, res.test_common_trends, lambda: res.balance("size")]
    for call in [*calls, lambda: res.sensitivity(donuts=0.01)]:
        assert f"Warning ({MOVED})" in flat(call().summary())
        assert MOVED not in codes(call)
    for test in (res.test_placebo(), res.by("I(size > 1.5)").test()):
        assert MOVED in str(test)


def test_conditions_weights_cohorts_and_subgroups_are_checked_too(data, clean):
    assert "condition 'debt'" in blamed(fit, data, conditional_on="debt", method="joint")
    assert "weight 'np.exp(debt)'" in blamed(fit, data, weights="np.exp(debt)")
    assert "cohort 'I(price > 0)'" in blamed(fit, data, POOLED + " + I(price > 0)")
    for res in (fit(data), OneStepRD.from_formula(POOLED, data).fit()):
        assert "subgroup 'I(debt + size > 2.3)'" in blamed(res.by, "I(debt + size > 2.3)")
        assert MOVED not in codes(res.by, "I(lag(price) > 0)")


@pytest.mark.parametrize("cls", MODELS)
def test_every_model_names_a_subset_that_the_vote_moves(data, cls):
    for subset in ("debt + size > 2.3", "price > price.median()", "approve == 0 or amount > 1"):
        model = cls.from_formula(POOLED, data, subset=data.eval(subset))
        assert MOVED in codes_in(model._dataset)


@pytest.mark.parametrize(
    "subset",
    [
        "size > 1.5",
        "year < year.median()",
        "vote_margin < 0 or vote_margin > 0.03",
        "size > 1.2 and -0.04 < vote_margin < 0.2 and abs(vote_margin) > 0.01",
    ],
)
def test_a_settled_subset_or_one_of_margins_is_left_alone(data, subset):
    model = DynamicRD.from_formula(POOLED, data, subset=data.eval(subset))
    assert MOVED not in codes_in(model._dataset)
    shifted = "price ~ approve | I(50 - vote_margin)"
    assert MOVED not in codes_of(data, shifted, OneStepRD, subset=data.eval(subset))


@pytest.mark.parametrize("subset", ["focal", "focal and z > 0", "focal and cohort == 2"])
def test_leaving_out_re_runs_that_all_pass_is_no_sign(subset):
    data, _ = processes.confounded(0, n=10_000)
    assert MOVED not in codes_of(data, subset=data.eval(subset), window=(0, 3))


def test_the_check_reads_arrays_and_a_regression_with_no_cutoff(data):
    keys = {"unit": data.district, "time": data.year, "covariates": data.debt}
    assert MOVED in codes(DynamicRD(data.price, data.approve, data.vote_margin, **keys).fit)
    assert MOVED in codes_of(data, "price ~ approve + debt | I(50 + vote_margin)", OneStepRD)


@pytest.mark.parametrize(
    "formula",
    [
        "price ~ approve + C(rare) | vote_margin",
        "I(price / size) ~ approve + size | vote_margin",
        "price ~ I(vote_margin >= 0 * size) + size | vote_margin",
        "price ~ approve + I(vote_margin**3) | vote_margin",
        "price ~ approve + np.exp(5 * vote_margin) | vote_margin",
    ],
)
def test_settled_terms_are_left_alone(data, formula):
    assert MOVED not in codes_of(data, formula)


def test_copies_of_one_vote_are_no_jump(data):
    copies = data.loc[data.index.repeat(12)].assign(pupil=np.tile(range(12), len(data)))
    options = {"unit": ["district", "pupil"], "time": "year", "window": (0, 0)}
    assert MOVED not in codes(fit, copies, "price ~ approve + size | vote_margin", **options)


def test_texas_s_lags_are_settled(texas):
    formula = "debt_service ~ passed + lag(debt_service) + np.log(lag(pupils)) | margin"
    assert MOVED not in codes(
        fit, texas, **RECOMMENDED | {"formula": formula}, weights="lag(pupils)"
    )


def test_copies_of_one_vote_must_share_a_cluster(data):
    copies = data.loc[data.index.repeat(3)].assign(school=np.tile(range(3), len(data)))
    options = {"unit": ["district", "school"], "time": "year", "window": (0, 1)}
    for cls in MODELS:
        assert COPIES in codes_of(copies, cls=cls, **options)
    assert COPIES in codes(fit, copies, cov_type="cluster", **options)
    by_district = {"cov_type": "cluster", "cov_kwds": {"groups": "district"}}
    assert COPIES not in codes(fit, copies, **by_district, **options)
    for digits in (1, 2, 3):
        assert COPIES not in codes(fit, data.round({"vote_margin": digits}))


def test_a_stored_threshold_of_the_outcome_is_named(bond_panel):
    bond_panel["big"] = (bond_panel.debt_service > 1500).where(
        bond_panel.debt_service.notna(), False
    )
    bond_panel["was_big"] = bond_panel.groupby("district").big.shift(fill_value=False)
    for formula in ("debt_service ~ passed + {} | margin", "debt_service ~ passed | margin + {}"):
        assert "'big'" in blamed(fit, bond_panel, formula.format("big"), window=(0, 1))
        assert MOVED not in codes(fit, bond_panel, formula.format("was_big"), window=(0, 1))


def test_a_lagged_covariate_is_not_told_to_be_lagged():
    data = datasets.load_referenda()
    data["price"] += 10 * np.nan_to_num(at(data, "approve", 1))
    res = fit(data, "price ~ approve + lag(price) | vote_margin", window=(0, 0))
    (found,) = (each for each in res.diagnostics if each.code == MOVED)
    assert "already lagged" in found.remedy and "lag(x)" not in found.remedy

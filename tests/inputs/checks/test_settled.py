"""Terms that the vote itself moves."""

import numpy as np
import pytest

from dynrd import DynamicRD, OneStepRD
from tests import processes
from tests.helpers import POOLED, RECOMMENDED, fit, flat
from tests.messages import MODELS, said, said_of

MOVED = "If the vote moves it"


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
    ("term", "sign"),
    [
        ("I(price - lag(price))", "reads the outcome"),
        ("lag(price, 0)", "reads the outcome"),
        ("np.tanh(Q('price'))", "reads the outcome"),
        ("I(approve * size)", "reads the treatment"),
        ("amount", "constant among the untreated"),
        ("debt", "jumps at the cutoff"),
    ],
)
def test_every_model_names_a_covariate_that_the_vote_moves(data, cls, term, sign):
    text = said_of(data, f"price ~ approve + size + {term} | vote_margin", cls)
    assert sign in text
    assert text.count(MOVED) == 1
    assert MOVED not in said_of(data, f"price ~ approve + lag({term}) | vote_margin", cls)


def test_stored_copies_of_later_outcomes_and_later_passes_are_named(bond_panel):
    paths = bond_panel.groupby("district").debt_service
    bond_panel = bond_panel.assign(
        stored=np.arcsinh(bond_panel.debt_service), lead=paths.shift(-2), before=paths.shift(2)
    )
    signs = {"stored": "is the outcome", "lead": "is the outcome", "passed_later": "reads whether"}
    for term, sign in (signs | {"before": None}).items():
        text = said(fit, bond_panel, f"debt_service ~ passed + {term} | margin", window=(0, 1))
        assert sign in text if sign else MOVED not in text


def test_a_jump_that_only_shows_beside_the_last_outcome_is_named(data):
    data["price"] += 30 * np.random.default_rng(0).normal(size=401)[data.district]
    data["mean"] = data.price + data.approve + data["size"]
    assert "jumps at the cutoff" in said(fit, data, "price ~ approve + mean | vote_margin")


def test_analyses_show_the_fit_s_warning_without_raising_it_again(data):
    res = fit(data, "price ~ approve + debt | vote_margin", method="joint")
    calls = [res.trend_bounds, res.test_common_trends, lambda: res.balance("size")]
    for call in [*calls, lambda: res.sensitivity(donuts=0.01)]:
        assert MOVED in flat(call().summary())
        assert MOVED not in said(call)
    for test in (res.test_placebo(), res.by("I(size > 1.5)").test()):
        assert MOVED in str(test)


def test_conditions_weights_cohorts_and_subgroups_are_checked_too(data, clean):
    assert "condition 'debt' jumps" in said(fit, data, conditional_on="debt", method="joint")
    assert "weight 'np.exp(debt)' jumps" in said(fit, data, weights="np.exp(debt)")
    assert "cohort 'I(price > 0)' reads" in said(fit, data, POOLED + " + I(price > 0)")
    for res in (fit(data), OneStepRD.from_formula(POOLED, data).fit()):
        assert "subgroup 'I(debt + size > 2.3)' " in said(res.by, "I(debt + size > 2.3)")
        assert MOVED not in said(res.by, "I(lag(price) > 0)")


@pytest.mark.parametrize("cls", MODELS)
def test_every_model_names_a_subset_that_the_vote_moves(data, cls):
    signs = {
        "debt + size > 2.3": "jumps at the cutoff",
        "price > price.median()": "is the outcome",
        "approve == 0 or amount > 1": "is constant among the untreated",
    }
    for subset, sign in signs.items():
        assert f"The subset {sign}" in said_of(data, cls=cls, subset=data.eval(subset))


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
    assert MOVED not in said_of(data, subset=data.eval(subset))
    shifted = "price ~ approve | I(50 - vote_margin)"
    assert MOVED not in said_of(data, shifted, OneStepRD, subset=data.eval(subset))


@pytest.mark.parametrize("subset", ["focal", "focal and z > 0", "focal and cohort == 2"])
def test_leaving_out_re_runs_that_all_pass_is_no_sign(subset):
    data, _ = processes.confounded(0, n=10_000)
    assert MOVED not in said_of(data, subset=data.eval(subset), window=(0, 3))


def test_the_check_reads_arrays_and_a_regression_with_no_cutoff(data):
    keys = {"unit": data.district, "time": data.year, "covariates": data.debt}
    assert MOVED in said(DynamicRD(data.price, data.approve, data.vote_margin, **keys).fit)
    assert MOVED in said_of(data, "price ~ approve + debt | I(50 + vote_margin)", OneStepRD)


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
    assert MOVED not in said_of(data, formula)


def test_copies_of_one_vote_are_no_jump(data):
    copies = data.loc[data.index.repeat(12)].assign(pupil=np.tile(range(12), len(data)))
    options = {"unit": ["district", "pupil"], "time": "year", "window": (0, 0)}
    assert MOVED not in said(fit, copies, "price ~ approve + size | vote_margin", **options)


def test_texas_s_lags_are_settled(texas):
    formula = "debt_service ~ passed + lag(debt_service) + np.log(lag(pupils)) | margin"
    assert MOVED not in said(
        fit, texas, **RECOMMENDED | {"formula": formula}, weights="lag(pupils)"
    )


def test_copies_of_one_vote_must_share_a_cluster(data):
    copies = data.loc[data.index.repeat(3)].assign(school=np.tile(range(3), len(data)))
    options = {"unit": ["district", "school"], "time": "year", "window": (0, 1)}
    for cls in MODELS:
        assert "look like copies" in said_of(copies, cls=cls, **options)
    assert "look like copies" in said(fit, copies, cov_type="cluster", **options)
    by_district = {"cov_type": "cluster", "cov_kwds": {"groups": "district"}}
    assert "look like copies" not in said(fit, copies, **by_district, **options)
    for digits in (1, 2, 3):
        assert "look like copies" not in said(fit, data.round({"vote_margin": digits}))


def test_a_stored_threshold_of_the_outcome_is_named(bond_panel):
    bond_panel["big"] = (bond_panel.debt_service > 1500).where(
        bond_panel.debt_service.notna(), False
    )
    bond_panel["was_big"] = bond_panel.groupby("district").big.shift(fill_value=False)
    for formula in ("debt_service ~ passed + {} | margin", "debt_service ~ passed | margin + {}"):
        assert "is the outcome" in said(fit, bond_panel, formula.format("big"), window=(0, 1))
        assert MOVED not in said(fit, bond_panel, formula.format("was_big"), window=(0, 1))

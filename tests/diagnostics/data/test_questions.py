"""Choosing votes by a column of the ballots, after only one question of each was kept."""

import pytest

from dynrd import DynamicRD, OneStepRD
from tests.helpers import fit
from tests.messages import codes, codes_of

FORMULA, CODE = "debt_service ~ passed | margin", "hidden-questions"


def heard(panel, subset, cls=DynamicRD):
    found = cls.from_formula(FORMULA, panel, subset=subset)._dataset.diagnostics
    return [each for each in found if each.code == CODE]


@pytest.mark.parametrize(
    ("subset", "column"),
    [
        (lambda p: p.purpose == "athletics", "purpose"),
        (lambda p: (p.purpose != "athletics").to_numpy(), "purpose"),
        (lambda p: (p.purpose == "athletics") & (p.year > 2009), "purpose"),
        (lambda p: p.amount > 3e7, "amount"),
    ],
)
def test_a_subset_on_the_ballots(bond_panel, subset, column):
    bond_panel = bond_panel.drop(columns="question")
    for cls in (DynamicRD, OneStepRD):
        (found,) = heard(bond_panel, subset(bond_panel), cls)
        assert repr(column) in found.message


@pytest.mark.parametrize(
    "subset",
    [
        lambda p: None,
        lambda p: p.pupils > 1000,
        lambda p: p.margin.abs() < 0.2,
        lambda p: p.date > "2012-01-01",
        lambda p: (p.held == 1) & (p.district < "900500"),
        lambda p: p.n_votes == 1,
        lambda p: p.passed_later == 0,
        lambda p: p.yes.notna(),
    ],
)
def test_other_subsets_are_quiet(bond_panel, subset):
    assert not heard(bond_panel, subset(bond_panel))


def test_groups_on_the_ballots(bond_panel):
    res = fit(bond_panel, FORMULA, window=(0, 0), mismatch="drop")
    assert CODE in codes(res.by, "I(purpose == 'athletics')")
    assert CODE not in codes(res.by, "I(lag(pupils) > 1000)")


def test_an_outcome_that_is_missing_in_the_few_rows_without_a_vote(data):
    for rate, is_heard in ((30, False), (3, True)):
        voted = (data.index * 7 + data.district) % rate > 0
        margin = ((data.index * 0.618) % 1 - 0.5).where(voted)
        panel = data.assign(vote_margin=margin, approve=margin > 0, price=data.price.where(voted))
        assert ("outcome-only-at-votes" in codes_of(panel, cls=OneStepRD)) == is_heard

"""Nothing public escapes the lists, and nothing in them is stale."""

import inspect

import pytest

import dynrd
from dynrd.core import traits
from tests.properties.cases import QUICK, Case, assign_options, keywords, member, takes
from tests.properties.lists import ANALYSES, CONFLICTS, EXEMPT, MODELS, NEUTRAL, OPTIONS

CLASSES = {cls for cls, _ in MODELS.values()}


def public_options():
    own = {cls._traits.reach.name for cls in CLASSES if cls._traits.reach}
    return own.union(*(keywords(cls.from_formula) | keywords(cls.fit) for cls in CLASSES))


def public_members():
    names = {name for cls in CLASSES for name in dir(cls) + dir(cls._results_class)}
    return {name for name in names if not name.startswith("_")} - {"from_formula", "fit"}


def test_every_model_and_method_is_listed():
    public = (getattr(dynrd, name) for name in dynrd.__all__)
    assert {cls for cls in public if inspect.isclass(cls) and hasattr(cls, "fit")} == CLASSES
    methods = {settings.get("method") for _, settings in MODELS.values()}
    assert set(traits.METHODS) <= methods
    estimands = {settings.get("estimand", "adte") for settings in OPTIONS.values()}
    assert {name for name, own in traits.ESTIMANDS.items() if not own.is_first_stage} == estimands


def test_every_option_is_listed():
    listed = [
        *OPTIONS.values(),
        *(s for s, _ in NEUTRAL.values()),
        *(s for _, s in MODELS.values()),
    ]
    assert not public_options().difference(*listed, EXEMPT), "Add it to lists.py."


def test_every_analysis_is_listed():
    assert not public_members() - {*map(member, ANALYSES), *EXEMPT}, "Add it to lists.py."


def test_all_that_is_listed_is_run():
    assigned = {
        name
        for model in MODELS
        for case in assign_options(model, 0, QUICK)
        for name in case.options
    }
    assert assigned == set(OPTIONS)
    assert all(any(takes(model, settings) for model in MODELS) for settings, _ in NEUTRAL.values())
    assert {*map(member, ANALYSES), *EXEMPT} <= public_members() | public_options()


@pytest.mark.parametrize("pair", CONFLICTS, ids=" with ".join)
def test_conflicts_are_refused_with_the_reason(pair):
    model = pair[0] if pair[0] in MODELS else "joint"
    recorded = Case(model, tuple(name for name in pair if name != model), 0).recorded
    assert recorded.value is None
    assert CONFLICTS[pair] in recorded.text

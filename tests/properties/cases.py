"""Assign the listed options to random cases, run them, and compare what they give."""

import inspect
import itertools
import warnings
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure

from dynrd import DataError, DynamicRD, EstimationWarning, FormulaError
from tests.properties import panels
from tests.properties.lists import ANALYSES, CONFLICTS, COSTLY, MODELS, OPTIONS

PARTS = {"outcome", "treatment", "covariates", "running", "cohort", "votes", "holes"}
"""Settings for the formula, for `panels.draw`, and the share of rows and outcomes that are lost."""

QUICK, SLOW_ROUNDS = 14, 6
"""The most options in a case of the default run, and how often the slow run assigns them again."""


def keywords(function):
    parameters = inspect.signature(function).parameters.values()
    return {each.name for each in parameters if each.kind is each.KEYWORD_ONLY}


def takes(model, settings):
    cls, own = MODELS[model]
    return set(settings) <= PARTS | set(own) | keywords(cls.from_formula) | keywords(cls.fit)


@dataclass(frozen=True)
class CallRecord:
    """What a call returned, or None if it was refused, and its warnings or error."""

    value: object
    text: str
    diagnostics: tuple = ()

    @property
    def codes(self):
        return [each.code for each in self.diagnostics]


def record_call(call, *arguments):
    """Allow our own refusals, and our own warnings, each raised once."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", EstimationWarning)
        try:
            value = call(*arguments)
        except (DataError, FormulaError) as error:
            return CallRecord(None, str(error))
    ours = [each for each in caught if issubclass(each.category, EstimationWarning)]
    found = tuple(each.message.diagnostic for each in ours)
    assert len(set(found)) == len(found), found
    if isinstance(value, Figure):
        pyplot.close(value)
    return CallRecord(value, "\n".join(map(str, found)), found)


@dataclass(frozen=True, eq=False)
class Case:
    """A model with some of the listed options, on the panel of a seed."""

    model: str
    options: tuple[str, ...]
    seed: int
    is_slow: bool = False
    changes: dict = field(default_factory=dict)
    frame: pd.DataFrame | None = field(default=None, repr=False)

    def __str__(self):
        return f"{self.model} {self.seed}: {', '.join(self.options)}"

    def but(self, frame=None, **changes):
        frame = self.data if frame is None else frame
        return replace(self, frame=frame, changes=self.changes | changes)

    @property
    def is_dynamic(self):
        return MODELS[self.model][0] is DynamicRD

    @cached_property
    def settings(self):
        found = {"window": (-2, 2)} | MODELS[self.model][1]
        for name in self.options:
            found |= OPTIONS[name]
        return found | self.changes

    @cached_property
    def data(self):
        if self.frame is not None:
            return self.frame
        data = panels.draw(self.seed, **self.settings.get("votes", {}))
        holes = self.settings.get("holes", 0)
        outcomes = data[["price", "spending"]].mask(data.luck > 1 - holes)
        return data.assign(**outcomes)[data.luck >= holes]

    def make(self):
        cls, given = MODELS[self.model][0], self.settings
        left = [given.get("treatment", "approve"), given.get("covariates")]
        right = [given.get("running", "margin"), given.get("cohort")]
        left, right = (" + ".join(filter(None, terms)) for terms in (left, right))
        options = {name: given[name] for name in set(given) - PARTS - keywords(cls.fit)}
        formula = f"{given.get('outcome', 'price')} ~ {left} | {right}"
        return cls.from_formula(
            formula, self.data, **{"unit": "district", "time": "year"} | options
        )

    def fit(self, model=None):
        model, given = model or self.make(), self.settings
        return model.fit(**{name: given[name] for name in set(given) & keywords(model.fit)})

    @cached_property
    def recorded(self):
        return record_call(self.fit)

    @property
    def res(self):
        assert self.recorded.value is not None, self.recorded.text
        return self.recorded.value

    @cached_property
    def of_spending(self):
        return self.but(outcome="spending").res

    @cached_property
    def studied(self):
        """Which rows of the data hold the fit's votes."""
        basis = self.res._context()
        keys = basis.dataset.panel.index(basis.dataset.votes.rows[basis.votes])
        return self.clock.isin(100 * keys.get_level_values(0) + keys.get_level_values(1))

    @property
    def clock(self):
        return 100 * self.data.district + self.data.year

    def among(self, indicator):
        """Narrow the subset."""
        wanted = indicator & (self.data[self.settings.get("subset", "one")] == 1)
        return self.but(self.data.assign(wanted=wanted), subset="wanted")

    @cached_property
    def analyses(self):
        return {name: record_call(ANALYSES[name], self.res, self) for name in offered(self.res)}

    def repeated(self, res):
        """Name the analyses of `res` that a property should run again."""
        names = offered(res)
        costly = [name for name in COSTLY if name in names]
        del costly[self.seed % len(costly)]
        return [name for name in names if self.is_slow or name not in costly]

    def analyze(self, res):
        return {name: record_call(ANALYSES[name], res, self) for name in self.repeated(res)}


def member(analysis):
    return analysis.split(",")[0]


def offered(res):
    return [name for name in ANALYSES if member(name) in dir(res) + dir(res.model)]


def clash(names):
    """Whether some of these are refused together, or set the same keyword."""
    keys = [key for name in names for key in OPTIONS.get(name, ())]
    return len(keys) > len(set(keys)) or any(set(pair) <= set(names) for pair in CONFLICTS)


def assign_options(model, turn, most):
    """Give each option that `model` takes to one case, with at `most` so many in each."""
    rng, hands = np.random.default_rng([turn, *model.encode()]), []
    for name in rng.permutation(list(OPTIONS)).tolist():
        if takes(model, OPTIONS[name]) and not clash([model, name]):
            free = [hand for hand in hands if len(hand) < most and not clash([*hand, name])]
            free[0].append(name) if free else hands.append([name])
    return [Case(model, tuple(hand), int(rng.integers(10**6)), turn > 0) for hand in hands]


def all_cases():
    quick = [case for model in MODELS for case in assign_options(model, 0, QUICK)]
    turns = itertools.product(range(1, SLOW_ROUNDS + 1), MODELS)
    slow = [case for turn, model in turns for case in assign_options(model, turn, 2 + turn % 5)]
    return [*quick, *(pytest.param(case, marks=pytest.mark.slow) for case in slow)]


def figures(value):
    """Give the numbers in whatever an analysis returned."""
    if isinstance(value, Figure):
        lines = [line.get_xydata() for ax in value.axes for line in ax.lines]
        return pd.DataFrame(np.vstack(lines))
    if hasattr(value, "summary_frame"):
        value = value.summary_frame()
    elif hasattr(value, "pvalue") and not isinstance(value, pd.Series | pd.DataFrame):
        value = pd.Series({"statistic": value.statistic, "pvalue": value.pvalue})
    return pd.DataFrame(value).select_dtypes("number")


def assert_alike(found, expected, name=""):
    """Compare all of the `expected` figures. Labels of cohorts may differ."""
    found, expected = figures(found), figures(expected)
    assert len(found) == len(expected), name
    np.testing.assert_allclose(found[expected.columns], expected, 1e-6, 1e-8, err_msg=name)


def assert_analyses_alike(found, expected):
    for name, recorded in found.items():
        if expected[name].value is not None:
            assert recorded.value is not None, f"{name}: {recorded.text}"
            assert_alike(recorded.value, expected[name].value, name)

"""Options are declared once, and the table of refusals says what really works."""

import inspect
import runpy
from pathlib import Path

import pytest

from dynrd import DataError, DynamicRD, OneStepRD, StackedRD
from dynrd.core import options, requirements, traits
from dynrd.estimation.local_polynomial.local_fit import KERNELS
from tests.helpers import POOLED, fit, refused

WINDOW = {"window": (-2, 1)}
RESULTS = {
    "one-step": lambda data: OneStepRD.from_formula(POOLED, data, **WINDOW).fit(),
    "stacked": lambda data: StackedRD.from_formula(POOLED, data, clean=1, **WINDOW).fit(),
    "bias-aware": lambda data: DynamicRD.from_formula(POOLED, data, **WINDOW).fit_bias_aware(2),
    "difference": lambda data: fit(data, **WINDOW).minus(fit(data, estimand="itt", **WINDOW)),
    "first stage": lambda data: fit(data, **WINDOW).first_stage(),
    "static": lambda data: fit(data, estimand="itt", **WINDOW),
}
OF_RESULTS = [name for name in requirements.REFUSALS if "`" not in name and "fit_" not in name]
OF_RESULTS = [name for name in OF_RESULTS if name not in ("compare", "adjusted_pvalues")]


@pytest.mark.parametrize("kind", RESULTS)
def test_a_result_has_each_analysis_or_gives_the_table_s_reason(data, kind):
    res = RESULTS[kind](data)
    specification = requirements.specification_of(res._fit)
    for name in OF_RESULTS:
        reason = requirements.refusal(name, specification)
        if reason is None:
            assert hasattr(type(res), name), name
            continue
        with pytest.raises(DataError) as caught:
            member = getattr(res, name)
            parameters = inspect.signature(member).parameters.values()
            positional = [each for each in parameters if each.kind is not each.VAR_KEYWORD]
            member(*["year" for each in positional if each.default is each.empty])
        assert str(caught.value) == str(reason)


def test_a_missing_analysis_is_still_a_missing_attribute(data):
    res = RESULTS["one-step"](data)
    assert not hasattr(res, "plot_rd")
    with refused("no attribute 'plot_everything'", error=AttributeError):
        res.plot_everything()
    with refused("no likelihood", error=AttributeError):
        _ = res.llf


def test_the_manual_has_the_table():
    script = runpy.run_path(str(Path(__file__).parents[2] / "docs" / "list_codes.py"))
    assert script["REFERENCE"].read_text(encoding="utf-8") == script["reference"]()


def test_the_signatures_keep_their_released_defaults():
    found = inspect.signature(DynamicRD.from_formula).parameters
    released = {"window": (-3, 5), "lookback": 3, "estimand": "adte", "cutoff": 0, "cohorts": None}
    assert {name: found[name].default for name in released} == released
    found = inspect.signature(DynamicRD.fit).parameters
    released = {"method": None, "bandwidth": "mserd", "p": 1, "q": None, "use_t": None}
    assert {name: found[name].default for name in released} == released


@pytest.mark.parametrize("internal", ["legacy_growth", "auto_cohorts", "given", "reach"])
def test_a_field_that_is_no_option_cannot_be_passed(data, internal):
    for model in (DynamicRD, OneStepRD):
        with refused(internal, error=TypeError):
            model.from_formula(POOLED, data, **{internal: 1})


def test_a_misspelled_option_gets_a_suggestion(data):
    with refused("Did you mean 'lookback'", error=TypeError):
        DynamicRD.from_formula(POOLED, data, lookbak=2)


@pytest.mark.parametrize("kernel", KERNELS)
def test_every_kernel_can_be_asked_for(kernel):
    design = options.specify(traits.DYNAMIC, {}).design
    assert options.read_fit_options({"kernel": kernel}, design).kernel == kernel

"""Collect what dynrd says."""

import warnings

from dynrd import DataError, DynamicRD, FormulaError, OneStepRD, RecursiveRD, StackedRD
from tests.helpers import POOLED

MODELS = [DynamicRD, OneStepRD, RecursiveRD, StackedRD]


def said(call, *arguments, **options):
    """Give the text of every warning and refusal of a call."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            refusal = ""
            call(*arguments, **options)
        except (DataError, FormulaError) as error:
            refusal = str(error)
    return " ".join([refusal, *(str(warning.message) for warning in caught)]).strip()


def said_of(data, formula=POOLED, cls=DynamicRD, **options):
    """Give all that a model says, from reading `data` to its fit."""
    return said(lambda: cls.from_formula(formula, data, **options).fit())


def raised(call, *arguments, **options):
    """Return the diagnostics that a call raises as warnings. Any other warning fails the test."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        call(*arguments, **options)
    return [warning.message.diagnostic for warning in caught]


def codes(call, *arguments, **options):
    """Return the code of each warning that a call raises, in order."""
    return [found.code for found in raised(call, *arguments, **options)]


def codes_of(data, formula=POOLED, cls=DynamicRD, **options):
    """Return the codes that a model raises, from reading `data` to its fit."""
    return codes(lambda: cls.from_formula(formula, data, **options).fit())


def codes_in(result):
    """Return the codes of a result's diagnostics, other than its notes."""
    return [found.code for found in result.diagnostics if found.severity != "note"]

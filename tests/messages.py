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

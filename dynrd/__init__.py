"""Dynamic regression discontinuity: event studies for repeated votes.

Start with `DynamicRD.from_formula`. Only the names in ``__all__`` are public.
"""

from dynrd import datasets
from dynrd.core.diagnostic import Diagnostic
from dynrd.core.exceptions import (
    DataError,
    DataWarning,
    EstimationWarning,
    FormulaError,
    IdentificationWarning,
    InferenceWarning,
    SampleWarning,
)
from dynrd.models.dynamic import DynamicRD
from dynrd.models.regressions import OneStepRD, RecursiveRD, StackedRD
from dynrd.panels import Ballots, build_panel
from dynrd.results.base import EventStudyResults
from dynrd.results.comparison import compare
from dynrd.results.dynamic import DynamicRDResults
from dynrd.simulation.experiment import monte_carlo
from dynrd.simulation.process import simulate
from dynrd.storage.old_modules import install as _serve_old_pickles

_serve_old_pickles()

__version__ = "0.5.0"

__all__ = [
    "Ballots",
    "DataError",
    "DataWarning",
    "Diagnostic",
    "DynamicRD",
    "DynamicRDResults",
    "EstimationWarning",
    "EventStudyResults",
    "FormulaError",
    "IdentificationWarning",
    "InferenceWarning",
    "OneStepRD",
    "RecursiveRD",
    "SampleWarning",
    "StackedRD",
    "build_panel",
    "compare",
    "datasets",
    "monte_carlo",
    "simulate",
]

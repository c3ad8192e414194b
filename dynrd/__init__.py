"""Dynamic regression discontinuity: event studies for repeated votes.

Start with `DynamicRD.from_formula`. Only the names in ``__all__`` are public.
"""

from dynrd import datasets
from dynrd.classic.models import OneStepRD, RecursiveRD, StackedRD
from dynrd.comparison import compare
from dynrd.exceptions import DataError, EstimationWarning, FormulaError
from dynrd.joining import build_panel
from dynrd.model import DynamicRD
from dynrd.results.base import EventStudyResults
from dynrd.results.dynamic import DynamicRDResults
from dynrd.simulation.experiment import monte_carlo
from dynrd.simulation.process import simulate

__version__ = "0.1.0"

__all__ = [
    "DataError",
    "DynamicRD",
    "DynamicRDResults",
    "EstimationWarning",
    "EventStudyResults",
    "FormulaError",
    "OneStepRD",
    "RecursiveRD",
    "StackedRD",
    "build_panel",
    "compare",
    "datasets",
    "monte_carlo",
    "simulate",
]

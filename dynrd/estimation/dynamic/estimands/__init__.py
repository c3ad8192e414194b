"""The quantities that can be estimated at the cutoff. `base` describes their interface."""

from dynrd.estimation.dynamic.estimands.base import Estimand
from dynrd.estimation.dynamic.estimands.direct import ADTE, DirectEffect
from dynrd.estimation.dynamic.estimands.hsu_shen import HSU_SHEN, HsuShen
from dynrd.estimation.dynamic.estimands.pretrend import PreTrend
from dynrd.estimation.dynamic.estimands.static import (
    FIRST_STAGES,
    ITT,
    AuxiliaryMean,
    LaterVote,
    StaticRD,
    TakeUp,
)

OFFERED = {"adte": ADTE, "itt": ITT, "hsu-shen": HSU_SHEN}
"""The values that users can pass as ``estimand=``."""

FAMILIES = OFFERED | FIRST_STAGES
"""All families of estimands, including those that only the first-stage analysis uses."""

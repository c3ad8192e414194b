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

FAMILIES = {"adte": ADTE, "itt": ITT, "hsu-shen": HSU_SHEN} | FIRST_STAGES
"""The code of each estimand that `dynrd.core.traits.ESTIMANDS` declares."""

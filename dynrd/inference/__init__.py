"""The delta method, covariances and reference distributions, on plain arrays."""

from dynrd.inference.algebra import Estimates, stack
from dynrd.inference.delta import Linearization, SideEstimate, estimate_side, linearize
from dynrd.inference.distributions import (
    Wald,
    agreement,
    bounds_margin,
    critical_value,
    degrees,
    degrees_together,
    deviation_degrees,
    estimate_columns,
    joint_degrees,
    sup_t_quantile,
    upper_tail,
    wald,
)
from dynrd.inference.influence_functions import (
    by_group,
    count_clusters,
    covariance,
    floored,
    summed,
)
from dynrd.inference.ratios import anderson_rubin, denominator

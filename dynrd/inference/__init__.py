"""The delta method, covariances and reference distributions, on plain arrays."""

from dynrd.inference.algebra import Estimates, stack
from dynrd.inference.delta import Linearization, SideEstimate, estimate_side, linearize
from dynrd.inference.distributions import (
    Wald,
    critical_value,
    deviation_df,
    estimate_columns,
    homogeneity_test,
    imbens_manski_critical_value,
    joint_df,
    joint_df_of_independent,
    satterthwaite_df,
    sup_t_quantile,
    upper_tail,
    wald,
)
from dynrd.inference.influence_functions import (
    by_group,
    count_clusters,
    covariance,
    floor_variances,
    sum_by_cluster,
)
from dynrd.inference.ratios import anderson_rubin, denominator

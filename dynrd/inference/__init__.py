"""Standard errors, degrees of freedom and tests, computed from influence functions.

An estimate's influence function has one value for each vote (for each unit, in the one-step,
recursive and stacked estimators): that vote's first-order contribution to the estimation error. The
values are already scaled by the sample size, so that the variance is their sum of squares. An array
``influence`` has a row for each estimate and a column for each vote.

A standard error of `DynamicRD.fit` is computed in these steps. For the cellwise method,
``estimation.dynamic.methods.cellwise`` runs the first three.

1. `delta.linearize` turns the estimand, on one side of the cutoff, into one linearized outcome.
2. `dynrd.estimation.local_polynomial` supplies the weights of the local fit (``local_fit``) and the
   residuals (``residuals``), where ``cov_type`` chooses nearest neighbors or HC0 to HC3.
   Clustered standard errors use the HC2 residuals.
3. `delta.estimate_side` multiplies weights by residuals, which gives the influence function. The
   joint method replaces steps 1 to 3 with ``estimation.dynamic.estimands.cutoff_means``, which uses
   ``local_polynomial.grouped_fit`` and the operators of `algebra.Estimates`. It then adds the
   sampling error of the covariates' slopes and the time effects, by `adjustments`.
4. ``aggregate``, in ``estimation.dynamic.methods.run``, averages the cohorts.
5. `influence_functions.sum_by_cluster` applies any clustering, and `influence_functions.covariance`
   gives the covariance matrix. ``EstimationRun.covariance`` calls both. The standard errors are the
   square roots of the diagonal, which ``results.estimates`` takes.
6. `distributions.estimate_columns` adds p-values and confidence intervals, with
   `distributions.satterthwaite_df` degrees of freedom if ``use_t`` is set.

The other standard errors, intervals and tests start here:

- The estimates of single cohorts, and conventional standard errors: ``fitting.dynamic``.
- The one-step, recursive and stacked estimators: ``FixedEffectsRegression.fit``, in
  ``estimation.regressions.fixed_effects``.
- Fuzzy designs: ``estimation.dynamic.methods.fuzzy``, and `ratios` for Anderson-Rubin sets.
- Averages over event times: ``results.estimates``.
- Differences and ratios of fits: `algebra`, called by ``postestimation.effects.combinations``.
- Joint tests and uniform bands: `distributions.wald` and `distributions.sup_t_quantile`.
- Bias-aware intervals: `worst_case`.
"""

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
    count_clusters,
    covariance,
    floor_variances,
    sum_by_cluster,
    sum_within_groups,
)
from dynrd.inference.ratios import anderson_rubin, denominator

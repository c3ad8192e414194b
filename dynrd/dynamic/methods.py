"""The ways of estimating a study's cells. Each is a function that fills in a `Run`."""

from collections.abc import Sequence

from dynrd.dynamic import cellwise
from dynrd.dynamic.averaging import Plan, Run
from dynrd.dynamic.estimands import Estimand


def estimate(plan: Plan, estimands: Sequence[Estimand], adjust: bool = True) -> Run:
    """Estimate `estimands` as `plan` says; without its covariates, unless `adjust`."""
    return Run(plan, estimands, cellwise.estimate, adjust)

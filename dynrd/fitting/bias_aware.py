"""Check the arguments of ``fit_bias_aware``, run it, and build the record that results keep."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from dynrd.core import validate
from dynrd.core.exceptions import DataError
from dynrd.core.options import FitOptions, read_fit_options
from dynrd.core.records import InfluenceFunctions, Record
from dynrd.core.wording import quote
from dynrd.estimation.dynamic.methods.bias_aware import Smoothness, estimate
from dynrd.estimation.dynamic.methods.run import EstimationPlan
from dynrd.estimation.local_polynomial.local_fit import KERNELS
from dynrd.fitting.bias_aware_notes import refuse_unbounded, refuse_unused_smoothness, summary_text
from dynrd.fitting.dynamic import explain_no_estimates

KIND = "DynamicRD, bias-aware"
"""The name by which results and saved files identify a bias-aware fit."""

_FIXED = {"method": "joint", "p": 1, "q": None, "bias_bandwidth": None, "min_clean_share": None}
"""The options of ``fit`` that a bias-aware fit sets itself."""
_BOUND_COLUMNS = ("max_bias", "h", "smoothness_level", "smoothness_growth")


def read_options(given: Mapping[str, Any]) -> tuple[FitOptions, Smoothness | None]:
    """Check the `given` arguments, and return the fit's options and its smoothness bounds.

    The options are those of a joint local linear fit with no bias correction. The bounds are None
    if the rule of thumb is to choose them.
    """
    width, smoothness = given["bandwidth"], given["smoothness"]
    if not (width is None or (validate.is_number(width) and width > 0)):
        raise DataError(
            "fit_bias_aware takes one positive number as the bandwidth of both sides, not "
            f"{quote(width)}. Leave it out to have it chosen."
        )
    # The usual reader knows neither this bandwidth rule nor q = p, so it is given placeholder
    # values, which are then replaced.
    options = replace(read_fit_options({**given, **_FIXED, "bandwidth": width or 1}, KERNELS), q=1)
    if width is None:
        options = replace(options, bandwidth="worst-case MSE")
    if smoothness is None:
        return options, None
    level, growth = smoothness if validate.is_pair(smoothness) else (smoothness, smoothness)
    if not all(validate.is_number(each) and each >= 0 for each in (level, growth)):
        raise DataError(
            "smoothness must be a number of at least 0, or a (level, growth) pair of them, not "
            f"{quote(smoothness)}. Leave it out for the rule of thumb."
        )
    return options, (float(level), float(growth))


def record_of(plan: EstimationPlan, smoothness: Smoothness | None) -> Record:
    """Estimate every event time with its worst-case bias, and return the record of the fit.

    The influence functions are stored summed by cluster, with no link to the data's votes.
    """
    refuse_unbounded(plan.study)
    refuse_unused_smoothness(plan.study, smoothness)
    run, bounds = estimate(plan, smoothness)
    if not bounds:
        raise explain_no_estimates(run)
    extras = {name: np.array([getattr(bound, name) for bound in bounds]) for name in _BOUND_COLUMNS}
    counts = np.transpose([(cell.nobs, *cell.details.n) for cell in run.cells])
    for name, row in zip(("nobs", "n_untreated", "n_treated"), counts, strict=True):
        extras[name] = run.total(row).astype(int)
    influence = run.sum_by_cluster(run.effects.influence)
    influence = influence[:, influence.any(axis=0)]
    return Record(
        horizons=np.array(plan.study.design.horizons)[run.estimated],
        params=run.effects.values,
        cov=run.cov,
        nobs=int(run.used.any(axis=0).sum()),
        extras=extras,
        text=summary_text(run, bounds, smoothness),
        influence=InfluenceFunctions(np.arange(influence.shape[1]), influence),
        use_t=plan.options.use_t,
    )

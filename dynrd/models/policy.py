"""The work behind `DynamicRD.fit_policy_effect`, whose signature and docstring are in `dynamic`."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from dynrd.core import requirements, traits, validate
from dynrd.core.diagnostic import Diagnostic
from dynrd.core.exceptions import DataError
from dynrd.core.options import Design, FitOptions, read_fit_options
from dynrd.core.records import Fit
from dynrd.core.wording import quote
from dynrd.diagnostics.data.values import check_missing_weights
from dynrd.estimation.dynamic.methods.policy import PolicySample
from dynrd.fitting import policy
from dynrd.models.dynamic_data import DynamicPanelModel
from dynrd.results.policy import PolicyEffectResults

NOT_TAKEN = ("aggregate", "min_clean_share")
"""The options of ``fit`` that concern cohorts and comparison groups, which this fit lacks."""


def read_discounts(discount: Any) -> list[float]:
    """Return one discount or several as a list, if each lies in (0, 1] and none is repeated."""
    values = validate.as_list(discount)
    if not values or not all(validate.is_number(each) and 0 < each <= 1 for each in values):
        raise DataError(
            "discount must be a number above 0 and at most 1, or a list of them, not "
            f"{quote(discount)}. It is the weight of each period relative to the one before, so an "
            "interest rate of 5% is a discount of 1 / 1.05."
        )
    if len(set(values)) < len(values):
        raise DataError(f"discount={quote(discount)} repeats a value. Give each discount once.")
    return list(map(float, values))


def read_options(given: Mapping[str, Any], design: Design) -> FitOptions:
    """Return the options of the fit, which by default is joint and clustered by unit."""
    defaults = {"method": "joint", "cov_type": "cluster"}
    lacking = {name: value for name, value in defaults.items() if given.get(name) is None}
    return read_fit_options({**given, **lacking}, design)


def fit(
    model: DynamicPanelModel, discounts: Sequence[float], options: FitOptions
) -> PolicyEffectResults:
    """Estimate the policy effect on the single outcome of `model`, at each discount."""
    dataset = model._dataset
    specification = replace(model._specification_as_read, options=options)
    if dataset.passed_other is not None and dataset.passed_other.any():
        # Every pass enters the sums, not only those beside the votes that `fit` would study.
        specification = replace(specification, other_passes=dataset.names.passed_other)
    requirements.require("fit_policy_effect", specification)
    sample = PolicySample(dataset, model._design, model._study.sides)
    policy.require_votes(sample)
    unweighted = _require_weights(model, sample)
    pooled = copy.copy(model)
    pooled._study = sample.study  # These are the votes that must have a cluster.
    record = policy.record_of(sample, pooled._plan(options, None), discounts, unweighted)
    names = traits.POLICY.kind, model.formula, model.endog_names, model._time
    return PolicyEffectResults(Fit(*names, model._design, None, record))


def _require_weights(model: DynamicPanelModel, sample: PolicySample) -> Diagnostic | None:
    """Refuse or report missing weights, which the model checked only for its eligible votes."""
    study = sample.study
    votes = study.dataset.votes
    wanted = (study.missing_covariate & ~sample.has_gap).nonzero()[0]
    if model._reader is not None:
        model._reader.require_cohorts_and_weights(study.dataset, wanted)
    if votes.weights is None:
        return None
    has_covariates = ~np.isnan(votes.covariates[:, wanted]).any(axis=0)
    rows = votes.rows[wanted[has_covariates & np.isnan(votes.weights[wanted])]]
    # A lagged weight is missing for all of the first votes, which only delays the move.
    rows = rows[study.dataset.panel.period.codes[rows] >= sample.first_period]
    return check_missing_weights(study.dataset, rows, "vote")

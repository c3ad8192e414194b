"""What the report needs beyond the public analyses: two default refits."""

from dataclasses import replace

import numpy as np

from dynrd.core.exceptions import DataError
from dynrd.core.records import Fit
from dynrd.core.traits import DYNAMIC
from dynrd.fitting.dynamic import record_of
from dynrd.postestimation.context import PostEstimationContext
from dynrd.postestimation.validity.balance import Balance, balance_of

# How many lags of the outcome the report tests for balance by default.
LAGS = 3


def static_rd_of(context: PostEstimationContext) -> Fit:
    """Estimate the static RD (intent-to-treat) effects, with the fit's rules and options."""
    plan = context.plan_before_selection
    study, dataset = plan.study, plan.study.dataset
    if study.design.traits.is_first_stage:
        raise DataError("A first stage is already a static RD, whose outcome is the later votes.")
    if study.design.balanced:  # The balanced sample depends on the estimand, so keep the fit's.
        dataset = dataset.with_votes(chosen=context.votes)
    study = study.redesigned(dataset, estimand="itt", balanced=False, legacy_growth=False)
    record = record_of(replace(plan, study=study))
    record = record.with_text(notes=tuple(context.notes))
    return replace(
        context.fit, kind=DYNAMIC.kind, design=study.design, dataset=dataset, record=record
    )


def lagged_balance(context: PostEstimationContext) -> Balance:
    """Test the balance of the outcome in each of the `LAGS` periods before the vote.

    The lags come from the stored outcome, so this also works for loaded results.
    """
    dataset, outcome, terms = context.dataset, context.dataset.names.outcome, {}
    earlier = dataset.panel.shift(dataset.votes.rows, -np.arange(1, LAGS + 1))
    for lag, rows in enumerate(earlier, 1):
        values = np.where(rows >= 0, dataset.outcome[rows], np.nan)
        if not np.isnan(values[context.votes]).all():
            terms[f"lag({outcome}, {lag})" if lag > 1 else f"lag({outcome})"] = values
    if not terms:
        raise DataError("No vote has an outcome before it. Name what to test, with terms=.")
    return balance_of(context, terms)

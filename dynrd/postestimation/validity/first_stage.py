"""Static RDs on a fit's own votes: the first stage of later votes, and the outcome's."""

from dataclasses import replace
from typing import cast

import numpy as np

from dynrd.core import validate
from dynrd.core.diagnostic import collect, without_notes
from dynrd.core.exceptions import DataError
from dynrd.core.records import Fit, InfluenceFunctions
from dynrd.core.traits import DYNAMIC
from dynrd.core.wording import count
from dynrd.fitting.dynamic import record_of
from dynrd.postestimation.context import PostEstimationContext

_LATER = {"passed": "a later pass", "held": "a later vote", "any_passed": "any later pass"}


def first_stage(context: PostEstimationContext, of: str) -> Fit:
    """Estimate a static RD at each event time, with an indicator of later votes as the outcome.

    `of` is "passed" for a pass at that event time, "held" for a vote at that event time, or
    "any_passed" for any later pass up to it.
    """
    of, plan = validate.choice("of", of, _LATER), context.plan_before_selection
    study, dataset, name = plan.study, plan.study.dataset, _LATER[of]
    indicators = dataset.any_vote if of == "held" else dataset.any_pass
    if indicators.all():
        raise DataError(f"Every row has {name[2:]}, so there is no first stage of={of!r}.")
    if study.design.balanced:  # The balanced sample depends on the outcome, so keep the fit's.
        dataset = dataset.with_votes(chosen=context.votes)
    outcome = np.where(dataset.vote_only_rows, np.nan, indicators)
    dataset = replace(dataset, names=replace(dataset.names, outcome=name), outcome=outcome)
    # Start at event time 0 only if another measure can pass in the vote's own period.
    window = 0 if study.level_period and of != "held" else 1, max(study.design.window[1], 1)
    study = study.redesigned(
        dataset, estimand=of, window=window, balanced=False, legacy_growth=False
    )
    record = record_of(replace(plan, study=study))
    context.add(*without_notes(record.text.diagnostics))
    context.check_attrition(cast(InfluenceFunctions, record.influence).observations)
    notes = [*record.text.notes, *context.notes]
    if dropped := int((~context.votes[study.votes]).sum()):
        notes.append(f"It also follows the {count(dropped, 'vote')} that the fit left out.")
    diagnostics = collect(*record.text.diagnostics, *context.diagnostics)
    record = record.with_text(notes=tuple(notes), diagnostics=diagnostics)
    return Fit("DynamicRD", None, name, context.fit.time, study.design, dataset, record)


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

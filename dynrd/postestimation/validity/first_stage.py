"""The effect of passing a vote on the unit's later votes."""

from dataclasses import replace
from typing import cast

import numpy as np

from dynrd.core import validate
from dynrd.core.diagnostic import collect, without_notes
from dynrd.core.exceptions import DataError
from dynrd.core.records import Fit, Scores
from dynrd.core.wording import count
from dynrd.fitting.dynamic import record_of
from dynrd.postestimation.context import Basis

_LATER = {"passed": "a later pass", "held": "a later vote", "any_passed": "any later pass"}


def first_stage(basis: Basis, of: str) -> Fit:
    """Estimate the jump in later votes."""
    of, plan = validate.choice("of", of, _LATER), basis.unselected
    study, dataset, name = plan.study, plan.study.dataset, _LATER[of]
    marks = dataset.held if of == "held" else dataset.any_pass
    if marks.all():
        raise DataError(f"Every row has {name[2:]}, so there is no first stage of={of!r}.")
    if study.design.balanced:  # That rule looks at the outcome, which is about to change.
        dataset = dataset.with_votes(chosen=basis.votes)
    outcome = np.where(dataset.ballots_only[dataset.panel.period.codes], np.nan, marks)
    dataset = replace(dataset, names=replace(dataset.names, outcome=name), outcome=outcome)
    window = 0 if study.anchor and of != "held" else 1, max(study.design.window[1], 1)
    study = study.redesigned(dataset, estimand=of, window=window, balanced=False, one_anchor=False)
    record = record_of(replace(plan, study=study))
    basis.add(*without_notes(record.report.diagnostics))
    basis.check_attrition(cast(Scores, record.scores).owners)
    notes = [*record.report.notes, *basis.notes]
    if dropped := int((~basis.votes[study.votes]).sum()):
        notes.append(f"It also follows the {count(dropped, 'vote')} that the fit left out.")
    diagnostics = collect(*record.report.diagnostics, *basis.diagnostics)
    record = record.reworded(notes=tuple(notes), diagnostics=diagnostics)
    return Fit("DynamicRD", None, name, basis.fit.time, study.design, dataset, record)

"""The effect of passing a vote on the unit's later votes."""

from dataclasses import replace

from dynrd.analyses.basis import Basis
from dynrd.core import checks
from dynrd.core.exceptions import DataError
from dynrd.core.records import Fit
from dynrd.dynamic.record import record_of

_LATER = {"passed": "a later pass", "held": "a later vote", "any_passed": "any later pass"}


def first_stage(basis: Basis, of: str) -> Fit:
    """Estimate the jump in later votes."""
    of, study = checks.choice("of", of, _LATER), basis.plan.study
    dataset, name = study.dataset, _LATER[of]
    marks = dataset.held if of == "held" else dataset.any_pass
    if marks.all():
        raise DataError(f"Every row has {name[2:]}, so there is no first stage of={of!r}.")
    if study.design.balanced:  # That rule looks at the outcome, which is about to change.
        dataset = dataset.with_votes(chosen=basis.votes)
    names = replace(dataset.names, outcome=name)
    dataset = replace(dataset, names=names, outcome=marks.astype(float))
    window = 1, max(study.design.window[1], 1)
    study = study.redesigned(dataset, estimand=of, window=window, balanced=False)
    record = record_of(replace(basis.plan, study=study))
    basis.heed(*record.report.cautions)
    record = record.reworded(notes=(*record.report.notes, *basis.notes))
    return Fit("DynamicRD", None, name, basis.fit.time, study.design, dataset, record)

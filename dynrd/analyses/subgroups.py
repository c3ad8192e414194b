"""The same model on each subgroup of its votes."""

import re
from dataclasses import replace
from typing import Any

import numpy as np

from dynrd.analyses.basis import Basis
from dynrd.core.exceptions import DataError
from dynrd.core.records import GROUP, Fit
from dynrd.core.wording import count

MAX_GROUPS = 50


def subgroups(basis: Basis, term: str) -> dict[Any, Fit]:
    """Fit each value that `term` takes."""
    labels, chosen = basis.terms.labels(term, "term"), basis.dataset.votes.chosen
    codes = np.unique(labels.codes[basis.used & (labels.codes >= 0)])
    if not 1 < len(codes) <= MAX_GROUPS:
        raise DataError(
            f"by needs a term with 2 to {MAX_GROUPS} values among the votes, but {labels.name!r} "
            f"has {len(codes):,}. To split a number, write a term such as I(income > 50)."
        )
    if missing := int((basis.used & (labels.codes < 0)).sum()):
        basis.heed(f"{labels.name!r} is missing for {count(missing, 'vote')}, in no group.")
    basis.heed_unsettled("subgroup", term, labels.codes == codes[:, None], labels.codes >= 0)
    fits, parent = {}, basis.record.report.group
    for code, value in zip(codes, labels.values[codes].tolist(), strict=True):
        name = ", ".join(filter(None, [parent, _group_name(labels.name, value)]))
        dataset = basis.dataset.with_votes(chosen=chosen & (labels.codes == code))
        try:
            record = basis.refit(dataset)
        except DataError as error:
            basis.heed(f"Left out the group {name}, which cannot be fitted. {error}")
            continue
        basis.heed(*record.report.cautions, label=name)
        record = record.reworded(facts=(*record.report.facts, (GROUP, name)))
        fits[value] = replace(basis.fit, dataset=dataset, record=record)
    if not fits:
        raise DataError(" ".join(basis.cautions))
    return fits


def _group_name(term: str, value: object) -> str:
    term = term[2:-1] if term.startswith(("I(", "C(")) and term.endswith(")") else term
    if isinstance(value, bool):
        compound = re.search(r"[&|^]|\b(and|or|if)\b", term)
        return term if value else f"not ({term})" if compound else f"not {term}"
    return f"({term}) = {value}" if re.search("[<>=]", term) else f"{term} = {value}"

"""Effects by subgroup: the same model, fitted separately to each subgroup of its votes."""

import math
import re
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from dynrd.core.arrays import Bools
from dynrd.core.diagnostic import as_about_data, as_sentences
from dynrd.core.exceptions import DataError
from dynrd.core.panel import require_data
from dynrd.core.records import Fit
from dynrd.core.wording import plain_number
from dynrd.diagnostics.postestimation.inheritance import outdated
from dynrd.diagnostics.postestimation.samples import check_missing_term, dropped_groups
from dynrd.postestimation.context import PostEstimationContext

MAX_GROUPS = 50

_END = r"(-?(?:inf|[0-9]+(?:\.[0-9]*)?(?:e[+-]?[0-9]+)?))"
_INTERVAL = re.compile(rf"[(\[]{_END}, {_END}[)\]]")  # As pandas writes one: (0.5, 2.0].


def subgroups(
    context: PostEstimationContext, term: str, refit: Callable[[Bools], Fit]
) -> dict[Any, Fit]:
    """Return a fit for each value that `term` takes among the votes that the fit used.

    `refit` fits the model to some of its votes. A subgroup that cannot be fitted is left out, with
    a diagnostic.
    """
    labels = context.terms.labels(term, "term")
    codes = np.unique(labels.codes[context.used & (labels.codes >= 0)])
    if not 1 < len(codes) <= MAX_GROUPS:
        raise DataError(
            f"by needs a term with 2 to {MAX_GROUPS} values among the votes, but {labels.name!r} "
            f"has {len(codes):,}. To split a number, write a term such as I(income > 50)."
        )
    n_missing = int((context.used & (labels.codes < 0)).sum())
    context.add(check_missing_term([labels.name], n_missing, "They are in no group."))
    context.check_predetermined("subgroup", term, labels.codes == codes[:, None], labels.codes >= 0)
    # A group is wrong for the same reason when it is shown or refitted alone.
    selected = as_about_data(each for each in context.diagnostics if each.code == "post-treatment")
    fits, errors, parent = {}, {}, context.record.text.group
    for code, value in zip(codes, labels.values[codes].tolist(), strict=True):
        name = ", ".join(filter(None, [parent, group_name(labels.name, value)]))
        try:
            fit = refit(labels.codes == code).as_group(name)
        except DataError as error:
            errors[name] = error
            continue
        diagnostics = (*fit.diagnostics, *selected, *outdated(context.fit.diagnostics))
        dataset = require_data(fit.dataset)
        dataset = replace(dataset, diagnostics=(*dataset.diagnostics, *selected))
        record = fit.record.with_text(diagnostics=diagnostics)
        fits[value] = replace(fit, dataset=dataset, record=record)
    if not fits:
        name, first = next(iter(errors.items()))
        problem = f"No group can be fitted. For {name}: {first}"
        raise DataError(" ".join([problem, *as_sentences(context.diagnostics)]))
    if errors:
        context.add(dropped_groups(list(errors)))
    return fits


def group_name(term: str, value: object) -> str:
    """Return a subgroup's label, such as "region = East", "not income > 50" or "size 10 to 25"."""
    term = term[2:-1] if term.startswith(("I(", "C(")) and term.endswith(")") else term
    if (ends := _INTERVAL.fullmatch(str(value))) and float(ends[1]) < float(ends[2]):
        binned = re.fullmatch(r"(?:\w+\.)?q?cut\(((?:[^(),]|\([^()]*\))+),.*\)", term)
        return f"{binned[1] if binned else term} {_range_name(float(ends[1]), float(ends[2]))}"
    if isinstance(value, float) and abs(value) < 1e7 and float(np.float32(value)) == value:
        value = str(np.float32(value))  # Stata's 66.7 is 66.69999694824219 as a double.
    if isinstance(value, bool):
        compound = re.search(r"[&|^]|\b(and|or|if)\b", term)
        return term if value else f"not ({term})" if compound else f"not {term}"
    return f"({term}) = {value}" if re.search("[<>=]", term) else f"{term} = {value}"


def _range_name(low: float, high: float) -> str:
    """Write a bin of ``pd.cut`` or ``pd.qcut`` in words, with its ends rounded."""
    if math.isinf(low) or math.isinf(high):
        return (
            f"up to {plain_number(high, 6)}" if math.isinf(low) else f"over {plain_number(low, 6)}"
        )
    # Rounding may move an end by no more than about 1% of the bin's width.
    digits = 3 + max(0, math.floor(math.log10(max(abs(low), abs(high)) / (high - low))))
    return f"{plain_number(low, digits)} to {plain_number(high, digits)}"

"""Checks of formula terms that can be evaluated, but probably do not mean what the user wrote."""

import ast
import re
from collections.abc import Iterable, Iterator

import pandas as pd

from dynrd.core.diagnostic import Diagnostic, collect
from dynrd.core.panel import Dataset
from dynrd.core.wording import SHOWN, count, quote, some
from dynrd.data.columns.labels import is_missing_or_blank
from dynrd.data.columns.numbers import as_text, distinct
from dynrd.data.columns.source import Source
from dynrd.data.formula import events
from dynrd.data.formula.covariates import SURELY_MISSING
from dynrd.data.formula.evaluator import text_operands
from dynrd.data.formula.parser import Formula, Term, quoted_column
from dynrd.data.reader import Reader
from dynrd.diagnostics.catalog import diagnose
from dynrd.diagnostics.data.shared_ballots import check_groups_of_questions

MANY_LEVELS = 10
"""Fewer numeric labels than this are usually a scale, such as grades, and not an amount."""

_RANGE = r"[(\[].*, .*[)\]]|[^-]*[0-9]\w? ?(?:-|to) ?[^-]*[0-9][^-]*"
_ROW_ORDER_METHODS = ("shift", "diff", "pct_change", "cumsum", "rolling", "ffill", "bfill")
_HANDLES_BLANKS = r"""lag\(|na\b|null\b|["'][ .]*["']"""


def check_terms(
    reader: Reader, dataset: Dataset, log: Iterable[events.TermEvent]
) -> tuple[Diagnostic, ...]:
    """Check everything that happened while some terms were evaluated."""
    found: list[Diagnostic | None] = []
    for event in log:
        match event:
            case events.Evaluated():
                found += _check_row_order(event.term, reader.source)
                found.append(_check_undefined(event))
            case events.ReadAtVotes():
                found += _check_blanks(event, reader.source)
            case events.ReadAsCategories():
                found.append(_check_numbers_as_categories(event))
            case events.ReadAsMissing():
                found.append(_check_category_as_missing(event))
            case events.ContrastFailed():
                found.append(_unusable_contrast(event))
            case events.UsedAsGroups():
                found.append(check_groups_of_questions(reader, dataset, event.column))
    return collect(*found)


def check_divisions(formula: Formula, dataset: Dataset) -> Iterator[Diagnostic]:
    """Check for ``a / b`` with a numeric ``a``. Nesting is only plausible for categories."""
    for term, top, bottom in formula.divisions:
        if term.name in dataset.names.covariates:
            yield diagnose(
                "formula-division",
                f"In a formula, {top} / {bottom} does not divide. It stands for the two covariates "
                f"{top} and {top}:{bottom}.",
                f"Write I({top} / {bottom}) for the ratio, or {top} + {top}:{bottom} to confirm.",
            )


def _check_undefined(event: events.Evaluated) -> Diagnostic | None:
    if not event.undefined:
        return None
    return diagnose(
        "undefined-term",
        f"The term {event.term.code} is undefined in some rows, as the log of a negative number "
        "would be. Those rows count as missing, which may select the sample.",
        "Correct the values, or use a transformation that is defined for all of them.",
    )


def _check_row_order(term: Term, source: Source) -> Iterator[Diagnostic]:
    for node in ast.walk(ast.parse(term.code, mode="eval")):
        if not (isinstance(node, ast.Attribute) and node.attr in _ROW_ORDER_METHODS):
            continue
        if (name := quoted_column(node.value)) in source.names:
            yield diagnose(
                "shift-across-units",
                f"In {term.code}, .{node.attr} runs down the rows of the frame, so it mixes "
                "different units and ignores gaps between periods.",
                f"For the same unit's earlier value, write lag({name}).",
            )


def _check_blanks(event: events.ReadAtVotes, source: Source) -> Iterator[Diagnostic]:
    """Check for a term, such as ``region.isin([...])``, that has a value where text is blank."""
    term = event.term
    if term.column is not None or re.search(_HANDLES_BLANKS, term.code):
        return
    nodes = ast.walk(ast.parse(term.code, mode="eval"))
    for name in dict.fromkeys(quoted_column(x) for node in nodes for x in text_operands(node)):
        if name not in source.names or distinct(source.column(name))[1].size < 2:
            continue
        answered_blanks = is_missing_or_blank(source.column(name)) & ~is_missing_or_blank(
            event.column
        )
        if n_votes := int(answered_blanks[event.positions].sum()):
            yield diagnose(
                "blank-text",
                f"The column {name!r} is blank for {count(n_votes, 'vote')}, but {term.code} "
                "treats a blank as an answer.",
                f'To leave those votes out, write a comparison such as I({name} == "..."). To keep '
                "them, fill in a label.",
            )


def _check_numbers_as_categories(event: events.ReadAsCategories) -> Diagnostic | None:
    """Check for indicators of many values that look like amounts, and not like codes or ranges."""
    term, labels = event.term, event.labels
    text = as_text(pd.Index(labels.values))
    has_one_length = as_text(distinct(event.column)[1]).str.len().nunique() == 1
    is_code = text.str.fullmatch("[0-9]+").all() and (
        has_one_length or text.str.match("0[0-9]").any()
    )
    n_amounts = (text.str.match(r"[-+<>=~$€£¥(. ]*[0-9]") & ~text.str.fullmatch(_RANGE)).sum()
    if n_amounts < MANY_LEVELS or is_code or "C(" in term.code:
        return None
    shown = some([quote(value) for value in labels.values[:SHOWN]], len(text))
    return diagnose(
        "numbers-as-categories",
        f"The covariate {term.name!r} is not stored as numbers, so each of its values ({shown}) "
        "has an indicator of its own.",
        f"Convert it to numbers, or write C({term.code}) if you want the indicators.",
    )


def _check_category_as_missing(event: events.ReadAsMissing) -> Diagnostic | None:
    """Check for votes that are lost to a word that could be an answer, such as "none"."""
    codes, values = distinct(event.values)
    words = as_text(values)
    is_answer = (~words.isin(SURELY_MISSING) if event.is_yes_no else words == "none").to_numpy()
    if not is_answer.any():
        return None
    n_votes = int(is_answer[codes[codes >= 0]].sum())
    keep = f"write C({event.term.code})" if event.is_yes_no else "replace it by its number"
    return diagnose(
        "category-as-missing",
        f"In the covariate {event.term.name!r}, {some(list(map(quote, values[is_answer])))} is "
        f"read as missing, which leaves out {count(n_votes, 'vote')}.",
        f"If it is an answer, {keep}. If it is not, replace it by NaN.",
    )


def _unusable_contrast(event: events.ContrastFailed) -> Diagnostic:
    return diagnose(
        "unusable-contrast",
        f"The contrast or the levels of {event.term.code} cannot be used ({event.reason}), so each "
        "value has an indicator of its own.",
        "Correct the arguments of C(), or leave them out.",
    )

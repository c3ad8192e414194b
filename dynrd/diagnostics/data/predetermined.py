"""Check that terms are predetermined. Adjusting for a post-treatment term biases the effect.

A covariate, conditioning term, weight, subset or subgroup raises ``post-treatment`` in four cases:

- Its expression reads the treatment, a later pass or the current outcome.
- Its values are a transformation of the outcome at the vote or in the next five periods.
- It is constant on one side of the cutoff, and clearly not on the other.
- It jumps at the cutoff by over four standard errors, in a linear RD on the nearest votes.

The check changes no estimate, and passing it does not show that a term is predetermined.
"""

import ast
import re
from collections.abc import Iterator, Sequence
from itertools import chain
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from dynrd.core.arrays import Bools, Floats, Ints
from dynrd.core.diagnostic import Diagnostic
from dynrd.core.panel import Dataset, Labels
from dynrd.data.cutoff_sides import compare_sides
from dynrd.data.formula.parser import Formula, Term, product_name, quoted_column
from dynrd.data.reader import Reader
from dynrd.diagnostics.catalog import diagnose
from dynrd.diagnostics.data.jump_test import (
    DECISIVE,
    centered_margin,
    jump_statistics,
    nearest_votes,
)

_CHANCE = 1e-4
"""A pattern that is less likely than this on clean data is taken to be real."""
_ENOUGH = 500
"""This many votes are enough to recognize a copy of the outcome."""
_REMEDIES = {
    "subgroup": "Split the votes by a value from before the vote, such as a lag.",
    "subset": "Choose the votes by a value from before the vote, such as a lag.",
    "cohort": "Form the cohorts from a value from before the vote, or pass cohorts=.",
}
_USE_A_LAG = "Use its value from before the vote, as with lag(x), or leave it out."
_ALREADY_LAGGED = (
    "It is already lagged, so check that the earlier period ends before the vote. If it does not, "
    "lag it by one more period. Otherwise, compare the estimates without it."
)
_ONE_SIDED = "is constant among the {} votes, but not among the others"


class ModelTerm(NamedTuple):
    """A part of the model that must be predetermined, such as a covariate or a weight.

    `columns` has a row for each of its columns, and a value for each vote.
    """

    role: str
    name: str
    terms: Sequence[Term]
    columns: Floats


def model_terms(reader: Reader, dataset: Dataset) -> Iterator[ModelTerm]:
    """Yield the model's covariates, conditioning terms, weights and cohort term."""
    formula, names, votes = reader.formula, dataset.names, dataset.votes
    for product in formula.covariates:
        own = [_is_column_of(product, name) for name in names.covariates]
        yield ModelTerm("covariate", product_name(product), product, votes.covariates[own])
    if votes.conditions is not None:
        terms = list(chain(*formula.conditions))
        yield ModelTerm("condition", str(names.conditional_on), terms, votes.conditions)
    if votes.weights is not None:
        name = str(names.weights)
        term = reader.weight_term() or Term(name, name)
        yield ModelTerm("weight", name, [term], votes.weights[None])
    cohort = formula.cohort
    if cohort and votes.cohort is not None and not _is_the_period(votes.cohort, dataset):
        codes = np.where(votes.cohort.codes < 0, np.nan, votes.cohort.codes)
        yield ModelTerm("cohort", cohort.name, [cohort], codes[None])


def _is_the_period(cohort: Labels, dataset: Dataset) -> bool:
    """Return whether each vote's cohort is its period, whatever the two columns are called."""
    period = dataset.panel.period
    if (cohort.codes < 0).any() or cohort.values.dtype.kind != period.values.dtype.kind:
        return False
    periods = period.values.take(period.codes.take(dataset.votes.rows))
    return np.array_equal(cohort.values.take(cohort.codes), periods)


def check_predetermined(
    candidates: Sequence[ModelTerm], formula: Formula, dataset: Dataset, votes: Bools, sides: Bools
) -> list[Diagnostic]:
    """Check whether the vote seems to affect any of the `candidates`.

    They are judged among the dataset's `votes`, of which `sides` marks those on the treated side.
    """
    if not candidates:
        return []
    rows, sides = dataset.votes.rows[votes], sides[votes]
    margin = centered_margin(dataset.votes.margin[votes], sides)
    # Bonferroni's correction keeps false alarms rare where there are many columns.
    n_tests = 2 * sum(len(candidate.columns) for candidate in candidates)
    critical, found = max(DECISIVE, -ndtri(1e-3 / max(n_tests, 1))), []
    for role, name, terms, columns in candidates:
        subject = f"The {role} {name!r}" if name else f"The {role}"
        if dataset.names.passed_later in _read_by(terms):
            message = f"{subject} depends on whether a later vote passed, so it is post-treatment."
            found.append(diagnose("post-treatment", message, "Leave it out."))
            continue
        evidence = _reads_the_vote(terms, formula)
        is_smooth = role == "covariate" and _read_by(terms) == _unlagged_columns(formula.running)
        if not (evidence or is_smooth):
            evidence = _evidence_in_values(
                columns[:, votes], dataset, rows, sides, margin, critical
            )
        if evidence:
            message = f"{subject} {evidence}. If the vote affects it, the estimates are biased."
            remedy = _REMEDIES.get(role, _USE_A_LAG)
            if terms and not _read_by(terms):
                remedy = _ALREADY_LAGGED
            found.append(diagnose("post-treatment", message, remedy))
    return found


def _evidence_in_values(
    columns: Floats,
    dataset: Dataset,
    rows: Ints,
    sides: Bools,
    margin: Floats | None,
    critical: float,
) -> str:
    """Describe what shows that the vote affects some `columns`, or return an empty string."""
    known = ~np.isnan(columns).any(axis=0)
    if not (len(columns) and known.any()):
        return ""
    columns, rows, sides = columns[:, known], rows[known], sides[known]
    distance = None if margin is None else np.abs(margin[known])
    evidence = (
        _constant_on_one_side(columns, sides, distance)
        or _follows_treatment(columns, dataset.treated[rows])
        or _copies_outcome(columns[:, :_ENOUGH], dataset, rows[:_ENOUGH])
    )
    if evidence or margin is None:
        return evidence
    (earlier,) = outcomes_at(dataset, rows, [-1])
    if not (t := _largest_jump(columns, earlier, margin[known], sides)) > critical:
        return ""
    return (
        f"jumps at the cutoff (|t| = {min(t, 999):.1f}), so either it is not predetermined or "
        "close votes are not as good as random"
    )


def check_predetermined_subset(
    formula: Formula, dataset: Dataset, sides: Bools
) -> list[Diagnostic]:
    """Check whether the vote seems to affect which votes are in ``subset=``.

    The subset is judged only within the margins and periods that it covers, so a donut or a range
    of years is not mistaken for selection. If it keeps only each unit's first vote, it is judged
    among first votes, because repeat votes may cluster on one side.
    """
    margin, chosen = dataset.votes.margin, dataset.votes.chosen
    if chosen.all() or (centered := centered_margin(margin[chosen], sides[chosen])) is None:
        return []
    offset = margin - (margin[chosen] - centered)[0]
    spanned = np.zeros_like(chosen)
    for side in (offset < 0, offset > 0):
        if len(kept := margin[side & chosen]):
            spanned |= (kept.min() <= margin) & (margin <= kept.max())
    panel, rows = dataset.panel, dataset.votes.rows
    spanned &= np.isin(period := panel.period.codes[rows], period[chosen])
    if (first := np.diff(panel.unit[rows], prepend=-1) != 0)[chosen].all():
        spanned &= first
    above = compare_sides(centered, sides[chosen]).treated_above
    subset = ModelTerm("subset", "", [], chosen[None].astype(float))
    return check_predetermined([subset], formula, dataset, spanned, (offset > 0) == above)


def outcomes_at(dataset: Dataset, rows: Ints, offsets: Sequence[int]) -> Floats:
    """Return the outcome at each of `offsets` periods from `rows`, or NaN where it is unknown."""
    found = dataset.panel.shift(rows, np.array(offsets))
    return np.where(found >= 0, dataset.outcome[found], np.nan)


def _copies_outcome(columns: Floats, dataset: Dataset, rows: Ints) -> str:
    """Describe a column that is a monotone function of the outcome at the vote or after it.

    A column that is nearly monotone in the previous outcome too may simply be a lag of a very
    persistent outcome, so it does not count.
    """

    def reversals(outcome: Floats) -> Floats:
        """Count each column's steps against its general direction, as the outcome rises."""
        at = np.flatnonzero(~np.isnan(outcome))
        ordered = columns[:, at[outcome[at].argsort()]]
        steps = np.diff(ordered)
        varies = np.minimum((ordered != ordered[:, :1]).sum(1), (ordered != ordered[:, -1:]).sum(1))
        return np.where(varies >= 15, np.minimum((steps > 0).sum(1), (steps < 0).sum(1)), np.inf)

    earlier, *outcomes = outcomes_at(dataset, rows, range(-1, 6))
    copies = np.any([reversals(outcome) == 0 for outcome in outcomes], axis=0)
    is_copy = copies.any() and (copies & (reversals(earlier) >= 8)).any()
    return "is a transformation of the outcome at or after the vote" if is_copy else ""


def _largest_jump(columns: Floats, earlier: Floats, margin: Floats, sides: Bools) -> float:
    """Return the largest ``|t|`` for a jump in any column, with or without adjusting it.

    Adjusting for the `earlier` outcome removes much of a column's noise, which gives the test more
    power.
    """
    known = ~np.isnan(earlier)
    if known.mean() > 0.5 and np.ptp(earlier[known]):
        lag = np.where(known, earlier - earlier[known].mean(), 0)
        left = columns - np.outer(columns @ lag / (lag @ lag), lag)
        own = left[:, known].std(axis=1) > 1e-6 * columns.std(axis=1)
        columns = np.vstack([columns, left[own]])
    return float(np.abs(jump_statistics(columns, margin, sides)).max())


def _constant_on_one_side(columns: Floats, sides: Bools, distance: Floats | None) -> str:
    """Describe a column that is constant on one side, but not among close votes on the other."""
    for name, side in (("untreated", ~sides), ("treated", sides)):
        if not side.any() or side.all() or distance is None:
            continue
        own = columns[:, side]
        if (constant := np.ptp(own, axis=1) == 0).any():
            near = nearest_votes(distance)
            lacking = (columns[constant][:, near] != own[constant, :1]).sum(axis=1).max()
            if (~side)[near].mean() ** lacking < _CHANCE / len(columns):
                return _ONE_SIDED.format(name)
    return ""


def _follows_treatment(columns: Floats, treated: Bools) -> str:
    """Describe a column that is constant among untreated votes, but differs among treated ones."""
    if min(treated.sum(), (~treated).sum()) < 15:
        return ""
    own = columns[:, ~treated]
    differs = (columns[:, treated] != own[:, :1]).mean(axis=1) > 0.9
    is_zeroed = ((np.ptp(own, axis=1) == 0) & differs).any()
    return _ONE_SIDED.format("untreated") if is_zeroed else ""


def _reads_the_vote(terms: Sequence[Term], formula: Formula) -> str:
    """Describe terms that use all the columns that the treatment or the outcome is made of."""
    read = _read_by(terms)
    for role, own in (
        ("treatment", _unlagged_columns(formula.treatment)),
        ("outcome", _unlagged_columns(formula.outcome)),
    ):
        if own and own <= read:
            return f"depends on the {role} in the vote's own period"
    return ""


def _read_by(terms: Sequence[Term]) -> set[str]:
    """Return the columns that `terms` read in the vote's own period."""
    return {name for term in terms for name in _unlagged_columns(term)}


def _unlagged_columns(term: Term) -> set[str]:
    if term.column is not None:
        return {term.column}
    return set(_column_names(ast.parse(term.code, mode="eval").body))


def _column_names(node: ast.AST) -> Iterator[str]:
    """Yield the columns that an expression reads, except inside a lag of one period or more."""
    if (name := quoted_column(node)) is not None:
        yield name
        return
    children = list(ast.iter_child_nodes(node))
    match node:
        case ast.Call(ast.Name(id="lag"), arguments, keywords):
            given = [*arguments[1:], *(word.value for word in keywords if word.arg == "n")]
            is_now = any(isinstance(n, ast.Constant) and n.value == 0 for n in given)
            children = children[1:] if is_now else []
        case ast.Call(ast.Attribute(_, "shift")):
            children = []
        case ast.Call(ast.Name() | ast.Attribute(ast.Name(id="np" | "pd"))):
            children = children[1:]
    for child in children:
        yield from _column_names(child)


def _is_column_of(product: Sequence[Term], name: str) -> bool:
    """Return whether patsy would give `name` to one of the columns of a covariate."""
    pattern = ":".join(rf"{re.escape(term.name)}(\[.*\])?" for term in product)
    return re.fullmatch(pattern, name) is not None

"""Whether a term was settled before the vote. One that the vote moves gives a wrong effect."""

import ast
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from dynrd.core.arrays import Array, Bools, Floats, Ints
from dynrd.core.panel import Dataset
from dynrd.inputs.checks.sides import FUZZY, best_split, compare_sides
from dynrd.inputs.formula.parser import Formula, Term, quoted_column

DECISIVE = 4.0
"""The ``|t|`` of a jump that is no accident. It is raised where many columns are tested."""

_CHANCE = 1e-4
_ENOUGH = 500
_LATER = "reads whether a later vote passed"
_REMEDIES = {
    "subgroup": "Split the votes by a value from before the vote, such as a lag.",
    "subset": "Choose the votes by a value from before the vote, such as a lag.",
    "cohort": "Form cohorts from a value from before the vote, or pass cohorts=.",
}


class Suspect(NamedTuple):
    """Something in a `role` that must be settled. `columns` have a value for each vote."""

    role: str
    name: str
    terms: Sequence[Term]
    columns: Floats


def unsettled(
    suspects: Sequence[Suspect], formula: Formula, dataset: Dataset, votes: Bools, sides: Bools
) -> list[str]:
    """Name the `suspects` that the vote seems to move, among some `votes` on their `sides`."""
    if not suspects:
        return []
    rows, margin, sides = dataset.votes.rows[votes], dataset.votes.margin[votes], sides[votes]
    treated, centred = dataset.treated[rows], centred_margin(margin, sides)
    (earlier,) = outcomes_at(dataset, rows, [-1])
    n_columns = 2 * sum(len(suspect.columns) for suspect in suspects)
    decisive, cautions = max(DECISIVE, -ndtri(1e-3 / max(n_columns, 1))), []
    for role, name, terms, columns in suspects:
        sign = _reads_the_vote(terms, formula, dataset.names.passed_later)
        known = ~np.isnan(columns := columns[:, votes]).any(axis=0)
        is_smooth = role == "covariate" and _read_by(terms) == _unlagged(formula.running)
        if not (sign or is_smooth) and len(columns) and known.any():
            columns, side = columns[:, known], sides[known]
            distance = None if centred is None else np.abs(centred[known])
            sign = _one_sided(columns, side, distance) or _follows(columns, treated[known])
            sign = sign or _copies(columns[:, :_ENOUGH], dataset, rows[known][:_ENOUGH])
            if not sign and centred is not None:
                t = _largest_jump(columns, earlier[known], centred[known], side)
                sign = f"jumps at the cutoff (|t| = {min(t, 999):.1f})" * bool(t > decisive)
        if sign:
            remedy = _REMEDIES.get(
                role, "Use its value from before the vote, as with lag(x), or leave it out."
            )
            remedy = "Leave it out." if sign == _LATER else remedy
            doubt = " If it was settled before, close votes are not as good as random."
            named = f"{role} {name!r}" if name else role
            cautions.append(
                f"The {named} {sign}. If the vote moves it, the estimates are wrong. "
                f"{remedy}{doubt * sign.startswith('jumps')}"
            )
    return cautions


def unsettled_subset(formula: Formula, dataset: Dataset, sides: Bools) -> list[str]:
    """Name a subset that the vote seems to move. `sides` are known for the chosen votes.

    It is judged within the margins and periods that it keeps, so a donut or a window is no sign.
    One that keeps only units' first votes is judged among those, as re-runs may crowd one side.
    """
    margin, chosen = dataset.votes.margin, dataset.votes.chosen
    if chosen.all() or (centred := centred_margin(margin[chosen], sides[chosen])) is None:
        return []
    offset = margin - (margin[chosen] - centred)[0]
    spanned = np.zeros_like(chosen)
    for side in (offset < 0, offset > 0):
        if len(kept := margin[side & chosen]):
            spanned |= (kept.min() <= margin) & (margin <= kept.max())
    panel, rows = dataset.panel, dataset.votes.rows
    spanned &= np.isin(period := panel.period.codes[rows], period[chosen])
    if (first := np.diff(panel.unit[rows], prepend=-1) != 0)[chosen].all():
        spanned &= first
    above = compare_sides(centred, sides[chosen]).treated_above
    suspect = Suspect("subset", "", [], chosen[None].astype(float))
    return unsettled([suspect], formula, dataset, spanned, (offset > 0) == above)


def outcomes_at(dataset: Dataset, rows: Ints, offsets: Sequence[int]) -> Floats:
    """Give the outcome at each of `offsets` from `rows`, or NaN."""
    found = dataset.panel.shift(rows, np.array(offsets))
    return np.where(found >= 0, dataset.outcome[found], np.nan)


def _copies(columns: Floats, dataset: Dataset, rows: Ints) -> str:
    """Notice a column that only ever rises, or falls, with the outcome at the vote or after it."""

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
    return "is the outcome in the vote's period or a later one, on some scale" * bool(is_copy)


def _largest_jump(columns: Floats, earlier: Floats, margin: Floats, sides: Bools) -> float:
    """Test each column, and what the last outcome leaves of it, which is far less noisy."""
    known = ~np.isnan(earlier)
    if known.mean() > 0.5 and np.ptp(earlier[known]):
        lag = np.where(known, earlier - earlier[known].mean(), 0)
        left = columns - np.outer(columns @ lag / (lag @ lag), lag)
        own = left[:, known].std(axis=1) > 1e-6 * columns.std(axis=1)
        columns = np.vstack([columns, left[own]])
    return float(np.abs(jumps(columns, margin, sides)).max())


def jumps(columns: Array, margin: Floats, sides: Bools) -> Floats:
    """Give the t of each column's jump, from straight lines through the nearest votes.

    The window shrinks fast enough that a curve does not pass for a jump, and one of under a tenth
    of the column's spread is never decisive. Votes with one margin may be copies of one vote, so
    the error is the larger of those with and without such clusters.
    """
    jump, variance, spread = np.zeros((3, len(columns)))
    for sign, side in ((-1, ~sides), (1, sides)):
        distance = np.abs(margin[side])
        near = _nearest(distance)
        values, codes = np.unique(distance[near], return_inverse=True)
        if len(values) < 3 or len(codes) < 15:
            return np.zeros(len(columns))
        x, y = distance[near] / values[-1], columns[:, side][:, near].astype(float)
        x0, y0 = x - x.mean(), y - y.mean(axis=1, keepdims=True)
        weights = 1 / len(x) - x.mean() * x0 / (x0 @ x0)
        free = np.maximum(1 - 1 / len(x) - x0**2 / (x0 @ x0), 1e-8)
        scores = weights * (y0 - np.outer(y0 @ x0 / (x0 @ x0), x0)) / free
        summed = np.array([np.bincount(codes, row) for row in scores])
        spread += y0.std(axis=1) / 2
        jump += sign * (y @ weights)
        variance += np.maximum((scores**2).sum(axis=1), (summed**2).sum(axis=1))
    rounding = 1e-9 * np.abs(columns).max(axis=1) + np.finfo(float).tiny
    return jump / np.maximum(np.sqrt(variance), rounding + 0.1 / DECISIVE * spread)


def _nearest(distance: Floats) -> Bools:
    """Mark about ``3 n ** (2 / 3)`` of the nearest, with n the number of distinct distances."""
    values = np.unique(distance)
    return distance <= values[: int(3 * len(values) ** (2 / 3))].max(initial=0)


def centred_margin(margin: Floats, sides: Bools) -> Floats | None:
    """Measure from the cutoff, which a regression need not be given. None if there is no one."""
    if sides.all() or not sides.any():
        return None
    if compare_sides(margin, sides).contradicts.mean() <= FUZZY / 5:
        return margin
    split = best_split(margin, sides)
    return (
        margin - (split.low + split.high) / 2 if split.n_wrong <= FUZZY / 5 * len(margin) else None
    )


def _one_sided(columns: Floats, sides: Bools, distance: Floats | None) -> str:
    """Notice a column with one value on a side, which too many near votes on the other lack."""
    for name, side in (("untreated", ~sides), ("treated", sides)):
        if not side.any() or side.all() or distance is None:
            continue
        own = columns[:, side]
        if (constant := np.ptp(own, axis=1) == 0).any():
            near = _nearest(distance)
            lacking = (columns[constant][:, near] != own[constant, :1]).sum(axis=1).max()
            if (~side)[near].mean() ** lacking < _CHANCE / len(columns):
                return f"is constant among the {name} votes, but not among the others"
    return ""


def _follows(columns: Floats, treated: Bools) -> str:
    """Notice a column with one value wherever the treatment is 0, and mostly others where not."""
    if min(treated.sum(), (~treated).sum()) < 15:
        return ""
    own = columns[:, ~treated]
    differs = (columns[:, treated] != own[:, :1]).mean(axis=1) > 0.9
    is_zeroed = ((np.ptp(own, axis=1) == 0) & differs).any()
    return "is constant among the untreated votes, but not among the others" * bool(is_zeroed)


def _reads_the_vote(terms: Sequence[Term], formula: Formula, later: str | None) -> str:
    """Say whether the terms read all that the treatment, or the outcome, is made of."""
    if later in (read := _read_by(terms)):
        return _LATER
    for role, own in (
        ("treatment", _unlagged(formula.treatment)),
        ("outcome", _unlagged(formula.outcome)),
    ):
        if own and own <= read:
            return f"reads the {role} in the vote's own period"
    return ""


def _read_by(terms: Sequence[Term]) -> set[str]:
    return {name for term in terms for name in _unlagged(term)}


def _unlagged(term: Term) -> set[str]:
    if term.column is not None:
        return {term.column}
    return set(_names(ast.parse(term.code, mode="eval").body))


def _names(node: ast.AST) -> Iterator[str]:
    """Yield the columns under `node`, but for those inside a lag of one period or more."""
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
        yield from _names(child)

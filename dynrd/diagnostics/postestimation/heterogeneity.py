"""Checks of an effect that varies with some terms."""

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import linprog

from dynrd.core.arrays import Bools, Floats
from dynrd.core.diagnostic import Diagnostic
from dynrd.core.skip_reasons import SkipReason, explain
from dynrd.core.wording import count, listed, quote
from dynrd.data.formula.effect_terms import TermDesign, agree
from dynrd.diagnostics.catalog import diagnose
from dynrd.diagnostics.fits.dynamic import check_run
from dynrd.diagnostics.fits.places import Places
from dynrd.estimation.dynamic.methods.run import EstimationRun

SIMPLER_TERMS = "Use fewer terms or broader categories, or fit with a wider bandwidth=."

_INFEASIBLE = 2
"""The status with which `linprog` reports that no solution meets the constraints."""


class Coordinate(NamedTuple):
    """A term's rows at the `votes` near the cutoff, and at the `point` where an effect is taken."""

    name: str
    votes: Floats
    point: Floats


def new_skip_reasons(run: EstimationRun, target: int) -> list[str]:
    """Return why cohorts that the fit estimated have no slopes at one event time."""
    reasons = (cell.skipped for cell in run.by_target[target])
    return [reason for reason in reasons if reason is not None and reason != SkipReason.NOT_IN_FIT]


def rare_level(design: TermDesign, treated: Bools, order: int) -> str | None:
    """Describe a level with too few votes on a side for a polynomial of `order` and its residuals.

    The regression cannot name the level itself, because the reference level has no column.
    """
    for factor in design.factors.values():
        if factor.levels is None:
            continue
        fewer = np.minimum(*(factor.values[:, side].sum(axis=1) for side in (treated, ~treated)))
        if fewer[rarest := int(fewer.argmin())] <= order + 1:
            n_votes = int(fewer[rarest])
            return (
                f"because the level {quote(factor.levels[rarest])} of {factor.name} has "
                f"{'only ' + count(n_votes, 'vote') if n_votes else 'no votes'} inside the "
                "bandwidth on one side of the cutoff"
            )
    return None


def check_interacted_run(run: EstimationRun, rare: str | None) -> Iterator[Diagnostic]:
    """Check the run that estimated the slopes, apart from what the fit has already reported.

    `rare` is what `rare_level` found.
    """
    targets = range(len(run.estimands))
    reasons = [new_skip_reasons(run, target) for target in targets]
    # A lagged outcome that is a term explains its own placebo, as it does when it is a covariate.
    dropped = [
        i for i in targets if i not in run.estimated and set(reasons[i]) - {SkipReason.EXPLAINED}
    ]
    if dropped:
        because = rare or explain(reason for target in dropped for reason in reasons[target])
        finding = f"the slopes cannot be estimated, {because}."
        yield Places(run).diagnose("dropped-event-time", dropped, finding, SIMPLER_TERMS)
    # A covariate that is also a term is dropped on purpose, so that it enters only once.
    harmless = {"dropped-covariates"}
    if not any(reasons[target] for target in run.estimated):
        harmless.add("dropped-cohort")
    yield from (each for each in check_run(run, None, targets) if each.code not in harmless)


def check_extrapolation(name: str, value: float, near_cutoff: Floats) -> Diagnostic | None:
    """Report a value of a term that lies outside the range of the votes near the cutoff."""
    low, high = near_cutoff.min(), near_cutoff.max()
    rounding = 1e-9 * (high - low)
    if low - rounding <= value <= high + rounding:
        return None
    return diagnose(
        "extrapolated-effect",
        f"Among the votes inside the bandwidth, {name} runs from {low:.4g} to {high:.4g}, so the "
        f"effect at {value:.6g} is an extrapolation.",
        "Give at() a value in that range, on the scale of the term as you wrote it.",
    )


def check_held_terms(given: Sequence[Coordinate], held: Sequence[Coordinate]) -> Diagnostic | None:
    """Report the terms that, `held` at their means, put a point outside the votes' convex hull.

    The terms that follow from the `given` ones are left out of the test, because a point on a
    curve such as (z, z**2) lies outside the hull of any other points on that curve.
    """
    if not (given and held) or _is_in_hull([*given, *held]):
        return None
    # If the given values lie outside by themselves, as on such a curve, judge each one alone.
    groups = [given] if _is_in_hull(given) else [[each] for each in given if _is_in_hull([each])]
    for group in groups:
        if _is_in_hull([*group, *held]):
            continue
        to_blame = [each for each in held if not _is_in_hull([*group, each])] or held
        names = listed([each.name for each in to_blame])
        means = "its mean" if len(to_blame) == 1 else "their means"
        return diagnose(
            "extrapolated-effect",
            f"Holding {names} at {means} where {listed([each.name for each in group])} gives a "
            "point outside the convex hull of the votes inside the bandwidth, so the effect there "
            "is an extrapolation.",
            "If one term is computed from another, write it that way, as in x + I(x**2). "
            f"Otherwise, give at() a value for {names} too.",
        )
    return None


def _is_in_hull(coordinates: Sequence[Coordinate]) -> bool:
    """Return whether some weighted average of the votes equals the point, by a linear program."""
    distances = np.vstack([each.votes - each.point for each in coordinates])
    size = np.abs(distances).max(axis=1, keepdims=True)
    distances = np.unique(distances / np.where(size > 0, size, 1), axis=1)
    n_rows, n_votes = distances.shape
    # The weights are nonnegative, make the average distance from the point zero, and sum to 1.
    constraints = np.vstack([distances, np.ones(n_votes)])
    targets = np.append(np.zeros(n_rows), 1)
    found = linprog(np.zeros(n_votes), A_eq=constraints, b_eq=targets, options={"presolve": False})
    return bool(found.status != _INFEASIBLE)


_MAX_DEGREE = 3


def check_polynomial_terms(
    given: Sequence[Coordinate], held: Sequence[Coordinate]
) -> Diagnostic | None:
    """Report an exact polynomial that ties `given` to `held` terms, and that the point breaks.

    A column that the user computed beforehand, such as a square, does not show in the formula what
    it was made from. Its mean may lie inside the convex hull of the votes, but off their curve.
    """
    if not (given and held):
        return None
    terms = [*held, *given]
    owners = [term for term in terms for _ in term.votes]
    # Each row has the votes' values and then the point's.
    rows = np.vstack([np.hstack([term.votes, term.point]) for term in terms])
    n_held = sum(len(term.votes) for term in held)
    numbers = [i for i in range(n_held, len(rows)) if len(owners[i].votes) == 1]
    choices = itertools.chain(
        itertools.combinations(range(len(rows)), 1),
        itertools.combinations(range(len(rows)), 2),
        itertools.combinations(numbers, 3),
    )
    exact: set[tuple[int, tuple[int, ...]]] = set()
    for parts in choices:
        for row, is_broken in _polynomials_of(rows, parts):
            exact.add((row, parts))
            fewer = itertools.combinations(parts, len(parts) - 1)
            if not is_broken or any((row, each) in exact for each in fewer):
                continue
            tied = (row, *parts)
            at_mean = list(dict.fromkeys(owners[i].name for i in tied if i < n_held))
            if at_mean and max(tied) >= n_held:
                return _broken(owners[row].name, [owners[i].name for i in parts], at_mean)
    return None


def _polynomials_of(rows: Floats, parts: tuple[int, ...]) -> Iterator[tuple[int, bool]]:
    """Yield each row that is a polynomial of the rows `parts`, and whether the point breaks it.

    A polynomial with as many coefficients as there are distinct votes can fit by construction, so
    it never counts as broken.
    """
    x = rows[list(parts)]
    x = x - x[:, :-1].mean(axis=1, keepdims=True)
    size = np.abs(x[:, :-1]).max(axis=1, keepdims=True)
    x /= np.where(size > 0, size, 1)
    remaining = [row for row in range(len(rows)) if row not in parts]
    monomials = [np.ones(rows.shape[1])]
    for degree in range(1, _MAX_DEGREE + 1):
        for factors in itertools.combinations_with_replacement(x, degree):
            monomials.append(np.prod(factors, axis=0))
        basis = np.column_stack(monomials)
        coefficients, _, rank, _ = np.linalg.lstsq(basis[:-1], rows[:, :-1].T, rcond=None)
        fitted = (basis @ coefficients).T
        for row in [row for row in remaining if agree(fitted[row, :-1], rows[row, :-1])]:
            remaining.remove(row)
            n_distinct = np.unique(x[:, :-1], axis=1).shape[1]
            yield row, n_distinct > rank and not agree(fitted[row], rows[row])


def _broken(name: str, parts: Sequence[str], held: Sequence[str]) -> Diagnostic:
    means = "its mean" if len(held) == 1 else "their means"
    return diagnose(
        "extrapolated-effect",
        f"Among the votes inside the bandwidth, {name} is an exact polynomial of "
        f"{listed(list(dict.fromkeys(parts)))}. Holding {listed(held)} at {means} therefore gives "
        "the effect at a point that no vote could have.",
        "Write the polynomial in the terms, as in x + I(x**2) or x * w. Or give at() a value for "
        f"{listed(held)} too.",
    )

"""Find a term that is held at its mean although the data make it a polynomial of other terms.

A column that the user computed beforehand, such as a square, does not show in the formula what it
was made from. Its mean may even lie inside the convex hull of the votes, but off their curve.
"""

import itertools
from collections.abc import Iterator, Sequence

import numpy as np

from dynrd.core.arrays import Floats
from dynrd.core.diagnostic import Diagnostic
from dynrd.core.wording import listed
from dynrd.data.formula.effect_terms import agree
from dynrd.diagnostics.catalog import diagnose
from dynrd.diagnostics.postestimation.heterogeneity import Coordinate

_MAX_DEGREE = 3


def check_polynomial_terms(
    given: Sequence[Coordinate], held: Sequence[Coordinate]
) -> Diagnostic | None:
    """Report an exact polynomial that ties `given` to `held` terms, and that the point breaks."""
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

"""Work out one term from the values of others, such as a square from its variable."""

import ast
from collections.abc import Mapping

import numpy as np
from patsy import EvalEnvironment

from dynrd.core.arrays import Floats
from dynrd.data.formula.effect_terms import Factor, TermDesign

_ROUNDING = 1e-6
"""The relative error that arithmetic in single precision, as in a Stata file, can leave."""


def agree(first: Floats | float, second: Floats | float) -> bool:
    """Return whether two values, or two arrays, are equal apart from rounding error."""
    return bool(np.abs(np.subtract(first, second)).max() <= _ROUNDING * np.abs(second).max())


def derive(factor: Factor, design: TermDesign, numbers: Mapping[str, float]) -> Floats | None:
    """Return the column of `factor` where other factors equal `numbers`, if they determine it.

    They do if its expression is written in terms of theirs. The expression is evaluated at the
    votes too, and is trusted only if it reproduces their values.
    """
    known = {
        name: np.append(design.factors[name].values[0], value)
        for name, value in numbers.items()
        if name != factor.name and design.factors[name].variables & factor.variables
    }
    if not known:
        return None
    try:
        aliases = {ast.dump(_expression(name)): f"_{i}" for i, name in enumerate(known)}
        code = ast.unparse(_Substitution(aliases).visit(_expression(factor.name)))
        names = {f"_{i}": values for i, values in enumerate(known.values())}
        with np.errstate(all="ignore"):
            found = EvalEnvironment([names, {"np": np, "numpy": np}]).eval(code)
        rows = [found] if factor.levels is None else [found == level for level in factor.levels]
        values = np.array(rows, dtype=float)
    except (NameError, SyntaxError, AttributeError, TypeError, ValueError):
        return None  # It needs other data, or a function of the user's.
    if values.shape != (len(factor.values), factor.values.shape[1] + 1):
        return None
    at_votes, column = values[:, :-1], values[:, -1:]
    is_valid = np.isfinite(column).all() and (factor.levels is None or column.any())
    return column if is_valid and agree(at_votes, factor.values) else None


def _expression(code: str) -> ast.expr:
    """Parse a term, without any ``I()`` or ``C()`` around it."""
    match node := ast.parse(code, mode="eval").body:
        case ast.Call(ast.Name(id="I" | "C"), [inner, *_]):
            return inner
    return node


class _Substitution(ast.NodeTransformer):
    """Replaces some subexpressions, which are keyed by their dumps, with names."""

    def __init__(self, aliases: Mapping[str, str]) -> None:
        self._aliases = aliases

    def visit(self, node: ast.AST) -> ast.AST:
        """Return the alias of `node`, or else `node` with its parts replaced."""
        alias = self._aliases.get(ast.dump(node))
        return self.generic_visit(node) if alias is None else ast.Name(alias)

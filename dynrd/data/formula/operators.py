"""Make a term's operators give the same result however its columns are stored.

Left to pandas, ``a + b`` on booleans is a logical or, integers overflow, ``a | b`` fails on 0.0
and 1.0, and ``x > 0`` is false where ``x`` is missing.
"""

import ast
from typing import Any

import numpy as np
import pandas as pd

from dynrd.data.columns.flags import UNKNOWN, flags_as_numbers, is_flags, read_flags
from dynrd.data.columns.labels import BLANKS, is_missing_or_blank
from dynrd.data.columns.numbers import distinct, is_numeric, read_numbers

_LOGICAL = ast.BitAnd, ast.BitOr, ast.BitXor, ast.Invert
_PASS_THROUGH = "I", "C", "lag"


def rewrite(code: str) -> str:
    """Return the expression `code` with its operands wrapped in the conversions of `HELPERS`.

    For example, ``a + b`` becomes ``_number(a) + _number(b)``.
    """
    return ast.unparse(_Rewriter().visit(ast.parse(code, mode="eval")))


class _Rewriter(ast.NodeTransformer):
    """Inserts the conversions into the syntax tree of an expression."""

    # Inside any other function, a comparison stays as Python has it, for that function to use.
    _keep_missing = True

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        helper = "_flag" if isinstance(node.op, _LOGICAL) else "_number"
        left, right = (_call(helper, self.visit(side)) for side in (node.left, node.right))
        return ast.BinOp(left, node.op, right)

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.AST:
        helper = "_flag" if isinstance(node.op, _LOGICAL) else "_number"
        return ast.UnaryOp(node.op, _call(helper, self.visit(node.operand)))

    def visit_Compare(self, node: ast.Compare) -> ast.AST:
        self.generic_visit(node)
        sides = [node.left, *node.comparators]
        if any(isinstance(s, ast.Constant) and isinstance(s.value, int | float) for s in sides):
            sides = [_call("_comparable", side) for side in sides]
            node.left, node.comparators = sides[0], sides[1:]
        return _call("_known", node, node.left, *node.comparators) if self._keep_missing else node

    def visit_Call(self, node: ast.Call) -> ast.AST:
        """Convert the condition of ``np.where`` to booleans, and a ufunc's column to numbers.

        A comparison keeps its missing values only inside the calls in `_PASS_THROUGH`, such as
        ``I`` and ``lag``. Other functions expect plain booleans.
        """
        outer = self._keep_missing
        self._keep_missing &= isinstance(node.func, ast.Name) and node.func.id in _PASS_THROUGH
        self.generic_visit(node)
        self._keep_missing = outer
        match node:
            case ast.Call(ast.Attribute(ast.Name(id="np"), "where"), [condition, *rest]):
                node.args = [_call("_flag", condition), *rest]
            case ast.Call(ast.Attribute(ast.Name(id="np"), name), [ast.Name() as column, *rest]):
                if isinstance(getattr(np, name, None), np.ufunc) and not name.startswith("logical"):
                    node.args = [_call("_number", column), *rest]
        return node


def _call(name: str, *arguments: ast.expr) -> ast.Call:
    """Return the syntax tree of the call ``name(*arguments)``."""
    return ast.Call(ast.Name(name), list(arguments), [])


def _number(values: Any) -> Any:
    """Convert booleans, yes/no text and integers to floats, unless an integer would be rounded."""
    if not isinstance(values, pd.Series) or values.dtype.kind in "fmM":
        return values
    if values.dtype.kind in "biu":
        numbers = read_numbers(values)
        return values if (np.abs(numbers) > 2**53).any() else pd.Series(numbers, values.index)
    return pd.Series(flags_as_numbers(values), values.index) if is_flags(values) else values


def _comparable(values: Any) -> Any:
    """Convert yes/no text to 1 and 0, since text would otherwise never equal a number."""
    if not isinstance(values, pd.Series) or is_numeric(values):
        return values
    is_text = distinct(values)[1].inferred_type == "string"
    return pd.Series(flags_as_numbers(values), values.index) if is_text else values


def _flag(values: Any) -> Any:
    """Convert a yes/no column, however it is coded, to booleans that keep its missing values."""
    if not isinstance(values, pd.Series):
        return values
    flags = read_flags(values)
    return _with_missing(pd.Series(flags == 1, values.index), flags == UNKNOWN)


def _known(result: Any, *operands: Any) -> Any:
    """Return the `result` of a comparison, made missing where an operand is missing or blank.

    Blanks are kept when the comparison asks about them, as ``x == ""`` does.
    """
    if not isinstance(result, pd.Series):
        return result
    wants_blank = any(isinstance(side, str) and side.strip() in BLANKS for side in operands)
    columns = [side for side in operands if isinstance(side, pd.Series)]
    missing = [
        side.isna().to_numpy() if wants_blank else is_missing_or_blank(side) for side in columns
    ]
    return _with_missing(result, np.any(missing, axis=0))


def _with_missing(flags: pd.Series, missing: Any) -> pd.Series:
    return flags.astype("boolean").mask(missing) if missing.any() else flags


HELPERS = {helper.__name__: helper for helper in (_number, _comparable, _flag, _known)}

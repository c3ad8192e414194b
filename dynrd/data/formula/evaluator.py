"""Evaluate the terms of a formula on the user's columns.

patsy's own design matrices would convert the columns to floats and drop the rows with missing
values. A panel needs every row, so each term is evaluated here, in a patsy environment.
"""

import ast
import inspect
from collections.abc import Container, Iterator
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from patsy import EvalEnvironment

from dynrd.core import options, validate
from dynrd.core.arrays import Ints
from dynrd.core.exceptions import DataError, FormulaError
from dynrd.core.lock import locked
from dynrd.data.columns.numbers import (
    AmbiguousNumbers,
    distinct,
    is_numeric,
    mostly_numbers,
    read_numbers,
)
from dynrd.data.columns.source import Source, take
from dynrd.data.formula.events import Evaluated, TermEvent
from dynrd.data.formula.operators import HELPERS, rewrite
from dynrd.data.formula.own_lag import OWN_LAG
from dynrd.data.formula.parser import QUOTING, Term, listing_error, quoted_column
from dynrd.data.formula.transforms import (
    PATSY,
    Learned,
    expression_name,
    fit_on_observed,
    is_library,
    is_stateful,
)
from dynrd.data.panel.grid import Grid

Environment: TypeAlias = EvalEnvironment

_TEXT_METHODS = ("str", "cat", "dt", "map")
_LISTS_IN_R = ("c", "cbind", "sw", "csw")


def capture(eval_env: Any) -> Environment:
    """Return the user's variables, in which a formula looks up the names that are not columns.

    Call this directly from a public method. It takes the variables of that method's caller, or of
    the frame `eval_env` calls further up. As in statsmodels, -1 takes none.
    """
    if isinstance(eval_env, int) and eval_env == -1:
        eval_env = EvalEnvironment([])
    try:
        environment = EvalEnvironment.capture(eval_env, reference=2)
    except (TypeError, ValueError, AssertionError) as error:
        raise DataError(f"eval_env must be a depth or a patsy.EvalEnvironment: {error}") from error
    return environment.with_outer_namespace({"np": np})


class Evaluator:
    """Evaluates terms, giving one value for each row of the user's frame.

    It records in `events` what the checks of the terms need to know, such as whether a term was
    undefined in some rows.
    """

    def __init__(self, source: Source, grid: Grid, environment: Environment | None) -> None:
        self.source, self._grid = source, grid
        self._environment = (environment or EvalEnvironment([])).with_outer_namespace(PATSY)
        self.events: list[TermEvent] = []

    def series(self, term: Term) -> pd.Series:
        """Evaluate a term that must be one column."""
        return self.as_series(term, self.evaluate(term))

    @locked
    def as_series(self, term: Term, values: Any) -> pd.Series:
        """Align the result of `evaluate` with the frame's rows. ``C(x)`` becomes a categorical."""
        if hasattr(values, "contrast"):
            column = self.as_series(term, values.data)
            distinct(column)  # Refuses values, such as lists, that cannot be categories.
            return column.astype("category")
        if not pd.api.types.is_list_like(values) or isinstance(values, dict | set | Iterator):
            if term.column is not None:
                raise FormulaError(self.source.unknown(term.column, "The formula"))
            raise FormulaError(f"The term {term.code!r} must give one value for each row.")
        try:
            return self.source.align(values, term.name)
        except DataError:
            raise
        except (ValueError, TypeError, NotImplementedError) as error:
            raise FormulaError(f"The term {term.code!r} is not one column: {error}") from error

    def evaluate(self, term: Term, votes: Ints | None = None) -> Any:
        """Evaluate a term. A plain column is returned as it is stored.

        Stateful transforms such as ``center`` compute their parameters from the frame's rows at the
        positions `votes`, or from all rows if that is None.
        """
        return self.learn(term, votes)[0]

    @locked
    def learn(self, term: Term, votes: Ints | None) -> tuple[Any, Learned]:
        """Return the result of `evaluate`, and what is needed to repeat it at new values."""
        if term.column in self.source.names:
            return self.source.column(term.column), Learned()
        tree = ast.parse(term.code, mode="eval")
        columns = self._operands(tree)

        def quoted(name: str) -> pd.Series:
            if name not in self.source.names:
                raise FormulaError(self.source.unknown(name, "The formula"))
            return columns[name] if name in columns else self.source.column(name)

        functions = self._functions(tree)
        namespace = {name: column for name, column in columns.items() if name not in functions}
        namespace = {"lag": self._lag} | namespace | {"Q": quoted} | HELPERS
        learned = Learned(self._python_objects(tree, namespace))
        namespace |= self._fit_transforms(tree, votes, learned)
        try:
            return self._run(term, ast.unparse(tree), namespace), learned
        except Exception as error:  # A term is the user's code, and can raise anything.
            raise self._explain(term, error, functions) from error

    def _python_objects(self, tree: ast.AST, hidden: Container[str]) -> dict[str, Any]:
        """Return the user's variables that an expression names, unless they are `hidden`."""
        known = self._environment.namespace
        names = {node.id for node in ast.walk(tree) if isinstance(node, ast.Name)}
        found = {name: known[name] for name in names if name in known and name not in hidden}
        return {name: value for name, value in found.items() if not is_library(name, value)}

    def _fit_transforms(
        self, tree: ast.AST, votes: Ints | None, learned: Learned
    ) -> dict[str, Any]:
        """Give each stateful call in `tree` a function of its own, and return those by name."""
        functions: dict[str, Any] = {}
        # The walk reaches a call before its arguments, so it is named before they are changed.
        for node in ast.walk(tree):
            if not (isinstance(node, ast.Call) and isinstance(node.func, ast.Name)):
                continue
            function = self._environment.namespace.get(node.func.id)
            if is_stateful(function):
                state = learned.states.setdefault(expression_name(node), {})
                name = f"_transform_{len(functions)}"
                functions[name] = fit_on_observed(function, self.source.frame.index, votes, state)
                node.func = ast.Name(name)
        return functions

    def _run(self, term: Term, code: str, namespace: dict[str, Any]) -> Any:
        """Run the term's code, and record whether it met an invalid operation, like ``log(-1)``."""
        undefined: list[object] = []
        numpy_errors = np.errstate(
            all="ignore", invalid="call", call=lambda *e: undefined.append(e)
        )
        with numpy_errors:
            values = self._environment.eval(rewrite(code), inner_namespace=namespace)
        self.events.append(Evaluated(term, undefined=bool(undefined)))
        return values

    def _explain(self, term: Term, cause: Exception, functions: set[str]) -> ValueError:
        """Return an error that explains to the user why evaluating `term` raised `cause`."""
        if isinstance(cause, DataError | FormulaError):
            return type(cause)(*cause.args)
        match ast.parse(term.code, mode="eval").body:
            case ast.Call(ast.Name(id=name), [_, _, *_] as items) if name in _LISTS_IN_R:
                if not callable(self._environment.namespace.get(name)):
                    return listing_error(term.code, items)
        for name in sorted(functions & set(PATSY) - {"Q"}):
            if (own := self._environment.namespace[name]) is not PATSY[name]:
                return FormulaError(
                    f"The term {term.code!r} cannot be evaluated, because your Python variable "
                    f"{name} (of type {type(own).__name__}) hides patsy's {name}(). Rename or "
                    f"delete the variable, or pass eval_env=-1 to use none of yours. ({cause})"
                )
        if isinstance(cause, NotImplementedError) and "bs" in functions:
            return FormulaError(
                f"In {term.code}, some votes lie outside the spline's bounds. Widen lower_bound= "
                "and upper_bound=, or leave them out."
            )
        if isinstance(cause, NameError) and cause.name:
            if cause.name == OWN_LAG:
                return FormulaError(f"In the term {term.code!r}, write own_lag() with parentheses.")
            if cause.name in functions:
                return FormulaError(
                    f"The term {term.code!r} calls {cause.name!r}, which is not defined. Write "
                    "numpy's functions as np.log(x), and define or import any other."
                )
            return FormulaError(f"{self.source.unknown(cause.name, 'The formula')} {QUOTING}")
        return FormulaError(
            f"The term {term.code!r} cannot be evaluated. {type(cause).__name__}: {cause}"
        )

    def _functions(self, tree: ast.AST) -> set[str]:
        """Find the names used as functions or modules, which a column must not hide."""
        known = self._environment.namespace
        found = set()
        for node in ast.walk(tree):
            match node:
                case ast.Call(ast.Name(id=name)):
                    found.add(name)
                case ast.Attribute(ast.Name(id=name), attr) if inspect.ismodule(known.get(name)):
                    if hasattr(known[name], attr):
                        found.add(name)
        return found

    def _operands(self, tree: ast.Expression) -> dict[str, pd.Series]:
        """Return the columns that an expression names, converted to numbers unless used as text."""
        nodes = list(ast.walk(tree))
        as_text = {quoted_column(part) for node in nodes for part in text_operands(node)}
        match tree.body:
            case ast.Call(ast.Name(id="lag"), [column, *_]):  # It is read as the plain column is.
                as_text.add(quoted_column(column))
            case ast.Call(ast.Name(id="C"), [ast.Call(ast.Name(id="lag"), [column, *_]), _, *_]):
                if self._has_numbered_categories(quoted_column(column)):  # Their order matters.
                    as_text.add(quoted_column(column))
        columns = {}
        for name in dict.fromkeys(map(quoted_column, nodes)):
            if name is not None and name in self.source.names:
                stored = self.source.column(name)
                keep = name in as_text and not is_numeric(stored)
                columns[name] = stored if keep else _operand(stored)
        return columns

    def _has_numbered_categories(self, name: str | None) -> bool:
        if name not in self.source.names:
            return False
        dtype = self.source.column(name).dtype
        return isinstance(dtype, pd.CategoricalDtype) and dtype.categories.dtype.kind in "iuf"

    def _lag(self, x: Any, n: int = 1) -> pd.Series:
        """Return the same unit's `x` from `n` periods earlier. Formulas call this as ``lag``."""
        if pd.api.types.is_list_like(n):
            raise FormulaError(
                "In lag(x, n) and own_lag(n), n is only the number of periods, and cannot be a "
                "column. Write own_lag() for the outcome's lag, and lag(x) for another column's."
            )
        n = validate.integer("The n of lag(x, n)", n, 0, options.MAX_PERIODS)
        column = self.as_series(Term("the x of lag(x)", None), x)
        rows = np.arange(len(self._grid.panel.clock))
        earlier = self._grid.panel.shift(rows, np.array([-n]))[0]
        taken = np.full(len(column), -1)
        taken[self._grid.positions(rows)] = np.where(earlier < 0, -1, self._grid.positions(earlier))
        values = pd.Series(read_numbers(column)) if is_numeric(column) else column
        return pd.Series(take(values, taken), column.index)


def text_operands(node: ast.AST) -> list[ast.expr]:
    """Return the operands that `node` treats as text, such as ``code`` in ``code == "01"``."""
    match node:
        case ast.Call(ast.Name(id="C"), operands):
            return operands
        case ast.Attribute(value, attr) if attr in _TEXT_METHODS:
            return [value]
        case ast.Call(ast.Attribute(value), arguments):
            operands = [value, *arguments]
        case ast.Compare(left, _, others):
            operands = [left, *others]
        case ast.BinOp(left, _, right):
            operands = [left, right]
        case _:
            return []
    return operands if any(map(_is_text, operands)) else []


def _is_text(node: ast.expr) -> bool:
    if isinstance(node, ast.List | ast.Tuple | ast.Set):
        return any(map(_is_text, node.elts))
    return isinstance(node, ast.Constant) and isinstance(node.value, str)


def _operand(column: pd.Series) -> pd.Series:
    """Prepare a column for arithmetic: widen integers against overflow, and read numeric text."""
    kind = column.dtype.kind
    if kind in "mM":
        return column
    if kind in "biu" and not column.hasnans:
        return column.astype(bool if kind == "b" else np.int64)
    if kind == "b":
        return column.astype("boolean")
    try:
        values = read_numbers(column)
    except DataError as error:
        if isinstance(error, AmbiguousNumbers) or mostly_numbers(column):
            raise
        return column
    return pd.Series(values, column.index, name=column.name)

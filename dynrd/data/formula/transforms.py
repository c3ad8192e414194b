"""Keep what patsy's stateful transforms learn from the votes, and evaluate terms at new values.

A stateful transform, such as ``center`` or ``bs``, estimates parameters (a mean, or knots) from the
data. patsy would estimate them from every row, including those with missing values or no vote, and
would keep them in a ``DesignInfo``, which cannot be pickled.
"""

import ast
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from patsy import EvalEnvironment, builtins

from dynrd.core.arrays import Bools, Floats, Ints
from dynrd.core.exceptions import DataError
from dynrd.data.columns.flags import flags_as_numbers, is_flags
from dynrd.data.columns.numbers import is_numeric, read_numbers, refuse_infinite
from dynrd.data.formula.operators import HELPERS, rewrite
from dynrd.data.formula.parser import quoted_column

PATSY = {name: getattr(builtins, name) for name in builtins.__all__}

_LIBRARIES = {"np": np, "numpy": np, "pd": pd, "pandas": pd}
_MAX_CONSTANTS = 1_000
"""A longer array is a column of data rather than a list of knots, and is not pickled."""


@dataclass(frozen=True, eq=False)
class Learned:
    """What a term needs besides its columns, in order to be evaluated at new values.

    `names` are the user's Python objects that the term refers to. `states` has the attributes of
    each fitted transform, by the `expression_name` of its call, such as ``bs(z, df=4)``.
    """

    names: dict[str, Any] = field(default_factory=dict)
    states: dict[str, dict[str, Any]] = field(default_factory=dict)

    def __getstate__(self) -> dict[str, Any]:
        """Leave out the user's own functions and objects, which the next process may not have."""
        names = {name: value for name, value in self.names.items() if _is_portable(value)}
        states = {call: state for call, state in self.states.items() if _is_portable(state)}
        return {"names": names, "states": states}

    def __deepcopy__(self, memo: object) -> "Learned":
        return self

    def evaluate(self, expression: ast.expr, given: Mapping[str, pd.Series]) -> Any:
        """Evaluate `expression` where some of its parts, keyed by `expression_name`, are `given`.

        The transforms use their learned state. This raises whatever the term's code raises.
        """
        environment = EvalEnvironment([self.names, PATSY, _LIBRARIES])
        namespace: dict[str, Any] = dict(HELPERS)

        def bind(value: Any) -> ast.Name:
            name = f"_bound_{len(namespace)}"
            namespace[name] = value
            return ast.Name(name)

        states = self.states

        class Binder(ast.NodeTransformer):
            def visit(self, node: ast.AST) -> ast.AST:
                name = expression_name(node)
                if name in given:
                    return bind(given[name])
                if not (isinstance(node, ast.Call) and isinstance(node.func, ast.Name)):
                    return self.generic_visit(node)
                function = node.func
                if name in states:
                    function = bind(_restored(environment.namespace[function.id], states[name]))
                elif is_stateful(environment.namespace.get(function.id)):
                    raise LookupError(f"The state of {name} was not kept.")
                arguments = [self.visit(each) for each in node.args]
                keywords = [self.visit(each) for each in node.keywords]
                return ast.Call(function, arguments, keywords)  # type: ignore[arg-type]

        code = rewrite(ast.unparse(Binder().visit(expression)))
        with np.errstate(all="ignore"):
            return environment.eval(code, inner_namespace=namespace)


def expression_name(node: ast.AST) -> str:
    """Name an expression in one way: ``Q("x")`` is ``x``, and ``lag(x, 1)`` is ``lag(x)``."""
    match node:
        case ast.Call(ast.Name(id="lag"), [inner, ast.Constant(value=1)]):
            return f"lag({ast.unparse(inner)})"
    return quoted_column(node) or ast.unparse(node)


def is_library(name: str, value: object) -> bool:
    """Return whether `Learned.evaluate` finds `value` under `name` without being told."""
    known = PATSY | _LIBRARIES
    return name in known and known[name] is value


def _is_portable(value: Any) -> bool:
    """Return whether `value` is small, and can be unpickled without any of the user's code."""
    if type(value) is dict:
        return _is_portable(list(value.items()))
    if type(value) in (list, tuple, set):
        return all(map(_is_portable, value))
    if type(value) in (np.ndarray, pd.Series):
        return value.dtype.kind in "biuf" and value.size <= _MAX_CONSTANTS
    if isinstance(value, np.ufunc):
        return getattr(np, value.__name__, None) is value
    return isinstance(value, np.generic) or type(value) in (type(None), bool, int, float, str)


def _restored(function: Any, state: Mapping[str, Any]) -> Callable[..., Any]:
    """Return the stateful transform `function`, with the `state` that it learned earlier."""
    fitted = function.__patsy_stateful_transform__()
    vars(fitted).update(state)

    def transform(*arguments: Any, **options: Any) -> Any:
        found = np.asarray(fitted.transform(*arguments, **options), dtype=float)
        return pd.Series(found) if found.ndim == 1 else found

    return transform


def is_stateful(function: object) -> bool:
    """Return whether `function` is a stateful transform of patsy, such as ``center`` or ``bs``."""
    return hasattr(function, "__patsy_stateful_transform__")


def fit_on_observed(
    function: Any, index: pd.Index, votes: Ints | None, learned: dict[str, Any]
) -> Callable[..., Any]:
    """Wrap the stateful transform `function`, so that it is fitted to observed values only.

    `index` is the frame's index. If `votes` is given, only the rows at those positions are used for
    fitting. The wrapper returns a value for every row, which is NaN where an input is missing or
    the transform cannot be applied. It puts the fitted transform's attributes into `learned`.
    """

    def transform(*arguments: Any, **options: Any) -> Any:
        given = dict(enumerate(arguments)) | options
        columns = {key: _floats(value) for key, value in given.items() if _is_column(value, index)}
        known = np.ones(len(index), dtype=bool)
        for values in columns.values():
            known &= ~np.isnan(values).reshape(len(index), -1).any(axis=1)
        training = known if votes is None else known & np.isin(np.arange(len(index)), votes)
        if not training.any():
            raise DataError(f"{function.__name__} has no known value to learn from. Fill some in.")

        def call(method: Callable[..., Any], rows: Bools) -> Any:
            cut = given | {key: values[rows] for key, values in columns.items()}
            return method(*(cut[i] for i in range(len(arguments))), **{k: cut[k] for k in options})

        usable = known.copy()
        for key, values in columns.items():
            usable &= np.isfinite(values).reshape(len(index), -1).all(axis=1)
            if values.ndim == 1:
                name = getattr(given[key], "name", None) or f"the x of {function.__name__}(x)"
                refuse_infinite(
                    pd.Series(values, index, name=name), values[training], training.nonzero()[0]
                )
        state = function.__patsy_stateful_transform__()
        call(state.memorize_chunk, training)
        state.memorize_finish()
        learned.update(getattr(state, "__dict__", {}))
        try:
            found = call(state.transform, usable)
        except NotImplementedError:  # bs cannot extrapolate beyond its outer knots.
            usable = training
            found = call(state.transform, usable)
        found = np.asarray(found, dtype=float)
        result = np.full((len(index), *found.shape[1:]), np.nan)
        result[usable] = found
        return pd.Series(result, index) if result.ndim == 1 else result

    return transform


def _is_column(value: object, index: pd.Index) -> bool:
    """Return whether `value` has one entry for each row of the frame."""
    return getattr(value, "shape", ())[:1] == (len(index),)


def _floats(values: Any) -> Floats:
    if not isinstance(values, pd.Series):
        return np.asarray(values, dtype=float)
    if not is_numeric(values) and is_flags(values):
        return flags_as_numbers(values)
    return read_numbers(values).astype(float)

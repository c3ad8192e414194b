"""Keep the Python objects that a model's terms name, so that a refit can evaluate them again."""

import ast
import copy
import inspect
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd
from patsy import EvalEnvironment

from dynrd.core.exceptions import FormulaError
from dynrd.data.formula.evaluator import Environment
from dynrd.data.formula.parser import Formula, Term
from dynrd.data.formula.transforms import Learned
from dynrd.data.reader import Reader

_MUTABLE = list | dict | set | np.ndarray | pd.Series | pd.DataFrame


@dataclass(frozen=True)
class PythonNames:
    """The `names` in a model's terms that are the user's variables, and not columns.

    `kept` has the values that they had when the model was made. A pickle of it leaves out the
    user's functions and objects, which the next process may not have.
    """

    names: frozenset[str]
    kept: Learned

    @classmethod
    def of(cls, reader: Reader, environment: Environment) -> "PythonNames":
        """Look up the names in the terms of `reader`."""
        known = environment.namespace
        values = {}
        for name in _names_in(reader.formula, reader.weight_term()):
            if name not in known or known[name] is np:
                continue
            value = known[name]
            is_function = callable(value) or inspect.ismodule(value)
            if is_function or name not in reader.source.names:
                values[name] = copy.copy(value) if isinstance(value, _MUTABLE) else value
        return cls(frozenset(values), Learned(values))

    def before(
        self, environment: Environment, formula: Formula, weights: Term | None
    ) -> Environment:
        """Return `environment`, with these names ahead of its own, for the terms of a refit."""
        lost = self.names.difference(self.kept.names).intersection(_names_in(formula, weights))
        if lost:
            raise FormulaError(
                f"The model's terms use {min(lost)!r}, which its pickle did not keep. Define it "
                "again, and pass eval_env=0 among the changes."
            )
        return EvalEnvironment([self.kept.names]).with_outer_namespace(environment.namespace)


def _names_in(formula: Formula, weights: Term | None) -> Iterator[str]:
    """Yield the Python names in the terms of `formula` and in the `weights`."""
    terms = [formula.outcome, formula.treatment, formula.running, formula.cohort, weights]
    terms += [term for product in (*formula.covariates, *formula.conditions) for term in product]
    for term in terms:
        if term is None:
            continue
        if term.column is not None:
            yield term.column
            continue
        for node in ast.walk(ast.parse(term.code, mode="eval")):
            if isinstance(node, ast.Name):
                yield node.id

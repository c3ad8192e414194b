"""Recompute the terms that depend on the outcome when outcomes are permuted across units.

A permutation gives each unit the outcome path of another unit. Covariates, conditioning variables
and weights that were computed from the outcome, such as ``lag(y)``, must change with it.

A term that is linear in the outcome's lags is computed directly from the permuted outcome, without
the user's frame. Any other is evaluated again, on a copy of the columns that it uses.
"""

import ast
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from dynrd.core.arrays import Bools, Floats, Ints
from dynrd.core.exceptions import DataError, FormulaError
from dynrd.core.panel import Dataset
from dynrd.core.wording import quote, some
from dynrd.data.columns.numbers import read_numbers
from dynrd.data.columns.source import Source
from dynrd.data.formula.covariates import read_covariates
from dynrd.data.formula.evaluator import Environment, Evaluator
from dynrd.data.formula.parser import Formula, Term, parse_terms, product_name, quoted_column
from dynrd.data.outcome_lags import Lags, LagSum
from dynrd.data.panel.grid import Grid
from dynrd.data.reader import Reader

Products = Sequence[Sequence[Term]]

_LINEAR = {"lag", "I", "Q", "center", "standardize", "scale"}


class _Field(NamedTuple):
    """The covariates, conditioning variables or weights of a dataset.

    `field` names the attribute of `Votes`. `products` are its terms in the formula, `values` has a
    row for each column that they expand to, and `lags` holds the outcome's lags at the same
    observations.
    """

    field: str
    products: Products
    values: Floats
    lags: Lags


@dataclass(frozen=True)
class _LinearUpdate:
    """Recomputes a field whose outcome-dependent columns are linear in the outcome's lags.

    `sums` maps the position of each such column in `values` to its linear function.
    """

    values: Floats
    sums: Mapping[int, LagSum]

    def __call__(self, outcome: Floats, origins: Ints) -> Floats:
        """Return the field's values under the permuted `outcome`."""
        values = self.values.copy()
        for i, lag_sum in self.sums.items():
            values[i, lag_sum.known] = lag_sum(outcome)
        return values


@dataclass(frozen=True)
class _FormulaUpdate:
    """Recomputes a field by evaluating its terms again at some `rows` of the panel.

    The `to_move` of `frame` are permuted first. `variables` holds the Python objects that
    the terms refer to.
    """

    products: Products
    rows: Ints
    frame: pd.DataFrame
    to_move: Sequence[str]
    grid: Grid
    variables: dict[str, Any]

    def __call__(self, outcome: Floats, origins: Ints) -> Floats:
        """Return the field's values when each row takes its outcome from its row in `origins`."""
        frame, taken = self.frame.copy(deep=False), np.arange(len(self.frame))
        # `origins` counts rows of the sorted panel, but the frame is in the user's row order.
        sources = np.where(origins < 0, -1, self.grid.positions(origins))
        taken[self.grid.positions(np.arange(len(origins)))] = sources
        for name in self.to_move:
            frame[name] = frame[name].array.take(taken, allow_fill=True)
        evaluator = Evaluator(Source(frame), self.grid, Environment([self.variables]))
        return read_covariates(self.products, evaluator, self.grid.positions(self.rows)).values


@dataclass(frozen=True)
class OutcomeTerms:
    """A dataset, with the means to update it after its outcomes are permuted.

    `parts` maps each field that depends on the outcome to the function that recomputes it. `known`
    flags the observed values, with a row for the outcome and for each column permuted with it.
    `moved` names the terms that are recomputed, and `kept` those that stay as they are.
    """

    dataset: Dataset
    parts: Mapping[str, _LinearUpdate | _FormulaUpdate]
    known: Bools
    moved: tuple[str, ...]
    kept: tuple[str, ...]

    def permuted(self, origins: Ints) -> Dataset:
        """Return the dataset in which row ``i`` has the outcome of row ``origins[i]``.

        The covariates, conditioning variables and weights that depend on the outcome are
        recomputed. An origin of -1 makes the outcome missing.
        """
        outcome = np.where(origins < 0, np.nan, self.dataset.outcome[origins])
        dataset = replace(self.dataset, outcome=outcome)
        found = {field: part(dataset.outcome, origins) for field, part in self.parts.items()}
        if "weights" not in found:
            return dataset.with_votes(**found)
        (weights,), votes = found.pop("weights"), dataset.votes
        if dataset.row_weights is None:
            weights = at_votes = np.where(votes.chosen, weights, 0)
        else:
            dataset, at_votes = replace(dataset, row_weights=weights), weights[votes.rows]
        if (weights < 0).any():
            raise DataError(f"The weights {dataset.names.weights!r} are negative for some votes.")
        return dataset.with_votes(weights=at_votes, **found)


def read_outcome_terms(
    dataset: Dataset,
    formula: Formula | None,
    wanted: Bools,
    reader: Reader | None,
    environment: Environment,
) -> OutcomeTerms:
    """Find the terms that depend on the outcome, and prepare to recompute them.

    A term depends on the outcome if it names one of the outcome's columns, or if its values at the
    `wanted` votes are a function of the outcome's lags. `reader` is None for results loaded from a
    file, which have no frame, so that only linear terms can be recomputed.
    """
    outcome = formula.outcome if formula else Term("", dataset.names.outcome)
    parts = list(_fields(dataset, formula, wanted, reader))
    to_move = _names_in([[outcome]]) | _derived_columns(dataset, parts, reader)
    if reader is not None:
        to_move &= set(reader.source.names)
    updates: dict[str, _LinearUpdate | _FormulaUpdate] = {}
    known = [~np.isnan(dataset.outcome)]
    moved, kept = list[str](), list[str]()
    for part in parts:
        dependent = [product for product in part.products if _names_in([product]) & to_move]
        sums = {
            i: found for i, row in enumerate(part.values) if (found := part.lags.linear_fit(row))
        }
        others = [row for i, row in enumerate(part.values) if i not in sums]
        is_linear = len(dependent) <= len(sums) and all(
            _is_linear(p, outcome, to_move) for p in dependent
        )
        if not is_linear or any(map(part.lags.is_monotone, others)):
            updates[part.field] = terms = _formula_update(
                dataset, part, dependent, to_move, reader, environment
            )
            known += [terms.grid.arrange(terms.frame[c].notna().to_numpy()) for c in terms.to_move]
        elif sums:
            updates[part.field] = _LinearUpdate(part.values, sums)
        dependent = list(part.products) if sums and not others else dependent
        moved += map(product_name, dependent)
        kept += [product_name(product) for product in part.products if product not in dependent]
    return OutcomeTerms(
        dataset, updates, np.array(known), *(tuple(dict.fromkeys(n)) for n in (moved, kept))
    )


def reads_outcome(term: Term, formula: Formula) -> bool:
    """Return whether `term` uses a column that the formula's outcome also uses."""
    return bool(_names_in([[term]]) & _names_in([[formula.outcome]]))


def _fields(
    dataset: Dataset, formula: Formula | None, wanted: Bools, reader: Reader | None
) -> Iterator[_Field]:
    """Yield the covariates, conditioning variables and weights, where the dataset has them."""
    names, votes = dataset.names, dataset.votes
    lags = Lags(dataset, votes.rows, wanted)
    if len(votes.covariates):
        plain = [[Term(name, name)] for name in names.covariate_terms]
        yield _Field("covariates", formula.covariates if formula else plain, votes.covariates, lags)
    if votes.conditions is not None:
        products = reader.formula.conditions if reader else _parse_names(str(names.conditional_on))
        yield _Field("conditions", products, votes.conditions, lags)
    if votes.weights is not None:
        name, weights = str(names.weights), votes.weights
        if dataset.row_weights is not None:
            weights = dataset.row_weights
            lags = Lags(dataset, np.arange(len(weights)), ~np.isnan(dataset.outcome))
        yield _Field("weights", [[_weight_term(name, reader)]], weights[None], lags)


def _weight_term(name: str, reader: Reader | None) -> Term:
    """Return the weights as one term. In it, ``+`` and ``*`` are arithmetic, as they were read."""
    if reader is not None:
        return reader.weight_term() or Term(name, name)
    try:
        ast.parse(name, mode="eval")
    except SyntaxError:  # It is the name of a column, such as "pupils (in 1,000s)".
        return Term(name, name)
    return Term(name, None if "(" in name else name)


def _parse_names(text: str) -> Products:
    """Parse terms from their printed names, taking one that is not valid code as a column."""
    try:
        return parse_terms(text, "terms")
    except FormulaError:
        return [
            product
            for name in text.split(" + ")
            for product in (_parse_names(name) if name != text else [[Term(name, name)]])
        ]


def _derived_columns(dataset: Dataset, parts: Sequence[_Field], reader: Reader | None) -> set[str]:
    """Return the names of the columns whose values are a function of the outcome's lags."""
    found = set()
    for part in parts:
        if reader is not None:
            columns = _numeric_columns(reader, _names_in(part.products), part.lags.rows)
        elif part.field == "covariates":
            columns = zip(dataset.names.covariates, part.values, strict=True)
        else:
            names = map(product_name, part.products)
            columns = (
                zip(names, part.values, strict=False)
                if len(part.products) == len(part.values)
                else []
            )
        found |= {
            name for name, row in columns if part.lags.linear_fit(row) or part.lags.is_monotone(row)
        }
    return found


def _numeric_columns(reader: Reader, names: set[str], rows: Ints) -> Iterable[tuple[str, Floats]]:
    """Yield the name and the values at the panel's `rows` of each numeric column in `names`."""
    for name in names & set(reader.source.names):
        try:
            yield (
                name,
                read_numbers(reader.source.column(name))[reader.grid.positions(rows)].astype(float),
            )
        except DataError:  # The column holds labels, not numbers.
            continue


def _formula_update(
    dataset: Dataset,
    part: _Field,
    dependent: Products,
    to_move: set[str],
    reader: Reader | None,
    environment: Environment,
) -> _FormulaUpdate:
    """Return the function that evaluates the terms of `part` again after a permutation.

    `dependent` lists those of its terms that use the `to_move`. A `DataError` is raised
    unless evaluating the terms on the unpermuted data reproduces the values that were fitted.
    """
    shown = some([quote(product_name(product)) for product in dependent or part.products])
    problem = f"A permutation must recompute every term made from the outcome, such as {shown}."
    if reader is None:
        raise DataError(
            f"{problem} Loaded results have no frame to compute that from. Make the model again "
            "from the data, and fit it."
        )
    names, source = _names_in(part.products, functions=True), reader.source
    columns = sorted(names & set(source.names))
    frame = pd.DataFrame({name: source.column(name).array for name in columns}, source.frame.index)
    variables = {
        name: environment.namespace[name] for name in names if name in environment.namespace
    }
    variables = {
        name: value for name, value in variables.items() if name not in columns or callable(value)
    }
    to_permute = [name for name in columns if name in to_move]
    terms = _FormulaUpdate(part.products, part.lags.rows, frame, to_permute, reader.grid, variables)
    try:
        if dependent and _reproduces(terms(dataset.outcome, np.arange(len(dataset.outcome))), part):
            return terms
        cause = "The data's columns do not give the values that were fitted."
    except (DataError, FormulaError) as error:
        cause = str(error)
    if dependent and (outside := list(map(quote, sorted(_names_in(part.products) - set(columns))))):
        raise DataError(
            f"{problem} That cannot be computed again: the terms read {some(outside)} from Python, "
            "which must be as it was when the model was made. Write the value into the formula "
            "and fit again, or pass eval_env=."
        )
    raise DataError(
        f"{problem} That cannot be computed again. {cause} Write it as a term of the outcome's "
        "column, such as np.log(lag(y)), and fit again."
    )


def _reproduces(values: Floats, part: _Field) -> bool:
    """Return whether the recomputed `values` equal those of `part`, up to rounding."""
    if values.shape != part.values.shape:
        return False
    new, old = values[:, part.lags.wanted], part.values[:, part.lags.wanted]
    # The reader rescales the weights, so only their relative sizes can be compared.
    if part.field == "weights":
        new, old = new / np.nanmax(new), old / np.nanmax(old)
    return np.allclose(new, old, 1e-9, 0, equal_nan=True)


def _nodes(term: Term) -> Iterator[ast.AST]:
    """Iterate over the nodes of a term's syntax tree."""
    return ast.walk(ast.Name(term.column) if term.column else ast.parse(term.code, mode="eval"))


def _calls_in(term: Term) -> set[str]:
    return {ast.unparse(node.func) for node in _nodes(term) if isinstance(node, ast.Call)}


def _names_in(products: Products, functions: bool = False) -> set[str]:
    """Return the names of the columns and Python variables that some terms use.

    With `functions`, the names of called functions and of modules such as ``np`` are included.
    """
    nodes = [node for term in chain(*products) for node in _nodes(term)]
    calls = [] if functions else [node.func for node in nodes if isinstance(node, ast.Call)]
    function_names = [c for c in calls if isinstance(c, ast.Name)]
    names = {quoted_column(node) for node in nodes if node not in function_names}
    return {name for name in names if name and (functions or name not in ("np", "numpy", "pd"))}


def _is_linear(product: Sequence[Term], outcome: Term, to_move: set[str]) -> bool:
    """Return whether a term's form guarantees that it is linear in any outcome path.

    An exact linear fit in the observed data is not enough. For example, a cap that no vote reaches
    could bind after a permutation.
    """
    (term, *others), calls = product, _LINEAR | _calls_in(outcome)
    compares = any(isinstance(node, ast.Compare) for node in _nodes(term))
    return not (others or compares) and _calls_in(term) <= calls and _names_in([product]) <= to_move

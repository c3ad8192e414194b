"""Make the terms that read the outcome follow its path, when the path goes to another unit.

A term whose values are a sum of the outcome's lags is computed from the new outcome, and needs no
frame. Any other is evaluated again, on a copy of the few columns that it reads.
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


class _Part(NamedTuple):
    """A field of the dataset, with its terms, and a row of `values` for each of their columns."""

    field: str
    products: Products
    values: Floats
    lags: Lags


@dataclass(frozen=True)
class _Sums:
    """A part in which some rows of `values` are sums of lags."""

    values: Floats
    sums: Mapping[int, LagSum]

    def __call__(self, outcome: Floats, origins: Ints) -> Floats:
        values = self.values.copy()
        for i, lag_sum in self.sums.items():
            values[i, lag_sum.known] = lag_sum(outcome)
        return values


@dataclass(frozen=True)
class _Terms:
    """A part that is evaluated in some `rows` of the panel, on columns that are `moving`."""

    products: Products
    rows: Ints
    frame: pd.DataFrame
    moving: Sequence[str]
    grid: Grid
    variables: dict[str, Any]

    def __call__(self, outcome: Floats, origins: Ints) -> Floats:
        frame, taken = self.frame.copy(deep=False), np.arange(len(self.frame))
        taken[self.grid.positions(np.arange(len(origins)))] = self.grid.positions(origins)
        for name in self.moving:
            frame[name] = frame[name].array.take(taken)
        evaluator = Evaluator(Source(frame), self.grid, Environment([self.variables]))
        return read_covariates(self.products, evaluator, self.grid.positions(self.rows)).values


@dataclass(frozen=True)
class OutcomeTerms:
    """A dataset, and what travels with its outcome.

    `known` has a row for the outcome and for each column that moves with it. `moved` and `kept`
    name the terms that follow the path, and those that stay with the vote.
    """

    dataset: Dataset
    parts: Mapping[str, _Sums | _Terms]
    known: Bools
    moved: tuple[str, ...]
    kept: tuple[str, ...]

    def permuted(self, origins: Ints) -> Dataset:
        """Give each row of the panel the outcome of its row in `origins`."""
        dataset = replace(self.dataset, outcome=self.dataset.outcome[origins])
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
    """Find what reads the outcome, by its name or by its values at the `wanted` votes."""
    outcome = formula.outcome if formula else Term("", dataset.names.outcome)
    parts = list(_parts(dataset, formula, wanted, reader))
    moving = _reads([[outcome]]) | _ready_made(dataset, parts, reader)
    if reader is not None:
        moving &= set(reader.source.names)
    followers: dict[str, _Sums | _Terms] = {}
    known, moved, kept = [~np.isnan(dataset.outcome)], list[str](), list[str]()
    for part in parts:
        reading = [product for product in part.products if _reads([product]) & moving]
        sums = {i: found for i, row in enumerate(part.values) if (found := part.lags.sum_in(row))}
        others = [row for i, row in enumerate(part.values) if i not in sums]
        is_plain = len(reading) <= len(sums) and all(_is_sum(p, outcome, moving) for p in reading)
        if not is_plain or any(map(part.lags.show_in, others)):
            followers[part.field] = terms = _terms(
                dataset, part, reading, moving, reader, environment
            )
            known += [terms.grid.arrange(terms.frame[c].notna().to_numpy()) for c in terms.moving]
        elif sums:
            followers[part.field] = _Sums(part.values, sums)
        reading = list(part.products) if sums and not others else reading
        moved += map(product_name, reading)
        kept += [product_name(product) for product in part.products if product not in reading]
    return OutcomeTerms(
        dataset, followers, np.array(known), *(tuple(dict.fromkeys(n)) for n in (moved, kept))
    )


def reads_outcome(term: Term, formula: Formula) -> bool:
    """Whether `term` names one of the outcome's columns."""
    return bool(_reads([[term]]) & _reads([[formula.outcome]]))


def _parts(
    dataset: Dataset, formula: Formula | None, wanted: Bools, reader: Reader | None
) -> Iterator[_Part]:
    names, votes = dataset.names, dataset.votes
    lags = Lags(dataset, votes.rows, wanted)
    if len(votes.covariates):
        plain = [[Term(name, name)] for name in names.covariate_terms]
        yield _Part("covariates", formula.covariates if formula else plain, votes.covariates, lags)
    if votes.conditions is not None:
        products = reader.formula.conditions if reader else _parsed(str(names.conditional_on))
        yield _Part("conditions", products, votes.conditions, lags)
    if votes.weights is not None:
        name, weights = str(names.weights), votes.weights
        if dataset.row_weights is not None:
            weights = dataset.row_weights
            lags = Lags(dataset, np.arange(len(weights)), ~np.isnan(dataset.outcome))
        is_term = "(" in name and not (reader and name in reader.source.names)
        yield _Part(
            "weights", _parsed(name) if is_term else [[Term(name, name)]], weights[None], lags
        )


def _parsed(text: str) -> Products:
    """Read terms back from their names, in which an odd column has lost its quotes."""
    try:
        return parse_terms(text, "terms")
    except FormulaError:
        return [
            product
            for name in text.split(" + ")
            for product in (_parsed(name) if name != text else [[Term(name, name)]])
        ]


def _ready_made(dataset: Dataset, parts: Sequence[_Part], reader: Reader | None) -> set[str]:
    """Name the columns whose values show that they were made from the outcome."""
    found = set()
    for part in parts:
        if reader is not None:
            columns = _numbers(reader, _reads(part.products), part.lags.rows)
        elif part.field == "covariates":
            columns = zip(dataset.names.covariates, part.values, strict=True)
        else:
            names = map(product_name, part.products)
            columns = (
                zip(names, part.values, strict=False)
                if len(part.products) == len(part.values)
                else []
            )
        found |= {name for name, row in columns if part.lags.sum_in(row) or part.lags.show_in(row)}
    return found


def _numbers(reader: Reader, names: set[str], rows: Ints) -> Iterable[tuple[str, Floats]]:
    for name in names & set(reader.source.names):
        try:
            yield (
                name,
                read_numbers(reader.source.column(name))[reader.grid.positions(rows)].astype(float),
            )
        except DataError:  # Labels.
            continue


def _terms(
    dataset: Dataset,
    part: _Part,
    reading: Products,
    moving: set[str],
    reader: Reader | None,
    environment: Environment,
) -> _Terms:
    """Prepare to evaluate a part again, and check that this gives the values that were fitted."""
    shown = some([quote(product_name(product)) for product in reading or part.products])
    problem = f"A shuffle must move all that is made from the outcome, as with {shown}."
    if reader is None:
        raise DataError(
            f"{problem} Loaded results have no frame to compute that from. Make the model again "
            "from the data, and fit it."
        )
    names, source = _reads(part.products, functions=True), reader.source
    columns = sorted(names & set(source.names))
    frame = pd.DataFrame({name: source.column(name).array for name in columns}, source.frame.index)
    variables = {
        name: environment.namespace[name] for name in names if name in environment.namespace
    }
    variables = {
        name: value for name, value in variables.items() if name not in columns or callable(value)
    }
    own = [name for name in columns if name in moving]
    terms = _Terms(part.products, part.lags.rows, frame, own, reader.grid, variables)
    try:
        if reading and _agree(terms(dataset.outcome, np.arange(len(dataset.outcome))), part):
            return terms
        cause = "The data's columns do not give the values that were fitted."
    except (DataError, FormulaError) as error:
        cause = str(error)
    if reading and (outside := list(map(quote, sorted(_reads(part.products) - set(columns))))):
        raise DataError(
            f"{problem} That cannot be computed again: the terms read {some(outside)} from Python, "
            "which must be as it was when the model was made. Write the value into the formula "
            "and fit again, or pass eval_env=."
        )
    raise DataError(
        f"{problem} That cannot be computed again. {cause} Write it as a term of the outcome's "
        "column, such as np.log(lag(y)), and fit again."
    )


def _agree(values: Floats, part: _Part) -> bool:
    if values.shape != part.values.shape:
        return False
    new, old = values[:, part.lags.wanted], part.values[:, part.lags.wanted]
    if part.field == "weights":
        new, old = new / np.nanmax(new), old / np.nanmax(old)
    return np.allclose(new, old, 1e-9, 0, equal_nan=True)


def _nodes(term: Term) -> Iterator[ast.AST]:
    return ast.walk(ast.Name(term.column) if term.column else ast.parse(term.code, mode="eval"))


def _calls(term: Term) -> set[str]:
    return {ast.unparse(node.func) for node in _nodes(term) if isinstance(node, ast.Call)}


def _reads(products: Products, functions: bool = False) -> set[str]:
    """Give the names in some terms: without those of `functions` and their modules, or with."""
    nodes = [node for term in chain(*products) for node in _nodes(term)]
    calls = [] if functions else [node.func for node in nodes if isinstance(node, ast.Call)]
    unread = [c for c in calls if isinstance(c, ast.Name)]
    names = {quoted_column(node) for node in nodes if node not in unread}
    return {name for name in names if name and (functions or name not in ("np", "numpy", "pd"))}


def _is_sum(product: Sequence[Term], outcome: Term, moving: set[str]) -> bool:
    """Whether a term that is a sum of lags at the votes must be one for any path.

    A cap that no vote reaches, for one, need not be.
    """
    (term, *others), calls = product, _LINEAR | _calls(outcome)
    compares = any(isinstance(node, ast.Compare) for node in _nodes(term))
    return not (others or compares) and _calls(term) <= calls and _reads([product]) <= moving

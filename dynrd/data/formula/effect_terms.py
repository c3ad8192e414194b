"""Read the terms that an effect may vary with, and keep what is needed to set them to new values.

A factor is one expression, such as ``income`` or ``C(region)``. patsy combines the factors into
columns, such as ``income:C(region)[T.2]``, and each column gets a slope. Unlike a covariate's, a
factor's contrast is kept here, because it decides what each slope means.
"""

import ast
import copy
import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from patsy import INTERCEPT, DesignInfo, LookupFactor, ModelDesc, PatsyError, dmatrix
from patsy import Term as PatsyTerm
from patsy.builtins import C, Sum, Treatment

from dynrd.core.arrays import Array, Bools, Floats, Ints
from dynrd.core.exceptions import DataError, FormulaError
from dynrd.core.lock import locked
from dynrd.core.panel import Labels
from dynrd.core.wording import quote
from dynrd.data.columns.labels import read_labels
from dynrd.data.formula.covariates import read_factor, require_observed
from dynrd.data.formula.evaluator import Evaluator
from dynrd.data.formula.parser import Term, quoted_column
from dynrd.data.formula.transforms import Learned, expression_name

MAX_SLOPES = 50
"""Each slope adds several regressors on each side, so more are a mistake, such as ``C(unit)``."""

_ROUNDING = 1e-6
"""The relative error that arithmetic in single precision, as in a Stata file, can leave."""

_NOTHING_LEARNED = Learned()


def agree(first: Floats | float, second: Floats | float) -> bool:
    """Return whether two values, or two arrays, are equal apart from rounding error."""
    return bool(np.abs(np.subtract(first, second)).max() <= _ROUNDING * np.abs(second).max())


def is_single(values: Array) -> bool:
    """Return whether `values` are numbers that a float32 column can hold exactly."""
    with np.errstate(over="ignore"):
        return values.dtype.kind == "f" and bool((values.astype(np.float32) == values).all())


@dataclass(frozen=True)
class Input:
    """Something that can be set to a new value: a factor, or a variable inside a factor.

    `expression` is its `expression_name`, by which it is found inside the factors. `values` has a
    number or a label for each vote. `levels` and `variables` are as in `Factor`.
    """

    name: str
    expression: str
    values: Array
    levels: tuple[Any, ...] | None
    variables: frozenset[str]


@dataclass(frozen=True)
class Factor:
    """One expression, with a column of `values` for each vote.

    A categorical factor has a row of indicators for each of its `levels`. A numeric one has no
    levels and one row, or several if it is a basis such as a spline. `variables` are the data's
    columns that it reads, with a lag counted as a variable of its own.
    """

    name: str
    values: Floats
    levels: tuple[Any, ...] | None
    variables: frozenset[str]
    learned: Learned = _NOTHING_LEARNED

    @property
    def is_basis(self) -> bool:
        """Whether the factor is numeric and has several columns, as a spline does."""
        return self.levels is None and len(self.values) > 1

    def as_input(self) -> Input:
        """Return a factor that is not a basis as something to set."""
        values = self.values[0]
        if self.levels is not None:
            values = np.array(self.levels, dtype=object)[self.values.argmax(axis=0)]
        expression = expression_name(self._expression())
        return Input(self.name, expression, values, self.levels, self.variables)

    @locked
    def at(self, settings: Sequence[tuple[Input, Array]]) -> Floats | None:
        """Return the factor's rows where some inputs have new values, or None if they do not tell.

        The result is NaN if the factor is not defined there. The factor is evaluated at the votes
        too, and is trusted only if it reproduces their values. So a term such as ``z - z.mean()``,
        which depends on the other rows, is never evaluated wrongly.
        """
        own = [each for each in settings if each[0].variables & self.variables]
        if not own:
            return None
        given = {each.expression: np.append(each.values, new) for each, new in own}
        n_new = len(own[0][1])
        rows = self._after_votes(given, n_new)
        single = [each.expression for each, _ in own if is_single(each.values)]
        if rows is None and single:  # A float32 column equals 66.7 only in its own precision.
            with np.errstate(over="ignore"):
                given |= {name: given[name].astype(np.float32) for name in single}
            rows = self._after_votes(given, n_new)
        return rows

    def _after_votes(self, given: Mapping[str, Array], n_new: int) -> Floats | None:
        """Return the rows at the last `n_new` of the values, if those at the votes are right."""
        n_votes = self.values.shape[1]
        try:
            rows = self._evaluate(given)
        except NotImplementedError:  # bs cannot extrapolate beyond its outer knots.
            return np.full((len(self.values), n_new), np.nan)
        except Exception:  # It needs other data. A term is the user's code, and can raise anything.
            return None
        if rows.shape != (len(self.values), n_votes + n_new):
            return None
        return rows[:, n_votes:] if agree(rows[:, :n_votes], self.values) else None

    def _evaluate(self, given: Mapping[str, Array]) -> Floats:
        columns = {name: pd.Series(values).infer_objects() for name, values in given.items()}
        found = self.learned.evaluate(self._expression(), columns)
        if self.levels is None:
            return pd.DataFrame(found).astype(float).to_numpy().T
        labels = _label_of_each(read_labels(pd.Series(found)))
        rows = np.array([labels == level for level in self.levels])
        return np.where(rows.any(axis=0), rows, np.nan)

    def _expression(self) -> ast.expr:
        """Parse the factor, without any ``I()`` or ``C()`` around it."""
        code = f"Q({self.name!r})" if self.name in self.variables else self.name
        node = ast.parse(code, mode="eval").body
        match node:
            case ast.Call(ast.Name(id="I" | "C"), [inner, *_]):
                return inner
        return node


@dataclass(frozen=True)
class TermDesign:
    """The factors at some votes, and how each named column is made from them.

    A column is the product, over some factors, of the factor's rows combined with the loadings.
    `inputs` are the variables inside the factors, such as ``z`` in ``bs(z, df=4)``.
    """

    factors: dict[str, Factor]
    loadings: dict[str, dict[str, Floats]]
    inputs: tuple[Input, ...] = ()

    @property
    def names(self) -> tuple[str, ...]:
        """The names of the columns."""
        return tuple(self.loadings)

    def columns(self, values: Mapping[str, Floats] | None = None) -> Floats:
        """Return a row for each column, at the votes or where the factors have other `values`."""
        if values is None:
            values = {name: factor.values for name, factor in self.factors.items()}
        rows = [
            math.prod(loading @ values[name] for name, loading in own.items())
            for own in self.loadings.values()
        ]
        return np.array(np.broadcast_arrays(*rows))

    def of(self, votes: Ints) -> "TermDesign":
        """Keep the values of some votes."""
        factors = {
            name: replace(each, values=each.values[:, votes]) for name, each in self.factors.items()
        }
        inputs = tuple(replace(each, values=each.values[votes]) for each in self.inputs)
        return replace(self, factors=factors, inputs=inputs)


class _RawFactor(NamedTuple):
    """A factor as it was read, with the arguments of ``C(x, contrast, levels)``."""

    values: Labels | Floats
    learned: Learned
    contrast: Any = None
    levels: Any = None


def read_design(
    products: Sequence[Sequence[Term]], evaluator: Evaluator, positions: Ints, wanted: Bools
) -> TermDesign:
    """Read the terms in the frame's rows at `positions`.

    Only the `wanted` votes that have every term get values and decide the levels. Others get NaN.
    """
    terms = {term.name: term for product in products for term in product}
    readings = {name: _read(term, evaluator, positions) for name, term in terms.items()}
    complete = wanted.copy()
    for name, reading in readings.items():
        complete &= require_observed(name, reading.values)
    if not complete.any():
        raise DataError(f"None of the fit's votes has a value for all of {', '.join(terms)}.")
    factors = {
        name: _factor(terms[name], reading, complete, evaluator)
        for name, reading in readings.items()
    }
    _require_few_slopes(products, factors)
    loadings = _loadings(_design_info(products, factors, readings))
    parts = {
        expression_name(node): node
        for name, term in terms.items()
        for node in _parts(ast.parse(term.code, mode="eval"), factors[name].learned, evaluator)
    }
    inputs = (
        _read_input(node, evaluator, positions, complete)
        for name, node in parts.items()
        if name not in factors
    )
    return TermDesign(factors, loadings, tuple(filter(None, inputs)))


def _read(term: Term, evaluator: Evaluator, positions: Ints) -> _RawFactor:
    values, learned = evaluator.learn(term, positions)
    if not hasattr(values, "contrast"):
        return _RawFactor(read_factor(term, evaluator, positions), learned)
    column = evaluator.as_series(term, values)
    is_categorical = isinstance(getattr(values.data, "dtype", None), pd.CategoricalDtype)
    if is_categorical and _depends_on_order(values.contrast, column.cat.categories.tolist()):
        column = column.cat.as_ordered()
    labels = read_labels(column.iloc[positions])
    return _RawFactor(labels, learned, values.contrast, values.levels)


def _depends_on_order(contrast: Any, levels: Sequence[Any]) -> bool:
    """Return whether the order of the levels decides what a contrast's slopes mean.

    ``Treatment`` and ``Sum`` name each slope after its level, so they depend on the order only
    when they are told which level to leave out by its position.
    """
    if contrast is None or contrast is Treatment or contrast is Sum:
        return False
    if isinstance(contrast, Treatment):
        return contrast.reference not in (None, *levels)
    if isinstance(contrast, Sum):
        return contrast.omit not in (None, *levels)
    return True


def _parts(node: ast.AST, learned: Learned, evaluator: Evaluator) -> Iterator[ast.AST]:
    """Yield the columns and lags in an expression, and the argument of each stateful transform.

    An argument comes before its own parts, so ``bs(np.log(z))`` gives ``np.log(z)`` and then ``z``.
    """
    match node:
        case ast.Call(ast.Name(id="lag")):
            yield node
            return
        case _ if quoted_column(node) in evaluator.source.names:
            yield node
            return
        case ast.Call(_, [argument, *_]) if expression_name(node) in learned.states:
            yield argument
    for child in _operands(node):
        yield from _parts(child, learned, evaluator)


def _operands(node: ast.AST) -> list[ast.AST]:
    """Return the children of `node`, except a function's name, which a column may have too."""
    if isinstance(node, ast.Call) and isinstance(node.func, ast.Name):
        return [*node.args, *node.keywords]
    return list(ast.iter_child_nodes(node))


def _read_input(
    node: ast.AST, evaluator: Evaluator, positions: Ints, complete: Bools
) -> Input | None:
    """Read a part of a factor, unless it lacks one value for each of the `complete` votes."""
    term = Term(ast.unparse(node), quoted_column(node))
    quiet = copy.copy(evaluator)
    quiet.events = []  # The diagnostics concern the terms that the user wrote, not their parts.
    try:
        found = read_factor(term, quiet, positions)
    except (DataError, FormulaError):
        return None
    levels = None
    if isinstance(found, Labels):
        values = _label_of_each(found)
        levels = tuple(_as_written(found.values[np.unique(found.codes[complete])]))
    elif found.shape[1] == 1:
        values = found[:, 0]
    else:
        return None
    if pd.isna(values[complete]).any():
        return None
    name = expression_name(node)
    return Input(name, name, values, levels, _variables(term, evaluator))


def _label_of_each(labels: Labels) -> Array:
    """Return each observation's label, or None where it is missing."""
    return np.array([*_as_written(labels.values), None], dtype=object)[labels.codes]


def _as_written(labels: Array) -> list[Any]:
    """Return `labels` as Python objects, with a float32 as 66.7 and not as 66.69999694824219."""
    if labels.dtype == np.float32:
        labels = labels.astype(str).astype(float)
    return list(labels.tolist())


def _factor(term: Term, reading: _RawFactor, complete: Bools, evaluator: Evaluator) -> Factor:
    levels = None
    if isinstance(labels := reading.values, Labels):
        codes = np.unique(labels.codes[complete])
        code_of = dict(zip(_as_written(labels.values[codes]), codes, strict=True))
        levels = tuple(code_of) if reading.levels is None else _in_order(term, code_of, reading)
        if len(levels) > MAX_SLOPES:
            raise FormulaError(
                f"{term.name} has {len(levels):,} categories, and the limit is {MAX_SLOPES}. "
                "Combine them, or convert the column to numbers if it holds amounts."
            )
        values = np.array([labels.codes == code_of[level] for level in levels])
    else:
        values = labels.T
    if not np.ptp(values[:, complete].astype(float), axis=1).any():
        raise DataError(
            f"{term.name} takes only one value among the fit's votes, so the effect cannot vary "
            "with it. Leave it out."
        )
    variables = _variables(term, evaluator)
    return Factor(term.name, np.where(complete, values, np.nan), levels, variables, reading.learned)


def _in_order(term: Term, present: Mapping[Any, Any], reading: _RawFactor) -> tuple[Any, ...]:
    """Put the levels that are `present` into the order of the user's ``levels=``."""
    ordered = tuple(level for level in dict.fromkeys(reading.levels) if level in present)
    if lacking := [level for level in present if level not in ordered]:
        raise FormulaError(f"In {term.code}, levels= lacks {quote(lacking[0])}. Add it.")
    return ordered


def _variables(term: Term, evaluator: Evaluator) -> frozenset[str]:
    found = set()
    nodes: list[ast.AST] = [ast.parse(term.code, mode="eval").body]
    while nodes:
        match nodes.pop():
            case ast.Call(ast.Name(id="lag"), [inner, *_]) as lag if quoted_column(inner):
                found.add(expression_name(lag))
            case ast.Call(ast.Name(id="lag"), [inner, *_]):
                lagged = _variables(Term(ast.unparse(inner), None), evaluator)
                found |= {f"lag({name})" for name in lagged}
            case node if quoted_column(node) in evaluator.source.names:
                found.add(str(quoted_column(node)))
            case node:
                nodes += _operands(node)
    return frozenset(found)


def _require_few_slopes(products: Sequence[Sequence[Term]], factors: Mapping[str, Factor]) -> None:
    n_slopes = 0
    for product in products:
        own = (factors[term.name] for term in product)
        n_slopes += math.prod(len(f.values) - (f.levels is not None) for f in own)
    if n_slopes > MAX_SLOPES:
        raise FormulaError(
            f"The terms need {n_slopes:,} slopes, and the limit is {MAX_SLOPES}. Use fewer terms "
            "or fewer categories."
        )


def _design_info(
    products: Sequence[Sequence[Term]],
    factors: Mapping[str, Factor],
    readings: Mapping[str, _RawFactor],
) -> DesignInfo:
    """Let patsy choose the columns and name them, from one made-up row of each factor."""
    row: dict[str, Any] = {}
    for name, factor in factors.items():
        if factor.levels is None:
            row[name] = np.zeros((1, len(factor.values)))
        else:
            levels = list(factor.levels)
            row[name] = C(pd.Series(levels[:1], dtype=object), readings[name].contrast, levels)
    terms = [PatsyTerm([LookupFactor(term.name) for term in product]) for product in products]
    try:
        return dmatrix(ModelDesc([], [INTERCEPT, *terms]), row).design_info
    except (PatsyError, ValueError, TypeError, AttributeError, IndexError) as error:
        raise FormulaError(
            f"The contrast of a categorical term cannot be used with the fit's votes: {error}"
        ) from error


def _loadings(design: DesignInfo) -> dict[str, dict[str, Floats]]:
    columns = []
    for subterm in itertools.chain(*design.term_codings.values()):
        choices = {}
        # patsy lets the leftmost factor vary fastest, and itertools the rightmost.
        for factor in reversed(subterm.factors):
            if factor in subterm.contrast_matrices:
                choices[factor.name()] = subterm.contrast_matrices[factor].matrix.T
            else:
                choices[factor.name()] = np.eye(design.factor_infos[factor].num_columns)
        for chosen in itertools.product(*choices.values()):
            columns.append(dict(zip(choices, chosen, strict=True)))
    return dict(zip(design.column_names[1:], columns[1:], strict=True))

"""Split a formula into its terms: ``outcome ~ treatment [+ covariates] | running [+ cohort]``."""

import ast
import keyword
import math
import tokenize
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeVar

# patsy does not document its tokenizer or its parse tree. They are needed because ModelDesc alone
# drops the positions that errors point to, and expands terms before their number can be checked.
from patsy import ModelDesc, PatsyError
from patsy.infix_parser import ParseNode
from patsy.parse_formula import parse_formula
from patsy.tokens import python_tokenize

from dynrd.core.exceptions import FormulaError
from dynrd.data.formula.own_lag import expand_own_lag, uses_own_lag

MAX_LENGTH = 10_000
MAX_COLUMNS = 1_000
GRAMMAR = "outcome ~ treatment [+ covariates] | running variable [+ cohort]"
QUOTING = 'Write a name that is not a Python name as Q("vote share").'
_INTERACTIONS = (
    "To let the effect vary with a covariate, leave the interaction out, fit with "
    'method="joint", and then name the covariate, as in result.heterogeneity("income").'
)

_Parsed = TypeVar("_Parsed")

# What patsy and Python's parsers raise on text that they cannot read.
_UNREADABLE = (
    PatsyError,
    SyntaxError,
    ValueError,
    AssertionError,
    RecursionError,
    MemoryError,
    tokenize.TokenError,
)


@dataclass(frozen=True)
class Term:
    """One Python expression in a formula. `column` is set if it only names a column."""

    code: str
    column: str | None

    @property
    def name(self) -> str:
        """The term's name in results and messages."""
        return self.column or self.code


class Division(NamedTuple):
    """A ``top / bottom`` among the covariates, which patsy reads as nesting and not as a ratio.

    `top` and `bottom` are the text of the two sides, and `term` is the top as a term.
    """

    term: Term
    top: str
    bottom: str


@dataclass(frozen=True)
class Formula:
    """The terms of a model. Each covariate is a tuple of terms, which stands for their product.

    `divisions` were probably meant as ratios if their terms turn out to be numbers. `conditions`
    are the terms of ``conditional_on``. `text` is the formula as the user wrote it, without any
    other outcomes. It is None for a model that was made from arrays.
    """

    outcome: Term
    treatment: Term
    covariates: tuple[tuple[Term, ...], ...]
    running: Term
    cohort: Term | None
    divisions: tuple[Division, ...] = ()
    conditions: tuple[tuple[Term, ...], ...] = ()
    text: str | None = None


def parse(text: object) -> list[Formula]:
    """Parse a formula into one `Formula` for each of its outcomes, without looking at any data."""
    if not isinstance(text, str):
        raise FormulaError(f"The formula must be text, not {type(text).__name__}: {GRAMMAR}")
    formulas = _run_parser(text, _Parser.parse)
    return formulas if len(formulas) > 1 else [replace(formulas[0], text=text)]


def parse_terms(
    text: object, role: str, outcome: Term | None = None
) -> tuple[tuple[Term, ...], ...]:
    """Parse terms that are written like a formula's covariates, such as ``"a + C(b)"``.

    `role` is the name of the argument that holds them, for error messages. In the terms,
    ``own_lag`` stands for a lag of `outcome`.
    """
    example = f'{role} takes terms such as "income + C(region)"'
    if isinstance(text, list | tuple) and all(isinstance(term, str) for term in text):
        text = " + ".join(text)
    if not isinstance(text, str):
        raise FormulaError(f"{example}, not a {type(text).__name__}.")
    try:
        products = _run_parser(text, _Parser.terms)
    except FormulaError as error:
        raise FormulaError(
            str(error).replace(f"The grammar is: {GRAMMAR}", f"{example}.")
        ) from None
    return products if outcome is None else _products_for(products, outcome)


def _run_parser(text: str, read: Callable[["_Parser"], _Parsed]) -> _Parsed:
    """Parse `text` with the parser's method `read`, and turn any failure into a `FormulaError`."""
    if len(text) > MAX_LENGTH:
        raise FormulaError(
            f"The formula has {len(text):,} characters. The limit is {MAX_LENGTH:,}."
        )
    text = text.replace("\n", " ").replace("\r", " ").replace("\t", " ").strip()
    try:
        return read(_Parser(text))
    except FormulaError:
        raise
    except _UNREADABLE as error:
        reason = error.message if isinstance(error, PatsyError) else str(error) or "stray text"
        if isinstance(error, SyntaxError):
            reason = error.msg
        if isinstance(error, RecursionError | MemoryError):
            reason = "it is nested too deeply"
        hint = f"{QUOTING} Join several terms with a plus sign, as in a + b."
        if "'^" in reason:
            hint = "Write a power as I((a + b)**2)."
        raise _formula_error(text, f"The formula cannot be read: {reason}. {hint}") from error


def product_name(product: Sequence[Term]) -> str:
    """Return the name of a covariate, such as ``a:b`` for the product of two terms."""
    return ":".join(term.name for term in product)


def quoted_column(node: ast.AST) -> str | None:
    """Return the column that a node names, as ``share`` or as ``Q("vote share")``, or None."""
    match node:
        case ast.Name(id=name) | ast.Call(ast.Name(id="Q"), [ast.Constant(value=str(name))]):
            return name
    return None


def listing_error(code: str, items: Sequence[ast.expr]) -> FormulaError:
    """Return the error for outcomes or terms that are listed with commas, as in ``c(y, z)``."""
    names = []
    for item in items:
        match item:
            case ast.Constant(value=str(name)):
                names.append(name if name.isidentifier() else f"Q({name!r})")
            case _:
                names.append(ast.unparse(item))
    return FormulaError(
        f"A formula joins several outcomes or terms with a plus sign. Write {' + '.join(names)} "
        f"in place of {code}."
    )


def _formula_error(text: str, problem: str, start: int = 0, stop: int = 0) -> FormulaError:
    """Return an error that shows the formula, with carets under ``text[start:stop]``."""
    # Of a long formula, show 140 characters, starting up to 60 before the problem.
    left = max(start - 60, 0)
    carets = f"\n    {' ' * (start - left)}{'^' * min(stop - start, 60)}" if stop > start else ""
    return FormulaError(
        f"{problem}\n    {text[left : left + 140]}{carets}\nThe grammar is: {GRAMMAR}"
    )


@dataclass(frozen=True)
class _Summand:
    """One operand of ``+``. `offset` is where its part of the formula starts in the whole text."""

    node: ParseNode
    offset: int

    @property
    def span(self) -> tuple[int, int]:
        """The positions in the whole formula at which the operand starts and stops."""
        return self.offset + self.node.origin.start, self.offset + self.node.origin.end


class _Parser:
    """Splits one formula at ``~`` and ``|``, and has patsy parse each of the three parts."""

    def __init__(self, text: str) -> None:
        self._text = text

    def parse(self) -> list[Formula]:
        tilde, bar = self._separators()
        outcomes = self._summands(0, tilde, "outcome")
        treatment, *covariates = self._summands(tilde + 1, bar, "treatment")
        running, *cohorts = self._summands(bar + 1, len(self._text), "running variable")
        if len(cohorts) > 1:
            raise self._too_many(
                cohorts[1],
                "after '|': it takes the running variable and one cohort. Covariates go before it",
            )
        if treatment.node.type in ("*", ":"):
            problem = f"A formula cannot interact the treatment with another term. {_INTERACTIONS}"
            raise _formula_error(self._text, problem, *treatment.span)
        shared = Formula(
            outcome=self._single(outcomes[0], "outcome"),
            treatment=self._single(treatment, "treatment"),
            covariates=self._expand(covariates),
            running=self._single(running, "running variable"),
            cohort=self._single(cohorts[0], "cohort") if cohorts else None,
            divisions=tuple(self._divisions(covariates)),
        )
        return [self._for_outcome(shared, outcome, self._text[tilde:]) for outcome in outcomes]

    def _for_outcome(self, shared: Formula, summand: _Summand, right_side: str) -> Formula:
        """Return the formula of one outcome, in which ``own_lag`` is a lag of that outcome."""
        outcome = self._single(summand, "outcome")
        formula = replace(
            shared,
            outcome=outcome,
            covariates=_products_for(shared.covariates, outcome),
            cohort=None if shared.cohort is None else _term_for(shared.cohort, outcome),
            divisions=tuple(
                each._replace(term=_term_for(each.term, outcome)) for each in shared.divisions
            ),
            text=f"{outcome.code} {right_side}",
        )
        for role in ("outcome", "treatment"):
            term = getattr(formula, role)
            if any(term in product for product in formula.covariates):
                problem = f"The {role} {term.name!r} cannot be in a covariate too."
                if role == "treatment":
                    problem += f" {_INTERACTIONS}"
                raise _formula_error(self._text, problem)
        return formula

    def terms(self) -> tuple[tuple[Term, ...], ...]:
        """Parse the text as a list of covariates, with no outcome or running variable."""
        if len(parse_formula(self._text or "1").args) > 1:
            raise _formula_error(self._text, "These are terms, not a formula, so they take no '~'.")
        summands = self._summands(0, len(self._text), "term")
        for _, top, bottom in self._divisions(summands):
            raise _formula_error(
                self._text,
                f"In a formula, {top} / {bottom} does not divide: it stands for {top} + "
                f"{top}:{bottom}. Write that, or I({top} / {bottom}) for the ratio.",
            )
        return self._expand(summands)

    def _too_many(self, summand: _Summand, where: str) -> FormulaError:
        return _formula_error(self._text, f"The formula has too many terms {where}.", *summand.span)

    def _separators(self) -> tuple[int, int]:
        """Find the '~' and the '|' that stand outside all brackets and strings."""
        found: dict[str, list[int]] = {"~": [], "|": []}
        depth = 0
        for kind, token, origin in python_tokenize(self._text):
            if kind == tokenize.OP:
                depth += (token in "([{") - (token in ")]}")
                if depth == 0 and token in found:
                    found[token].append(origin.start)
        for symbol, name in (("~", "tilde"), ("|", "bar")):
            places = found[symbol]
            if not places:
                raise _formula_error(self._text, f"The formula has no {name} '{symbol}'.")
            if len(places) > 1:
                problem = f"The formula has more than one {name} '{symbol}'. Put Python in I(...)."
                raise _formula_error(self._text, problem, places[1], places[1] + 1)
        if found["|"] < found["~"]:
            raise _formula_error(self._text, "The bar '|' must come after the '~'.")
        return found["~"][0], found["|"][0]

    def _summands(self, start: int, stop: int, role: str) -> list[_Summand]:
        """Return the operands of ``+`` in ``text[start:stop]``, the part that holds the `role`."""
        part = self._text[start:stop]
        if not part.strip():
            raise _formula_error(self._text, f"The formula has no {role}.")
        offset = start + len(part) - len(part.lstrip())
        root = parse_formula(part.strip()).args[-1]
        for node in _walk(root):
            if node.type == "-":
                raise _formula_error(
                    self._text,
                    "In a formula, '-' removes a term and does not subtract. To center the running "
                    "variable, pass cutoff= (a number or a column). For other arithmetic, write "
                    "I(a - b).",
                    *_Summand(node, offset).span,
                )
            self._refuse_power(_Summand(node, offset))
        summands = [_Summand(node, offset) for node in _walk(root, "+") if node.type != "+"]
        if role == "treatment":  # statsmodels users may write out the intercept.
            summands = [summand for summand in summands if summand.node.type != "ONE"] or summands
        return summands

    def _refuse_power(self, summand: _Summand) -> None:
        """Refuse ``z**2`` and ``z*z``, which patsy reads as ``z``, and ``z^2``."""
        node, meant = summand.node, None
        codes = [part.token.extra for part in node.args if part.type in ("PYTHON_EXPR", "NUMBER")]
        if node.type == "PYTHON_EXPR" and _has_caret_power(node.token.extra):
            meant = node.token.extra.replace(" ^ ", "**")
        elif node.type == "**" and len(codes) == 2:
            meant = "**".join(codes)
        elif node.type in ("*", ":") and len(codes) == 2 and codes[0] == codes[1]:
            meant = f"{codes[0]}**2"
        if meant is not None:
            whole = meant.startswith("I(") and meant.endswith(")")
            raise _formula_error(
                self._text,
                "That is not a power: in a formula, '**', '*' and ':' form interactions, and '^' "
                f"is Python's exclusive or. Write {meant if whole else f'I({meant})'}.",
                *summand.span,
            )

    def _divisions(self, summands: list[_Summand]) -> Iterator[Division]:
        """Yield each ``a / b`` in `summands` whose top is a single expression."""
        for node in (node for summand in summands for node in _walk(summand.node)):
            if node.type == "/" and node.args[0].type == "PYTHON_EXPR":
                top, bottom = (part.origin.relevant_code() for part in node.args)
                yield Division(_term(node.args[0].token.extra), top, bottom)

    def _single(self, summand: _Summand, role: str) -> Term:
        """Return the term for a `role`, such as the outcome, that cannot be an interaction."""
        if summand.node.type != "PYTHON_EXPR":
            raise _formula_error(
                self._text,
                f"The {role} must be one column or expression. Write arithmetic inside I(...).",
                *summand.span,
            )
        if role != "cohort" and uses_own_lag(summand.node.token.extra):
            raise _formula_error(
                self._text,
                f"The {role} cannot use own_lag(), which stands for a lag of whichever outcome is "
                "being fitted. Name the column instead, as in lag(y).",
                *summand.span,
            )
        return _term(summand.node.token.extra)

    def _expand(self, summands: list[_Summand]) -> tuple[tuple[Term, ...], ...]:
        """Expand operators such as ``a * b`` into products of terms, without duplicates.

        The number of products is bounded first, because it can grow exponentially.
        """
        if sum(_max_terms(summand.node) for summand in summands) > MAX_COLUMNS:
            raise _formula_error(
                self._text, f"The covariates expand to over {MAX_COLUMNS:,} columns, the limit."
            )
        products: list[tuple[Term, ...]] = []
        for summand in summands:
            tree = ParseNode("~", None, [summand.node], summand.node.origin)
            terms = ModelDesc.from_formula(tree).rhs_termlist
            found = [tuple(_term(factor.code) for factor in term.factors) for term in terms]
            if not any(found):
                raise _formula_error(self._text, "A number cannot be a covariate.", *summand.span)
            products += filter(None, found)
        return tuple(dict.fromkeys(products))


def _has_caret_power(code: str) -> bool:
    """Return whether `code` uses ``^`` as if it were a power. ``x ^ 1`` negates an indicator."""
    for node in ast.walk(ast.parse(code, mode="eval")):
        if isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitXor):
            power = node.right
            while isinstance(power, ast.BinOp):
                power = power.left
            if isinstance(power, ast.Constant) and power.value not in (0, 1):
                return True
    return False


def _term(code: str) -> Term:
    """Return the term for `code`, unless it is a list, or a spline with too many columns."""
    tree = ast.parse(code, mode="eval")
    if isinstance(tree.body, ast.Tuple | ast.List | ast.Set):
        items = tree.body.elts
        if any(not isinstance(item, ast.Constant) or isinstance(item.value, str) for item in items):
            raise listing_error(code, items)
    for node in ast.walk(tree):
        match node:
            case ast.keyword("df", ast.Constant(value=int(width))) if width > MAX_COLUMNS:
                raise FormulaError(f"{code} expands to over {MAX_COLUMNS:,} columns, the limit.")
    return Term(code, quoted_column(tree.body))


def _term_for(term: Term, outcome: Term) -> Term:
    """Return `term` with each ``own_lag`` written as a lag of `outcome`."""
    code = outcome.code
    if code == outcome.column and (keyword.iskeyword(code) or not code.isidentifier()):
        code = f"Q({code!r})"  # An array that was passed to a model class can have any name.
    return replace(term, code=expand_own_lag(term.code, code))


def _products_for(
    products: Sequence[Sequence[Term]], outcome: Term
) -> tuple[tuple[Term, ...], ...]:
    """Apply `_term_for` to each term, and drop the covariates that this turns into repeats."""
    expanded = (tuple(_term_for(term, outcome) for term in product) for product in products)
    return tuple(dict.fromkeys(expanded))


def _walk(root: ParseNode, through: str | None = None) -> Iterator[ParseNode]:
    """Yield nodes in the order written, descending only `through` one operator if it is given."""
    stack = [root]
    while stack:
        node = stack.pop()
        yield node
        if through in (None, node.type):
            stack.extend(reversed(node.args))


def _max_terms(node: ParseNode) -> int:
    """Return an upper bound on the number of terms that patsy would expand `node` into."""
    if node.type == "+":
        return sum(_max_terms(part) for part in _walk(node, "+") if part.type != "+")
    if len(node.args) < 2:
        return 1
    left, right = map(_max_terms, node.args)
    if node.type == "**" and node.args[1].type == "NUMBER":
        # Ten factors at a time already make over a thousand terms.
        power = min(int(node.args[1].token.extra), 10)
        return sum(math.comb(left, size + 1) for size in range(power))
    return {"*": left + right + left * right, "/": left + right}.get(node.type, left * right)

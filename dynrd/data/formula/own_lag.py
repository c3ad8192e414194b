"""Rewrite ``own_lag(n)`` as ``lag(outcome, n)``.

The rewriting happens while terms are parsed. Everything that reads a term afterwards, such as the
check for post-treatment covariates or a permutation of the outcome, sees an ordinary lag.
"""

import ast

from dynrd.core.exceptions import FormulaError

OWN_LAG = "own_lag"


def uses_own_lag(code: str) -> bool:
    """Return whether the Python expression `code` calls ``own_lag``."""
    return bool(_own_lag_calls(code))


def expand_own_lag(code: str, outcome: str) -> str:
    """Replace each ``own_lag(n)`` in the expression `code` by ``lag(outcome, n)``.

    The rest of the text stays as it was written, so that the term has the same name as in a
    formula that spells out the lag.

    Examples
    --------
    >>> expand_own_lag("I(own_lag() - own_lag(n=2))", "np.log(y)")
    'I(lag(np.log(y)) - lag(np.log(y), n=2))'
    """
    text = code.encode()  # The syntax tree counts positions in bytes.
    for call in sorted(_own_lag_calls(code), key=lambda call: -call.col_offset):
        arguments = [outcome, *_lag_length(call)]
        lag = f"lag({', '.join(arguments)})".encode()
        text = text[: call.col_offset] + lag + text[call.end_col_offset :]
    return text.decode()


def _own_lag_calls(code: str) -> list[ast.Call]:
    if OWN_LAG not in code:
        return []
    return [
        node
        for node in ast.walk(ast.parse(code, mode="eval"))
        if isinstance(node, ast.Call) and ast.unparse(node.func) == OWN_LAG
    ]


def _lag_length(call: ast.Call) -> list[str]:
    """Return the text of the call's only argument, the number of periods, if it has one."""
    arguments = [ast.unparse(argument) for argument in (*call.args, *call.keywords)]
    has_other_keyword = any(keyword.arg != "n" for keyword in call.keywords)
    if len(arguments) > 1 or has_other_keyword or any(OWN_LAG in text for text in arguments):
        raise FormulaError(
            f"{ast.unparse(call)} cannot be read. own_lag takes only the number of periods, as in "
            "own_lag() or own_lag(2). For the lag of another column, write lag(x, 2)."
        )
    return arguments

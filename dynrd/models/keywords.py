"""Give the models' methods their declared options as keywords, and explain any unknown keyword."""

import inspect
from collections.abc import Callable, Collection, Iterable
from typing import Any, TypeVar

from dynrd.core.options import options_of
from dynrd.core.wording import nearest

_Method = TypeVar("_Method", bound=Callable[..., Any])

_RDROBUST = {
    "b": "pass bias_bandwidth= to fit()",
    "bwselect": 'name the rule in bandwidth=, as in bandwidth="msetwo"',
    "c": "pass cutoff= to from_formula()",
    "cluster": 'pass cov_type="cluster" and cov_kwds={"groups": column} to fit()',
    "covs": "add the covariates to the formula, after the treatment",
    "fuzzy": "pass fuzzy=True to from_formula()",
    "h": "pass bandwidth= to fit()",
    "level": "pass alpha= to summary() or conf_int()",
    "nnmatch": 'pass cov_type="nn" and cov_kwds={"matches": n} to fit()',
    "rho": "pass bandwidth= and bias_bandwidth= to fit()",
    "subset": "pass subset= to from_formula()",
    "vce": "pass cov_type= to fit()",
    "weights": "pass weights= to from_formula()",
}


def takes(*records: type, without: Collection[str] = ()) -> Callable[[_Method], _Method]:
    """Show the options of `records` in a method's signature, in place of its ``**options``.

    The method still receives only the options that the user passed, and must hand them to
    `require_known`.
    """

    def declare(method: _Method) -> _Method:
        signature = inspect.signature(method)
        *own, _ = signature.parameters.values()
        declared = [
            inspect.Parameter(
                each.name,
                inspect.Parameter.KEYWORD_ONLY,
                default=None if each.metadata["implied"] else each.default,
            )
            for record in records
            for each in options_of(record)
            if each.name not in without and each.name not in signature.parameters
        ]
        vars(method)["__signature__"] = signature.replace(parameters=[*own, *declared])
        return method

    return declare


def keywords_of(method: Callable[..., Any]) -> list[str]:
    """Return the names of the arguments of `method`."""
    return list(inspect.signature(method).parameters)


def require_known(given: Iterable[str], known: Collection[str], caller: str) -> None:
    """Raise a `TypeError` that says what to write instead, if a `given` keyword is not `known`."""
    for name in given:
        if name in known:
            continue
        hint = nearest(name, known)
        if name in _RDROBUST:
            hint = f" For rdrobust's {name}=, {_RDROBUST[name]}."
        raise TypeError(f"{caller}() got an unexpected keyword argument {name!r}.{hint}")

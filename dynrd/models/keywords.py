"""Suggest the right option when a user passes a misspelled keyword, or one of rdrobust's."""

import inspect
from collections.abc import Callable
from functools import wraps
from typing import ParamSpec, TypeVar

from dynrd.core.wording import nearest

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")

_RDROBUST = {
    "b": "pass bias_bandwidth= to fit()",
    "bwselect": 'name the rule in bandwidth=, as in bandwidth="msetwo"',
    "c": "pass cutoff= to from_formula()",
    "cluster": 'pass cov_type="cluster" and cov_kwds={"groups": column}',
    "covs": "add the covariates to the formula, after the treatment",
    "fuzzy": "pass fuzzy=True to from_formula()",
    "h": "pass bandwidth=",
    "level": "pass alpha= to summary() or conf_int()",
    "nnmatch": 'pass cov_type="nn" and cov_kwds={"matches": n}',
    "rho": "pass bandwidth= and bias_bandwidth= to fit()",
    "subset": "pass subset= to from_formula()",
    "vce": "pass cov_type=",
    "weights": "pass weights= to from_formula()",
}


def explains_keywords(method: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Make the `TypeError` for an unknown keyword of `method` say what to write instead."""
    known = list(inspect.signature(method).parameters)

    @wraps(method)
    def checked(*arguments: _Arguments.args, **keywords: _Arguments.kwargs) -> _Result:
        for name in keywords:
            if name in known:
                continue
            hint = nearest(name, known)
            if name in _RDROBUST:
                hint = f" For rdrobust's {name}=, {_RDROBUST[name]}."
            raise TypeError(
                f"{method.__qualname__}() got an unexpected keyword argument {name!r}.{hint}"
            )
        return method(*arguments, **keywords)

    return checked

"""Convert the arrays passed to a model's constructor into a table and a formula.

Models built from arrays then go through the same reader and checks as those built from a formula.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from dynrd.core.exceptions import FormulaError
from dynrd.core.options import Layout
from dynrd.data.columns.source import Source
from dynrd.data.formula.parser import Formula, Term


def tabulate(
    endog: Any,
    treatment: Any,
    running: Any,
    cohort: Any,
    covariates: Any,
    layout: Layout,
    conditions: Any = None,
) -> tuple[Source, Formula, Layout]:
    """Return a table of the given arrays, with the formula and layout that describe it.

    `endog` is the outcome, and `conditions` holds the variables of ``conditional_on``. In the
    `layout` passed in, the unit and the period are arrays. In the one returned, they are column
    names.
    """
    if not pd.api.types.is_list_like(endog):
        raise FormulaError(
            "The model class takes arrays. For a formula, call .from_formula(formula, data)."
        )
    given = [endog, treatment, running, cohort, covariates, conditions, *vars(layout).values()]
    given += [item for several in given if _is_list_of_columns(several) for item in several]
    indexes = [item.index for item in given if isinstance(item, pd.Series | pd.DataFrame)]
    # Plain arrays go by position, so they stand in the order of the first pandas object.
    index = next(
        (index for index in indexes if len(index) == len(endog)), pd.RangeIndex(len(endog))
    )
    rows = Source(pd.DataFrame(index=index), "the outcome")
    columns: dict[str, pd.Series] = {}

    def add(role: str, values: Any) -> Term:
        """Add a column under its own name if that is free, or else `role`. Return its term."""
        given_name = getattr(values, "name", None)
        name = (
            given_name
            if given_name and isinstance(given_name, str) and given_name not in columns
            else role
        )
        while name in columns:
            name += "_"
        columns[name] = rows.align(values, name)
        return Term(name, name)

    def add_each(role: str, table: Any) -> list[Term]:
        """Add every column of `table`, and return their terms."""
        if isinstance(table, pd.DataFrame):
            table = [table.iloc[:, i] for i in range(table.shape[1])]
        elif hasattr(table, "get_columns"):
            table = table.get_columns()
        elif isinstance(table, np.ndarray) and table.ndim == 2:
            table = list(table.T)
        if _is_list_of_columns(table):
            return [add(f"{role}{i + 1}", column) for i, column in enumerate(table)]
        return [add(role, table)]

    outcome, treatment = add("outcome", endog), add("treatment", treatment)
    running, time = add("running", running), add("time", layout.time)
    units = [term.name for term in add_each("unit", layout.unit)]
    if cohort is not None:
        is_time = rows.align(cohort, "cohort").equals(columns[time.name])
        cohort = time if is_time else add("cohort", cohort)
    products, condition_terms = (
        () if table is None else tuple((term,) for term in add_each(role, table))
        for role, table in (("x", covariates), ("z", conditions))
    )
    frame = pd.DataFrame({name: column.array for name, column in columns.items()}, index=index)
    formula = Formula(outcome, treatment, products, running, cohort, conditions=condition_terms)
    return (
        Source(frame),
        formula,
        replace(layout, unit=units, time=time.name, **_disable_defaults(layout)),
    )


def _disable_defaults(layout: Layout) -> dict[str, Any]:
    """Return False for ``passed_later`` and ``passed_other`` unless the user set them.

    By default the reader uses a column with either name. An array passed for another purpose must
    not be picked up in that way.
    """
    return {
        name: False for name in ("passed_later", "passed_other") if getattr(layout, name) is None
    }


def _is_list_of_columns(value: Any) -> bool:
    """Return whether `value` is a list of columns, rather than the values of one column."""
    return (
        isinstance(value, list | tuple)
        and len(value) > 0
        and hasattr(value[0], "__array__")
        and np.ndim(value[0]) == 1
    )

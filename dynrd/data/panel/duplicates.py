"""Write the advice for data that has several rows for one unit and period."""

from collections.abc import Hashable, Sequence

import numpy as np

from dynrd.data.columns.source import Source

MIN_REPEATED_SHARE = 0.2
"""The share of distinct rows that must repeat a unit and period to suggest individual data."""


def duplicates_advice(source: Source, keys: Sequence[Hashable], n_repeated: int) -> str:
    """Return advice on the `n_repeated` rows that repeat a unit and period, or "" if none fits.

    The rows may be exact copies, or observations within a unit, such as pupils or house sales.
    `keys` names the unit columns and then the time column.
    """
    n_copies = int(source.copies(np.ones(len(source), dtype=bool)).sum())
    if n_copies == n_repeated:
        return f"They are identical in every column: use {source.title}.drop_duplicates()."
    if n_repeated - n_copies < MIN_REPEATED_SHARE * (len(source) - n_copies):
        return ""
    groups = repr(keys[0]) if len(keys) == 2 else "..."
    is_outcomes = source.title == "outcomes"
    merge = "merge the panel of those averages back onto them, " if is_outcomes else ""
    return (
        "They look like pupils or sales within a unit. Either collapse them, as with "
        f"{source.title}.groupby({list(keys)}, as_index=False).mean(numeric_only=True). Or, if "
        f"each is followed over time, keep them as sub-units: {merge}add their identifier to the "
        "model's unit=, and fit DynamicRD with cov_type='cluster' and "
        f"cov_kwds={{'groups': {groups}}}. Without those clusters, the standard errors are "
        "too small."
    )

"""What many rows for one unit and period may be."""

from collections.abc import Hashable, Sequence

import numpy as np

from dynrd.data.columns.source import Source

MANY = 0.2
"""The share of distinct rows that must repeat a unit and period to look like its members."""


def duplicates_advice(source: Source, keys: Sequence[Hashable], n_repeated: int) -> str:
    """Say what to do, if the repeats are copies or look like pupils or sales.

    `keys` name the unit and then the period.
    """
    n_copies = int(source.copies(np.ones(len(source), dtype=bool)).sum())
    if n_copies == n_repeated:
        return f"They are identical in every column: use {source.title}.drop_duplicates()."
    if n_repeated - n_copies < MANY * (len(source) - n_copies):
        return ""
    groups = repr(keys[0]) if len(keys) == 2 else "..."
    merge = "merge the panel of those averages back onto them, " * (source.title == "outcomes")
    return (
        "They look like pupils or sales within a unit. Either collapse them, as with "
        f"{source.title}.groupby({list(keys)}, as_index=False).mean(numeric_only=True). Or, if "
        f"each is followed over time, keep them as sub-units: {merge}add their identifier to the "
        "model's unit=, and fit DynamicRD with cov_type='cluster' and "
        f"cov_kwds={{'groups': {groups}}}. Without those clusters, the errors are too small."
    )

"""Write the error for votes that lack a value which the model needs."""

from dynrd.core.arrays import Ints
from dynrd.core.exceptions import DataError
from dynrd.core.wording import count
from dynrd.data.columns.source import Source
from dynrd.data.joined_table import Join
from dynrd.data.panel.grid import Grid


def missing_value_error(
    source: Source, grid: Grid, join: Join | None, rows: Ints, role: str, name: object, subset: str
) -> DataError:
    """Return the error for the votes in the panel's `rows`, which lack the column or term `name`.

    `role` says what the column is for. `subset` is what the message calls a subset that would leave
    those votes out, or "" if every vote needs a value.
    """
    data = source if join is None else join.table.outcomes
    if join is not None and (name in data.names or name not in source.names):
        is_added = join.is_added(rows)
        if is_added.all():
            return DataError(
                f"The {role} {name!r} is unknown for {count(len(rows), 'vote')} whose unit has no "
                f"row of data in that period: {grid.panel.describe(rows)}. Keep the {role} in a "
                "column of the votes instead, or add those rows to data, with a missing outcome."
            )
        if name in data.names:
            rows = rows[~is_added]  # Only these are gaps that the user can see and fill in.
    if subset == "subset=" and name in data.names:
        missing = source.column(name).isna().to_numpy()[grid.positions(rows)]
        subset += f"data[{name!r}].notna()" if missing.all() else ""
    remedy = f", or keep those votes only as treatments, with {subset}" if subset else ""
    return DataError(
        f"The {role} {name!r} is missing for {count(len(rows), 'vote')}: "
        f"{grid.panel.describe(rows)}. Fill it in{remedy}. Dropping their rows would erase any "
        "treatment in them."
    )

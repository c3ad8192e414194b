"""Put the keys of two tables on common codes, and refuse keys that are spelled differently."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from dynrd.core.arrays import Bools, Ints
from dynrd.core.exceptions import DataError
from dynrd.core.panel import Labels
from dynrd.core.wording import SHOWN, quote, some
from dynrd.inputs.grid import combine_units, count_periods, keyed_rows
from dynrd.inputs.keys import Keys
from dynrd.inputs.labels import bare, read_labels
from dynrd.inputs.periods import Times, first_days, period_labels, read_times
from dynrd.inputs.source import Source


@dataclass(frozen=True)
class Matched:
    """The rows of the outcomes followed by those of the votes, on shared codes.

    `keyed` is false for an empty row. `unit_keys` have a code for each unit.
    """

    keyed: Bools
    unit: Ints
    unit_keys: tuple[Labels, ...]
    period: Labels


def match(outcomes: Source, votes: Source, units: Sequence[Hashable], time: Hashable) -> Matched:
    """Read the unit and period of both tables."""
    tables = []
    for source in (outcomes, votes):
        keys = Keys([source.column(name, "unit=") for name in units], source.column(time, "time="))
        labels, times = list(map(read_labels, keys.units)), read_times(keys.time)
        tables.append((labels, times, keyed_rows(source, keys, labels, times)))
    (own_labels, own_times, own_keyed), (vote_labels, vote_times, vote_keyed) = tables
    keyed = np.concatenate((own_keyed, vote_keyed))
    unit, unit_keys = combine_units(list(map(_share_labels, own_labels, vote_labels)), keyed)
    if own_times.kind != vote_times.kind:
        raise _other_calendar(own_times.name, f"{own_times.kind}s", f"{vote_times.kind}s")
    own_type, vote_type = (source.column(time).dtype for source in (outcomes, votes))
    if isinstance(vote_type, pd.PeriodDtype) and vote_type != own_type:
        raise _other_calendar(own_times.name, own_type, vote_type)
    if isinstance(own_type, pd.PeriodDtype):
        period = _in_periods(own_times, vote_times, own_type)
    else:
        period = _share_periods(own_times, vote_times, unit[: len(outcomes)], own_keyed)
    return Matched(keyed, unit, unit_keys, period)


def _share_labels(own: Labels, votes: Labels) -> Labels:
    known = pd.Index(own.values.astype(object), dtype=object)
    unmatched = votes.values[known.get_indexer(votes.values.astype(object)) < 0]
    loose, own_loose = bare(unmatched), bare(own.values)
    if len(twins := loose.isin(own_loose).to_numpy().nonzero()[0]):
        pairs = [
            f"{quote(own.values[(own_loose == loose[i]).argmax()])} and {quote(unmatched[i])}"
            for i in twins[:SHOWN]
        ]
        raise _mismatch(own, f"are spelled differently: {some(pairs, len(twins), '; ')}")
    if len(unmatched) == len(votes.values):
        examples = f"{quote(own.values[0])} and {quote(votes.values[0])}"
        raise _mismatch(own, f"have no label in common, as with {examples}")
    values = read_labels(pd.Series(np.concatenate((own.values, votes.values)), name=own.name))
    codes = [
        np.where(table.codes < 0, -1, values.codes[start + table.codes])
        for table, start in ((own, 0), (votes, len(own.values)))
    ]
    return replace(values, codes=np.concatenate(codes))


def _mismatch(own: Labels, problem: str) -> DataError:
    name, lengths = own.name, {len(text) for text in map(str, own.values) if text.isdigit()}
    padding = f".str.zfill({lengths.pop()})" if len(lengths) == 1 else ""
    return DataError(
        f"The keys in {name!r} cannot match: outcomes and votes {problem}. Give both one type and "
        f"spelling. Read each file with dtype={{{name!r}: str}} and keep_default_na=False, or "
        f"clean each with [{name!r}].astype(str).str.strip().str.upper(){padding}."
    )


def _other_calendar(name: str, own: object, votes: object) -> DataError:
    return DataError(
        f"The keys in {name!r} cannot match: outcomes have {own} and votes have {votes}. Convert "
        "one, so that each vote is in the period that you mean; for dates to calendar years, "
        f"pd.to_datetime(votes[{name!r}]).dt.year."
    )


def _in_periods(own: Times, votes: Times, dtype: pd.PeriodDtype) -> Labels:
    """Count dates in the outcomes' own periods, which may be fiscal years."""
    days = first_days(np.concatenate([times.ticks[times.codes] for times in (own, votes)]), "day")
    codes, periods = pd.factorize(pd.DatetimeIndex(days).to_period(dtype.freq), sort=True)
    return Labels(own.name, codes, periods.to_numpy())


def _share_periods(own: Times, votes: Times, unit: Ints, keyed: Bools) -> Labels:
    """Count dates in the periods of the outcomes."""
    order = np.lexsort((own.codes[keyed], unit[keyed]))
    same_unit = np.diff(unit[keyed][order]) == 0
    kind = count_periods(replace(own, codes=own.codes[keyed][order]), same_unit, None)[2]
    ticks = [(t.counted_in(kind) if t.kind == "date" else t.ticks)[t.codes] for t in (own, votes)]
    ordinals, codes = np.unique(np.concatenate(ticks), return_inverse=True)
    values = first_days(ordinals, kind) if own.kind == "date" else period_labels(ordinals, kind)
    return Labels(own.name, codes, values)

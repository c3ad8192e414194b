"""What happened while terms were evaluated. The checks in `dynrd.diagnostics` judge these facts."""

from dataclasses import dataclass

import pandas as pd

from dynrd.core.arrays import Ints
from dynrd.core.panel import Labels
from dynrd.data.formula.parser import Term


@dataclass(frozen=True)
class Evaluated:
    """An expression was run. It is `undefined` if numpy met an invalid value, as in ``log(-1)``."""

    term: Term
    undefined: bool


@dataclass(frozen=True)
class ReadAtVotes:
    """A term gave `column`, of which the rows at `positions` are used."""

    term: Term
    column: pd.Series
    positions: Ints


@dataclass(frozen=True)
class ReadAsCategories:
    """A covariate's `column` is not numeric, so each of its `labels` gets an indicator."""

    term: Term
    column: pd.Series
    labels: Labels


@dataclass(frozen=True)
class ReadAsMissing:
    """These text `values` count as missing, in a covariate of numbers or of yes and no."""

    term: Term
    values: pd.Series
    is_yes_no: bool


@dataclass(frozen=True)
class ContrastFailed:
    """The contrast or the levels of a ``C()`` term could not be applied, for this `reason`."""

    term: Term
    reason: str


@dataclass(frozen=True)
class UsedAsGroups:
    """The votes are split into subgroups by `column`."""

    column: pd.Series


TermEvent = (
    Evaluated | ReadAtVotes | ReadAsCategories | ReadAsMissing | ContrastFailed | UsedAsGroups
)

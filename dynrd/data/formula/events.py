"""Records of how terms were evaluated, from which `dynrd.diagnostics` decides what to warn of."""

from dataclasses import dataclass

import pandas as pd

from dynrd.core.arrays import Ints
from dynrd.core.panel import Labels
from dynrd.data.formula.parser import Term


@dataclass(frozen=True)
class Evaluated:
    """A term was evaluated. It is `undefined` if numpy met an invalid value, as in ``log(-1)``."""

    term: Term
    undefined: bool


@dataclass(frozen=True)
class ReadAtVotes:
    """A term evaluated to `column`, of which only the votes' rows, at `positions`, are used."""

    term: Term
    column: pd.Series
    positions: Ints


@dataclass(frozen=True)
class ReadAsCategories:
    """A covariate's `column` is not numeric, so it was read as the categories `labels`."""

    term: Term
    column: pd.Series
    labels: Labels


@dataclass(frozen=True)
class ReadAsMissing:
    """These `values` were read as missing, in a numeric or yes/no covariate stored as text."""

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

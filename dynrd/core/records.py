"""Everything that a fit found, as plain values that can be saved."""

from dataclasses import dataclass, replace
from typing import Any

import pandas as pd

from dynrd.core.arrays import Array, Floats, Ints
from dynrd.core.diagnostic import Diagnostic
from dynrd.core.options import Design, FitOptions, RegressionDesign
from dynrd.core.panel import Dataset

GROUP = "Group"


@dataclass(frozen=True)
class FrameData:
    """A table, made into a frame only when a user asks for it."""

    index: dict[str, Array]
    values: dict[str, Array]

    def frame(self) -> pd.DataFrame:
        """Build a new frame."""
        levels = [pd.Index(values, name=name) for name, values in self.index.items()]
        index = levels[0] if len(levels) == 1 else pd.MultiIndex.from_arrays(levels)
        return pd.DataFrame(self.values, index=index, copy=True)


@dataclass(frozen=True)
class SummaryText:
    """The words of a summary: its title, the design as it was read, notes and diagnostics."""

    title: str
    cov_type: str
    facts: tuple[tuple[str, str], ...]
    notes: tuple[str, ...]
    diagnostics: tuple[Diagnostic, ...]

    @property
    def group(self) -> str | None:
        """The subgroup of votes that the fit is limited to by ``by``, if any."""
        return dict(self.facts).get(GROUP)


@dataclass(frozen=True)
class InfluenceFunctions:
    """A row of `values` for each horizon, and a column for each of `observations`.

    A dynamic RD's owners are votes, each with one of `cohorts`; `clusters` has a code for
    every vote of the dataset, and `cluster_labels` says what the codes stand for, unless they are
    units. A regression's owners are units. A combination's are rows of its `InfluenceIndex`.
    """

    observations: Ints
    values: Floats
    cohorts: Ints | None = None
    clusters: Ints | None = None
    n_clusters: int = 0
    cluster_name: str | None = None
    cluster_labels: Array | None = None


@dataclass(frozen=True)
class InfluenceIndex:
    """The labels of some columns of scores, by which those of two fits are matched.

    A column that belongs to a whole unit has the period "". `cluster` is None without clusters.
    """

    unit: Array
    period: Array
    cluster: Array | None
    cluster_name: str | None


@dataclass(frozen=True)
class DegreesOfFreedom:
    """Degrees of freedom that outlive the scores: of each horizon, their average and placebos."""

    horizons: Floats
    average: float
    placebo: float


@dataclass(frozen=True)
class Denominator:
    """What each horizon's ratio divides by, its error, and its covariance with that ratio."""

    values: Floats
    se: Floats
    cov: Floats


@dataclass(frozen=True)
class Record:
    """The estimates of one fit. `extras` are further columns of its summary frame.

    `cell_cov` is the covariance of the estimated cells, and `cell_df` the degrees of freedom of
    each one's deviation from its horizon's mean, where `influence` cannot give them.
    `untreated_mean` is the mean outcome, in the vote's period, of the untreated votes used.
    """

    horizons: Ints
    params: Floats
    cov: Floats
    nobs: int
    extras: dict[str, Array]
    text: SummaryText
    influence: InfluenceFunctions | None
    cells: FrameData | None = None
    cell_cov: Floats | None = None
    sample: FrameData | None = None
    options: FitOptions | None = None
    use_t: bool = False
    degrees: DegreesOfFreedom | None = None
    cell_df: Floats | None = None
    cohort_averages: FrameData | None = None
    untreated_mean: float | None = None
    observations: InfluenceIndex | None = None
    denominator: Denominator | None = None

    def with_text(self, **changes: Any) -> "Record":
        """Change some fields of the report."""
        return replace(self, text=replace(self.text, **changes))


@dataclass(frozen=True)
class Fit:
    """All that results need, and that a file holds. `kind` is the name of the model class."""

    kind: str
    formula: str | None
    outcome: str
    time: str
    design: Design | RegressionDesign
    dataset: Dataset | None
    record: Record

    @property
    def diagnostics(self) -> tuple[Diagnostic, ...]:
        """The problems that were found in the data and in the fit."""
        return self.record.text.diagnostics

"""The results of a fit, as plain frozen records that can be saved.

`dynrd.fitting` builds these records, `dynrd.results` presents them, and `dynrd.storage.schema`
lists the fields that a file holds.
"""

from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from dynrd.core.arrays import Array, Floats, Ints
from dynrd.core.diagnostic import Diagnostic
from dynrd.core.legacy import split_facts
from dynrd.core.options import Design, FitOptions, RegressionDesign
from dynrd.core.panel import Dataset, Labels

_PERIOD_NOUNS = {
    "1 year": "year",
    "1 school year": "year",
    "1 quarter": "quarter",
    "1 month": "month",
    "1 week": "week",
    "1 day": "day",
}


@dataclass(frozen=True)
class FrameData:
    """The contents of a table, which becomes a DataFrame only when a user asks for it.

    Attributes
    ----------
    index
        The name and the values of each index level.
    values
        The name and the values of each column.
    """

    index: dict[str, Array]
    values: dict[str, Array]

    def frame(self) -> pd.DataFrame:
        """Return a new DataFrame, which the user can change without affecting the results."""
        levels = [pd.Index(values, name=name) for name, values in self.index.items()]
        index = levels[0] if len(levels) == 1 else pd.MultiIndex.from_arrays(levels)
        return pd.DataFrame(self.values, index=index, copy=True)


@dataclass(frozen=True)
class FitDescription:
    """The variables of a fit and their roles, kept for when its data is removed.

    A role that the fit does not use is None or empty. A difference or a ratio of two fits has only
    `time`, `period` and `clusters`.

    Attributes
    ----------
    time
        The name of the time variable.
    period
        What one period is called in a table: "year", "quarter", "month", "week", "day" or "period".
    step
        The length of a period, as in `Panel.step`.
    outcome, treatment, running, unit
        The names of those variables.
    n_units
        The number of units in the panel.
    covariates
        The covariates as they were written in the formula.
    weights, clusters
        The terms that give the weights and the clusters of the standard errors.
    covered
        The span of periods whose votes are on record.
    later_passes, other_passes
        The column that marks passes later in the period, or passes of another kind, with the number
        of rows that it marks.
    other_kinds
        The kinds of question on the ballot that are not studied.
    time_effects
        Whether a dynamic RD removes period effects.
    references
        The event times whose effect is zero by construction.
    group
        The subgroup of votes that ``by`` limited the fit to.
    """

    time: str
    period: str = "period"
    step: str | None = None
    outcome: str | None = None
    treatment: str | None = None
    running: str | None = None
    unit: str | None = None
    n_units: int = 0
    covariates: tuple[str, ...] = ()
    weights: str | None = None
    clusters: str | None = None
    covered: str | None = None
    later_passes: tuple[str, int] | None = None
    other_passes: tuple[str, int] | None = None
    other_kinds: tuple[str, ...] = ()
    time_effects: bool = False
    references: tuple[int, ...] = ()
    group: str | None = None

    @classmethod
    def of(cls, dataset: Dataset, **further: Any) -> "FitDescription":
        """Describe a fit to `dataset`. `further` holds the fields that depend on the estimator."""
        names = dataset.names
        panel = dataset.panel
        return cls(
            time=panel.period.name,
            period=period_noun(panel.step, panel.period.values),
            step=panel.step,
            outcome=names.outcome,
            treatment=names.treatment,
            running=names.running,
            unit=panel.unit_name,
            n_units=panel.n_units,
            covariates=names.covariate_terms,
            weights=names.weights,
            covered=names.covered,
            later_passes=_with_count(names.passed_later, dataset.passed_later),
            other_passes=_with_count(names.passed_other, dataset.passed_other),
            other_kinds=() if dataset.kinds is None else dataset.kinds.labels,
            **further,
        )


def period_noun(step: str, periods: Array) -> str:
    """Return what one period is called, given a panel's `step` and its distinct `periods`.

    Dates have a known frequency. Consecutive numbers are years if all of them lie from 1700 to
    2100. The name of the column plays no part, since ``month_year`` may well count months.
    """
    if step == "1" and len(periods) and periods.min() >= 1700 and periods.max() <= 2100:
        return "year"
    return _PERIOD_NOUNS.get(step, "period")


def _with_count(name: str | None, indicator: Array | None) -> tuple[str, int] | None:
    if indicator is None:
        return None
    return str(name), int(indicator.sum())


@dataclass(frozen=True)
class SummaryText:
    """Everything in a summary other than the table of estimates.

    Attributes
    ----------
    title
        The heading, which names the estimator.
    cov_type
        The name of the variance estimator.
    description
        The variables of the fit. Code that needs a fact about the fit reads it here.
    facts
        Further (label, value) lines of the header, about the estimator. They are only printed.
    notes
        The sentences below the table.
    diagnostics
        The problems that were found in the data and in the fit.
    """

    title: str
    cov_type: str
    description: FitDescription
    facts: tuple[tuple[str, str], ...]
    notes: tuple[str, ...]
    diagnostics: tuple[Diagnostic, ...]

    @property
    def group(self) -> str | None:
        """The subgroup of votes that the fit is limited to by ``by``, if any."""
        return self.description.group


@dataclass(frozen=True)
class InfluenceFunctions:
    """The influence functions of a fit, from which all its standard errors follow.

    Attributes
    ----------
    observations
        The observation behind each column of `values`. It is a position among the dataset's votes
        for a dynamic RD, a unit's code for the one-step, recursive and stacked estimators, and a
        position in the `InfluenceIndex` for a combination of fits.
    values
        Each observation's contribution to the estimation error, with a row for each event time. The
        columns are not yet summed by cluster.
    cohorts
        The cohort code of each column, for a dynamic RD.
    clusters
        The cluster codes, such that ``clusters[observations]`` has one for each column. It is None
        if the columns are independent.
    n_clusters
        The ``G`` of the small-sample correction ``G / (G - 1)``, or 0 for no correction.
    cluster_name
        The name of the cluster variable.
    cluster_labels
        The label of each cluster code. It is None if the clusters are the units.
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
    """Labels for the columns of influence functions, by which those of two fits are matched.

    Attributes
    ----------
    unit
        The unit of each column.
    period
        The period of each column's vote, or "" for a column that belongs to a whole unit.
    cluster
        The cluster of each column, or None without clustering.
    cluster_name
        The name of the cluster variable, if any.
    """

    unit: Array
    period: Array
    cluster: Array | None
    cluster_name: str | None


@dataclass(frozen=True)
class DegreesOfFreedom:
    """Satterthwaite degrees of freedom, kept for when the influence functions are removed.

    Attributes
    ----------
    horizons
        Those of the t test at each event time.
    average
        Those of the t test of the unweighted average from event time 0 on, or NaN without any.
    placebo
        The denominator degrees of freedom of the joint F test of the placebos, or NaN without any.
    """

    horizons: Floats
    average: float
    placebo: float


@dataclass(frozen=True)
class Denominator:
    """The denominators of estimates that are ratios, as Anderson-Rubin sets need them.

    Attributes
    ----------
    values
        The denominator at each event time, such as the jump in take-up in a fuzzy design.
    se
        Its standard error.
    cov
        Its covariance with the ratio at the same event time.
    """

    values: Floats
    se: Floats
    cov: Floats


@dataclass(frozen=True)
class Record:
    """The estimates of one fit, with everything that inference and the summary need.

    Attributes
    ----------
    horizons
        The event times that have an estimate, in increasing order.
    params
        The estimate at each of those event times.
    cov
        The covariance matrix of `params`.
    nobs
        The number of votes used or, for the one-step, recursive and stacked estimators, of rows.
    extras
        Further columns of ``summary_frame()``, with an entry for each event time.
    text
        The summary's title, facts, notes and diagnostics.
    influence
        The influence functions of `params`, or None after ``remove_data()``.
    cells
        The table of cohort estimates, with a row for each cohort and event time, if there is one.
    cell_cov
        The covariance matrix of the cohort estimates, where `influence` cannot supply it.
    sample
        For a dynamic RD, the number of votes at each event time that were used, and that were
        excluded for each reason.
    options
        The options of a dynamic RD's ``fit``.
    use_t
        Whether tests use the t and F distributions, instead of the normal and chi-squared.
    degrees
        The degrees of freedom to use when `influence` has been removed.
    cell_df
        The Satterthwaite degrees of freedom of each cohort estimate's deviation from the mean at
        its event time. It goes with `cell_cov`, in the test that the cohorts' effects are equal.
    cohort_averages
        With ``histories="all"``, each cohort's estimates averaged over its treatment histories.
    untreated_mean
        The mean outcome, in the period of the vote, of the untreated votes that were used.
    observations
        For a combination of fits, the labels of the columns of `influence`.
    denominator
        The denominators, if the estimates are ratios.
    groups
        The name or the array that the user gave for the clusters. A file does not keep it.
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
    groups: Any = field(default=None, metadata={"stored": False})

    @property
    def clusters(self) -> Labels | None:
        """The fit's clusters, by vote or, for a regression, by unit. None without `influence`."""
        influence = self.influence
        if influence is None or influence.clusters is None:
            return None
        labels = np.empty(0) if influence.cluster_labels is None else influence.cluster_labels
        return Labels(influence.cluster_name or "the fit's clusters", influence.clusters, labels)

    def with_text(self, **changes: Any) -> "Record":
        """Return a copy in which some fields of `text` are replaced."""
        return replace(self, text=replace(self.text, **changes))


@dataclass(frozen=True)
class Fit:
    """A fitted model: all that a results object needs, and all that a saved file holds.

    Attributes
    ----------
    kind
        The name under which the model's class is saved, such as "DynamicRD".
    formula
        The formula, or None if the model was not built from one.
    outcome, time
        The names of the outcome and of the time variable.
    design
        The model's options.
    dataset
        The data, or None if the fit does not keep it, as after ``remove_data()``.
    record
        The estimates.
    """

    kind: str
    formula: str | None
    outcome: str
    time: str
    design: Design | RegressionDesign
    dataset: Dataset | None
    record: Record

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Restore a pickle. Version 0.4 pickled a fit with no description in `Heterogeneity`."""
        vars(self).update(state)
        if "description" in vars(self.record.text):
            return
        described, facts = split_facts(self.record.text.facts)
        if self.dataset is not None:
            described["period"] = period_noun(described["step"], self.dataset.panel.period.values)
            described["covariates"] = self.dataset.names.covariate_terms
        description = FitDescription(**described)
        vars(self)["record"] = self.record.with_text(description=description, facts=facts)

    @property
    def diagnostics(self) -> tuple[Diagnostic, ...]:
        """The problems that were found in the data and in the fit."""
        return self.record.text.diagnostics

    def as_group(self, name: str) -> "Fit":
        """Return this fit, described as that of the subgroup called `name`."""
        description = replace(self.record.text.description, group=name)
        return replace(self, record=self.record.with_text(description=description))


@dataclass(frozen=True)
class OutcomeFits:
    """The fits of a formula's several outcomes, with the diagnostics about its list of outcomes."""

    kind: ClassVar[str] = "several outcomes"
    fits: tuple[Fit, ...]
    diagnostics: tuple[Diagnostic, ...]

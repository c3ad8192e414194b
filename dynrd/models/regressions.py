"""The one-step, recursive and stacked models, which use global polynomials and fixed effects."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from dynrd.core import traits, validate
from dynrd.core.exceptions import DataError
from dynrd.core.lock import locked
from dynrd.core.options import Layout, RegressionDesign, Specification, own_copy, specify
from dynrd.core.panel import Dataset, Labels
from dynrd.core.records import Fit
from dynrd.core.wording import count, quote
from dynrd.data.columns.labels import read_labels
from dynrd.data.formula.evaluator import Environment, capture
from dynrd.data.reader import Reader
from dynrd.diagnostics.data.cutoff import check_regression_cutoff
from dynrd.diagnostics.data.values import check_untallied_passes
from dynrd.diagnostics.fits.regressions import check_row_weights
from dynrd.estimation.regressions.regressors import usable_rows
from dynrd.fitting.regressions import record_of
from dynrd.models.base import PanelModel
from dynrd.models.keywords import keywords_of, require_known, takes
from dynrd.postestimation.context import RegressionContext
from dynrd.results.base import EventStudyResults
from dynrd.results.by_cohort import CohortResults

RegressionT = TypeVar("RegressionT", bound="RegressionRD")


class RegressionRD(PanelModel):
    """A regression on a global polynomial in the running variable, with clustered errors."""

    _results_class = EventStudyResults
    _context_class = RegressionContext
    _saved_clusters: Labels | None = None
    """The clusters of the fit that this model was loaded with."""

    @takes(Layout, RegressionDesign, without=["conditional_on", "ballots"])
    def __init__(
        self,
        endog: Any,
        treatment: Any,
        running: Any,
        *,
        unit: Any,
        time: Any,
        covariates: Any = None,
        **options: Any,
    ) -> None:
        given = {"unit": unit, "time": time, **options}
        specification = self._specify(given, RegressionRD.__init__)
        self._from_arrays(specification, endog, treatment, running, None, covariates)

    @classmethod
    @takes(Layout, RegressionDesign, without=["conditional_on"])
    def from_formula(
        cls: type[RegressionT], formula: str, data: Any, *, eval_env: Any = 0, **options: Any
    ) -> RegressionT:
        """Create a model from a formula and a panel, with the data checks of `DynamicRD`.

        Parameters
        ----------
        formula : str
            ``outcome ~ treatment [+ covariates] | running variable``. The treatment is taken as it
            is, with a warning if no cutoff determines it, so these models do not identify a fuzzy
            design. A cohort term is not used, as the summary then says.
            Several outcomes may be joined by ``+``, and ``fit`` then returns a mapping from each
            outcome to its results. In any term, ``own_lag(n=1)`` is the lag of the outcome that is
            being fitted.
        data : DataFrame
            One row for each unit and period.
        unit, time, ballots, held, step, eval_env : optional
            As in `DynamicRD.from_formula`.
        cutoff : float or str
            The threshold, which is subtracted from the running variable. It changes the estimates
            only if it varies by vote, but ``first_stage``, ``balance`` and ``per`` need the right
            one.
        subset : str or array_like of bool, optional
            The votes whose effect is estimated. The others still count as treatments, and in the
            one-step model they get their own regressors.
        window : (int, int)
            The first and last event time, in periods since the vote. Effects outside the window are
            taken to be zero. A window that leaves out event time 0 puts that effect into the
            baseline, and draws a warning.
        degree : int
            The order of the global polynomial in the running variable, at most 8.
        covered : (first, last) or str, optional
            The periods for which every vote is on record, or a 0/1 column that marks such rows. The
            fit uses those rows alone and, with a column, only each unit's longest stretch of them.
        passed_later : str or False, optional
            A 0/1 column which indicates that another vote passed later in the same period. The
            one-step and stacked models control for its lags, and the stacked model excludes such
            failures from the comparison group. The recursive model counts it among the later
            treatments. By default, the column of that name is used if there is one. False ignores
            that column.
        passed_other : str or False, optional
            A 0/1 column which indicates that a vote of another kind passed in this period. The
            regression controls for its lags. It is found, or ignored, like `passed_later`.
        weights : str, optional
            A column or a term, such as ``"lag(pupils)"``. As with Stata's analytic weights, it is
            read in each outcome's row, and a row whose weight is 0 or missing is left out. Stacked
            cohorts are still averaged by their numbers of votes.

        Notes
        -----
        `RecursiveRD` also takes ``before=``, and `StackedRD` takes ``clean=``.

        A vote with no running variable or with a missing covariate is left out, with a warning. In
        the one-step model, so are the rows in its window. A regression can have at most 6,000
        regressors.
        """
        specification = cls._specify(options, RegressionRD.from_formula)
        return cls._from_formula(formula, data, specification, capture(eval_env))

    def fit(
        self,
        *,
        use_t: bool = False,
        cov_type: str = "cluster",
        cov_kwds: Mapping[str, Any] | None = None,
    ) -> EventStudyResults:
        """Estimate the effect at each event time, with clustered standard errors.

        Parameters
        ----------
        use_t : bool
            Use Student's t for intervals and F for joint tests, with Satterthwaite degrees of
            freedom estimated from the clusters' influence functions.
        cov_type : {"cluster"}
            These estimators' standard errors are always clustered.
        cov_kwds : dict, optional
            ``{"groups": column}`` sets the clusters, which by default are the units. The column is
            a name, or has a value for each row of the data. Each unit must lie in one cluster,
            which may be missing only in rows without an outcome. Units that have no cluster in any
            row join the first one. The estimates do not depend on the clusters, and every analysis
            of the results uses them. Two-way clustering is not offered, and a loaded model knows
            only its units and the clusters of its saved fit.

        Returns
        -------
        EventStudyResults
            With the tables, tests and plot of `DynamicRDResults`. `StackedRD` adds ``cells``,
            ``plot_cohorts`` and ``test_cohorts``. With several outcomes, the result is a
            `MultiOutcomeResults`, which maps each outcome to such results.

        Warns
        -----
        EstimationWarning
            One for each of the results' ``diagnostics``, other than notes.

        Notes
        -----
        The covariance has the small-sample factor ``G / (G - 1) * (n - 1) / (n - k)`` for ``G``
        clusters, ``n`` rows and ``k`` coefficients, including the absorbed fixed effects. Collinear
        controls are dropped. A treatment effect that is not identified is left out, with a warning.
        """
        groups = _read_groups(cov_type, cov_kwds)
        use_t = validate.boolean("use_t", use_t)

        def fit_one(model: RegressionRD, workspace: None) -> EventStudyResults:
            clusters = model._clusters(groups)
            record = record_of(model._traits.kind, model._dataset, model._design, use_t, clusters)
            return model._results(replace(record, groups=groups))

        return self._fit_outcomes(fit_one)

    @locked
    def _clusters(self, groups: Any) -> Labels | None:
        """Return each unit's cluster from the column or array `groups`, or None for the units."""
        dataset = self._dataset
        if groups is None or (isinstance(groups, str) and groups == dataset.panel.unit_name):
            return None
        if isinstance(groups, Labels):  # A refit passes on the clusters of a loaded fit.
            return groups
        if self._reader is None:
            saved = self._saved_clusters
            if saved is not None and isinstance(groups, str) and groups == saved.name:
                return saved
            raise DataError(
                "A loaded model keeps only the columns that it was fitted on, so it can cluster "
                "by unit alone, or by the name of its fit's clusters. For other groups, make the "
                "model again from the data."
            )
        labels = read_labels(self._reader.cluster_column(groups))
        by_row = replace(labels, codes=self._reader.grid.arrange(labels.codes))
        return _clusters_of_units(by_row, usable_rows(dataset))

    @classmethod
    def _restore(cls, fit: Fit, reader: Reader | None) -> Any:
        """Rebuild the model of a loaded fit, with its clusters, and return its results."""
        results = super()._restore(fit, reader)
        results.model._saved_clusters = fit.record.clusters
        return results

    @classmethod
    def _specify(cls, given: Mapping[str, Any], constructor: Callable[..., Any]) -> Specification:
        """Validate the options `given` to a `constructor`, and the one that only this model has."""
        known = keywords_of(constructor)
        if cls._traits.reach is not None:
            known.append(cls._traits.reach.name)
        require_known(given, known, cls.__name__)
        specification = specify(cls._traits, given)
        cls._check_design(specification.design)
        return specification

    @staticmethod
    def _check_design(design: Any) -> None:
        """Raise a `DataError` if this estimator cannot use the options of `design` together."""

    def _read(self, reader: Reader, environment: Environment | None, earlier: Any = None) -> None:
        """Read the data into the model, and record the diagnostics about it."""
        self._reader = reader
        reading = reader.read(environment, weights_by_row=True)
        self._store_dataset(reader, reading)
        dataset, votes = self._dataset, self._dataset.votes
        reader.refuse_vote_list(dataset)
        studied = votes.chosen & ~np.isnan(votes.covariates).any(axis=0)
        self._check_terms(
            reader,
            studied,
            dataset.treated[votes.rows],
            check_untallied_passes(dataset, reading.untallied),
            check_regression_cutoff(dataset),
            check_row_weights(dataset),
        )


def _read_groups(cov_type: object, cov_kwds: object) -> Any:
    """Validate the arguments, and return the column or array of clusters in them, if any."""
    if not (isinstance(cov_type, str) and cov_type.casefold() == "cluster"):
        raise DataError(
            f'This estimator takes only cov_type="cluster", not {quote(cov_type)}, because a '
            "unit's rows are correlated. cov_kwds= chooses the clusters."
        )
    if cov_kwds is None:
        return None
    if not isinstance(cov_kwds, Mapping):
        raise DataError(
            f'cov_kwds must be a dict, such as {{"groups": "state"}}, not {quote(cov_kwds)}.'
        )
    for key in cov_kwds:
        if key != "groups":
            raise DataError(
                f"This estimator has no use for the key {quote(key)} in cov_kwds. It takes only "
                '"groups", the column that holds the clusters.'
            )
    return own_copy(cov_kwds).get("groups")


def _clusters_of_units(by_row: Labels, dataset: Dataset) -> Labels:
    """Return the cluster of each unit, given that of each row of the panel.

    A row without an outcome, such as one that only holds a vote, may take its unit's cluster.
    """
    panel = dataset.panel
    known = by_row.codes >= 0
    codes = np.full(panel.n_units, -1)
    codes[panel.unit[known]] = by_row.codes[known]
    of_unit = codes[panel.unit]

    missing = ~known & ~np.isnan(dataset.outcome)
    if missing.any():
        rows = np.flatnonzero(missing)
        raise DataError(
            f"The cluster {by_row.name!r} is missing in {count(len(rows), 'row')} that the "
            f"regression uses: {panel.describe(rows)}. Fill it in, or drop those units from the "
            "data."
        )

    split = np.unique(panel.unit[known & (by_row.codes != of_unit)])
    if len(split):
        rows = np.flatnonzero(known & (panel.unit == split[0]))
        found, first = np.unique(by_row.codes[rows], return_index=True)
        if by_row.name == panel.period.name:
            raise DataError(
                "This estimator's clusters must hold whole units, so it cannot cluster by the "
                f"period {by_row.name!r}. Leave out cov_kwds to cluster by unit, or name a column "
                "that groups the units, such as their state."
            )
        example = panel.describe(rows[first], **{by_row.name: by_row.values[found]})
        raise DataError(
            f"Clusters must hold whole units, but {by_row.name!r} varies within "
            f"{count(len(split), 'unit')}, as in {example}. If units move between clusters, "
            "give each a single one, such as its first."
        )
    # Units that still have no cluster have no outcome, but the recursive estimator's first stage or
    # an analysis may use their votes. They join the first cluster, as in `DynamicRD`.
    return replace(by_row, codes=codes.clip(0))


class OneStepRD(RegressionRD, traits=traits.ONE_STEP):
    """The one-step estimator of Cellini, Ferreira and Rothstein, with optional leads.

    It regresses the outcome on unit effects, period effects and, for each event time ``k`` in the
    window, the ``k``-th lag of four things: the treatment, an indicator that a vote was held, a
    polynomial in the running variable, and the covariates. All four are zero where no vote was
    held. The effects are the coefficients on the treatment. With leads, event time -1 is the
    omitted reference.

    Parameters
    ----------
    endog, treatment, running, unit, time, covariates : array_like
        As in `DynamicRD`.
    window, degree, step, covered : optional
        As in `from_formula`.
    cutoff, held, subset, passed_later, passed_other, weights : optional
        As in `from_formula`, with arrays in place of column names.

    References
    ----------
    Stephanie Riegg Cellini, Fernando Ferreira and Jesse Rothstein (2010), "The Value of School
    Facility Investments", *Quarterly Journal of Economics*.

    Examples
    --------
    >>> from dynrd import OneStepRD, datasets
    >>> data = datasets.load_referenda()
    >>> res = OneStepRD.from_formula("price ~ approve | vote_margin", data, window=(-2, 1)).fit()
    >>> list(res.params.index)
    ['tau[-2]', 'tau[0]', 'tau[1]']
    """


class RecursiveRD(RegressionRD, traits=traits.RECURSIVE):
    """The recursive estimator of Cellini, Ferreira and Rothstein, whom `OneStepRD` cites.

    It stacks the unit's rows around each vote, and estimates the intent-to-treat effects on the
    outcome (``itt``) and on later treatment (``pi``). It then removes the effects of the later
    treatments, one event time after another:
    ``tau[k] = itt[k] - sum(pi[j] * tau[k - j] for j in 1..k)``.

    Parameters
    ----------
    endog, treatment, running, unit, time, covariates : array_like
        As in `DynamicRD`.
    window, degree, step, covered : optional
        As in `from_formula`.
    cutoff, held, subset, passed_later, passed_other, weights : optional
        As in `from_formula`, with arrays in place of column names. The window must start at 1
        or earlier.
    before : int, default 3
        The number of periods before the window that form the baseline, in which effects are taken
        to be zero.

    Notes
    -----
    The two regressions count as one system for the standard errors. Their vote fixed effects make
    the small-sample factor large, and the standard errors conservative, when the window is short.

    With ``passed_later``, each step is divided by ``1 + pi[0]``. Even one such pass adds the vote's
    own period to the regression for ``pi``, which can move the estimates by most of a standard
    error, though it does not change the estimand. With ``passed_other``, the controls differ by
    row, so the model solves for all event times at once, with and without them, and adds the
    difference to its estimates.

    Examples
    --------
    >>> from dynrd import RecursiveRD, datasets
    >>> data = datasets.load_referenda()
    >>> model = RecursiveRD.from_formula("price ~ approve | vote_margin", data, window=(0, 2))
    >>> list(model.fit().params.index)
    ['tau[0]', 'tau[1]', 'tau[2]']
    """

    @staticmethod
    def _check_design(design: RegressionDesign) -> None:
        first, last = design.window
        if first > 1:
            raise DataError(
                f"The recursion needs every event time from 1 on, but window={design.window} "
                f"starts later. Pass window=(0, {last})."
            )
        if first == 1 == design.reach and last > 1:
            raise DataError(
                "With a window that starts at 1, before=1 leaves only the vote's own period as the "
                "baseline, which the effects on later treatment cannot use. Pass before=2 or more."
            )


class StackedRD(RegressionRD, traits=traits.STACKED):
    """The stacked estimator of Biasi, Lafortune and Schönholzer, as Ruggieri describes it.

    Each period defines a cohort. Its treated units passed a vote in that period, and its comparison
    group failed one and passed none soon after. The estimator fits `OneStepRD` to each cohort's
    units, with separate regressors for the cohort's own vote, and averages that vote's effects over
    cohorts, weighted by their numbers of votes.

    Parameters
    ----------
    endog, treatment, running, unit, time, covariates : array_like
        As in `DynamicRD`.
    window, degree, step, covered : optional
        As in `from_formula`.
    cutoff, held, subset, passed_later, passed_other, weights : optional
        As in `from_formula`, with arrays in place of column names.
    clean : int, default 10
        The number of periods after its failed vote in which a unit must stay untreated to be in the
        comparison group.

    Examples
    --------
    >>> from dynrd import StackedRD, datasets
    >>> data = datasets.load_referenda()
    >>> res = StackedRD.from_formula("price ~ approve | vote_margin", data, clean=5).fit()
    >>> res.cells.index.names
    FrozenList(['cohort', 'tau'])
    """

    _results_class = CohortResults

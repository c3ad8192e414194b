"""The estimates, standard errors and confidence intervals of a fit, under statsmodels' names.

This is the first layer of the results classes. `hypothesis_tests` adds the tests, `presentation`
the summary, plot and files, and `base` the further analyses.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from types import SimpleNamespace
from typing import Any, NoReturn, cast

import numpy as np
import pandas as pd
from statsmodels.base.model import LikelihoodModelResults

from dynrd import inference
from dynrd.core import traits, validate
from dynrd.core.arrays import Array, Floats
from dynrd.core.diagnostic import Diagnostic, collect
from dynrd.core.exceptions import DataError
from dynrd.core.lock import locked
from dynrd.core.panel import Dataset, require_data
from dynrd.core.records import DegreesOfFreedom, Fit, FrameData, InfluenceFunctions, Record
from dynrd.core.wording import tau_name, tau_names
from dynrd.data import contrasts
from dynrd.data.formula.evaluator import Environment
from dynrd.data.reader import Reader
from dynrd.diagnostics.postestimation.inheritance import outdated
from dynrd.diagnostics.postestimation.validity import check_placebo
from dynrd.output.figures.plots import AxisNames
from dynrd.output.tables.summary import ConfidenceSets
from dynrd.postestimation import hypotheses
from dynrd.postestimation.context import PostEstimationContext
from dynrd.postestimation.effects import matching


class _NotOffered(NotImplementedError, AttributeError):
    """The error for a statsmodels member that an event study lacks.

    It is also an `AttributeError`, so table packages that probe with ``hasattr`` skip the member.
    """


class EventStudyEstimates(LikelihoodModelResults):
    """Effects by event time with their joint covariance; a base class of `EventStudyResults`."""

    scale = 1.0
    df_resid = np.inf

    _fit: Fit
    _reader: Reader | None

    @property
    def use_t(self) -> bool:
        """Whether intervals and tests use t and F, with Satterthwaite degrees of freedom."""
        return self._record.use_t

    @use_t.setter
    def use_t(self, value: bool) -> None:
        self._fit = replace(
            self._fit, record=replace(self._record, use_t=validate.boolean("use_t", value))
        )

    @property
    def params(self) -> pd.Series:
        """The effects by event time, indexed ``tau[-3]``, ``tau[-2]`` and so on."""
        return self._series("estimate")

    @property
    def bse(self) -> pd.Series:
        """The standard errors of `params`."""
        return self._series("se")

    @property
    def tvalues(self) -> pd.Series:
        """The z, or t, statistics of `params`."""
        return self._series("z")

    @property
    def pvalues(self) -> pd.Series:
        """The two-sided p-values of `params`."""
        return self._series("pvalue")

    @property
    def nobs(self) -> int:
        """The number of votes used at any event time or, for a regression, its number of rows."""
        return self._record.nobs

    @property
    def cov_type(self) -> str:
        """The name of the variance estimator."""
        return self._record.text.cov_type

    @property
    def diagnostics(self) -> tuple[Diagnostic, ...]:
        """The problems that were found in the data and in the fit, as `Diagnostic` records."""
        if self._df is None:
            return self._fit.diagnostics
        pvalue = hypotheses.placebo_pvalue(self._record, self._df.placebo)
        return collect(check_placebo(pvalue), *self._fit.diagnostics)

    @property
    @locked
    def normalized_cov_params(self) -> pd.DataFrame:
        """The same as ``cov_params()``."""
        return pd.DataFrame(self._record.cov, self._names, self._names, copy=True)

    @property
    def llf(self) -> NoReturn:
        """Not offered, as an event study has no likelihood."""
        raise _NotOffered(
            "An event study has no likelihood, and so no llf. Compare fits with minus."
        )

    @locked
    def cov_params(
        self,
        r_matrix: Any = None,
        column: Any = None,
        scale: Any = None,
        cov_p: Any = None,
        other: Any = None,
    ) -> Any:
        """Return the covariance matrix of `params`.

        Parameters
        ----------
        r_matrix, column, scale, cov_p, other : optional
            As in statsmodels. `column` may hold names.

        Returns
        -------
        DataFrame
            Labeled like `params`, or an array if any argument is given.
        """
        if all(given is None for given in (r_matrix, column, scale, cov_p, other)):
            return self.normalized_cov_params
        horizons = self._record.horizons
        return self._statsmodels_results().cov_params(
            contrasts.align_contrast(r_matrix, horizons),
            None if column is None else contrasts.positions(column, horizons),
            scale,
            contrasts.align_covariance(cov_p, horizons),
            contrasts.align_contrast(other, horizons),
        )

    @locked
    def conf_int(self, alpha: float = 0.05, uniform: bool = False) -> pd.DataFrame:
        """Return confidence intervals, centered on `params`.

        Parameters
        ----------
        alpha : float
            0.05 gives 95% intervals.
        uniform : bool
            Return a sup-t band, which covers the effects at all event times simultaneously. It is
            the same on every call.

        Returns
        -------
        DataFrame
            The lower limits in column 0, and the upper in column 1.
        """
        columns = self._estimate_columns(alpha)
        limits = [columns["ci_lower"], columns["ci_upper"]]
        if validate.boolean("uniform", uniform):
            quantile = inference.sup_t_quantile(self._record.cov, alpha)
            if "df" in columns:  # Match the normal tail probability in each event time's own t.
                quantile = inference.critical_value(inference.upper_tail(quantile), columns["df"])
            margin = quantile * columns["se"]
            limits = [columns["estimate"] - margin, columns["estimate"] + margin]
        return pd.DataFrame(np.transpose(limits), self._names)

    @locked
    def anderson_rubin(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return confidence sets for a ratio that are valid even if its denominator is weak.

        They are for a fuzzy fit, or for what `per` returns. Each set contains the values ``r`` for
        which a test of ``numerator - r * denominator = 0`` does not reject.

        Parameters
        ----------
        alpha : float
            0.05 gives 95% sets.

        Returns
        -------
        DataFrame
            Indexed by ``tau``, with ``lower``, ``upper`` and ``shape``: "interval" for the range
            between the two, "rays" for everything but that range, or "everything". If any set
            is two rays, the table prints the sets in words, such as "below 0.104 or above 0.283".

        References
        ----------
        T. W. Anderson and Herman Rubin (1949), "Estimation of the Parameters of a Single Equation
        in a Complete System of Stochastic Equations", *Annals of Mathematical Statistics* 20(1).
        """
        record, columns = self._record, self._estimate_columns(alpha)
        if record.denominator is None:
            raise DataError(
                "anderson_rubin is for a ratio: a fit with fuzzy=True, or what per returns. For "
                "any other fit, use conf_int. There are no sets for a ratio or a difference of "
                "fits that are weak ratios themselves; divide the reduced forms instead. A ratio "
                "that version 0.2 saved must be formed again."
            )
        # A standard error this small is rounding error, so its degrees of freedom mean nothing.
        is_exact = columns["se"] <= 1e-9 * np.abs(record.params)
        t = inference.critical_value(
            alpha / 2, np.where(is_exact, np.inf, columns.get("df", np.inf))
        )
        sets = inference.anderson_rubin(record.params, columns["se"], record.denominator, t)
        return ConfidenceSets(FrameData({"tau": record.horizons}, sets).frame())

    @locked
    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return a table of the estimates, with one row for each event time.

        Parameters
        ----------
        alpha : float
            0.05 gives 95% intervals.

        Returns
        -------
        DataFrame
            Indexed by ``tau``, with ``estimate``, ``se``, ``z``, ``pvalue``, ``ci_lower``,
            ``ci_upper``, the degrees of freedom ``df`` if `use_t` is set, and ``nobs``, the number
            of votes behind the estimate. A dynamic RD adds ``conventional`` and
            ``conventional_se``, before bias correction, and the effective observations (votes
            inside the bandwidth), ``n_untreated`` and ``n_treated``. A direct effect adds its two
            terms: ``level``, the jump in the outcome at the vote, and ``growth``, the jump in the
            comparison group's growth since then. A first stage adds each side's rate, ``untreated``
            and ``treated``. A fuzzy fit adds ``reduced_form``, the jump ``take_up`` that it is
            divided by, ``take_up_se``, and each side's rate, ``take_up_untreated`` and
            ``take_up_treated``.
        """
        record = self._record
        return FrameData(
            {"tau": record.horizons}, self._estimate_columns(alpha) | record.extras
        ).frame()

    @locked
    def average(self, horizons: Any = None, weights: Any = None, alpha: float = 0.05) -> pd.Series:
        """Estimate the average effect over several event times.

        Parameters
        ----------
        horizons : sequence of int or dict, optional
            The event times to include, such as ``range(1, 4)``, or a dict from event times to their
            weights. By default, all from 0 on.
        weights : sequence of float or dict, optional
            A weight for each event time. They are scaled to add up to 1, and by default are equal.
        alpha : float
            0.05 gives 95% intervals.

        Returns
        -------
        Series
            With ``estimate``, ``se``, ``pvalue``, ``ci_lower`` and ``ci_upper``.

        Examples
        --------
        >>> from dynrd import DynamicRD, datasets
        >>> data = datasets.load_referenda()
        >>> res = DynamicRD.from_formula("price ~ approve | vote_margin", data).fit()
        >>> round(float(res.average([0, 1])["estimate"]), 1)
        0.3
        """
        row = self._average(contrasts.mean_weights(self._record.horizons, horizons, weights), alpha)
        return row[["estimate", "se", "pvalue", "ci_lower", "ci_upper"]]

    def _not_offered(self, *args: Any, **kwargs: Any) -> NoReturn:
        """Raise, as an event study has neither predictions nor a design matrix of terms."""
        raise NotImplementedError(
            "An event study has neither predictions nor terms. For hypotheses about its effects, "
            "use t_test or wald_test."
        )

    predict = t_test_pairwise = wald_test_terms = _not_offered

    @property
    def _record(self) -> Record:
        return self._fit.record

    @property
    def _dataset(self) -> Dataset:
        return require_data(self._fit.dataset)

    def _context(self, environment: Environment | None = None) -> PostEstimationContext:
        """Return the context through which an analysis reads terms and refits on this sample."""
        if traits.MODELS[self._fit.kind].is_combination:
            raise DataError(
                "A difference, a ratio or a result of heterogeneity() has no sample of its own. "
                "Ask a fit that it came from."
            )
        return self.model._context_class(self._fit, self._reader, environment)

    @staticmethod
    def _check_together(fits: Sequence[EventStudyEstimates]) -> tuple[Diagnostic, ...]:
        """Return the diagnostics about comparing `fits`: outdated files, or different samples."""
        with_sample = [fit for fit in fits if not traits.MODELS[fit._fit.kind].is_combination]
        contexts = [fit._context() for fit in with_sample]
        old = outdated(each for fit in fits for each in fit._fit.diagnostics)
        return collect(*old[:1], matching.check_same_votes(contexts))

    @property
    def _names(self) -> list[str]:
        return [tau_name(horizon) for horizon in self._record.horizons]

    @property
    def _axis_names(self) -> AxisNames:
        return axis_names(self._fit)

    @property
    def _influence(self) -> InfluenceFunctions:
        _ = self._dataset  # Raises once the data, and so the influence functions, are removed.
        return cast(InfluenceFunctions, self._record.influence)

    @cached_property
    def _cluster_influence(self) -> Floats | None:
        """The influence functions, summed within any clusters; None once the data is removed."""
        if (influence := self._record.influence) is None:
            return None
        clusters = (
            None if influence.clusters is None else influence.clusters[influence.observations]
        )
        return inference.sum_by_cluster(influence.values, clusters, influence.n_clusters)

    @cached_property
    def _df(self) -> DegreesOfFreedom | None:
        """The degrees of freedom of each effect, of the average effect and of the placebo test.

        They are None only for a file of format version 1 that was saved without its data.
        """
        if (influence := self._cluster_influence) is None:
            return self._record.degrees
        before = self._record.horizons < 0
        average = (
            np.nan
            if before.all()
            else inference.satterthwaite_df(influence[~before].mean(axis=0)[None])[0]
        )
        placebo = inference.joint_df(influence[before]) if before.any() else np.nan
        return DegreesOfFreedom(inference.satterthwaite_df(influence), float(average), placebo)

    def _contrast_df(self, rows: Floats, jointly: bool = False) -> Floats:
        """Return the degrees of freedom of the contrasts in `rows`, one by one or `jointly`.

        They are Satterthwaite's, from the contrasts' influence functions. Once the data is removed,
        a contrast takes the smallest degrees of freedom among its event times, except for the
        average effect, whose own are saved. A joint test of ``q`` contrasts then takes the smallest
        of theirs less ``q - 1``, as Hotelling's T-squared does.
        """
        if (influence := self._cluster_influence) is not None:
            influence = rows @ influence
            return (
                np.array([inference.joint_df(influence)])
                if jointly
                else inference.satterthwaite_df(influence)
            )
        if self._df is None:
            return np.full(1 if jointly else len(rows), np.inf)
        after = self._record.horizons >= 0
        df = np.where(rows != 0, self._df.horizons, np.inf).min(axis=1)
        if after.any():
            df[np.isclose(rows, after / after.sum()).all(axis=1)] = self._df.average
        return np.array([max(df.min() - len(rows) + 1, 1)]) if jointly else df

    def _estimate_columns(self, alpha: float = 0.05) -> dict[str, Array]:
        """Return each event time's estimate, standard error, test and interval, by column name."""
        record = self._record
        df = self._df.horizons if record.use_t and self._df else None
        return inference.estimate_columns(record.params, np.sqrt(record.cov.diagonal()), alpha, df)

    def _average(self, weights: Floats, alpha: float) -> pd.Series:
        """Return the estimate ``weights @ params``, with its standard error, test and interval."""
        record, rows = self._record, weights[None]
        se = np.sqrt(rows @ record.cov @ weights)
        df = self._contrast_df(rows) if record.use_t else None
        columns = inference.estimate_columns(rows @ record.params, se, alpha, df)
        return pd.Series(
            {name: float(values[0]) for name, values in columns.items()}, name="average"
        )

    @locked
    def _series(self, column: str) -> pd.Series:
        return pd.Series(self._estimate_columns()[column], self._names, copy=True)

    def _statsmodels_results(self) -> LikelihoodModelResults:
        """Return plain statsmodels results with these estimates, on which its tests can run."""
        names = self._names
        model = SimpleNamespace(
            exog_names=names, data=SimpleNamespace(cov_names=names, param_names=names)
        )
        plain = LikelihoodModelResults(model, self._record.params, self._record.cov.copy())
        plain.df_resid = plain.df_resid_inference = 1e9  # Infinity would make an F test NaN.
        return plain


def shown_event_times(fits: Sequence[Fit], horizons: Any) -> list[int]:
    """Return the event times that ``horizons=`` chooses, or else all that `fits` have."""
    known = sorted({tau for fit in fits for tau in fit.record.horizons.tolist()})
    if horizons is None:
        return known
    if isinstance(horizons, Mapping):
        raise DataError("Here, horizons= takes a list of event times. For weights, use average().")
    references = [tau for fit in fits for tau in fit.record.text.description.references]
    shown = sorted(set(validate.read_horizons(horizons, [*known, *references])))
    if not set(shown) & set(known):
        raise DataError(f"horizons must include an estimate: {tau_names(known)}.")
    return shown


def axis_names(fit: Fit) -> AxisNames:
    """Return the names for a plot or a table of `fit`."""
    description = fit.record.text.description
    return AxisNames(fit.outcome, fit.time, description.references, description.period)

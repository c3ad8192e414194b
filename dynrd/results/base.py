"""The results class that all models share. Its analyses call into `dynrd.postestimation`."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from types import SimpleNamespace
from typing import Any

from dynrd.core import requirements, traits
from dynrd.core.diagnostic import Diagnostic, collect
from dynrd.core.exceptions import DataError
from dynrd.core.lock import PROCESS_LOCK, locked
from dynrd.core.records import Fit
from dynrd.core.wording import tau_name
from dynrd.data.formula.evaluator import Environment, capture
from dynrd.data.reader import Reader
from dynrd.diagnostics.raising import raise_warnings
from dynrd.postestimation import describe
from dynrd.postestimation.effects import combinations, heterogeneity, intensity
from dynrd.postestimation.robustness.sensitivity import Sensitivity
from dynrd.postestimation.validity import balance, first_stage
from dynrd.postestimation.validity.balance import Balance
from dynrd.report.findings import NO_COVARIATES, STATIC_RD, Subject
from dynrd.report.study import StudyReport
from dynrd.results.bias_aware import refuse_if_unsupported
from dynrd.results.comparison import Comparison
from dynrd.results.estimates import EventStudyEstimates, shown_event_times
from dynrd.results.heterogeneity import Heterogeneity
from dynrd.results.refits import Request, ResultsWithRefits, sensitivities
from dynrd.results.registry import RESTORERS, restore
from dynrd.storage import files


class EventStudyResults(ResultsWithRefits):
    """Estimated effects by event time, with their joint covariance.

    Event time ``tau``, also called the horizon, counts the periods since the vote. This is the base
    class of every model's results, and is what `OneStepRD`, `RecursiveRD`, `minus` and `per`
    return. Every table that it returns is a copy.

    Each further analysis uses the fit's own votes and options, and reads terms from the data as it
    was when the model was created. Loaded or unpickled results cannot read new terms.

    The one-step, recursive and stacked estimators have no bandwidth. For them, `first_stage`,
    `balance` and the denominator of `per` come from a polynomial of the model's degree on each side
    of the cutoff. These need the right ``cutoff=``, and leave out the votes that contradict it.

    Attributes
    ----------
    model : model
        The model that was fitted.
    """

    def __reduce__(self) -> tuple[Any, ...]:
        return unpickle, (files.to_bytes(self._saved(with_data=True)),)

    def __getattr__(self, name: str) -> Any:
        return requirements.missing_member(self, name, vars(self).get("_fit"))

    def __copy__(self) -> EventStudyResults:
        # Unlike a pickle, a copy keeps the user's frame, from which analyses read their terms.
        return restore(self._fit, self._reader)

    def __deepcopy__(self, memo: dict[int, Any]) -> EventStudyResults:
        # A fit and its data are never changed in place, so the copy can share them.
        return self.__copy__()

    def first_stage(self, of: str = "passed") -> EventStudyResults:
        """Estimate the effect of passing a vote on the unit's later votes.

        Parameters
        ----------
        of : {"passed", "held", "any_passed"}
            The outcome at each event time: whether a vote passed then, whether one was held then,
            or whether any has passed since the studied vote. Votes of every kind count.

        Returns
        -------
        EventStudyResults
            Static RD estimates on the same eligible votes, from event time 1, or from 0 if later
            votes pass in the vote's own period. Its ``summary_frame`` adds each side's rate,
            ``untreated`` and ``treated``, and its ``plot`` draws both.

        Notes
        -----
        In a fuzzy design, the jumps are not divided by take-up. For a stacked fit, the sample
        includes the failed votes that the fit dropped because their units passed a later one.
        """
        with self._analysis("first_stage") as context:
            return restore(first_stage.first_stage(context, of), self._reader)

    def balance(self, terms: str, eval_env: Any = 0) -> balance.Balance:
        """Test whether predetermined covariates jump at the cutoff.

        Each term is the outcome of a static RD on the eligible votes, with the fit's options but
        not its covariates. In a fuzzy design, the jumps are not divided by take-up.

        Parameters
        ----------
        terms : str
            The covariates to test, such as ``"income + C(region) + lag(price)"``. They are read in
            the vote's row.
        eval_env : int or patsy.EvalEnvironment
            Where to look up names that are not columns, as in patsy.

        Returns
        -------
        Balance
            With ``summary()``, ``summary_frame()`` and a joint ``test``.
        """
        with self._analysis("balance", capture(eval_env)) as context:
            return balance.balance(context, terms)

    def describe(self, terms: str | None = None, eval_env: Any = 0) -> describe.Description:
        """Return summary statistics of all votes, eligible votes and effective observations.

        The effective observations are the votes inside the bandwidth.

        Parameters
        ----------
        terms : str, optional
            The variables to describe, written as in `balance`. By default, the outcome, the running
            variable's distance from the cutoff, and the covariates.
        eval_env : int or patsy.EvalEnvironment
            Where to look up names that are not columns, as in patsy.

        Returns
        -------
        Description
            With ``summary()`` and ``summary_frame()``, by side of the cutoff.
        """
        with self._analysis("describe", capture(eval_env)) as context:
            return describe.describe(context, terms)

    def heterogeneity(
        self, terms: str, eval_env: Any = 0, horizons: Sequence[int] | None = None
    ) -> Heterogeneity[EventStudyResults]:
        """Estimate how the effect varies with predetermined covariates.

        At each event time, the effect at the cutoff is taken to be linear in the terms. The
        estimate uses the fit's own votes, bandwidths, weights, cohorts, covariates, time effects
        and clusters. It needs a sharp `DynamicRD` that was fitted with ``method="joint"``, for the
        direct effect or for ``estimand="itt"``.

        Parameters
        ----------
        terms : str
            Such as ``"np.log(lag(pupils)) + C(region)"``, read in the vote's row. Each must be
            determined before the vote. A categorical term gets a slope for every level but the
            first, or as its contrast says. A vote that lacks any term is left out.
        eval_env : int or patsy.EvalEnvironment
            Where to look up names that are not columns, as in patsy.
        horizons : sequence of int, optional
            The event times that the result's tables show, and that its test and plot average over.
            Each slope keeps all its event times, and so its placebo test.

        Returns
        -------
        Heterogeneity
            ``het[term]`` is the slope on a term, and ``het.at(values)`` is the effect at some
            values, each as an event study. It also has ``summary()``, ``summary_frame()``,
            ``test()`` and ``plot()``.

        Warns
        -----
        EstimationWarning
            If a term does not look predetermined or is missing for some votes, or if an event time
            cannot be estimated.

        Notes
        -----
        For the direct effect, this is dynrd's extension of Ruggieri's estimator, and is not in
        the paper. It assumes common trends among units with equal terms, and that the outcome's
        growth is linear in the terms. Because it conditions on the terms, the effect at their mean
        need not equal the fit's own estimate.

        The cohorts keep their own intercepts and share the slopes, so a slope compares votes of
        the same cohort. A slope says where the effect is larger. It is not the causal effect of
        changing the term.

        References
        ----------
        Sebastian Calonico, Matias Cattaneo, Max Farrell, Filippo Palomba and Rocío Titiunik
        (2025), the ``rdhte`` package, which fits this interaction in a static RD.

        Examples
        --------
        >>> from dynrd import DynamicRD, datasets
        >>> data = datasets.load_referenda()
        >>> model = DynamicRD.from_formula("price ~ approve | vote_margin", data, window=(0, 2))
        >>> het = model.fit(method="joint").heterogeneity("lag(price)")
        >>> list(het["lag(price)"].params.index)
        ['tau[0]', 'tau[1]', 'tau[2]']
        """
        with self._analysis("heterogeneity", capture(eval_env)) as context:
            notes = [each for each in self.diagnostics if each.code == "placebo-rejects"]
            return Heterogeneity(heterogeneity.linear_effect(context, terms), notes, horizons)

    @locked
    def minus(self, other: EventStudyEstimates) -> EventStudyResults:
        """Estimate the difference from a fit of another subgroup, outcome or estimand.

        The two fits' influence functions are matched by unit and period, and then summed by
        cluster. The standard errors therefore allow for shared votes and, with
        ``cov_type="cluster"``, for shared units. If only one fit is clustered, and by unit, so is
        the difference. Other mixtures of clusters are refused.

        Parameters
        ----------
        other : EventStudyResults
            A fit on the same panel.

        Returns
        -------
        EventStudyResults
            This fit's effects minus the other's, at the event times that both have.
        """
        refuse_if_unsupported(other, "minus")
        if not isinstance(other, EventStudyEstimates):
            raise DataError(
                f"minus takes the results of a dynrd model, not a {type(other).__name__}."
            )
        return self._combined(other, combinations.difference(self._fit, other._fit), None)

    def per(
        self, denominator: str | EventStudyEstimates, horizons: Any = None, eval_env: Any = 0
    ) -> EventStudyResults:
        """Estimate the effect per unit of treatment intensity, such as per dollar.

        Parameters
        ----------
        denominator : str or EventStudyResults
            Either a term for the intensity, such as the amount authorized, or another fit on the
            same panel, whose effect is the denominator. A term is read in the vote's row and is
            zero for untreated votes. Its jump at the cutoff is estimated with this fit's own
            cohorts and bandwidths. In a fuzzy design, the reduced form is divided by that jump.
        horizons : sequence of int, optional
            The event times over which the other fit's effect is averaged to form the denominator.
            By default, each effect from event time 0 on is divided by the other's at the same event
            time. A term takes no `horizons`.
        eval_env : int or patsy.EvalEnvironment
            Where to look up names that are not columns, as in patsy.

        Returns
        -------
        EventStudyResults
            The ratios, with delta-method standard errors. Use their `anderson_rubin` if the
            denominator is weak.

        Warns
        -----
        EstimationWarning
            If the denominator's ``|t|`` is under 3. The one-step, recursive and stacked estimators
            take the jump in intensity among all their votes, and warn if the regression's own
            weights give a clearly different one.
        """
        refuse_if_unsupported(denominator, "per")
        if isinstance(denominator, EventStudyEstimates):
            with PROCESS_LOCK:
                ratio, weak = combinations.ratio(self._fit, denominator._fit, horizons)
                return self._combined(denominator, ratio, weak)
        if horizons is not None:
            raise DataError(
                "A term has one value for each vote, so it takes no horizons=. Leave them out."
            )
        if requirements.specification_of(self._fit).model.is_combination:
            raise DataError(
                "Dividing by a term needs the jump in that term for the same kind of vote as the "
                "effect, and dynrd estimates it only for a whole fit. For a difference or a ratio, "
                "call per on each fit first. For a result of heterogeneity(), the jump may vary "
                "with the terms too, so form groups with by() and call per on each group."
            )
        with self._analysis("per", capture(eval_env)) as context:
            fit, weak = combinations.ratio(
                intensity.reduced_form(context),
                intensity.intensity_jump(context, denominator),
                is_intensity=True,
            )
            context.add(weak)
        return restore(fit)

    def report(
        self, terms: str | None = None, eval_env: Any = 0, horizons: Sequence[int] | None = None
    ) -> StudyReport:
        """Run every check of the design, and report which of them raise a concern.

        A check that cannot run is listed with the reason, and has not passed. Diagnostics go into
        the report instead of being raised as warnings.

        Parameters
        ----------
        terms : str, optional
            The predetermined covariates to test for balance, as in `balance`. The default is three
            lags of the outcome, which is much the same evidence as the placebo test. Loaded or
            unpickled results cannot read new terms.
        eval_env : int or patsy.EvalEnvironment
            Where to look up names that are not columns, as in patsy.
        horizons : sequence of int, optional
            The event times whose effects the report shows, averages and checks. The placebo test
            still uses every event time before the vote.

        Returns
        -------
        StudyReport
            With ``findings``, ``summary()``, and ``save`` for a web page or a LaTeX appendix.

        Notes
        -----
        The one-step, recursive and stacked estimators have no ``trends``, ``bounds`` or
        ``sensitivity`` check. A ratio or a difference has only ``warnings`` and ``placebo``, and
        results without their data add the counts of the ``sample``. A report can be pickled, and
        the pickle contains the fit's data.
        """
        return StudyReport(self._subject(terms, capture(eval_env), horizons))

    def _subject(self, terms: str | None, environment: Environment, horizons: Any) -> Subject:
        """Return what a report needs of these results."""
        requirements.require("report", requirements.specification_of(self._fit))
        # The report draws its figures later, so it needs a copy that remove_data() leaves alone.
        results = restore(self._fit, self._reader)
        test_balance = results._lagged_balance
        if terms is not None:
            test_balance = partial(results.balance, terms, environment)
        if horizons is not None:
            horizons = shown_event_times([self._fit], horizons)
        return Subject(
            results,
            requirements.specification_of(self._fit),
            terms,
            test_balance,
            results._beside_static_rd,
            horizons,
        )

    def _report_sensitivity(self, horizons: Sequence[int] | None) -> Sensitivity:
        """Return the default rows of `sensitivity`, and one without any covariates."""
        own = (
            {NO_COVARIATES: {"covariates": ""}} if self._record.text.description.covariates else {}
        )
        request = Request({}, own, horizons=horizons, adds_defaults=True)
        return sensitivities([self], request, None)[0][0]

    def _lagged_balance(self) -> Balance:
        """Test the balance of the outcome's lags, which is the report's default."""
        with self._analysis("balance") as context:
            return balance.lagged_balance(context)

    def _beside_static_rd(self) -> Comparison[EventStudyResults]:
        """Return this fit and the corresponding static RD, side by side."""
        with self._analysis("the static RD") as context:
            static_rd = restore(first_stage.static_rd_of(context))
        return Comparison({"This fit": self, STATIC_RD: static_rd})

    def _combined(
        self, other: EventStudyEstimates, fit: Fit, weak: Diagnostic | None
    ) -> EventStudyResults:
        """Return the results of `fit`, a difference from `other` or a ratio to it.

        It warns of a `weak` denominator, and of any problem in comparing the two fits.
        """
        together = self._check_together([self, other])
        raise_warnings(collect(weak, *together))
        new = [each for each in together if each not in (*self.diagnostics, *other.diagnostics)]
        record = fit.record.with_text(diagnostics=(*fit.diagnostics, *new))
        return restore(replace(fit, record=record))


def unpickle(content: bytes) -> EventStudyResults:
    """Rebuild pickled results. Pickles name this function, so it must stay where it is."""
    return restore(files.from_bytes(content, "The pickle"))


def _restore_combination(fit: Fit, reader: Reader | None) -> EventStudyResults:
    """Return the results of a difference or a ratio, whose `model` holds only names."""
    names = [tau_name(horizon) for horizon in fit.record.horizons]
    return EventStudyResults(
        SimpleNamespace(endog_names=fit.outcome, exog_names=names, formula=None), fit
    )


RESTORERS[traits.COMBINATION.kind] = _restore_combination

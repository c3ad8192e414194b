"""The methods that fit a model again: with other arguments, by subgroup, or on permuted data."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, TypeVar

from dynrd.core import requirements
from dynrd.core.diagnostic import Diagnostic
from dynrd.core.exceptions import DataError
from dynrd.core.lock import PROCESS_LOCK
from dynrd.data.formula.evaluator import Environment, capture
from dynrd.diagnostics.raising import raise_warnings
from dynrd.output.tables import journal
from dynrd.postestimation.context import PostEstimationContext
from dynrd.postestimation.effects import subgroups
from dynrd.postestimation.robustness import calibration, refit_rows, variations
from dynrd.postestimation.robustness.permutation import permutation_task
from dynrd.postestimation.robustness.sensitivity import Baseline, Sensitivity, to_average
from dynrd.results.comparison import Comparison
from dynrd.results.estimates import shown_event_times
from dynrd.results.presentation import ResultsWithOutput
from dynrd.results.registry import restore

ResultsT = TypeVar("ResultsT", bound="ResultsWithRefits")

CHECKS = {
    "bandwidth_multiples": "bandwidth",
    "donuts": "donut",
    "lookbacks": "lookback",
    "cutoff_shifts": "cutoff",
    "orders": "order",
    "kernels": "kernel",
    "cohorts": "cohorts",
    "methods": "method",
}
"""The arguments of ``sensitivity`` that ask for built-in rows, with those rows' ``check``."""


class ResultsWithRefits(ResultsWithOutput):
    """The base class that gives `EventStudyResults` the methods that fit the model again."""

    def refit(self: ResultsT, **changes: Any) -> ResultsT:
        """Fit the model again, with some arguments changed.

        The result equals that of a fit made from scratch, on the data as it was when the model was
        made. A default that depends on another option follows it, so ``refit(method="joint")`` also
        takes that method's standard errors, unless you chose some.

        Parameters
        ----------
        **changes
            Any arguments of the model's ``from_formula`` and ``fit``, including ``formula``,
            ``data`` and ``ballots``. Also, ``covariates="income + own_lag()"`` replaces the
            formula's covariates, and ``covariates=""`` removes them. ``cohorts`` replaces a cohort
            term, and a new ``cov_type`` drops the old one's ``cov_kwds``.

        Returns
        -------
        results
            As ``fit`` returns them.

        Notes
        -----
        Your own functions and variables that the formula names keep the values that they had when
        the model was made. To look them up again, pass ``eval_env=0``.

        A group from `by` stays that group, and refuses new data or a new subset. For a model made
        from arrays, terms name the arrays as the summary does. Loaded results can change the design
        and the options of ``fit``, and can drop covariates, weights and ``conditional_on``. They
        cannot read a column, and they keep the diagnostics about their data.

        Examples
        --------
        >>> from dynrd import DynamicRD, datasets
        >>> data = datasets.load_referenda()
        >>> res = DynamicRD.from_formula("price ~ approve | vote_margin", data).fit()
        >>> other = res.refit(method="joint", window=(0, 1))
        >>> list(other.params.index), other.cov_type
        (['tau[0]', 'tau[1]'], 'HC2')
        """
        results = self._refit(changes, capture(changes.get("eval_env", 0))).results()
        raise_warnings(results.diagnostics)
        return results

    def sensitivity(
        self,
        *,
        bandwidth_multiples: Sequence[float] | None = None,
        donuts: Sequence[float] | None = None,
        lookbacks: Sequence[int] | None = None,
        cutoff_shifts: Sequence[float] | None = None,
        orders: Sequence[int] | None = None,
        kernels: Sequence[str] | None = None,
        cohorts: Sequence[int] | None = None,
        methods: Sequence[str] | None = None,
        specifications: Mapping[Any, Mapping[str, Any]] | None = None,
        leave_out: str | None = None,
        horizons: Sequence[int] | None = None,
        eval_env: Any = None,
    ) -> Sensitivity:
        """Refit the model under alternative specifications, for a table of their average effects.

        If you ask for no rows, the first eight kinds of change are tried at their default values.
        Otherwise, only the kinds that are given are tried. A row that cannot be estimated is blank,
        with the reason. The regression estimators take only `specifications` and `leave_out`.

        Parameters
        ----------
        bandwidth_multiples : sequence of float, optional
            Factors by which to multiply every bandwidth and bias bandwidth. By default 0.5, 0.75,
            1.5 and 2.
        donuts : sequence of float, optional
            Values of ``donut``. By default, the distances from the cutoff that contain the nearest
            1%, 2.5% and 5% of the eligible votes.
        lookbacks : sequence of int, optional
            Values of ``lookback``. By default, one period fewer and one more than the fit's.
        cutoff_shifts : sequence of float, optional
            Placebo cutoffs, as distances from the true one, positive above it. Each uses only the
            votes on its own side, so its effects should be zero. By default, each side's median. In
            a fuzzy design, they give the jump in the outcome alone.
        orders : sequence of int, optional
            Polynomial orders ``p``. By default 2, or 1 if the fit's is not 1.
        kernels : sequence of str, optional
            Names of kernels. By default, the two that the fit did not use.
        cohorts : sequence of int, optional
            Numbers of cohorts of adjacent periods. By default 1, half and twice the fit's; for a
            pooled fit, 3 and 6.
        methods : sequence of str, optional
            Values of ``method``. By default, the one that the fit did not use. Options that are at
            one method's defaults take the other method's defaults.
        specifications : dict, optional
            Your own rows. Each label maps to the changes that `refit` would take, as in
            ``{"No covariates": {"covariates": ""}, "Static RD": {"estimand": "itt"}}``.
        leave_out : str, optional
            A column or a term, such as ``"state"``. Each of its values gets a row without the votes
            that have it. Their passes still count as treatments, and a vote that has no value stays
            in every row.
        horizons : sequence of int, optional
            The event times to show; by default, all. The average is over those of them from 0 on
            that the fit estimates.
        eval_env : int or patsy.EvalEnvironment, optional
            Where to look up names that are not columns, as in `refit`.

        Returns
        -------
        Sensitivity
            With ``summary()``, ``summary_frame()``, ``average()`` and ``plot()``.
        """
        values = bandwidth_multiples, donuts, lookbacks, cutoff_shifts, orders, kernels
        built_in = dict(zip(CHECKS, (*values, cohorts, methods), strict=True))
        request = Request(built_in, specifications, leave_out, horizons, eval_env is not None)
        (found,), (own,) = sensitivities([self], request, capture(eval_env or 0))
        raise_warnings(own)
        return found

    def by(self: ResultsT, term: str, eval_env: Any = 0) -> Comparison[ResultsT]:
        """Fit the model separately to each subgroup of votes, as ``subset=`` would.

        Parameters
        ----------
        term : str
            The column or expression, such as ``"I(income > 50)"``, whose values define the groups.
            It is read in the vote's row, and should be predetermined. To compare kinds of question
            that share a ballot, use `Ballots.select` instead.
        eval_env : int or patsy.EvalEnvironment
            Where to look up names that are not columns, as in patsy.

        Returns
        -------
        Comparison
            ``groups[value]`` is a group's fit, and ``test()`` tests that their average effects
            agree. A group that cannot be fitted is left out, with a warning.
        """
        with self._analysis("by", capture(eval_env)) as context:
            refit = self.model._refit(self._fit, {}, for_analysis=True)
            fits = subgroups.subgroups(context, term, lambda chosen: refit.results(chosen)._fit)
            groups = {value: restore(fit, self._reader) for value, fit in fits.items()}
            comparison = Comparison(groups, are_groups=True, own=context.diagnostics)
            context.add_by_source(comparison._diagnostics_by_fit())
        return comparison

    def calibrate(
        self,
        draws: int = 1000,
        seed: int = 0,
        n_jobs: int | None = None,
        *,
        progress: bool = True,
        eval_env: Any = 0,
    ) -> calibration.Calibration:
        """Check the size of the tests on this data, by permuting outcomes and refitting.

        Each permutation reassigns whole outcome paths among the units. Every true effect is then
        zero, while the votes and the distribution of the outcome stay as they are.

        Parameters
        ----------
        draws : int
            The number of permutations.
        seed : int
            The seed of the permutations. The same seed gives the same result for any number of
            workers.
        n_jobs : int, optional
            The number of joblib workers, or -1 for all cores. By default one, or as
            ``joblib.parallel_config`` says.
        progress : bool
            Show a progress bar once the run has taken a few seconds.
        eval_env : int or patsy.EvalEnvironment
            Where to look up the formula's names that are not columns, as in patsy.

        Returns
        -------
        Calibration
            With ``summary()``, ``summary_frame()`` and ``plot()``, which show how often each test
            rejects a true null, the permutation p-values, and the minimum detectable effects.

        Warns
        -----
        EstimationWarning
            If permutations fail, lack an event time, often raise a diagnostic that the fit does
            not, or are far more or less precise than the fit. A permutation does not count at an
            event time for which it has no estimate.

        Notes
        -----
        Units with a studied vote are exchanged only with each other. A cluster of several units
        moves whole. If a unit's votes lie in several clusters, units move one by one, with a
        warning.

        If the units differ in their periods, or the clusters in size, each takes the path of
        another in its group. Groups have at least 15 members, of similar size and with a similar
        date of their first studied vote, and mix the two sides of the cutoff in about the same
        proportion. The periods in which a unit is observed play no part, because its vote may
        decide them. The gaps move with the path, and values with no row to go to are lost. The
        summary gives their share, and ``detectable_scaled`` allows for it. A vote that the fit left
        out for a missing covariate may stay out.

        Covariates, ``conditional_on`` terms and weights move with the path if they read one of the
        outcome's columns, as ``np.log(lag(y))`` does. So does a column whose values are a sum of
        the outcome's lags, or rise or fall with one. Everything else stays with the vote, including
        ``subset=``.

        A cohort term that reads the outcome, a first stage, and the results of `minus` and `per`
        are refused. So are loaded results in which a moving term is more than a sum of lags.
        """
        requirements.require("calibrate", requirements.specification_of(self._fit))
        with PROCESS_LOCK:
            context = self._context()
            task = permutation_task(context, self._reader, capture(eval_env))
        # Unlike the other analyses, this one runs workers, so it must not hold the lock.
        found = calibration.calibrate(context, task, draws, seed, n_jobs, progress)
        raise_warnings(context.diagnostics)
        return found

    def _refit(self, changes: Mapping[str, Any], environment: Environment) -> Any:
        """Check the `changes`, and return the refit that has yet to be estimated."""
        requirements.require("refit", requirements.specification_of(self._fit))
        with PROCESS_LOCK:
            return self.model._refit(self._fit, changes, environment)

    @contextmanager
    def _analysis(
        self, name: str, environment: Environment | None = None
    ) -> Iterator[PostEstimationContext]:
        """Yield the context of the analysis `name` under the lock, and warn of its diagnostics."""
        requirements.require(name, requirements.specification_of(self._fit))
        with PROCESS_LOCK:
            context = self._context(environment)
            yield context
        raise_warnings(context.diagnostics)


class Request(NamedTuple):
    """The arguments of ``sensitivity``. `built_in` holds those that `CHECKS` names.

    `has_eval_env` is whether the user said where to look up names. With `adds_defaults`, the table
    has the default rows as well as the `specifications`.
    """

    built_in: Mapping[str, Any]
    specifications: Any = None
    leave_out: Any = None
    horizons: Any = None
    has_eval_env: bool = False
    adds_defaults: bool = False


def sensitivities(
    fits: Sequence[ResultsWithRefits], request: Request, environment: Environment | None
) -> tuple[list[Sensitivity], list[tuple[Diagnostic, ...]]]:
    """Estimate the same rows for all `fits`. Also return the new diagnostics of each, to raise."""
    specification = requirements.specification_of(fits[0]._fit)
    given = {CHECKS[name]: value for name, value in request.built_in.items() if value is not None}
    has_own_rows = request.specifications is not None or request.leave_out is not None
    has_built_in = bool(given) or request.adds_defaults or not has_own_rows
    requirements.require("sensitivity", specification)
    if has_built_in:
        requirements.require(requirements.DEFAULT_ROWS, specification)
    if request.specifications is not None and not request.adds_defaults:
        requirements.require("refit", specification)
    with PROCESS_LOCK:
        contexts = [fit._context(environment) for fit in fits]
        variants = variations.built_in(contexts[0].plan, given) if has_built_in else []
        if request.specifications is not None:
            own = variations.specified(request.specifications)
            if request.has_eval_env:
                own = [replace(each, changes={**each.changes, "eval_env": 0}) for each in own]
            variants += own
        if request.leave_out is not None:
            variants += variations.left_out(contexts, request.leave_out)
        if not variants:
            raise DataError("sensitivity was given no value to try. Give some, or leave all out.")
        span = _span(fits, request.horizons)
        refits = [
            refit_rows.prepare(partial(_row, fit, environment, len(fits) == 1), variants)
            for fit in fits
        ]
        found = [
            refit_rows.estimate(context, variants, own_refits, span, _baseline(fit))
            for fit, context, own_refits in zip(fits, contexts, refits, strict=True)
        ]
        return found, [context.diagnostics for context in contexts]


def _row(
    fit: ResultsWithRefits,
    environment: Environment | None,
    is_alone: bool,
    changes: Mapping[str, Any],
) -> Any:
    """Return the refit for one cell of a table."""
    refit = fit.model._refit(fit._fit, changes, environment, for_analysis=True)
    refit.keep_own_outcome(is_alone)
    return refit


def _baseline(fit: ResultsWithRefits) -> Baseline:
    """Return what a table says about `fit`, in the words of the main table."""
    comparison = Comparison({"": fit})
    (column,) = comparison._columns(comparison._shown(None))
    placebo = tuple(each for each in fit.diagnostics if each.code == "placebo-rejects")
    return Baseline(fit._axis_names, journal.notes_on_fit(column), placebo)


def _span(fits: Sequence[ResultsWithRefits], horizons: Any) -> refit_rows.Span:
    """Return the event times to show, and those of them to average, which all `fits` estimate."""
    shown: Sequence[int] = fits[0]._fit.design.horizons
    if horizons is not None:
        shown = shown_event_times([fit._fit for fit in fits], horizons)
    estimated = [tau for tau in shown if any(tau in fit._record.horizons for fit in fits)]
    averaged = [
        tau for tau in to_average(estimated) if all(tau in fit._record.horizons for fit in fits)
    ]
    if not averaged:
        raise DataError(
            "The outcomes have no event time in common to average. Widen horizons=, or choose the "
            'outcomes, as in fits[["a", "b"]].'
        )
    return refit_rows.Span(shown, averaged)

"""The results that every model returns. Each further analysis is a call into `dynrd.postestimation`."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from types import SimpleNamespace
from typing import Any

from dynrd.core.diagnostic import Diagnostic, collect
from dynrd.core.exceptions import DataError
from dynrd.core.lock import PROCESS_LOCK, locked
from dynrd.core.records import Fit
from dynrd.core.wording import tau_name
from dynrd.data.formula.evaluator import Environment, capture
from dynrd.data.reader import Reader
from dynrd.diagnostics.raising import raise_warnings
from dynrd.postestimation import describe, report_inputs
from dynrd.postestimation.context import PostEstimationContext
from dynrd.postestimation.effects import combinations, intensity, subgroups
from dynrd.postestimation.robustness import calibration
from dynrd.postestimation.robustness.permutation import permutation_task
from dynrd.postestimation.validity import balance, first_stage
from dynrd.postestimation.validity.balance import Balance
from dynrd.report.findings import STATIC_RD, Subject
from dynrd.report.study import StudyReport
from dynrd.results.bias_aware import refuse_bias_aware
from dynrd.results.comparison import Comparison
from dynrd.results.estimates import EventStudyEstimates
from dynrd.results.presentation import ResultsWithOutput
from dynrd.results.registry import RESTORERS, restore
from dynrd.storage import files


class EventStudyResults(ResultsWithOutput):
    """Effects by horizon, with their joint covariance.

    The base of the results of every model, and what `OneStepRD`, `RecursiveRD`, `minus` and `per`
    return. Every table is a copy.

    Each further analysis uses the fit's own votes and options. A regression has no bandwidth, so
    its first stage, balance and dose come from a polynomial of its degree on each side of the
    cutoff. Terms are read from the data as it was when the model was made.

    Attributes
    ----------
    model : model
        The model that was fitted.
    """

    def __reduce__(self) -> tuple[Any, ...]:
        return unpickle, (files.to_bytes(self._saved(with_data=True)),)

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
            Whether a vote passed at each horizon, was held then, or any has passed so far.

        Returns
        -------
        EventStudyResults
            On the same eligible votes, from horizon 1, or from 0 if later votes pass in the vote's
            own period. Its ``summary_frame`` adds each side's
            rate, ``untreated`` and ``treated``, and its ``plot`` draws both.
        """
        with self._analysis() as context:
            return restore(first_stage.first_stage(context, of), self._reader)

    def balance(self, terms: str, eval_env: Any = 0) -> balance.Balance:
        """Test whether covariates jump at the cutoff.

        Each term is the outcome of an ordinary RD on the eligible votes, with the fit's options
        but not its covariates.

        Parameters
        ----------
        terms : str
            Such as ``"income + C(region) + lag(price)"``, read in the vote's row.
        eval_env : int or patsy.EvalEnvironment
            Where to look up names that are not columns, as in patsy.

        Returns
        -------
        Balance
            With ``summary()``, ``summary_frame()`` and a joint ``test``.
        """
        with self._analysis(capture(eval_env)) as context:
            return balance.balance(context, terms)

    def describe(self, terms: str | None = None, eval_env: Any = 0) -> describe.Description:
        """Give summary statistics of all votes, the eligible ones and those inside the bandwidth.

        Parameters
        ----------
        terms : str, optional
            As in `balance`. By default, the outcome, the margin and the covariates.
        eval_env : int or patsy.EvalEnvironment
            Where to look up names that are not columns, as in patsy.

        Returns
        -------
        Description
            With ``summary()`` and ``summary_frame()``, by side of the cutoff.
        """
        with self._analysis(capture(eval_env)) as context:
            return describe.describe(context, terms)

    def by(self, term: str, eval_env: Any = 0) -> Comparison[EventStudyResults]:
        """Fit each subgroup of votes, as ``subset=`` would.

        Parameters
        ----------
        term : str
            A column, or an expression such as ``"I(income > 50)"``, read in the vote's row.
        eval_env : int or patsy.EvalEnvironment
            Where to look up names that are not columns, as in patsy.

        Returns
        -------
        Comparison
            ``groups[value]`` is a group's fit, and ``test()`` tests that their average effects
            agree. A group that cannot be fitted is left out, with a warning.
        """
        with self._analysis(capture(eval_env)) as context:
            fits = subgroups.subgroups(context, term)
            groups = {value: restore(fit, self._reader) for value, fit in fits.items()}
            comparison = Comparison(groups, are_groups=True, own=context.diagnostics)
            context.add_by_source(
                {str(fit.record.text.group): fit.diagnostics for fit in fits.values()}
            )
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
        """Check the tests on this data: shuffle the units' outcome paths, and fit again.

        Every true effect is then zero, while the votes and the outcome's tails stay real. Terms
        that read the outcome move with its path, and a cluster's units move together.

        Parameters
        ----------
        draws : int
            How many shuffles.
        seed : int
            The same seed gives the same result for any number of workers.
        n_jobs : int, optional
            How many joblib workers; -1 for all. By default one, or as ``joblib.parallel_config``
            says.
        progress : bool
            Show a progress bar once the run has taken a few seconds.
        eval_env : int or patsy.EvalEnvironment
            Where to look up the formula's names that are not columns, as in patsy.

        Returns
        -------
        Calibration
            With ``summary()``, ``summary_frame()`` and ``plot()``: how often each test rejects a
            true null, p-values from the shuffles, and the smallest detectable effects.

        Warns
        -----
        EstimationWarning
            If shuffles fail, lack a horizon or often raise a diagnostic, or many units cannot swap.
        """
        with PROCESS_LOCK:
            context = self._context()
            task = permutation_task(context, self._reader, capture(eval_env))
        # Unlike the other analyses, this one runs workers, so it must not hold the lock.
        found = calibration.calibrate(context, task, draws, seed, n_jobs, progress)
        raise_warnings(context.diagnostics)
        return found

    @locked
    def minus(self, other: EventStudyEstimates) -> EventStudyResults:
        """Estimate the difference from another fit: of another subgroup, outcome or estimand.

        Scores are matched by unit and period, and then summed by cluster, so shared votes count,
        and with ``cov_type="cluster"`` shared units too. If only one fit is clustered, by unit,
        so is the difference. Other mixtures of clusters are refused.

        Parameters
        ----------
        other : EventStudyResults
            A fit on the same panel.

        Returns
        -------
        EventStudyResults
            At the horizons that both fits have.
        """
        refuse_bias_aware(other, "minus")
        if not isinstance(other, EventStudyEstimates):
            raise DataError(
                f"minus takes the results of a dynrd model, not a {type(other).__name__}."
            )
        return self._combined(other, combinations.difference(self._fit, other._fit), None)

    def per(
        self, denominator: str | EventStudyEstimates, horizons: Any = None, eval_env: Any = 0
    ) -> EventStudyResults:
        """Estimate the effect for each unit of a dose, such as each dollar.

        Parameters
        ----------
        denominator : str or EventStudyResults
            A term, such as the amount authorized, which is read in the vote's row and is zero for
            failures. Its jump is estimated in this fit's own cells and bandwidths. Or another fit
            on the same panel, whose effect is the dose.
        horizons : sequence of int, optional
            Divide by the other fit's mean effect over these. By default, each effect from 0 on is
            divided by the other's at the same horizon.
        eval_env : int or patsy.EvalEnvironment
            Where to look up names that are not columns, as in patsy.

        Returns
        -------
        EventStudyResults
            With delta-method errors, and `anderson_rubin` for a weak denominator.

        Warns
        -----
        EstimationWarning
            If the denominator's ``|t|`` is under 3. A regression has no cells, so its dose is the
            jump among all its votes; it warns where its own weights give a clearly different one.
        """
        refuse_bias_aware(denominator, "per")
        if isinstance(denominator, EventStudyEstimates):
            with PROCESS_LOCK:
                ratio, weak = combinations.ratio(self._fit, denominator._fit, horizons)
                return self._combined(denominator, ratio, weak)
        if horizons is not None:
            raise DataError(
                "A term has one value for each vote, so it takes no horizons=. Leave them out."
            )
        with self._analysis(capture(eval_env)) as context:
            fit, weak = combinations.ratio(
                intensity.reduced_form(context),
                intensity.intensity_jump(context, denominator),
                is_intensity=True,
            )
            context.add(weak)
        return restore(fit)

    def report(self, terms: str | None = None, eval_env: Any = 0) -> StudyReport:
        """Run every check of the design, and say which raise a concern.

        A check that cannot run is listed with the reason. Warnings go into the report.

        Parameters
        ----------
        terms : str, optional
            What to test for balance, as in `balance`. By default, three lags of the outcome.
        eval_env : int or patsy.EvalEnvironment
            Where to look up names that are not columns, as in patsy.

        Returns
        -------
        StudyReport
            With ``findings``, ``summary()``, and ``save`` for a web page or a LaTeX appendix.
        """
        kept = restore(self._fit, self._reader)  # The figures must outlast a remove_data().
        tested = kept._lagged_balance
        if terms is not None:
            tested = partial(kept.balance, terms, capture(eval_env))
        specification = report_inputs.specification(self._fit)
        return StudyReport(Subject(kept, specification, terms, tested, kept._beside_static_rd))

    def _lagged_balance(self) -> Balance:
        with self._analysis() as context:
            return report_inputs.lagged_balance(context)

    def _beside_static_rd(self) -> Comparison[EventStudyResults]:
        with self._analysis() as context:
            ordinary = restore(report_inputs.static_rd_of(context))
        return Comparison({"This fit": self, STATIC_RD: ordinary})

    def _combined(
        self, other: EventStudyEstimates, fit: Fit, weak: Diagnostic | None
    ) -> EventStudyResults:
        """Give a combination with `other` its results, and raise what is new in it."""
        together = self._check_together([self, other])
        raise_warnings(collect(weak, *together))
        new = [each for each in together if each not in (*self.diagnostics, *other.diagnostics)]
        record = fit.record.with_text(diagnostics=(*fit.diagnostics, *new))
        return restore(replace(fit, record=record))

    @contextmanager
    def _analysis(self, environment: Environment | None = None) -> Iterator[PostEstimationContext]:
        """Give an analysis its basis, and then warn of all that was gathered there."""
        with PROCESS_LOCK:
            context = self._context(environment)
            yield context
        raise_warnings(context.diagnostics)


def unpickle(content: bytes) -> EventStudyResults:
    """Rebuild pickled results. Pickles name this function, so it must stay where it is."""
    return restore(files.from_bytes(content, "The pickle"))


def _combination(fit: Fit, reader: Reader | None) -> EventStudyResults:
    """Give a difference or a ratio its results. In place of a model, it has a model's names."""
    names = [tau_name(horizon) for horizon in fit.record.horizons]
    return EventStudyResults(
        SimpleNamespace(endog_names=fit.outcome, exog_names=names, formula=None), fit
    )


RESTORERS[combinations.KIND] = _combination

"""The further analyses that every event study offers: each is a refit or a combination."""

from __future__ import annotations

from functools import cached_property
from typing import Any

from dynrd.core import checks
from dynrd.core.exceptions import DataError, warn_once
from dynrd.diagnostics import balance, describe
from dynrd.dynamic.averaging import Plan
from dynrd.dynamic.study import FIRST_STAGES
from dynrd.inputs.formula.evaluator import Environment, capture
from dynrd.inputs.reader import Reader
from dynrd.inputs.terms import TermReader
from dynrd.results import combinations, refits
from dynrd.results.comparison import Comparison
from dynrd.results.effects import Effects
from dynrd.results.registry import restore


class Analyses(Effects):
    """Refits and combinations, as `EventStudyResults` offers them.

    Each refit uses the fit's own sample rules and options. A regression has no bandwidth, so its
    first stage, balance and dose come from a polynomial of its degree on each side of the cutoff.
    Terms are read from the data as it was when the model was made.
    """

    _reader: Reader | None

    def first_stage(self, of: str = "passed") -> Any:
        """Estimate the effect of passing a vote on the unit's later votes.

        Parameters
        ----------
        of : {"passed", "held", "any_passed"}
            Whether a vote passed at each horizon, was held then, or any has passed so far.

        Returns
        -------
        EventStudyResults
            From horizon 1, on the same eligible votes. Its ``summary_frame`` adds each side's
            rate, ``untreated`` and ``treated``, and its ``plot`` draws both.
        """
        fit = refits.first_stage(self._fit, self._plan, checks.choice("of", of, FIRST_STAGES))
        warn_once(refits.new_cautions(fit, self._fit))
        return restore(fit, self._reader)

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
        plan, reader = self._plan, self._terms(capture(eval_env))
        columns = reader.columns(terms, "terms")
        cautions = [*refits.plan_cautions(self._fit, plan), *reader.cautions]
        found = balance.balance(plan, columns, refits.plan_notes(self._fit), cautions)
        warn_once(found.cautions)
        return found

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
        samples, note = refits.samples(self._fit)
        if terms is None:
            columns = describe.own_terms(self._dataset)
            if getattr(self._fit.design, "estimand", None) in FIRST_STAGES:
                del columns[self._fit.outcome]  # It has no value in the vote's own period.
        else:
            reader = self._terms(capture(eval_env))
            columns = reader.columns(terms, "terms")
            warn_once(reader.cautions)
        return describe.describe(self._dataset, columns, samples, note)

    def by(self, term: str, eval_env: Any = 0) -> Comparison:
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
            agree.
        """
        reader = self._terms(capture(eval_env))
        fits, cautions = refits.subgroups(self._fit, reader.labels(term, "term"))
        warn_once([*reader.cautions, *cautions])
        return Comparison({value: restore(fit, self._reader) for value, fit in fits.items()}, True)

    def minus(self, other: Effects) -> Any:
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
        if not isinstance(other, Effects):
            raise DataError(
                f"minus takes the results of a dynrd model, not a {type(other).__name__}."
            )
        return restore(combinations.difference(self._fit, other._fit))

    def per(self, denominator: str | Effects, horizons: Any = None, eval_env: Any = 0) -> Any:
        """Estimate the effect for each unit of a dose, such as each dollar.

        Parameters
        ----------
        denominator : str or EventStudyResults
            A term, such as the amount authorised, which is read in the vote's row and is zero for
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
            With delta-method errors.

        Warns
        -----
        EstimationWarning
            If the denominator's ``|t|`` is under 3.
        """
        if isinstance(denominator, Effects):
            fit, cautions = combinations.ratio(self._fit, denominator._fit, horizons)
        elif horizons is not None:
            raise DataError(
                "A term has one value for each vote, so it takes no horizons=. Leave them out."
            )
        else:
            plan, reader = self._plan, self._terms(capture(eval_env))
            dose, of_dose = refits.dose(
                self._fit, plan, *reader.numbers(denominator, "denominator")
            )
            fit, cautions = combinations.ratio(self._fit, dose, is_dose=True)
            cautions += [*reader.cautions, *of_dose]
        warn_once(cautions)
        return restore(fit)

    @cached_property
    def _plan(self) -> Plan:
        return refits.plan_of(self._fit)

    def _terms(self, environment: Environment) -> TermReader:
        dataset = refits.own_dataset(self._fit)
        if self._reader is None:
            raise DataError(
                "Loaded results keep only the columns that they were fitted on, so they cannot "
                "read a term. Make the model again from the data, and fit it."
            )
        title = "the data as it was when the model was made"
        return TermReader(self._reader, dataset, environment, title)

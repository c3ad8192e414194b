"""Fit a model again with some arguments changed. `refit`, `sensitivity` and `by` all do it here."""

import copy
import keyword
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NoReturn, cast

import numpy as np

from dynrd.core import options
from dynrd.core.arrays import Bools
from dynrd.core.exceptions import DataError, FormulaError
from dynrd.core.lock import locked
from dynrd.core.options import Design, FitOptions, Layout, Specification
from dynrd.core.panel import Dataset, Labels, require_data
from dynrd.core.records import Fit
from dynrd.core.requirements import specification_of
from dynrd.core.wording import listed, quote
from dynrd.data.formula.evaluator import Environment
from dynrd.data.formula.parser import Formula, Term, parse, parse_terms, product_name
from dynrd.data.reader import Reader
from dynrd.diagnostics.raising import internal_calls
from dynrd.estimation.dynamic.methods.run import EstimationPlan
from dynrd.models.keywords import keywords_of, require_known
from dynrd.panels import open_reader

_LAYOUT = [each.name for each in options.options_of(Layout)]
_TERMS = ("formula", "covariates")
_PANEL = ("data", "ballots", "unit", "time", "step")
_COLUMNS = [name for name in _LAYOUT if name not in ("ballots", "step", "conditional_on")]
_REMOVABLE = ("weights", "conditional_on")
"""The options that can be set to None without reading the data again."""


class Refit:
    """The `fit` of a `model`, with `changes` to the arguments of ``from_formula`` and ``fit``.

    Making one checks the changes, and raises for a mistake in them. `results` and `plan` then read
    the data and estimate, so their errors mean that the specification cannot be estimated.

    A refit that is `for_analysis` keeps the estimator of an old file. Where it can, it also starts
    from the fit's dataset, and so skips the checks of data that has not changed. `environment` has
    the caller's Python names.
    """

    def __init__(
        self,
        model: Any,
        fit: Fit,
        changes: Mapping[str, Any],
        environment: Environment | None = None,
        for_analysis: bool = False,
    ) -> None:
        of_model = [*keywords_of(type(model).from_formula), "covariates"]
        if model._traits.reach is not None:
            of_model.append(model._traits.reach.name)
        require_known(changes, [*of_model, *keywords_of(model.fit)], "refit")
        self._model = model
        self._fit = fit
        self._dataset = require_data(fit.dataset)
        self._reader: Reader | None = model._reader
        self._environment = environment
        self._for_analysis = for_analysis
        self._changes = {name: changes[name] for name in changes if name in of_model}
        self._formulas = self._changed_formulas()
        self.specification = self._changed_specification()
        self._arguments = self._fit_arguments({k: changes[k] for k in changes if k not in of_model})
        self._stored = self._stored_dataset()
        self._require_columns()

    def results(self, chosen: Bools | None = None) -> Any:
        """Return the results, without raising their warnings. `chosen` limits the votes."""
        with internal_calls():
            results = self._changed_model(chosen).fit(**self._arguments)
        group = self._fit.record.text.group
        if group is not None:
            for each in results.values() if isinstance(results, Mapping) else [results]:
                each._fit = each._fit.as_group(group)
        return results

    def plan(self, chosen: Bools | None = None, is_strict: bool = True) -> EstimationPlan:
        """Return the plan of a dynamic RD's `results`.

        Votes that the changes make eligible may lack a cohort, a weight or a cluster. Unless the
        plan `is_strict`, that is no error.
        """
        model = self._changed_model(chosen)
        chosen_options = options.read_fit_options(self._arguments, model._design)
        if not is_strict:
            clusters = self._fit.record.clusters if chosen_options.cov_type == "cluster" else None
            return EstimationPlan(model._study, chosen_options, clusters)
        if self._stored is not None and self._reader is not None:
            model._require_cohorts_and_weights()
        return model._plan(chosen_options, None)

    def keep_own_outcome(self, is_alone: bool) -> None:
        """Keep only the fit's own outcome from a new formula, as one column of a table needs.

        If the fit `is_alone` in its table, a formula with one outcome may name another.
        """
        if self._formulas is None or (is_alone and len(self._formulas) == 1):
            return
        own = [each for each in self._formulas if each.outcome.name == self._fit.outcome]
        if not own:
            raise FormulaError(
                f"The table has a column for {self._fit.outcome!r}, so formula= must have that "
                "outcome too. To change only the covariates, use covariates=."
            )
        self._formulas = own[:1]

    @property
    def outcome(self) -> str:
        """The name of the refit's outcome, or of its first."""
        if self._formulas is None or "formula" not in self._changes:
            return self._fit.outcome
        return self._formulas[0].outcome.name

    def _require_columns(self) -> None:
        """Raise for a misspelled column among the changes, which would pass for too few data."""
        if self._reader is None or self._changes.keys() & {"data", "ballots"}:
            return
        named = {role: self._changes.get(role) for role in _COLUMNS}
        if isinstance(self._arguments.get("cov_kwds"), Mapping):
            named["groups"] = self._arguments["cov_kwds"].get("groups")
        source = self._reader.source
        for role, name in named.items():
            if isinstance(name, str) and name.isidentifier() and name not in source.names:
                raise DataError(source.unknown(name, f"{role}="))

    def _changed_formulas(self) -> list[Formula] | None:
        """Return the formula of each outcome, or None if the terms stay as they are."""
        changes = self._changes
        replaces_cohort = changes.get("cohorts") is not None and self._has_cohort_term
        if self._fit.formula is None and "data" in changes:
            raise DataError(
                "The model was made from arrays, so it has no formula to read data= with. Make "
                "the model again."
            )
        if "formula" in changes:
            formulas = parse(changes["formula"])
        elif "covariates" in changes or replaces_cohort:
            formulas = [self._formula]
            if replaces_cohort:
                formulas = [_rewritten(replace(self._formula, cohort=None))]
        else:
            return None
        if "covariates" in changes:
            text = _read_covariates(changes["covariates"])
            formulas = [_rewritten(formula, text) for formula in formulas]
        return formulas

    @property
    def _formula(self) -> Formula:
        """The fit's own terms. Loaded results of arrays know them only by their names."""
        if self._reader is not None:
            return self._reader.formula
        if self._fit.formula is not None:
            return parse(self._fit.formula)[0]
        names = self._dataset.names
        cohort = None
        if self._has_cohort_term:
            cohort = _column(cast(Labels, self._dataset.votes.cohort).name)
        covariates = tuple((_column(name),) for name in names.covariate_terms)
        outcome, treatment, running = map(_column, (names.outcome, names.treatment, names.running))
        return Formula(outcome, treatment, covariates, running, cohort)

    @property
    def _has_cohort_term(self) -> bool:
        design = self._fit.design
        is_automatic = isinstance(design, Design) and design.auto_cohorts
        return self._dataset.votes.cohort is not None and not is_automatic

    def _changed_specification(self) -> Specification:
        """Resolve the options that the user gave the model, with the changes, as from scratch."""
        old = specification_of(self._fit)
        changes = {name: self._changes[name] for name in self._changes if name not in _LAYOUT}
        design = options.redesigned(old, changes)
        if not isinstance(design, Design):
            self._model._check_design(design)
        elif self._for_analysis:
            design = replace(design, legacy_growth=cast(Design, old.design).legacy_growth)
        layout = Layout() if self._reader is None else self._reader.layout
        layout = replace(layout, **{k: v for k, v in self._changes.items() if k in _LAYOUT})
        names = self._dataset.names
        covariates = (
            names.covariate_terms if self._formulas is None else self._formulas[0].covariates
        )
        conditions = self._changes.get("conditional_on", names.conditional_on)
        return Specification(
            old.model, design, layout, None, bool(covariates), conditions is not None
        )

    def _fit_arguments(self, changes: Mapping[str, Any]) -> dict[str, Any]:
        """Return the arguments of ``fit``: those that the user gave it, with the `changes`."""
        record = self._fit.record
        design = self.specification.design
        if record.options is None:
            arguments = {"use_t": record.use_t, "cov_kwds": {"groups": self._groups}, **changes}
        else:
            old = replace(record.options, use_t=record.use_t)
            kept = options.given_to_fit(old, cast(Design, self._fit.design))
            # The neighbors or the clusters belong to the old cov_type, and go if the user drops it.
            if str(changes.get("cov_type", old.cov_type)).casefold() == old.cov_type.casefold():
                if old.matches != FitOptions.matches:
                    kept["cov_kwds"] = {"matches": old.matches}
                elif self._groups is not None:
                    kept["cov_kwds"] = {"groups": self._groups}
            arguments = kept | dict(changes)
            options.read_fit_options(arguments, cast(Design, design))
        keywords = arguments.get("cov_kwds")
        groups = keywords.get("groups") if isinstance(keywords, Mapping) else None
        if self._reader is None and not isinstance(groups, Labels | None):
            name = groups if isinstance(groups, str) else None
            if self._fit.record.clusters is not None and name == self._fit.record.clusters.name:
                arguments["cov_kwds"] = {"groups": self._fit.record.clusters}
            elif name != self._dataset.panel.unit_name:
                _refuse_loaded(["other clusters"])
        return arguments

    @property
    def _groups(self) -> Any:
        """The fit's ``groups`` as the user gave them or, where that is lost, from its record."""
        clusters = self._fit.record.clusters
        if clusters is None or clusters.name == self._dataset.panel.unit_name:
            units = self._dataset.panel.unit[self._dataset.votes.rows]
            if clusters is None or np.array_equal(clusters.codes, units):
                return None
        given = self._fit.record.groups
        return clusters if given is None else given

    def _stored_dataset(self) -> Dataset | None:
        """Return the fit's dataset less any terms that were dropped, or None to read it again."""
        changes = self._changes
        if not changes:
            return self._dataset
        if self._reader is not None and not self._for_analysis:
            return None
        needed = [
            f"{name}="
            for name, value in changes.items()
            if name in (*_LAYOUT, "data") and not (name in _REMOVABLE and value is None)
        ]
        dataset = self._dataset
        if "weights" in changes:
            dataset = dataset.with_votes(weights=None)
            dataset = replace(dataset, row_weights=None, names=replace(dataset.names, weights=None))
        if "conditional_on" in changes:
            dataset = dataset.with_votes(conditions=None)
            dataset = replace(dataset, names=replace(dataset.names, conditional_on=None))
        if self._formulas is not None:
            fewer = _with_fewer_terms(dataset, self._formula, self._formulas)
            if fewer is None:
                needed.append("the new formula" if "formula" in changes else "the covariates")
            dataset = fewer or dataset
        # Hsu and Shen's estimand does not count a question without a tally as a vote that was held.
        old = specification_of(self._fit).estimand
        has_untallied = dataset.any_vote.sum() > len(dataset.votes.rows)
        if has_untallied and old.uses_repeat_votes != self.specification.estimand.uses_repeat_votes:
            needed.append("estimand=")
        if needed and self._reader is None:
            _refuse_loaded(needed)
        if needed or ("eval_env" in changes and self._reader is not None):
            return None
        return dataset

    def _changed_model(self, chosen: Bools | None) -> Any:
        """Return the model of the new specification, which studies only the `chosen` votes."""
        if self._stored is None:
            return self._read_model()
        design = self.specification.design
        if chosen is None and not self._changes and design == self._model._design:
            return self._model
        model = copy.copy(self._model)  # This leaves out the model's cached sample.
        model._specification = self.specification
        if self._formulas is not None and self._fit.formula is not None:
            model.formula = self._formulas[0].text
        if self._formulas is not None and self._reader is not None:
            model._reader = self._reader.for_outcome(self._with_conditions(self._formulas[0]))
        dataset = self._stored
        if chosen is not None:
            dataset = dataset.with_votes(chosen=dataset.votes.chosen & chosen)
        model._use_dataset(dataset, self._has_cohort_term and dataset.votes.cohort is not None)
        return model

    @locked
    def _read_model(self) -> Any:
        """Read and check the data again, as ``from_formula`` would."""
        old = cast(Reader, self._reader)
        changes = self._changes
        layout = self.specification.layout
        is_group = self._fit.record.text.group is not None
        if is_group and changes.keys() & {*_PANEL, "subset", "held"}:
            raise DataError(
                "A group from by() keeps its votes, so a refit of it cannot change the data or the "
                "subset. Refit the whole sample, and call by() on that."
            )
        formulas = [self._with_conditions(each) for each in self._formulas or [old.formula]]
        reader = open_reader(changes.get("data", old), formulas[0], layout, layout.ballots)
        environment = self._environment
        if layout.python_names is not None and environment and "eval_env" not in changes:
            environment = layout.python_names.before(environment, formulas[0], reader.weight_term())
        group = self._dataset.votes if is_group else None
        model = self._model._from_reader(reader, formulas, self.specification, environment, group)
        if len(formulas) > 1 and "covariates" not in changes:
            model.formula = changes["formula"]
        return model

    def _with_conditions(self, formula: Formula) -> Formula:
        """Return `formula` with the terms of ``conditional_on``, and no text if it had none."""
        if self._fit.formula is None and "formula" not in self._changes:
            formula = replace(formula, text=None)
        given = self.specification.layout.conditional_on
        if given is None:
            return replace(formula, conditions=())
        if self._fit.formula is None and "conditional_on" not in self._changes:
            return replace(formula, conditions=self._formula.conditions)
        return replace(formula, conditions=parse_terms(given, "conditional_on", formula.outcome))


def _refuse_loaded(needed: Sequence[str]) -> NoReturn:
    raise DataError(
        "Loaded results keep only the values that they were fitted on, which are not enough for "
        f"{listed(needed)}. Make the model again from the data, and fit it."
    )


def _read_covariates(covariates: object) -> str:
    """Return the argument ``covariates=`` as the text of a formula's covariates."""
    if isinstance(covariates, list | tuple) and all(isinstance(term, str) for term in covariates):
        return " + ".join(covariates)
    if not isinstance(covariates, str):
        raise FormulaError(
            'covariates= takes terms such as "income + C(region)", or "" for none, not '
            f"{quote(covariates)}."
        )
    return covariates.strip()


def _column(name: str) -> Term:
    return Term(name, name)


def _code(term: Term) -> str:
    """Return a term as a formula has it. An array that was passed to a model can have any name."""
    if term.code == term.column and (keyword.iskeyword(term.code) or not term.code.isidentifier()):
        return f"Q({term.code!r})"
    return term.code


def _rewritten(formula: Formula, covariates: str | None = None) -> Formula:
    """Write `formula` out and parse it again, with other `covariates` if they are given."""
    if covariates is None:
        covariates = " + ".join(":".join(map(_code, product)) for product in formula.covariates)
    left = " + ".join(filter(None, [_code(formula.treatment), covariates]))
    right = " + ".join(_code(term) for term in (formula.running, formula.cohort) if term)
    return parse(f"{_code(formula.outcome)} ~ {left} | {right}")[0]


def _with_fewer_terms(
    dataset: Dataset, old: Formula, formulas: Sequence[Formula]
) -> Dataset | None:
    """Return the dataset of a formula that only drops terms from the `old` one, or else None."""
    new = formulas[0]
    for role in ("outcome", "treatment", "running"):
        if len(formulas) > 1 or getattr(new, role).name != getattr(old, role).name:
            return None
    if new.cohort is None and old.cohort is not None:
        dataset = dataset.with_votes(cohort=None)
    elif new.cohort is not None and (old.cohort is None or new.cohort.name != old.cohort.name):
        return None
    names = dataset.names
    terms = tuple(map(product_name, new.covariates))
    if terms == names.covariate_terms:
        return dataset
    if not set(terms) <= set(names.covariate_terms):
        return None
    # The columns of an interaction depend on the other terms, and their names on its factors.
    has_interaction = any(len(product) > 1 for product in old.covariates)
    if terms and (has_interaction or not _misses_only_lags(dataset, terms)):
        return None
    kept = [
        i
        for i, name in enumerate(names.covariates)
        if any(name == term or name.startswith(f"{term}[") for term in terms)
    ]
    names = replace(
        names, covariates=tuple(names.covariates[i] for i in kept), covariate_terms=terms
    )
    return replace(dataset.with_votes(covariates=dataset.votes.covariates[kept]), names=names)


def _misses_only_lags(dataset: Dataset, terms: Sequence[str]) -> bool:
    """Return whether every vote that lacks the stored covariates would also lack `terms`.

    A vote that lacks one covariate is stored as lacking all. Which one it lacks is known only for
    the outcome's lag.
    """
    votes = dataset.votes
    lacking = votes.rows[np.isnan(votes.covariates).any(axis=0)]
    if f"lag({dataset.names.outcome})" not in terms:
        return not len(lacking)
    (before,) = dataset.panel.shift(lacking, np.array([-1]))
    return bool(((before < 0) | np.isnan(dataset.outcome[before])).all())

"""Estimate the rows of a sensitivity analysis, each of which is a refit."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from dynrd import inference
from dynrd.core import requirements
from dynrd.core.arrays import Array
from dynrd.core.diagnostic import Diagnostic, is_about_data
from dynrd.core.exceptions import DataError, FormulaError
from dynrd.core.wording import event_times, listed
from dynrd.diagnostics.fits.dynamic import check_dynamic_fit, check_run
from dynrd.diagnostics.postestimation.samples import check_refit_losses
from dynrd.estimation.dynamic import methods
from dynrd.estimation.dynamic.exclusions import reason_for_no_estimate
from dynrd.estimation.dynamic.methods.run import EstimationRun
from dynrd.estimation.dynamic.study import ExclusionRule
from dynrd.output.tables.cells import Name, phrase
from dynrd.postestimation.context import PostEstimationContext
from dynrd.postestimation.robustness.sensitivity import Baseline, Sensitivity
from dynrd.postestimation.robustness.variations import (
    BASELINE,
    SPECIFICATION,
    VARIATIONS,
    Variant,
    label_of,
)

_NO_ESTIMATE = {"estimate": np.nan, "se": np.nan, "df": np.nan, "nobs": 0}
_NO_AVERAGE = _NO_ESTIMATE | {"bandwidth": np.nan, "effective_obs": np.nan}
_OUTSIDE = "it is outside the window"


class Span(NamedTuple):
    """The event times that a table has `shown`, and those of them that it has `averaged`."""

    shown: Sequence[int]
    averaged: Sequence[int]


@dataclass(frozen=True)
class _Estimated:
    """One refit's columns at each event time and for the average, or the `failure` that it met."""

    by_tau: Mapping[int, Mapping[str, Any]] = field(default_factory=dict)
    average: Mapping[str, Any] = field(default_factory=_NO_AVERAGE.copy)
    diagnostics: Sequence[Diagnostic] = ()
    failure: str | None = None

    def at(self, tau: int) -> Mapping[str, Any]:
        """Return the columns at an event time, with the reason if it has no estimate."""
        if tau in self.by_tau:
            return self.by_tau[tau]
        if self.failure is None:
            return _NO_ESTIMATE | {"lost": np.nan, "skipped": _OUTSIDE}
        return _NO_ESTIMATE | {"lost": 1.0, "skipped": self.failure}

    def reason(self, averaged: Sequence[int]) -> str | None:
        """Return why there is no average, or None if there is one."""
        missing = [tau for tau in averaged if self.at(tau)["skipped"] is not None]
        if self.failure is not None or not missing:
            return self.failure
        first = self.at(missing[0])["skipped"]
        if first == _OUTSIDE:
            return f"Its window lacks {event_times(missing)}, which horizons= can leave out."
        at_first = f"at {missing[0]}, " if len(missing) > 1 else ""
        return f"There is no estimate at {event_times(missing)} ({at_first}{first})."


def prepare(refit: Callable[[Mapping[str, Any]], Any], variants: Sequence[Variant]) -> list[Any]:
    """Return the `refit` of the baseline and of each variant, so that a mistake is raised early."""
    refits = [refit({})]
    for variant in variants:
        try:
            refits.append(refit(variant.changes))
        except (TypeError, DataError, FormulaError) as error:
            raise type(error)(f'In the row "{variant.label}": {error}') from None
    return refits


def estimate(
    context: PostEstimationContext,
    variants: Sequence[Variant],
    refits: Sequence[Any],
    span: Span,
    baseline: Baseline,
) -> Sensitivity:
    """Estimate the `refits` from `prepare`. One that fails has no estimates, and has the reason."""
    variants = [Variant(BASELINE, 0.0, label_of(BASELINE, 0)), *variants]
    rows = [_estimated(*pair, span.averaged) for pair in zip(variants, refits, strict=True)]
    _add_diagnostics(context, variants, rows, span)
    for variant, refit in zip(variants, refits, strict=True):
        if refit.outcome != context.fit.outcome:
            note = phrase('In "', variant.label, '", the outcome is ', Name(refit.outcome), ".")
            baseline = baseline._replace(notes=[*baseline.notes, note])
    diagnostics = [_with_rows(each, variants, rows) for each in context.with_inherited(True)]
    keys = [(variant.check, variant.value) for variant in variants]
    frame = pd.DataFrame(
        [row.at(tau) for row in rows for tau in span.shown],
        pd.MultiIndex.from_tuples(
            [(*key, tau) for key in keys for tau in span.shown], names=["check", "value", "tau"]
        ),
    )
    index = pd.MultiIndex.from_tuples(keys, names=["check", "value"])
    averages = pd.DataFrame([row.average for row in rows], index)
    if not np.isfinite(frame["df"]).any():
        del frame["df"]
        del averages["df"]
    return Sensitivity(
        frame,
        averages,
        baseline,
        tuple(diagnostics),
        [variant.label for variant in variants],
        [row.reason(span.averaged) for row in rows],
        tuple(span.averaged),
    )


def _estimated(variant: Variant, refit: Any, averaged: Sequence[int]) -> _Estimated:
    """Estimate one row. A dynamic RD stops at its run, as the row needs no more of the record."""
    specification = refit.specification
    is_users = variant.check == SPECIFICATION
    try:
        requirements.require_compatible(specification)
    except (DataError, FormulaError) as error:
        return _Estimated(failure=str(error))
    try:
        if specification.model.is_regression:
            return _of_regression(refit.results(variant.chosen), averaged)
        plan = refit.plan(variant.chosen, is_strict=is_users)
        run = methods.effects(plan if variant.adjust is None else variant.adjust(plan))
    except DataError as error:
        return _Estimated(failure=str(error))
    except FormulaError as error:  # Such as a misspelled column, which the user has to correct.
        raise FormulaError(f'In the row "{variant.label}": {error}') from None
    # The user's own row may have other terms and votes, so it gets all the checks of a fit.
    if is_users and len(run.estimated):
        return _of_run(run, averaged, check_dynamic_fit(run, None, ()))
    return _of_run(run, averaged, check_run(run))


def _of_run(
    run: EstimationRun, averaged: Sequence[int], diagnostics: Sequence[Diagnostic]
) -> _Estimated:
    """Return the columns of a dynamic RD's `run`."""
    horizons = np.array(run.study.design.horizons)
    estimated = horizons[run.estimated]
    effects = run.effects
    is_averaged = np.isin(estimated, averaged)
    has_average = is_averaged.sum() == len(averaged)
    if has_average:
        effects = inference.stack([effects, effects[is_averaged.nonzero()[0]].mean()])
    effects = replace(effects, influence=run.sum_by_cluster(effects.influence))
    se = effects.se.clip(run.study.dataset.resolution)
    df: Array = np.full(len(se), np.inf)
    if run.options.use_t:
        df = inference.satterthwaite_df(effects.influence)
    found = [
        {"estimate": e, "se": s, "df": d} for e, s, d in zip(effects.values, se, df, strict=True)
    ]

    by_tau = {}
    for target, tau in enumerate(horizons.tolist()):
        used = run.sample[target, ExclusionRule.USED]
        lost = 1 - used / max(used + run.sample[target, ExclusionRule.SKIPPED_CELL], 1)
        own = found[estimated.searchsorted(tau)] if used else _NO_ESTIMATE
        skipped = None if used else reason_for_no_estimate(run, target)
        by_tau[tau] = {**own, "nobs": used, "lost": lost, "skipped": skipped}

    average = _NO_AVERAGE | {"nobs": run.used[np.isin(horizons, averaged)].any(axis=0).sum()}
    if has_average:
        widths = run.average([sum(cell.details.h) / 2 for cell in run.cells])
        inside = run.total([sum(cell.details.n) for cell in run.cells])
        average |= found[-1]
        average["bandwidth"] = widths[is_averaged].mean()
        average["effective_obs"] = inside[is_averaged].mean()
    return _Estimated(by_tau, average, diagnostics)


def _of_regression(results: Any, averaged: Sequence[int]) -> _Estimated:
    """Return the columns of a regression's `results`, which have no bandwidth."""
    frame = results.summary_frame()
    by_tau: dict[int, Mapping[str, Any]] = {}
    for tau in results._fit.design.horizons:
        by_tau[tau] = _NO_ESTIMATE | {"lost": np.nan, "skipped": "it is not identified"}
    for tau, row in frame.iterrows():
        by_tau[tau] = _columns(row) | {"nobs": int(row["nobs"]), "lost": np.nan, "skipped": None}
    average = dict(_NO_AVERAGE)
    is_averaged = frame.index.isin(averaged)
    if is_averaged.sum() == len(averaged):
        average |= _columns(results._average(is_averaged / len(averaged), 0.05))
        average["nobs"] = frame["nobs"][is_averaged].max()
    return _Estimated(by_tau, average, results._fit.diagnostics)


def _columns(row: pd.Series) -> dict[str, Any]:
    return {"estimate": row["estimate"], "se": row["se"], "df": row.get("df", np.inf)}


def _with_rows(
    diagnostic: Diagnostic, variants: Sequence[Variant], rows: Sequence[_Estimated]
) -> Diagnostic:
    """Say which of the user's rows have a serious `diagnostic` of the fit in another degree."""
    if diagnostic.severity != "serious" or diagnostic.sources or is_about_data(diagnostic):
        return diagnostic
    others = [
        f'"{variant.label}"'
        for variant, row in zip(variants[1:], rows[1:], strict=True)
        if variant.check not in VARIATIONS
        and any(each.code == diagnostic.code and each != diagnostic for each in row.diagnostics)
    ]
    if not others:
        return diagnostic
    also = f"This also concerns {listed(others)}, with other numbers."
    return replace(diagnostic, message=f"{diagnostic.message} {also}")


def _add_diagnostics(
    context: PostEstimationContext,
    variants: Sequence[Variant],
    rows: Sequence[_Estimated],
    span: Span,
) -> None:
    """Record the problems that the rows have and the baseline, which is the first, does not."""
    baseline = rows[0]
    of_fit = (*baseline.diagnostics, *context.fit.diagnostics)
    # Dropped cohorts and event times are shown in the frame, and are judged together below.
    known = {"dropped-event-time", "dropped-cohort"}
    known.update(each.code for each in of_fit if not is_about_data(each))
    by_row = {}
    losses = {}
    for variant, row in zip(variants[1:], rows[1:], strict=True):
        name = str(variant.label).lower() if variant.check in VARIATIONS else str(variant.label)
        by_row[name] = [each for each in row.diagnostics if each.code not in known]
        compared = span.shown
        if variant.check == SPECIFICATION:  # Its lags can make a placebo zero by construction.
            compared = [tau for tau in compared if tau >= 0 or row.at(tau)["skipped"] is None]
        extra = [row.at(tau)["lost"] - baseline.at(tau)["lost"] for tau in compared]
        if row.failure is None:
            losses[name if variant.check in VARIATIONS else f'the row "{name}"'] = np.fmax.reduce(
                extra, initial=0
            )
    context.add(check_refit_losses(losses))
    context.add_by_source(by_row)

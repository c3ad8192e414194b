"""What the report needs beyond the public analyses: the specification and two default refits."""

from dataclasses import asdict, dataclass, replace

import numpy as np

from dynrd.core.diagnostic import Diagnostic
from dynrd.core.exceptions import DataError
from dynrd.core.records import Fit
from dynrd.estimation.dynamic.estimands import FIRST_STAGES
from dynrd.fitting.dynamic import record_of
from dynrd.postestimation.context import PostEstimationContext
from dynrd.postestimation.effects import combinations
from dynrd.postestimation.validity.balance import Balance, balance_of

# How many lags of the outcome the report tests for balance by default.
LAGS = 3
# The name under which each estimator takes `RegressionDesign.reach` from the user.
_REACH_ARGUMENT = {"RecursiveRD": "before", "StackedRD": "clean"}


@dataclass(frozen=True)
class Specification:
    """A fit's model, options and diagnostics. Only a dynamic RD has an `estimand`."""

    kind: str
    title: str
    formula: str | None
    outcome: str
    estimand: str | None
    facts: tuple[tuple[str, str], ...]
    options: dict[str, object]
    diagnostics: tuple[Diagnostic, ...]

    @property
    def is_combination(self) -> bool:
        """Whether this is a difference or a ratio of two fits."""
        return self.kind == combinations.KIND


def specification(fit: Fit) -> Specification:
    """Return the specification of a fit, with its options under their public names.

    This does not need the fit's data.
    """
    record, words = fit.record, fit.record.text
    options = {} if fit.kind == combinations.KIND else asdict(fit.design)
    options |= asdict(record.options) if record.options else {}
    options["use_t"] = record.use_t
    if fit.kind in _REACH_ARGUMENT:
        options[_REACH_ARGUMENT[fit.kind]] = options["reach"]
    if options.get("cov_type") == "nn":
        options["cov_kwds"] = {"matches": options["matches"]}
    for internal in ("reach", "matches", "legacy_growth", "scale"):
        options.pop(internal, None)
    names = fit.kind, words.title, fit.formula, fit.outcome, options.get("estimand")
    return Specification(*names, words.facts, options, words.diagnostics)


def static_rd_of(context: PostEstimationContext) -> Fit:
    """Estimate the static RD (intent-to-treat) effects, with the fit's rules and options."""
    plan = context.plan_before_selection
    study, dataset = plan.study, plan.study.dataset
    if study.design.estimand in FIRST_STAGES:
        raise DataError("A first stage is already a static RD, whose outcome is the later votes.")
    if study.design.balanced:  # The balanced sample depends on the estimand, so keep the fit's.
        dataset = dataset.with_votes(chosen=context.votes)
    study = study.redesigned(dataset, estimand="itt", balanced=False, legacy_growth=False)
    record = record_of(replace(plan, study=study))
    record = record.with_text(notes=tuple(context.notes))
    return replace(
        context.fit, kind="DynamicRD", design=study.design, dataset=dataset, record=record
    )


def lagged_balance(context: PostEstimationContext) -> Balance:
    """Test the balance of the outcome in each of the `LAGS` periods before the vote.

    The lags come from the stored outcome, so this also works for loaded results.
    """
    dataset, outcome, terms = context.dataset, context.dataset.names.outcome, {}
    earlier = dataset.panel.shift(dataset.votes.rows, -np.arange(1, LAGS + 1))
    for lag, rows in enumerate(earlier, 1):
        values = np.where(rows >= 0, dataset.outcome[rows], np.nan)
        if not np.isnan(values[context.votes]).all():
            terms[f"lag({outcome}, {lag})" if lag > 1 else f"lag({outcome})"] = values
    if not terms:
        raise DataError("No vote has an outcome before it. Name what to test, with terms=.")
    return balance_of(context, terms)
